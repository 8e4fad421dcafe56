"""Results for a later period, and which of some new rows belong to one."""

from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np

from guardstats._doubts import label_text
from guardstats._typing import Array
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.inference.laws import Pieces
from guardstats.inference.record import Record
from guardstats.models.geometry import unwhiten
from guardstats.reports.summary import period_of
from guardstats.results.comparator import BaselineResults, comparator_of, predictive_results

_LEAST_PERIODS = 3
# New rows' times are rounded to this part of a period, so that dates need few forecasts.
_FINEST = 0.25


def forecast_of(record: Record, ahead: Any) -> BaselineResults:
    """Give the results for `ahead` periods on, or say why there are none."""
    if isinstance(ahead, bool) or not isinstance(ahead, Real) or not 0 < float(ahead) < np.inf:
        raise InputError(f"ahead is a number of periods, above 0; got {ahead!r}.")
    if (calendar := record.evidence.calendar) is None:
        raise NotApplicableError(
            "A forecast needs periods. Fit with ordered=True if the domains are periods, or with "
            "period= if they are sites. A file from release 0.4 or earlier must be fitted again."
        )
    if (seen := record.drift.n_periods if record.drift else 1) < _LEAST_PERIODS:
        raise InputError(
            f"Too few periods to see drift: {seen} lend labels, and a forecast needs "
            f"{_LEAST_PERIODS}. Add earlier periods, or divide the time more finely. Until then, "
            "predict gives the target's model."
        )
    last = last_time(record)
    origin = calendar.labels[np.abs(calendar.times - last).argmin()]
    return _at(record, last + float(ahead), origin, ahead)


def last_time(record: Record) -> float:
    """Give the time from which forecasts count. A site may have left before the last period."""
    calendar = record.evidence.calendar
    return calendar.latest if calendar and period_of(record) is not None else 0.0


def moved_with(present: BaselineResults, sites: list[Record], ahead: float) -> BaselineResults:
    """Move the results of a site that has no data by the mean of some sites' forecast changes.

    Their covariance gains the mean of what the sites' covariances gain. A site counts only if it
    has the same terms, and rows in the last period.
    """
    record, changes, gains = comparator_of(present), [], []
    for site in sites:
        if site.drift and not last_time(site) and site.recipe.names == record.recipe.names:
            before, after = site.drift.at(0), site.drift.at(ahead)
            to_metric = record.root @ unwhiten(np.eye(len(record.root)), site.observed.root)
            changes.append(to_metric @ (after[0] - before[0]))
            gains.append(to_metric @ (after[1] - before[1]) @ to_metric.T)
    if not changes:
        raise NotApplicableError("No site has every level, so the typical site has no forecast.")
    values, vectors = np.linalg.eigh(np.mean(gains, axis=0))
    covariance = record.covariance + (vectors * values.clip(0)) @ vectors.T
    mean, law = record.coefficients + np.mean(changes, axis=0), cast(Pieces, record.law)
    if partner := record.partner:
        others = [site.companion.record for site in sites if site.companion]
        partner = comparator_of(moved_with(BaselineResults(None, partner), others, ahead))
    moved = replace(
        record,
        method="forecast",
        note=f"{record.note} It is moved {ahead:g} period(s) on, like them. No label checks that.",
        coefficients=mean,
        covariance=covariance,
        law=Pieces(mean[None], covariance[None], law.degrees_of_freedom),
        partner=partner,
    )
    return BaselineResults(None, moved)


def _at(record: Record, time: float, origin: Any, ahead: Any) -> BaselineResults:
    """Give the results at a `time` after the target's, which is `ahead` of the period `origin`."""
    drift, library, companion = record.drift, record.observed, record.companion
    if drift is None or time > drift.horizons[-1]:
        raise InputError(
            f"That is {time:,.0f} periods after the target, too far for any forecast. Check the "
            "period, and that it is written as the fit's periods were."
        )
    mean, covariance = drift.at(time)
    share = np.clip(1 - np.trace(drift.covariances[0]) / np.trace(covariance), 0, 1)
    # A later period's residual variance may be the target's, or the usual one.
    noise = np.nanmax([record.scale, library.noise, library.sources.dispersion])
    site = None if period_of(record) is None else record.evidence.labels[0]
    return predictive_results(
        record.recipe,
        record.family,
        library.root,
        mean,
        covariance,
        np.inf,
        title="GUARD Forecast",
        method="forecast",
        note=(
            f"This is the model {ahead:g} period(s) after {label_text(origin)}. "
            f"Drift is {share:.0%} of the variance of its predictions; the rest is what the labels "
            "leave unknown today. No label checks a forecast. Its intervals hold if the model goes "
            f"on changing as it did over the {drift.n_periods} periods seen."
        ),
        scale=float(noise) if record.family.linear else 1.0,
        binary=record.evidence.binary_outcome,
        target=site,
        partner=_at(companion.record, time, origin, ahead) if companion else None,
    )


def later_periods(record: Record, exog: Any) -> list[tuple[Array, BaselineResults]]:
    """Mark the new rows of each period after the target's, and give its forecast.

    With few periods behind it, that forecast is mostly the prior, and so is wide.
    """
    calendar, recipe = record.evidence.calendar, record.recipe
    role = "period" if "period" in recipe.roles else "domain"
    if exog is None or calendar is None or record.drift is None or role not in recipe.roles:
        return []
    if (reading := recipe.read_again(recipe.as_frame(exog), role)) is None:
        return []
    times = np.round(calendar.place(reading.values) / _FINEST) * _FINEST
    origin = calendar.labels[np.abs(calendar.times).argmin()]
    return [
        (times == time, _at(record, time, origin, time)) for time in np.unique(times[times > 0])
    ]
