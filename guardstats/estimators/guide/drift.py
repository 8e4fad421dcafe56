"""Later periods: each is one more domain, which has no column and is kriged from all the others.

There are p terms, and h horizons.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, linalg

from guardstats._typing import Array
from guardstats.estimators.guide.likelihood import at_the_pilot
from guardstats.estimators.guide.point import residual_deviation
from guardstats.estimators.guide.prior import Sources
from guardstats.estimators.library.library import Library
from guardstats.models.geometry import NEGLIGIBLE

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
    def of(cls, library: Library, lone: Sequence[Array]) -> "Drift | None":
        """Krige each block, if there are periods.

        The covariance is each block's kriging variance, plus the spread between the answers of the
        kernels' likely deviations. `lone` has any directions, (p, r), that one of the target's
        labels alone determines.
        """
        if library.sources.periods is None or not library.has_sources:
            return None
        unit = residual_deviation(library)
        size, sources = len(library.target), Sources.of(library, unit)
        alone = library.root @ np.hstack([np.zeros((size, 0)), *lone])
        columns = _with_target(sources, library, unit, alone / np.linalg.norm(alone, axis=0))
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


def _with_target(sources: Sources, library: Library, unit: float, lone: Array) -> Sources:
    """Add the target's labels as one more column: J⁺h, with the covariance J⁺.

    That is from their likelihood at the pilot, which few events do not bias as they do β̂₀. It
    lends no `lone` direction, (p, r), so that a saved forecast gives no one's outcome back.
    """
    likelihood = at_the_pilot(library, unit)
    values, vectors = np.linalg.eigh(likelihood.information)
    # A direction with less than half a label's information would swamp its block's variance.
    known = values > 0.5 / library.labels.design_effect
    inverse = (vectors[:, known] / values[known]) @ vectors[:, known].T
    axes = linalg.null_space(np.hstack([vectors[:, ~known], lone]).T, NEGLIGIBLE)
    if not axes.size:
        return sources
    lent = np.eye(len(axes)) if axes.shape[1] == len(axes) else axes @ axes.T
    return replace(
        sources,
        columns=np.vstack([sources.columns, lent @ inverse @ likelihood.score]),
        covariances=np.vstack([sources.covariances, [lent @ inverse @ lent]]),
        borrowed=np.vstack([sources.borrowed, [lent]]),
        sites=np.append(sources.sites, 0),
        times=np.append(sources.times, 0.0),
    ).filled()
