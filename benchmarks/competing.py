"""Coverage of cumulative incidences, with about 15 or 50 events of the cause in the target.

Three sources of 600 are followed for 8 years, and the target for 4. Each cause's level in the
target is off from the sources'. Coverage is that of two patients' true incidences, and of the
target's average. The script also prints the times of a fit and of 100,000 patients' risks.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import mean_with_error, ratio_of_means, start, with_error

from guardstats import baselines
from guardstats.exceptions import GUARDWarning
from tests.survival.cohorts import competing_model, incidence, two_causes

PATIENTS = pd.DataFrame({"age": [55, 70], "male": [0, 1]})
CASES = {
    "15 events; +0.3 and −0.3": (55, (0.3, -0.3)),
    "15 events; −0.7 and +0.7": (165, (-0.7, 0.7)),
    "50 events; +0.3 and −0.3": (180, (0.3, -0.3)),
    "50 events; −0.7 and +0.7": (550, (-0.7, 0.7)),
}


def covered(predicted, truth):
    low, high = predicted.conf_int().T
    return np.mean((low <= truth) & (truth <= high))


def one_replication(size, levels, seed):
    data = two_causes(seed, (size, 600, 600, 600), levels)
    late = (data["site"] == 0) & (data["time"] > 4)
    data.loc[late, ["time", "cause"]] = 4.0, "censored"
    population = two_causes(0, (5000,))
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        results = competing_model(data).fit(rng=seed)
        ours, own = (
            fit.get_prediction(PATIENTS, times=3)
            for fit in (results, baselines.target_only(results))
        )
        truth = incidence(PATIENTS, 3, levels)
        average = results.get_prediction(average=True, times=3)
        beyond = results.get_prediction(PATIENTS, times=7, estimand="guard")
    yield {
        "'target', a patient": covered(ours, truth),
        "'target', the average": covered(average, incidence(population, 3, levels).mean()),
        "own labels, a patient": covered(own, truth),
        "'guard', at 7 years": covered(beyond, incidence(PATIENTS, 7, levels)),
        "length": np.diff(ours.conf_int()).mean(),
        "own length": np.diff(own.conf_int()).mean(),
    }


def print_times():
    data = two_causes(0, (500, 5000, 5000, 5000))
    new, seconds = data.sample(100_000, replace=True, random_state=0), {}
    for name, options in {"without": {"competing": None}, "with": {}}.items():
        began = time.perf_counter()
        results = competing_model(data, **options).fit()
        seconds[f"a fit {name} competing"] = time.perf_counter() - began
    began = time.perf_counter()
    results.predict(new, times=np.linspace(0.5, 8, 10))
    print(seconds | {"100,000 risks at ten times": time.perf_counter() - began})


def main():
    run, table = start(__doc__), {}
    for k, (name, (size, levels)) in enumerate(CASES.items()):
        records = run.replicate(f"competing-{k}", partial(one_replication, size, levels), 200)
        table[name] = {c: mean_with_error(records[c]) for c in records if ", " in c}
        table[name]["length over own"] = with_error(
            *ratio_of_means(records["length"], records["own length"])
        )
    run.write("competing", pd.DataFrame(table).T.rename_axis("events; the two levels"))
    print_times()


if __name__ == "__main__":
    main()
