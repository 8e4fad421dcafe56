"""Which directions of a whitened design some rows identify."""

from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.samples.matrices import condensed

NEGLIGIBLE = 1e-7


def split_directions(whitened: Any) -> tuple[Array, Array]:
    """Give orthonormal bases of the directions in which A varies, and in which it is always zero.

    For A of (n, p) and rank r, they are the right singular vectors of A / √n, (p, r) and
    (p, p − r). The latter arise from too few rows, a level that no row has, or a covariate held
    constant.
    """
    size, whitened = whitened.shape[1], condensed(whitened)
    # The cross-product is much cheaper than QR, and settles all but the doubtful cases.
    if len(whitened) and np.linalg.eigvalsh(gram := whitened.T @ whitened)[0] > 1e-8 * max(
        np.trace(gram), len(whitened)
    ):
        return np.eye(size), np.zeros((size, 0))
    triangle = np.linalg.qr(whitened / np.sqrt(max(len(whitened), 1)), mode="r")
    _, singular, right = np.linalg.svd(triangle)
    rank = (singular > NEGLIGIBLE).sum()
    return right[:rank].T, right[rank:].T


def unidentified_directions(whitened: Array) -> Array:
    """Give the null space, (p, p − r), of the rows: the directions of which they say nothing."""
    return split_directions(whitened)[1]


def identifies_all(whitened: Array) -> bool:
    """Say whether a regression on these rows has one solution, and residuals."""
    return len(whitened) > whitened.shape[1] and unidentified_directions(whitened).size == 0
