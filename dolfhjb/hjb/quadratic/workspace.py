"""What the stages of the default method share."""

from dolfhjb._support.deadline import Deadline
from dolfhjb._support.parallel import shared_errors
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.hjb import tuning
from dolfhjb.hjb.budget import Budget
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.rounds.coverage import Coverage
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.state import SolverState
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.runtime.law import ReducedLaw


class Workspace:
    """The problem, its full and its reduced model, the present solution, and what is known of that.

    Attributes
    ----------
    accuracy : float
        The user's tolerance, unless that is too fine to choose bases and path lengths by.
    """

    solution: Solution

    def __init__(
        self, request: SolveRequest, method: QuadraticShepard, state: SolverState | None, deadline: Deadline
    ) -> None:
        self.request = request
        self.method = method
        self.comm = request.comm
        self.horizon = request.horizon
        self.starts = request.starts
        self.deadline = deadline
        self.tolerance = method.tolerance
        self.accuracy = max(method.tolerance, tuning.FINEST_TOLERANCE)
        self.state = state or SolverState(basis_tolerance=tuning.BASIS_ERROR * self.accuracy)
        self.budget = Budget.of(request.plant.size, len(request.starts))
        self.full = FullModel(request.plant, TimeGrid(self.horizon.dt), request.terminal, deadline)
        self.reduced = ReducedModel(
            self.full, request.starts, self.state.basis_tolerance, self.budget, self.accuracy
        )

    def use(self, solution: Solution) -> None:
        """From now on there is a law to return, so the deadline may end the solve."""
        self.solution = solution
        self.deadline.arm()

    def use_law(self, law: ReducedLaw) -> None:
        self.use(self.solution._replace(law=law))

    def sampler(self, solution: Solution | None = None) -> Sampler:
        """Of fresh states for the present solution, or for another. Collective."""
        basis, law, _, region, _ = solution or self.solution
        with shared_errors(self.comm):
            return Sampler(
                self.reduced.integrator, basis, self.full.scales, region, law.grid.layout, self.starts
            )

    def coverage(self, sampler: Sampler, law: ReducedLaw | None = None) -> Coverage:
        """Of the present law, or of another."""
        solution = self.solution._replace(law=law or self.solution.law)
        return Coverage(self.reduced, solution, sampler, self.comm, self.accuracy)
