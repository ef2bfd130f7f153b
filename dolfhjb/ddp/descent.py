"""Differential dynamic programming. Its backward passes leave a quadratic model at every step."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.expansion import Expansion, expand
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.ddp.interior_point import Change, Subproblem, Sweep
from dolfhjb.ddp.local_models import LocalModels
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.discrete.rollout import Run

_MAX_ITERATIONS = 40
_PATIENCE = 8  # iterations, after which a path is no longer polished for the sake of its late steps
# From its third iteration on, a further start is given up if it cannot win with ten times the saving that it
# foresees, or if it foresees the cost to beat within this share.
_LEAST_ITERATIONS, _HOPE, _SAME_OPTIMUM = 3, 10.0, 1e-3
_END_SPRING = 1e-3  # of the cost, for a move of the size of the state
_STEP_LENGTHS = ((1.0,), (0.5, 0.25, 0.1), (0.03, 0.01, 1e-3))


class Optimum(NamedTuple):
    """An optimal path, its quadratic models and its cost."""

    path: Run
    models: LocalModels
    cost: float
    #: The mean direction and size of the value's Hessian without the second-order dynamics term.
    gauss_newton_hessian: Array
    converged: bool
    #: The guess was stationary and yet no minimum, as for a pendulum that hangs straight down.
    saddle: bool


def optimise(
    integrator: Integrator, guesses: list[Run], to_beat: list[float] | None = None
) -> list[Optimum | None]:
    """The local optimum near each guess. All line searches share one run of the system.

    None stands for a guess that blew up, or that was not on course to fall below its cost ``to_beat``.
    """
    rivals = to_beat or [np.inf] * len(guesses)
    descents = [_Descent(integrator, guess, rival) for guess, rival in zip(guesses, rivals, strict=True)]
    while trials := [(one, length) for one in descents if one.searching for length in one.lengths]:
        paths = _try_steps(integrator, trials)
        for descent in dict.fromkeys(one for one, _ in trials):
            descent.choose([path for path, (one, _) in zip(paths, trials, strict=True) if one is descent])
    return [descent.optimum for descent in descents]


def _try_steps(integrator: Integrator, trials: list[tuple["_Descent", float]]) -> list[Run]:
    """Follow each changed path under its feedback, which keeps an unstable system near it."""
    r, lengths = integrator.system.size, np.array([len(one.path.u) for one, _ in trials])
    offsets = np.zeros((lengths.max(), len(trials), len(integrator.box)))
    gains = np.zeros((*offsets.shape, r))
    for i, (one, length) in enumerate(trials):
        n, x, gain = lengths[i], length * one.change.x[:-1], one.change.sweep.gains
        offsets[:n, i] = one.path.u + x[:, r:] - (gain @ (one.path.y[:-1] + x[:, :r])[:, :, None])[..., 0]
        gains[:n, i] = gain

    starts = np.array([one.path.y[0] for one, _ in trials])
    firsts = np.array([one.path.first for one, _ in trials])
    return integrator.run_schedules(starts, firsts, lengths, offsets, gains)


class _Descent:
    change: Change

    def __init__(self, integrator: Integrator, guess: Run, to_beat: float) -> None:
        self._integrator = integrator
        self._to_beat = to_beat
        self._holds_end = False
        self.path = guess
        self._cost, self._sizes = np.inf, integrator.system.sizes
        self._iterations, self._costates = 0, None
        # Of the saving that is left from any step on, relative to the cost from there.
        self._tolerance = integrator.tolerance
        self.optimum: Optimum | None = None
        self.searching = False
        if guess.is_finite:
            self._plan()

    @property
    def lengths(self) -> tuple[float, ...]:
        return _STEP_LENGTHS[self._attempt]

    @property
    def _knows_curvature(self) -> bool:
        """Without the second-order dynamics term, the models that a path leaves may be far off."""
        return self._expansion.curvatures is not None or self._integrator.system.linear_quadratic

    def choose(self, trials: list[Run]) -> None:
        trials = [trial._replace(end=self.path.end) for trial in trials]
        costs = [trial.total for trial in trials]
        is_tiny = self._saving < 1e-7 * abs(self._cost)  # the steps' own errors hide so small a gain
        # Late steps may be discounted below rounding, and must still be allowed to improve.
        if min(costs) <= self._cost + (1e-8 * abs(self._cost) if self._attempt == 0 else 0.0):
            self.path = trials[int(np.argmin(costs))]
            self._plan()
        elif self._attempt == 1 and not (is_tiny or self.path.end or self._holds_end):
            self._holds_end = True
            self._plan()
        elif not is_tiny and self._attempt + 1 < (
            len(_STEP_LENGTHS) - 1 if self._second_order else len(_STEP_LENGTHS)
        ):
            self._attempt += 1
        elif not self._knows_curvature:
            self._plan()
        elif is_tiny:
            self.finish(converged=True)
        elif self._second_order:
            self._plan(may_use_newton=False)
        else:
            self.finish(converged=self._saving < 10 * self._tolerance * abs(self._cost), move=False)

    def _plan(self, may_use_newton: bool = True) -> None:
        integrator, path, r = self._integrator, self.path, self._integrator.system.size
        integrator.deadline.check()
        with np.errstate(all="ignore"):
            self._expansion = expansion = expand(
                integrator.stepper, integrator.points(path), integrator.dt, self._costates, integrator.slack
            )
        self._end = path.end.at(path.y[-1]) if path.end else self._free_end()
        self._subproblem = Subproblem(
            expansion, path.u, integrator.box, integrator.decay, self._end.costate, self._sizes[r:]
        )
        self._iterations, self._attempt, self.searching = self._iterations + 1, 0, False
        before = integrator.to_go(expansion.costs, self._end.value)
        self._cost = before[0]
        if not all(np.isfinite(part).all() for part in expansion[:4]) or not self._find_change(
            expansion, may_use_newton
        ):
            return
        if self._is_outrun():
            return
        left = np.abs(before - self._values()) / (np.abs(before) + 1e-3 * np.abs(before).max() + 1e-300)
        # The first expansion knows no costates, so its Hessians lack the second-order dynamics term.
        is_exact = integrator.system.linear_quadratic and (
            integrator.end is None or integrator.end.is_quadratic
        )
        settled = is_exact or (left.max() < self._tolerance and self._iterations > 1)
        self._costates, self.searching = (self.change.costates[:-1] + self.change.costates[1:]) / 2, True
        patience = max(2, _PATIENCE / integrator.slack)  # rough steps would spoil the polish
        is_polished = self._iterations >= patience and self._saving < self._tolerance * abs(self._cost)
        if settled or is_polished:
            self.finish(converged=True, move=settled)
        elif self._iterations >= _MAX_ITERATIONS:
            self.finish(converged=self._saving < 100 * self._tolerance * abs(self._cost), move=False)

    def _free_end(self) -> Quadratic:
        """Nothing follows the path. But once steps have failed, a weak spring holds its end where it is.

        Without that, a step lets an unstable mode run away wherever the cost does not yet feel it. The spring
        moves with the end, so it leaves the optimum as it is, and makes the gains stabilise such a mode.
        """
        end = self.path.y[-1]
        stiffness = _END_SPRING * abs(self._cost) if self._holds_end else 0.0
        return Quadratic(end, 0.0, np.zeros(len(end)), np.diag(stiffness / self._sizes[: len(end)] ** 2))

    def _is_outrun(self) -> bool:
        """Whether it is bound for the optimum that is known already, or for a worse one."""
        if self._to_beat == np.inf or self._iterations < _LEAST_ITERATIONS:
            return False
        margin = _SAME_OPTIMUM * abs(self._to_beat)
        is_bound_for_it = abs(self._cost - self._saving - self._to_beat) <= margin
        return bool(is_bound_for_it or self._cost - _HOPE * self._saving > self._to_beat - margin)

    def _find_change(self, expansion: Expansion, may_use_newton: bool) -> bool:
        """Newton's step where it is convex, else Gauss-Newton's, if need be with the cost made convex."""
        self._second_order = expansion.curvatures is not None
        if expansion.curvatures is not None:
            self._newton_hessians = expansion.hessians + expansion.curvatures
            convex = may_use_newton and self._solve(self._newton_hessians, self._end.hessian)
            if convex and self._saving > -self._tolerance * abs(self._cost):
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

    def _sweeps(self) -> tuple[Sweep, Sweep]:
        """With the second-order dynamics term and without. One stands in for the other if that is not convex.

        Newton's step may have failed only for want of the barrier, which is now known.
        """
        _, _, _, hessians, curvatures = self._expansion
        found = self.change.sweep
        if self._second_order:
            end_hessian = _convex(self._end.hessian, self._sizes[: len(self._end.centre)])
            return found, self._subproblem.sweep(hessians, end_hessian, self.change.barrier) or found
        if curvatures is None:
            return found, found
        return self._subproblem.sweep(
            self._newton_hessians, self._end.hessian, self.change.barrier
        ) or found, found

    def finish(self, converged: bool, move: bool = True) -> None:
        integrator, path, change, r = self._integrator, self.path, self.change, self._integrator.system.size
        moved = path._replace(y=path.y + change.x[:, :r], u=integrator.box.clip(path.u + change.x[:-1, r:]))
        exact, plain = self._sweeps()
        moved = moved._replace(step_costs=change.costs)
        rows = exact.rows
        values = self._values()
        # the cost goes on after the path much as it did near its end
        if not path.end and integrator.decay < 1:
            tail = change.costs[len(values) // 2 : 3 * len(values) // 4 + 1].mean() / (1 - integrator.decay)
            values = values + tail * integrator.decay ** np.arange(len(values), 0, -1)
        control_hessian = _convex(rows[:, :, r:], self._sizes[r:], floor=1e-10)
        models = LocalModels(
            state=moved.y[:-1],
            value=values,
            costate=change.costates[:-1],
            hessian=exact.hessians[:-1],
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
        converged = converged and change.is_optimal
        path = path._replace(step_costs=self._expansion.costs)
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
