"""What the second stage hands on. Everything is in whitened coordinates, where Σ̂ = I."""

from dataclasses import dataclass

import numpy as np

from guardstats._typing import Array


@dataclass(frozen=True)
class Draws:
    """Bayesian bootstrap copies of the quadratic program's inputs, draws × domains × domains.

    `level` is what the paper's Γ(γ − e₀) adds to each entry of Gγ, as β₀ᵀΣD less its estimate.
    It is None where the screen centres its statistic, which removes any such common shift.
    """

    uncertainty: Array
    distance: Array
    level: Array | None = None


@dataclass(frozen=True)
class Library:
    """The coefficient library B̂ = β̂₀1ᵀ + D, and its sampling variation.

    Attributes
    ----------
    root : ndarray
        R, with RᵀR = Σ̂. A coefficient vector in the user's units is R⁻¹ times the whitened one.
    target : ndarray
        β̂₀.
    offsets : ndarray
        D, terms × domains. It is kept apart from β̂₀, which can be far larger.
    covariance : ndarray
        C, as domains × terms × domains × terms.
    uncertainty : ndarray
        V, with V_ℓℓ' = tr(Σ C_ℓℓ').
    ranks : ndarray
        The order in which the domains get random numbers.
    gram, mean_square, n_labeled, degrees_of_freedom
        Enough of the target's own regression to give any β's residual variance.
    """

    root: Array
    target: Array
    offsets: Array
    covariance: Array
    uncertainty: Array
    draws: Draws
    ranks: Array
    gram: Array
    mean_square: float
    n_labeled: int
    degrees_of_freedom: int

    @property
    def distance(self) -> Array:
        """G = DᵀΣD, so that γᵀGγ = ‖Bγ − β₀‖²."""
        return self.offsets.T @ self.offsets

    def mix(self, weights: Array) -> Array:
        """Give Bγ, for one γ or for a stack of them."""
        return self.target + weights @ self.offsets.T

    def mix_covariance(self, weights: Array) -> Array:
        """Give Σ γ_ℓ γ_ℓ' C_ℓℓ', the covariance of B̂γ at fixed γ, for each row of `weights`."""
        size, n_terms = self.covariance.shape[:2]
        flat = self.covariance.reshape(size, -1)
        out = np.empty((len(weights), n_terms, n_terms))
        for m, gamma in enumerate(weights):
            out[m] = gamma @ (gamma @ flat).reshape(n_terms, size, n_terms)
        return out


def clip_negative(matrices: Array) -> Array:
    """Set negative eigenvalues to zero, in one symmetric matrix or a stack."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def normal_draws(
    covariance: Array,
    ranks: Array,
    n_draws: int,
    rng: np.random.Generator,
    signs: Array | float = 1.0,
) -> Array:
    """Draw errors of the library from N(0, C), as draws × domains × terms.

    `signs` flips the standard normal noise of some terms, which leaves the distribution as it is.
    """
    size, n_terms = covariance.shape[:2]
    flat = covariance.reshape(size * n_terms, -1)
    scale = np.sqrt(np.repeat(np.einsum("kpkp->k", covariance), n_terms))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(flat / np.outer(scale, scale))
    values = np.where(values > 1e-12 * values[-1], values, 0.0)
    # The symmetric root is unique, so the draws follow any reordering of the domains.
    root = (vectors * np.sqrt(values)) @ vectors.T * scale
    noise = rng.standard_normal((n_draws, size, n_terms))[:, ranks] * signs
    return (noise.reshape(n_draws, len(flat)) @ root).reshape(n_draws, size, n_terms)
