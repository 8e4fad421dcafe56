"""The content of a fit's summary."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from guardstats._doubts import label_text, listing
from guardstats._typing import Array
from guardstats.aggregation.simplex import quadratic
from guardstats.families.family import Poisson
from guardstats.inference.screen import draw_doubts
from guardstats.inference.spread import guided_covariance
from guardstats.record import Record
from guardstats.typesetting.numbers import fixed, general, probability, ratio_cells, to_precision
from guardstats.typesetting.tables import Document, Table

_LABELS_PER_TERM = 5


def domain_names(record: Record) -> list[str]:
    """Write the domains' labels, marking the target and the sources without rows."""
    target, *sources = map(label_text, record.evidence.labels)
    first = len(sources) - record.evidence.n_fitted
    return [
        f"{target} (target)",
        *sources[:first],
        *(f"{name} (fitted)" for name in sources[first:]),
    ]


def other_estimand(estimand: str) -> str:
    """Give the estimand that was not chosen."""
    return "target" if estimand == "guard" else "guard"


def limit_names(alpha: float) -> list[str]:
    """Name an interval's columns as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]


def worth_in_labels(record: Record, variance: float) -> float:
    """Give n₀V₀₀ / variance: the target labels that OLS would need for some total variance."""
    library = record.observed
    per_label = library.n_labeled * library.uncertainty[0, 0]
    if record.mixture.guide is not None:
        # HC3 explodes as the labels near the number of terms.
        per_label = library.noise * len(library.target) * library.design_effect
    return per_label / variance if variance > 0 else np.nan


def paired(left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]) -> Table:
    """Set two lists of facts side by side."""
    rows = [[f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in zip(left, right, strict=True)]
    return Table([], rows, "llll")


def _event(record: Record) -> str:
    outcome = record.recipe.outcome
    inner = re.fullmatch(r"I\((.*[<>=].*)\)", outcome)
    return inner[1] if inner else f"{outcome} = 1"


def _head(record: Record, alpha: float, outcome: str) -> Table:
    counts, mixture, options = record.evidence.domains, record.mixture, record.options
    dropped = sum(counts[name].sum() for name in _REASONS) + record.evidence.n_without_domain
    how = {"cp": "by Cp", "penalty": "given", "radius": "from the radius", "guided": "guided"}
    rule = how[mixture.tuning.rule] + ", retuned" * mixture.tuning.retune
    penalty = f"{record.slopes.penalty:.3g} ({rule})"
    method = "GUARD" + ", as published" * (options.preset == "paper")
    kept = record.union.n_kept(alpha)
    variance = float(quadratic(record.library.uncertainty, record.slopes.weights))
    if mixture.guide is not None:
        method, variance = "GUARD, guided", np.trace(guided_covariance(record.union))
    if len(mixture.blocks) > 1:
        penalty = "level {:g}, slopes {:g}".format(
            *(float(f"{b.penalty:.3g}") for b in mixture.blocks)
        )
    left = [
        ("Outcome", outcome),
        ("Target", label_text(record.evidence.labels[0])),
        ("Labeled rows", f"{record.observed.n_labeled:,}"),
        ("Unlabeled rows", f"{counts['n_unlabeled'][0]:,}"),
        ("Sources", f"{len(record.domains) - 1}"),
        ("Rows dropped", f"{dropped:,}"),
    ]
    right = [
        ("Method", method + ", V corrected" * options.bias_correction),
        ("Estimand", record.estimand),
        ("Penalty", penalty),
        (
            "Effective sample size",
            f"{worth_in_labels(record, variance):,.0f}".replace("nan", "unknown"),
        ),
        ("Draws kept", f"{kept} of {options.n_draws}"),
        ("Seed", str(options.seed)),
    ]
    if not record.family.linear:
        left.append(("Family", f"{record.family.name}, {record.family.link_name} link"))
        right.append(("Event", _event(record)) if record.evidence.binary_outcome else ("", ""))
    if record.observed.between is not None:
        shares = record.union.missing_information(record.axes)
        left.append(("Imputations", str(len(record.observed.between))))
        right.append(("Missing information", f"up to {shares.max():.0%}"))
    if record.recipe.offsets:
        facts = [
            (k.title(), "given" if v is None else str(v)) for k, v in record.recipe.offsets.items()
        ]
        left.append(facts[0])
        right.append([*facts, ("", "")][1])
    if mixture.guide is not None and len(mixture.blocks) > 1:
        level, slopes = (general(spread, 3) or "unknown" for spread in mixture.guide.spreads)
        left.append(("Spread in level", str(level)))
        right.append(("Spread in slopes", str(slopes)))
    return paired(left, right)


def coefficient_row(
    name: str,
    estimate: float,
    error: float,
    pvalue: float,
    *limits: float,
    ratio: str | None = None,
) -> list[str]:
    """Write one coefficient, or one ratio, rounded to its standard error."""
    numbers = to_precision([estimate, error, *limits], error)
    if ratio:
        numbers = ratio_cells([estimate, error, *limits], error / estimate)
        numbers[1] = general(error, 3)
    return [label_text(name), *numbers[:2], probability(pvalue), *numbers[2:]]


def coefficient_table(
    frame: pd.DataFrame, estimand: str, alpha: float, heading: str, ratio: str | None
) -> Table:
    """Lay out estimates with the intervals of both estimands, and any marks of conflict."""
    other = other_estimand(estimand)
    marks = frame.get("conflict", [False] * len(frame))
    rows = [
        [*coefficient_row(*cells[:8], ratio=ratio), "!" * bool(conflict)]
        for cells, conflict in zip(frame.itertuples(), marks, strict=True)
    ]
    header = [
        ["", "", "", estimand, estimand, estimand, other, other, ""],
        ["", ratio or heading, "std err", "p-value", *limit_names(alpha) * 2, ""],
    ]
    return Table(header, rows, "lrrrrrrrl")


def weight_columns(record: Record) -> dict[str, Array]:
    """Give the domain weights, after those of the level if it has its own."""
    weights = record.mixture.weights
    return dict(zip(("level_weight", "weight")[-len(weights) :], weights, strict=True))


def domain_frame(record: Record) -> pd.DataFrame:
    """Give the numbers of the summary's table of domains."""
    columns = {
        **{k: v for k, v in record.evidence.domains.items() if k in ("n_labeled", "n_events")},
        **weight_columns(record),
        "uncertainty": np.diag(record.library.uncertainty),
        "distance": np.diag(record.library.distance),
        "effective_size": record.evidence.domains["effective_size"],
    }
    return pd.DataFrame(columns, index=record.domains)


def _domains(record: Record) -> Table:
    frame, counted = domain_frame(record), partial(fixed, decimals=0)
    share, rough = partial(fixed, decimals=3), partial(general, digits=3)
    two_sets = "level_weight" in frame
    whole = "n_events" in frame and (frame["n_events"].dropna() % 1 == 0).all()
    looks: dict[str, tuple[str, Callable[[float], str]]] = {
        "n_labeled": ("labels", counted),
        "n_events": ("events", counted) if whole else ("total", rough),
        "level_weight": ("level weight", share),
        "weight": ("slope weight" if two_sets else "weight", share),
        "uncertainty": ("uncertainty", rough),
        "distance": ("distance", rough),
        "effective_size": ("effective labels", counted),
    }
    titles = ["domain", *(looks[name][0] for name in frame)]
    header = [[t.rpartition(" ")[i] for t in titles] for i in (0, 2)] if two_sets else [titles]
    columns = [map(looks[name][1], frame[name]) for name in frame]
    rows = list(zip(domain_names(record), *columns, strict=True))
    return Table(header, rows, "l" + "r" * len(columns))


_REASONS = {
    "n_missing": "for a missing covariate",
    "n_zero_weight": "for a weight of zero",
    "n_foreign_level": "for a level that the target lacks",
}


def _dropped(record: Record) -> list[str]:
    evidence, parts = record.evidence, []
    for name, reason in _REASONS.items():
        counts = zip(evidence.labels, evidence.domains[name], strict=True)
        if evidence.domains[name].any():
            parts.append(
                f"{reason}, " + ", ".join(f"{n:,} in {label_text(d)}" for d, n in counts if n)
            )
    if evidence.n_without_domain:
        parts.append(f"for having no domain, {evidence.n_without_domain:,}")
    return [f"Rows dropped: {'; '.join(parts)}."] if parts else []


def _design_notes(record: Record) -> list[str]:
    evidence, library = record.evidence, record.observed
    without_strata = "" if evidence.stratified else "; strata are not"
    specific = listing(map(label_text, evidence.specific))
    notes = {
        "The outcome is 0/1, so this is a linear probability model: coefficients are differences "
        "in probability, and predictions can fall outside 0 to 1.": evidence.binary_outcome
        and record.family.linear,
        "The intervals do not assume a Poisson variance.": isinstance(record.family, Poisson),
        f"Refitted to the target, not borrowed: {specific}.": bool(specific),
        f"Intervals allow for clustering; the target's labels are in "
        f"{evidence.domains['n_clusters'][0]:,} clusters.": evidence.clustered,
        f"Sampling weights are used{without_strata}.": evidence.weighted,
        f"Units are compared within their strata, on {library.degrees_of_freedom} degrees of "
        "freedom in the target. A unit with no label is still in the design, so a stratum needs "
        "labels in one unit only.": evidence.stratified,
        "The imputations' libraries are pooled by Rubin's rules, and the weights are chosen "
        "once.": library.between is not None,
        "A source marked (fitted) is known by its fit alone, so it was not adjusted for covariate "
        "shift: its coefficients are taken to hold in the target's rows.": evidence.n_fitted,
        "Labeled rows are weighted by their inverse chance of having a label.": (
            evidence.labeling == "mar"
        ),
        "Density ratios were fitted on a random part of the rows; everything else uses all.": (
            evidence.subsampled
        ),
    }
    return [note for note, applies in notes.items() if applies]


def _rule_notes(record: Record) -> list[str]:
    library, mixture = record.observed, record.mixture
    scale = "in the outcome's units" if record.family.linear else "on the link's scale"
    few = library.n_labeled < _LABELS_PER_TERM * len(library.target)
    notes = {
        "The guided rule is ours, not the paper's. It widens each 'guard' interval for how far "
        "domains differ, which suits a typical coefficient, not an exceptional one.": mixture.guide,
        "A spread is the typical gap between a source's predictions and the sources' mean, net of "
        f"noise, {scale}.": len(mixture.blocks) > 1,
        "The domains are periods, so nearer ones may count for more.": mixture.guide
        and library.periods is not None,
        "Where the target's labels say too little, its column is filled in from the sources, so "
        "its weight overstates its part.": record.library is not library and library.n_labeled,
        f"With under {_LABELS_PER_TERM} labels for each term, Cp is noisy. We recommend "
        "penalty='guided'.": few and mixture.tuning.rule == "cp",
    }
    return [note for note, applies in notes.items() if applies]


def warning_notes(record: Record, alpha: float = 0.05) -> list[str]:
    """Give every warning of the model and of the fit."""
    few = draw_doubts(record.union, alpha) or draw_doubts(record.union)
    return [
        str(d)
        for d in (*record.evidence.data_doubts, *record.evidence.doubts, *record.rule_doubts, *few)
    ]


def numbered(notes: Sequence[str]) -> list[str]:
    """Number the notes as statsmodels does."""
    return ["Notes:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))]


def summary_document(
    record: Record,
    frame: pd.DataFrame,
    alpha: float,
    title: str | None,
    outcome: str | None,
    ratio: str | None,
) -> Document:
    """Assemble the head, the coefficients, the domains and the notes."""
    notes = [
        "A 'guard' interval is for the coefficient of this blend of target and sources. It need "
        "not cover the target's own coefficient.",
        f"A 'target' interval is for the target's own coefficient. Its coverage is near "
        f"{100 * (1 - alpha):g}% in simulations; {max(100 * (1 - 2 * alpha), 0):g}% is guaranteed "
        "in large samples.",
    ]
    if frame["conflict"].any():
        notes.append(
            "! marks a conflict: the target's own labels disagree with the sources on that "
            "coefficient. Report its 'target' interval, or name it in target_specific."
        )
    if ratio:
        notes.append(f"An exponentiated intercept is the baseline {ratio.split()[0]}, not a ratio.")
    notes += (
        _rule_notes(record)
        + _design_notes(record)
        + _dropped(record)
        + warning_notes(record, alpha)
    )
    head = _head(record, alpha, record.recipe.outcome if outcome is None else outcome)
    return Document(
        "GUARD Regression Results" if title is None else title,
        [head, coefficient_table(frame, record.estimand, alpha, "coef", ratio), _domains(record)],
        numbered(notes),
    )
