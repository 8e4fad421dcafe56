"""The second stage as a set of choices, of which the paper's recipe is one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from guardstats._arguments import one_of, whole_number
from guardstats._doubts import listing
from guardstats._parallel import in_threads
from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.crossfit import Nuisances, Plan, cross_fit
from guardstats.dml.evidence import Evidence, gather_evidence
from guardstats.dml.learners.outcome import additive_then_trees, plain_boosting
from guardstats.dml.learners.propensity import logistic_odds
from guardstats.dml.learners.scikit import Classifier, Regressor, check_estimator, classifies
from guardstats.dml.library.columns import Parts, estimate_library
from guardstats.dml.library.covariance import Moments
from guardstats.dml.library.library import Library
from guardstats.dml.library.reweighting import Reweighted, reweight, target_span
from guardstats.dml.library.unborrowed import involved_terms, unknown_directions
from guardstats.dml.paper.algorithm import estimate_as_published
from guardstats.dml.paper.correction import correct_uncertainty
from guardstats.dml.samples import labeled_sample
from guardstats.exceptions import InputError
from guardstats.families.regression import regress


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` that `refit` cannot change. The learners are kept as text."""

    n_folds: int = 2
    n_repeats: int = 1
    n_draws: int = 50
    preset: str | None = None
    bias_correction: bool = False
    seed: int = 0
    outcome_learner: str | None = None
    ratio_learner: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("n_folds", 2), ("n_repeats", 1), ("n_draws", 2)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        one_of("preset", self.preset, (None, "paper"))
        one_of("bias_correction", self.bias_correction, (False, True))
        object.__setattr__(self, "bias_correction", bool(self.bias_correction))


@dataclass(frozen=True)
class Carried:
    """The sources, carried to the target: all the work that its labels have no part in."""

    nuisances: Nuisances
    sources: list[Reweighted]
    moments: Moments | None = None

    def reordered(self, rows: Array) -> "Carried":
        """Follow the target's rows into another order, as when other rows are labeled."""
        transports = [replace(t, pool_mean=t.pool_mean[rows]) for t in self.nuisances.transports]
        folds = [[own[rows], *others] for own, *others in self.nuisances.folds]
        return replace(self, nuisances=Nuisances(folds, transports))


@dataclass(frozen=True)
class Procedure:
    """How to cross-fit, and how to go from the nuisance fits to the library."""

    plan: Plan
    estimator: Callable[..., Library]
    scales_ratio: bool
    n_draws: int
    bias_correction: bool

    def carry(
        self, study: Study, n_jobs: int | None = None, progress: bool | None = False
    ) -> Carried:
        """Fit the sources' learners, and reweight their rows. No target label is used."""
        learned = study.for_learners()
        nuisances, span = cross_fit(learned, self.plan, n_jobs, progress), target_span(learned)
        parts = list(zip(learned.sources, study.sources, nuisances.transports, strict=True))
        sources = in_threads(lambda of: reweight(learned, of[0], of[1], of[2], span), parts, n_jobs)
        return Carried(nuisances, list(sources))

    def library(
        self, study: Study, shared: Carried, n_jobs: int | None = None
    ) -> tuple[Library, Evidence]:
        """Estimate the library, and gather what the diagnostics need."""
        carried, nuisances, sources = study.for_learners(), shared.nuisances, shared.sources
        sample = labeled_sample(study, study.target, study.root)
        regression = regress(study.family, sample, _rough_noise(study, sources))
        parts = Parts(study, carried, nuisances, sample, regression, sources, shared.moments)
        library = self.estimator(parts, self.n_draws, self.plan.seed, n_jobs)
        _require_evidence(study, library)
        evidence = gather_evidence(parts, library)
        if not self.bias_correction:
            return library, evidence
        doubtful = np.array([bool(s.trouble or s.unidentified.size) for s in sources])
        library, doubts = correct_uncertainty(
            carried, nuisances, library, doubtful, self.plan.pool_start, self.scales_ratio
        )
        return library, replace(evidence, doubts=evidence.doubts + doubts)


def choose_procedure(
    study: Study, options: Options, outcome_learner: Any = None, ratio_learner: Any = None
) -> Procedure:
    """Turn the options into a procedure, refusing those that do not go with the study."""
    study = study.for_learners()
    plan = Plan(
        partial(additive_then_trees, family=study.family),
        logistic_odds,
        options.n_folds,
        options.n_repeats,
        options.seed,
        keep_learners=options.bias_correction,
    )
    estimator: Callable[..., Library] = estimate_library
    if options.bias_correction:
        _require_plain_sampling(study, "bias_correction=True")
    if options.preset == "paper":
        _require_published_setting(study, options)
        start = study.target.n_labeled
        plan = replace(plan, outcome_learner=plain_boosting, pool_start=start, cap_ratio_rows=False)
        estimator = estimate_as_published
    if outcome_learner is not None:
        events = not study.family.linear and study.binary
        method = "predict_proba" if events and classifies(outcome_learner) else "predict"
        check_estimator(outcome_learner, "outcome_learner", method, study.weighted)
        plan = replace(plan, outcome_learner=Regressor(outcome_learner))
    if ratio_learner is not None:
        check_estimator(ratio_learner, "ratio_learner", "predict_proba", study.weighted)
        plan = replace(plan, odds_learner=Classifier(ratio_learner))
    scales_ratio = estimator is estimate_library
    return Procedure(plan, estimator, scales_ratio, options.n_draws, options.bias_correction)


def _require_plain_sampling(study: Study, option: str) -> None:
    used = {
        f"family={study.family.name!r}": not study.family.linear,
        "fitted_sources": bool(study.fitted),
        "groups": study.clustered,
        "strata": study.strata is not None,
        "weights": study.weighted,
        "labeling='mar'": study.labeling == "mar",
        "target_specific": len(study.specific) > 0,
        "a target whose labels do not identify every term": not study.identified,
    }
    if any(used.values()):
        names = " or ".join(name for name, is_used in used.items() if is_used)
        raise InputError(
            f"{option} follows the paper, which does not define it with {names}. Leave out one "
            "or the other."
        )


def _require_published_setting(study: Study, options: Options) -> None:
    _require_plain_sampling(study, "preset='paper'")
    if (options.n_folds, options.n_repeats) != (2, 1):
        raise InputError("preset='paper' has two folds, split once. Leave out n_folds, n_repeats.")
    n_unlabeled = study.target.n_rows - study.target.n_labeled
    if min(n_unlabeled, study.target.n_labeled) < 2 * study.n_terms + 2:
        raise InputError(
            f"preset='paper' needs {2 * study.n_terms + 2} labeled and as many unlabeled target "
            f"rows for {study.n_terms} coefficients; there are {study.target.n_labeled} and "
            f"{n_unlabeled}. Leave preset out."
        )


def _require_evidence(study: Study, library: Library) -> None:
    """Refuse a direction that neither the target's labels nor any source can speak for."""
    unknown = unknown_directions(library.unidentified, list(library.unborrowed[1:]))
    if unknown.size:
        terms = listing(study.names[j] for j in involved_terms(library.root, unknown))
        raise InputError(
            f"Nothing identifies {terms}: not the target's labels, and no source, because the "
            "sources lack such rows, are separated there, or target_specific names the term. "
            "Label such target rows, merge levels, or take the term out of target_specific."
        )


def _rough_noise(study: Study, sources: Sequence[Reweighted]) -> float:
    """Give a dispersion from the sources, for a target that has no residual of its own."""
    if study.family.linear and sources:
        return float(np.mean([source.mean_square for source in sources]))
    outcome = np.concatenate([source.outcome for source in study.sources or study.domains])
    ones = np.ones(len(outcome))
    mean = outcome.sum() / max(len(outcome), 1)
    return study.family.dispersion(outcome, mean * ones, ones) or study.family.firth_unit
