"""The balance of the covariates, and labels that follow them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from guardstats._doubts import listing, note
from guardstats._typing import Array
from guardstats.data.study import Domain, Study
from guardstats.estimators.columns.sources import Overlap
from guardstats.estimators.learners.propensity import (
    effective_size,
    estimated_chances,
    label_chances,
    label_shares,
)
from guardstats.exceptions import InputError
from guardstats.models.geometry import whiten
from guardstats.models.raking import Raking

# Strict, since the paper's preset and some comparators refuse labels that are weighted.
_LABELING_ALPHA = 1e-5
_MIN_DIFFERENCE = 0.1
# In standard deviations, between the target and its labeled rows once they are weighted.
_MOST_IMBALANCE = 0.5


@dataclass(frozen=True)
class Balance:
    """Differences in the target's standard deviations, (k, x), for k domains and x covariates.

    A source's row compares its labeled rows with the target. The target's row compares its
    labeled with its unlabeled rows; `selective`, (x,), marks where chance does not explain that.
    """

    names: tuple[str, ...]
    before: Array
    after: Array
    selective: Array


def measure_balance(study: Study, target_share: Array, sources: Sequence[Overlap]) -> Balance:
    """Compare means before and after weighting by ŵ, and by 1/π̂ if labeling is not random.

    Each entry is (weighted mean over the labeled rows − the target's mean) / the target's SD.
    """
    target, n_labeled = study.target, study.target.n_labeled
    columns = np.flatnonzero([np.ptp(values) > 0 for values in target.matrix.T])
    mean, spread, gap, selective = _label_gaps(
        study, target, [target.matrix[:, j] for j in columns], len(columns)
    )

    def difference(position: int, weights: Array) -> Array:
        labeled = study.domains[position].matrix[: len(weights)]
        return ((weights @ labeled)[columns] / weights.sum() - mean) / spread

    before, after = np.full((2, len(study.labels), len(columns)), np.nan)
    if 0 < n_labeled < target.n_rows:
        before[0] = gap
        after[0] = difference(0, target_share) if study.labels_are_weighted else gap
    for i, (domain, source) in enumerate(zip(study.sources, sources, strict=False), 1):
        before[i] = difference(i, np.asarray(domain.weights[: domain.n_labeled]))
        after[i] = difference(i, source.share * source.ratio)
    return Balance(tuple(study.names[j] for j in columns), before, after, selective)


def _label_gaps(
    study: Study,
    domain: Domain,
    columns: Iterable[Array],
    n_tests: int,
    chances: Array | None = None,
) -> tuple[Array, ...]:
    """Give some columns' means, deviations and gaps, and which gaps are beyond chance.

    A gap is the labeled rows' mean less the unlabeled rows', in standard deviations. With known
    `chances`, (N,), it is less the mean that a draw with them should have.
    """
    share, labeled = domain.weights / domain.n_rows, np.arange(domain.n_rows) < domain.n_labeled
    contrast = np.zeros(domain.n_rows)
    if 0 < domain.n_labeled < domain.n_rows:
        ones, others = share * labeled, share * (~labeled if chances is None else chances)
        contrast = ones / ones.sum() - others / others.sum()

    def measure(column: Array) -> tuple[float, ...]:
        values = np.asarray(column, float)
        mean = share @ values
        spread = np.sqrt(share @ (values - mean) ** 2)
        if not (contrast.any() and np.ptp(values) > 0):
            return mean, spread, 0.0, 0.0
        scaled = (values - mean) / spread
        skewness = (share * scaled) @ scaled**2
        critical = _critical_gap(study, domain, contrast, scaled, skewness, n_tests)
        return mean, spread, contrast @ scaled, critical

    mean, spread, gap, critical = np.reshape([measure(values) for values in columns], (-1, 4)).T
    return mean, spread, gap, np.abs(gap) > np.maximum(critical, _MIN_DIFFERENCE)


def _critical_gap(
    study: Study,
    domain: Domain,
    contrast: Array,
    standardised: Array,
    skewness: float,
    n_tests: int,
) -> float:
    """Give the standardised gap that random labeling exceeds in any covariate only rarely.

    It is (z + |skewness| (z² − 1) / (6√n)) ‖c‖, with z at 1 − α / (2 `n_tests`), c the `contrast`,
    (N,), of labeled and unlabeled rows, and n the size of the smaller side. With clusters or known
    chances, the sandwich's standard error stands in for ‖c‖ if it is larger.
    """
    variance = contrast @ contrast
    if study.sampling.clustered or domain.chances is not None:
        by_unit = np.bincount(domain.units, contrast * standardised)
        variance = max(variance, by_unit @ by_unit)
    z = -special.ndtri(_LABELING_ALPHA / (2 * n_tests))
    # The Cornish–Fisher term keeps a rare level from firing the normal test.
    smaller = min(effective_size(contrast[: domain.n_labeled]), domain.n_rows - domain.n_labeled)
    return float((z + abs(skewness) * (z * z - 1) / (6 * np.sqrt(smaller))) * np.sqrt(variance))


def _known_columns(study: Study, domain: Domain) -> list[tuple[str, Callable[[], Array]]]:
    """Name what a domain's labels might follow, each with a way to its values, (N,).

    Labels may follow both tails of a number, so its distance from its mean counts too. In a source,
    a term does not count: its regression holds the terms fixed. A review of a covariate may follow
    the outcome too.
    """
    found: list[tuple[str, Callable[[], Array]]] = []
    tested = domain.features[domain.features >= study.n_terms * (domain is not study.target)]
    named: Iterable[tuple[str, Array]] = ((study.names[j], domain.matrix[:, j]) for j in tested)
    if domain.review:
        named = zip(domain.review.names, domain.review.known.T, strict=True)
    for name, values in named:
        found += [(name, values.view), (name, partial(_distances, values))]
    if study.weighted:
        found.append(("weights", partial(np.log, domain.weights)))
    if study.sampling.n_strata:
        strata = study.sampling.strata_of(domain.units)
        found += [("strata", partial(np.equal, strata, h)) for h in np.unique(strata)]
    return found


def _distances(values: Array) -> Array:
    distances = np.abs(values - values.mean())
    # A column with two heaps, equally far from its mean, has no tails to follow.
    return distances * (distances.std() > values.std() / 4)


def weighted_for_labeling(study: Study) -> Study:
    """Give the study with ``labeling="mar"``, if its labels plainly follow a known column.

    Refuse labels that no weights can mend, unless the terms that they lack are borrowed whole.
    """
    tested = [(d, _known_columns(study, d)) for d in study.domains if 0 < d.n_labeled < d.n_rows]
    n_tests, followed = sum(len(columns) for _, columns in tested), dict[str, None]()
    weighted = replace(study, labeling="mar")
    for domain, columns in (pair for pair in tested if pair[1]):
        values = (read() for _, read in columns)
        mean, spread, _, found = _label_gaps(study, domain, values, n_tests, domain.chances)
        names = dict.fromkeys(columns[k][0] for k in np.flatnonzero(found))
        followed |= names
        if domain.review and domain.chances is None:
            _require_every_stratum(study, domain, columns)
        if names and domain.chances is not None:
            raise InputError(
                f"In {listing([domain.label])}, labels follow {listing(names)} in a way that "
                "label_chance does not explain. Correct the chances, or leave them missing there, "
                "and they are estimated."
            )
        if not (names and domain is study.target and study.identified):
            continue
        share = label_shares(weighted, domain)
        after = np.array([share @ read()[: len(share)] for _, read in columns])
        gaps = np.abs(after - mean) * found / np.where(found, spread, 1)
        if _is_unmended(gaps, effective_size(share)).any():
            raise InputError(
                "Some of the target's rows have hardly a chance of a label: even when weighted, "
                f"the labeled rows differ from the rest in {columns[gaps.argmax()][0]}. So they "
                "cannot stand for the target. Label some of the other rows, or narrow the target "
                "with subset= to those that could be labeled. If the chances are known, pass "
                "label_chance=."
            )
    if followed and study.labeling != "mar":
        template = "Labels follow {}, so each is weighted by the inverse of its estimated chance."
        study = replace(weighted, doubts=study.doubts + note([listing(followed)], template))
    return _with_averaging(study)


def _require_every_stratum(
    study: Study, domain: Domain, columns: Sequence[tuple[str, Callable[[], Array]]]
) -> None:
    """Refuse many rows that are less likely to be reviewed than any label was.

    At that label's chance, they would have had so many labels that none is no accident.
    """
    chances = estimated_chances(study, domain)
    unseen = chances < (least := chances[: domain.n_labeled].min()) * (1 - 1e-6)
    if len(np.unique(domain.units[unseen])) * least > -np.log(_LABELING_ALPHA):
        gaps = {
            name: abs(values[unseen].mean() - values.mean()) / (values.std() or np.inf)
            for name, read in reversed(columns)
            for values in [read()]
        }
        raise InputError(
            f"In {listing([domain.label])}, none of {unseen.sum():,} rows that stand out in "
            f"{max(gaps, key=gaps.__getitem__)} was reviewed, so no label can stand for them. "
            "Review some of those too; or unless that is the outcome, leave them out with subset=. "
            "If their chances were small but known, pass label_chance=."
        )


def _with_averaging(study: Study) -> Study:
    """Rake a reviewed target's labels on each row's expected terms, for the means over its rows."""
    target = study.target
    if not (target.review and target.n_labeled):
        return study
    review, share = target.review, label_shares(study, target)
    expected = whiten(review.expected(review.designs), study.root)
    averaging = Raking.of(expected, target.weights, target.units, share, ridge=10)
    target = replace(target, review=replace(review, averaging=averaging))
    return replace(study, domains=(target, *study.sources))


def labels_follow(study: Study, values: Array) -> bool:
    """Say whether the target's labels plainly follow a column, (N,), beyond their weights."""
    target = study.target
    return bool(_label_gaps(study, target, [values], 1, label_chances(study, target))[-1][0])


def _is_unmended(gaps: Array, size: float) -> Array:
    return np.abs(gaps) > max(_MOST_IMBALANCE, 3 / np.sqrt(size or 1))


def unmended(balance: Balance, size: float) -> list[str]:
    """Describe the columns in which `size` effective labels, weighted, are unlike the target."""
    found = np.flatnonzero(balance.selective & _is_unmended(balance.after[0], size))
    return [f"{balance.names[j]} by {balance.after[0, j]:+.2f} SD" for j in found]
