"""Many small dense matrices in flat arrays, and their products with a vector.

Each is a staircase: its columns are sorted by height, and each row ends after its last entry that matters.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel


class Piece(NamedTuple):
    first_row: int
    columns: Array
    values: Array
    heights: Array  # of the part of each column that is kept


class Packed(NamedTuple):
    """Rows and columns are places in one vector, in which the rows of a piece are consecutive."""

    starts: Array  # of each piece in ``lengths``, ``columns`` and ``values``, and one row for the ends
    first_rows: Array
    lengths: Array  # of each row
    columns: Array
    values: Array


def pack(pieces: Iterable[Piece]) -> Packed:
    """Store the kept entries of the pieces, row by row, in flat arrays that grow by an eighth at a time."""
    starts = [[0, 0, 0]]
    first_rows = []
    flat: list[Array] = [np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0)]
    for first_row, columns, values, heights in pieces:
        order = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights)]
        kept = np.arange(heights.max())[:, None] < heights[order]
        parts: list[Array] = [kept.sum(axis=1), columns[order], values[: len(kept), order][kept]]
        for array, start, part in zip(flat, starts[-1], parts, strict=True):
            if start + len(part) > len(array):
                array.resize((start + len(part)) * 9 // 8, refcheck=False)  # in place, so never held twice
            array[start : start + len(part)] = part
        starts.append([start + len(part) for start, part in zip(starts[-1], parts, strict=True)])
        first_rows.append(first_row)
    for array, stop in zip(flat, starts[-1], strict=True):
        array.resize(stop, refcheck=False)
    return Packed(np.array(starts), np.array(first_rows, np.int64), *flat)


@in_place_kernel
def multiply(packed: Packed, x: Array, y: Array, direct: bool, transposed: bool, scratch: Array) -> None:
    """Adds B x, B' x or both to ``y``, for one piece B after the other; backwards for B' x alone.

    ``scratch`` has two rows as long as the widest piece.
    """
    starts, first_rows, lengths, columns, values = packed
    gathered, sums = scratch[0], scratch[1]
    for step in range(len(first_rows)):
        piece = step if direct else len(first_rows) - 1 - step
        places = columns[starts[piece, 1] : starts[piece + 1, 1]]
        for j in range(len(places)):
            gathered[j] = x[places[j]]
            sums[j] = 0.0
        entry = np.uint64(starts[piece, 2])  # unsigned, as the test for a negative index would prevent SIMD
        for i in range(starts[piece + 1, 0] - starts[piece, 0]):
            length = np.uint64(lengths[starts[piece, 0] + i])
            place = first_rows[piece] + i
            factor = x[place]
            total = 0.0
            for j in range(length):
                total += values[entry + j] * gathered[j]
                sums[j] += values[entry + j] * factor
            if direct:
                y[place] += total
            entry += length
        if transposed:
            for j in range(len(places)):
                y[places[j]] += sums[j]
