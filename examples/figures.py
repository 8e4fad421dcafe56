"""Draw the figures of the examples that the manual shows."""

import runpy
from pathlib import Path

import matplotlib
from reporting import HDL, start

from guardstats import GUARD, datasets, graphics


def main():
    run = start(__doc__)
    matplotlib.use("agg")
    data = datasets.load_nhanes(n_labeled=100)
    results = GUARD.from_formula(HDL, data, domain="ethnicity", target="Asian").fit()
    figures = {
        "coefficients": graphics.plot_coefficients(results, standardize=True),
        "weights": graphics.plot_weights(results),
        "path": graphics.plot_path(results),
        "overlap": graphics.plot_overlap(results),
        "balance": graphics.plot_balance(results),
        "covariance": graphics.plot_covariance(results),
        "effects": runpy.run_path(str(Path(__file__).with_name("effects.py")))["figure"],
        "union": graphics.plot_union(results, "bmi"),
    }
    for name, figure in figures.items():
        figure.savefig(run.output / f"nhanes_{name}.png", dpi=100)
    funnel = runpy.run_path(str(Path(__file__).with_name("schools.py")))["figure"]
    funnel.savefig(run.output / "schools_funnel.png", dpi=100)


if __name__ == "__main__":
    main()
