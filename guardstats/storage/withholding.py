"""Keeping one person's outcome out of a file."""

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.formula.recipe import Recipe
from guardstats.design.geometry import involved_terms
from guardstats.exceptions import InputError


def terms_along(recipe: Recipe, root: Array, directions: Array) -> list[str]:
    """Name the coefficients that move along some whitened `directions`, (p, r)."""
    involved = involved_terms(root, directions / np.linalg.norm(directions, axis=0))
    return [recipe.names[j] for j in involved]


def exposure_error(terms: list[str], fit: str) -> InputError:
    """Refuse to save a `fit` whose coefficients give one label back."""
    return InputError(
        f"One label alone determines {listing(terms)} in the fit {fit!r}, so a file would give "
        "that person's outcome back. Merge the rare level with another, drop the term, or leave "
        "that row out; then fit again."
    )
