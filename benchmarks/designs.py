"""The default's error and coverage in the logistic and Poisson designs, beside its rivals' error.

Coverage is of the target's coefficients.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import pandas as pd
from reporting import mean_with_error, model_for, ratio_of_means, start, with_error

from guardstats import baselines, evaluation, simulation
from guardstats.exceptions import GUARDWarning

LINKS = {
    "logistic, 30 events": simulation.design_logistic,
    "logistic, 15 events": partial(simulation.design_logistic, risk=0.15),
    "logistic, 15 events, α = 0.5": partial(simulation.design_logistic, 0.5, risk=0.15),
    "Poisson": simulation.design_poisson,
    "Poisson, dispersion 5": partial(simulation.design_poisson, dispersion=5),
    "Poisson, dispersion 5, α = 0.5": partial(simulation.design_poisson, 0.5, dispersion=5),
}
RIVALS = {
    "error over the labels' own": baselines.target_only,
    "over the mixed model's": baselines.mixed,
    "over Cp's": lambda results: results.refit(penalty="cp"),
}
INTERVALS = {"the union covers": "guard", "the exact interval covers": "target"}


def one_replication(design, seed):
    sample = design(rng=seed)
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        results = model_for(sample).fit(rng=seed)
        record = {name: sample.error(rival(results).params) for name, rival in RIVALS.items()}
    for name, estimand in INTERVALS.items():
        limits = results.conf_int(estimand=estimand)
        record[name] = evaluation.coverage(limits[0], limits[1], sample.library[0])
    yield record | {"error": sample.error(results.params)}


def measure(run, designs, n_replications):
    table = {}
    for name, design in designs.items():
        records = run.replicate(f"design-{name}", partial(one_replication, design), n_replications)
        table[name] = {k: with_error(*ratio_of_means(records["error"], records[k])) for k in RIVALS}
        table[name] |= {k: mean_with_error(records[k]) for k in INTERVALS}
    return pd.DataFrame(table).T.rename_axis("design")


def main():
    run = start(__doc__)
    run.write("links", measure(run, LINKS, 30))


if __name__ == "__main__":
    main()
