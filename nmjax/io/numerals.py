"""Numbers as programs, spreadsheets and people in various countries spell them."""

import re

_EXPONENT = r"(?:[eEdD]|\*\^)(?P<power>[+-]?\d+)"
# Fortran drops the letter when the exponent needs three digits: 1.5-102.
_BARE_EXPONENT = r"(?P<bare_power>[+-]\d{3})"


def _spelling(decimal: str, grouping: str) -> re.Pattern[str]:
    """The pattern of a number with this decimal mark, and this mark between groups of digits."""
    # Plain digits, or groups of three that the mark, an apostrophe or some kind of space divides.
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{grouping} '’\u00a0\u2009\u202f]\d{{3}})+"
    # A bare exponent counts only after a fraction, or a range such as 1-100 would be a number.
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)(?P<whole>{whole})(?:[{decimal}](?P<fraction>\d+)|\.)?"
        rf"(?:{_EXPONENT}|(?(fraction){_BARE_EXPONENT}|(?!)))?",
        re.ASCII,
    )


_SPELLINGS = {".": _spelling(decimal=".", grouping=","), ",": _spelling(decimal=",", grouping=".")}
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def to_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` with the decimal mark `decimal`, or None if it spells no number."""
    match = _SPELLINGS[decimal].fullmatch(cell)
    if match is None:
        return None
    whole = "".join(filter(str.isdigit, match["whole"]))
    power = match["power"] or match["bare_power"] or 0
    return float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{power}")


def is_numeral(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark, or a NaN or an infinity."""
    return any(pattern.fullmatch(cell) for pattern in (*_SPELLINGS.values(), _NOT_FINITE))


def reads_either_way(cell: str) -> bool:
    """Whether the one mark in `cell` could be decimal or could group thousands, as in 1,234."""
    return _EITHER_WAY.fullmatch(cell) is not None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that `cell` proves, if it is a number with only one of the two."""
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark, pattern in _SPELLINGS.items() if pattern.fullmatch(cell)]
    return marks[0] if len(marks) == 1 else None
