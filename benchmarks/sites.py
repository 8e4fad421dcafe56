"""What many sites cost: the time, the file and the error, beside the last release and lme4.

Each site has 400 rows and 80 labels, and draws the five coefficients of a logistic model. The row
for lme4 needs R with that package, and is left out without it.
"""

import io
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))
sys.path.insert(2, str(Path(__file__).resolve().parent))

import joblib
import numpy as np
import pandas as pd
from distributed import Client
from release import under_release
from reporting import start
from scipy import special

import guardstats
from guardstats.exceptions import GUARDWarning
from tests.sites.hospitals import TERMS, system

FORMULA, OPTIONS = f"died ~ {TERMS}", {"domain": "hospital", "family": "binomial"}
QUIET = {"action": "ignore", "category": GUARDWarning}
LME4 = f"""
rows <- read.csv(file("stdin"))
seconds <- system.time(fit <- lme4::glmer({FORMULA} + ({TERMS} || hospital), rows, binomial))
writeLines(format(c(seconds[[1]], predict(fit, rows, type = "response")), digits = 12))
"""


def error_of(risks, data):
    """Give 1,000 times the deviance by which some risks exceed the true ones, for each row."""
    truth, risks = special.expit(data["linear"].to_numpy()), np.asarray(risks)
    return 2000 * np.mean(special.rel_entr(truth, risks) + special.rel_entr(1 - truth, 1 - risks))


def timed(fit, clock=time.process_time):
    with warnings.catch_warnings(**QUIET):
        guardstats.fit_each(FORMULA, system(0, 2), **OPTIONS)  # The first fit loads the learners.
        began = clock()
        results = fit()
        seconds = clock() - began
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(**QUIET):
        results.save(path := Path(folder) / "fit.guard")
        return results, {"seconds": seconds, "MB": path.stat().st_size / 1e6}


def every_site(data, clock=time.process_time, **options):
    fits, row = timed(lambda: guardstats.fit_each(FORMULA, data, **OPTIONS, **options), clock)
    with warnings.catch_warnings(**QUIET):
        return row | {"error": error_of(fits.predict(data), data)}


def one_site(data):
    return timed(lambda: guardstats.GUARD.from_formula(FORMULA, data, target=0, **OPTIONS).fit())[1]


def on_a_cluster(data):
    """Two processes of one thread each. The time is the clock's."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, **local), joblib.parallel_config(backend="dask"):
        return every_site(data, time.perf_counter)


def by_lme4(data):
    command, rows = ["Rscript", "-e", LME4], data.to_csv(index=False)
    done = subprocess.run(command, input=rows, capture_output=True, text=True, check=True)
    seconds, *risks = np.loadtxt(io.StringIO(done.stdout))
    return {"seconds": seconds, "error": error_of(risks, data)}


def main():
    run, table = start(__doc__), {}
    few, some, many, middling = (3, 4, 14, 5) if run.quick else (30, 50, 300, 100)
    for size in (few, some, many):
        data = system(0, size)
        table[size, "fit_each"] = every_site(data)
        if size == many:
            table[size, "the same, on 2 Dask processes"] = on_a_cluster(data)
        elif not run.quick:
            table[size, "the same, in release 0.4"] = under_release(__file__, "every_site", data)
        if shutil.which("Rscript"):
            table[size, "lme4"] = by_lme4(data)
        table[size, "one site's fit"] = one_site(data)
    data = system(0, middling)
    data["month"] = np.arange(len(data)) % 400 % 12
    table[middling, "fit_each"] = every_site(data)
    table[middling, "the same, in 12 periods"] = every_site(data, period="month")
    table = pd.DataFrame(table).T.rename_axis(["sites", "fit"])
    run.write("sites", table.sort_index(level=0, sort_remaining=False, kind="stable").round(1))


if __name__ == "__main__":
    main()
