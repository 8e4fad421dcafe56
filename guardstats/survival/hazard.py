"""Proportional hazards with the baseline among the coefficients, and the risks that follow.

The hazard in step k of K is dΛ(t) exp(a_k + xᵀβ), with Λ the clock. That is Poisson's model for a
cell for each patient and step, with the row A = (e_k, x). A patient's own row is the mean of the K.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.data.formula.recipe import BASELINE
from guardstats.models.families import FAMILIES, Binomial, Poisson
from guardstats.models.rows import Population, Sample
from guardstats.survival.cells import Cells
from guardstats.survival.clock import BEFORE_START, Clock

LOG_OF_NOTHING = float(np.log(BEFORE_START))
_BELOW_ONE = 1 - 2.0**-53
# A risk is borrowed if more than this share of its clock ran before the target's first entry.
_MOST_UNSEEN = 0.1
# With this many, HC3 would let one patient with an extreme hazard lengthen an interval by far.
_EVENTS_PER_TERM = 10


@dataclass(frozen=True, kw_only=True)
class Hazard(Poisson):
    """The survival model.

    The target's follow-up runs from `first_time` to `last_time`. `competing` says that some of what
    counts as censoring is another event.
    """

    name, fixed_dispersion, floors_errors = "hazard", True, True
    scale_name = "in log hazard"
    clock: Clock = field(compare=False)
    first_time: float = 0.0
    last_time: float = np.inf
    competing: bool = False

    @property
    def n_steps(self) -> int:
        return len(self.clock.ends)

    @property
    def own_times(self) -> tuple[float, float]:
        """The first and the last time whose risk the target's follow-up can estimate."""
        clock, first = self.clock, self.clock.knots[0]
        if self.first_time > first:
            unseen = clock.read(np.array([self.first_time]))[0] - clock.hazards[0]
            first = np.interp(unseen / _MOST_UNSEEN, clock.hazards, clock.knots, right=np.inf)
        return float(max(first, self.first_time)), self.last_time

    def is_borrowed(self, time: float) -> bool:
        """Say whether the risk at a time needs a hazard that the target's follow-up did not see."""
        first, last = self.own_times
        return self.clock.knots[0] < time < first or time > last * (1 + 1e-10)

    def ratio_name(self, *, of_risks: bool) -> str:
        return "hazard ratio"

    def caveat(self, *, binary: bool) -> str:
        note = (
            "The status picks one of several causes, and the others count as censoring. The hazard "
            "ratios are cause-specific, and one less survival overstates the risk: name the other "
            "causes with competing=."
        )
        return note if self.competing else ""

    @property
    def horizon(self) -> float:
        return self.clock.horizon

    @property
    def terms(self) -> slice:
        return slice(self.n_steps, None)

    def with_baseline(self, recipe: Any) -> Any:
        steps = (f"{BASELINE}[{k}]" for k in range(1, self.n_steps + 1))
        terms = replace(recipe.terms[0], width=self.n_steps), *recipe.terms[1:]
        return replace(recipe, names=(*steps, *recipe.names[1:]), terms=terms)

    def likelihood_rows(self, labels: Sample, domain: Any) -> Sample:
        return self.cells(labels, domain.times)

    def informative(self, sample: Sample) -> Sample:
        # With no event there is no hazard ratio, though Firth's half events would make some up.
        if sample.outcome.any() or len(sample.outcome) == 0:
            return sample
        return replace(sample, design=sample.design.level_only())

    def has_ample_events(self, sample: Sample, rank: int) -> bool:
        return bool(sample.outcome.sum() >= _EVENTS_PER_TERM * rank)

    def root(self, design: Array, weights: Array) -> Array:
        """Give R, (p, p), for cells that count alike, from that of the rows (constant, x).

        It is [[I, 1x̄ᵀ] / √K, [0, R_x]], with R_x the root of the covariance of x. So a whitened
        cell is (√K e_k, z), where z has mean 0 and covariance I.
        """
        of_rows = super().root(design[:, self.n_steps - 1 :], weights)
        size = self.n_steps
        root = linalg.block_diag(np.eye(size) / np.sqrt(size), of_rows[1:, 1:])
        root[:size, size:] = of_rows[0, 1:] / np.sqrt(size)
        return root

    def _whitened_steps(self, width: int) -> Array:
        """Give what each step adds to a patient's whitened row, (K, p)."""
        size = self.n_steps
        return np.sqrt(size) * (np.eye(size, width) - np.eye(size, width).mean(axis=0))

    def cells(self, patients: Sample, times: Array, *, only_with_events: bool = False) -> Sample:
        """Split whitened rows, with their entry and exit, (n, 2), into the cells at risk.

        `only_with_events` leaves out the steps that have none, if any has.
        """
        exposure, events = self.clock.split(times, patients.outcome)
        if only_with_events and events.any():
            exposure *= events.any(axis=0)
        row, step = (index.astype(np.int32) for index in np.nonzero(exposure))
        if len(row) == 0:
            return patients.take(row)
        steps, scale = (
            self._whitened_steps(patients.design.shape[1]),
            np.broadcast_to(1.0, len(row)),
        )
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
        steps = self._whitened_steps(len(coefficients))
        linear = (rows.design @ coefficients)[:, None] + steps @ coefficients
        hazards = self.mean(linear) * np.diff(self.clock.edges)
        before = np.cumsum(hazards, axis=1) - hazards
        chances = np.exp(-np.maximum(before, 0)) * -np.expm1(-hazards)
        chances = np.maximum(chances, 1e-8 * chances.mean() + 1e-200) * rows.share[:, None]
        row, step = np.indices(chances.shape, np.int32).reshape(2, -1)
        cells = Cells(rows.design, steps, row, step, np.broadcast_to(1.0, len(row)))
        return linalg.cholesky(cells.gram(chances.ravel()))

    def log_parts(self, params: Array, times: Array) -> Array:
        """Give the log of each step's part in the cumulative hazard at x = 0: (times, K).

        With a term such as the calendar year, the parts themselves can overflow.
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
