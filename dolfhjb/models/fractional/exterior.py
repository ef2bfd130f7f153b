"""The exterior data of a fractional diffusion problem: given values at the nodes of a meshed collar."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.interpolation import interpolant
from dolfhjb.fem.regions import entries_of_cells
from dolfhjb.models.fractional import data


class Exterior:
    """``exterior(x, t)`` plus the last controls times ``actuators``, on the collar. Collective to make."""

    slopes_vary = False

    def __init__(
        self,
        domain: Any,
        order: DofOrder,
        collar: Any,
        exterior: Any,
        actuators: list[Any],
        parameters: Parameters,
    ) -> None:
        self._domain = domain
        self._order = order
        self._parameters = len(parameters)
        parts = collar if isinstance(collar, list | tuple) else [collar]
        #: The entries of the P1 interior whose values are given.
        self.entries = np.flatnonzero(np.any([self._nodal("collar", part) for part in parts], axis=0))
        if len(self.entries) in (0, order.size):
            raise InputError(
                "collar must hold some of the nodes inside the mesh, and not all. Check its region."
            )
        shapes = [self._nodal(f"exterior_actuators[{i}]", q)[self.entries] for i, q in enumerate(actuators)]
        self._shapes = np.reshape(shapes, (len(actuators), len(self.entries)))
        vanishing = np.flatnonzero(~self._shapes.any(axis=1))
        if len(vanishing):
            raise InputError(f"exterior_actuators[{vanishing[0]}] is zero on the collar. Check its region.")
        x = np.pad(order.points[self.entries], ((0, 0), (0, 3 - order.points.shape[1]))).T
        given, self.varies = data.split_by_time(
            "exterior", 0.0 if exterior is None else exterior, order.space.mesh, x
        )
        if self.varies:
            with shared_errors(order.comm):
                self.data = data.values_in_time("exterior", given, x)
        else:
            steady = order.state(interpolant("exterior", order.space, given))[self.entries]
            self.data = lambda t: steady

    def __call__(self, u: Array, time: float) -> Array:
        """The values on the collar, for each row of controls. Those rows end in the scaled parameters."""
        last = u.shape[1] - self._parameters
        return self.data(time) + u[:, last - len(self._shapes) : last] @ self._shapes

    def _nodal(self, name: str, given: Any) -> Array:
        if data.is_group(given):
            return entries_of_cells(self._order, data.group_cells(name, given, self._domain)).astype(float)
        return self._order.state(interpolant(name, self._order.space, given))
