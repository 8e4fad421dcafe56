"""Carrying a source to the target only as far as that changes its fit.

A source's own fit β̂_u and its carried column have one limit if the working model is right, and
β̂_u is the more precise. There are p terms, n labels in the source, and N rows in the target.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.study import Domain, Study
from guardstats.dml.columns.parts import Cause, Column, Errors, Inestimable, Support, Transported
from guardstats.dml.samples import labeled_sample
from guardstats.fitting.newton import maximum_likelihood
from guardstats.fitting.regression import regress
from guardstats.samples.designs import SamplingDesign
from guardstats.samples.rows import Population

# So many of the target's rows tell the variance that they add.
_ENOUGH_ROWS = 2_000


def carried_share(gap: Array, covariance: Array, metric: Array) -> float:
    """Give James and Stein's s = (1 − tr JV / dᵀJd)₊, for a gap d, (p,), with the covariance V."""
    return max(1 - float(np.vdot(covariance, metric)) / max(float(gap @ metric @ gap), 1e-300), 0.0)


def own_fit(study: Study, source: Domain) -> Column | None:
    """Give β̂_u as a step from zero, with an influence row for each label; None with no event.

    With a link it is Firth's fit, whose level is then refitted so that its mean residual is zero.
    """
    family, sample = study.family, labeled_sample(study, source, study.root)
    if np.ptp(sample.outcome) == 0:
        return None
    by_row = replace(sample, units=np.arange(source.n_labeled), sampling=SamplingDesign())
    fit = regress(family, by_row)
    if fit.degrees_of_freedom == 0:
        return None
    constant = study.constant(study.root)
    fit = fit.levelled(sample, constant)
    coefficients = fit.coefficients
    if constant is not None and not family.linear:
        offset = sample.offset + sample.design @ coefficients
        level = replace(sample, design=np.ones((source.n_labeled, 1)), offset=offset)
        coefficients = coefficients + constant * maximum_likelihood(family, level)[0]
    return Column(
        step=coefficients,
        errors=Errors(sample.units, fit.influence, fit.floor),
        transported=None,
        to_coefficients=np.eye(study.n_terms),
        support=Support((Inestimable(Cause.ABSENT, fit.unidentified),), source.n_labeled),
        dispersion=fit.dispersion,
    )


def _covariance_of_gap(study: Study, rows: Population, carried: Column, of_labels: Array) -> Array:
    """Give the covariance, (p, p), from the labels' rows, (n, p), and from the target's."""
    distinct, unit = np.unique(carried.errors.units, return_inverse=True)
    totals = np.zeros((len(distinct), study.n_terms))
    np.add.at(totals, unit, of_labels)
    covariance = study.sampling.covariance(distinct, totals)
    if (part := carried.transported) is not None:
        stride = len(rows.design) // _ENOUGH_ROWS + 1
        some = rows.design[::stride] * part.gaps[::stride, None] + part.correction
        some = some * rows.share[::stride, None] @ carried.to_coefficients.T
        covariance = covariance + stride * some.T @ some
    return covariance


def shrunk_column(
    study: Study, rows: Population, metric: Array, origin: Array, carried: Column, own: Column
) -> Column:
    """Give β̂_u + s d, where d is the `carried` column less β̂_u, as a step from the `origin`.

    Its influence rows are those of β̂_u plus √s times those of d: the root allows for the part of
    the gap that stays unknown. Under poor overlap s is 1, since β̂_u looks precise and is biased.
    Where the carried column has no finite solution, s is 0.
    """
    support, identity = carried.support, np.eye(study.n_terms)
    if support.doubted:
        return carried
    absent = linalg.orth(own.support.not_estimated())
    lent = identity - absent @ absent.T
    gap = lent @ (origin + carried.step - own.step)
    of_gap = carried.errors.influence @ carried.to_coefficients.T - own.errors.influence
    share = 0.0
    if not support.not_estimated(Cause.SEPARATED, Cause.ROOTLESS).size:
        covariance = _covariance_of_gap(study, rows, carried, of_gap)
        share = carried_share(gap, lent @ covariance @ lent, metric)
    root, transported = np.sqrt(share), carried.transported
    if transported is not None:
        to_column = None if study.family.linear else carried.to_coefficients
        transported = Transported(root * transported.gaps, root * transported.correction, to_column)
    # In the directions that the source lacks, the step stays as it was: they are not borrowed.
    return replace(
        carried,
        step=carried.step - (1 - share) * gap,
        errors=Errors(
            own.errors.units,
            own.errors.influence + root * of_gap,
            root * carried.errors.independent @ carried.to_coefficients.T,
        ),
        transported=transported,
        to_coefficients=identity,
        support=replace(support, inestimable=own.support.inestimable),
        carried=share,
    )
