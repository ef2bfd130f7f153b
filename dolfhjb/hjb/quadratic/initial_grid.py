"""The first grid: nominal trajectories, lengthened while the basis grows, until neither changes them.

A short path cannot stray far, so each length gives a safe guess for the next. After each, the full model
follows the paths, and what it does outside the basis is added. The length is always judged on the last basis.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb._support.progress import log
from dolfhjb.ddp.descent import Optimum
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import DolfhjbError, ReductionError
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.enrichment import ReducedModel, spread_out
from dolfhjb.hjb.quadratic.full_trials import until_rest
from dolfhjb.hjb.quadratic.new_nodes import nodes_of
from dolfhjb.hjb.quadratic.nominal import NominalPaths, ReducedBlowUp
from dolfhjb.hjb.quadratic.path_lengths import (
    PathLengths,
    agreeing_steps,
    fading_steps,
    outgrows,
    patient_length,
    settling_span,
    still_falls,
)
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.hjb.quadratic.solution import Solution, initial_solution
from dolfhjb.hjb.validation.adjoint import linearise
from dolfhjb.hjb.validation.full_runs import FullModel, FullRun, Outcome
from dolfhjb.models.plant import blow_up
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.reduction.snapshots import Snapshots
from dolfhjb.runtime.nodes import NodeGrid, Nodes

_MAX_ATTEMPTS = 80


class InitialGrid:
    """``steps`` are those of the horizon, which matters only if the data never repeat. Collective."""

    def __init__(
        self, full: FullModel, reduced: ReducedModel, starts: Array, steps: int, tolerance: float
    ) -> None:
        self._full, self._reduced, self._starts, self._steps = full, reduced, starts, steps
        self._tolerance, self._comm = tolerance, full.plant.comm

    def build(self, earlier: Solution | None, so_far: Callable[[Solution], None]) -> Solution:
        """``earlier`` gives the first guesses, and ``so_far`` gets each grid that could serve meanwhile."""
        while True:
            try:
                return self._lengthen(earlier, so_far)
            except ReducedBlowUp as failure:
                log(self._comm, "the %s basis fails near step %d", self._reduced.basis.kind, failure.step)
                if not self._reduced.next_kind():
                    raise self._true_cause(failure.step) from None
                earlier = None

    def _lengthen(self, earlier: Solution | None, so_far: Callable[[Solution], None]) -> Solution:
        full, reduced = self._full, self._reduced
        guides = [earlier.feedback] if earlier else []
        length = earlier.lengths.length if earlier else tuning.FIRST_LENGTH * (1 + full.is_large)
        length = min(length, self._steps) if full.terminal else length
        shorter: list[Optimum] = []
        runs: list[FullRun] = []
        known = renewals = 0
        for _ in range(_MAX_ATTEMPTS):
            paths = NominalPaths(reduced, self._comm, self._starts, full.deadline)
            optima = paths.optimal(length, [guide.in_basis(reduced.basis) for guide in guides], known)
            known = length = len(optima[0].path.u)
            costs = np.mean([optimum.cost for optimum in optima])
            log(self._comm, "nominal trajectories: %d steps, mean cost %.6g", length, costs)
            solution = self._solution(
                optima, PathLengths(max(1, length // 2), length - length // 2, settled=False)
            )
            so_far(solution)
            full.deadline.check(self._comm)
            tracking = self._law(solution, optima, length, 0)
            # Longer paths show the full model nothing new, once it has come to rest along the same ones.
            is_alike = _cost_alike(shorter, optima, self._tolerance)
            # On a large model the verdict shows what the cheap end of a run adds to the basis.
            is_tail = full.is_large and _cost_alike(shorter, optima, math.sqrt(self._tolerance))
            snapshots: list[Snapshots] = []
            if is_tail and full.cycle and self._settling_span(optima, [], solution) is None:
                runs = []
            elif not (is_alike and runs and all(run.outcome is Outcome.SETTLED for run in runs)):
                runs, snapshots = self._follow(tracking, optima, solution, not is_tail)
            # A run that has left its path speaks against the basis, and longer paths would not bring it back.
            is_capped = bool(snapshots) and reduced.is_full
            strays = is_capped and not _costs_agree(optima, runs, full.decay)
            lengths = self._judge(paths, solution, shorter, optima, [] if strays else runs)
            longer = self._next_length(optima)
            if last := bool(lengths) or longer == length:
                solution = self._solution(optima, lengths or solution.lengths)
            guides = [self._law(solution, optima, length // 2 + 1, full.cycle), tracking]
            if last and is_capped:
                if not strays:
                    return solution
                if renewals:
                    reduced.allow_more()
            if renewals < tuning.PATIENCE and snapshots and reduced.enrich(snapshots):
                shorter, known, renewals = [], known // 2, renewals + last
                guides = guides[::-1] if last else guides
            elif last:
                return solution
            else:
                shorter = optima
            length = length if last else longer
        raise ReducedBlowUp(length)

    @property
    def _aim(self) -> float:
        return self._reduced.affordable(self._tolerance)

    def _settling_span(self, optima: list[Optimum], runs: list[FullRun], solution: Solution) -> int | None:
        floor, is_costly = tuning.AT_REST * solution.region.value, self._reduced.integrator.is_costly
        return settling_span(self._full, optima, runs, self._aim, floor, is_costly)

    def _solution(self, optima: list[Optimum], lengths: PathLengths) -> Solution:
        with shared_errors(self._comm):
            return initial_solution(self._reduced, self._full.plant.scales, optima, lengths, self._full.cycle)

    def _law(self, solution: Solution, optima: list[Optimum], steps: int, cycle: int) -> Feedback:
        """From all nodes of the first steps. With no radius, the gains are those that hold far from them."""
        nodes = Nodes.joined([nodes_of(optimum, steps) for optimum in optima])
        layout = solution.grid.layout._replace(cycle=cycle, radius=1e-300)
        return Feedback(solution.basis, NodeGrid(nodes, layout, solution.grid.box))

    def _follow(
        self, law: Feedback, optima: list[Optimum], solution: Solution, with_snapshots: bool
    ) -> tuple[list[FullRun], list[Snapshots]]:
        """The full model along the paths, but for their last part, which their end has spoilt."""
        full, steps = self._full, max(1, len(optima[0].path.u) * (4 if self._full.terminal else 3) // 4)
        chosen = spread_out(len(optima), 4 if full.is_large else 32)
        ceilings = np.array([one.cost + 2 * max(abs(one.cost), solution.region.value) for one in optima])
        count = self._reduced.snapshots_per_run(len(chosen))
        with_costates = with_snapshots and law.basis.kind != WHOLE

        def work(mine: range) -> list[tuple[FullRun, Snapshots]]:
            rows = chosen[mine]
            runs = full.run(
                lambda k, _, y, t: law.controls(y, t),
                self._starts[rows],
                0,
                steps,
                ceilings[rows],
                until_rest(solution, self._aim)._replace(enough=steps + 1),
                for_adjoint=with_costates,
            )
            if with_costates:
                snapshots = [one.snapshots for one in linearise(full, law, runs, count)]
            else:
                snapshots = [full.snapshots(run, count) for run in runs]
            return [(run._replace(steps=()), one) for run, one in zip(runs, snapshots, strict=True)]

        runs, snapshots = zip(*full.split(len(chosen), steps, work), strict=True)
        return list(runs), list(snapshots) if with_snapshots else []

    def _judge(
        self,
        paths: NominalPaths,
        solution: Solution,
        shorter: list[Optimum],
        optima: list[Optimum],
        runs: list[FullRun],
    ) -> PathLengths | None:
        """The lengths that suffice, if these paths show that they do."""
        full, length, tolerance = self._full, len(optima[0].path.u), self._aim
        if full.terminal:
            return PathLengths(length, 0) if length == self._steps else None
        is_costly = self._reduced.integrator.is_costly
        faded, span = fading_steps(full.decay, tolerance), self._steps if length > self._steps else None
        if full.cycle:
            span = self._settling_span(optima, runs, solution)
        if span is None or (length < min(faded, tuning.TRAPPED_AFTER) and self._may_be_trapped(optima)):
            return None
        # The discount lets the rest fade only if the cost does not outgrow it.
        if span + faded <= length:
            if full.cycle and any(outgrows(one.path.step_costs, full.decay) for one in optima):
                return PathLengths(span, length - span, settled=False)
            return PathLengths(span, int(faded) if full.cycle else length - span)
        # Where modes are hardly damped and hardly reached, the value's Hessian never stops growing.
        if full.cycle and (is_costly or length >= patient_length(optima)):
            return PathLengths(span, length - span)
        half = length // 2 if full.cycle else (span + length) // 2
        if not (
            shorter
            and half // 2 < len(shorter[0].path.u) <= half
            and (full.cycle or len(shorter[0].path.u) > span)
        ):
            shorter = paths.shortened([one.path for one in optima], half)
        with shared_errors(self._comm):
            sampler = Sampler(
                self._reduced.integrator,
                solution.basis,
                full.plant.scales,
                solution.region,
                solution.grid.layout,
                self._starts,
            )
        # Under a faint discount the value settles long after the controls do.
        with_value = full.decay == 1 or length < tuning.PATIENT_LENGTH
        agreeing = agreeing_steps(shorter, optima, sampler.deviations(), 2 * tolerance, with_value)
        if not full.cycle:
            return PathLengths(span, length - span) if agreeing >= span else None
        lookahead = len(shorter[0].path.u) + 1 - agreeing
        return (
            PathLengths(span, max(lookahead, length // 2 - span))
            if agreeing and span + lookahead <= length
            else None
        )

    def _may_be_trapped(self, optima: list[Optimum]) -> bool:
        """A path that goes on paying may just have had no time to find a cheaper state of rest."""
        return not self._reduced.integrator.system.linear_quadratic and not all(
            still_falls(one.path.step_costs) or not one.path.step_costs.any() for one in optima
        )

    def _next_length(self, optima: list[Optimum]) -> int:
        """The same again if longer paths would not help, or not fit."""
        length, span = len(optima[0].path.u), 0 if self._full.cycle else self._steps
        if self._full.terminal:
            return min(4 * length, span)
        if length <= span:
            return min(4 * length, span + max(tuning.FIRST_LENGTH, span // 2))
        ahead = length - span
        too_large = 2 * len(optima) * optima[0].models.hessian.nbytes > tuning.MAX_NODE_BYTES
        patient = ahead < max(tuning.PATIENT_LENGTH, 8 * self._full.cycle) or (
            ahead < tuning.MAX_LENGTH and still_falls(np.sum([one.path.step_costs for one in optima], axis=0))
        )
        return span + 2 * ahead if patient and not too_large else length

    def _true_cause(self, step: int) -> DolfhjbError:
        """A blow-up is the model's own only if the full model shows one."""
        full, count = self._full, len(self._starts)
        idle = idle_control(full.plant.problem.controls)
        length = 4 * max(step, tuning.FIRST_LENGTH)

        def work(mine: range) -> list[Outcome]:
            runs = full.run(
                lambda k, rows, y, t: np.tile(idle, (len(rows), 1)),
                self._starts[mine],
                0,
                length,
            )
            return [run.outcome for run in runs]

        if self._reduced.basis.kind == WHOLE or Outcome.BLOW_UP in full.split(count, length, work):
            return blow_up("from one of the starts, under the best controls found", step * full.dt)
        return ReductionError(
            f"Every reduced model that was tried diverged near t = {step * full.dt:.4g}, although the model "
            "itself does not. Lower dt, or give smoother starts, or coarsen the model to 300 unknowns, which "
            "need no reduction."
        )


def _costs_agree(optima: list[Optimum], runs: list[FullRun], decay: float) -> bool:
    """Whether the full model's runs along some of the paths came to rest at the cost that was foreseen."""
    for i, run in zip(spread_out(len(optima), len(runs)), runs, strict=True):
        weights = decay ** np.arange(len(run.u))
        foreseen = weights @ optima[i].path.step_costs[: len(run.u)]
        if not math.isclose(weights @ run.step_costs, foreseen, rel_tol=tuning.MISMATCH_ALLOWED):
            return False
    return all(run.outcome in (Outcome.SETTLED, Outcome.LENGTH) for run in runs)


def _cost_alike(shorter: list[Optimum], longer: list[Optimum], tolerance: float) -> bool:
    pairs = zip(shorter, longer, strict=False)
    return bool(shorter) and all(
        math.isclose(one.cost, other.cost, rel_tol=tolerance) for one, other in pairs
    )
