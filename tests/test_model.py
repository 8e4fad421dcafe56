"""Invariance and reproducibility of a whole fit."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from tests.samples import assert_same, clinics, fit, model, numbers, without_folds


def estimates(results):
    """Give each coefficient, and the limits of both of its intervals."""
    limits = (results.conf_int(estimand=estimand) for estimand in ("guard", "target"))
    return np.column_stack([results.params, *limits])


@pytest.fixture(scope="module")
def curved():
    """An interaction that only the trees can fit, so that they are part of the test."""
    data = clinics(n=400)
    data["y"] += 3 * (data["age"] > 50) * (data["bmi"] > 27)
    return data, fit(data)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_units_of_the_outcome_only_scale_the_results(curved, factor):
    data, before = curved
    after = fit(data.assign(y=data["y"] * factor))
    np.testing.assert_allclose(estimates(after), estimates(before) * factor, rtol=1e-6)
    np.testing.assert_allclose(after.bse, before.bse * factor, rtol=1e-6)
    np.testing.assert_allclose(after.domain_weights, before.domain_weights, atol=1e-6)
    assert after.penalty == before.penalty


def test_the_sign_of_the_outcome_matters_only_through_the_folds(data):
    before, after = (without_folds(model(data.assign(y=data["y"] * s)), 9 * s) for s in (1, -1))
    np.testing.assert_allclose(after.params, -before.params, rtol=1e-6)
    np.testing.assert_allclose(after.conf_int(), np.sort(-before.conf_int()), rtol=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (1e8, 0), (1.8, 1e5)])
def test_the_units_of_a_covariate_only_scale_its_coefficient(curved, factor, shift):
    data, before = curved
    after = fit(data.assign(bmi=data["bmi"] * factor + shift))
    old, new = (np.column_stack([estimates(r), r.bse])[1:] for r in (before, after))
    np.testing.assert_allclose(new * [[1], [1], [factor]], old, rtol=1e-5)
    np.testing.assert_allclose(after.fittedvalues, before.fittedvalues, rtol=1e-6)


def test_adding_a_million_to_the_outcome_moves_only_the_intercept(curved):
    data, before = curved
    after = fit(data.assign(y=data["y"] + 1e6))
    moved_back = estimates(after) - [[1e6], [0], [0], [0]]
    np.testing.assert_allclose(moved_back, estimates(before), atol=1e-6)
    np.testing.assert_allclose(after.bse, before.bse, rtol=1e-6)


def test_another_process_prints_the_same_summary(results):
    code = (
        "from tests.samples import *; r = fit(clinics()); print(r.summary(), numbers(r).tobytes())"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout == f"{results.summary()} {numbers(results).tobytes()}\n"
    assert printed.stderr == ""


def test_a_fit_changes_neither_the_global_random_state_nor_the_model(data):
    built = model(data)
    before = pickle.dumps((np.random.get_state(), built))  # noqa: NPY002
    built.fit().summary()
    assert pickle.dumps((np.random.get_state(), built)) == before  # noqa: NPY002


def test_a_generator_supplies_a_seed_that_repeats_the_fit(data, results):
    drawn = model(data).fit(rng=np.random.default_rng(1))
    assert_same(model(data).fit(rng=drawn.provenance["seed"]), drawn, rtol=0)
    assert not np.allclose(numbers(drawn), numbers(results))


def test_a_sources_column_does_not_depend_on_which_others_are_used(data, results):
    np.testing.assert_allclose(
        fit(data, sources=["d", "b"]).library, results.library[["a", "d", "b"]]
    )


def test_refit_equals_a_new_fit_and_leaves_the_old_results(data, results):
    before = numbers(results)
    for options in ({"penalty": 3}, {"penalty": "cp"}, {"radius": 0.01}, {"estimand": "guard"}):
        assert_same(results.refit(**options), model(data).fit(**options), rtol=0)
    assert results.refit(penalty=3).refit(estimand="guard").penalty == 3
    assert_same(results.refit(penalty=3).refit(penalty="guided"), results, rtol=0)
    np.testing.assert_array_equal(numbers(results), before)


def test_editing_what_results_return_changes_nothing(data):
    results = fit(data)
    before = results.summary().as_text()
    for name in ("params", "bse", "domain_weights", "library", "uncertainty", "path"):
        returned = getattr(results, name)
        returned.iloc[:] = 0.0
    domains = results.diagnostics.domains
    domains.iloc[:] = 0
    assert results.summary().as_text() == before


def test_import_loads_no_heavy_optional_library():
    code = "import sys, guardstats; print({'xgboost', 'cvxopt', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
