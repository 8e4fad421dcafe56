"""What a survival fit predicts of a row by some time: a risk, an incidence, or a restricted mean.

Each is a `Response` whose mean is a share, 1 − exp(−exp η). With competing causes, the two fits'
coefficients are stacked: (p₁ + p₂,).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from guardstats._typing import Array
from guardstats.data.inputs import Inputs
from guardstats.data.study import Study
from guardstats.estimators.averages import Mean
from guardstats.exceptions import InputError
from guardstats.inference.laws import Inference, Student
from guardstats.inference.quantity import Quantity
from guardstats.quantities.fit import Partner
from guardstats.quantities.response import Response
from guardstats.survival.findings import require_patients
from guardstats.survival.hazard import Hazard
from guardstats.survival.incidence import (
    Cause,
    blanks,
    in_strata,
    linearised,
    linearised_loss,
    require_followed,
    stratum_shares,
)
from guardstats.survival.kaplan_meier import Histories, has_changing_terms
from guardstats.survival.report import time_text

_REFUTED = 0.001


@dataclass(frozen=True, kw_only=True)
class LogHazardRatio(Response):
    """xᵀβ, which leaves out the baseline."""

    n_steps: int

    def linearise(self, design: Array) -> tuple[Array, Array]:
        return super().linearise(design * (np.arange(design.shape[1]) >= self.n_steps))


@dataclass(frozen=True, kw_only=True)
class RiskAt(Response):
    """The risk by a `time`, or the chance of no event at all. Its `noise` is the clock's.

    That is a mean of each stratum's `noises`, (S,). `inputs` are the fit's, while it has them.
    """

    hazard: Hazard
    partner: Partner | None
    time: float
    noises: Array
    inputs: tuple[Inputs, ...]
    is_survival: bool = False

    @property
    def when(self) -> str:
        return f" on the Risk by Time {time_text(self.time)}"

    @property
    def causes(self) -> list[Cause]:
        """Each cause that ends a row's follow-up."""
        if self.partner is None:
            return [Cause(self.hazard, self.params)]
        other: Any = self.partner.fit
        own, others = np.split(self.params, [-len(other.root)])
        return [Cause(self.hazard, own), Cause(other.family, others)]

    def linearise(self, design: Array) -> tuple[Array, Array]:
        linear, gradient = in_strata(self.causes, design, self._in_stratum)
        return linear + blanks(self.hazard, design, np.array([self.time]))[:, 0], gradient

    def _in_stratum(self, causes: list[Cause], design: Array) -> tuple[Array, Array]:
        if self.partner is None:
            return causes[0].linearised(design, self.time)
        return linearised(causes, design, self.time, of_any=self.is_survival)

    def of_rows(self, design: Array, noise: Any) -> Quantity:
        if self.hazard.strata:
            noise = noise + stratum_shares(self.hazard, design) @ (self.noises - self.noise)
        return super().of_rows(design, noise)

    def along(self, design: Array, slope: Array) -> tuple[Array, Array]:
        """With competing causes, use central differences."""
        require_followed(self.hazard, self.time)
        rates = [cause.linear(slope) for cause in self.causes]
        if self.partner is None:
            return rates[0], slope
        step = 1e-4 / max(np.abs(rates).max(), 1e-300)
        ahead, behind = (self.linearise(design + sign * step * slope) for sign in (1, -1))
        return (ahead[0] - behind[0]) / (2 * step), (ahead[1] - behind[1]) / (2 * step)

    def reported(self, means: Any) -> Any:
        return 1 - means if self.is_survival else means

    def inference(self, of_fit: Inference) -> Inference:
        partner = self.partner
        return of_fit.joined(partner.inference, partner.of_blends) if partner else of_fit

    def own_means(self, inputs: Inputs, groups: Sequence[Array]) -> list[Mean | None]:
        require_patients(inputs)
        each = (Histories.of(inputs, rows) for rows in groups)
        return [one.risk(inputs.study, self.time, of_any=self.is_survival) for one in each]

    def describes_rows(self, study: Study, found: Quantity) -> bool:
        """Not if terms change, since a risk holds the first ones fixed; nor if the rows refute it.

        A term matches its rows' events over all of their follow-up. That it does so by each time
        rests on proportional hazards, and on the sources' shape within a step.
        """
        if np.isnan(found.values).any():
            return False
        ((low, high),), (risk,) = Student().interval(found, _REFUTED), found.estimates
        return not (has_changing_terms(study) or risk < low or risk > high)

    def require_events(self) -> None:
        for inputs in self.inputs[:1]:
            require_patients(inputs)
        require_followed(self.hazard, self.time)
        if not self.hazard.clock.read(np.array([self.time])).any():
            raise InputError(
                "By that time the model has no event, so every risk is 0. Pass later times."
            )


@dataclass(frozen=True, kw_only=True)
class RestrictedMean(RiskAt):
    """The mean time without any event, up to the `time`, through the share of it that is lost."""

    def _in_stratum(self, causes: list[Cause], design: Array) -> tuple[Array, Array]:
        return linearised_loss(causes, design, self.time)

    def reported(self, means: Any) -> Any:
        return (1 - means) * (self.time - self.hazard.clock.knots[0])

    def own_means(self, inputs: Inputs, groups: Sequence[Array]) -> list[Mean | None]:
        require_patients(inputs)
        return [Histories.of(inputs, rows).time_lost(inputs.study, self.time) for rows in groups]
