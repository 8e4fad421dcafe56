"""A forest plot of the sites."""

from typing import Any

from guardstats._arguments import error_level
from guardstats.exceptions import InputError
from guardstats.graphics import canvas
from guardstats.results.base import fit_of
from guardstats.results.report.answers import exponentiated
from guardstats.sites.results import SiteResults, estimate_name, site_answers


def plot_sites(
    fits: SiteResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    times: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw GUARD's estimate for each site above the site's own, each with its interval, unranked.

    Parameters
    ----------
    fits : SiteResults
        From :func:`~guardstats.fit_each`.
    term : str, optional
        A coefficient, which with a link is drawn as a ratio. By default, the average.
    alpha : float
        One less the confidence level.
    times : float, optional
        With `status`, the average is the risk by this time.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        The figure.
    """
    if not isinstance(fits, SiteResults):
        raise InputError(f"fits must come from fit_each; got {type(fits).__name__}.")
    is_linear = fit_of(next(iter(fits.values()))).family.linear
    is_ratio = not (is_linear or term in (None, "Intercept"))
    frame = site_answers(fits, term, error_level(alpha), times)
    ax = canvas.row_axes(ax, fits, 0.36)
    canvas.forest_of_answers(ax, exponentiated(frame) if is_ratio else frame)
    if term is not None:
        ax.axvline(float(is_ratio), color="black", linewidth=0.6)
    if is_ratio:
        canvas.log_axis(ax)
    name = canvas.wrapped(estimate_name(fits, term, is_ratio, times))
    ax.set_xlabel(f"{name}, with {100 * (1 - alpha):g}% intervals", **canvas.AS_TEXT)
    return canvas.figure_of(ax)
