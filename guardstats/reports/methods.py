"""The paragraph for a methods section. Every statement is read from the fit."""

import re
from collections.abc import Iterable
from itertools import compress
from numbers import Real

import numpy as np

from guardstats._doubts import label_text
from guardstats.estimators.library.derived import by_domain
from guardstats.inference.laws import Pratt
from guardstats.inference.record import Record
from guardstats.reports.summary import exclusions, period_of, pooling_of, wording_for

_MOST_NAMED = 20


def _and(names: Iterable[object]) -> str:
    *first, last = map(label_text, names)
    return f"{', '.join(first)} and {last}" if first else last


def _domain(record: Record, label: object) -> str:
    """Name a domain in a sentence, where a bare number would read as a count."""
    name = record.recipe.name_of("domain")
    return f"{name} {label_text(label)}" if name and isinstance(label, Real) else label_text(label)


def _model(record: Record) -> list[str]:
    recipe, labels = record.recipe, record.evidence.labels
    terms = [name for name in recipe.term_columns() if name not in ("Intercept", "baseline")]
    if record.observed.has_sources:
        when = "" if period_of(record) is None else f" in {label_text(period_of(record))}"
        target = f"{_domain(record, labels[0])}{when}"
        how = f"for the target population, {target}, by GUARD (Xiong, Guo and Cai)"
    else:
        how = "in the target population alone"
    software = f"guardstats {record.versions.get('guardstats', '')}".rstrip()
    sentences = [
        f"We fitted {wording_for(record.family).model(record)} on {_and(terms or ['a constant'])} "
        f"{how}, using {software}."
    ]
    for argument in recipe.offsets:
        name = recipe.name_of(argument)
        sentences.append(f"The {argument} was {'given for each row' if name is None else name}.")
    if recipe.chosen.candidates:
        sentences.append(
            f"Some terms were chosen from {len(recipe.chosen.candidates):,} candidates, and the "
            "intervals take that choice as given."
        )
    return sentences


def _data(record: Record) -> list[str]:
    evidence, counts = record.evidence, record.evidence.domains
    first_fitted = len(evidence.labels) - evidence.n_fitted
    wording, events = wording_for(record.family), ""
    if evidence.binary_outcome and "n_events" in counts:
        events = f", with {counts['n_events'][0]:,.0f} events,"
    sentences = [
        f"The target had {wording.labeled(record, slice(1))}{events} and "
        f"{counts['n_unlabeled'][0]:,.0f} unlabeled records."
    ]
    if with_rows := [_domain(record, label) for label in evidence.labels[1:first_fitted]]:
        lent = wording.labeled(record, slice(1, first_fitted))
        which = _and(with_rows) if len(with_rows) <= _MOST_NAMED else f"{len(with_rows):,} sources"
        sentences.append(f"We borrowed from {lent} of {which}.")
    unborrowed = by_domain(record.observed)[1][first_fitted:]
    lends = [not np.allclose(of_source, np.eye(len(of_source))) for of_source in unborrowed]
    if lenders := list(compress(evidence.labels[first_fitted:], lends)):
        sentences.append(
            f"We borrowed from {_and(lenders)} through fitted coefficients "
            "and their covariance, with no adjustment for covariate shift."
        )
    if n_outside := evidence.n_outside_subset:
        sentences.append(f"The analysis was of a subset, which left out {n_outside:,} rows.")
    if dropped := exclusions(record):
        sentences.append(f"Records were left out: {_and(dropped)}.")
    for found in evidence.data_doubts:
        if found.kind == "SmallSourceWarning":
            named = re.search(r"left out: (.*)\. Merge", found.message)
            which = f": {named[1]}" if named else ""
            sentences.append(f"Sources with too few labels or clusters were left out{which}.")
    return sentences


def _design(record: Record) -> list[str]:
    evidence, library = record.evidence, record.observed
    used = {
        "sampling weights": evidence.weighted,
        f"clustering ({evidence.domains['n_clusters'][0]:,.0f} labeled clusters in the target)": (
            evidence.clustered
        ),
        "strata": evidence.stratified,
    }
    sentences = []
    if any(used.values()):
        sentences.append(f"The analysis allowed for {_and(k for k in used if used[k])}.")
    if "label_chance" in record.recipe.roles:
        sentences.append(
            "Where records were drawn for labeling with known chances, they were weighted by the "
            "inverse of those."
        )
    if evidence.labeling == "mar":
        sentences.append(
            "Labeled records were weighted by their estimated inverse chance of a label."
        )
    if library.between is not None:
        sentences.append(f"{len(library.between)} imputations were pooled by Rubin's rules.")
    if evidence.verified:
        helped = f", with the help of {_and(evidence.surrogates)}" if evidence.surrogates else ""
        counts = evidence.domains
        sentences.append(
            f"Of the target's {counts['n_labeled'][0] + counts['n_unlabeled'][0]:,.0f} records, "
            f"only the labeled ones had {_and(evidence.verified)}."
        )
        if library.surrogates is not None:
            sentences.append(
                "The target's own estimate used its other records too, by generalised raking on "
                f"their expected scores (Breslow and others, 2009){helped}. The raking had a ridge "
                "penalty, and what it left unbalanced was added to the estimating equation."
            )
    elif evidence.surrogates and library.surrogates is not None:
        sentences.append(
            f"The target's own estimate used {_and(evidence.surrogates)} as surrogates for the "
            "outcome, in a way that stays consistent if they are poor."
        )
    elif evidence.surrogates:
        sentences.append(
            f"The surrogates, {_and(evidence.surrogates)}, were not used in its own estimate."
        )
    if evidence.auxiliary:
        sentences.append(f"The learners also saw {_and(evidence.auxiliary)}.")
    return sentences


def _borrowing(record: Record) -> list[str]:
    options, tuning, evidence = record.options, record.mixture.tuning, record.evidence
    if not record.observed.has_sources:
        return []
    sentences = []
    pool = record.observed.pool
    if (n_carried := len(record.observed.ranks) - evidence.n_fitted - bool(pool) - 1) > 0:
        which = f"Each of {n_carried} sources" if pool else "Each source with records"
        repeats = f", repeated {options.n_repeats} times" if options.n_repeats > 1 else ""
        sentences.append(
            f"{which} was carried to the target's covariates by "
            f"{wording_for(record.family).transport(record)}, and with "
            f"{options.ratio_learner or 'logistic regression'} for the density ratio, cross-fitted "
            f"in {options.n_folds} folds{repeats} (seed {options.seed})."
        )
        carried = evidence.domains.get("carried", np.ones(1))
        if (carried < 1).any() and "status" not in record.recipe.roles:
            sentences.append(
                "Each carried estimate was shrunk toward that source's own fit, as far as the two "
                "did not differ beyond chance."
            )
    if pool:
        sentences.append(pooling_of(record))
    rule = {
        "guided": "the package's guided rule, an extension of the published method",
        "cp": "Mallows' Cp" + (", again in each draw" if tuning.retune else ""),
        "penalty": f"a fixed penalty of {tuning.value}",
        "radius": f"a fixed radius of {tuning.value}",
    }[tuning.rule]
    sentences.append(f"The domains' weights were chosen by {rule}.")
    if (
        record.observed.sources.periods is not None
        and tuning.rule == "guided"
        and period_of(record) is None
    ):
        sentences.append("The domains were treated as periods in time.")
    if options.bias_correction:
        sentences.append("The uncertainty matrix was corrected for error in the learners.")
    if evidence.specific:
        sentences.append(f"We did not borrow {_and(evidence.specific)}.")
    unknown = ~record.own.estimable(record.axes)
    if len(whole := record.terms[record.family.terms][unknown[record.family.terms]]):
        sentences.append(
            f"The target's labels give no interval for {_and(whole)}, which were borrowed whole."
        )
    return sentences


def _intervals(record: Record) -> list[str]:
    if not record.observed.has_sources:
        return [
            "The 95% intervals and p-values are t intervals and tests, from sandwich variances."
        ]
    holds = "hold for the target if it differs from the sources as they differ among themselves"
    if record.mixture.guide is None:
        holds = "are for the blend of target and sources, not for the target itself"
    exact = (
        "FAB intervals (Yu and Hoff, 2018): the sources decide only how the error rate is split "
        "between the tails, so their coverage is that of the target's own t intervals"
    )
    if isinstance(record.exact, Pratt):
        exact = (
            "intervals that join that union with the target's own limits, which gives nominal 95% "
            "coverage, with 90% guaranteed in large samples"
        )
    return [
        f"We report two estimates. GUARD's have 95% intervals that are a screened union over "
        f"{record.options.n_draws} resampling draws, and that {holds}.",
        f"Those of the target alone have {exact}. The p-values come from these.",
    ]


def methods_paragraph(record: Record) -> str:
    """Describe the model, the data, the design, the borrowing and the intervals."""
    parts = _model, _data, _design, _borrowing, wording_for(record.family).slim_notes, _intervals
    return " ".join(sentence for part in parts for sentence in part(record))
