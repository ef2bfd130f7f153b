"""Limits as solvers see them: rows c(y, u, t) that must be at most zero.

A limit bounds a quantity with one entry or many. Each finite bound on an entry makes a row,

    c = sign (entry - bound) / unit,

where the sign is 1 for an upper bound and -1 for a lower one, and the unit is the quantity's range.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import UNSPLIT, Partition

#: A side of a limit with at most so many rows keeps them all, as choosing among them would save nothing.
FEW_ROWS = 32
#: The most values of rows that are gathered for one call of ``covering_rows``.
VALUES_AT_ONCE = 10_000_000
# A row that is left out may exceed those that are kept by this share of its tolerance and of its own size.
_COVERED = 0.25
_DIGITS = 9  # values are rounded, so that mirror images tie on any number of ranks


class Quantity(Protocol):
    """What a limit bounds: k numbers at each point (y, u, t). It communicates only if its model does."""

    def values(self, y: Array, u: Array, t: Array) -> Array:
        """Of shape (n, k)."""

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . values`` by (y, u), of shape (n, d + m)."""

    def on_parts(self, partition: Partition, count: int) -> tuple["Quantity", Array]:
        """The quantity for this rank's parts of split states, and which of its ``count`` entries it gives."""


class Rows(NamedTuple):
    """The table of the rows c = sign (entry - bound) / unit. Each column is an array over the rows.

    Attributes
    ----------
    limit, entry : array of int
        The limit that the row belongs to, and the entry of its quantity.
    tolerance : array
        The value of c up to which the limit counts as met.
    reads_control : array of bool
        Whether the row depends on the control.
    jumps : array of bool
        Whether it may jump between two steps, with a control or a previewed parameter. Such a row must hold
        at the beginning of a step as well as at its end.
    """

    limit: Array
    entry: Array
    sign: Array
    bound: Array
    unit: Array
    tolerance: Array
    reads_control: Array
    jumps: Array

    @property
    def size(self) -> int:
        return len(self.limit)

    def take(self, rows: Array) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def in_step(self, pieces: int) -> Array:
        """The row behind each check of a step that has so many ``pieces``.

        Each piece checks all rows at its end, and then those that may jump at its beginning.
        """
        return np.tile(np.append(np.arange(self.size), np.flatnonzero(self.jumps)), pieces)


class RowFunction(Protocol):
    """The rows of a full model or of a reduced one."""

    rows: Rows

    def values(self, y: Array, u: Array, t: Array) -> Array:
        """Of shape (n, rows)."""


class Limits:
    """The rows of all limits of a full model, as a function of (y, u, t).

    Parameters
    ----------
    names : list of str
    quantities : list of Quantity
        What each limit bounds, in the order of the ``names``.
    sizes : array of int
        The number of entries of each quantity.
    rows : Rows
    """

    #: How its rows are split over the ranks.
    layout = UNSPLIT
    _on_parts: "Limits | None" = None

    def __init__(
        self, names: Sequence[str], quantities: Sequence[Quantity], sizes: Array, rows: Rows
    ) -> None:
        self.names = list(names)
        self.quantities = list(quantities)
        self.rows = rows
        self._firsts = np.append(0, np.cumsum(sizes))
        self._places = self._firsts[rows.limit] + rows.entry

    def values(self, y: Array, u: Array, t: Array) -> Array:
        entries = np.hstack([quantity.values(y, u, t) for quantity in self.quantities])
        return (entries[:, self._places] - self.rows.bound) * (self.rows.sign / self.rows.unit)

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . values`` by (y, u), of shape (n, d + m)."""
        total = np.zeros((len(y), y.shape[1] + u.shape[1]))
        of_entries = np.zeros((len(y), self._firsts[-1]))
        used = np.flatnonzero(weights.any(axis=0))
        factors = self.rows.sign[used] / self.rows.unit[used]
        np.add.at(of_entries.T, self._places[used], (weights[:, used] * factors).T)
        for quantity, own in zip(self.quantities, np.split(of_entries, self._firsts[1:-1], 1), strict=True):
            if self.layout.any(own != 0):
                total += quantity.pullback(y, u, t, own)
        return total

    def on_parts(self, partition: Partition) -> "Limits":
        """The limits for this rank's parts of split states, with only its own rows. Collective."""
        if not partition.is_split:
            return self
        if self._on_parts is None:
            quantities = []
            own_entries = []
            for quantity, count in zip(self.quantities, np.diff(self._firsts), strict=True):
                on_part, entries = quantity.on_parts(partition, count)
                quantities.append(on_part)
                own_entries.append(entries)
            pairs = zip(self._firsts[:-1], own_entries, strict=True)
            places = np.concatenate([first + own for first, own in pairs])
            own_rows = np.flatnonzero(np.isin(self._places, places))
            sizes = np.array([len(own) for own in own_entries])
            split = Limits(self.names, quantities, sizes, self.rows.take(own_rows))
            split._places = np.searchsorted(places, self._places[own_rows])
            split.layout = Partition(partition.comm, self.rows.size, own_rows)
            self._on_parts = split
        return self._on_parts


def covering_rows(rows: Rows, values: Array, known: Array | None = None) -> Array:
    """Choose few rows so that, at each given point, a limit's worst row is close to its worst chosen one.

    A field has a row for each node, but only its hot spots matter. They are chosen greedily. The further a
    point is from the limit, the less close the chosen rows need be.

    Parameters
    ----------
    rows : Rows
    values : array of shape (n, rows)
        The values of all rows at the points.
    known : array of int, optional
        Rows that are chosen in any case.
    """
    is_chosen = np.zeros(rows.size, bool)
    if known is not None:
        is_chosen[known] = True
    values = values[np.isfinite(values).all(axis=1)]
    for limit, sign in sorted(set(zip(rows.limit.tolist(), rows.sign.tolist(), strict=True))):
        members = np.flatnonzero((rows.limit == limit) & (rows.sign == sign))
        if len(members) <= FEW_ROWS:
            is_chosen[members] = True
            continue
        own = values[:, members].round(_DIGITS)
        worst = own.max(axis=1, keepdims=True)
        stands_for = own >= worst - _COVERED * (rows.tolerance[members].min() + np.abs(worst))
        is_left = ~stands_for[:, is_chosen[members]].any(axis=1)
        while is_left.any():
            nearest = np.flatnonzero(is_left)[np.abs(worst[is_left]).argmin()]
            best = own[nearest].argmax()
            is_chosen[members[best]] = True
            is_left &= ~stands_for[:, best]
    return np.flatnonzero(is_chosen)
