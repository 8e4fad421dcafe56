"""The target's column with surrogates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import guardstats
from guardstats import GUARD, baselines, evaluation
from guardstats.exceptions import (
    InputError,
    NotApplicableError,
    SurrogateWarning,
)
from guardstats.models.regression import toward_rule
from tests.samples import assert_same, assert_same_but_for_draws, lengths, model, without_folds

FORMULA = "y ~ x"


def study(seed=0, n=2_000, n_labeled=100, n_source=400, apart=0.0):
    """y = 1 + x + s + noise / 3, and the code is wrong for a tenth of the events y > 2."""
    rng = np.random.default_rng(seed)
    site = np.repeat(list("abc"), [n, n_source, n_source])
    x, s, noise = rng.normal(size=(3, len(site)))
    y = 1 + x + s + noise / 3 + apart * (site != "a")
    code = (y > 2) ^ (rng.random(len(site)) < 0.1)
    data = pd.DataFrame({"site": site, "x": x, "s": s, "code": code * 1, "truth": y})
    return data.assign(y=data["truth"].mask((site == "a") & (data.index >= n_labeled)))


def target_alone(data, column="s"):
    return data.assign(**{column: data[column].where(data["site"] == "a")})


def test_the_column_is_ols_of_the_imputed_outcome_with_both_parts_of_its_error():
    data = target_alone(study())
    ours = data[data["site"] == "a"]
    first = smf.ols("y ~ x + s", ours).fit()
    second = smf.ols("m ~ x", ours.assign(m=first.predict(ours))).fit()
    design, wide = second.model.exog, ours.assign(one=1)[["one", "x", "s"]].to_numpy()
    rows = (design * second.resid.to_numpy()[:, None]) @ np.linalg.inv(design.T @ design)
    rows[:100] += first.get_influence().dfbeta @ np.linalg.lstsq(design, wide)[0].T

    found = baselines.prediction_powered(model(data, FORMULA, surrogates="s"))
    np.testing.assert_allclose(found.params, second.params, rtol=1e-9)
    np.testing.assert_allclose(found.cov_params(), rows.T @ rows, rtol=1e-8)


def test_a_logistic_column_projects_firths_fit_and_has_a_part_of_the_models_variance():
    data = target_alone(study(), "code").assign(
        y=lambda d: (d["y"] > 2).where(d["y"].notna()) * 1.0
    )
    ours = data[data["site"] == "a"].astype({"y": float})
    firth = baselines.target_only(
        model(data.fillna({"code": 0}), "y ~ x + I(code + 0 * s)", family="binomial")
    )
    imputed = firth.predict(ours)
    second = smf.glm("m ~ x", ours.assign(m=imputed), family=sm.families.Binomial()).fit()
    found = baselines.prediction_powered(model(data, FORMULA, family="binomial", surrogates="code"))
    np.testing.assert_allclose(found.params, second.params, rtol=1e-6)

    wide = ours.assign(one=1)[["one", "x", "code"]].to_numpy()
    weighted = wide.T * (imputed * (1 - imputed)).to_numpy()
    to_column = second.cov_params().to_numpy() @ weighted[:2] @ wide
    by_model = to_column @ np.linalg.inv(weighted[:, :100] @ wide[:100]) @ to_column.T
    assert np.linalg.eigvalsh(found.cov_params() - by_model * 30 / 130)[0] > 0


def test_a_sandwich_under_the_rules_variance_is_averaged_with_it():
    rows = toward_rule(np.diag([1.0, 9.0]), np.diag([5.0, 5.0]), n_labels=90)
    np.testing.assert_allclose(rows.T @ rows, np.diag([(90 * 1 + 30 * 5) / 120 - 1, 0]), atol=1e-9)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("change", [lambda s: s, lambda s: -s, lambda s: 2.54 * s + 9])
def test_the_interval_is_half_as_long_whatever_the_sources_mean(change):
    data = study(apart=2.0)
    data["s"] = data["s"].where(data["site"] == "a", change(data["s"]))
    built = model(data, FORMULA, surrogates="s")
    column = baselines.prediction_powered(built)
    # The variance is 1/9 over 100 labels, plus 1 over 2,000 rows; other units cost a little.
    np.testing.assert_allclose(column.bse, np.sqrt(1 / 900 + 1 / 2_000), rtol=0.4)
    assert (abs(column.params - 1) < 3 * column.bse).all()
    ratios = lengths(built.fit()) / lengths(baselines.target_only(built))
    assert (ratios < 0.55).all()


def test_the_guide_keeps_the_error_of_the_targets_rows_as_far_as_the_sources_share_it():
    """With 3,000 labels in each source, a carried column is limited by the target's 200 rows."""
    data = study(n=200, n_source=3_000)
    alike = model(data, FORMULA, surrogates="s").fit()
    data.loc[200:, ["s", "y"]] += 0.6
    carried = model(data, FORMULA, surrogates="s").fit()
    assert (carried.diagnostics.domains["carried"][1:] > 0.9).all()
    np.testing.assert_allclose(carried.bse, np.sqrt(1 / 200), rtol=0.25)
    assert (alike.bse < 0.8 * np.sqrt(1 / 200)).all()


def test_the_summary_gives_their_worth_in_labels():
    built = model(study(), FORMULA, surrogates="s")
    results, design = built.fit(), sm.add_constant(study()["x"][:2_000]).to_numpy()
    alone, column = (
        np.trace(fit.cov_params().to_numpy() @ design.T @ design)
        for fit in (baselines.target_only(built), baselines.prediction_powered(results))
    )
    assert f"(target alone {100 * alone / column:,.0f})" in results.summary(slim=True).as_text()


def test_the_labels_alone_and_their_statistics_are_as_without_surrogates():
    data = study()
    built, ours = model(data, FORMULA, surrogates="s"), data[:100]
    ols = smf.ols(FORMULA, ours).fit()
    np.testing.assert_allclose(baselines.target_only(built).params, ols.params)
    results = built.fit()
    squares = ((ours["y"] - results.predict(ours)) ** 2).sum()
    assert results.rsquared == pytest.approx(1 - squares / ols.centered_tss)
    assert squares / 100 <= results.scale <= squares / 98


def test_missing_values_cost_only_their_share_of_the_gain():
    errors = []
    for seed in range(4):
        data = study(seed, n=6_000, n_labeled=300)
        data.loc[data.index % 2 == 0, "s"] = np.nan
        errors.append(baselines.prediction_powered(model(data, FORMULA, surrogates="s")).bse)
    assert np.mean(errors) == pytest.approx(np.sqrt((1 / 9 + 1 / 2) / 300 + 0.5 / 6_000), rel=0.1)


def test_a_surrogate_missing_only_in_unlabeled_rows_is_not_used():
    data = study(n_source=2_000)
    data.loc[1_000:1_999, "s"] = np.nan
    with pytest.warns(SurrogateWarning, match="'s' is recorded in every labeled"):
        built = model(data, FORMULA, surrogates="s")
    assert_same_but_for_draws(without_folds(built), without_folds(model(data, FORMULA)))


def test_flagged_rows_that_are_read_more_often_are_weighted():
    data = study(n=20_000)
    chance = np.where(data["code"] == 1, 0.1, 0.02)
    read = (np.random.default_rng(1).random(len(data)) < chance) | (data["site"] != "a")
    data["y"] = data["truth"].where(read)
    column = baselines.prediction_powered(model(data, FORMULA, surrogates="code"))
    assert (abs(column.params - 1) < 3 * column.bse).all()
    assert baselines.target_only(model(data, FORMULA)).params["Intercept"] > 1.2


def test_chances_that_do_not_explain_the_labels_are_refused():
    data = study(n=8_000)
    chance = np.where(data["site"] != "a", np.nan, np.where(data["code"] == 1, 0.1, 0.02))
    data["y"] = data["truth"].mask(np.random.default_rng(1).random(len(data)) > chance)
    assert model(data, FORMULA, surrogates="code", label_chance=chance).fit().nobs > 100
    flat = chance * 0 + np.nanmean(chance)
    with pytest.raises(InputError, match="'code' in a way that label_chance does not explain"):
        model(data, FORMULA, surrogates="code", label_chance=flat)


@pytest.mark.parametrize("labeling", ["mcar", "mar"])
def test_a_review_of_flagged_rows_alone_is_refused(labeling):
    data = study()
    data["y"] = data["truth"].where((data["code"] == 1) | (data["site"] != "a"))
    with pytest.raises(InputError, match="hardly a chance of a label"):
        model(data, FORMULA, surrogates="code", labeling=labeling)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("where", ["everywhere", "in the target", "recorded in the target alone"])
def test_a_surrogate_filled_in_from_the_labels_is_refused(family, where):
    data, column = study(), "s" if family == "gaussian" else "code"
    if family == "binomial":
        data["y"] = (data["y"] > 2).astype(float).where(data["y"].notna())
    filled = data["y"].notna() & ((data["site"] == "a") | (where == "everywhere"))
    data[column] = data[column].astype(float).mask(filled, data["y"])
    with pytest.raises(InputError, match=f"'{column}' is the outcome wherever"):
        data = target_alone(data, column) if "alone" in where else data
        model(data, FORMULA, surrogates=column, family=family)


def test_agreement_that_may_be_chance_sets_the_surrogates_aside():
    data = study(n_labeled=20)
    data["y"] = (data["y"] > 2).astype(float).where(data["y"].notna())
    data.loc[:19, "code"] = data["y"][:20]
    with pytest.warns(SurrogateWarning, match="may be chance"):
        built = model(data, FORMULA, surrogates="code")
    column = baselines.prediction_powered(built)
    np.testing.assert_allclose(column.params, baselines.target_only(built).params)


@pytest.mark.parametrize(
    ("n_labeled", "why"), [(6, "too few for one more"), (2_000, "no unlabeled")]
)
def test_it_falls_back_on_the_labels_and_says_so(n_labeled, why):
    data = study(n_labeled=n_labeled)
    with pytest.warns(SurrogateWarning, match=why):
        results = model(data, FORMULA, surrogates="s").fit()
    assert_same(results, model(data, FORMULA, auxiliary="s").fit())
    assert "SurrogateWarning" in results.summary(slim=True).as_text()


def test_a_wild_value_in_an_unlabeled_row_moves_little():
    data = target_alone(study())
    clean = baselines.prediction_powered(model(data, FORMULA, surrogates="s"))
    data.loc[500, ["x", "s"]] = 0.0, 60.0
    wild = baselines.prediction_powered(model(data, FORMULA, surrogates="s"))
    assert (abs(wild.params - clean.params) < clean.bse).all()
    assert (wild.bse < 1.05 * clean.bse).all()


def test_arrays_pooling_and_the_backtest_take_surrogates():
    data = study(n=600)
    results = model(data, FORMULA, surrogates="s").fit()
    exog = sm.add_constant(data["x"])
    arrays = GUARD(data["y"], exog, domain=data["site"], target="a", surrogates=data["s"]).fit()
    assert_same(arrays, results)
    with pytest.warns(guardstats.exceptions.DataWarning, match="identical"):
        pooled = guardstats.pool([results, results])
    np.testing.assert_allclose(pooled.bse, results.bse, rtol=1e-4)

    options = {"domain": "site", "targets": "a", "borrow": "others", "n_splits": 8, "n_labeled": 30}
    scores = evaluation.backtest("truth ~ x", data, surrogates="s", **options).summary()["mean"]
    assert scores[0, "prediction_powered"] < scores[0, "target_only"] / 2


@pytest.mark.parametrize(
    ("surrogates", "message"), [("x", "formula has too"), ("y", "outcome 'y'"), ("1", "no term")]
)
def test_a_surrogate_must_be_a_new_term(surrogates, message):
    with pytest.raises(InputError, match=message):
        model(study(), FORMULA, surrogates=surrogates)


def test_the_comparator_needs_surrogates():
    with pytest.raises(NotApplicableError, match="surrogates="):
        baselines.prediction_powered(model(study(), FORMULA))


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("outcome", ["rare event", "skewed cost"])
def test_the_log_link_does_not_run_away_with_a_strong_surrogate(outcome):
    for seed in range(6):
        data = target_alone(study(seed, n_source=100))
        truth = 1.0 * (data["truth"] > 3) if outcome == "rare event" else np.exp(data["truth"] / 2)
        data = data.assign(y=truth.where(data["y"].notna()), s=np.exp(1.5 * data["s"]))
        column = baselines.prediction_powered(
            model(data, FORMULA, family="poisson", surrogates="s")
        )
        average, mean = column.get_prediction(average=True), truth[:2_000].mean()
        assert abs(average.predicted_mean.item() - mean) < 3 * average.se_mean.item() < 1.5 * mean


def test_a_rounded_copy_of_the_label_is_refused():
    data = study()
    data["s"] = (3 * data["y"].fillna(data["s"])).round()
    with pytest.raises(InputError, match="'s' is the outcome wherever"):
        model(data, FORMULA, surrogates="s")


def test_a_surrogate_that_the_labels_hardly_span_is_given_up():
    data = target_alone(study(n_labeled=12))
    data["s"] = np.where(data.index < 12, data["x"] + data["s"] / 100, data["s"] + 3 * data["x"])
    with pytest.warns(guardstats.exceptions.GUARDWarning) as caught:
        built = model(target_alone(data), FORMULA, surrogates="s")
        column = baselines.prediction_powered(built)
    assert any("cost precision" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(column.bse, baselines.target_only(built).bse)


def screened(seed, n_events, counts):
    """1,000 target rows with a mean near 0.04, of which 80 are read; and two good surrogates."""
    rng, site = np.random.default_rng(seed), np.repeat(list("abc"), [1_000, 300, 300])
    x, z, noise = rng.normal(size=(3, len(site)))
    time = rng.uniform(0.5, 2, len(site))
    y = rng.poisson(time * np.exp(0.7 * x - 3.7)) if counts else rng.binomial(1, expit(x - 3.6))
    flag = (y > 0) ^ (rng.random(len(site)) < 0.05)
    data = pd.DataFrame({"site": site, "x": x, "z": z > 0, "time": time, "truth": y})
    ours = data[:1_000]
    read = [
        *ours.index[ours["truth"] > 0][:n_events],
        *ours.index[ours["truth"] == 0][: 80 - n_events],
    ]
    known = (site != "a") | data.index.isin(read)
    return data.assign(flag=1.0 * flag, score=3 * y + noise, y=data["truth"].where(known))


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("surrogate", ["flag", "score"])
@pytest.mark.parametrize(
    "link",
    [{"family": "binomial"}, {"family": "poisson"}, {"family": "poisson", "exposure": "time"}],
)
def test_no_mean_risk_runs_away_with_few_events(link, surrogate):
    """Each number of events has a seed of its own."""
    for n_events in range(11):
        data = screened([n_events, len(surrogate)], n_events, counts="exposure" in link)
        results = model(data, "y ~ x + z", surrogates=surrogate, **link).fit(n_draws=2)
        assert 1 / 3 < results.predict(data[:1_000]).mean() / data["truth"][:1_000].mean() < 3
