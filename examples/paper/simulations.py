"""One replication of each of the paper's simulation studies: as published, and by the default."""

from functools import partial

import numpy as np
from reporting import model_for

from guardstats import baselines, evaluation, simulation
from guardstats.exceptions import NotApplicableError

DESIGNS = {
    "I": (simulation.design_i, (0, 0.3, 0.5, 1)),
    "II": (simulation.design_ii, (0, 0.3, 0.5, 1)),
    "III(i)": (partial(simulation.design_iii, variant="i"), (0, 1, 2)),
    "III(ii)": (partial(simulation.design_iii, variant="ii"), (0, 1, 2)),
}
FAMILIES = {
    "random drift": (0, 0.1, 0.2, 0.3),
    "perturbed hull": (1, 2, 4, 6),
    "adversary, centroid": (0.2, 0.5, 1),
    "adversary, target": (0.2, 0.5, 1),
}


def estimates(results, n_draws, skipped, seed):
    """Give each method's coefficients and intervals, or None where it does not apply."""
    default = results.model.fit(rng=seed)
    found = {
        "paper": (results.params, results.conf_int(estimand="guard")),
        "default": (default.params, default.conf_int(estimand="guard")),
        "default, exact": (default.params, default.conf_int(estimand="target")),
    }
    comparators = {
        "target-only": baselines.target_only,
        "pooled": baselines.pooled,
        "TransGLM": partial(baselines.transglm, rng=seed),
        "maximin": partial(baselines.maximin, n_draws=n_draws, rng=seed),
        "RIFL": partial(baselines.rifl, n_draws=n_draws, rng=seed),
        "mixing": partial(baselines.mixing, n_draws=n_draws, rng=seed),
    }
    for name, method in comparators.items():
        try:
            fit = None if name in skipped else method(results)
            found[name] = None if fit is None else (fit.params, fit.conf_int())
        except NotApplicableError:
            found[name] = None
    return found


def futures(sample, uncertainty, family, size, seed):
    if family == "random drift":
        return simulation.random_drift(sample, size, rng=seed)
    if family == "perturbed hull":
        return simulation.perturbed_hull(sample, uncertainty, size, rng=seed)
    center = family.removeprefix("adversary, ")
    return simulation.adversarial_hull(sample, uncertainty, size, center=center, rng=seed)


def in_the_future(sample, results, found, seed):
    for family, sizes in FAMILIES.items():
        for size in sizes:
            later = futures(sample, results.uncertainty, family, size, seed + 1).to_numpy()
            for method, estimate in found.items():
                record = {"study": "future", "family": family, "size": size, "method": method}
                if estimate is not None:
                    params, limits = estimate
                    scored = *np.tile(limits.to_numpy().T, len(later)), later.ravel()
                    record["regret"] = simulation.worst_case_regret(sample, params, later)
                    record["winkler"] = evaluation.winkler_score(*scored)
                    record["coverage"] = evaluation.coverage(*scored)
                yield record


def one_replication(name, quick, seed):
    design, levels = DESIGNS[name]
    n_unlabeled, n_draws = (300, 10) if quick else (10_000, 500)
    for level in levels:
        sample = design(level, n_unlabeled=n_unlabeled, rng=seed)
        results = model_for(sample).fit(preset="paper", retune=True, rng=seed)
        # TransGLM takes most of the time, so the quick mode tries it in one setting.
        skipped = ["TransGLM"] if quick and (name, level) != ("I", 0) else []
        found = estimates(results, n_draws, skipped, seed)
        for method, estimate in found.items():
            record = {"study": "present", "design": name, "level": level, "method": method}
            if estimate is not None:
                params, limits = estimate
                record["error"] = sample.error(params)
                record["coverage"] = evaluation.coverage(limits[0], limits[1], sample.library[0])
                record["length"] = (limits[1] - limits[0]).mean()
            yield record
        if name == "I" and level == 0:
            yield from in_the_future(sample, results, found, seed)
