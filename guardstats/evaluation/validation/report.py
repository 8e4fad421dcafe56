"""`validate`, and what it returns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, seed_of, whole_number
from guardstats._doubts import Doubt, announce, doubt, label_text, listing
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array, Seed
from guardstats.design.columns.labels import read_labels
from guardstats.design.formula.specification import caller_scope
from guardstats.evaluation.deployed import certainty_doubts
from guardstats.evaluation.outcomes import scoring_for
from guardstats.evaluation.validation.cross_validation import cross_validate
from guardstats.evaluation.validation.estimates import score_methods
from guardstats.evaluation.validation.measures import Labeled, limits
from guardstats.evaluation.validation.new_rows import on_new_rows
from guardstats.evaluation.validation.trials import Request, Trial
from guardstats.exceptions import DataWarning, InputError
from guardstats.results.base import fit_of
from guardstats.results.guard import GUARDResults, record_of
from guardstats.results.report.summary import limit_names, numbered, paired
from guardstats.typesetting.numbers import to_precision
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table

_COLUMNS = ["estimate", "ci_lower", "ci_upper", "vs_guard", "vs_guard_lower", "vs_guard_upper"]
_METHODS = ("guard", "target_only", "mixed", "deployed", "recalibration")
_OF_THE_LEVEL = ("calibration_intercept", "observed_expected")
_LOSSES = {"brier": "Brier score", "deviance": "deviance", "mse": "mean squared error"}
_BY_CHANCE = {"auc": 0.5, "concordance": 0.5, "calibration_slope": 0.0}
_MOST_GROUPS = 50
# A level that is fitted to all the events also fits a risk that is about this share of them.
_MOST_EVENTS = 0.75
_EVERYONE = "all"


def validate(
    results: GUARDResults,
    data: Any = None,
    *,
    score: Any = None,
    by: Any = None,
    threshold: float | None = None,
    n_folds: int = 10,
    n_repeats: int = 1,
    times: float | None = None,
    status: Any = None,
    competing: Any = None,
    entry: Any = None,
    subject: Any = None,
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    strata: Any = None,
    weights: Any = None,
    rng: Seed = 0,
) -> "Validation":
    """Measure how well a fit predicts in the target, and whether it beats a deployed score.

    Without `data`, cross-validate over the target's labels: by cluster, with the events spread over
    the folds. Each fold chooses the weights again; the sources' learners are fitted once. The
    intervals are for the performance of the fit in hand on new rows of the target, and follow its
    weights, clusters, strata, labeling and imputations.

    Parameters
    ----------
    results : GUARDResults
        The fit.
    data : DataFrame, optional
        New rows to score, with nothing refitted to them. With ``labeling="mar"``, include those
        that have no label. A loaded fit can do this, but without the mixed model and the
        recalibration, which need its rows.
    score : str or array_like, optional
        The deployed model's prediction of the outcome, such as a risk: a column or expression, used
        in the formula or not. A transformed term, such as ``"logit(risk)"``, is read on the link's
        scale, and so is a column of which a tenth leaves the outcome's range, some of it below.
        With an exposure, it is read as a rate or as an expected count, whichever fits better.
    by : str or array_like, optional
        The subgroups, each scored by itself after all rows together, the group "all".
    threshold : float, optional
        The risk at which to treat, for the net benefit. By default, the observed prevalence.
    n_folds, n_repeats : int
        The folds, at most one for each cluster; and how many random splits to average.
    times : float, optional
        With `status`: the one time at which risks are scored, and which a `score` is the risk by.
        By default, the horizon; or the last time at which a tenth of the rows are at risk.
    status, competing, entry, subject, offset, exposure, groups, strata, weights : optional
        With `data`: these of the new rows, as in :meth:`GUARD.from_formula`. By default each is
        read by the name or expression that the fit was given. If it was given values, pass them.
    rng : int, Generator or None
        The seed of the folds.

    Returns
    -------
    Validation
        Call its ``summary()``.

    Notes
    -----
    With p the prediction, and every mean weighted:

    ``mse``, ``brier``, ``r2``
        The mean of (Y − p)²; and 1 less that over the variance of Y, not a squared correlation.
    ``auc``
        The chance that an event has a higher p than a non-event, ties counting half.
    ``deviance``
        The family's mean deviance; for events, twice the log loss.
    ``net_benefit``
        At the threshold t, true positives less t / (1 − t) times false ones, for each row.
    ``calibration_intercept``, ``calibration_slope``
        From two regressions of Y on the link of p: with the slope held at 1, and with both free.
        They are by maximum likelihood, or Firth's method under separation.
    ``observed_expected``
        The mean of Y over that of p.

    With `status`, p is the risk by `times`, and censoring is taken to be independent of it:

    ``brier``, ``observed_expected``
        Each row is weighted by its inverse chance of being followed to its event or that time, so
        that the observed risk is Kaplan and Meier's. With delayed entry, so is the mean of p.
    ``concordance``
        Harrell's, up to the horizon.
    ``deviance``
        Twice the negative log-likelihood up to the horizon. Only its differences have a meaning.
    ``calibration_slope``
        The log hazard ratio for a unit of log(−log(1 − p)), up to that time.
    ``net_benefit``
        As for an event, with the same weights.

    With `competing`, p is the cumulative incidence, and the observed risk is Aalen and Johansen's.
    For the concordance and the slope, a row with a competing event stays at risk. The deviance is
    that of both causes.

    The held-out predictions of all folds are scored together. With fewer than three events, or
    non-events, there is no interval and no verdict.
    """
    if not isinstance(results, GUARDResults):
        raise InputError(f"results must come from GUARD.fit; got {type(results).__name__}.")
    if threshold is not None and not 0 < threshold < 1:
        raise InputError(f"threshold must be a risk between 0 and 1; got {threshold!r}.")
    sizes = whole_number("n_folds", n_folds, 2), whole_number("n_repeats", n_repeats, 1)
    record, fit = record_of(results), fit_of(results)
    time = scoring_for(fit.family).time(fit, times, has_score=score is not None)
    roles = {"status": status, "competing": competing, "entry": entry, "subject": subject}
    roles |= {"offset": offset, "exposure": exposure}
    roles |= {"groups": groups, "strata": strata, "weights": weights}
    roles = {role: given for role, given in roles.items() if given is not None}
    if roles and data is None:
        raise InputError(f"{listing(roles)} must describe new rows. Pass data, or leave that out.")
    request = Request(score, by, time, caller_scope(0))
    with one_blas_thread():
        if data is None:
            trial = cross_validate(record, fit, request, sizes, seed_of(rng))
        else:
            trial = on_new_rows(record, fit, data, request, roles)
        validation = Validation(trial, fit.recipe.outcome, threshold, record.observed.sources.tails)
    announce(trial_of(validation).doubts)
    return validation


def _reversal_doubts(figures: dict[tuple[str, str], Any]) -> tuple[Doubt, ...]:
    metric = next((m for m in _BY_CHANCE if ("deployed", m) in figures), None)
    if metric is None:
        return ()
    own = figures["deployed", metric][0]
    is_reversed = own.value + own.half_length(0.01) < _BY_CHANCE[metric] - 1e-9
    return doubt(
        DataWarning,
        [f"{metric} is {own.value:.2f}"] if is_reversed else [],
        "The outcome falls as the score rises: its {}. If the score is the chance of the opposite "
        "outcome, such as survival, pass one less it.",
    )


def _subgroups(trial: Trial) -> dict[Any, Any]:
    if trial.groups is None:
        return {}
    read = read_labels(trial.groups)
    found = {read.levels[k]: read.codes == k for k in np.unique(read.codes[read.codes >= 0])}
    if len(found) > _MOST_GROUPS or _EVERYONE in found:
        raise InputError(
            f"by must have {_MOST_GROUPS} values at most, and none called {_EVERYONE!r}; it has "
            f"{listing(found, 5)}. Cut a number into bands with pd.cut."
        )
    return found


class Validation:
    """The performance of a fit and its comparators, as returned by :func:`validate`.

    Attributes
    ----------
    predictions : DataFrame
        For each labeled row: ``observed``, its ``weight``, its ``fold`` if there was one split, and
        each method's held-out prediction, averaged over any repeats and imputations. With `status`,
        ``observed`` and ``time`` are censored at the horizon, and a prediction is a risk.
    """

    def __init__(self, trial: Trial, outcome: str, threshold: float | None, tails: Array) -> None:
        rows = trial.rows
        if threshold is not None and not rows.events.is_binary:
            raise InputError("threshold is for the net benefit, which needs an outcome of 0 and 1.")
        self._trial, self._outcome, self._threshold = (
            trial,
            outcome,
            threshold or rows.usual_threshold,
        )
        self._measures = rows.measures(self._threshold)
        methods = {name: trial.methods[name] for name in _METHODS if name in trial.methods}
        self._scored: dict[Any, tuple[Labeled, dict[Any, Any]]] = {}
        for group, members in (
            {_EVERYONE: np.ones(len(rows.outcome), dtype=bool)} | _subgroups(trial)
        ).items():
            some = {name: [p.take(members) for p in every] for name, every in methods.items()}
            part = rows.take(members)
            self._scored[group] = part, score_methods(part, self._measures, some, tails)
        doubts = *trial.doubts, *_reversal_doubts(self._scored[_EVERYONE][1])
        for deployed in methods.get("deployed", [])[:1]:
            doubts += certainty_doubts(rows.events.family.edges, rows.shown(deployed.held_out[0]))
        self._trial = replace(trial, doubts=doubts)
        columns = rows.columns
        if trial.folds is not None and len(trial.folds) == 1:
            columns["fold"] = trial.folds[0]
        for name, every in methods.items():
            columns[name] = rows.shown(np.mean([p.held_out for p in every], axis=(0, 1)))
        self.predictions = pd.DataFrame(columns, trial.index)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _table(self, group: Any, alpha: float) -> pd.DataFrame:
        figures, alpha, found = self._scored[group][1], error_level(alpha), []
        for (_, metric), (own, gap) in figures.items():
            around = gap.value - gap.half_length(alpha), gap.value + gap.half_length(alpha)
            found.append(
                [own.value, *limits(metric, own.value, own.half_length(alpha)), gap.value, *around]
            )
        index = pd.MultiIndex.from_tuples(list(figures), names=["method", "metric"])
        return pd.DataFrame(found, index, _COLUMNS)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give every figure with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            By ``method`` and ``metric``, after ``group`` if there are subgroups: ``estimate``,
            ``ci_lower`` and ``ci_upper``; then ``vs_guard``, this method's figure less the fit's,
            with ``vs_guard_lower`` and ``vs_guard_upper``. NaN where the rows do not give one.
        """
        tables = [self._table(group, alpha) for group in self._scored]
        if self._trial.groups is None:
            return tables[0]
        groups = pd.Index(list(self._scored), dtype=object, tupleize_cols=False)
        return pd.concat(tables, keys=groups, names=["group"])

    def _layout(self, group: Any, alpha: float) -> Table:
        frame, rows = self._table(group, alpha), []
        for metric in self._measures:
            part = frame.xs(metric, level="metric")
            precision = (part["ci_upper"] - part["ci_lower"]).min() / 4
            for method, figures in part.iterrows():
                cells: list[str] = list(to_precision(figures, precision, 2))
                if method == "guard":
                    cells[3:] = [""] * 3
                if self._is_refitted(group, metric, method):
                    cells[0] = cells[3] = "*"
                rows.append([metric if method == "guard" else "", method, *cells])
        title = "" if self._trial.groups is None else f"{label_text(group)}"
        size = title and f"{len(self._scored[group][0].outcome):,} labels"
        names = limit_names(alpha)
        return Table([[title, size, "estimate", *names, "less guard", *names]], rows, "llrrrrrr")

    def _is_refitted(self, group: Any, metric: str, method: str) -> bool:
        """Say whether a figure is near its ideal by construction."""
        rows = self._trial.rows
        if np.count_nonzero(rows.events.outcome) < _MOST_EVENTS * np.count_nonzero(rows.outcome):
            return False
        by_folds = self._trial.folds is not None and group == _EVERYONE
        return by_folds and metric in _OF_THE_LEVEL and method != "deployed"

    def _verdict(self, alpha: float) -> str:
        frame, metric = self._table(_EVERYONE, alpha), next(iter(self._measures))
        rivals = {"deployed": "the deployed score", "target_only": "the target's labels alone"}
        for method in (method for method in rivals if method in self._trial.methods):
            lower, upper = frame.loc[(method, metric), ["vs_guard_lower", "vs_guard_upper"]]
            if metric == "deviance" and np.isnan(frame.loc[(method, metric), "estimate"]):
                continue
            if lower > 0 or upper < 0:
                how = "better" if lower > 0 else "worse"
                return f"By the {_LOSSES[metric]}, the fit is {how} than {rivals[method]}."
            return f"There are too few labels to tell the fit from {rivals[method]}."
        return "There is nothing to compare the fit with: pass score."

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the figures, and say in one sentence whether the update helped.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        trial, rows = self._trial, self._trial.rows
        how = "new rows"
        notes = ["Intervals are for the performance of this fit on new rows of the target."]
        if trial.folds is not None:
            n_repeats, n_folds = len(trial.folds), trial.folds.max() + 1
            how = f"{n_folds} folds" + (f", {n_repeats} times" if n_repeats > 1 else "")
        if self._is_refitted(_EVERYONE, "observed_expected", "guard"):
            notes.append(
                "* A method that refits its level to these labels is drawn to their mean whatever "
                "the truth, so that is no evidence. The interval says how far off it may be."
            )
        left, right, of_rows = rows.describe()
        left = [("Outcome", self._outcome), ("Labeled rows", f"{len(rows.outcome):,}"), *left]
        right, notes = [("Scored on", how), *right], notes + of_rows
        if "net_benefit" in self._measures:
            notes.append(f"The net benefit is that of treating at a risk of {self._threshold:g}.")
        if "mixed" not in trial.methods:
            notes.append("There is no mixed model: it needs every source's rows, and a finite fit.")
        if trial.groups is not None and (lost := (read_labels(trial.groups).codes < 0).sum()):
            notes.append(f"{lost:,} row(s) have no subgroup, and count in {_EVERYONE!r} only.")
        blanks = self.summary_frame(alpha).isna().any(axis=1)
        if any(key[-2:] != ("deployed", rows.undefined_for_score) for key in blanks.index[blanks]):
            notes.append("A blank is a figure or limit that the labels are too few to give.")
        notes = numbered([*notes, *trial.notes, *map(str, trial.doubts)])
        tables = [paired(left, right), *(self._layout(group, alpha) for group in self._scored)]
        return Summary(Document("Validation", tables, [*notes, self._verdict(alpha)]))


def trial_of(validation: Validation) -> Trial:
    """Give the figures the rows and predictions behind a validation."""
    return validation._trial  # noqa: SLF001


def events_of(validation: Validation) -> Labeled:
    """Give the figures the outcomes that the predictions are about, weighted for any censoring."""
    rows = trial_of(validation).rows
    if rows.why_no_risks:
        raise InputError(f"There are no observed risks to draw: {rows.why_no_risks}.")
    return rows.events
