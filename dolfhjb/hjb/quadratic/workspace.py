"""What the stages of the default method share."""

from dataclasses import replace

import numpy as np

from dolfhjb._support.deadline import Deadline
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.actuators import Actuation, time_left
from dolfhjb.hjb import tuning
from dolfhjb.hjb.budget import Budget
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.planner import ReducedPlanner
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.predictions import Predictions
from dolfhjb.hjb.quadratic.rounds.coverage import Coverage
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.state import SolverState
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.runtime.law import ReducedLaw


class Workspace:
    """The problem, its full and its reduced model, the present solution, and what is known of that.

    The solver's problem has no whole steps of delay. It begins when the first control arrives.

    Attributes
    ----------
    starts : array of shape (n, d)
        The states at that time. Without a delay they are the user's starts.
    full : FullModel
        The user's model, at the solver's time step.
    reduced : ReducedModel
        Its projection on the present basis.
    solution : Solution
        The present law. It does not exist before the first paths have been optimised.
    state : SolverState
        What has been measured of that law.
    tolerance : float
        The user's tolerance, by which gaps are judged.
    accuracy : float
        The same, unless that is too fine to choose bases and path lengths by.
    """

    solution: Solution

    def __init__(
        self, request: SolveRequest, method: QuadraticShepard, state: SolverState | None, deadline: Deadline
    ) -> None:
        self.request = request
        self.method = method
        self.comm = request.comm
        self.deadline = deadline
        self.limit_names = request.plant.limits.names if request.plant.limits else []
        self.tolerance = method.tolerance
        self.accuracy = max(method.tolerance, tuning.FINEST_TOLERANCE)
        self.state = state or SolverState(basis_tolerance=tuning.BASIS_ERROR * self.accuracy)
        self.budget = Budget.of(request.plant.size, len(request.starts))
        dt = request.horizon.dt
        actuation = Actuation(request.problem.controls, request.dt, request.problem.discount, dt)
        self.full = FullModel(
            request.plant, TimeGrid(dt), request.terminal, deadline, actuation=actuation, is_ahead=True
        )
        self.horizon = request.horizon
        if self.horizon.is_finite:
            self.horizon = replace(self.horizon, duration=time_left(self.horizon.duration, actuation))
        lead_ins, self.starts = self.full.arrivals(request.starts)
        self.reduced = ReducedModel(
            self.full, self.starts, lead_ins, self.state.basis_tolerance, self.budget, self.accuracy
        )

    @property
    def guide(self) -> Feedback:
        """The present law, for searches on the full model."""
        reduced = self.reduced
        rows = reduced.limits.rows if reduced.limits else np.zeros(0, int)
        return self.solution.feedback._replace(
            planner=ReducedPlanner(reduced.with_rows, rows, self.solution.law)
        )

    def use(self, solution: Solution) -> None:
        """From now on there is a law to return, so the deadline may end the solve."""
        self.solution = solution
        self.deadline.arm()

    def use_law(self, law: ReducedLaw) -> None:
        self.use(self.solution._replace(law=law))

    def predictions(self, solution: Solution | None = None) -> Predictions:
        """On the nodes of the present solution, or of another. Local."""
        return Predictions(
            solution or self.solution, self.reduced.integrator, self.accuracy, self.limit_names
        )

    def sampler(self, solution: Solution | None = None) -> Sampler:
        """Of fresh states for the present solution, or for another. Collective."""
        basis, law, _, region, _ = solution or self.solution
        integrator = self.reduced.integrator
        return Sampler(self.comm, integrator, basis, self.full.scales, region, law.grid.layout, self.starts)

    def coverage(self, sampler: Sampler, law: ReducedLaw | None = None) -> Coverage:
        """Of the present law, or of another."""
        solution = self.solution._replace(law=law or self.solution.law)
        return Coverage(self.reduced, solution, sampler, self.comm, self.accuracy)
