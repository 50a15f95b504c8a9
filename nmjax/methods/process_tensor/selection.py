"""Picks from a pool the paths that those before them explain worst.

This is adaptive cross approximation (Bebendorf, Numer. Math. 86, 565 (2000)): Gaussian elimination
on the real form of 𝓗, which computes only the rows and the columns that it looks at.
"""

import numpy as np

from nmjax.methods.process_tensor.influence import Futures, Pasts, hankel, mirror_images, real_form

# The search for each pivot starts from the residuals of this many random columns.
_SCOUTS = 24
# No entry of 𝓗 is much larger than one, so a smaller residual is rounding.
_ROUNDING = 1e-13


class _Residual:
    """What is left of the real form after the pivots so far."""

    def __init__(self, futures: Futures, pasts: Pasts, most_pivots: int) -> None:
        self._futures = futures
        self._pasts = pasts
        self.size = len(pasts.log_influence)
        self._mirror = mirror_images(self.size)
        self._columns = np.empty((most_pivots, self.size))
        self._rows = np.empty((most_pivots, self.size))
        self._rank = 0

    def row(self, future: int) -> np.ndarray:
        one = Futures(*(part[future, None] for part in self._futures))
        whole = real_form(hankel(np, one, self._pasts))[0]
        return whole - self._columns[: self._rank, future] @ self._rows[: self._rank]

    def column(self, past: int) -> np.ndarray:
        one = Pasts(*(part[past, None] for part in self._pasts))
        entries = hankel(np, self._futures, one)[:, 0]
        whole = entries.real - entries.imag[self._mirror]
        return whole - self._rows[: self._rank, past] @ self._columns[: self._rank]

    def subtract(self, column: np.ndarray, row: np.ndarray) -> None:
        self._columns[self._rank] = column
        self._rows[self._rank] = row
        self._rank += 1


def least_explained(
    rng: np.random.Generator, futures: Futures, pasts: Pasts, count: int
) -> tuple[list[int], list[int]]:
    """Up to `count` futures and pasts, by their numbers among the paths that were drawn."""
    residual = _Residual(futures, pasts, most_pivots=2 * count + 1)
    drawn = residual.size // 2
    residual.subtract(residual.column(0), residual.row(0))
    scouted = rng.integers(residual.size, size=_SCOUTS)
    scouts = np.array([residual.column(past) for past in scouted])
    # A dictionary keeps the order, and counts a path and its mirror image as one.
    picked_futures: dict[int, None] = {}
    picked_pasts: dict[int, None] = {}
    for pivot in range(2 * count):
        scout = pivot % _SCOUTS
        scouted[scout] = rng.integers(residual.size)
        scouts[scout] = residual.column(scouted[scout])
        past = int(abs(residual.row(abs(scouts).max(axis=0).argmax())).argmax())
        column = residual.column(past)
        future = int(abs(column).argmax())
        is_full = min(len(picked_futures), len(picked_pasts)) >= count
        if is_full or not _ROUNDING < abs(column[future]) < np.inf:
            break
        row = residual.row(future) / column[future]
        residual.subtract(column, row)
        scouts -= np.outer(row[scouted], column)
        picked_futures[(future - 1) % drawn] = None
        picked_pasts[(past - 1) % drawn] = None
    return list(picked_futures)[:count], list(picked_pasts)[:count]
