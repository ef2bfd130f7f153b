"""The first grid: nominal trajectories, lengthened while the basis grows, until neither changes them.

A short path cannot stray far, so each length gives a safe guess for the next. After each, the full model
follows the paths, and what it does outside the basis is added. The length is always judged on the last basis.
"""

import math

import numpy as np

from dolfhjb._support.parallel import shared_errors, warn_once
from dolfhjb._support.progress import log
from dolfhjb.ddp.descent import Optimum
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.excess import overshoots
from dolfhjb.discrete.horizon import Horizon, HorizonKind
from dolfhjb.discrete.rollout import Outcome, Run, rollout
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import DolfhjbError, DolfhjbWarning, ReductionError
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.enrichment import spread_out
from dolfhjb.hjb.quadratic.followed_paths import FollowedPaths
from dolfhjb.hjb.quadratic.length_search import LengthSearch
from dolfhjb.hjb.quadratic.new_nodes import nodes_of
from dolfhjb.hjb.quadratic.nominal import NominalPaths, ReducedBlowUp
from dolfhjb.hjb.quadratic.path_lengths import PathLengths, cost_alike
from dolfhjb.hjb.quadratic.rounds.pruning import add_nodes
from dolfhjb.hjb.quadratic.solution import Solution, initial_solution
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.models.plant import blow_up
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import NodeGrid, Nodes
from dolfhjb.verification.criteria import MISMATCH
from dolfhjb.verification.hot_spots import at_all_step_ends, hot_spots

# Far more than the doublings of the length and the renewals of the basis need. It only ends a cycle.
_MAX_ATTEMPTS = 80
# For the limits' sake, one renewal multiplies the basis's tolerance by a factor in this range.
_STRONGEST_REFINEMENT, _WEAKEST_REFINEMENT = 0.01, 0.25
# A path is in contact with a limit once it is within so many of the limit's tolerances.
_CONTACT_DISTANCE = 2
# The full model gets this multiple of the reduced model's steps, to show a blow-up of its own.
_BLOW_UP_MARGIN = 4
_NO_RADIUS = 1e-300  # a layout's radius must be positive


def build_initial_grid(work: Workspace, earlier: Solution | None = None) -> None:
    """Give the workspace a new grid, from the optimal paths of the starts. Collective.

    Nodes know nothing of new directions, so each new basis needs this. If the reduced model blows up, or
    loses an optimum that was known, the next kind of basis is tried. An ``earlier`` solution gives the first
    guesses, and stays the solver's law until the new one is complete.
    """
    guesses = earlier
    while True:
        try:
            solution = _InitialGrid(work, guesses).lengthen()
            is_worse = earlier is not None and _has_lost_optimum(work, earlier, solution)
            if not is_worse or not work.reduced.next_kind():
                break
            log(work.comm, "the %s basis has lost the optimum that was known", solution.basis.kind)
            guesses = earlier
        except ReducedBlowUp as failure:
            log(work.comm, "the %s basis fails near step %d", work.reduced.basis.kind, failure.step)
            if not work.reduced.next_kind():
                raise _true_cause(work, failure.step) from None
            guesses = None
    law = _predicting(work, solution, earlier)
    steps = work.method.prediction_steps
    if steps and not law.steps and not work.state.has_initial_grid:
        message = (
            f"prediction_steps is {steps}, but the model's code cannot be traced, so the law does not "
            'predict. The logger "dolfhjb" names the cause, at the level INFO.'
        )
        warn_once(work.comm, message, DolfhjbWarning)
    work.state.penalty = list(work.reduced.penalty)
    work.state.met_rows = work.reduced.met_rows.tolist()
    work.state.contact = work.reduced.contact
    work.use(solution._replace(law=law, samples=work.reduced.samples))
    work.state.begin_grid()


def _predicting(work: Workspace, solution: Solution, earlier: Solution | None) -> ReducedLaw:
    """On the solution's nodes, the law that predicts as far as the user asks, or else as the earlier one."""
    steps = work.method.prediction_steps
    with shared_errors(work.comm):
        predictions = work.predictions(solution)
        return predictions.like((earlier or solution).law) if steps is None else predictions.law(steps)


def extend_to_new_starts(work: Workspace) -> None:
    """Make the grid for all starts, from the present solution. Its nodes are kept where they still hold."""
    old = work.solution
    work.reduced.include_starts()
    build_initial_grid(work, old)
    new = work.solution
    reaches_as_far = work.horizon.repeats or new.lengths.length >= old.lengths.length
    if new.basis is old.basis and old.lengths.settled and reaches_as_far:
        add_nodes(work, old.grid.nodes)


class _InitialGrid:
    """The search for a path length and a basis that suit each other, within one kind of basis."""

    def __init__(self, work: Workspace, earlier: Solution | None) -> None:
        self._work = work
        #: Their closed loops are the guesses for the next paths, and are tried in this order.
        self._guides = [earlier.feedback] if earlier else []
        self._length = earlier.lengths.length if earlier else work.budget.first_length
        if work.horizon.is_finite:
            self._length = min(self._length, work.horizon.steps)
        #: Paths of so many steps are known not to blow up.
        self._safe_length = 0
        self._followed = FollowedPaths(work)
        #: The optimal paths of the length before.
        self._shorter: list[Optimum] = []
        #: The values of those paths, which outlast their basis.
        self._shorter_values: list[float] = []
        self._renewals = 0
        self._may_refine = work.budget.is_thrifty and not work.state.has_initial_grid

    def lengthen(self) -> Solution:
        """Optimise paths until they are final, and until a multistart finds no better ones."""
        work = self._work
        multistarted = None
        for _ in range(_MAX_ATTEMPTS):
            paths = NominalPaths(work.reduced, work.comm, work.starts)
            guides = [guide.in_basis(work.reduced.basis) for guide in self._guides]
            optima = paths.optimal(self._length, guides, self._safe_length)
            length = len(optima[0].path.u)  # less than was asked for, if the guesses blew up
            self._length = self._safe_length = length
            mean_cost = np.mean([optimum.cost for optimum in optima])
            log(work.comm, "nominal trajectories: %d steps, mean cost %.6g", length, mean_cost)
            solution = self._final_solution(paths, optima)
            if solution is None:
                continue
            setting = (length, work.reduced.basis.size)
            if setting == multistarted:
                return solution
            better = paths.multistart(optima)
            if not better:
                return solution
            log(work.comm, "other guesses lead to a better optimum")
            multistarted = setting
            self._guides = [_law(solution, better, length, 0)]
            self._shorter = []
            self._safe_length = length // 2
        raise ReducedBlowUp(self._length)

    def _final_solution(self, paths: NominalPaths, optima: list[Optimum]) -> Solution | None:
        """The solution of these paths, or None if the basis or the length has yet to change.

        The full model follows the paths. If their length suffices and the basis holds those runs, they are
        final. Otherwise this prepares the next attempt: it renews the basis, raises the length, or both.
        """
        work = self._work
        reduced = work.reduced
        length = self._length
        solution = self._solution(
            optima, PathLengths(max(1, length // 2), length - length // 2, settled=False)
        )
        if not work.state.has_initial_grid:
            is_plain = reduced.integrator.around.is_plain and not work.full.problem.parameters.previewed
            work.use(solution if is_plain else solution._replace(law=_predicting(work, solution, None)))
        reduced.contact = _last_contact(reduced.integrator, optima, work.horizon)
        work.deadline.check(work.comm)
        search = LengthSearch(work, paths, solution, optima)
        tracking = _law(solution, optima, length, 0)
        snapshots = self._run_full_model(search, tracking, optima, solution)
        # A run that has left its path speaks against the basis, and longer paths would not bring it back.
        is_capped = bool(snapshots) and reduced.is_full
        strays = is_capped and not _costs_agree(optima, self._followed.runs, work.full.decay)
        lengths = search.sufficient_lengths(
            self._shorter, self._shorter_values, [] if strays else self._followed.runs
        )
        longer = search.next_length()
        is_last = bool(lengths) or longer == length
        if is_last:
            solution = self._solution(optima, lengths or solution.lengths)
        else:
            self._shorter_values = [one.models.value[0] for one in optima]
        of_first_half = _law(solution, optima, steps=length // 2 + 1, period=work.horizon.period_steps)
        self._guides = [of_first_half, tracking]
        if self._has_changed_for_limits(snapshots, is_last):
            self._prepare_for_new_model(is_last)
            if not is_last:
                self._length = longer
            return None
        if is_last and is_capped:
            if not strays:  # the basis is full, but it foresees the cost of the runs
                return solution
            if self._renewals:  # a renewal at this size has not helped
                reduced.allow_more()
        may_renew = self._renewals < tuning.PATIENCE and snapshots
        if may_renew and (reduced.enrich(snapshots) or self._refine(tracking, solution, snapshots)):
            self._prepare_for_new_model(is_last)
            if is_last:
                self._renewals += 1
        elif is_last:
            return solution
        else:
            self._shorter = optima
        if not is_last:
            self._length = longer
        return None

    def _prepare_for_new_model(self, keeps_length: bool) -> None:
        """Paths of the old reduced model are no standard for the new one, which may also blow up sooner."""
        self._shorter = []
        self._safe_length //= 2
        if keeps_length:  # the law that tracks the old paths to their end is then the better guess
            self._guides.reverse()

    def _refine(self, law: Feedback, solution: Solution, snapshots: list[Snapshots]) -> bool:
        """Refine a basis that holds the runs' states but misses their cost. Return whether that was done.

        A verdict would ask for the same, after many more runs.
        """
        work = self._work
        if not self._may_refine or work.reduced.is_full or work.reduced.basis.kind == WHOLE:
            return False
        mismatch = self._followed.mismatch(law, tuning.AT_REST * solution.region.value)
        if not tuning.WORST_GAP_AIMED_AT * work.accuracy / 2 < mismatch < math.inf:
            return False
        log(work.comm, "the basis misses the cost of the paths by %.2g, and is refined", mismatch)
        self._may_refine = False
        work.state.basis_tolerance = work.reduced.tolerance = work.reduced.tolerance / tuning.BASIS_REFINEMENT
        work.reduced.renew(snapshots)
        return True

    def _has_changed_for_limits(self, snapshots: list[Snapshots], is_last: bool) -> bool:
        """Give the reduced model the rows that the full model's runs need, and a basis that foresees them."""
        work = self._work
        reduced = work.reduced
        if not (reduced.limits and snapshots):
            return False
        has_new_rows = reduced.cover(at_all_step_ends(work.full, self._followed.runs))
        if any(
            (hot_spots(work.full, run).excesses > -tuning.NEAR_LIMIT).any() for run in self._followed.runs
        ):
            # The basis's tolerance is on squares.
            of_limits = max(
                tuning.LIMIT_BASIS * work.full.all_checks.tolerance.min() ** 2, tuning.FINEST_BASIS
            )
            work.state.basis_tolerance = reduced.tolerance = min(reduced.tolerance, of_limits)
        may_refine = reduced.basis.kind != WHOLE and not reduced.is_full
        if may_refine and not reduced.holds(snapshots):
            return False  # the caller renews such a basis
        if not may_refine or reduced.tolerance <= tuning.FINEST_BASIS:
            return has_new_rows and is_last  # paths that are not the last are optimised again in any case
        error = reduced.limits.error(self._followed.runs)
        log(work.comm, "the reduced model misses the limits by %.2g of their tolerance", error)
        if error <= tuning.LIMIT_ERROR:
            return has_new_rows and is_last
        reduced.tolerance *= np.clip(
            (tuning.LIMIT_ERROR / error) ** 2, _STRONGEST_REFINEMENT, _WEAKEST_REFINEMENT
        )
        work.state.basis_tolerance = reduced.tolerance
        reduced.renew(snapshots)
        return True

    def _solution(self, optima: list[Optimum], lengths: PathLengths) -> Solution:
        work = self._work
        return initial_solution(work.comm, work.reduced, work.full.scales, optima, lengths, work.horizon)

    def _run_full_model(
        self, search: LengthSearch, law: Feedback, optima: list[Optimum], solution: Solution
    ) -> list[Snapshots]:
        """Renew the runs along the paths, unless they could show nothing new. Return their snapshots."""
        work = self._work
        have_rested = bool(self._followed.runs) and all(
            run.outcome is Outcome.STOPPED for run in self._followed.runs
        )
        # The verdict will show what the cheap end of a run adds to the basis.
        adds_cheap_end = work.budget.is_thrifty and cost_alike(
            self._shorter, optima, math.sqrt(work.accuracy)
        )
        if adds_cheap_end and work.horizon.repeats and search.settling_span([]) is None:
            self._followed.runs = []
            return []
        if have_rested and cost_alike(self._shorter, optima, work.accuracy):
            return []
        snapshots = self._followed.follow(law, optima, solution, with_costates=not adds_cheap_end)
        return [] if adds_cheap_end else snapshots


def _last_contact(integrator: Integrator, optima: list[Optimum], horizon: Horizon) -> int:
    """A step well after the last at which a path newly comes near a limit. A path's end is left out."""
    if not integrator.limits:
        return 0
    last = -1
    for optimum in optima:
        steps = len(optimum.path.u) if integrator.end else int(tuning.TRUSTED_SHARE * len(optimum.path.u))
        if horizon.kind is HorizonKind.PERIODIC:  # later periods bring nothing new
            steps = min(steps, horizon.period_steps)
        is_near = overshoots(integrator, optimum.path)[:steps] > -_CONTACT_DISTANCE
        arrivals = np.diff(is_near.astype(int), axis=0, prepend=0) > 0
        last = max(last, int(np.flatnonzero(arrivals.any(axis=1)).max(initial=-1)))
    return 0 if last < 0 else last + last // 2 + tuning.FIRST_LENGTH // 2


def _has_lost_optimum(work: Workspace, earlier: Solution, new: Solution) -> bool:
    """Whether a grid that was made again for the same problem costs far more from the starts. Collective."""
    if not (work.state.has_initial_grid and earlier.lengths.settled):
        return False
    t = np.zeros(len(work.starts))
    before = earlier.feedback.values(work.starts, t)
    after = new.feedback.values(work.starts, t)
    return work.comm.bcast(bool((after - before > np.maximum(np.abs(before), earlier.region.value)).any()))


def _law(solution: Solution, optima: list[Optimum], steps: int, period: int) -> Feedback:
    """The blend of all nodes of the paths' first ``steps``, as a guess for other paths.

    Its radius is all but zero, so it uses the gains that hold far from the nodes.
    """
    nodes = Nodes.joined([nodes_of(optimum, steps) for optimum in optima])
    layout = solution.grid.layout._replace(cycle=period, radius=_NO_RADIUS)
    return Feedback(solution.basis, ReducedLaw(NodeGrid(nodes, layout, solution.grid.box)))


def _true_cause(work: Workspace, step: int) -> DolfhjbError:
    """A blow-up is the model's own only if the full model shows one."""
    full = work.full
    idle = idle_control(full.box)
    length = _BLOW_UP_MARGIN * max(step, tuning.FIRST_LENGTH)

    def outcomes(mine: range) -> list[Outcome]:
        return [run.outcome for run in rollout(full, lambda k, runs, y, t: idle, work.starts[mine], length)]

    if work.reduced.basis.kind == WHOLE or Outcome.BLOW_UP in full.split(len(work.starts), length, outcomes):
        return blow_up("from one of the starts, under the best controls found", step * full.dt)
    return ReductionError(
        f"Every reduced model that was tried diverged near t = {step * full.dt:.4g}, although the model "
        "itself does not. Lower dt, or give smoother starts, or coarsen the model to 300 unknowns, which "
        "need no reduction."
    )


def _costs_agree(optima: list[Optimum], runs: list[Run], decay: float) -> bool:
    """Whether the full model's runs along some of the paths came to rest at the cost that was foreseen."""
    for i, run in zip(spread_out(len(optima), len(runs)), runs, strict=True):
        weights = decay ** np.arange(len(run.u))
        foreseen = weights @ optima[i].path.step_costs[: len(run.u)]
        if not math.isclose(weights @ run.step_costs, foreseen, rel_tol=MISMATCH):
            return False
    return all(run.outcome in (Outcome.STOPPED, Outcome.LENGTH) for run in runs)
