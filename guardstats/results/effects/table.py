"""What `get_effects` returns."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import announce, doubt, label_text
from guardstats.exceptions import BorrowedWholeWarning, InputError
from guardstats.results.effects.estimation import (
    CONTRASTS,
    Scale,
    group_effects,
    heterogeneity,
    nonlinearity,
)
from guardstats.results.effects.exposure import Exposure
from guardstats.results.prediction import Fit
from guardstats.results.report.ratios import exponential, ratio_name
from guardstats.results.report.summary import limit_names, numbered
from guardstats.results.standardised import target_doubts
from guardstats.results.subgroups import Subgroups
from guardstats.typesetting.numbers import probability, same_decimals, to_precision
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table

_COLUMNS = ["estimate", "ci_lower", "ci_upper", "pvalue"]
_NO_EFFECT = {"difference": 0.0, "ratio": 1.0, "coefficient": 0.0}


@dataclass(frozen=True)
class Layout:
    """What a table or a figure needs beside the numbers.

    `names` has each measure's name in print, and `ratios` those that are printed as ratios.
    """

    exposure: Exposure
    by: Any
    outcome: str
    names: dict[str, str]
    ratios: tuple[str, ...]
    promise: str


class Effects:
    """An exposure's effects, as returned by ``get_effects``.

    Attributes
    ----------
    heterogeneity : DataFrame or None
        With `by`: for the "difference", the "ratio" and the "coefficient", the ``df`` and
        ``pvalue`` of the test that it is equal in all subgroups. The p-value is NaN where the
        formula makes them equal, or where the labels give no test.
    """

    def __init__(
        self,
        exposure: Exposure,
        groups: Subgroups,
        of_means: Scale,
        of_terms: Scale,
        whole: Fit,
        promise: str,
    ) -> None:
        if groups.name == exposure.name:
            raise InputError(f"by is the exposure, {exposure.name!r}. Choose another column.")
        if of_means.fit.is_before_events:
            raise InputError(
                "By that time the model has no event, so every risk is 0. Pass later times."
            )
        self._groups = {
            level: group_effects(exposure, of_means, of_terms, rows)
            for level, rows in groups.rows.items()
        }
        self._is_grouped, self._when = None not in groups.rows, of_means.fit.when
        self._layout = _layout(exposure, groups.name, whole, promise)
        found = list(self._groups.values())
        self.heterogeneity: pd.DataFrame | None = None
        if self._is_grouped:
            tests = [
                heterogeneity(found, m, of_terms if m == "coefficient" else of_means)
                for m in CONTRASTS
            ]
            index = pd.Index(CONTRASTS, name="measure")
            self.heterogeneity = pd.DataFrame(tests, index, ["df", "pvalue"])
        self._bend = None
        if exposure.levels is None and len(exposure.values) > 2:
            self._bend = nonlinearity(found, exposure.values, of_terms)
        self._interacts = _interacts(whole, exposure.name, groups.name)
        inputs = whole.inputs[0]
        self._borrowed = [
            (level, value)
            for level, (rows, *_) in groups.rows.items()
            for value in dict.fromkeys([*exposure.values, exposure.reference])
            if not exposure.is_labeled(
                inputs.variables[exposure.name], rows[rows < inputs.study.target.n_labeled], value
            )
        ]
        places = (self._place(g, v if exposure.levels else None) for g, v in self._borrowed)
        self._doubts = (
            *exposure.doubts,
            *groups.doubts,
            *target_doubts(of_means.fit, of_contrasts=True),
            *doubt(
                BorrowedWholeWarning,
                dict.fromkeys(places),
                "The target has no label for {}. Such effects, marked *, are borrowed whole: from "
                "the sources, or by the formula from other rows. Say so, or label such rows.",
            ),
        )
        announce(self._doubts)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _place(self, level: Any, value: Any) -> str:
        layout = self._layout
        parts = {layout.by or "group": level, layout.exposure.name: value}
        found = [f"{name} = {label_text(v)}" for name, v in parts.items() if v is not None]
        return ", ".join(found) or "any row"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give every measure with its interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``ci_lower``, ``ci_upper`` and ``pvalue``, by ``value`` and ``measure``,
            after ``group`` if there are subgroups. The measures are the standardised "mean"; its
            "difference" from, and "ratio" to, the mean at the reference; and the "coefficient",
            which is the mean difference in the linear predictor. A mean has no p-value.
        """
        alpha, found = error_level(alpha), {}
        for level, group in self._groups.items():
            for (value, measure), result in group.results.items():
                if value == self._layout.exposure.reference and measure != "mean":
                    row = [*[_NO_EFFECT[measure]] * 3, np.nan]
                else:
                    pvalue = np.nan if measure == "mean" else result.pvalues().item()
                    row = [result.estimates.item(), *result.limits(alpha)[0], pvalue]
                found[level, value, measure] = row
        index = pd.MultiIndex.from_tuples(list(found), names=["group", "value", "measure"])
        frame = pd.DataFrame(list(found.values()), index, _COLUMNS)
        return frame if self._is_grouped else frame.droplevel("group")

    def _rows(self, alpha: float) -> list[list[str]]:
        frame, layout, rows = printed_frame(self, alpha), self._layout, []
        for measure, name in layout.names.items():
            part = frame.xs(measure, level="measure")
            numbers = part[_COLUMNS[:3]].to_numpy()
            if measure in layout.ratios:
                cells = same_decimals(numbers)
            else:
                lengths = np.ptp(numbers, axis=1)
                least = min(lengths[lengths > 0], default=np.nan)
                cells = [to_precision(row, least / 2, 2) for row in numbers]
            for i, (key, row) in enumerate(zip(part.index, cells, strict=True)):
                level, value = key if self._is_grouped else (None, key)
                used = {value, *([] if measure == "mean" else [layout.exposure.reference])}
                mark = "*" if any((level, v) in self._borrowed for v in used) else ""
                mark += "!" if is_outside(numbers[i]) else ""
                shown = [*row, probability(part["pvalue"].iloc[i]), mark]
                if value == layout.exposure.reference and measure != "mean":
                    shown = ["reference", "", "", "", ""]
                names = [label_text(level)] if self._is_grouped else []
                rows.append([name if i == 0 else "", *names, label_text(value), *shown])
        return rows

    def _notes(self, marks: str) -> list[str]:
        layout = self._layout
        exposure, rows = (
            layout.exposure.name,
            "each subgroup's" if self._is_grouped else "the target's",
        )
        notes = [f"Each mean is standardised over {rows} rows, with {exposure} set to that value."]
        notes.append(layout.promise)
        if "!" in marks:
            notes.append("! marks an estimate outside its interval: labels and sources conflict.")
        if self.heterogeneity is not None:
            tests = self.heterogeneity["pvalue"].dropna()
            said = [f"{layout.names[m]}, {_p(tests[m])}" for m in layout.names if m in tests]
            if said:
                notes.append(f"Tests that the subgroups have one effect: {'; '.join(said)}.")
            if not self._interacts:
                notes.append(
                    f"{layout.by or 'by'} does not interact with {exposure} in the formula, so the "
                    "model assumes the answer: the subgroups differ only by their covariates. To "
                    "test for an interaction, add it to the formula."
                )
        if self._bend is not None:
            count, pvalue = self._bend
            if count == 0:
                notes.append(f"The formula makes the linear predictor straight in {exposure} here.")
            elif not np.isnan(pvalue):
                notes.append(f"Test of non-linearity, with {count} restriction(s): {_p(pvalue)}.")
        return numbered([*notes, *map(str, self._doubts)])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay out the effects, with the tests of heterogeneity and of non-linearity.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            A statsmodels summary. With a link, it prints the coefficient as a ratio.
        """
        layout = self._layout
        keys = [*([str(layout.by or "group")] if self._is_grouped else []), layout.exposure.name]
        header = ["", *keys, "estimate", *limit_names(error_level(alpha)), "p-value", ""]
        table = Table([header], self._rows(alpha), "l" * (1 + len(keys)) + "rrrrl")
        title = f"Effects of {layout.exposure.name}{self._when or f' on {layout.outcome}'}"
        marks = "".join(row[-1] for row in table.rows)
        return Summary(Document(title, [table], self._notes(marks)))


def is_outside(numbers: Any) -> bool:
    """Say whether an estimate lies outside the two limits that follow it."""
    estimate, lower, upper = numbers
    return bool(estimate < lower or estimate > upper)


def _p(pvalue: float) -> str:
    text = probability(pvalue)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def _layout(exposure: Exposure, by: Any, fit: Fit, promise: str) -> Layout:
    """Name the measures. A linear model's coefficient is its difference, so is not printed."""
    kind = "risk " if fit.binary and not fit.recipe.offsets else ""
    names = {"mean": kind.strip() or "mean", "difference": f"{kind}difference"}
    names["ratio"] = f"{kind}ratio"
    if not fit.family.linear:
        name = str(ratio_name(fit, exponentiate=True))
        names["coefficient"] = f"conditional {name}" if name == names["ratio"] else name
    return Layout(exposure, by, fit.recipe.outcome, names, tuple(names)[2:], promise)


def _interacts(fit: Fit, exposure: str, by: Any) -> bool:
    """Say whether some term has the exposure, and a column that `by` names."""
    recipe = fit.recipe
    behind = set(_columns_named(by, recipe.kinds)) - {exposure}
    terms = ({c for i in block.term for c in recipe.factors[i].columns} for block in recipe.terms)
    return any(exposure in columns and behind & columns for columns in terms)


def _columns_named(by: Any, known: Any) -> list[str]:
    """Give those of the `known` columns that a name or an expression uses."""
    if not isinstance(by, str) or by in known:
        return [by] if isinstance(by, str) else []
    return [name for name in known if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", by)]


def layout_of(effects: Effects) -> Layout:
    """Give other parts of the package the names behind some effects."""
    return effects._layout  # noqa: SLF001


def printed_frame(effects: Effects, alpha: float) -> pd.DataFrame:
    """Give the frame with the coefficient as it is printed: with a link, as a ratio."""
    frame = effects.summary_frame(alpha)
    if "coefficient" in layout_of(effects).ratios:
        rows = frame.index.get_level_values("measure") == "coefficient"
        frame.loc[rows, _COLUMNS[:3]] = exponential(frame.loc[rows, _COLUMNS[:3]])
    return frame
