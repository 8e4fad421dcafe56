"""statsmodels' summary classes, rendered by our own layout because theirs escapes too little."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from guardstats.typesetting import tables
from guardstats.typesetting.tables import Document, Table


class TextTable(SimpleTable):
    """A statsmodels ``SimpleTable`` in which users' text stays text."""

    def __init__(self, table: Table, title: str = "") -> None:
        super().__init__([list(row) for row in table.rows], table.one_header or None, title=title)
        self.table = table

    def as_text(self, **options: Any) -> str:
        """Give plain text."""
        return tables.as_text(Document(self.title, [self.table], []))

    def as_html(self, **options: Any) -> str:
        """Give an HTML fragment."""
        return tables.as_html(Document(self.title, [self.table], []))

    def as_csv(self, **options: Any) -> str:
        """Give CSV."""
        return tables.as_csv(Document(self.title, [self.table], []))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Give a LaTeX tabular."""
        body = tables.latex_tabular(self.table)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body


def _from_cells(rows: Sequence[Sequence[Any]]) -> Table:
    """Take in a table that the user appended."""
    cells = [[str(cell) for cell in row] for row in rows]
    return Table([], cells, "l" + "r" * (len(cells[0]) - 1))


class _Rendered:
    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Give plain text."""
        return tables.as_text(self._document())

    def as_html(self) -> str:
        """Give an HTML fragment."""
        return tables.as_html(self._document())

    def as_latex(self) -> str:
        """Give a LaTeX fragment that needs no package, and can go inside a ``table`` float.

        Greek letters and common signs are translated. Other scripts pass through, and need XeLaTeX
        or LuaLaTeX with a font that has them.
        """
        return tables.as_latex(self._document())

    def as_csv(self) -> str:
        """Give CSV, rounded as on screen.

        Text that starts with =, +, - or @ gets an apostrophe, so that no spreadsheet runs it.
        """
        return tables.as_csv(self._document())

    def as_markdown(self) -> str:
        """Give Markdown pipe tables."""
        return tables.as_markdown(self._document())


class Summary(_Rendered, summary.Summary):
    """A statsmodels ``Summary`` in which users' text stays text in every format."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.title = document.title
        self.tables = [TextTable(table) for table in document.tables]
        self.extra_txt = "\n".join(map(tables.visible, document.notes))

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes, after the fit's own."""
        self.extra_txt = "\n".join([self.extra_txt, *etext])

    def _document(self) -> Document:
        own = [t.table if isinstance(t, TextTable) else _from_cells(t.data) for t in self.tables]
        return Document(self.title, own, (self.extra_txt or "").splitlines())


class Summary2(_Rendered, summary2.Summary):
    """A statsmodels ``summary2.Summary``, whose `tables` are DataFrames."""

    def __init__(self, document: Document, frames: Sequence[pd.DataFrame]) -> None:
        super().__init__()
        self.title, self.extra_txt = document.title, list(document.notes)
        self._own = list(zip(frames, document.tables, strict=True))
        for frame in frames:
            self.add_df(frame)

    def as_latex(self, label: str = "") -> str:
        """Give a LaTeX fragment; with a label, inside a captioned table float."""
        if not label:
            return super().as_latex()
        document = self._document()
        body = tables.as_latex(Document("", document.tables, document.notes))
        caption = f"\\caption{{{tables.for_latex(document.title)}}}\\label{{{label}}}"
        return f"\\begin{{table}}\n{caption}\n{body}\n\\end{{table}}"

    def _document(self) -> Document:
        shown = [
            next((table for own, table in self._own if own is frame), None)
            or _from_cells([["", *frame.columns], *frame.itertuples()])
            for frame in self.tables
        ]
        return Document(self.title or "", shown, self.extra_txt)
