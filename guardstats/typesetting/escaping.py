"""Keeping users' text as text in each format."""

import html
import re
import unicodedata

from guardstats.typesetting.numbers import Number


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
