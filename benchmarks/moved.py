"""List each fit that has moved since the last release, with its error before and after.

The studies are those of the tests' generator, whose truth is known, and subsamples of the bundled
real data, whose truth is the fit to all of the target's labels. A fit's error is the root mean
square error of its linear predictor, over the target's rows. A move is in the release's standard
errors, and is the largest over the coefficients.
"""

import argparse
import functools
import hashlib
import inspect
import pickle
import re
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import dmatrix

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.release import RELEASE, ROOT, under_release
from guardstats import GUARD, datasets
from guardstats.exceptions import InputError
from tests import ordinary

ROUNDING = 1e-6
HEALTH, CRASH = "age + sex + bmi", "age + belted + frontal + sex"
REAL = [
    ("nhanes", "gaussian", f"hdl ~ {HEALTH} + smoker"),
    ("crashes", "binomial", f"killed ~ {CRASH}"),
    ("nhanes", "poisson", f"diabetic ~ {HEALTH} + smoker"),
    ("crashes", "poisson", f"killed ~ {CRASH}"),
    ("nhanes", "binomial", f"diabetic ~ {HEALTH} + exercise"),
    ("crashes", "gaussian", f"severity ~ {CRASH}"),
    ("nhanes", "poisson", f"hba1c ~ {HEALTH}"),
    ("crashes", "poisson", f"severity ~ {CRASH}"),
]
MODEL_OF = {"gaussian": "linear", "binomial": "logistic", "poisson": "Poisson"}
VERDICTS = ["better", "worse", "intervals only", "now fails", "now runs"]


@dataclass(frozen=True)
class RealStudy:
    """Real sites, in which the target keeps a few of its labels."""

    facts: dict
    sites: dict
    options: dict
    truth: pd.Series
    formula: str

    def model(self):
        return GUARD.from_formula(self.formula, self.sites, target="target", **self.options)


@functools.cache
def real_data(name):
    if name == "nhanes":
        data = datasets.load_nhanes().rename(columns={"ethnicity": "site"})
        return data.assign(diabetic=data["diabetes"].map({"No": 0.0, "Yes": 1.0}))
    data = datasets.load_crashes().rename(columns={"year": "site"}).dropna(subset="severity")
    return data.assign(killed=(data["severity"] == 4).astype(float))


def draw_real(seed):
    """Draw a target, its labels, and at most 1,000 rows of each site."""
    name, family, formula = REAL[seed % len(REAL)]
    columns, rng = re.findall(r"\w+", formula), np.random.default_rng(seed)
    sites = {
        str(site): rows[columns].dropna().sample(frac=1, random_state=rng)
        for site, rows in real_data(name).groupby("site")
    }
    target, n_labeled = str(rng.choice(list(sites))), int(rng.choice([30, 60, 100, 200]))
    own = sites.pop(target)
    truth = smf.glm(formula, own, family=getattr(sm.families, family.title())()).fit().params
    own.iloc[n_labeled:, 0] = np.nan
    sites = {site: rows[:1_000] for site, rows in ({"target": own} | sites).items()}
    facts = {"outcome": f"real, {MODEL_OF[family]}", "labels": n_labeled}
    return RealStudy(facts, sites, {"family": family}, truth, formula)


def draw(kind, seed, known):
    """Draw a study, less any option that is not `known` to the release."""
    without = {} if "verified" in known else {"verified": None}
    study = draw_real(seed) if kind == "real" else ordinary.draw(seed, **without)
    return replace(study, options={k: v for k, v in study.options.items() if k in known})


def formula_of(study):
    return getattr(study, "formula", ordinary.FORMULA)


def known_options():
    return set(inspect.signature(GUARD.from_formula).parameters)


def fingerprint(study):
    """Name a study by what its fit reads, so that a change to the generator spoils no record."""
    call = repr((formula_of(study), study.options, getattr(study, "given_as", None)))
    digest = hashlib.sha256(call.encode())
    for site in study.sites.values():
        read = sorted(name for name in site if re.search(rf"\b{re.escape(name)}\b", call))
        digest.update(pd.util.hash_pandas_object(site[read]).to_numpy().tobytes())
    return digest.hexdigest()[:20]


def table_of(study):
    """Give the table of the default fit, or the error. The release needs that preset named."""
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = study.model().fit(preset="adaptive")
            limits = {e: fit.conf_int(estimand=e).add_prefix(f"{e}_") for e in ("guard", "target")}
            return pd.concat(
                [fit.params.rename("coef"), fit.bse.rename("std_err"), *limits.values()], axis=1
            )
    except Exception as error:
        return "refused" if isinstance(error, InputError) else repr(error)


def keep(file, value):
    """Write a record whole, or not at all."""
    draft = file.with_suffix(".part")
    draft.write_bytes(pickle.dumps(value))
    draft.replace(file)


def record(files, known):
    for (kind, seed), file in files.items():
        keep(file, table_of(draw(kind, seed, known)))


def error_of(study, table):
    """Give √(dᵀ mean₀(AAᵀ) d), with d = β̂ − β₀. A is centred if the truth has no intercept."""
    if isinstance(table, str):
        return np.nan
    terms = formula_of(study).split("~")[1]
    design = dmatrix(terms, study.sites["target"], return_type="dataframe")[study.truth.index]
    gaps = design @ (table["coef"].reindex(study.truth.index, fill_value=0.0) - study.truth)
    return np.sqrt((gaps**2).mean()) if "Intercept" in study.truth else gaps.std(ddof=0)


def compare(study, before, after):
    """Give a fit's errors and moves, and its verdict: one of `VERDICTS`, or "same"."""
    errors = {"error before": error_of(study, before), "error after": error_of(study, after)}
    if isinstance(after, str):
        return errors | {"verdict": "same" if after == str(before) else "now fails"}
    if isinstance(before, str):
        return errors | {"verdict": "now runs"}
    before, after = before.align(after[before.columns])
    same = (after == before) | (after.isna() & before.isna())
    moves = (after - before).abs().div(before["std_err"], axis=0).fillna(np.inf).mask(same, 0.0)
    estimates, intervals = moves["coef"].max(), moves.drop(columns="coef").max(axis=None)
    verdict = "intervals only" if intervals > ROUNDING else "same"
    if estimates > ROUNDING:
        verdict = "better" if errors["error after"] < errors["error before"] else "worse"
    return errors | {"estimates' move": estimates, "limits' move": intervals, "verdict": verdict}


def describe(records):
    counts = records["verdict"].value_counts().reindex(VERDICTS, fill_value=0)
    return {"fits": len(records), "moved": counts.sum(), **counts}


def read_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--studies", type=int, default=300, help="of which a third are real")
    parser.add_argument("--seeds", type=int, nargs="+", help="only these generated studies")
    parser.add_argument("--outcomes", help="only those that match, as in 'count|Poisson'")
    parser.add_argument(
        "--checkpoints", type=Path, default=ROOT / ".runs", help="keeps the release's fits"
    )
    return parser.parse_args()


def main():
    options = read_options()
    folder = options.checkpoints.resolve() / f"release-{RELEASE}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (file := folder / "options.pickle").exists():
        keep(file, under_release(__file__, "known_options"))
    known, size = pickle.loads(file.read_bytes()), 3 if options.quick else options.studies
    cases = [("generated", seed) for seed in options.seeds or range(size - size // 3)]
    cases += [] if options.seeds else [("real", seed) for seed in range(size // 3)]
    files = {}
    for case in cases:
        study = draw(*case, known)
        if re.search(options.outcomes or "", study.facts["outcome"]):
            files[case] = folder / f"{fingerprint(study)}.pickle"
    if not files:
        sys.exit(f"No study has an outcome that matches {options.outcomes!r}.")
    if missing := {case: file for case, file in files.items() if not file.exists()}:
        print(f"Running the release on {len(missing)} studies", flush=True)
        under_release(__file__, "record", missing, known)

    print(f"Running the tree on {len(files)} studies", flush=True)
    found = []
    for (kind, seed), file in files.items():
        study, released = draw(kind, seed, known), pickle.loads(file.read_bytes())
        about = {"outcome": study.facts["outcome"], "seed": seed, "labels": study.facts["labels"]}
        found.append(about | compare(study, released, table_of(study)))
    records = pd.DataFrame(found)
    moved = records[records["verdict"] != "same"].sort_values(["outcome", "seed"])
    if len(moved):
        print(moved.to_string(index=False, float_format="{:.3g}".format), end="\n\n")
    summary = {outcome: describe(part) for outcome, part in records.groupby("outcome")}
    print(pd.DataFrame(summary | {"all": describe(records)}).T.to_string())


if __name__ == "__main__":
    main()
