"""Faults and coverage over a thousand ordinary studies, from the tests' generator."""

import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples.reporting import mean_with_error, start
from tests.ordinary import LONGEST, OUTCOMES, draw, examine


def one_study(seed):
    study = draw(seed)
    try:
        record = examine(study)
    except Exception as error:
        record = {"refused": False, "wrong": [repr(error)]}
    known = {"seed": seed, "outcome": study.facts["outcome"], "wrong": "; ".join(record["wrong"])}
    return [record | known]


def describe(records):
    return {
        "studies": len(records),
        "refused": records["refused"].sum(),
        "with a fault": (records["wrong"] != "").sum(),
        f"over {LONGEST} times the sandwich": (records["length"] > LONGEST).sum(),
        "'guard' coverage of β₀": mean_with_error(records["guard covers"]),
        "'target' coverage of β₀": mean_with_error(records["target covers"]),
    }


def main():
    run = start(__doc__)
    records = run.replicate("ordinary", one_study, 1_000)
    needed = ["length", "guard covers", "target covers"]
    records = records.reindex(columns=records.columns.union(needed))
    print(records.loc[records["wrong"] != "", ["seed", "wrong"]].to_string(index=False))
    table = {kind: describe(records[records["outcome"] == kind]) for kind in OUTCOMES}
    run.write("ordinary", pd.DataFrame(table).T.rename_axis("outcome"))


if __name__ == "__main__":
    main()
