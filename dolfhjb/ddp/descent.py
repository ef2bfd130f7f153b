"""Differential dynamic programming. Its backward passes leave a quadratic model at every step.

From a given z_0, it minimises the sum of decay^k G(z_k, u_k), plus the cost at the end, over the controls in
the box, where z_{k+1} = F(z_k, u_k) is one held step. Each iteration expands F to first order and G to
second, and solves that quadratic program for a change (dz, du) and for gains K. The line search then runs

    u = u_k + a du_k + K_k (z - z_k - a dz_k)

for some step lengths a. Newton's method adds the curvature of F, weighted by the costates. Where that is not
convex, or its step fails, the Gauss-Newton method without that term takes its place.

With limits, each quadratic program holds their linearised rows, and the line search judges by a merit
function. That is sequential quadratic programming.
"""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.end_cost import EndCost
from dolfhjb.ddp.expansion import Expansion
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.ddp.interior_point import Change, Subproblem, Sweep, convex
from dolfhjb.ddp.local_models import LocalModels, policy_costates
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.discrete.rollout import Run

_MAX_ITERATIONS = 40
# A path whose line search fails, or whose iterations run out, still counts as converged if the saving that
# it foresees is within these multiples of the tolerance.
_SLACK_AFTER_FAILURE, _SLACK_AT_LAST = 10, 100
# Of the merit function. The steps' own errors hide a smaller saving, and a full step may lose the second.
_HIDDEN_SAVING, _ALLOWED_LOSS = 1e-7, 1e-8
# Of the largest cost to go. The saving left at a late step is relative to no less.
_LEAST_COST_TO_GO = 1e-3
_LEAST_EIGENVALUE = 1e-10  # of a node's scaled control Hessian, which a law must invert
_TINY = 1e-300  # keeps a divisor above zero
_PATIENCE = 8  # iterations, after which a path is no longer polished for the sake of its late steps
# From its third iteration on, a further start is given up if it cannot win with ten times the saving that it
# foresees, or if it foresees the cost to beat within this share.
_LEAST_ITERATIONS, _HOPE, _SAME_OPTIMUM = 3, 10.0, 1e-3
_END_SPRING = 1e-3  # of the cost, for a move of the size of the state
# In the models, a row that binds is a quadratic penalty. This is its largest curvature, in a run's costs.
# The barrier's own is so large that the models would hold nowhere but on the path.
_ROW_CURVATURE = 50.0
# The attempts of a line search. The lengths of one attempt run side by side.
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
    #: What its ``Integrator.merit`` has beyond its cost.
    penalty: float = 0.0

    @property
    def merit(self) -> float:
        return self.cost + self.penalty


def optimise(
    integrator: Integrator, guesses: list[Run], to_beat: list[float] | None = None
) -> list[Optimum | None]:
    """The local optimum near each guess. All line searches share one run of the system. Local.

    Parameters
    ----------
    integrator : Integrator
        The model, with its limits and the tolerance to which paths are optimised.
    guesses : list of Run
        Each keeps its first state and its length. Its ``end``, if any, is the cost that follows it.
    to_beat : list of float, optional
        For each guess, the merit of an optimum that is known already.

    Returns
    -------
    list of Optimum or None
        None stands for a guess that blew up, or that was not on course to fall below ``to_beat``.
    """
    bounds = to_beat or [np.inf] * len(guesses)
    descents = [_Descent(integrator, guess, bound) for guess, bound in zip(guesses, bounds, strict=True)]
    active = [descent for descent in descents if descent.searching]
    while active:
        trials = [(descent, length) for descent in active for length in descent.lengths]
        paths = _try_steps(integrator, trials)
        for descent in active:
            descent.choose([path for path, (one, _) in zip(paths, trials, strict=True) if one is descent])
        active = [descent for descent in active if descent.searching]
    return [descent.optimum for descent in descents]


def _try_steps(integrator: Integrator, trials: list[tuple["_Descent", float]]) -> list[Run]:
    """Follow each changed path under its feedback, which keeps an unstable system near it."""
    r = integrator.system.size
    lengths = np.array([len(one.path.u) for one, _ in trials])
    offsets = np.zeros((lengths.max(), len(trials), len(integrator.box)))
    gains = np.zeros((*offsets.shape, r))
    for i, (one, length) in enumerate(trials):
        n = lengths[i]
        x = length * one.change.x[:-1]
        gain = one.change.sweep.gains
        offsets[:n, i] = one.path.u + x[:, r:] - (gain @ (one.path.y[:-1] + x[:, :r])[:, :, None])[..., 0]
        gains[:n, i] = gain

    starts = np.array([one.path.y[0] for one, _ in trials])
    firsts = np.array([one.path.first for one, _ in trials])
    return integrator.run_schedules(starts, firsts, lengths, offsets, gains)


class _Descent:
    """The iterations from one guess. While it is ``searching``, it waits for trials at its ``lengths``."""

    change: Change

    def __init__(self, integrator: Integrator, guess: Run, to_beat: float) -> None:
        self._integrator = integrator
        self._to_beat = to_beat
        self._holds_end = False
        self.path = guess
        self._cost = np.inf
        self._sizes = integrator.system.sizes
        self._iterations = 0
        self._costates: Array | None = None
        self._multipliers: Array | None = None
        # What the line search charges the path for its limits, and what it would charge after the change.
        self._charge = self._charge_after = 0.0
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

    @property
    def _size(self) -> float:
        """That of the merit function, to which savings are compared."""
        return abs(self._cost) + self._charge

    def _charge_of(self, excesses: Array) -> float:
        return self._integrator.charge(excesses, self.change.multipliers)

    def choose(self, trials: list[Run]) -> None:
        """Move to the best of the trials at the present ``lengths``. If none gains, fall back or finish."""
        trials = [trial._replace(end=self.path.end) for trial in trials]
        costs = [trial.total + self._charge_of(trial.excesses) for trial in trials]
        is_tiny = self._saving < _HIDDEN_SAVING * self._size
        # Late steps may be discounted below rounding, and must still be allowed to improve.
        allowed_loss = _ALLOWED_LOSS * self._size if self._attempt == 0 else 0.0
        # Gauss-Newton's step is a better prospect than a very short one of Newton's.
        attempts = len(_STEP_LENGTHS) - 1 if self._second_order else len(_STEP_LENGTHS)
        if min(costs) <= self._cost + self._charge + allowed_loss:
            self.path = trials[int(np.argmin(costs))]
            self._plan()
        elif self._attempt == 1 and not (is_tiny or self.path.end or self._holds_end):
            self._holds_end = True
            self._plan()
        elif not is_tiny and self._attempt + 1 < attempts:
            self._attempt += 1
        elif not self._knows_curvature:
            self._plan()
        elif is_tiny:
            self.finish(converged=True)
        elif self._second_order:
            self._plan(may_use_newton=False)
        else:
            self.finish(
                converged=self._saving < _SLACK_AFTER_FAILURE * self._tolerance * self._size, move=False
            )

    def _plan(self, may_use_newton: bool = True) -> None:
        """Expand the present path and find its next change. Finish if that has too little to gain."""
        integrator = self._integrator
        path = self.path
        r = integrator.system.size
        integrator.deadline.check()
        with np.errstate(all="ignore"):
            expansion, rows = integrator.expand(integrator.points(path), self._costates, self._multipliers)
        self._expansion = expansion
        self._end = path.end.at(path.y[-1]) if path.end else self._free_end()
        self._subproblem = Subproblem(
            expansion, path.u, integrator.box, integrator.decay, self._end.costate, self._sizes[r:], rows
        )
        self._iterations += 1
        self._attempt = 0
        self.searching = False
        before = integrator.to_go(expansion.costs, self._end.value)
        self._cost = before[0]
        if not expansion.is_finite or not self._find_change(expansion, may_use_newton):
            return
        if self._is_outrun():
            return
        sizes = np.abs(before) + _LEAST_COST_TO_GO * np.abs(before).max() + _TINY
        left = np.abs(before - self._values()) / sizes
        # The first expansion knows no costates, so its Hessians lack the second-order dynamics term.
        is_exact = integrator.is_linear_quadratic and (integrator.end is None or integrator.end.is_quadratic)
        is_repaired = self._charge - self._charge_after <= self._tolerance * self._size
        settled = is_exact or (left.max() < self._tolerance and is_repaired and self._iterations > 1)
        self._multipliers = self.change.multipliers
        self._costates = (self.change.costates[:-1] + self.change.costates[1:]) / 2
        self.searching = True
        patience = max(2, _PATIENCE / integrator.slack)  # rough steps would spoil the polish
        is_polished = self._iterations >= patience and self._saving < self._tolerance * self._size
        if settled or is_polished:
            self.finish(converged=True, move=settled)
        elif self._iterations >= _MAX_ITERATIONS:
            self.finish(converged=self._saving < _SLACK_AT_LAST * self._tolerance * self._size, move=False)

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
        merit = self._cost + self._charge
        is_bound_for_it = abs(merit - self._saving - self._to_beat) <= margin
        return bool(is_bound_for_it or merit - _HOPE * self._saving > self._to_beat - margin)

    def _find_change(self, expansion: Expansion, may_use_newton: bool) -> bool:
        """Newton's step where it is convex, else Gauss-Newton's, if need be with the cost made convex."""
        self._second_order = expansion.curvatures is not None
        if expansion.curvatures is not None:
            self._newton_hessians = expansion.hessians + expansion.curvatures
            is_convex = may_use_newton and self._solve(self._newton_hessians, self._end.hessian)
            if is_convex and self._saving > -self._tolerance * self._size:
                return True
        self._second_order = False
        end_hessian = convex(self._end.hessian, self._sizes[: len(self._end.centre)])
        if self._solve(expansion.hessians, end_hessian):
            return True
        self._expansion = expansion._replace(hessians=convex(expansion.hessians, self._sizes))
        return self._solve(self._expansion.hessians, end_hessian)

    def _solve(self, hessians: Array, end_hessian: Array) -> bool:
        """Set ``change`` and the saving that it foresees. Return False if the program is not convex."""
        change = self._subproblem.solve(hessians, end_hessian)
        if change is None:
            return False
        self.change = change
        rows = self._subproblem.rows
        self._charge = self._charge_of(rows.values)
        self._charge_after = self._charge_of(rows.at(change.x))
        self._saving = self._cost + self._charge - self._values()[0] - self._charge_after
        return True

    def _values(self) -> Array:
        """The cost from each step on, as the quadratic program foresees it after the change."""
        end = self._end.at(self._end.centre + self.change.x[-1, : len(self._end.centre)])
        return self._integrator.to_go(self.change.costs, end.value)

    def _sweeps(self, row_weights: Array) -> tuple[Sweep, Sweep]:
        """With the second-order dynamics term and without. One stands in for the other if that is not convex.

        Newton's step may have failed only for want of the barrier, which is now known.
        """
        convex_end = convex(self._end.hessian, self._sizes[: len(self._end.centre)])

        def sweep(hessians: Array, end_hessian: Array) -> Sweep | None:
            return self._subproblem.sweep(hessians, end_hessian, self.change.barrier, row_weights)

        # The change's own sweep has the whole barrier of the rows.
        own = None if row_weights.size else self.change.sweep
        exact = own if self._second_order else None
        plain = None if self._second_order else own
        if self._expansion.curvatures is not None:
            exact = exact or sweep(self._newton_hessians, self._end.hessian)
        plain = plain or sweep(self._expansion.hessians, convex_end) or exact or self.change.sweep
        return exact or plain, plain

    def finish(self, converged: bool, move: bool = True) -> None:
        """Set ``optimum``. With ``move``, its path takes the last change as foreseen, without another run."""
        integrator = self._integrator
        change = self.change
        r = integrator.system.size
        rows = self._subproblem.rows
        checks = len(integrator.check_rows)
        path = self.path._replace(step_costs=self._expansion.costs, excesses=rows.values[:, :checks])
        moved = path._replace(
            y=path.y + change.x[:, :r],
            u=integrator.box.clip(path.u + change.x[:-1, r:]),
            step_costs=change.costs,
            excesses=rows.at(change.x)[:, :checks],
        )
        models, gauss_newton_hessian = self._models(moved)
        cost = self._values()[0] if move else self._cost
        saddle = self._iterations == 2 and self._expansion.curvatures is not None and not self._second_order
        path = moved if move else path
        penalty = integrator.penalty.of_run(integrator, path._replace(cost=0.0))
        converged = converged and change.is_optimal
        self.optimum = Optimum(path, models, cost, gauss_newton_hessian, converged, saddle, penalty)
        self.searching = False
        del self._expansion, self._subproblem, self.change

    def _models(self, path: Run) -> tuple[LocalModels, Array]:
        """Along the changed path, and the ``gauss_newton_hessian`` of an optimum."""
        integrator = self._integrator
        change = self.change
        r = integrator.system.size
        row_weights = np.minimum(change.row_weights, _ROW_CURVATURE * integrator.penalty.cost)
        exact, plain = self._sweeps(row_weights)
        values = self._values()
        if not path.end and integrator.decay < 1:
            # The cost goes on much as in the path's third quarter. The last one is distorted by the end.
            tail = change.costs[len(values) // 2 : 3 * len(values) // 4 + 1].mean() / (1 - integrator.decay)
            values = values + tail * integrator.decay ** np.arange(len(values), 0, -1)
        costates = change.costates.copy()
        slopes = change.slopes.copy()
        broken = self._broken_steps(path)
        if broken:
            # The multipliers are prices there, which would mislead. So the nodes hold the cost alone.
            gains = plain.gains
            costates[:broken] = policy_costates(
                self._expansion, gains, integrator.decay, costates[broken], broken
            )
            slopes[:broken] = 0.0
        control_hessian = convex(exact.rows[:, :, r:], self._sizes[r:], floor=_LEAST_EIGENVALUE)
        models = LocalModels(
            state=path.y[:-1],
            value=values,
            costate=costates[:-1],
            hessian=exact.hessians[:-1],
            slope=slopes - (control_hessian @ path.u[:, :, None])[..., 0],
            control_hessian=control_hessian,
            coupling=exact.rows[:, :, :r],
            gauss_newton_coupling=plain.rows[:, :, :r],
        )
        if isinstance(path.end, EndCost) and not integrator.around.is_plain:
            models = models.with_end(self._end.at(path.y[-1]))  # so that the last step is predicted too
        if row_weights.size:
            plain = self._sweeps(0 * row_weights)[1]
        early = plain.hessians[: len(values) // 2 + 1]
        sizes = np.abs(np.trace(early, axis1=1, axis2=2)) + _TINY
        return models, np.median(sizes) * np.tensordot(1 / sizes, early, 1) / len(early)

    def _broken_steps(self, path: Run) -> int:
        """How many of its steps come before it meets the limits for good."""
        if not self._integrator.limits:
            return 0
        multipliers = self.change.multipliers[:, : path.excesses.shape[1]]
        is_broken = (multipliers > self._integrator.penalty.price / 2).any(axis=1)
        return int(np.flatnonzero(is_broken).max(initial=-1)) + 1
