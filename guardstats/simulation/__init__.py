"""The simulation designs, and the future populations for judging robustness to drift.

In Designs I to III, X has 25 normal coordinates, with correlation 0.3^|j − k|, and A is the first
20, with no intercept. The noise has standard deviation 0.5. The target has 200 labels, and each
domain has 100,000 unlabeled rows. In Designs I and II, each source has 2,000 labels, and its first
ten means are shifted by 0.6.

The outcome rule is Aᵀb_ℓ + fᵀc_ℓ. Here f is (x₁², x₂x₃, abs(x₄), cos x₅, x₂₁ − 0.3x₂₀),
standardised in the target, where it is uncorrelated with A; so β_ℓ = b_ℓ. Below, b and each u are
random directions of norm 1, new in each replication.

Design I, years
    Five sources, each a step of 0.5u from the last, starting from b. c_ℓ is (0.2, 0.2, 0.2, 0.2,
    0.97). The target is the last three mixed as 0.2, 0.3, 0.5, plus αu.
Design II, sites
    Five sources, each b + 0.6u. c_ℓ is 0.2, plus 0.3 in place ℓ. The target is their even mix,
    plus αu.
Design III(i)
    Nine sources at b, with 250 to 8,000 labels, and a tenth at b + κu, with 2,000. c_ℓ is 0.28.
    The target is b.
Design III(ii)
    As (i), but the nine are b + 0.6u, centred on b.
Logistic and Poisson
    Five sites have 2,000 labels each, and three of their five covariates are shifted by 0.4. Their
    levels scatter by 0.2 and their slopes by 0.1, and the target lies α from their mean. The
    working model omits one covariate, a kink and an interaction.
"""

from guardstats.simulation.designs import Simulation, design_i, design_ii, design_iii
from guardstats.simulation.links import design_logistic, design_poisson
from guardstats.simulation.studies import (
    adversarial_hull,
    perturbed_hull,
    random_drift,
    replicate,
    worst_case_regret,
)

__all__ = [
    "Simulation",
    "adversarial_hull",
    "design_i",
    "design_ii",
    "design_iii",
    "design_logistic",
    "design_poisson",
    "perturbed_hull",
    "random_drift",
    "replicate",
    "worst_case_regret",
]
