"""The default method's greedy loop: measure the law, stop if it meets the aim, else mend what is to blame.

The package's docstring lists the stages, and explains the terms.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from dolfhjb._support.deadline import NEVER, Deadline, TimeIsUp
from dolfhjb._support.memory import require_memory
from dolfhjb._support.parallel import shared_errors, warn_once
from dolfhjb._support.progress import log
from dolfhjb.discrete.excess import Penalty
from dolfhjb.errors import InputError, LimitWarning, TooLargeError
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.advice import with_advice
from dolfhjb.hjb.quadratic.full_trials import FullTrials, Verdict
from dolfhjb.hjb.quadratic.initial_grid import build_initial_grid, extend_to_new_starts
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.predictions import can_predict, needs_foresight
from dolfhjb.hjb.quadratic.remedies import improve
from dolfhjb.hjb.quadratic.rounds.growth import grow_grid, is_ready_for_verdict, rounds_are_spent
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.state import SolverState
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.hjb.record import UNFINISHED, SolveRecord, out_of_time
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.verification.criteria import RESOLVED, unmeasured_report
from dolfhjb.verification.report import Report, Result

# The memory check precedes the basis. It assumes so many coordinates and controls at most,
_USUAL_BASIS, _USUAL_CONTROLS = 20, 3
# and eight copies in float64 of each step's Hessian.
_BYTES_PER_ENTRY = 8 * 8


class Exit(Enum):
    """Why the loop ended."""

    AIM_MET = "the full model shows nothing more to gain"
    ROUNDS_SPENT = "its rounds are spent"
    ENDLESS_COST = "the cost of the optimal paths does not settle"
    UNRESOLVED = "dt is too long for the model"
    OFF_GRID = "dt does not divide the period"
    NO_REMEDY = "nothing that it can change would help"
    TIME_LIMIT = "it reached its time_limit"


class Candidate(NamedTuple):
    """A law, with the solver's state and the report at the time of its verdict."""

    solution: Solution
    state: SolverState
    report: Report


class QuadraticSolver:
    """Build a first grid, and then alternate rounds on the reduced model with verdicts on the full one.

    The aim is stricter than the verdict, so the loop may go on after a law has passed. The last law that
    passed is kept, and is returned if a later one fails or the time runs out. Between rounds, all that the
    solver knows is in its ``result``, so it can go on from a saved one. Collective.

    Parameters
    ----------
    request : SolveRequest
        The checked model, with its starts and its horizon.
    method : QuadraticShepard
        The user's options.
    earlier : Solution, optional
        A law to build on, from a checkpoint or for ``refine``.
    state : SolverState, optional
        What was known of that law, if it was made for the same starts.
    deadline : Deadline
        Once there is a law to return, it may raise ``TimeIsUp`` from within any loop.
    """

    def __init__(
        self,
        request: SolveRequest,
        method: QuadraticShepard,
        earlier: Solution | None = None,
        state: SolverState | None = None,
        deadline: Deadline = NEVER,
    ) -> None:
        _require_size_fits(request)
        self.work = Workspace(request, method, state, deadline)
        if earlier and earlier.basis.kind != WHOLE:
            earlier = earlier._replace(basis=earlier.basis.split(self.work.full.partition))
        self._earlier = earlier
        #: The last law that passed its verdict, and the one that the loop ended with.
        self._passed: Candidate | None = None
        self._final: Candidate | None = None
        #: For the message at a time limit.
        self._last_failure = ""

    def solve(self, after_round: Callable[[], None]) -> None:
        """Work until an ``Exit`` is reached, and log which. ``after_round`` may save the ``result``."""
        work = self.work
        log(work.comm, "budget: %s", work.budget)
        try:
            if self._earlier is None:
                work.reduced.begin()
                _require_prediction(work)
            self.begin()
            reason = self._loop(after_round)
        except TimeIsUp:
            reason = Exit.TIME_LIMIT
            self._final = self._passed or self._unverified(out_of_time(work.deadline) + self._last_failure)
        log(work.comm, "the solver stops, as %s", reason.value)

    def begin(self) -> Solution:
        """The initial grid, whose law is good on the optimal paths from the starts and untried elsewhere."""
        work = self.work
        if self._earlier is None:
            if not hasattr(work.reduced, "basis"):
                work.reduced.begin()
            build_initial_grid(work)
            return work.solution
        work.use(self._earlier)
        if work.state.penalty:
            work.reduced.penalty = Penalty(*work.state.penalty)
        work.reduced.met_rows = np.array(work.state.met_rows, int)
        work.reduced.contact = work.state.contact
        work.reduced.resume(self._earlier.basis, self._earlier.samples)
        if not work.state.has_initial_grid:
            extend_to_new_starts(work)
        return work.solution

    def result(self) -> tuple[Solution, SolveRecord] | None:
        """The best law so far, if there is one. It is collective if the model is split."""
        if not hasattr(self.work, "solution"):
            return None
        solution, state, report = self._final or self._passed or self._unverified(UNFINISHED)
        statistics = {
            "nodes": len(solution.grid.nodes.step),
            "basis_size": solution.grid.size,
            "prediction_steps": solution.law.steps,
        }
        return solution._replace(basis=solution.basis.replicated()), SolveRecord(
            statistics | state.statistics(), asdict(self.work.method), asdict(state), report
        )

    def _loop(self, after_round: Callable[[], None]) -> Exit:
        """Grow the grid, get a verdict and apply one remedy, until there is a reason to stop."""
        work = self.work
        trials = FullTrials(work)
        # A saved law gets a new verdict even if it had passed, since its model may have changed.
        is_inherited = self._earlier is not None
        while True:
            may_skip_rounds = is_inherited and is_ready_for_verdict(work)
            if not may_skip_rounds:
                grow_grid(work, trials, after_round)
            verdict = trials.verdict()
            state = replace(work.state, is_finished=verdict.report.passed)
            candidate = Candidate(work.solution, state, verdict.report)
            if verdict.report.passed:
                self._passed = candidate
            else:
                self._last_failure = f" An earlier verdict had found this. {verdict.report.failure_reason}"
            reason = self._reason_to_stop(verdict)
            if reason is not None:
                break
            work.state.is_finished = False
            if not improve(work, verdict, is_inherited):
                reason = Exit.NO_REMEDY
                break
            is_inherited = False
        self._final = self._passed or candidate._replace(report=with_advice(work, verdict))
        _warn_of_rest_on_limits(work, verdict)
        return reason

    def _reason_to_stop(self, verdict: Verdict) -> Exit | None:
        work = self.work
        if any(one.name == RESOLVED and one.result is Result.FAILED for one in verdict.report.criteria):
            return Exit.UNRESOLVED
        if verdict.is_off_grid:
            return Exit.OFF_GRID
        # Only an inherited law can be finished already. If it passes again, it is left as it is.
        if verdict.excess <= 1 or (verdict.report.passed and work.state.is_finished):
            return Exit.AIM_MET
        if not work.solution.lengths.settled:
            return Exit.ENDLESS_COST
        if rounds_are_spent(work):
            return Exit.ROUNDS_SPENT
        return None

    def _unverified(self, advice: str) -> Candidate:
        """The present law, with a report in which the full model's criteria are not measured."""
        work = self.work
        report = unmeasured_report(work.state.screening(), work.tolerance, advice, work.limit_names)
        return Candidate(work.solution, work.state, report)


def _require_prediction(work: Workspace) -> None:
    """Refuse a delay or a preview, if the law will not be able to predict. Collective."""
    integrator = work.reduced.integrator
    with shared_errors(work.comm):
        if needs_foresight(integrator) and work.method.prediction_steps == 0:
            raise InputError("A delay or a preview needs a law that predicts. Leave prediction_steps out.")
        if needs_foresight(integrator) and not can_predict(integrator):
            raise InputError(
                "A delay or a preview needs a law that predicts, but this model's code cannot be traced. "
                "Write it in NumPy's functions on whole arrays, without branches or compiled code. The "
                'logger "dolfhjb" names the cause, at the level INFO.'
            )


def _warn_of_rest_on_limits(work: Workspace, verdict: Verdict) -> None:
    """Warn of each limit on which a closed loop from a given start ends, and which it holds. Collective."""
    if not work.horizon.repeats:
        return
    given = [one.overshoot for one in verdict.measurements[: len(work.starts)] if len(one.overshoot.rests_on)]
    for number, name in enumerate(work.limit_names):
        if any(one.rests_on[number] and one.excesses[number] <= one.tolerances[number] for one in given):
            message = (
                f"The closed loop comes to rest on the limit {name}, so the cost's target lies on it or "
                "beyond. The law holds the limit. If it should reach the target, change one of the two."
            )
            warn_once(work.comm, message, LimitWarning)


def _require_size_fits(request: SolveRequest) -> None:
    steps = max(request.horizon.steps, request.horizon.period_steps)
    if steps > tuning.MAX_LENGTH:
        raise TooLargeError(
            f"The horizon or period holds {steps} steps of dt, and may hold {tuning.MAX_LENGTH}. "
            "Raise dt or shorten horizon. simulate() may still use a finer dt."
        )
    with shared_errors(request.comm):
        order = min(request.plant.size, _USUAL_BASIS) + _USUAL_CONTROLS
        needed = _BYTES_PER_ENTRY * len(request.starts) * steps * order**2
        require_memory(needed, "Solving for these starts", "Raise dt, shorten horizon, or give fewer starts.")
