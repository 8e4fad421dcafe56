"""A model for each site, and the prediction of rows from many sites."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from guardstats._arguments import one_of
from guardstats._doubts import Doubt, announce, collecting, listing
from guardstats._typing import Array
from guardstats.data.columns.frames import DOMAIN_KEY, with_domain
from guardstats.data.formula.roles import read_role
from guardstats.data.sample.domains import find_domain, places_among
from guardstats.equations.write import Joined, write_by_site
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.reports.selection import is_same_choice
from guardstats.results.base import Results, Which, fit_of
from guardstats.results.comparator import BaselineResults
from guardstats.sites.estimates import by_kind, coefficients

Unknown = Literal["raise", "typical"]
_Each = TypeVar("_Each", bound=Results)


class BySite(Mapping[Any, _Each]):
    """A mapping from each site to its results. `failed` says why any other site has none."""

    def __init__(self, fits: dict[Any, _Each], failed: dict[Any, str]) -> None:
        self._fits, self.failed, self._first = fits, failed, next(iter(fits.values()))

    def __getitem__(self, site: Any) -> _Each:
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
        outcome = fit_of(self._first).recipe.outcome
        return f"<{type(self).__name__}: {outcome} at {len(self)} site(s)>"

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self), name="site", tupleize_cols=False)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients: a row for each site, and a column for each term.

        One is NaN where the site lacks its level, or has another reference level, centre or knots.
        """
        found = coefficients(self._fits)
        terms = list(dict.fromkeys(term for own in found.values() for term in own))
        return pd.DataFrame([found[site] for site in self], self._index, terms)

    @property
    @abstractmethod
    def typical(self) -> BaselineResults:
        """Results for a site that has no data."""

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
            So does one with a level that its site has never had.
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
            In SQL, a row that its site's fit cannot predict gets NULL, or :attr:`typical`.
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


def common_time(fits: BySite[Any], times: Any) -> Any:
    """Give `times`; or by default, the shortest of the sites' horizons if they have any."""
    horizons = filter(None, (fit_of(results).family.horizon for results in fits.values()))
    return min(horizons, default=None) if times is None else times


def rows_by_site(
    fits: BySite[Any], data: Any, unknown: Unknown = "raise"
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
    if unknown == "typical":
        usual = fit_of(fits.typical).recipe
        for k in np.unique(places[places >= 0]):
            own = fit_of(fits[sites[k]]).recipe
            if set(own.names) != set(usual.names):
                rows = np.flatnonzero(places == k)
                places[rows[usual.unknown_to(own, frame.iloc[rows])]] = -1
    sites.append(None)
    return frame, {sites[k]: np.flatnonzero(places == k) for k in np.unique(places)}
