"""The tables that the release and the tree must agree on, over a spread of options.

A table's key is "fit / origin / table", as in "logistic, default / file / covariance". The origin
is "fit", "file" for the same fit as the release saved it, or the name of a comparator.
"""

import contextlib
import itertools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression, Ridge

import guardstats
from guardstats import GUARD, baselines, datasets, evaluation, simulation
from guardstats.exceptions import NotApplicableError

PLAIN = "hdl ~ age + I(age**2 / 100) + sex + bmi + smoker"
RICH = "np.log(hdl) ~ bs(age, 4) + center(bmi) * C(sex, Sum) + I(waist > 100) + exercise"
MODELS = {
    "plain": {},
    "rich": {"formula": RICH, "auxiliary": "hba1c + income_ratio"},
    "no intercept": {"formula": "hdl ~ 0 + age + bmi"},
    "binary": {"formula": "I(hdl < 45) ~ age + sex", "sources": ["White", "Black"]},
    "a level that a source lacks": {"formula": "hdl ~ bmi + band"},
    "groups": {"groups": "household"},
    "weights": {"weights": "w", "labeling": "mar"},
    "specific": {"target_specific": "smoker", "groups": "household", "weights": "w"},
    "strata": {"groups": "unit", "strata": "stratum", "weights": "w"},
    "periods": {"ordered": True, "domain": "wave", "target": 0},
}
# The default rule of these is the guided one.
GUIDED_MODELS = {
    "logistic": {"formula": "low ~ age + sex + bmi", "family": "binomial"},
    "logistic, offset": {"formula": "low ~ age + sex", "family": "binomial", "offset": "score"},
    "logistic, survey": {"formula": "low ~ age + sex", "family": "binomial"} | MODELS["strata"],
    "logistic, specific": {"formula": "low ~ bmi + sex + smoker", "family": "binomial"}
    | MODELS["specific"],
    "logistic, a level that a source lacks": {"formula": "low ~ bmi + band", "family": "binomial"},
    "logistic, separated": {"formula": "rare ~ bmi + smoker", "family": "binomial"},
    "risk ratios": {"formula": "low ~ age + sex + bmi", "family": "poisson"},
    "risk ratios, separated": {"formula": "rare ~ bmi + smoker", "family": "poisson"},
    "rates": {"formula": "visits ~ age + sex", "family": "poisson", "exposure": "years"},
    "costs": {"formula": "I(hdl * bmi) ~ age + sex", "family": "poisson"},
    "few labels": {"formula": "few ~ age + sex + bmi + smoker + exercise + diabetes"},
    "no labels": {"formula": "none ~ age + sex + bmi"},
}
LOGISTIC = {"formula": "low ~ age + sex", "family": "binomial"}
RATES = GUIDED_MODELS["rates"]
TIMES = {"formula": "time ~ age + sex", "status": "died", "sources": ["Other", "Other Hispanic"]}
CANDIDATES = {"candidates": ["waist", "hba1c", "sbp", "income_ratio", "smoker", "exercise"]}
GUIDED_MODELS |= {
    "surrogates, linear": {"formula": "hdl ~ age + sex", "surrogates": "assay"},
    "surrogates, logistic": LOGISTIC | {"surrogates": "code + assay", "groups": "household"},
    "surrogates, rates": RATES | {"surrogates": "claims"},
    "candidates, linear": {"formula": "hdl ~ age + sex"} | CANDIDATES,
    "candidates, logistic": LOGISTIC | CANDIDATES,
    "counts, people": {"formula": "hdl ~ age + sex", "freq_weights": "people"},
    "counts, events": LOGISTIC | {"formula": "cases + controls ~ age + sex"},
    "times, plain": TIMES,
    "times, entry": TIMES | {"entry": "entered"},
    "times, groups": TIMES | {"groups": "household"},
    "times, weights": TIMES | {"weights": "w"},
    "times, horizon": TIMES | {"horizon": 1.5, "n_intervals": 3},
}
# These are cross-validated, and scored on new rows, with the options given.
VALIDATED = {
    "plain, default": {"score": "assay", "by": "sex"},
    "weights, default": {},
    "logistic, default": {"score": "risk", "threshold": 0.3},
    "logistic, survey, default": {},
    "logistic, pooled": {},
    "rates, default": {"n_repeats": 2},
    "costs, default": {},
    "surrogates, linear, default": {},
    "surrogates, logistic, default": {},
    "candidates, linear, default": {},
    "times, plain, default": {"score": "risk", "times": 1.0},
    "times, entry, default": {},
    "times, weights, default": {},
}
FITS = {
    "default": {},
    "guided": {"penalty": "guided"},
    "penalty": {"penalty": 2, "estimand": "target", "n_folds": 3, "n_repeats": 2},
    "radius": {"radius": 3.0, "rng": 5},
    "retune": {"retune": True, "n_draws": 30},
    "paper": {"preset": "paper", "bias_correction": True},
    "corrected": {"bias_correction": True},
    "learners": {"outcome_learner": Ridge(), "ratio_learner": LogisticRegression(max_iter=900)},
}
COMPARATORS = ("target_only", "pooled", "transglm", "maximin", "mixing", "mixed")


def frame(n_labeled=100):
    data = datasets.load_nhanes(n_labeled=n_labeled)
    band = np.where((data["age"] > 65) & (data["ethnicity"] != "Black"), "old", "young")
    rng, target = np.random.default_rng(0), data["ethnicity"] == "Asian"
    labeled, years = data["hdl"].notna(), rng.uniform(0.5, 3, len(data))
    low = (data["hdl"] < 45).where(labeled).astype(float)
    wait = rng.exponential(3 * np.exp((50 - data["age"]) / 40))
    time = np.minimum(wait, years).round(3) + 0.001
    visits = rng.poisson(years * np.exp(data["age"] / 80))
    # A surrogate is known in every row, so it is made from the outcomes before any is hidden.
    assay = datasets.load_nhanes()["hdl"] + rng.normal(0, 8, len(data))
    cases = rng.binomial(2, data["age"] / 200)
    return data.assign(
        household=data.index // 3,
        w=1 + data.index % 4,
        band=band,
        stratum=data.index % 12,
        unit=data.index // 12 % 4,
        wave=data["ethnicity"].astype("category").cat.codes,
        low=low,
        rare=low.mask(labeled & target & (data["smoker"] == "Yes"), 0),
        score=(data["bmi"].fillna(28) - 28) / 10,
        years=years,
        visits=np.where(labeled, visits, np.nan),
        few=data["hdl"].mask(target & ((labeled & target).cumsum() > 5)),
        none=data["hdl"].mask(target),
        assay=assay,
        code=(assay < 42).astype(float),
        claims=rng.binomial(visits, 0.7),
        risk=0.15 + 0.3 * (data["sex"] == "Male") + data["age"] / 1000,
        people=np.where(labeled, 1, data.index % 3),
        cases=cases,
        controls=2 - cases,
        time=np.where(labeled, time, np.nan),
        died=np.where(labeled, wait < years, np.nan),
        entered=time * rng.uniform(-1, 0.9, len(data)).clip(0),
    )


def model_of(data, options):
    options = {"formula": PLAIN, "domain": "ethnicity", "target": "Asian"} | options
    return GUARD.from_formula(data=data, **options)


def fits(data):
    pairs = [("plain", name) for name in FITS]
    pairs += itertools.product(list(MODELS)[1:], ("default", "radius", "guided"))
    for design, name in pairs:
        yield f"{design}, {name}", model_of(data, MODELS[design]).fit(**FITS[name])
    for design, options in GUIDED_MODELS.items():
        yield f"{design}, default", model_of(data, options).fit()
    for design in ("strata", "logistic", "rates", "times, plain"):
        options = (MODELS | GUIDED_MODELS)[design]
        frames = (data.assign(age=data["age"] + m * np.sin(data.index)) for m in range(2))
        yield f"{design}, pooled", guardstats.pool(model_of(f, options).fit() for f in frames)
    for outcome, family in (("hdl", "Gaussian"), ("low", "Binomial"), ("visits", "Poisson")):
        yield from fitted_sources(data, f"{outcome} ~ age + sex + bmi", family)
    yield "times, a Cox source", with_cox_source(data).fit()


def with_cox_source(data):
    sites = dict(list(data.groupby("ethnicity")))
    cox = smf.phreg(TIMES["formula"], sites["Other"].dropna(subset="time"), status="died").fit()
    rows = {name: sites[name] for name in ("Asian", "Other Hispanic")}
    return GUARD.from_formula(
        TIMES["formula"], rows, target="Asian", status="died", fitted_sources={"Other": cox}
    )


def fitted_sources(data, formula, family):
    sites = dict(list(data.groupby("ethnicity")))
    ours = {name: sites.pop(name) for name in ("Asian", "White")}
    models = {
        name: smf.glm(formula, rows, family=getattr(sm.families, family)()).fit(cov_type="HC0")
        for name, rows in sites.items()
    }
    tables = {name: (fit.params, fit.cov_params()) for name, fit in models.items()}
    options = {"target": "Asian", "family": family.lower()}
    for name, rows, given in (("models", ours, models), ("tables", ours["Asian"], tables)):
        built = GUARD.from_formula(formula, rows, fitted_sources=given, **options)
        yield f"{family}, {name}", built.fit()


def numbers(results, new):
    """Give all that results can say without their data."""
    terms, checks = np.eye(len(results.params)), results.diagnostics
    found = {
        "table": results.summary_frame(0.1),
        "covariance": results.cov_params(),
        "library": results.library,
        "its covariance": results.cov_library(),
        "weights": results.domain_weights,
        "path": results.path,
        "prediction": results.get_prediction(new).summary_frame(),
        "level weights": results.level_weights,
        "sensitivity": results.sensitivity(1.0),
        "domains": checks.domains,
        "coefficients": checks.coefficients,
        "balance": checks.balance,
        "scalars": pd.Series(
            [
                *(results.penalty, results.radius, results.scale, results.nobs),
                *(checks.n_mix, checks.rank, checks.hull_distance),
                results.t_test(terms[0] - terms[1]).pvalue.item(),
                results.wald_test(terms[:2]).pvalue.item(),
                len(results.transferable_set(0.3)),
                len(results.summary().tables[1].data),
                *(results.level_penalty, results.df_resid),
                int(results.provenance["data_sha256"][:12], 16),
            ]
        ),
    }
    if results.df_resid > 0:
        found["refit"] = results.refit(penalty=0.5).summary_frame()
        found["Cp"] = results.refit(penalty="cp", estimand="target").summary_frame()
    return found


def averages(results, new):
    """Give the averages over the target's own rows and over given ones, and the margins."""
    found = {}
    for estimand in ("guard", "target"):
        for rows, options in {
            "own rows": {},
            "given rows": {"exog": new},
            "given rows, weighted": {"exog": new, "agg_weights": "w"},
        }.items():
            average = results.get_prediction(average=True, estimand=estimand, **options)
            found[f"average, {rows}, {estimand}"] = average.summary_frame()
    found["margins, difference"] = results.get_margeff().summary_frame()
    found["margins, ratio"] = results.get_margeff("ratio").summary_frame()
    return found


def over_time(results, new):
    """Give the risks, their average and the margins at several times."""
    found = {
        "risks": results.predict(new, times=[0.1, 0.5, 1.0]),
        "baseline hazard": results.baseline_cumulative_hazard,
        "proportional hazards": results.test_proportional_hazards(),
    }
    for time in (0.1, 1.0):
        found[f"prediction, by {time}"] = results.get_prediction(new, times=time).summary_frame()
        average = results.get_prediction(average=True, times=time)
        found[f"average, own rows, by {time}"] = average.summary_frame()
        found[f"margins, by {time}"] = results.get_margeff(times=time).summary_frame()
    return found


def validations(results, new, options):
    found = {}
    for how, rows in (("cross-validated", None), ("new rows", new)):
        validation = evaluation.validate(results, rows, n_folds=3, **options)
        found[f"validation, {how}"] = validation.summary_frame()
        found[f"validation, {how}, predictions"] = validation.predictions
    return found


def comparators(results, new, is_plain):
    found = {}
    for method in COMPARATORS:
        try:
            rival = getattr(baselines, method)(results)
        except NotApplicableError:
            continue
        found[f"{method} / prediction"] = rival.predict(new)
        found[f"{method} / scale"] = pd.Series([rival.scale])
        # With fewer terms than domains, rounding picks among mixing's equal solutions.
        if method not in ("transglm", "mixing") or is_plain:
            with contextlib.suppress(NotApplicableError):
                found[f"{method} / table"] = rival.summary_frame()
    return found


def from_arrays():
    data = simulation.design_iii(n_unlabeled=3_000).data
    model = GUARD(data["y"], data.iloc[:, 2:6], domain=data["domain"], target=0)
    return {
        "fit / table": model.fit().summary_frame(),
        "rifl / table": baselines.rifl(model, n_draws=50).summary_frame(),
        "recalibration / table": baselines.recalibration(model, score="x1").summary_frame(),
        "pooled / table": baselines.pooled(model, domain_intercepts=True).summary_frame(),
    }


def backtests(data):
    crashes = {"data": datasets.load_crashes()[::4], "domain": "year", "targets": 2000}
    sites = {"data": data, "domain": "ethnicity", "targets": "Other Hispanic", "borrow": "others"}
    sites |= {"sources": ["Other", "Mexican American"], "methods": ["guard", "target_only"]}
    studies = {
        "linear": crashes | {"formula": "severity ~ age + belted"},
        "logistic": crashes | {"formula": "I(severity > 2) ~ age + belted", "family": "binomial"},
        "surrogates": sites | GUIDED_MODELS["surrogates, linear"],
        "times": TIMES | sites,
    }
    return {
        f"{name} / scores": evaluation.backtest(n_splits=2, **options).select_dtypes("number")
        for name, options in studies.items()
    }


def everything(folder, save):
    """Give every table by its key. The release saves its fits in `folder`, and both load them."""
    warnings.simplefilter("ignore")
    data, found = frame(), {}
    # Rows of the target that the fits saw with no label.
    unseen = frame(None)[(data["ethnicity"] == "Asian") & data["hdl"].isna()]
    unseen, new = unseen.dropna(subset=["hdl", "bmi", "diabetes"])[:200], data[:40]

    def add(prefix, tables):
        found.update({f"{prefix} / {key}": pd.DataFrame(table) for key, table in tables.items()})

    for name, results in fits(data):
        if save:
            results.save(folder / f"{name}.guard")
        loaded = guardstats.load(folder / f"{name}.guard")
        add(f"{name} / fit", numbers(results, new))
        add(f"{name} / file", numbers(loaded, new))
        average = loaded.get_prediction(new, average=True)
        add(f"{name} / file", {"average, given rows, guard": average.summary_frame()})
        if not name.endswith(("radius", "guided")):
            add(f"{name} / fit", averages(results, new))
        if name.startswith("times"):
            add(f"{name} / fit", over_time(results, new))
            add(f"{name} / file", {"risks": loaded.predict(new, times=[0.1, 0.5, 1.0])})
        if name.startswith("candidates"):
            add(name, {"fit / selection": results.selection, "file / selection": loaded.selection})
        if name in VALIDATED:
            add(f"{name} / fit", validations(results, unseen, VALIDATED[name]))
        if name.endswith("default"):
            add(name, comparators(results, new, name == "plain, default"))
    add("arrays", from_arrays())
    add("backtest", backtests(data))
    return found
