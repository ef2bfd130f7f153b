"""The default method: an initial grid, rounds that add nodes where the law is poor, and a verdict."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from dolfhjb._support.deadline import NEVER, Deadline, TimeIsUp
from dolfhjb._support.memory import require_memory
from dolfhjb._support.parallel import on_root, shared_errors
from dolfhjb._support.progress import Progress, log
from dolfhjb.errors import TooLargeError
from dolfhjb.hjb import tuning
from dolfhjb.hjb.archive import SolveReport
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.full_trials import FullTrials
from dolfhjb.hjb.quadratic.initial_grid import InitialGrid
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.new_nodes import joined
from dolfhjb.hjb.quadratic.rounds.coverage import Coverage, Measurement, screened_count
from dolfhjb.hjb.quadratic.rounds.exact_law import blending_falls_short, outgrows_blending, with_exact_law
from dolfhjb.hjb.quadratic.rounds.trend_fit import helpful_trend, trend_is_due
from dolfhjb.hjb.quadratic.sampling import Sampler, ValidationStates
from dolfhjb.hjb.quadratic.shortfall import shortfall
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.state import SolverState
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.hjb.validation.full_runs import FullModel
from dolfhjb.hjb.validation.verdict import Finding
from dolfhjb.models.rollout import step_count
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.runtime.nodes import NodeGrid, Nodes

_FOLLOW_UPS = 4


class QuadraticSolver:
    """Between rounds, all its state is in a controller. So it can go on from one that was saved."""

    solution: Solution

    def __init__(
        self,
        request: SolveRequest,
        method: QuadraticShepard,
        earlier: QuadraticController | None = None,
        deadline: Deadline = NEVER,
    ) -> None:
        self.request, self.method, self.comm, self._earlier = request, method, request.plant.comm, earlier
        problem = request.plant.problem
        cycle, dt = int(not (problem.time_dependent or request.finite)), request.dt
        if problem.period and not request.finite:
            cycle, dt = _cut_periods(problem.period, request.dt)
        self.full = FullModel(request.plant, dt, cycle, deadline, request.terminal)
        self._steps = step_count(request.horizon, dt) + (not request.finite)
        self._require_room()
        self._accuracy = max(method.tolerance, tuning.FINEST_TOLERANCE)
        self.state = SolverState(basis_tolerance=tuning.BASIS_ERROR * self._accuracy)
        if earlier is not None and len(earlier._request.starts) == len(request.starts):
            self.state = SolverState.restored(earlier._state)
        self.reduced = ReducedModel(self.full, request.starts, self.state.basis_tolerance)
        self._trials = FullTrials(self.full, self.reduced, self._accuracy)

    def solve(self, after_round: Callable[[QuadraticController], None]) -> QuadraticController:
        try:
            self.begin()
            with Progress(self.comm, "growing the grid", unit="round") as progress:
                while not self._round():
                    after_round(self._controller("it is unfinished"))
                    progress.update()
            fit_error = self.reduced.integrator.system.fit_error
            cause = shortfall(self.state, self.solution, self.full, self.method.tolerance, fit_error)
        except TimeIsUp:
            cause = self.full.deadline.shortfall
        controller = self._controller(cause)
        after_round(controller)
        return controller

    def begin(self) -> Solution:
        """The initial grid, whose law is good on the optimal paths from the starts and untried elsewhere."""
        if self._earlier is None:
            self.reduced.begin()
            self._build_grid(None)
            return self.solution
        self.solution = old = self._earlier._solution
        self.reduced.resume(old.basis, old.samples)
        if not self.state.has_initial_grid:
            self.reduced.include_starts()
            self._build_grid(old)
            if self.solution.basis is old.basis and old.lengths.settled:  # then its nodes still hold
                new = self.solution.grid
                self._use(
                    joined(new, old.grid.nodes)
                    if new.layout.cycle or self.solution.lengths.length >= old.lengths.length
                    else new
                )
        return self.solution

    @property
    def _aim(self) -> float:
        return self.reduced.affordable(self.method.tolerance)

    @property
    def _is_linear(self) -> bool:
        return self.reduced.integrator.system.linear_quadratic

    @property
    def _may_be_exact(self) -> bool:
        """Whether the exact law of a linear-quadratic model could take the place of blending."""
        return self._is_linear and not self.solution.grid.exact

    def _require_room(self) -> None:
        if (steps := max(self._steps, self.full.cycle)) > tuning.MAX_LENGTH:
            raise TooLargeError(
                f"The horizon or period holds {steps} steps of dt, and may hold {tuning.MAX_LENGTH}. "
                "Raise dt or shorten horizon. simulate() may still use a finer dt."
            )
        with shared_errors(self.comm):  # a few copies of the Hessians on each path, in a usual basis
            needed = 64 * len(self.request.starts) * steps * (min(self.request.plant.size, 20) + 3) ** 2
            require_memory(
                needed, "Solving for these starts", "Raise dt, shorten horizon, or give fewer starts."
            )

    def _build_grid(self, earlier: Solution | None) -> None:
        """Nodes know nothing of new directions, so a new basis needs a new grid. The old gives guesses."""

        def so_far(solution: Solution) -> None:
            if earlier is None or not self.state.has_initial_grid:
                self.solution = solution

        stage = InitialGrid(self.full, self.reduced, self.request.starts, self._steps, self._accuracy)
        self.solution = stage.build(earlier, so_far)._replace(samples=self.reduced.samples)
        if earlier and earlier.grid.exact and self._is_linear:
            self._use_exact_law()
        self.state.begin_grid()

    def _use_exact_law(self) -> None:
        log(self.comm, "the exact law of the linear-quadratic model takes the place of blending")
        with shared_errors(self.comm):
            self._use(with_exact_law(self.solution, self.reduced.integrator, self._accuracy))

    def _use(self, grid: NodeGrid) -> None:
        self.solution = self.solution._replace(grid=grid)

    def _add(self, nodes: Nodes | None, refit: bool = False) -> None:
        grid, rounds = self.solution.grid, self.state.rounds
        if nodes is None or not len(nodes.step):
            return
        with shared_errors(self.comm):
            self._use(larger := joined(grid, nodes))
        is_due = refit and not self._is_linear and trend_is_due(grid, rounds)
        if is_due and (trend := on_root(self.comm, lambda: helpful_trend(grid, nodes, larger))):
            self._use(larger.with_trend(trend))

    def _round(self) -> bool:
        """Return whether the solve is over."""
        state, tolerance, is_costly = self.state, self._aim, self.reduced.integrator.is_costly
        state.rounds += 1
        random = np.random.default_rng([self.method.seed, state.rounds])
        spent = (
            state.rounds >= self.method.max_rounds
            or (is_costly and state.rounds >= round(tuning.COSTLY_ROUNDS * self.method.max_rounds))
            or self.solution.grid.nodes.hessian.nbytes > tuning.MAX_NODE_BYTES
        )
        if self._may_be_exact and outgrows_blending(self.solution.grid, len(self.request.starts)):
            self._use_exact_law()
        if not (state.basis_settled or self.solution.basis.kind == WHOLE):
            self._settle_basis(random)
        sampler, screened, is_exact = self._sampler(), self._screened(), bool(self.solution.grid.exact)
        if is_exact:  # it can only fail where bounds bind later than it looks, so a few states will do
            measured = self._coverage(sampler).solved(self._fresh_states(sampler, random))
        else:
            counts = max(8, screened // 20), max(4, screened // 64), self._screened(first=True)
            if is_costly:
                counts = tuning.COSTLY_OPTIMISED - 2, 2, 0
            measured = self._coverage(sampler).measure(sampler.draw(screened, random), *counts)
        state.note_gaps(measured, tolerance)
        self._add(measured.nodes, refit=state.failed_rounds > 0 and state.excess(tolerance) > 1)
        log(
            self.comm,
            "round %d: mean gap %.3g, worst %.3g, %d nodes",
            state.rounds,
            *(state.statistics()[key] for key in ("gap", "worst_gap")),
            len(self.solution.grid.nodes.step),
        )
        may_switch = self._may_be_exact and not (spent or self.request.finite)
        if may_switch and blending_falls_short(state, self.method.tolerance, self.full.cycle):
            self._use_exact_law()
            if self.solution.grid.exact:
                state.begin_grid()
                return False
        self._follow_up(sampler, measured, screened, random)
        hopeless = state.stalled >= tuning.PATIENCE or not self.solution.lengths.settled
        # A law that passes is improved further while that comes easily, or while large gaps are not rare.
        is_finished = state.stalled > 0 and state.share_of_large_gaps <= tuning.SHARE_BESIDE_JUMPS
        good_enough = state.excess(tolerance) <= 1 or (state.passes(tolerance) and is_finished)
        if not (good_enough or spent or hopeless):
            return False
        fresh = (
            measured.states
            if is_exact
            else self._coverage(sampler).recoverable(self._fresh_states(sampler, random))
        )
        return self._verdict(sampler, fresh, may_go_on=not spent, may_add_nodes=not hopeless)

    def _sampler(self) -> Sampler:
        basis, grid, _, region, _ = self.solution
        with shared_errors(self.comm):
            return Sampler(
                self.reduced.integrator,
                basis,
                self.request.plant.scales,
                region,
                grid.layout,
                self.request.starts,
            )

    def _coverage(self, sampler: Sampler) -> Coverage:
        return Coverage(
            self.reduced,
            self.solution,
            sampler,
            self.comm,
            max(self._accuracy, self._aim),
            self.full.deadline,
        )

    def _screened(self, first: bool = False) -> int:
        failed_rounds = 0 if first else self.state.failed_rounds
        size, starts = self.solution.grid.size, len(self.request.starts)
        return screened_count(self.reduced.integrator, size, starts, failed_rounds)

    def _fresh_states(self, sampler: Sampler, random: np.random.Generator) -> ValidationStates:
        """A few states for the full model."""
        return sampler.draw(self._trials.fresh_count(len(self.request.starts)), random)

    def _settle_basis(self, random: np.random.Generator) -> None:
        """Nodes are lost with their basis, so it meets fresh states before many are made."""
        # On a large model, the verdict's runs serve for this too.
        for _ in range(tuning.PATIENCE if self.solution.lengths.settled and not self.full.is_large else 0):
            sampler = self._sampler()
            fresh = self._coverage(sampler).recoverable(self._fresh_states(sampler, random))
            runs = self._trials.snapshots(self.solution, sampler, fresh)
            if not (runs and self.reduced.enrich(runs, slack=tuning.FRESH_SLACK)):
                break
            self._build_grid(self.solution)
        self.state.basis_settled = True

    def _follow_up(
        self, sampler: Sampler, measured: Measurement, screened: int, random: np.random.Generator
    ) -> None:
        """Chase a few large gaps. They mark a thin place, such as a cliff, that fresh states seldom hit."""
        for _ in range(
            _FOLLOW_UPS
            * (len(self.request.starts) > 1 and not (self.solution.grid.trend or self.solution.grid.exact))
        ):
            large = measured.gaps > tuning.WORST_GAP_AIMED_AT * self.method.tolerance
            bad = np.flatnonzero(large & ~measured.states.disturbed)
            if not 0 < large.sum() <= screened / 32 or not len(bad):
                return
            states = sampler.around(measured.states.take(bad), min(32 * len(bad), screened // 4), random)
            measured = self._coverage(sampler).measure(
                states, max(4, len(states.firsts) // 5), 0, self._screened(first=True)
            )
            self._add(measured.nodes)

    def _verdict(
        self, sampler: Sampler, states: ValidationStates, may_go_on: bool, may_add_nodes: bool
    ) -> bool:
        """Try the law on the full model. If it falls short and more work may help, prepare that."""
        state, tolerance = self.state, self._aim
        findings = self._trials.findings(self.solution, sampler, states)
        given = len(self.request.starts)
        state.note_findings(findings, given)
        log(
            self.comm,
            "full model: worst gap %.3g, mismatch %.3g, in %d runs",
            state.full_gap,
            state.mismatch,
            len(findings),
        )
        excess, before = state.full_excess(tolerance), state.least_full_excess
        if excess <= 1 or not may_go_on or not self.solution.lengths.settled:
            return True
        if state.keeps_basis(tolerance):
            return True
        # A gap that the reduced model shows too is the grid's. The rest is the reduction's.
        fresh = self._coverage(sampler).optimise(states, 0 * states.firsts)
        known = np.append(np.zeros(given), np.nan_to_num(fresh.gaps, posinf=np.inf))
        allowed = tuning.WORST_GAP_AIMED_AT * tolerance
        unexplained = not all(map(partial(_is_explained, allowed), findings, known))
        if self._may_be_exact and self.full.cycle == 1 and known.max() > allowed:
            self._use_exact_law()
            return False
        if self.solution.basis.kind == WHOLE or not (unexplained or (state.mismatch or 0.0) > allowed):
            if may_add_nodes := may_add_nodes and bool((known > tolerance).any()):
                self._add(fresh.nodes)
            return not may_add_nodes
        state.least_full_excess = min(excess, before or math.inf)
        if before is None or excess < before / 1.5:
            self.reduced.tolerance = state.basis_tolerance = state.basis_tolerance / 10
            self.reduced.allow_more()
            self.reduced.renew([finding.snapshots for finding in findings])
            self._build_grid(self.solution)
        elif excess > tuning.WORST_GAP_ALLOWED / tuning.WORST_GAP_AIMED_AT and self.reduced.next_kind():
            state.least_full_excess, state.basis_settled = None, False
            self._build_grid(self.solution)
        else:
            return True
        return False

    def _controller(self, cause: str) -> QuadraticController:
        grid = self.solution.grid
        statistics = {
            "nodes": len(grid.nodes.step),
            "basis_size": grid.size,
            **self.state.statistics(),
            "shortfall": cause,
        }
        return QuadraticController(
            self.request, self.solution, SolveReport(statistics, asdict(self.method), asdict(self.state))
        )


def _is_explained(allowed: float, finding: Finding, reduced_gap: float) -> bool:
    """Whether the reduced model shows about as large a gap as the full one."""
    has_ended = finding.settled or finding.lingers
    return math.isinf(reduced_gap) or (has_ended and not finding.gap > allowed / 2 + 2 * reduced_gap)


def _cut_periods(period: float, dt: float) -> tuple[int, float]:
    """The count and length of steps that fill whole periods. Ten or more keep the length within 5% of dt."""
    cycle = period * math.ceil(10 * dt / period)
    count = step_count(cycle - dt / 2, dt, "period")
    return count, cycle / count
