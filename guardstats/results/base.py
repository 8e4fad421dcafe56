"""What the results of GUARD and of the comparators share: coefficients with intervals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce, doubt
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.data.formula.specification import caller_scope
from guardstats.equations.write import write_equation
from guardstats.exceptions import InputError, OtherDomainWarning
from guardstats.inference.laws import Inference
from guardstats.inference.quantity import Linear
from guardstats.quantities.averages import Averaging, Subgroups
from guardstats.quantities.effects import Exposure
from guardstats.quantities.fit import Fit, without_data
from guardstats.reports.answers import as_ratios, ratio_name
from guardstats.results.effects import Effects
from guardstats.results.prediction import AverageResults, PredictionResults

Which = Literal["mean", "linear", "risk", "survival", "restricted_mean"]


@dataclass(frozen=True)
class ModelNames:
    """What remains of the model once its data are gone."""

    formula: str | None
    endog_names: str
    exog_names: list[str]


class Results(ABC):
    """A fit, labelled by its terms."""

    def __init__(self, model: Any, fit: Fit) -> None:
        recipe = fit.recipe
        self.model: Any = model or ModelNames(recipe.formula, recipe.outcome, list(recipe.names))
        self._fit = fit

    @abstractmethod
    def _inference(self, estimand: str | None = None, *, of_means: bool = False) -> Inference:
        """Give the errors of the coefficients for an estimand; by default, for that of the fit.

        If they are to be `of_means`, a method that has none refuses.
        """

    @property
    @abstractmethod
    def scale(self) -> float:
        """The residual variance in the target's labeled rows."""

    def _by_term(self, values: Array) -> pd.Series:
        return pd.Series(values, index=list(self._fit.recipe.names))

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._by_term(self._fit.params.copy())

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of the coefficients.

        Returns
        -------
        DataFrame
            Terms by terms. For GUARD it allows for the randomness of the domain weights.
        """
        names = list(self._fit.recipe.names)
        covariance = self._fit.axes @ self._inference().covariance() @ self._fit.axes.T
        return pd.DataFrame((covariance + covariance.T) / 2, index=names, columns=names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, from :meth:`cov_params`."""
        return self._by_term(Linear(self._fit.axes).errors(self._inference().covariance()))

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``. The p-values come from the intervals, not from these."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The smallest `alpha` at which each coefficient's interval excludes zero."""
        return self._by_term(self._inference().pvalues(self._fit.contrasts(self._fit.axes)))

    def _conf_int(self, alpha: float, estimand: str | None) -> pd.DataFrame:
        limits = self._inference(estimand).limits(
            self._fit.contrasts(self._fit.axes), error_level(alpha)
        )
        return pd.DataFrame(limits, index=list(self._fit.recipe.names))

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Give the coefficient table.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give odds, risk, rate or hazard ratios in place of their logarithms.

        Returns
        -------
        DataFrame
            ``coef``, ``std_err``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        limits = self._conf_int(alpha, None)
        columns = {"coef": self.params, "std_err": self.bse, "pvalue": self.pvalues}
        frame = pd.DataFrame(columns | {"ci_lower": limits[0], "ci_upper": limits[1]})
        return as_ratios(frame) if ratio_name(self._fit, exponentiate) else frame

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The predictions for the target's labeled rows; None once the data are removed.

        With `status` they are the linear predictor.
        """
        return self._fit.fitted_values() if self._fit.inputs else None

    @property
    def resid(self) -> pd.Series | None:
        """Y less its prediction in the target's labeled rows; None once the data are removed.

        With `status` they are the martingale residuals.
        """
        return self._fit.residuals() if self._fit.inputs else None

    @property
    def baseline_cumulative_hazard(self) -> pd.Series:
        """With `status`: H₀(t), where every term is zero, by time. It is straight in between."""
        return self._fit.baseline_hazard()

    def predict(
        self,
        exog: Any = None,
        *,
        which: Which = "mean",
        offset: Any = None,
        exposure: Any = None,
        times: Any = None,
    ) -> Any:
        """Predict the outcome.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, or one row, with the formula's covariates. By default, the target's
            labeled rows.
        which : {"mean", "linear", "risk", "survival", "restricted_mean"}
            The outcome's mean, or the linear predictor with its offset. With `status`: the risk of
            an event by `times`, which is the default; the chance of none; the mean time without
            one, up to then; or the linear predictor, which leaves out the baseline. With
            `competing`, the risk is the cumulative incidence, and the next two count any event.
        offset, exposure : float, str or array_like, optional
            By default, the new rows' columns of the names that the fit used. A fit that had one
            cannot predict without it, and does not take the other in its place. For a rate, pass
            ``exposure=1`` if the fit had an exposure, or ``offset=0`` if its offset was log time.
        times : float or list, optional
            With `status`: one time or several, up to the horizon. :doc:`survival` has the default.

        Returns
        -------
        Series or DataFrame
            A value for each row, on its index; NaN where a covariate is missing. For a list of
            `times`, a column for each.
        """
        predicted = self._fit.predict(exog, which, times, offset=offset, exposure=exposure)
        announce(
            doubt(
                OtherDomainWarning,
                [] if exog is None else self._fit.recipe.other_domains(exog, self._target()),
                "Of these rows, {}. They get the target's model. For each site's own, use "
                "fit_each; "
                "if you mean this, leave the domain column out.",
            )
        )
        return predicted

    def get_effects(
        self,
        exposure: str,
        *,
        at: Any = None,
        reference: Any = None,
        by: Any = None,
        times: Any = None,
        estimand: Literal["guard", "target"] | None = None,
    ) -> Effects:
        """Give the standardised mean at each value of an exposure, and its contrasts.

        The exposure is set to each value in all the target's rows, or in each subgroup's, and the
        predictions are averaged with any sampling weights. The intervals allow for the sampling of
        those rows. It needs the data, so it is not available after :func:`load`.

        Parameters
        ----------
        exposure : str
            A column of the data, however many terms of the formula it enters.
        at : list, optional
            Its values. By default, every level of a category; for a number, round values from the
            target's 5th to its 95th percentile.
        reference : optional
            The value that the others are compared with; by default, the first.
        by : str or array_like, optional
            The subgroups: a column, an expression, or a value for each row of the data. Some term
            of the formula must cross it with the exposure.
        times : float or list, optional
            With `status`, the mean is the risk by this time, or by each, as in :meth:`predict`.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.

        Returns
        -------
        Effects
            With ``summary()``, ``summary_frame()`` and ``heterogeneity``.
        """
        every = self._fit.require_data("Effects need the target's rows: find them before you save.")
        inference = self._inference(estimand, of_means=True)
        values = Exposure.of(self._fit, exposure, at, reference)
        groups = Subgroups.of(every, by, caller_scope(0))
        with one_blas_thread():
            return Effects(self._fit, inference, values, groups, times, self._promise(estimand))

    def equation(
        self,
        format: Literal["text", "sql"] = "text",
        *,
        times: Any = None,
        dialect: str | None = None,
    ) -> str:
        """Write out the mean that :meth:`predict` gives, with every centre, knot and level.

        Parameters
        ----------
        format : {"text", "sql"}
            Text for an appendix, with coefficients to 12 digits; or one SQL expression over the
            raw columns, for ``SELECT <expression> FROM patients``.
        times : float, optional
            With `status`: the time of the risk, as in :meth:`predict`. The intercept is the log
            of `baseline_cumulative_hazard` there.
        dialect : {"postgres", "mysql", "tsql", "spark", "bigquery", "snowflake"}, optional
            The database that will run the SQL. The default runs in SQLite, DuckDB and PostgreSQL,
            so "sqlite", "duckdb" and "postgres" give it too. The others need the ``sql`` extra.

        Returns
        -------
        str
            The equation, with any offset and exposure. A categorical term has a coefficient for
            each level, whatever its contrast, and a spline is a polynomial between its knots.

        Raises
        ------
        InputError
            If an offset or exposure was not a named column, or a term cannot be translated: it
            calls a function of your own or one that a saved formula may not, or it holds bytes,
            a column of durations, ``@``, or a cast to a narrow type such as float32. Also if the
            SQL would be too long or too deep for the database.
        ImportError
            If the dialect needs sqlglot, and it is not installed.

        Notes
        -----
        The SQL gives NULL where :meth:`predict` gives NaN or refuses a row: for a missing or
        infinite value, blank text, text that is no number, an unseen level, a value outside the
        range of ``bs`` or of a function such as the logarithm, or an exposure that is not
        positive. A candidate may be missing, and its unseen level counts as none. :ref:`sql` says
        which dialects were run, and gives the limits.
        """
        return write_equation(self._fit.for_equation(times), format, dialect)

    def remove_data(self) -> None:
        """Let go of the model's data. What needs its rows, such as `resid`, is lost."""
        self._fit = without_data(self._fit)
        self.model = ModelNames(self.model.formula, self.model.endog_names, self.model.exog_names)

    @abstractmethod
    def _promise(self, estimand: str | None) -> str:
        """Say in a sentence what those intervals are for."""

    @abstractmethod
    def _target(self) -> Any:
        """Give the target's label."""

    def _later(self, exog: Any) -> Sequence[tuple[Array, "Results"]]:
        """Mark the new rows of each later period, and give its forecast."""
        return []

    def _prediction(
        self,
        exog: Any,
        estimand: str | None,
        which: str,
        average: bool,
        request: Averaging,
        times: Any,
        **offsets: Any,
    ) -> PredictionResults | AverageResults:
        one_of("average", average, (False, True))
        fit, response = self._fit, self._fit.response(times, which)
        inference = response.inference(self._inference(estimand, of_means=True))
        later = [
            (rows, forecast._prediction(exog, None, which, average, request, times, **offsets))  # noqa: SLF001
            for rows, forecast in self._later(exog)
        ]
        if average:
            return AverageResults(fit, response, inference, exog, offsets, request, later)
        if request.weights is not None or request.by is not None:
            raise InputError("agg_weights and by are for an average. Pass average=True too.")
        return PredictionResults(fit, response, inference, exog, offsets, self.scale, later)


def inference_of(results: Results, estimand: str | None = None) -> Inference:
    """Give other parts of the package the errors of any results."""
    return results._inference(estimand)  # noqa: SLF001


def fit_of(results: Results) -> Fit:
    """Give other parts of the package the coefficients and recipe behind any results."""
    return results._fit  # noqa: SLF001
