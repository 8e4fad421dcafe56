"""The results of `fit_each`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from guardstats._arguments import error_level, one_of
from guardstats._doubts import Doubt, announce, collecting, label_text, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import DOMAIN_KEY, with_domain
from guardstats.data.formula.roles import read_role
from guardstats.data.sample.domains import find_domain, places_among
from guardstats.equations.write import Joined, write_by_site
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.files import archive
from guardstats.inference.laws import ESTIMANDS
from guardstats.inference.record import SavedSites, System
from guardstats.models.families import Poisson
from guardstats.reports.answers import (
    answers_table,
    exponential,
    exponentiated,
    promises,
    ratio_name,
)
from guardstats.reports.selection import is_same_choice
from guardstats.reports.summary import every_doubt, numbered, paired
from guardstats.results.base import Which, fit_of, inference_of
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults, record_of, saved_of
from guardstats.sites.estimates import COLUMNS, SiteEstimates, by_kind, coefficients, failure_doubts
from guardstats.sites.system import RATIOS, Pooled
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document
from guardstats.typesetting.text import Number, general, probability

# A file has no rows, so it keeps the averages at this level.
_SAVED_ALPHA = 0.05
Unknown = Literal["raise", "typical"]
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
        self,
        fits: dict[Any, GUARDResults],
        failed: dict[Any, str],
        averages: Array | None = None,
        system: System | None = None,
    ) -> None:
        # The last two come from a file, which has no rows.
        self._fits, self.failed, self._averages, self._saved = fits, failed, averages, system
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

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self), name="site", tupleize_cols=False)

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
    def params(self) -> pd.DataFrame:
        """The coefficients: a row for each site, and a column for each term.

        One is NaN where the site lacks its level, or has another reference level, centre or knots.
        """
        found = coefficients(self._fits)
        terms = list(dict.fromkeys(term for own in found.values() for term in own))
        return pd.DataFrame([found[site] for site in self], self._index, terms)

    @property
    def typical(self) -> BaselineResults:
        """Results for a site that has no data, whose intervals include the spread between sites."""
        typical = self._system.typical
        announce(typical.doubts)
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

    def predict(
        self,
        exog: Any,
        *,
        unknown: Unknown = "raise",
        which: Which = "mean",
        offset: Any = None,
        exposure: Any = None,
        times: Any = None,
    ) -> Any:
        """Predict each row by its own site's fit.

        Parameters
        ----------
        exog : DataFrame or dict
            Rows with the domain column, or a dict of each site's rows.
        unknown : {"raise", "typical"}
            A row of an unknown, a missing or a failed site is an error, or gets :attr:`typical`.
        which, offset, exposure, times : optional
            As in :meth:`GUARDResults.predict`.

        Returns
        -------
        Series or DataFrame
            A value for each row, on its index.
        """
        frame, members = rows_by_site(self, exog, unknown)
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
                    fit = fit_of(self.typical if site is None else self._fits[site])
                    parts.append(fit.predict(frame.iloc[rows], which, times, **own))
                except InputError as error:
                    where = "the typical site" if site is None else listing([site])
                    raise type(error)(f"At {where}: {error}") from error
        announce(by_kind(doubts))
        return pd.concat(parts).iloc[np.argsort(np.concatenate(list(members.values())))]

    def equation(
        self,
        format: Literal["text", "sql"] = "text",
        *,
        times: Any = None,
        dialect: str | None = None,
        unknown: Unknown = "raise",
        table: str | None = None,
        rows: str | None = None,
    ) -> str:
        """Write out the mean that :meth:`predict` gives.

        Parameters
        ----------
        format, times, dialect : optional
            As in :meth:`GUARDResults.equation`.
        unknown : {"raise", "typical"}
            In SQL, a row of an unknown or a failed site gets NULL, or :attr:`typical`.
        table : str, optional
            For SQL: a table that holds :attr:`params`, and that your query joins by site.
        rows : str, optional
            With `table`: the table of rows, which must be named if a term has a column's name.

        Returns
        -------
        str
            Each site's text, or one SQL expression.
        """
        one_of("unknown", unknown, ("raise", "typical"))
        each, time = {}, common_time(self, times)
        doubts: dict[Any, list[Doubt]] = {}
        for site, results in self.items():
            with collecting() as doubts[site]:
                each[site] = fit_of(results).for_equation(time)
        announce(by_kind(doubts))
        other = fit_of(self.typical).for_equation(time) if unknown == "typical" else None
        column = fit_of(self._first).recipe.roles["domain"].column
        if table is None and rows is None:
            return write_by_site(each, column, format, dialect, other)
        if format != "sql" or not isinstance(table, str) or not isinstance(rows, str | None):
            raise InputError("table and rows name tables. Call equation('sql', table='name').")
        if time is not None:
            raise NotApplicableError(
                "With status, params lacks each site's baseline by a time. Leave table out."
            )
        found = coefficients(self._fits)
        usual, *_ = (each[site] for site in found)
        unlike = {
            site: each[site]
            for site, own in found.items()
            if np.isnan([*own.values()]).any()
            or not own.keys() <= set(usual.recipe.names)
            or not is_same_choice(each[site].recipe.chosen, usual.recipe.chosen)
        }
        joined = Joined(table, rows, usual, ("site", *self.params))
        return write_by_site(unlike, column, format, dialect, other, joined)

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
        if self._saved is None:
            return self._pooled.ratios(self._fits, common_time(self, times), error_level(alpha))
        announce(self._estimates(None, alpha, times).doubts)
        return self._saved.ratios

    def _heterogeneity(self, found: SiteEstimates, term: str | None) -> dict[str, float]:
        """Give a term the spread that `overall` does, if there is one."""
        differ = found.heterogeneity()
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
        notes += map(str, failure_doubts(self.failed) + by_kind(doubts) + tuple(of_estimates))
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
        try:
            averages = self._estimates(None, _SAVED_ALPHA, None).table
        except InputError:  # Hazard ratios can be saved where a risk is refused.
            averages = np.full((len(self), len(COLUMNS)), np.nan)
        fits, system = tuple(map(saved_of, self.values())), self._saved
        with suppress(InputError), collecting():  # So can sites that have no mean.
            if system is None and not self._pooled.exposes:
                system = self._pooled.system(np.full((len(self), len(RATIOS)), np.nan))
                system = self._pooled.system(self._ratios(_SAVED_ALPHA, None))
        archive.write(path, SavedSites(fits, averages, tuple(self.failed.items()), system))


def site_ratios(fits: SiteResults, alpha: float, times: Any) -> pd.DataFrame:
    """Give each site's `RATIOS`."""
    return pd.DataFrame(fits._ratios(alpha, times), fits._index, RATIOS, copy=True)  # noqa: SLF001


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


def rows_by_site(
    fits: SiteResults, data: Any, unknown: Unknown = "raise"
) -> tuple[pd.DataFrame, dict[Any, Array]]:
    """Give new rows as a frame, and the positions of each site's. Those with no fit are None's."""
    one_of("unknown", unknown, ("raise", "typical"))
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
    if (places < 0).any() and unknown == "raise":
        lost = reading.values[places < 0].unique()
        causes = [f" At {listing([s])}: {fits.failed[s]}" for s in lost if s in fits.failed]
        raise InputError(
            f"{(places < 0).sum():,} row(s) are from {listing(lost)}, for which there is no fit. "
            f"Leave them out, or predict with unknown='typical'; the sites are {listing(sites)}."
            + "".join(causes[:3])
        )
    sites.append(None)
    return frame, {sites[k]: np.flatnonzero(places == k) for k in np.unique(places)}
