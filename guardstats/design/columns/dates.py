"""Dates and durations in new rows, brought to the resolution and time zone of a fit's."""

import datetime
import re
from typing import Any

import pandas as pd

from guardstats.exceptions import InputError


def unit_and_zone(values: Any) -> tuple[str, str]:
    """Give the resolution of an array of dates or durations, and its time zone or ""."""
    values = _native(values)
    zone = getattr(values, "tz", None)
    return values.unit, "" if zone is None else _zone_name(zone)


def _zone_name(zone: datetime.tzinfo) -> str:
    """Give a name that pandas can read back, which dateutil's own names are not."""
    if (fixed := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(fixed))
    return re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone))


def as_fitted(name: str, values: Any, unit: str, zone: str) -> Any:
    """Give the same moments in a fit's resolution and time zone.

    A formula may count their ticks or read their hour, which depend on those. Unless both sides
    have a zone, there is nothing to convert by, so the times stand as they are written.
    """
    own_unit, own_zone = unit_and_zone(values)
    try:
        if zone and own_zone and zone != own_zone:
            values = _native(values).tz_convert(zone)
        return values if unit == own_unit else _native(values).as_unit(unit)
    # Dates out of bounds are a ValueError, and an unknown zone is a KeyError.
    except (ValueError, KeyError) as error:
        wanted = f"the resolution {unit!r}" + (f" and the time zone {zone}" if zone else "")
        raise InputError(
            f"Column {name!r} had {wanted} in the fit, and cannot be converted to that ({error}). "
            "Give it the fit's dtype, with NaT for any date that is only a code."
        ) from error


def _native(values: Any) -> Any:
    """Give pandas' own array in place of Arrow's."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    arrow = values.__arrow_array__()
    plain = arrow.to_pandas(date_as_object=False)
    zone = getattr(arrow.type, "tz", None)
    if zone is not None and plain.dt.tz is None:
        plain = plain.dt.tz_localize("UTC").dt.tz_convert(zone)
    return plain.array
