"""A table of counts gives what a row for each person gives."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import guardstats
from guardstats import GUARD, baselines, evaluation, graphics
from guardstats.exceptions import InputError
from tests.samples import events, model, numbers

COUNTS, PEOPLE = "ill + well ~ dose + sex", "ill ~ dose + sex"


def registry():
    rng = np.random.default_rng(3)
    cells = itertools.product("abc", range(4), "FM", "uvw")
    table = pd.DataFrame(cells, columns=["site", "dose", "sex", "area"])
    table["n"] = rng.integers(0, 25, len(table))
    table["ill"] = rng.binomial(table["n"], 0.2 + 0.1 * table["dose"])
    table["well"] = table["n"] - table["ill"]
    table["w"], table["shift"] = rng.uniform(1, 2, len(table)), rng.normal(0, 0.3, len(table))
    table["ward"] = rng.integers(0, 40, len(table))
    return table.set_axis(rng.permutation(len(table)))


def people(table):
    rows = table.loc[table.index.repeat(table["n"])]
    return rows.assign(ill=1.0 * (rows.groupby(level=0).cumcount() < rows["ill"]))


def long_form():
    table = registry()[["site", "dose", "sex", "area", "ill", "well"]]
    long = table.melt(["site", "dose", "sex", "area"], var_name="ill_", value_name="n")
    return long.assign(ill=1.0 * (long.pop("ill_") == "ill"))


def logistic(data, formula=COUNTS, **options):
    return model(data, formula, family="binomial", eval_env=2, **options)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize(
    "options",
    [
        lambda d: {},
        lambda d: {"weights": d[["w"]], "offset": d[["shift"]].to_numpy(), "groups": d[["ward"]]},
        lambda d: {"strata": "area", "subset": (d["ward"] > 5).to_numpy()},
        lambda d: {"sources": ["c"], "subset": (d["ward"] > 5).to_numpy(), "auxiliary": "w"},
    ],
)
def test_two_counts_give_the_fit_of_their_people(options):
    table = registry()
    grouped = logistic(table, "ill + I(n - ill) ~ dose + sex", **options(table)).fit()
    each = logistic(people(table), PEOPLE, **options(people(table))).fit()
    np.testing.assert_array_equal(numbers(grouped), numbers(each))
    assert str(grouped.summary()) == str(each.summary())
    pd.testing.assert_series_equal(grouped.predict(), each.predict())
    pd.testing.assert_frame_equal(*(f.get_margeff().summary_frame() for f in (grouped, each)))


def test_pooled_counts_agree_with_statsmodels():
    table = registry().query("n > 0")
    theirs = smf.glm(COUNTS, table, family=sm.families.Binomial()).fit().params
    ours = baselines.pooled(logistic(table)).params
    np.testing.assert_allclose(ours, theirs[ours.index], atol=0.01)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.LabelingWarning")
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_frequencies_repeat_rows_labeled_or_not(family):
    table = long_form()
    table.loc[(table["site"] == "a") & (table["area"] == "u"), "ill"] = np.nan
    grouped = model(table, PEOPLE, family=family, freq_weights="n").fit()
    each = model(table.loc[table.index.repeat(table["n"])], PEOPLE, family=family).fit()
    np.testing.assert_array_equal(numbers(grouped), numbers(each))


def test_arrays_dicts_and_the_callers_variables_follow_the_counts():
    table = registry()
    expected = logistic(people(table), "ill ~ dose").fit().params.to_numpy()
    exog = sm.add_constant(table["dose"].to_numpy())
    arrays = GUARD(
        table[["ill", "well"]].to_numpy(),
        exog,
        domain=table["site"].to_numpy(),
        target="a",
        family="binomial",
    )
    frames = logistic(dict(list(table.groupby("site"))), "ill + well ~ dose", domain=None)
    for built in (arrays, frames):
        np.testing.assert_allclose(built.fit().params, expected)
    scope = {"vector": table["dose"].to_numpy(), "matrix": table[["w"]].to_numpy()}
    built = model(table, "ill + well ~ 0 + vector + I(matrix)", family="binomial", eval_env=scope)
    np.testing.assert_array_equal(built.exog, people(table).query("site == 'a'")[["dose", "w"]])


def test_a_fitted_source_finds_its_own_variables_in_the_table():
    table = registry()
    theirs = smf.logit(PEOPLE + " + w", people(table).query("site == 'c'")).fit(disp=0)
    table, options = table.query("site < 'c'"), {"fitted_sources": {"c": theirs}}
    grouped, each = logistic(table, **options), logistic(people(table), PEOPLE, **options)
    np.testing.assert_array_equal(numbers(grouped.fit()), numbers(each.fit()))


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_a_backtest_hides_people_not_cells():
    options = {"domain": "site", "family": "binomial", "targets": "c", "n_splits": 1}
    options |= {"methods": ["guard", "pooled"], "borrow": "others"}
    table, long = registry(), long_form()
    pd.testing.assert_frame_equal(
        evaluation.backtest("ill + I(n - ill) ~ dose + sex", table, offset="shift", **options),
        evaluation.backtest(PEOPLE, people(table), offset="shift", **options),
    )
    pd.testing.assert_frame_equal(
        evaluation.backtest(PEOPLE, long, freq_weights="n", **options),
        evaluation.backtest(PEOPLE, long.loc[long.index.repeat(long["n"])], **options),
    )


def test_a_saved_fit_predicts_cells_but_does_not_calibrate_on_them(tmp_path):
    table = registry()
    results = logistic(table).fit()
    results.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    pd.testing.assert_series_equal(loaded.predict(table), results.predict(table))
    with pytest.raises(InputError, match="a row for each person"):
        graphics.plot_calibration(loaded, table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ill": -1}, "'ill' is negative"),
        ({"well": 2.5}, "'well' is not a whole number"),
        ({"ill": np.nan}, "'ill' is missing in 1 row.* that have 'well'"),
        ({"ill": np.nan, "well": np.nan}, "both missing.*freq_weights="),
        ({"well": 1e15}, "limit is 5,000,000.*exposure="),
    ],
)
def test_bad_counts_are_refused_unless_their_row_takes_no_part(change, message):
    table = registry().astype({"ill": float, "well": float})
    table.loc[7, list(change)] = list(change.values())
    with pytest.raises(InputError, match=message):
        logistic(table)
    np.testing.assert_array_equal(
        logistic(table, subset=table.index != 7).endog, logistic(table.drop(7)).endog
    )


def test_other_ways_to_pass_counts_are_shown_the_right_one():
    table = registry().query("n > 0")
    with pytest.raises(InputError, match=r"need family='binomial'.*exposure="):
        model(table, COUNTS, family="poisson")
    with pytest.raises(InputError, match=r"proportion.*events \+ non_events"):
        logistic(table, "I(ill / n) ~ dose", weights="n")
    with pytest.raises(InputError, match=r"ill \+ I\(n - ill\)"):
        logistic(table, "ill + n ~ dose")
    with pytest.raises(InputError, match="count twice"):
        logistic(table, weights="n")
    with pytest.raises(InputError, match="freq_weights="):
        logistic(long_form(), PEOPLE, weights="n")


@pytest.mark.parametrize(
    ("name", "seen", "left"),
    [("tested", None, None), ("m", None, "well"), ("m", 500, None)],
    ids=["by name", "by a column of the difference", "by being constant"],
)
def test_a_total_is_not_taken_for_the_non_events_unless_trusted(name, seen, left):
    table = registry()
    table = table[["site", "dose", "ill", *filter(None, [left])]].assign(
        **{name: seen or table["n"]}
    )
    with pytest.raises(InputError, match=rf"I\({name} - ill\).*trust='{name}'"):
        logistic(table, f"ill + {name} ~ dose")
    built = logistic(table, f"ill + {name} ~ dose", trust=name)
    assert len(built.endog) == table.query("site == 'a'")[["ill", name]].to_numpy().sum()


def test_the_non_events_of_a_rare_event_are_not_taken_for_a_total():
    table = registry().eval("well = well + 3 * n").drop(columns="n")
    assert logistic(table).endog.sum() == table.query("site == 'a'")["ill"].sum()


@pytest.mark.parametrize("formula", ["event ~ sex", "event ~ age + bmi", "y ~ 1", "count ~ arm"])
def test_whole_survey_weights_are_not_taken_for_counts(formula):
    data = events(n=30, n_labeled=30)
    model(data.assign(w=1 + data.index % 7, person=data.index % 30), formula, weights="w")
