"""The content of a fit's summary."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, label_text, listing
from guardstats._typing import Array
from guardstats.inference.screen import draw_doubts
from guardstats.record import Record
from guardstats.results.report.answers import limit_names, other_estimand
from guardstats.results.report.gists import warning_lines
from guardstats.results.report.wording import wording_for
from guardstats.results.selection import selection_notes
from guardstats.typesetting.numbers import fixed, general, probability, ratio_cells, to_precision
from guardstats.typesetting.tables import Document, Table

TITLE = "GUARD Regression Results"
_LABELS_PER_TERM = 5
_NAMED_SOURCES = 10
_LISTED_DOMAINS = 6
_WHOLE_WARNINGS = 3
_WIDEST_FACT = 30

Facts = list[tuple[str, str]]


def domain_names(record: Record) -> list[str]:
    """Write the domains' labels, marking the target and the sources without rows."""
    target, *sources = map(label_text, record.evidence.labels)
    first = len(sources) - record.evidence.n_fitted
    return [
        f"{target} (target)",
        *sources[:first],
        *(f"{name} (fitted)" for name in sources[first:]),
    ]


def domain_rows(record: Record) -> list[tuple[str, Array]]:
    """Give each row's name and domains: the target, the heaviest sources, then the rest as one."""
    names = domain_names(record)
    # The last block decides: the slopes' weights, which depend less on the seed than the level's.
    order = np.lexsort(-record.mixture.weights[:, 1:]) + 1
    rows = [(names[j], np.array([j])) for j in (0, *order)]
    rest = order[_NAMED_SOURCES:]
    if len(rest) > 1:
        rows[-len(rest) :] = [(f"{len(rest)} other sources", rest)]
    return rows


def promise_of(record: Record, estimand: str) -> str:
    """Say what an estimand's intervals are for."""
    if estimand == "target":
        return "the target itself, whatever the sources do"
    if record.mixture.guide is None:
        return "the blend of target and sources, which may be biased for the target"
    return "the target only if it differs from the sources as they differ among themselves"


def paired(left: Facts, right: Facts) -> Table:
    """Set two lists of facts side by side."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Table([], [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], "llll")


def _labels_worth(record: Record) -> str:
    """Give the labels that would be as precise alone as the target's are with its surrogates."""
    if np.isnan(worth := record.checks.surrogates_worth):
        return f"{record.observed.labels.count:,} labels (not used)"
    return f"{worth:,.0f} labels"


def head_facts(record: Record, alpha: float, outcome: str | None) -> tuple[Facts, Facts]:
    """Give the facts on the left and on the right of the summary's head."""
    counts, mixture, options = record.evidence.domains, record.mixture, record.options
    dropped = sum(counts[name].sum() for name in _REASONS) + record.evidence.n_without_domain
    how = {"cp": "by Cp", "penalty": "given", "radius": "from the radius", "guided": "guided"}
    rule = how[mixture.tuning.rule] + (", retuned" if mixture.tuning.retune else "")
    penalty = f"{record.slopes.penalty:.3g} ({rule})"
    kept = record.union.n_kept(alpha)
    if len(mixture.blocks) > 1:
        penalty = "level {:g}, slopes {:g}".format(
            *(float(f"{b.penalty:.3g}") for b in mixture.blocks)
        )
    left = [
        ("Outcome", record.recipe.outcome if outcome is None else outcome),
        ("Target", label_text(record.evidence.labels[0])),
        ("Labeled rows", f"{record.observed.labels.count:,}"),
        ("Unlabeled rows", f"{counts['n_unlabeled'][0]:,}"),
        ("Sources", f"{len(record.domains) - 1}"),
        ("Rows dropped", f"{dropped:,}"),
    ]
    right = [
        ("Method", record.method),
        ("Estimand", record.estimand),
        ("Penalty", penalty),
        (
            "Effective sample size",
            f"{record.checks.worth:,.0f}".replace("nan", "unknown"),
        ),
        ("Draws kept", f"{kept} of {options.n_draws}"),
        ("Seed", str(options.seed)),
    ]
    for on_left, on_right in wording_for(record.family).facts(record):
        left.append(on_left)
        right.append(on_right)
    if record.observed.between is not None:
        shares = record.union.missing_information(record.axes)
        left.append(("Imputations", str(len(record.observed.between))))
        right.append(("Missing information", f"up to {shares.max():.0%}"))
    if record.evidence.surrogates:
        names = record.evidence.surrogates
        is_short = len(" + ".join(names)) <= _WIDEST_FACT
        left.append(("Surrogates", " + ".join(names) if is_short else f"{len(names)} term(s)"))
        right.append(("Worth, for coefficients", _labels_worth(record)))
    if record.recipe.offsets:
        roles = {k: record.recipe.roles[k].text for k in record.recipe.offsets}
        facts = [(k.title(), "given" if v is None else str(v)) for k, v in roles.items()]
        left.append(facts[0])
        right.append([*facts, ("", "")][1])
    if mixture.guide is not None and len(mixture.blocks) > 1:
        level, slopes = (general(spread, 3) or "unknown" for spread in mixture.guide.spreads)
        left.append(("Spread in level", str(level)))
        right.append(("Spread in slopes", str(slopes)))
    return left, right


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
        [*coefficient_row(*cells[:8], ratio=ratio), "!" if conflict else ""]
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
    facts = record.evidence.domains
    counts = wording_for(record.family).counts
    columns: dict[str, Array] = {
        **{name: facts[name] for name in counts if name in facts},
        **weight_columns(record),
        "uncertainty": record.checks.uncertainty,
        "distance": record.checks.distance,
        **{name: facts[name] for name in ("effective_size", "carried") if name in facts},
    }
    return pd.DataFrame(columns, index=record.domains)


def _domains(record: Record) -> Table:
    frame, counted = domain_frame(record), partial(fixed, decimals=0)
    if "effective_size" not in wording_for(record.family).measures:
        del frame["effective_size"]
    share, rough = partial(fixed, decimals=3), partial(general, digits=3)
    two_sets = "level_weight" in frame
    whole = "n_events" in frame and (frame["n_events"].dropna() % 1 == 0).all()
    looks: dict[str, tuple[str, Callable[[float], str]]] = {
        "n_labeled": ("labels", counted),
        "n_events": ("events", counted) if whole else ("total", rough),
        "n_patients": ("patients", counted),
        "time_at_risk": ("total follow-up", counted),
        "last_time": ("longest follow-up", partial(general, digits=4)),
        "level_weight": ("level weight", share),
        "weight": ("slope weight" if two_sets else "weight", share),
        "uncertainty": ("uncertainty", rough),
        "distance": ("distance", rough),
        "effective_size": ("effective labels", counted),
        "carried": ("carried", partial(fixed, decimals=2)),
    }
    titles = ["domain", *(looks[name][0] for name in frame)]
    header = [[t.rpartition(" ")[i] for t in titles] for i in (0, 2)] if two_sets else [titles]
    rows = []
    for name, members in domain_rows(record):
        totals = frame.iloc[members].sum(skipna=False)
        if len(members) > 1:
            unsummed = ["uncertainty", "distance", "last_time", "carried"]
            totals[totals.index.intersection(unsummed)] = np.nan
        rows.append([name, *(looks[column][1](totals[column]) for column in frame)])
    return Table(header, rows, "l" + "r" * frame.shape[1])


_REASONS = {
    "n_missing": "for a missing covariate",
    "n_zero_weight": "for a weight of zero",
    "n_foreign_level": "for a level that the target lacks",
}


def _dropped(record: Record) -> list[str]:
    evidence, parts = record.evidence, []
    for name, reason in _REASONS.items():
        counts = evidence.domains[name]
        places = [
            f"{n:,} in {label_text(d)}" for d, n in zip(evidence.labels, counts, strict=True) if n
        ]
        if len(places) > _LISTED_DOMAINS:
            places = [f"{counts[0]:,} in the target and {counts[1:].sum():,} in the sources"]
        if places:
            parts.append(f"{reason}, {', '.join(places)}")
    if evidence.n_without_domain:
        parts.append(f"for having no domain, {evidence.n_without_domain:,}")
    return [f"Rows dropped: {'; '.join(parts)}."] if parts else []


def _design_notes(record: Record) -> list[str]:
    evidence, library = record.evidence, record.observed
    without_strata = "" if evidence.stratified else "; strata are not"
    caveat = record.family.caveat(binary=evidence.binary_outcome)
    surrogates = " + ".join(evidence.surrogates)
    specific = listing(map(label_text, evidence.specific))
    notes = {
        caveat: bool(caveat),
        f"The surrogates are {surrogates}.": len(surrogates) > _WIDEST_FACT,
        "With the surrogates, the target's own coefficients are together as precise as they would "
        "be from the labels under 'Worth' alone. A prevalence, a mean or one coefficient can gain "
        "far more.": library.surrogates is not None,
        f"Refitted to the target, not borrowed: {specific}.": bool(specific),
        f"Intervals allow for clustering; the target's labels are in "
        f"{evidence.domains['n_clusters'][0]:,} clusters.": evidence.clustered,
        f"Sampling weights are used{without_strata}.": evidence.weighted,
        f"Units are compared within strata. The target has {library.labels.degrees_of_freedom} "
        "degrees of freedom: its labeled units less their strata.": evidence.stratified,
        "Imputations are pooled by Rubin's rules before the weights are chosen.": (
            library.between is not None
        ),
        wording_for(record.family).fitted_note: evidence.n_fitted,
        "Labeled rows are weighted by their inverse chance of having a label.": (
            evidence.labeling == "mar" or "label_chance" in record.recipe.roles
        ),
        "The density ratios were fitted on a random part of the rows.": evidence.subsampled,
    }
    return [note for note, applies in notes.items() if applies]


def _rule_notes(record: Record) -> list[str]:
    library, mixture = record.observed, record.mixture
    scale = record.family.scale_name
    far = [record.evidence.labels[k] for k in np.flatnonzero(library.sources.outlying)]
    few = library.labels.count < _LABELS_PER_TERM * len(library.target)
    notes = {
        f"A spread is how far the sources differ, {scale}. Level weights vary with the seed: do "
        "not report them.": len(mixture.blocks) > 1,
        "The domains are periods, so nearer ones may count for more.": mixture.guide
        and library.sources.periods is not None,
        f"The guide ignores {listing(far)}, as too far from all the other sources.": mixture.guide
        and far,
        "Where the target's labels say too little, its column is filled in from the sources, so "
        "its weight overstates its part.": mixture.guide
        and mixture.guide.filled.size
        and library.labels.count,
        "A source is carried from its own fit, at 0, toward its fit for the target's covariates, "
        "at 1, as far as the two differ beyond chance.": record.options.preset == "adaptive",
        f"With under {_LABELS_PER_TERM} labels for each term, Cp is noisy. We recommend "
        "the default rule.": few and mixture.tuning.rule == "cp",
    }
    return [note for note, applies in notes.items() if applies]


def every_doubt(record: Record, alpha: float = 0.05) -> list[Doubt]:
    """Give every warning of the model and of the fit."""
    few = draw_doubts(record.union, alpha) or draw_doubts(record.union)
    of_fit = *record.evidence.doubts, *record.companion_doubts, *record.rule_doubts
    return [*record.evidence.data_doubts, *of_fit, *few]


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
    if record.mixture.guide is None:
        guard = "A 'guard' interval is for the blend, and need not cover the target."
    else:
        guard = (
            "The guided rule is ours, not the paper's. Its 'guard' interval holds for the target "
            "if that differs from the sources as they differ among themselves."
        )
    promise = f"{max(100 * (1 - 2 * alpha), 0):g}% is guaranteed in large samples"
    if record.options.preset == "adaptive":
        promise = f"{100 * (1 - alpha):g}%, whatever the sources do"
    notes = [
        f"For a claim about the target, publish the 'target' interval ({promise})."
        + (" estimand='target' gives its p-value." if record.estimand == "guard" else ""),
        guard,
    ]
    if frame["conflict"].any():
        notes.append(
            "! marks a conflict between the target's own labels and the sources. Report the "
            "'target' interval, or name the term in target_specific."
        )
    notes += wording_for(record.family).notes(record, ratio)
    notes += selection_notes(record.recipe.chosen)
    notes += _rule_notes(record) + _design_notes(record) + _dropped(record)
    notes += [str(found) for found in every_doubt(record, alpha) if found.is_note]
    doubts = [found for found in every_doubt(record, alpha) if not found.is_note]
    if len(doubts) > _WHOLE_WARNINGS:
        notes = numbered(notes) + warning_lines(doubts)
    else:
        notes = numbered([*notes, *map(str, doubts)])
    head = paired(*head_facts(record, alpha, outcome))
    return Document(
        TITLE if title is None else title,
        [head, coefficient_table(frame, record.estimand, alpha, "coef", ratio), _domains(record)],
        notes,
    )
