"""The simulation designs, and the future populations for judging robustness to drift."""

from guardstats.simulation.designs import Simulation, design_i, design_ii, design_iii
from guardstats.simulation.futures import (
    adversarial_hull,
    perturbed_hull,
    random_drift,
    worst_case_regret,
)
from guardstats.simulation.links import design_logistic, design_poisson
from guardstats.simulation.replication import replicate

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
