"""The time of `fit_each` on one core, against a loop's, and the size of its file."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import start

import guardstats
from guardstats.exceptions import GUARDWarning
from tests.sites.hospitals import hospitals

FORMULA, OPTIONS = "died ~ logit(risk) + age + sex", {"domain": "hospital", "family": "binomial"}


def measure(n_sites, n_labeled):
    data = hospitals(0, range(n_sites), 500, n_labeled, spread=0.4)
    data["age"] = np.random.default_rng(1).normal(60 + data["hospital"] % 7, 10)
    began = time.process_time()
    fits = guardstats.fit_each(FORMULA, data, **OPTIONS)
    seconds, began, some = time.process_time() - began, time.process_time(), list(fits)[:4]
    for site in some:
        guardstats.GUARD.from_formula(FORMULA, data, target=site, **OPTIONS).fit()
    loop = (time.process_time() - began) * n_sites / len(some)
    with tempfile.TemporaryDirectory() as folder:
        fits.save(path := Path(folder) / "sites.guard")
        size = path.stat().st_size / 1e6
    return {
        "seconds": round(seconds, 1),
        "over a loop": round(seconds / loop, 2),
        "MB": round(size, 1),
    }


def main():
    run = start(__doc__)
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        measure(3, 100)  # The first fit loads the learners.
        sizes = [(4, 100)] if run.quick else [(16, 100), (16, 500), (100, 500)]
        table = pd.DataFrame({size: measure(*size) for size in sizes}).T
    run.write("sites", table.rename_axis(["sites of 500 rows", "labels in each"]))


if __name__ == "__main__":
    main()
