"""Later periods: each is one more domain, which has no column and is kriged from all the others.

There are p terms, and h horizons.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from guardstats._typing import Array
from guardstats.estimators.guide.likelihood import at_the_pilot
from guardstats.estimators.guide.point import residual_deviation
from guardstats.estimators.guide.prior import Sources
from guardstats.estimators.library.library import Library

# Times after the target's, in periods. Between them, a forecast changes almost linearly.
_HORIZONS = np.array([*range(13), 16, 24, 36, 60, 120], dtype=float)


@dataclass(frozen=True)
class Drift:
    """The posterior of the coefficients at some `horizons`, (h,), of which the first is the target.

    `means`, (h, p), and `covariances`, (h, p, p), are whitened. `n_periods` have labels.
    """

    horizons: Array
    means: Array
    covariances: Array
    n_periods: int

    @classmethod
    def of(cls, library: Library) -> "Drift | None":
        """Krige each block, if there are periods.

        The covariance is each block's kriging variance, plus the spread between the answers of the
        kernels' likely deviations.
        """
        if library.sources.periods is None or not library.has_sources:
            return None
        unit = residual_deviation(library)
        columns, size = _with_target(Sources.of(library, unit), library, unit), len(library.target)
        means = np.zeros((len(_HORIZONS), size))
        covariances = np.tile(columns.missing_covariance, (len(_HORIZONS), 1, 1))
        for projector in library.projectors:
            found = columns.kriged(projector, _HORIZONS)
            chances = found.probabilities
            means += (mean := np.tensordot(chances, found.means, 1))
            covariances += (chances @ (found.between + found.sampling))[:, None, None] * projector
            covariances += np.einsum("c,chp,chq->hpq", chances, *[found.means - mean] * 2)
        n_periods = len(np.unique(columns.times[columns.sizes(np.eye(size)) > 0.5].round(6)))
        return cls(_HORIZONS, library.target + unit * means, unit**2 * covariances, n_periods)

    def at(self, time: float) -> tuple[Array, Array]:
        """Give the mean, (p,), and the covariance, (p, p), at a time within the horizons."""
        mean, covariance = (
            interpolate.make_interp_spline(self.horizons, values, k=1)(time)
            for values in (self.means, self.covariances)
        )
        return mean, covariance


def _with_target(sources: Sources, library: Library, unit: float) -> Sources:
    """Add the target's labels as one more column: J⁺h, with the covariance J⁺.

    That is from their likelihood at the pilot, which few events do not bias as they do β̂₀.
    """
    likelihood = at_the_pilot(library, unit)
    values, vectors = np.linalg.eigh(likelihood.information)
    # A direction with less than half a label's information would swamp its block's variance.
    known = values > 0.5 / library.labels.design_effect
    if not known.any():
        return sources
    axes = vectors[:, known]
    covariance = (axes / values[known]) @ axes.T
    return replace(
        sources,
        columns=np.vstack([sources.columns, covariance @ likelihood.score]),
        covariances=np.vstack([sources.covariances, covariance[None]]),
        borrowed=np.vstack(
            [sources.borrowed, [np.eye(len(axes)) if known.all() else axes @ axes.T]]
        ),
        sites=np.append(sources.sites, 0),
        times=np.append(sources.times, 0.0),
    ).filled()
