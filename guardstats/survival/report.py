"""What a summary says about times to an event."""

from typing import Any, cast

import numpy as np

from guardstats.inference.record import Record
from guardstats.reports.summary import Fact, Wording
from guardstats.survival.hazard import Hazard
from guardstats.survival.strata import strata_factors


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
        if family.horizon < family.clock.horizon:
            facts.insert(3, ("Risks by time", time_text(family.horizon)))
        if family.strata:
            names = (record.recipe.factors[i].name for i in strata_factors(record.recipe.factors))
            facts.append(("Baselines", f"{len(family.strata)}, by {' and '.join(names)}"))
        if record.companion is not None:
            facts.append(("Competing", str(record.recipe.name_of("competing") or "given")))
        return facts

    def counted(self, record: Record) -> list[Fact]:
        counts = record.evidence.domains
        found = {"Patients": counts["n_patients"][0], "Events": counts["n_events"][0]}
        if record.companion is not None:
            found["Competing events"] = record.companion.record.evidence.domains["n_events"][0]
        if counts["n_unlabeled"][0]:
            found = {f"Labeled {name.lower()}": count for name, count in found.items()}
        return [(name, f"{count:,.0f}") for name, count in found.items()]

    def labeled(self, record: Record, domains: slice) -> str:
        counts = record.evidence.domains
        patients, rows = (counts[name][domains].sum() for name in ("n_patients", "n_labeled"))
        # Rows that share a cluster, or that enter late, may be one patient's.
        may_repeat = record.evidence.clustered or _has_late_entries(record)
        is_known = "subject" in record.recipe.roles or patients < rows or not may_repeat
        kind = "labeled " if counts["n_unlabeled"][domains].any() else ""
        return f"{patients:,.0f} {kind}{'patients' if is_known else 'records'}"

    def notes(self, record: Record, ratio: str | None) -> list[str]:
        return _competing_note(record) + _notes(record, cast(Hazard, record.family))

    def slim_notes(self, record: Record) -> list[str]:
        family = cast(Hazard, record.family)
        caveat = filter(None, [family.caveat(binary=True)])
        return [*_competing_note(record), *_borrowed_note(record, family), *caveat]

    def model(self, record: Record) -> str:
        family, status = cast(Hazard, record.family), record.recipe.name_of("status")
        event = "" if status is None else f", with the event {status}"
        counts, entry = record.evidence.domains, "; delayed entry" * _has_late_entries(record)
        if (counts["n_patients"] < counts["n_labeled"]).any():
            entry += "; follow-up split into records, between which terms could change"
        strata = f" in {len(family.strata)} strata" if family.strata else ""
        return (
            f"a proportional hazards model ({family.n_steps} baseline steps{strata}; follow-up "
            f"censored at {time_text(family.clock.horizon)}{entry}) of the time "
            f"{record.recipe.outcome}{event},"
        )

    def transport(self, record: Record) -> str:
        return "weighting its records, as far as that changed its fit"

    def arguments(self, record: Record) -> dict[str, Any]:
        family, recipe = cast(Hazard, record.family), record.recipe
        roles = ("status", "entry", *(k for k in ("competing", "subject") if k in recipe.roles))
        given: dict[str, Any] = {role: recipe.name_of(role) for role in roles}
        if family.declared and "competing" not in given:
            given["competing"] = False
        if family.strata:
            # Fits can be pooled only if each stratum has the same rows, and so the same clock.
            given["strata_clocks"] = [float(f"{c.hazards.sum():.8g}") for c in family.clocks]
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


def _has_late_entries(record: Record) -> bool:
    # A file of an earlier release has no such count, and shows only if all entered late.
    known = _enters_late(cast(Hazard, record.family))
    return bool(np.nansum(record.evidence.domains.get("n_late_entries", known)))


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
    notes = {
        f"Follow-up is censored at the horizon; {late:,.0f} event(s) came later.": late,
        f"{instant:,.0f} row(s) end as they begin. They are kept, as a moment at risk.": instant,
        f"Risks count from time {time_text(start)}, when enough patients are at risk. Any earlier "
        "follow-up is left out.": start > 0,
        f"The target's own average risk counts from time {time_text(family.first_time)}, when "
        "enough of its patients are at risk.": _enters_late(family),
        "strata= names the survey's. For separate baselines, write strata() in the "
        "formula.": record.evidence.stratified and not family.strata,
    }
    return _borrowed_note(record, family) + [note for note, applies in notes.items() if applies]
