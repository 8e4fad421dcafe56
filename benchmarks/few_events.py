"""Coverage and bias of predicted risks when the target expects six events in 300 labels.

Three sources of 800 have the target's slopes. Their level is the target's, or is off by 1 on the
link's scale. Coverage is that of a patient's true risk, averaged over the target's first 50 rows.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import mean_with_error, ratio_of_means, start, with_error
from scipy import special

from guardstats import GUARD
from guardstats.exceptions import GUARDWarning

SIZES, LEVEL, N_PATIENTS = [300, 800, 800, 800], -4.17, 50
SOURCES = {"1 higher": 1.0, "the same": 0.0, "1 lower": -1.0}


def fitted(outcome, shift, seed):
    """Give the fit, the target's rows with their true risks, and the options that predict those."""
    rng, site = np.random.default_rng(seed), np.repeat(range(len(SIZES)), SIZES)
    data = pd.DataFrame(rng.normal(size=(len(site), 3)), columns=list("abc")).assign(site=site)
    linear = LEVEL + shift * (site > 0) + 0.6 * data["a"] - 0.4 * data["b"]
    if outcome == "logistic":
        data["risk"] = special.expit(linear)
        data["y"] = 1.0 * (rng.random(len(site)) < data["risk"])
        options, when = {"family": "binomial"}, {}
    else:
        wait, data["risk"] = rng.exponential(np.exp(-linear)), -np.expm1(-0.9 * np.exp(linear))
        data["y"], data["died"] = np.minimum(wait, 1), wait < 1
        options, when = {"status": "died"}, {"times": 0.9}
    model = GUARD.from_formula("y ~ a + b + c", data, domain="site", target=0, **options)
    return model.fit(rng=seed), data[site == 0], when


def one_replication(outcome, shift, seed):
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        results, target, when = fitted(outcome, shift, seed)
        record = {
            "predicted": results.predict(target, **when).mean(),
            "true": target["risk"].mean(),
        }
        patients = target[:N_PATIENTS]
        for estimand in ("guard", "target"):
            low, high = results.get_prediction(patients, estimand=estimand, **when).conf_int().T
            record[estimand] = patients["risk"].between(low, high).mean()
    yield record


def main():
    run, table = start(__doc__), {}
    for outcome in ("logistic", "time to event"):
        for name, shift in SOURCES.items():
            replication = partial(one_replication, outcome, shift)
            records = run.replicate(f"few-events-{outcome}-{shift}", replication, 60)
            table[outcome, name] = {
                "'guard' coverage": mean_with_error(records["guard"]),
                "'target' coverage": mean_with_error(records["target"]),
                "mean risk over the truth": with_error(
                    *ratio_of_means(records["predicted"], records["true"])
                ),
            }
    run.write("few_events", pd.DataFrame(table).T.rename_axis(["outcome", "sources' level"]))


if __name__ == "__main__":
    main()
