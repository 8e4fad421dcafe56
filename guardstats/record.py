"""Everything that a fit found, with no row of data: what results show and `save` writes."""

import platform
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats._version import __version__
from guardstats.aggregation.guide.forecast import Forecast
from guardstats.aggregation.guide.point import Guide
from guardstats.aggregation.mixture import Block, Mixture, choose_mixture
from guardstats.aggregation.tuning import Tuning
from guardstats.design.formula.recipe import Recipe
from guardstats.design.geometry import whiten
from guardstats.dml.evidence import Evidence
from guardstats.dml.library.library import Library
from guardstats.dml.procedure import Options
from guardstats.exceptions import PeriodsWarning
from guardstats.families.family import Family
from guardstats.inference.estimands import GuardEstimand, TargetEstimand, choose_intervals
from guardstats.inference.joint import correlation_of, joined
from guardstats.inference.own import OwnFit
from guardstats.inference.screen import draw_doubts, screen_draws
from guardstats.inference.spread import guided_covariance, mixture_covariance
from guardstats.inference.union import ScreenedUnion

_PACKAGES = "numpy scipy pandas patsy statsmodels scikit-learn xgboost xgboost-cpu cvxopt"


@dataclass(frozen=True)
class Record:
    """The output of each stage.

    `guide` is kept under any rule for λ, if finding it again would need the target's rows.
    With a `forecast`, the "target" intervals are the exact ones.
    """

    recipe: Recipe
    family: Family
    options: Options
    versions: dict[str, str]
    observed: Library
    evidence: Evidence
    mixture: Mixture
    union: ScreenedUnion
    estimand: str
    guide: Guide | None
    forecast: Forecast | None
    companion: "Companion | None" = None

    def level_influence(self) -> Array:
        """Give how the blend moves, (p,), when the target's column moves by a constant."""
        in_columns = self.library.unborrowed @ np.asarray(self.library.constant)
        return np.einsum("bpq,bk,kq->p", self.mixture.projectors, self.mixture.weights, in_columns)

    def covariance(self) -> Array:
        """Give the covariance of β̂, (p, p), with the randomness of its weights."""
        if (guide := self.union.guide) is not None:
            return guided_covariance(self.union.fit, guide)
        with one_blas_thread():
            return mixture_covariance(self.library, self.mixture, self.options.seed)

    def intervals(self, estimand: str) -> GuardEstimand:
        """Give the inference for an estimand."""
        return choose_intervals(estimand, self.union, OwnFit.of(self.observed), self.forecast)

    def remixed(self, tuning: Tuning) -> "Record":
        """Mix the same library by another rule."""
        tuning.check_options(self.options)
        mixture = choose_mixture(self.observed, tuning, self.guide)
        companion = self.companion and Companion.of(
            self.companion.record.remixed(tuning), self.companion.cross
        )
        union = screen_draws(self.observed, mixture)
        return replace(self, mixture=mixture, union=union, companion=companion)

    @cached_property
    def library(self) -> Library:
        """The library that is mixed: the observed one, with what the guide filled in."""
        return self.mixture.completed(self.observed)

    @property
    def slopes(self) -> Block:
        """The block that holds the slopes, which is the last."""
        return self.mixture.blocks[-1]

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The warnings of the fit."""
        return (
            self.evidence.doubts
            + self.companion_doubts
            + self.rule_doubts
            + draw_doubts(self.union)
        )

    @property
    def companion_doubts(self) -> tuple[Doubt, ...]:
        """Those of any companion that this fit does not have too."""
        found = self.companion.record.evidence.doubts if self.companion else ()
        own = (d for d in found if d not in self.evidence.doubts and d.kind != "NotBorrowedWarning")
        return tuple(replace(d, message=f"For the competing causes: {d.message}") for d in own)

    @property
    def rule_doubts(self) -> tuple[Doubt, ...]:
        """The warning, if the rule for λ makes no use of ``ordered=True``."""
        ignored = self.observed.sources.periods is not None and self.mixture.guide is None
        return doubt(
            PeriodsWarning,
            ["ordered=True"] if ignored else [],
            "Only the guided rule leans on the nearer periods, so {} has no effect on this fit. "
            "Pass penalty='guided'.",
        )

    @property
    def terms(self) -> pd.Index:
        """The coefficients' names."""
        return pd.Index(self.recipe.names)

    @property
    def domains(self) -> pd.Index:
        """The user's own labels, the target first."""
        return pd.Index(list(self.evidence.labels), name="domain", tupleize_cols=False)

    @property
    def axes(self) -> Array:
        """The whitened contrast that picks each coefficient, one in each row."""
        return whiten(np.eye(len(self.recipe.names)), self.observed.root)


@dataclass(frozen=True)
class Companion:
    """The fit of a second outcome in the same rows, as competing causes need.

    `covariance` is its own. `cross`, (k₁, p₁, k₂, p₂), is between the two libraries, in the
    user's units, and before any direction is refitted to the target.
    """

    record: Record
    covariance: Array
    cross: Array

    @classmethod
    def of(cls, record: Record, cross: Array) -> "Companion":
        """Find its covariance."""
        return cls(record, record.covariance(), cross)

    def correlations(self, first: Record) -> tuple[Array, Array]:
        """Give the correlations, (p₁, p₂), of the two blends, and of the two own fits."""
        pair = first, self.record

        def to_blend(record: Record) -> Array:
            """Give the map, (k, p, p), from the user's units to the whitened blend."""
            library, mixture = record.observed, record.mixture
            weights = np.einsum("bk,bpq->kpq", mixture.weights, mixture.projectors)
            refitted = weights @ library.unborrowed
            weights -= refitted
            weights[0] += refitted.sum(axis=0)
            return weights @ library.root

        left, right = map(to_blend, pair)
        blends = np.einsum("kap,kplq,lbq->ab", left, self.cross, right, optimize=True)
        own = first.observed.root @ self.cross[0, :, 0] @ self.record.observed.root.T
        return (
            correlation_of(first.union.fit.covariance, self.record.union.fit.covariance, blends),
            correlation_of(
                OwnFit.of(first.observed).covariance,
                OwnFit.of(self.record.observed).covariance,
                own,
            ),
        )

    def join(self, correlations: tuple[Array, Array], first: GuardEstimand) -> GuardEstimand:
        """Join the first fit's inference to its own, for the same estimand."""
        estimand = "target" if isinstance(first, TargetEstimand) else "guard"
        return joined(first, self.record.intervals(estimand), *correlations)


@cache
def package_versions() -> dict[str, str]:
    """Give the releases of the libraries that the numbers depend on."""
    versions = {"guardstats": __version__, "python": platform.python_version()}
    for name in _PACKAGES.split():
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    return versions


@dataclass(frozen=True)
class Saved:
    """What a file holds. The covariance is stored because it comes from random draws."""

    record: Record
    covariance: Array
    data_sha256: str


@dataclass(frozen=True)
class SavedSites:
    """A file of s sites, with their `averages`, (s, 6), and each other site's cause of failure."""

    fits: tuple[Saved, ...]
    averages: Array
    failed: tuple[tuple[Any, str], ...]
