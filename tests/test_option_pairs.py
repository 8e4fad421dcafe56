"""Every pair of options, in a covering array: a few dozen fits, each with many options at once.

A new option needs a line in `FACTORS`, and one in `REFUSED` for any that it cannot go with.
"""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import guardstats
from guardstats.exceptions import InputError
from tests.samples import events, model

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")

# A row takes one value of each factor. The first is the default, which goes with any other.
FACTORS = [
    {
        "gaussian": {},
        "binomial": {"family": "binomial"},
        "two counts": {"family": "binomial", "counts": True},
        "poisson": {"family": "poisson"},
        "status": {"family": None, "status": "event"},
    },
    {"no offset": {}, "offset": {"offset": "shift"}, "exposure": {"exposure": "time"}},
    {"no entry": {}, "entry": {"entry": "entered", "horizon": 3}},
    {"no subject": {}, "subject": {"subject": "patient"}},
    {"one cause": {}, "competing": {"competing": "other"}, "waived": {"competing": False}},
    {"one baseline": {}, "baselines": {"baselines": True}},
    {"no groups": {}, "groups": {"groups": "id"}},
    {"no strata": {}, "strata": {"strata": "stratum"}},
    {"no weights": {}, "weights": {"weights": "w"}},
    {"no frequencies": {}, "frequencies": {"freq_weights": "copies"}},
    {"at random": {}, "mar": {"labeling": "mar"}},
    {"no chances": {}, "chances": {"label_chance": "chance"}},
    {"all borrowed": {}, "specific": {"target_specific": "0 + sex"}},
    # Neither of these is refused with anything, so they can share their rows.
    {"no auxiliary": {}, "auxiliary": {"auxiliary": "lab", "trust": ["age", "site"]}},
    {"no surrogates": {}, "surrogates": {"surrogates": "proxy"}},
    {"all known": {}, "verified": {"verified": ["bmi"]}},
    {"no candidates": {}, "candidates": {"candidates": ["marker", "smoker", "arm"]}},
    {"unordered": {}, "ordered": {"ordered": True}, "period": {"period": "quarter"}},
    {"many labels": {}, "few labels": {"n_labeled": 2}, "no labels": {"n_labeled": 0}},
    {
        "rows": {},
        "fitted beside": {"n_fitted": 1},
        "fitted alone": {"n_fitted": 2},
        "no source": {"sites": "a"},
    },
    {"complete": {}, "imputed": {"n_frames": 2}},
    {
        "usual rule": {},
        "cp": {"penalty": "cp"},
        "radius": {"radius": 0.01},
        "retune": {"retune": True},
    },
    {"usual estimand": {}, "guard": {"estimand": "guard"}},
    {
        "usual learners": {},
        "learners": {
            "outcome_learner": DecisionTreeRegressor(max_depth=2),
            "ratio_learner": LogisticRegression(),
        },
    },
    {"one split": {}, "repeats": {"n_repeats": 2}},
    {"adaptive": {}, "paper": {"preset": "paper"}, "corrected": {"bias_correction": True}},
    # What is done next.
    {"nothing more": {}, "validate": {}, "fit_each": {}},
]
OPTIONS = {name: options for factor in FACTORS for name, options in factor.items()}
NEEDS = {"exposure": "poisson", "entry": "status", "subject": "status", "competing": "status"}
NEEDS |= {"waived": "status", "baselines": "status"}
SPARSE = {"few labels", "no labels"}
NOT_THE_PAPERS = {"binomial", "poisson", "two counts", "groups", "strata", "weights", "mar"} | {
    *(
        "chances",
        "specific",
        "surrogates",
        "verified",
        "period",
        "candidates",
        "fitted beside",
        "fitted alone",
        "no source",
    )
}
REFUSED = [
    ({"paper", "corrected"}, NOT_THE_PAPERS | SPARSE, "follows the paper"),
    ({"paper", "corrected"}, {"status"}, "not the paper's way"),
    ({"paper"}, {"repeats", "imputed"}, "preset='paper'"),
    (SPARSE, {"cp", "radius", "retune"}, "Use penalty='guided'"),
    ({"candidates"}, {"frequencies", "two counts"}, "a row for each person"),
    ({"candidates"}, {"fitted alone", "no source"}, "chosen from the sources' rows"),
    ({"status"}, {"offset", "surrogates", "candidates", "learners"}, "status"),
    ({"verified"}, {"frequencies", "two counts", "subject", "candidates"}, "verified cannot go"),
    ({"period"}, {"fitted beside", "fitted alone"}, "no period"),
    ({"subject"}, {"frequencies"}, "Leave out one"),
    ({"few labels"}, {"imputed"}, "identify different terms"),
    ({"no labels"}, {"specific"}, "Nothing identifies"),
    (SPARSE, {"validate"}, "has no label|needs labels"),
    (SPARSE, {"no source"}, "no source"),
]
# Two counts cannot describe unlabeled people, and `fit_each` takes one frame of several sites.
SENSELESS = [({"two counts"}, SPARSE), ({"fit_each"}, {"imputed", "no source"})]

# A fold may choose other terms in each imputation.
REFUSED_TOGETHER = {"candidates", "imputed", "validate"}
# With next to no label and no source's rows, there is no baseline hazard.
NO_BASELINE = [{"status", "fitted alone", labels} for labels in SPARSE]
# Nor is there then anything to learn a verified column from.
NO_BASELINE += [{"verified", "fitted alone", labels} for labels in SPARSE]


def with_needs(names):
    return frozenset(names) | {NEEDS[name] for name in names if name in NEEDS}


def is_valid(names):
    names = with_needs(names)
    clashes = (names & one and names & other for one, other, *_ in REFUSED + SENSELESS)
    is_one_each = all(len(names & factor.keys()) < 2 for factor in FACTORS)
    return (
        is_one_each
        and not any(clashes)
        and not any(map(names.issuperset, [REFUSED_TOGETHER, *NO_BASELINE]))
    )


def covering_array():
    """Start each row from a pair that is left, and add the values that cover the most others."""
    left = {pair for pair in itertools.combinations(sorted(OPTIONS), 2) if is_valid(pair)}
    while left:
        row = with_needs(min(left))
        while free := [n for f in FACTORS if not row & f.keys() for n in f if is_valid({n, *row})]:
            gains = [sum((min(a, b), max(a, b)) in left for a in row) for b in free]
            row = with_needs({free[np.argmax(gains)], *row})
        left -= set(itertools.combinations(sorted(row), 2))
        yield row


ROWS = list(covering_array())


def analyse(n_labeled=60, n_fitted=0, n_frames=1, sites="abc", counts=False, each=False, **options):
    data = events(n=120, n_labeled=n_labeled)
    data = data[data["site"].isin(list(sites))]
    i = np.arange(len(data))
    data = data.assign(id=i // 4 * 2 + i % 2, stratum=i // 20, w=1 + i % 3, shift=data["lab"] / 4)
    family = options.get("family", "gaussian")
    data = data.assign(
        until=data["time"].where(data["y"].notna()), entered=data["time"] * (i % 3) / 4
    )
    data["chance"] = np.where(data["site"] == "a", 0.3 + 0.2 * (i % 3), np.nan)
    data["other"] = (1 - data["event"]) * (i % 3 == 0)
    outcomes = {"gaussian": "y", "binomial": "event", "poisson": "count", None: "until"}
    formula = outcomes[family] + " ~ bmi + sex"
    data["proxy"] = data[formula.split()[0]].fillna(data[formula.split()[0]].median()) + np.sin(i)
    data["marker"] = (data["proxy"] - np.sin(i)).clip(upper=8).rank(pct=True) + np.cos(3 * i) / 3
    # The target's few labels stay few.
    data["copies"] = np.where(i < 2, 1, i % 5 // 2 + i % 2)
    if options.get("ordered"):
        data["site"] = pd.Categorical(data["site"], list(sites), ordered=True)
    if "period" in options:  # Some of another site's rows become the target's past.
        data["quarter"] = np.where(data["site"] == "a", 4, 1 + i % 4)
        data.loc[(data["site"] == "b") & (data["quarter"] < 4) & (i % 120 < 60), "site"] = "a"
    fitted = {}
    for name in "cb"[:n_fitted]:
        rows, data = data[data["site"] == name], data[data["site"] != name]
        offsets = {k: rows[options[k]] for k in ("offset", "exposure") if k in options}
        if family:
            theirs = smf.glm(
                formula, rows, family=getattr(sm.families, family.title())(), **offsets
            )
        else:
            theirs = smf.phreg(formula, rows, status="event")
        fitted[name] = theirs.fit()
    if counts:
        formula = "event + I(trials - event) ~ bmi + sex"
        data = data.assign(trials=1 + (data.index % 7 == 6)).dropna(subset="event")
    if "subject" in options:
        data, options = in_stretches(data), options | {"entry": "entered"}
        # These labels were not drawn by the chances, which twice as many rows would make plain.
        data["chance"] = 0.25 + data["chance"] / 2
    if options.pop("baselines", False):
        data, formula = data.assign(stage=data["id"] % 2), formula + " + strata(stage)"
    if options.get("competing") is False:
        data, options["status"] = data.assign(cause=data["event"] + 2 * data["other"]), "cause == 1"
    if family is None and "strata" in options:  # Alone, it could mean Cox's strata.
        options.setdefault("weights", "one")
        data = data.assign(one=1)
    of_fit = {k: options.pop(k) for k in list(options) if k in guardstats.GUARD.fit.__kwdefaults__}
    new = data[:5]
    if "verified" in options:
        # The target's other rows lack the outcome too. Some of a source's lack only this.
        is_unread = data["y"].isna() | ((data["site"] == "b") & (data.index % 7 < 2))
        data = data.assign(bmi=data["bmi"].mask(is_unread), stratum=data["id"] % 6)
    if each:
        how = {"fitted_sources": fitted, "fit_options": of_fit}
        return guardstats.fit_each(formula, data, domain="site", **how, **options), new
    frames = [data.assign(bmi=data["bmi"] + m * np.sin(data.index)) for m in range(n_frames)]
    fits = [model(f, formula, fitted_sources=fitted, **options).fit(**of_fit) for f in frames]
    return guardstats.pool(fits) if n_frames > 1 else fits[0], new


def in_stretches(data):
    """Give each labeled patient two rows, and a higher BMI in the second."""
    data, half = data.assign(patient=data.index), data["until"] / 2
    first = data.assign(entered=0.0, until=half, event=0 * data["event"], other=0 * data["other"])
    second = data.assign(entered=half, bmi=data["bmi"] + 1).dropna(subset="until")
    return pd.concat([first, second], ignore_index=True)


def analysed(names, **more):
    chosen = (options for name, options in OPTIONS.items() if name in with_needs(names))
    return analyse(**{key: value for options in chosen for key, value in options.items()}, **more)


def name_of(names):
    return ", ".join(name for factor in FACTORS for name in list(factor)[1:] if name in names)


def test_every_valid_pair_is_in_some_row():
    assert all(len(row) == len(FACTORS) and is_valid(row) for row in ROWS)
    for one, other in itertools.combinations(FACTORS, 2):
        for pair in filter(is_valid, itertools.product(one, other)):
            assert any(row >= set(pair) for row in ROWS), pair


def numbers(results, new):
    """Give each kind of number that a saved fit can give too."""
    return [
        results.summary_frame(),
        results.cov_params(),
        *(results.get_prediction(new, estimand=e).summary_frame() for e in ("guard", "target")),
    ]


def check_limits(frame, estimand, has_own):
    """Each interval holds its own estimate, and only one that the labels cannot give is missing."""
    lower, upper = frame.filter(regex="^(mean_)?ci_(lower|upper)$").T.to_numpy()
    estimate, own = frame.iloc[:, 0].to_numpy(), frame["own"].to_numpy()
    center = estimate if estimand == "guard" else own
    assert np.isfinite([estimate, own]).all() or not has_own
    assert (((lower <= center) & (center <= upper) & (lower < upper)) | np.isnan(center)).all()


def check_results(results, new, has_own):
    for estimand in ("guard", "target"):
        fit = results.refit(estimand=estimand)
        effects = fit.get_effects("bmi", at=[25, 30]).summary_frame()
        frames = [
            fit.summary_frame().loc[["bmi", "sex[T.M]"]],
            fit.get_prediction(new).summary_frame(),
            fit.get_prediction(average=True).summary_frame(),
            fit.get_prediction(average=True, by="sex").summary_frame(),
            effects.loc[[(25, "mean"), (30, "mean"), (30, "difference"), (30, "coefficient")]],
            fit.get_margeff().summary_frame(),
        ]
        assert all(np.isfinite(frame.iloc[:, 0]).all() for frame in frames[:3] + frames[4:])
        for frame in frames:
            check_limits(frame, estimand, has_own)
        lower, upper = fit.conf_int().loc["bmi"]
        assert (fit.pvalues["bmi"] < 0.05) == (lower > 0 or upper < 0)
        np.testing.assert_allclose(fit.t_test("bmi").pvalue, fit.pvalues["bmi"])
        assert 0 <= fit.wald_test("bmi, sex[T.M]").pvalue <= 1 or not has_own
    np.testing.assert_allclose(frames[1]["mean"], results.predict(new))
    if "strata(" in results.provenance["model"]["formula"] and results.competing:
        with pytest.raises(InputError, match="both strata"):
            results.equation()
    else:
        assert "bmi" in results.equation() and "bmi" in results.equation("sql")
    assert results.methods_text() and str(results.diagnostics.summary())


def check_validation(results, row):
    frame = guardstats.evaluation.validate(results, n_folds=3).summary_frame()
    if "subject" in row:  # No one risk is a patient's.
        frame = frame.drop(["brier", "observed_expected", "net_benefit"], level="metric")
    assert np.isfinite(frame).all(axis=None)
    assert frame["estimate"].between(frame["ci_lower"], frame["ci_upper"]).all()


def check_saving(results, new, path):
    results.save(path)
    loaded = guardstats.load(path)
    assert str(loaded.summary()) == str(results.summary())
    for again, first in zip(numbers(loaded, new), numbers(results, new), strict=True):
        pd.testing.assert_frame_equal(again, first)


def check_fit_each(alone, row, path):
    if row >= {"paper", "ordered"}:  # Only the first period has the unlabeled rows that it needs.
        with pytest.raises(InputError, match="No site could be fitted"):
            analysed(row, each=True)
        return
    fits, _ = analysed(row, each=True)
    if "ordered" not in row:  # There each period borrows from the earlier ones only.
        pd.testing.assert_frame_equal(fits["a"].summary_frame(), alone.summary_frame())
    # The terms made of candidates differ from site to site.
    if has_mean := sum(fit.nobs > 0 for fit in fits.values()) > 1 and "candidates" not in row:
        assert np.isfinite(fits.overall()).all(axis=None)
        assert fits.standardized().iloc[-1].notna().all()
    if "few labels" not in row:
        fits.save(path)
        loaded = guardstats.load(path)
        if has_mean:
            pd.testing.assert_frame_equal(loaded.standardized(), fits.standardized())
        for site, results in fits.items():
            pd.testing.assert_frame_equal(loaded[site].summary_frame(), results.summary_frame())


@pytest.mark.parametrize("row", ROWS, ids=name_of)
def test_a_row_of_options_gives_every_result(row, tmp_path):
    results, new = analysed(row)
    check_results(results, new, has_own=not row & SPARSE)
    if "few labels" not in row:  # A file withholds whatever would give their outcomes back.
        check_saving(results, new, tmp_path / "fit")
    if "period" in row and "no source" not in row:
        later = results.forecast().get_prediction(new).conf_int()
        assert (later[:, 0] < later[:, 1]).all()
    if "validate" in row:
        check_validation(results, row)
    if "fit_each" in row:
        check_fit_each(results, row, tmp_path / "fits")


@pytest.mark.parametrize(("ones", "others", "why"), REFUSED, ids=[why for *_, why in REFUSED])
def test_these_pairs_are_refused(ones, others, why):
    for pair in itertools.product(ones, others):
        with pytest.raises(InputError, match=why):
            results, _ = analysed(pair)
            if "validate" in pair:
                check_validation(results, pair)


def test_pooled_fits_with_candidates_are_not_cross_validated():
    with pytest.raises(InputError, match="cannot be cross-validated"):
        check_validation(analysed(REFUSED_TOGETHER)[0], REFUSED_TOGETHER)


@functools.cache
def outputs(names):
    results, new = analysed(names)
    table = results.summary_frame().loc[["bmi", "sex[T.M]"], ["coef", "std_err", "ci_lower"]]
    return np.append(table, results.predict(new)[:3])


# The two that are left out lift a refusal, and change no number.
@pytest.mark.parametrize(
    "option", [n for n in OPTIONS if OPTIONS[n] and n not in ("trust", "waived")]
)
def test_no_option_is_ignored(option):
    # These change the rows of, or the rule behind, another option.
    beside = {"two counts": "binomial", "retune": "cp"} | NEEDS
    without = frozenset({beside.get(option, "gaussian")})
    assert not np.allclose(outputs(frozenset({option})), outputs(without), 1e-6, equal_nan=True)
