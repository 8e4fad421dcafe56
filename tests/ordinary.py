"""Ordinary studies, drawn from a seed, and what must hold on every one of them.

`draw` varies everything together. Each choice has a random stream of its own, so a new option
leaves the rest of every study as it was.
"""

import re
import sqlite3
import warnings
import zlib
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from patsy import dmatrix
from scipy import special

from guardstats import GUARD, baselines, evaluation
from guardstats.exceptions import GUARDWarning, InputError, NotApplicableError

FORMULA = "y ~ age + treated + region"
TERMS = ["Intercept", "region[T.south]", "region[T.west]", "age", "treated"]
FAMILY_OF = {"number": "gaussian", "event": "binomial", "count": "poisson", "cost": "poisson"}
OUTCOMES = [*FAMILY_OF, "time"]
CANDIDATES = [*(f"code {j}" for j in range(8)), "assay", "age"]
LONGEST = 2.5
# The packages with which a site may fit a formula of its own, where they are installed.
PACKAGES = {
    "patsy": True,
    "formulaic": bool(find_spec("formulaic")) and hasattr(statsmodels.formula, "options"),
    "lifelines": bool(find_spec("lifelines")),
}
TODAY, YEAR = pd.Timestamp("2020-01-01"), pd.Timedelta(days=365.25)


@dataclass(frozen=True)
class Study:
    """The rows of each site, the target first; how each source is given; and the target's truth."""

    facts: dict
    sites: dict
    given_as: dict
    options: dict
    truth: pd.Series

    def model(self):
        rows = {name: site for name, site in self.sites.items() if self.given_as[name] == "rows"}
        fitted = {}
        for name in (name for name in self.sites if self.given_as[name] != "rows"):
            try:
                fitted[name] = self._own_fit(name)
            except (ValueError, IndexError):  # statsmodels cannot fit it, so it sends its rows.
                rows[name] = self.sites[name]
        return GUARD.from_formula(
            FORMULA, rows, target="target", fitted_sources=fitted or None, **self.options
        )

    def _own_fit(self, name):
        """Fit a site as its own analyst would, ignoring what statsmodels says."""
        site, given_as = self.sites[name], self.given_as[name]
        formula = FORMULA
        if given_as in PACKAGES:
            site, formula = _in_own_terms(site, self.facts["dates"])
        if "status" in self.options:
            return _cox_fit(formula, site, given_as, self.options.get("entry"))
        family = getattr(sm.families, self.options["family"].title())()
        exposure = site["years"] if "exposure" in self.options else None
        with warnings.catch_warnings(action="ignore"), _formula_engine(given_as):
            model = smf.glm(formula, site, family=family, exposure=exposure)
            # statsmodels has no robust covariance for a design of less than full rank.
            robust = np.linalg.matrix_rank(model.exog) == len(TERMS)
            usual = {"scale": "X2"} if self.facts["outcome"] == "cost" else {}
            fit = model.fit(**({"cov_type": "HC0"} if robust else usual))
            params = np.exp(fit.params) if given_as == "ratios" else fit.params
        return (params, fit.cov_params()) if given_as in ("table", "ratios") else fit

    def in_other_units(self):
        """Give the study in other units, and the map from its coefficients back to these."""
        kind = self.facts["outcome"]
        of_y = {"number": 1e3, "cost": 1e-2, "time": 12}.get(kind, 1.0)
        sites = {
            name: site.assign(
                y=site["y"] * of_y,
                age=site["age"] * 12,
                years=site["years"] * 365,
                proxy=site["proxy"] * 7,
                entered=site["entered"] * of_y,
            )
            for name, site in self.sites.items()
        }
        factor = np.where(self.truth.index == "age", 12, 1) / (of_y if kind == "number" else 1)
        shift = {"count": np.log(365), "cost": -np.log(of_y)}.get(kind, 0.0)
        shift = shift * (self.truth.index == "Intercept")
        return replace(self, sites=sites), lambda table: (table.T * factor + shift).T


def _in_own_terms(site, resolution):
    """Give a site's rows and a formula that means `FORMULA`, in types unlike the target's.

    Its regions are a category of whole numbers. With a `resolution`, it counts age in ticks.
    """
    site, age = site.astype({"zone": pd.CategoricalDtype([1, 2, 3])}), "age"
    if resolution:
        site = site.astype({"born": f"datetime64[{resolution}]"})
        tick = pd.Timedelta(1, resolution)
        age = f"I({(TODAY - pd.Timestamp(0)) / YEAR} - born.astype('int64') / {YEAR / tick})"
    return site, f"y ~ {age} + treated + zone"


@contextmanager
def _formula_engine(given_as):
    if given_as != "formulaic":
        yield
        return
    options = statsmodels.formula.options
    usual, options.formula_engine = options.formula_engine, "formulaic"
    try:
        yield
    finally:
        options.formula_engine = usual


def _cox_fit(formula, site, given_as, entry):
    site = site[:400]  # PHReg's time grows with the square of the rows.
    with warnings.catch_warnings(action="ignore"), _formula_engine(given_as):
        if given_as == "lifelines":
            from lifelines import CoxPHFitter

            terms = formula.split("~")[1]
            return CoxPHFitter().fit(site, "y", "died", entry_col=entry, formula=terms)
        fit = smf.phreg(formula, site, status="died", entry=entry, ties="efron").fit(maxiter=20)
    params, names = np.exp(fit.params) if given_as == "ratios" else fit.params, fit.model.exog_names
    table = pd.Series(params, names), pd.DataFrame(fit.cov_params(), names, names)
    return table if given_as in ("table", "ratios") else fit


def draw(seed, largest=5_000):
    """Draw a study whose sources have at most `largest` labels each."""

    def stream(name):
        return np.random.default_rng([seed, zlib.crc32(name.encode())])

    def pick(name, *choices):
        facts[name] = choices[stream(name).integers(len(choices))]
        return facts[name]

    facts = {}
    kind = pick("outcome", *FAMILY_OF)
    if pick("followed", False, False, False, False, True):
        kind = facts["outcome"] = "time"
        pick("delayed entry", False, True)
    n_sources = pick("sources", 1, 2, 3, 5, 8, 12, 30)
    sizes = np.exp(stream("sizes").uniform(np.log(30), np.log(largest), n_sources)).astype(int)
    n_labeled = pick("labels", 0, 3, 10, 30, 60, 100, 150, 300)
    # The whole range of the levels: up to ten deviations, or a factor of a hundred.
    span = pick("levels apart", 0.0, 0.05, 0.3, 1.0) * (10 if kind == "number" else np.log(100))
    levels = stream("levels").uniform(-span / 2, span / 2, n_sources + 1)
    base = np.log(pick("event rate", 0.3, 0.3, 0.03))
    scatter = pick("slopes apart", 0.0, 0.05, 0.2) * np.array([0, 1, 1, 0.05, 1])
    rules = np.array([base - 1.0, 0.3, -0.3, 0.02, 0.5])
    rules = rules + scatter * stream("slopes").normal(size=(n_sources + 1, 5))
    rules[:, 0] += levels - 50 * (rules[:, 3] - 0.02)
    pick("rarest level", 0.25, 0.25, 0.03)
    pick("clusters", 0, 0, 6, 40)

    names = ["target", *(f"site {i}" for i in range(1, n_sources + 1))]
    sites = {
        name: _site(name, size, rule, facts, stream(name))
        for name, size, rule in zip(names, [n_labeled + 300, *sizes], rules, strict=True)
    }
    quality = pick("surrogate", None, None, "good", "useless", "patchy")
    for name, site in sites.items():
        site["proxy"] = _proxy(site["y"], kind, quality, stream(f"proxy of {name}"))
    if pick("candidates", False, False, False, True):
        for name, site in sites.items():
            _add_candidates(site, kind, stream(f"candidates of {name}"))
    sites["target"].loc[n_labeled:, ["y", "died"] if kind == "time" else "y"] = np.nan
    for site in sites.values():
        site.loc[site["y"].notna(), "people"] = 1  # Copies of a label would not be independent.
    forms = pick("given as", ("rows",), ("rows",), ("table",), ("rows", "table", "model"))
    given_as = dict(zip(names, ["rows", *stream("forms").choice(forms, n_sources)], strict=True))
    _corrupt(sites["site 1"], given_as, pick("corruption", *[None] * 4, *_CORRUPTIONS), kind)
    package = pick("package", None, "patsy", "formulaic", "lifelines", "lifelines")
    if package == "lifelines" and kind != "time":
        package = facts["package"] = "formulaic"
    if PACKAGES.get(package) and "model" in given_as.values():
        given_as |= {name: package for name, form in given_as.items() if form == "model"}
        pick("dates", None, "s", "ms", "ns")
        for site in sites.values():
            site["zone"] = site["region"].cat.codes + 1
            site["born"] = (TODAY - site["age"] * YEAR).dt.round("s").astype("datetime64[us]")

    options = {"status": "died"} if kind == "time" else {"family": FAMILY_OF[kind]}
    if facts.get("delayed entry"):
        options["entry"] = "entered"
    if kind == "count":
        options["exposure"] = "years"
    if facts["clusters"]:
        options["groups"] = "clinic"
    if quality and kind != "time":
        options["surrogates"] = "proxy"
    # These names do not place a fitted source in time.
    if pick("periods", False, False, True) and set(given_as.values()) == {"rows"}:
        options["ordered"] = True
    if pick("grouped", False, False, True):
        options["freq_weights"] = "people"
    elif facts["candidates"] and kind != "time" and "rows" in list(given_as.values())[1:]:
        options["candidates"] = CANDIDATES
    if kind == "time" and "freq_weights" not in options and pick("stretches", False, False, True):
        sites = {name: _in_stretches(site) for name, site in sites.items()}
        options |= {"entry": "entered", "subject": "patient"}
    elif kind == "time" and pick("competing", False, True):
        for name, site in sites.items():
            # The cause's hazard is the same whatever ends the other rows.
            site["other"] = (1 - site["died"]) * (
                stream(f"causes of {name}").random(len(site)) < 0.3
            )
        options["competing"] = "other"
    if pick("known chances", False, False, True) and "freq_weights" not in options:
        # The labeled rows are the first, which is a draw with even chances.
        for name, site in sites.items():
            site["chance"] = max(n_labeled, 1) / (n_labeled + 300) if name == "target" else np.nan
        options["label_chance"] = "chance"
    pick("roles as", None, "expressions", "arrays")
    pick("preset", None, "adaptive")
    truth = pd.Series(rules[0], TERMS)
    return Study(facts, sites, given_as, options, truth[1:] if kind == "time" else truth)


def _site(name, size, rule, facts, rng):
    rare = facts["rarest level"]
    region = rng.choice(3, size, p=[(1 - rare) / 2, (1 - rare) / 2, rare])
    age, treated = rng.normal(50 + rng.normal(0, 3), 10, size), rng.integers(0, 2, size)
    linear = np.column_stack([np.ones(size), region == 1, region == 2, age, treated]) @ rule
    # A few clinics hold most of the patients.
    shares = rng.dirichlet(np.full(max(facts["clusters"], 1), 0.5))
    clinic = rng.choice(len(shares), size, p=shares)
    # A clinic's effect leaves the mean given the covariates as it is, so the truth stays `rule`.
    effect = rng.uniform(-0.3, 0.3, len(shares))[clinic] * (facts["clusters"] > 0)
    years, risk = rng.uniform(0.5, 4, size), special.expit(linear)
    outcome = {
        "number": linear + effect + rng.normal(size=size),
        "event": rng.random(size) < risk + effect * risk * (1 - risk),
        "count": rng.poisson(years * np.exp(linear) * (1 + effect)),
        "cost": rng.gamma(1, 2 * np.exp(linear) * (1 + effect)) * (rng.random(size) < 0.5),
        "time": years,
    }[facts["outcome"]].astype(float)
    site = pd.DataFrame(
        {
            "y": outcome.round(5),
            "age": age,
            "treated": treated,
            "region": pd.Categorical.from_codes(region, ["north", "south", "west"]),
            "years": years,
            "people": rng.integers(0, 3, size),
            "clinic": [f"{name}, {c}" for c in clinic],
            "entered": 0.0,
        }
    )
    if facts["outcome"] == "time":
        # The hazard is constant, so the wait from entry is exponential too.
        wait = rng.exponential(2 / np.exp(linear))
        site["entered"] = rng.uniform(-1, 2, size).clip(0) * facts["delayed entry"]
        site["y"], site["died"] = site["entered"] + np.minimum(wait, years), 1.0 * (wait < years)
    return site


def _in_stretches(site):
    """Cut each labeled patient's follow-up in two, the later halves last."""
    site = site.assign(patient=np.arange(len(site)))
    middle = (site["entered"] + site["y"]) / 2
    first = site.assign(y=middle, died=0 * site["died"])
    return pd.concat([first, site.assign(entered=middle).dropna(subset="y")], ignore_index=True)


def _add_candidates(site, kind, rng):
    """Add rare codes, and a patchy assay that explains some of a number's noise."""
    for name in CANDIDATES[:8]:
        site[name] = rng.random(len(site)) < 0.1
    assay = rng.normal(size=len(site))
    site["assay"] = np.where(rng.random(len(site)) < 0.1, np.nan, assay)
    if kind == "number":
        site["y"] += 0.5 * assay


def _proxy(outcome, kind, quality, rng):
    """Give a code that is wrong in a tenth of the rows, or a noisy assay."""
    size = len(outcome)
    if quality == "useless":
        return rng.normal(size=size)
    if kind == "event":
        proxy = np.where(rng.random(size) < 0.1, 1 - outcome, outcome)
    else:
        proxy = (outcome if kind == "number" else np.log1p(outcome)) + rng.normal(0, 0.4, size)
    return np.where((quality == "patchy") & (rng.random(size) < 0.3), np.nan, proxy)


_CORRUPTIONS = ("outcome", "age in decades", "arms swapped", "one arm", "ratios")


def _corrupt(site, given_as, how, kind):
    if how == "outcome" and kind == "time":
        site[["y", "entered"]] *= 100
    elif how == "outcome":
        site["y"] = 1 - site["y"] if kind == "event" else 100 * site["y"]
    elif how == "age in decades":
        site["age"] /= 10
    elif how == "arms swapped":
        site["treated"] = 1 - site["treated"]
    elif how == "one arm":
        site["treated"] = 1
    elif how == "ratios" and kind != "number":
        given_as["site 1"] = "ratios"


def _fit(study, seed):
    """Give the guided fit, or None if the study is refused. Any other error is a fault."""
    try:
        return study.model().fit(
            penalty="guided", preset=study.facts["preset"], estimand="guard", rng=seed
        )
    except InputError:
        return None


def examine(study):
    """Give a record of the study's fit, with the ways in which it is `wrong`."""
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.simplefilter("ignore", GUARDWarning)
        results, wrong = _fit(study, 0), []
        if (results is None) != (_fit(study, 1) is None):
            wrong.append("the seed decides whether it runs")
        if results is None:
            return {"refused": True, "wrong": wrong}
        target = results.conf_int(estimand="target")
        record = {
            "refused": False,
            "guard covers": _coverage(results.conf_int(), study.truth),
            "target covers": _coverage(target, study.truth),
            **_lengths(study, results, target),
        }
        if not _is_finite_or_explained(results):
            wrong.append("a number is not finite")
        if record["fair length"] > LONGEST:
            wrong.append("a target interval is too long")
        if not _ignores_units(study, results):
            wrong.append("the units matter")
        wrong += [fault for fault, holds in _CHECKS.items() if not holds(study, results)]
    return record | {"wrong": wrong}


def _coverage(limits, truth):
    limits = limits.loc[truth.index].dropna()
    return ((limits[0] <= truth[limits.index]) & (truth[limits.index] <= limits[1])).mean()


def _lengths(study, results, target):
    """Give the longest target interval over the target's own; and over that, lengthened to the
    model's own variance. From few clusters, or few rows at a level, a sandwich can be tiny by luck.
    """
    try:
        own = baselines.target_only(results)
    except NotApplicableError:
        return {"length": np.nan, "fair length": np.nan}
    ratios = ((target[1] - target[0]) / own.conf_int().diff(axis=1)[1])[study.truth.index]
    errors = pd.Series(_model_errors(study, own), study.truth.index)
    return {"length": ratios.max(), "fair length": (ratios * np.minimum(own.bse / errors, 1)).max()}


def _model_errors(study, own):
    if "status" in study.options:
        rows = study.sites["target"].dropna(subset="y")
        design = dmatrix(FORMULA.split("~")[1], rows)
        variance = rows["died"].to_numpy() - own.resid.to_numpy()
        return np.sqrt(np.diag(np.linalg.pinv(design.T * variance @ design)))[1:]
    family = getattr(sm.families, study.options["family"].title())()
    design, variance = own.model.exog, family.variance(own.fittedvalues.to_numpy())
    dispersion = {"event": 1.0, "count": 1.0}.get(study.facts["outcome"])
    dispersion = dispersion or (own.resid**2).sum() / variance.sum()
    return np.sqrt(dispersion * np.diag(np.linalg.inv(design.T * variance @ design)))[: len(TERMS)]


def _is_finite_or_explained(results):
    text = f"{results.summary()} {results.diagnostics.summary()} {results.get_margeff()}"
    frame = results.summary_frame().astype(float)
    # A step of the baseline that the target did not reach has only a note.
    own = frame.filter(like="target_ci").filter(regex=r"^(?!baseline\[)", axis=0)
    return (
        not re.search(r"\b(nan|inf)\b", text)
        and np.isfinite(frame.drop(columns=own.columns)).all(axis=None)
        and (np.isfinite(own).all(axis=None) or "BorrowedWholeWarning" in text)
    )


def _averages_its_predictions(study, results):
    """Firth's pull is all that may part an average from the mean of the predictions."""
    rows = study.sites["target"]
    given = results.get_prediction(rows, average=True).predicted_mean.item()
    own = results.get_prediction(average=True).summary_frame().iloc[0]
    is_inside = own["mean_ci_lower"] <= own["mean"] <= own["mean_ci_upper"]
    return is_inside and np.isclose(given, results.predict(rows).mean())


def _validates(study, results):
    try:
        found = evaluation.validate(results, n_folds=2)
    except InputError as error:
        is_rare = "Nothing identifies 'region" in str(error)
        return is_rare or study.facts["labels"] <= 10 or study.facts["clusters"] > 0
    return np.isfinite(found.predictions["guard"]).all() and "nan" not in str(found.summary())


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
    again = _fit(replace(study, options=study.options | roles), 0)
    return again is not None and np.allclose(again.params, results.params)


def _has_effects(study, results):
    effects = results.get_effects("treated", by="region")
    found = effects.summary_frame().xs((1, "coefficient"), level=["value", "measure"])
    return np.allclose(found["estimate"], results.params["treated"]) and "nan" not in str(effects)


def _plans(study, results):
    try:
        plan = evaluation.plan_review(results.model, n_labels=100, aim="treated")
    except NotApplicableError:
        return bool({"status", "freq_weights", "candidates"} & set(study.options))
    except InputError:
        return "rows" not in list(study.given_as.values())[1:]
    is_drawn = len(plan.draw()) == 100 or study.facts["clusters"] > 0
    return is_drawn and plan.chances.between(0, 1, "right").all() and "nan" not in str(plan)


def _ignores_order(study, results):
    if not study.facts["preset"]:
        return True
    # A site that sends a fit keeps its order, since its package is not ours to answer for.
    shuffled = {
        name: site.sample(frac=1, random_state=0) if study.given_as[name] == "rows" else site
        for name, site in study.sites.items()
    }
    again = _fit(replace(study, sites=shuffled), 0)
    gaps = again.conf_int(estimand="guard") - results.conf_int(estimand="guard")
    return (gaps.abs().max(axis=1) <= 0.02 * results.bse).all()


_CHECKS = {
    "the order of the rows matters": _ignores_order,
    "a review cannot be planned": _plans,
    "an effect is not its coefficient": _has_effects,
    "the form of an argument matters": _takes_roles_in_any_form,
    "an average is not its predictions'": _averages_its_predictions,
    "it cannot be validated": _validates,
    "the SQL differs": _sql_predicts,
}


def _ignores_units(study, results):
    if "ratios" in study.given_as.values():
        return True  # Exponentiated by mistake, a table in other units is another table.
    other, back = study.in_other_units()
    again = _fit(other, 0)
    if again is None:
        return False

    def numbers(fit):
        # Fitted sources get their draws in the order of their errors' sizes, so for them other
        # units can act as another seed. The estimates and their errors use no draw.
        if set(study.given_as.values()) == {"rows"}:
            return fit.conf_int().assign(coef=fit.params).loc[study.truth.index]
        return pd.concat([fit.params, fit.params + fit.bse], axis=1).loc[study.truth.index]

    gaps = (back(numbers(again)) - numbers(results)).abs().max(axis=1)
    return bool((gaps <= 0.02 * results.bse[study.truth.index]).all())
