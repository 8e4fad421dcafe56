"""Make every simulation table and figure of the paper, and run its protocol on the bundled data.

"paper" is ``fit(preset="paper")``, and "default" is ``fit()``.
The run resumes where it stopped. Empty the checkpoint folder after changing the package.
"""

import sys
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

import pandas as pd
import panels
import real_data
import simulations
import tables
from reporting import start

from guardstats.evaluation import BacktestScores

N_REPLICATIONS = 20


def main():
    run = start(__doc__)
    records = pd.concat(
        run.replicate(
            f"design-{name}",
            partial(simulations.one_replication, name, run.quick),
            N_REPLICATIONS,
        )
        for name in simulations.DESIGNS
    )
    present, future = (records[records["study"] == study] for study in ("present", "future"))
    tables.simulation_tables(run, present, future)
    panels.simulation_figures(run, present, future)

    nhanes, crashes = (
        BacktestScores(
            run.replicate(split.__name__, partial(split, run.quick), N_REPLICATIONS)
        ).rename(columns={"replication": "split"})
        for split in (real_data.nhanes, real_data.crashes)
    )
    extremity = run.replicate("extremity", real_data.extremity, N_REPLICATIONS)
    tables.real_data_tables(run, nhanes, crashes, extremity)
    panels.extremity_figure(run, extremity)


if __name__ == "__main__":
    main()
