"""The `family` argument, and the outcomes that each family accepts."""

import re
from typing import Any

import numpy as np

from guardstats._doubts import listing
from guardstats._typing import Array
from guardstats.exceptions import InputError
from guardstats.models.families import FAMILIES, Family, Poisson

DEFAULT_FAMILY = FAMILIES["gaussian"]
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
        return DEFAULT_FAMILY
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
        raise InputError(
            f"family='binomial' needs an outcome of 0 and 1, or of truth values; {name!r} has "
            f"{listing(values.tolist(), 5)}. {_binomial_advice(name, values)}"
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


def _binomial_advice(name: str, values: Array) -> str:
    if values[0] >= 0 and values[-1] <= 1:
        return (
            "For a proportion of n trials, pass the counts with and without the event, and no "
            f"weights=: events + non_events ~ ..., or I({name} * n) + I((1 - {name}) * n) ~ ..."
        )
    others = np.setdiff1d(values, (0, 1))
    if len(others) == len(values) - 2 <= 3 and ((others >= 7) | (others < 0)).all():
        return f"If {listing(others.tolist())} is a code for missing, set it to NaN."
    if len(values) <= 2:
        return "Name the event, as in " + " or ".join(f"I({name} == {v:g}) ~ ..." for v in values)
    return (
        f"Name the event, as in I({name} >= {np.median(values):g}) ~ ... If a row is a group of n "
        "people, pass its counts: events + I(n - events) ~ ..."
    )


def coding_faults(family: Family, name: str, outcomes: list[Array], labels: list[Any]) -> list[str]:
    """Describe a log-linear model's outcome that is coded 1 and 2, in all domains or in some."""
    if not isinstance(family, Poisson) or any(
        ((y != 0) & (y != 1) & (y != 2)).any() for y in outcomes
    ):
        return []
    # A few small counts may lack a zero by chance.
    everywhere = all(y.all() for y in outcomes)
    sizes = [sum(map(len, outcomes)) if everywhere else len(y) for y in outcomes]
    coded = [i for i, y in enumerate(outcomes) if y.all() and (y == 2).any() and sizes[i] >= 20]
    where = "" if everywhere else f" in {listing((labels[i] for i in coded), 8)}"
    if not coded:
        return []
    return [
        f"{name!r} is only ever 1 or 2{where}, and would be a count. If those mean yes and no, "
        + (
            "recode them to 1 and 0"
            if where
            else f"name the event, as in I({name} == 1) or I({name} == 2)"
        )
    ]
