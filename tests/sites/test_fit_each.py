"""Every site in one call, against a loop over single fits."""

import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import Ridge
from statsmodels.stats.meta_analysis import combine_effects

import guardstats
from guardstats import GUARD, baselines, evaluation, graphics
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, FailedSiteWarning, InputError
from tests.sites.hospitals import FORMULA, hospitals
from tests.survival.cohorts import cohorts, two_causes

DATA, OPTIONS = hospitals(spread=0.8), {"domain": "hospital", "family": "binomial"}
QUIET = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


def each(data=DATA, formula=FORMULA, **options):
    return guardstats.fit_each(formula, data, **OPTIONS | options)


def alone(site, data=DATA, **options):
    return GUARD.from_formula(FORMULA, data, target=site, **OPTIONS, **options).fit(
        preset="adaptive"
    )


def in_sql(fits, rows):
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("t", database)
        return (
            pd.read_sql(f"SELECT {fits.equation('sql')} FROM t", database).iloc[:, 0].astype(float)
        )


@pytest.fixture(scope="module")
def fits():
    return each()


def test_each_site_is_fitted_as_it_would_be_alone(fits):
    assert list(fits) == list("abcd") and "z" not in fits
    for site, results in fits.items():
        assert results.summary_frame().equals(alone(site).summary_frame())


def test_the_workers_change_nothing(fits):
    assert each(n_jobs=2).summary_frame().equals(fits.summary_frame())


def test_a_period_borrows_from_earlier_ones():
    data = hospitals(sites=["wave9", "wave10", "wave8"])
    with pytest.warns(FailedSiteWarning, match="'wave8': It is the first period"):
        fits = each(data, ordered=True)
    assert list(fits) == ["wave9", "wave10"]
    assert fits["wave9"].params.equals(alone("wave9", data, ordered=True, sources=["wave8"]).params)


def test_each_sources_learner_is_fitted_once_for_each_fold():
    calls = []

    class Counted(Ridge):
        def fit(self, x, y, sample_weight=None):
            calls.append(len(y))
            return super().fit(x, y, sample_weight)

    each(family=None, fit_options={"outcome_learner": Counted()})
    assert len(calls) == 4 * 2


def test_each_row_goes_to_its_sites_fit_in_python_and_in_sql(fits):
    rows = DATA.sample(40, random_state=0).set_axis([7] * 40)
    expected = [fits[row["hospital"]].predict(row).item() for _, row in rows.iterrows()]
    np.testing.assert_allclose(fits.predict(rows), expected)
    np.testing.assert_allclose(in_sql(fits, rows), expected)
    assert fits.predict(rows).index.equals(rows.index)
    assert fits.predict(rows[:0]).empty


@pytest.mark.parametrize(
    "names",
    [
        [3, 10, 2],
        np.float32([0.1, 2.4, 5.7]),
        ["O'Neil", "x", "X"],
        pd.to_datetime(["2001", "2002", "2003"]),
    ],
)
def test_sites_may_be_numbers_dates_or_odd_text(names, tmp_path):
    data = hospitals(sites="abc")
    data["hospital"] = (
        data["hospital"].map(dict(zip("abc", names, strict=True))).astype(pd.Series(names).dtype)
    )
    each(data, trust="domain").save(tmp_path / "f")
    fits = guardstats.load(tmp_path / "f")
    np.testing.assert_allclose(in_sql(fits, data), fits.predict(data))


def test_a_site_that_fails_is_named_once_and_its_rows_are_refused():
    data = DATA.copy()
    data.loc[data["hospital"] == "b", "sex"] = np.nan
    data.loc[data["hospital"] == "c", "died"] = np.nan
    with pytest.warns() as caught:
        fits = each(data)
    kinds = [warning.category for warning in caught]
    assert len(kinds) == len(set(kinds)) and FailedSiteWarning in kinds
    assert list(fits) == list("acd") and "'b'" in str(fits.summary())
    assert np.isnan(fits.summary_frame().loc["c", "own"])
    for site in ("b", "elsewhere", None):
        rows = DATA[:3].assign(hospital=["a", site, "d"])
        with pytest.raises(InputError, match=r"1 row.* there is no fit"):
            fits.predict(rows)
        assert in_sql(fits, rows).isna().tolist() == [False, True, False]


def test_a_fault_of_every_site_is_an_error():
    with pytest.raises(InputError, match=r"No site could be fitted.*n_folds"):
        each(fit_options={"n_folds": 1})


def test_the_table_has_each_sites_own_estimate_and_their_spread(fits):
    frame = fits.summary_frame()
    for site, results in fits.items():
        own = baselines.target_only(results).get_prediction(average=True).summary_frame().iloc[0]
        np.testing.assert_allclose(
            frame.loc[site, "own":"own_upper"], own.iloc[[0, 2, 3]], rtol=1e-6
        )
        assert frame.loc[site, "events"] == DATA.loc[DATA["hospital"] == site, "died"].sum()
    table = pd.DataFrame([fit.diagnostics.coefficients.loc["Intercept"] for fit in fits.values()])
    theirs = combine_effects(
        table["target_only"].to_numpy(float), table["target_only_se"].to_numpy(float) ** 2
    )
    ours = fits.summary_frame(term="Intercept").attrs
    assert ours["spread"] == fits.overall().loc["Intercept", "spread"]
    logits, limits = special.logit(frame["own"]), special.logit(frame[["own_lower", "own_upper"]])
    of_averages = combine_effects(logits, (limits.diff(axis=1).iloc[:, 1] / 3.92) ** 2)
    assert frame.attrs["spread"] == pytest.approx(np.sqrt(of_averages.tau2), rel=0.02)
    assert ours["statistic"] == pytest.approx(theirs.q, rel=0.02) and ours["pvalue"] < 0.01


@QUIET
def test_a_term_with_different_references_is_refused():
    data = DATA.assign(ward=np.resize(list("xyz"), len(DATA)))
    fits = each(data[(data["hospital"] != "a") | (data["ward"] != "x")], "died ~ ward")
    with pytest.raises(InputError, match="different reference levels"):
        fits.summary(term="ward[T.z]")


def test_the_summary_gives_each_site_both_answers_as_its_own_fit_does(fits):
    rows = fits.summary(term="sex[T.M]", exponentiate=True).tables[1].table.rows
    for row, results in zip(rows, fits.values(), strict=True):
        own = results.summary(slim=True, exponentiate=True).tables[1].table.rows
        assert row[3:] == next(cells[1:8] for cells in own if cells[0] == "sex[T.M]")


def test_a_loaded_file_gives_the_same_and_says_what_it_lacks(fits, tmp_path):
    fits.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    assert str(loaded.summary()) == str(fits.summary())
    assert str(loaded["b"].summary()) == str(fits["b"].summary())
    np.testing.assert_allclose(loaded["b"].cov_library(), fits["b"].cov_library(), atol=1e-12)
    assert (
        loaded["b"].refit(estimand="guard").conf_int().equals(fits["b"].conf_int(estimand="guard"))
    )
    with pytest.raises(InputError, match="lacks the draws"):
        loaded["b"].refit(penalty=1)
    with pytest.raises(InputError, match="only at the default"):
        loaded.summary(alpha=0.1)


def test_the_plot_has_the_tables_numbers_in_the_datas_order(fits):
    ax = graphics.plot_sites(fits, "sex[T.M]").axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abcd")
    np.testing.assert_allclose(
        ax.lines[0].get_xdata(), [np.exp(f.params["sex[T.M]"]) for f in fits.values()]
    )


def test_one_fit_warns_of_other_sites_rows(fits):
    with pytest.warns(DataWarning, match="900 belong to 'b', 'c', 'd'"):
        fits["a"].predict(DATA)
    with warnings.catch_warnings(action="error", category=DataWarning):
        fits["a"].predict(DATA[:5])
        how = {"targets": 2, "n_labeled": 100, "n_splits": 1, "methods": ["pooled"]}
        evaluation.backtest(FORMULA, hospitals(sites=[1, 2, 3]), **OPTIONS, **how)
    with pytest.warns(DataWarning, match="belong to 'z'"):
        evaluation.validate(fits["a"], hospitals(1, "z"))


def test_the_systems_figures_are_those_of_every_sites_held_out_labels(fits):
    found = evaluation.validate(fits, score="risk", threshold=0.3, n_folds=3)
    frame, rows = found.summary_frame(), found.predictions
    assert frame.loc[("all", "guard", "brier"), "estimate"] == pytest.approx(
        ((rows["observed"] - rows["guard"]) ** 2).mean()
    )
    one = evaluation.validate(fits["c"], score="risk", threshold=0.3, n_folds=3)
    pd.testing.assert_frame_equal(frame.xs("c"), one.summary_frame())
    assert found.verdict == "update"
    assert next(line for line in str(found).splitlines() if line[:2] == "c ").endswith(one.verdict)
    assert max(map(len, str(found).splitlines())) <= 100
    assert graphics.plot_calibration(found).axes


def test_new_rows_are_scored_by_their_own_sites(fits):
    new = hospitals(1, "bd", spread=0.8).dropna().set_axis(range(5000, 5300))
    found = evaluation.validate(fits, new, score=new["risk"].to_numpy(), by="sex")
    np.testing.assert_allclose(found.predictions["guard"], fits.predict(new))
    assert list(found.summary_frame().index.unique("group")) == ["all", "F", "M"]


@QUIET
def test_times_to_an_event_share_one_default_time():
    data = two_causes(sizes=(200, 200, 200)).assign(score=0.3)
    causes = {"status": "cause == 'relapse'", "competing": "cause == 'death'"}
    fits = guardstats.fit_each("time ~ age", data, domain="site", **causes)
    np.testing.assert_allclose(in_sql(fits, data), fits.predict(data))
    assert fits.summary_frame()["own"].between(0.2, 0.6).all()
    assert evaluation.validate(fits, score="score + age / 1000", times=4, n_folds=2).verdict


def test_with_an_exposure_the_sites_rates_are_compared():
    data = hospitals(n_labeled=300).assign(years=lambda d: np.where(d["hospital"] == "a", 10, 1))
    data["visits"] = np.random.default_rng(0).poisson(data["years"] / 2)
    frame = each(data, "visits ~ sex", family="poisson", exposure="years").summary_frame()
    totals = data.groupby("hospital")[["visits", "years"]].sum()
    np.testing.assert_allclose(frame["own"], totals["visits"] / totals["years"])
    assert frame.attrs["pvalue"] > 0.01


@QUIET
def test_a_term_that_periods_centre_or_scale_differently_is_refused():
    fits = each(
        hospitals(sites=[1, 2, 3]), "died ~ center(risk) + standardize(risk**2)", ordered=True
    )
    assert len(fits.summary_frame(term="center(risk)")) == 2
    for term in fits[2].params.index[[0, 2]]:
        with pytest.raises(InputError, match="centres or knots"):
            fits.summary(term=term)


def test_a_bad_row_is_an_error_and_does_not_remove_its_site_from_the_verdict(fits):
    with pytest.raises(InputError, match="At 'a'"):
        evaluation.validate(fits, score=DATA["risk"].mask(DATA.index == 0), n_folds=2)


@QUIET
def test_a_risk_beyond_a_sites_follow_up_is_said_to_be_borrowed_whole(tmp_path):
    data = cohorts(end=3.0)
    fits = guardstats.fit_each("time ~ age", data, domain="site", status="dead", horizon=7)
    fits.save(tmp_path / "sites.guard")
    for found in (fits, guardstats.load(tmp_path / "sites.guard")):
        assert "BorrowedWholeWarning: At 0: The target's follow-up ends" in str(found.summary())
        with pytest.warns(BorrowedWholeWarning, match="At 0"):
            found.summary_frame()
