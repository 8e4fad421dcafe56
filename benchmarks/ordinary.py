"""Coverage, length and error of every kind of number, over ordinary studies with a known truth.

`--studies N` sets how many. `tests.checks.measure(draw(seed, LARGEST))` repeats a listed one.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from examples.reporting import start, with_error
from guardstats.exceptions import InputError
from tests.checks import QUANTITIES, RUNAWAY, faults, mean_over_studies, measure, scored
from tests.ordinary import draw

LARGEST, FLOOR = 1_000, 0.93
# The checks for faults need a dozen more fits, so one study in this many has them.
EVERY = 10


def one_study(seed):
    study, numbers = draw(seed, LARGEST), []
    about = {"seed": seed, "facts": {name: str(value) for name, value in study.facts.items()}}
    try:
        numbers = measure(study).to_dict("records")
        about["fault"] = "; ".join(faults(study) if seed % EVERY == 0 else []) or None
    except InputError as error:
        about["fault" if numbers else "refused"] = str(error)
    except Exception as error:
        about["fault"] = repr(error)
    return [about, *({"seed": seed} | number for number in numbers)]


def coverage(numbers, column="covers"):
    return mean_over_studies(numbers[column], numbers["seed"])


def describe(numbers):
    errors = numbers[["own_error", "blend_error"]].abs()
    return {
        "studies": numbers.dropna(subset="covers")["seed"].nunique(),
        "covers": with_error(*coverage(numbers)),
        "'guard' covers": with_error(*coverage(numbers, "guard_covers")),
        "median length": f"{numbers['length'].dropna().median():.2f}",
        "largest error, own": f"{errors['own_error'].max():.3g}",
        "largest error, blend": f"{errors['blend_error'].max():.3g}",
        "studies with a runaway": numbers.loc[errors.max(axis=1) > RUNAWAY, "seed"].nunique(),
    }


def by_option(facts, numbers):
    """Yield each value of each option, with its studies' seeds and numbers."""
    for option in facts:
        for value in sorted(facts[option].unique(), key=lambda text: text.zfill(20)):
            seeds = facts.index[facts[option] == value]
            yield f"{option}: {value}", seeds, numbers[numbers["seed"].isin(seeds)]


def shortfall(numbers):
    """Give the Monte Carlo errors by which the coverage is under the floor."""
    share, error = coverage(numbers)
    return (FLOOR - share) / error if error > 0 else np.nan


def main():
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--studies", type=int, default=300)
    options, sys.argv[1:] = parser.parse_known_args()
    run = start(__doc__)
    records = run.replicate("ordinary", one_study, options.studies)
    studies = records.dropna(subset="facts").set_index("seed")
    facts = pd.DataFrame(studies["facts"].tolist(), studies.index)
    studies = studies.reindex(columns=["refused", "fault"])
    numbers = scored(records.dropna(subset="quantity"))

    table = {name: describe(numbers[numbers["quantity"] == name]) for name in QUANTITIES}
    run.write("ordinary", pd.DataFrame(table).T.rename_axis("quantity"))
    table, cells, short = {}, {}, []
    for name, seeds, some in by_option(facts, numbers):
        counts = studies.loc[seeds].count()
        table[name] = describe(some) | {"refused": counts["refused"], "faults": counts["fault"]}
        each = dict(list(some.groupby("quantity")))
        cells[name] = {kind: with_error(*coverage(its)) for kind, its in each.items()}
        short += [f"{k}, {name}: {cells[name][k]}" for k, its in each.items() if shortfall(its) > 2]
    run.write("ordinary_by_option", pd.DataFrame(table).T.rename_axis("option"))
    cells = pd.DataFrame(cells).reindex(QUANTITIES).T.fillna("n/a")
    run.write("ordinary_coverage", cells.rename_axis("option"))

    print(f"Under {FLOOR} by two Monte Carlo errors:", *short, sep="\n")
    numbers["error"] = numbers[["own_error", "blend_error"]].abs().max(axis=1)
    worst = (
        numbers[numbers["error"] > RUNAWAY]
        .sort_values("error")
        .drop_duplicates("seed", keep="last")
    )
    shown = ["seed", "quantity", "number", "truth", "estimate", "own", "own_error", "blend_error"]
    print("\nEach study's worst runaway:", worst[shown].to_string(index=False), sep="\n")
    print("\nFaults:", *(f"{s}: {f}" for s, f in studies["fault"].dropna().items()), sep="\n")


if __name__ == "__main__":
    main()
