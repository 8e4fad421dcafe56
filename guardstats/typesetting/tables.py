"""Tables of text, and their layout in each format."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from guardstats.typesetting.text import Number, for_csv, for_html, for_latex, for_markdown, visible

_GAP = "  "
_NOTE_WIDTHS = (78, 100)


class Span(NamedTuple):
    """A heading over the columns from `start` up to, but not including, `stop`."""

    title: str
    start: int
    stop: int


@dataclass(frozen=True)
class Table:
    """Header rows and body rows, under any `spans`; `align` has "l" or "r" for each column."""

    header: Sequence[Sequence[str]]
    rows: Sequence[Sequence[str]]
    align: str
    spans: Sequence[Span] = ()

    @property
    def top(self) -> list[Span]:
        """The spans, with a blank one for each column that is under none."""
        covered = {j for span in self.spans for j in range(span.start, span.stop)}
        blank = [Span("", j, j + 1) for j in range(len(self.align)) if j not in covered]
        return sorted([*self.spans, *blank], key=lambda span: span.start)

    @property
    def one_header(self) -> list[str]:
        """The spans and the header rows joined into one row."""
        titles = [span.title for span in self.top for _ in range(span.start, span.stop)]
        columns = zip(titles, *self.header, strict=True) if self.header else []
        return [" ".join(filter(None, cells)) for cells in columns]


@dataclass(frozen=True)
class Document:
    """A title, tables, and paragraphs of notes."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _decimals(cell: str) -> int:
    """Count a plain number's characters from its point on; -1 for any other cell."""
    plain = isinstance(cell, Number) and re.fullmatch(r"[<>]?-?\d+(\.\d+(e[-+]\d+)?|)", cell)
    return len(plain[1]) if plain else -1


def _padded_rows(table: Table) -> list[list[tuple[str, int]]]:
    """Pair each body cell with the characters that it lacks after its point."""
    tails = [list(map(_decimals, row)) for row in table.rows]
    longest = [max(column) for column in zip(*tails, strict=True)]
    return [
        [(cell, most - n if n >= 0 else 0) for cell, n, most in zip(row, own, longest, strict=True)]
        for row, own in zip(table.rows, tails, strict=True)
    ]


def _text_columns(table: Table) -> list[list[str]]:
    columns, padded = [], _padded_rows(table)
    for j, side in enumerate(table.align):
        cells = [visible(row[j]) for row in table.header]
        cells += [visible(row[j][0]) + " " * row[j][1] for row in padded]
        width = max(map(_width, cells))
        pads = [" " * (width - _width(cell)) for cell in cells]
        columns.append([c + p if side == "l" else p + c for c, p in zip(cells, pads, strict=True)])
    return columns


def _text_spans(table: Table, grid: Sequence[Sequence[str]], gap: str) -> str:
    """Centre each span's title in a rule that is as wide as its columns."""
    parts = []
    for title, start, stop in table.top:
        width = _width(gap.join(column[0] for column in grid[start:stop]))
        parts.append(f" {visible(title)} ".center(width, "-") if title else " " * width)
    return gap.join(parts).rstrip()


def as_text(document: Document) -> str:
    """Lay out plain text. A long name widens the table; it is never cut."""
    grids = [_text_columns(table) for table in document.tables]
    widths = [sum(_width(column[0]) + len(_GAP) for column in grid) - len(_GAP) for grid in grids]
    width = max([*widths, _NOTE_WIDTHS[0] if document.notes else 0])
    lines = [visible(document.title).center(width).rstrip()] if document.title else []
    for table, grid, own in zip(document.tables, grids, widths, strict=True):
        gap = _GAP + " " * min((width - own) // max(len(grid) - 1, 1), 6)
        rows = [gap.join(cells).rstrip() for cells in zip(*grid, strict=True)]
        n = len(table.header)
        head = [_text_spans(table, grid, gap), *rows[:n]] if table.spans else rows[:n]
        lines += ["=" * width, *head, *(["-" * width] if n > 0 else []), *rows[n:]]
    lines.append("=" * width)
    wrapper = textwrap.TextWrapper(
        min(width, _NOTE_WIDTHS[1]),
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines + [wrapper.fill(visible(note)) for note in document.notes])


def _html_span(span: Span) -> str:
    if not span.title:
        return "<th></th>"
    # The inner rule stops short of the cell, so that neighbours' rules do not join.
    rule = f'<div style="border-bottom:1px solid;margin:0 1ch">{for_html(span.title)}</div>'
    return f'<th colspan="{span.stop - span.start}" style="text-align:center">{rule}</th>'


def as_html(document: Document) -> str:
    """Write an HTML fragment, marked so that a notebook's MathJax leaves dollar signs alone."""
    sides = {"l": "left", "r": "right"}
    parts = ['<div class="guardstats tex2jax_ignore mathjax_ignore">']
    for position, table in enumerate(document.tables):
        parts.append('<table class="simpletable" style="border-collapse:collapse;margin:0 0 1em">')
        if position == 0 and document.title:
            parts.append(f"<caption>{for_html(document.title)}</caption>")
        header = [[(cell, 0) for cell in row] for row in table.header]
        for section, tag, rows in (("thead", "th", header), ("tbody", "td", _padded_rows(table))):
            lines = [
                "".join(
                    f'<{tag} style="text-align:{sides[side]};white-space:pre;'
                    f'padding:.15em {1 + pad}ch .15em 1ch">{for_html(cell)}</{tag}>'
                    for (cell, pad), side in zip(row, table.align, strict=True)
                )
                for row in rows
            ]
            if section == "thead" and table.spans:
                lines.insert(0, "".join(map(_html_span, table.top)))
            if lines:
                rule = "border-top:1px solid;border-bottom:1px solid"
                body = (f"<tr>{line}</tr>" for line in lines)
                parts += [f'<{section} style="{rule}">', *body, f"</{section}>"]
        parts.append("</table>")
    parts += [f'<p style="margin:.3em 0">{for_html(note)}</p>' for note in document.notes]
    return "\n".join([*parts, "</div>"])


def _latex_span(title: str) -> str:
    """Put a rule on each side, since two of LaTeX's own partial rules would run together."""
    return rf"\hrulefill\ {for_latex(title)}\ \hrulefill" if title else ""


def latex_tabular(table: Table) -> str:
    """Write one tabular, which needs no package."""

    def cell(text: str, pad: int) -> str:
        filler = ("0" if "." in text else ".") + "0" * (pad - 1)
        return for_latex(text) + (rf"\phantom{{{filler}}}" if pad else "")

    def lines(rows: Sequence[Sequence[tuple[str, int]]]) -> list[str]:
        body = [" & ".join(cell(*pair) for pair in row) + r" \\" for row in rows]
        return [*body, r"\hline"] if rows else []

    opening = [rf"\begin{{tabular}}{{{table.align}}}", r"\hline"]
    if table.spans:
        titles = (rf"\multicolumn{{{b - a}}}{{c}}{{{_latex_span(t)}}}" for t, a, b in table.top)
        opening.append(" & ".join(titles) + r" \\")
    header = lines([[(text, 0) for text in row] for row in table.header])
    return "\n".join([*opening, *header, *lines(_padded_rows(table)), r"\end{tabular}"])


def as_latex(document: Document) -> str:
    """Write a LaTeX fragment, for a document's body or for a table float."""
    parts = [rf"\textbf{{{for_latex(document.title)}}}"] if document.title else []
    parts += map(latex_tabular, document.tables)
    body = "\n\\par\\medskip\n".join(parts)
    notes = "".join(f"{for_latex(note)}\\par\n" for note in document.notes)
    return (
        "\\begingroup\\footnotesize\\setlength{\\tabcolsep}{3pt}\n"
        f"\\begin{{center}}\n{body}\n\\end{{center}}\n\\raggedright\n{notes}\\endgroup"
    )


def as_csv(document: Document) -> str:
    """Write CSV, with an empty line between the tables."""
    rows: list[Sequence[str]] = [[document.title]] if document.title else []
    for table in document.tables:
        rows += [*([table.one_header] if table.header else []), *table.rows, []]
    rows += [[note] for note in document.notes]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(for_csv, row) for row in rows)
    return out.getvalue()


def as_markdown(document: Document) -> str:
    """Write pipe tables."""

    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(for_markdown, cells)) + " |"

    parts = [f"**{for_markdown(document.title)}**"] if document.title else []
    for table in document.tables:
        rule = "|" + "|".join(":---" if side == "l" else "---:" for side in table.align) + "|"
        header = line(table.one_header or [""] * len(table.align))
        parts.append("\n".join([header, rule, *map(line, table.rows)]))
    return "\n\n".join([*parts, *map(for_markdown, document.notes)]) + "\n"
