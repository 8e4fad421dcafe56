"""Proportional hazards with the baseline among the coefficients, and the risks that follow.

The hazard in step k of K is dΛ(t) exp(a_k + xᵀβ), with Λ the clock. That is Poisson's model for a
cell for each patient and step, with the row A = (e_k, x). A patient's own row is the mean of the K.
With strata, each has a clock and some of the K steps, and a row is the mean of its stratum's.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.data.formula.coding import TermColumns
from guardstats.data.formula.recipe import BASELINE
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.models.families import FAMILIES, Binomial, Poisson
from guardstats.models.geometry import with_unvarying
from guardstats.models.rows import Population, Sample
from guardstats.survival.cells import Cells
from guardstats.survival.clock import Clock
from guardstats.survival.strata import strata_factors

# The clock's logarithm before it starts.
LOG_OF_NOTHING = -600.0
_BELOW_ONE = 1 - 2.0**-53
# With this many, HC3 would let one patient with an extreme hazard lengthen an interval by far.
_EVENTS_PER_TERM = 10


@dataclass(frozen=True)
class Stratum:
    """The `levels` of the formula's strata, and the clock of the rows that have them.

    Those rows give risks from `first_known` to `last_known`, and the target's among them from
    `first_own` to `last_own`.
    """

    levels: tuple[Any, ...]
    clock: Clock = field(compare=False)
    first_known: float = field(compare=False)
    last_known: float = field(compare=False)
    first_own: float = field(compare=False)
    last_own: float = field(compare=False)

    def lacks(self, times: Any, *, own: bool = False) -> Array:
        """Mark the times whose risk its rows do not give; or the target's `own` rows."""
        first = self.first_own if own else self.first_known
        last = self.last_own if own else self.last_known
        return (self.clock.knots[0] < times) & (times < first) | (times > last * (1 + 1e-10))

    @property
    def name(self) -> str:
        """Its levels, as text."""
        return ", ".join(map(str, self.levels))


@dataclass(frozen=True, kw_only=True)
class Hazard(Poisson):
    """The survival model.

    The target's follow-up runs from `first_time` to `last_time`. `competing` says that some of what
    counts as censoring is another event, and `declared` that the user has said how to treat such
    events. With `strata`, `clock` is that of all rows, and gives only the times that are covered.
    `is_own` says that no source has rows, which matters only while fitting.
    """

    name, fixed_dispersion, floors_errors = "hazard", True, True
    scale_name = "in log hazard"
    clock: Clock = field(compare=False)
    strata: tuple[Stratum, ...] = ()
    first_time: float = 0.0
    last_time: float = np.inf
    usual_time: float = np.inf
    competing: bool = False
    declared: bool = False
    is_own: bool = field(default=False, compare=False)

    @cached_property
    def clocks(self) -> list[Clock]:
        """Those of the S strata; or the one."""
        return [stratum.clock for stratum in self.strata] or [self.clock]

    @cached_property
    def members(self) -> Array:
        """Marks, (S, K), on each stratum's steps."""
        sizes = [len(clock.ends) for clock in self.clocks]
        return np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)

    @property
    def n_steps(self) -> int:
        return self.members.shape[1]

    def strata_of(self, design: Array) -> Array:
        """Give the stratum, (n,), of rows of A, whitened or not; -1 if the target lacks theirs."""
        if not self.strata:
            return np.zeros(len(design), dtype=int)
        firsts = design[:, self.members.argmax(axis=1)]
        return np.where(firsts.any(axis=1), firsts.argmax(axis=1), -1)

    def constants(self, strata: Array) -> Array:
        """Give the baseline's columns of A, (n, K), for rows in these strata."""
        means = self.members / self.members.sum(axis=1, keepdims=True)
        return means[strata] * (strata >= 0)[:, None]

    def split(self, times: Array, events: Array, strata: Array) -> tuple[Array, Array]:
        """Give each row's exposure E and event D in each step, both (n, K)."""
        if not self.strata:
            return self.clock.split(times, events)
        exposure, happened = (np.zeros((len(times), self.n_steps), kind) for kind in (float, bool))
        for s, (clock, steps) in enumerate(zip(self.clocks, self.members, strict=True)):
            rows, cells = strata == s, np.ix_(strata == s, steps)
            exposure[cells], happened[cells] = clock.split(times[rows], events[rows])
        return exposure, happened

    @property
    def lengths(self) -> Array:
        """Each step's length on its clock, (K,)."""
        return np.concatenate([np.diff(clock.edges) for clock in self.clocks])

    def passed(self, ends: Array) -> Array:
        """Give how much of each step, (J, K), lies in adjoining segments with these ends, (J,)."""
        stops = [(clock, clock.read(ends)) for clock in self.clocks]
        return np.hstack([clock.by_step(np.append(0.0, at[:-1]), at) for clock, at in stops])

    @property
    def own_times(self) -> tuple[float, float]:
        """The first and the last time whose risk the target's follow-up can estimate."""
        return self.clock.reach(self.first_time, self.last_time)[0], self.last_time

    def is_borrowed(self, time: float) -> bool:
        """Say whether the risk at a time needs a hazard that the target's follow-up did not see."""
        first, last = self.own_times
        return self.clock.knots[0] < time < first or time > last * (1 + 1e-10)

    def ratio_name(self, *, of_risks: bool) -> str:
        return "hazard ratio"

    def caveat(self, *, binary: bool) -> str:
        note = (
            "The status picks one of several causes, and those that are not named count as "
            "censoring. The hazard ratios are cause-specific, and a risk is the one if those "
            "causes could not happen, which overstates the cumulative incidence."
        )
        return note if self.competing else ""

    def require_risks(self) -> None:
        """Refuse a risk that has two meanings."""
        require_one_meaning(self.competing and not self.declared)

    @property
    def horizon(self) -> float:
        """The time of a risk, unless one is asked for. The clock's own horizon can be later."""
        return min(self.usual_time, self.clock.horizon)

    @property
    def terms(self) -> slice:
        return slice(self.n_steps, None)

    def with_baseline(self, recipe: Any) -> Any:
        steps = (f"{BASELINE}[{k}]" for k in range(1, self.n_steps + 1))
        blocks = [replace(recipe.terms[0], width=self.n_steps)]
        if self.strata:
            blocks = self.blocks(recipe, self.members.sum(axis=1).tolist())
        return replace(
            recipe, names=(*steps, *recipe.names[1:]), terms=(*blocks, *recipe.terms[1:])
        )

    def blocks(self, recipe: Any, widths: list[int]) -> list[TermColumns]:
        """Give each stratum some columns, which add up to 1 in its rows and are 0 in the others."""
        if not (factors := strata_factors(recipe.factors)):
            raise NotApplicableError(
                "This method has one baseline, and the model has strata(). Fit the formula with "
                "the score and strata() alone, by baselines.target_only."
            )
        blocks = []
        for stratum, width in zip(self.strata, widths, strict=True):
            first, *others = (
                np.eye(len(levels := recipe.factors[i].levels))[:, [levels.index(level)]]
                for i, level in zip(factors, stratum.levels, strict=True)
            )
            contrasts = np.tile(first / width, width), *others
            blocks.append(TermColumns(tuple(factors), contrasts, (), width))
        return blocks

    def likelihood_rows(self, labels: Sample, domain: Any) -> Sample:
        return self.cells(labels, domain.times)

    def informative(self, sample: Sample) -> Sample:
        if len(sample.outcome) == 0:
            return sample
        if not (n_events := sample.outcome.sum()):
            # With no event there is no hazard ratio, though Firth's half events would make some up.
            return replace(sample, design=sample.design.level_only())
        if not self.is_own:
            return sample
        # On the target's own clock, Firth's half event in each step is all bias.
        pull = np.log((2 * n_events + self.n_steps) / (2 * n_events + 1))
        return replace(sample, offset=sample.offset + pull)

    def has_ample_events(self, sample: Sample, rank: int) -> bool:
        return bool(sample.outcome.sum() >= _EVENTS_PER_TERM * rank)

    def root(self, design: Array, weights: Array) -> Array:
        """Give R, (p, p), for cells that count alike within a stratum.

        It is [[D, Dx̄ᵀ], [0, R_x]]. For each step, D² has its stratum's share of the rows over its
        number of steps, and x̄ that stratum's mean. R_x is the root of the covariance of x within
        strata. So a whitened cell is (e_k / D_k, z), where z has mean 0 and covariance I.
        """
        size, strata = self.n_steps, self.strata_of(design)
        rows = strata[:, None] == np.arange(len(self.clocks))
        of_rows = super().root(np.hstack([rows, design[:, size:]]), weights)
        of_strata, of_terms = np.vsplit(of_rows, [len(self.clocks)])
        spread = self.members.T / np.sqrt(self.members.sum(axis=1))
        root = linalg.block_diag(np.diag(spread @ np.diag(of_strata)), of_terms[:, rows.shape[1] :])
        root[:size, size:] = spread @ of_strata[:, rows.shape[1] :]
        return root

    def _whitened_steps(self, design: Array) -> Array:
        """Give what each step adds to a whitened row, (K, p): (e_k − its stratum's mean) / D_k."""
        size, alike = self.n_steps, self.members.T @ self.members
        steps = (np.diag(alike.sum(axis=1)) - alike) * design[:, :size].max(axis=0)
        return np.pad(steps, [(0, 0), (0, design.shape[1] - size)])

    def cells(self, patients: Sample, times: Array, *, only_with_events: bool = False) -> Sample:
        """Split whitened rows, with their entry and exit, (n, 2), into the cells at risk.

        `only_with_events` leaves out the steps that have none, if any has.
        """
        exposure, events = self.split(times, patients.outcome, self.strata_of(patients.design))
        if only_with_events and events.any():
            exposure *= events.any(axis=0)
        row, step = (index.astype(np.int32) for index in np.nonzero(exposure))
        if len(row) == 0:
            return patients.take(row)
        steps, scale = self._whitened_steps(patients.design), np.broadcast_to(1.0, len(row))
        return Sample(
            Cells(patients.design, steps, row, step, scale),
            events[row, step].astype(float),
            patients.weights[row],
            patients.units[row],
            np.log(exposure[row, step]),
            patients.sampling,
        )

    def metric(self, rows: Population, coefficients: Array) -> Array:
        """Give the root of the information of one patient, followed to the horizon uncensored.

        Cell k counts by the chance of an event in it, S_(k−1) − S_k.
        """
        steps = self._whitened_steps(rows.design)
        linear = (rows.design @ coefficients)[:, None] + steps @ coefficients
        is_own = self.members[self.strata_of(rows.design)]
        hazards = self.mean(linear) * self.lengths * is_own
        before = np.cumsum(hazards, axis=1) - hazards
        chances = np.exp(-np.maximum(before, 0)) * -np.expm1(-hazards)
        chances = np.maximum(chances, 1e-8 * chances.mean() + 1e-200) * rows.share[:, None] * is_own
        row, step = np.indices(chances.shape, np.int32).reshape(2, -1)
        cells = Cells(rows.design, steps, row, step, np.broadcast_to(1.0, len(row)))
        # A row has all its steps at once, so only the formula's terms can fail to vary.
        found, terms = cells.gram(chances.ravel()), self.terms
        if terms.start < len(found):
            found[terms, terms] = with_unvarying(
                found[terms, terms], rows.design[:, terms], chances.sum()
            )
        return linalg.cholesky(found)

    def log_parts(self, params: Array, times: Array) -> Array:
        """Give the log of each step's part in the cumulative hazard at x = 0: (times, K).

        It is for one stratum. With a term such as the calendar year, the parts can overflow.
        """
        with np.errstate(divide="ignore"):
            return np.log(self.clock.by_step(0.0, self.clock.read(times))) + params[: self.n_steps]

    def finite_log_parts(self, params: Array, time: float) -> Array:
        """Give those at one time, (K,), of which the first is finite before the clock starts."""
        parts = self.log_parts(params, np.array([time]))[0]
        parts[0] = max(parts[0], params[0] + LOG_OF_NOTHING)
        return parts

    def log_baseline(self, params: Array, times: Array) -> Array:
        """Give log H₀ at some times."""
        return np.logaddexp.reduce(self.log_parts(params, times), axis=1)


def require_one_meaning(is_undeclared: bool) -> None:
    """Refuse the risk of one cause among several, unless the user has said what the others are."""
    if is_undeclared:
        raise InputError(
            "The status picks one of several causes, so its risk has two meanings. For the "
            "cumulative incidence, name the causes that rule the event out with competing=. If "
            "they are all censoring, as loss to follow-up is, pass competing=False. Hazard ratios "
            "need neither."
        )


@dataclass(frozen=True)
class Risk(Binomial):
    """The chance of an event by some time, 1 − exp(−H), where log H is η."""

    name, link_name, written_as = "risk", "cloglog", "risk"

    def mean(self, linear: Array) -> Array:
        return np.clip(-np.expm1(-self._cumulative(linear)), 1e-300, _BELOW_ONE)

    def _cumulative(self, linear: Array) -> Array:
        return FAMILIES["poisson"].mean(linear)

    def _log_survival(self, mean: Array) -> Array:
        return np.log1p(-np.clip(mean, 1e-300, _BELOW_ONE))

    def link(self, mean: Array) -> Array:
        return np.log(-self._log_survival(mean))

    def variance(self, mean: Array) -> Array:
        return -np.exp(self._log_survival(mean)) * self._log_survival(mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 + self._log_survival(mean)
