"""What a summary says about times to an event."""

import numpy as np

from guardstats.families.hazard import Hazard
from guardstats.record import Record


def time_text(time: float) -> str:
    """Write a time without an exponent."""
    return np.format_float_positional(time, 6, fractional=False, trim="-")


def follow_up_facts(record: Record, family: Hazard) -> list[tuple[tuple[str, str], ...]]:
    """Give pairs of facts for the left and the right of the summary's head."""
    counts, status = record.evidence.domains, record.recipe.design_columns.get("status", "status")
    is_column = not any(sign in status for sign in "=<>(|&~")
    return [
        (("Family", "proportional hazards"), ("Event", f"{status} = 1" if is_column else status)),
        (
            ("Patients", f"{counts['n_patients'][0]:,.0f}"),
            ("Horizon", time_text(family.clock.horizon)),
        ),
        (("Events", f"{counts['n_events'][0]:,.0f}"), ("Baseline steps", str(family.n_steps))),
    ]


def borrowed_note(family: Hazard) -> list[str]:
    """Say from when the baseline rests on the sources alone, if it does."""
    note = (
        f"The target's follow-up ends at {time_text(family.last_time)}. Risks at later times are "
        "borrowed whole from the sources, and have no 'target' interval."
    )
    return [note] if family.is_borrowed(family.clock.horizon) else []


def follow_up_notes(record: Record, family: Hazard) -> list[str]:
    """Say what is borrowed whole, what is censored, and what is kept."""
    counts = record.evidence.domains
    late, instant = (np.nansum(counts[name]) for name in ("n_late_events", "n_zero_times"))
    start = family.clock.knots[0]
    notes = {
        f"Follow-up is censored at the horizon; {late:,.0f} event(s) came later.": late,
        f"{instant:,.0f} row(s) end as they begin. They are kept, as a moment at risk.": instant,
        f"Risks count from the first entry, at {time_text(start)}.": start > 0,
        "strata are the survey's. They do not give separate baselines, as in Cox's stratified "
        "model.": record.evidence.stratified,
    }
    return borrowed_note(family) + [note for note, applies in notes.items() if applies]
