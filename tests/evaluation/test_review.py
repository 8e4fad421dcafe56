"""Plans against Neyman's closed form, known chances against statsmodels, and a target alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

from guardstats import GUARD, baselines, evaluation
from guardstats.evaluation import plan_review
from guardstats.evaluation.allocation import systematic
from guardstats.exceptions import DataWarning, InputError, LabelingWarning, NotApplicableError

N = 2000
QUIET = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


def rows(seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(list("abc"), N)
    data = pd.DataFrame({"site": site, "x": rng.normal(size=3 * N), "id": np.arange(3 * N) // 4})
    data["rare"] = 1 * (np.arange(3 * N) % 20 == 0)
    data["y"] = 1 + data["x"] + data["rare"] + rng.normal(size=3 * N)
    data["event"] = 1.0 * (rng.random(3 * N) < special.expit(data["x"] - 2.5))
    data["code"] = np.where(rng.random(3 * N) < 0.03, 1 - data["event"], data["event"])
    return data.assign(count=rng.poisson(np.exp(data["x"] / 2)), w=1 + data.index % 3)


DATA = rows()
TARGET = DATA[:N]


def built(labeled=(), formula="y ~ x + rare", data=DATA, **options):
    outcome = formula.split()[0]
    known = (data["site"] != "a") | data.index.isin(labeled)
    data = data.assign(**{outcome: data[outcome].where(known)})
    return GUARD.from_formula(formula, data, domain="site", target="a", **options)


def test_the_chances_and_lengths_are_neymans():
    plan = plan_review(built(formula="y ~ rare"), n_labels=120, aim="rare")
    # The two groups' levers are 1/100 and 1/1900, so each has half of the part that is not even.
    expected = 30 / N + 45 / np.where(TARGET["rare"], 100, 1900)
    np.testing.assert_allclose(plan.chances, expected, rtol=0.12)
    sizes = {"planned": np.array([46.5, 73.5]), "random": np.array([6, 114])}
    for name, counts in sizes.items():
        length = (1.98 + 1.66) * np.sqrt(2 * (1 / counts).sum())
        assert plan.summary_frame().loc[120, name] == pytest.approx(length, rel=0.1)
    assert plan.summary_frame().index[0] == 120 and "is worth the trouble" in str(plan)
    assert "not worth" in str(plan_review(built(), n_labels=120))


def test_a_draw_has_the_budget_and_follows_the_chances():
    plan = plan_review(built(), n_labels=400, aim="rare")
    draws = [plan.draw(rng) for rng in range(300)]
    assert {len(draw) for draw in draws} == {400} and plan.draw(3).equals(draws[3])
    shares = np.bincount(np.concatenate(draws), minlength=N) / 300
    assert plan.chances.between(0.25 * 400 / N, 1).all() and plan.chances.max() == 1
    np.testing.assert_allclose(shares, plan.chances, atol=0.11)


def test_a_draw_is_not_trapped_by_a_pattern_in_the_order_of_the_rows():
    along, names = np.arange(1.0, 1_001), np.arange(1_000)
    draws = [
        systematic(np.full(1_000, 0.1), along, names, np.random.default_rng(k)) for k in range(50)
    ]
    # In a fixed order, a draw would have all of every tenth row, or none.
    assert np.std([drawn[::10].sum() for drawn in draws]) < 1.3 * np.sqrt(100 * 0.1 * 0.9)


def test_a_second_wave_adds_to_the_firsts_chances():
    first = TARGET.sample(100, random_state=0).index
    plan = plan_review(built(first), n_labels=150, aim="rare")
    assert len(plan.draw()) == 150 and not plan.draw().isin(first).any()
    second = (plan.chances - 0.05) / 0.95
    assert second.drop(first).sum() == pytest.approx(150)


def test_whole_clusters_are_drawn():
    plan = plan_review(built(groups="id"), n_labels=200, aim="x")
    assert (TARGET.loc[plan.draw(), "id"].value_counts() == 4).all() and len(plan.draw()) == 200


def test_a_width_gives_the_fewest_labels_that_reach_it():
    frame = plan_review(built(), width=0.3).summary_frame()
    fewer = plan_review(built(), n_labels=int(frame.index[0]) - 1).summary_frame()
    assert frame["planned"].iloc[0] <= 0.3 < fewer["planned"].iloc[0]
    with pytest.raises(InputError, match=r"With all 2,000 .* about 0\.1[12]"):
        plan_review(built(), width=0.05)


@QUIET
@pytest.mark.parametrize(
    ("formula", "aim", "options"),
    [
        ("y ~ x + rare", "rare", {}),
        ("y ~ x + rare", ["x", "rare"], {"weights": "w"}),
        ("y ~ x + rare", "rare", {"groups": "id"}),
        ("count ~ x + rare", "rare", {"family": "poisson"}),
        ("event ~ x", "mean", {"family": "binomial", "surrogates": "code"}),
    ],
)
def test_the_promised_length_is_near_the_fits(formula, aim, options):
    plan, lengths = plan_review(built((), formula, **options), n_labels=300, aim=aim), []
    for seed in range(7):
        known = built(plan.draw(seed), formula, label_chance=plan.chances, **options)
        own = (
            baselines.prediction_powered(known)
            if "surrogates" in options
            else baselines.target_only(known)
        )
        limits = (
            own.get_prediction(average=True).conf_int()
            if aim == "mean"
            else own.conf_int().loc["rare"]
        )
        lengths.append(np.ptp(limits))
    assert np.median(lengths) == pytest.approx(plan.summary_frame()["planned"].iloc[0], rel=0.25)


@QUIET
def test_a_fitted_source_is_a_pilot_and_a_table_gives_no_length():
    theirs = smf.ols("y ~ x + rare", DATA[N:]).fit()
    plans = [
        plan_review(built(data=TARGET, fitted_sources={"b": source}), n_labels=150, aim="rare")
        for source in (theirs, (theirs.params, theirs.cov_params()))
    ]
    with_rows = plan_review(built(), n_labels=150, aim="rare").summary_frame()
    np.testing.assert_allclose(plans[0].summary_frame(), with_rows, rtol=0.1)
    assert plans[1].summary_frame().isna().all(axis=None) and len(plans[1].draw()) == 150


@pytest.mark.parametrize(
    ("options", "asked", "message"),
    [
        ({}, {}, "either n_labels"),
        ({}, {"n_labels": N + 1}, "only 2,000 unlabeled"),
        ({}, {"n_labels": 9, "aim": "z"}, "aim must be .*'rare'"),
        ({"strata": "w"}, {"n_labels": 9}, "with strata"),
        ({"data": TARGET}, {"n_labels": 9}, "first label some rows"),
        ({"data": DATA.set_axis(DATA.index // 2)}, {"n_labels": 9}, "index repeats"),
    ],
)
def test_what_cannot_be_planned_is_refused(options, asked, message):
    with pytest.raises(InputError, match=message):
        plan_review(built(**options), **asked)


CHANCE = pd.Series(np.where(TARGET["x"] > 1, 0.5, 0.08))
DRAWN = TARGET.index[np.random.default_rng(0).random(N) < CHANCE]


def test_known_chances_are_inverse_weights():
    data = DATA.assign(chance=CHANCE)
    results = built(DRAWN, data=data, label_chance="chance").fit(penalty=np.inf)
    theirs = smf.wls("y ~ x + rare", TARGET.loc[DRAWN], weights=1 / CHANCE[DRAWN]).fit(
        cov_type="HC3"
    )
    np.testing.assert_allclose(results.params, theirs.params)
    np.testing.assert_allclose(baselines.target_only(results).bse, theirs.bse)
    assert "known chances" in results.methods_text()
    new = rows(1)[:N].assign(chance=CHANCE).set_axis(range(9000, 9000 + N))
    new["y"] = new["y"].where(np.isin(np.arange(N), DRAWN))
    for found in (evaluation.validate(results, n_folds=2), evaluation.validate(results, new)):
        weights = 1 / CHANCE[DRAWN]
        np.testing.assert_allclose(found.predictions["weight"], weights / weights.mean())


@pytest.mark.parametrize(
    ("value", "message"), [(0, "0 or less"), (1.5, "over 1"), (np.nan, "missing in 1 of the 2,000")]
)
def test_an_impossible_chance_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        built(
            DRAWN,
            data=DATA.assign(chance=CHANCE.mask(CHANCE.index == 5, value)),
            label_chance="chance",
        )


def test_labels_that_fall_short_get_a_warning_and_those_of_no_such_draw_are_refused():
    options = {"data": DATA.assign(chance=CHANCE), "label_chance": "chance"}
    with pytest.warns(LabelingWarning, match="add up to"):
        built(DRAWN[:100], **options)
    with pytest.raises(InputError, match="do not follow"):
        built(range(len(DRAWN)), **options)


def test_a_target_alone_has_comparators_effects_a_plan_and_a_fit():
    data = TARGET.assign(event=TARGET["event"].where(TARGET.index < 300))
    alone = GUARD.from_formula("event ~ x", data, family="binomial", surrogates="code")
    own, powered = baselines.target_only(alone), baselines.prediction_powered(alone)
    with_sources = baselines.target_only(built(range(300), "event ~ x", family="binomial"))
    np.testing.assert_allclose(own.summary_frame(), with_sources.summary_frame())
    limits = [fit.get_prediction(average=True).conf_int()[0] for fit in (own, powered)]
    assert limits[1][0] < TARGET["event"].mean() < limits[1][1]
    assert np.ptp(limits[1]) < 0.8 * np.ptp(limits[0])
    assert np.isfinite(powered.get_effects("x", at=[0, 1]).summary_frame()["ci_lower"]).all()
    chances = plan_review(alone, n_labels=100).chances
    assert chances[TARGET["code"] == 1].mean() > 1.5 * chances[TARGET["code"] == 0].mean()
    np.testing.assert_allclose(alone.fit().params, powered.params)
    for method in (baselines.pooled, baselines.mixed):
        with pytest.raises(NotApplicableError, match="needs a source"):
            method(alone)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ code"])
def test_the_order_of_the_rows_changes_no_chance_and_no_draw(formula):
    data = DATA.assign(y=DATA["y"].where(DATA["site"] != "a"))
    first, second = (
        plan_review(GUARD.from_formula(formula, rows, domain="site", target="a"), n_labels=60)
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    pd.testing.assert_series_equal(first.chances, second.chances.sort_index())
    assert set(first.draw()) == set(second.draw())


def test_an_index_that_other_domains_share_is_refused():
    data = DATA.assign(y=DATA["y"].where(DATA["site"] != "a")).set_axis(DATA.index % N)
    with pytest.raises(InputError, match="reset_index"):
        plan_review(GUARD.from_formula("y ~ x", data, domain="site", target="a"), n_labels=60)


@QUIET
@pytest.mark.parametrize("options", [{}, {"groups": "id"}, {"weights": "w"}])
def test_a_source_that_lacks_the_surrogate_adds_nothing_to_the_powered_fit(options):
    data = DATA.assign(proxy=(DATA["y"] + np.sin(DATA.index)).where(DATA["site"] == "a"))
    found = [
        baselines.prediction_powered(built(range(200), data=d, surrogates="proxy", **options))
        for d in (data, data[:N])
    ]
    np.testing.assert_allclose(*(fit.summary_frame()[["coef", "std_err"]] for fit in found), 1e-4)


def test_a_first_wave_that_was_not_random_has_its_chances_estimated():
    estimated = plan_review(built(DRAWN), n_labels=100).chances
    chances = plan_review(built(DRAWN, label_chance=CHANCE), n_labels=100).chances
    assert (chances > CHANCE).all()
    assert np.corrcoef(estimated, chances)[0, 1] > 0.8


def test_rows_that_the_plan_cannot_reach_are_counted():
    with warnings.catch_warnings(action="ignore"):
        model = built(data=DATA.assign(x=DATA["x"].mask(DATA.index < 30)))
    with pytest.warns(DataWarning, match="30 of the target's rows lack a covariate"):
        plan_review(model, n_labels=100)


@QUIET
def test_a_fold_that_loses_flagged_rows_still_describes_the_target():
    chance = np.where(DATA["code"] == 1, 0.9, 0.1)
    labeled = DATA.index[np.random.default_rng(0).random(3 * N) < chance]
    options = {"family": "binomial", "surrogates": "code"}
    data = DATA.assign(chance=np.where(DATA["site"] == "a", chance, np.nan))
    results = built(labeled, "event ~ x", data, label_chance="chance", **options).fit(penalty=1e6)
    found = evaluation.validate(results, n_folds=2).summary_frame()
    assert found.loc[("guard", "observed_expected"), "estimate"] == pytest.approx(1, abs=0.12)

    data["event"] = data["event"].where(data.index.isin(labeled) | (data["site"] != "a"))
    scores = evaluation.backtest(
        "event ~ x", data, domain="site", targets="a", borrow="others", labeling="mar",
        n_splits=4, methods=["prediction_powered"], **options,
    )  # fmt: skip
    assert abs(scores["calibration_intercept"].mean()) < 0.15
