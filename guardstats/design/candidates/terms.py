"""Adding derived terms to a model's study and recipe."""

from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.design import checks
from guardstats.design.candidates.coding import UNVARYING
from guardstats.design.columns.kinds import CleanColumn
from guardstats.design.formula.coding import TermColumns
from guardstats.design.formula.derived import EXPOSURE, TARGET_TERM, Derived
from guardstats.design.formula.evaluation import Factor
from guardstats.design.formula.recipe import Recipe
from guardstats.design.inputs import Inputs
from guardstats.design.study import Study, Surrogate
from guardstats.samples.matrices import second_moment_root


@dataclass(frozen=True)
class Addition:
    """A term, with its `values` in every row of the data: cross-fitted, if it is the score."""

    term: Derived
    values: Array


def with_term(inputs: Inputs, addition: Addition) -> Inputs:
    """Put one more term after the others; or, if the target holds it constant, after all X."""
    if addition.term.role == UNVARYING:
        return replace(inputs, study=_for_learners(inputs, addition))
    name = addition.term.name
    while name in (*inputs.recipe.names, *inputs.recipe.kinds):
        name += "_"
    term, values = replace(addition.term, name=name), [addition.values[r] for r in inputs.rows]
    own = CleanColumn("float", values[0], np.zeros(len(values[0]), dtype=bool))
    return replace(
        inputs,
        study=_in_study(inputs.study, term, values),
        recipe=_in_recipe(inputs.recipe, term),
        variables=inputs.variables | {name: own},
    )


def _for_learners(inputs: Inputs, addition: Addition) -> Study:
    study, domains = inputs.study, []
    for domain, rows in zip(study.domains, inputs.rows, strict=True):
        matrix = np.asfortranarray(np.column_stack([domain.matrix, addition.values[rows]]))
        matrix.flags.writeable = False
        features = np.append(domain.features, len(study.names))
        domains.append(replace(domain, matrix=matrix, features=features))
    return replace(study, domains=tuple(domains), names=(*study.names, addition.term.name))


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
    """Insert the column at the end of A, which moves the learners' extra columns along."""
    end, domains = study.n_terms, []
    checks.check_size(study.labels, end + 1)
    # An auxiliary term that has been chosen is not shown to the learners twice.
    twice = [j for j, name in enumerate(study.names) if name == term.name]
    for domain, own in zip(study.domains, values, strict=True):
        matrix = np.asfortranarray(np.insert(domain.matrix, end, own, axis=1))
        matrix.flags.writeable = False
        kept = np.setdiff1d(domain.features, twice)
        features = np.union1d(kept + (kept >= end), [end])
        domains.append(replace(domain, matrix=matrix, features=features))
    is_specific = term.role in (TARGET_TERM, EXPOSURE)
    return replace(
        study,
        domains=tuple(domains),
        names=(*study.names[:end], term.name, *study.names[end:]),
        n_terms=end + 1,
        root=second_moment_root(domains[0].matrix[:, : end + 1], domains[0].weights),
        specific=np.append(study.specific, end) if is_specific else study.specific,
        surrogates=tuple(
            Surrogate(
                s.name, [j + 1 for j in s.columns], None if s.missing is None else s.missing + 1
            )
            for s in study.surrogates
        ),
    )
