"""Every pair of options, through fit, summary, predict and saving: both act, or it is refused."""

import functools
import itertools
import re
import zlib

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

# Options that set the same key are alternatives, and are not crossed.
OPTIONS = {
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson"},
    "offset": {"offset": "shift"},
    "exposure": {"exposure": "time", "family": "poisson"},
    "status": {"status": "event", "family": None},
    "entry": {"status": "event", "entry": "entered", "horizon": 3, "family": None},
    "subject": {"status": "event", "subject": "patient", "stretches": True, "family": None},
    "competing": {"status": "event", "competing": "other", "family": None},
    "groups": {"groups": "id"},
    "strata": {"strata": "stratum"},
    "weights": {"weights": "w"},
    "frequencies": {"freq_weights": "copies"},
    "two counts": {"counts": True, "family": "binomial"},
    "mar": {"labeling": "mar"},
    "chances": {"label_chance": "chance"},
    "specific": {"target_specific": "0 + sex"},
    "auxiliary": {"auxiliary": "lab"},
    "surrogates": {"surrogates": "proxy"},
    "candidates": {"candidates": ["marker", "smoker", "arm"]},
    "ordered": {"ordered": True},
    # Two counts cannot describe unlabeled people, and these targets have little else.
    "few labels": {"n_labeled": 2, "counts": False},
    "no labels": {"n_labeled": 0, "counts": False},
    "fitted beside": {"n_fitted": 1},
    "fitted alone": {"n_fitted": 2},
    "imputed": {"n_frames": 2},
    "guided": {"penalty": "guided"},
    "cp": {"penalty": "cp"},
    "radius": {"radius": 0.01, "penalty": None},
    "retune": {"retune": True, "penalty": None},
    "target": {"estimand": "target"},
    "learners": {
        "outcome_learner": DecisionTreeRegressor(max_depth=2),
        "ratio_learner": LogisticRegression(),
    },
    "repeats": {"n_repeats": 2},
    "adaptive": {"preset": "adaptive"},
    "paper": {"preset": "paper"},
    "corrected": {"bias_correction": True},
}
PAIRS = [
    (a, b) for a, b in itertools.combinations(OPTIONS, 2) if not OPTIONS[a].keys() & OPTIONS[b]
]
SPARSE, NOT_THE_PAPERS = (
    {"few labels", "no labels"},
    {"binomial", "poisson", "groups", "strata", "weights", "mar", "specific", "guided"}
    | {"exposure", "two counts", "fitted beside", "fitted alone", "surrogates", "candidates"}
    | {"chances"},
)
TIMES = {"status", "entry", "subject", "competing"}
REFUSED = [
    ({"paper", "corrected"}, NOT_THE_PAPERS | SPARSE, "follows the paper"),
    ({"paper"}, {"repeats", "imputed"}, "preset='paper'"),
    ({"adaptive"}, {"corrected"}, "not the paper's"),
    (SPARSE, {"cp", "radius", "retune"}, "Use penalty='guided'"),
    ({"candidates"}, {"frequencies", "two counts"}, "a row for each person"),
    ({"candidates"}, {"fitted alone"}, "chosen from the sources' rows"),
    (TIMES, {"offset", "surrogates", "candidates", "learners"}, "status"),
    ({"subject"}, {"frequencies"}, "Leave out one"),
    (TIMES, {"paper", "corrected"}, "not the paper's way"),
    ({"few labels"}, {"imputed"}, "identify different terms"),
    ({"no labels"}, {"specific"}, "Nothing identifies"),
]
# What an option is compared with, where that is not simply its absence.
INSTEAD = {"exposure": {"poisson"}, "two counts": {"binomial"}, "guided": {"cp"}, "cp": {"guided"}}
INSTEAD |= {"entry": {"status"}, "subject": {"status"}, "competing": {"status"}}
# Options that another leaves nothing to act on.
IDLE = {
    "fitted alone": {"auxiliary", "learners", "repeats"},  # No source has rows to learn from.
    "chances": {"mar"},  # The chances are known.
    "no labels": {"mar", "chances"},  # No domain has both labeled and unlabeled rows.
    "two counts": {"mar"},
    "adaptive": {"target"},  # It is the preset's default.
}
# An option may change no number if the summary says so.
EXCUSES = {"ordered": "ordered=True has no effect", "corrected": "is left uncorrected"}


def analyse(
    n_labeled=60, n_fitted=0, n_frames=1, counts=False, stretches=False, each=False, **options
):
    data = events(n=120, n_labeled=n_labeled).query("site < 'd'")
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
        data["site"] = pd.Categorical(data["site"], list("abc"), ordered=True)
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
    if stretches:
        data, options = in_stretches(data), options | {"entry": "entered"}
    of_fit = {k: options.pop(k) for k in list(options) if k in guardstats.GUARD.fit.__kwdefaults__}
    if each:
        how = {"fitted_sources": fitted, "fit_options": {"preset": None} | of_fit}
        return guardstats.fit_each(formula, data, domain="site", **how, **options), data[:5]
    frames = [data.assign(bmi=data["bmi"] + m * np.sin(data.index)) for m in range(n_frames)]
    fits = [model(f, formula, fitted_sources=fitted, **options).fit(**of_fit) for f in frames]
    return guardstats.pool(fits) if n_frames > 1 else fits[0], data[:5]


def in_stretches(data):
    """Give each labeled patient two rows, and a higher BMI in the second."""
    data, half = data.assign(patient=data.index), data["until"] / 2
    first = data.assign(entered=0.0, until=half, event=0 * data["event"])
    second = data.assign(entered=half, bmi=data["bmi"] + 1).dropna(subset="until")
    return pd.concat([first, second], ignore_index=True)


@functools.cache
def analysed(names):
    return analyse(**{key: value for name in names for key, value in OPTIONS[name].items()})


def refusals(names):
    return [why for one, other, why in REFUSED if names & one and names & other]


def outputs(names):
    results = analysed(names)[0]
    table = pd.concat([results.bse, results.conf_int(), results.conf_int(1e-8)], axis=1)
    means = results.predict(analysed(names)[1])[:3].to_numpy()
    return table.loc[[table.index[0], "bmi", "sex[T.M]"]].assign(means=means)


def sampled(pairs):
    """Leave all but a fixed sixth of the pairs to the slow checks."""
    slow = pytest.mark.scripts
    return [
        p if zlib.crc32(repr(p).encode()) % 6 == 0 else pytest.param(*p, marks=slow) for p in pairs
    ]


@pytest.mark.parametrize(("first", "second"), sampled(p for p in PAIRS if not refusals(set(p))))
def test_each_option_of_a_pair_has_its_effect(first, second):
    pair = frozenset({first, second})
    for option, other in ((first, second), (second, first)):
        without = frozenset({other, *INSTEAD.get(option, ())})
        if refusals(without) or option in IDLE.get(other, ()):
            continue
        if np.allclose(outputs(pair), outputs(without), rtol=1e-6, equal_nan=True):
            notes = " ".join(str(analysed(pair)[0].summary()).split())
            assert option in EXCUSES and EXCUSES[option] in notes, f"{option} is ignored"


@pytest.mark.parametrize(("first", "second"), sampled(PAIRS))
def test_a_pair_works_or_is_refused(first, second, tmp_path):
    options, pair = OPTIONS[first] | OPTIONS[second], frozenset({first, second})
    if reasons := refusals(pair):
        with pytest.raises(InputError, match="|".join(reasons)):
            analyse(**options)
        return
    results, new = analysed(pair)
    text = str(results.summary(exponentiate="family" in options))
    assert not re.search(r"\b(nan|inf)\b", text + str(results.diagnostics.summary()))
    assert max(map(len, text.splitlines())) <= 100
    lower, upper = results.conf_int(estimand="guard").T.to_numpy()
    assert ((lower < results.params) & (results.params < upper) & (results.bse > 0)).all()
    predicted = results.get_prediction(new, estimand="guard").summary_frame()
    assert np.isfinite(predicted.to_numpy()).all()
    average = results.get_prediction(average=True, estimand="guard").summary_frame().iloc[0]
    assert average["mean_ci_lower"] < average["mean"] < average["mean_ci_upper"]
    effects = results.get_effects("bmi", at=[25, 30], by="sex", estimand="guard").summary_frame()
    effects = effects.drop("ratio", level="measure")
    assert effects["estimate"].between(effects["ci_lower"], effects["ci_upper"]).all()
    assert not re.search(r"\b(nan|None)\b", results.methods_text().replace("=None", ""))
    results.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    assert str(loaded.summary(exponentiate="family" in options)) == text
    again = loaded.get_prediction(new, estimand="guard").summary_frame()
    pd.testing.assert_frame_equal(again, predicted)


@pytest.mark.scripts
@pytest.mark.parametrize("option", [name for name in OPTIONS if name != "imputed"])
def test_every_option_goes_with_fit_each(option, tmp_path):
    alone, new = analysed(frozenset({option}))
    fits, _ = analyse(each=True, **OPTIONS[option])
    if option == "ordered":  # The target is the first period.
        assert list(fits) == ["b", "c"] and "first period" in fits.failed["a"]
        return
    pd.testing.assert_frame_equal(fits["a"].summary_frame(), alone.summary_frame())
    fits.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f")
    assert str(loaded.summary()) == str(fits.summary())
    assert str(loaded["a"].diagnostics.summary()) == str(alone.diagnostics.summary())
    np.testing.assert_allclose(
        loaded.predict(new, times=fits_time(alone)), alone.predict(new, times=fits_time(alone))
    )


def fits_time(results):
    return 1.0 if hasattr(results, "baseline_cumulative_hazard") else None


@pytest.mark.parametrize("option", [name for name in OPTIONS if "labels" not in name])
def test_every_option_can_be_validated(option):
    frame = guardstats.evaluation.validate(
        analysed(frozenset({option}))[0], n_folds=3
    ).summary_frame()
    if option == "subject":  # No one risk is a patient's.
        frame = frame.drop(["brier", "observed_expected", "net_benefit"], level="metric")
    assert np.isfinite(frame).all(axis=None)
    assert frame["estimate"].between(frame["ci_lower"], frame["ci_upper"]).all()
