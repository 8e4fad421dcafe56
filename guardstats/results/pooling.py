"""One result from the fits to multiply imputed data."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._doubts import Doubt, announce
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.dml.evidence import Evidence
from guardstats.dml.library.imputed import pool_libraries
from guardstats.exceptions import InputError
from guardstats.inference.screen import draw_doubts
from guardstats.record import Record
from guardstats.results.base import fit_of
from guardstats.results.guard import GUARDResults, record_of


def pool(fits: Iterable[GUARDResults]) -> GUARDResults:
    """Pool the fits to each imputed frame by Rubin's rules, and choose the weights once.

    The libraries are pooled, not the final coefficients: B by its mean, and C by its mean plus
    1 + 1/m times the covariance between the imputations.

    Parameters
    ----------
    fits : iterable of GUARDResults
        Two or more fits of one model, with the same outcomes and options; seeds may differ.
        Impute the covariates only: leave the outcome missing in the unlabeled rows.

    Returns
    -------
    GUARDResults
        Ordinary results, with ``fraction_missing_information``. Their ``fittedvalues`` and
        marginal effects average over the imputations.
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(fits) < 2 or not all(isinstance(fit, GUARDResults) for fit in fits):
        raise InputError(
            "fits must hold two or more results of GUARD.fit, one for each imputed frame."
        )
    records = [record_of(fit) for fit in fits]
    digests = [fit.provenance["data_sha256"] for fit in fits]
    _check_alike(fits, records, len(set(digests)) == 1)
    first = records[0]
    with one_blas_thread():
        library = pool_libraries([record.observed for record in records], first.options.seed)
        evidence = _pool_evidence([record.evidence for record in records])
        record = replace(first, observed=library, evidence=evidence).remixed(first.mixture.tuning)
    announce(draw_doubts(record.union))
    inputs = tuple(itertools.chain(*(fit_of(fit).inputs for fit in fits)))
    aligned = len(inputs) == len(fits) and all(i.index.equals(inputs[0].index) for i in inputs)
    digest = hashlib.sha256("".join(digests).encode()).hexdigest()
    return GUARDResults(record, None, inputs if aligned else (), digest=digest)


def _description(fit: GUARDResults) -> dict[str, Any]:
    provenance, recipe = fit.provenance, record_of(fit).recipe
    model = provenance["model"] | {"formula": "".join((recipe.formula or "").split())}
    coding = {"coefficients": recipe.names, "levels": [factor.levels for factor in recipe.factors]}
    return model | coding | provenance["options"]


def _check_alike(fits: Sequence[GUARDResults], records: Sequence[Record], same_data: bool) -> None:
    first, described = records[0], _description(fits[0])
    for number, (fit, record) in enumerate(zip(fits, records, strict=True), 1):
        if (
            record.observed.between is not None
            or record.options.preset
            or not record.evidence.outcome_sha256
        ):
            raise InputError(
                f"Fit {number} is pooled already, has preset='paper', or was saved in format 1. "
                "Pool ordinary fits of this release."
            )
        for name, value in _description(fit).items():
            if value != described[name]:
                raise InputError(
                    f"The fits differ in {name}: fit 1 has {described[name]!r}, and fit {number} "
                    f"has {value!r}. Fit every imputed frame in the same way."
                )
        for one, other in zip(first.recipe.factors, record.recipe.factors, strict=True):
            if not same_data and not (
                other.row_wise and _same_state(one.transforms, other.transforms)
            ):
                raise InputError(
                    f"The term {other.name!r} learned other knots, means or cuts in fit {number} "
                    "than in fit 1, so its coefficients mean different things. Fix them in the "
                    "formula, as in I(bmi - 27), or bs(age, knots=[40, 60], lower_bound=18, "
                    "upper_bound=90)."
                )
        counts = [r.evidence.domains["n_labeled"] for r in (first, record)]
        if (
            not np.array_equal(counts[0], counts[1], equal_nan=True)
            or record.evidence.outcome_sha256 != first.evidence.outcome_sha256
        ):
            raise InputError(
                f"The outcome {first.recipe.outcome!r} differs between fits 1 and {number}. If the "
                "imputer filled it in, every unlabeled row now counts as a label: put the original "
                "outcome column back in each imputed frame, and fit again. The frames must also "
                "have the same rows."
            )


def _same_state(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_same_state(one[k], other[k]) for k in one)
    if isinstance(one, np.ndarray):
        return np.shape(other) == one.shape and np.allclose(one, other, rtol=1e-10, atol=1e-13)
    return bool(one == other)


def _pool_evidence(parts: Sequence[Evidence]) -> Evidence:
    """Average the measures, and keep one warning of each kind."""

    def mean(values: Iterable[Array]) -> Array:
        stacked = np.array(list(values))
        return stacked[0] if (stacked == stacked[0]).all() else stacked.mean(axis=0)

    def distinct(doubts: Iterable[tuple[Doubt, ...]]) -> tuple[Doubt, ...]:
        return tuple({doubt.kind: doubt for doubt in itertools.chain(*doubts)}.values())

    first, balance = parts[0], parts[0].balance
    if all(part.balance.names == balance.names for part in parts):
        before, after = mean(p.balance.before for p in parts), mean(p.balance.after for p in parts)
        balance = replace(balance, before=before, after=after)
    return replace(
        first,
        domains={name: mean(part.domains[name] for part in parts) for name in first.domains},
        balance=balance,
        data_doubts=distinct(part.data_doubts for part in parts),
        doubts=distinct(part.doubts for part in parts),
    )
