"""Multiple imputation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import guardstats
from guardstats import baselines, pool
from guardstats.exceptions import DataWarning, InputError
from guardstats.results.guard import record_of
from tests.samples import FORMULA, assert_same, events, fit, lengths, model


def imputed(count=4):
    """Frames in which a third of bmi is drawn anew each time."""
    data = events()
    draws = np.random.default_rng(0).normal(27, 4, (count, len(data)))
    return [data.assign(bmi=data["bmi"].where(data.index % 3 > 0, draw)) for draw in draws]


@pytest.fixture(scope="module")
def fits():
    return [fit(frame) for frame in imputed()]


@pytest.mark.parametrize(
    ("formula", "options", "penalty"),
    [
        ("y ~ bs(age, 4) + sex", {}, "cp"),
        (FORMULA, {"target_specific": "sex"}, "guided"),
        ("event ~ age", {"family": "binomial"}, None),
    ],
)
def test_pooling_copies_of_a_fit_gives_that_fit(formula, options, penalty):
    one = model(events(), formula, **options).fit(penalty=penalty)
    with pytest.warns(DataWarning, match="identical"):
        pooled = pool([one] * 3)
    assert "identical" in str(pooled.summary())
    assert_same(pooled, one, rtol=1e-6)
    np.testing.assert_allclose(pooled.resid, one.resid, atol=1e-8)
    assert (pooled.fraction_missing_information == 0).all()


def test_the_library_follows_rubins_rules(fits):
    pooled, columns = pool(fits), np.array([f.library.T.to_numpy().ravel() for f in fits])
    np.testing.assert_allclose(pooled.library.T.to_numpy().ravel(), columns.mean(axis=0))
    within = np.mean([f.cov_library() for f in fits], axis=0)
    np.testing.assert_allclose(pooled.cov_library(), within + 1.25 * np.cov(columns.T), atol=1e-12)


def test_the_target_has_barnard_and_rubins_degrees_of_freedom(fits):
    own = [baselines.target_only(f) for f in fits]
    between = 1.25 * np.var([f.params for f in own], axis=0, ddof=1)
    total = between + np.mean([f.bse**2 for f in own], axis=0)
    share = between / total
    freedom = 1 / (share**2 / 3 + 1 / (97 / 99 * 96 * (1 - share)))
    pooled = pool(fits).refit(penalty=np.inf)
    np.testing.assert_allclose(pooled.fraction_missing_information, share)
    length = pooled.diagnostics.coefficients["target_only_length"]
    np.testing.assert_allclose(length, 2 * stats.t(freedom).ppf(0.975) * np.sqrt(total))
    for estimand in ("guard", "target"):
        edge = pooled.conf_int(0.1, estimand=estimand).loc["bmi", 0]
        assert pooled.t_test(f"bmi = {edge}", estimand=estimand).pvalue == pytest.approx(0.1)


def test_the_union_has_rubins_degrees_of_freedom(fits):
    pooled = pool(fits).refit(penalty=np.inf, estimand="guard")
    freedom = 3 / pooled.fraction_missing_information**2
    np.testing.assert_allclose(lengths(pooled), 2 * stats.t(freedom).ppf(0.98) * pooled.bse)


def test_the_draws_carry_the_part_between_imputations():
    frames = [frame.assign(bmi=frame["bmi"] * (1 + i)) for i, frame in enumerate(imputed())]
    library = record_of(pool(model(frame).fit(n_draws=2_000) for frame in frames)).observed
    drawn = library.draws.shifts.var(axis=0).sum(axis=1)
    np.testing.assert_allclose(drawn, np.diag(library.uncertainty), rtol=0.12)
    assert (library.between[:, 1] ** 2).sum() > library.uncertainty[1, 1] / 2


def test_pooled_results_are_saved_whole(fits, tmp_path):
    pooled = pool(fits).refit(penalty="guided")
    pooled.save(tmp_path / "f")
    assert str(guardstats.load(tmp_path / "f").summary()) == str(pooled.summary())
    assert ["Imputations:", "4"] in [row[2:] for row in pooled.summary().tables[0].data]
    assert pooled.get_margeff().margeff["bmi"] == pytest.approx(pooled.params["bmi"])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"formula": "y ~ age"}, r"differ in formula.*'y~age'"),
        (
            {"formula": "event ~ bmi"},
            {"formula": "event ~ bmi", "family": "binomial"},
            "differ in family",
        ),
        ({}, {"sources": ["b", "c"]}, "differ in sources"),
        ({}, {"weights": "time"}, "differ in weights"),
        *[
            ({"formula": f}, {"formula": f}, "other knots")
            for f in ("y ~ bs(bmi, 4)", "y ~ center(bmi)", "y ~ I(bmi > bmi.median())")
        ],
    ],
)
def test_fits_that_differ_are_refused(first, second, message):
    with pytest.raises(InputError, match=message):
        pool(
            fit(frame, **options)
            for frame, options in zip(imputed(2), (first, second), strict=True)
        )


def test_another_reference_level_is_refused():
    one, other = imputed(2)
    with pytest.raises(InputError, match=r"differ in coefficients.*T\.F"):
        pool([fit(one), fit(other.assign(sex=pd.Categorical(other["sex"], ["M", "F"])))])


def test_an_imputed_outcome_is_refused_with_the_remedy():
    frames = [f.fillna({"y": f["bmi"] / 3}) for f in imputed(2)]
    with pytest.raises(InputError, match=r"outcome 'y' differs.*original outcome column back"):
        pool(map(fit, frames))


def test_fitted_values_use_the_mean_of_an_imputed_offset():
    frames = [frame.assign(shift=frame["bmi"] / 10) for frame in imputed(3)]
    pooled = pool(fit(frame, "y ~ age", offset="shift") for frame in frames)
    shift = np.mean([frame["shift"][:100] for frame in frames], axis=0)
    expected = pooled.params["Intercept"] + pooled.params["age"] * frames[0]["age"][:100] + shift
    np.testing.assert_allclose(pooled.fittedvalues, expected)


@pytest.mark.parametrize("layout", ["long", "shuffled"])
def test_rows_are_paired_across_frames_by_position_or_by_index(layout):
    one, other = imputed(2)
    moved = other.set_axis(other.index + len(one)) if layout == "long" else other[::-1]
    pooled = pool([fit(one), fit(moved)])
    expected = (pooled.predict(one[:100]) + pooled.predict(other[:100])) / 2
    pd.testing.assert_series_equal(pooled.fittedvalues, expected, check_index_type=False)
    assert pooled.get_margeff().margeff["bmi"] == pytest.approx(pooled.params["bmi"])


def test_rows_that_cannot_be_paired_are_not_averaged():
    one, other = imputed(2)
    with pytest.warns(DataWarning, match="neither by index nor by position"):
        pooled = pool([fit(one), fit(other[::-1].reset_index(drop=True))])
    assert pooled.fittedvalues is None


def test_frames_with_other_rows_are_refused_for_that_reason(fits):
    with pytest.raises(InputError, match=r"different rows.*by an imputed variable"):
        pool(fit(frame, subset=frame["bmi"] < 30) for frame in imputed(2))
    raw = events()
    raw["bmi"] = raw["bmi"].where(raw.index % 3 > 0)
    with pytest.raises(InputError, match=r"different rows.*Fit 1 left out 400.*unimputed"):
        pool([fit(raw), *fits])
