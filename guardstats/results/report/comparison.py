"""Several fits side by side."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, whole_number
from guardstats._doubts import label_text, listing
from guardstats.design.sample.domains import as_list
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.results.base import Results, fit_of
from guardstats.results.effects.table import Effects, is_outside, layout_of, printed_frame
from guardstats.results.report.ratios import exponential, ratio_name, without_steps
from guardstats.results.selection import is_same_choice
from guardstats.typesetting.numbers import Number, general, ratio_cells, to_precision
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table

_COVERS = {
    "guard": "the blend of target and sources, not for the target's own coefficient",
    "guided": "the target only if it differs from the sources as they differ among themselves",
    "target": "the target's own coefficient",
}


def compare(
    fits: Mapping[str, Any] | Sequence[Any],
    *,
    labels: Mapping[str, str] | None = None,
    terms: Sequence[str] | None = None,
    alpha: float = 0.05,
    exponentiate: bool = False,
    digits: int = 2,
    title: str = "",
) -> Summary:
    """Set several fits side by side, each cell as "estimate (lower, upper)".

    Parameters
    ----------
    fits : dict or list
        GUARD, baseline or statsmodels results; a dict's keys head the columns. Or the effects
        from each one's ``get_effects``: `terms` then picks measures, and `labels` renames values
        and subgroups.
    labels : dict, optional
        New names for terms, such as ``{"sex[T.Male]": "Male"}``.
    terms : list of str, optional
        The terms to show, in order; by default all, but the steps of a baseline hazard.
    alpha : float
        One less the confidence level.
    exponentiate : bool
        Give odds, risk, rate or hazard ratios in place of their logarithms.
    digits : int
        Each row is rounded so that its shortest interval's half-length has this many digits.
    title : str
        A title.

    Returns
    -------
    Summary
        With ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv`` and ``as_text``.
    """
    alpha, digits = error_level(alpha), whole_number("digits", digits, 1)
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise InputError("fits must be a list or a dict with at least one fitted model.")
    named = fits if isinstance(fits, Mapping) else {f"({i})": f for i, f in enumerate(fits, 1)}
    if any(isinstance(fit, Effects) for fit in named.values()):
        return _compare_effects(named, dict(labels or {}), terms, alpha, digits, title)
    frames = [_estimates(name, fit, alpha) for name, fit in named.items()]
    known = list(dict.fromkeys(term for frame in frames for term in frame.index))
    shown = [
        without_steps(frame, fit_of(fit)) if isinstance(fit, Results) else frame
        for frame, fit in zip(frames, named.values(), strict=True)
    ]
    labels = {} if labels is None else dict(labels)
    terms = [] if terms is None else as_list(terms)
    unknown = [term for term in (*labels, *terms) if term not in known]
    if unknown:
        raise InputError(f"No fit has the term {listing(unknown)}. The terms are {listing(known)}.")
    rows = [
        [label_text(labels.get(term, term)), *_cells(frames, term, digits, exponentiate)]
        for term in terms or dict.fromkeys(term for frame in shown for term in frame.index)
    ]
    kinds = {str(name): _kind(fit, exponentiate) for name, fit in named.items()}
    differ = len(set(kinds.values())) > 1
    header = [f"{name}, {kind}" if differ else name for name, kind in kinds.items()]
    kind = "estimate" if differ else next(iter(kinds.values()))
    notes = [f"{kind.capitalize()} ({100 * (1 - alpha):g}% interval)."]
    notes += [
        f"Intervals of {name} are for {_COVERS[_promise(fit)]}."
        for name, fit in named.items()
        if getattr(fit, "estimand", None) in _COVERS
    ]
    notes += _conflicts(named, [frame[frame.index.isin(terms or known)] for frame in frames])
    choices = [fit_of(fit).recipe.chosen for fit in named.values() if isinstance(fit, Results)]
    if any(
        not is_same_choice(one, other) for one, other in pairwise(c for c in choices if c.terms)
    ):
        notes.append(
            "The fits made different terms of their candidates, so they adjust for different "
            "things. To give a comparator a fit's terms, pass it the results, not the model."
        )
    table = Table([["", *header]], rows, "l" + "r" * len(frames))
    return Summary(Document(title, [table], notes))


def _compare_effects(
    named: Mapping[str, Any],
    labels: dict[Any, str],
    measures: Any,
    alpha: float,
    digits: int,
    title: str,
) -> Summary:
    if not all(isinstance(effects, Effects) for effects in named.values()):
        raise InputError("fits must be all effects or all fits. Call get_effects on each.")
    layout, *others = layouts = [layout_of(effects) for effects in named.values()]
    if len({(one.exposure.name, one.exposure.reference, one.by) for one in layouts}) > 1:
        raise InputError("The effects must have the same exposure, reference and by.")
    names = {m: name for m, name in layout.names.items() if all(m in o.names for o in others)}
    measures = list(names) if measures is None else as_list(measures)
    if unknown := [measure for measure in measures if measure not in names]:
        raise InputError(
            f"terms has {listing(unknown)}. For effects, choose from {listing(names)}."
        )
    frames, rows = [printed_frame(effects, alpha).iloc[:, :3] for effects in named.values()], []
    for measure in measures:
        parts = [frame.xs(measure, level="measure") for frame in frames]
        keys = dict.fromkeys(
            key
            for part in parts
            for key in part.index.to_frame().itertuples(index=False, name=None)
        )
        for key in (k for k in keys if measure == "mean" or k[-1] != layout.exposure.reference):
            cells = _cells(parts, key if key[1:] else key[0], digits, exponentiate=False)
            place = ": ".join(label_text(labels.get(part, part)) for part in key)
            own = {one.names[measure] for one in layouts}
            rows.append([own.pop() if len(own) == 1 else measure, place, *cells])
    notes = [f"Estimate ({100 * (1 - alpha):g}% interval)."]
    notes += [f"{name}: {one.promise}" for name, one in zip(named, layouts, strict=True)]
    notes += _conflicts(named, [f[f.index.isin(measures, level="measure")] for f in frames])
    header = ["", layout.exposure.name, *map(str, named)]
    return Summary(Document(title, [Table([header], rows, "ll" + "r" * len(named))], notes))


def _conflicts(names: Iterable[Any], frames: Sequence[pd.DataFrame]) -> list[str]:
    """Name each fit's estimates that lie outside their own intervals."""
    found = ([key for key, *row in frame.itertuples() if is_outside(row)] for frame in frames)
    return [
        f"In {name}, {listing(outside)} is outside its interval: the labels and the sources "
        "conflict."
        for name, outside in zip(names, found, strict=True)
        if outside
    ]


def _promise(fit: Any) -> str:
    is_guided = fit.estimand == "guard" and fit.provenance["options"]["penalty"] == "guided"
    return "guided" if is_guided else fit.estimand


def _kind(fit: Any, exponentiate: bool) -> str:
    if isinstance(fit, Results):
        return ratio_name(fit_of(fit), exponentiate) or "estimate"
    if not exponentiate:
        return "estimate"
    model = getattr(fit, "model", None)
    link = type(getattr(getattr(model, "family", None), "link", model)).__name__.lower()
    if link not in ("log", "poisson"):
        return {"logit": "odds ratio", "phreg": "hazard ratio"}.get(link, "exp(coef)")
    timed = any(getattr(model, name, None) is not None for name in ("offset", "exposure"))
    return "risk ratio" if np.isin(fit.model.endog, (0, 1)).all() and not timed else "rate ratio"


def _estimates(name: str, fit: Any, alpha: float) -> pd.DataFrame:
    if not hasattr(fit, "params") or not hasattr(fit, "conf_int"):
        raise InputError(f"Fit {name} has no params and conf_int. Pass results, from .fit().")
    try:
        limits = np.asarray(fit.conf_int(alpha))
    except NotApplicableError:
        limits = np.full((len(fit.params), 2), np.nan)
    index = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    return pd.DataFrame(np.column_stack([fit.params, limits]), index=index)


def _cells(frames: Sequence[pd.DataFrame], term: Any, digits: int, exponentiate: bool) -> list[str]:
    values = [frame.loc[term].to_numpy() if term in frame.index else None for frame in frames]
    halves = [(v[2] - v[1]) / 2 for v in values if v is not None and v[2] > v[1]]
    cells = []
    for triple in values:
        if triple is None:
            cells.append("")
            continue
        estimate, lower, upper = (
            to_precision(triple, min(halves), digits)
            if halves
            else [general(float(v)) for v in triple]
        )
        if exponentiate:
            estimate, lower, upper = ratio_cells(
                exponential(triple), min(halves, default=1), digits + 1
            )
        cells.append(Number(f"{estimate} ({lower}, {upper})" if lower else estimate))
    return cells
