"""The results of `fit_each`."""

import os
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import error_level
from guardstats._doubts import announce, collecting, label_text
from guardstats._typing import Array
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.files import archive
from guardstats.inference.laws import ESTIMANDS
from guardstats.inference.record import SavedSites, System
from guardstats.reports.answers import (
    answers_table,
    average_name,
    exponential,
    exponentiated,
    promises,
    ratio_name,
)
from guardstats.reports.summary import every_doubt, numbered, paired, period_of
from guardstats.results.base import fit_of, inference_of
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults, record_of, saved_of
from guardstats.sites.estimates import COLUMNS, SiteEstimates, by_kind, failure_doubts
from guardstats.sites.forecasts import SiteForecasts
from guardstats.sites.mapping import BySite, common_time
from guardstats.sites.system import RATIOS, Pooled, earlier_doubts, is_current
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document
from guardstats.typesetting.text import Number, general, probability

# A file has no rows, so it keeps the averages at this level.
_SAVED_ALPHA = 0.05
_COUNTS = ["labels", "events"]
_ESTIMATES = ["estimate", "ci_lower", "ci_upper", "own", "own_lower", "own_upper"]


class SiteResults(BySite[GUARDResults]):
    """A mapping from each site to its results, from :func:`~guardstats.fit_each`.

    With `status`, `times` is by default the shortest of the sites' horizons.

    Attributes
    ----------
    failed : dict
        Why each site that is missing could not be fitted.
    """

    def __init__(
        self,
        fits: dict[Any, GUARDResults],
        failed: dict[Any, str],
        averages: Array | None = None,
        system: System | None = None,
    ) -> None:
        super().__init__(fits, failed)
        # These come from a file, which has no rows.
        self._averages, self._saved = averages, system

    @cached_property
    def _pooled(self) -> Pooled:
        if self._averages is not None:
            raise InputError(
                "This file has no typical site: it is of an earlier release, or the sites had no "
                "mean, or that would give one person's outcome back. Fit again from the data."
            )
        return Pooled.of(self._fits, common_time(self, None))

    @property
    def _system(self) -> System:
        return self._saved or self._pooled.system(np.zeros((0, len(RATIOS))))

    @property
    def typical(self) -> BaselineResults:
        """Results for a site that has no data, whose intervals include the spread between sites."""
        typical = self._system.typical
        announce(typical.doubts + earlier_doubts(self._fits))
        return BaselineResults(None, typical)

    def overall(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give each term's mean over the sites, its spread, and the interval for a new site.

        They come from a mixed model of the fitted sites' own labels, and borrow nothing else.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            By term: the mean's ``estimate``, ``ci_lower``, ``ci_upper`` and ``pvalue``; ``spread``,
            the standard deviation between sites; and a new site's ``pi_lower`` and ``pi_upper``.
        """
        typical, (errors, freedom, spread) = self.typical, self._system.terms.T
        mean, new = typical.params, typical.conf_int(alpha)
        half = special.stdtrit(freedom, 1 - alpha / 2) * errors
        columns = {"estimate": mean, "ci_lower": mean - half, "ci_upper": mean + half}
        columns |= {"pvalue": 2 * special.stdtr(freedom, -abs(mean) / errors), "spread": spread}
        return pd.DataFrame(columns | {"pi_lower": new[0], "pi_upper": new[1]})

    def standardized(self, alpha: float = 0.05, *, times: float | None = None) -> pd.DataFrame:
        """Give each site's mean outcome over what the typical site would have in the same rows.

        For a linear model it is the difference.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        times : float, optional
            With `status`, the outcome is the risk by this time.

        Returns
        -------
        DataFrame
            By site: GUARD's ``estimate``; ``ci_lower`` and ``ci_upper``, which hold for that site
            however it differs from the rest; and ``own``, from its labels alone.
        """
        return site_ratios(self, alpha, times)[["estimate", "ci_lower", "ci_upper", "own"]]

    def forecast(self, ahead: float = 1) -> SiteForecasts:
        """Forecast each site's model for a later period, as :meth:`GUARDResults.forecast` does.

        Parameters
        ----------
        ahead : float
            How many periods after the last one of any site. The fits need `period`.

        Returns
        -------
        SiteForecasts
            A mapping from each site to its forecast, with ``params``, ``predict``, ``equation``,
            ``summary`` and ``save``.
        """
        if period_of(record_of(self._first)) is None:
            raise NotApplicableError(
                "To forecast each site, call fit_each with period=. If the domains are the "
                "periods, forecast the last one's fit: fits[period].forecast()."
            )
        return SiteForecasts(self, ahead, self._content)

    def _require_saved(self, alpha: float, time: Any) -> None:
        if (alpha, time) != (_SAVED_ALPHA, common_time(self, None)):
            raise InputError(
                "A file has no rows, so it keeps the sites' averages only at the default alpha and "
                "times. Leave those out, or ask for a term."
            )

    def _estimates(self, term: str | None, alpha: float, times: Any) -> SiteEstimates:
        if term is not None:
            return SiteEstimates.of_term(self._fits, term, error_level(alpha))
        time = common_time(self, times)
        if self._averages is None:
            return SiteEstimates.of_averages(self._fits, time, alpha)
        self._require_saved(alpha, time)
        return SiteEstimates.of_saved(self._fits, time, self._averages)

    def _ratios(self, alpha: float, times: Any) -> Array:
        announce(earlier_doubts(self._fits))
        if self._saved is None:
            return self._pooled.ratios(self._fits, common_time(self, times), error_level(alpha))
        announce(self._estimates(None, alpha, times).doubts)
        return self._saved.ratios

    def _heterogeneity(self, found: SiteEstimates, term: str | None) -> dict[str, float]:
        """Give a term the spread that `overall` does, if there is one."""
        differ = found.heterogeneity(is_current(self._fits))
        if term is not None and not np.isnan(differ["spread"]):
            with suppress(ValueError):
                system = self._system
                differ["spread"] = system.terms[system.typical.recipe.names.index(term), -1]
        return differ

    def _frame(self, found: SiteEstimates, alpha: float, ratio: str | None) -> pd.DataFrame:
        table = exponential(found.table) if ratio else found.table
        every = pd.DataFrame(table, self._index, COLUMNS)
        sides, estimand = ("lower", "upper"), self._first.estimand
        named = {f"{e}_{side}": f"{e}_ci_{side}" for e in ESTIMANDS for side in sides}
        every = every.assign(**{f"ci_{side}": every[f"{estimand}_{side}"] for side in sides})
        frame = every.rename(columns=named)[[*_ESTIMATES, *named.values()]]
        counts = [record_of(results).evidence.domains for results in self.values()]
        if "n_events" in counts[0]:
            frame.insert(0, "events", [own["n_events"][0] for own in counts])
        frame.insert(0, "labels", [results.nobs for results in self.values()])
        if not is_current(self._fits).all():
            frame.insert(0, "period", [period_of(record_of(fit)) for fit in self.values()])
        return frame

    def _ratio(self, term: str | None, exponentiate: bool) -> str | None:
        if exponentiate and term is None:
            raise InputError("exponentiate is for a coefficient. Pass term too.")
        return ratio_name(fit_of(self._first), exponentiate)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        term: str | None = None,
        exponentiate: bool = False,
        times: float | None = None,
    ) -> pd.DataFrame:
        """Give each site's average, or one of its coefficients.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        term : str, optional
            The coefficient. By default, the average prediction over each site's own rows; for
            Poisson with an exposure or offset, the rate.
        exponentiate : bool
            Give that coefficient as a ratio.
        times : float, optional
            With `status`, the average is the risk by this time.

        Returns
        -------
        DataFrame
            By site: ``labels``, any ``events``, ``estimate``, ``ci_lower`` and ``ci_upper``; then
            ``own``, ``own_lower`` and ``own_upper``, which borrow nothing; then each
            estimand's limits, as in ``guard_ci_lower``. If sites end in different periods,
            ``period`` comes first. Its ``attrs`` have the ``spread`` between sites, with the
            ``statistic``, ``df`` and ``pvalue`` of its test.
        """
        ratio, found = self._ratio(term, exponentiate), self._estimates(term, alpha, times)
        announce(found.doubts)
        frame = self._frame(found, alpha, ratio)
        frame.attrs = self._heterogeneity(found, term)
        return frame

    def summary(
        self,
        alpha: float = 0.05,
        *,
        term: str | None = None,
        exponentiate: bool = False,
        times: float | None = None,
    ) -> Summary:
        """Lay out both answers for each site, unranked, and say how far the sites differ.

        Parameters
        ----------
        alpha, term, exponentiate, times : optional
            As in :meth:`summary_frame`.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        ratio = self._ratio(term, exponentiate)
        with collecting() as of_estimates:
            found = self._estimates(term, alpha, times)
            announce(found.doubts)
        counts = self._frame(found, alpha, ratio).filter(_COUNTS)
        differ = self._heterogeneity(found, term)
        names = [
            [label_text(site), *(Number(f"{n:,.0f}") for n in own)]
            for site, own in counts.iterrows()
        ]
        frame = exponentiated(found.answers()) if ratio else found.answers()
        table = answers_table(
            frame, ["site", *counts], names, alpha, "estimate", ratios=bool(ratio)
        )
        table = replace(table, align="l" + "r" * (len(table.align) - 1))
        left = [("Outcome", fit_of(self._first).recipe.outcome)]
        left.append(("Estimate", estimate_name(self, term, exponentiate, times)))
        right = [("Sites", f"{len(self):,}")]
        notes = list(dict.fromkeys(p for fit in self.values() for p in promises(inference_of(fit))))
        notes.append(
            "Each site is the target in turn. Where its own labels cannot say, it is blank."
        )
        if self._averages is not None and frame["lower"].isna().all():
            notes.append("This file, of an earlier release, lacks GUARD's limits for the averages.")
        if not np.isnan(differ["spread"]):
            left.append(("Spread between sites", general(differ["spread"], 3)))
            right.append(("No spread, p-value", probability(differ["pvalue"])))
            scale = "" if fit_of(self._first).family.linear else ", on the link's scale,"
            notes.append(
                f"The spread is a standard deviation{scale} net of noise. It and its test use the "
                "sites' own labels, taken as independent, since the blends share their sources."
            )
        if term is None:
            notes.append("Averages are over each site's own rows, so they do not rank the sites.")
        doubts = {site: every_doubt(record_of(fit), alpha) for site, fit in self.items()}
        left_out = failure_doubts(self.failed) + earlier_doubts(self._fits)
        notes += map(str, left_out + by_kind(doubts) + tuple(of_estimates))
        tables = [paired(left, right), table]
        return Summary(Document("GUARD Results by Site", tables, numbered(notes)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every site's results to one file, with no pickle and no row of data.

        To keep it small, it lacks the library's draws. So a loaded site's ``refit`` can change the
        estimand, but not the penalty. It withholds what :meth:`GUARDResults.save` does. The typical
        site sums over all labels, so among a few small sites it says much about each.

        Parameters
        ----------
        path : str or path
            Where to write. An earlier file there is replaced only once the new one is whole.
        """
        archive.write(path, self._content())

    def _content(self) -> SavedSites:
        try:
            averages = self._estimates(None, _SAVED_ALPHA, None).table
        except InputError:  # Hazard ratios can be saved where a risk is refused.
            averages = np.full((len(self), len(COLUMNS)), np.nan)
        fits, system = tuple(map(saved_of, self.values())), self._saved
        with suppress(InputError), collecting():  # So can sites that have no mean.
            if system is None and not self._pooled.exposes:
                system = self._pooled.system(np.full((len(self), len(RATIOS)), np.nan))
                system = self._pooled.system(self._ratios(_SAVED_ALPHA, None))
        return SavedSites(fits, averages, tuple(self.failed.items()), system)


def site_ratios(fits: SiteResults, alpha: float, times: Any) -> pd.DataFrame:
    """Give each site's `RATIOS`."""
    return pd.DataFrame(fits._ratios(alpha, times), fits._index, RATIOS, copy=True)  # noqa: SLF001


def site_answers(fits: SiteResults, term: str | None, alpha: float, times: Any) -> pd.DataFrame:
    """Give both answers for each site."""
    found = fits._estimates(term, alpha, times)  # noqa: SLF001
    announce(found.doubts)
    return found.answers()


def estimate_name(fits: SiteResults, term: str | None, exponentiate: bool, times: Any) -> str:
    """Say what a table of the sites shows."""
    if term is not None:
        ratio = ratio_name(fit_of(next(iter(fits.values()))), exponentiate)
        return label_text(term) + (f", {ratio}" if ratio else "")
    return average_name(fit_of(next(iter(fits.values()))), common_time(fits, times))
