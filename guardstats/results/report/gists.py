"""Warnings in one line each."""

from collections.abc import Iterable

from guardstats._doubts import Doubt

# A warning's own message lists names, which must not be cut, so it cannot be held to a line.
_GISTS = {
    "BiasCorrectionWarning": "a source's uncertainty is left uncorrected.",
    "BorrowedWholeWarning": "where the target alone is blank, only sources speak.",
    "ConvergenceWarning": "the fit did not converge, so do not rely on it.",
    "DataWarning": "some values, units or imputations look wrong.",
    "DegenerateOutcomeWarning": "a domain's outcome has no residual variation.",
    "FewClustersWarning": "a domain has few clusters; intervals may be too short.",
    "FewDrawsWarning": "few draws were kept; intervals may be too short.",
    "FewLabelsWarning": "the target has few events, or skewed weights.",
    "FormulaWarning": "a term may not mean what was intended.",
    "LabelingWarning": "the target's labeled rows differ from its other rows.",
    "LeverageWarning": "one row or cluster alone determines a coefficient.",
    "ManyTermsWarning": "the sources have few labels a term: try candidates=.",
    "NotBorrowedWarning": "a fitted source lacks some of the terms.",
    "OverlapWarning": "a source overlaps the target poorly.",
    "PeriodsWarning": "the order of the periods is a guess, or is not used.",
    "SeparationWarning": "a term predicts the outcome perfectly.",
    "SmallSourceWarning": "sources with too few labels or clusters are left out.",
    "StrataWarning": "a stratum has one unit, or strata seem to be missing.",
    "SurrogateWarning": "some or all of the surrogates are not used.",
}


def warning_lines(doubts: Iterable[Doubt], in_full: str = "diagnostics.summary()") -> list[str]:
    """Give a line for each kind of warning, after one that says where to read them `in_full`."""
    kinds = dict.fromkeys(doubt.kind for doubt in doubts if not doubt.is_note)
    lines = [f"{kind}: {_GISTS.get(kind, 'see the details.')}" for kind in kinds]
    return [f"Warnings, which {in_full} gives in full:", *lines] if lines else []
