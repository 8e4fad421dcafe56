"""The weights that make rows stand for a population: density ratios, and chances of a label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import sklearn
from scipy import special
from scipy.stats import rankdata
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from guardstats._typing import Array
from guardstats.data.study import Domain, Study
from guardstats.estimators.learners.additive import Scaler
from guardstats.estimators.learners.outcome import Predictor
from guardstats.models.geometry import whiten
from guardstats.models.rows import Sample

_MAX_DEVIATIONS = 4.0
# A step in the chance of a label needs this χ², and this much of Σπ(1 − π) on each side.
_STEP_CHI_SQUARE, _LEAST_INFORMATION, _MOST_LEAVES = 16.0, 3.0, 8


class OddsLearner(Protocol):
    """Fits the log odds that `label` is true. `weights` is None without weights."""

    def __call__(self, x: Array, label: Array, weights: Array | None, seed: int) -> Predictor:
        """Fit, and give the function that predicts log odds."""


@dataclass(frozen=True)
class _Linear:
    scaler: Scaler
    slopes: Array
    intercept: float
    low: Array
    high: Array

    def __call__(self, x: Array) -> Array:
        return np.clip(self.scaler(x), self.low, self.high) @ self.slopes + self.intercept


def logistic_odds(x: Array, label: Array, weights: Array | None, seed: int) -> Predictor:
    """Fit a logistic regression on standardised columns.

    The unit ridge penalty keeps the fit finite under perfect separation. In each column the odds
    are flat beyond four standard deviations or the training rows' range: otherwise one outlier,
    or the tail column of a spline, gets an enormous ratio that no data support.
    """
    scaler = Scaler.fit(x, np.ones(len(x)) if weights is None else weights)
    # The unit penalty is the default, whose argument scikit-learn renames from C to alpha in 1.10.
    model = LogisticRegression(solver="newton-cholesky")
    standard = np.clip(scaler(x), -_MAX_DEVIATIONS, _MAX_DEVIATIONS)
    # With many small sources, scikit-learn's checks would cost as much as its fit.
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        model.fit(standard, label, sample_weight=weights)
    limits = standard.min(axis=0), standard.max(axis=0)
    return _Linear(scaler, model.coef_[0], float(model.intercept_[0]), *limits)


@dataclass(frozen=True)
class DensityRatio:
    """log ŵ(x) = log odds(target | x) + log(source rows / target rows)."""

    log_odds: Predictor
    offset: float

    def __call__(self, x: Array) -> Array:
        """Give log ŵ."""
        return self.log_odds(x) + self.offset


def fit_density_ratio(
    learner: OddsLearner,
    source: Array,
    target: Array,
    weights: tuple[Array, Array] | None,
    seed: int,
) -> DensityRatio:
    """Fit log ŵ. Each side's weights are scaled to mean 1, so that their scale cannot matter."""
    label = np.repeat([0, 1], [len(source), len(target)])
    both = None if weights is None else np.concatenate([w / w.mean() for w in weights])
    log_odds = learner(np.concatenate([source, target]), label, both, seed)
    return DensityRatio(log_odds, float(np.log(len(source) / len(target))))


def estimated_chances(study: Study, domain: Domain) -> Array:
    """Give π̂, (N,), from all that every row has. It is estimated once for each domain."""
    if "chances" not in domain.memo:
        rows = np.arange(domain.n_rows)
        labeled, design = rows < domain.n_labeled, [domain.weights]
        if study.sampling.n_strata:
            # Strata have no order, so a tree is given each one's share of labels.
            strata = np.unique(study.sampling.strata_of(domain.units), return_inverse=True)[1]
            design.append((np.bincount(strata, labeled) / np.bincount(strata))[strata])
        x = domain.review.known if domain.review else domain.covariates(rows, domain.features)
        domain.memo["chances"] = propensity(x, labeled, np.asarray(domain.weights), design)
    return domain.memo["chances"]


def _chances(study: Study, domain: Domain) -> Array | None:
    """Give π, (N,), if it is known; or π̂, if it is to be estimated."""
    is_estimated = study.labeling == "mar" and 0 < domain.n_labeled < domain.n_rows
    if domain.chances is None and is_estimated:
        return estimated_chances(study, domain)
    return domain.chances


def label_shares(study: Study, domain: Domain) -> Array:
    """Give the labeled rows' shares, (n,), summing to 1: sampling weight over π, or π̂(X)."""
    weights = domain.weights[: domain.n_labeled]
    if (chances := _chances(study, domain)) is not None:
        weights = weights / chances[: domain.n_labeled]
    return weights / weights.sum()


def label_chances(study: Study, domain: Domain) -> Array:
    """Give every row's chance of the labels that the domain has, (N,): known, estimated or even."""
    chances = _chances(study, domain) if domain.n_labeled else None
    return np.full(domain.n_rows, domain.n_labeled / domain.n_rows) if chances is None else chances


def propensity(x: Array, labeled: Array, weights: Array, design: Sequence[Array] = ()) -> Array:
    """Give π̂, (N,), from a logistic regression on x, (N, q), with any steps that it needs.

    Charts are often chosen by a rule, such as a score over some value. So a small tree looks for
    steps in the regression's residuals, along x and the columns of the survey's `design`, and its
    leaves join x. It also looks along the fit itself, which shows a rule on two columns together,
    such as reading the flagged cases. The model stays small, so it needs no cross-fitting; and
    treating π̂ as known afterwards errs towards longer intervals.
    """

    def fitted(columns: Array) -> Array:
        if not columns.shape[1]:
            return np.full(len(labeled), np.average(labeled, weights=weights))
        return special.expit(logistic_odds(columns, labeled, weights, 0)(columns))

    chances = fitted(x)
    ranks = rankdata(np.column_stack([x, *design, chances.round(9)]), "dense", axis=0)
    information = np.maximum(chances * (1 - chances), 1e-12)
    tree = DecisionTreeRegressor(
        max_leaf_nodes=_MOST_LEAVES,
        min_weight_fraction_leaf=min(_LEAST_INFORMATION / information.sum(), 0.5),
        min_impurity_decrease=_STEP_CHI_SQUARE / information.sum(),
        random_state=0,
    )
    leaves = tree.fit(ranks, (labeled - chances) / information, information).apply(ranks)
    return fitted(np.hstack([x, leaves[:, None] == np.unique(leaves)])) if leaves.any() else chances


def effective_size(weights: Array) -> float:
    """Give Kish's effective sample size, (Σw)² / Σw²."""
    if len(weights) == 0:
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def labeled_sample(study: Study, domain: Domain, root: Array | None) -> Sample:
    """Give a domain's rows of the likelihood, whitened by `root` if there is one."""
    return study.family.likelihood_rows(label_rows(study, domain, root), domain)


def label_rows(study: Study, domain: Domain, root: Array | None) -> Sample:
    """Give one row for each label, whatever the family."""
    design, labeled = study.labeled_design(domain), slice(domain.n_labeled)
    return Sample(
        design if root is None else whiten(design, root),
        domain.outcome,
        label_shares(study, domain) * domain.n_labeled,
        domain.units[labeled],
        domain.offset[labeled],
        study.sampling,
    )
