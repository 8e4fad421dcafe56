"""The `family` argument, and the outcomes that each family accepts."""

import re
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError
from guardstats.families.family import FAMILIES, Family, Poisson

_LINKS = {name: family.link_name for name, family in FAMILIES.items()}
_INSTEAD = {
    "gaussian": "'gaussian' gives differences in means, and for a 0/1 outcome risk differences",
    "binomial": "'binomial' gives odds ratios, and its get_margeff() differences in risk",
    "poisson": "'poisson' gives ratios of means, risks or rates, for any outcome that is not "
    "negative, and its intervals allow for overdispersion",
}


def read_family(given: Any) -> Family:
    """Accept None, a name, or statsmodels' object with its default link."""
    if given is None:
        return FAMILIES["gaussian"]
    if isinstance(given, str):
        name, link = given, _LINKS.get(given)
    elif hasattr(given, "link") and not isinstance(given, type):
        name, link = type(given).__name__.lower(), type(given.link).__name__.lower()
    else:
        raise InputError(
            f"family must be {listing(FAMILIES)}, or statsmodels' object for one, such as "
            f"sm.families.Binomial(); got {given!r}."
        )
    if name in FAMILIES and link == _LINKS[name]:
        return FAMILIES[name]
    like = re.sub(r"\W|_", "", name.lower())
    nearest = "poisson"
    if link != "log" and re.match(r"binom|quasibinom|bern|logi|probit|cloglog", like):
        nearest = "gaussian" if link == "identity" else "binomial"
    elif link != "log" and (link == "identity" or like in ("gaussian", "normal", "linear", "ols")):
        nearest = "gaussian"
    what = (
        repr(given)
        if isinstance(given, str)
        else f"{type(given).__name__} with the {type(given.link).__name__} link"
    )
    raise InputError(
        f"family {what} is not supported; choose from {listing(FAMILIES)}. For the same question, "
        f"{_INSTEAD[nearest]}."
    )


def for_outcome(family: Family, name: str, outcome: Array) -> Family:
    """Check the labeled outcomes, and give the family with what it learns from them."""
    if family.linear:
        return family
    values = np.unique(outcome)
    if family.fixed_dispersion and not np.isin(values, (0, 1)).all():
        tests = [f"== {v:g}" for v in values] if len(values) <= 2 else [f">= {np.median(values):g}"]
        raise InputError(
            f"family='binomial' needs an outcome of 0 and 1, or of truth values; {name!r} has "
            f"{listing(values.tolist(), 5)}. Name the event, as in "
            + " or ".join(f"I({name} {test}) ~ ..." for test in tests)
        )
    if (values < 0).any():
        raise InputError(
            f"family='poisson' needs an outcome that is not negative; {name!r} is as low as "
            f"{values[0]:g}. Set any code for missing to NaN, or use the linear model."
        )
    if not isinstance(family, Poisson) or not values.any():
        return family
    # The step between small outcomes is 1 for a count, and follows the units of a cost.
    steps = np.diff(np.union1d(0, values[:10]))
    return Poisson(float(steps[steps > 1e-9 * steps.max()].min()))
