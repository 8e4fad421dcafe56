"""One estimate for each site, beside its own; how far the sites differ; and their warnings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from guardstats._doubts import Doubt, collecting, doubt, listing
from guardstats._typing import Array
from guardstats.data.formula.recipe import Recipe
from guardstats.data.formula.syntax import describe
from guardstats.data.limits import MAX_SOURCES
from guardstats.exceptions import DataWarning, FailedSiteWarning, InputError
from guardstats.inference.laws import ESTIMANDS, Inference, Student
from guardstats.inference.quantity import Quantity
from guardstats.reports.selection import is_same_choice
from guardstats.results.base import Results, fit_of, inference_of
from guardstats.results.guard import GUARDResults, record_of
from guardstats.results.pooling import same_state
from guardstats.results.prediction import quantities_of

# The fit's estimate with each estimand's limits; the site's own with its t limits; and that one on
# the scale of its interval, with its standard error and degrees of freedom.
COLUMNS = [
    *("estimate", "guard_lower", "guard_upper", "target_lower", "target_upper"),
    *("own", "own_lower", "own_upper"),
    *("center", "error", "freedom"),
]


def every_site(sites: Iterable[Any]) -> str:
    """List sites, none left out."""
    return listing(sites, MAX_SOURCES + 1)


def by_kind(of_sites: Mapping[Any, Iterable[Doubt]]) -> tuple[Doubt, ...]:
    """Name the sites that have each kind of warning, with the first one's messages."""
    kinds: dict[str, dict[Any, dict[str, None]]] = {}
    for site, doubts in of_sites.items():
        for found in (found for found in doubts if not found.is_note):
            kinds.setdefault(found.kind, {}).setdefault(site, {})[found.message] = None
    merged = []
    for kind, sites in kinds.items():
        (first, messages), *_ = sites.items()
        is_same = all(own == messages for own in sites.values())
        lead = (
            ":" if is_same else f". Each one's summary has its own message. At {listing([first])}:"
        )
        merged.append(Doubt(kind, f"At {every_site(sites)}{lead} {' '.join(messages)}"))
    return tuple(merged)


def failure_doubts(failed: Mapping[Any, str], what: str = "fitted") -> tuple[Doubt, ...]:
    """Name the sites that failed, with each cause once."""
    causes = [
        f"{every_site(site for site in failed if failed[site] == cause)}: {cause}"
        for cause in dict.fromkeys(failed.values())
    ]
    template = f"Some sites could not be {what}, and are left out. {{}}"
    return doubt(FailedSiteWarning, [" ".join(causes)] if causes else [], template)


@dataclass(frozen=True)
class SiteEstimates:
    """Of s sites: a `table`, (s, 11), with the `COLUMNS`, and the `doubts` of its estimates.

    A coefficient also has the `pvalues`, (s,), of its exact intervals.
    """

    table: Array
    doubts: tuple[Doubt, ...]
    pvalues: Array | None = None

    @classmethod
    def of_averages(
        cls, fits: Mapping[Any, GUARDResults], time: Any, alpha: float
    ) -> "SiteEstimates":
        """Average over each site's rows."""
        rows, doubts = [], dict[Any, list[Doubt]]()
        for site, results in fits.items():
            with collecting() as doubts[site]:
                rows.append(_average(results, time, alpha))
        return cls(np.array(rows), by_kind(doubts))

    @classmethod
    def of_saved(cls, fits: Mapping[Any, GUARDResults], time: Any, table: Array) -> "SiteEstimates":
        """Take a file's averages. What is doubtful about their time needs no rows."""
        doubts = dict[Any, list[Doubt]]()
        for site, results in fits.items():
            with collecting() as doubts[site]:
                fit_of(results).response(time)
        return cls(table, by_kind(doubts))

    @classmethod
    def of_term(cls, fits: Mapping[Any, GUARDResults], term: str, alpha: float) -> "SiteEstimates":
        """Take one coefficient. A site that lacks it has NaN."""
        table, known = np.full((len(fits), len(COLUMNS)), np.nan), dict[str, None]()
        pvalues = np.full(len(fits), np.nan)
        for i, results in enumerate(fits.values()):
            fit = fit_of(results)
            known |= dict.fromkeys(fit.recipe.names[fit.family.terms])
            if term in fit.recipe.names[fit.family.terms]:
                found = fit.contrasts(fit.axes[[fit.recipe.names.index(term)]])
                table[i] = _row(found, inference_of(results), alpha)
                (pvalues[i],) = inference_of(results).pvalues(found, "target")
        if term not in known:
            raise InputError(f"term must be one of {listing(known, 30)}; got {term!r}.")
        _require_one_meaning(fits, term)
        first, *others = (fit_of(results).recipe.chosen for results in fits.values())
        doubts = doubt(
            DataWarning,
            [] if all(is_same_choice(first, other) for other in others) else [repr(term)],
            "Each site made its own terms of the candidates, so {} is adjusted for different "
            "things, which adds to the spread. To compare sites, put those terms in the formula.",
        )
        return cls(table, doubts, pvalues)

    def answers(self) -> pd.DataFrame:
        """Give GUARD's estimate with the union, and the site's own with its exact interval."""
        names = {
            **{f"guard_{side}": side for side in ("lower", "upper")},
            **{f"target_{side}": f"own_{side}" for side in ("lower", "upper")},
        }
        frame = pd.DataFrame(self.table, columns=COLUMNS)[["estimate", "own", *names]]
        frame = frame.rename(columns=names)
        return frame if self.pvalues is None else frame.assign(pvalue=self.pvalues)

    def heterogeneity(self, chosen: Array) -> dict[str, float]:
        """Give Cochran's test, and Paule and Mandel's spread τ on the link's scale, for some sites.

        With w = 1/(v + τ²), Q(τ) = Σw(y − ȳ)². The test takes Q(0), and τ makes Q its degrees of
        freedom. Each variance v is raised by the square of t over z, since few labels give a poor
        one.
        """
        y, error, freedom = self.table[chosen & (self.table[:, -2] > 0), -3:].T
        if (df := len(y) - 1) < 1:
            return dict.fromkeys(("spread", "statistic", "df", "pvalue"), np.nan)
        variances = (error * special.stdtrit(freedom, 0.975) / special.ndtri(0.975)) ** 2

        def statistic(spread: float) -> float:
            weights = 1 / (variances + spread**2)
            return float(weights @ (y - np.average(y, weights=weights)) ** 2)

        found, spread = statistic(0.0), 0.0
        if found > df:
            most = 2 * y.std(ddof=1)
            spread = optimize.brentq(lambda s: statistic(s) - df, 0, most, xtol=1e-9 * most)
        return {"spread": spread, "statistic": found, "df": df, "pvalue": special.chdtrc(df, found)}


def _row(found: Quantity, inference: Inference, alpha: float) -> Array:
    """Give the `COLUMNS` of one number."""
    limits = (inference.limits(found, alpha, estimand) for estimand in ESTIMANDS)
    row = np.hstack(
        [
            found.estimates,
            *map(np.ravel, limits),
            found.own_estimates,
            *Student().interval(found, alpha),
        ]
    )
    if not found.owns:
        return np.append(row, np.full(3, np.nan))
    own = found.owns[-1]
    return np.hstack([row, own.values, own.errors, own.freedom])


def _average(results: GUARDResults, time: Any, alpha: float) -> Array:
    """Give a site's row of the table; with time at risk, for each unit of that."""
    average: Any = results.get_prediction(average=True, times=time)
    fit, (found,) = fit_of(results), quantities_of(average)
    with collecting():
        row = _row(found, fit.response(time).inference(inference_of(results)), alpha)
    target = fit.inputs[0].study.target
    exposure = np.average(np.exp(fit.family.log_exposure(target.offset)), weights=target.weights)
    row[: COLUMNS.index("center")] /= exposure
    row[COLUMNS.index("center")] -= np.log(exposure)
    return row


def _reference(levels: tuple[Any, ...], contrast: Array) -> tuple[Any, ...]:
    """Give the levels that a factor's coefficients are measured from."""
    is_indicator = np.isin(contrast, (0, 1)).all() and (contrast.sum(axis=0) == 1).all()
    return tuple(compress(levels, np.abs(contrast).sum(axis=1) == 0)) if is_indicator else levels


def _meaning(recipe: Recipe, term: str) -> dict[str, Any]:
    """Give the reference levels, centres, scales and knots on which a coefficient depends."""
    own = set([b for b in recipe.terms for _ in range(b.width)][recipe.names.index(term)].term)
    found: dict[str, Any] = {}
    for block in (block for block in recipe.terms if block.term and own <= set(block.term)):
        for i, contrast in zip(block.factors, block.contrasts, strict=True):
            factor = recipe.factors[i]
            is_only_centred = i in own and set(describe(factor.code).functions) == {"center"}
            entry = found.setdefault(factor.name, {"reference": ()})
            entry["state"] = {} if is_only_centred else factor.transforms
            if contrast is not None:
                entry["reference"] += _reference(factor.levels or (), contrast)
    return found


def usual_first(fits: Mapping[Any, Results]) -> list[Any]:
    """Order the sites: first those with every first level, then by their terms and sources."""
    recipes = {site: fit_of(results).recipe for site, results in fits.items()}
    later = {(f.name, v) for r in recipes.values() for f in r.factors for v in (f.levels or ())[1:]}

    def rank(site: Any) -> tuple[int, int, int]:
        lacks = sum((f.name, f.levels[0]) in later for f in recipes[site].factors if f.levels)
        fit = fits[site]
        size = len(record_of(fit).evidence.labels) if isinstance(fit, GUARDResults) else 0
        return lacks, -len(recipes[site].names), -size

    return sorted(fits, key=rank)


def coefficients(fits: Mapping[Any, Results]) -> dict[Any, dict[str, float]]:
    """Give each site's, the usual site first; NaN where a name means something else than there."""
    usual: dict[str, Any] = {}
    found: dict[Any, dict[str, float]] = {}
    for site in usual_first(fits):
        fit, found[site] = fit_of(fits[site]), {}
        for term, value in zip(fit.recipe.names, fit.params, strict=True):
            meaning = _meaning(fit.recipe, term)
            is_usual = same_state(usual.setdefault(term, meaning), meaning)
            found[site][term] = value if is_usual else np.nan
    return found


def _require_one_meaning(fits: Mapping[Any, GUARDResults], term: str) -> None:
    """Refuse a coefficient that sites define differently, as when one lacks a level."""
    recipes = (fit_of(results).recipe for results in fits.values())
    if any(t.name == term and t.is_sum for r in recipes for t in r.chosen.terms):
        raise InputError(
            f"{term!r} is another sum of the candidates at each site, so its coefficients cannot "
            "be compared. Choose a term of the formula."
        )
    values = {site: own[term] for site, own in coefficients(fits).items() if term in own}
    if odd := [site for site, value in values.items() if np.isnan(value)]:
        raise InputError(
            f"{term!r} has different reference levels, centres or knots at "
            f"{listing([*values][:1])} and at {listing(odd)}, since their fits use different rows. "
            "Fix those in the formula, as in I(age - 60), with a reference level that every site "
            "has; or see overall()."
        )
