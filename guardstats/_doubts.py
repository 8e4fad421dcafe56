"""Doubts about a fit: gathered by the stages, raised once, and kept for the summary."""

import datetime
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from guardstats import exceptions

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_MOST_FINDINGS = 20
_NOTE = "Note"
_INTERVAL = re.compile(r"Interval\(([^,]+), ([^,]+), closed='(left|right|both|neither)'\)")


@dataclass(frozen=True)
class Doubt:
    """One warning, by the name of its class so that it can be stored as text; or one note."""

    kind: str
    message: str

    @property
    def is_note(self) -> bool:
        """Whether it only says what was handled. The full summary has it, and nothing is raised."""
        return self.kind == _NOTE

    def __str__(self) -> str:
        return self.message if self.is_note else f"{self.kind}: {self.message}"


def doubt(
    category: type[exceptions.GUARDWarning], findings: Iterable[str], template: str
) -> tuple[Doubt, ...]:
    """Gather all findings of one kind at the ``{}`` of a template; give nothing for none."""
    found = list(findings)
    if len(found) > _MOST_FINDINGS:
        found[_MOST_FINDINGS:] = [f"and {len(found) - _MOST_FINDINGS:,} more like these"]
    text = "; ".join(found)
    return (Doubt(category.__name__, template.format(text)),) if text else ()


def note(findings: Iterable[str], template: str) -> tuple[Doubt, ...]:
    """Do as `doubt`, for what needs no action."""
    return tuple(
        Doubt(_NOTE, d.message) for d in doubt(exceptions.GUARDWarning, findings, template)
    )


_collected: ContextVar[list[Doubt] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[Doubt]]:
    """Gather doubts instead of raising them. Unlike ``catch_warnings``, this is safe in threads."""
    found: list[Doubt] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def announce(doubts: Iterable[Doubt]) -> None:
    """Raise the warnings, pointing at the first line outside this package."""
    doubts, found = [item for item in doubts if not item.is_note], _collected.get()
    if found is not None:
        found.extend(doubts)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for item in doubts:
        warnings.warn(item.message, getattr(exceptions, item.kind), stacklevel=level)


def label_text(label: object) -> str:
    """Write a label or a term's name: midnight needs no clock time, and a bin is (0, 40]."""
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        return str(label.date())
    return _INTERVAL.sub(_bin_text, str(label))


def _bin_text(match: re.Match[str]) -> str:
    low, high = (re.sub(r"^np\.\w+\((.*)\)$", r"\1", end) for end in match.group(1, 2))
    left, right = (match[3] in (side, "both") for side in ("left", "right"))
    return f"{'[' if left else '('}{low}, {high}{']' if right else ')'}"


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote values for a message, cutting a long list short."""
    items = list(values)
    shown = ", ".join(repr(v) if isinstance(v, str) else label_text(v) for v in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
