"""Measure speed and memory.

Times are the processor's, on one thread. Those that are compared are medians of alternating runs,
after one warm-up. Memory is the peak that tracemalloc sees, which includes numpy's arrays but not
xgboost's own buffers.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
import patsy
import workloads
from reporting import HDL, model_for, start
from threadpoolctl import threadpool_limits

from guardstats import GUARD, datasets, evaluation, simulation
from guardstats.exceptions import GUARDWarning


def times(runs, *jobs):
    taken = np.empty((runs + 1, len(jobs)))
    for run, i in np.ndindex(taken.shape):
        begin = time.process_time()
        jobs[i]()
        taken[run, i] = time.process_time() - begin
    return np.median(taken[1:], axis=0)


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(work, measured):
    return {"work": work, "measured": measured}


def ratio_row(work, top, bottom):
    return row(work, f"{top:.3g} s against {bottom:.3g} s: {top / bottom:.2f}×")


def cost_row(work, job):
    """Time one run, after the run that measures its memory."""
    memory, begin = peak_megabytes(job), time.process_time()
    job()
    return row(work, f"{time.process_time() - begin:.3g} s, {memory:,.0f} MB")


def paper_size(shrink, runs):
    sample = simulation.design_i(n_unlabeled=100_000 // shrink)
    arrays = sample.data.iloc[:, 2:].to_numpy(), *sample.data[["y", "domain"]].to_numpy().T

    def whole():
        return model_for(sample).fit().summary().as_text()

    bare, ours = times(runs, partial(workloads.bare_learners, *arrays, 0), whole)
    yield ratio_row("Design I, formula to summary, against the bare learners", ours, bare)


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


def backtest(shrink, runs):
    data = datasets.load_crashes()[::shrink]
    formula = "severity ~ impact_speed + frontal + airbag + belted + sex + age + role + vehicle_age"
    one, twenty = times(
        runs,
        lambda: GUARD.from_formula(formula, data, domain="year", target=2002).fit(),
        partial(evaluation.backtest, formula, data, domain="year", targets=2002),
    )
    yield ratio_row("Twenty splits of seven methods on the crashes, against one fit", twenty, one)


def health_records(shrink, runs):
    for name, n_rows, n_sources, family in (
        ("670,000 clustered rows, 33 terms, 10 sources", 670_000, 10, None),
        ("The same, logistic", 670_000, 10, "binomial"),
    ):
        data, formula = workloads.records(n_rows // shrink, n_sources)
        formula = f"I(y > 2){formula[1:]}" if family else formula
        job = partial(workloads.fit_records, data, formula, family)
        yield cost_row(name, job)


def survival(shrink, runs):
    def job(data):
        formula = "time ~ " + " + ".join(data.filter(like="x"))
        return (
            GUARD.from_formula(formula, data, domain="site", target=0, status="event")
            .fit()
            .summary()
        )

    data = workloads.cohorts(200_000 // shrink)
    yield cost_row("Times to an event: 200,000 patients, 15 terms", partial(job, data))


def prediction(shrink, runs):
    results = workloads.fit_records(*workloads.records(30_000, 3))
    new = workloads.records(100_000 // shrink, 3)[0]
    yield cost_row(
        "Intervals for 100,000 new rows, 33 terms",
        lambda: results.get_prediction(new).summary_frame(),
    )


def main():
    run = start(__doc__)
    shrink, runs = (20, 1) if run.quick else (1, 2)
    benchmarks = (nhanes, paper_size, backtest, health_records, survival, prediction)
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=GUARDWarning):
        for benchmark in benchmarks:
            print(f"Running {benchmark.__name__}", flush=True)
            rows += benchmark(shrink, runs)
    run.write("benchmarks", pd.DataFrame(rows), index=False)


if __name__ == "__main__":
    main()
