"""Search for the open-loop optimum of the full model, from more than one beginning."""

from contextlib import suppress

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import warn_once
from dolfhjb._support.partition import SplitVectors
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.dynamics.system import DENSE_LIMIT, Points
from dolfhjb.errors import BlowUpError, ConvergenceWarning, ReductionError
from dolfhjb.evaluation.held_runs import AffineLaw, HeldRuns, Shot
from dolfhjb.evaluation.shooting import minimise
from dolfhjb.evaluation.stabilised_descent import descend
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.solver import QuadraticSolver
from dolfhjb.hjb.regulator import regulator_if_any
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.hjb.validation.adjoint import linearise, savings
from dolfhjb.hjb.validation.full_runs import FullModel, FullRun, Outcome
from dolfhjb.models.plant import blow_up
from dolfhjb.models.rollout import roll_out, time_points

_SOLVER_TOLERANCE = 2e-4


class OptimumSearch:
    """Collective to make. ``best`` communicates only if the plant does."""

    def __init__(
        self,
        request: SolveRequest,
        lookahead: float | None,
        guess: Array | None,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._plant, self._dt, self._guess = request.plant, request.dt, guess
        self._tolerance, self._max_iterations = tolerance, max_iterations
        self._law: Feedback | None = None
        self._convex = self._is_costly = False
        self._full = FullModel(request.plant, request.dt, 0, terminal=request.terminal)
        if guess is None or lookahead is None:
            found = self._solve_reduced(request)
            lookahead = found if lookahead is None else lookahead
        else:
            self._full.compile(lambda: self._first_points(request.starts[0], guess))
        after = request.dt * np.arange(1, round(lookahead / request.dt) + 1)
        self._times = np.append(time_points(request.horizon, request.dt), request.horizon + after)
        self._own_laws = self._laws_without_solver(request.starts) if guess is None else []

    def best(self, start: Array) -> tuple[Shot, str]:
        """The best run found, and why its search stopped short, if it did.

        A run by compiled kernels stands only if the model's own code confirms it.
        """
        if self._full.compiled:
            runs = HeldRuns(self._plant, self._times, self._full.compiled, self._dt)
            with suppress(BlowUpError):
                shot, shortfall = self._best(runs, start)
                if runs.confirms(shot):
                    return shot, shortfall
            self._full.compiled = None
        return self._best(HeldRuns(self._plant, self._times), start)

    def _best(self, runs: HeldRuns, start: Array) -> tuple[Shot, str]:
        if self._guess is not None:
            return self._minimise(
                runs, start, self._guess[np.minimum(np.arange(len(self._times) - 1), len(self._guess) - 1)]
            )
        if self._is_costly and (descended := self._descend(start)):
            return descended
        results = []
        if self._law and (ours := runs.closed_loop(self._law.controls, start, self._full.terminal)):
            shot = ours
            shortfall = "the model is too unstable for its controls to be run again without feedback"
            with suppress(BlowUpError):  # over a long unstable run, rounding alone spoils a replay
                found = self._minimise(runs, start, ours.u)
                if found[0].total <= ours.total + NEGLIGIBLE * abs(ours.total):
                    shot, shortfall = found
            results.append((shot, shortfall if shortfall and not self._is_stationary(shot) else ""))
        rival = results[0][0].total if results else np.inf
        if own := [run for law in self._own_laws if (run := runs.affine_loop(law, start))]:
            cost, u = min(own, key=lambda run: run[0])
            if cost < rival or not self._convex or results[0][1]:  # a convex problem has but one minimum
                results.append(self._minimise(runs, start, u, rival))
        if not results:
            raise blow_up("under the best controls found", self._times[-1])
        return min(results, key=lambda result: result[0].total)

    def _descend(self, start: Array) -> tuple[Shot, str] | None:
        """None unless all steps are of one length, and the law holds the full model."""
        law, full, steps = self._law, self._full, len(self._times) - 1
        if law is None or not np.allclose(np.diff(self._times), self._dt, atol=0):
            return None
        (run,) = full.run(lambda k, _, y, t: law.controls(y, t), start[None], 0, steps, for_adjoint=True)
        if run.outcome is Outcome.BLOW_UP:
            return None
        tolerance = max(self._tolerance, _SOLVER_TOLERANCE)
        run, shortfall = descend(full, law, run, tolerance, self._max_iterations)
        cost = np.append(0.0, np.cumsum(full.decay ** np.arange(len(run.u)) * run.step_costs))
        total = full.cost(run) if full.terminal else cost[-1]
        return Shot(np.array(run.y), run.u, cost, total), shortfall

    def _solve_reduced(self, request: SolveRequest) -> float:
        """Find the law along the optimal paths of a reduced model, and return their lookahead."""
        solver = QuadraticSolver(request, QuadraticShepard(tolerance=_SOLVER_TOLERANCE))
        try:
            solution = solver.begin()
        except ReductionError as error:
            message = f"The open-loop optimum is sought without DDP's help, and may be too high. {error}"
            warn_once(self._plant.comm, message, ConvergenceWarning)
            return request.horizon
        if solver.full.dt == request.dt:  # it cuts a period into whole steps
            self._full.compiled = solver.full.compiled
        else:
            self._full.compile(lambda: solution.samples._replace(y=solution.basis.states(solution.samples.y)))
        self._law, lengths = solution.feedback, solution.lengths
        self._is_costly = solver.reduced.integrator.is_costly
        self._convex = solver.reduced.integrator.system.linear_quadratic and not request.finite
        # Paths that never settle are long, and no length of them is shown to suffice.
        return (
            lengths.lookahead * request.dt
            if lengths.settled
            else min(lengths.lookahead * request.dt, 4 * request.horizon)
        )

    def _laws_without_solver(self, starts: Array) -> list[AffineLaw]:
        """No control, and clipped LQR about the cheapest of zero and the starts."""
        plant = self._plant
        idle = idle_control(plant.problem.controls)[None]
        t = self._times[:-1]
        laws = [AffineLaw(idle.repeat(len(t), axis=0))]
        if plant.size <= DENSE_LIMIT:
            y = np.vstack([0 * starts[0], starts])
            with plant.guard(), np.errstate(all="ignore"):
                costs = plant.system.cost(y, idle.repeat(len(y), axis=0), np.zeros(len(y)))
                at = Points(y[[np.nan_to_num(costs, nan=np.inf).argmin()]], idle, np.zeros(1))
                if regulator := regulator_if_any(plant.system, at, plant.scales):
                    laws.append(AffineLaw(*regulator.affine_form(t)))
        return laws

    def _first_points(self, start: Array, guess: Array) -> Points:
        """The beginning of the run under the guess."""
        times = self._dt * np.arange(tuning.FIRST_LENGTH + 1)
        u = self._plant.problem.controls.clip(guess[np.minimum(np.arange(len(times)), len(guess) - 1)])
        with self._plant.guard():
            y = roll_out(self._plant, lambda y, t, _: u[round(t / self._dt)], start[None], times).y[:, 0]
        finite = np.isfinite(y).all(axis=1)
        return Points(y[finite], u[finite], times[finite])

    def _minimise(
        self, runs: HeldRuns, start: Array, guess: Array, rival: float = np.inf
    ) -> tuple[Shot, str]:
        return minimise(
            runs,
            start,
            guess,
            tolerance=self._tolerance,
            max_iterations=self._max_iterations,
            terminal=self._full.terminal,
            rival=rival,
        )

    def _is_stationary(self, shot: Shot) -> bool:
        """The open loop's gradient says nothing on a long unstable run. That of a closed loop does."""
        assert self._law
        full, is_whole = self._full, np.isclose(np.diff(self._times), self._dt, atol=0)
        if not (steps := int(np.argmin(np.append(is_whole, False)))):
            return False
        costs = np.diff(shot.cost[: steps + 1]) / np.maximum(full.decay ** np.arange(steps), 1e-300)
        states = SplitVectors(self._plant.system.partition, shot.y[: steps + 1])
        runs = [FullRun(0, states, shot.u[:steps], costs, Outcome.LENGTH)]
        allowed, along = _SOLVER_TOLERANCE * abs(shot.total), linearise(full, self._law, runs, 1)
        (saving,) = savings(full, self._law, runs, along, np.array([allowed / 10]))
        return saving.amount <= allowed
