"""The LQR gain of a large model, by Kleinman's iteration (1968), without any d x d matrix.

For a gain K, the closed loop F = A - B K - discount / 2 costs y' P y, where F' P + P F + C = 0 and C is the
running cost's Hessian under K. The next gain needs P B alone. Steps of the implicit midpoint rule keep that
equation exactly, whatever their lengths, as in the ADI method. So P B is the costate of one run from B.
A larger discount, which is then lowered, supplies a first stable loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.errors import InputError
from dolfhjb.hjb.regulator import Gains

_MOST_STEPS = 5000
_MOST_ITERATIONS = 60
# A run has decayed, or has diverged, once its size is this multiple of the first.
_DECAYED = 1e-6
_DIVERGED = 1e5
_FAINT = 1e-3  # this much decay will do where modes are so slow that the steps run out
_SHIFT_RATIO = 6.0  # between the steps for which factors are kept
# The largest shift times discount. The factor 1 - shift * discount / 2 must stay clear of zero.
_MOST_DISCOUNTED_SHIFT = 1.8
# The last relative change of the gain. Its error is then the square of this, and the cost's the fourth power.
_LAST_CHANGE = 3e-3
_DIFFERENCE = 1e-3  # the step of the differences for the cost's Hessian, relative to the scales
# An extra discount of this multiple of the open loop's rate is taken to make that loop stable.
_STABLE_DISCOUNT = 10
# The first and the least factor by which the extra discount is lowered.
_FIRST_RATIO = 0.25
_LEAST_RATIO = 1 / 16


class _Step(NamedTuple):
    """One step of the implicit midpoint rule, with the states at its middle."""

    length: float
    #: (rows, transpose) -> (1 - length F / 2)^-1 times each
    solve: Callable[[Array, bool], Array]
    middle: Array


class KleinmanIteration:
    """Newton's method for the Riccati equation, as described above. It communicates only if the system does.

    Parameters
    ----------
    system : System
    at : Points
        The one point about which the system is linearised.
    scales : Scales
        The sizes by which states and gains are measured.
    """

    def __init__(self, system: System, at: Points, scales: Scales) -> None:
        self._system = system
        self._at = at
        self._linear = system.linear_part(at)
        self._sizes = scales.around(at.y, at.u)
        d = system.size
        loads = difference_jacobian(system.force, *at, self._sizes, slice(d, None))[0]
        self._b = system.solve_mass(loads)
        control_directions = np.eye(len(self._b), len(self._sizes), d)
        self._control_rows = self._hessian(control_directions)
        self._solvers: dict[int, Callable[[Array, bool], Array]] = {}
        self._gain = np.zeros(self._b.shape)

    def gains(self) -> Gains:
        """Iterate until the gain stands still without any extra discount."""
        d = self._system.size
        discount = self._system.problem.discount
        cross = self._control_rows[:, :d]
        weight = self._control_rows[:, d:]
        if not np.linalg.eigvalsh(weight).min() > 0:
            raise InputError("LQR needs a cost on every control. Add one, such as a multiple of u**2.")
        extra = 0.0
        stable_extra = _STABLE_DISCOUNT * self._rate(self._b, 0.0)
        ratio = _FIRST_RATIO
        for _ in range(_MOST_ITERATIONS):
            steps = self._run(self._b, discount + extra)
            if steps is None:  # the loop is unstable, so go back towards a discount at which it was stable
                ratio = np.sqrt(ratio)
                extra = ratio * stable_extra
                continue
            before = self._gain
            self._gain = np.linalg.solve(weight, self._costates(steps) + cross)
            change = np.linalg.norm((self._gain - before) * self._sizes[:d])
            size = np.linalg.norm(self._gain * self._sizes[:d])
            if extra:
                stable_extra = extra
                ratio = max(ratio**2, _LEAST_RATIO)
                extra = ratio * stable_extra
                duration = sum(step.length for step in steps)
                if extra * duration <= 1:  # it would hardly act before the run has decayed
                    extra = 0.0
            elif change <= _LAST_CHANGE * size:
                found = self._with_feedforward(steps, weight)
                if found is None:
                    break
                return found
        raise InputError(
            "Kleinman's iteration finds no gain under which the linearised model decays. LQR needs "
            "controls that can stabilise it, and a cost that sees its unstable modes. For undamped waves, "
            "raise discount."
        )

    def _with_feedforward(self, steps: list[_Step], weight: Array) -> Gains | None:
        """Add the response to a constant control, and P times that. None if a run does not decay."""
        discount = self._system.problem.discount
        damped = self._run(self._b, 2 * discount) if discount else steps
        if not damped:
            return None
        response = self._system.consistent(np.sum([step.length * step.middle for step in damped], axis=0))
        from_response = self._run(response, discount)
        if not from_response:
            return None
        return Gains(self._gain, np.linalg.inv(weight), response, self._costates(from_response))

    def _hessian(self, directions: Array) -> Array:
        """The running cost's Hessian by (y, u) times each row, by central differences of its gradient."""
        y, u, t = (part.repeat(len(directions), 0) for part in self._at)
        d = self._system.size
        largest = np.abs(directions / self._sizes).max(axis=1, keepdims=True)
        lengths = _DIFFERENCE / (largest + 1e-100)  # a direction may be zero
        moves = lengths * directions
        ahead = self._system.cost_gradient(y + moves[:, :d], u + moves[:, d:], t)
        behind = self._system.cost_gradient(y - moves[:, :d], u - moves[:, d:], t)
        return (ahead - behind) / (2 * lengths)

    def _rate(self, y: Array, discount: float) -> float:
        """How fast these states change under the closed loop."""
        open_loop = self._system.solve_mass(self._linear.apply(y))
        change = open_loop - y @ self._gain.T @ self._b - discount / 2 * y
        return float(self._size(change) / (self._size(y) or 1.0)) or 1.0

    def _size(self, y: Array) -> float:
        return float(np.linalg.norm(y / self._sizes[: y.shape[1]]))

    def _run(self, y: Array, discount: float) -> list[_Step] | None:
        """The closed loop's steps from the rows of ``y`` until they have decayed, or None if they do not."""
        steps = []
        resolvents = {}
        first = self._size(y)
        for _ in range(_MOST_STEPS):
            level = self._level(y, discount)
            if level not in resolvents:
                resolvents[level] = self._resolvent(level, discount)
            length, solve = resolvents[level]
            steps.append(_Step(length, solve, solve(y, False)))
            y = 2 * steps[-1].middle - y
            size = self._size(y)
            if not _DECAYED * first < size < _DIVERGED * first:
                return steps if size <= _DECAYED * first else None
        return steps if size <= _FAINT * first else None

    def _level(self, y: Array, discount: float) -> int:
        """The power of ``_SHIFT_RATIO`` nearest to the states' time scale. That shift damps them most."""
        rate = self._rate(y, discount) + discount / 2
        level = int(np.floor(-np.log(rate) / np.log(_SHIFT_RATIO) + 0.5))
        if _SHIFT_RATIO**level * discount > _MOST_DISCOUNTED_SHIFT:
            level -= 1
        return level

    def _resolvent(self, level: int, discount: float) -> tuple[float, Callable[[Array, bool], Array]]:
        """The length of a step at this level, and its ``solve``.

        The factors are those of the open loop without a discount, so all iterations share them. The gain
        enters by Woodbury's formula, and the discount by stretching the step.
        """
        shift = _SHIFT_RATIO**level
        mass = self._system.mass
        if level not in self._solvers:
            self._solvers[level] = self._linear.solver(shift)
        factors = self._solvers[level]
        share = 1 - shift * discount / 2

        def open_loop(rows: Array, transpose: bool) -> Array:
            return mass(factors(rows, True)) if transpose else factors(mass(rows), False)

        forward = open_loop(self._b, False), self._gain
        transposed = open_loop(self._gain, True), self._b

        def solve(rows: Array, transpose: bool) -> Array:
            moved, read = transposed if transpose else forward
            x = open_loop(rows, transpose)
            capacitance = np.eye(len(read)) / shift + moved @ read.T
            return share * (x - x @ read.T @ np.linalg.solve(capacitance, moved))

        return 2 * shift / share, solve

    def _costates(self, steps: list[_Step]) -> Array:
        """P times the states from which the run began, by a backward sweep over its steps."""
        costates = 0 * steps[0].middle
        d = self._system.size
        for length, solve, middle in reversed(steps):
            slopes = self._hessian(np.hstack([middle, -middle @ self._gain.T]))
            cost_gradient = slopes[:, :d] - slopes[:, d:] @ self._gain
            costates = solve(2 * costates + length * cost_gradient, True) - costates
        return costates
