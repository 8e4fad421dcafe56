"""GUARD: regression for a population with few labels, borrowing from related ones."""

from guardstats import baselines, datasets, evaluation, exceptions, graphics, simulation
from guardstats._version import __version__
from guardstats.loading import load
from guardstats.model import GUARD
from guardstats.results.comparison import compare
from guardstats.results.guard import GUARDResults
from guardstats.results.pooling import pool
from guardstats.sites.fitting import fit_each
from guardstats.survival.registry import register as _register_survival

_register_survival()

__all__ = [
    "GUARD",
    "GUARDResults",
    "__version__",
    "baselines",
    "compare",
    "datasets",
    "evaluation",
    "exceptions",
    "fit_each",
    "graphics",
    "load",
    "pool",
    "simulation",
]
