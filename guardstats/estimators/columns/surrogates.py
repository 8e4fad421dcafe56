"""The target's column with surrogates: its labels teach a rule for all of its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from guardstats._typing import Array
from guardstats.data.study import Domain, Study
from guardstats.estimators.columns.parts import Column, Errors, OutcomeModel, Transported
from guardstats.estimators.columns.solve import Columns, TargetImputation
from guardstats.models.families import Family
from guardstats.models.geometry import identifies_all
from guardstats.models.newton import Equation, project
from guardstats.models.regression import (
    Regression,
    model_covariance,
    regress,
    shortfall,
    symmetric_rows,
    toward_rule,
)
from guardstats.models.rows import Sample

# Each further coefficient needs this many labels beyond the formula's terms.
_LABELS_PER_COEFFICIENT = 5
# The column is given up if, in some direction, it has this many times the labels' own variance.
_MOST_OVER_LABELS = 3.0


def with_surrogates(study: Study, columns: Columns, models: Sequence[OutcomeModel]) -> Columns:
    """Fit the labels on Z = [A, F], impute m̂₀ = g(Zĉ), and project that as for a source.

    Z is (N, p + k). A label's influence is its leave-out row for ĉ, times J⁻¹ mean₀ g′AZᵀ.
    """
    family, alone, n_terms = study.imputer, columns.regression, study.n_terms
    extra, unused = _regressors(study, columns, models)
    if extra.shape[1] == 0:
        return replace(columns, unused_surrogates=unused)
    rows = replace(columns.carried, design=np.hstack([columns.carried.design, extra]))
    sample = replace(columns.sample, design=rows.design[: alone.n_rows])
    noise = 1.0 if family.fixed_dispersion else alone.dispersion
    cut, fit = fit_imputation(family, sample, rows.design, noise)
    rows = replace(rows, offset=rows.offset - cut)

    nothing, no_correction = np.zeros((n_terms, 0)), np.zeros(n_terms)
    equation = Equation(family.predict(rows, fit.coefficients), no_correction, nothing, nothing)
    (root,) = project(study.family, columns.carried, [equation], alone.coefficients)
    to_equation = family.information(rows, fit.coefficients)[:n_terms]
    influence = fit.influence @ to_equation.T
    by_model = to_equation @ model_covariance(sample, fit) @ to_equation.T
    sandwich, floor = study.sampling.covariance(fit.units, influence), nothing.T
    if family.edges:
        floor = symmetric_rows(toward_rule(sandwich, by_model, fit.n_labels))
    error = root.inverse @ (sandwich + floor.T @ floor) @ root.inverse
    if _is_far_worse(error, columns):
        return replace(columns, unused_surrogates=("with so few labels they would cost precision",))
    column = Column(
        step=root.step,
        errors=Errors(fit.units, influence, floor),
        transported=Transported(root.gaps, no_correction),
        to_coefficients=root.inverse,
        support=columns.target.support,
        dispersion=fit.dispersion,
    )
    by_clusters = fit.design_effect / max(fit.n_rows * sample.share @ sample.share, 1.0)
    model = TargetImputation(rows.design, cut, fit, by_clusters * by_model)
    return replace(columns, target=column, imputed=model, unused_surrogates=unused)


def fit_imputation(
    family: Family, sample: Sample, design: Array, noise: float | None = None
) -> tuple[Array, Regression]:
    """Fit the labels on the first rows of Z, (N, q). Give the cut, (N,), and the fit.

    The cut keeps a linear predictor from exceeding all the labels and their fits.
    """
    fit = regress(family, replace(sample, design=design[: len(sample.outcome)]), noise)
    linear = design @ fit.coefficients
    return np.maximum(linear - max(family.ceiling(sample), linear[: fit.n_rows].max()), 0), fit


def _is_far_worse(covariance: Array, columns: Columns) -> bool:
    """Compare a covariance, (p, p), with the larger of the labels' own sandwich and model's."""
    own = columns.regression.covariance
    floor = shortfall(own, model_covariance(columns.sample, columns.regression))
    excess = covariance - _MOST_OVER_LABELS * (own + floor.T @ floor)
    return bool(np.linalg.eigvalsh(excess)[-1] > 0)


def _regressors(
    study: Study, columns: Columns, models: Sequence[OutcomeModel]
) -> tuple[Array, tuple[str, ...]]:
    """Give F, (N, k), as far as the labels can support it; and say what is left out, and why."""
    target, labeled = study.target, columns.sample.design
    extra = np.zeros((target.n_rows, 0))
    room = (target.n_labeled - study.n_terms) // _LABELS_PER_COEFFICIENT
    if target.n_labeled == target.n_rows:
        why = "the target has no unlabeled row, so its column is that of its labels"
        hint = ". To keep the rows that lack a covariate, name it in verified="
        return extra, (why + hint if target.n_missing else why,)
    if room < 1 or not identifies_all(labeled) or columns.regression.degrees_of_freedom == 0:
        return extra, (
            f"the target's {target.n_labeled:,} label(s) are too few for one more coefficient, so "
            "its column is that of its labels alone",
        )
    complete = np.all([surrogate.known(target) for surrogate in study.surrogates], axis=0)
    n_crowded = 0
    for values in _candidates(study, columns, models):
        rest = _residualized(values, columns, complete)
        if not identifies_all(
            np.column_stack([labeled, extra[: len(labeled)], rest[: len(labeled)]])
        ):
            continue
        if extra.shape[1] == room:
            n_crowded += 1
            continue
        # The labels say nothing of values far beyond their own.
        low, high = rest[: len(labeled)].min(), rest[: len(labeled)].max()
        extra = np.column_stack(
            [extra, np.clip(rest, low - (high - low) / 2, high + (high - low) / 2)]
        )
    if extra.shape[1] == 0:
        return extra, ("they add nothing to the formula's terms in the target's labeled rows",)
    crowded = f"the labels are too few for the last {n_crowded} column(s) that no source records"
    return extra, (crowded,) if n_crowded else ()


def _candidates(study: Study, columns: Columns, models: Sequence[OutcomeModel]) -> list[Array]:
    """Give f = Σ link(m̂_ℓ) / V_ℓℓ over Σ 1 / V_ℓℓ, and each column that no source records."""
    own = np.concatenate([surrogate.columns for surrogate in study.surrogates])
    family, taught, total, weight = study.imputer, np.zeros(len(own), dtype=bool), 0.0, 0.0
    for source, model, column in zip(study.sources, models, columns.sources, strict=False):
        recorded = _recorded(source, own)
        variance = ((model.errors.influence @ column.to_coefficients.T) ** 2).sum()
        if recorded.any() and variance > 0:
            # A user's learner may reach the edge of the outcome's range.
            inside = family.mean(family.link(model.mean))
            total += family.link(0.99 * inside + 0.01 * inside.mean()) / variance
            taught, weight = taught | recorded, weight + 1 / variance
    predicted = [total / weight - columns.carried.offset] if weight else []
    return predicted + [family.regressor(study.target.matrix[:, j]) for j in own[~taught]]


def _recorded(source: Domain, columns: Array) -> Array:
    varies = [np.ptp(source.matrix[: source.n_labeled, j]) > 0 for j in columns]
    return np.isin(columns, source.features) & varies


def _residualized(values: Array, columns: Columns, complete: Array) -> Array:
    """Take A's part out of a column, (N,), and scale the rest; zero if only rounding is left.

    Rows that lack a surrogate have it filled in, so they get a regression of their own.
    """
    rows, rest = columns.carried, values - columns.carried.share @ values
    size, rest = np.abs(rest).max(), values.copy()
    for group in (slice(None),) if complete.all() else (complete, ~complete):
        design, weighted = rows.design[group], rows.design[group].T * rows.share[group]
        rest[group] -= (
            design @ np.linalg.lstsq(weighted @ design, weighted @ values[group], 1e-12)[0]
        )
    spread = np.sqrt(rows.share @ rest**2)
    return (
        rest / spread
        if spread > 1e-7 * size + 1e-12 * np.abs(values).max()
        else np.zeros_like(rest)
    )
