"""The results of a GUARD fit."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of
from guardstats._doubts import announce
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.data.formula.specification import caller_scope
from guardstats.data.inputs import Inputs
from guardstats.estimators.mixture import Tuning
from guardstats.exceptions import InputError
from guardstats.files import archive
from guardstats.inference.laws import ESTIMANDS, Inference
from guardstats.inference.record import Record, Saved
from guardstats.inference.screen import draw_doubts
from guardstats.quantities.averages import Averaging
from guardstats.quantities.fit import Fit, Partner, fit_class
from guardstats.reports.answers import (
    as_ratios,
    checked_labels,
    coefficient_table,
    promises,
    ratio_name,
    without_steps,
)
from guardstats.reports.methods import methods_paragraph
from guardstats.reports.selection import selection_frame
from guardstats.reports.summary import domain_frame, period_of, summary_document, wording_for
from guardstats.results.base import Results, Which
from guardstats.results.comparator import BaselineResults
from guardstats.results.diagnostics import Diagnostics
from guardstats.results.forecasts import forecast_of, later_periods
from guardstats.results.hypotheses import Estimand, Hypotheses
from guardstats.results.margins import MarginalEffects
from guardstats.results.members import Blend, Statistics
from guardstats.results.prediction import AverageResults, PredictionResults
from guardstats.typesetting.summaries import Summary, Summary2
from guardstats.typesetting.tables import Document


class GUARDResults(Statistics, Hypotheses, Blend):
    """A fitted GUARD model, from :meth:`GUARD.fit` or :func:`load`.

    Domains are labelled by your own values, the target first. Distances, radii and uncertainties
    are mean squared differences in predictions over the target's rows.

    Attributes
    ----------
    model : GUARD
        The model. Once the data are removed, only its formula and names remain.
    """

    def __init__(
        self,
        record: Record,
        model: Any = None,
        inputs: tuple[Inputs, ...] = (),
        covariance: Array | None = None,
        digest: str | None = None,
    ) -> None:
        super().__init__(model, _fit_of(record, inputs))
        # These two are costly, so they are found when first needed.
        self._record, self._spread, self._digest = record, covariance, digest

    def __repr__(self) -> str:
        target, *sources = self._record.evidence.labels
        return (
            f"<GUARDResults: {self._fit.recipe.outcome} in {target}, from {len(sources)} source(s)>"
        )

    def _covariance(self) -> Array:
        if self._spread is None:
            self._spread = self._record.covariance()
        return self._spread

    def _inference(self, estimand: str | None = None, *, of_means: bool = False) -> Inference:
        estimand = self.estimand if estimand is None else estimand
        one_of("estimand", estimand, ESTIMANDS)
        return Inference(self._record.law, self._covariance, estimand)

    def _data_digest(self) -> str:
        return self._digest or self._fit.inputs[0].digest

    @property
    def competing(self) -> "GUARDResults | None":
        """With `competing`: the results for the other causes, whose risk is their incidence."""
        if (companion := self._record.companion) is None:
            return None
        back = companion.reversed(self._record, self._covariance())
        record = replace(companion.record, estimand=self.estimand, companion=back)
        inputs = tuple(
            replace(i.partner, partner=replace(i, partner=None), learners=i.learners)
            for i in self._fit.inputs
            if i.partner
        )
        return GUARDResults(record, None, inputs, companion.covariance, self._data_digest())

    @property
    def own_params(self) -> pd.Series:
        """The target's own estimates, about which the "target" intervals are built; or NaN."""
        return self._by_term(self._fit.contrasts(self._fit.axes).own_estimates)

    @property
    def diagnostics(self) -> Diagnostics:
        """Checks of overlap, balance, conflict and influence."""
        return Diagnostics(self._record, self.bse.to_numpy())

    @property
    def selection(self) -> pd.DataFrame:
        """Each candidate's ``role``, and its implied ``coef``: see :doc:`candidates`."""
        return selection_frame(self._fit.recipe.chosen, self._fit.params)

    @property
    def provenance(self) -> dict[str, Any]:
        """The ``seed``, ``options``, ``model``, ``versions`` and ``data_sha256`` of the fit."""
        record, tuning = self._record, self._record.mixture.tuning
        options = asdict(record.options) | {
            "penalty": {"penalty": tuning.value, "radius": "cp"}.get(tuning.rule, tuning.rule),
            "radius": tuning.value if tuning.rule == "radius" else None,
            "retune": tuning.retune,
            "estimand": record.estimand,
            "n_imputations": 0 if record.observed.between is None else len(record.observed.between),
        }
        return {
            "seed": options.pop("seed"),
            "options": options,
            "model": {
                "formula": record.recipe.formula,
                "family": record.family.name,
                **{
                    k: k in record.recipe.roles and (record.recipe.roles[k].text or True)
                    for k in ("offset", "exposure")
                },
                **record.evidence.arguments,
                **wording_for(record.family).arguments(record),
                "ordered": record.observed.sources.periods is not None
                and period_of(record) is None,
                **({} if period_of(record) is None else {"period": period_of(record)}),
            },
            "versions": dict(record.versions),
            "data_sha256": self._data_digest(),
        }

    def get_prediction(
        self,
        exog: Any = None,
        *,
        estimand: Estimand | None = None,
        which: Which = "mean",
        offset: Any = None,
        exposure: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        by: Any = None,
        times: Any = None,
    ) -> PredictionResults | AverageResults:
        """Predict, with mean-response and prediction intervals; or estimate a prevalence or mean.

        Where the rows' period is later than the target's, the limits are widened to hold those of
        the :meth:`forecast` for it. The predictions stay the target's.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            As in :meth:`predict`.
        estimand : {"guard", "target"}, optional
            By default, that of the fit.
        which, offset, exposure : optional
            As in :meth:`predict`.
        average : bool
            Give one row, the average prediction. Without `exog` it is over all the target's rows,
            with their sampling weights: the target's prevalence or mean. Its interval then allows
            for the sampling of those rows, and Firth's pull toward one half is taken out. Rows
            given as `exog` are taken as fixed, and their average is only as good as the working
            model. For a subgroup of the target, use `by`.
        agg_weights : str or array_like, optional
            Weights for the rows of `exog`, or their column. By default they count equally.
        by : str or array_like, optional
            With `average`, give a row for each subgroup of the target's rows. One that is no term
            of the formula gets its mean from its own labels and surrogates, and borrows nothing.
        times : float, optional
            With `status`: one time, as in :meth:`predict`.

        Returns
        -------
        PredictionResults or AverageResults
            Call its ``summary_frame(alpha)``.
        """
        request = Averaging(agg_weights, by, caller_scope(0))
        return self._prediction(
            exog, estimand, which, average, request, times, offset=offset, exposure=exposure
        )

    def _later(self, exog: Any) -> Sequence[tuple[Array, Results]]:
        return later_periods(self._record, exog)

    def forecast(self, ahead: float = 1) -> BaselineResults:
        """Predict the model of a later period, from how the periods have drifted so far.

        It needs ``ordered=True`` or `period`, and labels in three periods. No label checks a
        forecast: its intervals hold if the drift goes on as it has. See :doc:`update`.

        Parameters
        ----------
        ahead : float
            How many periods after the target; with `period`, after the last one of any site. One
            period is the median gap between those in the data.

        Returns
        -------
        BaselineResults
            With ``params``, ``conf_int``, ``summary``, ``predict``, ``get_prediction``,
            ``equation`` and ``save``.
        """
        return forecast_of(self._record, ahead)

    def get_margeff(
        self, contrast: Literal["difference", "ratio"] = "difference", *, times: Any = None
    ) -> MarginalEffects:
        """Average each variable's effect on the outcome's mean over all the target's rows.

        A numeric variable moves every term that it is in, and gets a slope. A categorical or 0/1
        variable is set to each level in all rows, and compared with its reference; so is a term
        that cuts a number into levels, such as ``I(bmi > 30)``, or into two values, such as
        ``np.where(bmi > 30, 1, 0)``. A slope holds those fixed. Any other term that jumps, such as
        ``age // 10``, is refused.

        Parameters
        ----------
        contrast : {"difference", "ratio"}
            How to compare the standardised means. For a slope, the ratio is per unit.
        times : float, optional
            With `status`, the mean is the risk by this one time, as in :meth:`predict`.

        Returns
        -------
        MarginalEffects
            With intervals by the delta method. It needs the data, so it is not
            available after :func:`load`.
        """
        response = self._fit.response(times)
        return MarginalEffects(self._fit, response, response.inference(self._inference()), contrast)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test whether each term's hazard ratio drifts with time, up to the horizon.

        It is a score test for a trend in the rank of time, in which each domain has its own
        baseline and slopes. It respects groups, weights and strata, and needs the data. If it
        rejects, shorten the horizon; or split each patient's follow-up into rows, with `entry`
        and `groups`, and give the term another coefficient in the later ones.

        Returns
        -------
        DataFrame
            A row for each coefficient but the baseline's. ``target_pvalue`` is from the target's
            labels, and ``sources_pvalue`` from all the sources that have rows. NaN means that
            there are under six events, or that the term does not vary. After :func:`pool`, each is
            the median over the imputations.
        """
        return self._fit.proportional_pvalues()

    def refit(
        self,
        *,
        penalty: float | Literal["cp", "guided"] | None = None,
        radius: float | None = None,
        estimand: Estimand | None = None,
    ) -> "GUARDResults":
        """Mix the same library again, with no learner fitted.

        Parameters
        ----------
        penalty, radius, estimand : optional
            As in :meth:`GUARD.fit`. What is left out stays as it is, except that any
            penalty but "cp", or a radius, ends ``retune``.

        Returns
        -------
        GUARDResults
            New results.
        """
        record = replace(self._record, estimand=self.estimand if estimand is None else estimand)
        one_of("estimand", record.estimand, ESTIMANDS)
        covariance = self._spread
        if penalty is not None or radius is not None:
            if not len(record.observed.draws.distance):
                raise InputError(
                    "A file of many sites lacks the draws that another penalty needs. Fit again, "
                    "or "
                    "save this site's results by themselves."
                )
            penalty = "cp" if penalty is None else penalty
            retune = record.mixture.tuning.retune and penalty == "cp" and radius is None
            with one_blas_thread():
                record = record.remixed(Tuning.from_arguments(penalty, radius, retune))
            announce(record.rule_doubts + draw_doubts(record.union))
            covariance = None
        return GUARDResults(record, self.model, self._fit.inputs, covariance, self._digest)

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
            ``coef``, ``std_err``, ``pvalue``, ``ci_lower`` and ``ci_upper`` for the fit's
            estimand; each estimand's limits under its name, as in ``guard_ci_lower``;
            ``conflict``, at level `alpha`; and ``own``, the target's own estimate.
        """
        frame, limits = super().summary_frame(alpha), dict[str, pd.Series]()
        # The other estimand's limits come first.
        for name in sorted(ESTIMANDS, key=self.estimand.__eq__):
            found = self._conf_int(alpha, name)
            limits |= {f"{name}_ci_lower": found[0], f"{name}_ci_upper": found[1]}
        # The labels also contradict a blend that lies outside their interval.
        outside = (self.params < limits["target_ci_lower"]) | (
            self.params > limits["target_ci_upper"]
        )
        frame = frame.assign(**limits)
        frame.insert(7, "conflict", (self._record.checks.conflict_pvalues < alpha) | outside)
        frame.insert(8, "own", self.own_params)
        return as_ratios(frame) if ratio_name(self._fit, exponentiate) else frame

    def _document(
        self,
        alpha: float,
        exponentiate: bool,
        title: str | None,
        yname: str | None,
        xname: Sequence[str] | None,
        slim: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> tuple[Document, pd.DataFrame]:
        frame = self.summary_frame(error_level(alpha), exponentiate=exponentiate)
        frame = without_steps(frame, self._fit)
        names = checked_labels(self._fit, labels)
        if xname is not None:
            if len(xname) != len(frame):
                raise InputError(f"xname needs {len(frame)} names; got {len(xname)}.")
            names = dict(zip(frame.index, map(str, xname), strict=True)) | names
        one_of("slim", slim, (False, True))
        ratio = ratio_name(self._fit, exponentiate)
        table, notes = coefficient_table(
            self._fit,
            self._inference(),
            alpha,
            ratio,
            names,
            slim=slim,
            conflicts=frame["conflict"],
        )
        notes = promises(self._inference()) + notes
        document = summary_document(
            self._record, table, notes, alpha, title, yname, ratio, slim=slim
        )
        return document, frame.rename(index=names)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        slim: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """Lay out the fit: its facts, the coefficients, the domains and the notes.

        Whatever the estimand, each coefficient has two answers: GUARD's with the screened union,
        and that of the target alone with its exact interval and p-value. See :doc:`reading`.

        The sources come in order of weight, and those past the ten heaviest share a row.
        ``diagnostics.domains`` has them all. Beyond three warnings, each kind gets one line, and
        ``diagnostics.summary()`` has them in full.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        exponentiate : bool
            Give odds, risk, rate or hazard ratios in place of their logarithms.
        title, yname : str, optional
            Replace the title, and the outcome's name.
        xname : list of str, optional
            Replace the coefficients' names.
        slim : bool
            Give the table for a paper: a few facts, the coefficients, what their intervals assume,
            and a line for each kind of warning. It folds a spline into one row with its joint
            test, and has no intercept among ratios.
        labels : dict, optional
            New names for terms, such as ``{"sex[T.Male]": "Male", "sex[Female]": "Female"}``.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``as_markdown``.
        """
        return Summary(self._document(alpha, exponentiate, title, yname, xname, slim, labels)[0])

    def summary2(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary2:
        """Give the summary with its tables as DataFrames.

        Parameters
        ----------
        alpha, exponentiate, title, yname, xname : optional
            As in :meth:`summary`.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables`` are the head, the coefficients and the domains.
        """
        document, frame = self._document(alpha, exponentiate, title, yname, xname)
        head = pd.DataFrame(document.tables[0].rows)
        return Summary2(document, [head, frame, domain_frame(self._record)])

    def methods_text(self) -> str:
        """Write the paragraph for a methods section, from what this fit did.

        Returns
        -------
        str
            Plain text: the model, the data and its design, the sources, the rule, both answers'
            intervals, the release, every exclusion, and anything that was borrowed whole.
        """
        return methods_paragraph(self._record)

    def remove_data(self) -> None:
        """Let go of the model's data. What needs its rows, such as `resid`, is lost."""
        self._digest = self._data_digest()
        super().remove_data()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to one file, with no pickle and no row of data.

        Where one label alone determines a coefficient, in the target or in a source with rows, no
        stored coefficients return that outcome. The loaded `library` has the blend there, and
        `own_params` and the exact interval are NaN where they would return it. The distances and
        the level's weights are left out. Another penalty, :func:`pool` and `transferable_set` are
        refused. `params`, GUARD's interval, predictions and the other terms keep their numbers. If
        the fit itself returns the outcome, an InputError names the term.

        This is no formal privacy. Counts and sums over a few people say much about each, and
        someone who inverts the estimator may recover more. A person with several rows, fitted
        sources, and files that were first saved by earlier releases are not checked.

        Parameters
        ----------
        path : str or path
            Where to write. An earlier file there is replaced only once the new one is whole.
        """
        archive.write(path, saved_of(self))


def _fit_of(record: Record, inputs: tuple[Inputs, ...]) -> Fit:
    partner, mixture = None, record.mixture
    if (companion := record.companion) is not None:
        inference = Inference(companion.record.law, partial(np.asarray, companion.covariance), None)
        partner = Partner(
            _fit_of(companion.record, ()), inference, companion.of_blends, companion.of_own
        )
    return fit_class(record.family)(
        recipe=record.recipe,
        family=record.family,
        root=record.observed.root,
        coefficients=record.coefficients,
        pull=record.pull,
        own=record.own,
        borrows=mixture.guide is not None or bool(mixture.weights[:, 1:].any()),
        binary=record.evidence.binary_outcome,
        inputs=inputs,
        timing=record.evidence.timing,
        partner=partner,
    )


def saved_of(results: GUARDResults) -> Saved:
    """Give what a file holds of them."""
    return Saved(results._record, results._covariance(), results._data_digest())  # noqa: SLF001


def record_of(results: GUARDResults) -> Record:
    """Give other parts of the package all that a fit found."""
    return results._record  # noqa: SLF001
