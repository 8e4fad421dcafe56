"""The outcome model of a source that is known only by its fit, and the error of its column."""

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.study import FittedSource
from guardstats.dml.columns.parts import Cause, Errors, Inestimable, OutcomeModel, Support
from guardstats.families.family import Family
from guardstats.fitting.rank import NEGLIGIBLE
from guardstats.samples.rows import Population

# A direction of A is borrowed if the source's terms explain this share of it in the target. So
# log(bmi) stands in for bmi, and no term does for a confounder that the source left out.
_LEAST_EXPLAINED = 0.9
_ROUNDING = 1e-11


def model_of_fit(
    family: Family, source: FittedSource, rows: Population, weights: Array
) -> OutcomeModel:
    """Take its predictions as m̂, with no correction. `weights` are those that whiten the rows.

    With A of (N, p) and its own terms Z, (N, z), in the target's rows, the error of mean₀ A m̂ is
    mean₀ g′AZᵀ, (p, z), times that of its coefficients.
    """
    mean = family.mean(source.design @ source.params + rows.offset)
    errors = source.errors @ (source.design.T * (rows.share * family.variance(mean))) @ rows.design
    omitted, unknown = unspanned_directions(source, rows.design, weights)
    inestimable = Inestimable(Cause.OMITTED, omitted), Inestimable(Cause.UNESTIMATED, unknown)
    return OutcomeModel(
        mean=mean,
        correction=np.zeros(errors.shape[1]),
        errors=Errors(np.zeros(0, dtype=int), errors[:0], errors),
        support=Support(inestimable, source.n_labeled),
        residuals=source.noise,
    )


def unspanned_directions(
    source: FittedSource, design: Array, weights: Array
) -> tuple[Array, Array]:
    """Give the directions of A that its terms do not span, and those that it did not identify.

    `design` is A, (N, p), whitened under `weights`. With Q an orthonormal basis of its terms Z, the
    first are the eigenvectors of AᵀQQᵀA with an eigenvalue under 0.9. The second span AᵀZu within
    the others, for each u that it did not estimate. Each set is orthonormal, (p, r).
    """
    scale = np.sqrt(weights / weights.sum())
    source_terms, target_terms = source.design * scale[:, None], design.T * scale
    norms = np.linalg.norm(source_terms, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    overlap = target_terms @ linalg.orth(source_terms / norms, rcond=1e-10)
    explained, directions = np.linalg.eigh(overlap @ overlap.T)
    omitted = explained < _LEAST_EXPLAINED
    unknown = source_terms @ source.unknown
    lengths = np.linalg.norm(unknown, axis=0)
    # What is zero in the target's rows too does no harm there.
    matters = lengths > _ROUNDING * (norms @ np.abs(source.unknown))
    unknown = target_terms @ unknown[:, matters] / lengths[matters]
    spanned = directions[:, ~omitted]
    axes, sizes, _ = np.linalg.svd(spanned.T @ unknown, full_matrices=False)
    return directions[:, omitted], spanned @ axes[:, sizes > NEGLIGIBLE]
