"""`validate`: its arguments, and the trial of one fit or of every site's together."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import seed_of, whole_number
from guardstats._doubts import Doubt, announce, collecting, listing
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array, Seed
from guardstats.data.formula.roles import read_role
from guardstats.data.formula.specification import caller_scope
from guardstats.evaluation.estimates import Predicted
from guardstats.evaluation.folds import cross_validate
from guardstats.evaluation.measures import Labeled
from guardstats.evaluation.new_rows import on_new_rows
from guardstats.evaluation.report import Validation, trial_of
from guardstats.evaluation.trials import Request, Trial, Tried, scoring_for
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.models.sampling import Clusters, SamplingDesign
from guardstats.results.comparator import BaselineResults
from guardstats.results.guard import GUARDResults
from guardstats.sites.estimates import by_kind, every_site, failure_doubts
from guardstats.sites.mapping import BySite, common_time, rows_by_site


def validate(
    results: GUARDResults | BaselineResults | BySite[Any],
    data: Any = None,
    *,
    score: Any = None,
    by: Any = None,
    threshold: float | None = None,
    tolerance: float = 0.02,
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
    label_chance: Any = None,
    rng: Seed = 0,
) -> Validation:
    """Measure how well a fit predicts in the target, and whether it beats a deployed score.

    Without `data`, cross-validate over the target's labels: by cluster, with the events spread over
    the folds. Each fold chooses the weights again; the sources' learners are fitted once. The
    intervals are for the performance of the fit in hand on new rows of the target, and follow its
    weights, clusters, strata, labeling and imputations. The order of the rows does not matter,
    except to the paper's preset.

    Parameters
    ----------
    results : GUARDResults, BaselineResults, SiteResults or SiteForecasts
        The fit; or those of :func:`~guardstats.fit_each`, whose labels are scored together, with
        the sites as the subgroups unless there is `by`. A site counts by its number of labels. A
        comparator that takes `n_draws`, and ``transglm``, can be scored only on new rows.
    data : DataFrame, optional
        New rows to score, with nothing refitted to them. With ``labeling="mar"``, include those
        that have no label. A loaded fit can do this, but without the mixed model and the
        recalibration, which need its rows. The fit's own rows, and its sources', are refused.
    score : str or array_like, optional
        The deployed model's prediction of the outcome, such as a risk: a column or expression, used
        in the formula or not. A transformed term, such as ``"logit(risk)"``, is read on the link's
        scale, and so is a column of which a tenth leaves the outcome's range, some of it below.
        With an exposure, it is read as a rate or as an expected count, whichever fits better.
    by : str or array_like, optional
        The subgroups, each scored by itself after all rows together, the group "all".
    threshold : float, optional
        The risk at which to treat, for the net benefit. By default, the observed prevalence. If it
        is given, the alerts are measured too.
    tolerance : float
        A gain under this share of the deployed score's loss is not worth an update.
    n_folds, n_repeats : int
        The folds, at most one for each cluster; and how many random splits to average.
    times : float, optional
        With `status`: the one time at which risks are scored, and which a `score` is the risk by.
        By default, the horizon; or the last time at which a tenth of the rows are at risk.
    status, competing, entry, subject, offset, exposure, groups, strata, weights, label_chance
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
    With `score`, ``recalibration`` is the score with a new intercept and slope, and
    ``new_intercept`` is the score with only the first.

    With p the prediction, and every mean weighted:

    ``mse``, ``brier``, ``r2``
        The mean of (Y − p)²; and 1 less that over the variance of Y, not a squared correlation.
    ``auc``
        The chance that an event has a higher p than a non-event, ties counting half.
    ``deviance``
        The family's mean deviance; for events, twice the log loss.
    ``net_benefit``
        At the threshold t, true positives less t / (1 − t) times false ones, for each row.
    ``sensitivity``, ``specificity``, ``ppv``, ``npv``, ``alerts``
        With `threshold`. The last is the share of the rows whose p reaches it.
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
    if not isinstance(results, GUARDResults | BaselineResults | BySite):
        got = type(results).__name__
        raise InputError(f"results must come from GUARD.fit, fit_each or a comparator; got {got}.")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise InputError(f"tolerance must be a share of the loss, such as 0.02; got {tolerance!r}.")
    if threshold is not None and not 0 < threshold < 1:
        raise InputError(f"threshold must be a risk between 0 and 1; got {threshold!r}.")
    sizes = whole_number("n_folds", n_folds, 2), whole_number("n_repeats", n_repeats, 1)
    first = Tried.of(next(iter(results.values())) if isinstance(results, BySite) else results)
    if isinstance(results, BySite) and score is None:
        times = common_time(results, times)
    time = scoring_for(first.fit.family).time(first.fit, times, has_score=score is not None)
    roles = {"status": status, "competing": competing, "entry": entry, "subject": subject}
    roles |= {"offset": offset, "exposure": exposure}
    roles |= {"groups": groups, "strata": strata, "weights": weights, "label_chance": label_chance}
    roles = {role: given for role, given in roles.items() if given is not None}
    if roles and data is None:
        raise InputError(f"{listing(roles)} must describe new rows. Pass data, or leave that out.")
    request = Request(score, by, time, caller_scope(0), roles, *sizes, seed_of(rng))
    with one_blas_thread():
        if isinstance(results, BySite):
            trial = _try_sites(results, data, request)
        else:
            trial = _try(first, data, request)
        validation = Validation(trial, first, threshold, float(tolerance))
    announce(trial_of(validation).doubts)
    return validation


def _try(tried: Tried, data: Any, request: Request) -> Trial:
    return cross_validate(tried, request) if data is None else on_new_rows(tried, data, request)


def _joined_rows(parts: Sequence[Labeled]) -> Labeled:
    """Stack rows of one kind. No unit or patient is shared."""
    changes: dict[str, Any] = {}
    for name in (field.name for field in fields(parts[0])):
        each = [getattr(part, name) for part in parts]
        if name in ("units", "patients"):
            starts = np.cumsum([0, *(ids.max() + 1 for ids in each[:-1])])
            each = list(map(np.add, each, starts))
        if isinstance(each[0], np.ndarray):
            changes[name] = np.concatenate(each)
        elif isinstance(each[0], Labeled):
            changes[name] = _joined_rows(each)
    changes["weights"] = np.concatenate([part.share * len(part.share) for part in parts])
    changes["sampling"] = Clusters() if parts[0].sampling.clustered else SamplingDesign()
    return replace(max(parts, key=lambda part: part.family.horizon or 0), **changes)


def _joined_predictions(parts: Sequence[Predicted]) -> Predicted:
    """A site with fewer folds than the others repeats its own."""

    def joined(each: Sequence[Any]) -> Any:
        if each[0] is None:
            return None
        lead = max(values.shape[:-1] for values in each)
        return np.concatenate([np.resize(v, (*lead, v.shape[-1])) for v in each], axis=-1)

    return Predicted(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))


def _joined(trials: Mapping[Any, Trial], doubts: tuple[Doubt, ...]) -> Trial:
    first, *_ = every = list(trials.values())
    methods = {
        name: [_joined_predictions([trial.methods[name][0] for trial in every])]
        for name in first.methods
        if all(name in trial.methods for trial in every)
    }
    sites = pd.Categorical.from_codes(
        np.repeat(np.arange(len(every)), [len(trial.index) for trial in every]),
        pd.Index(list(trials), tupleize_cols=False),
    )
    by = None if first.groups is None else pd.concat([trial.groups for trial in every])
    folds: Any = [trial.folds for trial in every]
    notes = [
        "Each site has its own fit. A site counts by its labels, with any weights scaled within "
        "it. Sites are taken as independent."
    ]
    for text in dict.fromkeys(text for trial in every for text in trial.notes):
        where = [site for site, trial in trials.items() if text in trial.notes]
        notes.append(text if len(where) == len(every) else f"At {every_site(where)}: {text}")
    return Trial(
        rows=_joined_rows([trial.rows for trial in every]),
        index=first.index.append([trial.index for trial in every[1:]]),
        methods=methods,
        groups=pd.Series(sites) if by is None else by,
        folds=None if first.folds is None else np.hstack(folds),
        notes=notes,
        doubts=doubts,
        own_level=all(trial.own_level for trial in every),
        by_site=by is None,
    )


def _for_rows(frame: pd.DataFrame, rows: Array, request: Request) -> tuple[pd.DataFrame, Request]:
    """Give some rows, and the request for them. A name or an expression stays as it is."""
    given = {"score": request.score, "by": request.by, **request.roles}
    for name, value in given.items():
        if np.ndim(value):
            given[name] = read_role(frame, value, name, {}).values.set_axis(frame.index).iloc[rows]
    score, by = given.pop("score"), given.pop("by")
    return frame.iloc[rows], replace(request, score=score, by=by, roles=given)


def _try_sites(fits: BySite[Any], data: Any, request: Request) -> Trial:
    """Try each site's fit. One whose labels are too few is named, and left out."""
    tasks: dict[Any, tuple[Any, Request]] = dict.fromkeys(fits, (None, request))
    if data is not None:
        frame, members = rows_by_site(fits, data)
        tasks = {site: _for_rows(frame, rows, request) for site, rows in members.items()}
    trials, failed = {}, {}
    doubts: dict[Any, list[Doubt]] = {}
    for site, task in tasks.items():
        with collecting() as doubts[site]:
            try:
                tried = Tried.of(fits[site])
                scoring_for(tried.fit.family).time(tried.fit, request.time, has_score=False)
                trials[site] = _try(tried, *task)
                doubts[site] += trials[site].doubts
            except NotApplicableError as error:
                failed[site] = str(error)
            except InputError as error:
                raise type(error)(f"At {listing([site])}: {error}") from error
    if not trials:
        causes = [f" At {listing([site])}: {cause}" for site, cause in failed.items()]
        raise InputError(f"No site could be validated.{''.join(causes[:1])}")
    return _joined(trials, failure_doubts(failed, "validated") + by_kind(doubts))
