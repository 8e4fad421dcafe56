"""Hold this tree to the last release: its files keep their numbers, and its manual still runs.

Usage: ``python .ci/check_release.py [files | manual]``. New fits are not compared, since they may
change; ``benchmarks/moved.py`` measures those against the truth.
"""

import ast
import contextlib
import io
import re
import subprocess
import sys
import tempfile
import textwrap
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import guardstats
from benchmarks.release import RELEASE, ROOT, under_release
from guardstats import GUARD, datasets

# The statements of the released manual that docs/upgrading.rst says now raise, by a part of their
# text. Each must still do so.
RAISES: tuple[str, ...] = ()

LOGISTIC = {"formula": "low ~ age + sex", "family": "binomial"}
TIMES = {"formula": "time ~ age + sex", "status": "cause == 1"}
COMPETING = TIMES | {"competing": "cause == 2"}
SURVEY = {"groups": "unit", "strata": "stratum", "weights": "w"}
MODELS = {
    "rich": {"formula": "np.log(hdl) ~ bs(age, 4) + center(bmi) * C(sex, Sum)", "auxiliary": "sbp"},
    "no intercept": {"formula": "hdl ~ 0 + age + bmi"},
    "clusters": {"groups": "household", "target_specific": "sex", "labeling": "mar"},
    "survey": SURVEY,
    "periods": {"ordered": True, "domain": "wave", "target": 0},
    "few labels": {"formula": "few ~ age + sex + bmi + smoker + exercise + diabetes"},
    "no labels": {"formula": "none ~ age + sex"},
    "candidates": {"candidates": ["waist", "hba1c", "smoker"]},
    "surrogates": {"surrogates": "assay"},
    "logistic": LOGISTIC,
    "logistic, survey": LOGISTIC | SURVEY,
    "logistic, surrogates": LOGISTIC | {"surrogates": "assay"},
    "logistic, separated": LOGISTIC | {"formula": "rare ~ bmi + smoker"},
    "rates": {"formula": "visits ~ age + sex", "family": "poisson", "exposure": "years"},
    "times": TIMES | {"entry": "entered", "groups": "household"},
    "competing": COMPETING,
}
RULES = {
    "default": {},
    "adaptive": {"preset": "adaptive"},
    "guided": {"penalty": "guided", "estimand": "target"},
    "penalty": {"penalty": 2, "n_repeats": 2},
    "radius": {"radius": 3.0},
    "retune": {"retune": True, "n_draws": 30},
    "paper": {"preset": "paper", "bias_correction": True, "n_draws": 30},
}


def frame():
    """Give a part of the NHANES data, with every kind of outcome and of design."""
    data, rng = datasets.load_nhanes(), np.random.default_rng(0)
    data = data.dropna(subset=["hdl", "bmi", "smoker", "exercise", "diabetes"])
    data = data.groupby("ethnicity", observed=True).head(300).reset_index(drop=True)
    data = data[~data["ethnicity"].isin(["Other", "Other Hispanic"])].reset_index(drop=True)
    target, size = data["ethnicity"] == "Asian", len(data)
    years, wait = rng.uniform(0.5, 3, size), rng.exponential(2 * np.exp(1 - data["age"] / 50))
    time, low = np.minimum(wait, years).round(3) + 0.001, 1.0 * (data["hdl"] < 45)
    outcomes = {
        "hdl": data["hdl"],
        "low": low,
        "rare": low.mask(target & (data["smoker"] == "Yes"), 0),
        "visits": rng.poisson(years * np.exp(data["age"] / 80)),
        "time": time,
        "cause": (wait < years) * rng.choice([1, 1, 2], size),
        "few": data["hdl"].mask(target & (target.cumsum() > 5)),
        "none": data["hdl"].mask(target),
    }
    hidden = target & (target.cumsum() > 120)
    return data.assign(
        assay=data["hdl"] + rng.normal(0, 8, size),
        household=data.index // 3,
        w=1 + data.index % 4,
        stratum=data.index % 12,
        unit=data.index // 12 % 4,
        wave=data["ethnicity"].astype(str).astype("category").cat.codes,
        years=years,
        entered=time * rng.uniform(-1, 0.9, size).clip(0),
        **{name: np.where(hidden, np.nan, values) for name, values in outcomes.items()},
    )


def fits(data):
    """Yield each kind of fit, with its name."""

    def model(options, rows=data):
        plain = {"formula": "hdl ~ age + sex + bmi", "domain": "ethnicity", "target": "Asian"}
        return GUARD.from_formula(data=rows, **(plain | options))

    for rule, how in RULES.items():
        yield rule, model({}).fit(**how)
    imputed = [data.assign(age=data["age"] + m * np.sin(data.index)) for m in range(2)]
    for rule in ("default", "adaptive"):
        for name, options in MODELS.items():
            yield f"{name}, {rule}", model(options).fit(**RULES[rule])
        for name in ("survey", "logistic", "competing"):
            each = (model(MODELS[name], rows).fit(**RULES[rule]) for rows in imputed)
            yield f"{name}, pooled, {rule}", guardstats.pool(each)
        is_white = data["ethnicity"] == "White"
        fitted = {"White": smf.ols("hdl ~ age + sex + bmi", data[is_white]).fit()}
        yield (
            f"fitted, {rule}",
            model({"fitted_sources": fitted}, data[~is_white]).fit(**RULES[rule]),
        )
        for name, options in {"linear": {"formula": "hdl ~ age"}, "competing": COMPETING}.items():
            where = {"data": data, "domain": "ethnicity", "fit_options": RULES[rule]}
            yield f"sites, {name}, {rule}", guardstats.fit_each(**where, **options)


def numbers(results, new):
    """Give a loaded fit's estimates, intervals, p-values and predictions, as tables by name."""
    if not isinstance(results, guardstats.GUARDResults):
        found = {"averages": results.summary_frame(), "age": results.summary_frame(term="age")}
        return found | {"predictions": results.predict(new)} | numbers(results["Asian"], new)
    found = {"covariance": results.cov_params(), "weights": results.domain_weights}
    found |= {"library": results.library, "scale": [results.scale]}
    last, has_times = np.eye(len(results.params))[-2:], "status" in results.provenance["model"]
    for estimand in ("guard", "target"):
        fit = results.refit(estimand=estimand)
        found[f"{estimand}, table"] = fit.summary_frame(0.1)
        tests = fit.t_test(last[0] - last[1]), fit.wald_test(last)
        found[f"{estimand}, tests"] = [test.pvalue.item() for test in tests]
        for asked in ({}, {"average": True}, *([{"times": 0.3}] if has_times else [])):
            found[f"{estimand}, prediction {asked}"] = fit.get_prediction(
                new, **asked
            ).summary_frame()
    if other := results.competing:
        found["other causes"] = other.get_prediction(new).summary_frame()
    return found


def read(folder):
    """Open each file, and give its tables."""
    new = frame()[::60]
    return {
        f"{file.stem}: {name}": pd.DataFrame(table)
        for file in sorted(folder.glob("*.guard"))
        for name, table in numbers(guardstats.load(file), new).items()
    }


def save_and_read(folder):
    warnings.simplefilter("ignore")
    for name, results in fits(frame()):
        results.save(folder / f"{name}.guard")
    return read(folder)


def moved(released, now):
    """Describe each released table that differs. The tree may add columns."""
    for key, before in released.items():
        try:
            after = now[key][before.columns]
            pd.testing.assert_frame_equal(after, before, rtol=1e-7, atol=1e-10, check_dtype=False)
        except (AssertionError, KeyError) as error:
            yield f"{key}: {' '.join(str(error).split())[:400]}"


def check_files(folder):
    released = under_release(__file__, "save_and_read", folder)
    return list(moved(released, read(folder)))


def programs(folder):
    """Yield the code of each of the manual's pages, and of each example that no page runs."""
    pages = {page: page.read_text("utf-8") for page in sorted(folder.glob("docs/*.rst"))}
    # Its one block is hidden, and checks the page against a private module.
    del pages[folder / "docs/reference.rst"]
    for page, text in pages.items():
        blocks = re.findall(
            r"^( *)\.\. test(?:code|setup)::.*\n(?: +:.*\n)*((?:\1 +.*\n|\n)+)", text, re.M
        )
        yield page, "".join(textwrap.dedent(code) for _, code in blocks)
    for example in sorted(folder.glob("examples/*.py")):
        code = example.read_text("utf-8")
        if example.stem == "reporting" or "from reporting import" in code:
            # A study takes hours, so only its imports are run.
            yield example, "\n".join(re.findall(r"^from guardstats.* import [^(\n]+$", code, re.M))
        elif not any(f'"{example.name}"' in text for text in pages.values()):
            yield example, code


def failures(code, names, raises):
    """Run a program a statement at a time. Yield the part of `raises`, or the error, of each."""
    for statement in ast.parse(code).body:
        try:
            exec(compile(ast.Module([statement], []), "<manual>", "exec"), names)
        except Exception:
            text = ast.get_source_segment(code, statement)
            yield next(
                (part for part in raises if part in text), f"{text}\n{traceback.format_exc(-1)}"
            )


def check_manual(folder):
    import matplotlib

    matplotlib.use("agg")
    archive = subprocess.check_output(["git", "archive", RELEASE, "docs", "examples"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    sys.path.insert(0, str(folder / "examples"))
    found = []
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        for file, code in programs(folder):
            names = {"__name__": "__main__", "__file__": str(file), "_docs": str(folder / "docs")}
            sys.argv = [str(file)]
            found += failures(f"import os, tempfile, matplotlib, pandas\n{code}", names, RAISES)
    runs = [f"{part} runs. Take it out of RAISES." for part in RAISES if part not in found]
    return [failure for failure in found if failure not in RAISES] + runs


def main(chosen):
    warnings.simplefilter("ignore")
    checks, problems = {"files": check_files, "manual": check_manual}, []
    for name in chosen or checks:
        with tempfile.TemporaryDirectory() as folder:
            found = checks[name](Path(folder).resolve())
        print(f"The {name} of release {RELEASE}: {len(found)} problem(s)")
        problems += found
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
