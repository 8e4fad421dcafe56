"""One set of checks for every number that an ordinary study gives, under the default fit.

`measure` sets each number beside its truth. `faults` finds what must hold in every single study.
"""

import sqlite3
import warnings
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from guardstats import evaluation, fit_each
from guardstats.exceptions import GUARDWarning, InputError, NotApplicableError
from tests.ordinary import CANDIDATES, FORMULA, REGIONS

QUANTITIES = [
    *("coefficient", "row", "average", "subgroup, a term", "subgroup, no term"),
    *("effect: mean", "effect: difference", "effect: ratio", "margin"),
    *("row's risk", "average risk", "row's incidence", "average incidence"),
    *("row's restricted mean", "average restricted mean", "site's average"),
]
# An estimate has run away if it is this many of the labels' own standard errors from the truth.
RUNAWAY = 6
_LIMITS = ["lower", "upper"]
_COLUMNS = ["estimate", "own", *_LIMITS, "guard_lower", "guard_upper"]
_NEW = pd.DataFrame({"age": [35.0, 50.0, 65.0], "treated": [0, 1, 1], "region": REGIONS})
_NEW = _NEW.assign(years=2.0, **dict.fromkeys(CANDIDATES[:8], False), assay=0.0)


@contextmanager
def _strictly():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.simplefilter("ignore", GUARDWarning)
        yield


def _fit(study, seed=0):
    """Give the default fit, or None if the study is refused. Any other error is a fault."""
    with suppress(InputError):
        return study.model().fit(rng=seed)


def _plain(frame):
    """Give any frame of results the `_COLUMNS`."""
    frame = frame.rename(columns=dict.fromkeys(["coef", "mean", "margeff"], "estimate"))
    return frame.rename(columns=lambda c: c.replace("mean_ci_", "").replace("ci_", ""))


def _predicted(results, *rows, **options):
    frame = _plain(results.get_prediction(*rows, **options).summary_frame())
    guard = results.get_prediction(*rows, estimand="guard", **options).conf_int()
    return frame.assign(guard_lower=guard[:, 0], guard_upper=guard[:, 1])


def _questions(study, time, span):
    """Yield each kind of quantity, the way to ask results for it, and its truth.

    A risk is by `time`, which is `span` after the first entry. Averages and effects are about the
    population, since their intervals allow for the sampling of rows. Margins take the rows as
    fixed.
    """
    population, facts = study.populations["target"], study.facts
    people, when = population.rows(), {"times": time} if time else {}

    def average(by, which="mean", **changes):
        means = population.mean(
            people.assign(**changes), span, which, population.ward_effect(people)
        )
        sums = pd.DataFrame({"y": means * people["share"], "n": people["share"]})
        sums = sums.groupby(people[by].astype(str) if by else ["average"] * len(people)).sum()
        return sums["y"] / sums["n"]

    # The assay moves a number, so the intercept depends on the terms made of the candidates.
    has_level = not (facts["candidates"] and facts["outcome"] == "number")
    truth = study.truth if has_level else study.truth.drop("Intercept")
    yield "coefficient", lambda r: _plain(r.summary_frame()), truth

    named = {"mean": "incidence" if facts["competing"] else "risk"}
    for which, name in (named | {"restricted_mean": "restricted mean"} if time else named).items():
        asked = when | {"which": which}
        if has_level:
            yield (
                f"row's {name}" if time else "row",
                lambda r, asked=asked: _predicted(r, _NEW, **asked),
                pd.Series(population.mean(_NEW, span, which)),
            )
        yield (
            f"average {name}" if time else "average",
            lambda r, asked=asked: _predicted(r, average=True, **asked),
            average(None, which),
        )
    for name, by in (("subgroup, a term", "region"), ("subgroup, no term", "ward")):
        yield name, lambda r, by=by: _predicted(r, average=True, by=by, **when), average(by)

    without, treated = (average(None, treated=value).item() for value in (0, 1))
    effects = {(0, "mean"): without, (1, "mean"): treated, (1, "difference"): treated - without}
    if facts["outcome"] != "number":  # A number's mean may be of either sign.
        effects[1, "ratio"] = treated / without
    yield (
        "effect",
        lambda r: _plain(r.get_effects("treated", **when).summary_frame()),
        pd.Series(effects),
    )

    rows = study.sites["target"][: facts["labels"] + 300]  # One for each patient.

    def fixed(**changes):
        weights = rows["people"] if facts["grouped"] else None
        return np.average(population.mean(rows.assign(**changes), span), weights=weights)

    margins = {f"region[T.{r}]": fixed(region=r) - fixed(region="north") for r in REGIONS[1:]}
    margins["treated"] = fixed(treated=1) - fixed(treated=0)
    margins["age"] = (fixed(age=rows["age"] + 0.01) - fixed(age=rows["age"] - 0.01)) / 0.02
    yield "margin", lambda r: _plain(r.get_margeff(**when).summary_frame()), pd.Series(margins)


def _labels_alone(study, time):
    """Fit the target with no source, which gives the labels' own t intervals."""
    of_sources = ("candidates", "ordered", "period")
    options = {k: v for k, v in study.options.items() if k not in of_sources}
    if time:
        options["horizon"] = max(time, study.sites["target"]["y"].quantile(0.9))
    return _fit(replace(study, sites={"target": study.sites["target"]}, options=options))


def _answer(results, ask, truth):
    """Give a row for each true value; of NaN, with the `refusal`, if there is one."""
    try:
        found, refusal = pd.DataFrame() if results is None else ask(results), None
    except InputError as error:
        found, refusal = pd.DataFrame(), str(error)
    found = found.reindex(columns=_COLUMNS).reindex(list(truth.index))
    return found.set_axis(truth.index).assign(refusal=refusal)


def _sites_averages(study):
    """Give each sound site's average; for a count, its rate."""
    fits = fit_each(FORMULA, study.sites, **study.options)
    frame = _plain(fits.summary_frame())
    frame = frame.drop("site 1" if study.facts["corruption"] else [], errors="ignore")
    for name in frame.index:
        people = study.populations[name].rows().assign(years=1.0)
        frame.loc[name, "truth"] = study.populations[name].mean(people) @ people["share"]
    frame = frame.rename(columns={f"own_{side}": f"alone_{side}" for side in _LIMITS})
    return frame.filter(regex="^(estimate|own|truth)$|lower|upper")


def measure(study):
    """Give a record of each number: its truth, its estimates and their limits."""
    with _strictly():
        results, time, span = study.model().fit(), None, None
        if "status" in study.options:
            start, *_, horizon = results.baseline_cumulative_hazard.index
            span = min(1.5, 0.75 * (horizon - start))
            time = start + span
        alone = _labels_alone(study, time) if study.facts["labels"] else None
        frames = []
        for name, ask, truth in _questions(study, time, span):
            frame = _answer(results, ask, truth).assign(truth=truth, quantity=name)
            if name == "effect":
                frame["quantity"] = "effect: " + truth.index.get_level_values(1)
            frames.append(frame.join(_answer(alone, ask, truth)[_LIMITS].add_prefix("alone_")))
        # A fit for each site is dear, so only small studies have one.
        if 1 < len(study.sites) < 5 and set(study.given_as.values()) == {"rows"} and not time:
            with suppress(InputError):
                frames.append(_sites_averages(study).assign(quantity="site's average"))
    return pd.concat([f.assign(number=list(map(str, f.index))) for f in frames], ignore_index=True)


def scored(records):
    """Add whether each interval covers, its length over the labels' own, and the errors.

    A standard error is the length of the labels' own interval over 2 × 1.96; for a ratio, on the
    log scale. Each score is NaN where there is no interval.
    """
    numbers = records[[*_COLUMNS, "truth", "alone_lower", "alone_upper"]].astype(float)
    is_ratio = records["quantity"] == "effect: ratio"
    numbers[is_ratio] = np.log(numbers[is_ratio].clip(1e-300))
    length = numbers["alone_upper"] - numbers["alone_lower"]

    def covers(prefix):
        lower, upper = numbers[f"{prefix}lower"], numbers[f"{prefix}upper"]
        return (1.0 * numbers["truth"].between(lower, upper)).where(lower.notna() & upper.notna())

    return records.assign(
        covers=covers(""),
        guard_covers=covers("guard_"),
        length=(numbers["upper"] - numbers["lower"]) / length,
        own_error=(numbers["own"] - numbers["truth"]) / length * 3.92,
        blend_error=(numbers["estimate"] - numbers["truth"]) / length * 3.92,
    )


def mean_over_studies(values, studies):
    """Give a mean and its Monte Carlo error, in which one study's numbers count as one cluster."""
    sums = values.dropna().groupby(studies).agg(["sum", "count"])
    if (n := len(sums)) < 2:
        return values.mean(), np.nan
    mean = values.mean()
    variance = n / (n - 1) * ((sums["sum"] - mean * sums["count"]) ** 2).sum()
    return mean, np.sqrt(variance) / sums["count"].sum()


def faults(study):
    """Name what is wrong with a study's fit, whatever its truth."""
    with _strictly():
        results = _fit(study)
        if (results is None) != (_fit(study, 1) is None):
            return ["the seed decides whether it runs"]
        return [name for name, holds in _CHECKS.items() if results and not holds(study, results)]


def _is_finite(study, results):
    """Only what needs the target's own estimate may be missing."""
    for frame in map(_plain, (results.summary_frame(), results.get_margeff().summary_frame())):
        always = frame[["estimate", "std_err", "guard_lower", "guard_upper"]]
        with_own = frame.loc[frame["own"].notna(), [*_LIMITS, "pvalue"]]
        if not (np.isfinite(always).all(axis=None) and np.isfinite(with_own).all(axis=None)):
            return False
    return all(map(str, (results.summary(), results.diagnostics.summary())))


def _averages_its_predictions(study, results):
    rows = study.sites["target"]
    given = results.get_prediction(rows, average=True).predicted_mean.item()
    return np.isclose(given, results.predict(rows).mean())


def _validates(study, results):
    try:
        found = evaluation.validate(results, n_folds=2)
    except InputError as error:
        is_rare = "Nothing identifies 'region" in str(error)
        return is_rare or study.facts["labels"] <= 10 or study.facts["clusters"] > 0
    return np.isfinite(found.predictions["guard"]).all()


def _sql_predicts(study, results):
    rows = study.sites["target"].drop(columns="born", errors="ignore")[:50]
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("patients", database)
        found = pd.read_sql(f"SELECT {results.equation('sql')} FROM patients", database)
    return np.allclose(found.iloc[:, 0].astype(float), results.predict(rows), 1e-7)


def _takes_roles_in_any_form(study, results):
    named = {k: study.options[k] for k in ("status", "entry", "exposure") if k in study.options}
    if not (named and study.facts["roles as"]) or set(study.given_as.values()) != {"rows"}:
        return True
    rows = pd.concat(study.sites.values())
    is_text = study.facts["roles as"] == "expressions"
    roles = {k: f"1 * {name}" if is_text else rows[name].to_numpy() for k, name in named.items()}
    again = _fit(replace(study, options=study.options | roles))
    return again is not None and np.allclose(again.params, results.params)


def _has_effects(study, results):
    effects = results.get_effects("treated").summary_frame()
    return np.isclose(effects.loc[(1, "coefficient"), "estimate"], results.params["treated"])


def _plans(study, results):
    try:
        plan = evaluation.plan_review(results.model, n_labels=100, aim="treated")
    except NotApplicableError:
        return bool({"status", "freq_weights", "candidates"} & set(study.options))
    except InputError:
        return "rows" not in list(study.given_as.values())[1:]
    is_drawn = len(plan.draw()) == 100 or study.facts["clusters"] > 0
    return is_drawn and plan.chances.between(0, 1, "right").all()


def _ignores_order(study, results):
    # A site that sends a fit keeps its order, since its package is not ours to answer for.
    shuffled = {
        name: site.sample(frac=1, random_state=0) if study.given_as[name] == "rows" else site
        for name, site in study.sites.items()
    }
    again = _fit(replace(study, sites=shuffled))
    gaps = again.conf_int(estimand="guard") - results.conf_int(estimand="guard")
    return (gaps.abs().max(axis=1) <= 0.02 * results.bse).all()


def _ignores_units(study, results):
    if "ratios" in study.given_as.values():
        return True  # Exponentiated by mistake, a table in other units is another table.
    other, back = study.in_other_units()
    again = _fit(other)
    if again is None:
        return False

    def numbers(fit):
        # Fitted sources get their draws in the order of their errors' sizes, so for them other
        # units can act as another seed. The estimates and their errors use no draw.
        if set(study.given_as.values()) == {"rows"}:
            return fit.conf_int(estimand="guard").assign(coef=fit.params).loc[study.truth.index]
        return pd.concat([fit.params, fit.params + fit.bse], axis=1).loc[study.truth.index]

    gaps = (back(numbers(again)) - numbers(results)).abs().max(axis=1)
    return bool((gaps <= 0.02 * results.bse[study.truth.index]).all())


_CHECKS = {
    "a number is not finite": _is_finite,
    "the units matter": _ignores_units,
    "the order of the rows matters": _ignores_order,
    "a review cannot be planned": _plans,
    "an effect is not its coefficient": _has_effects,
    "the form of an argument matters": _takes_roles_in_any_form,
    "an average is not its predictions'": _averages_its_predictions,
    "it cannot be validated": _validates,
    "the SQL differs": _sql_predicts,
}
