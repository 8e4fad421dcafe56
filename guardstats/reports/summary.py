"""The facts, domains and notes of a fit's summary, in the words that suit its kind of outcome."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial, singledispatch
from itertools import zip_longest
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from guardstats._doubts import Doubt, label_text, listing
from guardstats._typing import Array
from guardstats.inference.record import Record
from guardstats.inference.screen import draw_doubts
from guardstats.models.arguments import DEFAULT_FAMILY
from guardstats.models.families import Family
from guardstats.reports.selection import selection_notes
from guardstats.typesetting.tables import Document, Table
from guardstats.typesetting.text import fixed, general, probability, ratio_cells, to_precision

Fact = tuple[str, str]

# A warning's own message lists names, which must not be cut, so it cannot be held to a line.
_GISTS = {
    "BiasCorrectionWarning": "a source's uncertainty is left uncorrected.",
    "BorrowedWholeWarning": "some terms rest on the sources, and on no label.",
    "ConvergenceWarning": "the fit did not converge, so do not rely on it.",
    "DataWarning": "some values are missing, set aside or in doubt.",
    "DegenerateOutcomeWarning": "a domain's outcome has no residual variation.",
    "FewClustersWarning": "a domain has few clusters; intervals may be too short.",
    "FewDrawsWarning": "few draws were kept; intervals may be too short.",
    "FewLabelsWarning": "the target has few events, or skewed weights.",
    "FormulaWarning": "a term may not mean what was intended.",
    "LabelingWarning": "the target's labeled rows differ from its other rows.",
    "LeverageWarning": "one row or cluster alone determines a coefficient.",
    "ManyTermsWarning": "the sources have few labels a term: try candidates=.",
    "NotBorrowedWarning": "a fitted source lacks some of the terms.",
    "OverlapWarning": "a source overlaps the target poorly.",
    "PeriodsWarning": "the order of the periods is not used.",
    "SeparationWarning": "a term predicts the outcome perfectly.",
    "SmallSourceWarning": "sources with too few labels or clusters are left out.",
    "StrataWarning": "a stratum has one unit, or strata seem to be missing.",
    "SurrogateWarning": "some or all of the surrogates are not used.",
}
TITLE = "GUARD Regression Results"
_LABELS_PER_TERM = 5
_NAMED_SOURCES = 10
_WHOLE_WARNINGS = 3
_WIDEST_FACT = 30
_NOT_IN_SLIM = {"Unlabeled rows", "Seed", "Baseline steps", "Competing", "Missing information"}
_REASONS = {
    "n_missing": "for a missing covariate",
    "n_zero_weight": "for a weight of zero",
    "n_foreign_level": "for a level that the target lacks",
}


def warning_lines(doubts: Iterable[Doubt], in_full: str = "diagnostics.summary()") -> list[str]:
    """Give a line for each kind of warning, after one that says where to read them `in_full`."""
    kinds = dict.fromkeys(doubt.kind for doubt in doubts if not doubt.is_note)
    lines = [f"{kind}: {_GISTS.get(kind, 'see the details.')}" for kind in kinds]
    return [f"Warnings, which {in_full} gives in full:", *lines] if lines else []


class Wording:
    """The words for an outcome that is one number in each row.

    `counts` names the facts of each domain that the table of domains shows.
    """

    counts: ClassVar[tuple[str, ...]] = ("n_labeled", "n_events")
    fitted_note: ClassVar[str] = (
        "A (fitted) source has no rows, so is not adjusted for covariate shift."
    )

    def facts(self, record: Record) -> list[Fact]:
        """Describe the model, for the summary's head."""
        if (family := record.family) == DEFAULT_FAMILY:
            return []
        facts = [("Family", f"{family.name}, {family.link_name} link")]
        if record.evidence.binary_outcome:
            inner = re.fullmatch(r"I\((.*[<>=].*)\)", record.recipe.outcome)
            facts.append(("Event", inner[1] if inner else f"{record.recipe.outcome} = 1"))
        return facts

    def counted(self, record: Record) -> list[Fact]:
        """Count what the target's labeled rows hold, for the summary's head."""
        counts = record.evidence.domains
        if record.evidence.binary_outcome and "n_events" in counts:
            return [("Events", f"{counts['n_events'][0]:,.0f}")]
        return []

    def labeled(self, record: Record, domains: slice) -> str:
        """Count some domains' labeled units, for a methods section."""
        return f"{record.evidence.domains['n_labeled'][domains].sum():,.0f} labeled records"

    def notes(self, record: Record, ratio: str | None) -> list[str]:
        """Give the notes of the full summary."""
        if ratio is None:
            return []
        return [f"An exponentiated intercept is the baseline {ratio.split()[0]}, not a ratio."]

    def slim_notes(self, record: Record) -> list[str]:
        """Give the notes of the table for a paper."""
        return []

    def model(self, record: Record) -> str:
        """Name the model, for a methods section."""
        kinds = {"identity": "linear", "logit": "logistic", "log": "log-linear (Poisson)"}
        return f"a {kinds[record.family.link_name]} regression of {record.recipe.outcome}"

    def transport(self, record: Record) -> str:
        """Say how a source was carried, but for the density ratio."""
        options = record.options
        usual = "boosted trees" if options.preset == "paper" else "an additive model plus trees"
        return f"double machine learning, with {options.outcome_learner or usual} for the outcome"

    def arguments(self, record: Record) -> dict[str, Any]:
        """Give the arguments that the provenance lists."""
        return {}


@singledispatch
def wording_for(family: Family) -> Wording:
    """Give the words that suit a working model."""
    return Wording()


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
    order = np.lexsort(-record.weights[:, 1:]) + 1
    rows = [(names[j], np.array([j])) for j in (0, *order)]
    rest = order[_NAMED_SOURCES:]
    if len(rest) > 1:
        rows[-len(rest) :] = [(f"{len(rest)} other sources", rest)]
    return rows


def promise_of(record: Record, estimand: str) -> str:
    """Say what an estimand's intervals are for."""
    if estimand == "target" or not record.observed.has_sources:
        return "the target itself, whatever the sources do"
    if record.mixture.guide is None:
        return "the blend of target and sources, which may be biased for the target"
    return "the target only if it differs from the sources as they differ among themselves"


def paired(left: Sequence[Fact], right: Sequence[Fact]) -> Table:
    """Set two lists of facts side by side."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Table([], [[a and f"{a}:", b, c and f"{c}:", d] for (a, b), (c, d) in pairs], "llll")


def _dropped_by_domain(record: Record) -> Array:
    return np.sum([record.evidence.domains[name] for name in _REASONS], axis=0)


def exclusions(record: Record) -> list[str]:
    """Count the rows that were dropped for each reason, and those of them in the target."""
    evidence, parts = record.evidence, []
    for name, reason in _REASONS.items():
        if (counts := evidence.domains[name]).sum():
            own = f" ({counts[0]:,.0f} in the target)" if len(counts) > 1 else ""
            also = " or outcome" if evidence.verified and name == "n_missing" else ""
            parts.append(f"{counts.sum():,.0f} {reason}{also}{own}")
    if evidence.n_without_domain:
        parts.append(f"{evidence.n_without_domain:,} for having no domain")
    return parts


def _worth(record: Record) -> str:
    """Give the labels that alone would be as precise as each answer, where that says anything."""
    blend = f"{record.checks.worth:,.0f}".replace("nan", "unknown")
    own = f"{record.checks.surrogates_worth:,.0f}".replace("nan", "")
    if not record.observed.has_sources:
        return own
    return f"{blend} (target alone {own})" if own else blend


def period_of(record: Record) -> Any:
    """Give the target's period, if it is a site that has several."""
    if "period" not in record.recipe.roles or (calendar := record.evidence.calendar) is None:
        return None
    return calendar.labels[np.abs(calendar.times).argmin()]


def _head(record: Record, outcome: str | None, *, slim: bool) -> Table:
    """Give the model, the target's data and the borrowing, in two columns."""
    evidence, between = record.evidence, record.observed.between
    by_domain = _dropped_by_domain(record)
    dropped = f"{(total := by_domain.sum() + evidence.n_without_domain):,.0f}"
    if total and record.observed.has_sources:
        dropped += f" ({by_domain[0]:,.0f} in the target)"
    surrogates = " + ".join(evidence.surrogates)
    if len(surrogates) > _WIDEST_FACT:
        surrogates = f"{len(evidence.surrogates)} term(s)"
    if surrogates and record.observed.surrogates is None:
        surrogates += " (not used)"
    roles = {k.title(): record.recipe.roles[k].text for k in record.recipe.offsets}
    facts = [
        ("Outcome", record.recipe.outcome if outcome is None else outcome),
        *wording_for(record.family).facts(record),
        *((name, "given" if text is None else str(text)) for name, text in roles.items()),
        ("Target", label_text(evidence.labels[0])),
        ("Period", "" if (period := period_of(record)) is None else label_text(period)),
        ("Labeled rows", f"{record.observed.labels.count:,}"),
        *wording_for(record.family).counted(record),
        ("Unlabeled rows", f"{evidence.domains['n_unlabeled'][0]:,}"),
        ("Rows dropped", dropped),
        ("Method", record.method),
        ("Sources", f"{len(record.domains) - 1}"),
        ("Verified", ", ".join(evidence.verified)),
        ("Surrogates", surrogates),
        ("Worth in labels", _worth(record)),
    ]
    if between is not None:
        share = record.union.missing_information(record.axes).max()
        facts += [("Imputations", str(len(between))), ("Missing information", f"up to {share:.0%}")]
    facts.append(("Seed", str(record.options.seed)))
    facts = [(k, v) for k, v in facts if v and not (slim and k in _NOT_IN_SLIM)]
    half = (len(facts) + 1) // 2
    return paired(facts[:half], facts[half:])


def limit_names(alpha: float) -> list[str]:
    """Name an interval's columns as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:.10g}]"]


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


def domain_frame(record: Record) -> pd.DataFrame:
    """Give the numbers of the summary's table of domains."""
    facts = record.evidence.domains
    columns = {name: facts[name] for name in wording_for(record.family).counts if name in facts}
    columns |= {"n_dropped": _dropped_by_domain(record), "weight": record.weights[-1]}
    return pd.DataFrame(columns, index=record.domains)


def _domains(record: Record) -> Table:
    frame, counted = domain_frame(record), partial(fixed, decimals=0)
    whole = "n_events" in frame and (frame["n_events"].dropna() % 1 == 0).all()
    looks: dict[str, tuple[str, Callable[[float], str]]] = {
        "n_labeled": ("labels", counted),
        "n_events": ("events", counted) if whole else ("total", partial(general, digits=3)),
        "n_patients": ("patients", counted),
        "time_at_risk": ("total follow-up", counted),
        "last_time": ("longest", partial(general, digits=4)),
        "n_dropped": ("rows dropped", counted),
        "weight": ("weight", partial(fixed, decimals=3)),
    }
    rows = []
    for name, members in domain_rows(record):
        totals = frame.iloc[members].sum(skipna=False)
        if "last_time" in frame:
            totals["last_time"] = frame["last_time"].iloc[members].max()
        rows.append([name, *(looks[column][1](totals[column]) for column in frame)])
    header = ["domain", *(looks[name][0] for name in frame)]
    return Table([header], rows, "l" + "r" * frame.shape[1])


def _design_notes(record: Record) -> list[str]:
    evidence, library = record.evidence, record.observed
    without_strata = "" if evidence.stratified else "; strata are not"
    caveat = record.family.caveat(binary=evidence.binary_outcome)
    surrogates = " + ".join(evidence.surrogates)
    specific = listing(map(label_text, evidence.specific))
    notes = {
        caveat: bool(caveat),
        f"The surrogates are {surrogates}.": len(surrogates) > _WIDEST_FACT,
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
        f"Rows dropped: {'; '.join(exclusions(record))}.": exclusions(record),
    }
    return [note for note, applies in notes.items() if applies]


def pooling_of(record: Record) -> str:
    """Say which sources lend their own fits, and are not carried."""
    if (pool := record.observed.pool) is None:
        return ""
    if pool.sites is not None:
        return (
            "Each site's fit in each period was an observation, from which the target's was "
            "predicted by its own past, the other sites' present and their common course. None was "
            "adjusted for covariate shift, and a site's weight can be below zero."
        )
    if len(record.observed.ranks) - record.evidence.n_fitted == 2:
        return (
            "The sources with records were pooled by their own fits, with no adjustment for "
            "covariate shift, since some term does not vary in the target."
        )
    return (
        f"Of the sources, {len(pool.index):,} were pooled by their own fits, which were moved as "
        "the carried ones were on average."
    )


def _rule_notes(record: Record) -> list[str]:
    library, mixture = record.observed, record.mixture
    outlying, pool = library.sources.outlying, library.pool
    if pool is not None:
        outlying = outlying[pool.columns]
        outlying[pool.places] |= pool.outlying
    far = [record.evidence.labels[k] for k in np.flatnonzero(outlying)]
    few = library.has_sources and library.labels.count < _LABELS_PER_TERM * len(library.target)
    notes = {
        "The domains are periods, so nearer ones may count for more.": mixture.guide
        and library.sources.periods is not None
        and "period" not in record.recipe.roles,
        pooling_of(record): pool,
        f"The guide ignores {listing(far)}, as too far from all the other sources.": mixture.guide
        and far,
        "Where the target's labels say too little, its column is filled in from the sources, so "
        "its weight overstates its part.": mixture.guide
        and mixture.guide.filled.size
        and library.labels.count,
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
    return ["Notes:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))] if notes else []


def summary_document(
    record: Record,
    table: Table,
    notes: Sequence[str],
    alpha: float,
    title: str | None,
    outcome: str | None,
    ratio: str | None,
    *,
    slim: bool,
) -> Document:
    """Put a head and notes about a `table` of coefficients. The full one adds the domains."""
    wording, doubts = wording_for(record.family), every_doubt(record, alpha)
    title, head = TITLE if title is None else title, _head(record, outcome, slim=slim)
    notes = [*notes, *selection_notes(record.recipe.chosen)]
    if slim:
        return Document(
            title, [head, table], notes + wording.slim_notes(record) + warning_lines(doubts)
        )
    notes += wording.notes(record, ratio) + _rule_notes(record) + _design_notes(record)
    notes += [str(found) for found in doubts if found.is_note]
    warnings = [found for found in doubts if not found.is_note]
    if len(warnings) > _WHOLE_WARNINGS:
        notes = numbered(notes) + warning_lines(warnings)
    else:
        notes = numbered([*notes, *map(str, warnings)])
    return Document(title, [head, table, _domains(record)], notes)
