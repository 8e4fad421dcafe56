"""The sites as a population: one mixed model of their own labels, and each site against it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from guardstats._doubts import Doubt, announce, collecting, doubt, listing
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.formula.coding import code_terms
from guardstats.data.formula.evaluation import evaluate, learn
from guardstats.data.formula.recipe import Recipe
from guardstats.data.inputs import Inputs
from guardstats.estimators.evidence import lone_directions
from guardstats.estimators.learners.propensity import label_rows
from guardstats.estimators.multilevel import Spread, fit_multilevel, random_axes
from guardstats.exceptions import DataWarning, InputError, NotApplicableError, SeparationWarning
from guardstats.inference.laws import Student
from guardstats.inference.quantity import Count, Linear, Own, Quantity
from guardstats.inference.record import Record, System
from guardstats.models.geometry import collinear_sets, whiten
from guardstats.models.rows import Population, stack
from guardstats.quantities.averages import Averaging, find_averages
from guardstats.quantities.response import Rows, standardise
from guardstats.reports.selection import is_same_choice
from guardstats.results.base import fit_of, inference_of
from guardstats.results.comparator import BaselineResults, comparator_of, predictive_results
from guardstats.results.forecasts import last_time
from guardstats.results.guard import GUARDResults, record_of
from guardstats.sites.estimates import by_kind, every_site, usual_first

# Of a site against the typical one: the blend; the limits of a new site with the same rows; the
# site's own figure with its limits; and one over that figure's variance, were the site typical.
RATIOS = ["estimate", "pi_lower", "pi_upper", "ci_lower", "ci_upper", "own", "precision"]
# Between sites, on a link's scale: of the level, or of the effect of a term's standard deviation.
USUAL_VARIANCE = 1.0
_NOTE = (
    "The mean of {:,} sites, by a mixed model of their own labels. The intervals are for a new "
    "site like them, and include the spread between sites."
)


def is_current(fits: Mapping[Any, GUARDResults]) -> Array:
    """Mark the sites, (s,), that have rows in the last period; without `period`, all."""
    return np.array([last_time(record_of(fit)) == 0 for fit in fits.values()])


def _current(fits: Mapping[Any, GUARDResults]) -> dict[Any, GUARDResults]:
    return dict(compress(fits.items(), is_current(fits)))


def earlier_doubts(fits: Mapping[Any, GUARDResults]) -> tuple[Doubt, ...]:
    """Name the sites that ended early. Their gap from the rest would be partly one of time."""
    earlier = list(compress(fits, ~is_current(fits)))
    return doubt(
        DataWarning,
        [every_site(earlier)] if earlier else [],
        "With no rows in the last period, {} had their fits in earlier ones. So they have no part "
        "in the sites' mean and spread, and no standardised figure.",
    )


@dataclass(frozen=True)
class Pooled:
    """The `typical` site, with the `terms` of a `System` and the covariance `of_mean`, whitened.

    `designs` has each site's rows in its coding. It `exposes` a label that alone gives a term.
    """

    typical: BaselineResults
    terms: Array
    of_mean: Array
    designs: list[Array]
    exposes: bool

    @classmethod
    def of(cls, fits: Mapping[Any, GUARDResults], time: float | None) -> "Pooled":
        """Fit the sites' labels, and those of any competing causes. `time` is a risk's default."""
        if not (fits := _current(fits)):
            raise NotApplicableError("No fitted site has rows in the last period. Add to targets.")
        every = [fit_of(f).require_data("Keep them for the sites' mean.")[0] for f in fits.values()]
        records, usual = list(map(record_of, fits.values())), list(fits).index(usual_first(fits)[0])
        if not all(is_same_choice(r.recipe.chosen, records[0].recipe.chosen) for r in records):
            raise NotApplicableError(
                "Each site made its own terms of the candidates, so they have no mean. Put the "
                "terms in the formula, and leave candidates out."
            )
        partners, other = [inputs.partner for inputs in every if inputs.partner], None
        with one_blas_thread():
            if partners:
                companions = [record.companion.record for record in records if record.companion]
                other = _pooled(partners, companions, usual, time, None)
            return _pooled(every, records, usual, time, other)

    def system(self, ratios: Array) -> System:
        """Give what a file holds."""
        return System(comparator_of(self.typical), self.terms, ratios)

    def ratios(self, fits: Mapping[Any, GUARDResults], time: Any, alpha: float) -> Array:
        """Give each site's `RATIOS`, (s, 7).

        The typical site's mean in its rows is an estimate too. Its error is added in squares to
        each side of the site's exact interval, on the log scale for a ratio (Zou and Donner, 2008).
        """
        fit, table, doubts = fit_of(self.typical), dict[Any, Any](), dict[Any, list[Doubt]]()
        response = fit.response(time)
        inference, mean = response.inference(inference_of(self.typical)), response.family.mean
        law: Any = inference_of(self.typical).law(None)
        reach = special.stdtrit(law.degrees_of_freedom, 1 - alpha / 2) * np.array([-1, 1])
        covariances = inference.covariance(), self.of_mean
        for (site, results), design in zip(_current(fits).items(), self.designs, strict=True):
            rows = Rows.of(fit_of(results).inputs[0].study.target, slice(None), design)
            linked = standardise(response, [rows]).linked(response)
            tangent, (expected,) = linked.linear(response.coefficients), mean(linked.values)
            new, bounds = (mean(linked.values + reach * tangent.errors(c)) for c in covariances)
            with collecting() as doubts[site]:
                found, limits = _in_same_rows(results, time, alpha)
            center, variance = _noise(found, expected, alpha)
            if fit.family.linear:
                limits = center + [-1, 1] * np.hypot(limits - center, bounds[::-1] - expected)
            else:
                with np.errstate(divide="ignore"):
                    gaps = np.hypot(np.log(limits / center), np.log(bounds[::-1] / expected))
                limits, variance = center * np.exp([-1, 1] * gaps), variance / expected**2
            row = np.hstack([found.estimates, new, limits, found.own_estimates])
            table[site] = [*(row - expected if fit.family.linear else row / expected), 1 / variance]
        announce(by_kind(doubts))
        return np.array([table.get(site, [np.nan] * len(RATIOS)) for site in fits])


def _in_same_rows(results: GUARDResults, time: Any, alpha: float) -> tuple[Quantity, Array]:
    """Give a site's mean over the rows that have every covariate, and its exact limits, (2,).

    Their tails are equal: the "target" interval would reach from an outlying site toward the rest.
    """
    fit = fit_of(results)
    fit = replace(fit, inputs=(replace(fit.inputs[0], incomplete=None),))
    response = fit.response(time)
    _, (found,), doubts = find_averages(fit, response, None, {}, Averaging(None, None, {}))
    announce(doubts)
    if fit.family.linear and fit.own and not fit.binary and np.isfinite(found.values).all():
        # Which rows the site drew is no error in a comparison within those rows.
        own = Own.of(fit.own, Linear(found.blend.gradients, found.blend.intercepts))
        found = replace(found, owns=(own,)) if (own.errors > 0).all() else found
    return found, Student().interval(found, alpha)[0]


def _noise(found: Quantity, expected: float, alpha: float) -> tuple[Array, float]:
    """Give a site's own mean, off any edge, and the variance that it would have if `expected`."""
    if not found.owns:
        return np.full(1, np.nan), np.nan
    own = found.owns[-1]
    stretch = special.stdtrit(own.freedom, alpha / 2) / special.ndtri(alpha / 2)
    if isinstance(own.count, Count):
        variance = replace(own.count, share=np.clip(expected, 0, None)).inside()[1]
    else:
        variance = (np.diff(found.back(own.values + own.errors * [-1, 1])) / 2) ** 2
    return found.back(own.values), (variance * stretch**2).item()


def _in_one_coding(every: Sequence[Inputs], usual: Inputs) -> tuple[Recipe, Array]:
    """Give the `usual` site's recipe with every site's levels, and A in all the sites' rows."""
    recipe, columns, factors, values = usual.recipe, {}, [], []
    for name, first in usual.variables.items():
        joined = pd.concat([inputs.variables[name].series(None) for inputs in every])
        missing = np.concatenate([inputs.variables[name].missing for inputs in every])
        plain = joined.to_numpy() if isinstance(first.values, np.ndarray) else joined.array
        columns[name] = CleanColumn(first.kind, plain, missing)
    rows = np.arange(sum(inputs.study.target.n_rows for inputs in every))
    for own in recipe.factors:
        try:
            factor, value = own, evaluate(own, columns, rows, recipe.namespace)
        except InputError:  # Its spline may end short of a site that it did not borrow from.
            factor, value = learn(own, columns, rows, recipe.namespace)
        if value.levels is not None:
            value = value.recoded([value.levels[i] for i in np.flatnonzero(value.used_levels())])
            factor = replace(factor, levels=tuple(value.levels or ()))
        if own.levels and own.levels[0] not in (factor.levels or ()):
            raise NotApplicableError(
                f"No fitted site has the level {listing(own.levels[:1])} of {own.name!r}, so that "
                "term has no mean. Add to targets, or drop the term."
            )
        factors.append(factor)
        values.append(value)
    terms = {block.term: block.term for block in recipe.terms}
    terms |= {b.term: b.factors for b in recipe.terms if len(b.factors) == len(b.term)}
    blocks, names = code_terms(list(terms.values()), factors, values)
    recipe = replace(recipe, factors=tuple(factors), terms=blocks, names=names)
    recipe = usual.study.family.with_baseline(recipe)
    return recipe, recipe.design(values, len(rows))


def _pooled(
    every: Sequence[Inputs],
    records: Sequence[Record],
    usual: int,
    time: float | None,
    other: Pooled | None,
) -> Pooled:
    """Fit one outcome. Weights and clusters divide a site's information by its design effect."""
    family: Any = every[usual].study.family
    recipe, design = _in_one_coding(every, every[usual])
    targets = [inputs.study.target for inputs in every]
    designs = np.split(design, np.cumsum([target.n_rows for target in targets[:-1]]))
    weights, offset = (np.hstack([getattr(t, n) for t in targets]) for n in ("weights", "offset"))
    root, labels, samples = family.root(design, weights), [], []
    if findings := collinear_sets(root, recipe.names):
        raise NotApplicableError(f"Over the fitted sites, {findings[0]}. Add to targets.")
    for inputs, record, target, own in zip(every, records, targets, designs, strict=True):
        if target.n_labeled:
            rows = replace(label_rows(inputs.study, target, None), design=own[: target.n_labeled])
            shares = rows.weights / record.observed.labels.design_effect
            whitened = replace(rows, design=whiten(rows.design, root), weights=shares)
            labels.append(rows)
            samples.append(family.likelihood_rows(whitened, target))
    if len(samples := [sample for sample in samples if len(sample.outcome)]) < 2:
        raise NotApplicableError("A mean over sites needs two that have labels. Add to targets.")
    population, rows = Population(whiten(design, root), weights, offset), stack(labels)
    level = population.share @ population.design
    axes, _ = random_axes(family, rows, root, level if level @ level > 1 - 1e-9 else None)
    # A rare level is many deviations from the mean, and its spread is held back accordingly.
    kurtosis = rows.share @ (whiten(rows.design, root) @ axes) ** 4
    axes = axes / np.sqrt(np.maximum(kurtosis / 3, 1))
    found = fit_multilevel(family, samples, axes, population, USUAL_VARIANCE)
    exposes = lone_directions(whiten(rows.design, root)).size > 0
    root = found.to_metric @ root
    spread = Spread.of(found.fit, whiten(np.eye(len(root)), root))
    if time is not None:
        # No one site's follow-up limits the typical site's.
        family = replace(family, first_time=0.0, last_time=np.inf, usual_time=time)
    typical = predictive_results(
        recipe,
        family,
        root,
        found.origin + found.fit.mean,
        spread.predictive,
        len(samples) - 1,
        title="Results for a Typical Site",
        method="mixed model",
        note=_NOTE.format(len(samples)),
        scale=found.fit.scale,
        binary=all(record.evidence.binary_outcome for record in records),
        doubts=doubt(
            SeparationWarning,
            ["mean over sites"] if found.separates(family) else [],
            "All the sites' labels together are separated, as when a level has no event at any, so "
            "the {} has Firth's half events. Consider merging rare levels.",
        ),
        partner=other.typical if other else None,
    )
    # A term that only one site's labels have shows no spread.
    is_shared = sum(own.design.any(axis=0) for own in labels) > 1
    deviations = np.where(is_shared, spread.deviations, np.nan)
    return Pooled(
        typical,
        np.column_stack([spread.errors, spread.freedom, deviations]),
        linalg.block_diag(spread.of_mean, other.of_mean) if other else spread.of_mean,
        designs,
        exposes or bool(other and other.exposes),
    )
