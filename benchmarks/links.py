"""Measure the coverage and error of logistic and log-linear fits; 500 replications a setting."""

import sys
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import mean_with_error, model_for, ratio_of_means, start, with_error

from guardstats import baselines, evaluation, simulation
from guardstats.estimators.simplex import penalized_weights
from guardstats.exceptions import GUARDWarning

SETTINGS = {
    "logistic, 30 events": simulation.design_logistic,
    "logistic, 15 events": partial(simulation.design_logistic, risk=0.15),
    "logistic, 15 events, α = 0.5": partial(simulation.design_logistic, 0.5, risk=0.15),
    "Poisson": simulation.design_poisson,
    "Poisson, dispersion 5": partial(simulation.design_poisson, dispersion=5),
    "Poisson, dispersion 5, α = 0.5": partial(simulation.design_poisson, 0.5, dispersion=5),
}


def one_replication(design, seed):
    sample = design(rng=seed)
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        results = model_for(sample).fit(rng=seed)
        alone, mixed = baselines.target_only(results), baselines.mixed(results)
    metric, truth = sample.second_moment.to_numpy(), sample.library.to_numpy()
    level = np.outer(np.eye(len(metric))[0], metric[0]) / metric[0, 0]
    projectors = np.array([level, np.eye(len(metric)) - level])
    errors, gaps = (
        projectors @ (results.library.to_numpy() - truth),
        projectors @ (truth - truth[:, :1]),
    )
    yield {
        "error": sample.error(results.params),
        "alone": sample.error(alone.params),
        "mixed": sample.error(mixed.params),
        "target": evaluation.coverage(
            *results.conf_int(estimand="target").T.to_numpy(), truth[:, 0]
        ),
        "limits": results.conf_int().to_numpy(),
        "penalties": [results.level_penalty, results.penalty],
        "blocks": projectors @ truth,
        "errors": errors.mT @ metric @ errors,
        "distances": gaps.mT @ metric @ gaps,
    }


def coverage_of_population_guard(records):
    """Find β* from the true library and each block's Monte Carlo V."""
    uncertainties = np.mean(list(records["errors"]), axis=0)
    for row in records.itertuples():
        weights = map(penalized_weights, uncertainties, np.array(row.distances), row.penalties)
        blend = sum(block @ w for block, w in zip(np.array(row.blocks), weights, strict=True))
        yield evaluation.coverage(*np.transpose(row.limits), blend)


def main():
    run, table = start(__doc__), {}
    for i, (name, design) in enumerate(SETTINGS.items()):
        records = run.replicate(f"links-{i}", partial(one_replication, design), 500)
        table[name] = {
            "'guard' coverage of β*": mean_with_error(list(coverage_of_population_guard(records))),
            "'target' coverage of β₀": mean_with_error(records["target"]),
            "error over Firth's": with_error(*ratio_of_means(records["error"], records["alone"])),
            "over the mixed model's": with_error(
                *ratio_of_means(records["error"], records["mixed"])
            ),
        }
    run.write("links", pd.DataFrame(table).T.rename_axis("design"))


if __name__ == "__main__":
    main()
