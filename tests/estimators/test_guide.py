"""The guide's algebra, against brute force."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from guardstats.estimators.guide.likelihood import Exact, Quadratic
from guardstats.estimators.guide.posterior import update
from guardstats.estimators.guide.prior import NormalMixture, Prior, Sources, exchangeable_block
from guardstats.models.families import FAMILIES


def test_the_update_is_bayes_rule_on_every_pair_of_pieces():
    rng = np.random.default_rng(0)
    design, y, level = rng.normal(size=(2, 3)), rng.normal(size=2), np.array([0.6, 0.8, 0])
    roots = rng.normal(size=(2, 3, 3))
    rest = NormalMixture(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), roots @ roots.mT)
    of_level = NormalMixture(np.array([0.4, 0.6]), np.array([1.0, -0.5]), np.array([0.0, 2.0]))
    found = Quadratic(design.T @ design, design.T @ y).update(Prior(rest, of_level, level))
    totals = []
    for i in range(2):
        weights, means, seconds = [], [], []
        for j in range(2):
            mean = rest.means[i] + of_level.means[j] * level
            cov = rest.variances[i] + of_level.variances[j] * np.outer(level, level)
            seen = design @ cov @ design.T + np.eye(2)
            gain = cov @ design.T @ np.linalg.inv(seen)
            density = stats.multivariate_normal(design @ mean, seen).pdf(y)
            weights.append(rest.weights[i] * of_level.weights[j] * density)
            means.append(mean + gain @ (y - design @ mean))
            seconds.append(cov - gain @ design @ cov + np.outer(means[-1], means[-1]))
        mean, second = (np.average(v, axis=0, weights=weights) for v in (means, seconds))
        np.testing.assert_allclose(found.means[i], mean)
        np.testing.assert_allclose(found.variances[i], second - np.outer(mean, mean))
        totals.append(sum(weights))
    np.testing.assert_allclose(special.softmax(found.weights), totals / sum(totals))


def exact_likelihood(family, n_events):
    """280 labels with a level and a slope, as steps from a risk of about 5%."""
    design = np.column_stack([np.ones(280), np.random.default_rng(0).normal(size=280)])
    outcome, offset = 1.0 * (np.arange(280) < n_events), np.full(280, -3.0)
    nothing = Quadratic(np.zeros((2, 2)), np.zeros(2))
    pilot = Quadratic(0.05 * design.T @ design, np.zeros(2))
    exact = Exact(FAMILIES[family], design, outcome, np.ones(280), offset, 1.0, nothing, pilot)
    return exact, sm.GLM(outcome, design, getattr(sm.families, family.title())(), offset)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("n_events", [1, 3, 6, 14, 40])
def test_laplaces_method_is_near_the_posterior_on_a_grid(family, n_events):
    """It takes each component's mode for its mean, which costs a part of a deviation."""
    exact, glm = exact_likelihood(family, n_events)
    rest = NormalMixture(np.ones(1), np.zeros((1, 2)), np.diag([0, 0.04])[None])
    level = NormalMixture(np.array([0.8, 0.15, 0.05]), np.zeros(3), np.array([0.01, 0.2, 4.0]))
    found = update([Prior(rest, level, np.array([1.0, 0]))], exact)

    axes = np.meshgrid(np.linspace(-7, 3, 201), np.linspace(-0.8, 0.8, 17))
    grid = np.column_stack([axis.ravel() for axis in axes])
    prior = stats.norm(0, np.sqrt(level.variances)).pdf(grid[:, :1]) @ level.weights
    log_prior = np.log(prior) + stats.norm(0, 0.2).logpdf(grid[:, 1])
    weights = special.softmax(log_prior + [glm.loglike(point, scale=1.0) for point in grid])
    deviations = np.sqrt(np.diag(np.cov(grid.T, aweights=weights, ddof=0)))
    assert (np.abs(found.mean - weights @ grid) < 0.3 * deviations).all()
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), deviations, rtol=0.15)


def precise(columns, times=None):
    identity = np.tile(np.eye(columns.shape[1]), (len(columns), 1, 1))
    each = np.arange(len(columns))
    place = (each + 1, 0.0 * each) if times is None else (0 * each, times)
    return Sources(columns, 1e-6 * identity, identity, 0 * identity[0], *place, each >= 0)


def test_sites_predict_their_mean_and_show_their_spread():
    columns = np.random.default_rng(0).normal(0, 0.09, (40, 10))
    found, spread, _ = exchangeable_block(precise(columns), np.eye(10))
    np.testing.assert_allclose(found.weights @ found.means, columns.mean(axis=0), atol=1e-9)
    assert spread == pytest.approx(0.09 * np.sqrt(10), rel=0.1)


def test_a_random_walk_predicts_its_last_step():
    columns = np.random.default_rng(0).normal(0, 0.09, (10, 60)).cumsum(axis=0)
    found, _, _ = exchangeable_block(precise(columns, np.arange(-10.0, 0)), np.eye(60))
    np.testing.assert_allclose(found.weights @ found.means, columns[-1], atol=0.01)
