"""The guide's algebra, against brute force."""

import numpy as np
import pytest
from scipy import special, stats

from guardstats.aggregation.guide.posterior import _update
from guardstats.aggregation.guide.prior import Normals, Prior, Sources, exchangeable_block


def test_the_update_is_bayes_rule_on_every_pair_of_pieces():
    rng = np.random.default_rng(0)
    design, y, level = rng.normal(size=(2, 3)), rng.normal(size=2), np.array([0.6, 0.8, 0])
    roots = rng.normal(size=(2, 3, 3))
    rest = Normals(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), roots @ roots.mT)
    of_level = Normals(np.array([0.4, 0.6]), np.array([1.0, -0.5]), np.array([0.0, 2.0]))
    found = _update(Prior(rest, of_level), design.T @ design, design.T @ y, level)
    totals = []
    for i in range(2):
        chances, means, seconds = [], [], []
        for j in range(2):
            mean = rest.means[i] + of_level.means[j] * level
            cov = rest.variances[i] + of_level.variances[j] * np.outer(level, level)
            seen = design @ cov @ design.T + np.eye(2)
            gain = cov @ design.T @ np.linalg.inv(seen)
            density = stats.multivariate_normal(design @ mean, seen).pdf(y)
            chances.append(rest.chances[i] * of_level.chances[j] * density)
            means.append(mean + gain @ (y - design @ mean))
            seconds.append(cov - gain @ design @ cov + np.outer(means[-1], means[-1]))
        mean, second = (np.average(v, axis=0, weights=chances) for v in (means, seconds))
        np.testing.assert_allclose(found.means[i], mean)
        np.testing.assert_allclose(found.variances[i], second - np.outer(mean, mean))
        totals.append(sum(chances))
    np.testing.assert_allclose(special.softmax(found.chances), totals / sum(totals))


def precise(columns):
    identity = np.tile(np.eye(columns.shape[1]), (len(columns), 1, 1))
    return Sources(columns, 1e-6 * identity, identity, 0 * identity[0])


def test_sites_predict_their_mean_and_show_their_spread():
    columns = np.random.default_rng(0).normal(0, 0.09, (40, 10))
    found, spread = exchangeable_block(precise(columns), np.eye(10), None)
    np.testing.assert_allclose(found.chances @ found.means, columns.mean(axis=0), atol=1e-9)
    assert spread == pytest.approx(0.09 * np.sqrt(10), rel=0.1)


def test_a_random_walk_predicts_its_last_step():
    columns = np.random.default_rng(0).normal(0, 0.09, (10, 60)).cumsum(axis=0)
    found, _ = exchangeable_block(precise(columns), np.eye(60), np.array([10, *range(10)]))
    np.testing.assert_allclose(found.chances @ found.means, columns[-1], atol=0.01)
