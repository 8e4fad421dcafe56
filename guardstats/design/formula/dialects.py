"""Formulas in the habits of R and Stata, and the spelling that works here."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

POWER_ADVICE = "A power is written **, inside I(), as in I(age**2); ^ is exclusive or."
_SPLINE = 'cr({x}, df=3, constraints="center")'
_NUMPY = "log log10 log2 log1p exp expm1 sqrt sin cos tan tanh floor sign"
_FUNCTIONS = {
    **{name: f"np.{name}({{x}})" for name in _NUMPY.split()},
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.character"), "C({x})"),
    **dict.fromkeys(("ns", "s", "rcs", "splines::ns", "pspline"), _SPLINE),
    **dict.fromkeys(("as.numeric", "as.integer", "as.double"), "{x}.astype(float)"),
    **dict.fromkeys(("ifelse", "cond"), "np.where(condition, a, b)"),
    "splines::bs": "bs({x}, df=4)",
    "offset": "offset= or exposure= as an argument, outside the formula",
    "Surv": "the time alone, and pass status= and any entry= as arguments",
    "ln": "np.log({x})",
    "ceiling": "np.ceil({x})",
    "pmin": "np.minimum({x}, ...)",
    "pmax": "np.maximum({x}, ...)",
    "poly": "{x} + I({x}**2), or for a smoother curve " + _SPLINE,
    "relevel": 'C({x}, Treatment("level"))',
    "cut": "pd.cut({x}, [edges])",
    "c": "a list, [{x}, ...]",
    "interaction": "{x}:other",
    "mean": "center({x}), or the mean as a number",
}
_HABITS = {
    r"\)\s*\^\s*\d": "For all interactions up to an order, write (a + b)**2.",
    r"\^": POWER_ADVICE,
    r"[~+]\s*\w+\s*(\*\*\s*(\d*\.|\d+\s*[/*]\s*\d)|[/*]\s*\d)": (
        "Arithmetic goes inside I(), as in I(age**2 / 100)."
    ),
    "#": "For Stata's a##b write a * b, for a#b write a:b, and for c.x#c.x write I(x**2).",
    "%in%": "For x %in% c(1, 2), write x.isin([1, 2]).",
    r"!(?!=)": "For !x, write I(~x).",
    r"&&|\|\|": "Join conditions with & or |, each in brackets: I((a > 1) & (b > 2)).",
    r"\b(TRUE|FALSE)\b": "Truth values are written True and False.",
    r"\(\s*[01]\b[^()]*\|[^()]*\)": "For a random effect, pass its column as domain= or groups=.",
}


def respellings(text: str, columns: Sequence[str], known: Any) -> list[str]:
    """Advise on a formula that failed. `known` holds the names that do exist."""
    advice = [f'For `{name}`, write Q("{name}").' for name in re.findall("`([^`]*)`", text)]
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "_", text)
    for function, x in re.findall(r"(?<![\w.])([\w.]+(?:::\w+)?)\(\s*([\w.]*)", bare):
        if function in _FUNCTIONS and not callable(known.get(function)):
            advice.append(f"For {function}(), write {_FUNCTIONS[function].format(x=x or 'x')}.")
    for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", bare):
        prefix, _, rest = name.partition(".")
        stata = re.fullmatch(r"(c)|i|i?b(\d+|n)", prefix)
        if name in columns:
            advice.append(f'For a name with a dot, write Q("{name}").')
        elif stata and rest in columns:
            base = f", Treatment({stata[2]})" if (stata[2] or "").isdigit() else ""
            advice.append(f"For {name}, write {rest if stata[1] else f'C({rest}{base})'}.")
    if re.search(r"(^|[~+*(\s])\.\s*($|[-+*^)])", bare):
        left = re.findall(r"\w+", text.rpartition("~")[0])
        terms = [c if c.isidentifier() else f'Q("{c}")' for c in columns if c not in left]
        advice.append(
            "A dot does not stand for all other columns. List those that you want, without the "
            f"domain or any id: {' + '.join(terms[:40])}."
        )
    advice += [sentence for pattern, sentence in _HABITS.items() if re.search(pattern, bare)]
    return list(dict.fromkeys(advice))


def lost_powers(text: str) -> list[str]:
    """Find ``x**2``, ``x * x`` and ``x:x``, all of which patsy reads as ``x``."""

    def terms(node: Any) -> tuple[Any, ...]:
        return Evaluator().eval(node).terms

    def walk(node: Any) -> Iterator[str]:
        if node.type in ("**", "*", ":"):
            left, right = node.args
            own = terms(left)
            if len(own) == 1 and (node.type == "**" or terms(right) == own):
                x, power = own[0].name(), right.token.extra if node.type == "**" else 2
                base = x if len(own[0].factors) == 1 else f"({x.replace(':', ' * ')})"
                written = f"{x}**{power}" if node.type == "**" else f"{x}{node.type}{x}"
                yield f"{written} is read as {x} alone: for the power, write I({base}**{power})"
        for child in node.args:
            yield from walk(child)

    return list(walk(parse_formula(text)))
