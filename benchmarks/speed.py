"""Measure speed and memory. Run it on an idle machine.

Times are medians of runs that alternate between the things compared, after one warm-up. Memory
is the peak that tracemalloc sees, which includes numpy's arrays but not xgboost's own buffers.
"""

import subprocess
import sys
import time
import tracemalloc
import warnings
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
import patsy
import workloads
from reporting import HDL, model_for, start
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor

from guardstats import GUARD, datasets, evaluation, simulation
from guardstats.estimators.library import assembly as estimate
from guardstats.exceptions import GUARDWarning, InputError
from guardstats.inference import screen


def times(runs, *jobs):
    taken = np.empty((runs + 1, len(jobs)))
    for run, i in np.ndindex(taken.shape):
        begin = time.perf_counter()
        jobs[i]()
        taken[run, i] = time.perf_counter() - begin
    return np.median(taken[1:], axis=0)


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@contextmanager
def stopwatch(module, name, laps):
    """Note how long each call of a function takes."""
    function = getattr(module, name)

    def timed(*arguments):
        begin, result = time.perf_counter(), function(*arguments)
        laps.append(time.perf_counter() - begin)
        return result

    with mock.patch.object(module, name, timed):
        yield


def row(work, measured):
    return {"work": work, "measured": measured}


def ratio_row(work, top, bottom):
    return row(work, f"{top:.3g} s against {bottom:.3g} s: {top / bottom:.2f}×")


def paper_size(shrink, runs):
    sample = simulation.design_i(n_unlabeled=100_000 // shrink)
    arrays = sample.data.iloc[:, 2:].to_numpy(), *sample.data[["y", "domain"]].to_numpy().T

    def whole(**options):
        return model_for(sample).fit(**options).summary().as_text()

    bare, one, two = times(
        runs, partial(workloads.bare_learners, *arrays, 0), whole, partial(whole, n_jobs=2)
    )
    yield ratio_row("Design I, formula to summary, against the bare learners", one, bare)
    yield row("The same on two cores", f"{two:.3g} s: {one / two:.2f}× faster")
    slow = {"outcome_learner": XGBRegressor(n_estimators=200, max_depth=3, n_jobs=1)}
    single, double = times(runs, partial(whole, **slow), partial(whole, n_jobs=2, **slow))
    yield row(
        "Two cores, with 200 trees as the outcome learner",
        f"{double:.3g} s against {single:.3g} s: {single / double:.2f}× faster",
    )

    # The draws are formed in the covariance's pass, so their cost is that pass with and without.
    with mock.patch.object(estimate, "accumulate", wraps=estimate.accumulate) as spy:
        results = model_for(sample).fit()
    *inputs, n_draws, seed, _ = spy.call_args.args
    passes = (partial(estimate.accumulate, *inputs, n, seed) for n in (n_draws, 0))
    drawn, undrawn, rest = times(
        5 * runs, *passes, lambda: results.refit(penalty="cp").summary().as_text()
    )
    after = max(drawn - undrawn, 0) + rest
    yield row(
        "Cp path, 50 draws and the summary, given the library",
        f"{after * 1e3:.0f} ms: {after / one:.1%} of the fit",
    )


def nhanes(shrink, runs):
    data = datasets.load_nhanes(n_labeled=100)
    x = patsy.dmatrix(HDL.split("~")[1], data, return_type="dataframe")
    arrays = x.to_numpy()[:, 1:], *(data.loc[x.index, c].to_numpy() for c in ("hdl", "ethnicity"))

    def whole():
        return (
            GUARD.from_formula(HDL, data, domain="ethnicity", target="Asian")
            .fit()
            .summary()
            .as_text()
        )

    bare, ours = times(runs, partial(workloads.bare_learners, *arrays, "Asian"), whole)
    yield ratio_row("The NHANES example, against the bare learners", ours, bare)


def text_columns(shrink, runs):
    frames = [
        workloads.with_levels(10**6 // shrink, dtype) for dtype in ("category", "str", object)
    ]

    def build(data):
        return GUARD.from_formula(
            "y ~ age + sex + C(race) + stage", data, domain="site", target="level 0"
        )

    for stage, job in (
        ("formula to summary", lambda d: build(d).fit().summary()),
        ("from_formula alone", build),
    ):
        categorical, *texts = times(runs, *(partial(job, frame) for frame in frames))
        for name, text in zip(("str", "object"), texts, strict=True):
            yield ratio_row(f"10⁶ rows of {name} against categoricals, {stage}", text, categorical)


def guided(shrink, runs):
    for n_sources, n_terms in ((10, 30), (100 if shrink == 1 else 20,) * 2):
        data, formula = workloads.records(600 * (n_sources + 1), n_sources, n_terms, labeled=1)
        results = GUARD.from_formula(formula, data, domain="year", target=0).fit(penalty="guided")
        (seconds,) = times(min(runs, 3), lambda r=results: r.refit(penalty="guided").summary())
        name = f"The guided rule and its summary, given the library: {n_sources} sources"
        yield row(f"{name}, {n_terms} terms", f"{seconds:.2g} s")


def backtest(shrink, runs):
    data = datasets.load_crashes()[::shrink]
    formula = "severity ~ impact_speed + frontal + airbag + belted + sex + age + role + vehicle_age"
    one, twenty = times(
        runs,
        lambda: GUARD.from_formula(formula, data, domain="year", target=2002).fit(),
        partial(evaluation.backtest, formula, data, domain="year", targets=2002),
    )
    yield ratio_row("Twenty splits of six methods on the crashes, against one fit", twenty, one)


def health_records(shrink, runs):
    def measure(n_rows, n_sources):
        job = partial(workloads.fit_records, *workloads.records(n_rows // shrink, n_sources))
        laps = []
        with stopwatch(estimate, "accumulate", laps), stopwatch(screen, "normal_draws", laps):
            (seconds,) = times(1, job)
        return np.array([seconds, peak_megabytes(job), seconds - sum(laps[2:])])

    seconds, memory, _ = base = measure(670_000, 10)
    matrix = 670_000 // shrink * 33 * 8 / 1e6
    yield row("670,000 rows, 33 terms, 10 sources, groups: time", f"{seconds:.3g} s")
    yield row("The same: peak memory", f"{memory:.0f} MB: {memory / matrix:.2f}× the design")
    for name, size in (
        ("Ten times the rows", (6_700_000, 10)),
        ("Ten times the sources, each as large", (6_150_000, 100)),
    ):
        longer, larger, rest = measured = measure(*size)
        growth = measured / base
        yield row(name, f"{longer:.3g} s ({growth[0]:.1f}×), {larger:,.0f} MB ({growth[1]:.1f}×)")
    yield row("The same, less forming and factorising C", f"{rest:.3g} s ({growth[2]:.1f}×)")
    (product,) = times(1, partial(workloads.bare_cross_product, 61_000 // shrink, 100 * 33))
    yield row("C's cross-product of the target's rows, in BLAS alone", f"{product:.3g} s")


def logistic(shrink, runs):
    data, formula = workloads.records(670_000 // shrink, 10)
    job = partial(workloads.fit_records, data, f"I(y > 2){formula[1:]}", "binomial")
    events, linear = times(min(runs, 3), job, partial(workloads.fit_records, data, formula))
    yield ratio_row("670,000 rows: logistic against linear", events, linear)
    memory, matrix = peak_megabytes(job), len(data) * 33 * 8 / 1e6
    yield row("Logistic: peak memory", f"{memory:.0f} MB: {memory / matrix:.2f}× the design")


def survival(shrink, runs):
    def job(data):
        formula = "time ~ " + " + ".join(data.filter(like="x"))
        return (
            GUARD.from_formula(formula, data, domain="site", target=0, status="event")
            .fit()
            .summary()
        )

    small, data = (workloads.cohorts(n // shrink) for n in (20_000, 200_000))
    tenth, whole = times(min(runs, 3), partial(job, small), partial(job, data))
    yield ratio_row("Survival, 15 terms: 200,000 patients against 20,000", whole, tenth)
    memory, matrix = peak_megabytes(partial(job, data)), len(data) * 21 * 8 / 1e6
    yield row("The same: peak memory", f"{memory:.0f} MB: {memory / matrix:.2f}× the 21 columns")
    if find_spec("lifelines"):
        from lifelines import CoxPHFitter

        pooled = data.dropna().drop(columns="site")
        (cox,) = times(1, lambda: CoxPHFitter().fit(pooled, "time", "event"))
        yield ratio_row("The same, against one pooled Cox fit by lifelines", whole, cox)


def prediction(shrink, runs):
    results = workloads.fit_records(*workloads.records(30_000, 3))
    new = workloads.records(10**6 // shrink, 3)[0]

    def job():
        return results.get_prediction(new).summary_frame()

    memory = peak_megabytes(job)
    yield row(
        "Prediction intervals, 10⁶ rows, 33 terms", f"{times(1, job)[0]:.3g} s, {memory:.0f} MB"
    )


def refusals(shrink, runs):
    data = workloads.with_levels(10**6 // shrink, "str")
    data["id"] = "p" + data.index.astype(str)

    def refused(formula, domain, target):
        try:
            GUARD.from_formula(formula, data, domain=domain, target=target)
        except InputError:
            return
        raise AssertionError("An id column was accepted.")

    slowest = times(
        1, partial(refused, "y ~ age", "id", "p0"), partial(refused, "y ~ id", "site", "level 0")
    ).max()
    yield row("Refusing 10⁶ text ids as the domain or as a term", f"{slowest:.2g} s")


def importing(shrink, runs):
    code = "import sys, guardstats; print(*{'xgboost', 'cvxopt', 'matplotlib'} & set(sys.modules))"
    heavy = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    yield row("Of xgboost, cvxopt and matplotlib, import guardstats loads", heavy or "none")


def main():
    run = start(__doc__)
    shrink, runs = (20, 1) if run.quick else (1, 5)
    benchmarks = (paper_size, nhanes, guided, backtest, text_columns, health_records, logistic)
    benchmarks += (survival, prediction, refusals, importing)
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=GUARDWarning):
        for benchmark in benchmarks:
            print(f"Running {benchmark.__name__}", flush=True)
            rows += benchmark(shrink, runs)
    run.write("benchmarks", pd.DataFrame(rows), index=False)


if __name__ == "__main__":
    main()
