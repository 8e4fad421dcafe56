"""One result from the fits to multiply imputed data."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from guardstats._doubts import Doubt, announce, doubt, listing
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.estimators.evidence import Evidence
from guardstats.estimators.guide.point import pool_guides
from guardstats.estimators.library.rubin import pool_libraries
from guardstats.exceptions import DataWarning, InputError
from guardstats.inference.own import OwnFit
from guardstats.inference.record import Record
from guardstats.inference.screen import draw_doubts
from guardstats.models.geometry import whiten
from guardstats.quantities.fit import paired_rows
from guardstats.reports.selection import is_same_choice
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
        marginal effects average over the imputations. ``fittedvalues`` has the first frame's index.
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(fits) < 2 or not all(isinstance(fit, GUARDResults) for fit in fits):
        raise InputError(
            "fits must hold two or more results of GUARD.fit, one for each imputed frame."
        )
    records = [record_of(fit) for fit in fits]
    digests = [fit.provenance["data_sha256"] for fit in fits]
    same_data = len(set(digests)) == 1
    _check_alike(fits, records, same_data)
    inputs = tuple(itertools.chain(*(fit_of(fit).inputs for fit in fits)))
    if len(inputs) < len(fits):
        inputs = ()
    unpaired = [n for n, i in enumerate(inputs, 1) if paired_rows(inputs[0], i) is None]
    doubts = _frame_doubts(same_data, unpaired)
    with one_blas_thread():
        record = _pooled(records)
    evidence = replace(record.evidence, data_doubts=record.evidence.data_doubts + doubts)
    record = replace(record, evidence=evidence)
    announce(doubts + draw_doubts(record.union))
    digest = hashlib.sha256("".join(digests).encode()).hexdigest()
    return GUARDResults(record, None, () if unpaired else inputs, digest=digest)


def _pooled(records: Sequence[Record]) -> Record:
    first, libraries = records[0], [record.observed for record in records]
    library = pool_libraries(libraries, first.options.seed)
    thin = whiten(first.own.thin @ first.observed.root, library.root)
    thin /= np.linalg.norm(thin, axis=1, keepdims=True)
    record = replace(
        first,
        observed=library,
        evidence=_pool_evidence([record.evidence for record in records]),
        own=OwnFit.of(library, thin, first.own.thin_freedom),
        guide=pool_guides(library, libraries, [record.guide for record in records]),
    ).mixed(first.mixture.tuning)
    if not (companions := [r.companion for r in records if r.companion]):
        return record
    other = _pooled([companion.record for companion in companions])
    between = (np.asarray(r.observed.between) @ r.axes.T for r in (record, other))
    cross = np.mean([c.cross for c in companions], axis=0) + np.einsum("ikp,ilq->kplq", *between)
    return record.with_companion(other, cross)


def _frame_doubts(same_data: bool, unpaired: list[int]) -> tuple[Doubt, ...]:
    findings = []
    if same_data:
        findings.append(
            "the data of all the fits are identical, so pooling adds no uncertainty for missing "
            "values. Fit each imputed frame, not the same one again"
        )
    if unpaired:
        findings.append(
            f"the target's rows in fit {listing(unpaired, 12)} match those of fit 1 neither by "
            "index nor by position, so there are no fitted values or marginal effects. Give every "
            "frame the same rows in the same order"
        )
    return doubt(DataWarning, findings, "Check the imputations: {}.")


def _description(fit: GUARDResults) -> dict[str, Any]:
    provenance, recipe = fit.provenance, record_of(fit).recipe
    model = provenance["model"] | {"formula": "".join((recipe.formula or "").split())}
    coding = {"coefficients": recipe.names, "levels": [factor.levels for factor in recipe.factors]}
    return (
        {role: role in recipe.roles for role in ("competing", "label_chance")}
        | model
        | coding
        | provenance["options"]
    )


def _check_alike(fits: Sequence[GUARDResults], records: Sequence[Record], same_data: bool) -> None:
    first, described = records[0], _description(fits[0])
    for number, (fit, record) in enumerate(zip(fits, records, strict=True), 1):
        if (
            record.observed.between is not None
            or record.options.preset == "paper"
            or not record.evidence.outcome_sha256
        ):
            raise InputError(
                f"Fit {number} is pooled already, has preset='paper', or was saved in format 1. "
                "Pool ordinary fits of this release."
            )
        if not is_same_choice(first.recipe.chosen, record.recipe.chosen):
            raise InputError(
                f"Fits 1 and {number} chose different terms, or a different score, from their "
                "candidates, so their coefficients mean different things. Put the chosen terms in "
                "the formula and leave candidates out. If only candidates were imputed, fit once "
                "instead: they may have missing values."
            )
        for name, value in _description(fit).items():
            if name == "strata_clocks" and value != described.get(name, value):
                raise InputError(
                    f"The strata() of fits 1 and {number} have different follow-up, so their "
                    "baselines mean different things. If a column in strata() was imputed, make it "
                    "a term, as in C(stage), or give its missing values a level of their own. "
                    "Otherwise give every frame the same rows, times and horizon."
                )
            if value != described[name]:
                raise InputError(
                    f"The fits differ in {name}: fit 1 has {described[name]!r}, and fit {number} "
                    f"has {value!r}. Fit every imputed frame in the same way."
                )
        _check_labels(first, record, number)
        if first.companion and record.companion:
            _check_labels(first.companion.record, record.companion.record, number)
        for one, other in zip(first.recipe.factors, record.recipe.factors, strict=True):
            if not same_data and not (
                other.row_wise and same_state(one.transforms, other.transforms)
            ):
                raise InputError(
                    f"The term {other.name!r} learned other knots, means or cuts in fit {number} "
                    "than in fit 1, so its coefficients mean different things. Fix them in the "
                    "formula, as in I(bmi - 27), or bs(age, knots=[40, 60], lower_bound=18, "
                    "upper_bound=90)."
                )


def _check_labels(first: Record, record: Record, number: int) -> None:
    """Require the same labels, and tell other rows from other outcomes."""
    pair = first.evidence, record.evidence
    labeled, unlabeled, missing = (
        np.nan_to_num([evidence.domains[name] for evidence in pair])
        for name in ("n_labeled", "n_unlabeled", "n_missing")
    )
    if np.array_equal(*labeled) and pair[0].outcome_sha256 == pair[1].outcome_sha256:
        return
    rows = labeled + unlabeled
    if np.array_equal(*rows):
        raise InputError(
            f"The outcome {first.recipe.outcome!r} differs between fits 1 and {number}. If the "
            "imputer filled it in, every unlabeled row now counts as a label: put the original "
            "outcome column back in each imputed frame, and fit again. The frames must also "
            "have the same rows."
        )
    where = np.flatnonzero(rows[0] != rows[1])[0]
    cause = (
        "Every frame must have the same rows, so do not choose them by an imputed variable. For "
        "a subgroup, use an interaction, or a variable that was fully observed."
    )
    dropped = missing.sum(axis=1)
    if dropped[0] != dropped[1]:
        cause = (
            f"Fit {1 if dropped[0] > dropped[1] else number} left out {dropped.max():,.0f} row(s) "
            "with a missing covariate. If its frame is the unimputed one, as number 0 of a "
            "long-format file is, leave it out."
        )
    raise InputError(
        f"Fits 1 and {number} use different rows: {listing([pair[0].labels[where]])} has "
        f"{rows[0, where]:,.0f} in one and {rows[1, where]:,.0f} in the other. {cause}"
    )


def same_state(one: Any, other: Any) -> bool:
    """Compare what two transforms learned, to rounding."""
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same_state(one[k], other[k]) for k in one)
    if isinstance(one, np.ndarray):
        return np.shape(other) == one.shape and np.allclose(one, other, rtol=1e-10, atol=1e-13)
    return bool(one == other)


def _pool_evidence(parts: Sequence[Evidence]) -> Evidence:
    """Average the measures, and keep one warning of each kind."""

    def mean(values: Iterable[Array]) -> Array:
        stacked = np.array(list(values))
        return stacked[0] if (stacked == stacked[0]).all() else stacked.mean(axis=0)

    def distinct(doubts: Iterable[tuple[Doubt, ...]]) -> tuple[Doubt, ...]:
        # Notes of one kind begin alike.
        found = {d.message[:20] if d.is_note else d.kind: d for d in itertools.chain(*doubts)}
        return tuple(found.values())

    first, balance = parts[0], parts[0].balance
    if all(part.balance.names == balance.names for part in parts):
        before, after = mean(p.balance.before for p in parts), mean(p.balance.after for p in parts)
        balance = replace(balance, before=before, after=after)
    return replace(
        first,
        timing=first.timing and first.timing.pooled([part.timing for part in parts]),
        domains={name: mean(part.domains[name] for part in parts) for name in first.domains},
        balance=balance,
        data_doubts=distinct(part.data_doubts for part in parts),
        doubts=distinct(part.doubts for part in parts),
    )
