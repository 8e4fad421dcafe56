"""Coverage of `get_effects` and of subgroup prevalences.

The target has 300 labels and 1,500 unlabeled rows, and there are three sources of 600. The outcome
is an event, whose log odds are a curve in BMI. Where the target differs, its women alone have an
effect of exposure, and its curve is steeper. A code, which is no term, is 90% right.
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

from guardstats import GUARD, baselines
from guardstats.exceptions import GUARDWarning

SIZES, N_LABELED = [1800, 600, 600, 600], 300
FORMULA = "y ~ exposed * woman + bmi + I((bmi - 27) ** 2)"


def risk(rows, differs):
    own, bmi = differs * (rows["site"] == 0), rows["bmi"] - 27
    effect = 0.3 + 0.8 * own * rows["woman"]
    return special.expit(-1.2 + effect * rows["exposed"] + (0.05 + 0.05 * own) * bmi + bmi**2 / 200)


def drawn(sizes, differs, seed):
    rng, site = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    rows = pd.DataFrame({"site": site, "bmi": rng.normal(27, 4, len(site))})
    rows[["woman", "exposed"]] = 1 * (rng.random((len(site), 2)) < [0.5, 0.4])
    rows["y"] = 1.0 * (rng.random(len(site)) < risk(rows, differs))
    return rows.assign(code=1 * ((rng.random(len(site)) < 0.9) == rows["y"]))


def truths(differs):
    everyone = drawn([1_000_000], differs, 0)
    women = everyone[everyone["woman"] == 1]
    at = [risk(women.assign(exposed=value), differs).mean() for value in (0, 1)]
    return {
        "risk difference in women": at[1] - at[0],
        "risk at a BMI of 33": risk(everyone.assign(bmi=33), differs).mean(),
        "prevalence where the code is 1": everyone.loc[everyone["code"] == 1, "y"].mean(),
    }


def limits(results):
    by_sex = results.get_effects("exposed", by="woman")
    curve = results.get_effects("bmi", at=[27, 33]).summary_frame()
    ends = ["ci_lower", "ci_upper"]
    return by_sex.heterogeneity.loc["coefficient", "pvalue"], [
        by_sex.summary_frame().loc[(1, 1, "difference"), ends].to_numpy(),
        curve.loc[(33, "mean"), ends].to_numpy(),
        results.get_prediction(average=True, by="code").conf_int()[1],
    ]


def one_replication(differs, truth, seed):
    data = drawn(SIZES, differs, seed)
    data.loc[N_LABELED : SIZES[0] - 1, "y"] = np.nan
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        model = GUARD.from_formula(FORMULA, data, domain="site", target=0, family="binomial")
        results = model.fit(rng=seed)
        (pvalue, ours), (own_pvalue, own) = limits(results), limits(baselines.target_only(results))
    record = {"rejects": pvalue < 0.05, "own rejects": own_pvalue < 0.05}
    for name, (low, high), (own_low, own_high) in zip(truth, ours, own, strict=True):
        record |= {name: low <= truth[name] <= high, f"{name}, length": high - low}
        record[f"{name}, own length"] = own_high - own_low
    yield record


def main():
    run, table = start(__doc__), {}
    for name, differs in {"like the sources": 0, "differs": 1}.items():
        truth = truths(differs)
        records = run.replicate(f"effects-{differs}", partial(one_replication, differs, truth), 100)
        for what in truth:
            ratio = ratio_of_means(records[f"{what}, length"], records[f"{what}, own length"])
            table[name, what] = [mean_with_error(records[what]), with_error(*ratio)]
        rates = [mean_with_error(records[column]) for column in ("rejects", "own rejects")]
        table[name, "equal odds ratios are rejected"] = [rates[0], f"own labels: {rates[1]}"]
    frame = pd.DataFrame(table, ["coverage, or rate", "length over the own labels'"]).T
    run.write("effects", frame.rename_axis(["target", "quantity"]))


if __name__ == "__main__":
    main()
