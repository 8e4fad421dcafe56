"""The paper's procedure, step by step as published, and the correction of its V̂.

There are p terms, L sources, k = L + 1 domains and m draws.

With q = AᵀΣ⁻¹A, h_j = q(m_j − Aᵀβ_j) and v_j = E_j[q(Y − m_j)² | X], adding each θ's influence
function in the nuisances gives

    θ_ℓ    += 2 (E₀[ŵ_ℓ v̂_ℓ] − E_ℓ[ŵ_ℓ² v̂_ℓ]),
    θ_ℓℓ'  += E_ℓ[ŵ_ℓ ĥ_ℓ' (Y − m̂_ℓ)] + E_ℓ'[ŵ_ℓ' ĥ_ℓ (Y − m̂_ℓ')],

after which the errors of ŵ, v̂ and m̂ enter only in products.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from sklearn.linear_model import PoissonRegressor

from guardstats._arguments import Stream, generator
from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.data.study import Domain, Study
from guardstats.estimators.learners.additive import Scaler
from guardstats.estimators.learners.crossfit import Nuisances, predict_rows
from guardstats.estimators.learners.outcome import Constant, Predictor
from guardstats.estimators.library.covariance import InfluenceRows, accumulate, labeled_rows
from guardstats.estimators.library.library import (
    Draws,
    Library,
    SourceFacts,
    TargetLabels,
    clip_negative,
)
from guardstats.exceptions import BiasCorrectionWarning, InputError
from guardstats.models.geometry import collinear_sets, whiten
from guardstats.models.matrices import second_moment_root
from guardstats.models.regression import Regression

# A correction that removes more of a variance than this is noise in ŵ², not bias.
_MIN_KEPT = 0.25


@dataclass(frozen=True)
class _Sample:
    """One sample's n rows of A, (n, p), whitened, and the positions of its two folds.

    `values` is Y, (n, 1), or every m̂, (n, L), both net of Aᵀβ̂₀; or a source's ŵ(Y − m̂), (n, 1).
    """

    design: Array
    values: Array
    halves: tuple[Array, Array]

    def shares(self, weights: Array) -> list[Array]:
        """Normalise the weights within each fold."""
        return [weights[rows] / weights[rows].sum() for rows in self.halves]

    def gram(self, k: int, share: Array) -> Array:
        """Give a fold's mean of AAᵀ, (p, p)."""
        design = self.design[self.halves[k]]
        return (design.T * share) @ design

    def moment(self, k: int, share: Array) -> Array:
        """Give a fold's mean of A times `values`, (p, 1) or (p, L)."""
        rows = self.halves[k]
        return (self.design[rows].T * share) @ self.values[rows]


@dataclass(frozen=True)
class _Estimate:
    """Σ̂, (p, p), B̂ − β̂₀1ᵀ, (p, k), and V̂, (k, k), under one set of weights.

    `factors` has a pair for each sample, (n, p) and (n, 1 or L), whose outer products, row by row,
    are its influence rows.
    """

    second_moment: Array
    coefficients: Array
    uncertainty: Array
    factors: list[tuple[Array, Array]]


def bootstrap_weights(study: Study, seed: int, draw: int) -> list[Array]:
    """Give one draw's weights: target labeled, target unlabeled, then each source's labeled.

    Exponential weights are Dirichlet once they are normalised.
    """
    target = study.target
    samples = [(0, target.n_labeled), (1, target.n_rows - target.n_labeled)]
    samples += zip(study.domain_ranks[1:] + 1, (s.n_labeled for s in study.sources), strict=True)
    return [generator(seed, Stream.DRAWS, draw, key).standard_exponential(n) for key, n in samples]


def _inverse_root(matrix: Array) -> Array:
    """Give the symmetric M^(−1/2), (p, p)."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(values)) @ vectors.T


def _estimate(samples: Sequence[_Sample], weights: Sequence[Array], fit: Array) -> _Estimate:
    """Evaluate the paper's estimating equations with each empirical mean reweighted.

    β̂_ℓ = Σ̂⁻¹μ̂_ℓ, where μ̂_ℓ averages mean₀ A m̂_ℓ + mean_ℓ ŵA(Y − m̂_ℓ) over the two folds. β̂₀
    moves by its labels' mean of A(Y − Aᵀβ̂₀). Each sample of n rows adds mean(AᵀΣ̂⁻¹A eeᵀ) / n to
    V̂, where e is Y − Aᵀβ̂₀, every m̂_ℓ − Aᵀβ̂_ℓ, or ŵ(Y − m̂_ℓ).
    """
    labeled, unlabeled, *sources = samples
    shares = [sample.shares(w) for sample, w in zip(samples, weights, strict=True)]
    grams = [unlabeled.gram(k, shares[1][k]) for k in (0, 1)]
    second_moment = sum(
        g * weights[1][h].sum() for g, h in zip(grams, unlabeled.halves, strict=True)
    )
    second_moment = second_moment / weights[1].sum()
    moments = [
        unlabeled.moment(k, shares[1][k])
        + np.hstack([s.moment(k, share[k]) for s, share in zip(sources, shares[2:], strict=True)])
        for k in (0, 1)
    ]
    of_target = (labeled.design.T * (weights[0] / weights[0].sum())) @ labeled.values
    # μ̂ weighs the folds equally and Σ̂ does not, so Aᵀβ̂₀ does not quite cancel.
    uneven = ((grams[0] + grams[1]) / 2 - second_moment) @ fit
    mean = (moments[0] + moments[1]) / 2 + uneven[:, None]
    of_sources = linalg.solve(second_moment, mean, assume_a="pos")

    # θ̂ averages over fold k, with every plug-in taken from the other fold.
    factors = [(np.empty_like(s.design), np.empty_like(s.values)) for s in samples]
    for k, other in ((0, 1), (1, 0)):
        own = linalg.solve(
            labeled.gram(other, shares[0][other]), labeled.moment(other, shares[0][other])
        )
        fits = [own, linalg.solve(grams[other], moments[other], assume_a="pos")]
        roots = [_inverse_root(second_moment)] + [_inverse_root(grams[other])] * (len(samples) - 1)
        for i, (sample, (left, right)) in enumerate(zip(samples, factors, strict=True)):
            rows = sample.halves[k]
            design = sample.design[rows]
            scale = np.sqrt(shares[i][k] / (2 * len(sample.design)))
            left[rows] = design @ roots[i] * scale[:, None]
            right[rows] = sample.values[rows] - (design @ fits[i] if i < 2 else 0.0)
    blocks = [(right.T * (left**2).sum(axis=1)) @ right for left, right in factors]
    uncertainty = np.diag([blocks[0].item(), *(block.item() for block in blocks[2:])])
    # Each block is a cross-product, so the paper's symmetrising and clipping change nothing.
    uncertainty[1:, 1:] += blocks[1]
    return _Estimate(second_moment, np.hstack([of_target, of_sources]), uncertainty, factors)


def _samples(study: Study, nuisances: Nuisances, root: Array, fit: Array) -> list[_Sample]:
    target, n_labeled, folds = study.target, study.target.n_labeled, nuisances.folds[0]
    design = whiten(target.matrix[:, : study.n_terms], root)
    means = np.column_stack([transport.target_mean for transport in nuisances.transports])
    parts = [
        (design[:n_labeled], target.outcome - design[:n_labeled] @ fit, folds[0][:n_labeled]),
        (design[n_labeled:], (means - (design @ fit)[:, None])[n_labeled:], folds[0][n_labeled:]),
    ]
    for source, transport, fold in zip(study.sources, nuisances.transports, folds[1:], strict=True):
        correction = transport.ratios[0] * transport.residuals[0]
        whitened = whiten(study.labeled_design(source), root)
        parts.append((whitened, correction, fold[: source.n_labeled]))
    return [
        _Sample(
            np.ascontiguousarray(a),
            values.reshape(len(a), -1),
            (np.flatnonzero(fold == 0), np.flatnonzero(fold == 1)),
        )
        for a, values, fold in parts
    ]


def _check_halves(study: Study, fold: Array) -> None:
    target = study.target
    labeled = np.arange(target.n_rows) < target.n_labeled
    for name, rows in (("labeled", labeled), ("unlabeled", ~labeled)):
        for k in (0, 1):
            design = target.matrix[rows & (fold == k), : study.n_terms]
            root = second_moment_root(design, np.ones(len(design)))
            findings = collinear_sets(root, study.names[: study.n_terms])
            if findings:
                raise InputError(
                    f"preset='paper' refits on each half of the {name} rows of the target "
                    f"{listing([target.label])}, and in one half {findings[0]}. Merge rare levels, "
                    "drop terms, or leave preset out."
                )


def estimate_as_published(
    study: Study,
    nuisances: Nuisances,
    regression: Regression,
    n_draws: int,
    seed: int,
    n_jobs: int | None = None,
) -> Library:
    """Follow the paper's Algorithm 1 and its perturbation section.

    C is the matrix whose traces are the paper's V̂: the same means, of outer products.
    """
    target = study.target
    _check_halves(study, nuisances.folds[0][0])
    unlabeled = target.matrix[target.n_labeled :, : study.n_terms]
    root = second_moment_root(unlabeled, np.ones(len(unlabeled)))
    to_metric = whiten(root, study.root)
    fit = to_metric @ regression.coefficients
    samples = _samples(study, nuisances, root, fit)
    estimate = _estimate(samples, [np.ones(len(sample.design)) for sample in samples], fit)
    offsets = estimate.coefficients - estimate.coefficients[:, :1]

    size = len(study.domains)
    uncertainty, distance = np.empty((2, n_draws, size, size))
    common_shift = np.empty((n_draws, size))
    for m in range(n_draws):
        draw = _estimate(samples, bootstrap_weights(study, seed, m), fit)
        drawn = draw.coefficients - draw.coefficients[:, :1]
        uncertainty[m], distance[m] = draw.uncertainty, drawn.T @ draw.second_moment @ drawn
        common_shift[m] = (
            fit + draw.coefficients[:, 0]
        ) @ draw.second_moment @ drawn - fit @ offsets

    starts = np.cumsum([0, *(len(sample.design) for sample in samples)])
    units = [np.arange(a, b) for a, b in itertools.pairwise(starts)]
    left, right = estimate.factors[1]
    row_sets = [
        InfluenceRows(units[1], 1, size, lambda rows: right[rows, :, None] * left[rows, None, :])
        if i == 1
        else labeled_rows(units[i], max(i - 1, 0), a * b)
        for i, (a, b) in enumerate(estimate.factors)
    ]
    ranks = study.domain_ranks
    gram = samples[0].design.T @ samples[0].design / target.n_labeled
    return Library(
        root=root,
        target=fit,
        offsets=offsets,
        covariance=accumulate(
            row_sets, [None] * size, ranks, study.n_terms, 0, seed, n_jobs
        ).covariance,
        uncertainty=estimate.uncertainty,
        draws=Draws(uncertainty, distance, common_shift),
        ranks=ranks,
        unborrowed=np.eye(size)[0, :, None, None] * np.eye(study.n_terms),
        constant=study.constant(root),
        pull=np.zeros_like(fit),
        labels=TargetLabels(
            count=target.n_labeled,
            information=gram,
            score=np.zeros_like(fit),
            own_information=gram,
            mean_square=regression.mean_square,
            degrees_of_freedom=regression.degrees_of_freedom,
            unidentified=regression.unidentified,
            design_effect=1.0,
        ),
        sources=SourceFacts(np.zeros(size, dtype=bool), np.nan, study.periods),
    )


def _variance_function(x: Array, squares: Array) -> Predictor:
    """Fit E[(Y − m)² | X] by a penalised log-linear model, which stays positive."""
    mean = float(squares.mean())
    if x.shape[1] == 0 or mean == 0:
        return Constant(mean)
    scaler = Scaler.fit(x, np.ones(len(x)))
    model = PoissonRegressor(alpha=100 / len(x), solver="newton-cholesky")
    model.fit(scaler(x), squares / mean)
    return lambda new: mean * model.predict(scaler(new))


def _change(
    study: Study,
    nuisances: Nuisances,
    library: Library,
    i: int,
    repeat: int,
    start: int,
    scaled: bool,
) -> tuple[float, Array]:
    """Give source i's change in θ_i, and its own term of the change in each θ_ij.

    They are 2 (E₀[ŵv̂] − E_i[ŵ²v̂]), and E_i[ŵĥ_j(Y − m̂)], (k,), over the k domains j.
    """
    source, target, transport = study.domains[i], study.target, nuisances.transports[i - 1]
    folds = nuisances.folds[repeat][i][: source.n_labeled]
    target_folds = nuisances.folds[repeat][0]
    residuals = transport.residuals[repeat]
    scale = transport.ratios[repeat].mean() if scaled else 1.0
    ratio = transport.ratios[repeat] / scale
    coefficients = library.target[:, None] + library.offsets

    def design_of(domain: Domain, rows: Array) -> tuple[Array, Array]:
        design = whiten(domain.covariates(rows, np.arange(study.n_terms)), library.root)
        return design, (design**2).sum(axis=1)

    own, shared = 0.0, np.zeros(len(study.domains))
    for (r, fold), (_, log_ratio) in transport.learners.items():
        if r != repeat:
            continue
        held, train = np.flatnonzero(folds == fold), np.flatnonzero(folds != fold)
        held_target = np.flatnonzero(target_folds[start:] == fold) + start
        columns = source.features
        variance = _variance_function(source.covariates(train, columns), residuals[train] ** 2)
        target_ratio = (
            np.exp(np.minimum(predict_rows(log_ratio, target, held_target, columns), 50)) / scale
        )
        in_target = design_of(target, held_target)[1] * predict_rows(
            variance, target, held_target, columns
        )
        design, leverage = design_of(source, held)
        in_source = leverage * predict_rows(variance, source, held, columns)
        own += 2 * target_ratio @ in_target / (target.n_rows - start)
        own -= 2 * ratio[held] ** 2 @ in_source / source.n_labeled
        for j, (other, fits) in enumerate(zip(study.sources, nuisances.transports, strict=True), 1):
            mean = predict_rows(fits.learners[r, fold][0], source, held, other.features)
            gap = leverage * (mean - design @ coefficients[:, j])
            shared[j] += (ratio * residuals)[held] @ gap / source.n_labeled
    return own, shared


def correct_uncertainty(
    study: Study,
    nuisances: Nuisances,
    library: Library,
    doubtful: Array,
    first_row: int,
    scaled: bool,
) -> tuple[Library, tuple[Doubt, ...]]:
    """Correct V̂, (k, k), and its draws by the same amount; C stays as it is.

    V̂_ℓℓ' gains the change in θ_ℓℓ' over the target's N₀ rows from `first_row` on, and V̂_ℓℓ also
    that in θ_ℓ over n_ℓ. `doubtful`, (L,), marks the sources with poor overlap or unidentified
    terms, which are not corrected.
    """
    size, n_repeats = len(study.domains), len(nuisances.folds)
    change = np.zeros((size, size))
    skipped = np.concatenate([[True], doubtful])
    for i in np.flatnonzero(~skipped).tolist():
        for repeat in range(n_repeats):
            own, shared = _change(study, nuisances, library, i, repeat, first_row, scaled)
            shared /= (study.target.n_rows - first_row) * n_repeats
            change[i] += shared
            change[:, i] += shared
            change[i, i] += own / (study.domains[i].n_labeled * n_repeats)
    plain = np.diag(library.uncertainty)
    skipped |= plain + np.diag(change) < _MIN_KEPT * plain
    change[skipped], change[:, skipped] = 0, 0
    draws = replace(library.draws, uncertainty=clip_negative(library.draws.uncertainty + change))
    labels = [study.domains[i].label for i in np.flatnonzero(skipped)[1:]]
    doubts = doubt(
        BiasCorrectionWarning,
        [listing(labels)] if labels else [],
        "The uncertainty of {} is left uncorrected: the source overlaps the target poorly, lacks "
        "a term, or the correction would remove over three quarters of it.",
    )
    return replace(
        library, uncertainty=clip_negative(library.uncertainty + change), draws=draws
    ), doubts
