"""Whether to update a deployed score, to recalibrate it, to keep it, or to label more."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from guardstats._typing import Array
from guardstats.evaluation.validation.estimates import Estimate
from guardstats.evaluation.validation.measures import Labeled, link_of

_LOSSES = {"brier": "Brier score", "deviance": "deviance", "mse": "mean squared error"}


@dataclass(frozen=True)
class Verdict:
    """A decision, with the sentences that give its reason."""

    word: Literal["update", "recalibrate", "keep", "undecided"]
    reason: str


def compared(loss: str, gain: Estimate, rival: str, alpha: float) -> str:
    """Say whether the fit is shown to be better than a rival, or worse."""
    if not abs(gain.value) > gain.half_length(alpha):
        return f"There are too few labels to tell the fit from {rival}."
    how = "better" if gain.value > 0 else "worse"
    return f"By the {_LOSSES[loss]}, the fit is {how} than {rival}."


def least_miscalibration(rows: Labeled, score: Array, loss: str, alpha: float) -> float:
    """Give a lower limit for the loss that a new intercept and slope would save, or zero.

    The residuals r = Y − p are regressed on h = g′(p)(1, link p), (n, 2), with the loss's weights
    w: 1, or for a deviance 1/g′. With fitted values f, the saving is c = mean(wf²), and each row's
    part in the error of √c is wfr/√c. That must pass χ² on 2 degrees of freedom, as f was chosen.
    """
    family, link = rows.family, link_of(rows.family, score)
    slope = np.abs(family.variance(family.mean(link))) * np.ones(len(link))
    weights = rows.share / (slope if loss == "deviance" else 1.0)
    linear = link - rows.exposure
    basis = slope[:, None] * np.column_stack([np.ones(len(link)), linear - linear.mean()])
    basis /= np.maximum(np.abs(basis).max(axis=0), 1e-9 * np.abs(slope * linear).max() + 1e-300)
    roots, residuals = np.sqrt(weights), rows.outcome - score
    fitted = basis @ np.linalg.lstsq(basis * roots[:, None], residuals * roots, 1e-6)[0]
    if not (size := np.sqrt(weights @ fitted**2)) > 0:
        return 0.0
    levers = weights * fitted / size
    influence = levers * (residuals - fitted)
    # With few events the residuals can be small by luck, so a right score's variance is a floor.
    least = levers**2 @ np.abs(score * (1 - score)) if rows.is_binary else 0.0
    error, freedom = np.sqrt(max(rows.variance(influence), least)), rows.freedom_of(influence)
    if not (size / max(error, 1e-300)) ** 2 > 2 * special.fdtri(2, freedom, 1 - alpha):
        return 0.0
    return float(max(size + special.stdtrit(freedom, alpha) * error, 0) ** 2)


def decide(
    rows: Labeled,
    score: Array,
    loss: str,
    figures: tuple[Estimate, Estimate],
    tolerance: float,
    alpha: float,
) -> Verdict:
    """Judge a deployed `score` from its `figures`: its loss, and that less the fit's."""
    (deployed, gain), name = figures, _LOSSES[loss]
    half, small = gain.half_length(alpha), tolerance * deployed.value
    unknown = "There are too few labels to tell the fit from the deployed score."
    if np.isnan(half + small):
        why = rows.why_no_risks
        return Verdict("undecided", f"The score cannot be judged: {why}." if why else unknown)
    is_shown = abs(gain.value) > half
    shown = f" {compared(loss, gain, 'the deployed score', alpha)}" if is_shown else ""
    if (cost := least_miscalibration(rows.events, score, loss, alpha)) > small:
        share = 100 * cost / deployed.value
        reason = f"The score's miscalibration costs at least {share:.2g}% of its {name}."
        if gain.value > half:
            return Verdict("update", reason + shown)
        return Verdict("recalibrate", reason + (shown or " The fit is not shown to be better."))
    if gain.value + half < small:
        reason = f"Any gain from the fit is under {100 * tolerance:g}% of the score's {name}."
        return Verdict("keep", reason + (shown if gain.value < 0 else ""))
    if gain.value > half:
        return Verdict("update", shown.strip())
    needed = len(score) * (half / max(gain.value, small - gain.value, 1e-300)) ** 2
    about = max(float(f"{needed:.2g}"), len(score) + 1)
    return Verdict("undecided", f"{unknown} About {about:,.0f} labels in all would settle it.")
