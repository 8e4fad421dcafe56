"""Measure where our library differs from the paper's, and what the correction of V does.

Design I at α = 0, with 10,000 unlabeled rows a domain; 40 replications.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from reporting import mean_with_error, model_for, ratio_of_means, start, with_error

from guardstats import GUARD, simulation
from guardstats.exceptions import BiasCorrectionWarning, OverlapWarning

VARIANTS = {
    "Cp": {"penalty": "cp"},
    "Cp, V corrected": {"bias_correction": True},
    "paper": {"preset": "paper"},
    "paper, V corrected": {"preset": "paper", "bias_correction": True},
}


def one_replication(n_unlabeled, seed):
    sample = simulation.design_i(n_unlabeled=n_unlabeled, rng=seed)
    model = model_for(sample)
    for name, options in VARIANTS.items():
        with warnings.catch_warnings(action="ignore", category=BiasCorrectionWarning):
            results = model.fit(rng=seed, **options)
        errors = results.library - sample.library
        actual = np.diag(errors.T @ sample.second_moment @ errors)
        estimated, limits = np.diag(results.uncertainty), results.conf_int(estimand="guard")
        yield {
            "variant": name,
            "error": sample.error(results.params),
            "length": (limits[1] - limits[0]).mean(),
            "target_actual": actual[0],
            "target_estimated": estimated[0],
            "source_actual": actual[1:].mean(),
            "source_estimated": estimated[1:].mean(),
            "source_spread": np.log(estimated[1:]).std(ddof=1),
        }


def far_source(seed):
    """Two sources of 500 labels: one like the target, and one six standard deviations away."""
    rng = np.random.default_rng(seed)
    site = np.repeat([0, 1, 2], [2_000, 500, 500])
    x = rng.normal(size=len(site)) + 6 * (site == 2)
    y = np.where((site > 0) | (np.arange(len(site)) < 100), x + rng.normal(size=len(site)), np.nan)
    data = pd.DataFrame({"site": site, "x": x, "y": y})
    for name in ("Cp", "paper"):
        with warnings.catch_warnings(action="ignore", category=OverlapWarning):
            model = GUARD.from_formula("y ~ x", data, domain="site", target=0)
            uncertainty = np.diag(model.fit(rng=seed, **VARIANTS[name]).uncertainty)
        yield {"variant": name, "near": uncertainty[1], "far": uncertainty[2]}


def summarise(rows):
    def calibration(who):
        return with_error(*ratio_of_means(rows[f"{who}_estimated"], rows[f"{who}_actual"]))

    return {
        "error": mean_with_error(rows["error"]),
        "the union's length": mean_with_error(rows["length"]),
        "a source's error": mean_with_error(rows["source_actual"]),
        "target's V̂ / error": calibration("target"),
        "source's V̂ / error": calibration("source"),
        "SD of log V̂": mean_with_error(rows["source_spread"]),
    }


def main():
    run = start(__doc__)
    records = run.replicate("defaults", partial(one_replication, 500 if run.quick else 10_000), 40)
    table = {name: summarise(rows) for name, rows in records.groupby("variant", sort=False)}
    run.write("defaults", pd.DataFrame(table).T.rename_axis("fit"))
    records = run.replicate("far-source", far_source, 40)
    medians = records.groupby("variant")[["near", "far"]].median().map("{:.2g}".format)
    names = {"near": "median V̂, near source", "far": "median V̂, far source"}
    run.write("far_source", medians.rename(columns=names).rename_axis("fit"))


if __name__ == "__main__":
    main()
