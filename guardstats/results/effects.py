"""What `get_effects` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import error_level
from guardstats._doubts import announce, doubt, label_text
from guardstats.exceptions import BorrowedWholeWarning, InputError
from guardstats.inference.laws import ESTIMANDS, Inference
from guardstats.inference.quantity import Quantity
from guardstats.quantities.averages import Subgroups, dropped_doubts
from guardstats.quantities.effects import (
    CONTRASTS,
    Exposure,
    group_effects,
    heterogeneity,
    nonlinearity,
    require_interaction,
)
from guardstats.quantities.fit import Fit
from guardstats.reports.answers import (
    answers,
    answers_table,
    exponentiated,
    promises,
    ratio_name,
)
from guardstats.reports.summary import numbered
from guardstats.typesetting.summaries import Summary
from guardstats.typesetting.tables import Document, Table
from guardstats.typesetting.text import probability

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
    promises: list[str]
    has_times: bool


class Effects:
    """An exposure's effects, as returned by ``get_effects``.

    Attributes
    ----------
    heterogeneity : DataFrame or None
        With `by`: for the "difference", the "ratio" and the "coefficient", the ``df`` and
        ``pvalue`` of the test that it is equal in all subgroups; for a list of `times`, at each.
        The p-value is NaN where the formula makes them equal, or where the labels give no test.
    """

    def __init__(
        self,
        whole: Fit,
        inference: Inference,
        exposure: Exposure,
        groups: Subgroups,
        times: Any,
        promise: str,
    ) -> None:
        require_interaction(whole, exposure, groups)
        has_times = np.ndim(times) > 0
        every_time = list(dict.fromkeys(times)) if has_times else [times]
        if not every_time:
            raise InputError("times must hold one time or more.")
        responses = {time: whole.response(time) for time in every_time}
        for response in responses.values():
            response.require_events()
        linear = whole.response(None, "linear")
        self._found = {
            time: {
                level: group_effects(whole, exposure, response, linear, rows)
                for level, rows in groups.rows.items()
            }
            for time, response in responses.items()
        }
        first = responses[every_time[0]]
        self._inference = dict.fromkeys(["mean", *CONTRASTS], first.inference(inference))
        self._inference["coefficient"] = inference
        self._levels = {
            "time": has_times,
            "group": None not in groups.rows,
            "value": True,
            "measure": True,
        }
        self._when = " on the Risk" if has_times else first.when
        said = promises(self._inference["mean"]) if inference.estimand else [promise]
        self._layout = _layout(exposure, groups.name, whole, said, has_times=has_times)
        self.heterogeneity: pd.DataFrame | None = None
        if self._levels["group"]:
            tests = {}
            for time, by_level in self._found.items():
                for m in CONTRASTS:
                    gaps = heterogeneity(
                        list(by_level.values()),
                        m,
                        linear if m == "coefficient" else responses[time],
                    )
                    tests[time, m] = len(gaps.values), self._inference[m].joint_pvalue(gaps)
            index = pd.MultiIndex.from_tuples(list(tests), names=["time", "measure"])
            self.heterogeneity = pd.DataFrame(
                list(tests.values()),
                index if has_times else index.droplevel("time"),
                ["df", "pvalue"],
            )
        self._bend = None
        if exposure.levels is None and len(exposure.values) > 2:
            bends = whole.contrasts(
                nonlinearity(list(self._found[every_time[0]].values()), exposure.values), joint=True
            )
            self._bend = len(bends.values), inference.joint_pvalue(bends)
        inputs = whole.inputs[0]
        self._borrowed = [
            (level, value)
            for level, (rows, *_) in groups.rows.items()
            for value in dict.fromkeys([*exposure.values, exposure.reference])
            if not len(exposure.labeled_at(inputs, rows, value))
        ]
        places = (self._place(g, v if exposure.levels else None) for g, v in self._borrowed)
        self._doubts = (
            *exposure.doubts,
            *groups.doubts,
            *dropped_doubts(whole, as_note=True),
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
            ``estimate``; ``ci_lower``, ``ci_upper`` and ``pvalue``, for the estimand; each
            estimand's limits under its name, as in ``guard_ci_lower``; and ``own``, the target's
            own estimate. They are by ``value`` and ``measure``, after ``group`` if there are
            subgroups, and after ``time`` for a list of times. The measures are the standardised
            "mean"; its "difference" from, and "ratio" to, the mean at the reference; and the
            "coefficient", which is the mean difference in the linear predictor. A mean has no
            p-value.
        """
        alpha, estimand = error_level(alpha), self._inference["mean"].estimand

        def row(inference: Inference, found: Quantity, *, tested: bool) -> dict[str, float]:
            pvalue = inference.pvalues(found) if tested else [np.nan]
            cells = np.concatenate([found.estimates, *inference.limits(found, alpha), pvalue])
            if estimand is None:
                return dict(zip(_COLUMNS, cells, strict=True))
            both = [inference.limits(found, alpha, name) for name in ESTIMANDS]
            names = [
                *_COLUMNS,
                *(f"{e}_ci_{side}" for e in ESTIMANDS for side in ("lower", "upper")),
                "own",
            ]
            return dict(zip(names, [*cells, *np.ravel(both), *found.own_estimates], strict=True))

        return self._table(row)

    def _table(self, row: Callable[..., dict[str, float]]) -> pd.DataFrame:
        """Give a `row` for each number. A contrast of the reference with itself is filled in."""
        found, fixed = dict[Any, dict[str, float]](), {}
        for time, by_level in self._found.items():
            for level, group in by_level.items():
                for (value, measure), quantity in group.results.items():
                    key = time, level, value, measure
                    if quantity is None:
                        found[key], fixed[key] = {}, _NO_EFFECT[measure]
                    else:
                        found[key] = row(
                            self._inference[measure], quantity, tested=measure != "mean"
                        )
        frame = pd.DataFrame(list(found.values()))
        for position, key in enumerate(found):
            if key in fixed:
                frame.loc[position, frame.columns != "pvalue"] = fixed[key]
        index = pd.MultiIndex.from_tuples(list(found), names=list(self._levels))
        return frame.set_axis(
            index.droplevel([name for name, used in self._levels.items() if not used])
        )

    def _printed(self, alpha: float) -> Table:
        frame, layout = effect_answers(self, alpha), self._layout
        # Means on both sides of zero have no ratio.
        is_ratio = frame.index.isin(["ratio"], level="measure")
        is_blank = is_ratio & frame["estimate"].isna().to_numpy()
        if is_blank.any() and (frame["estimate"][is_ratio & ~is_blank] == 1).all():
            frame = frame[~is_ratio]
        order = frame.index.get_level_values("measure").map(list(layout.names).index)
        frame = frame.iloc[np.argsort(order, kind="stable")]
        titles = {"group": str(layout.by or "group"), "value": layout.exposure.name}
        keys = ["", *(titles.get(name, name) for name in frame.index.names[:-1])]
        names, ratios, words, marks, last = [], [], [], [], None
        for key in frame.index:
            at = dict(zip(frame.index.names, key, strict=True))
            measure, value = at["measure"], at["value"]
            names.append([layout.names[measure] * (measure != last), *map(label_text, key[:-1])])
            compared = [] if measure == "mean" else [layout.exposure.reference]
            ratios.append(measure in layout.ratios)
            words.append("reference" if value in compared else "")
            is_borrowed = any((at.get("group"), v) in self._borrowed for v in (value, *compared))
            marks.append("*" if is_borrowed else "")
            last = measure
        return answers_table(
            frame, keys, names, alpha, "estimate", ratios=ratios, words=words, marks=marks
        )

    def _notes(self) -> list[str]:
        layout = self._layout
        exposure = layout.exposure.name
        rows = "each subgroup's" if self._levels["group"] else "the target's"
        notes = [f"Each mean is standardised over {rows} rows, with {exposure} set to that value."]
        notes += layout.promises
        if self.heterogeneity is not None and not layout.has_times:
            tests = self.heterogeneity["pvalue"].dropna()
            said = [f"{layout.names[m]}, {_p(tests[m])}" for m in layout.names if m in tests]
            if said:
                notes.append(f"Tests that the subgroups have one effect: {'; '.join(said)}.")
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
        title = f"Effects of {layout.exposure.name}{self._when or f' on {layout.outcome}'}"
        return Summary(Document(title, [self._printed(error_level(alpha))], self._notes()))


def _p(pvalue: float) -> str:
    text = probability(pvalue)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def _layout(exposure: Exposure, by: Any, fit: Fit, said: list[str], *, has_times: bool) -> Layout:
    """Name the measures. A linear model's coefficient is its difference, so is not printed."""
    kind = "risk " if fit.binary and not fit.recipe.offsets else ""
    names = {"mean": kind.strip() or "mean", "difference": f"{kind}difference"}
    names["ratio"] = f"{kind}ratio"
    if not fit.family.linear:
        name = str(ratio_name(fit, exponentiate=True))
        names["coefficient"] = f"conditional {name}" if name == names["ratio"] else name
    return Layout(exposure, by, fit.recipe.outcome, names, tuple(names)[2:], said, has_times)


def layout_of(effects: Effects) -> Layout:
    """Give other parts of the package the names behind some effects."""
    return effects._layout  # noqa: SLF001


def effect_answers(effects: Effects, alpha: float) -> pd.DataFrame:
    """Give both answers for each measure that is printed. With a link, a coefficient is a ratio."""

    def row(inference: Inference, found: Quantity, *, tested: bool) -> dict[str, float]:
        return dict(answers(inference, found, alpha, tested=tested).iloc[0])

    frame = effects._table(row)  # noqa: SLF001
    logs = frame.index.get_level_values("measure") == "coefficient"
    frame.loc[logs] = exponentiated(frame[logs])
    return frame[frame.index.isin(list(layout_of(effects).names), level="measure")]
