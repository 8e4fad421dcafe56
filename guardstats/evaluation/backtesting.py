"""`backtest`, the paper's real-data protocol for any data: its arguments and its domains."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats import exceptions
from guardstats._arguments import error_level, non_negative, one_of, seed_of, whole_number
from guardstats._doubts import Doubt, announce, doubt, listing
from guardstats._parallel import n_workers, run_tasks
from guardstats._typing import Array, Seed
from guardstats.arguments import read_row_arguments
from guardstats.baselines.results import is_least_squares
from guardstats.data.candidates.coding import read_candidates
from guardstats.data.checks import check_columns, input_doubts
from guardstats.data.columns.frames import has_column, with_domain
from guardstats.data.columns.labels import recode
from guardstats.data.expansion import one_row_each
from guardstats.data.formula.evaluation import computed_columns
from guardstats.data.formula.recipe import Namespace, labeled_rows, read_outcome
from guardstats.data.formula.roles import read_role
from guardstats.data.formula.specification import (
    Specification,
    caller_scope,
    clean_columns,
    specify,
    with_outcome,
    with_trust,
)
from guardstats.data.sample.domains import (
    DomainCodes,
    as_list,
    find_domain,
    present_domains,
    refuse_too_many,
    site_and_period,
)
from guardstats.data.sample.offsets import total_offset
from guardstats.data.sample.periods import order_in_time
from guardstats.data.sample.rows import RowArguments, complete_rows, read_weights
from guardstats.data.verified import verified_covariates, without_columns
from guardstats.estimators.mixture import Tuning
from guardstats.estimators.procedure import Options
from guardstats.evaluation.scorer import BacktestScores, HiddenOutcome, Incumbent, columns_for
from guardstats.evaluation.splits import (
    BUILT_IN,
    Backtest,
    role_column,
    run_splits,
    shuffled_by_content,
)
from guardstats.evaluation.trials import scoring_weights
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.model import GUARD
from guardstats.models.arguments import for_outcome, read_family
from guardstats.survival.follow_up import FollowUp
from guardstats.survival.scoring import HiddenTimes

_DEFAULT_METHODS = ("guard", "mixed", "target_only", "pooled", "pooled_intercepts")
_IN_TIME = ("forecast", "pooled_trend", "pooled_recent")
_LINEAR_ONLY = ("transglm", "maximin", "rifl", "mixing")
_ONLY_IF_NAMED = ("adaptive", "guided", "deployed")
_SPLIT = ["target", "split", "n_labeled"]
_NEED_ROWS = ("mixed", "pooled", "pooled_intercepts", "transglm", "rifl", "mixing", *_IN_TIME[1:])


def backtest(
    formula: str,
    data: Any,
    *,
    domain: Any = None,
    family: Any = None,
    offset: Any = None,
    exposure: Any = None,
    status: Any = None,
    competing: Any = None,
    entry: Any = None,
    subject: Any = None,
    horizon: float | None = None,
    n_intervals: int = 6,
    times: float | None = None,
    targets: Any = None,
    sources: Any = None,
    borrow: Literal["earlier", "others"] = "earlier",
    ordered: bool | None = None,
    period: Any = None,
    fitted_sources: Mapping[Any, Any] | None = None,
    n_labeled: int | Sequence[int] = 100,
    n_splits: int = 20,
    methods: Iterable[str] | Mapping[str, Any] | None = None,
    score: Any = None,
    threshold: float | None = None,
    alpha: float = 0.05,
    auxiliary: str | None = None,
    surrogates: str | None = None,
    verified: Any = None,
    candidates: Any = None,
    target_specific: str | None = None,
    groups: Any = None,
    strata: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    labeling: Literal["mcar", "mar"] = "mcar",
    trust: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    eval_env: Any = 0,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BacktestScores:
    """Ask whether GUARD beats the simple methods on your data.

    For each target and split, keep `n_labeled` of its labels, fit every method, and score it on
    the hidden labels and on each later period. No hidden label and no later row reaches a fit.
    The sources' learners use no target label, so they are fitted once for each target. The order
    of the rows does not matter.

    Surrogates and auxiliary terms can carry a hidden outcome into a fit. With them, each half of
    the hidden rows is scored by a fit that lacks that half.

    Parameters
    ----------
    formula, data, domain, family, offset, exposure
        As in :meth:`GUARD.from_formula`.
    status, competing, entry, subject, horizon, n_intervals
        Likewise.
    times : float, optional
        With `status`: the one time at which risks are scored; by default, `horizon`, or else the
        last time at which a tenth of the patients are at risk. A `score` on trial, and the
        ``predict`` of another package's method, must give the risk by then.
    targets : object or list, optional
        The targets to try; by default, every source with something to borrow from. With `period`,
        a target is a tuple ``(site, period)``, and a site stands for each of its periods in turn.
    sources : object or list, optional
        The domains that may be borrowed from; by default, all. A target never borrows from itself,
        nor from later periods. A domain that is neither a source nor a target is not even scored.
        So to rehearse, name the sources alone: each is the target in turn.
    borrow : {"earlier", "others"}
        "earlier" is for periods, whose names or categories must settle their order. "others" is
        for sites: it borrows from all the rest, and scores the hidden labels only.
    ordered : bool, optional
        As in :meth:`GUARD.from_formula`; by default, true when borrowing from earlier periods.
    period : str or array_like, optional
        Each row's period, where `domain` is its site. A target then borrows from its own past, and
        from the other sites up to its period, whatever `borrow` and `ordered` say. It is scored on
        its hidden labels, and on its own later periods. `sources` names sites.
    fitted_sources : dict, optional
        As in :meth:`GUARD.from_formula`. Every target borrows from them, so they must come before
        all targets in time. The methods that need each source's rows are left out.
    n_labeled : int or list of int
        The labels that the target keeps; for a list, each number in turn, the smaller sets inside
        the larger. With `groups`, the target's hidden labels share no cluster with the kept ones.
    n_splits : int
        The random choices of those labels.
    methods : list of str, "all" or dict, optional
        From "guard", "mixed", "target_only", "pooled" and "pooled_intercepts", the
        default; "prediction_powered", which `surrogates` adds to it; "recalibration", "transglm",
        "maximin", "rifl" and "mixing". "guard" is ``fit()`` with `fit_options`. Three run only if
        named, and not under "all": "deployed", the untouched `score`; and "adaptive" or "guided",
        the default fit, whatever preset or penalty `fit_options` has.
        With periods, the default also has "pooled_trend", "pooled_recent" and "forecast". That is
        the fit's forecast for each later period; or the fit itself, in the target's own period
        and for a target that is one of the first two. A dict maps a name to a function from a
        model to results with ``predict``, or to None for a built-in method.
    score : str or array_like, optional
        The term, column or values of a deployed score. It adds "recalibration" to the default
        methods: a regression on the term, or on the link of a column that is no term. "deployed"
        reads it as :func:`validate` does.
    threshold : float, optional
        The cut of the outcome for the AUC. A 0/1 outcome needs none. With `status`, it is the risk
        at which to treat, for the net benefit; by default, the observed risk.
    alpha : float
        One less the level of the prediction intervals.
    verified : list of str, optional
        The columns that are hidden, in place of the outcome. Name the outcome too, to hide both.
        Only rows that have them all are kept as labels, or scored. If some lack them, the scores
        are weighted by the inverse of the estimated chance of a review.
    auxiliary, surrogates, target_specific, groups, strata, weights, labeling
        As in :meth:`GUARD.from_formula`. Sampling weights also weigh the scores, and so does the
        inverse chance of a label under ``labeling="mar"``. There is no `label_chance`, since the
        splits deal the labels anew: for a planned review, use :func:`validate`.
    candidates : list of str, optional
        As in :meth:`GUARD.from_formula`. The sources choose once for each target, and each split
        repeats the step that sees its labels. Every method gets the chosen terms.
    freq_weights : str or array_like, optional
        As in :meth:`GUARD.from_formula`. With any counts, `n_labeled` is a number of people.
    trust : str or list, optional
        As in :meth:`GUARD.from_formula`.
    fit_options : dict, optional
        Arguments for :meth:`GUARD.fit`.
    eval_env : int
        As in :meth:`GUARD.from_formula`.
    rng : int, Generator or None
        The seed.
    n_jobs : int, optional
        joblib workers, over the splits. The results do not depend on it.
    progress : bool, optional
        Show a progress bar; by default only on long runs in a terminal or a notebook.

    Returns
    -------
    BacktestScores
        A tidy DataFrame; call its ``summary()``. A fit that fails keeps its rows, with the reason.
    """
    one_of("borrow", borrow, ("earlier", "others"))
    frame, domain = with_domain(data, domain)
    arguments, scope = dict(locals()), caller_scope(eval_env)
    arguments |= {"sources": None, "subset": None, "missing": "drop", "ordered": False}
    arguments["target"] = "target" if targets is None else as_list(targets)[0]
    specification = specify(formula, frame, scope, auxiliary, target_specific, surrogates)
    specification = with_trust(specification, frame, arguments)
    row_args = read_row_arguments(frame, scope, arguments)
    reviewed = verified_covariates(specification, row_args)
    adapted = replace(specification, surrogates=()) if reviewed else specification
    adapted = row_args.outcome.adapted(adapted, has_offset=bool(row_args.offsets))
    specification = replace(adapted, surrogates=specification.surrogates)
    if times is not None and (status is None or not non_negative("times", times) > 0):
        raise InputError("times must be a positive time, and needs status=.")
    offered = read_candidates(candidates, specification, row_args)
    two_counts = specification.non_events is not None
    specification, row_args = one_row_each(specification, row_args, read_family(family))
    if two_counts:
        formula = with_outcome(formula, specification.outcome.code)
    codes, labels, findings = present_domains(row_args.domain, row_args.chosen)
    if sources is None:
        refuse_too_many(codes, len(labels) - 1)
    given = {k: getattr(row_args, k) for k in ("domain", "groups", "weights", "strata")}
    is_series = borrow == "earlier" and period is None
    if period is None and (is_series or ordered):
        codes, labels, given["domain"] = in_time(row_args, codes, labels)
    wanted = _read_targets(row_args, targets)
    is_source, named = find_roles(
        row_args, labels, sources, wanted and [site for site, _ in wanted]
    )
    codes = np.where(np.isin(codes, [*np.flatnonzero(is_source), *(named or [])]), codes, -1)
    domains, each = DomainCodes(labels, codes), np.arange(len(labels))
    sites, ranks = (0 * each, each) if is_series else (each, 0 * each)
    if period is not None:
        of_periods, periods, more = present_domains(row_args.period, codes >= 0, "period")
        of_periods, periods, given["period"] = in_time(row_args, of_periods, periods, "period")
        codes, ranks, sites = _cells(codes, of_periods)
        labels = [(labels[site], periods[rank]) for site, rank in zip(sites, ranks, strict=True)]
        is_source, findings = is_source[sites], findings + more
        named = wanted and _find_cells(labels, sites, named, [when for _, when in wanted])

    given |= row_args.outcome.columns
    extra = {role_column(k): v for k, v in (given | row_args.offsets).items() if v is not None}
    table = pd.DataFrame({k: v.array for k, v in (specification.columns | extra).items()})
    columns = clean_columns(specification)
    covariates = {c: columns[c] for factor in specification.factors for c in factor.columns}
    needed = {name: column for name, column in covariates.items() if name not in reviewed}
    complete = (codes >= 0) & complete_rows(needed, codes >= 0, "drop")
    scored_by = np.ones(len(table))
    if row_args.weights is not None:
        scored_by = read_weights(row_args.weights, complete)
    sampled = complete & (scored_by > 0)
    has_outcome = sampled & labeled_rows(specification.outcome, columns)
    eligible = has_outcome & complete_rows(covariates, codes >= 0, "drop")
    checked = replace(domains, codes=np.where(sampled, domains.codes, -1))
    check_columns(specification, row_args, read_family(family), columns, checked)
    response, outcome = read_outcome(
        specification.outcome, columns, has_outcome, specification.namespace
    )
    if labeling == "mar" or reviewed:
        known, whole = [], sampled
        if 2 * (has_outcome & ~eligible).sum() > (sampled & ~eligible).sum():
            # The review may have followed the outcome.
            known = [outcome, *(v.to_numpy(float) for v in row_args.outcome.columns.values())]
            whole = has_outcome
        samples = [np.flatnonzero(whole & (codes == k)) for k in np.unique(codes[whole])]
        others = without_columns(specification, reviewed)
        scored_by = scoring_weights(others, samples, eligible, scored_by, known)
    if isinstance(follow_up := row_args.outcome, FollowUp):
        in_use = has_outcome | (complete & ~labeled_rows(specification.outcome, columns))
        about = response.name, outcome, row_args.frame.index
        hidden: HiddenOutcome = HiddenTimes.of(follow_up, *about, in_use, times)
    else:
        working = for_outcome(read_family(family), response.name, outcome[eligible])
        at_risk = working.log_exposure(total_offset(working, row_args.offsets, eligible))
        hidden = HiddenOutcome(working, outcome, at_risk)
    table = table.assign(**{role_column(role): values for role, values in hidden.columns.items()})
    if not response.row_wise:
        raise InputError(
            f"The outcome {response.name!r} depends on the other rows, so hidden labels cannot be "
            "put on a fit's scale. Use center(), standardize() or fixed numbers in its place."
        )
    seen = covariates.keys() | {c for f in specification.extra_factors for c in f.columns}
    computed = computed_columns(specification.every_factor)
    plain = {n: c.values for n, c in columns.items() if c.kind == "text" and n not in computed}
    trusted = specification.trust
    plan = Backtest(
        formula=formula,
        frame=table,
        coded=table.assign(**plain),
        labels=labels,
        codes=codes,
        order=np.arange(len(table)),
        columns={c: columns[c] for c in response.columns},
        outcome_columns=[c for c in specification.outcome.columns if c not in seen]
        + list(map(role_column, hidden.columns)),
        eligible=eligible,
        weights=scored_by,
        n_labeled=_label_counts(n_labeled),
        sites=sites,
        times=ranks,
        methods={},
        score=Incumbent(hidden, "" if np.ndim(score) else score),
        is_source=is_source,
        threshold=1
        if threshold is None and np.isin(outcome[eligible], (0, 1)).all()
        else threshold,
        alpha=error_level(alpha),
        model_options={
            "auxiliary": auxiliary,
            "surrogates": surrogates,
            "verified": row_args.verified,
            "target_specific": target_specific,
            "labeling": labeling,
            "fitted_sources": fitted_sources,
            "ordered": is_series if ordered is None else ordered,
            "eval_env": Namespace(specification.namespace),
            "family": family,
            "trust": [n for n in (*trusted, *map(role_column, trusted)) if n in table],
            **hidden.options,
        },
        fit_options=_checked(dict(fit_options or {})),
        candidates=offered,
        outcome=hidden,
    )
    seed, splits = seed_of(rng), range(whole_number("n_splits", n_splits, 1))
    # A site stands for those of its periods that can be targets.
    is_exact = bool(wanted) and all(period is None or when is not None for _, when in wanted)
    chosen = choose_targets(plan, named, is_exact=is_exact)
    linear = is_least_squares(hidden.family, has_offset=offset is not None)
    plan = replace(plan, methods=_methods(methods, score, linear, plan, chosen))
    contents = [*covariates.values(), *columns.values(), *(offered or {}).values()]
    keys = [column.values for column in contents] + [table[n] for n in table if n not in columns]
    if (scored := _score_column(score, frame, specification, scope)) is not None:
        scored = scored if row_args.cells is None else scored.iloc[row_args.cells]
        plan, keys = _with_score_column(plan, chosen, scored), [*keys, scored]
    plan = replace(plan, order=shuffled_by_content(codes, keys))
    # Each task fits its target's learners, so there are no more tasks than keep the workers busy.
    step = math.ceil(len(splits) / math.ceil(n_workers(n_jobs) / len(chosen)))
    tasks = [(t, splits[start : start + step], seed) for t in chosen for start in splits[::step]]
    done = run_tasks(
        run_splits,
        plan,
        tasks,
        n_jobs=n_jobs,
        progress=progress,
        description="Backtest",
        prefer="processes",
    )
    scores = BacktestScores(
        [record for records in done for record in records], columns=columns_for(hidden.scores)
    )
    scores.attrs["borrow"] = (
        borrow if period is None else "earlier"
    )  # so that a figure can call sites sites
    if (scores["failure"] != "").all():
        raise InputError(f"No split could be fitted. The first reason: {scores['failure'].iloc[0]}")
    doubts = input_doubts([], findings + hidden.unscored(scores))
    if "deployed" in plan.methods or "recalibration" in plan.methods:
        doubts += plan.score.doubts()
    announce(doubts + _doubts(scores))
    return scores


def _score_column(
    score: Any, data: pd.DataFrame, specification: Specification, scope: Any
) -> pd.Series | None:
    """Give the score's values in the data. A term has none yet, since each fit makes its own."""
    if score is None:
        return None
    if np.ndim(score) or has_column(data, score):
        return read_role(data, score, "score", scope).values
    if score not in [factor.name for factor in specification.factors]:
        # What is no expression either may be one column of a term, or else is refused by the fits.
        with suppress(InputError):
            return read_role(data, score, "score", scope).values
    return None


def _with_score_column(plan: Backtest, targets: list[int], values: pd.Series) -> Backtest:
    """Give the score its values in the rows to be scored."""
    scored = np.isin(plan.codes, [k for target in targets for k in plan.scored(target)])
    values = values.set_axis(plan.frame.index)[scored & plan.eligible]
    score = replace(plan.score, column=values)
    if plan.methods.get("deployed", False) is None:
        plan.outcome.read_score(values)  # refuses now what every split would
    return replace(plan, score=score)


def _label_counts(given: Any) -> tuple[int, ...]:
    counts = [whole_number("n_labeled", n, 0) for n in as_list(given) or [given]]
    return tuple(dict.fromkeys(counts))


def _checked(fit_options: dict[str, Any]) -> dict[str, Any]:
    """Refuse now what would fail in every split."""
    defaults = GUARD.fit.__kwdefaults__ or {}
    unknown = [name for name in fit_options if name not in defaults]
    if unknown:
        raise InputError(f"fit_options has {listing(unknown)}. Choose from {listing(defaults)}.")
    given = defaults | fit_options
    Tuning.from_arguments(given["penalty"], given["radius"], given["retune"])
    Options(given["n_folds"], given["n_repeats"], given["n_draws"], given["preset"])
    return fit_options


def _methods(
    methods: Any, score: Any, linear: bool, plan: Backtest, targets: list[int]
) -> dict[str, Callable[..., Any] | None]:
    fitted, surrogates = (plan.model_options[name] for name in ("fitted_sources", "surrogates"))
    barred = (() if linear else _LINEAR_ONLY) + (_NEED_ROWS if fitted else ())
    has_periods = max(map(plan.n_periods, targets)) > 1
    has_argument = {
        "forecast": any(map(plan.can_forecast, targets)),
        **dict.fromkeys(("pooled_trend", "pooled_recent"), has_periods),
        "recalibration": score is not None,
        "prediction_powered": surrogates is not None,
    }
    if methods is None or (isinstance(methods, str) and methods == "all"):
        offered = BUILT_IN if methods else (*_DEFAULT_METHODS, *has_argument)
        methods = [
            n for n in offered if n not in (*barred, *_ONLY_IF_NAMED) and has_argument.get(n, True)
        ]
    chosen = dict(methods) if isinstance(methods, Mapping) else dict.fromkeys(as_list(methods))
    unknown = [n for n, f in chosen.items() if not (callable(f) or (f is None and n in BUILT_IN))]
    if unknown or not chosen:
        raise InputError(
            f"methods has {listing(unknown) or 'nothing'}. Choose from {listing(BUILT_IN)}, or "
            "give a dict from a name to a function of the model."
        )
    for name in ("recalibration", "deployed"):
        if score is None and chosen.get(name, False) is None:
            raise InputError(f"The method {name!r} needs score=, the score's term or column.")
    if lacking := [n for n in _IN_TIME if chosen.get(n, False) is None and not has_argument[n]]:
        raise NotApplicableError(
            f"methods has {listing(lacking)}, for which these targets have too few periods. A "
            "forecast needs a target with two periods before it and one after. Pass period= for "
            "sites, or for one series leave borrow and ordered as they are."
        )
    if surrogates is None and chosen.get("prediction_powered", False) is None:
        raise InputError("The method 'prediction_powered' needs surrogates=.")
    refused = [name for name in chosen if name in barred and chosen[name] is None]
    if refused:
        raise NotApplicableError(
            f"methods has {listing(refused)}, which cannot be used with this family, an offset or "
            "fitted sources. Leave those out."
        )
    return chosen


def _doubts(scores: pd.DataFrame) -> tuple[Doubt, ...]:
    """Report the failures, and each kind of warning once."""
    failed = scores[scores["failure"] != ""].drop_duplicates([*_SPLIT, "method"])
    n_splits = len(scores.drop_duplicates(_SPLIT))
    doubts = doubt(
        exceptions.FailedSplitWarning,
        (
            f"{method} in {len(rows)} of {n_splits} splits (first, {rows['failure'].iloc[0]})"
            for method, rows in failed.groupby("method", sort=False)
        ),
        "Some fits failed, and the summary averages the rest: {}. See the failure column.",
    )
    for kind in sorted({k for names in set(scores["warnings"]) for k in names.split(", ") if k}):
        rows = scores[scores["warnings"].str.contains(kind)].drop_duplicates(_SPLIT)
        where = (
            f"{len(rows)} of {n_splits} splits, for the targets {listing(rows['target'].unique())}"
        )
        doubts += doubt(getattr(exceptions, kind), [where], "Raised in {}. Fit one to see why.")
    return doubts


def find_roles(
    row_args: RowArguments, labels: list[Any], sources: Any, targets: Any
) -> tuple[Array, list[int] | None]:
    """Mark the `labels` that may be borrowed from, and locate any named targets."""
    is_source = np.ones(len(labels), dtype=bool)
    if sources is not None:
        with_rows = [s for s in as_list(sources) if s in labels or s not in row_args.fitted]
        found = [find_domain(source, labels, "source") for source in with_rows]
        is_source = np.isin(np.arange(len(labels)), found)
    return is_source, targets and [find_domain(t, labels, "target") for t in targets]


def _read_targets(row_args: RowArguments, targets: Any) -> Any:
    """Give each named target as its domain and any period. A tuple may be one such pair."""
    if targets is None or row_args.period is None:
        return None if targets is None else [(target, None) for target in as_list(targets)]
    listed = [targets] if isinstance(targets, tuple) and len(targets) == 2 else as_list(targets)
    return [site_and_period(row_args.domain, row_args.chosen, target) for target in listed]


def _cells(sites: Array, periods: Array) -> tuple[Array, Array, Array]:
    """Give each row's cell, or -1; and each cell's period and site, the earliest first."""
    known, codes = periods >= 0, np.full(len(sites), -1)
    pairs, found = np.unique(np.c_[periods, sites][known], axis=0, return_inverse=True)
    codes[known] = found.ravel()
    return codes, pairs[:, 0], pairs[:, 1]


def _find_cells(labels: list[Any], sites: Array, named: Any, periods: list[Any]) -> list[int]:
    """Locate each `named` site in its period, or for None in all of its periods."""
    found = []
    for site, period in zip(named, periods, strict=True):
        own = np.flatnonzero(sites == site).tolist()
        if period is not None:
            own = [own[find_domain(period, [labels[k][1] for k in own], "The target's period")]]
        found += own
    return found


def in_time(
    row_args: RowArguments, codes: Array, labels: list[Any], argument: str = "domain"
) -> tuple[Array, list[Any], pd.Series]:
    """Put an argument's labels in time order, and give a column that tells each fit that order."""
    timeline = order_in_time(getattr(row_args, argument), labels, list(row_args.fitted))
    if timeline.guessed and argument == "domain":
        raise InputError(
            f"The domains {listing(timeline.order)} are taken as periods, but their names do not "
            "settle their order in time. For sites, pass borrow='others' and leave ordered out. "
            "For periods, make the domain an ordered categorical that lists them all, fitted "
            "sources too; or use numbers or dates."
        )
    periods = pd.Index(timeline.settled(), dtype=object, tupleize_cols=False)
    places = np.array([timeline.order.index(label) for label in labels])
    column = pd.Categorical.from_codes(np.append(places, -1)[codes], periods, ordered=True)
    order = np.argsort(places)
    return recode(codes, order, len(labels)), [labels[i] for i in order], pd.Series(column)


def choose_targets(plan: Backtest, named: list[int] | None, *, is_exact: bool) -> list[int]:
    """Take each of the `named`, or else of the sources, that can be a target; or check them all."""

    def can_borrow(target: int) -> bool:
        return bool(plan.model_options["fitted_sources"] or plan.sources_of(target))

    sources = np.flatnonzero(plan.is_source).tolist()
    chosen = [
        k for k in dict.fromkeys(sources if named is None else named) if is_exact or can_borrow(k)
    ]
    if not (chosen and all(map(can_borrow, chosen))):
        some = f", and sources has {listing(plan.labels[k] for k in sources) or 'none'}"
        raise InputError(
            f"Each target needs a domain to borrow from; the order is {listing(plan.labels)}"
            f"{'' if plan.is_source.all() else some}. Choose other targets or more sources."
            + (
                " For sites, pass borrow='others'."
                if plan.times.any() and not plan.sites.any()
                else ""
            )
        )
    counts = np.bincount(plan.codes[plan.eligible], minlength=len(plan.labels))
    large = [t for t in chosen if counts[t] > max(plan.n_labeled)]
    small = [f"{listing([plan.labels[t]])} has {counts[t]}" for t in chosen if t not in large]
    if small and (is_exact or not large):
        raise InputError(
            f"A target needs more than n_labeled={max(plan.n_labeled)} usable labels, so that some "
            f"are left to score: {', '.join(small[:20])}. Lower n_labeled, or name others in "
            "targets=."
        )
    template = "These domains have no label to score beyond n_labeled, so are not targets: {}."
    announce(doubt(exceptions.SmallSourceWarning, small, template))
    return large
