"""A review that verifies some of the formula's columns: what they might be in the other rows.

A rule gives each row K completions from Z, which is all that every row has. One of them is drawn,
so that the row can be assembled as any other. That draw only steers what is borrowed: the target's
own fit, and every mean over its rows, rest on the labels. A domain has N rows and n labels.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.data.assemble import assemble, select_rows
from guardstats.data.checks import check_columns, input_doubts, may_be_copy, surrogate_doubts
from guardstats.data.columns.kinds import CleanColumn
from guardstats.data.formula.coding import evaluate_term
from guardstats.data.formula.evaluation import Factor
from guardstats.data.formula.recipe import labeled_rows, read_outcome
from guardstats.data.formula.specification import STRATA, Specification, clean_columns, term_name
from guardstats.data.formula.syntax import describe
from guardstats.data.inputs import Inputs, Origin
from guardstats.data.limits import MIN_SOURCE_LABELS
from guardstats.data.ordering import mixed_columns
from guardstats.data.sample.rows import RowArguments, chance_doubts, draw_findings, read_chances
from guardstats.data.sample.units import Clustering
from guardstats.exceptions import InputError
from guardstats.models.families import FAMILIES, Family
from guardstats.models.raking import Review
from guardstats.models.regression import model_covariance, regress
from guardstats.models.rows import Sample

# In the target's rule, the sources' labels together count as at most this many of its own.
_SOURCES_WORTH = 100
_MOST_COMPLETIONS = 18
# Two sets of rows differ plainly by this many standard deviations, and this many standard errors.
_LEAST_GAP, _LEAST_Z = 0.25, 4.4
_NODES, _NODE_CHANCES = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
_GOLDEN = (np.sqrt(5) - 1) / 2
_NONE_MISSING = (
    "verified names {}, but no row lacks that. If a value such as 0 or 'not reviewed' marks the "
    "unreviewed rows, set it to NaN"
)


def assemble_reviewed(spec: Specification, row_args: RowArguments, family: Family) -> Inputs:
    """Turn a model's arguments into arrays, keeping the rows that lack only a verified column."""
    if not (names := verified_covariates(spec, row_args)):
        inputs = assemble(spec, row_args, family)
        _refuse_forgotten(spec, row_args, inputs, names)
        return inputs
    phases = _Phases.of(spec, row_args, family, names)
    # A review may have followed a surrogate that is set aside, so only the rule does without it.
    teaching = phases
    if alike := phases.copies(spec):
        teaching = _Phases.of(replace(spec, surrogates=()), row_args, family, names)
    picks, rules = np.full((len(names), len(phases.reviewed)), -1), {}
    for k, (label, rows) in enumerate(phases.rows.items()):
        picks[:, rows] = rows
        if (size := phases.reviewed[rows].sum()) < len(rows):
            rules[label] = _Rule.of(teaching, [label] if k else list(phases.rows))
            picks[:, rows[size:]] = rules[label].thinned(1).donors[:, size:, 0]
    is_whole = not any(phases.columns[name].missing.any() for name in names)
    filled = {n: _taken(spec.columns[n], own) for n, own in zip(names, picks, strict=True)}
    frame = row_args.frame.assign(**{n: v for n, v in filled.items() if n in row_args.frame})
    whole = replace(spec, columns=spec.columns | filled, surrogates=())
    # The guesses depend on the target, so no other target can share this work.
    inputs = assemble(whole, replace(row_args, frame=frame, label_chance=None, memory=None), family)
    study = replace(
        inputs.study,
        surrogate_names=() if alike else tuple(map(term_name, spec.surrogates)),
        verified=tuple(names),
        doubts=inputs.study.doubts
        + surrogate_doubts([], alike)
        + input_doubts([], [_NONE_MISSING.format(listing(names))] if is_whole else []),
    )
    phases = replace(phases, columns=clean_columns(whole))
    inputs = _with_reviews(replace(inputs, study=study), row_args, phases, rules)
    _refuse_forgotten(spec, row_args, inputs, names)
    return inputs


def _taken(series: pd.Series, rows: Array) -> pd.Series:
    """Give each row another's value, or none at -1."""
    return pd.Series(series.array.take(rows, allow_fill=True), series.index, name=series.name)


def verified_covariates(spec: Specification, row_args: RowArguments) -> list[str]:
    """Give the verified columns that are not the outcome's, refusing what cannot go with them.

    A column that most unreviewed rows have is left out, since the review may have followed it.
    """
    used = list(dict.fromkeys(c for factor in spec.factors for c in factor.columns))
    status = [
        role.column for name, role in row_args.roles.items() if name in row_args.outcome.columns
    ]
    if odd := [n for n in row_args.verified if n not in (*used, *spec.outcome.columns, *status)]:
        raise InputError(
            f"verified names {listing(odd)}, which the formula does not use. Name columns and not "
            f"terms: {listing([*spec.outcome.columns, *used])}."
        )
    names = [name for name in used if name in row_args.verified]
    if len(names) > 1:
        gaps = (
            np.array([c.missing for c in map(clean_columns(spec).__getitem__, names)])
            & row_args.chosen
        )
        names = list(compress(names, 2 * gaps.sum(axis=1) >= gaps.sum(axis=1).max()))
    stratifying = [f for f in spec.factors if STRATA in describe(f.code).functions]
    refused = {
        "counts of people. Give each person a row": spec.non_events is not None
        or row_args.freq_weights is not None,
        "subject. Give each patient one row": "subject" in row_args.roles,
        "a verified column in strata(), auxiliary or surrogates. Make it a plain term": any(
            set(names) & set(f.columns) for f in (*stratifying, *spec.extra_factors)
        ),
    }
    for what in (what for what, given in refused.items() if given and names):
        raise InputError(f"verified cannot go with {what}.")
    return names


def without_columns(spec: Specification, names: list[str]) -> Specification:
    """Keep the factors that use none of some columns, each as a term of its own."""
    others = tuple(f for f in spec.factors if set(names).isdisjoint(f.columns))
    terms = tuple((i,) for i in range(len(others)))
    return replace(spec, factors=others, terms=terms) if names else spec


def _outcomes(
    spec: Specification, row_args: RowArguments, columns: dict[str, CleanColumn], rows: Array
) -> dict[str, Array]:
    """Give the outcome, and any status, by name. Each spans all the data, but holds in `rows`."""
    found = {str(v.name or k): v.to_numpy(float) for k, v in row_args.outcome.columns.items()}
    return found | {spec.outcome.name: read_outcome(spec.outcome, columns, rows, spec.namespace)[1]}


def _differ(columns: Iterable[Array], one: Array, other: Array) -> bool:
    """Say if some column differs between two sets of rows: by much, and beyond any chance."""
    if min(one.sum(), other.sum()) < MIN_SOURCE_LABELS:
        return False
    least = max(_LEAST_GAP, _LEAST_Z * np.sqrt(1 / one.sum() + 1 / other.sum()))
    return any(
        abs(np.nanmean(v[one]) - np.nanmean(v[other])) > least * np.nanstd(v[one | other])
        for v in columns
    )


def _refuse_forgotten(
    spec: Specification, row_args: RowArguments, inputs: Inputs, named: list[str]
) -> None:
    """Refuse to drop rows for a column that looks verified, and is not `named`.

    It does if the surrogates are left with next to no row to serve; or if most rows go, and their
    outcomes are unlike those of the rest.
    """
    target = inputs.study.target
    if 2 * target.n_missing <= target.n_rows:
        return
    columns, own = clean_columns(spec), row_args.domain_codes().codes == 0
    gaps = {n: columns[n].missing & own for n in inputs.recipe.kinds if n not in named}
    lacks = np.any([0 * own, *gaps.values()], axis=0)
    known = own & labeled_rows(spec.outcome, columns)
    if (
        spec.surrogates
        and 2 * lacks.sum() > target.n_rows
        and 4 * target.n_labeled > 3 * target.n_rows
    ):
        harm, otherwise = "the surrogates would have nothing to add", "leave surrogates out"
    elif 2 * lacks.sum() > own.sum() and _differ(
        _outcomes(spec, row_args, columns, known).values(), known & lacks, known & ~lacks
    ):
        harm = "the rest have other outcomes, which would bias the fit"
        otherwise = "impute it, or drop the term; or if you mean the rest alone, drop those rows"
    else:
        return
    name = max(gaps, key=lambda n: gaps[n].sum())
    raise InputError(
        f"{lacks.sum():,} of the target's rows lack a covariate, mostly {name!r}, so they would be "
        f"dropped, and {harm}. If it is known only where a row was reviewed, pass "
        f"verified={[*named, name]}. Otherwise {otherwise}."
    )


def _has_outcome(
    label: Any, read: Array, unread: Array, labeled: Array, outcomes: Mapping[str, Array]
) -> bool:
    """Say if a domain's `unread` rows have the outcome as a rule, and not from the review.

    If most lack it, and the rest differ in it from the `read` rows, then no choice is safe.
    """
    n_known, n_unread = np.sum(unread & labeled), unread.sum()
    if 2 * n_known <= n_unread and _differ(outcomes.values(), read & labeled, unread & labeled):
        raise InputError(
            f"In {listing([label])}, only {n_known:,} of {n_unread:,} unreviewed rows have the "
            "outcome, and it is unlike that of the reviewed rows. If the review chose among the "
            "rows that have an outcome, drop the others. If it did not go by the outcome, or you "
            "pass label_chance=, leave the outcome missing in every unreviewed row."
        )
    return bool(n_known > min(n_unread / 2, np.sum(read & labeled) + n_unread / 10))


@dataclass(frozen=True)
class _Phases:
    """Which rows were `reviewed`, and what the others have. Every array spans all the data's rows.

    Attributes
    ----------
    names, columns
        The verified columns, and all the model's.
    rows, has_outcome : dict
        By domain, the target first: its rows, the reviewed ones first; and whether all have Y.
    known, of_outcome : dict
        Z by name, without the outcome's columns; and those.
    """

    names: list[str]
    columns: dict[str, CleanColumn]
    reviewed: Array
    units: Array
    rows: dict[Any, Array]
    has_outcome: dict[Any, bool]
    known: dict[str, Array]
    of_outcome: dict[str, Array]

    @classmethod
    def of(
        cls, spec: Specification, row_args: RowArguments, family: Family, names: list[str]
    ) -> "_Phases":
        """Read them. Rows without the outcome are dropped, unless it too comes from the review.

        It does if the unreviewed rows that have it are few beside the labels.
        """
        columns, groups = (
            clean_columns(spec),
            Clustering.read(row_args.groups, row_args.strata).clusters,
        )
        rest_of_spec = without_columns(spec, names)
        selection = select_rows(rest_of_spec, row_args, columns, groups)
        kept, labeled, domains = selection.kept, selection.labeled, selection.domain_codes
        codes = np.where(kept, domains.codes, -1)
        check_columns(spec, row_args, family, columns, replace(domains, codes=codes))
        has_all = ~np.any([columns[name].missing for name in names], axis=0)
        reviewed, rows, has_outcome = kept & labeled & has_all, {}, {}
        of_outcome = _outcomes(spec, row_args, columns, kept & labeled)
        for k, label in enumerate(domains.labels):
            own = codes == k
            has_outcome[label] = _has_outcome(
                label, own & has_all, own & ~has_all, labeled, of_outcome
            )
            if k == 0 or reviewed[own].sum() >= MIN_SOURCE_LABELS:
                rest = own & ~reviewed & (labeled | (not has_outcome[label]))
                rows[label] = np.append(np.flatnonzero(own & reviewed), np.flatnonzero(rest))
        if sum(reviewed[own].sum() for own in rows.values()) < 2:
            raise InputError(
                f"Next to no row has both the outcome and {listing(names)}, in the target or in a "
                "source with rows. Review some rows at random first."
            )
        others = rest_of_spec.factors
        terms = [tuple(spec.factors[i] for i in term) for term in spec.terms if term]
        behind = (c for f in spec.factors if f not in others for c in f.columns)
        terms += [(f,) for f in others] + [(Factor(c, f"Q({c!r})", (c,)),) for c in behind]
        known = {name: own.to_numpy(float, na_value=0) for name, own in row_args.offsets.items()}
        for term in (*spec.surrogates, *terms, *spec.auxiliary):
            if not any(c in names for f in term for c in f.columns):
                plain = tuple(replace(f, code=f.code.replace(f"{STRATA}(", "C(")) for f in term)
                extra = evaluate_term(plain, columns, at := np.flatnonzero(kept), spec.namespace)
                known |= {
                    name: np.bincount(at, own, len(kept))
                    for name, own in extra.columns()
                    if np.ptp(1.0 * own)
                }
        units = np.arange(len(kept)) if groups is None else groups
        return cls(names, columns, reviewed, units, rows, has_outcome, known, of_outcome)

    def z(self, rows: Array, label: Any) -> tuple[tuple[str, ...], Array]:
        """Give the names of a domain's Z, and its columns in some rows."""
        chosen = self.known | (self.of_outcome if self.has_outcome[label] else {})
        found = np.reshape([values[rows] for values in chosen.values()], (len(chosen), len(rows)))
        return tuple(chosen), found.T

    def copies(self, spec: Specification) -> list[str]:
        """Name the surrogates that may have been filled in from the review; refuse any that was."""

        def ranks(name: str, rows: Array) -> Array:
            return pd.factorize(self.columns[name].series(rows), sort=True)[0]

        found, labels = [], [rows[self.reviewed[rows]] for rows in self.rows.values()]
        for surrogate in dict.fromkeys(
            c for term in spec.surrogates for f in term for c in f.columns
        ):
            both = [rows[~self.columns[surrogate].missing[rows]] for rows in labels]
            for name in self.names:
                pairs = [(ranks(surrogate, rows), ranks(name, rows)) for rows in both]
                if may_be_copy(surrogate, name, pairs, self.units[both[0]], may_agree=True):
                    found.append(surrogate)
        return found


def _scores(values: Array) -> Array:
    """Give a column's normal scores, which no unit or skew changes; or 0 and 1, if it has two."""
    known, found = np.isfinite(values), np.zeros(len(values))
    if len(distinct := np.unique(values[known])) > 2:
        found[known] = special.ndtri(stats.rankdata(values[known]) / (known.sum() + 1))
        return found
    return found + (values > distinct.min(initial=np.inf))


@dataclass(frozen=True)
class _Rule:
    """A chain of regressions: each verified column on Z, and on the verified columns before it.

    Attributes
    ----------
    units : ndarray
        Those of the domain's rows, (N,).
    teachers, labels : ndarray, Sample
        The reviewed rows of the data that it is fitted to, and their regressors so far.
    regressors, chances, donors : ndarray
        Of each completion: its regressors, (N, K, q); its chance, (N, K); and for each column so
        far, a row of the data that has its value, (columns, N, K).
    """

    units: Array
    teachers: Array
    labels: Sample
    regressors: Array
    chances: Array
    donors: Array

    @classmethod
    def of(cls, phases: _Phases, domains: list[Any]) -> "_Rule":
        """Fit it for the first of some `domains`, to the labels of them all."""
        each = [phases.rows[label] for label in domains]
        every, size, units = np.concatenate(each), len(each[0]), phases.units
        taught = np.flatnonzero(phases.reviewed[every])
        # With labels of its own, the domain has its own level.
        is_lent = (np.arange(len(every)) >= size) & (np.sum(taught < size) >= MIN_SOURCE_LABELS)
        z = phases.z(every, domains[0])[1]
        x = np.column_stack([np.ones(len(every)), is_lent, *map(_scores, z.T)])
        weights = np.where(
            taught < size, 1.0, _SOURCES_WORTH / max(int(np.sum(taught >= size)), _SOURCES_WORTH)
        )
        labels = Sample(x[taught], 0 * weights, weights, units[every[taught]], 0 * weights)
        start = x[:size, None], np.ones((size, 1)), np.zeros((0, size, 1), dtype=int)
        rule = cls(units[each[0]], every[taught], labels, *start)
        return reduce(cls.with_column, (phases.columns[name] for name in phases.names), rule)

    def predict(self, family: Family, labels: Sample) -> tuple[Array, Array, float]:
        """Fit some labels. Give η with each row's own unit left out, its variance, and φ.

        The first two are (N, K).
        """
        fit, x = regress(family, labels, true_residuals=True), self.regressors
        place = np.searchsorted(fit.units, self.units) % len(fit.units)
        own = fit.coefficients - fit.influence[place] * (fit.units[place] == self.units)[:, None]
        variance = (x @ model_covariance(labels, fit) * x).sum(axis=2)
        return np.einsum("nkq,nq->nk", x, own), np.maximum(variance, 0), fit.dispersion

    def with_column(self, column: CleanColumn) -> "_Rule":
        """Split each completion: by a category's levels, or at three Gauss–Hermite points.

        A number is modelled by its normal scores, and takes only values that some label has. The
        chances allow for the error of the fit: for a level, by MacKay's (1992) approximation.
        """
        codes = pd.factorize(column.series(self.teachers), sort=True)[0]
        if column.has_levels or codes.max() < 2:
            first, levels = np.unique(codes, return_index=True)[1], np.eye(codes.max() + 1)[:, 1:]
            chances = np.ones((*self.chances.shape, len(levels)))
            for j in range(len(levels) - 1):  # Each level, against those after it.
                labels = replace(self.labels, outcome=1.0 * (codes == j)).take(codes >= j)
                linear, variance, _ = self.predict(FAMILIES["binomial"], labels)
                chance = special.expit(linear / np.sqrt(1 + np.pi * variance / 8))
                chances[..., j] *= chance
                chances[..., j + 1 :] *= 1 - chance[..., None]
            picks, taught = np.broadcast_to(first, chances.shape), levels[codes]
        else:
            taught, order = _scores(codes)[:, None], np.argsort(codes)
            labels = replace(self.labels, outcome=taught[:, 0])
            linear, variance, noise = self.predict(FAMILIES["gaussian"], labels)
            nodes = linear[..., None] + np.sqrt(variance + noise)[..., None] * _NODES
            places = special.ndtr(nodes) * len(order)
            picks, chances = order[np.minimum(places.astype(int), len(order) - 1)], _NODE_CHANCES
        size, width = len(self.units), picks.shape[2]
        picks = picks.reshape(size, -1)
        return replace(
            self,
            labels=replace(self.labels, design=np.hstack([self.labels.design, taught])),
            regressors=np.dstack([self.regressors.repeat(width, axis=1), taught[picks]]),
            chances=(self.chances[..., None] * chances).reshape(size, -1),
            donors=np.vstack([self.donors.repeat(width, axis=2), self.teachers[picks][None]]),
        ).thinned(_MOST_COMPLETIONS)

    def thinned(self, most: int) -> "_Rule":
        """Keep so many completions, by a systematic draw whose start follows the row's content."""
        if self.chances.shape[1] <= most:
            return self
        content = np.einsum("nk,nkq->nq", self.chances, self.regressors)
        keys = mixed_columns(content).round(9)
        of_units = np.bincount(self.units, np.sin(keys))[self.units].round(6)
        starts = ((np.lexsort((of_units, keys)).argsort() + 1) * _GOLDEN) % 1
        points = (starts[:, None] + np.arange(most)) / most
        picks = (self.chances.cumsum(axis=1)[:, None, :-1] < points[..., None]).sum(axis=2)
        rows = np.arange(len(picks))[:, None]
        return replace(
            self,
            regressors=self.regressors[rows, picks],
            chances=np.full(picks.shape, 1 / most),
            donors=self.donors[:, rows, picks],
        )


def _review(inputs: Inputs, phases: _Phases, rule: _Rule, k: int) -> Review:
    """Evaluate the completions of the k-th domain, which was assembled as if it were complete."""
    study, recipe, columns = inputs.study, inputs.recipe, phases.columns
    domain, rows, kept = study.domains[k], inputs.rows[k], np.concatenate(inputs.rows)
    own, has_outcome = (
        pd.Index(phases.rows[domain.label]).get_indexer(rows),
        phases.has_outcome[domain.label],
    )
    chances, each = rule.chances[own], rows.repeat(rule.chances.shape[1])
    taken = {name: columns[name].take(each) for name in recipe.kinds}
    for name, donors in zip(phases.names, rule.donors[:, own].reshape(-1, len(each)), strict=True):
        # A level that the target turned out to lack has no column.
        codes = pd.factorize(columns[name].series(None))[0]
        taken[name] = columns[name].take(
            np.where(np.isin(codes[donors], codes[kept]), donors, each)
        )
    design = recipe.design(recipe.values(taken, np.arange(len(each))), len(each))

    outcome, offset = np.zeros((2, inputs.n_rows))
    for other, at in zip(study.domains, inputs.rows, strict=True):
        outcome[at[: other.n_labeled]], offset[at] = other.outcome, other.offset
    outcomes, noise = np.broadcast_to(outcome[rows, None], chances.shape), 0.0
    if not has_outcome and domain.times is None:
        labels = replace(rule.labels, outcome=outcome[rule.teachers], offset=offset[rule.teachers])
        linear, _, noise = rule.predict(study.imputer, labels.take(np.isin(rule.teachers, kept)))
        outcomes = study.imputer.mean(linear[own] + offset[rows, None])
    return Review(
        *phases.z(rows, domain.label),
        designs=design.reshape(*chances.shape, -1),
        chances=chances,
        outcomes=outcomes,
        variances=noise * study.imputer.variance(outcomes),
        has_outcome=has_outcome,
        times=domain.times if has_outcome else None,
    )


def _with_reviews(
    inputs: Inputs, row_args: RowArguments, phases: _Phases, rules: Mapping[Any, _Rule]
) -> Inputs:
    """Take the labels off the rows that were completed, and give each such domain its `Review`."""
    study, recipe, domains, orders, findings = inputs.study, inputs.recipe, [], [], []
    completed = tuple(f for f in recipe.factors if set(phases.names) & set(f.columns))
    replace(recipe, factors=completed).check_factors()
    known = read_chances(row_args.label_chance, dict(zip(study.labels, inputs.rows, strict=False)))
    for k, (domain, chances) in enumerate(zip(study.domains, known, strict=True)):
        reviewed = phases.reviewed[inputs.rows[k]]
        findings += draw_findings(listing([domain.label]), chances, reviewed, domain.units)
        review = None if reviewed.all() else _review(inputs, phases, rules[domain.label], k)
        orders.append(np.argsort(~reviewed, kind="stable"))
        domains.append(
            replace(domain, chances=chances, review=review).take(orders[k], reviewed.sum())
        )
    rows = tuple(own[order] for own, order in zip(inputs.rows, orders, strict=True))
    fitted = tuple(replace(s, design=s.design[orders[0]]) for s in study.fitted)
    doubts = study.doubts + chance_doubts(findings)
    return replace(
        inputs,
        study=replace(
            study, domains=tuple(domains), fitted=fitted, doubts=doubts
        ).with_event_size(),
        index=inputs.index[orders[0]],
        variables={name: column.take(orders[0]) for name, column in inputs.variables.items()},
        origin=Origin.of(row_args, rows[0], domains[0].n_labeled),
        rows=rows,
        incomplete=None,
    )
