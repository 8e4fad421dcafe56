"""Results for a site or a period that has no labels."""

import numpy as np
from scipy import stats

import guardstats
from guardstats import GUARD, baselines
from guardstats.results.base import fit_of
from guardstats.results.comparator import predictive_results
from tests.sites.hospitals import FORMULA, hospitals


def test_they_have_t_intervals_and_predict_any_sites_rows_from_a_file(tmp_path):
    data = hospitals()
    model = GUARD.from_formula(FORMULA, data, domain="hospital", target="a", family="binomial")
    fit = fit_of(baselines.target_only(model))
    errors = np.linspace(0.1, 0.4, len(fit.root))
    covariance = (fit.root * errors**2) @ fit.root.T
    about = {"title": "Tomorrow", "method": "guess", "note": "A note."}
    predictive_results(
        fit.recipe, fit.family, fit.root, fit.coefficients, covariance, 7, **about
    ).save(tmp_path / "new")
    loaded = guardstats.load(tmp_path / "new")
    expected = np.column_stack(stats.t.interval(0.95, 7, fit.params, errors))
    np.testing.assert_allclose(loaded.conf_int(), expected)
    np.testing.assert_allclose(loaded.predict(data), fit.predict(data, "mean", None))
    assert "Tomorrow" in str(loaded.summary()) and "Target" not in str(loaded.summary())
