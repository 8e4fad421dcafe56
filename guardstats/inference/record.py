"""Everything that a fit found, with no row of data: what results show and `save` writes."""

import platform
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, doubt, listing
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats._version import __version__
from guardstats.data.formula.recipe import Recipe
from guardstats.estimators.evidence import Evidence
from guardstats.estimators.guide.drift import Drift
from guardstats.estimators.guide.point import Forecast, Guide
from guardstats.estimators.library.library import Library
from guardstats.estimators.library.pool import PlainFit
from guardstats.estimators.mixture import Block, Mixture, Tuning, choose_mixture
from guardstats.estimators.procedure import Options
from guardstats.exceptions import InputError, PeriodsWarning
from guardstats.inference.checks import Checks
from guardstats.inference.laws import Fab, Law, Student
from guardstats.inference.own import OwnFit, correlation_of
from guardstats.inference.screen import (
    draw_doubts,
    guided_covariance,
    mixture_covariance,
    residual_variance,
    screen_draws,
)
from guardstats.inference.union import ScreenedUnion
from guardstats.models.families import Family
from guardstats.models.geometry import whiten

_PACKAGES = "numpy scipy pandas patsy statsmodels scikit-learn xgboost xgboost-cpu cvxopt"


@dataclass(frozen=True)
class Setting:
    """What a fit was asked, and what it found before any weight was chosen.

    `guide` is kept under any rule for λ, if finding it again would need the target's rows.
    """

    recipe: Recipe
    family: Family
    options: Options
    versions: dict[str, str]
    observed: Library
    evidence: Evidence
    own: OwnFit
    estimand: str
    guide: Guide | None

    def require_library(self, purpose: str) -> None:
        """Refuse if this was read from a file that withholds part of the library."""
        if terms := self.evidence.withheld:
            raise InputError(
                f"{purpose} needs the whole library. This file lacks it for {listing(terms)}, "
                "where it would give one person's outcome back. Fit again from the data."
            )

    def mixed(self, tuning: Tuning) -> "Record":
        """Choose the weights, and find all that follows from them."""
        self.require_library("Another rule or penalty, or pooling,")
        tuning.check_options(self.options)
        observed = self.observed
        mixture = choose_mixture(observed, tuning, self.guide)
        library, union = mixture.completed(observed), screen_draws(observed, mixture)
        # The guide has refitted the target's level already.
        pull = mixture.following(observed, observed.pull * (mixture.guide is None))
        return Record(
            **{name: getattr(self, name) for name in Setting.__dataclass_fields__},
            method=method_name(self.options, observed, tuning),
            coefficients=union.fit.center,
            pull=pull,
            scale=residual_variance(observed, library, mixture) if self.family.linear else 1.0,
            union=union,
            exact=Fab(Forecast.of(observed)) if observed.has_sources else Student(),
            mixture=mixture,
            checks=Checks.of(observed, library, mixture, union),
            drift=Drift.of(observed, self.evidence.lone[:1]) if self.evidence.calendar else None,
        )


@dataclass(frozen=True)
class Record(Setting):
    """A fit's results. They are read as they are stored, and only `refit` needs the library.

    Attributes
    ----------
    coefficients, pull : ndarray
        β̂, whitened, and the step that takes its share of Firth's pull out of its means: (p,).
    scale : float
        The residual variance; 1 with a link.
    union, exact : Law
        The laws of the "guard" and of the "target" interval.
    drift : Drift or None
        With periods, the coefficients in the later ones.
    """

    method: str
    coefficients: Array
    pull: Array
    scale: float
    union: ScreenedUnion
    exact: Law
    mixture: Mixture
    checks: Checks
    companion: "Companion | None" = None
    drift: Drift | None = None

    def by_domain(self, weights: Array, blocks: Any = slice(None)) -> Array:
        """Share out weights of the library's columns among all the domains: see `Pool.spread`."""
        pool = self.observed.pool
        return weights if pool is None else pool.spread(weights, blocks)

    @property
    def weights(self) -> Array:
        """γ̂ for every domain, (b, K)."""
        return self.by_domain(self.mixture.weights)

    def covariance(self) -> Array:
        """Give the covariance of β̂, (p, p), with the randomness of its weights."""
        if not self.observed.has_sources:
            return self.own.covariance
        if (guide := self.union.guide) is not None:
            return guided_covariance(self.union.fit, guide)
        with one_blas_thread():
            return mixture_covariance(self.library, self.mixture, self.options.seed)

    def law(self, estimand: str | None) -> Law:
        """Give an estimand's law. With no source, the two are one."""
        return self.union if estimand == "guard" and self.observed.has_sources else self.exact

    def remixed(self, tuning: Tuning) -> "Record":
        """Mix the same library by another rule."""
        record = self.mixed(tuning)
        if (companion := self.companion) is None:
            return record
        return record.with_companion(companion.record.mixed(tuning), companion.cross)

    def with_companion(self, other: "Record", cross: Array) -> "Record":
        """Add the fit of a second outcome, and the covariance between the two libraries."""
        return replace(self, companion=Companion.of(self, other, cross, other.covariance()))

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
        is_ordered = self.observed.sources.periods is not None and "period" not in self.recipe.roles
        ignored = is_ordered and self.mixture.guide is None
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

    Attributes
    ----------
    covariance : ndarray
        That of its own coefficients.
    cross : ndarray
        (k₁, p₁, k₂, p₂): the covariance between the two libraries, in the user's units, and before
        any direction is refitted to the target.
    of_blends, of_own : ndarray
        The correlations, (p₁, p₂), of the two blends, and of the two own fits.
    """

    record: Record
    covariance: Array
    cross: Array
    of_blends: Array
    of_own: Array

    @classmethod
    def of(cls, first: Record, second: Record, cross: Array, covariance: Array) -> "Companion":
        """Find the correlations."""

        def to_blend(record: Record) -> Array:
            """Give the map, (k, p, p), from the user's units to the whitened blend."""
            library, mixture = record.observed, record.mixture
            weights = np.einsum("bk,bpq->kpq", mixture.weights, mixture.projectors)
            refitted = weights @ library.unborrowed
            weights -= refitted
            weights[0] += refitted.sum(axis=0)
            return weights @ library.root

        blends = np.einsum(
            "kap,kplq,lbq->ab", to_blend(first), cross, to_blend(second), optimize=True
        )
        own = first.observed.root @ cross[0, :, 0] @ second.observed.root.T
        return cls(
            second,
            covariance,
            cross,
            correlation_of(first.union.fit.covariance, second.union.fit.covariance, blends),
            correlation_of(first.own.covariance, second.own.covariance, own),
        )

    def reversed(self, first: Record, covariance: Array) -> "Companion":
        """Give the `first` fit, with its `covariance`, as the companion of this one."""
        cross = self.cross.transpose(2, 3, 0, 1)
        alone = replace(first, companion=None)
        return Companion(alone, covariance, cross, self.of_blends.T, self.of_own.T)


def method_name(options: Options, library: Library, tuning: Tuning) -> str:
    """Name the estimator, as a summary does."""
    if not library.has_sources:
        return "target alone"
    parts = {
        "GUARD": True,
        "as published": options.preset == "paper",
        "V corrected": options.bias_correction,
        "Cp": tuning.rule == "cp" and not options.follows_paper,
        "retuned": tuning.retune,
        f"given {tuning.rule}": tuning.value is not None,
    }
    return ", ".join(part for part, applies in parts.items() if applies)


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
class System:
    """The mixed model of s sites.

    `terms`, (p, 3), has the error and the degrees of freedom of each term's mean, and its spread.
    `ratios`, (s, 7), compares each site with the `typical` one; it is empty until it is saved.
    """

    typical: "Comparator"
    terms: Array
    ratios: Array


@dataclass(frozen=True)
class SavedSites:
    """A file of s sites, with their `averages`, (s, 11), and each other site's cause of failure.

    With `ahead`, it opens as their forecast for so many periods on.
    """

    fits: tuple[Saved, ...]
    averages: Array
    failed: tuple[tuple[Any, str], ...]
    system: System | None = None
    table: tuple[PlainFit, ...] = ()
    ahead: float | None = None


@dataclass(frozen=True)
class Comparator:
    """A comparator's results, whitened by `root`.

    Attributes
    ----------
    has_all_terms : bool
        False if the `recipe` was cut down from the model's.
    own : OwnFit or None
        The same fit, if it borrows nothing.
    law, covariance
        None if the method has no errors for these data, and then `refusal` says why.
    partner, correlation
        The fit of any competing causes, and the correlation of the two fits' errors, (p₁, p₂).
    title : str
        That of the summary, if the fit is no comparator but a typical site's or a forecast.
    """

    method: str
    note: str
    recipe: Recipe
    family: Family
    labels: tuple[Any, ...]
    nobs: int
    binary: bool
    has_all_terms: bool
    root: Array
    coefficients: Array
    scale: float
    weights: Array
    doubts: tuple[Doubt, ...]
    predicts_intervals: bool
    own: OwnFit | None
    law: Law | None = None
    covariance: Array | None = None
    refusal: str = ""
    partner: "Comparator | None" = None
    correlation: Array | None = None
    title: str = ""
