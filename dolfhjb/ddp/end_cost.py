"""A terminal cost of the reduced state, which DDP expands anew wherever a path ends."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import ReducedSystem


class EndCost:
    """The running cost of ``system`` at ``time``, or zero without one."""

    def __init__(self, system: ReducedSystem | None, time: float) -> None:
        self._system = system
        self._time = np.array([time])
        self.is_quadratic = system is None or system.linear_quadratic

    def at(self, z: Array) -> Quadratic:
        """Its expansion to second order about the reduced state ``z``."""
        r = len(z)
        system = self._system
        if system is None:
            return Quadratic(z, 0.0, np.zeros(r), np.zeros((r, r)))
        point = z[None], idle_control(system.problem.controls)[None], self._time
        with np.errstate(all="ignore"):
            value = system.cost(*point)[0]
            gradient = system.cost_gradient(*point)[0]
            hessian = system.cost_hessian(*point)[0]
        return Quadratic(
            z, value if np.isfinite(value) else np.inf, gradient[:r], np.ascontiguousarray(hessian[:r, :r])
        )
