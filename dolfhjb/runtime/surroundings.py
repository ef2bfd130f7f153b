"""The limits, the tail and the actuators of a prediction, as ``kernels/surroundings.h`` takes them."""

from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.compiled.program import Program
from dolfhjb.kernels.library import Struct


class PredictedLimits(NamedTuple):
    """The rows that a prediction holds, with the ``Penalty`` for breaking them.

    Attributes
    ----------
    owners : array of int
        For each row, the number of its limit among ``names``.
    """

    terms: Program
    table: Array
    jumping: Array
    tolerances: Array
    reads_control: Array
    owners: Array
    names: Array
    prices: Array
    softness: float
    typical_cost: float

    def struct_fields(self) -> dict[str, Any]:
        """Its part of the struct ``prediction``."""
        if (
            self.owners.shape != self.tolerances.shape
            or not np.isin(self.owners, range(len(self.names))).all()
        ):
            raise ValueError("the owners of the limits' rows are out of range")
        rows = Struct(
            "limit_rows",
            terms=self.terms.struct(),
            table=self.table,
            jumping=self.jumping,
            tolerances=self.tolerances,
            reads_control=self.reads_control,
        )
        return {
            "rows": rows,
            "prices": self.prices,
            "softness": self.softness,
            "typical_cost": self.typical_cost,
        }


class Tail(NamedTuple):
    """The parameters and any last control are offsets + units * the last entries of a reduced state."""

    offsets: Array
    units: Array
    parameters: int
    preview: int

    def struct(self) -> Struct:
        return Struct("state_tail", **self._asdict())


def actuation_struct(actuation: Actuation, dt: float, scales: Array) -> Struct:
    """The struct ``actuation``, for steps of ``dt`` and controls with these ``scales``."""
    pieces = actuation.pieces(dt)
    return Struct(
        "actuation",
        lead=actuation.lead,
        longest=int(actuation.delays.max()),
        has_memory=actuation.has_memory,
        has_rate=actuation.has_rate,
        moves=actuation.moves,
        move_weights=actuation.move_weights,
        scales=scales,
        delays=actuation.delays,
        arrivals=np.argmax([piece.has_arrived for piece in pieces], axis=0),
        offsets=np.array([piece.offset for piece in pieces]),
        lengths=np.array([piece.length for piece in pieces]),
    )
