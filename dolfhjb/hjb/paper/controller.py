"""The controller of the paper's scheme, and its entries in a file."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import Deadline
from dolfhjb.errors import InputError
from dolfhjb.hjb.archive import Archive, require_shapes
from dolfhjb.hjb.controller import Controller, Response
from dolfhjb.hjb.paper.grid import Grid
from dolfhjb.hjb.paper.interpolation import Interpolation, Shape
from dolfhjb.hjb.paper.law import ShepardLaw
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.paper.solver import ShepardSolver
from dolfhjb.hjb.record import SolveRecord
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.runtime.export import StateLaw
from dolfhjb.runtime.law import Foresight
from dolfhjb.verification.guide import LocalValue

_STEPS_THE_MODEL = "A ShepardIteration controller takes trial steps in each call, so it"


class ShepardController(Controller):
    """What ``solve`` returns for ``ShepardIteration``. It needs the model, which it steps in each call."""

    _method = ShepardIteration

    def __init__(self, request: SolveRequest, law: ShepardLaw, record: SolveRecord) -> None:
        super().__init__(request, record)
        self._law = law

    @classmethod
    def _solver(
        cls,
        request: SolveRequest,
        method: ShepardIteration,
        earlier: "ShepardController | None",
        deadline: Deadline,
    ) -> ShepardSolver:
        if earlier is None:
            return ShepardSolver(request, method, deadline=deadline)
        # New starts change the grid, and so every weight. The earlier values are then only a guess.
        has_same_starts = len(earlier._request.starts) == len(request.starts)
        return ShepardSolver(
            request, method, earlier._law, earlier._record if has_same_starts else None, deadline
        )

    @classmethod
    def _of(cls, request: SolveRequest, law: ShepardLaw, record: SolveRecord) -> "ShepardController":
        return cls(request, law, record)

    @classmethod
    def restored(cls, archive: Archive) -> "ShepardController":
        request = archive.request.with_model(_STEPS_THE_MODEL)
        arrays = archive.arrays
        plant = request.plant
        nodes = len(arrays["values"])
        require_shapes(arrays, {"y": (nodes, plant.size), "t": (nodes,), "values": (nodes,), "shape": (4,)})
        require_shapes(arrays, {"origins": (max(2, len(arrays["origins"])), plant.size)})
        radius, order, time_scale, levels = arrays["shape"].tolist()
        interpolation = Interpolation(
            Grid(*(arrays[name] for name in Grid._fields)),
            Shape(radius, int(order), time_scale),
            plant.problem,
        )
        return cls(request, ShepardLaw(request, interpolation, arrays["values"], int(levels)), archive.record)

    def __repr__(self) -> str:
        figures = "theta={theta:.3g}, node spacing from {least_spacing:.2g} to h={largest_spacing:.3g}"
        return f"{super().__repr__()[:-1]}, {figures.format(**self.statistics)}>"

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if state["model"] is None:
            raise InputError(f"{_STEPS_THE_MODEL} can be pickled only with a model that can. Use save.")
        return state

    def _state_law(self) -> StateLaw:
        raise InputError(f"{_STEPS_THE_MODEL} cannot be written as C. Solve with the default method.")

    def _arrays(self) -> dict[str, Array]:
        law = self._law
        shape = np.array([*law.interpolation.shape, law.levels], dtype=float)
        return {**law.interpolation.grid._asdict(), "values": law.values, "shape": shape}

    def _answer(self, y: Array, t: Array, known: Foresight, with_value: bool = False) -> Response:
        choices = [self._law.minimise(state, time) for state, time in zip(y, t, strict=True)]
        u, value, outside = map(np.array, zip(*choices, strict=True))
        return Response(u, value, outside, np.full(len(y), -1))

    def _local_value(self, y: Array, t: float) -> LocalValue:
        return self._law.local_value(y, t)
