"""Numbers as text, and users' text made safe for each format."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.title() if letter.isupper() else name.lower()}$"


_LATEX = {
    **{character: "\\" + character for character in "&%$#{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "_": r"\_",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "−": "$-$",
    "∞": r"$\infty$",
    **{digit: f"$_{i}$" for i, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο", "ABEZHIKMNOPTYXo", strict=True)),
    **{letter: _greek(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
}


def visible(text: str) -> str:
    """Spell out line breaks and other control characters, which would break a table."""
    if text.isprintable():
        return text
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def for_html(text: str) -> str:
    """Escape markup."""
    return html.escape(visible(text))


def for_latex(text: str) -> str:
    """Escape commands and ligatures. A number gets a true minus sign."""
    if isinstance(text, Number):
        powers = re.sub(r"e\+?(-?)0*(\d+)", r"\\mathrm{e}{\1}\2", text)
        spaced = (
            powers.replace("inf", r"\infty")
            .replace("<", "{<}")
            .replace(">", "{>}")
            .replace(" ", r"\ ")
        )
        return f"${spaced.replace(',', '{,}')}$" if text else ""
    escaped = "".join(_LATEX.get(character, character) for character in visible(text))
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_plain_number = isinstance(text, Number) and " " not in text
    text = visible(text)
    return "'" + text if not is_plain_number and text.lstrip()[:1] in tuple("=+-@") else text


def for_markdown(text: str) -> str:
    """Escape emphasis, links, mathematics, table bars and inline HTML."""
    if isinstance(text, Number):
        return html.escape(text)
    return html.escape(re.sub(r"([\\`*_\[\]|$~^#@])", r"\\\1", visible(text)), quote=False)


class Number(str):
    """A cell that we wrote from a number: aligned on its point, and never escaped as text."""

    __slots__ = ()


def general(value: float, digits: int = 4) -> Number:
    """Write some significant digits, with an exponent only at the extremes."""
    if math.isnan(value):
        return Number("")
    if value == 0 or math.isinf(value):
        return Number(f"{value:g}".replace("-0", "0"))
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    if not -4 <= magnitude < 7:
        return Number(f"{value:.{digits - 1}e}")
    return Number(f"{value:.{max(digits - 1 - magnitude, 0)}f}")


def fixed(value: float, decimals: int) -> Number:
    """Write a fixed number of decimals."""
    return Number("" if math.isnan(value) else f"{value:.{decimals}f}")


def probability(value: float) -> Number:
    """Write a p-value, never as exactly 0 or 1."""
    if value > 0.999:
        return Number(">0.999")
    return Number("<0.001") if value < 0.001 else fixed(value, 3)


def to_precision(values: Iterable[float], uncertainty: float, digits: int = 3) -> list[Number]:
    """Write related values to the place at which their uncertainty has `digits` digits."""
    numbers = list(values)
    if not 0 < uncertainty < math.inf:
        return [general(value) for value in numbers]
    place = math.floor(math.log10(uncertainty)) - digits + 1
    largest = max((abs(value) for value in numbers if math.isfinite(value)), default=0.0)
    if place >= -6 and largest < 1e8:
        return [fixed(value, max(-place, 0)) for value in numbers]
    return [_scientific(value, place) for value in numbers]


def _scientific(value: float, place: int) -> Number:
    if value == 0 or not math.isfinite(value):
        return general(value)
    decimals = math.floor(math.log10(abs(value))) - place
    return Number(f"{value:.{min(max(decimals, 1), 12)}e}")


def ratio_cells(values: Iterable[float], log_error: float, digits: int = 3) -> list[Number]:
    """Write ratios, which may span many powers of ten, with digits enough to show their error."""
    extra = -math.floor(math.log10(log_error)) - 1 if 0 < log_error < 0.1 else 0
    return [general(value, min(digits + extra, 10)) for value in values]


def ratio_row(row: Sequence[float]) -> list[Number]:
    """Write ratios, each before its two limits, with two decimals or what the shortest needs."""
    limits = zip(row[1::3], row[2::3], strict=True)
    least = min([1.0, *(upper - lower for lower, upper in limits if upper > lower)])
    decimals = min(max(1 - math.floor(math.log10(least)), 2), 6)

    def cell(value: float) -> Number:
        if value < 0.5 * 10.0**-decimals:
            return Number(f"<{10.0**-decimals:.{decimals}f}")
        return Number(">10000") if value > 10_000 else fixed(value, decimals)

    return [cell(value) for value in row]
