"""C against Monte Carlo and against a dense construction; the draws against C."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from guardstats import GUARD
from guardstats.estimators.library import covariance as moments
from guardstats.estimators.library.covariance import InfluenceRows, accumulate, labeled_rows


def small_study(seed, **options):
    """A small target and a strong auxiliary signal, so that blocks between domains are large."""
    rng = np.random.default_rng(seed)
    site = np.repeat([0, 1, 2], [160, 240, 240])
    patient = np.concatenate([np.arange(160), np.arange(240), np.arange(240)])
    x, z, noise = rng.normal(size=(3, len(site)))
    # Without a shift, the sources would not be carried to the target.
    z += 0.7 * (site > 0)
    if "groups" in options:
        noise = rng.normal(size=240)[patient] + 0.3 * noise
    y = np.where((site > 0) | (patient < 100), x + np.where(site == 2, -1, 1) * z + noise, np.nan)
    options = options | ({"groups": patient} if "groups" in options else {})
    model = GUARD(
        y, np.column_stack([np.ones(len(x)), x]), domain=site, target=0, auxiliary=z, **options
    )
    return model.fit(
        outcome_learner=LinearRegression(), ratio_learner=LogisticRegression(), rng=seed
    )


@pytest.mark.scripts
@pytest.mark.filterwarnings("ignore::guardstats.exceptions.LabelingWarning")
@pytest.mark.parametrize("options", [{}, {"groups": True, "target_specific": [0]}])
def test_it_matches_the_monte_carlo_covariance_of_the_library(options):
    fits = [small_study(seed, **options) for seed in range(800)]
    observed = np.cov([fit.library.to_numpy().T.ravel() for fit in fits], rowvar=False)
    estimated = np.mean([fit.cov_library() for fit in fits], axis=0)
    scale = np.sqrt(np.outer(np.diag(observed), np.diag(observed)))
    # Each entry has a standard error of up to 0.05 on this scale, and HC3 adds up to 0.06.
    assert np.abs((estimated - observed) / scale).max() < 0.2
    assert np.abs(observed / scale)[2:4, 4:].max() > 0.4


def test_v_and_v_of_a_contrast_are_traces_and_forms_of_c(data, results):
    rows = data[data["site"] == "a"]
    design = np.column_stack([np.ones(200), rows["sex"] == "M", rows["age"], rows["bmi"]])
    blocks = results.cov_library().to_numpy().reshape(4, 4, 4, 4)
    expected = np.einsum("pq,kqlp->kl", design.T @ design / 200, blocks)
    np.testing.assert_allclose(results.uncertainty, expected)
    a = np.array([0, 1, -2, 0])
    for contrast in (a, "sex[T.M] - 2 * age", pd.Series({"age": -2, "sex[T.M]": 1})):
        np.testing.assert_allclose(
            results.cov_library(contrast), np.einsum("p,kplq,q->kl", a, blocks, a)
        )


@pytest.fixture
def row_sets():
    """Sets of rows whose units repeat and overlap, and their sums by unit in one dense array."""
    rng = np.random.default_rng(0)
    units = [
        rng.integers(0, 300, 400),
        rng.integers(0, 2_500, 6_000),
        rng.integers(0, 4_000, 3_000),
    ]
    units[2] = np.where(units[2] < 300, units[2], units[2] + 2_500)
    rows = [rng.normal(size=(len(u), width, 2)) for u, width in zip(units, (1, 2, 1), strict=True)]
    dense = np.zeros((6_500, 3, 2))
    for unit, values, columns in zip(
        units, rows, (slice(0, 1), slice(1, 3), slice(2, 3)), strict=True
    ):
        np.add.at(dense[:, columns], unit, values)
    projection = np.full((2, 2), 0.5)
    dense[:, 1] += (dense[:, 0] - dense[:, 1]) @ projection
    made = [
        labeled_rows(units[0], 0, rows[0][:, 0]),
        InfluenceRows(units[1], 1, 3, rows[1].__getitem__),
        labeled_rows(units[2], 2, rows[2][:, 0]),
    ]
    return made, [None, projection, None], dense.reshape(-1, 6)


@pytest.mark.parametrize("normal_from", [10**9, 1_000], ids=["reweighted", "normal limit"])
def test_chunks_give_the_dense_covariance_and_draws_that_reproduce_it(
    row_sets, monkeypatch, normal_from
):
    monkeypatch.setattr(moments, "_CHUNK_CELLS", 1)
    monkeypatch.setattr(moments, "_NORMAL_FROM_UNITS", normal_from)
    made, projections, dense = row_sets
    found = accumulate(made, projections, np.arange(3), 2, 2_000, 0)
    expected = dense.T @ dense
    np.testing.assert_allclose(found.covariance.reshape(6, 6), expected, atol=1e-8)
    drawn = np.cov(found.shifts.transpose(0, 2, 1).reshape(-1, 6), rowvar=False)
    assert np.abs((drawn - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2))).max() < 0.1
    traces = np.einsum("kplp->kl", found.covariance)
    np.testing.assert_allclose(found.uncertainty.mean(axis=0), traces, atol=0.005 * traces.max())


def test_summing_pair_by_pair_gives_the_dense_sums(monkeypatch):
    rng = np.random.default_rng(0)
    units = [np.arange(50), *rng.integers(0, 3_000, (12, 300))]
    row_sets = [
        labeled_rows(u, column, rng.normal(size=(len(u), 2))) for column, u in enumerate(units)
    ]
    projections = [None, np.full((2, 2), 0.5)] + [None] * 11
    found = []
    for cost in (0, 10**9):
        monkeypatch.setattr(moments, "_SPARSE_COST", cost)
        found.append(vars(accumulate(row_sets, projections, np.arange(13), 2, 5, 0)))
    for name, dense in found[1].items():
        np.testing.assert_allclose(found[0][name], dense, atol=1e-9)
