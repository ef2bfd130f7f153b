"""The prediction of a linear-quadratic problem whose bounds do not bind after it.

Its terminal cost is then the value without bounds, so all its matrices are constant, and are formed once
(Scokaert and Rawlings, 1998).

Without bounds, the optimal controls of the next N steps are U = U_ref + F dz, where dz is the departure from
one optimal trajectory. Any other controls u cost (u - U)' S^-1 (u - U) / 2 more. The law is the first step of
the u in the box that makes this least. Step k is scaled by the root of its discount, which keeps S well
conditioned.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import NodeGrid

#: The most controls of all steps together. It keeps dense matrices of this order.
MOST_PLANNED = 1200


class FreeOptimum(NamedTuple):
    """The solution without bounds, about one optimal trajectory.

    Attributes
    ----------
    state, value, costate : array
        Along that trajectory, with a row for each time level.
    control : array
        Its controls, which go on for N - 1 steps more.
    jacobian : array of shape (r + m, r)
        A step takes a departure (dz, du) to (dz, du) @ jacobian.
    gain : array of shape (m, r)
        The optimal departure of the control is gain @ dz.
    hessian, control_hessian : array
        Those of the value by z, and of a step's cost plus the value after it by u.
    """

    state: Array
    value: Array
    costate: Array
    control: Array
    jacobian: Array
    gain: Array
    hessian: Array
    control_hessian: Array


class _Plan(NamedTuple):
    """The optimal controls of all N steps, from a state that departs so far from the trajectory."""

    level: int
    departure: Array
    #: The scaled controls without bounds and with them, the entries at a bound, and their multipliers.
    free: Array
    controls: Array
    active: Array
    multipliers: Array


class LinearPrediction(ReducedLaw):
    """Linear model predictive control, as described above. Each call solves one quadratic program in a box.

    Parameters
    ----------
    grid : NodeGrid
        Its nodes only mark where the law was tried.
    free : FreeOptimum
    decay : float
        The discount factor of a step.
    """

    kernel = "linear_prediction"

    def __init__(self, grid: NodeGrid, free: FreeOptimum, decay: float) -> None:
        self.grid = grid
        self.free = free
        self.steps = self.longest = len(free.control) - len(free.state) + 1
        self._decay = decay
        self._gains, self._compliance = _condensed(free, self.steps, decay)
        scales = np.repeat(np.sqrt(decay) ** np.arange(self.steps), len(grid.box))
        self.struct = Struct(
            "linear_prediction",
            region=_without_hessians(grid.tree),
            states=free.state,
            controls=free.control,
            scales=scales,
            gains=self._gains,
            compliance=self._compliance,
            weights=1 / self._compliance.diagonal(),
            lower=np.tile(grid.box.lower, self.steps) * scales,
            upper=np.tile(grid.box.upper, self.steps) * scales,
        )

    def with_grid(self, grid: NodeGrid) -> "LinearPrediction":
        return LinearPrediction(grid, self.free, self._decay)

    def arrays(self) -> dict[str, Array]:
        return {f"exact_{name}": part for name, part in self.free._asdict().items()}

    def exported(self, tree: Struct) -> Struct:
        return self.struct.replaced(region=_without_hessians(tree))

    def values(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The value and the costate."""
        free = self.free
        values = np.zeros(len(z))
        costates = np.zeros(z.shape)
        for row, (state, time) in enumerate(zip(z, t, strict=True)):
            for level, share in self._levels(time):
                plan = self._plan(state, level)
                change = free.hessian @ plan.departure
                loss = plan.multipliers @ (plan.free - plan.controls)[plan.active] / 2
                value = free.value[level] + (free.costate[level] + change / 2) @ plan.departure + loss
                costate = free.costate[level] + change + plan.multipliers @ self._gains[plan.active]
                values[row] += share * value
                costates[row] += share * costate
        return values, costates

    def hessian(self, z: Array, t: float) -> Array:
        """The Hessian of the value, while the same bounds bind."""
        active = self._active(z, t)
        gains = self._gains[active]
        return self.free.hessian + gains.T @ np.linalg.solve(self._compliance[np.ix_(active, active)], gains)

    def control_models(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The Hessian by the first step's control and its coupling to z, while the same later bounds bind."""
        m = len(self.grid.box)
        compliance = self._compliance
        hessians = []
        couplings = []
        for state, time in zip(z, t, strict=True):
            active = self._active(state, time)
            later = active[active >= m]
            # The later controls that lie on a bound are eliminated, by the Schur complement of S.
            multiplier = np.linalg.solve(compliance[np.ix_(later, later)], compliance[later, :m]).T
            hessian = np.linalg.inv(compliance[:m, :m] - multiplier @ compliance[later, :m])
            hessians.append(hessian)
            couplings.append(-hessian @ (self._gains[:m] - multiplier @ self._gains[later]))
        return np.reshape(hessians, (len(z), m, m)), np.reshape(couplings, (len(z), *self.free.gain.shape))

    def _active(self, z: Array, t: float) -> Array:
        """The planned controls that lie on a bound, at the first time level around ``t``."""
        level, _ = self._levels(t)[0]
        return self._plan(z, level).active

    def _levels(self, t: float) -> list[tuple[int, float]]:
        """The time levels around ``t``, with their shares."""
        levels = np.empty(2, int)
        shares = np.empty(2)
        kernels.find_levels(
            t, self.grid.layout.dt, self.grid.layout.cycle, len(self.free.state), levels, shares
        )
        return [
            (level, share) for level, share in zip(levels.tolist(), shares.tolist(), strict=True) if share > 0
        ]

    def _plan(self, z: Array, level: int) -> _Plan:
        free, controls, multipliers = np.empty((3, len(self._gains)))
        active = np.empty(len(self._gains), int)
        count = kernels.linear_plan(self.struct, z, level, free, controls, active, multipliers)
        return _Plan(level, z - self.free.state[level], free, controls, active[:count], multipliers[:count])


def _condensed(free: FreeOptimum, steps: int, decay: float) -> tuple[Array, Array]:
    """The matrices F and S of the module's description, which eliminate the states from the problem."""
    m, r = free.gain.shape
    b = np.sqrt(decay) * free.jacobian[r:].T
    loop = np.sqrt(decay) * free.jacobian[:r].T + b @ free.gain
    step_gains = [free.gain]
    for _ in range(steps - 1):
        step_gains.append(step_gains[-1] @ loop)
    gains = np.vstack(step_gains)
    # How all later controls respond to a change of one. That is the same at every step, so each block of S
    # adds to the next along its diagonal.
    root = np.linalg.cholesky(np.linalg.inv(free.control_hessian))
    response = np.vstack([np.eye(m), gains[:-m] @ b]) @ root
    compliance = response @ response.T
    for k in range(m, len(response), m):
        compliance[k : k + m, m:] += compliance[k - m : k, :-m]
    return gains, compliance


def _without_hessians(tree: Struct) -> Struct:
    """The tree with only what finds the distance to the nodes."""
    emptied = {name: tree.fields[name][:0] for name in ("states", "hessian_numbers", "hessians")}
    return tree.replaced(**emptied)
