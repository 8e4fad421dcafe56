"""What became of each candidate: its table, and its lines in a summary."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.candidates.coding import NOT_IN_TARGET, UNVARYING
from guardstats.data.formula.derived import EXPOSURE, ROLES, SCORE, TARGET_TERM, TERM, Chosen
from guardstats.exceptions import InputError

_SET_ASIDE = {
    NOT_IN_TARGET: "Never recorded in the target, so not used",
    UNVARYING: "Constant in the target, so given no slope",
}


class NoCandidatesError(InputError, AttributeError):
    """An attribute error too, so that ``hasattr`` and ``inspect`` pass over `selection`."""


def selection_frame(chosen: Chosen, params: Array) -> pd.DataFrame:
    """Give each candidate's role, and Σ over the terms of their coefficient × its weight there."""
    if not chosen.candidates:
        raise NoCandidatesError("This fit chose no terms. Build the model with candidates=.")
    roles: dict[Any, str] = {}
    implied: dict[Any, dict[Any, float]] = {c.name: {} for c in chosen.candidates}
    pairs = zip(chosen.terms, params[len(params) - len(chosen.terms) :], strict=True)
    for term, coefficient in sorted(pairs, key=lambda pair: ROLES.index(pair[0].role)):
        for feature, weight in zip(term.features, term.weights, strict=True):
            roles.setdefault(feature.column, term.role)
            own = implied[feature.column]
            own[feature.level] = own.get(feature.level, 0.0) + float(coefficient * weight)
    rows = [
        (
            roles.get(c.name, c.reason or "unused"),
            max(implied[c.name].values(), key=abs, default=0.0),
            implied[c.name] if c.levels else None,
        )
        for c in chosen.candidates
    ]
    index = pd.Index(list(implied), name="candidate", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["role", "coef", "levels"]).dropna(axis=1, how="all")


def selection_notes(chosen: Chosen) -> list[str]:
    """Say which terms were chosen and how, if the model had candidates."""
    if not chosen.candidates:
        return []
    strong = [term.name for term in chosen.terms if term.role == TERM]
    notes = [
        "The coefficients are those of the chosen model, not of one with every candidate. The "
        "formula's terms come first.",
        f"Chosen from {len(chosen.candidates):,} candidates by the sources' labels: "
        f"{listing(strong) or 'no term'}.",
    ]
    for term in chosen.terms:
        count = len({feature.column for feature in term.features})
        meanings = {
            SCORE: f"is the score of the rest: a lasso's sum of {count:,} candidate(s).",
            EXPOSURE: f"adjusts for {count:,} more candidate(s) that predict it in the target.",
            TARGET_TERM: "was chosen by the target's own labels, and its interval ignores that.",
        }
        if term.role in meanings:
            notes.append(f"{term.name!r} {meanings[term.role]}")
    summed = {f.column for term in chosen.terms if term.is_sum for f in term.features}
    if twice := [t.name for t in chosen.terms if not t.is_sum and t.features[0].column in summed]:
        notes.append(
            f"Not a whole effect, since a sum also has the column or other levels of it: "
            f"{listing(twice)}. See selection."
        )
    for reason, words in _SET_ASIDE.items():
        if unused := [c.name for c in chosen.candidates if c.reason == reason]:
            notes.append(f"{words}: {listing(unused, 5)}.")
    return notes


def without_effect(chosen: Chosen) -> set[str]:
    """Name the terms that cannot change alone: sums, and those whose candidate is in another."""
    columns = [c for term in chosen.terms for c in {f.column for f in term.features}]
    return {
        term.name
        for term in chosen.terms
        if term.is_sum or columns.count(term.features[0].column) > 1
    }


def is_same_choice(one: Chosen, other: Chosen) -> bool:
    """Say whether two fits' derived terms mean the same, in rows with no missing value."""
    return len(one.terms) == len(other.terms) and all(
        (a.name, a.role) == (b.name, b.role)
        and [f.name for f in a.features] == [f.name for f in b.features]
        and np.allclose([*a.weights, a.constant], [*b.weights, b.constant], rtol=1e-8, atol=0)
        for a, b in zip(one.terms, other.terms, strict=True)
    )
