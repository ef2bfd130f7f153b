"""Differential dynamic programming. Its backward passes leave a quadratic model at every step."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb.ddp.expansion import Expansion, expand
from dolfhjb.ddp.interior_point import Change, Subproblem
from dolfhjb.ddp.quadratics import LocalModels, Quadratic
from dolfhjb.ddp.rollouts import Integrator, Path

_MAX_ITERATIONS = 40
_PATIENCE = 8  # iterations, after which a path is no longer polished for the sake of its late steps
_TOLERANCE = 1e-5  # of the saving that is left from any step on, relative to the cost from there
_ROUGH = 1e-3, 2  # the same two for a costly model
_STEP_LENGTHS = ((1.0,), (0.5, 0.25, 0.1), (0.03, 0.01, 1e-3))


class Optimum(NamedTuple):
    """An optimal path, its quadratic models and its cost."""

    path: Path
    models: LocalModels
    cost: float
    #: The mean direction and size of the value's Hessian without the second-order dynamics term.
    gauss_newton_hessian: Array
    converged: bool
    #: The guess was stationary and yet no minimum, as for a pendulum that hangs straight down.
    saddle: bool


def optimise(integrator: Integrator, guesses: list[Path], deadline: Deadline = NEVER) -> list[Optimum | None]:
    """None stands for a guess that blew up. All line searches share one run of the system."""
    descents = [_Descent(integrator, guess) for guess in guesses]
    while trials := [(one, length) for one in descents if one.searching for length in one.lengths]:
        if deadline.passed():
            for descent in dict.fromkeys(one for one, _ in trials):
                descent.finish(converged=False, move=False)
            break
        paths = _try_steps(integrator, trials)
        for descent in dict.fromkeys(one for one, _ in trials):
            descent.choose([path for path, (one, _) in zip(paths, trials, strict=True) if one is descent])
    return [descent.optimum for descent in descents]


def _try_steps(integrator: Integrator, trials: list[tuple["_Descent", float]]) -> list[Path]:
    """Follow each changed path under its feedback, which keeps an unstable system near it."""
    r, lengths = integrator.system.size, np.array([len(one.path.u) for one, _ in trials])
    offsets = np.zeros((lengths.max(), len(trials), len(integrator.box)))
    gains = np.zeros((*offsets.shape, r))
    for i, (one, length) in enumerate(trials):
        n, x, gain = lengths[i], length * one.change.x[:-1], one.change.sweep.gains
        offsets[:n, i] = one.path.u + x[:, r:] - (gain @ (one.path.z[:-1] + x[:, :r])[:, :, None])[..., 0]
        gains[:n, i] = gain

    starts = np.array([one.path.z[0] for one, _ in trials])
    firsts = np.array([one.path.first for one, _ in trials])
    return integrator.run_schedules(starts, firsts, lengths, offsets, gains)


class _Descent:
    change: Change

    def __init__(self, integrator: Integrator, guess: Path) -> None:
        self._integrator, self.path = integrator, guess
        self._cost, self._sizes = np.inf, integrator.system.sizes
        self._iterations, self._costates = 0, None
        self._tolerance, self._patience = _ROUGH if integrator.is_costly else (_TOLERANCE, _PATIENCE)
        self.optimum: Optimum | None = None
        self.searching = False
        if guess.whole:
            self._plan()

    @property
    def lengths(self) -> tuple[float, ...]:
        return _STEP_LENGTHS[self._attempt]

    def choose(self, trials: list[Path]) -> None:
        trials = [trial._replace(end=self.path.end) for trial in trials]
        costs = [trial.total for trial in trials]
        # Late steps may be discounted below rounding, and must still be allowed to improve.
        if min(costs) <= self._cost + (1e-8 * abs(self._cost) if self._attempt == 0 else 0.0):
            self.path = trials[int(np.argmin(costs))]
            self._plan()
        elif self._saving < 1e-7 * abs(self._cost):  # the steps' own errors hide so small a gain
            self.finish(converged=True)
        elif self._attempt + 1 < len(_STEP_LENGTHS) - self._second_order:
            self._attempt += 1
        elif self._second_order:
            self._costates = None
            self._plan()
        else:
            self.finish(converged=self._saving < 10 * self._tolerance * abs(self._cost), move=False)

    def _plan(self) -> None:
        integrator, path, r = self._integrator, self.path, self._integrator.system.size
        with np.errstate(all="ignore"):
            self._expansion = expansion = expand(
                integrator.stepper, integrator.points(path), integrator.dt, self._costates, integrator.slack
            )
        self._end = (
            path.end.at(path.z[-1]) if path.end else Quadratic(path.z[-1], 0.0, np.zeros(r), np.zeros((r, r)))
        )
        self._subproblem = Subproblem(
            expansion, path.u, integrator.box, integrator.decay, self._end.costate, self._sizes[r:]
        )
        self._iterations, self._attempt, self.searching = self._iterations + 1, 0, False
        before = integrator.to_go(expansion.costs, self._end.value)
        self._cost = before[0]
        if not all(np.isfinite(part).all() for part in expansion[:4]) or not self._find_change(expansion):
            return
        left = np.abs(before - self._values()) / (np.abs(before) + 1e-3 * np.abs(before).max() + 1e-300)
        # The first expansion knows no costates, so its Hessians lack the second-order dynamics term.
        is_exact = integrator.system.linear_quadratic and (
            integrator.end is None or integrator.end.is_quadratic
        )
        settled = is_exact or (left.max() < self._tolerance and self._iterations > 1)
        self._costates, self.searching = (self.change.costates[:-1] + self.change.costates[1:]) / 2, True
        if settled or (
            self._iterations >= self._patience and self._saving < self._tolerance * abs(self._cost)
        ):
            self.finish(converged=True, move=settled)
        elif self._iterations >= _MAX_ITERATIONS:
            self.finish(converged=self._saving < 100 * self._tolerance * abs(self._cost), move=False)

    def _find_change(self, expansion: Expansion) -> bool:
        """Newton's step where it is convex, else Gauss-Newton's, if need be with the cost made convex."""
        self._second_order = expansion.curvatures is not None
        if expansion.curvatures is not None:
            convex = self._solve(expansion.hessians + expansion.curvatures, self._end.hessian)
            if convex and self._saving > -_TOLERANCE * abs(self._cost):
                return True
        self._second_order = False
        end_hessian = _convex(self._end.hessian, self._sizes[: len(self._end.centre)])
        if self._solve(expansion.hessians, end_hessian):
            return True
        self._expansion = expansion._replace(hessians=_convex(expansion.hessians, self._sizes))
        return self._solve(self._expansion.hessians, end_hessian)

    def _solve(self, hessians: Array, end_hessian: Array) -> bool:
        if (change := self._subproblem.solve(hessians, end_hessian)) is not None:
            self.change = change
            self._saving = self._cost - self._values()[0]
        return change is not None

    def _values(self) -> Array:
        end = self._end.at(self._end.centre + self.change.x[-1, : len(self._end.centre)])
        return self._integrator.to_go(self.change.costs, end.value)

    def finish(self, converged: bool, move: bool = True) -> None:
        integrator, path, change, r = self._integrator, self.path, self.change, self._integrator.system.size
        moved = path._replace(z=path.z + change.x[:, :r], u=integrator.box.clip(path.u + change.x[:-1, r:]))
        plain = change.sweep
        if self._second_order:
            end_hessian = _convex(self._end.hessian, self._sizes[: len(self._end.centre)])
            plain = self._subproblem.sweep(self._expansion.hessians, end_hessian, change.barrier) or plain
        moved = moved._replace(step_costs=change.costs)
        rows, values = change.sweep.rows, self._values()
        # the cost goes on after the path much as it did near its end
        if not path.end and integrator.decay < 1:
            tail = change.costs[len(values) // 2 : 3 * len(values) // 4 + 1].mean() / (1 - integrator.decay)
            values = values + tail * integrator.decay ** np.arange(len(values), 0, -1)
        control_hessian = _convex(rows[:, :, r:], self._sizes[r:], floor=1e-10)
        models = LocalModels(
            state=moved.z[:-1],
            value=values,
            costate=change.costates[:-1],
            hessian=change.sweep.hessians[:-1],
            slope=change.slopes - (control_hessian @ moved.u[:, :, None])[..., 0],
            control_hessian=control_hessian,
            coupling=rows[:, :, :r],
            gauss_newton_coupling=plain.rows[:, :, :r],
        )
        early = plain.hessians[: len(values) // 2 + 1]
        sizes = np.abs(np.trace(early, axis1=1, axis2=2)) + 1e-300
        gauss_newton_hessian = np.median(sizes) * np.tensordot(1 / sizes, early, 1) / len(early)
        cost = self._cost - self._saving if move else self._cost
        saddle = self._iterations == 2 and self._expansion.curvatures is not None and not self._second_order
        self.optimum = Optimum(moved if move else path, models, cost, gauss_newton_hessian, converged, saddle)
        self.searching = False
        del self._expansion, self._subproblem, self.change


def _convex(matrices: Array, sizes: Array, floor: float = 0.0) -> Array:
    """Symmetric matrices with their eigenvalues made positive, after scaling the diagonal to one."""
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)) * sizes**2
    root = np.sqrt(np.maximum(diagonal, 1e-14 * diagonal.max() + 1e-100)) / sizes
    scale = root[..., None] * root[..., None, :]
    eigenvalues, vectors = np.linalg.eigh(matrices / scale)
    return (vectors * np.maximum(np.abs(eigenvalues), floor)[..., None, :]) @ vectors.swapaxes(-1, -2) * scale
