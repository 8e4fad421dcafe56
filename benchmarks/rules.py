"""Measure the error, coverage and length of Cp and of the guided rule.

Designs I and II with 10,000 unlabeled rows a domain; 200 replications.
"""

import sys
from functools import partial
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import numpy as np
import pandas as pd
from reporting import model_for, ratio_of_means, start, with_error
from shortcut import SharedLearners

from guardstats import baselines, evaluation, simulation
from guardstats.estimators.simplex import penalized_weights

DESIGNS = {"I": simulation.design_i, "II": simulation.design_ii}
ALPHAS = (0, 0.3, 0.6, 1)
PENALTIES = (0.1, 1, 10)
GAPS = (1, 2, 3, 4, 6)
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
        by_cp = shared.fit(sample.data["y"].to_numpy()[:N_LABELED])
        alone, new = baselines.target_only(by_cp), sample.data.iloc[test]
        for rule, results in both_rules(by_cp):
            target = results.conf_int(estimand="target")
            predicted = results.get_prediction(new).conf_int(obs=True)
            yield {
                "kind": "fit",
                "rule": rule,
                "alpha": alpha,
                "error": sample.error(results.params),
                "alone": sample.error(alone.params),
                "mixed": sample.error(baselines.mixed(by_cp).params),
                "length": length(results.conf_int()),
                "alone_length": length(alone.conf_int()),
                "target": evaluation.coverage(target[0], target[1], sample.library[0]),
                "prediction": evaluation.coverage(*predicted.T, new["y"]),
                "variance": (results.bse**2).mean(),
                "squared": ((results.params - sample.library[0]) ** 2).mean(),
            } | for_population_guard(sample, results)
        for penalty in PENALTIES * (alpha == 0):
            fixed = for_population_guard(sample, by_cp.refit(penalty=penalty))
            yield {"kind": "fixed", "rule": "cp"} | fixed
    if name == "II":
        yield from with_one_coefficient_moved(base, shared)


def both_rules(by_cp):
    return ("cp", by_cp), ("guided", by_cp.refit(penalty="guided"))


def for_population_guard(sample, results):
    """Keep what is needed to find β* later, once the replications have given the true V."""
    errors = results.library - sample.library
    gaps = sample.library.sub(sample.library[0], axis=0)
    return {
        "penalty": results.penalty,
        "limits": results.conf_int().to_numpy(),
        "library": sample.library.to_numpy(),
        "errors": (errors.T @ sample.second_moment @ errors).to_numpy(),
        "distance": (gaps.T @ sample.second_moment @ gaps).to_numpy(),
    }


def with_one_coefficient_moved(sample, shared):
    rows = sample.data.iloc[:N_LABELED]
    # The standard error of target-only OLS: noise .25, plus the nonlinear part's 5 × .26².
    variance = np.diag(np.linalg.inv(sample.second_moment)) * 0.588 / (N_LABELED - 21)
    for gap in GAPS:
        covered = {"cp": [], "guided": []}
        for j, term in enumerate(sample.library.index[:N_MOVED]):
            step = gap * np.sqrt(variance[j])
            truth = sample.library.loc[term, 0] + step
            for rule, results in both_rules(shared.fit((rows["y"] + step * rows[term]).to_numpy())):
                both = [results.conf_int(estimand=e).loc[term] for e in ("target", "guard")]
                covered[rule].append([low <= truth <= high for low, high in both])
        for rule, hits in covered.items():
            target, guard = np.mean(hits, axis=0)
            yield {"kind": "moved", "rule": rule, "gap": gap, "target": target, "guard": guard}


def coverage_of_population_guard(records):
    uncertainty = np.mean(list(records["errors"]), axis=0)
    for row in records.itertuples():
        weights = penalized_weights(uncertainty, np.array(row.distance), row.penalty)
        yield evaluation.coverage(*np.transpose(row.limits), np.array(row.library) @ weights)


def mean(values):
    values = pd.Series(list(values))
    return values.mean(), values.sem()


def design_checks(name, records):
    """Yield (what, (value, error))."""
    for alpha, rows in records[records["kind"] == "fit"].groupby("alpha"):
        where = f"Design {name}, α = {alpha:g}"
        ratio = ratio_of_means(rows["error"], rows["alone"])
        yield f"{where}: error over target-only's", ratio
        yield f"{where}: error over the mixed model's", ratio_of_means(rows["error"], rows["mixed"])
        yield f"{where}: 'guard' coverage of β*", mean(coverage_of_population_guard(rows))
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


def main():
    run, table = start(__doc__), {}
    for name in DESIGNS:
        study = partial(one_replication, name, 500 if run.quick else 10_000)
        for rule, records in run.replicate(f"validation-{name}", study, 200).groupby("rule"):
            for what, value in design_checks(name, records):
                table.setdefault(what, {})[rule] = with_error(*value)
    run.write("validation", pd.DataFrame(table).T.rename_axis("what"))


if __name__ == "__main__":
    main()
