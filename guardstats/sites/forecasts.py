"""Every site's forecast for one later period."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import label_text, listing
from guardstats.exceptions import InputError
from guardstats.files import archive
from guardstats.inference.record import SavedSites
from guardstats.reports.answers import coefficient_table, ratio_name
from guardstats.reports.summary import numbered, paired
from guardstats.results.base import fit_of, inference_of
from guardstats.results.comparator import BaselineResults
from guardstats.results.forecasts import moved_with
from guardstats.results.guard import GUARDResults, record_of
from guardstats.sites.mapping import BySite
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table


class SiteForecasts(BySite[BaselineResults]):
    """A mapping from each site to its forecast, from :meth:`SiteResults.forecast`.

    Attributes
    ----------
    failed : dict
        Why each site that is missing could not be fitted.
    """

    def __init__(
        self, fits: BySite[GUARDResults], ahead: float, content: Callable[[], SavedSites]
    ) -> None:
        super().__init__({site: fit.forecast(ahead) for site, fit in fits.items()}, fits.failed)
        self._present, self._ahead, self._content = fits, float(ahead), content

    @cached_property
    def typical(self) -> BaselineResults:
        """Results for a site that has no data: today's typical site, moved as the sites are."""
        records = list(map(record_of, self._present.values()))
        return moved_with(self._present.typical, records, self._ahead)

    def summary_frame(self, alpha: float = 0.05, *, term: str | None = None) -> pd.DataFrame:
        """Give the forecast coefficients.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        term : str, optional
            One coefficient; by default, all.

        Returns
        -------
        DataFrame
            ``estimate``, ``ci_lower`` and ``ci_upper``, by site and term; with `term`, by site.
        """
        each = [pd.concat([fit.params, fit.conf_int(alpha)], axis=1) for fit in self.values()]
        sites = self._index.repeat(list(map(len, each)))
        frame = pd.concat(each).set_axis(["estimate", "ci_lower", "ci_upper"], axis=1)
        frame.index = pd.MultiIndex.from_arrays([sites, frame.index], names=["site", "term"])
        if term is None:
            return frame
        if term not in (terms := list(frame.index.unique("term"))):
            raise InputError(f"term must be one of {listing(terms, 30)}; got {term!r}.")
        return frame.xs(term, level="term")

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Lay out each site's forecast coefficients.

        Parameters
        ----------
        alpha, exponentiate : optional
            As in :meth:`GUARDResults.summary`.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        ratio, rows = ratio_name(fit_of(self._first), exponentiate), []
        for site, fit in self.items():
            table, _ = coefficient_table(
                fit_of(fit), inference_of(fit), error_level(alpha), ratio, {}, slim=False
            )
            rows += [[label_text(site), *row] for row in table.rows]
        table = Table([["site", *row] for row in table.header], rows, "l" + table.align)
        head = paired(
            [("Outcome", fit_of(self._first).recipe.outcome)],
            [("Periods ahead", f"{self._ahead:g}")],
        )
        note = (
            "No label checks a forecast. Its intervals hold if the models go on changing as they "
            "did. Each site's own summary says how much of its uncertainty is drift."
        )
        return Summary(Document("GUARD Forecasts by Site", [head, table], numbered([note])))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sites' fits, as :meth:`SiteResults.save` does, to open as this forecast.

        Parameters
        ----------
        path : str or path
            Where to write. An earlier file there is replaced only once the new one is whole.
        """
        archive.write(path, replace(self._content(), ahead=self._ahead))
