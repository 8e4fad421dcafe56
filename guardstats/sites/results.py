"""The results of `fit_each`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import Doubt, announce, collecting, label_text, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import DOMAIN_KEY, with_domain
from guardstats.data.formula.roles import read_role
from guardstats.data.sample.domains import find_domain, places_among
from guardstats.equations.write import write_by_site
from guardstats.exceptions import InputError
from guardstats.files import archive
from guardstats.inference.laws import ESTIMANDS
from guardstats.inference.record import SavedSites
from guardstats.models.families import Poisson
from guardstats.reports.answers import (
    answers_table,
    exponential,
    exponentiated,
    promises,
    ratio_name,
)
from guardstats.reports.summary import every_doubt, numbered, paired
from guardstats.results.base import Which, fit_of, inference_of
from guardstats.results.guard import GUARDResults, record_of, saved_of
from guardstats.sites.estimates import COLUMNS, SiteEstimates, by_kind, failure_doubts
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document
from guardstats.typesetting.text import Number, general, probability

# A file has no rows, so it keeps the averages at this level.
_SAVED_ALPHA = 0.05
_COUNTS = ["labels", "events"]
_ESTIMATES = ["estimate", "ci_lower", "ci_upper", "own", "own_lower", "own_upper"]


class SiteResults(Mapping[Any, GUARDResults]):
    """A mapping from each site to its results, from :func:`~guardstats.fit_each`.

    With `status`, `times` is by default the shortest of the sites' horizons.

    Attributes
    ----------
    failed : dict
        Why each site that is missing could not be fitted.
    """

    def __init__(
        self, fits: dict[Any, GUARDResults], failed: dict[Any, str], averages: Array | None = None
    ) -> None:
        self._fits, self.failed, self._averages = fits, failed, averages
        self._first = next(iter(fits.values()))

    def __getitem__(self, site: Any) -> GUARDResults:
        if site in self._fits:
            return self._fits[site]
        try:
            return self._fits[list(self._fits)[find_domain(site, list(self._fits), "site")]]
        except InputError as error:
            raise KeyError(self.failed.get(site, str(error))) from None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<SiteResults: {fit_of(self._first).recipe.outcome} at {len(self)} site(s)>"

    def predict(
        self,
        exog: Any,
        *,
        which: Which = "mean",
        offset: Any = None,
        exposure: Any = None,
        times: Any = None,
    ) -> Any:
        """Predict each row by its own site's fit.

        Parameters
        ----------
        exog : DataFrame or dict
            Rows with the domain column, or a dict of each site's rows. A row of an unknown or a
            failed site is an error.
        which, offset, exposure, times : optional
            As in :meth:`GUARDResults.predict`.

        Returns
        -------
        Series or DataFrame
            A value for each row, on its index.
        """
        frame, members = rows_by_site(self, exog)
        namespace, parts, doubts = fit_of(self._first).recipe.namespace, [], {}
        offsets = {
            argument: read_role(frame, given, argument, namespace).values.set_axis(frame.index)
            for argument, given in (("offset", offset), ("exposure", exposure))
            if given is not None
        }
        members, times = members or {next(iter(self)): np.arange(0)}, common_time(self, times)
        for site, rows in members.items():
            own = {argument: values.iloc[rows] for argument, values in offsets.items()}
            with collecting() as doubts[site]:
                try:
                    fit = fit_of(self._fits[site])
                    parts.append(fit.predict(frame.iloc[rows], which, times, **own))
                except InputError as error:
                    raise type(error)(f"At {listing([site])}: {error}") from error
        announce(by_kind(doubts))
        return pd.concat(parts).iloc[np.argsort(np.concatenate(list(members.values())))]

    def equation(
        self,
        format: Literal["text", "sql"] = "text",
        *,
        times: Any = None,
        dialect: str | None = None,
    ) -> str:
        """Write out the mean that :meth:`predict` gives.

        Parameters
        ----------
        format, times, dialect : optional
            As in :meth:`GUARDResults.equation`.

        Returns
        -------
        str
            Each site's text; or one SQL expression, which is NULL at an unknown or a failed site.
        """
        each, time = {}, common_time(self, times)
        doubts: dict[Any, list[Doubt]] = {}
        for site, results in self.items():
            with collecting() as doubts[site]:
                each[site] = fit_of(results).for_equation(time)
        announce(by_kind(doubts))
        column = fit_of(self._first).recipe.roles["domain"].column
        return write_by_site(each, column, format, dialect)

    def _estimates(self, term: str | None, alpha: float, times: Any) -> SiteEstimates:
        if term is not None:
            return SiteEstimates.of_term(self._fits, term, error_level(alpha))
        time = common_time(self, times)
        if self._averages is not None and (alpha, time) != (_SAVED_ALPHA, common_time(self, None)):
            raise InputError(
                "A file has no rows, so it keeps the averages only at the default alpha and times. "
                "Leave those out, or pass a term."
            )
        if self._averages is not None:
            return SiteEstimates.of_saved(self._fits, time, self._averages)
        return SiteEstimates.of_averages(self._fits, time, alpha)

    def _frame(self, found: SiteEstimates, alpha: float, ratio: str | None) -> pd.DataFrame:
        index = pd.Index(list(self), name="site", tupleize_cols=False)
        every = pd.DataFrame(exponential(found.table) if ratio else found.table, index, COLUMNS)
        sides, estimand = ("lower", "upper"), self._first.estimand
        named = {f"{e}_{side}": f"{e}_ci_{side}" for e in ESTIMANDS for side in sides}
        every = every.assign(**{f"ci_{side}": every[f"{estimand}_{side}"] for side in sides})
        frame = every.rename(columns=named)[[*_ESTIMATES, *named.values()]]
        counts = [record_of(results).evidence.domains for results in self.values()]
        if "n_events" in counts[0]:
            frame.insert(0, "events", [own["n_events"][0] for own in counts])
        frame.insert(0, "labels", [results.nobs for results in self.values()])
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
            estimand's limits, as in ``guard_ci_lower``. Its ``attrs`` have the
            ``spread`` between sites, with the ``statistic``, ``df`` and ``pvalue`` of its test.
        """
        ratio, found = self._ratio(term, exponentiate), self._estimates(term, alpha, times)
        announce(found.doubts)
        frame = self._frame(found, alpha, ratio)
        frame.attrs = found.heterogeneity()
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
        counts, differ = self._frame(found, alpha, ratio).filter(_COUNTS), found.heterogeneity()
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
                "own estimates, taken as independent, since the blends share their sources."
            )
        if term is None:
            notes.append("Averages are over each site's own rows, so they do not rank the sites.")
        doubts = {site: every_doubt(record_of(fit), alpha) for site, fit in self.items()}
        notes += map(str, failure_doubts(self.failed) + by_kind(doubts) + tuple(of_estimates))
        tables = [paired(left, right), table]
        return Summary(Document("GUARD Results by Site", tables, numbered(notes)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every site's results to one file, with no pickle and no row of data.

        To keep it small, it lacks the library's draws. So a loaded site's ``refit`` can change the
        estimand, but not the penalty. It withholds what :meth:`GUARDResults.save` does.

        Parameters
        ----------
        path : str or path
            Where to write. An earlier file there is replaced only once the new one is whole.
        """
        try:
            averages = self._estimates(None, _SAVED_ALPHA, None).table
        except InputError:  # Hazard ratios can be saved where a risk is refused.
            averages = np.full((len(self), len(COLUMNS)), np.nan)
        fits = tuple(map(saved_of, self.values()))
        archive.write(path, SavedSites(fits, averages, tuple(self.failed.items())))


def site_answers(fits: SiteResults, term: str | None, alpha: float, times: Any) -> pd.DataFrame:
    """Give both answers for each site."""
    found = fits._estimates(term, alpha, times)  # noqa: SLF001
    announce(found.doubts)
    return found.answers()


def common_time(fits: SiteResults, times: Any) -> Any:
    """Give `times`; or by default, the shortest of the sites' horizons if they have any."""
    horizons = filter(None, (fit_of(results).family.horizon for results in fits.values()))
    return min(horizons, default=None) if times is None else times


def estimate_name(fits: SiteResults, term: str | None, exponentiate: bool, times: Any) -> str:
    """Say what a table of the sites shows."""
    if term is not None:
        ratio = ratio_name(fit_of(next(iter(fits.values()))), exponentiate)
        return label_text(term) + (f", {ratio}" if ratio else "")
    time = common_time(fits, times)
    fit = fit_of(next(iter(fits.values())))
    if fit.recipe.offsets and isinstance(fit.family, Poisson):
        return "rate for a unit of exposure"
    return "average" if time is None else f"risk by time {time:g}"


def rows_by_site(fits: SiteResults, data: Any) -> tuple[pd.DataFrame, dict[Any, Array]]:
    """Give new rows as a frame, and the positions of each site's. Refuse a row with no fit."""
    (frame, key), sites = with_domain(data, None), list(fits)
    recipe = fit_of(fits[sites[0]]).recipe
    reading = read_role(frame, key, "domain", {}) if key else recipe.read_again(frame, "domain")
    if reading is None:
        name = recipe.roles["domain"].column
        column = "" if name in (None, DOMAIN_KEY) else f"give them the column {name!r}, or "
        raise InputError(
            f"The rows do not say their site: {column}pass a dict of each site's rows."
        )
    places = places_among(reading.values, sites)
    if (places < 0).any():
        lost = reading.values[places < 0].unique()
        causes = [f" At {listing([s])}: {fits.failed[s]}" for s in lost if s in fits.failed]
        raise InputError(
            f"{(places < 0).sum():,} row(s) are from {listing(lost)}, for which there is no fit. "
            f"Leave them out; the sites are {listing(sites)}.{''.join(causes[:3])}"
        )
    return frame, {sites[k]: np.flatnonzero(places == k) for k in np.unique(places)}
