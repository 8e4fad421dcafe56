"""What a label in each of u units, rows or clusters, adds to the variance of q estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.sample.domains import as_list
from guardstats.design.study import Study
from guardstats.evaluation.review.pilot import Pilot
from guardstats.exceptions import InputError
from guardstats.fitting.newton import maximum_likelihood
from guardstats.samples.rows import Sample


@dataclass(frozen=True)
class Aims:
    """With the chances π, the variances are `of_labels` @ (1 / π) + `of_rows`: (q, u), (q,)."""

    name: str
    of_labels: Array
    of_rows: Array

    @classmethod
    def of(cls, study: Study, pilot: Pilot, aim: Any, unit: Array) -> "Aims":
        """Give each row the influence ℓ(Y − m) as a label, and ℓ(m − m_A) as a row of the sample.

        For a contrast a, the lever ℓ is waᵀJ⁻¹A / N, and m_A is the working model's fit to m. For
        the mean, ℓ is w / N, and m_A is constant. `unit`, (N,), numbers each row's from zero.
        """
        share, names = study.target.weights / study.target.n_rows, as_list(aim)
        if names == ["mean"]:
            levers, gaps = share[None], pilot.mean - share @ pilot.mean
        else:
            levers, gaps = _levers(study, pilot.mean, _contrasts(study, names))
        deviation, rho = np.sqrt(pilot.variance), pilot.correlation
        of_labels, of_rows = [], []
        for lever in levers:
            each = lever * deviation
            alone, together = np.bincount(unit, each**2), np.bincount(unit, each) ** 2
            of_labels.append((1 - rho) * alone + rho * together)
            of_rows.append((np.bincount(unit, lever * gaps) ** 2).sum())
        if names == ["prediction"]:
            return cls("a typical prediction", np.sum(of_labels, 0)[None], np.sum(of_rows)[None])
        name = "the mean" if names == ["mean"] else ", ".join(names)
        return cls(name, np.array(of_labels), np.array(of_rows))


def _contrasts(study: Study, names: list[Any]) -> Array:
    """Give them whitened, (q, p). Over the axes, variances add up to a prediction's mean one."""
    terms = study.names[: study.n_terms]
    if names == ["prediction"]:
        return np.eye(len(terms))
    if not names or any(name not in terms for name in names):
        raise InputError(
            f"aim must be 'mean', 'prediction', or one or more of {listing(terms, 30)}; got "
            f"{listing(names) or 'nothing'}."
        )
    return whiten(np.eye(len(terms))[[terms.index(name) for name in names]], study.root)


def _levers(study: Study, mean: Array, contrasts: Array) -> tuple[Array, Array]:
    """Give ℓ, (q, N), and m − m_A, (N,)."""
    family, rows = study.family, study.population()
    sample = Sample(rows.design, mean, rows.weights, np.arange(len(mean)), rows.offset)
    coefficients = maximum_likelihood(family, sample)[0]
    directions = np.linalg.solve(family.information(rows, coefficients), contrasts.T)
    return directions.T @ rows.design.T * rows.share, mean - family.predict(rows, coefficients)
