"""Cross-fitting: every row is predicted by learners that never saw its fold."""

from dataclasses import dataclass

import numpy as np

from guardstats._arguments import Stream, generator
from guardstats._doubts import listing
from guardstats._parallel import run_tasks
from guardstats._typing import Array
from guardstats.data.limits import MIN_TRAINING_ROWS
from guardstats.data.study import Domain, Study
from guardstats.estimators.learners.outcome import Constant, OutcomeLearner, Predictor
from guardstats.estimators.learners.propensity import OddsLearner, fit_density_ratio
from guardstats.exceptions import InputError
from guardstats.models.rows import distinct_units

_PREDICTION_ROWS = 8_192
# The labels bound the precision, so more rows than this on each side do not help the ratio.
_RATIO_ROWS = 10_000
_RATIO_ROWS_PER_LABEL = 5
# With fewer training rows than this for each term, a learner is mostly noise.
_ROWS_PER_TERM = 10


@dataclass(frozen=True)
class Plan:
    """How to cross-fit.

    `first_row` is the first of the target's rows that ŵ is fitted on: 0, or the first unlabeled.
    """

    outcome_learner: OutcomeLearner
    odds_learner: OddsLearner
    n_folds: int
    n_repeats: int
    seed: int
    first_row: int = 0
    cap_ratio_rows: bool = True
    keep_learners: bool = False


@dataclass(frozen=True)
class Transport:
    """One source's out-of-fold nuisance values.

    Attributes
    ----------
    target_mean : ndarray
        m̂ at each of the target's rows, (N,), averaged over the repeats.
    residuals, ratios : ndarray
        Y − m̂ and the unscaled ŵ at the source's n labeled rows, (repeats, n).
    n_capped : int
        How many ratios were infinite, and were set to the number of rows behind them.
    subsampled : bool
        Whether the ratio was fitted on a random part of the rows.
    by_row : bool
        Whether its clusters were too few or too unequal to keep whole in the folds.
    learners : dict
        m̂ and log ŵ by (repeat, fold), if the plan keeps them.
    """

    target_mean: Array
    residuals: Array
    ratios: Array
    n_capped: int
    subsampled: bool
    by_row: bool
    learners: dict[tuple[int, int], tuple[Predictor, Predictor]]


@dataclass(frozen=True)
class Nuisances:
    """The folds, by repeat and then by domain, and each source's transport."""

    folds: list[list[Array]]
    transports: list[Transport]


@dataclass(frozen=True)
class _Shared:
    """What every task needs, sent to each worker once."""

    target: Domain
    folds: list[Array]
    plan: Plan
    weighted: bool


@dataclass(frozen=True)
class _Fold:
    target_mean: Array
    fitted: Array
    ratios: Array
    n_capped: int
    subsampled: bool
    learners: tuple[Predictor, Predictor] | None


def assign_folds(study: Study, n_folds: int, seed: int, repeat: int) -> list[Array]:
    """Give each domain's fold numbers. A cluster has one fold, in every domain.

    A domain's labeled rows are one sample and its unlabeled rows another, and each is dealt evenly.
    Labeled samples go first, the smallest before the others, because a cluster that spans samples
    can balance only one of them. A sample's shuffle depends on its own size alone, so adding or
    dropping a source leaves the folds of the others as they were.
    """
    by_size = [study.domains[i] for i in np.argsort(study.domain_ranks)]
    samples = [d.units[: d.n_labeled] for d in by_size] + [d.units[d.n_labeled :] for d in by_size]
    fold_of_unit = np.full(study.n_units, -1, dtype=np.int32)
    for sample in samples:
        units = distinct_units(sample) if study.sampling.clustered else sample
        dealt = fold_of_unit[units]
        fresh = units[dealt < 0]
        lightest = np.argsort(np.bincount(dealt[dealt >= 0], minlength=n_folds), kind="stable")
        rng = generator(seed, Stream.FOLDS, repeat, len(fresh))
        places = study.sampling.deal(fresh, rng.permutation(len(fresh)))
        fold_of_unit[fresh] = lightest[places % n_folds]
    return [fold_of_unit[domain.units] for domain in study.domains]


def _is_lopsided(study: Study, domain: Domain, folds: Array, n_folds: int) -> bool:
    """Say whether whole clusters leave a learner far fewer rows than it needs and could have."""
    if domain is study.target:
        return domain.n_rows - np.bincount(folds).max() < min(MIN_TRAINING_ROWS, domain.n_rows // 2)
    n_training = domain.n_labeled - np.bincount(folds[: domain.n_labeled]).max()
    enough = min(domain.n_labeled / 3, _ROWS_PER_TERM * study.n_terms)
    return n_training < max(enough, MIN_TRAINING_ROWS)


def _usable_folds(study: Study, plan: Plan) -> tuple[list[list[Array]], Array]:
    """Give the folds of each repeat, and mark the domains whose rows had to be dealt one by one."""
    short = [source.label for source in study.sources if source.n_labeled < plan.n_folds]
    if short:
        raise InputError(
            f"Source {listing(short)} has too few labeled rows to cross-fit in {plan.n_folds} "
            "folds. Lower n_folds, or leave it out with sources=."
        )
    folds = [assign_folds(study, plan.n_folds, plan.seed, r) for r in range(plan.n_repeats)]
    by_row = np.zeros(len(study.domains), dtype=bool)
    for repeat, dealt in enumerate(folds):
        for i, domain in enumerate(study.domains):
            if study.sampling.clustered and _is_lopsided(study, domain, dealt[i], plan.n_folds):
                rng = generator(plan.seed, Stream.FOLDS, repeat, domain.n_rows)
                sizes = domain.n_labeled, domain.n_rows - domain.n_labeled
                dealt[i] = np.concatenate([rng.permutation(n) for n in sizes]) % plan.n_folds
                by_row[i] = True
    return folds, by_row


def predict_rows(predictor: Predictor, domain: Domain, rows: Array, columns: Array) -> Array:
    """Predict in pieces that stay in the cache."""
    out = np.empty(len(rows))
    for start in range(0, len(rows), _PREDICTION_ROWS):
        piece = slice(start, start + _PREDICTION_ROWS)
        out[piece] = predictor(domain.covariates(rows[piece], columns))
    return out


def _fit_fold(shared: _Shared, source: Domain, folds: Array, repeat: int, fold: int) -> _Fold:
    plan, target, columns = shared.plan, shared.target, source.features
    rng = generator(plan.seed, Stream.LEARNERS, repeat, fold)
    seed = int(rng.integers(2**31))
    train = np.flatnonzero(folds[: source.n_labeled] != fold)
    held = np.flatnonzero(folds[: source.n_labeled] == fold)
    held_target = np.flatnonzero(shared.folds[repeat] == fold)
    from_source = np.flatnonzero(folds != fold)
    from_target = np.flatnonzero(shared.folds[repeat][plan.first_row :] != fold) + plan.first_row
    # A target of one row has none outside its fold.
    from_target = from_target if len(from_target) else held_target
    cap = max(_RATIO_ROWS, _RATIO_ROWS_PER_LABEL * len(train))
    subsampled = plan.cap_ratio_rows and max(len(from_source), len(from_target)) > cap
    if subsampled:
        from_source, from_target = (
            np.sort(rng.choice(rows, cap, replace=False)) if len(rows) > cap else rows
            for rows in (from_source, from_target)
        )

    mean: Predictor = Constant(np.average(source.outcome[train], weights=source.weights[train]))
    log_ratio: Predictor = Constant(0.0)
    try:
        if len(columns):
            x, y = source.covariates(train, columns), source.outcome[train]
            weights = source.weights[train] if shared.weighted else None
            mean = plan.outcome_learner(x, y, weights, source.units[train], seed)
            sides = source.weights[from_source], target.weights[from_target]
            log_ratio = fit_density_ratio(
                plan.odds_learner,
                source.covariates(from_source, columns),
                target.covariates(from_target, columns),
                sides if shared.weighted else None,
                seed,
            )
        target_mean = predict_rows(mean, target, held_target, columns)
        fitted = predict_rows(mean, source, held, columns)
        logs = predict_rows(log_ratio, source, held, columns)
    except InputError as error:
        raise InputError(f"In source {listing([source.label])}: {error}") from error
    # Only an infinite or absurd ratio is cut; finite ones keep their order under separation.
    ceiling = np.log(len(from_source) + len(from_target))
    absurd = logs > 50
    return _Fold(
        target_mean=target_mean,
        fitted=fitted,
        ratios=np.exp(np.where(absurd, ceiling, logs)),
        n_capped=int(absurd.sum()),
        subsampled=subsampled and len(columns) > 0,
        learners=(mean, log_ratio) if plan.keep_learners else None,
    )


def cross_fit(
    study: Study, plan: Plan, n_jobs: int | None = None, progress: bool | None = False
) -> Nuisances:
    """Fit m̂ and ŵ for every source, repeat and fold."""
    repeats = range(plan.n_repeats)
    folds, by_row = _usable_folds(study, plan)
    splits = [(r, k) for r in repeats for k in range(plan.n_folds)]
    fits = run_tasks(
        _fit_fold,
        _Shared(study.target, [f[0] for f in folds], plan, study.weighted),
        [(s, folds[r][i], r, k) for i, s in enumerate(study.sources, 1) for r, k in splits],
        n_jobs=n_jobs,
        progress=progress,
        description="Cross-fitting",
        # The learners release the interpreter lock, and threads need no copy of the data.
        prefer="threads",
    )
    transports: list[Transport] = []
    done: dict[tuple[int, int], _Fold] = {}
    for fit in fits:
        done[splits[len(done)]] = fit
        if len(done) == len(splits):
            position = len(transports) + 1
            transports.append(_gather(study, folds, position, done, by_row[position]))
            done = {}
    return Nuisances(folds, transports)


def _gather(
    study: Study,
    folds: list[list[Array]],
    position: int,
    fits: dict[tuple[int, int], _Fold],
    by_row: bool,
) -> Transport:
    source = study.domains[position]
    target_mean = np.zeros(study.target.n_rows)
    fitted, ratios = np.empty((2, len(folds), source.n_labeled))
    for (repeat, fold), fit in fits.items():
        held = folds[repeat][position][: source.n_labeled] == fold
        target_mean[folds[repeat][0] == fold] += fit.target_mean / len(folds)
        fitted[repeat, held], ratios[repeat, held] = fit.fitted, fit.ratios
    return Transport(
        target_mean=target_mean,
        residuals=source.outcome - fitted,
        ratios=ratios,
        n_capped=sum(fit.n_capped for fit in fits.values()),
        subsampled=any(fit.subsampled for fit in fits.values()),
        by_row=by_row,
        learners={split: fit.learners for split, fit in fits.items() if fit.learners},
    )
