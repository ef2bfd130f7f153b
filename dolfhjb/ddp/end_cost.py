"""A terminal cost of the reduced state, which DDP expands anew wherever a path ends."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import ReducedSystem


class EndCost:
    """The running cost of ``system`` at ``time``, or zero without one."""

    def __init__(self, system: ReducedSystem | None, time: float) -> None:
        self._system, self._time = system, np.array([time])
        self.is_quadratic = system is None or system.linear_quadratic

    def at(self, z: Array) -> Quadratic:
        r, system = len(z), self._system
        if system is None:
            return Quadratic(z, 0.0, np.zeros(r), np.zeros((r, r)))
        point = z[None], idle_control(system.problem.controls)[None], self._time
        with np.errstate(all="ignore"):
            value, gradient, hessian = (
                part(*point)[0] for part in (system.cost, system.cost_gradient, system.cost_hessian)
            )
        return Quadratic(
            z, value if np.isfinite(value) else np.inf, gradient[:r], np.ascontiguousarray(hessian[:r, :r])
        )
