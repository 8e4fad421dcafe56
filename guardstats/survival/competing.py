"""Predictions from two cause-specific fits, whose coefficients are stacked: (p₁ + p₂,)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from guardstats._typing import Array
from guardstats.design.study import Study
from guardstats.dml.library.library import OwnAverage
from guardstats.dml.rubin import pooled_average
from guardstats.inference.joint import joint_covariance
from guardstats.results.averages import TargetPart
from guardstats.results.equation.write import Equation
from guardstats.results.prediction import Partner
from guardstats.results.standardised import target_means
from guardstats.survival.averages import observed_risk
from guardstats.survival.incidence import Cause, ends_until, incidences, linearised
from guardstats.survival.risks import HazardFit, RiskFit, parts_of


@dataclass(frozen=True, kw_only=True)
class CompetingFit(HazardFit):
    """The fit for the cause of interest, with that for the competing causes as its `partner`."""

    partner: Partner

    @property
    def causes(self) -> list[Cause]:
        other: Any = self.partner.fit
        return [*super().causes, Cause(other.family, other.params)]

    @property
    def every_param(self) -> Array:
        return np.append(self.params, self.partner.fit.params)

    def at_time(self, time: float, which: str = "risk") -> RiskFit:
        own, other = super().at_time(time, which), self.partner.fit
        noise = own.noise
        if which == "survival":
            timed = self._alone()[1].at_time(time)
            sizes = np.array(
                [cause.family.clock.read(np.array([time]))[0] for cause in self.causes]
            )
            noise = float((sizes / max(sizes.sum(), 1e-300)) ** 2 @ [noise, timed.noise])
        parts = parts_of(
            self,
            family=replace(own.family, shift=0.0),
            root=linalg.block_diag(self.root, other.root),
            coefficients=np.append(self.coefficients, other.coefficients),
            noise=noise,
        )
        return IncidenceFit(
            **parts,
            shares=own.shares,
            hazard=self.family,
            time=time,
            partner=self.partner,
            of_any=which == "survival",
        )

    def chances(self, design: Array, times: Array, which: str) -> Array:
        if which == "survival":
            each = (fit.chances(design, times, which) for fit in self._alone())
            return np.multiply(*each)
        return incidences(self.causes, design, times)

    def _alone(self) -> list[HazardFit]:
        return [HazardFit(**parts_of(fit)) for fit in (self, self.partner.fit)]

    def for_equation(self, times: Any) -> Equation:
        time = self.one_time(times)
        own, other = (fit.with_intercept(self.family.clock.horizon) for fit in self._alone())
        ends = ends_until([cause.family for cause in self.causes], time)
        shares = [
            cause.hazards(np.array([-fit.params[0]]), ends)[:, 0]
            for cause, fit in zip(self.causes, (own, other), strict=True)
        ]
        recipe = replace(own.recipe, outcome=f"the event by time {time:.12g}, before any other")
        return Equation(recipe, own.family, own.params, other.params, np.array(shares))


@dataclass(frozen=True, kw_only=True)
class IncidenceFit(RiskFit):
    """The cumulative incidence at one time; with `of_any`, the risk of any event.

    Its predictor is not linear, so each row has a gradient and a remainder of its own.
    """

    partner: Partner
    of_any: bool

    @property
    def _causes(self) -> list[Cause]:
        other: Any = self.partner.fit.family
        params = np.split(self.params, [len(self.recipe.names)])
        return [Cause(self.hazard, params[0]), Cause(other, params[1])]

    def linearised(self, design: Array) -> tuple[Array, Array]:
        return linearised(self._causes, design, self.time, of_any=self.of_any)

    def remainders(self, exog: Any) -> Array:
        def remainder(design: Array) -> Array:
            linear, gradient = self.linearised(design)
            return linear - gradient @ self.params

        return self.over_rows(exog, 1, remainder)[0].to_numpy()

    def along(self, design: Array, slope: Array) -> tuple[Array, Array]:
        """Use central differences."""
        rates = [cause.linear(slope) for cause in self._causes]
        step = 1e-4 / max(np.abs(rates).max(), 1e-300)
        ahead, behind = (self.linearised(design + sign * step * slope) for sign in (1, -1))
        return (ahead[0] - behind[0]) / (2 * step), (ahead[1] - behind[1]) / (2 * step)

    def covariance(self, of_coefficients: Array) -> Array:
        partner = self.partner
        return joint_covariance(of_coefficients, partner.covariance, partner.correlation)

    def own_part(self, part: TargetPart) -> TargetPart:
        """Take Firth's pull out of each cause's level, as its own average risk would.

        The target's own average is Aalen and Johansen's.
        """
        others = tuple(inputs.partner for inputs in self.inputs if inputs.partner)
        size, other = len(self.recipe.names), replace(self.partner.fit, inputs=others)
        whitened = {"root": self.root[:size, :size], "coefficients": self.coefficients[:size]}
        first = HazardFit(**parts_of(self, family=self.hazard, **whitened))
        moves = []
        for cause, its_part in ((first, part), (other, self.partner.target_part())):
            risk = HazardFit(**parts_of(cause)).at_time(self.time)
            linked = target_means(risk).linked(risk.family, risk.noise)
            error = linked.errors(its_part.covariance).item()
            corrected = risk.own_part(its_part).without_pull(risk, linked, error)
            moves.append((corrected.values - linked.values) * its_part.constant)
        moved = replace(self, coefficients=self.coefficients + np.concatenate(moves))
        value = target_means(moved).linked(self.family, self.noise).values.item()
        studies = [inputs.study for inputs in self.inputs]
        each = [self.own_means(s, [np.arange(s.target.n_rows)])[0] for s in studies]
        return replace(part, average=None, corrected=value, observed=pooled_average(each))

    def own_means(self, study: Study, groups: list[Array]) -> list[OwnAverage | None]:
        other = next(i.partner for i in self.inputs if i.study is study)
        status = np.asarray(other and other.study.target.outcome)
        return [observed_risk(self, study, rows, status, of_any=self.of_any) for rows in groups]

    def adapt(self, intervals: Any, timing: Any) -> Any:
        return super().adapt(self.partner.join(intervals), timing)
