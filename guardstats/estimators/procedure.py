"""The second stage as a set of choices, of which the paper's recipe is one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from guardstats._arguments import one_of, whole_number
from guardstats._doubts import listing
from guardstats._memory import Memory
from guardstats._typing import Array
from guardstats.data.checks import check_size
from guardstats.data.ordering import in_order_of_content, renumbered, with_few_carried
from guardstats.data.study import Pooled, Study
from guardstats.estimators.carriers import Carried, Carrier, carrier_for
from guardstats.estimators.columns.parts import unknown_directions
from guardstats.estimators.columns.pooled import (
    Blending,
    Plain,
    member_weights,
    plain_fits,
    pool_of,
    pooled_column,
    with_shares,
)
from guardstats.estimators.columns.raked import with_review
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.sources import Overlap
from guardstats.estimators.evidence import Evidence, gather_evidence
from guardstats.estimators.guide.point import residual_deviation
from guardstats.estimators.guide.prior import SourcePrior
from guardstats.estimators.learners.crossfit import Plan, cross_fit
from guardstats.estimators.learners.outcome import plain_boosting, remembering
from guardstats.estimators.learners.propensity import labeled_sample, logistic_odds
from guardstats.estimators.learners.scikit import Classifier, Regressor, check_estimator, classifies
from guardstats.estimators.library.assembly import assemble_library, target_rows
from guardstats.estimators.library.library import Library
from guardstats.estimators.library.pool import Pool
from guardstats.estimators.paper import correct_uncertainty, estimate_as_published
from guardstats.exceptions import InputError
from guardstats.models.geometry import involved_terms
from guardstats.models.regression import Regression, regress


@dataclass(frozen=True)
class Options:
    """The arguments of `fit` that `refit` cannot change. The learners are kept as text."""

    n_folds: int = 2
    n_repeats: int = 1
    n_draws: int = 50
    preset: str | None = "adaptive"
    bias_correction: bool = False
    seed: int = 0
    outcome_learner: str | None = None
    ratio_learner: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("n_folds", 2), ("n_repeats", 1), ("n_draws", 2)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        one_of("preset", self.preset, (None, "adaptive", "paper"))
        one_of("bias_correction", self.bias_correction, (False, True))
        object.__setattr__(self, "bias_correction", bool(self.bias_correction))

    @property
    def follows_paper(self) -> bool:
        """Whether some step is taken as published, and so only where the paper defines it."""
        return self.preset == "paper" or self.bias_correction


@dataclass(frozen=True)
class Procedure:
    """How to cross-fit, and how to go from the nuisance fits to the library."""

    plan: Plan
    carrier: Carrier
    as_published: bool
    n_draws: int
    bias_correction: bool
    memory: Memory

    def bounded(self, study: Study) -> Study:
        """Pool the sources that are not worth carrying. The paper's steps carry them all."""
        study = study if self.as_published or self.bias_correction else with_few_carried(study)
        check_size(study.labels, study.n_terms)
        return study

    def prepared(self, study: Study) -> tuple[Study, Array, Array]:
        """Bound a study, and put it in order; give what `in_order_of_content` does."""
        if self.as_published:
            return *renumbered(self.bounded(study)), np.arange(study.target.n_rows)
        return in_order_of_content(self.bounded(study))

    def carry(
        self, study: Study, n_jobs: int | None = None, progress: bool | None = False
    ) -> Carried:
        """Fit the sources' learners, and reweight their rows. No target label is used."""
        nuisances = cross_fit(study.for_learners(), self.plan, n_jobs, progress)
        carried = self.carrier.carry(study, nuisances, n_jobs)
        if study.pooled is None:
            return carried
        plains = plain_fits(study.pooled.whole, self.carrier.plain, self.memory, n_jobs)
        return replace(carried, plains=plains)

    def reuse(self, carried: Carried, study: Study, rows: Array) -> Carried:
        """Keep the learners for a study whose target has these of their rows, in this order."""
        transports = carried.nuisances.transports
        if all(len(transport.target_mean) == len(rows) for transport in transports):
            return replace(carried, models=[replace(r, mean=r.mean[rows]) for r in carried.models])
        transports = [replace(t, target_mean=t.target_mean[rows]) for t in transports]
        again = self.carrier.carry(study, replace(carried.nuisances, transports=transports), None)
        return replace(again, plains=carried.plains)

    def library(
        self, study: Study, carried: Carried, n_jobs: int | None = None
    ) -> tuple[Library, Evidence]:
        """Add the target's labels: estimate the library, and gather what the diagnostics need."""
        learned, nuisances = study.for_learners(), carried.nuisances
        sample = labeled_sample(study, study.target, study.root)
        noise = _rough_noise(study, carried.overlaps)
        regression = regress(study.family, sample, noise)
        if len(study.labels) == 1:
            _require_own_fit(study, regression)
        if self.as_published or self.bias_correction:
            # The paper carries every source in full.
            carried = replace(carried, fits=())
        columns = with_review(study, self.carrier.columns(study, sample, regression, carried))
        draws = self.n_draws, self.plan.seed, n_jobs
        if self.as_published:
            library = estimate_as_published(learned, nuisances, regression, *draws)
        elif study.pooled:
            columns, library = _with_pool(study, study.pooled, columns, carried.plains, draws)
        else:
            library = assemble_library(study, columns, *draws)
        _require_evidence(study, library)
        library = replace(library, rows=target_rows(study, sample, library))
        evidence = gather_evidence(study, self.carrier, carried, columns, library)
        if not self.bias_correction:
            return library, evidence
        doubtful = np.array(
            [r.support.doubted or r.support.not_estimated().size > 0 for r in carried.models]
        )
        library, doubts = correct_uncertainty(
            learned, nuisances, library, doubtful, self.plan.first_row, not self.as_published
        )
        return library, replace(evidence, doubts=evidence.doubts + doubts)


def _with_pool(
    study: Study, pooled: Pooled, carried: Columns, plains: Sequence[Plain], draws: tuple[Any, ...]
) -> tuple[Columns, Library]:
    """Add the pool's column, and assemble the library.

    Cells differ by site and by period, so their pool is not their mean, but what the prior predicts
    from them of the target. That needs the metric of a first library.
    """

    def assembled(pool: Pool, *weighting: Array) -> tuple[Columns, Library]:
        column = pooled_column(study, pooled, carried, plains, pool, Blending.of(pool, *weighting))
        columns = replace(carried, sources=[*carried.sources, column])
        return columns, replace(assemble_library(study, columns, *draws), pool=pool)

    pool, carried = pool_of(study, pooled, carried, plains)
    columns, library = assembled(
        pool, study.root, member_weights(pool), np.eye(study.n_terms)[None]
    )
    if not study.has_cells:
        return columns, library
    weights = SourcePrior.of(library, residual_deviation(library)).member_weights()
    return assembled(with_shares(pool, weights), library.root, weights, library.projectors)


def choose_procedure(
    study: Study,
    options: Options,
    outcome_learner: Any = None,
    ratio_learner: Any = None,
    memory: Memory | None = None,
) -> Procedure:
    """Turn the options into a procedure, refusing those that do not go with the study."""
    family = study.imputer if study.surrogate_names else study.family
    study, carrier = study.for_learners(), carrier_for(study.family)
    plan = Plan(
        carrier.outcome_learner(family),
        logistic_odds,
        options.n_folds,
        options.n_repeats,
        options.seed,
        keep_learners=options.bias_correction,
    )
    if carrier.refusal and (outcome_learner is not None or options.follows_paper):
        raise InputError(carrier.refusal)
    if options.bias_correction:
        _require_plain_sampling(study, "bias_correction=True")
    if options.preset == "paper":
        _require_published_setting(study, options)
        start = study.target.n_labeled
        plan = replace(plan, outcome_learner=plain_boosting, first_row=start, cap_ratio_rows=False)
    if outcome_learner is not None:
        events = not study.family.linear and study.binary
        method = "predict_proba" if events and classifies(outcome_learner) else "predict"
        check_estimator(outcome_learner, "outcome_learner", method, study.weighted)
        plan = replace(plan, outcome_learner=Regressor(outcome_learner))
    if ratio_learner is not None:
        check_estimator(ratio_learner, "ratio_learner", "predict_proba", study.weighted)
        plan = replace(plan, odds_learner=Classifier(ratio_learner))
    if memory:
        plan = replace(plan, outcome_learner=remembering(plan.outcome_learner, memory, family))
    steps = options.preset == "paper", options.n_draws, options.bias_correction
    return Procedure(plan, carrier, *steps, memory or Memory())


def _require_plain_sampling(study: Study, option: str) -> None:
    used = {
        "no source": len(study.labels) == 1,
        "candidates": study.has_candidates,
        f"family={study.family.name!r}": not study.family.linear,
        "period": study.has_cells,
        "fitted_sources": bool(study.fitted),
        "surrogates": bool(study.surrogate_names),
        "verified": bool(study.verified),
        "groups": study.sampling.clustered,
        "strata": study.sampling.n_strata > 0,
        "weights": study.weighted,
        "labels that follow the covariates (labeling='mar')": study.labeling == "mar",
        "label_chance": study.has_chances,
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


def _require_own_fit(study: Study, regression: Regression) -> None:
    """Refuse labels that cannot stand alone, in a study with no source."""
    if study.is_worth_naming(0, regression.unidentified):
        involved = involved_terms(study.root, regression.unidentified)
        fault = f"do not identify {listing(study.names[j] for j in involved)}"
    elif regression.degrees_of_freedom == 0:
        fault = "leave no residual by which to judge any term"
    elif study.family.linear and not study.binary and np.ptp(study.target.outcome) == 0:
        fault = "are all equal"
    else:
        return
    raise InputError(
        f"The target's {study.target.n_labeled:,} label(s) {fault}, and there is no source to "
        "borrow from. Label more rows, merge levels or drop terms; or if the data hold other "
        "populations, name them by domain=."
    )


def _require_evidence(study: Study, library: Library) -> None:
    """Refuse a direction that neither the target's labels nor any source can estimate."""
    lends = np.einsum("kpp->k", library.unborrowed[1:]) < study.n_terms - 0.5
    if library.has_sources and not (lends.any() or library.labels.degrees_of_freedom):
        raise InputError(
            f"The target's {study.target.n_labeled:,} label(s) leave no residual, and no source "
            "lends anything: they have too few events, or too little overlap with the target. "
            "Merge small domains, drop terms, or label more rows."
        )
    unknown = unknown_directions(library.labels.unidentified, list(library.unborrowed[1:]))
    if unknown.size and library.has_sources:
        involved = involved_terms(library.root, unknown)
        terms = listing(study.names[j] for j in involved)
        if not study.is_worth_naming(len(study.domains), unknown):
            raise InputError(
                f"Nothing identifies {terms}: the target has no follow-up there, and no source "
                "lends it. Shorten the horizon, or leave out target_specific."
            )
        raise InputError(
            f"Nothing identifies {terms}: not the target's labels, and no source, because the "
            "sources lack such rows, or target_specific names the term. "
            "Label such target rows, merge levels, or take the term out of target_specific."
        )


def _rough_noise(study: Study, sources: Sequence[Overlap]) -> float:
    """Give a dispersion from the sources, for a target that has no residual of its own."""
    if study.family.linear and sources:
        return float(np.mean([source.mean_square for source in sources]))
    outcome = np.concatenate([source.outcome for source in study.every_source or study.domains])
    ones = np.ones(len(outcome))
    mean = outcome.sum() / max(len(outcome), 1)
    return study.family.dispersion(outcome, mean * ones, ones) or study.family.firth_unit
