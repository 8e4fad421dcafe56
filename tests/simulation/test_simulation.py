import numpy as np
import pandas as pd
import pytest

from guardstats import simulation
from guardstats.exceptions import InputError


def norms(sample, vectors):
    vectors = np.atleast_2d(vectors)
    return np.sqrt(((vectors @ sample.second_moment.to_numpy()) * vectors).sum(axis=1))


@pytest.fixture(scope="module")
def sample():
    return simulation.design_i(n_unlabeled=10)


@pytest.mark.parametrize(
    ("design", "variance"),
    [
        (simulation.design_i, 0.25 + 4 * 0.2**2 + 0.97**2),
        (simulation.design_ii, 0.25 + 5 * 0.26**2),
    ],
)
def test_the_true_library_is_the_targets_projection(design, variance):
    sample = design(0.3, n_target=100_000, n_unlabeled=0)
    rows = sample.data[sample.data["domain"] == 0]
    x = rows[sample.library.index].to_numpy()
    estimate = np.linalg.lstsq(x, rows["y"])[0]
    assert sample.error(estimate) < 3 * 20 * variance / 100_000
    assert np.mean(rows["y"] - x @ estimate) == pytest.approx(0, abs=0.02)
    assert np.var(rows["y"] - x @ estimate) == pytest.approx(variance, rel=0.05)
    np.testing.assert_allclose(x.T @ x / len(x), sample.second_moment, atol=0.02)
    shift = sample.data[sample.data["domain"] > 0].iloc[:, 2:].mean()
    np.testing.assert_allclose(shift, [0.6] * 10 + [0] * 15, atol=0.04)


def test_the_geometry_of_designs_i_and_ii():
    walk = simulation.design_i(0.3, n_unlabeled=0)
    library = walk.library.to_numpy().T
    np.testing.assert_allclose(norms(walk, np.diff(library[1:], axis=0)), 0.5)
    assert norms(walk, library[0] - [0, 0, 0.2, 0.3, 0.5] @ library[1:]) == pytest.approx(0.3)
    sites = simulation.design_ii(n_unlabeled=7)
    np.testing.assert_allclose(sites.library[0], sites.library.iloc[:, 1:].mean(axis=1))
    assert sites.data.groupby("domain").size().tolist() == [207] + [2_007] * 5


@pytest.mark.parametrize("variant", ["i", "ii"])
def test_the_geometry_of_design_iii(variant):
    sample = simulation.design_iii(2, variant=variant, n_unlabeled=0)
    gaps = sample.library.sub(sample.library[0], axis=0).to_numpy().T
    assert norms(sample, gaps[10]) == pytest.approx(2)
    np.testing.assert_allclose(gaps[1:10].mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(norms(sample, gaps[1:10]), 0.57 * (variant == "ii"), atol=0.1)
    counts = [200, 250, 250, 500, 500, 1000, 1000, 2000, 4000, 8000, 2000]
    assert sample.data.groupby("domain")["y"].count().tolist() == counts


def test_alpha_changes_only_the_targets_outcomes(sample):
    changed = sample.data.compare(simulation.design_i(1, n_unlabeled=10).data)
    assert changed.index.tolist() == list(range(200))
    assert changed.columns.get_level_values(0).unique().tolist() == ["y"]


def test_regret_under_random_drift_has_its_bounds(sample):
    estimate = sample.library[5]
    error, futures = sample.error(estimate), simulation.random_drift(sample, 0.2)
    np.testing.assert_allclose(norms(sample, futures - sample.library[0]), 0.2)
    assert (
        error < simulation.worst_case_regret(sample, estimate, futures) <= error + 0.4 * error**0.5
    )
    assert simulation.worst_case_regret(
        sample, estimate, simulation.random_drift(sample, 0)
    ) == pytest.approx(error)


def test_the_perturbed_hull_is_the_hull_plus_noise_of_the_stated_size(sample):
    v = np.diag(np.arange(1.0, 7))
    inside, perturbed = (simulation.perturbed_hull(sample, v, s, n_futures=4_000) for s in (0, 2))
    weights = np.linalg.lstsq(sample.library.iloc[:, 1:], inside.T)[0]
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert weights.min() >= -1e-9
    # A uniform weight among six has second moment 2 / 42.
    assert (norms(sample, perturbed - inside) ** 2).mean() == pytest.approx(
        2 * 21 * 2 / 42, rel=0.03
    )


def test_the_adversary_goes_to_the_farthest_allowed_mixture(sample):
    library, none = sample.library.to_numpy().T, np.zeros((6, 6))
    farthest = library[norms(sample, library - library[0]).argmax()]
    future = simulation.adversarial_hull(sample, none, 0.4, center="target").iloc[0]
    np.testing.assert_allclose(future, 0.6 * library[0] + 0.4 * farthest)
    np.testing.assert_allclose(
        simulation.adversarial_hull(sample, none, 0).iloc[0], library.mean(axis=0)
    )
    with pytest.raises(InputError, match="uncertainty must be 6 by 6"):
        simulation.adversarial_hull(sample, np.eye(2), 0.4)


def test_replications_resume_from_their_checkpoint(tmp_path):
    calls = []

    def study(seed):
        calls.append(seed)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return [{"value": np.random.default_rng(seed).normal(size=2)}]

    with pytest.raises(KeyboardInterrupt):
        simulation.replicate(study, 4, checkpoint=tmp_path)
    resumed = simulation.replicate(study, 5, checkpoint=tmp_path)
    assert len(calls) == 3 + 3
    pd.testing.assert_frame_equal(resumed, simulation.replicate(study, 5))
