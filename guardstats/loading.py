"""Reading a saved file, of one fit, of many sites' or of a comparator."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from guardstats.data.formula.recipe import Namespace, Recipe
from guardstats.data.sample.domains import as_list
from guardstats.files import archive
from guardstats.inference.record import Comparator, Saved
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults
from guardstats.sites.results import SiteResults


def load(
    path: str | os.PathLike[str],
    *,
    namespace: Mapping[str, Any] | None = None,
    trust: str | Sequence[str] = (),
) -> Any:
    """Read results that ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    namespace : dict, optional
        Functions and constants of your own that the formula uses. Without them the results
        still load, but prediction is limited to a list of patsy and numpy functions.
    trust : str or list, optional
        More columns whose values in new rows are as intended, as in :meth:`GUARD.from_formula`.

    Returns
    -------
    GUARDResults, SiteResults, SiteForecasts or BaselineResults
        What was saved, without data.

    Raises
    ------
    FileFormatError
        If the file is damaged, too large, of another kind, or from a newer release.
    """
    saved, names = archive.read(path), Namespace(namespace or {})

    def ready(recipe: Recipe) -> Recipe:
        return replace(recipe, namespace=names, trust=(*recipe.trust, *map(str, as_list(trust))))

    if isinstance(saved, Saved):
        return _results(saved, ready)
    if isinstance(saved, Comparator):
        return BaselineResults(None, _comparator(saved, ready))
    fits = {fit.record.evidence.labels[0]: _results(fit, ready) for fit in saved.fits}
    if system := saved.system:
        system = replace(system, typical=_comparator(system.typical, ready))
    sites = SiteResults(fits, dict(saved.failed), saved.averages, system)
    return sites if saved.ahead is None else sites.forecast(saved.ahead)


def _results(saved: Saved, ready: Callable[[Recipe], Recipe]) -> GUARDResults:
    record = saved.record
    if (companion := record.companion) is not None:
        other = replace(companion.record, recipe=ready(companion.record.recipe))
        companion = replace(companion, record=other)
    record = replace(record, recipe=ready(record.recipe), companion=companion)
    return GUARDResults(record, covariance=saved.covariance, digest=saved.data_sha256)


def _comparator(saved: Comparator, ready: Callable[[Recipe], Recipe]) -> Comparator:
    partner = saved.partner and _comparator(saved.partner, ready)
    return replace(saved, recipe=ready(saved.recipe), partner=partner)
