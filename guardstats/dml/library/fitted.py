"""The outcome rule of a source that is known only by its fit, and the error of its column."""

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.study import FittedSource
from guardstats.dml.library.projection import Rules
from guardstats.families.family import Family

# A direction of A is borrowed if the source's terms explain this share of it in the target. So
# log(bmi) speaks for bmi, and no term speaks for a confounder that the source left out.
_LEAST_EXPLAINED = 0.9
_NO_ERROR = 1e-7


def fitted_mean(family: Family, source: FittedSource, offset: Array) -> Array:
    """Give its predictions in the target's rows."""
    return family.mean(source.design @ source.params + offset)


def unspoken_directions(source: FittedSource, design: Array, share: Array) -> Array:
    """Give the directions of the whitened A that its terms do not span, or did not identify."""
    weighted = source.design * np.sqrt(share)[:, None]
    norms = np.linalg.norm(weighted, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    basis = linalg.orth(weighted / norms, rcond=1e-10)
    # A site of one sex reports that coefficient as 0 ± 0. No error there means no information.
    unidentified = norms[:, None] * linalg.null_space(source.errors * norms, _NO_ERROR)
    if unidentified.size:
        lost = basis.T @ weighted @ (unidentified / np.linalg.norm(unidentified, axis=0))
        basis = basis @ linalg.null_space(lost.T, _NO_ERROR)
    overlap = (design.T * np.sqrt(share)) @ basis
    explained, directions = np.linalg.eigh(overlap @ overlap.T)
    return directions[:, explained < _LEAST_EXPLAINED]


def equation_errors(family: Family, source: FittedSource, rules: Rules) -> Array:
    """Give rows whose cross-product is the covariance of mean₀ A m̂, by the delta method."""
    slopes = rules.share * family.variance(fitted_mean(family, source, rules.offset))
    return source.errors @ (source.design.T * slopes) @ rules.design
