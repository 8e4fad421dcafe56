"""What a summary says that depends on the kind of outcome."""

import re
from functools import singledispatch
from typing import Any, ClassVar

from guardstats.families.arguments import DEFAULT_FAMILY
from guardstats.families.family import Family
from guardstats.record import Record

Fact = tuple[str, str]


class Wording:
    """The words for an outcome that is one number in each row.

    `counts` and `measures` name the facts of each domain that the table of domains shows.
    """

    counts: ClassVar[tuple[str, ...]] = ("n_labeled", "n_events")
    measures: ClassVar[tuple[str, ...]] = ("uncertainty", "distance", "effective_size")
    fitted_note: ClassVar[str] = (
        "A (fitted) source has no rows, so is not adjusted for covariate shift."
    )

    def facts(self, record: Record) -> list[tuple[Fact, Fact]]:
        """Give pairs of facts for the left and the right of the summary's head."""
        if (family := record.family) == DEFAULT_FAMILY:
            return []
        outcome = record.recipe.outcome
        inner = re.fullmatch(r"I\((.*[<>=].*)\)", outcome)
        event = "Event", inner[1] if inner else f"{outcome} = 1"
        model = "Family", f"{family.name}, {family.link_name} link"
        return [(model, event if record.evidence.binary_outcome else ("", ""))]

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
