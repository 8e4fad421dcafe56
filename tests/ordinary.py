"""Ordinary studies, drawn from a seed, with their truth. `tests/checks.py` examines them.

`draw` varies everything together. Each choice has a random stream of its own, so a new option
leaves the rest of every study as it was. To add one, give it a line in `CHOICES`; one in
`ARGUMENTS` if the model takes it; one in `_facts` if it cannot go with another; and its columns in
`_site`. If it changes the outcome's mean, change `Population.mean` too. The benchmark then reports
it by itself.
"""

import itertools
import warnings
import zlib
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from scipy import special

from guardstats import GUARD

FORMULA = "y ~ age + treated + region"
TERMS = ["Intercept", "region[T.south]", "region[T.west]", "age", "treated"]
FAMILY_OF = {"number": "gaussian", "event": "binomial", "count": "poisson", "cost": "poisson"}
OUTCOMES = [*FAMILY_OF, "time"]
CANDIDATES = [*(f"code {j}" for j in range(8)), "assay", "age"]
# The packages with which a site may fit a formula of its own, where they are installed.
PACKAGES = {
    "patsy": True,
    "formulaic": bool(find_spec("formulaic")) and hasattr(statsmodels.formula, "options"),
    "lifelines": bool(find_spec("lifelines")),
}
TODAY, YEAR = pd.Timestamp("2020-01-01"), pd.Timedelta(days=365.25)
REGIONS = ["north", "south", "west"]
# No formula names the ward. Each one's share, and its effect, whose mean is zero.
WARDS = pd.DataFrame({"share": [0.25, 0.75], "effect": [0.45, -0.15]}, ["acute", "general"])
CHOICES = {
    "outcome": tuple(FAMILY_OF),
    "followed": (False, False, False, False, True),
    "labels": (0, 3, 10, 30, 60, 100, 150, 300),
    "sources": (1, 2, 3, 5, 8, 12, 30),
    "no source": (*[False] * 7, True),
    "levels apart": (0.0, 0.05, 0.3, 1.0),
    "slopes apart": (0.0, 0.05, 0.2),
    "event rate": (0.3, 0.3, 0.03),
    "rarest level": (0.25, 0.25, 0.03),
    "clusters": (0, 0, 6, 40),
    "wards differ": (False, True),
    "surrogate": (None, None, "good", "useless", "patchy"),
    "candidates": (False, False, False, True),
    "given as": ("rows", "rows", "table", "rows/table/model"),
    "corruption": (*[None] * 4, "outcome", "age in decades", "arms swapped", "one arm", "ratios"),
    "package": (None, "patsy", "formulaic", "lifelines", "lifelines"),
    "dates": (None, "s", "ms", "ns"),
    "periods": (False, False, True),
    "quarters": (False, False, False, True),
    "grouped": (False, False, True),
    "delayed entry": (False, True),
    "stretches": (False, False, True),
    "competing": (False, True),
    "verified": (*[None] * 5, "the arm", "the arm", "age and region, with the outcome"),
    "known chances": (False, False, True),
    "roles as": (None, "expressions", "arrays"),
}
VERIFIED = {"the arm": ["treated"], "age and region, with the outcome": ["age", "region"]}
# What the model is told when a choice is in force.
ARGUMENTS = {
    "verified": {"surrogates": "proxy"},
    "delayed entry": {"entry": "entered"},
    "clusters": {"groups": "clinic"},
    "surrogate": {"surrogates": "proxy"},
    "periods": {"ordered": True},
    "quarters": {"period": "quarter"},
    "grouped": {"freq_weights": "people"},
    "candidates": {"candidates": CANDIDATES},
    "stretches": {"entry": "entered", "subject": "patient"},
    "competing": {"competing": "other"},
    "known chances": {"label_chance": "chance"},
}


@dataclass(frozen=True)
class Population:
    """Whom a site's rows are drawn from. The formula is right for their mean, with this `rule`."""

    facts: dict
    rule: np.ndarray
    mean_age: float

    def rows(self):
        """Give the covariates' distribution as rows with a ``share``, by Gauss-Hermite in age."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(12)
        i, treated, region, ward = np.array(
            list(itertools.product(range(len(nodes)), range(2), range(3), range(2)))
        ).T
        share = weights[i] * _region_shares(self.facts)[region] * WARDS["share"].to_numpy()[ward]
        return pd.DataFrame(
            {
                "age": self.mean_age + 10 * nodes[i],
                "treated": treated,
                "region": pd.Categorical.from_codes(region, REGIONS),
                "ward": WARDS.index[ward],
                "years": 2.25,  # A count's mean is linear in them.
                "share": share / share.sum(),
            }
        )

    def linear(self, rows):
        regions = (rows["region"].to_numpy() == name for name in REGIONS[1:])
        return np.c_[np.ones(len(rows)), *regions, rows["age"], rows["treated"]] @ self.rule

    def mean(self, rows, time=None, which="mean", effect=0.0):
        """Give each row's mean, in a clinic or a ward that has this `effect`.

        An effect is linear in the mean, so over clinics and wards the formula stays right. With the
        constant hazards h and h₁ + h₂ = h, the incidence is (h₁/h)(1 − exp(−ht)), and the
        restricted mean is (1 − exp(−ht))/h.
        """
        linear, kind = self.linear(rows), self.facts["outcome"]
        if kind == "number":
            return linear + effect
        if kind == "event":
            risk = special.expit(linear)
            return risk + effect * risk * (1 - risk)
        if kind == "time":
            hazard = np.exp(linear) / 2
            total = hazard + self.facts["competing"] * _other_hazard(rows)
            return -np.expm1(-total * time) / total * (1 if which == "restricted_mean" else hazard)
        return np.exp(linear) * (1 + effect) * (rows["years"].to_numpy() if kind == "count" else 1)

    def ward_effect(self, rows):
        return WARDS.loc[rows["ward"], "effect"].to_numpy() * self.facts["wards differ"]


def _region_shares(facts):
    rare = facts["rarest level"]
    return np.array([(1 - rare) / 2, (1 - rare) / 2, rare])


def _other_hazard(rows):
    return 0.1 * np.exp(-0.4 * rows["treated"].to_numpy())


@dataclass(frozen=True)
class Study:
    """The rows of each site, the target first; how each is given; and whom each is drawn from."""

    facts: dict
    sites: dict
    given_as: dict
    options: dict
    populations: dict

    @property
    def truth(self):
        """The target's coefficients."""
        truth = pd.Series(self.populations["target"].rule, TERMS)
        return truth[1:] if self.facts["outcome"] == "time" else truth

    def model(self):
        rows = {name: site for name, site in self.sites.items() if self.given_as[name] == "rows"}
        # The target's site keeps the true values, for the checks.
        target, fitted = rows["target"], {}
        unread = target.index.to_series() >= self.facts["labels"]
        rows["target"] = target.assign(
            **{name: target[name].mask(unread) for name in self.options.get("verified", ())}
        )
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


def _stream(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def _facts(seed, fixed):
    """Draw each choice, and switch off those that the others leave nothing to act on."""
    facts = {k: of[_stream(seed, k).integers(len(of))] for k, of in CHOICES.items()} | fixed
    if facts.pop("followed") and "outcome" not in fixed:
        facts["outcome"] = "time"
    if facts.pop("no source") and "sources" not in fixed:
        facts["sources"] = 0
    forms = _stream(seed, "forms").choice(facts["given as"].split("/"), facts["sources"]).tolist()
    kind, is_time = facts["outcome"], facts["outcome"] == "time"

    def off(is_idle, *names):
        facts.update({name: CHOICES[name][0] for name in names if is_idle})

    off(not forms, "levels apart", "slopes apart", "given as", "corruption", "periods")
    off(kind == "number" and facts["corruption"] == "ratios", "corruption")
    if facts["corruption"] == "ratios":
        forms[0] = "ratios"
    if facts["package"] == "lifelines" and not is_time:
        facts["package"] = "formulaic"
    off(not (PACKAGES.get(facts["package"]) and "model" in forms), "package", "dates")
    off(set(forms) != {"rows"}, "periods", "quarters")  # A fitted source has no place in time.
    off(facts["periods"], "quarters")
    off(is_time, "surrogate", "candidates", "wards differ")  # A frailty would bend the hazards.
    off(not is_time, "delayed entry", "stretches", "competing")
    off(facts["grouped"], "candidates", "stretches", "known chances")
    off("rows" not in forms, "candidates")
    off(facts["stretches"], "competing")
    is_taught = facts["labels"] >= 30 or ("rows" in forms and not facts["corruption"])
    off(facts["grouped"] or facts["candidates"] or facts["stretches"] or not is_taught, "verified")
    return facts, ["rows", *(facts["package"] or f if f == "model" else f for f in forms)]


def draw(seed, largest=5_000, **fixed):
    """Draw a study whose sources have at most `largest` labels each. Any choice may be `fixed`."""
    facts, forms = _facts(seed, {name.replace("_", " "): value for name, value in fixed.items()})
    kind, n_sources, n_labeled = facts["outcome"], facts["sources"], facts["labels"]
    sizes = np.exp(_stream(seed, "sizes").uniform(np.log(30), np.log(largest), n_sources))
    # The whole range of the levels: up to ten deviations, or a factor of a hundred.
    span = facts["levels apart"] * (10 if kind == "number" else np.log(100))
    levels = _stream(seed, "levels").uniform(-span / 2, span / 2, n_sources + 1)
    scatter = facts["slopes apart"] * np.array([0, 1, 1, 0.05, 1])
    rules = np.array([np.log(facts["event rate"]) - 1.0, 0.3, -0.3, 0.02, 0.5])
    rules = rules + scatter * _stream(seed, "slopes").normal(size=(n_sources + 1, 5))
    rules[:, 0] += levels - 50 * (rules[:, 3] - 0.02)

    names = ["target", *(f"site {i}" for i in range(1, n_sources + 1))]
    sites, populations = {}, {}
    for name, size, rule in zip(names, [n_labeled + 300, *sizes.astype(int)], rules, strict=True):
        populations[name] = Population(facts, rule, _stream(seed, f"age of {name}").normal(50, 3))
        sites[name] = _site(seed, name, size, populations[name])
    if facts["corruption"]:
        _corrupt(sites["site 1"], facts["corruption"], kind)
    if facts["stretches"]:
        sites = {name: _in_stretches(site) for name, site in sites.items()}
    options = {"status": "died"} if kind == "time" else {"family": FAMILY_OF[kind]}
    if kind == "count":
        options["exposure"] = "years"
    options |= {k: v for name, its in ARGUMENTS.items() if facts[name] for k, v in its.items()}
    if facts["verified"]:
        options["verified"] = VERIFIED[facts["verified"]]
    return Study(facts, sites, dict(zip(names, forms, strict=True)), options, populations)


def _site(seed, name, size, population):
    facts, rng = population.facts, _stream(seed, name)
    region = rng.choice(3, size, p=_region_shares(facts))
    # A few clinics hold most of the patients.
    shares = rng.dirichlet(np.full(max(facts["clusters"], 1), 0.5))
    clinic = rng.choice(len(shares), size, p=shares)
    site = pd.DataFrame(
        {
            "age": rng.normal(population.mean_age, 10, size),
            "treated": rng.integers(0, 2, size),
            "region": pd.Categorical.from_codes(region, REGIONS),
            "ward": rng.choice(WARDS.index, size, p=WARDS["share"]),
            "years": rng.uniform(0.5, 4, size),
            "clinic": [f"{name}, {c}" for c in clinic],
            "entered": rng.uniform(-1, 2, size).clip(0) * facts["delayed entry"],
        }
    )
    of_clinic = rng.uniform(-0.3, 0.3, len(shares))[clinic] * (facts["clusters"] > 0)
    outcomes = _outcomes(site, population, of_clinic + population.ward_effect(site), rng)
    site = site.assign(**outcomes)
    site["proxy"] = _proxy(site["y"], facts, _stream(seed, f"proxy of {name}"))
    if facts["verified"] == "the arm":
        is_wrong = _stream(seed, f"record of {name}").random(size) < 0.15
        site["proxy"] = np.where(is_wrong, 1.0 - site["treated"], site["treated"])
    if facts["candidates"]:
        _add_candidates(site, facts["outcome"], _stream(seed, f"candidates of {name}"))
    if facts["package"]:
        site["zone"] = region + 1
        site["born"] = (TODAY - site["age"] * YEAR).dt.round("s").astype("datetime64[us]")
    site["people"], site["chance"] = 1, np.nan
    site["quarter"] = 4 if name == "target" else 1 + site.index % 4
    if name == "target":
        # The labeled rows are the first, which is a draw with even chances.
        unlabeled, site["chance"] = site.index >= facts["labels"], max(facts["labels"], 1) / size
        if facts["verified"] != "the arm":
            site.loc[unlabeled, list(outcomes)] = np.nan
        # Copies of a label, or of its surrogate, would not be independent people.
        site.loc[unlabeled, "people"] = rng.integers(0, 2 if facts["surrogate"] else 3, 300)
    return site


def _outcomes(site, population, effect, rng):
    facts, size = population.facts, len(site)
    if facts["outcome"] == "time":
        # The hazards are constant, so the waits from entry are exponential too.
        wait = rng.exponential(2 / np.exp(population.linear(site)))
        other = rng.exponential(1 / _other_hazard(site)) if facts["competing"] else np.inf
        first = np.minimum(np.minimum(wait, other), site["years"])
        ends = {"died": 1.0 * (wait == first), "other": 1.0 * (other == first)}
        return {"y": site["entered"] + first} | ends
    mean = population.mean(site, effect=effect)
    drawn = {
        "number": lambda: rng.normal(mean),
        "event": lambda: rng.random(size) < mean,
        "count": lambda: rng.poisson(mean),
        "cost": lambda: rng.gamma(1, 2 * mean) * (rng.random(size) < 0.5),
    }
    return {"y": drawn[facts["outcome"]]().astype(float).round(5)}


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


def _proxy(outcome, facts, rng):
    """Give a code that is wrong in a tenth of the rows, or a noisy assay."""
    size, kind, quality = len(outcome), facts["outcome"], facts["surrogate"]
    if quality == "useless":
        return rng.normal(size=size)
    if kind == "event":
        proxy = np.where(rng.random(size) < 0.1, 1 - outcome, outcome)
    else:
        proxy = (outcome if kind == "number" else np.log1p(outcome)) + rng.normal(0, 0.4, size)
    return np.where((quality == "patchy") & (rng.random(size) < 0.3), np.nan, proxy)


def _corrupt(site, how, kind):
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
