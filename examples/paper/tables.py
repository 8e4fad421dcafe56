"""The tables of the reproduction, with the figures that the paper quotes beside ours."""

import pandas as pd
from reporting import mean_with_error, table_of, unstacked, with_error

INTERVALS_ONLY = ["default, exact"]
NAMES = {"guard": "paper", "adaptive": "default"}

# (measure, design, level) -> the values in the paper's text. Its designs are not ours.
QUOTED_PRESENT = {
    ("error", "I", 0): {"paper": "0.0084", "target-only": "0.15"},
    ("error", "II", 0): {
        "paper": "0.0099",
        "mixing": "0.028",
        "maximin": "0.18",
        "target-only": "0.068",
    },
    ("error", "III(i)", 0): {"paper": "0.0007"},
    ("error", "III(i)", 2): {"paper": "0.0013"},
    ("error", "III(ii)", 0): {"paper": "0.0054"},
    ("error", "III(ii)", 2): {"paper": "0.0065"},
    ("length", "I", 0): {
        "paper": "0.21",
        "mixing": "0.33",
        "maximin": "0.26",
        "target-only": "0.40",
    },
    ("length", "II", 0): {"paper": "0.150", "TransGLM": "0.285"},
    ("length", "III(i)", 0): {
        "paper": "0.021 to 0.045",
        "RIFL": "0.066 to 0.069",
        "mixing": "0.236 to 0.249",
        "target-only": "0.261",
        "TransGLM": "0.293 to 0.295",
    },
}
QUOTED_REGRET = {
    ("random drift", 0): {
        "paper": "0.017",
        "mixing": "0.036",
        "maximin": "0.038",
        "TransGLM": "0.11",
        "target-only": "0.16",
    },
    ("random drift", 0.3): {"paper": "0.062"},
    ("perturbed hull", 1): {"paper": "0.022"},
    ("perturbed hull", 6): {"paper": "0.046"},
    ("adversary, centroid", 0.2): {"paper": "0.009", "mixing": "0.030", "maximin": "0.040"},
    ("adversary, centroid", 1): {"paper": "0.004", "mixing": "0.025", "maximin": "0.068"},
    ("adversary, target", 0.2): {"paper": "0.018", "maximin": "0.042"},
    ("adversary, target", 1): {"paper": "0.010", "maximin": "0.059"},
}


def named(records, group, level):
    return records.assign(setting=records[group] + ", " + records[level].map("{:g}".format))


def beside_the_paper(present, future):
    quoted = [(present, m, f"{d}, {level:g}", v) for (m, d, level), v in QUOTED_PRESENT.items()]
    quoted += [(future, "regret", f"{f}, {size:g}", v) for (f, size), v in QUOTED_REGRET.items()]
    for records, measure, setting, values in quoted:
        for method, value in values.items():
            rows = records[(records["setting"] == setting) & (records["method"] == method)]
            ours = mean_with_error(rows[measure])
            yield {
                "measure": measure,
                "setting": setting,
                "method": method,
                "quoted": value,
                "ours": ours,
            }


def simulation_tables(run, present, future):
    present, future = named(present, "design", "level"), named(future, "family", "size")
    for name, records, measure, of_estimates in (
        ("paper_error", present, "error", True),
        ("paper_coverage", present, "coverage", False),
        ("paper_length", present, "length", False),
        ("paper_regret", future, "regret", True),
        ("paper_winkler", future, "winkler", False),
    ):
        shown = records[~(records["method"].isin(INTERVALS_ONLY) & of_estimates)]
        run.write(name, table_of(shown, measure, ["setting"], "method"))
    applies = present[present["method"] == "RIFL"].groupby("setting", sort=False)["error"].count()
    run.write("paper_rifl", applies.to_frame("replications with a majority"))
    run.write("paper_quoted", pd.DataFrame(beside_the_paper(present, future)), index=False)


def backtest_table(scores, metric, by):
    summary = scores.summary(metric, by=by).rename(NAMES, level="method")
    cells = [
        with_error(row.mean, row.se) + f" [{row.n_failed}/{row.n_fits} failed]" * (row.n_failed > 0)
        for row in summary.itertuples()
    ]
    table = unstacked(pd.Series(cells, summary.index), by)
    return table.rename_axis(columns=None).add_prefix("horizon " if by == "horizon" else "")


def real_data_tables(run, nhanes, crashes, extremity):
    run.write("backtest_nhanes", backtest_table(nhanes, "relative_excess_risk", "target"))
    run.write("backtest_crashes", backtest_table(crashes, "relative_excess_risk", "horizon"))
    for name, scores in (("nhanes", nhanes), ("crashes", crashes)):
        overall = {
            metric: scores.summary(metric, by=[]).apply(
                lambda r: with_error(r["mean"], r["se"]), axis=1
            )
            for metric in ("correlation", "auc", "coverage", "length", "winkler")
        }
        run.write(f"backtest_{name}_other", pd.DataFrame(overall).rename(NAMES))
    first, last = (
        extremity[extremity["group"] == g].groupby("method", sort=False) for g in (1, 10)
    )
    columns = {
        "coefficient length / target-only's": first["relative"],
        "mean length, decile 1": first["mean_length"],
        "mean length, decile 10": last["mean_length"],
        "prediction length, decile 1": first["obs_length"],
        "prediction length, decile 10": last["obs_length"],
        "coverage, decile 10": last["coverage"],
    }
    run.write("extremity", pd.DataFrame({k: v.agg(mean_with_error) for k, v in columns.items()}))
