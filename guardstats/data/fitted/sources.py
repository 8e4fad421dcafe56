"""The `fitted_sources` argument: each source becomes a table, and every table takes one path."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
from scipy import optimize

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.columns.plausibility import missing_codes, other_units
from guardstats.data.fitted.adapters import as_table
from guardstats.data.fitted.lending import (
    Loan,
    blown_up,
    column_norms,
    has_no_error,
    lend,
    nothing,
    run_off,
)
from guardstats.data.fitted.table import COX, Table, Variable, checked, widened
from guardstats.data.fitted.terms import TargetRows, in_target
from guardstats.data.formula.evaluation import Factor
from guardstats.data.formula.recipe import Recipe
from guardstats.data.sample.rows import RowArguments
from guardstats.data.study import Domain, FittedSource
from guardstats.exceptions import InputError
from guardstats.models.families import Family

# On the link's scale, 15 is a factor of three million.
_ABSURD, _BELIEVABLE = 15.0, 8.0
# No separated fit goes this far, but a missed collinearity does.
_LONGEST_RUN = 1e7
# Fewer rows than this may lack a code, or show too narrow a range, by chance.
_ENOUGH_ROWS = 20
# With no rate to compare, rows that average this many events are taken for cells.
_COUNT_OF_CELL = 3.0
_CODES = np.arange(-1, 10)
_MOST_QUANTILES = 500
_NOT_CONVERGED = (
    "it did not converge, so its coefficients are not estimates. Refit it with a larger maxiter= "
    "or another method=, with covariates of like size, or with fewer terms."
)


def read_fitted_sources(
    row_args: RowArguments,
    recipe: Recipe,
    family: Family,
    outcome: Factor,
    target: Domain,
    rows: Array,
    columns: dict[str, CleanColumn],
) -> tuple[tuple[FittedSource, ...], list[str]]:
    """Give each source with its design in the target's `rows`, and say what it does not lend."""
    if row_args.fitted and (outcome.transforms or not outcome.row_wise):
        raise InputError(
            f"The outcome {outcome.name!r} is learned from each site's own rows, so it cannot go "
            "with fitted_sources. Use fixed numbers at every site, as in I(y - 50)."
        )
    ours = TargetRows(target, recipe, recipe.names[family.terms], columns, row_args, rows)
    kind, sources, findings = row_args.outcome.source_checks(family, target, rows), [], []
    for label, given in row_args.fitted.items():
        name = f"fitted source {listing([label])}"
        try:
            source, found = _borrow(label, given, kind, ours)
        except InputError as error:
            raise InputError(f"The {name} cannot be used: {error}") from error
        sources.append(source)
        findings += [f"in the {name}, {finding}" for finding in found]
    return tuple(sources), findings


def _borrow(
    label: Any, given: Any, kind: "SourceChecks", ours: TargetRows
) -> tuple[FittedSource, list[str]]:
    """Read a source, refuse it if it cannot mean what the model means, and find what it lends."""
    table = as_table(given, ours.terms)
    if table is None or not kind.suits(table.family):
        raise kind.refusal(table, type(getattr(given, "model", given)).__name__)
    if table.converged is False:
        raise InputError(_NOT_CONVERGED)
    if table.has_offset is not None and table.has_offset != bool(ours.recipe.offsets):
        raise InputError(
            f"it has {'an' if table.has_offset else 'no'} offset or exposure, unlike the model. "
            f"{kind.offset_advice}."
        )
    table = checked(table, lambda name: kind.is_nuisance(name) and name not in ours.terms)
    kind.check(table, ours)
    design, covariates = in_target(table, ours)
    faults = [
        *kind.outcome_faults(table, ours, label),
        *_covariate_faults(table, covariates, [ours.domain.label, label]),
    ]
    for name, fault in faults:
        if name not in ours.recipe.trust:
            raise InputError(f"{fault}. If {name!r} is as intended, pass trust={name!r}.")

    # The draws must not depend on the order in which the terms were sent.
    names, order = sorted(table.names), np.argsort(table.names)
    design, params = kind.levelled(design[:, order]), table.params.to_numpy()[order, 0]
    covariance, findings = widened(table.covariance.loc[names, names])
    if table.family is None and (of_ratios := _ratio_findings(design, params, kind)):
        loan, findings = nothing(design, "absurd"), of_ratios
    else:
        loan = kind.loan(table, design, params, covariance)
        findings += loan.findings(design, names)
    if loan.is_empty:
        loan = replace(loan, params=kind.stand_in(design))
    if table.converged is None and not loan.unknown.size:
        raise InputError(_NOT_CONVERGED)
    source = FittedSource(
        label=label,
        design=design,
        n_labeled=table.n_labeled,
        n_events=table.n_events,
        noise=np.nan if loan.is_empty else table.noise,
        **vars(loan),
    )
    return source, findings


@dataclass(frozen=True)
class SourceChecks:
    """The steps of that path which depend on the kind of outcome. This one is a regression's.

    A fault is a column's name, and a sentence about it.
    """

    offset_advice: ClassVar[str] = "Give both the same one"
    ratios: ClassVar[str] = "odds ratios or rate ratios"

    family: Family
    target: Domain

    def suits(self, family: str | None) -> bool:
        """Say whether a source of that family is on the model's scale."""
        return family in (None, self.family.name)

    def refusal(self, table: Table | None, got: str) -> InputError:
        """Refuse what does not suit. `got` is the name of its class."""
        if table is None:
            return InputError(
                "it must be a fitted statsmodels model, from .fit(), or a pair (params, "
                f"covariance); got {got}."
            )
        if table.family == COX:
            return InputError(
                "it is a Cox model, and the model has no times to an event. Pass status=."
            )
        return InputError(
            f"its family is {table.family}, and the model's is {self.family.name} with the "
            f"{self.family.link_name} link. Fit it with the same family and link; or if its "
            "coefficients do mean the same, pass them as a pair (params, covariance)."
        )

    def is_nuisance(self, name: str) -> bool:
        """Say whether a parameter is no coefficient, as a mixed model's variances are not."""
        return name.endswith((" Var", " Cov"))

    def check(self, table: Table, ours: TargetRows) -> None:
        """Refuse a fit that is certainly of another event."""
        names = ["".join(name.split()) for name in table.outcomes]
        if len(names) > 1 and names[-1] == "".join(ours.recipe.outcome.split()).split("+")[0]:
            raise InputError(
                f"it counts {table.outcomes[0]!r} as its events, not {table.outcomes[-1]!r}. Refit "
                "it with the events first."
            )

    def outcome_faults(
        self, table: Table, ours: TargetRows, label: Any
    ) -> Iterator[tuple[str, str]]:
        """Find an outcome that is another of the target's columns, or has other codes or units."""
        target, name = self.target, ours.recipe.outcome
        theirs = outcome_in_target(table, ours)
        if theirs is not None and not np.allclose(*known_pairs(theirs, target.outcome)):
            yield name, another_column("outcome", table.outcomes[0], repr(name))
        if table.outcome is None:
            return
        outcome, labels = Variable(values=table.outcome), [target.label, label]
        if table.exposure is not None:
            # Cells have more exposure than people do, but at the same rate.
            compared = labels if self._rate_follows(table.exposure, table.outcome) else []
            exposure, given = Variable(values=table.exposure), ours.arguments.offsets
            for fault in _faults("exposure", self.family.mean(target.offset), exposure, compared):
                yield str(next(iter(given.values())).name or "exposure"), fault
        if self.family.linear:
            faults = _faults(name, target.outcome, outcome, labels, zero_is_code=True)
        elif self.family.fixed_dispersion:
            faults = _other_codes(name, target.outcome, outcome)
        else:
            # Under a logarithm, other units look just like another level, in which sites do differ.
            faults = _faults(name, target.outcome, outcome, [])
        yield from ((name, fault) for fault in faults)

    def _rate_follows(self, exposure: Array, counts: Array) -> bool:
        """Say whether the rate differs about as much as the exposure, as in other units it does."""
        target, link = self.target, self.family.link
        if not target.outcome.any():
            return bool(counts.mean() < _COUNT_OF_CELL)
        rate = target.outcome.sum() / self.family.mean(target.offset[: target.n_labeled]).sum()
        change = abs(link(counts.sum() / exposure.sum()) - link(rate))
        return bool(2 * change > max(abs(np.median(link(exposure)) - np.median(target.offset)), 1))

    def levelled(self, design: Array) -> Array:
        """Give a design without any level that the source cannot lend."""
        return design

    def is_absurd(self, linear: Array, limit: float = _ABSURD) -> bool:
        """Say whether a linear predictor, without its offset, is beyond belief in most rows."""
        return self.family.implausibility(linear + self.target.offset, self.target.outcome) > limit

    def is_believable(self, linear: Array) -> bool:
        """Say whether it is well within belief."""
        return not self.is_absurd(linear, _BELIEVABLE)

    def labels(self) -> tuple[Array, Array]:
        """Give the outcome and the offset of the target's labeled rows."""
        return self.target.outcome, self.target.offset[: self.target.n_labeled]

    def deviance(self, linear: Array, *, refit_level: bool) -> float:
        """Give the labels' deviance at a linear predictor, (N,), or at that plus the best level."""
        (outcome, offset), mean, n = self.labels(), self.family.mean, self.target.n_labeled
        weights = self.target.weights[:n] / self.target.weights[:n].mean()
        linear = np.clip(linear[:n] + offset, -200, 200)
        if refit_level:
            linear += optimize.brentq(lambda a: weights @ (mean(linear + a) - outcome), -500, 500)
        return float(weights @ self.family.deviance(outcome, mean(linear)))

    def loan(self, table: Table, design: Array, params: Array, covariance: Array) -> Loan:
        """Take out of a table the directions in which it is separated or collinear."""
        family, target, axes = self.family, self.target, np.eye(len(params))
        unknown, separated, norms = axes[:, :0], table.separated, column_norms(design)
        if table.unknown is not None:
            unknown = table.unknown[np.argsort(table.names)]
        elif family.edges and np.abs(params * norms).max() < _LONGEST_RUN:
            unknown = run_off(design, target.offset, params, both_ways=1 in family.edges)
            separated = bool(unknown.size)
        cause = "separated" if separated else "collinear"
        attempts = [unknown, axes[:, unknown.any(axis=1)]]
        if not separated and (blown := blown_up(design, params, covariance, family, target)).any():
            # The true size of such a coefficient is 0, so an honest error is as large as it is.
            honest = (params[blown] ** 2 < 100 * np.diag(covariance)[blown]).all()
            attempts = [axes[:, blown]] if honest else []
        elif not separated and has_no_error(covariance, unknown):
            attempts = [axes[:, :0]]
        return lend(attempts, cause, design, params, covariance, target.weights, self.is_absurd)

    def stand_in(self, design: Array) -> Array:
        """Give harmless coefficients for a source that lends nothing: the target's level."""
        family, target, norms = self.family, self.target, column_norms(design)
        half, level = family.firth_unit / 2 if family.edges else 0.0, -target.offset.mean()
        if target.n_labeled:
            level += family.link((target.outcome.sum() + half) / (target.n_labeled + 1))
        return np.linalg.lstsq(design / norms, np.full(len(design), level), rcond=1e-10)[0] / norms


def _ratio_findings(design: Array, params: Array, kind: SourceChecks) -> list[str]:
    """Refuse a table that only makes sense as ratios, and describe one that probably is.

    If only the labels tell against it, it may just be a source unlike the target. That is not worth
    a refusal, but either way it is not worth borrowing from.
    """
    if kind.family.ratio_name(of_risks=False) is None or not (params > 0).all():
        return []
    sent, logged = design @ params, design @ np.log(params)
    if not kind.is_believable(logged):
        return []
    message = (
        f"its coefficients look exponentiated, like {kind.ratios}: all are positive, and their "
        "logarithms suit the target's rows far better"
    )
    advice = "params as fitted, on the link's scale"
    if kind.is_absurd(sent):
        raise InputError(f"{message}. Send {advice}.")
    if len(np.unique(kind.labels()[0])) < 2:
        return []
    whole = kind.deviance(sent, refit_level=False) - kind.deviance(logged, refit_level=False)
    # Sites differ in level, so the slopes must tell against the table too.
    as_sent, as_logged, flat = (
        kind.deviance(linear, refit_level=True) for linear in (sent, logged, 0 * sent)
    )
    noise = 1.0 if kind.family.fixed_dispersion else flat / kind.target.n_labeled
    if whole > 25 * noise and as_sent - as_logged > 4 * noise and as_logged < flat + 4 * noise:
        return [f"{message}, so nothing is borrowed from it: send {advice}"]
    return []


def outcome_in_target(table: Table, ours: TargetRows) -> Array | None:
    """Compute a source's outcome or time in the target's labeled rows, if they have its columns.

    Sites may name their outcome as they like, so another name alone says nothing.
    """
    recipe = ours.recipe
    if len(table.outcomes) != 1 or recipe.formula is None or recipe.grouped:
        return None
    (name,), rows = table.outcomes, ours.frame[: ours.domain.n_labeled]
    if name == recipe.outcome or (name not in rows and table.coding is None):
        return None
    code = f"Q({name!r})" if name in rows else name
    scope, keep = patsy.EvalEnvironment([{"np": np, "log": np.log}]), patsy.NAAction(NA_types=[])
    with suppress(patsy.PatsyError, TypeError, ValueError), np.errstate(all="ignore"):
        return np.asarray(patsy.dmatrix(f"0 + I(1.0 * {code})", rows, scope, keep))[:, 0]
    return None


def known_pairs(theirs: Array, ours: Array) -> tuple[Array, Array]:
    """Give two columns in the rows that have both."""
    known = ~np.isnan(theirs + ours)
    return theirs[known], ours[known]


def another_column(role: str, theirs: str, ours: str) -> str:
    """Describe a source that was fitted to another of the target's columns."""
    return (
        f"it has the {role} {theirs!r}, and the model {ours}, which differ in the target's rows. "
        f"Refit it with the model's {role}"
    )


def _covariate_faults(
    table: Table, covariates: pd.DataFrame, labels: list[Any]
) -> Iterator[tuple[str, str]]:
    for name, theirs in table.variables.items():
        column = covariates.get(name)
        if isinstance(column, pd.Series) and column.dtype.kind in "fiub":
            for fault in _faults(name, column.to_numpy(float, na_value=np.nan), theirs, labels):
                yield name, fault


def _faults(
    name: str, ours: Array, theirs: Variable, labels: list[Any], *, zero_is_code: bool = False
) -> list[str]:
    """Describe a code for missing, other codes, or else other units, if there are `labels`."""
    ours = ours[np.isfinite(ours)]
    return (
        _missing_codes(name, ours, theirs, zero_is_code)
        or _other_codes(name, ours, theirs)
        or (_other_units(name, ours, theirs, labels) if labels else [])
    )


def _missing_codes(name: str, ours: Array, theirs: Variable, zero_is_code: bool) -> list[str]:
    """Look among its values; without those, for the spread that only a far code would give."""
    if theirs.values is not None:
        return missing_codes(name, theirs.values, is_outcome=zero_is_code)
    if len(np.unique(ours)) < _ENOUGH_ROWS:
        return []
    # A skewed variable's deviation can differ that much by chance.
    low, middle, high = np.quantile(ours, [0.05, 0.5, 0.95])
    is_even = max(high - middle, middle - low) < 2 * min(high - middle, middle - low)
    pulled = abs(theirs.mean - theirs.median) > ours.std() / 4
    is_wide = theirs.deviation > max(np.ptp(ours), abs(middle))
    if not (is_even and pulled and is_wide and low < theirs.median < high):
        return []
    return [
        f"{name!r} has a median like the target's, and a standard deviation of "
        f"{theirs.deviation:.3g} for the target's {ours.std():.3g}. If it holds a code for "
        "missing, set that to NaN"
    ]


def _other_codes(name: str, ours: Array, theirs: Variable) -> list[str]:
    """Describe codes that start at 0 on one side only, as 0 and 1 do against 1 and 2."""
    own, other = np.unique(ours), _distinct(theirs)
    n_other = theirs.n_rows if theirs.values is None else len(theirs.values)
    if not (np.isin(own, _CODES).all() and np.isin(other, _CODES).all()):
        return []
    for with_zero, without, n_without in ((own, other, n_other), (other, own, len(ours))):
        if len(with_zero) < 2 or with_zero[0] != 0 or 0 in without or n_without < _ENOUGH_ROWS:
            continue
        recoded = with_zero.tolist() == [0, 1] and len(without) <= 3 and (without != 1).any()
        if recoded or np.array_equal(with_zero + 1, without):
            there, here = (listing(codes.astype(int).tolist()) for codes in (other, own))
            return [f"{name!r} has the values {there}, and in the target {here}. Code it alike"]
    return []


def _distinct(variable: Variable) -> Array:
    """Give its distinct values, or none if they are unknown.

    A variable with the mean m takes only the values a and b if its variance is (m − a)(b − m).
    """
    if variable.values is not None:
        return np.unique(variable.values[np.isfinite(variable.values)])
    mean, variance = variable.mean, variable.deviation**2 * (1 - 1 / max(variable.n_rows, 1))
    for low, high in ((0, 1), (1, 2), (-1, 1)):
        if np.isclose(variance, (mean - low) * (high - mean), rtol=1e-9, atol=0):
            return np.array([low, high], dtype=float)
    return np.zeros(0)


def _other_units(name: str, ours: Array, theirs: Variable, labels: list[Any]) -> list[str]:
    """Judge it as a source with rows is judged.

    If it kept only summaries, its rows are the target's quantiles, moved to its centre and
    stretched to its spread. With no spread either, its median must be beyond the target's range.
    """
    values = theirs.values
    if values is None:
        if not (len(ours) and ours.std() > 0 and theirs.n_rows > 0):
            return []
        has_median = not np.isnan(theirs.median)
        own, centre = (np.median(ours), theirs.median) if has_median else (ours.mean(), theirs.mean)
        stretch = theirs.deviation / ours.std()
        if np.isnan(stretch) and own > 0 and not ours.min() <= centre <= ours.max():
            stretch = centre / own
        size = int(min(theirs.n_rows, _MOST_QUANTILES))
        quantiles = np.quantile(ours, (np.arange(size) + 0.5) / size, method="nearest")
        # A zero is the same in any unit.
        values = centre + (quantiles[quantiles != 0] - own) * stretch
    return other_units(name, [ours, values], labels)
