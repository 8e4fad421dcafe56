"""The target's rows that lack a covariate. No fit uses them, but their outcomes count in a mean."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from guardstats._typing import Array
from guardstats.design.inputs import Inputs, Origin
from guardstats.design.sample.rows import RowArguments, Selection, read_chances, read_weights
from guardstats.design.study import Domain
from guardstats.exceptions import InputError
from guardstats.samples.designs import Clusters, SamplingDesign

# Gives the outcomes, (n,), of some labeled rows of the data, and any entries and exits, (n, 2).
OutcomeReader = Callable[[Array], tuple[Array, Array | None]]


def with_incomplete(
    inputs: Inputs,
    row_args: RowArguments,
    selection: Selection,
    clusters: Array | None,
    read: OutcomeReader,
) -> Inputs:
    """Add those rows as inputs of their own, with no term but a constant.

    Their weights are on the scale of the complete rows'. They are left out if they have under two
    labels, if they would need an offset or a patient's other rows, or if some value is unusable.
    """
    study, marked = inputs.study, selection.incomplete & (selection.domain_codes.codes == 0)
    if (marked & selection.labeled).sum() < 2 or study.has_offset or study.target.patients:
        return inputs
    try:
        weights = np.ones(len(marked))
        if row_args.weights is not None:
            weights = read_weights(row_args.weights, marked)
            weights, marked = weights / weights[inputs.rows[0]].mean(), marked & (weights > 0)
        labeled = np.flatnonzero(marked & selection.labeled)
        rows = np.append(labeled, np.flatnonzero(marked & ~selection.labeled))
        outcome, times = read(labeled)
        (chances,) = read_chances(row_args.label_chance, {study.target.label: rows})
    except InputError:
        return inputs
    low, high = (
        (*study.family.edges, np.inf, np.inf)[:2] if study.family.edges else (-np.inf, np.inf)
    )
    if not (np.isfinite(outcome) & (low <= outcome) & (outcome <= high)).all():
        return inputs
    units = (
        np.arange(len(rows))
        if clusters is None
        else np.unique(clusters[rows], return_inverse=True)[1]
    )
    target = Domain(
        label=study.target.label,
        matrix=np.ones((len(rows), 1)),
        outcome=outcome,
        weights=weights[rows],
        units=units,
        offset=np.zeros(len(rows)),
        features=np.zeros(0, dtype=int),
        rank=0,
        n_missing=0,
        n_zero_weight=0,
        n_foreign_level=0,
        times=times,
        chances=chances,
    )
    sampling = SamplingDesign() if clusters is None else Clusters()
    # The sources stay, since they too say whether the outcome is an event.
    domains = target, *study.sources
    alone = replace(
        study, domains=domains, n_terms=1, root=np.eye(1), sampling=sampling, labeling="mcar"
    )
    origin, index = Origin.of(row_args, rows, len(rows)), row_args.frame.index[rows]
    return replace(
        inputs, incomplete=replace(inputs, study=alone, index=index, origin=origin, variables={})
    )
