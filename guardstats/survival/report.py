"""What a summary says about times to an event."""

from typing import Any, cast

import numpy as np

from guardstats.inference.record import Record
from guardstats.reports.summary import Fact, Wording
from guardstats.survival.hazard import Hazard

# Groups with fewer rows than this, on average, may be patients.
_SMALL_GROUP = 5


def time_text(time: float) -> str:
    """Write a time without an exponent."""
    return np.format_float_positional(time, 6, fractional=False, trim="-")


class HazardWording(Wording):
    """The words for times to an event."""

    counts = ("n_patients", "n_events", "time_at_risk", "last_time")
    fitted_note = f"{Wording.fitted_note} A Cox model lends only its slopes."

    def facts(self, record: Record) -> list[Fact]:
        family, status = (
            cast(Hazard, record.family),
            str(record.recipe.name_of("status") or "status"),
        )
        is_column = not any(sign in status for sign in "=<>(|&~")
        facts = [
            ("Family", "proportional hazards"),
            ("Event", f"{status} = 1" if is_column else status),
            ("Horizon", time_text(family.clock.horizon)),
            ("Baseline steps", str(family.n_steps)),
        ]
        if record.companion is not None:
            facts.append(("Competing", str(record.recipe.name_of("competing") or "given")))
        return facts

    def counted(self, record: Record) -> list[Fact]:
        counts = record.evidence.domains
        found = {"Patients": counts["n_patients"][0], "Events": counts["n_events"][0]}
        if record.companion is not None:
            found["Competing events"] = record.companion.record.evidence.domains["n_events"][0]
        return [(name, f"{count:,.0f}") for name, count in found.items()]

    def labeled(self, record: Record, domains: slice) -> str:
        return f"{record.evidence.domains['n_patients'][domains].sum():,.0f} patients"

    def notes(self, record: Record, ratio: str | None) -> list[str]:
        return _competing_note(record) + _notes(record, cast(Hazard, record.family))

    def slim_notes(self, record: Record) -> list[str]:
        family = cast(Hazard, record.family)
        caveat = filter(None, [family.caveat(binary=True)])
        return [*_competing_note(record), *_borrowed_note(record, family), *caveat]

    def model(self, record: Record) -> str:
        family, status = cast(Hazard, record.family), record.recipe.name_of("status")
        event = "" if status is None else f", with the event {status}"
        # A file of an earlier release has no such count, and shows only if all entered late.
        late = record.evidence.domains.get("n_late_entries", _enters_late(family))
        entry = "; delayed entry" if np.nansum(late) else ""
        return (
            f"a proportional hazards model ({family.n_steps} baseline steps; follow-up censored at "
            f"{time_text(family.clock.horizon)}{entry}) of the time {record.recipe.outcome}{event},"
        )

    def transport(self, record: Record) -> str:
        return "weighting its records, as far as that changed its fit"

    def arguments(self, record: Record) -> dict[str, Any]:
        family, recipe = cast(Hazard, record.family), record.recipe
        roles = ("status", "entry", *(k for k in ("competing", "subject") if k in recipe.roles))
        given = {role: recipe.name_of(role) for role in roles}
        return given | {"horizon": family.clock.horizon, "n_intervals": family.n_steps}


def _competing_note(record: Record) -> list[str]:
    if record.companion is None:
        return []
    name = record.recipe.name_of("competing")
    return [
        f"The hazard ratios are cause-specific. The competing events{f' ({name})' if name else ''} "
        "have a model of their own, and risks are cumulative incidences from the two."
    ]


def extent(family: Hazard) -> str:
    """Say how far the target's follow-up reaches."""
    first, last = time_text(family.first_time), time_text(family.last_time)
    return f"runs from {first} to {last}" if _enters_late(family) else f"ends at {last}"


def _enters_late(family: Hazard) -> bool:
    return family.first_time > family.clock.knots[0]


def _borrowed_note(record: Record, family: Hazard) -> list[str]:
    """Say when the baseline rests on the sources, if it does."""
    (first, last), horizon = family.own_times, family.clock.horizon
    spans = {
        f"before {time_text(min(first, horizon))}": _enters_late(family),
        "at later times": family.is_borrowed(horizon),
    }
    when = "at all times" if first > min(last, horizon) else " and ".join(filter(spans.get, spans))
    note = (
        f"The target's follow-up {extent(family)}. Risks {when} are borrowed whole from the "
        "sources, so the target alone has none."
    )
    return [note] if when and record.observed.has_sources else []


def _notes(record: Record, family: Hazard) -> list[str]:
    """Say what is borrowed whole, what is censored, and what is kept."""
    counts = record.evidence.domains
    late, instant = (np.nansum(counts[name]) for name in ("n_late_events", "n_zero_times"))
    start = family.clock.knots[0]
    in_group = counts["n_labeled"][0] / max(counts["n_clusters"][0], 1)
    small_groups = 1 < in_group < _SMALL_GROUP and "entry" not in record.recipe.roles
    timing = record.evidence.timing
    own_start = timing is not None and timing.observed[0] > 0 and not family.clock.counts[0]
    notes = {
        f"Follow-up is censored at the horizon; {late:,.0f} event(s) came later.": late,
        f"{instant:,.0f} row(s) end as they begin. They are kept, as a moment at risk.": instant,
        f"Only the target has events at time {time_text(start)}. Early risks are too low, and only "
        "those of the target alone allow for those events.": own_start,
        "Without entry, each row counts as a patient who is followed from time 0. If a group's "
        "rows are stretches of one follow-up, pass entry=.": small_groups,
        f"Risks count from the first entry, at {time_text(start)}.": start > 0,
        "strata are the survey's. They do not give separate baselines, as in Cox's stratified "
        "model.": record.evidence.stratified,
    }
    return _borrowed_note(record, family) + [note for note, applies in notes.items() if applies]
