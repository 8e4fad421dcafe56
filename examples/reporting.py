"""What the study scripts share: their options, and tables with Monte Carlo errors."""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from guardstats import GUARD, simulation

ROOT = Path(__file__).resolve().parents[1]
HDL = "hdl ~ age + I(age**2 / 100) + sex + bmi + waist + smoker + exercise + diabetes"


@dataclass(frozen=True)
class Run:
    quick: bool
    output: Path
    checkpoints: Path
    n_jobs: int

    def replicate(self, name, function, n_replications):
        """Run or resume one study; the quick mode does two replications."""
        print(f"Running {name}", flush=True)
        count = 2 if self.quick else n_replications
        folder = self.checkpoints / ("quick" if self.quick else "full") / name
        return simulation.replicate(function, count, checkpoint=folder, n_jobs=self.n_jobs)

    def write(self, name, table, index=True):
        """Print a table, and write the CSV that the manual shows."""
        table.to_csv(self.output / f"{name}.csv", index=index)
        print(f"\n{name}\n{table.to_string(index=index)}\n", flush=True)


def start(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, help="default: docs/results, or .runs if quick")
    parser.add_argument("--checkpoints", type=Path, default=ROOT / ".runs", help="for resuming")
    parser.add_argument("--jobs", type=int, default=-1, help="joblib workers; default: all cores")
    options = parser.parse_args()
    output = options.output or ROOT / (".runs/quick" if options.quick else "docs/results")
    output.mkdir(parents=True, exist_ok=True)
    return Run(options.quick, output, options.checkpoints, options.jobs)


def model_for(sample, data=None):
    """Build the working model of a simulated design."""
    data = sample.data if data is None else data
    return GUARD.from_formula(
        sample.formula,
        data,
        domain="domain",
        target=0,
        auxiliary=sample.auxiliary,
        family=sample.family,
    )


def with_error(value, error):
    """Write "value (error)", to the error's second digit and at most four decimals."""
    if math.isnan(value):
        return "n/a"
    if 0 < error < 0.00005:
        return f"{value:.4f} (<0.0001)"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 4) if error > 0 else 3
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


def mean_with_error(values):
    values = pd.Series(values, dtype=float).dropna()
    return with_error(values.mean(), values.sem())


def ratio_of_means(top, bottom):
    """Give mean(top) / mean(bottom) for paired values, and its delta-method error."""
    top, bottom = pd.Series(list(top)), pd.Series(list(bottom))
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom).sem() / bottom.mean()


def unstacked(cells, level):
    """Move a level to the columns, in order of appearance. pandas's sort=False can mix them up."""
    rows, columns = cells.index.droplevel(level).unique(), cells.index.unique(level)
    return cells.unstack(level).reindex(index=rows, columns=columns)


def table_of(records, value, rows, columns):
    """Cross-tabulate means with their Monte Carlo errors, in order of appearance."""
    cells = records.groupby([*rows, columns], sort=False)[value].agg(mean_with_error)
    return unstacked(cells, columns).rename_axis(columns=None).fillna("n/a")
