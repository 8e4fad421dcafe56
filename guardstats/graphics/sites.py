"""A forest plot of the sites."""

from typing import Any

import numpy as np

from guardstats.exceptions import InputError
from guardstats.graphics import canvas
from guardstats.results.base import fit_of
from guardstats.sites.results import SiteResults, estimate_name


def plot_sites(
    fits: SiteResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    times: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw each site's estimate and interval above its own. The sites are not ranked.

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
    frame = fits.summary_frame(alpha, term=term, exponentiate=is_ratio, times=times)
    ax, rows = canvas.row_axes(ax, frame.index, 0.36), np.arange(len(frame))
    fitted = frame["estimate"], frame["ci_lower"], frame["ci_upper"]
    own = frame["own"], frame["own_lower"], frame["own_upper"]
    handles = [
        canvas.forest(ax, rows - 0.15, *fitted),
        canvas.forest(ax, rows + 0.15, *own, color=canvas.GREY, marker="s"),
    ]
    if term is not None:
        ax.axvline(float(is_ratio), color="black", linewidth=0.6)
    if is_ratio:
        canvas.log_axis(ax)
    canvas.legend(ax, handles, ["GUARD", "the site's own"])
    name = canvas.wrapped(estimate_name(fits, term, is_ratio, times))
    ax.set_xlabel(f"{name}, with {100 * (1 - alpha):g}% intervals", **canvas.AS_TEXT)
    return canvas.figure_of(ax)
