"""Terms chosen from candidates: the lasso, each step of the choice, and untidy columns."""

import sqlite3
import tracemalloc
import warnings
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import sparse

import guardstats
from guardstats import GUARD, baselines, evaluation
from guardstats.data.candidates import choice, lasso
from guardstats.data.candidates.lasso import problem_of
from guardstats.evaluation import folds, splits
from guardstats.exceptions import DataWarning, InputError, ManyTermsWarning
from guardstats.model import inputs_of
from guardstats.models.families import FAMILIES
from guardstats.models.rows import Sample
from tests.samples import model

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.NotBorrowedWarning")

NAMES = [f"x{j}" for j in range(30)]
ODD = 'it\'s "odd" <b>'
UNTIDY = [*NAMES, "ward", "flag", ODD, 7, "same", "copy", "age", "months", "theirs"]


def study(seed=0, own=0.0):
    """x0 and x1 are strong, x2 to x11 are weak, and x20 matters by `own` in the target alone."""
    rng, site = np.random.default_rng(seed), np.repeat(list("abc"), 300)
    data = pd.DataFrame(rng.normal(size=(900, 30)), columns=NAMES)
    data = data.assign(site=site, age=rng.normal(50, 10, 900))
    mean = data["x0"] - data["x1"] + 0.12 * data[NAMES[2:12]].sum(axis=1) + 0.02 * data["age"]
    mean += own * data["x20"] * (site == "a") + (site == "b")
    return data.assign(y=(mean + rng.normal(size=900)).mask((site == "a") & (data.index >= 100)))


def untidy():
    data, rng = study(), np.random.default_rng(1)
    data["ward"], data["flag"] = rng.choice(["n", "e", "s'", "w"], 900), rng.random(900) < 0.4
    data[ODD], data[7] = rng.normal(size=900), rng.poisson(0.3, 900)
    data["y"] += 1.0 * (data["ward"] == "s'") + data["flag"] + data[ODD] + data[7]
    data.loc[::9, ["x0", "x3", "ward"]] = None
    data.loc[data["site"] == "c", "x4"] = None
    theirs = data["x1"].mask(data["site"] == "a")
    return data.assign(same=3, copy=data["x1"] * 3 + 1, months=data["age"] * 12, theirs=theirs)


def chosen(data, names=NAMES, formula="y ~ age", **options):
    return model(data, formula, candidates=names, **options)


@cache
def untidy_fit():
    return chosen(untidy(), UNTIDY).fit()


def small_problem(family, n=150):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 8)) * (rng.random((n, 8)) < 0.4)
    free, offset = np.column_stack([np.ones(n), rng.normal(size=n)]), rng.normal(0, 0.2, n)
    mean = FAMILIES[family].mean(x[:, 0] - 0.7 * x[:, 1] + 0.3 * free[:, 1] + offset)
    draws = {"gaussian": rng.normal, "poisson": rng.poisson}
    y = 1.0 * draws.get(family, lambda risk: rng.random(n) < risk)(mean)
    return Sample(free, y, np.ones(n), np.arange(n), offset), x


@pytest.mark.parametrize("family", FAMILIES)
def test_the_lasso_balances_statsmodels_score_against_its_penalty(family, monkeypatch):
    monkeypatch.setattr(lasso, "_TOLERANCE", 1e-6)
    sample, x = small_problem(family)
    copies = np.arange(len(x)) % 3
    problem = problem_of(FAMILIES[family], sample, x)
    ours = lasso.Lasso(problem, problem.matrix, 1.0 * copies)
    ours.solve(0.03)
    rows = np.repeat(np.arange(len(x)), copies)
    theirs = sm.GLM(
        sample.outcome[rows],
        np.hstack([sample.design, x])[rows],
        getattr(sm.families, family.title())(),
        offset=sample.offset[rows],
    )
    found = ours.coefficients
    free = np.linalg.lstsq(sample.design, ours.linear - x @ found - sample.offset)[0]
    score = theirs.score(np.append(free, found), scale=1) / len(rows)
    assert 0 < np.count_nonzero(found) < 8 and np.abs(score).max() < 0.03 + 1e-6
    np.testing.assert_allclose(score[2:][found != 0], 0.03 * np.sign(found[found != 0]), atol=1e-6)
    np.testing.assert_allclose(score[:2], 0, atol=1e-6)


def test_a_candidates_statistic_is_raos():
    sample, x = small_problem("binomial")
    null = sm.GLM(sample.outcome, sample.design, sm.families.Binomial(), offset=sample.offset).fit()
    theirs = [null.score_test(exog_extra=x[:, [j]])[0].item() for j in range(8)]
    ours = problem_of(FAMILIES["binomial"], sample, x).statistics() ** 2
    np.testing.assert_allclose(ours * 150 / 148, theirs, rtol=1e-5)


def test_strong_candidates_are_terms_and_weak_ones_a_score():
    data = study()
    results = chosen(data).fit()
    table = results.selection
    assert list(table.index) == NAMES
    assert (table.loc[["x0", "x1"], "role"] == "term").all()
    assert (table["role"][2:12] == "score").any() and table["coef"][2:12].mean() > 0.06
    assert results.provenance["options"]["penalty"] == "guided"
    # The implied coefficients are those of the prediction.
    rest = results.predict(data) - data[NAMES] @ table["coef"] - results.params["age"] * data["age"]
    assert np.ptp(rest) < 1e-10
    pd.testing.assert_series_equal(results.fittedvalues, results.predict(data[:100]))
    for slim in (False, True):
        text = " ".join(str(results.summary(slim=slim)).split())
        assert "30 candidates by the sources' labels: 'x" in text
        assert "score of the rest" in text and "of the chosen model" in text


def test_the_score_is_cross_fitted_in_the_sources():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(4_000, 150)), rng.normal(0, 0.1, 150)
    y, ones = x @ weights + rng.normal(size=4_000), np.ones(200)
    sample = Sample(ones[:, None], y[:200], ones, np.arange(200), np.zeros(200))
    found, held_out = lasso.cross_validated(problem_of(FAMILIES["gaussian"], sample, x[:200]))
    fresh = np.corrcoef(x[200:] @ found, y[200:])[0, 1]
    assert np.corrcoef(held_out, y[:200])[0, 1] == pytest.approx(fresh, abs=0.15)
    assert np.corrcoef(x[:200] @ found, y[:200])[0, 1] > fresh + 0.2


def test_only_one_step_sees_the_targets_labels():
    plain, own = chosen(study()), chosen(study(own=1.0))
    assert own.exog_names == [*plain.exog_names, "x20"]
    np.testing.assert_array_equal(own.exog[:, :-1], plain.exog)
    results = own.fit()
    assert results.selection.loc["x20", "role"] == "target term"
    assert results.params["x20"] == pytest.approx(1, abs=0.3)
    assert "'x20' was chosen by the target's" in " ".join(str(results.summary(slim=True)).split())


def test_one_outlying_label_chooses_nothing():
    data = study().assign(rare=lambda d: 1 * (d.index % 100 == 0))
    data.loc[0, ["x0", "y"]] = 40, 0
    data["rare"] += data.index.isin([1, 2]) * 0.01
    assert "rare" not in chosen(data, [*NAMES, "rare"]).exog_names


def test_clusters_count_once():
    data = study().query("site == 'a' or index % 15 == 0")
    data = pd.concat([data[:300], *[data[300:]] * 15]).rename_axis("id").reset_index()
    weak = set(NAMES[2:])
    assert weak & set(chosen(data).exog_names)
    assert not weak & set(chosen(data, groups="id").exog_names)


def test_an_exposure_is_adjusted_for_what_confounds_it_in_the_target_alone():
    data, rng = study(), np.random.default_rng(2)
    common = data[NAMES[20:]].sum(axis=1) * (data["site"] == "a")
    data["dose"] = 0.6 * common + rng.normal(size=900)
    data["y"] += 0.4 * common
    results = chosen(data, formula="y ~ dose", target_specific="dose").fit(estimand="target")
    assert abs(results.tvalues["dose"]) < 3 and "predicted(dose)" in results.params
    alone = model(data, "y ~ dose + x0 + x1", target_specific="dose").fit(estimand="target")
    assert alone.tvalues["dose"] > 6


def test_borrowed_terms_that_confound_an_exposure_do_not_move_it():
    data, rng = study(), np.random.default_rng(2)
    data["dose"] = data["x0"] + rng.normal(size=900)
    data["y"] += 0.4 * data["x0"] * (data["site"] == "a")
    results = chosen(data, formula="y ~ dose", target_specific="dose").fit(penalty=0)
    own = sm.OLS(results.model.endog, results.model.exog).fit().params
    gaps = (results.params - own).abs()
    assert gaps["dose"] < 1e-8 < 0.01 < gaps["x1"]


def test_units_order_and_storage_do_not_matter():
    data, results = untidy(), untidy_fit()
    other = data.assign(x0=data["x0"] * 1e4 + 1e7, x3=data["x3"] / 1e6, x5=data["x5"] + 273)
    other[7] = other[7].astype(pd.SparseDtype(int, 0))
    other = other.astype({"x3": "Sparse[float]", "flag": "Sparse[bool]", "ward": "category"})
    again = chosen(other, UNTIDY[::-1]).fit()
    assert list(again.params.index) == list(results.params.index)
    np.testing.assert_allclose(again.predict(other), results.predict(data), atol=1e-5)


def test_each_untidy_candidate_has_its_role():
    table = untidy_fit().selection
    assert list(table.index) == UNTIDY and np.isfinite(table["coef"]).all()
    assert set(table.loc[["x0", "ward", "flag", ODD, 7], "role"]) == {"term"}
    assert sorted(table.loc[["x1", "copy"], "role"]) == ["term", "unused"]
    assert table.loc["same", "role"] == "constant"
    assert set(table.loc[["age", "months"], "role"]) == {"in the formula"}
    assert table.loc["theirs", "role"] == "missing in the target"
    assert table.loc["ward", "levels"]["s'"] == pytest.approx(1, abs=0.4)
    assert untidy_fit().nobs == 100


def test_a_dict_of_polars_frames_may_lack_columns():
    data, names = untidy().drop(columns=7), [name for name in UNTIDY if name != 7]
    sites = {k: pl.from_pandas(v.dropna(axis=1, how="all")) for k, v in data.groupby("site")}
    ours = GUARD.from_formula("y ~ age", sites, target="a", candidates=names)
    np.testing.assert_allclose(ours.exog, chosen(data, names).exog)


def test_new_rows_need_the_used_columns_and_may_have_new_levels():
    results, new = untidy_fit(), untidy()[1:4]
    with pytest.warns(DataWarning, match="'ward' has 'new'"):
        unseen = results.predict(new.assign(ward="new").drop(columns=["same", "theirs"]))
    pd.testing.assert_series_equal(unseen, results.predict(new.assign(ward=None)))
    at_mean = results.predict(new.assign(x0=untidy()["x0"].mean()))
    pd.testing.assert_series_equal(results.predict(new.assign(x0=np.nan)), at_mean)
    with pytest.raises(InputError, match="no column 'x0'"):
        results.predict(new.drop(columns="x0"))
    with pytest.raises(InputError, match="'x0' held finite numbers"):
        results.predict(new.assign(x0="high"))


def test_a_saved_fit_and_its_sql_predict_alike(tmp_path):
    results, new = untidy_fit(), untidy()[:40]
    results.save(tmp_path / "f")
    loaded, expected = guardstats.load(tmp_path / "f"), results.predict(new)
    pd.testing.assert_series_equal(loaded.predict(new), expected)
    pd.testing.assert_frame_equal(loaded.selection, results.selection)
    query, new = f"SELECT {loaded.equation('sql')} FROM new", new.rename(columns=str)
    np.testing.assert_allclose(np.ravel(duckdb.sql(query).fetchall()), expected)
    connection = sqlite3.connect(":memory:")
    new.to_sql("new", connection)
    np.testing.assert_allclose(np.ravel(connection.execute(query).fetchall()), expected)
    connection.close()
    assert "\ncandidates_score = " in loaded.equation() and "if_missing(x0, " in loaded.equation()


def test_effects_and_comparators_are_those_of_the_chosen_model():
    results = untidy_fit()
    effects = results.get_margeff().margeff
    assert "'candidates_score'" in str(results.get_margeff())
    assert {"age", "x0", "flag"} <= set(effects.index) and "candidates_score" not in effects
    np.testing.assert_allclose(effects, results.params[effects.index], rtol=1e-6)
    own = sm.OLS(results.model.endog, results.model.exog).fit()
    np.testing.assert_allclose(
        baselines.target_only(results).predict(untidy()[:100]), own.predict()
    )
    assert np.isfinite(baselines.recalibration(results, score="x0").predict(untidy())).all()


def test_arrays_take_a_sparse_matrix_and_never_make_it_dense():
    rng, site = np.random.default_rng(0), np.arange(4_500) % 3
    codes = sparse.random_array((4_500, 400), density=0.01, format="csr", rng=rng).ceil()
    y = codes[:, :3] @ np.full(3, 2.0) + rng.normal(size=4_500)
    ones = np.ones((4_500, 1))
    tracemalloc.start()
    built = GUARD(y, ones, domain=site, target=0, candidates=codes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4_500 * 400 * 8
    assert set(built.exog_names[1:4]) == {"candidate1", "candidate2", "candidate3"}
    results, new = baselines.target_only(built), sparse.hstack([ones, codes]).tocsr()[site == 0]
    np.testing.assert_allclose(results.predict(new), results.fittedvalues)
    np.testing.assert_allclose(results.predict(new[:9].toarray()), results.fittedvalues[:9])
    with pytest.raises(InputError, match="and then the 400 candidates"):
        results.predict(ones)


@pytest.mark.parametrize("sites", ["abc", "a"])
def test_a_code_that_is_one_or_missing_is_one_or_zero(sites):
    data = study().assign(x0=lambda d: 1.0 * (d["x0"] > 0.5))
    listed = data["x0"].mask(data["site"].isin(list(sites)) & (data["x0"] == 0))
    with pytest.warns(DataWarning, match="'x0' is never 0"):
        gaps = chosen(data.assign(x0=listed))
    assert "x0" in gaps.exog_names
    np.testing.assert_allclose(gaps.exog, chosen(data).exog, atol=1e-9)


def test_a_cause_that_is_missing_for_survivors_is_refused():
    data = study().assign(y=lambda d: np.sign(d["y"] - 2).clip(0))
    cause = pd.Series(np.where(data.index % 2, "heart", "other")).where(data["y"] == 1)
    with pytest.raises(InputError, match="'cause' gives the outcome away"):
        chosen(data.assign(cause=cause), [*NAMES, "cause"], family="binomial")


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (lambda d: np.exp(d["y"]), {}, "'extra' gives the outcome away"),
        (lambda d: d["y"].round(2).mask(d.index % 4 == 0), {}, "gives the outcome"),
        (lambda d: d["y"].where(d["site"] == "a", d["x0"] ** 2), {}, "gives the outcome"),
        (
            lambda d: d["age"].round(),
            {"target_specific": "age"},
            "chiefly 'extra', determine 'age'",
        ),
        (lambda d: d["age"].mask(d.index % 20 == 0), {"target_specific": "age"}, "determine 'age'"),
        (lambda d: d.index + 1_000, {}, "seems to be an id"),
        (lambda d: [f"p{i}" for i in d.index], {}, "seems to be an id"),
        (lambda d: d.index // 5, {"groups": "extra"}, "the id in groups"),
        (lambda d: d["x0"], {"surrogates": "extra"}, "a surrogate"),
        (lambda d: pd.Timestamp(0), {}, "is a date"),
        (lambda d: np.inf, {}, "is infinite"),
        (lambda d: 1, {"freq_weights": "extra"}, "a row for each person"),
        (lambda d: 1, {"names": ["y"]}, "which is the outcome"),
        (lambda d: 1, {"names": ["X0"]}, "Did you mean 'x0'"),
        (lambda d: 1, {"names": []}, "is empty"),
        (lambda d: 1, {"names": range(5_001)}, "the limit is 5,000"),
        (lambda d: 1, {"names": pd.DataFrame({"x0": [1]})}, "a list of names"),
    ],
)
def test_a_bad_candidate_is_refused(extra, options, message):
    with pytest.raises(InputError, match=message):
        chosen(study().assign(extra=extra), **({"names": [*NAMES, "extra"]} | options))


def test_a_cut_of_the_outcome_and_a_code_for_missing_are_refused():
    data = study()
    data.loc[::30, "x25"] = -999
    with pytest.raises(InputError, match=r"'x25' is -999.*trust='x25'"):
        chosen(data, ["x25", "x0"])
    chosen(data, ["x25", "x0"], trust="x25")
    with pytest.raises(InputError, match="'high' is a cut of the outcome"):
        chosen(data.assign(high=data["y"] > 2), ["x0", "high"])


def test_fits_that_chose_differently_are_not_pooled():
    other = chosen(untidy(), NAMES).fit()
    with pytest.raises(InputError, match="chose different terms"):
        guardstats.pool([untidy_fit(), other])


def test_a_long_formula_is_pointed_to_candidates():
    with pytest.warns(ManyTermsWarning, match="31 coefficients.*candidates="):
        model(study(), "y ~ " + " + ".join(NAMES))


def test_a_fold_chooses_as_a_model_without_its_labels_would():
    data, hidden = study(own=1.0), np.arange(50)
    data.loc[50:99, "y"] = study().loc[50:99, "y"] - 0.2 * data["x20"]
    data.loc[:49, "y"] += data["x20"]
    built = chosen(data)
    fold = folds.Fold.without(inputs_of(built), hidden).inputs.study
    fresh = inputs_of(chosen(data.assign(y=data["y"].mask(data.index < 50)))).study
    assert "x20" in built.exog_names and "x20" not in fold.names
    np.testing.assert_allclose(fold.labeled_design(fold.target), fresh.labeled_design(fresh.target))
    frame = evaluation.validate(built.fit(), n_folds=2).summary_frame()
    assert np.isfinite(frame).all(axis=None)


def test_a_backtest_asks_the_sources_once_and_the_target_in_each_split(monkeypatch):
    calls, seen = [], []
    monkeypatch.setattr(splits, "choose", lambda *a: calls.append(1) or choice.choose(*a))
    methods = {"guard": None, "own": lambda m: seen.append(m.exog_names) or baselines.pooled(m)}
    scores = evaluation.backtest(
        "y ~ age",
        study(own=2.0),
        domain="site",
        targets="a",
        borrow="others",
        candidates=NAMES,
        n_labeled=[12, 70],
        n_splits=2,
        methods=methods,
    )
    assert len(calls) == 1 and (scores["failure"] == "").all()
    assert ["x20" in names for names in seen] == [False, True] * 2


def flagged(yes, no):
    data = study()
    is_flagged = np.random.default_rng(2).random(900) < 0.3
    return data.assign(y=data["y"] + 2 * is_flagged, flag=np.where(is_flagged, yes, no))


@pytest.mark.parametrize("yes, no", [("Y", "N"), ("a", "b")])
def test_a_level_that_the_target_leaves_blank_is_read_so_however_it_is_spelt(yes, no):
    data, names = flagged(yes, no), [*NAMES, "flag"]
    blank = data.assign(flag=data["flag"].mask((data["site"] == "a") & (data["flag"] == no)))
    with pytest.warns(DataWarning, match=f"the target has no '{no}' in 'flag'"):
        results = chosen(blank, names).fit()
    np.testing.assert_allclose(results.predict(), chosen(data, names).fit().predict(), atol=1e-6)


def test_a_missing_level_counts_as_the_levels_shares_if_the_sources_have_no_gap():
    data = flagged("Y", "N")
    results = chosen(data, [*NAMES, "flag"]).fit()
    new = data.iloc[[0] * 4].assign(flag=["Y", "N", None, " "])
    yes, no, *gaps = expected = results.predict(new)
    np.testing.assert_allclose(gaps, no + (yes - no) * (data["flag"] == "Y").mean())
    assert yes - no > 1.5 and "if missing(flag)" in results.equation()
    query = f"SELECT {results.equation('sql')} FROM new"
    np.testing.assert_allclose(np.ravel(duckdb.sql(query).fetchall()), expected)


def test_a_candidate_is_judged_by_the_sources_that_record_it():
    data, rng = study(), np.random.default_rng(3)
    data["waist"] = data["age"] + rng.normal(0, 2, 900)
    data["y"] += 0.25 * (data["waist"] - data["age"])
    data["waist"] = data["waist"].mask(data["site"] == "c")
    selection = chosen(data, [*NAMES, "waist"]).fit().selection
    assert selection.loc["waist", "role"] == "term"


def test_a_number_of_the_score_that_never_varies_in_the_target_is_doubted():
    data = study()
    with pytest.warns(DataWarning, match="'x2' never varies in the target"):
        chosen(data.assign(x2=data["x2"].mask(data["site"] == "a", 0)))


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.OverlapWarning")
def test_what_is_constant_in_the_target_gets_no_slope_but_adjusts_the_sources():
    data = study()
    male = (data["site"] != "a") & (np.arange(900) % 2 == 0)
    data = data.assign(sex=np.where(male, "M", "F"), x0=data["x0"] + 2 * male)
    data["y"] += 2 * male + 3 * male
    with pytest.warns(DataWarning, match=r"'sex\[M\]' never varies in the target"):
        results = chosen(data, [*NAMES, "sex"]).fit()
    assert results.selection.loc["sex"].tolist()[:2] == ["constant in the target", 0]
    assert "Constant in the target, so given no slope: 'sex'" in str(results.summary(slim=True))
    # Unadjusted for sex, the sources' slope is 1.75.
    np.testing.assert_allclose(results.library.loc["x0"], 1, atol=0.3)
    assert abs(results.params["candidates_score"] - 1) < 1


def test_a_score_that_hardly_varies_in_the_target_is_left_out():
    data, weak = study(), NAMES[2:]
    assert "candidates_score" in chosen(data).exog_names
    data.loc[data["site"] == "a", weak] /= 5
    with warnings.catch_warnings(action="ignore"):
        assert "candidates_score" not in chosen(data).exog_names


def test_levels_that_the_target_spells_otherwise_are_named_and_not_borrowed():
    data = untidy()
    spelled = data["ward"].mask(data["site"] == "a", data["ward"] + " wing")
    with pytest.warns(DataWarning, match="'ward' has 'e wing'.* target alone and 'e'.* sources"):
        results = chosen(data.assign(ward=spelled), [*NAMES, "ward"]).fit()
    assert all(level.endswith("wing") for level in results.selection.loc["ward", "levels"])


def test_other_units_in_the_score_are_refused():
    data = study()
    data["x2"] = (data["x2"] + 10) * np.where(data["site"] == "a", 10, 1)
    with pytest.raises(InputError, match="'x2' has a median size"):
        chosen(data)
    with pytest.raises(InputError, match=r"'x2' has a median size.*new rows"):
        chosen(study()).fit().predict(data[data["site"] == "a"])


def test_a_level_whose_fellows_are_in_the_score_is_no_whole_effect():
    data, ward = study(), np.random.default_rng(2).choice(list("pqrs"), 900)
    data["y"] += 2.0 * (ward == "p") + 0.2 * (ward == "q") - 0.1 * (ward == "r")
    results = chosen(data.assign(ward=ward), [*NAMES, "ward"]).fit()
    assert "ward[p]" in results.params and len(results.selection.loc["ward", "levels"]) > 1
    assert "other levels of it: 'ward[p]'." in " ".join(str(results.summary(slim=True)).split())


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%Y-%m-%d %H:%M"])
def test_a_date_is_refused_as_text_too(form):
    days = pd.Timestamp("1993-01-01") + pd.to_timedelta(np.arange(900) % 200, "D")
    with pytest.raises(InputError, match="'admitted' is a date"):
        chosen(study().assign(admitted=days.strftime(form)), [*NAMES, "admitted"])


def test_levels_that_give_an_event_away_between_them_are_refused():
    data = study()
    data["y"] = (data["y"] > 1.5).astype(float).where(data["y"].notna())
    status = np.array(["well", "ill", "dead", "coma"])[2 * (data["y"] == 1) + data.index % 2]
    with pytest.raises(InputError, match="'status' gives the outcome away"):
        chosen(data.assign(status=status), [*NAMES, "status"], family="binomial")


def test_sqlite_gives_no_number_without_a_candidates_column():
    connection = sqlite3.connect(":memory:")
    untidy().drop(columns="ward")[:5].to_sql("patients", connection)
    found = connection.execute(f"SELECT {untidy_fit().equation('sql')} FROM patients").fetchall()
    assert found == [(None,)] * 5


def test_sqlite_reads_a_level_that_is_stored_as_bytes():
    connection, new = sqlite3.connect(":memory:"), untidy()[:40]
    new.assign(ward=new["ward"].str.encode("ascii")).to_sql("patients", connection)
    found = connection.execute(f"SELECT {untidy_fit().equation('sql')} FROM patients").fetchall()
    np.testing.assert_allclose(np.ravel(found), untidy_fit().predict(new))


def test_the_sampling_weight_is_no_candidate():
    with pytest.raises(InputError, match="'w', which is the sampling weight"):
        chosen(study().assign(w=1.0), [*NAMES, "w"], weights="w")


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("options", [{}, {"groups": "id"}, {"target_specific": "0 + arm"}])
def test_the_order_of_the_rows_changes_no_chosen_term(options):
    data = untidy().assign(id=np.arange(900) // 3)
    data["arm"] = 1.0 * (data["x2"] + data["x3"].fillna(0) + np.sin(np.arange(900)) > 0)
    rows = data, data.sample(frac=1, random_state=0)
    models = [chosen(frame, UNTIDY, "y ~ arm", **options) for frame in rows]
    # A model's own folds follow the rows' positions, so the fit has something to undo.
    studies = [inputs_of(m).study for m in models]
    scores = [np.sort(s.sources[0].matrix[:, s.names.index("candidates_score")]) for s in studies]
    assert not np.allclose(*scores, atol=1e-3)
    fits = [m.fit() for m in models]
    assert "candidates_score" in fits[0].params
    pd.testing.assert_frame_equal(*(fit.summary_frame() for fit in fits), rtol=1e-6)
    np.testing.assert_allclose(*(fit.predict(data[:300]) for fit in fits), atol=1e-6)
    np.testing.assert_allclose(fits[0].model.exog @ fits[0].params, fits[0].fittedvalues)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
def test_fits_with_other_chosen_terms_are_not_compared_in_silence():
    built = chosen(study())
    results = built.fit(preset="adaptive")
    for given, differ in ((built, True), (results, False)):
        table = guardstats.compare([results, baselines.target_only(given)])
        assert ("made different terms" in str(table)) == differ
    fits = guardstats.fit_each("y ~ age", study(), domain="site", candidates=NAMES)
    assert "Each site made its own terms" in str(fits.summary(term="age"))
    with pytest.raises(InputError, match="another sum of the candidates"):
        fits.summary(term="candidates_score")
