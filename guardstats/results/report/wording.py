"""What a summary says that depends on the kind of outcome, or of warning."""

import re
from collections.abc import Iterable
from functools import singledispatch
from typing import Any, ClassVar

from guardstats._doubts import Doubt
from guardstats.families.arguments import DEFAULT_FAMILY
from guardstats.families.family import Family
from guardstats.record import Record

Fact = tuple[str, str]

# A warning's own message lists names, which must not be cut, so it cannot be held to a line.
_GISTS = {
    "BiasCorrectionWarning": "a source's uncertainty is left uncorrected.",
    "BorrowedWholeWarning": "some terms rest on the sources, and on no label.",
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


class Wording:
    """The words for an outcome that is one number in each row.

    `counts` names the facts of each domain that the table of domains shows.
    """

    counts: ClassVar[tuple[str, ...]] = ("n_labeled", "n_events")
    fitted_note: ClassVar[str] = (
        "A (fitted) source has no rows, so is not adjusted for covariate shift."
    )

    def facts(self, record: Record) -> list[Fact]:
        """Describe the model, for the summary's head."""
        if (family := record.family) == DEFAULT_FAMILY:
            return []
        facts = [("Family", f"{family.name}, {family.link_name} link")]
        if record.evidence.binary_outcome:
            inner = re.fullmatch(r"I\((.*[<>=].*)\)", record.recipe.outcome)
            facts.append(("Event", inner[1] if inner else f"{record.recipe.outcome} = 1"))
        return facts

    def counted(self, record: Record) -> list[Fact]:
        """Count what the target's labeled rows hold, for the summary's head."""
        counts = record.evidence.domains
        if record.evidence.binary_outcome and "n_events" in counts:
            return [("Events", f"{counts['n_events'][0]:,.0f}")]
        return []

    def labeled(self, record: Record, domains: slice) -> str:
        """Count some domains' labeled units, for a methods section."""
        return f"{record.evidence.domains['n_labeled'][domains].sum():,.0f} labeled records"

    def notes(self, record: Record, ratio: str | None) -> list[str]:
        """Give the notes of the full summary."""
        if ratio is None:
            return []
        return [f"An exponentiated intercept is the baseline {ratio.split()[0]}, not a ratio."]

    def slim_notes(self, record: Record) -> list[str]:
        """Give the notes of the table for a paper."""
        return []

    def model(self, record: Record) -> str:
        """Name the model, for a methods section."""
        kinds = {"identity": "linear", "logit": "logistic", "log": "log-linear (Poisson)"}
        return f"a {kinds[record.family.link_name]} regression of {record.recipe.outcome}"

    def transport(self, record: Record) -> str:
        """Say how a source was carried, but for the density ratio."""
        options = record.options
        usual = "boosted trees" if options.preset == "paper" else "an additive model plus trees"
        return f"double machine learning, with {options.outcome_learner or usual} for the outcome"

    def arguments(self, record: Record) -> dict[str, Any]:
        """Give the arguments that the provenance lists."""
        return {}


@singledispatch
def wording_for(family: Family) -> Wording:
    """Give the words that suit a working model."""
    return Wording()
