"""Search for the open-loop optimum of the full model, from several starts.

The optimal paths of a reduced model give one start, and a guide for the descent from all of them. Where that
descent stalls, or where there is no guide, L-BFGS-B takes over, if only the box bounds the controls.
"""

from contextlib import suppress

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import warn_once
from dolfhjb.discrete.excess import Penalty
from dolfhjb.discrete.rollout import Run, StateFeedback, rollout, side_by_side
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.actuators import Actuation, time_left
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.errors import BlowUpError, ConvergenceWarning, ReductionError
from dolfhjb.evaluation.shooting import Optimum, minimise, out_of_iterations
from dolfhjb.evaluation.trajectories import trajectory_of
from dolfhjb.hjb.baselines import constant_baselines, regulator_baseline
from dolfhjb.hjb.budget import Budget
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.solver import QuadraticSolver
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import blow_up
from dolfhjb.trajectory import Trajectory
from dolfhjb.verification.descent import descend
from dolfhjb.verification.guide import LocalValue, guide_law, total_cost, tracking, value_after
from dolfhjb.verification.search import Ending, Goal

# Shares of the cost: the tolerance of the reduced model, and the one to which the guesses are compared.
_SOLVER_TOLERANCE = 2e-4
_COMPARISON = 1e-3
# A baseline is stopped at this multiple of the optimum's cost. It has lost, and may be slow to blow up.
_CEILING = 3
# The share of the reduced model's lookahead that is run. The guide's value stands for the rest.
_LOOKAHEAD_SHARE = 0.25
_MOST_LOOKAHEAD = 4  # horizons, where the optimal paths never settle
_LARGE_BASIS = 64  # from so many vectors on, a fine search on a nonlinear model takes many minutes
_DESCENT_ITERATIONS = 15  # after so many, the guide is too poor to be better than L-BFGS-B


class OptimumSearch:
    """A multistart search for the open-loop optimum. Collective to make.

    It descends from the run of the *guide*, which is the feedback law of a reduced model. It descends again
    from any known run or baseline that costs less than the result. Runs are compared by their *total*: the
    cost, the value after their end, and the penalty for broken limits. ``best`` communicates only if the
    model does.

    Attributes
    ----------
    model : FullModel
        Its grid begins when the first control arrives, and stops at the horizon.
    starts : array
        The states at which the request's starts have then arrived.
    steps : int
        Of each run, with the lookahead.
    """

    def __init__(
        self,
        request: SolveRequest,
        lookahead: float | None,
        guess: Array | None,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        """The arguments are those of ``open_loop_optimum``."""
        actuation = Actuation(request.problem.controls, request.dt, request.problem.discount)
        grid = TimeGrid(request.dt, stop=time_left(request.horizon.duration, actuation))
        self.model = FullModel(request.plant, grid, request.terminal, is_ahead=True)
        self.model.begins_idle = bool(actuation.lags.any())
        self._lead_ins, self.starts = self.model.arrivals(request.starts)
        self._is_plain = self.model.around.is_plain
        self._penalty = Penalty(1.0, 1.0)
        self._guess = guess
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._budget = Budget.of(request.plant.size, len(request.starts))
        self._guide: Feedback | None = None
        self._is_convex = False
        self._is_costly = False
        self._ends_in_value = lookahead is None
        if guess is None or lookahead is None or not self._is_plain:
            needed = self._solve_reduced(request)
            lookahead = needed if lookahead is None else lookahead
        self.steps = self.model.grid.steps_to_stop + round(lookahead / request.dt)
        self._baselines = self._simple_laws(self.starts) if guess is None else []

    def best(self, starts: Array, known: list[Trajectory] | None = None) -> list[Optimum]:
        """The best optimum from each start. ``known`` holds a run from each, which is one more guess."""
        if self._guess is not None:
            sent = np.arange(self.steps)[:, None] - self.model.actuation.lags
            u = self._guess[sent.clip(0, len(self._guess) - 1), np.arange(len(self.model.box))]
            (run,) = rollout(self.model, lambda k, runs, y, t: self.model.box.clip(u[k]), starts, self.steps)
            if not run.is_finite:
                raise blow_up("under the guess", len(run.u) * self.model.dt)
            return self._refined([run])
        found = self._refined(self._guided_runs(starts))
        if known:
            found = self._improved(found, self._descended(self._known_runs(starts, known), found))
        if not (self._is_convex and all(np.isfinite(one.total) for one in found)):
            spent = np.array([self.model.spent(one.run) for one in found])
            totals = np.abs([one.total for one in found])
            ceilings = _CEILING * (spent + totals) + self.model.scales.cost * self.model.dt
            found = self._improved(found, self._baseline_runs(starts, ceilings))
        if not all(np.isfinite(one.total) for one in found):
            raise blow_up("under the best controls found", self.steps * self.model.dt)
        return found

    def trajectory(self, row: int, run: Run) -> Trajectory:
        """The trajectory from t = 0 of a run from this start. It communicates only if the model does."""
        if not self._lead_ins:
            return trajectory_of(self.model, run)
        return trajectory_of(self.model, self._lead_ins[row].followed_by(run))

    def _descended(self, runs: list[Run], optima: list[Optimum]) -> list[Run]:
        """The runs, after a rough descent wherever that might take them below the optima found so far."""
        # A convex problem has one minimum, and on a large model only a cheaper run is worth a search.
        if self._guide is None or self._is_convex or self._budget.is_thrifty:
            return runs
        goals = {}
        for i, (run, optimum) in enumerate(zip(runs, optima, strict=True)):
            resolution = _COMPARISON * abs(optimum.total)
            if optimum.total + resolution < self._total(run) < np.inf:
                goals[i] = Goal(self._end(run), resolution, to_beat=optimum.total)
        found = descend(
            self.model, self._guide, [runs[i] for i in goals], [*goals.values()], _DESCENT_ITERATIONS
        )
        better = {i: descent.run for i, descent in zip(goals, found, strict=True)}
        return [better.get(i, run) for i, run in enumerate(runs)]

    def _improved(self, found: list[Optimum], runs: list[Run]) -> list[Optimum]:
        """Replace each optimum that costs more than its run by the local optimum near that run."""
        totals = np.array([self._total(run) for run in runs])
        winners = np.flatnonzero(totals + NEGLIGIBLE * np.abs(totals) < [one.total for one in found]).tolist()
        better = dict(zip(winners, self._refined([runs[i] for i in winners]), strict=True))
        return [better.get(i, one) for i, one in enumerate(found)]

    def _refined(self, runs: list[Run]) -> list[Optimum]:
        """The local optimum near each run. Its total is infinite if the run is not finite."""
        found = [Optimum(run, self._total(run), "it had no guide") for run in runs]
        rows = [i for i, one in enumerate(found) if np.isfinite(one.total)]
        may_polish = self._is_plain and not self._is_costly
        if self._guide:
            # Where steps are expensive, nothing finer than the reduced model's tolerance is affordable.
            tolerance = max(self._tolerance, _SOLVER_TOLERANCE) if self._is_costly else self._tolerance
            floor = NEGLIGIBLE * self.model.scales.cost * self.model.dt
            ends = [self._end(runs[i]) for i in rows]
            sizes = [abs(total_cost(self.model, runs[i], end)) for i, end in zip(rows, ends, strict=True)]
            goals = [Goal(end, tolerance * max(size, floor)) for end, size in zip(ends, sizes, strict=True)]
            most = min(self._max_iterations, _DESCENT_ITERATIONS) if may_polish else self._max_iterations
            descents = descend(self.model, self._guide, [runs[i] for i in rows], goals, most)
            for i, descent in zip(rows, descents, strict=True):
                reason = descent.ending.value
                if descent.ending is Ending.ITERATIONS:
                    reason = out_of_iterations(most)
                found[i] = Optimum(descent.run, self._total(descent.run), reason)
        for i in rows:
            if found[i].failure_reason and may_polish:
                found[i] = self._polished(found[i])
        return found

    def _polished(self, known: Optimum) -> Optimum:
        """Go on by L-BFGS-B, unless rounding alone spoils a replay, as it does over a long unstable run."""
        start = self.model.partition.whole(known.run.y[0])
        with suppress(BlowUpError):
            end = self._end(known.run)
            found = minimise(
                self.model,
                start,
                known.run.u,
                end,
                tolerance=self._tolerance,
                max_iterations=self._max_iterations,
            )
            if found.total <= known.total + NEGLIGIBLE * abs(known.total):
                return found
        return known

    def _end(self, run: Run) -> LocalValue:
        return value_after(self.model, self._guide if self._ends_in_value else None, run)

    def _total(self, run: Run) -> float:
        """The cost with what follows the run, and with a penalty so that breaking a limit never pays."""
        if len(run.u) < self.steps:
            return np.inf
        return total_cost(self.model, run, self._end(run)) + self._penalty.of_run(self.model, run)

    def _guided_runs(self, starts: Array) -> list[Run]:
        if self._guide is None:
            return self._baseline_runs(starts, np.full(len(starts), np.inf))
        return rollout(self.model, guide_law(self.model, self._guide), starts, self.steps, keep_tape=True)

    def _baseline_runs(self, starts: Array, ceilings: Array) -> list[Run]:
        """From each start, the cheapest run of any baseline."""
        which, rows = np.divmod(np.arange(len(self._baselines) * len(starts)), len(starts))
        runs = rollout(
            self.model,
            side_by_side(self._baselines, which),
            starts[rows],
            self.steps,
            ceilings=ceilings[rows],
        )
        return [min(runs[i :: len(starts)], key=self._total) for i in range(len(starts))]

    def _known_runs(self, starts: Array, known: list[Trajectory]) -> list[Run]:
        """The same runs again, and then the guide's over the lookahead.

        The guide's gains hold them on course, since on an unstable model a replay would drift off.
        """
        model = self.model
        guide = self._guide
        lead = model.actuation.lead
        applied = [trajectory.u if trajectory.applied is None else trajectory.applied for trajectory in known]
        u = model.box.clip(np.array(applied)[:, lead:])
        if guide is None:
            return rollout(model, lambda k, runs, y, t: u[runs, min(k, u.shape[1] - 1)], starts, self.steps)
        trackings = []
        for start, trajectory, controls in zip(starts, known, u, strict=True):
            y = trajectory.y[lead:]
            states = np.hstack([y, np.tile(start[y.shape[1] :], (len(y), 1))])
            if model.around.memory:
                model.around.memory.write(states[1:], controls)
            trackings.append(tracking(model, guide, Run(0, model.partition.part(states), controls)))
        z, gains, _ = map(np.array, zip(*trackings, strict=True))
        split_guide = guide.on_parts(model.partition)

        def law(k: int, runs: Array, y: Array, t: Array) -> Array:
            if k >= u.shape[1]:
                return split_guide.controls(y, t)
            errors = split_guide.coordinates(y) - z[runs, k]
            return model.box.clip(u[runs, k] + (gains[runs, k] @ errors[:, :, None])[..., 0])

        return rollout(model, law, starts, self.steps)

    def _solve_reduced(self, request: SolveRequest) -> float:
        """Find the guide along the optimal paths of a reduced model, and return their lookahead."""
        solver = QuadraticSolver(request, QuadraticShepard(tolerance=_SOLVER_TOLERANCE))
        try:
            solution = solver.begin()
        except ReductionError as error:
            if not self._is_plain:
                raise
            message = f"The open-loop optimum is sought without DDP's help, and may be too high. {error}"
            warn_once(request.comm, message, ConvergenceWarning)
            return request.horizon.duration
        integrator = solver.work.reduced.integrator
        self._guide = solver.work.guide
        self._penalty = solver.work.reduced.penalty
        self._is_costly = integrator.size >= _LARGE_BASIS and not integrator.system.linear_quadratic
        self._is_convex = integrator.is_linear_quadratic and not request.horizon.is_finite
        lookahead = solution.lengths.lookahead * request.dt
        if solution.lengths.settled:
            return _LOOKAHEAD_SHARE * lookahead
        # Paths that never settle are long, and neither their length nor their value can be trusted.
        self._ends_in_value = False
        return min(lookahead, _MOST_LOOKAHEAD * request.horizon.duration)

    def _simple_laws(self, starts: Array) -> list[StateFeedback]:
        """Constant controls, and clipped LQR about the cheapest of zero and the starts."""
        plant = self.model.plant
        constants = constant_baselines(
            plant, across_box=self._budget.constant_baselines and not self._is_convex
        )
        states = np.vstack([0 * starts[0], starts])
        t = np.zeros(len(states))
        with plant.guard():
            costs = plant.system.cost(states, constants["no control"](states, t), t)
        regulator = regulator_baseline(plant, states[np.nan_to_num(costs, nan=np.inf).argmin()])
        laws = list(constants.values())
        if regulator:
            laws.append(self.model.of_whole_states(regulator))
        return laws
