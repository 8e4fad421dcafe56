"""The figures of the reproduction. Bars are two Monte Carlo standard errors."""

from matplotlib.figure import Figure
from tables import INTERVALS_ONLY

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
X_LABELS = {
    "I": "α",
    "II": "α",
    "III(i)": "κ",
    "III(ii)": "κ",
    "random drift": "δ",
    "perturbed hull": "spread",
    "adversary, centroid": "reach",
    "adversary, target": "reach",
    "NHANES, Asian adults": "decile of extremity",
}


def draw(path, records, panel, x, rows, methods):
    """Draw a row of panels for each (measure, scale), with one look for each method."""
    panels = list(records.groupby(panel, sort=False))
    figure = Figure(
        figsize=(max(2.8 * len(panels), 6), 2.7 * len(rows) + 0.9), layout="constrained"
    )
    grid, handles = figure.subplots(len(rows), len(panels), squeeze=False), {}
    for axes, (measure, scale) in zip(grid, rows, strict=True):
        for ax, (name, part) in zip(axes, panels, strict=True):
            for method, lines in part.dropna(subset=measure).groupby("method", sort=False):
                cells = lines.groupby(x)[measure].agg(["mean", "sem"]).fillna(0)
                i = methods.index(method)
                look = {"c": COLOURS[i % 8], "marker": "os^DvPX*<"[i], "ls": DASHES[i % 5], "ms": 5}
                handles[method] = ax.errorbar(
                    cells.index, cells["mean"], 2 * cells["sem"], **look
                ).lines[0]
            if measure == "coverage":
                ax.axhline(0.95, color="black", linewidth=0.5)
            ax.set(title=name, xlabel=X_LABELS[name], yscale=scale)
        axes[0].set_ylabel(measure.replace("_", " "))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def simulation_figures(run, present, future):
    methods = list(present["method"].unique())
    now, later = (r[~r["method"].isin(INTERVALS_ONLY)] for r in (present, future))
    coverage = ("coverage", "linear")
    for name, *content in (
        ("error", now, "design", "level", [("error", "log")]),
        ("intervals", present, "design", "level", [coverage, ("length", "linear")]),
        ("regret", later, "family", "size", [("regret", "linear")]),
        ("winkler", future, "family", "size", [("winkler", "log"), coverage]),
    ):
        draw(run.output / f"paper_{name}.png", *content, methods)


def extremity_figure(run, extremity):
    rows = [("mean_length", "linear"), ("obs_length", "linear"), ("coverage", "linear")]
    records, methods = (
        extremity.assign(data="NHANES, Asian adults"),
        list(extremity["method"].unique()),
    )
    draw(run.output / "extremity.png", records, "data", "group", rows, methods)
