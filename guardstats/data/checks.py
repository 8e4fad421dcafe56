"""What is refused or doubted in a model: its design, its formula, its data and its surrogates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.columns.labels import read_labels
from guardstats.data.columns.plausibility import missing_codes, other_units, refuse, zeros_matter
from guardstats.data.formula.evaluation import (
    Factor,
    Value,
    known_labels,
    label_faults,
    operator_findings,
)
from guardstats.data.formula.recipe import BASELINE
from guardstats.data.formula.roles import read_role
from guardstats.data.formula.specification import Specification
from guardstats.data.formula.syntax import describe
from guardstats.data.limits import MAX_LIBRARY
from guardstats.data.sample.domains import DomainCodes, earlier_label
from guardstats.data.sample.rows import RowArguments, complete_rows
from guardstats.data.study import Domain, Study, Surrogate
from guardstats.exceptions import (
    DataWarning,
    FormulaWarning,
    InputError,
    ManyTermsWarning,
    SurrogateWarning,
)
from guardstats.models.families import Family
from guardstats.models.geometry import collinear_sets
from guardstats.models.rows import distinct_units

_MANY_TERMS, _LABELS_PER_TERM = 25, 10
_USE_CANDIDATES = "Keep the terms that you need in the formula, and pass the others as candidates=."
# What chance would give less often than the first is not put down to chance.
_UNLIKELY, _PLAUSIBLE = 1e-4, 0.01
# An outcome with so many values is not ranked perfectly by chance.
_MANY_VALUES = 10
# With no source to compare, perfect agreement needs this many labels, and of the rarer outcome.
_LEAST_LABELS, _LEAST_EVENTS = 50, 5


def check_size(labels: Sequence[Any], n_terms: int) -> None:
    """Require a library that fits in memory."""
    if len(labels) * n_terms > MAX_LIBRARY:
        raise InputError(
            f"{len(labels)} domains times {n_terms} coefficients exceeds the limit of "
            f"{MAX_LIBRARY:,}. Merge domains, choose some with sources=, or drop terms."
        )


def size_doubts(n_labeled: Array, n_terms: int) -> tuple[Doubt, ...]:
    """Doubt a long formula that no source, with these numbers of labels, can support."""
    if n_terms < _MANY_TERMS or not 0 < n_labeled.max(initial=0) < _LABELS_PER_TERM * n_terms:
        return ()
    return doubt(
        ManyTermsWarning,
        [f"{n_terms} coefficients, and its largest source {n_labeled.max():,} labels"],
        f"The model has {{}}, so what it borrows is mostly noise. {_USE_CANDIDATES}",
    )


def check_levels(factor: Factor, value: Value) -> None:
    """Require two levels."""
    levels = value.levels or []
    if len(levels) < 2:
        raise InputError(
            f"The term {factor.name!r} is always {listing(levels)}, so it is collinear with the "
            "intercept. Take it out of the formula."
        )


def check_reference(factor: Factor, value: Value, levels: list[Any]) -> None:
    """Refuse ``Treatment(2)`` where 2 is none of the target's `levels`: patsy takes a position."""
    wanted = getattr(value.contrast, "reference", getattr(value.contrast, "omit", None))
    every = value.levels or []
    if wanted is None or wanted in levels:
        return
    if wanted in every:
        raise InputError(
            f"The term {factor.name!r} takes {wanted!r} as its reference, but the target lacks "
            f"that level. Choose one that it has: {listing(levels)}."
        )
    if not isinstance(wanted, int) or not 0 < wanted < len(levels):
        return
    if levels[wanted] != every[wanted] or isinstance(levels[wanted], Real):
        raise InputError(
            f"{wanted} is not a level of {factor.name}, and as a position it would make "
            f"{listing([levels[wanted]])} the reference. Name one of {listing(levels)}."
        )


def check_rank(study: Study) -> None:
    """Require A to have full rank in the target's rows, labeled or not; or else in all rows."""
    findings = collinear_sets(study.root, study.names[: study.n_terms])
    if findings:
        advice = "Drop one term of each set, or merge levels."
        if any(re.search(r"\b(cr|cc|te)\((?!.*constraints)", f) for f in findings):
            advice = 'A cr(), cc() or te() spline holds a constant: give it constraints="center".'
        elif any(f"'{BASELINE}[" in finding for finding in findings):
            advice += " The baseline takes the place of a constant, so leave any constant out."
        if study.n_terms >= _MANY_TERMS:
            advice += f" {_USE_CANDIDATES}"
        raise InputError(
            f"Terms are collinear in the target's rows: {'; '.join(findings)}. {advice}"
        )
    target = study.target
    if target.n_labeled > 1 and len(distinct_units(target.units[: target.n_labeled])) < 2:
        raise InputError(
            "All of the target's labels are in one cluster of groups, which leaves no "
            "covariance to estimate. Use a finer cluster, such as the patient."
        )


def input_doubts(of_formula: list[str], of_data: list[str]) -> tuple[Doubt, ...]:
    """Gather findings into one warning about the formula and one about the data."""
    return doubt(FormulaWarning, dict.fromkeys(of_formula), "Check the formula: {}.") + doubt(
        DataWarning, of_data, "Check the data: {}."
    )


def formula_findings(
    specification: Specification, columns: dict[str, CleanColumn], rows: Array
) -> list[str]:
    """Describe the terms that do not mean what they say."""
    findings = list(specification.findings)
    for factor in specification.every_factor:
        if describe(factor.code).operands:
            known = rows & complete_rows({c: columns[c] for c in factor.columns}, rows, "drop")
            findings += operator_findings(
                factor, columns, np.flatnonzero(known), specification.namespace
            )
    return findings


def check_columns(
    specification: Specification,
    row_args: RowArguments,
    family: Family,
    columns: dict[str, CleanColumn],
    domains: DomainCodes,
) -> None:
    """Refuse a formula with two meanings, and codes, units or spellings that would change a fit.

    Auxiliary terms and surrogates need not be accurate, so they are not checked.
    """
    in_use, trust = domains.codes >= 0, specification.trust
    for fault in formula_findings(specification, columns, in_use):
        raise InputError(f"Check the formula: {fault}.")
    for argument in ("domain", "period", "groups", "strata"):
        if (series := getattr(row_args, argument)) is not None and series.dtype.kind in "OU":
            read, is_id = read_labels(series), argument in ("groups", "strata")
            rows = in_use if is_id else row_args.chosen
            twins = read.near_twins(argument, rows, ids=is_id)
            refuse(argument, chain(read.placeholders(argument, in_use), twins), trust)
    data, positions = row_args.in_data(np.flatnonzero(in_use))
    for argument in ("status", "competing"):
        role = row_args.roles.get(argument)
        if role and role.kind == "expression":
            use, rows = describe(role.name), np.bincount(positions, minlength=len(data)) > 0
            behind = read_role(data, role.name, argument, row_args.namespace).behind
            for name, cleaned in behind.items():
                if cleaned.has_levels and cleaned.labels is not None:
                    faults = label_faults(name, cleaned.labels, rows, [use], list(use.texts))
                    refuse(name, faults, trust)

    rows = np.flatnonzero(in_use)
    rows = rows[np.argsort(domains.codes[rows], kind="stable")]
    divisions = _divisions(domains, rows)
    factors = (specification.outcome, *specification.factors)
    for name in dict.fromkeys(c for factor in factors for c in factor.columns if c not in trust):
        cleaned, is_outcome = columns[name], name in specification.outcome.columns
        uses = [describe(factor.code) for factor in factors if name in factor.columns]
        if cleaned.has_levels and cleaned.labels is not None:
            known = known_labels(name, factors, specification.namespace)
            refuse(name, label_faults(name, cleaned.labels, in_use, uses, known), trust)
        elif cleaned.kind in ("float", "integer") and not all(use.is_coded for use in uses):
            named = [number for use in uses for number in use.numbers]
            values = cleaned.numbers[rows]
            n_target = int((domains.codes[rows] == 0).sum())
            found = missing_codes(
                name, values, is_outcome=is_outcome, named=named, n_target=n_target
            )
            refuse(name, found, trust)
            # Under a link, an outcome's other units are only another level, in which sites differ.
            if not is_outcome or (family.linear and not row_args.outcome.judges_units):
                for labels, parts in divisions:
                    refuse(name, other_units(name, [values[at] for at in parts], labels), trust)


def _divisions(domains: DomainCodes, rows: Array) -> list[tuple[list[Any], list[Array]]]:
    """Divide some rows by site, and by any cells: give each part's label, and its places."""
    sites, labels = domains.codes[rows], domains.labels
    if domains.cell_calendar and labels[1:2] == [earlier_label(labels[0])]:
        sites[sites == 1] = 0
    parts: Any = pd.Series(sites).groupby(sites).indices
    found = [([labels[i] for i in parts], list(parts.values()))]
    if domains.cell_calendar and domains.cells is not None:
        parts = pd.Series(sites).groupby([sites, domains.cells[rows]]).indices
        cells = [(labels[i], domains.cell_calendar.labels[t]) for i, t in parts]
        found.append((cells, list(parts.values())))
    return found


def zeros_in_target(columns: dict[str, CleanColumn], rows: Array) -> tuple[bool, ...]:
    """Give all by which `check_columns` tells one target from another, which has these `rows`."""
    numbers = (c.take(rows).numbers for c in columns.values() if c.kind in ("float", "integer"))
    return tuple(zeros_matter(own, filled=filled) for own in numbers for filled in (False, True))


def screen_surrogates(study: Study) -> Study:
    """Refuse a surrogate that is the label, and set aside any that could make an interval false."""
    if not study.surrogates:
        return study
    findings, kept, unused = [], [], []
    for surrogate in (s for s in study.surrogates if s.known(study.target).any()):
        if _missing_only_without_label(study.target, surrogate):
            unused += surrogate.every_column
            findings.append(
                f"{surrogate.name!r} is recorded in every labeled target row but missing in many "
                "others, so it is not used"
            )
        else:
            kept.append(surrogate)
    alike = [s.name for s in kept if any(_may_be_label(study, s, j) for j in s.columns)]
    domains = tuple(
        replace(d, features=np.setdiff1d(d.features, unused)) if unused else d
        for d in study.domains
    )
    doubts = study.doubts + surrogate_doubts(findings, alike)
    return replace(study, domains=domains, surrogates=() if alike else tuple(kept), doubts=doubts)


def surrogate_doubts(findings: Sequence[str], alike: Sequence[str]) -> tuple[Doubt, ...]:
    """Warn of some findings, and of surrogates that are too much like the labels."""
    copies = (
        f"{name!r} puts all the target's labels in order. That may be chance, or it may have been "
        "filled in from the labels, so the target's column uses no surrogate"
        for name in alike[:1]
    )
    return doubt(SurrogateWarning, [*findings, *copies], "Check the surrogates: {}.")


def _missing_only_without_label(target: Domain, surrogate: Surrogate) -> bool:
    """Say whether no label could stand for the rows that lack it, by more than chance."""
    known = surrogate.known(target)
    return bool(known[: target.n_labeled].all() and known.mean() ** target.n_labeled < _UNLIKELY)


def _pairs(domain: Domain, surrogate: Surrogate, column: int) -> tuple[Array, Array]:
    known = surrogate.known(domain)[: domain.n_labeled]
    return domain.matrix[: domain.n_labeled, column][known], domain.outcome[known]


def gives_the_label(values: Array, outcome: Array) -> bool:
    """Say whether the values put a varying outcome in its order, or in the reverse."""
    if len(np.unique(values)) < 2 or np.ptp(outcome) == 0:
        return False
    is_event = outcome > outcome.min()
    if len(np.unique(outcome)) > 2:
        # A copy may be rounded, or in other units, or have a few errors.
        steps = np.diff(values[np.argsort(outcome)])
        is_fine = len(np.unique(values)) >= min(len(np.unique(outcome)), _MANY_VALUES)
        return bool(
            (is_fine and ((steps >= 0).all() or (steps <= 0).all()))
            or abs(stats.spearmanr(values, outcome).statistic) > 0.9995
            or np.mean(values[is_event] == outcome[is_event]) > 0.9
        )
    events, others = values[is_event], values[~is_event]
    return bool(events.min() > others.max() or events.max() < others.min())


def _chance_of_separation(values: Array, outcome: Array, is_event: Array) -> float:
    """Give the chance that a sample like `is_event`, from these rows, is separated by the values.

    With F₀ and F₁ the distributions without and with the event, and n₀ and n₁ the sample's counts,
    it is Σ_t (F₀(t)^n₀ − F₀(t−)^n₀)(1 − F₁(t))^n₁, plus the same for the reverse order.
    """
    chance, has_event = 0.0, outcome > outcome.min()
    for signed in (values, -values):
        steps, counts = np.unique(signed[~has_event], return_counts=True)
        highest = np.diff((counts.cumsum() / counts.sum()) ** (~is_event).sum(), prepend=0)
        below = np.searchsorted(np.sort(signed[has_event]), steps, side="right") / has_event.sum()
        chance += highest @ (1 - below) ** is_event.sum()
    return chance


def _may_be_label(study: Study, surrogate: Surrogate, column: int) -> bool:
    """Say whether a column agrees with every target label; refuse it if that is no accident."""
    pairs = [_pairs(domain, surrogate, column) for domain in study.domains]
    units = study.target.units[: study.target.n_labeled]
    # A good measurement often separates a few events from the rest.
    is_measurement = len(np.unique(pairs[0][0])) >= _MANY_VALUES
    return may_be_copy(surrogate.name, None, pairs, units, may_agree=is_measurement)


def may_be_copy(
    name: str,
    of: str | None,
    pairs: Sequence[tuple[Array, Array]],
    units: Array,
    *,
    may_agree: bool,
) -> bool:
    """Say so of any surrogate, from its values and the labels' in each domain, the target first.

    It stands in for the column `of`, or else for the outcome. One that `may_agree` is let pass if
    the sources make that plausible, and is not refused for want of a source.
    """
    (values, outcome), *others = pairs
    varies = len(np.unique(outcome)) > 1
    if not (gives_the_label(values, outcome) if varies else len(np.unique(values)) <= 1):
        return False
    others = [(v, y) for v, y in others if len(np.unique(v)) > 1 and np.ptp(y) > 0]
    everywhere = bool(others) and all(gives_the_label(*pair) for pair in others)
    is_judged = others or not may_agree or len(np.unique(outcome)) >= _MANY_VALUES
    chance = _chance_of_agreement(values, outcome, others) if varies and is_judged else 1.0
    # The rows of one cluster may agree as one.
    chance **= len(np.unique(units)) / len(units) if len(units) else 1.0
    if everywhere or chance < _UNLIKELY:
        what = "the outcome" if of is None else repr(of)
        raise InputError(
            f"The surrogate {name!r} is {what} wherever the target has a label, as when it was "
            "filled in from a review. It then means something else in the unlabeled rows, and the "
            "intervals would be false. Use its value from before the review."
            + (" If this is that value, as a band may be, pass it as auxiliary." if of else "")
        )
    return varies and not (may_agree and others and chance >= _PLAUSIBLE)


def _chance_of_agreement(
    values: Array, outcome: Array, others: Sequence[tuple[Array, Array]]
) -> float:
    """Give the chance that an honest surrogate gives every label; 0 or 1 if it is not measured."""
    is_event = outcome > outcome.min()
    if len(np.unique(outcome)) >= _MANY_VALUES:
        return 0.0
    if others:
        chances = [_chance_of_separation(*pair, is_event) for pair in others]
        if len(np.unique(values)) == 2:
            # If the surrogate decides who is labeled, it is its counts that are given.
            is_high = values > values.min()
            by_values = [_chance_of_separation(y, v, is_high) for v, y in others]
            chances = np.maximum(chances, by_values).tolist()
        return float(np.median(chances))
    enough = len(outcome) >= _LEAST_LABELS and np.bincount(is_event).min() >= _LEAST_EVENTS
    return 0.0 if enough and len(np.unique(values)) == len(np.unique(outcome)) else 1.0
