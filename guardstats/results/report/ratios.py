"""Coefficients of a model with a link, reported as ratios."""

from typing import Any

import numpy as np
import pandas as pd

from guardstats._arguments import one_of
from guardstats.exceptions import InputError
from guardstats.families.family import FAMILIES, Poisson
from guardstats.results.fit import Fit


def ratio_name(fit: Fit, exponentiate: bool, *, of_means: bool = False) -> str | None:
    """Name an exponentiated coefficient, or a ratio `of_means`; None if none was asked for."""
    one_of("exponentiate", exponentiate, (False, True))
    if not exponentiate:
        return None
    if of_means and not isinstance(fit.family, Poisson):
        return "risk ratio" if fit.binary else "ratio"
    name = fit.family.ratio_name(of_risks=fit.binary and not fit.recipe.offsets)
    if name is None:
        raise InputError(
            "exponentiate=True needs a model with a link: a linear model's coefficients are "
            "differences. For ratios, fit with family='binomial' or 'poisson'."
        )
    return name


def without_steps(frame: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Leave the baseline's steps out of a table of coefficients, unless they are all of it."""
    return own if len(own := frame.iloc[fit.family.terms]) else frame


def exponential(logs: Any) -> Any:
    """Give exp, within the range of floating point."""
    return FAMILIES["poisson"].mean(np.maximum(logs, -700))


def as_ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate estimates and limits. The standard errors follow by the delta method."""
    logs = [frame.columns[0], *(name for name in frame if "ci_" in name or name == "own")]
    ratios = frame.assign(**{name: exponential(frame[name]) for name in logs})
    return ratios.assign(std_err=frame["std_err"] * ratios[logs[0]])
