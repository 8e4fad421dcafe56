"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from guardstats._arguments import error_level, one_of, whole_number
from guardstats._doubts import label_text, listing
from guardstats.data.sample.domains import as_list
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.reports.answers import (
    COLUMNS,
    NAMES,
    coefficient_answers,
    distinct_answers,
    exponential,
    promises,
    ratio_name,
    without_steps,
)
from guardstats.reports.selection import is_same_choice
from guardstats.results.base import Results, fit_of, inference_of
from guardstats.results.effects import Effects, effect_answers, layout_of
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table
from guardstats.typesetting.text import Number, general, ratio_cells, to_precision


def compare(
    fits: Mapping[str, Any] | Sequence[Any],
    *,
    labels: Mapping[str, str] | None = None,
    terms: Sequence[str] | None = None,
    alpha: float = 0.05,
    exponentiate: bool = False,
    digits: int = 2,
    title: str = "",
    estimand: Literal["guard", "target"] | None = None,
) -> Summary:
    """Set several fits side by side, each cell as "estimate (lower, upper)".

    A fit that borrows has a column for each of its two answers, as in its summary.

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
    estimand : {"guard", "target"}, optional
        Of those two, show only GUARD's, or only that of the target alone.

    Returns
    -------
    Summary
        With ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv`` and ``as_text``.
    """
    alpha, digits = error_level(alpha), whole_number("digits", digits, 1)
    one_of("estimand", estimand, (None, *NAMES))
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise InputError("fits must be a list or a dict with at least one fitted model.")
    named = fits if isinstance(fits, Mapping) else {f"({i})": f for i, f in enumerate(fits, 1)}
    if any(isinstance(fit, Effects) for fit in named.values()):
        return _compare_effects(named, dict(labels or {}), terms, alpha, digits, title, estimand)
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
    kinds = [_kind(fit, exponentiate) for fit in named.values()]
    differ = len(set(kinds)) > 1
    titles = [f"{n}, {kind}" if differ else n for n, kind in zip(named, kinds, strict=True)]
    header, columns = _columns(titles, frames, estimand)
    rows = [
        [label_text(labels.get(term, term)), *_cells(columns, term, digits, exponentiate)]
        for term in terms or dict.fromkeys(term for frame in shown for term in frame.index)
    ]
    kind = "estimate" if differ else kinds[0]
    notes = [f"{kind.capitalize()} ({100 * (1 - alpha):g}% interval)."]
    notes += _by_fit(
        {n: promises(inference_of(fit)) for n, fit in named.items() if isinstance(fit, Results)}
    )
    choices = [fit_of(fit).recipe.chosen for fit in named.values() if isinstance(fit, Results)]
    if any(
        not is_same_choice(one, other) for one, other in pairwise(c for c in choices if c.terms)
    ):
        notes.append(
            "The fits made different terms of their candidates, so they adjust for different "
            "things. To give a comparator a fit's terms, pass it the results, not the model."
        )
    table = Table([["", *header]], rows, "l" + "r" * len(header))
    return Summary(Document(title, [table], notes))


def _compare_effects(
    named: Mapping[str, Any],
    labels: dict[Any, str],
    measures: Any,
    alpha: float,
    digits: int,
    title: str,
    estimand: str | None,
) -> Summary:
    if not all(isinstance(effects, Effects) for effects in named.values()):
        raise InputError("fits must be all effects or all fits. Call get_effects on each.")
    layout, *others = layouts = [layout_of(effects) for effects in named.values()]
    if len({(one.exposure.name, one.exposure.reference, one.by) for one in layouts}) > 1:
        raise InputError("The effects must have the same exposure, reference and by.")
    if len({one.has_times for one in layouts}) > 1:
        raise InputError("The effects must all be at one time, or all at a list of times.")
    names = {m: name for m, name in layout.names.items() if all(m in o.names for o in others)}
    measures = list(names) if measures is None else as_list(measures)
    if unknown := [measure for measure in measures if measure not in names]:
        raise InputError(
            f"terms has {listing(unknown)}. For effects, choose from {listing(names)}."
        )
    answers = [effect_answers(effects, alpha) for effects in named.values()]
    (titles, frames), rows = _columns(list(named), answers, estimand), []
    for measure in measures:
        parts = [frame.xs(measure, level="measure") for frame in frames]
        keys = dict.fromkeys(
            key
            for part in parts
            for key in part.index.to_frame().itertuples(index=False, name=None)
        )
        for key in (k for k in keys if measure == "mean" or k[-1] != layout.exposure.reference):
            cells = _cells(parts, key if key[1:] else key[0], digits, exponentiate=False)
            time, at = (key[:1], key[1:]) if layout.has_times else ((), key)
            place = ": ".join(label_text(labels.get(part, part)) for part in at)
            own = {one.names[measure] for one in layouts}
            rows.append(
                [own.pop() if len(own) == 1 else measure, *map(label_text, time), place, *cells]
            )
    notes = [f"Estimate ({100 * (1 - alpha):g}% interval)."]
    notes += _by_fit({name: one.promises for name, one in zip(named, layouts, strict=True)})
    header = ["", *(["time"] if layout.has_times else []), layout.exposure.name]
    table = Table([header + titles], rows, "l" * len(header) + "r" * len(titles))
    return Summary(Document(title, [table], notes))


def _columns(
    names: Sequence[Any], answers: Sequence[pd.DataFrame], estimand: str | None
) -> tuple[list[str], list[pd.DataFrame]]:
    """Give a title, and estimates with their limits, for each answer that is shown."""
    titles, columns = [], []
    for name, frame in zip(names, answers, strict=True):
        found = distinct_answers(frame)
        for kind, numbers in found.items():
            if len(found) == 1 or estimand in (None, kind):
                is_second = len(found) > 1 and kind == "target"
                titles.append(f"{name}, {NAMES['target']}" if is_second else str(name))
                columns.append(pd.DataFrame(numbers, frame.index))
    return titles, columns


def _by_fit(said: Mapping[Any, Sequence[str]]) -> list[str]:
    """Give each note once, after the fits that it is about, unless there is no other."""
    notes = dict.fromkeys(note for own in said.values() for note in own)
    if len(notes) == 1:
        return list(notes)
    return [f"{', '.join(str(n) for n in said if note in said[n])}: {note}" for note in notes]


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
    if isinstance(fit, Results) and inference_of(fit).estimand:
        return coefficient_answers(fit_of(fit), inference_of(fit), alpha)
    try:
        limits = np.asarray(fit.conf_int(alpha))
    except NotApplicableError:
        limits = np.full((len(fit.params), 2), np.nan)
    index = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    return pd.DataFrame(np.column_stack([fit.params, limits]), index, COLUMNS["guard"])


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
