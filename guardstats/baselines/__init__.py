"""The methods that GUARD is compared with. Each takes a model, and uses its rows and terms."""

from guardstats.baselines.hull import maximin, mixing
from guardstats.baselines.majority import rifl
from guardstats.baselines.multilevel import mixed
from guardstats.baselines.plain import pooled, recalibration, target_only
from guardstats.baselines.results import BaselineResults
from guardstats.baselines.transfer import transglm

__all__ = [
    "BaselineResults",
    "maximin",
    "mixed",
    "mixing",
    "pooled",
    "recalibration",
    "rifl",
    "target_only",
    "transglm",
]
