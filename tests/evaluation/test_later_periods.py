"""The backtest of later periods, the comparators that know the periods, and their figure."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import special

import guardstats
from guardstats import GUARD, baselines, evaluation
from guardstats.baselines import pooled_recent, pooled_trend
from guardstats.evaluation.scorer import Scorer
from guardstats.exceptions import InputError, NotApplicableError, SmallSourceWarning
from guardstats.graphics import plot_backtest, plot_periods
from guardstats.model import inputs_of

YEARS = [2001, 2002, 2003, 2004, 2005, 2008]
SERIES = {"domain": "year", "ordered": True}
CELLS = {"domain": "site", "period": "year"}
IN_TIME = ["guard", "forecast", "pooled_trend", "pooled_recent"]


def panel(n=80, sites="abc"):
    """The level rises by 0.4 a year, and two years are missing before the last."""
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([list(sites), YEARS, range(n)], names=["site", "year", "id"])
    data = data.to_frame(index=False).assign(x=rng.normal(size=len(data)))
    level = 0.4 * (data["year"] - 2004) + 0.3 * pd.factorize(data["site"])[0] + 0.5 * data["x"]
    time = rng.exponential(np.exp(-level / 2))
    return data.assign(
        y=level + rng.normal(size=len(data)),
        event=1.0 * (rng.random(len(data)) < special.expit(level)),
        time=np.minimum(time, 2),
        died=1.0 * (time < 2),
        other=1.0 * ((time >= 2) & (data["id"] % 2 == 0)),
    )


def model(layout, formula="y ~ x", data=None, **options):
    data = (panel() if data is None else data).query("year <= 2005")
    return GUARD.from_formula(
        formula, data, target=2005 if layout is SERIES else "b", **layout, **options
    )


def run(data, layout, formula="y ~ x", **options):
    options = {"n_splits": 1, "n_labeled": 40, "methods": IN_TIME} | layout | options
    return evaluation.backtest(formula, data, **options)


@pytest.mark.parametrize(("layout", "more"), [(SERIES, ""), (CELLS, " + C(site, Treatment('b'))")])
@pytest.mark.parametrize(("outcome", "family"), [("y", "Gaussian"), ("event", "Binomial")])
def test_the_poolings_are_those_of_statsmodels(layout, more, outcome, family):
    data, formula = panel().query("year <= 2005"), f"{outcome} ~ x"
    built, family = model(layout, formula, family=family.lower()), getattr(sm.families, family)()
    pairs = [
        (
            pooled_trend(built, ahead=2),
            smf.glm(formula + more + "+ I(year - 2007)", data, family=family),
        ),
        (pooled_recent(built), smf.glm(formula + more, data.query("year > 2002"), family=family)),
    ]
    for found, reference in pairs:
        np.testing.assert_allclose(found.params, reference.fit().params[["Intercept", "x"]], 1e-6)


def test_carrying_a_trend_on_does_not_add_to_the_residual_variance():
    built = model(SERIES)
    assert pooled_trend(built, ahead=5).scale == pytest.approx(pooled_trend(built).scale)


@pytest.mark.parametrize("method", [pooled_trend, pooled_recent, lambda m: plot_periods(m.fit())])
def test_sites_alone_have_no_periods(method):
    with pytest.raises(NotApplicableError, match="ordered=True"):
        method(GUARD.from_formula("y ~ x", panel(), domain="site", target="a"))


@pytest.mark.parametrize(("layout", "target"), [(SERIES, 2005), (CELLS, ("b", 2005))])
def test_a_later_period_is_scored_by_the_forecast_for_its_true_gap(layout, target):
    by_hand = {
        "three on": lambda built: built.fit().forecast(3),
        "line": lambda built: pooled_trend(built, ahead=3),
    }
    scores = run(
        panel(), layout, targets=target, methods=dict.fromkeys(IN_TIME) | by_hand, n_labeled=60
    )
    risk = scores.set_index(["period", "method"])["excess_risk"]
    assert scores["horizon"].unique().tolist() == [0, 1]
    assert risk[2005, "forecast"] == risk[2005, "guard"]
    assert risk[2008, "forecast"] == pytest.approx(risk[2008, "three on"], abs=0.1)
    assert risk[2008, "pooled_trend"] == pytest.approx(risk[2008, "line"])
    # The level has risen by 1.2 since the target.
    assert risk[2008, "forecast"] < 0.5 * 1.2**2 < risk[2008, "guard"]
    assert scores.query("method in ['guard', 'forecast']")["coverage"].min() > 0.85


def test_a_cell_sees_its_own_past_and_the_named_sites_up_to_its_period():
    data, seen = panel(), []

    def spy(built):
        seen.extend(np.concatenate([d.outcome for d in inputs_of(built).study.domains]))
        return baselines.target_only(built)

    scores = run(data, CELLS, targets=("b", 2003), sources=["c"], methods={"spy": spy})
    counts = data[data["y"].isin(seen)].groupby(["site", "year"]).size().unstack()
    assert counts.to_dict("list") == {2001: [80, 80], 2002: [80, 80], 2003: [40, 80]}
    assert list(counts.index) == ["b", "c"]
    assert scores["period"].tolist() == YEARS[2:]
    assert scores["n_scored"].tolist() == [40, 80, 80, 80]


@pytest.mark.parametrize(("layout", "target"), [(SERIES, 2004), (CELLS, ("b", 2004))])
def test_no_hidden_or_later_label_moves_a_prediction(layout, target, monkeypatch):
    data, predictions, scored = panel(), [], []

    def score(scorer, found):
        predictions.append(found)
        scored.extend(scorer.rows.frame.index)

    monkeypatch.setattr(Scorer, "score", score)
    run(data, layout, targets=target)
    data.loc[data.index.isin(scored) | (data["year"] > 2004), "y"] += 5
    run(data, layout, targets=target)
    assert len(predictions) == 2 * 3 * len(IN_TIME)
    for before, after in zip(predictions[:12], predictions[12:], strict=True):
        np.testing.assert_allclose(before, after, 1e-9)


def test_a_site_stands_for_its_periods_though_some_are_missing_or_small():
    data = panel().query("not (site == 'b' and (year in [2001, 2004] or year == 2005 and id > 29))")
    data = data.assign(year="FY" + data["year"].astype(str))
    with pytest.warns(SmallSourceWarning, match="FY2005"):
        scores = run(data, CELLS, targets="b", methods=None)
    assert list(scores["target"].unique()) == [("b", f"FY{year}") for year in (2002, 2003, 2008)]
    assert scores["horizon"][scores["target"] == ("b", "FY2003")].unique().tolist() == [0, 2, 3]
    assert set(IN_TIME) < set(scores["method"])
    # Two periods show no drift, so the fit stands in.
    early = scores[scores["target"] == ("b", "FY2002")].groupby("method")["excess_risk"].sum()
    assert early["forecast"] == early["guard"]
    plot_backtest(scores, ax=Figure().subplots())


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        (SERIES, {"targets": 2002}, "two periods before it"),
        (SERIES, {"targets": 2008}, "one after"),
        (SERIES, {"ordered": False}, "too few periods"),
        (CELLS, {"targets": ("b", 2006)}, "The target's period 2006"),
        (CELLS, {"targets": [("b", 2003)], "n_labeled": 80}, "has 80"),
        (CELLS, {"period": "site"}, "order in time"),
    ],
)
def test_what_cannot_be_backtested_is_named(layout, options, message):
    with pytest.raises(InputError, match=message):
        run(panel(), layout, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x", {"family": "binomial", "groups": "id"}),
        ("time ~ x", {"status": "died", "times": 1}),
    ],
)
def test_other_outcomes_are_forecast_too(formula, options):
    scores = run(panel(200), CELLS, formula, targets=("b", 2005), n_labeled=120, **options)
    later = scores.query("horizon == 1").set_index("method")["excess_risk"]
    assert max(later["forecast"], later["pooled_trend"]) < later["guard"] < later["pooled_recent"]


def drawn(results, *arguments, **options):
    ax = Figure().subplots()
    plot_periods(results, *arguments, ax=ax, **options)
    return ax, *(line.get_xydata() for line in ax.lines)


@pytest.mark.parametrize("layout", [SERIES, CELLS])
def test_the_figure_has_each_periods_own_fit_then_the_fit_and_the_forecast(layout):
    results, data = model(layout).fit(), panel().query("year <= 2005")
    data = data if layout is SERIES else data.query("site == 'b'")
    alone = [
        smf.ols("y ~ x", rows).fit(cov_type="HC3", use_t=True) for _, rows in data.groupby("year")
    ]
    ax, own, fit, forecast = drawn(results, "x", ahead=2)
    np.testing.assert_allclose(own, [(t - 4, one.params["x"]) for t, one in enumerate(alone)])
    limits = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(limits, [one.conf_int().loc["x"] for one in alone], 0.01)
    assert fit[0, 1] == results.params["x"]
    union = results.conf_int(estimand="guard").loc["x"]
    np.testing.assert_allclose(ax.collections[1].get_segments()[0][:, 1], union)
    np.testing.assert_allclose(forecast[-1], [2, results.forecast(2).params["x"]])
    fan = ax.collections[2].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(fan[fan[:, 0] == 2, 1]), results.forecast(2).conf_int().loc["x"]
    )

    rows = data.query("year == 2005")
    _, own, _, forecast = drawn(results, ahead=1)
    np.testing.assert_allclose(own[:, 1], [one.predict(rows).mean() for one in alone])
    assert forecast[-1, 1] == pytest.approx(results.forecast(1).predict(rows).mean())


def test_the_figure_shows_ratios_and_risks():
    results = model(CELLS, "event ~ x", family="binomial").fit()
    assert drawn(results, "x")[2][0, 1] == np.exp(results.params["x"])
    results = model(CELLS, "time ~ x", status="died").fit()
    rows = panel().query("site == 'b' and year == 2005")
    _, own, _, forecast = drawn(results, times=1)
    assert own[0, 1] < own[-1, 1] < forecast[-1, 1]
    assert forecast[-1, 1] == pytest.approx(results.forecast(3).predict(rows, times=1).mean())


def test_a_fit_of_one_cell_is_validated_and_compared_with_its_comparators():
    built = model(CELLS)
    fits = {"guard": built.fit(), "mixed": baselines.mixed(built), "trend": pooled_trend(built)}
    assert "trend" in str(guardstats.compare(fits | {"next": fits["guard"].forecast()}))
    validation = evaluation.validate(fits["guard"], n_folds=4)
    cell = panel().query("site == 'b' and year == 2005")
    assert sorted(validation.predictions.index) == list(cell.index)
