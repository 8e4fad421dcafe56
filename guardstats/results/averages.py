"""The average of the predictions over some rows: a prevalence, or a mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import Doubt, announce, doubt, label_text, listing, note
from guardstats._typing import Array
from guardstats.design.formula.roles import read_role
from guardstats.design.sample.rows import read_weights
from guardstats.dml.library.average import pooled_mean
from guardstats.exceptions import BorrowedWholeWarning, DataWarning, InputError, NotApplicableError
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Own, Quantity
from guardstats.results.fit import Fit, linear_in, own_columns
from guardstats.results.report.answers import answers_table, promises
from guardstats.results.report.summary import numbered
from guardstats.results.response import Estimates, Response, Rows, over_imputations, standardise
from guardstats.results.subgroups import Subgroups, is_a_term
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document


@dataclass(frozen=True)
class Averaging:
    """The arguments of an average. `scope` has the names that an expression may use."""

    weights: Any
    by: Any
    scope: Mapping[str, Any]


def _of_given_rows(
    fit: Fit, response: Response, exog: Any, request: Averaging, offsets: Mapping[str, Any]
) -> tuple[Quantity, tuple[Doubt, ...]]:
    """Give the mean of the predictions for fixed rows. As for one row, it is by the tangent."""
    if request.by is not None:
        raise InputError("by is for the subgroups of the target's own rows. Leave exog out.")
    linear, offset = linear_in(fit, response, exog, offsets)
    known, weights = linear.notna().to_numpy(), np.ones(len(linear))
    if request.weights is not None:
        given = read_role(
            fit.recipe.as_frame(exog), request.weights, "agg_weights", request.scope
        ).values
        weights = read_weights(given, known, "agg_weights")
    if not weights[known].sum() > 0:
        raise InputError("There is no row to average: none has every covariate and a weight.")
    design = fit.recipe.matrix(exog).to_numpy()
    rows = Rows(design[known], weights[known], offset[known])
    tangent = standardise(response, [rows]).linked(response).linear(response.coefficients)
    found = Quantity.of(tangent, response.coefficients, response.owns)
    return replace(found, back=response.family.mean), doubt(
        DataWarning,
        [] if known.all() else [f"{(~known).sum():,} of {len(known):,}"],
        "The average leaves out {} rows, which lack a covariate.",
    )


def _check_own_rows(fit: Fit, agg_weights: Any, offsets: Mapping[str, Any]) -> None:
    if agg_weights is not None:
        raise InputError(
            "agg_weights needs the rows, as exog. The target's own rows have the fit's weights."
        )
    if any(value is not None for value in offsets.values()):
        raise InputError("To average at another offset or exposure, pass the rows as exog.")
    fit.require_data(
        "Rows given as exog are taken as fixed, so find the target's own average before you save."
    )


def _target_mean(fit: Fit, response: Response, some: Sequence[Array]) -> Estimates:
    """Give the mean over `some` of each imputation's target rows, on the link's scale."""
    each = []
    for inputs, rows in zip(fit.inputs, some, strict=True):
        study, target = inputs.study, inputs.study.target
        design = own_columns(fit, study, target.matrix[rows])
        each.append(standardise(response, [Rows.of(target, rows, design)], study))
    return over_imputations(each).linked(response)


def target_averages(
    fit: Fit, response: Response, groups: Subgroups
) -> tuple[list[Quantity], tuple[Doubt, ...]]:
    """Give the mean in each group of the target's rows.

    The own estimate is straight from the group's labels. The fit's mean prediction stands beside it
    only if the formula is bound to get that group right: otherwise it would be an assumption.
    """
    found, own_only, unlabeled = [], list[Any](), list[Any]()
    direct = [
        response.own_means(inputs, [rows[i] for rows in groups.rows.values()])
        if response.is_outcome
        else [None] * len(groups.rows)
        for i, inputs in enumerate(fit.inputs)
    ]
    for (level, rows), *each in zip(groups.rows.items(), *direct, strict=True):

        def estimate(of: Response, rows: list[Array] = rows) -> Estimates:
            return _target_mean(fit, of, rows)

        mean, studies = pooled_mean(each), [inputs.study for inputs in fit.inputs]
        modelled = replace(response, owns=()) if mean else response
        quantity = modelled.quantity(estimate, response.family.mean)
        if mean:
            quantity = replace(quantity, owns=(Own.of_mean(mean, response.family, quantity.blend),))
        # A comparator may add an intercept of its own.
        adds_constant = level is None and not set(fit.recipe.names) <= set(studies[0].names)
        is_term = adds_constant or all(map(is_a_term, studies, rows))
        if response.is_outcome and not (is_term and response.describes_rows(studies[0])):
            (own_only if mean else unlabeled).append("the whole target" if level is None else level)
            quantity = replace(quantity, owns=quantity.owns if mean else (), borrows=False)
        found.append(replace(quantity, borrows=False) if mean and not fit.borrows else quantity)
    return found, note(
        [listing(own_only)] if own_only else [],
        "The formula need not give the mean of {}, having no term for it or terms that change in "
        "time. So those averages come from their own labels and surrogates, and borrow nothing.",
    ) + doubt(
        BorrowedWholeWarning,
        [listing(unlabeled)] if unlabeled else [],
        "The labels of {} are too few, or do not reach that time, and the formula has no term for "
        "it. So its average is only the model's guess, and has no interval.",
    )


def dropped_doubts(fit: Fit, *, as_note: bool = False) -> tuple[Doubt, ...]:
    """Say that a mean over the target's rows leaves out those that lack a covariate."""
    target = fit.inputs[0].study.target
    dropped, kept = target.n_missing, target.n_rows
    findings = [f"{dropped:,} of the target's {dropped + kept:,}"] if dropped else []
    template = (
        "The average leaves out {} rows, which were dropped for a missing covariate. It describes "
        "the complete rows, which may differ from the rest. To cover all, impute and use pool."
    )
    return note(findings, template) if as_note else doubt(DataWarning, findings, template)


class AverageResults:
    """Average predictions with their intervals, as returned by ``get_prediction(average=True)``.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        The average, and its standard error: one row, or with `by` one for each subgroup.
    """

    def __init__(
        self,
        fit: Fit,
        response: Response,
        inference: Inference,
        exog: Any,
        offsets: Mapping[str, Any],
        request: Averaging,
    ) -> None:
        index = pd.Index(["average"])
        if exog is not None:
            quantity, self._doubts = _of_given_rows(fit, response, exog, request, offsets)
            found = [quantity]
        else:
            _check_own_rows(fit, request.weights, offsets)
            groups = Subgroups.of(fit.inputs, request.by, request.scope)
            found, of_groups = target_averages(fit, response, groups)
            self._doubts = dropped_doubts(fit) + groups.doubts + of_groups
            if request.by is not None:
                index = pd.Index(list(groups.rows), name=groups.name, tupleize_cols=False)
        self._found, self._response, self._inference = found, response, inference
        means, errors = (
            np.concatenate([q.estimates for q in found]),
            np.concatenate(list(map(inference.errors, found))),
        )
        centers = np.concatenate(
            [(q if q.borrows or not q.owns else q.owns[0]).values for q in found]
        )
        unit = abs(response.reported(1.0) - response.reported(0.0))
        errors *= unit * response.family.variance(response.family.mean(centers))
        self.predicted_mean = pd.Series(response.reported(means), index)
        self.se_mean = pd.Series(errors, index)
        announce(self._doubts)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Give the average's interval.

        Parameters
        ----------
        obs : bool
            Must be false: an average is no observation.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            The lower and the upper limit of each average.
        """
        if obs:
            raise NotApplicableError("An average has no interval for a new observation.")
        limits = [self._inference.limits(found, error_level(alpha)) for found in self._found]
        return np.sort(self._response.reported(np.vstack(limits)))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the average with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean`` and ``mean_se``; ``own``, the target's own estimate, about which the "target"
            interval is built; and ``mean_ci_lower`` and ``mean_ci_upper``, for the estimand.
        """
        frame = pd.DataFrame({"mean": self.predicted_mean, "mean_se": self.se_mean})
        if self._inference.estimand:
            own = np.concatenate([found.own_estimates for found in self._found])
            frame["own"] = self._response.reported(own)
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(alpha=alpha)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the average, with a note on any rows that it leaves out.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        frame = average_answers(self, error_level(alpha))
        names = [[label_text(name)] for name in frame.index]
        table = answers_table(frame, [str(frame.index.name or "")], names, alpha, "mean")
        notes = numbered([*promises(self._inference), *map(str, self._doubts)])
        return Summary(Document("Average Prediction", [table], notes))


def average_answers(results: AverageResults, alpha: float) -> pd.DataFrame:
    """Give both answers for each average, as `Inference.answers` does, without the p-value."""
    found, response = quantities_of(results), results._response  # noqa: SLF001
    each = (results._inference.answers(one, alpha, tested=False) for one in found)  # noqa: SLF001
    frame = response.reported(pd.concat(each).drop(columns="pvalue"))
    for pair in (["lower", "upper"], ["own_lower", "own_upper"]):
        if pair[0] in frame:
            frame[pair] = np.sort(frame[pair].to_numpy())
    return frame.set_axis(results.predicted_mean.index)


def quantities_of(results: AverageResults) -> list[Quantity]:
    """Give other parts of the package each average."""
    return results._found  # noqa: SLF001
