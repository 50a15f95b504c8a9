"""Two columns of numbers from a text table, or a message that names the line at fault."""

import math
import operator
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nmjax._util.errors import argument
from nmjax.io.cells import Cells, Row, read_cells, sample
from nmjax.io.numerals import decimal_mark, is_numeral, reads_either_way, to_number

_SKIP_HINT = "Correct the line, or start it with # to skip it."
_FREQUENCY = re.compile(r"freq|energ|wavenumber|\\?omega|(?:w|ω|e)(?![a-z])", re.IGNORECASE)


class Table(NamedTuple):
    """The chosen two columns, and the line of the file that each row came from."""

    values: Float[np.ndarray, "rows 2"]
    lines: list[int]


class _Columns(NamedTuple):
    """Where the frequency and J stand in a row, counted from 0."""

    w: int
    J: int


def line_error(path: Path, line: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {problem}")


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _usual_layout(path: Path, rows: Sequence[Row]) -> tuple[int, ...]:
    """The columns in which most rows hold numbers."""
    layouts = Counter(row.numeric_columns() for row in sample(rows))
    for layout, _ in layouts.most_common():
        if len(layout) >= 2:
            return layout
    if not rows:
        raise ValueError(f"{path} holds no data. It needs two columns: frequency and J.")
    row = next((row for row in rows if row.numeric_columns()), rows[len(rows) // 2])
    raise line_error(
        path,
        row.line,
        f"expected two numbers, frequency and J, but found {_excerpt(' '.join(row.cells))}. "
        "Separate them by blanks, a tab, a comma or a semicolon, and leave out units.",
    )


def _headers(cells: Cells, layout: tuple[int, ...]) -> list[Row]:
    """The lines above the data that could name its columns, nearest first."""
    first = next(row.line for row in cells.rows if row.numeric_columns() == layout)
    above = [row for row in cells.rows + cells.comments if row.line < first]
    if cells.separator is None:
        # Blanks also split a name such as "w (meV)", and the count then no longer matches.
        width = next(len(row.cells) for row in cells.rows if row.line == first)
        return sorted((row for row in above if len(row.cells) == width), reverse=True)
    return sorted((row for row in above if len(row.cells) > layout[-1]), reverse=True)


def _swapped(path: Path, line: int, chosen: _Columns, evidence: str) -> ValueError:
    return line_error(
        path,
        line,
        f"the frequency seems to come second, since column {chosen.J} {evidence}. Give "
        f"{argument('columns')} as {(chosen.J, chosen.w)} if so, and as {tuple(chosen)} if not.",
    )


def _list_columns(layout: tuple[int, ...], headers: Sequence[Row]) -> str:
    """The first dozen columns of numbers, with their names if there is a header."""
    entries = [
        f"{column} ({_excerpt(headers[0].cell(column))})" if headers else str(column)
        for column in layout[:12]
    ]
    if len(layout) > 12:
        entries.append("...")
    return ", ".join(entries)


def _choose_columns(
    path: Path, cells: Cells, layout: tuple[int, ...], columns: Sequence[int | str] | None
) -> _Columns:
    headers = _headers(cells, layout)
    if columns is None and len(layout) == 2:
        chosen = _Columns(*layout)
        if headers:
            nearest = headers[0]
            name_of_J = nearest.cell(chosen.J)
            if _FREQUENCY.match(name_of_J) and not _FREQUENCY.match(nearest.cell(chosen.w)):
                raise _swapped(path, nearest.line, chosen, f"is named {_excerpt(name_of_J)}")
        return chosen
    example = next(row for row in cells.rows if row.numeric_columns() == layout)
    listing = _list_columns(layout, headers)
    if columns is None:
        raise line_error(
            path,
            example.line,
            f"there are numbers in columns {listing}. Say which are frequency and J with "
            f"{argument('columns')}, by name or counted from 0.",
        )

    def locate(column: int | str) -> int:
        if isinstance(column, str):
            for header in headers:
                if header.cells.count(column) == 1:
                    return header.cells.index(column)
        elif 0 <= operator.index(column) < max(len(row.cells) for row in sample(cells.rows)):
            return column
        raise ValueError(
            f"{argument('columns')} asks for {column!r}, but {path} has no single such column. "
            f"Counted from 0, it has numbers in columns {listing}."
        )

    if isinstance(columns, str | int) or len(columns) != 2 or len(set(map(locate, columns))) != 2:
        raise ValueError(
            f"{argument('columns')} must be two different columns, frequency then J, but "
            f"got {columns!r}."
        )
    return _Columns(*map(locate, columns))


def _data_rows(path: Path, rows: Sequence[Row], chosen: _Columns) -> Sequence[Row]:
    """`rows` without the title and header. A damaged first row stays, to be reported."""
    for index, row in enumerate(rows):
        if all(is_numeral(row.cell(column)) for column in chosen):
            while index > 0 and _resembles_data(rows[index - 1], row, chosen):
                index -= 1
            return rows[index:]
    raise ValueError(
        f"No line of {path} has numbers in both of the {argument('columns')} {tuple(chosen)}."
    )


def _resembles_data(row: Row, data: Row, chosen: _Columns) -> bool:
    """Whether `row` is more like a damaged copy of `data` than like a title or a header."""
    if is_numeral(row.cell(chosen.w)):
        return len(row.cells) <= len(data.cells) or is_numeral(row.cell(data.numeric_columns()[-1]))
    return len(row.cells) == len(data.cells) and is_numeral(row.cell(chosen.J))


def _find_decimal_mark(path: Path, rows: Sequence[Row], chosen: _Columns) -> str:
    cells = [(row.line, row.cell(column)) for row in rows for column in chosen]
    if not any("," in cell for _, cell in cells):
        return "."
    votes = Counter(decimal_mark(cell) for _, cell in cells)
    mark = "," if votes[","] > votes["."] else "."
    for line, cell in cells:
        if reads_either_way(cell) and mark not in cell:
            raise line_error(
                path,
                line,
                f"{cell!r} could be {to_number(cell, '.'):g} or {to_number(cell, ','):g}. "
                f"Give the file's decimal mark, '.' or ',', as {argument('decimal')}.",
            )
    return mark


def _check_widths(path: Path, rows: Sequence[Row], needed: int, separator: str | None) -> None:
    """Refuse a row whose numbers may have slipped into another column."""
    widths = Counter(len(row.cells) for row in sample(rows))
    [(width, _)] = widths.most_common(1)
    for row in rows:
        too_long = any(map(is_numeral, row.cells[width : width + 1]))
        if too_long or (separator is None and len(row.cells) < needed):
            raise line_error(
                path,
                row.line,
                f"{_excerpt((separator or ' ').join(row.cells))} has {len(row.cells)} "
                f"cell(s) where most rows have {width}. {_SKIP_HINT}",
            )


def _read_cell(path: Path, row: Row, column: int, decimal: str) -> float:
    cell = row.cell(column)
    value = to_number(cell, decimal)
    if value is not None and math.isfinite(value):
        return value
    if not cell:
        problem = f"column {column} (counted from 0) is empty"
    elif value is None and decimal_mark(cell):
        problem = f"{_excerpt(cell)} does not have the file's decimal mark {decimal!r}"
    else:
        problem = f"{_excerpt(cell)} is not a finite number"
    raise line_error(path, row.line, f"{problem}. {_SKIP_HINT}")


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _look_swapped(w: np.ndarray, J: np.ndarray) -> bool:
    """Whether J runs strictly in order and the frequency does not, in too many rows for chance."""
    return len(w) >= 10 and bool(np.diff(J).all()) and _is_monotonic(J) and not _is_monotonic(w)


def read_table(
    path: Path, columns: Sequence[int | str] | None, decimal: str | None, max_rows: int
) -> Table:
    """Read two columns. What is left as None is taken from the file, if that is beyond doubt."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"{argument('decimal')} must be '.', ',' or None, but got {decimal!r}.")
    cells = read_cells(path, max_rows)
    layout = _usual_layout(path, cells.rows)
    chosen = _choose_columns(path, cells, layout, columns)
    rows = _data_rows(path, cells.rows, chosen)
    _check_widths(path, rows, layout[-1] + 1, cells.separator)
    decimal = decimal or _find_decimal_mark(path, rows, chosen)
    values = np.array([[_read_cell(path, row, k, decimal) for k in chosen] for row in rows])
    if columns is None and _look_swapped(*values.T):
        raise _swapped(path, rows[0].line, chosen, "alone is in order")
    return Table(values, [row.line for row in rows])
