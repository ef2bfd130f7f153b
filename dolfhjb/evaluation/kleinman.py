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

_MOST_STEPS, _MOST_ITERATIONS = 5000, 60
_DECAYED, _DIVERGED = 1e-6, 1e5  # of the size of a run
_FAINT = 1e-3  # which will do, where modes decay so slowly that the steps run out
_SHIFT_RATIO = 6.0  # between the steps for which factors are kept
# Of the gain. Its error is then the square of this, and that of the cost the fourth power.
_LAST_CHANGE = 3e-3
_NUDGE = 1e-3


class _Step(NamedTuple):
    length: float
    #: (rows, transpose) -> (1 - length F / 2)^-1 times each
    solve: Callable[[Array, bool], Array]
    middle: Array


class KleinmanIteration:
    """It communicates only if the system does."""

    def __init__(self, system: System, at: Points, scales: Scales) -> None:
        self._system, self._at, self._linear = system, at, system.linear_part(at)
        d, self._sizes = system.size, scales.around(at.y, at.u)
        self._b = system.solve_mass(difference_jacobian(system.force, *at, self._sizes, slice(d, None))[0])
        self._control_rows = self._hessian(np.eye(len(self._b), len(self._sizes), d))
        self._solvers: dict[int, Callable[[Array, bool], Array]] = {}
        self._gain = np.zeros(self._b.shape)

    def gains(self) -> Gains:
        d, discount = self._system.size, self._system.problem.discount
        cross, weight = self._control_rows[:, :d], self._control_rows[:, d:]
        if not np.linalg.eigvalsh(weight).min() > 0:
            raise InputError("LQR needs a cost on every control. Add one, such as a multiple of u**2.")
        extra, known, ratio = 0.0, 10 * self._rate(self._b, 0.0), 0.25
        for _ in range(_MOST_ITERATIONS):
            if (steps := self._run(self._b, discount + extra)) is None:
                ratio = np.sqrt(ratio)
                extra = ratio * known
                continue
            before, self._gain = self._gain, np.linalg.solve(weight, self._costates(steps) + cross)
            change, size = (np.linalg.norm(k * self._sizes[:d]) for k in (self._gain - before, self._gain))
            if not extra and change <= _LAST_CHANGE * size:
                if found := self._with_feedforward(steps, weight):
                    return found
                break
            if extra:
                known, ratio = extra, max(ratio**2, 1 / 16)
                extra = ratio * known * (ratio * known * sum(step.length for step in steps) > 1)
        raise InputError(
            "Kleinman's iteration finds no gain under which the linearised model decays. LQR needs "
            "controls that can stabilise it, and a cost that sees its unstable modes. For undamped waves, "
            "raise discount."
        )

    def _with_feedforward(self, steps: list[_Step], weight: Array) -> Gains | None:
        discount = self._system.problem.discount
        if not (damped := self._run(self._b, 2 * discount) if discount else steps):
            return None
        push = self._system.consistent(np.sum([step.length * step.middle for step in damped], axis=0))
        pushed = self._run(push, discount)
        return Gains(self._gain, np.linalg.inv(weight), push, self._costates(pushed)) if pushed else None

    def _hessian(self, directions: Array) -> Array:
        """Of the running cost by (y, u), times each row."""
        (y, u, t), d = (part.repeat(len(directions), 0) for part in self._at), self._system.size
        lengths = _NUDGE / (np.abs(directions / self._sizes).max(axis=1, keepdims=True) + 1e-100)
        moves = lengths * directions
        ahead, behind = (self._system.cost_gradient(y + s[:, :d], u + s[:, d:], t) for s in (moves, -moves))
        return (ahead - behind) / (2 * lengths)

    def _rate(self, y: Array, discount: float) -> float:
        """How fast these states change under the closed loop."""
        change = (
            self._system.solve_mass(self._linear.apply(y)) - y @ self._gain.T @ self._b - discount / 2 * y
        )
        return float(self._size(change) / (self._size(y) or 1.0)) or 1.0

    def _size(self, y: Array) -> float:
        return float(np.linalg.norm(y / self._sizes[: y.shape[1]]))

    def _run(self, y: Array, discount: float) -> list[_Step] | None:
        """Until the states have decayed, each step as long as suits what is left. None if they do not."""
        steps, first, resolvents = [], self._size(y), {}
        for _ in range(_MOST_STEPS):
            level = int(
                np.floor(-np.log(self._rate(y, discount) + discount / 2) / np.log(_SHIFT_RATIO) + 0.5)
            )
            level -= _SHIFT_RATIO**level * discount > 1.8
            if level not in resolvents:
                resolvents[level] = self._resolvent(level, discount)
            length, solve = resolvents[level]
            steps.append(_Step(length, solve, solve(y, False)))
            y = 2 * steps[-1].middle - y
            if not _DECAYED * first < (size := self._size(y)) < _DIVERGED * first:
                return steps if size <= _DECAYED * first else None
        return steps if size <= _FAINT * first else None

    def _resolvent(self, level: int, discount: float) -> tuple[float, Callable[[Array, bool], Array]]:
        """From factors without the gain and the discount, by Woodbury's formula."""
        shift, mass = _SHIFT_RATIO**level, self._system.mass
        if level not in self._solvers:
            self._solvers[level] = self._linear.solver(shift)
        factors, share = self._solvers[level], 1 - shift * discount / 2

        def free(rows: Array, transpose: bool) -> Array:
            return mass(factors(rows, True)) if transpose else factors(mass(rows), False)

        sides = [(free(self._b, False), self._gain), (free(self._gain, True), self._b)]

        def solve(rows: Array, transpose: bool) -> Array:
            (moved, read), x = sides[transpose], free(rows, transpose)
            return share * (
                x - x @ read.T @ np.linalg.solve(np.eye(len(read)) / shift + moved @ read.T, moved)
            )

        return 2 * shift / share, solve

    def _costates(self, steps: list[_Step]) -> Array:
        """P times the states from which the run began."""
        costates, d = 0 * steps[0].middle, self._system.size
        for length, solve, middle in reversed(steps):
            slopes = self._hessian(np.hstack([middle, -middle @ self._gain.T]))
            costates = (
                solve(2 * costates + length * (slopes[:, :d] - slopes[:, d:] @ self._gain), True) - costates
            )
        return costates
