"""What `validate` returns."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import label_text, listing
from guardstats.data.columns.labels import read_labels
from guardstats.evaluation.estimates import Verdict, compared, decide, score_methods
from guardstats.evaluation.measures import (
    Labeled,
    alert_measures,
    alert_note,
    certainty_doubts,
    limits,
)
from guardstats.evaluation.trials import Trial, Tried
from guardstats.exceptions import InputError
from guardstats.reports.summary import limit_names, numbered, paired
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table
from guardstats.typesetting.text import to_precision

_COLUMNS = ["estimate", "ci_lower", "ci_upper", "vs_guard", "vs_guard_lower", "vs_guard_upper"]
_METHODS = ("guard", "target_only", "mixed", "deployed", "new_intercept", "recalibration")
_ALPHA, _REVERSAL_ALPHA = 0.05, 0.001
_RIVALS = {"target_only": "the target's labels alone", "mixed": "the mixed model"}
_OF_THE_LEVEL = ("calibration_intercept", "observed_expected")
_BY_CHANCE = {"auc": 0.5, "concordance": 0.5, "calibration_slope": 0.0}
_MOST_GROUPS = 50
# A level that is fitted to all the events also fits a risk that is about this share of them.
_MOST_EVENTS = 0.75
_EVERYONE = "all"


def _refuse_reversed(figures: dict[tuple[str, str], Any]) -> None:
    """A score that is plainly worse than chance is nearly always of the opposite outcome."""
    metric = next((m for m in _BY_CHANCE if ("deployed", m) in figures), None)
    if metric is None:
        return
    own = figures["deployed", metric][0]
    if own.value + own.half_length(_REVERSAL_ALPHA) < _BY_CHANCE[metric] - 1e-9:
        raise InputError(
            f"The outcome falls as the score rises: its {metric} is {own.value:.2f}. If the score "
            "is the chance of the opposite outcome, such as survival, pass one less it. Otherwise "
            "it is worse than chance: validate without score."
        )


def _subgroups(trial: Trial) -> dict[Any, Any]:
    if trial.groups is None:
        return {}
    read = read_labels(trial.groups)
    found = {read.levels[k]: read.codes == k for k in np.unique(read.codes[read.codes >= 0])}
    if trial.by_site and _EVERYONE in found:
        raise InputError(f"A site is called {_EVERYONE!r}, as all of them together are. Rename it.")
    if not trial.by_site and (len(found) > _MOST_GROUPS or _EVERYONE in found):
        raise InputError(
            f"by must have {_MOST_GROUPS} values at most, and none called {_EVERYONE!r}; it has "
            f"{listing(found, 5)}. Cut a number into bands with pd.cut."
        )
    return found


class Validation:
    """The performance of a fit and its comparators, as returned by :func:`validate`.

    Attributes
    ----------
    predictions : DataFrame
        For each labeled row: ``observed``, its ``weight``, its ``fold`` if there was one split, and
        each method's held-out prediction, averaged over any repeats and imputations. ``guard`` is
        that of the fit that was passed, even a comparator. With `status`, ``observed`` and ``time``
        are censored at the horizon, and a prediction is a risk.
    """

    def __init__(
        self, trial: Trial, tried: Tried, threshold: float | None, tolerance: float
    ) -> None:
        rows = trial.rows
        if threshold is not None and not rows.events.is_binary:
            raise InputError("threshold is for the net benefit, which needs an outcome of 0 and 1.")
        self._outcome, self._name, self._rivals = tried.fit.recipe.outcome, tried.name, tried.rivals
        self._threshold = threshold or rows.usual_threshold
        self._measures, self._tolerance = rows.measures(self._threshold), tolerance
        self._loss = next(iter(self._measures))
        if threshold is not None:
            self._measures |= alert_measures(threshold)
        self._members = {_EVERYONE: np.ones(len(rows.outcome), dtype=bool)} | _subgroups(trial)
        shown = [name for name in _METHODS if name == "guard" or name != tried.name]
        methods = {name: trial.methods[name] for name in shown if name in trial.methods}
        self._scored: dict[Any, tuple[Labeled, dict[Any, Any]]] = {}
        for group, members in self._members.items():
            some = {name: [p.take(members) for p in every] for name, every in methods.items()}
            part = rows.take(members)
            self._scored[group] = part, score_methods(part, self._measures, some, tried.tails)
        _refuse_reversed(self._scored[_EVERYONE][1])
        doubts = tuple(trial.doubts)
        for deployed in methods.get("deployed", [])[:1]:
            doubts += certainty_doubts(rows.events.family.edges, rows.shown(deployed.held_out[0]))
        self._trial = replace(trial, doubts=doubts)
        columns = rows.columns
        if trial.folds is not None and len(trial.folds) == 1:
            columns["fold"] = trial.folds[0]
        if trial.by_site:
            columns["site"] = np.asarray(trial.groups)
        for name, every in methods.items():
            columns[name] = rows.shown(np.mean([p.held_out for p in every], axis=(0, 1)))
        self.predictions = pd.DataFrame(columns, trial.index)

    def __repr__(self) -> str:
        return self.summary().as_text()

    @property
    def verdict(self) -> str | None:
        """With `score`: "update", "recalibrate", "keep" or "undecided", by 95% limits.

        It is "update" only if this fit is shown to be better than the score. It is "recalibrate"
        if it is not, but the score's miscalibration is shown to cost more than the tolerance.
        Without such miscalibration, it is "keep" if the fit's gain is shown to be under that.
        """
        return self._verdict(_EVERYONE, _ALPHA).word if "deployed" in self._trial.methods else None

    def _verdict(self, group: Any, alpha: float) -> Verdict:
        (rows, figures), loss = self._scored[group], self._loss
        score = self.predictions["deployed"].to_numpy()[self._members[group]]
        return decide(rows, score, loss, figures["deployed", loss], self._tolerance, alpha)

    def _table(self, group: Any, alpha: float) -> pd.DataFrame:
        figures, alpha, found = self._scored[group][1], error_level(alpha), []
        for (_, metric), (own, gap) in figures.items():
            ends = limits(metric, own.value, own.half_length(alpha))
            found.append([own.value, *ends, gap.value, *gap.interval(alpha)])
        index = pd.MultiIndex.from_tuples(list(figures), names=["method", "metric"])
        return pd.DataFrame(found, index, _COLUMNS)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give every figure with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            By ``method`` and ``metric``, after ``group`` if there are subgroups: ``estimate``,
            ``ci_lower`` and ``ci_upper``; then ``vs_guard``, this method's figure less the fit's,
            with ``vs_guard_lower`` and ``vs_guard_upper``. NaN where the rows do not give one.
            The fit's rows come first. They are named ``guard``, or for its method if it is a
            comparator.
        """
        names = {"guard": self._name}
        tables = [self._table(g, alpha).rename(names, level="method") for g in self._scored]
        if self._trial.groups is None:
            return tables[0]
        groups = pd.Index(list(self._scored), dtype=object, tupleize_cols=False)
        return pd.concat(tables, keys=groups, names=["group"])

    def _layout(self, group: Any, alpha: float) -> Table:
        frame, rows = self._table(group, alpha), []
        for metric in self._measures:
            part = frame.xs(metric, level="metric")
            precision = (part["ci_upper"] - part["ci_lower"]).min() / 4
            for method, figures in part.iterrows():
                cells: list[str] = list(to_precision(figures, precision, 2))
                names = ["", method]
                if method == "guard":
                    names, cells[3:] = [metric, self._name], [""] * 3
                if self._is_refitted(group, metric, method):
                    cells[0] = cells[3] = "*"
                rows.append([*names, *cells])
        title = "" if self._trial.groups is None else f"{label_text(group)}"
        size = title and f"{len(self._scored[group][0].outcome):,} labels"
        names = list(limit_names(alpha))
        gap = "less guard" if self._name == "guard" else "less the fit"
        return Table([[title, size, "estimate", *names, gap, *names]], rows, "llrrrrrr")

    def _is_refitted(self, group: Any, metric: str, method: str) -> bool:
        """Say whether a figure is near its ideal by construction."""
        rows = self._trial.rows
        if np.count_nonzero(rows.events.outcome) < _MOST_EVENTS * np.count_nonzero(rows.outcome):
            return False
        by_folds = self._trial.folds is not None and group == _EVERYONE
        borrows = method in ("deployed", "mixed") or (
            method == "guard" and not self._trial.own_level
        )
        return by_folds and metric in _OF_THE_LEVEL and not borrows

    def _site_lines(self, alpha: float) -> Table:
        """Give each site's loss, the fit's gain on its rival, and any verdict."""
        has_score, lines = "deployed" in self._trial.methods, []
        rival = "deployed" if has_score else "target_only"
        for site in list(self._scored)[1:] if rival in self._trial.methods else ():
            rows, figures = self._scored[site]
            own, gain = figures[rival, self._loss]
            numbers = [own.value - gain.value, own.value, gain.value, *gain.interval(alpha)]
            word = self._verdict(site, alpha).word if has_score else ""
            cells = to_precision(numbers, abs(own.value) / 10, 2)
            lines.append([label_text(site), f"{len(rows.outcome):,}", *cells, word])
        last = "verdict" if has_score else ""
        header = ["site", "labels", "guard", rival, "gain", *limit_names(alpha), last]
        return Table([["", "", self._loss, self._loss, "", "", "", ""], header], lines, "lrrrrrrl")

    def _conclusion(self, alpha: float) -> list[str]:
        figures, lines = self._scored[_EVERYONE][1], []
        if "deployed" in self._trial.methods:
            verdict = self._verdict(_EVERYONE, alpha)
            if not self._trial.rows.why_no_risks:
                return [f"Verdict: {verdict.word}.", *re.split(r"(?<=\.) ", verdict.reason)]
            lines = [f"Verdict: {verdict.word}. {verdict.reason}"]
        if (rival := next((m for m in _RIVALS if (m, self._loss) in figures), None)) is None:
            return lines or ["There is nothing to compare the fit with: pass score."]
        return [*lines, compared(self._loss, figures[rival, self._loss][1], _RIVALS[rival], alpha)]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the figures, and say whether to update.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary.
        """
        trial, rows = self._trial, self._trial.rows
        how = "new rows"
        notes = ["Intervals are for the performance of this fit on new rows of the target."]
        if trial.folds is not None:
            n_repeats, n_folds = len(trial.folds), trial.folds.max() + 1
            how = f"{n_folds} folds" + (f", {n_repeats} times" if n_repeats > 1 else "")
        if any(self._is_refitted(_EVERYONE, "observed_expected", m) for m in trial.methods):
            notes.append(
                "* A method that refits its level to these labels is drawn to their mean whatever "
                "the truth, so that is no evidence. The interval says how far off it may be."
            )
        left, right, of_rows = rows.describe()
        left = [("Outcome", self._outcome), ("Labeled rows", f"{len(rows.outcome):,}"), *left]
        right, notes = [("Scored on", how), *right], notes + of_rows
        if "net_benefit" in self._measures:
            notes.append(f"The net benefit is that of treating at a risk of {self._threshold:g}.")
        if "alerts" in self._measures:
            scores = self.predictions.get("deployed")
            deployed = None if scores is None else scores.to_numpy()
            notes.append(
                alert_note(self.predictions["guard"].to_numpy(), deployed, self._threshold)
            )
        if "mixed" in self._rivals and "mixed" not in trial.methods:
            notes.append("There is no mixed model: it needs every source's rows, and a finite fit.")
        if trial.groups is not None and (lost := (read_labels(trial.groups).codes < 0).sum()):
            notes.append(f"{lost:,} row(s) have no subgroup, and count in {_EVERYONE!r} only.")
        blanks = self.summary_frame(alpha).isna().any(axis=1)
        of_scores = [(method, rows.undefined_for_score) for method in ("deployed", "new_intercept")]
        if any(key[-2:] not in of_scores for key in blanks.index[blanks]):
            notes.append("A blank is a figure or limit that the labels are too few to give.")
        notes = numbered([*notes, *trial.notes, *map(str, trial.doubts)])
        groups = [_EVERYONE] if trial.by_site else self._scored
        tables = [paired(left, right), *(self._layout(group, alpha) for group in groups)]
        if trial.by_site and (by_site := self._site_lines(alpha)).rows:
            tables.append(by_site)
        return Summary(Document("Validation", tables, [*notes, *self._conclusion(alpha)]))


def trial_of(validation: Validation) -> Trial:
    """Give the figures the rows and predictions behind a validation."""
    return validation._trial  # noqa: SLF001


def events_of(validation: Validation) -> Labeled:
    """Give the figures the outcomes that the predictions are about, weighted for any censoring."""
    rows = trial_of(validation).rows
    if rows.why_no_risks:
        raise InputError(f"There are no observed risks to draw: {rows.why_no_risks}.")
    return rows.events
