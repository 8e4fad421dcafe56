"""Hold this tree to the last release: the same numbers, and every file that it saved opens whole.

The release is unpacked from git and run in this environment, so the comparison does not depend
on the versions of the learners. Usage: ``python .ci/compare_release.py [folder to reuse]``.
"""

import contextlib
import itertools
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression, Ridge

import guardstats
from guardstats import GUARD, baselines, datasets, evaluation, simulation
from guardstats.exceptions import NotApplicableError

RELEASE = "1190b23"
ROOT = Path(__file__).resolve().parents[1]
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


def frame():
    data = datasets.load_nhanes(n_labeled=100)
    band = np.where((data["age"] > 65) & (data["ethnicity"] != "Black"), "old", "young")
    rng, target = np.random.default_rng(0), data["ethnicity"] == "Asian"
    labeled, years = data["hdl"].notna(), rng.uniform(0.5, 3, len(data))
    low = (data["hdl"] < 45).where(labeled).astype(float)
    return data.assign(
        household=data.index // 3,
        w=1 + data.index % 4,
        band=band,
        # Every unit has a label: the release counted the others in the degrees of freedom.
        stratum=labeled.groupby(target).cumsum() % 12,
        unit=labeled.groupby(target).cumsum() // 12 % 2,
        wave=data["ethnicity"].astype("category").cat.codes,
        low=low,
        rare=low.mask(labeled & target & (data["smoker"] == "Yes"), 0),
        score=(data["bmi"].fillna(28) - 28) / 10,
        years=years,
        visits=np.where(labeled, rng.poisson(years * np.exp(data["age"] / 80)), np.nan),
        few=data["hdl"].mask(target & ((labeled & target).cumsum() > 5)),
        none=data["hdl"].mask(target),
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
    for design in ("strata", "logistic"):
        options = (MODELS | GUIDED_MODELS)[design]
        frames = (data.assign(bmi=data["bmi"] + m * np.sin(data.index)) for m in range(3))
        yield f"{design}, pooled", guardstats.pool(model_of(f, options).fit() for f in frames)
    for outcome, family in (("hdl", "Gaussian"), ("low", "Binomial"), ("visits", "Poisson")):
        yield from fitted_sources(data, f"{outcome} ~ age + sex + bmi", family)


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
        # With no label, the release's Cp was about −1e31.
        "path": results.path if results.nobs else results.path.drop(columns="cp"),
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


def everything(folder, save):
    data, found = frame(), {}
    for name, results in fits(data):
        if save:
            results.save(folder / f"{name}.guard")
        for origin, fit in (("fit", results), ("file", guardstats.load(folder / f"{name}.guard"))):
            found |= {(name, origin, k): v for k, v in numbers(fit, data[:40]).items()}
        if name.startswith(("plain", "logistic", "rates")):
            found[name, "margins"] = results.get_margeff().summary_frame()
        if name.endswith("default"):
            for method in COMPARATORS:
                try:
                    rival = getattr(baselines, method)(results)
                except NotApplicableError:
                    continue
                found[name, method, "prediction"] = rival.predict(data[:40])
                found[name, method, "scale"] = pd.Series([rival.scale])
                # With fewer terms than domains, rounding picks among mixing's equal solutions.
                if method not in ("transglm", "mixing") or name == "plain, default":
                    with contextlib.suppress(NotApplicableError):
                        found[name, method, "table"] = rival.summary_frame()
    sample = simulation.design_iii(n_unlabeled=3_000)
    model = GUARD(
        sample.data["y"], sample.data.iloc[:, 2:6], domain=sample.data["domain"], target=0
    )
    found["arrays"] = model.fit().summary_frame()
    found["rifl"] = baselines.rifl(model, n_draws=50).summary_frame()
    found["recalibration"] = baselines.recalibration(model, score="x1").summary_frame()
    found["intercepts"] = baselines.pooled(model, domain_intercepts=True).summary_frame()
    found["backtest"] = evaluation.backtest(
        "severity ~ age + belted + impact_speed",
        datasets.load_crashes(),
        domain="year",
        targets=1999,
        n_labeled=300,
        n_splits=2,
        methods=["target_only", "pooled"],
    ).select_dtypes("number")
    for family, outcome in (("gaussian", "severity"), ("binomial", "I(severity > 2)")):
        found["backtest", family] = evaluation.backtest(
            f"{outcome} ~ age + belted",
            datasets.load_crashes()[::4],
            domain="year",
            family=family,
            targets=2000,
            n_splits=2,
        ).select_dtypes("number")
    return {key: pd.DataFrame(table) for key, table in found.items()}


def main(folder):
    if not (folder / "numbers.pickle").exists():
        (folder / "release").mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE, "guardstats"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder / "release", check=True)
        environment = os.environ | {"PYTHONPATH": str(folder / "release")}
        subprocess.run([sys.executable, __file__, "--record", folder], env=environment, check=True)
    released = pickle.loads((folder / "numbers.pickle").read_bytes())
    now = everything(folder, save=False)
    moved = []
    for key, table in released.items():
        try:
            pd.testing.assert_frame_equal(now[key][table.columns], table, rtol=1e-9, atol=1e-11)
        except AssertionError as error:
            moved.append(f"{key}: {str(error).strip().splitlines()[-1][:200]}")
    if moved:
        sys.exit("\n".join([f"{len(moved)} tables differ from release {RELEASE}:", *moved]))
    print(f"{len(released)} tables agree with release {RELEASE}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--record"]:
        folder = Path(sys.argv[2])
        assert Path(guardstats.__file__).is_relative_to(folder), "This is not the release."
        (folder / "numbers.pickle").write_bytes(pickle.dumps(everything(folder, save=True)))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve())
