"""A bath from a text table of J(ω)."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from nmjax._util.errors import argument
from nmjax.baths.interpolation import MAX_ROWS
from nmjax.baths.tables import Tabulated
from nmjax.baths.units import convert, is_energy
from nmjax.io.tables import Table, line_error, read_table


def _check_rows(path: Path, table: Table, is_warm: bool) -> None:
    """Refuse, with the line, what `Tabulated` would refuse with only an index."""
    w, J = table.values.T
    faults = [
        (w < 0, "the frequency {w:g} is negative. Keep the rows from 0 up: J is odd."),
        (J < 0, "J = {J:g} is negative. If that is noise, set it to zero."),
        (
            (w == 0) & (J > 0) & is_warm,
            "J = {J:g} at frequency 0 makes C(t) infinite at T > 0. Set it to zero.",
        ),
    ]
    for is_faulty, problem in faults:
        if is_faulty.any():
            row = is_faulty.argmax()
            others = f" {is_faulty.sum()} rows are like this." if is_faulty.sum() > 1 else ""
            raise line_error(path, table.lines[row], problem.format(w=w[row], J=J[row]) + others)
    order = np.argsort(w, kind="stable")
    clashes = (np.diff(w[order]) == 0) & (np.diff(J[order]) != 0)
    if clashes.any():
        clash = clashes.argmax()
        first = order[clash]
        second = order[clash + 1]
        raise line_error(
            path,
            table.lines[second],
            f"the frequency {w[first]:g} has J = {J[second]:g} here, but {J[first]:g} on line "
            f"{table.lines[first]}. Keep one of them, or their mean.",
        )
    if w.min() == w.max():
        raise line_error(path, table.lines[0], "this is the only frequency, and J needs two.")


def read_spectral_density(
    path: str | os.PathLike[str],
    T: ArrayLike,
    *,
    columns: Sequence[int | str] | None = None,
    unit: str | None = None,
    to: str | None = None,
    includes_pi: bool = True,
    decimal: str | None = None,
) -> Tabulated:
    """A thermal bath from a text file with columns of frequency and J(ω).

    The encoding, the separator, titles, headers and comments are recognised. A file may have up
    to 200,000 rows and 100 MB.

    Args:
        path: The file.
        T: The temperature, in the unit of the result: `to` if given, and the file's if not.
        columns: The columns of frequency and J, by name or counted from 0. Needed if more than
            two hold numbers.
        unit: The unit of both columns, such as `"meV"`. See `units.convert`.
        to: The unit of energy to convert them to.
        includes_pi: True if J = π Σ g² δ(ω − ω_k), as in QuTiP. False if J = Σ g² δ(ω − ω_k):
            it is then multiplied by π.
        decimal: The decimal mark, `"."` or `","`. Needed only for a number like 1,234 that the
            rest of the file does not explain.

    Returns:
        A `Tabulated` environment.

    Raises:
        ValueError: With the number of the line, if a value is ambiguous, negative, missing or
            not a number.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "J.csv")
        ...     _ = path.write_text("w;J\\n0;0\\n1;0,5\\n2;0\\n")
        ...     env = nm.read_spectral_density(path, T=0.1)
        >>> float(env.spectral_density(1.0))
        0.5
    """
    if to is not None and unit is None:
        raise ValueError(
            f"To convert the table to {to!r}, give the file's own unit as {argument('unit')}."
        )
    if unit is not None and not is_energy(unit):
        raise ValueError(
            f"{argument('unit')} must be a unit of energy or frequency, but {unit!r} is a time."
        )
    scale = 1.0 if unit is None else convert(1.0, unit, to or unit)
    path = Path(path).expanduser()
    table = read_table(path, columns, decimal, MAX_ROWS)
    _check_rows(path, table, is_warm=isinstance(T, int | float) and T > 0)
    w, J = scale * table.values.T
    return Tabulated(w, J, T, includes_pi=includes_pi)
