"""One split of a backtest: hide labels, and fit every method on shared learners."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from guardstats import baselines
from guardstats._arguments import seed_of
from guardstats._doubts import Doubt, announce, collecting
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.arguments import ROLES
from guardstats.baselines.periods import label_places
from guardstats.data.candidates.choice import Choice, choose
from guardstats.data.candidates.coding import Offered
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.formula.recipe import Prepared, read_outcome
from guardstats.data.inputs import Inputs
from guardstats.data.sample.offsets import total_offset
from guardstats.estimators.carriers import Carried
from guardstats.estimators.procedure import Procedure
from guardstats.evaluation.scorer import HiddenOutcome, Incumbent
from guardstats.exceptions import InputError, PeriodsWarning
from guardstats.model import GUARD, inputs_of, model_from
from guardstats.models.geometry import whiten
from guardstats.models.rows import Sample
from guardstats.results.guard import GUARDResults


class SharedLearners:
    """Fits models on the sources' learners of `unlabeled`, which has their rows.

    Every fit must ask for the same learners, folds and draws. Neither the paper's preset, whose
    means are over unlabeled rows, nor its correction can share them.
    """

    def __init__(self, unlabeled: Callable[[], GUARD], seed: int) -> None:
        self._unlabeled, self._seed = unlabeled, seed
        self._first: Inputs | None = None
        self._carried: Carried | None = None

    def carried(self, procedure: Procedure, inputs: Inputs) -> Carried:
        """Give the work on the sources, for the target's rows in the order of these inputs."""
        first = self._first = self._first or inputs_of(self._unlabeled())
        if self._carried is None:
            seeded = replace(procedure, plan=replace(procedure.plan, seed=self._seed))
            self._carried = seeded.carry(procedure.bounded(first.study))
        return procedure.reuse(
            self._carried, procedure.bounded(inputs.study), first.index.get_indexer(inputs.index)
        )

    def fit(self, model: GUARD, **options: Any) -> GUARDResults:
        """Give what ``model.fit`` would, but for the choice of folds and draws."""
        return model_from(inputs_of(model), carry=self.carried).fit(**options)


def role_column(argument: str) -> str:
    """Name the column of a backtest's frame that holds an argument's values."""
    return f"__{argument}__"


DOMAIN, PERIOD, GROUPS, STRATA = map(role_column, ("domain", "period", "groups", "strata"))
_BLIND_TO_EXTRAS = (
    *("mixed", "target_only", "pooled", "pooled_intercepts", "pooled_trend", "pooled_recent"),
    *("recalibration", "deployed", "transglm", "rifl"),
)
_PAPERS_OPTIONS = ("preset", "bias_correction", "penalty", "radius", "retune")
# These have other results for each later period.
_BY_HORIZON = ("forecast", "pooled_trend")
# A forecast needs this many periods.
_LEAST_PERIODS = 3


@dataclass(frozen=True)
class Backtest:
    """What every split shares. `codes` places each row of `frame` among `labels`.

    `order` is that in which the splits and the fits take the rows.
    `coded` is `frame` with plain text as categories, so that no split reads the text again.
    `weights` weigh the scores. `is_source` marks the `labels` that may be borrowed from.
    `sites` and `times` number each label's site and period. A series has one site, and sites alone
    have one period. With both, a label is a pair.
    """

    formula: str
    frame: pd.DataFrame
    coded: pd.DataFrame
    labels: list[Any]
    codes: Array
    order: Array
    columns: dict[str, CleanColumn]
    outcome_columns: list[str]
    eligible: Array
    weights: Array
    n_labeled: tuple[int, ...]
    sites: Array
    times: Array
    methods: Mapping[str, Callable[[GUARD], Any] | None]
    score: Incumbent
    is_source: Array
    threshold: float | None
    alpha: float
    model_options: dict[str, Any]
    fit_options: dict[str, Any]
    candidates: Offered | None
    outcome: HiddenOutcome

    def sources_of(self, target: int) -> list[int]:
        """Give the domains that a target borrows from. A site always has its own past."""
        lends = self.is_source | ((self.sites == self.sites[target]) & (PERIOD in self.frame))
        allowed = np.flatnonzero(lends & (self.times <= self.times[target]))
        return allowed[allowed != target].tolist()

    def scored(self, target: int) -> list[int]:
        """Give the target, and then the later periods of its site."""
        own = (self.sites == self.sites[target]) & (self.times >= self.times[target])
        return np.flatnonzero(own).tolist()

    def n_periods(self, target: int) -> int:
        """Count the periods that a target's fits know as such."""
        if not (self.model_options["ordered"] or PERIOD in self.frame):
            return 1
        seen = np.unique(self.times[[target, *self.sources_of(target)]])
        return len(seen) + len(self.model_options["fitted_sources"] or ())

    def can_forecast(self, target: int) -> bool:
        """Say whether a target has periods enough behind it, and one to score."""
        return self.n_periods(target) >= _LEAST_PERIODS and len(self.scored(target)) > 1

    def rows(self, marked: Array) -> Array:
        """Give the positions of some rows, in `order`."""
        return self.order[marked[self.order]]

    def visible(self, target: int) -> Array:
        """Give the rows that a target's fits may see."""
        return self.rows(np.isin(self.codes, [target, *self.sources_of(target)]))


def shuffled_by_content(codes: Array, columns: Sequence[Any]) -> Array:
    """Sort each domain's rows by the columns in turn, and then shuffle them in a fixed way.

    So neither the data's order nor the sorting reaches a method that deals folds by position.
    """
    sortable = (c.astype(str) if c.dtype == object else c for c in reversed(columns))
    keys = [pd.factorize(column, sort=True)[0] for column in sortable]
    domains = np.split(np.lexsort([*keys, codes]), np.cumsum(np.bincount(codes + 1))[:-1])
    return np.concatenate([np.random.default_rng(len(rows)).permutation(rows) for rows in domains])


class _Fits:
    """The built-in methods on one model. Those that need the library share GUARD's."""

    def __init__(
        self, model: GUARD, plan: Backtest, target: int, seed: int, learners: SharedLearners
    ) -> None:
        self.model, self.plan, self.seed, self.learners = model, plan, seed, learners
        self.target = target
        self.options: dict[str, Any] = {
            "n_jobs": 1,
            "progress": False,
            "rng": seed,
            **plan.fit_options,
        }

    def run(self, name: str, custom: Callable[[GUARD], Any] | None, period: int) -> Any:
        """Give a method's results for the rows of the domain `period`."""
        if custom or name not in _BY_HORIZON:
            return custom(self.model) if custom else BUILT_IN[name](self)
        frame, calendar = self.plan.frame, inputs_of(self.model).study.calendar
        column = frame[PERIOD if PERIOD in frame else DOMAIN][self.plan.codes == period]
        return BUILT_IN[name](self, float(calendar.place(column)[0]) if calendar else 0.0)

    def forecast(self, ahead: float) -> Any:
        """Give the forecast; or the fit, which is what one would use until there can be one."""
        is_due = ahead > 0 and self.plan.can_forecast(self.target)
        return self.guard().forecast(ahead) if is_due else self.guard()

    def trend(self, ahead: float) -> Any:
        """Pool with a trend; or without, if the labels are all of one period."""
        if np.ptp(label_places(inputs_of(self.model).study)[1]) == 0:
            return baselines.pooled_recent(self.model)
        return baselines.pooled_trend(self.model, ahead=ahead)

    def _fit(self, options: dict[str, Any]) -> GUARDResults:
        # The target's labels have a part in center(y), which moves the sources' outcomes, in
        # the time over which the sources' hazards are fitted, and in any guess at a covariate.
        own = (
            options.get("preset") == "paper"
            or options.get("bias_correction")
            or inputs_of(self.model).outcome.transforms
            or inputs_of(self.model).study.family.horizon is not None
            or not inputs_of(self.model).study.sources
            or inputs_of(self.model).study.verified
            or inputs_of(self.model).recipe.chosen.saw_target
        )
        return self.model.fit(**options) if own else self.learners.fit(self.model, **options)

    @cached_property
    def _first(self) -> tuple[GUARDResults, list[Doubt]]:
        with collecting() as doubts:
            return self._fit(self.options), doubts

    def guard(self) -> GUARDResults:
        results, doubts = self._first
        announce(doubts)
        return results

    def default(self) -> GUARDResults:
        """Give the fit without any of `fit_options` that would choose another estimator."""
        if not self.plan.fit_options.keys() & set(_PAPERS_OPTIONS):
            return self.guard()
        return self._fit({k: v for k, v in self.options.items() if k not in _PAPERS_OPTIONS})


BUILT_IN: dict[str, Callable[..., Any]] = {
    "guard": lambda fits: fits.guard(),
    "forecast": lambda fits, ahead: fits.forecast(ahead),
    "guided": lambda fits: fits.default(),
    "adaptive": lambda fits: fits.default(),
    "mixed": lambda fits: baselines.mixed(fits.model),
    "target_only": lambda fits: baselines.target_only(fits.model),
    "prediction_powered": lambda fits: baselines.prediction_powered(fits.guard()),
    "pooled": lambda fits: baselines.pooled(fits.model),
    "pooled_intercepts": lambda fits: baselines.pooled(fits.model, domain_intercepts=True),
    "pooled_trend": lambda fits, ahead: fits.trend(ahead),
    "pooled_recent": lambda fits: baselines.pooled_recent(fits.model),
    "recalibration": lambda fits: fits.plan.score.recalibration(fits.model),
    "deployed": lambda fits: fits.plan.score.untouched(fits.model),
    "transglm": lambda fits: baselines.transglm(fits.model, rng=fits.seed),
    "maximin": lambda fits: baselines.maximin(fits.guard(), rng=fits.seed),
    "rifl": lambda fits: baselines.rifl(fits.model, rng=fits.seed),
    "mixing": lambda fits: baselines.mixing(fits.guard(), rng=fits.seed),
}


def split_target(
    plan: Backtest, target: int, n_labeled: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Give the rows that keep their label, and those to score.

    Clusters are taken whole until there are enough labels. What is left of the last one is
    neither kept nor scored. One cluster alone would give no interval, so it gives half at most.
    """
    rows = plan.rows(plan.eligible & (plan.codes == target))
    units = np.arange(len(rows))
    if GROUPS in plan.frame:
        ids = plan.frame.filter([GROUPS, STRATA]).iloc[rows]
        units = ids.groupby(list(ids), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    distinct, unit = np.unique(units, return_inverse=True)
    place = rng.permutation(len(distinct))[unit]
    order = np.lexsort((rng.random(len(rows)), place))
    n_first = np.count_nonzero(place == 0)
    if 1 < n_labeled <= n_first and len(distinct) > 2:
        order = np.delete(order, slice(n_labeled // 2, n_first))
    kept = order[:n_labeled]
    return rows[kept], rows[place > place[kept].max(initial=-1)]


def _formula_model(plan: Backtest, target: int, kept: Array) -> GUARD:
    hidden = plan.codes == target
    hidden[kept] = False
    names = plan.model_options["verified"]
    if not names or not set(names).isdisjoint(plan.outcome_columns):
        names = *names, *plan.outcome_columns
    masked = {name: plan.frame[name].mask(hidden) for name in names if name in plan.frame}
    frame = plan.coded.assign(**masked).iloc[plan.visible(target)]
    roles: dict[str, Any] = {
        role: role_column(role) for role in ROLES if role_column(role) in frame
    }
    return GUARD.from_formula(
        plan.formula, frame, target=plan.labels[target], **roles, **plan.model_options
    )


def _models(plan: Backtest, target: int) -> Callable[[Array], GUARD]:
    """Give the function from the rows that keep their label to the model."""

    @cache
    def choice() -> Choice:
        with collecting():
            unlabeled = inputs_of(_formula_model(plan, target, np.zeros(0, dtype=int)))
        rows = plan.visible(target)
        return choose(unlabeled, {k: v.take(rows) for k, v in (plan.candidates or {}).items()})

    def build(kept: Array) -> GUARD:
        model = _formula_model(plan, target, kept)
        if plan.candidates is None:
            return model
        with one_blas_thread():
            announce(choice().doubts)
            return model_from(choice().applied(inputs_of(model)))

    return build


def _scorer(plan: Backtest, model: GUARD, rows: Array) -> Any:
    inputs = inputs_of(model)
    new, family = plan.frame.iloc[rows].drop(columns=plan.outcome_columns), inputs.study.family
    everyone = np.ones(len(rows), dtype=bool)
    # The outcome is on the scale that this fit learned, which for center(y) is its own.
    columns = {name: plan.columns[name].take(rows) for name in inputs.outcome.columns}
    coded, offered = plan.coded.iloc[rows], plan.candidates or {}
    if needed := [name for name in inputs.recipe.chosen.needed if name not in new]:
        more = pd.DataFrame({name: offered[name].array[rows] for name in needed}, new.index)
        new, coded = (pd.concat([frame, more], axis=1) for frame in (new, coded))
    design = inputs.recipe.matrix(coded).to_numpy()
    sample = Sample(
        whiten(design, inputs.study.root),
        read_outcome(inputs.outcome, columns, everyone, inputs.recipe.namespace)[1],
        plan.weights[rows],
        rows,
        total_offset(family, inputs.recipe.offset_columns(new, {}), everyone),
    )
    prepared = Prepared(inputs.recipe, new, design)
    return plan.outcome.scorer(inputs, prepared, sample, rows, plan.threshold, plan.alpha)


def _halves(model: GUARD, hidden: Array, rng: np.random.Generator) -> list[tuple[Array, GUARD]]:
    """Mark each half of the hidden rows, with the model that lacks it; none if they may stay."""
    inputs = inputs_of(model)
    target, places = inputs.study.target, inputs.index.get_indexer(pd.Index(hidden))
    if len(inputs.rows_apart_from(places[places >= 0])) == target.n_rows:
        return []
    unit = np.unique(target.units[places], return_inverse=True)[1]
    is_first = rng.permutation(unit.max() + 1)[unit] % 2 == 0
    halves, labeled = [], np.append(np.arange(target.n_labeled), places[places >= 0])
    for half in (is_first, ~is_first):
        seen = inputs.rows_apart_from(places[half & (places >= 0)])
        without = replace(inputs, study=inputs.study.making_up_for(seen, labeled))
        halves.append((half, model_from(without.with_target_rows(seen, target.n_labeled))))
    return halves


def _attempt(work: Any, *arguments: Any) -> tuple[Any, str]:
    """Give the result, or the reason that these data allow none."""
    try:
        return work(*arguments), ""
    except (InputError, np.linalg.LinAlgError) as error:
        return None, f"{type(error).__name__}: {error}"


def run_splits(plan: Backtest, target: int, splits: range, seed: int) -> list[dict[str, Any]]:
    """Give a record for each split, number of labels, method and period.

    The sources' learners come from a model with no target label at all, and a seed of the
    target's own, so it does not matter which splits run together.
    """
    build = _models(plan, target)

    def unlabeled() -> GUARD:
        with collecting():
            return build(np.zeros(0, dtype=int))

    own_seed = plan.fit_options.get("rng", np.random.default_rng([seed, target]))
    learners = SharedLearners(unlabeled, seed_of(own_seed))
    return [
        record | {"n_labeled": n_labeled}
        for split in splits
        for n_labeled in plan.n_labeled
        for record in _run_split(plan, target, split, n_labeled, seed, build, learners)
    ]


def _run_split(
    plan: Backtest,
    target: int,
    split: int,
    n_labeled: int,
    seed: int,
    build: Callable[[Array], GUARD],
    learners: SharedLearners,
) -> list[dict[str, Any]]:
    rng = np.random.default_rng([seed, target, split])
    kept, hidden = split_target(plan, target, n_labeled, rng)
    periods = {p: np.flatnonzero(plan.eligible & (plan.codes == p)) for p in plan.scored(target)}
    periods[target] = hidden
    with collecting() as of_model:
        model, unbuilt = _attempt(build, kept)
    of_fits = int(rng.integers(2**32))
    with collecting() as of_rows:
        scorers = {
            p: _attempt(_scorer, plan, model, rows)
            for p, rows in periods.items()
            if model and len(rows)
        }
    whole = [(slice(None), _Fits(model, plan, target, of_fits, learners))]
    halves = _halves(model, hidden, rng) if model else []
    apart = [(half, _Fits(without, plan, target, of_fits, learners)) for half, without in halves]
    records = []
    for name, custom in plan.methods.items():
        # The fits by period, each with the rows that it predicts.
        parts: dict[int, list[tuple[Any, _Fits]]]
        parts = dict.fromkeys((p for p, rows in periods.items() if p == target or len(rows)), whole)
        if apart and (custom or name not in _BLIND_TO_EXTRAS):
            parts[target] = apart
        made_for = {p: p if name in _BY_HORIZON and not custom else target for p in parts}
        with collecting() as of_fit:
            needed = dict.fromkeys((f, made_for[p]) for p in parts for _, f in parts[p] if model)
            results = {(f, p): _attempt(f.run, name, custom, p) for f, p in needed}
        # Any rule for λ may be on trial, so it is no news that one ignores the order.
        kinds = {doubt.kind for doubt in of_model + of_rows + of_fit} - {PeriodsWarning.__name__}
        for period, pairs in parts.items():
            scorer, fault = scorers.get(period, (None, "InputError: No label is left to score."))
            fault = unbuilt or max(results[f, made_for[period]][1] for _, f in pairs) or fault
            scores = None
            if not fault:
                fitted = [(rows, results[f, made_for[period]][0]) for rows, f in pairs]
                scores, fault = _attempt(_score, scorer, fitted)
            record = {
                "target": plan.labels[target],
                "split": split,
                "method": name,
                "period": plan.labels[period][1] if PERIOD in plan.frame else plan.labels[period],
                "horizon": int(plan.times[period] - plan.times[target]),
                "n_scored": len(periods[period]),
                "warnings": ", ".join(sorted(kinds)),
                "failure": fault,
            }
            records.append(record | (scores or {}))
    return records


def _score(scorer: Any, fitted: list[tuple[Any, Any]]) -> dict[str, float]:
    """Score the rows together, each by the results that are paired with it."""
    predicted = scorer.predict(fitted[0][1])
    for rows, results in fitted[1:]:
        predicted[:, rows] = scorer.predict(results)[:, rows]
    return scorer.score(predicted)
