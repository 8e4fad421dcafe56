"""The target's mean outcome, in all its N rows or in some, from its own n labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from guardstats._typing import Array
from guardstats.data.study import Study
from guardstats.estimators.columns.solve import Columns
from guardstats.estimators.columns.surrogates import fit_imputation
from guardstats.estimators.learners.propensity import labeled_sample
from guardstats.models.families import Family, count_rarer
from guardstats.models.newton import find_root
from guardstats.models.rows import Population, Sample
from guardstats.models.sampling import SamplingDesign

_NOT_BY_CHANCE = 0.001
_LABELS_PER_COLUMN = 5


@dataclass(frozen=True)
class Mean:
    """A mean on the outcome's scale.

    One that counts events has the effective number of its labeled units. If it is no proportion, it
    also has the size of one event, which is its dispersion.
    """

    value: float
    variance: float
    freedom: float
    n_units: float | None
    event_size: float | None = None

    @classmethod
    def of(
        cls,
        value: float,
        variance: float,
        sampling: SamplingDesign,
        units: Array,
        share: Array,
        *,
        is_proportion: bool,
        event_size: float | None = None,
    ) -> "Mean":
        """Allow for the few labels behind a sandwich `variance`: their `units` and `share`, (n,).

        They count as G = 1 / Σ share² units, with the shares added within each. A proportion of
        independent rows needs no allowance, since its mean gives its variance.
        """
        n_units = 1 / float(np.square(np.bincount(units, share)).sum())
        freedom: float = sampling.degrees_of_freedom(np.unique(units), len(units), 1)
        if is_proportion and sampling.independent_rows:
            freedom = np.inf
        elif not sampling.n_strata:
            freedom = max(round(n_units - 1), 1) if sampling.clustered else freedom
            variance *= n_units / max(n_units - 1, 0.5)
        counted = n_units if is_proportion or event_size else None
        return cls(float(value), float(variance), max(freedom, 1), counted, event_size)


def pooled_mean(each: Sequence[Mean | None]) -> Mean | None:
    """Join the imputations' means by Rubin's rules; None if any has none."""
    found = [mean for mean in each if mean is not None]
    if len(found) < len(each):
        return None
    values, variance = [mean.value for mean in found], np.mean([mean.variance for mean in found])
    if found[1:]:
        variance += (1 + 1 / len(found)) * np.var(values, ddof=1)
    return replace(found[0], value=float(np.mean(values)), variance=float(variance))


def with_stratum(mean: Mean, other: Mean, share: float, *, clustered: bool) -> Mean:
    """Give (1 − s)μ + sμ′, the mean over two kinds of row, of which the `other` has the `share` s.

    Clusters that span both could make them covary, by at most μ's variance. The degrees of freedom
    are Satterthwaite's.
    """
    value = (1 - share) * mean.value + share * other.value
    variance = other.variance
    if mean.n_units and other.n_units and not mean.event_size:
        # A few labels that agree show no variance.
        variance = max(variance, value * (1 - value) / other.n_units * (other.value in (0, 1)))
    parts = np.array(
        [(1 - share) * (1 + share if clustered else 1 - share) * mean.variance, share**2 * variance]
    )
    spread = np.square(parts) @ [1 / mean.freedom, 1 / other.freedom]
    freedom = max(round(parts.sum() ** 2 / spread), 1) if spread > 0 else mean.freedom
    n_units = (
        mean.n_units
        and other.n_units
        and 1 / ((1 - share) ** 2 / mean.n_units + share**2 / other.n_units)
    )
    return Mean(value, float(parts.sum()), freedom, n_units, mean.event_size)


def _with_auxiliary(study: Study, design: Array) -> Array:
    """Add the auxiliary columns to a design, (N, q), if the labels can support them.

    Labels may follow one too mildly to be weighted for it, and that would still bias their mean.
    """
    target = study.target
    is_extra = np.isin(np.arange(target.matrix.shape[1]), target.features) & bool(study.auxiliary)
    is_extra[: study.n_terms] = False
    for surrogate in study.surrogates:
        is_extra[surrogate.columns] = False
    extra = target.matrix[:, is_extra]
    extra = extra[:, np.ptp(extra[: target.n_labeled], axis=0) > 0]
    size = min(target.n_labeled, count_rarer(target.outcome, study.family.edges))
    if size < _LABELS_PER_COLUMN * (design.shape[1] + extra.shape[1]):
        return design
    return np.hstack([design, extra / extra.std(axis=0)])


def own_means(study: Study, imputers: Array | None, groups: Sequence[Array]) -> list[Mean | None]:
    """Give μ̂ = mean m̂ + the labels' mean of Y − m̂, in each group of the target's rows.

    m̂ is the target's own fit, on the terms, any auxiliary ones and any `imputers`, (N, k). The
    second term makes μ̂ right whatever that fit is, and whatever Firth's penalty does to it.

    A row has the influence w(m̂ − mean m̂), and a label its share times its residual. The residual is
    from the fit without its unit, as far as the label stands for other rows: so where all are
    labeled, this is the plain mean with its plain error. With a link, the labels' part is at least
    the model's, since a good surrogate leaves few discordant labels.
    """
    target, size = study.target, study.target.n_labeled
    if size < 2:
        return [None] * len(groups)
    sample = labeled_sample(study, target, study.root)
    rows = study.population()
    family = study.family
    design = rows.design
    if imputers is not None:
        design, family = np.hstack([design, imputers]), study.imputer
    design = _with_auxiliary(study, design)
    cut, fit = fit_imputation(family, sample, design)
    unseen = np.abs(design @ fit.unidentified).max(axis=1, initial=0) > 1e-6
    n_events = count_rarer(sample.outcome, family.edges) if imputers is None else np.inf
    if unseen.any() or min(size - fit.rank, len(fit.units), n_events) < fit.rank:
        # So few labels or events predict worse than their mean.
        cut, fit = fit_imputation(family, sample, design := np.ones((target.n_rows, 1)))
    linear = design @ fit.coefficients + rows.offset - cut
    left_out = fit.influence[np.searchsorted(fit.units, sample.units)]
    predicted, outcome = family.mean(linear), sample.outcome
    without = family.mean(linear[:size] - np.einsum("np,np->n", design[:size], left_out))
    if family.edges:
        without = np.minimum(without, max(predicted.max(), outcome.max()))
    is_proportion = study.binary
    event_size = (
        None if is_proportion or not family.edges else max(fit.dispersion, family.firth_unit)
    )

    def mean_in(members: Array) -> Mean | None:
        labeled = members[members < size]
        weights = rows.weights[members] / rows.weights[members].sum()
        if len(np.unique(units := target.units[labeled])) < 2:
            return None
        if (1 - min(weights @ unseen[members], 1)) ** len(labeled) < _NOT_BY_CHANCE:
            return None  # A kind of row, such as a level, is never labeled.
        share = sample.weights[labeled] / sample.weights[labeled].sum()
        y = outcome[labeled]
        m = predicted[labeled]
        for_others = np.clip(1 - weights[members < size] / share, 0, 1)
        plain, residuals = weights @ predicted[members], y - m + for_others * (m - without[labeled])
        value, of_labels = plain + share @ (y - m), share * (residuals - share @ residuals)
        influence = np.concatenate([of_labels, weights * (predicted[members] - plain)])
        variance = study.sampling.variance(
            np.concatenate([units, target.units[members]]), influence
        )
        if np.ptp(y) == 0 and (is_proportion or y[0] in family.edges):
            value, variance = y[0], 0.0
        elif np.ptp(y) == 0 and not family.edges:
            # Labels that all agree show no variance, so all the domains' labels must serve.
            value, variance = y[0], np.var(np.concatenate([d.outcome for d in study.domains]))
            variance *= np.square(np.bincount(units, share)).sum()
        elif family.edges:
            value = max(value, 0.0)
            # The model's variance is at Firth's mean, and shrinks with the mean.
            to_mean = np.clip(np.divide(*family.variance(np.array([value, plain]))), 0, 1)
            least = fit.dispersion * to_mean * share**2 @ family.variance(m)
            variance += (share @ for_others) * max(
                least - study.sampling.variance(units, of_labels), 0
            )
        return Mean.of(
            value,
            variance,
            study.sampling,
            units,
            share,
            is_proportion=is_proportion,
            event_size=event_size,
        )

    return list(map(mean_in, groups))


def firth_pull(family: Family, sample: Sample, own: Array, columns: Columns | None = None) -> float:
    """Give the shift in the level of β̂₀, `own`, (p,), at which it expects the observed mean.

    Firth's method adds half an event for each coefficient. If the `columns` have surrogates, the
    mean is that of the imputed outcomes plus the labels' mean residual. It stays half an event from
    the edge. A raked fit is not Firth's.
    """
    if family.linear or len(sample.outcome) == 0 or (columns and columns.is_raked):
        return 0.0
    rows: Population | Sample = sample
    mean, half = sample.share @ sample.outcome, family.firth_unit / (2 * len(sample.outcome) + 2)
    if columns is not None and columns.imputed is not None:
        rows, (imputing, fit) = columns.population, columns.imputation
        imputed = fit.family.predict(imputing, fit.coefficients)
        mean += rows.share @ imputed - sample.share @ imputed[: fit.n_rows]
    mean = np.clip(mean, half, 1 - half if 1 in family.edges else np.inf)
    linear = rows.design @ own + rows.offset
    ones, start = np.ones((len(linear), 1)), np.zeros(1)
    return find_root(family, ones, rows.share, linear, np.array([mean]), start)[0].item()
