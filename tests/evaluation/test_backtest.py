import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import special
from sklearn.linear_model import Ridge

from guardstats import baselines
from guardstats.evaluation import backtest
from guardstats.evaluation.scorer import Scorer
from guardstats.evaluation.splits import SharedLearners
from guardstats.exceptions import FailedSplitWarning, InputError, OverlapWarning
from guardstats.graphics import plot_backtest
from guardstats.model import inputs_of
from tests.samples import FORMULA, assert_same, clinics, events, model


@pytest.fixture
def full():
    return clinics(n_labeled=200).assign(id=np.arange(800) % 200 // 3)


def run(data, formula=FORMULA, **options):
    data = data.astype({"site": pd.CategoricalDtype(list("abcd"), ordered=True)})
    return backtest(formula, data, domain="site", **({"n_splits": 2} | options))


class Spy:
    """A method that notes the outcomes that it is given and the rows that it must predict."""

    def __init__(self):
        self.outcomes, self.scored, self.domains = [], [], []

    def __call__(self, model):
        self.outcomes.append(np.concatenate([d.outcome for d in inputs_of(model).study.domains]))
        self.domains.append([d.label for d in inputs_of(model).study.domains])
        self.fit = baselines.target_only(model)
        return self

    def predict(self, new):
        assert "y" not in new
        self.scored.append(new.index)
        return self.fit.predict(new)


@pytest.mark.parametrize("groups", [None, "id"])
def test_no_hidden_or_later_label_reaches_a_fit_and_no_patient_is_on_both_sides(full, groups):
    spy = Spy()
    run(full, targets="b", methods={"spy": spy}, groups=groups, n_splits=1)
    seen, hidden = full[full["y"].isin(spy.outcomes[0])], full.loc[spy.scored[0]]
    assert spy.domains == [["b", "a"]]
    assert seen["site"].value_counts().to_dict() == {"a": 200, "b": 100}
    assert not any(full.loc[rows, "y"].isin(spy.outcomes[0]).any() for rows in spy.scored)
    assert len(hidden) >= 98
    assert hidden["id"].isin(seen.loc[seen["site"] == "b", "id"]).any() == (groups is None)


def test_later_rows_do_not_change_the_fits(full):
    options = {"formula": "y ~ cr(age, 3, constraints='center')", "targets": "b"}
    before = run(full, **options)
    full.loc[400:, ["y", "age"]] += 30
    after = run(full, **options)
    pd.testing.assert_frame_equal(before.query("horizon == 0"), after.query("horizon == 0"))


def test_scores_are_those_of_a_fit_by_hand(full):
    spy = Spy()
    scores = run(
        full,
        "np.log(y) ~ age + sex",
        targets="c",
        methods={"spy": spy, "target_only": None},
        n_splits=1,
    )
    kept = full[400:600].drop(index=spy.scored[0])
    own, later = (smf.ols("np.log(y) ~ age + sex", rows).fit() for rows in (kept, full[600:]))
    expected = np.mean((later.model.endog - own.predict(full[600:])) ** 2) - later.scale
    row = scores.query("method == 'target_only' and horizon == 1").iloc[0]
    assert (row["period"], row["n_scored"]) == ("d", 200)
    assert row["excess_risk"] == pytest.approx(expected)


def test_the_summary_has_means_standard_errors_and_paired_differences(full):
    scores = run(full, n_splits=3, threshold=9.5, score="bmi")
    assert isinstance(scores, pd.DataFrame)
    assert len(scores) == 3 * 9 * (3 + 2 + 1)
    by_split = scores.query("horizon == 1").pivot_table("auc", "split", "method")
    row = scores.summary("auc").loc[(1, "pooled")]
    gap = by_split["pooled"] - by_split["guard"]
    np.testing.assert_allclose(
        row, [by_split["pooled"].mean(), by_split["pooled"].sem(), gap.mean(), gap.sem(), 6, 0]
    )


def test_sites_borrow_from_all_others_and_have_no_later_periods(full):
    spy = Spy()
    scores = run(full, borrow="others", methods={"spy": spy}, n_splits=1)
    assert ["".join(domains) for domains in spy.domains] == ["abcd", "bacd", "cabd", "dabc"]
    assert (scores["horizon"] == 0).all()


def test_sites_are_not_taken_for_periods_in_silence(full):
    options = {"domain": "site", "targets": "c", "methods": "target_only", "n_splits": 1}
    with pytest.raises(InputError, match=r"'a', 'b', 'c', 'd'.*borrow='others'"):
        backtest(FORMULA, full, **options)
    backtest(FORMULA, full, borrow="others", **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(FORMULA, {}), ("np.round(y) ~ sex", {"groups": "id", "score": "lab"})],
)
def test_the_order_of_the_rows_changes_no_score(full, formula, options):
    methods = ["guard", "transglm", *(["recalibration"] if "score" in options else [])]
    first, second = (
        run(rows, formula, targets="c", methods=methods, n_splits=1, **options)
        for rows in (full, full.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-8)


def test_every_method_runs():
    scores = run(
        clinics(n_labeled=200, drift=0), targets="d", methods="all", score="bmi", n_splits=1
    )
    assert scores["method"].nunique() == 12
    assert scores["excess_risk"].between(-0.1, 1).all()


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.LeverageWarning")
def test_a_split_that_cannot_be_fitted_is_counted_and_reported(full):
    full["rare"] = full.index.isin([*range(0, 600, 10), 610, 620])
    with pytest.warns(FailedSplitWarning) as caught:
        scores = run(full, "y ~ rare", targets="d", methods=["target_only"], n_splits=12)
    failed = scores[scores["failure"] != ""]
    assert 0 < len(failed) < 12
    assert failed["failure"].str.contains("cannot identify every coefficient").all()
    assert failed["excess_risk"].isna().all()
    assert scores.summary()["n_failed"].item() == len(failed)
    assert caught[0].category is FailedSplitWarning
    assert f"target_only in {len(failed)} of 12 splits" in str(caught[0].message)


def test_the_fits_warnings_are_gathered_into_one(full):
    full.loc[:199, "age"] -= 100
    with pytest.warns(OverlapWarning, match="2 of 2 splits") as caught:
        scores = run(full, targets="d")
    assert [w.filename for w in caught] == [__file__]
    assert scores.query("method == 'guard'")["warnings"].tolist() == ["OverlapWarning"] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": "a"}, "needs a domain to borrow from"),
        ({"n_labeled": 200}, "'b' has 200"),
        ({"n_labeled": 3, "methods": "target_only"}, "No split could be fitted.*3 are the"),
        ({"methods": ["ols"]}, "methods has 'ols'"),
        ({"methods": ["recalibration"]}, "needs score="),
        ({"methods": ["deployed"]}, "needs score="),
        ({"methods": ["deployed"], "score": "bmj"}, "a column or a term; got .bmj."),
        ({"sources": ["a", "e"]}, "source .e. .* not among the domains"),
        ({"sources": "d", "targets": "c"}, "to borrow from.*sources has .d."),
        ({"fit_options": {"n_folds": 1}}, "n_folds must be"),
        ({"fit_options": {"folds": 3}}, "fit_options has 'folds'"),
    ],
)
def test_bad_input_is_named(full, options, message):
    with pytest.raises(InputError, match=message):
        run(full, **options)


def test_a_learned_outcome_is_scored_on_the_fits_own_scale(full):
    full["y"] += 5 * (full["site"] == "d")
    options = {"targets": "c", "methods": ["pooled", "target_only"]}
    plain, centred = (run(full, f"{y} ~ age", **options) for y in ("y", "standardize(y)"))
    np.testing.assert_allclose(centred["relative_excess_risk"], plain["relative_excess_risk"])
    with pytest.raises(InputError, match="depends on the other rows"):
        run(full, "I(y - y.mean()) ~ age", **options)


def test_no_hidden_label_reaches_the_shared_learners_or_any_method(full, monkeypatch):
    spy, predictions = Spy(), []
    options = {"targets": "d", "n_splits": 1}
    run(full, methods={"spy": spy}, **options)
    monkeypatch.setattr(Scorer, "score", lambda _, found: predictions.append(found[0]))
    run(full, **options)
    full.loc[spy.scored[0], "y"] += 1
    run(full, **options)
    assert len(predictions) == 14
    np.testing.assert_array_equal(predictions[:7], predictions[7:])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"target_specific": "sex", "weights": "bmi", "labeling": "mar"},
        {"groups": "age"},
        {"strata": "arm"},
    ],
    ids=str,
)
@pytest.mark.usefixtures("by_position")
def test_sharing_the_work_on_the_sources_changes_no_number(options):
    data = clinics()
    # Site "b" lacks a level, so that direction is refitted to the target.
    data = data[(data["site"] != "b") | (data["arm"] != "z")]
    with warnings.catch_warnings(action="ignore"):
        own = model(data, "y ~ age + sex + arm", **options)
        assert_same(SharedLearners(lambda: own, 3).fit(own, rng=3), own.fit(rng=3), rtol=1e-9)


def test_text_is_scored_as_its_categories_are_and_reaches_a_method_as_text(full):
    seen = []

    class Own:
        def predict(self, rows):
            seen.append(rows["sex"].dtype)
            return rows["bmi"]

    methods = {"guard": None, "own": lambda model: Own()}
    options = {"targets": "d", "n_splits": 1, "methods": methods}
    formula = "y ~ bmi + sex + I(arm > 'x')"
    text = run(full, formula, **options)
    assert seen == [full["sex"].dtype]
    pd.testing.assert_frame_equal(text, run(full.astype({"sex": "category"}), formula, **options))


def test_the_learners_are_fitted_once_for_each_target(full):
    with mock.patch.object(Ridge, "fit", autospec=True, side_effect=Ridge.fit) as spy:
        options = {"outcome_learner": Ridge()}
        run(full, targets=["c", "d"], n_labeled=[50, 100], n_splits=3, fit_options=options)
    assert spy.call_count == 2 * (2 + 3)


def test_each_number_of_labels_is_scored_as_if_alone_and_plotted(full):
    both = run(full, targets="c", n_labeled=[20, 100])
    for n in (20, 100):
        part = both[both["n_labeled"] == n].reset_index(drop=True)
        pd.testing.assert_frame_equal(part, run(full, targets="c", n_labeled=n))
    means = both.summary()["mean"].xs((0, "target_only"), level=["horizon", "method"])
    assert means[20] > means[100]
    ax = plot_backtest(both, ax=Figure().subplots()).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["20", "100"]
    assert any(np.array_equal(line.get_ydata(), means) for line in ax.lines)


def test_a_large_cluster_does_not_supply_all_the_labels():
    data = clinics(n_labeled=200).assign(ward=lambda d: d.index // 50)
    options = {"borrow": "others", "targets": "a", "n_labeled": 40, "methods": ["target_only"]}
    with warnings.catch_warnings(action="ignore"):
        scores = backtest("y ~ age", data, domain="site", groups="ward", **options)
    assert (scores["failure"] == "").all()
    assert (scores["n_scored"] == 100).all()


@pytest.fixture
def risks():
    data = events(n=200, n_labeled=200).set_axis(np.arange(800)[::-1] // 2)
    return data.assign(risk=special.expit(0.04 * (data["age"] - 50)))


@pytest.mark.parametrize(
    ("terms", "score"),
    [("risk", "risk"), ("sex", "risk"), ("np.log(risk / (1 - risk))", "np.log(risk / (1 - risk))")],
)
def test_the_deployed_score_is_scored_untouched(risks, terms, score):
    options = {"family": "binomial", "targets": "c", "methods": "deployed", "n_splits": 1}
    row = run(risks, f"event ~ {terms}", score=score, **options).iloc[-1]
    assert row["brier"] == pytest.approx(((risks["event"] - risks["risk"])[600:] ** 2).mean())


def test_a_column_outside_the_formula_is_recalibrated_on_the_kept_labels(full):
    spy = Spy()
    full.loc[:399, "lab"] = np.nan  # the sources need no score
    methods = {"spy": spy, "recalibration": None}
    row = run(full, targets="c", score="lab", methods=methods, n_splits=1).iloc[-1]
    line = smf.ols("y ~ lab", full[400:600].drop(index=spy.scored[0])).fit()
    error = ((full["y"] - line.predict(full))[600:] ** 2).mean()
    assert row["excess_risk"] == pytest.approx(error - smf.ols(FORMULA, full[600:]).fit().scale)


def test_a_score_that_is_no_risk_is_refused_only_if_it_is_to_be_deployed(risks):
    options = {"formula": "event ~ age", "family": "binomial", "targets": "d", "score": "age"}
    assert (run(risks, methods="recalibration", n_splits=1, **options)["failure"] == "").all()
    with pytest.raises(InputError, match="does not predict"):
        run(risks, methods=["guard", "deployed"], **options)


@pytest.mark.parametrize(
    ("options", "fitted", "scored"),
    [
        ({"sources": list("bcd"), "borrow": "others"}, ["bcd", "cbd", "dbc"], "bcd"),
        ({"sources": list("abc")}, ["ba", "cab"], "bc"),
        ({"sources": list("ad"), "targets": list("bc")}, ["ba", "ca"], "bcd"),
    ],
)
def test_only_the_named_sources_are_borrowed_from(full, options, fitted, scored):
    spy = Spy()
    scores = run(full, methods={"spy": spy}, n_splits=1, **options)
    assert ["".join(domains) for domains in spy.domains] == fitted
    assert set(scores["period"]) == set(scored)


def test_the_printed_summary_says_what_its_errors_describe(full):
    table = run(full, targets="d", methods="target_only").summary()
    assert isinstance(table, pd.DataFrame)
    for text in (str(table), repr(table[["mean", "se"]].round(3)), table._repr_html_()):
        assert text.count("describe the splits only") == 1
    assert "splits" not in table.to_csv()
