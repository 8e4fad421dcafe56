"""The choice of terms in order: all that needs no target label, and then the one step that does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.data.candidates import screening
from guardstats.data.candidates.coding import UNVARYING, Coded, Offered, code_candidates
from guardstats.data.candidates.lasso import (
    Problem,
    cross_validated,
    cross_validated_by_content,
    problem_of,
    unexplained,
)
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.formula.coding import TermColumns
from guardstats.data.formula.derived import EXPOSURE, SCORE, TARGET_TERM, TERM, Chosen, Derived
from guardstats.data.formula.evaluation import Factor
from guardstats.data.formula.recipe import Recipe
from guardstats.data.inputs import Inputs
from guardstats.data.study import Domain, Study, Surrogate
from guardstats.exceptions import DataWarning, InputError
from guardstats.models.families import Gaussian
from guardstats.models.rows import Sample, stack

_MOST_TERMS, _LABELS_PER_TERM = 10, 10
# A term must keep this share of its variance in the target's rows, beside the terms before it.
_LEAST_NEW = 1e-3
# A score with under this share of its variance in the target could get any slope there.
_LEAST_IN_TARGET = 0.1
# A lasso's sum is kept if its cross-fitted values have this z.
_LEAST_Z = 1.0
# A source counts for less once its outcome's variance is this many times the median source's.
_WIDEST = 9.0


@dataclass(frozen=True)
class Addition:
    """A term, with its `values` in every row of the data: cross-fitted, if it is the score."""

    term: Derived
    values: Array


def with_term(inputs: Inputs, addition: Addition) -> Inputs:
    """Put one more term after the others; or, if the target holds it constant, after all X."""
    name, study = addition.term.name, inputs.study
    values = [addition.values[rows] for rows in inputs.rows]
    if addition.term.role == UNVARYING:
        return replace(inputs, study=_with_column(study, len(study.names), name, values))
    while name in (*inputs.recipe.names, *inputs.recipe.kinds):
        name += "_"
    term = replace(addition.term, name=name)
    own = CleanColumn("float", values[0], np.zeros(len(values[0]), dtype=bool))
    return replace(
        inputs,
        study=_in_study(study, term, values),
        recipe=_in_recipe(inputs.recipe, term),
        variables=inputs.variables | {name: own},
    )


def _in_recipe(recipe: Recipe, term: Derived) -> Recipe:
    own = (len(recipe.factors),)
    return replace(
        recipe,
        names=(*recipe.names, term.name),
        factors=(*recipe.factors, Factor(term.name, f"Q({term.name!r})", (term.name,))),
        terms=(*recipe.terms, TermColumns(own, (None,), own, 1)),
        chosen=replace(recipe.chosen, terms=(*recipe.chosen.terms, term)),
    )


def _in_study(study: Study, term: Derived, values: list[Array]) -> Study:
    """Put the column at the end of A."""
    end = study.n_terms
    study = _with_column(study, end, term.name, values)
    is_specific = term.role in (TARGET_TERM, EXPOSURE)
    specific = np.append(study.specific, end) if is_specific else study.specific
    return replace(study, n_terms=end + 1, specific=specific).with_root()


def _with_column(study: Study, place: int, name: str, values: list[Array]) -> Study:
    """Insert a column in each domain's matrix and X, which moves the later columns along."""
    # An auxiliary term that has been chosen is not shown to the learners twice.
    twice = [j for j, other in enumerate(study.names) if other == name]
    domains = []
    for domain, own in zip(study.domains, values, strict=True):
        matrix = np.asfortranarray(np.insert(domain.matrix, place, own, axis=1))
        matrix.flags.writeable = False
        kept = np.setdiff1d(domain.features, twice)
        features = np.union1d(kept + (kept >= place), [place])
        domains.append(replace(domain, matrix=matrix, features=features))

    def moved(j: int) -> int:
        return j + (j >= place)

    surrogates = tuple(
        Surrogate(s.name, [*map(moved, s.columns)], None if s.missing is None else moved(s.missing))
        for s in study.surrogates
    )
    names = (*study.names[:place], name, *study.names[place:])
    return replace(study, domains=tuple(domains), names=names, surrogates=surrogates)


@dataclass(frozen=True)
class Choice:
    """The terms that were made of the candidates without the target's labels.

    The `singles` are chosen by tests, and the `sums` by the `lassos`. `sizes` are the recipe's.
    """

    singles: tuple[Addition, ...]
    sums: tuple[Addition, ...]
    lassos: "_Lassos"
    sizes: dict[str, tuple[float, ...]]
    doubts: tuple[Doubt, ...]

    def applied(self, inputs: Inputs) -> "ChosenInputs":
        """Add the terms to a model of the same rows, whichever of the target's are labeled."""
        coded = self.lassos.coded
        study = replace(inputs.study, has_candidates=True, doubts=inputs.study.doubts + self.doubts)
        sizes = inputs.recipe.sizes | self.sizes
        recipe = replace(inputs.recipe, chosen=Chosen(coded.candidates), sizes=sizes)
        inputs = reduce(
            with_term, self.singles + self.sums, replace(inputs, study=study, recipe=recipe)
        )
        return ChosenInputs(**vars(with_target_term(inputs, coded)), blind=inputs, coded=coded)


@dataclass(frozen=True, kw_only=True)
class ChosenInputs(Inputs):
    """Inputs with chosen terms. `blind` is as they were before any target label was seen.

    `made_from` has the choice, and the inputs before it, unless other models share that choice.
    """

    blind: Inputs
    coded: Coded
    made_from: tuple[Choice, Inputs] | None = None

    def by_content(self) -> Inputs:
        """Run the lassos again, with folds that follow the rows' content."""
        if self.made_from is None:
            return self
        choice, plain = self.made_from
        sums = choice.lassos.sums(cross_validated_by_content, None)
        return replace(choice, sums=sums).applied(plain)


@dataclass(frozen=True)
class _Lassos:
    """What the lassos start from: the model with its single terms, and the sources' `problem`.

    That is of these `rows` of the data. The `unvarying` features are constant in the target.
    """

    inputs: Inputs
    coded: Coded
    problem: Problem
    rows: Array
    unvarying: Array
    exposures: list[int]

    def sums(
        self, lasso: Callable[[Problem], tuple[Array, Array]], offered: Offered | None
    ) -> tuple[Addition, ...]:
        """Give the score of the weak candidates, and each exposure's prediction.

        Given the `offered` columns, refuse an exposure that one of them determines.
        """
        inputs, coded, problem, found = self.inputs, self.coded, self.problem, []
        weights, cross_fitted = lasso(problem)
        if (fixed := weights * self.unvarying).any():
            # The target could not check these slopes, so they only help to carry the sources to it.
            found.append(_sum(inputs, coded, "candidates_constant", UNVARYING, fixed))
            inputs, part = with_term(inputs, found[-1]), problem.matrix @ fixed
            problem = problem.with_free(part)
            weights, cross_fitted = weights - fixed, cross_fitted - part
        if weights.any() and problem.robust_z(cross_fitted) > _LEAST_Z:
            score = _sum(inputs, coded, "candidates_score", SCORE, weights)
            score.values[self.rows] += cross_fitted - problem.matrix @ weights
            share = problem.sample.share
            in_sources = share @ problem.residuals(problem.matrix @ weights, share) ** 2
            is_seen = _new_variance(inputs, score) > _LEAST_IN_TARGET * in_sources
            if is_seen and _is_new(inputs, score):
                inputs = with_term(inputs, score)
                found.append(score)
        problems = {j: _exposure(inputs, coded, j, self.exposures) for j in self.exposures}
        for j, problem in problems.items():
            name, (weights, cross_fitted) = inputs.study.names[j], lasso(problem)
            if weights.any() and problem.robust_z(cross_fitted) > _LEAST_Z:
                if offered:
                    own = np.sort(inputs.rows[0])
                    screening.refuse_determined(problem, coded, weights, name, offered, own)
                predicted = _sum(inputs, coded, f"predicted({name})", EXPOSURE, weights)
                if _is_new(inputs, predicted):
                    inputs = with_term(inputs, predicted)
                    found.append(predicted)
        return tuple(found)


def with_choice(inputs: Inputs, offered: Offered) -> ChosenInputs:
    """Choose terms for one model, and add them."""
    choice = choose(inputs, offered)
    return replace(choice.applied(inputs), made_from=(choice, inputs))


def choose(inputs: Inputs, offered: Offered) -> Choice:
    """Choose the strong candidates, the score of the rest, and each exposure's prediction."""
    study = inputs.study
    if not study.sources:
        raise InputError(
            "candidates are chosen from the sources' rows, and no source has any. Leave out "
            "candidates, or put the terms of the fitted sources in the formula."
        )
    coded = code_candidates(offered, inputs)
    coded, unvarying = screening.find_unvarying(screening.without_copies(coded, inputs), inputs)
    problem, of_sources = _sources(inputs, coded)
    problem = screening.where_recorded(problem, coded, offered, of_sources)
    rows = np.concatenate(of_sources)
    screening.refuse_outcome(problem, coded, offered, rows, inputs.recipe.trust)

    singles, typical = [], np.median([source.n_labeled for source in study.sources])
    for _ in range(min(_MOST_TERMS, int(typical // _LABELS_PER_TERM))):
        j = next(
            (j for j in problem.significant() if _is_new(inputs, _single(coded, j, TERM))), None
        )
        if j is None:
            break
        singles.append(_single(coded, j, TERM))
        inputs, problem = with_term(inputs, singles[-1]), problem.with_free(problem.feature(j))

    lassos = _Lassos(inputs, coded, problem, rows, unvarying, _exposures(study, study.n_terms))
    sums = lassos.sums(cross_validated, offered)
    terms = [addition.term for addition in (*singles, *sums) if addition.term.role != EXPOSURE]
    findings = list(coded.findings)
    for term in (term for term in terms if term.role == UNVARYING):
        names = listing((feature.name for feature in term.features), 5)
        findings.append(f"{names} never varies in the target: if not recorded, set it to NaN there")
    doubts = doubt(DataWarning, dict.fromkeys(findings), "Check the candidates: {}.")
    return Choice(
        tuple(singles), sums, lassos, screening.checked_sizes(terms, offered, inputs), doubts
    )


def with_target_term(inputs: Inputs, coded: Coded) -> Inputs:
    """Add the candidate that the target's own labels call for most, if they call for any."""
    study, target = inputs.study, inputs.study.target
    if target.n_labeled >= study.n_terms + _LABELS_PER_TERM:
        sample = _labels(study, target)
        sample = replace(sample, design=np.column_stack([np.ones(target.n_labeled), sample.design]))
        problem = problem_of(study.family, sample, coded.matrix[inputs.rows[0][: target.n_labeled]])
        for j in problem.significant():
            screening.refuse_copy(coded.features[j], problem.feature(j), target.outcome)
            if _is_new(inputs, addition := _single(coded, j, TARGET_TERM)):
                inputs = with_term(inputs, addition)
                break
    study = replace(inputs.study, confounding=_confounding(inputs))
    return replace(inputs, study=study.with_event_size())


def _exposures(study: Study, n_formula: int) -> list[int]:
    return [j for j in study.specific if j < n_formula and np.ptp(study.target.matrix[:, j]) > 0]


def _confounding(inputs: Inputs) -> Array | None:
    """Give a basis, (p, r), of the borrowed chosen terms' part in the exposures' regression on all.

    With that part refitted, the rest of an exposure is orthogonal to every chosen term. So no error
    in their borrowed coefficients reaches the exposure's.
    """
    study, target = inputs.study, inputs.study.target
    chosen = np.arange(study.n_terms - len(inputs.recipe.chosen.terms), study.n_terms)
    exposures = _exposures(study, study.n_terms - len(chosen))
    borrowed = ~np.isin(chosen, study.specific)
    if not exposures or not borrowed.any():
        return None
    columns = target.matrix[:, [*chosen, *exposures]]
    covariance = np.cov(columns, rowvar=False, aweights=target.weights)
    spreads, size = np.sqrt(np.diag(covariance)), len(chosen)
    correlation = covariance / np.outer(spreads, spreads)
    slopes = np.linalg.solve(correlation[:size, :size], correlation[:size, size:])[borrowed]
    basis = linalg.orth(slopes, rcond=1e-8) / spreads[:size, None][borrowed]
    return np.eye(study.n_terms)[:, chosen[borrowed]] @ basis


def _labels(study: Study, domain: Domain) -> Sample:
    own = slice(domain.n_labeled)
    weights = domain.weights[own] / domain.weights[own].mean()
    design = study.labeled_design(domain)
    return Sample(design, domain.outcome, weights, domain.units[own], domain.offset[own])


def _sources(inputs: Inputs, coded: Coded) -> tuple[Problem, list[Array]]:
    """Pool the sources' labels, with an intercept for each. Also give their rows in the data."""
    study = inputs.study
    ranked = [(study.domains[i], inputs.rows[i]) for i in np.argsort(study.domain_ranks)[1:]]
    samples = [_labels(study, source) for source, _ in ranked]
    rows = [own[: source.n_labeled] for source, own in ranked]
    sizes, pooled = [len(sample.outcome) for sample in samples], stack(samples)
    # One source with its outcome in other units must not make the whole choice.
    variances = np.array([sample.outcome.var() for sample in samples])
    limit = np.inf if study.binary else _WIDEST * np.median(variances) or np.inf
    weights = pooled.weights / np.repeat(np.maximum(variances / limit, 1), sizes)
    design = np.column_stack([np.repeat(np.eye(len(sizes)), sizes, axis=0), pooled.design])
    units = pd.factorize(pooled.units)[0]
    sample = replace(pooled, design=design, weights=weights / weights.mean(), units=units)
    return problem_of(study.family, sample, coded.matrix[np.concatenate(rows)]), rows


def _exposure(inputs: Inputs, coded: Coded, j: int, exposures: list[Any]) -> Problem:
    """Regress column j of A on the other terms and the candidates, in all the target's rows."""
    # The data's own order does not depend on which rows are labeled.
    target, order = inputs.study.target, np.argsort(inputs.rows[0])
    design, ones = target.matrix[order, : inputs.study.n_terms], np.ones(target.n_rows)
    free = np.column_stack([ones, np.delete(design, exposures, axis=1)])
    units = pd.factorize(target.units[order])[0]
    sample = Sample(free, design[:, j], target.weights[order], units, np.zeros_like(ones))
    return problem_of(Gaussian(), sample, coded.matrix[inputs.rows[0][order]])


def _single(coded: Coded, j: int, role: str) -> Addition:
    feature = coded.features[j]
    values = coded.matrix[:, j : j + 1].toarray()[:, 0] + coded.centers[j]
    return Addition(Derived(feature.name, role, (feature,), np.ones(1)), values)


def _sum(inputs: Inputs, coded: Coded, name: str, role: str, weights: Array) -> Addition:
    """Give a weighted sum of the features, centred in the target."""
    used, values = np.flatnonzero(weights), coded.matrix @ weights
    level = np.average(values[inputs.rows[0]], weights=inputs.study.target.weights)
    features, constant = tuple(coded.features[j] for j in used), -level - coded.centers @ weights
    return Addition(Derived(name, role, features, weights[used], float(constant)), values - level)


def _new_variance(inputs: Inputs, addition: Addition) -> float:
    """Give a term's variance in the target's rows, beside a constant and the terms before it."""
    target, values = inputs.study.target, addition.values[inputs.rows[0]]
    values = values - np.average(values, weights=target.weights)
    design = np.column_stack([np.ones(len(values)), target.matrix[:, : inputs.study.n_terms]])
    share = target.weights / target.weights.sum()
    return unexplained(sparse.csc_array(values[:, None]), design, share)[0]


def _is_new(inputs: Inputs, addition: Addition) -> bool:
    """Say whether the target's rows can tell a term from a constant and those before it."""
    values = addition.values[inputs.rows[0]]
    variance = np.cov(values, ddof=0, aweights=inputs.study.target.weights)
    return bool(np.ptp(values) > 0 and _new_variance(inputs, addition) > _LEAST_NEW * variance)
