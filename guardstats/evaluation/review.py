"""Choosing unlabeled rows: `plan_review` those to label, `propensity_match` those to keep."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, seed_of, whole_number
from guardstats._doubts import announce, doubt, listing
from guardstats._parallel import one_blas_thread
from guardstats._typing import Array, Seed
from guardstats.baselines.results import model_of
from guardstats.data.checks import formula_findings, input_doubts
from guardstats.data.columns.frames import DOMAIN_KEY, as_frame, column
from guardstats.data.formula.coding import encode_terms
from guardstats.data.formula.recipe import labeled_rows
from guardstats.data.formula.specification import caller_scope, clean_columns, specify
from guardstats.data.inputs import Inputs
from guardstats.data.sample.domains import present_domains, refuse_too_many
from guardstats.estimators.learners.propensity import label_chances, logistic_odds
from guardstats.evaluation.allocation import Aims, Allocation, Pilot, over_both_waves, systematic
from guardstats.exceptions import DataWarning, InputError, LabelingWarning, NotApplicableError
from guardstats.model import GUARD, inputs_of
from guardstats.reports.summary import numbered, paired
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table
from guardstats.typesetting.text import fixed, general

_OTHER_BUDGETS = 0.5, 0.75, 1.5, 2, 4
# Planning is worth the trouble if it leaves at most this share of the length.
_WORTHWHILE = 0.9


def plan_review(
    model: GUARD,
    *,
    n_labels: int | None = None,
    width: float | None = None,
    aim: Any = "mean",
    alpha: float = 0.05,
) -> "ReviewPlan":
    """Choose how many of the target's rows to label, and give each its chance of review.

    A row gets a higher chance the more its label could move the aim, as the sources and any first
    wave of labels foretell. Fit afterwards with ``label_chance=``. Then the intervals hold however
    poor that forecast was.

    Parameters
    ----------
    model : GUARD
        A linear, logistic or Poisson model, as it will be fitted. Its target may have no label, or
        a first wave that was drawn at random or by its `label_chance`. With `groups`, whole
        clusters are drawn. If a covariate is `verified`, it may have a `status`.
    n_labels : int, optional
        How many more rows can be reviewed.
    width : float, optional
        In its place: the whole length that the aim's interval should have. For the mean it is in
        the outcome's units, and otherwise on the link's scale.
    aim : str or list of str
        "mean", "prediction", or the names of coefficients. Of several, the lengths are those of the
        longest interval. For "prediction" they are the root mean square over the target's rows.
    alpha : float
        One less the confidence level.

    Returns
    -------
    ReviewPlan
        Call its ``summary()``, and then ``draw()``.
    """
    inputs, alpha = inputs_of(model_of(model)[0]), error_level(alpha)
    _check_model(inputs)
    if (n_labels is None) == (width is None):
        raise InputError("Pass either n_labels, the budget, or width, the interval's length.")
    study, target = inputs.study, inputs.study.target
    with one_blas_thread():
        pilot = None if target.review else Pilot.of(study)
        scaled, unit = not pilot or pilot.scaled, np.unique(target.units, return_inverse=True)[1]
        sizes, first = np.bincount(unit), label_chances(study, target)
        cost = np.bincount(unit[target.n_labeled :], minlength=len(sizes)).astype(float)
        about = sizes, cost, np.bincount(unit, first) / sizes, study
        allocation = Allocation.of(Aims.of(study, pilot, aim, unit), *about)
        if n_labels is None:
            n_labels = _budget(allocation, scaled, width, alpha)
        if whole_number("n_labels", n_labels, 1) > allocation.n_unlabeled:
            raise InputError(
                f"n_labels is {n_labels:,}, but the target has only {allocation.n_unlabeled:,} "
                "unlabeled rows with every covariate. Lower it."
            )
        return ReviewPlan(inputs, allocation, unit, first, int(n_labels), alpha, scaled)


def _check_model(inputs: Inputs) -> None:
    study, recipe = inputs.study, inputs.recipe
    is_followed = bool(study.target.review and study.target.review.has_outcome)
    unserved = {
        "status, unless only a covariate is verified": "status" in recipe.roles and not is_followed,
        "strata": "strata" in recipe.roles,
        "counts of people: give it a row for each person": recipe.grouped,
        "candidates: put the chosen terms in the formula": study.has_candidates,
    }
    for what in (what for what, is_used in unserved.items() if is_used):
        raise NotApplicableError(f"plan_review cannot plan for a model with {what}.")
    if study.target.n_labeled == study.target.n_rows:
        raise InputError("Every row of the target has a label, so there is nothing to review.")
    if not inputs.index.is_unique:
        raise InputError(
            "The target's index repeats, so it cannot say which rows to review. Build the model "
            "from data.reset_index(drop=True)."
        )
    index, is_one_frame = inputs.origin.index, recipe.name_of("domain") != DOMAIN_KEY
    if is_one_frame and not index.is_unique and index.isin(inputs.index).sum() > len(inputs.index):
        raise InputError(
            "Other rows of the data have the target's index labels, so assigning the chances or "
            "the labels would reach those too. Build the model from data.reset_index(drop=True)."
        )
    n_missing = study.target.n_missing
    announce(
        doubt(
            DataWarning,
            [f"{n_missing:,}"] if n_missing else [],
            "{} of the target's rows lack a covariate, so they get no chance of a review, and no "
            "later imputation can bring them back. To cover them, fill in the covariates first.",
        )
    )


def _budget(allocation: Allocation, scaled: bool, width: Any, alpha: float) -> int:
    if not (isinstance(width, Real) and float(width) > 0):
        raise InputError(f"width must be a positive length; got {width!r}.")
    if not scaled:
        raise InputError(
            "A table of coefficients does not tell the outcome's variance, so no length can be "
            "foretold. Pass n_labels, or a fitted model, or label a first wave."
        )
    if (budget := allocation.budget_for(float(width), allocation.planned, alpha)) is None:
        least = allocation.length(allocation.even(allocation.n_unlabeled), alpha)
        raise InputError(
            f"No number of labels gives a width of {width:g}. With all {allocation.n_unlabeled:,} "
            f"unlabeled rows of the target reviewed, it would be about {least:.3g}."
        )
    return budget


class ReviewPlan:
    """Which rows to review, as returned by :func:`plan_review`.

    Attributes
    ----------
    chances : Series
        Each of the target's rows' chance of a label, over this wave and any earlier one. It has the
        data's index, and lacks the rows that the model dropped.
    """

    def __init__(
        self,
        inputs: Inputs,
        allocation: Allocation,
        unit: Array,
        first: Array,
        n_labels: int,
        alpha: float,
        scaled: bool,
    ) -> None:
        target, order = inputs.study.target, np.argsort(inputs.origin.positions)
        self._allocation, self._second = allocation, allocation.planned(n_labels)
        self._n_labels, self._alpha, self._scale = n_labels, alpha, 1.0 if scaled else np.nan
        self._n_labeled, self._clustered = target.n_labeled, inputs.study.sampling.clustered
        unlabeled = order[order >= target.n_labeled]
        self._unlabeled, self._unit = inputs.index[unlabeled], unit[unlabeled]
        both = np.minimum(over_both_waves(first, self._second[unit]), 1.0)
        self.chances = pd.Series(both[order], inputs.index[order], name="chance")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def draw(self, rng: Seed = 0) -> pd.Index:
        """Draw the rows to review, systematically from a random start.

        Draw once: to choose among several draws would change the chances.

        Parameters
        ----------
        rng : int, Generator or None
            The seed.

        Returns
        -------
        Index
            Their labels in the data. They are `n_labels` rows; with clusters, about as many.
        """
        chances = self._second * (self._allocation.cost > 0)
        names = np.zeros(len(chances), dtype=np.uint64)
        np.add.at(names, self._unit, pd.util.hash_pandas_object(self._unlabeled).to_numpy())
        random = np.random.default_rng(seed_of(rng))
        drawn = systematic(chances, self._allocation.score, names, random)
        return self._unlabeled[drawn[self._unit]]

    def _lengths(self) -> pd.DataFrame:
        allocation, own = self._allocation, self._n_labels
        others = np.clip(np.round(np.multiply(_OTHER_BUDGETS, own)), 1, allocation.n_unlabeled)
        budgets = pd.Index(list(dict.fromkeys([own, *others.astype(int)])), name="n_labels")
        designs = {"planned": allocation.planned, "random": allocation.even}
        lengths = {
            k: [allocation.length(f(n), self._alpha) for n in budgets] for k, f in designs.items()
        }
        return pd.DataFrame(lengths, budgets).replace(np.inf, np.nan)

    def summary_frame(self) -> pd.DataFrame:
        """Give the expected length of the aim's interval, for several budgets.

        Returns
        -------
        DataFrame
            By ``n_labels``, the plan's own first: ``planned`` and ``random``. They are NaN if the
            labels would be too few, or the outcome's variance is unknown.
        """
        return self._lengths() * self._scale

    def _advice(self, planned: float, random: float) -> str:
        if np.isnan(planned + random):
            return "So few labels or clusters give no useful interval. Raise n_labels."
        if planned > _WORTHWHILE * random:
            return "Planning is not worth the trouble: a review at random does about as well."
        allocation = self._allocation
        same = allocation.budget_for(planned * (1 + 1e-9), allocation.even, self._alpha)
        return (
            f"Planning is worth the trouble: the interval is {100 * (1 - planned / random):.0f}% "
            f"shorter, which at random would take {same or allocation.n_unlabeled:,} labels."
        )

    def summary(self) -> Summary:
        """Lay out the expected lengths, and say whether planning is worth the trouble.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        frame, chances = self._lengths(), self.chances
        left = [("Aim", self._allocation.aims.name), ("To review", f"{self._n_labels:,}")]
        left.append(("Chances", f"{chances.min():.2g} to {chances.max():.2g}"))
        right = [("Target rows", f"{len(chances):,}"), ("Labeled already", f"{self._n_labeled:,}")]
        rows = [
            [f"{n:,}", *(general(v * self._scale, 3) for v in pair), fixed(pair[0] / pair[1], 2)]
            for n, *pair in frame.itertuples()
        ]
        basis = "the sources" if self._allocation.borrows else "the first wave"
        notes = [
            f"These are expected lengths of the aim's {100 * (1 - self._alpha):g}% interval. "
            f"They rest on {basis}, and so do the "
            "chances. The final interval does not.",
            "Review the rows of draw(), and then fit with the chances as label_chance=.",
        ]
        if self._clustered:
            notes.append("Whole clusters are drawn, so the number of rows varies a little.")
        if np.isnan(self._scale):
            notes.append(
                "The sources do not tell the outcome's variance, so the lengths are blank."
            )
        tables = [
            paired(left, right),
            Table([["labels", "planned", "random", "ratio"]], rows, "rrrr"),
        ]
        return Summary(
            Document("Review Plan", tables, [*numbered(notes), self._advice(*frame.iloc[0])])
        )


def nearest_without_replacement(seekers: Array, candidates: Array, n_matches: int) -> Array:
    """Give each seeker in turn its nearest free candidate, for `n_matches` rounds.

    Returns the seeker of each candidate, or -1. Going by rounds shares out scarce candidates.
    """
    order = np.argsort(candidates, kind="stable")
    values = [-np.inf, *candidates[order].tolist(), np.inf]
    # Two union-find forests skip over the taken candidates, downwards and upwards.
    below, above = list(range(len(values))), list(range(len(values)))

    def free(links: list[int], i: int) -> int:
        while links[i] != i:
            links[i] = links[links[i]]
            i = links[i]
        return i

    owner = np.full(len(candidates), -1)
    places = np.searchsorted(values, seekers).tolist()
    for turn in range(min(len(candidates), n_matches * len(seekers))):
        seeker = turn % len(seekers)
        low, high = free(below, places[seeker] - 1), free(above, places[seeker])
        best = low if seekers[seeker] - values[low] <= values[high] - seekers[seeker] else high
        below[best], above[best] = best - 1, best + 1
        owner[order[best - 1]] = seeker
    return owner


def propensity_match(
    formula: str,
    data: Any,
    *,
    domain: Any = None,
    n_matches: int = 20,
    rng: Seed = 0,
    eval_env: Any = 0,
) -> pd.DataFrame:
    """Keep the labeled rows, and the unlabeled rows nearest to them in labeling propensity.

    This changes the population to one that resembles the labeled rows. To keep the population
    as it is, use ``labeling="mar"`` instead.

    Parameters
    ----------
    formula : str
        A row is labeled if it has the outcome; the terms enter a logistic regression. A missing
        covariate is filled with its mean and marked by an indicator.
    data : DataFrame
        The rows.
    domain : str, optional
        Match within each value of this column. Rows with no value are left out.
    n_matches : int
        Unlabeled rows for each labeled row, without replacement.
    rng : int, Generator or None
        The seed of the order in which labeled rows choose.
    eval_env : int
        As in :meth:`GUARD.from_formula`.

    Returns
    -------
    DataFrame
        The rows kept, in their order.
    """
    n_matches, random = whole_number("n_matches", n_matches, 1), np.random.default_rng(seed_of(rng))
    frame = as_frame(data)
    specification = specify(formula, frame, caller_scope(eval_env), None, None)
    if specification.non_events is not None:
        raise InputError("Matching needs a row for each person, and one outcome; got two counts.")
    columns = clean_columns(specification)
    labeled = labeled_rows(specification.outcome, columns)
    suspect = formula_findings(specification, columns, np.ones(len(frame), dtype=bool))
    x = encode_terms(specification, columns, np.arange(len(frame)))
    if x.shape[1] == 0 or not labeled.any():
        raise InputError("Matching needs labeled rows, and at least one covariate in the formula.")
    values = (
        pd.Series(["the data"] * len(frame)) if domain is None else column(frame, domain, "domain")
    )
    codes, labels, findings = present_domains(values, np.ones(len(frame), dtype=bool))
    refuse_too_many(codes, len(labels) - 1)
    keep, short = labeled & (codes >= 0), []
    for code, label in enumerate(labels):
        rows = np.flatnonzero(codes == code)
        has = labeled[rows]
        if (~has).sum() < n_matches * has.sum():
            short.append(f"{listing([label])} has {(~has).sum():,} for {has.sum():,} labels")
        if has.any() and not has.all():
            score = logistic_odds(x[rows], has, None, 0)(x[rows])
            owner = nearest_without_replacement(
                random.permutation(score[has]), score[~has], n_matches
            )
            keep[rows[~has][owner >= 0]] = True
    template = "Too few unlabeled rows to choose among, so all are kept: {}. Lower n_matches."
    announce(input_doubts(suspect, findings) + doubt(LabelingWarning, short, template))
    return frame.iloc[np.flatnonzero(keep)].copy()
