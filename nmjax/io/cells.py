"""From the bytes of a text table to rows of cells: encoding, comments and separators."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from nmjax.io.numerals import is_numeral

MAX_BYTES = 100_000_000
_TITLE_LINES = 1000

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# In order of preference. None is any run of blanks.
_SEPARATORS = ("\t", ";", "|", None, ",")
# A spreadsheet's #N/A or #DIV/0! is a bad value, and must not pass for a comment.
_MARK = r"#(?!N/A|[A-Z/0]+[!?])|%|!|//"
# A whole line, also of xmgrace or Markdown; or the rest of one, after a blank or after a number.
_COMMENT = re.compile(rf'^\s*"?(?:{_MARK}|@|```|&\s*$)+|(?<=\s)(?:{_MARK})|(?<=\d)#')
_UNSPLIT_NUMBERS = re.compile(r"[\d.eEdD+-]+(?:[\s;|,]+[\d.eEdD+-]+)+")
# A byte order mark, a space of no width and DOS's end of file go, and a typeset minus becomes "-".
_INVISIBLE = {0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"}

Item = TypeVar("Item")


class Row(NamedTuple):
    """The cells of one line, and its number in the file, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def numeric_columns(self) -> tuple[int, ...]:
        return tuple(column for column, cell in enumerate(self.cells) if is_numeral(cell))


class Cells(NamedTuple):
    """A file's rows and, split in the same way, its whole-line comments."""

    rows: list[Row]
    comments: list[Row]
    separator: str | None


def sample(items: Sequence[Item]) -> Sequence[Item]:
    """A few hundred of `items`, evenly spread: enough to learn a file's layout."""
    return items[:: 1 + len(items) // 400]


def _encoding_of(data: bytes) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    # In UTF-16 without a mark, every other byte of plain ASCII is zero.
    if data.count(0) > len(data) / 3:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return "utf-8"


def _decode(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Thin it out."
        )
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so only a title can come out wrong.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(
            f"{path} is not a text table, or is damaged. Export it as CSV or plain text, or load "
            "it yourself and pass the two columns to `Tabulated`."
        )
    return text.rstrip("\0").translate(_INVISIBLE)


def _split(text: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = re.findall(r'"[^"]*"|\S+', text)
    elif '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _regularity(lines: Sequence[str], separator: str | None) -> tuple[int, int]:
    """How many lines have numbers in the same two or more columns; then, how little else."""
    layouts: Counter[tuple[int, ...]] = Counter()
    leftovers = 0
    for text in lines:
        row = Row(0, _split(text, separator))
        numeric = row.numeric_columns()
        others = [cell for column, cell in enumerate(row.cells) if cell and column not in numeric]
        # Split at its commas, 1,5;2,5 would pass for two numbers with a remark between them.
        if len(numeric) >= 2 and not any(_UNSPLIT_NUMBERS.fullmatch(cell) for cell in others):
            layouts[numeric] += 1
            leftovers += len(others)
    return max(layouts.values(), default=0), -leftovers


def read_cells(path: Path, max_rows: int) -> Cells:
    """Split a text file by the separator that makes the most regular table of numbers."""
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    for number, text in enumerate(re.split(r"\r*\n|\r", _decode(path)), start=1):
        comment = _COMMENT.search(text)
        content = text[: comment.start()] if comment else text
        if content.strip():
            lines[number] = content
        elif comment:
            comments[number] = text[comment.end() :]
        if len(lines) > max_rows + _TITLE_LINES:
            raise ValueError(f"{path} has more than the limit of {max_rows:,} rows. Thin it out.")
    examples = sample(list(lines.values()))
    separator = max(_SEPARATORS, key=lambda candidate: _regularity(examples, candidate))

    def to_rows(texts: dict[int, str]) -> list[Row]:
        rows = (Row(number, _split(text, separator)) for number, text in texts.items())
        return [row for row in rows if any(row.cells)]

    return Cells(to_rows(lines), to_rows(comments), separator)
