"""Tables for a terminal and for Jupyter."""

import html
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """Rows of text under a title. With `has_header`, the first row names the columns."""

    title: str
    rows: Sequence[Sequence[str]] = ()
    has_header: bool = False

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows)
        return "\n".join([self.title, *lines])

    def as_html(self) -> str:
        def cell(text: str, tag: str) -> str:
            return f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>'

        tags = ["th" if self.has_header and k == 0 else "td" for k in range(len(self.rows))]
        rows = (
            f"<tr>{''.join(cell(text, tag) for text in row)}</tr>"
            for row, tag in zip(self.rows, tags, strict=True)
        )
        return f"<table>{cell(self.title, 'caption')}{''.join(rows)}</table>"


class PrintsAsTables:
    """Gives a class its `repr` and its form in Jupyter, from `_tables`."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def __repr__(self) -> str:
        return "\n".join(table.as_text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.as_html() for table in self._tables())
