"""The target's mean outcome, from its own rows alone."""

from dataclasses import replace

import numpy as np

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.library.library import OwnAverage
from guardstats.fitting.regression import Regression, model_covariance, regress
from guardstats.samples.rows import Population, Sample


def own_average(
    study: Study, rows: Population, sample: Sample, fit: Regression, members: Array | None = None
) -> OwnAverage | None:
    """Give μ̂ = mean₀ m̂₀ + the labels' mean of Y − m̂₀, with m̂₀ = g(Zĉ), on the link's scale.

    `rows` has Z, (N, q), and `fit` has ĉ. The second term undoes Firth's pull. A label's influence
    is its leave-out row for ĉ times mean₀ g′Z, and a target row's is w(m̂₀ − mean₀ m̂₀) / N.
    If the rows are only some of the target's, `members` has their units.
    """
    family = fit.family
    if (members is None and study.constant(study.root) is None) or len(fit.units) < 2:
        return None
    if fit.unidentified.size or fit.degrees_of_freedom == 0:
        rows = replace(rows, design=np.ones((len(rows.design), 1)))
        fit = regress(family, replace(sample, design=rows.design[: fit.n_rows]), fit.dispersion)
    sample = replace(sample, design=rows.design[: fit.n_rows])
    imputed = family.predict(rows, fit.coefficients)
    plain, slope = rows.share @ imputed, (rows.share * family.variance(imputed)) @ rows.design
    mean = plain + sample.share @ (sample.outcome - imputed[: fit.n_rows])
    for edge in family.edges:
        # With no event it would be at the edge, so it stays half an event inside.
        inside = min(family.firth_unit / (2 * fit.n_rows + 2), abs(plain - edge))
        mean = max(mean, edge + inside) if plain > edge else min(mean, edge - inside)

    by_labels = fit.influence @ slope
    sandwich = study.sampling.covariance(fit.units, by_labels[:, None]).item()
    least = slope @ model_covariance(sample, fit) @ slope if family.edges else 0.0
    # The labels' variance was found at Firth's mean, and grows with the mean.
    to_mean = family.variance(mean) / family.variance(plain)
    units = np.concatenate([fit.units, study.target.units if members is None else members])
    influence = np.concatenate([by_labels * np.sqrt(to_mean), rows.share * (imputed - plain)])
    variance = study.sampling.variance(units, influence) + max(least - sandwich, 0) * to_mean
    return OwnAverage(
        center=float(study.family.link(mean)),
        variance=float(variance / study.family.variance(mean) ** 2),
        degrees_of_freedom=fit.degrees_of_freedom,
    )
