"""Measure the default fit's error, coverage and length.

Designs I and II with 10,000 unlabeled rows a domain, and the NHANES example; 200 replications.
"""

import sys
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import HDL, model_for, ratio_of_means, start, with_error
from shortcut import SharedLearners

from guardstats import baselines, datasets, evaluation, simulation
from guardstats.aggregation.simplex import penalized_weights

DESIGNS = {"I": simulation.design_i, "II": simulation.design_ii}
ALPHAS = (0, 0.3, 0.6, 1)
PENALTIES = (0.1, 1, 10)
GAPS = (2, 3, 4, 6)
N_LABELED, N_TEST, N_MOVED = 200, 1_000, 5


def length(limits):
    return (limits[1] - limits[0]).mean()


def one_replication(name, n_unlabeled, seed):
    """Fit on 200 target labels. Another 1,000 labeled target rows stay outside, for prediction."""
    design = partial(DESIGNS[name], n_target=N_LABELED + N_TEST, n_unlabeled=n_unlabeled, rng=seed)
    base, test = design(0), np.arange(N_LABELED, N_LABELED + N_TEST)
    shared = SharedLearners(model_for(base, base.data.drop(index=test)), seed)
    for alpha in ALPHAS:
        sample = design(alpha)
        results = shared.fit(sample.data["y"].to_numpy()[:N_LABELED])
        alone, new = baselines.target_only(results), sample.data.iloc[test]
        target = results.conf_int(estimand="target")
        predicted = results.get_prediction(new).conf_int(obs=True)
        yield {
            "kind": "fit",
            "alpha": alpha,
            "error": sample.error(results.params),
            "alone": sample.error(alone.params),
            "length": length(results.conf_int()),
            "alone_length": length(alone.conf_int()),
            "target": evaluation.coverage(target[0], target[1], sample.library[0]),
            "prediction": evaluation.coverage(*predicted.T, new["y"]),
            "variance": (results.bse**2).mean(),
            "squared": ((results.params - sample.library[0]) ** 2).mean(),
        }
        if alpha == 0:
            yield from at_fixed_penalties(sample, results)
    if name == "II":
        yield from with_one_coefficient_moved(base, shared)


def at_fixed_penalties(sample, results):
    """Keep what is needed to find β* later, once the replications have given the true V."""
    errors = results.library - sample.library
    gaps = sample.library.sub(sample.library[0], axis=0)
    for penalty in PENALTIES:
        yield {
            "kind": "fixed",
            "penalty": penalty,
            "limits": results.refit(penalty=penalty).conf_int().to_numpy(),
            "library": sample.library.to_numpy(),
            "errors": (errors.T @ sample.second_moment @ errors).to_numpy(),
            "distance": (gaps.T @ sample.second_moment @ gaps).to_numpy(),
        }


def with_one_coefficient_moved(sample, shared):
    rows = sample.data.iloc[:N_LABELED]
    # The standard error of target-only OLS: noise .25, plus the nonlinear part's 5 × .26².
    variance = np.diag(np.linalg.inv(sample.second_moment)) * 0.588 / (N_LABELED - 21)
    for gap in GAPS:
        covered = []
        for j, term in enumerate(sample.library.index[:N_MOVED]):
            step = gap * np.sqrt(variance[j])
            results = shared.fit((rows["y"] + step * rows[term]).to_numpy())
            truth = sample.library.loc[term, 0] + step
            both = [results.conf_int(estimand=e).loc[term] for e in ("target", "guard")]
            covered.append([low <= truth <= high for low, high in both])
        target, guard = np.mean(covered, axis=0)
        yield {"kind": "moved", "gap": gap, "target": target, "guard": guard}


def coverage_of_population_guard(records):
    uncertainty = np.mean(list(records["errors"]), axis=0)
    for row in records.itertuples():
        weights = penalized_weights(uncertainty, np.array(row.distance), row.penalty)
        yield evaluation.coverage(*np.transpose(row.limits), np.array(row.library) @ weights)


def hdl_split(seed):
    scores = evaluation.backtest(
        HDL,
        datasets.load_nhanes(),
        domain="ethnicity",
        targets="Asian",
        borrow="others",
        n_splits=1,
        rng=seed,
    )
    return [dict(zip(scores["method"], scores["relative_excess_risk"], strict=True))]


def mean(values):
    values = pd.Series(list(values))
    return values.mean(), values.sem()


def design_checks(name, records):
    """Yield (what, (value, error))."""
    for alpha, rows in records[records["kind"] == "fit"].groupby("alpha"):
        where = f"Design {name}, α = {alpha:g}"
        ratio = ratio_of_means(rows["error"], rows["alone"])
        yield f"{where}: error over target-only's", ratio
        yield f"{where}: 'target' coverage of β₀", mean(rows["target"])
        yield f"{where}: prediction interval coverage", mean(rows["prediction"])
        if alpha == 0:
            ratio = ratio_of_means(rows["length"], rows["alone_length"])
            yield f"{where}: 'guard' length over target-only's", ratio
            ratio = ratio_of_means(rows["variance"], rows["squared"])
            yield f"{where}: bse² over the mean squared error", ratio
    for penalty, rows in records[records["kind"] == "fixed"].groupby("penalty"):
        covered = mean(coverage_of_population_guard(rows))
        yield f"Design {name}, λ = {penalty:g}: 'guard' coverage of β*", covered
    if name == "II":
        for gap, rows in records[records["kind"] == "moved"].groupby("gap"):
            where = f"Design II, one coefficient off by {gap:g} SE"
            yield f"{where}: its 'target' coverage", mean(rows["target"])
            yield f"{where}: 'guard' coverage of β₀", mean(rows["guard"])


def hdl_checks(records):
    yield "HDL: relative excess risk", mean(records["guard"])
    for method in ("target_only", "pooled", "pooled_intercepts"):
        ratio = ratio_of_means(records["guard"], records[method])
        yield f"HDL: excess risk over {method}'s", ratio


def main():
    run, checks = start(__doc__), []
    for name in DESIGNS:
        study = partial(one_replication, name, 500 if run.quick else 10_000)
        checks += design_checks(name, run.replicate(f"validation-{name}", study, 200))
    checks += hdl_checks(run.replicate("validation-hdl", hdl_split, 200))
    run.write(
        "validation",
        pd.DataFrame({"what": what, "measured": with_error(*value)} for what, value in checks),
        index=False,
    )


if __name__ == "__main__":
    main()
