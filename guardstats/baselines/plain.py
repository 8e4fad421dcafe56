"""The comparators that are one fit of the working model."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._arguments import one_of, seed_of
from guardstats._doubts import Doubt, announce, doubt, listing
from guardstats._typing import Array, Seed
from guardstats.baselines.results import (
    fitted,
    model_of,
    results_of,
    target_scale,
    with_partner,
)
from guardstats.data.formula.coding import TermColumns
from guardstats.data.formula.recipe import Recipe
from guardstats.data.study import Study
from guardstats.estimators.averages import firth_pull
from guardstats.estimators.balance import measure_balance
from guardstats.estimators.doubts import leverage_doubts, target_doubts
from guardstats.estimators.learners.propensity import (
    effective_size,
    label_rows,
    label_shares,
    labeled_sample,
)
from guardstats.exceptions import InputError, NotApplicableError, SeparationWarning
from guardstats.inference.laws import Pieces, Student
from guardstats.inference.own import OwnFit, thin_contrasts
from guardstats.model import GUARD, inputs_of
from guardstats.models.geometry import whiten
from guardstats.models.matrices import with_columns
from guardstats.models.regression import Regression, regress
from guardstats.models.rows import Sample, stack
from guardstats.results.base import fit_of
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults, record_of

# The variance of a step of the baseline that no label reaches.
_FLAT = 1e4


def _own_fit(study: Study, sample: Sample, fit: Regression) -> OwnFit:
    constant = study.constant(study.root)
    constant = np.zeros(study.n_terms) if constant is None else constant
    pull = firth_pull(study.family, sample, fit.coefficients) * constant
    about = fit.degrees_of_freedom, fit.unidentified, constant, pull, None
    return OwnFit(fit.coefficients, fit.covariance, *about, *thin_contrasts(study, study.root))


def _labeling_doubts(study: Study, regression: Regression) -> tuple[Doubt, ...]:
    """With no source there is no fit to doubt the target's labels, so a comparator does."""
    share = label_shares(study, study.target)
    balance = measure_balance(study.for_learners(), share, [])
    return target_doubts(study, regression, effective_size(share), balance)


def _one_fit(
    model: GUARD, method: str, note: str, root: Array, sample: Sample, target: Sample, **about: Any
) -> BaselineResults:
    """Fit the `sample`, of which `target` is the target's part. `about` goes to the results."""
    study, is_own = inputs_of(model).study, method == "target-only"
    family, n_terms = study.family, len(root)
    fit = regress(family, sample, always_firth=is_own)
    if np.abs(fit.unidentified[family.terms]).sum() > 1e-6 or fit.degrees_of_freedom == 0:
        raise NotApplicableError(
            f"The method {method!r} cannot identify every coefficient from its labels, of which "
            f"{target.n_labels} are the target's. Drop terms, or use GUARD's own fit."
        )
    if fit.unidentified.size:
        steps = np.arange(len(fit.coefficients)) < family.terms.start
        fit = fit.levelled(sample, steps / np.linalg.norm(steps))
        note += " Beyond their follow-up the baseline keeps its level, and its error is unbounded."
    coefficients = fit.coefficients[:n_terms]
    used = n_terms * len(target.outcome) / len(sample.outcome)
    doubts = leverage_doubts(fit) + doubt(
        SeparationWarning,
        [method] if np.abs(fit.separated[family.terms]).sum() > 1e-2 else [],
        "The outcome is separated, as when a level has no event, so the {} fit is Firth's.",
    )
    if is_own and len(study.labels) == 1:
        doubts = tuple(dict.fromkeys(doubts + _labeling_doubts(study, fit)))
    announce(doubts)
    errors = study.sampling.errors
    if family.floors_errors:
        errors = re.sub(r"(HC|CR)3", "robust", errors)
    unseen = fit.unidentified[:n_terms]
    covariance = fit.covariance[:n_terms, :n_terms] + _FLAT * unseen @ unseen.T
    own = _own_fit(study, sample, fit) if is_own else None
    law = Student() if own else Pieces(coefficients[None], covariance[None], fit.degrees_of_freedom)
    return results_of(
        model,
        method=method,
        note=f"{fit.method} {note} Standard errors are {errors}.",
        root=root,
        coefficients=coefficients,
        scale=target_scale(target, coefficients, used),
        law=law,
        covariance=covariance,
        doubts=doubts,
        own=own,
        **about,
    )


@with_partner
def target_only(model: GUARD) -> BaselineResults:
    """Fit the model on the target's labels alone, with HC3 standard errors and t intervals.

    That is OLS; or with a link, Firth's fit. The other comparators use Firth's fit only where
    maximum likelihood is not finite.

    Parameters
    ----------
    model : GUARD
        Its groups, weights and labeling are respected.

    Returns
    -------
    BaselineResults
        The fit.
    """
    model, study = model_of(model)
    target = labeled_sample(study, study.target, study.root)
    note = "on the target's labels alone."
    alone = label_rows(study, study.target, study.root).design
    return _one_fit(model, "target-only", note, study.root, target, target, fitted_alone=(alone,))


@with_partner
def pooled(model: GUARD, *, domain_intercepts: bool = False) -> BaselineResults:
    """Fit the model on the labels of all domains together.

    Parameters
    ----------
    model : GUARD
        Its groups, weights and labeling are respected. Weights are scaled within each domain.
    domain_intercepts : bool
        Give each source an intercept of its own. The results hold the target's.

    Returns
    -------
    BaselineResults
        The fit. Its intervals are for the pooled coefficient, not for the target's.
    """
    one_of("domain_intercepts", domain_intercepts, (False, True))
    model, study = model_of(model, needs_rows="Pooling")
    samples = [labeled_sample(study, domain, study.root) for domain in study.domains]
    sizes = np.array([sample.n_labels for sample in samples])
    # In this order the units are in order too, which spares the regression a sort of all rows.
    order = np.argsort(study.ranks[: len(sizes)])
    everything = stack([samples[i] for i in order])
    alone = None
    if domain_intercepts:
        dummies = np.repeat(np.eye(len(sizes))[1:, order], sizes[order], axis=1).T
        everything = replace(everything, design=with_columns(everything.design, dummies))
        rows = [label_rows(study, domain, study.root).design for domain in study.domains]
        alone = (np.hstack([np.vstack(rows), np.repeat(np.eye(len(sizes)), sizes, axis=0)[:, 1:]]),)
    method = "pooled, domain intercepts" if domain_intercepts else "pooled"
    note = "on all labels. Its intervals need not cover the target's coefficient."
    about = {"weights": sizes / sizes.sum(), "fitted_alone": alone}
    return _one_fit(model, method, note, study.root, everything, samples[0], **about)


@with_partner
def recalibration(model: GUARD, *, score: str = "score") -> BaselineResults:
    """Regress the outcome on an intercept and a deployed score alone, in the target.

    Parameters
    ----------
    model : GUARD
        A model that has the score among its terms.
    score : str
        The name of the score's coefficient.

    Returns
    -------
    BaselineResults
        The fit, with two coefficients; with `status`, the steps replace the intercept.
    """
    model, study = model_of(model)
    recipe = study.family.with_baseline(_score_recipe(inputs_of(model).recipe, score))
    rows = label_rows(study, study.target, None)
    scores, size = rows.design[:, study.names.index(score)], recipe.terms[0].width
    design = np.column_stack([np.full((len(scores), size), 1 / size), scores])
    if len(np.unique(scores)) < 2:
        raise NotApplicableError("Recalibration needs target labels at two scores or more.")
    root = study.family.root(design, rows.weights)
    target = study.family.likelihood_rows(replace(rows, design=whiten(design, root)), study.target)
    note = "on the deployed score alone, in the target."
    about = {"recipe": recipe, "fitted_alone": (whiten(design, root),)}
    return _one_fit(model, "recalibration", note, root, target, target, **about)


def _score_recipe(recipe: Recipe, score: str) -> Recipe:
    """Cut the recipe down to an intercept and the score."""
    starts = np.cumsum([0, *(block.width for block in recipe.terms)])[:-1]
    single = {
        recipe.names[start]: block
        for start, block in zip(starts, recipe.terms, strict=True)
        if block.width == 1 and len(block.factors) == 1
    }
    if score not in single:
        raise InputError(
            f"score must name the term that holds the deployed score; got {score!r}. "
            f"Choose from {listing(single)}."
        )
    block = single[score]
    factor = recipe.factors[block.factors[0]]
    # Arrays are matched by position, so they keep all their columns.
    needed = recipe.kinds if recipe.formula is None else factor.columns
    return replace(
        recipe,
        names=("Intercept", score),
        factors=(factor,),
        terms=(TermColumns((), (), (), 1), TermColumns((0,), block.contrasts, (0,), 1)),
        kinds={name: recipe.kinds[name] for name in needed if name in recipe.kinds},
    )


def prediction_powered(model: GUARD | GUARDResults, *, rng: Seed = 0) -> BaselineResults:
    """Estimate the target's coefficients from its labels and its surrogates, with t intervals.

    The sources only teach how to combine the surrogates, so this is consistent whatever they do.
    With no source, each surrogate gets a coefficient of its own.

    Parameters
    ----------
    model : GUARD or GUARDResults
        A model with `surrogates`. Results save the work of fitting the sources' learners again.
    rng : int, Generator or None
        The seed of those learners.

    Returns
    -------
    BaselineResults
        The fit: the first column of the model's library.
    """
    built, study = model_of(model)
    if not study.surrogate_names:
        raise NotApplicableError(
            "prediction_powered needs a model that was built with surrogates=."
        )
    if not study.identified:
        raise NotApplicableError(
            f"The target's {study.target.n_labeled} labels do not identify every coefficient. Drop "
            "terms, or label more rows."
        )
    results = fitted(model, seed_of(rng))
    record, fit = record_of(results), fit_of(results)
    own, target = record.own, labeled_sample(study, study.target, fit.root)
    return results_of(
        built,
        method="prediction-powered",
        note="The target's labels, with its surrogates. Its intervals are for the target.",
        root=fit.root,
        coefficients=own.center,
        scale=target_scale(target, own.center, study.n_terms),
        law=Student(),
        covariance=own.covariance,
        doubts=record.evidence.data_doubts + record.evidence.doubts,
        own=own,
        fitted_alone=(label_rows(study, study.target, fit.root).design,),
        inputs=fit.inputs[0],
    )
