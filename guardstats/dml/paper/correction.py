"""The one-step correction of V̂ for error in the nuisance fits.

With q = AᵀΣ⁻¹A, h_j = q(m_j − Aᵀβ_j) and v_j = E_j[q(Y − m_j)² | X], adding each θ's influence
function in the nuisances gives

    θ_ℓ    += 2 (E₀[ŵ_ℓ v̂_ℓ] − E_ℓ[ŵ_ℓ² v̂_ℓ]),
    θ_ℓℓ'  += E_ℓ[ŵ_ℓ ĥ_ℓ' (Y − m̂_ℓ)] + E_ℓ'[ŵ_ℓ' ĥ_ℓ (Y − m̂_ℓ')],

after which the errors of ŵ, v̂ and m̂ enter only in products.
"""

from dataclasses import replace

import numpy as np
from sklearn.linear_model import PoissonRegressor

from guardstats._doubts import Doubt, doubt, listing
from guardstats._typing import Array
from guardstats.design.geometry import whiten
from guardstats.design.study import Domain, Study
from guardstats.dml.crossfit import Nuisances, predict_rows
from guardstats.dml.learners.additive import Scaler
from guardstats.dml.learners.outcome import Constant, Predictor
from guardstats.dml.library.library import Library, clip_negative
from guardstats.exceptions import BiasCorrectionWarning

# A correction that removes more of a variance than this is noise in ŵ², not bias.
_MIN_KEPT = 0.25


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
