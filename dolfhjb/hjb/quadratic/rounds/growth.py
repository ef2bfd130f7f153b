"""Grow the grid in rounds: screen fresh states on the reduced model, and add nodes for the worst."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.parallel import on_root, shared_errors
from dolfhjb._support.progress import Progress, log
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.full_trials import FullTrials
from dolfhjb.hjb.quadratic.initial_grid import build_initial_grid, use_exact_law
from dolfhjb.hjb.quadratic.new_nodes import joined
from dolfhjb.hjb.quadratic.rounds.coverage import ReducedGaps, screened_count
from dolfhjb.hjb.quadratic.rounds.exact_law import blending_falls_short, outgrows_blending
from dolfhjb.hjb.quadratic.rounds.trend_fit import helpful_trend, trend_is_due
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.runtime.nodes import Nodes
from dolfhjb.verification.criteria import SHARE_BESIDE_JUMPS

_FOLLOW_UPS = 4


def grow_grid(work: Workspace, trials: FullTrials, after_round: Callable[[], None]) -> None:
    """Take rounds until the law is ready for a verdict, or until more would not help. Collective."""
    with Progress(work.comm, "growing the grid", unit="round") as progress:
        while True:
            _round(work, trials)
            after_round()
            progress.update()
            if is_ready_for_verdict(work):
                return


def is_ready_for_verdict(work: Workspace) -> bool:
    """A grid must have been screened, and then be good or have no prospect of getting better."""
    return work.state.screened > 0 and (_is_good(work) or rounds_are_spent(work) or rounds_have_stalled(work))


def rounds_are_spent(work: Workspace) -> bool:
    most = work.method.max_rounds
    if work.reduced.integrator.is_costly:
        most = round(tuning.COSTLY_ROUNDS * most)
    is_full = work.solution.grid.nodes.hessian.nbytes > tuning.MAX_NODE_BYTES
    return work.state.rounds >= most or is_full


def rounds_have_stalled(work: Workspace) -> bool:
    return work.state.stalled >= tuning.PATIENCE or not work.solution.lengths.settled


def may_be_exact(work: Workspace) -> bool:
    """Whether the exact law of a linear-quadratic model could take the place of blending."""
    return work.reduced.integrator.system.linear_quadratic and not work.solution.grid.exact


def add_nodes(work: Workspace, nodes: Nodes | None, refit_trend: bool = False) -> None:
    if nodes is None or not len(nodes.step):
        return
    grid = work.solution.grid
    with shared_errors(work.comm):
        larger = joined(grid, nodes)
    work.use_grid(larger)
    is_linear = work.reduced.integrator.system.linear_quadratic
    is_due = refit_trend and not is_linear and trend_is_due(grid, work.state.rounds)
    if is_due and (trend := on_root(work.comm, lambda: helpful_trend(grid, nodes, larger))):
        work.use_grid(larger.with_trend(trend))


def _is_good(work: Workspace) -> bool:
    """A law that passes is improved further while that comes easily, or while large gaps are not rare."""
    state = work.state
    has_levelled_off = state.stalled > 0 and state.share_of_large_gaps <= SHARE_BESIDE_JUMPS
    return state.passes(work.aim) and (state.excess(work.aim) <= 1 or has_levelled_off)


def _round(work: Workspace, trials: FullTrials) -> None:
    state = work.state
    state.rounds += 1
    random = np.random.default_rng([work.method.seed, state.rounds])
    if may_be_exact(work) and outgrows_blending(work.solution.grid, len(work.starts)):
        use_exact_law(work)
    if not (state.basis_settled or work.solution.basis.kind == WHOLE):
        _settle_basis(work, trials, random)
    sampler = work.sampler()
    measured = _screen(work, sampler, random)
    add_nodes(work, measured.nodes, refit_trend=state.failed_rounds > 0 and state.excess(work.aim) > 1)
    figures = state.statistics()
    nodes = len(work.solution.grid.nodes.step)
    log(
        work.comm,
        "round %d: mean gap %.3g, worst %.3g, %d nodes",
        state.rounds,
        figures["gap"],
        figures["worst_gap"],
        nodes,
    )
    may_switch = may_be_exact(work) and not (rounds_are_spent(work) or work.horizon.is_finite)
    if may_switch and blending_falls_short(state, work.method.tolerance, work.horizon):
        use_exact_law(work)
        if work.solution.grid.exact:
            state.begin_grid()
            return
    if len(work.starts) > 1 and not (work.solution.grid.trend or work.solution.grid.exact):
        _follow_up(work, sampler, measured, random)


def _screen(work: Workspace, sampler: Sampler, random: np.random.Generator) -> ReducedGaps:
    coverage = work.coverage(sampler)
    if work.solution.grid.exact:  # it can only fail where bounds bind later than it looks
        count = tuning.EXACT_LAW_SCREENED
        measured = coverage.optimise(sampler.draw(count, random))
    elif work.reduced.integrator.is_costly:
        count = tuning.COSTLY_SCREENED
        measured = coverage.measure(sampler.draw(count, random), tuning.COSTLY_OPTIMISED - 2, 2, 0)
    else:
        count = _screened_count(work, work.state.failed_rounds)
        measured = coverage.measure(
            sampler.draw(count, random),
            suspects=max(8, count // 20),
            others=max(4, count // 64),
            detoured=_screened_count(work, 0),
        )
    work.state.note_gaps(measured, count, sampler, work.aim)
    return measured


def _screened_count(work: Workspace, failed_rounds: int) -> int:
    return screened_count(work.reduced.integrator, work.solution.grid.size, len(work.starts), failed_rounds)


def _settle_basis(work: Workspace, trials: FullTrials, random: np.random.Generator) -> None:
    """Nodes are lost with their basis, so it meets fresh states before many are made."""
    if work.solution.lengths.settled and not work.budget.is_thrifty:
        for _ in range(tuning.PATIENCE):
            if not work.reduced.enrich(trials.snapshots(random), slack=tuning.FRESH_SLACK):
                break
            build_initial_grid(work, work.solution)
    work.state.basis_settled = True


def _follow_up(work: Workspace, sampler: Sampler, measured: ReducedGaps, random: np.random.Generator) -> None:
    """Chase a few large gaps. They mark a thin place, such as a cliff, that fresh states seldom hit."""
    screened = work.state.screened
    for _ in range(_FOLLOW_UPS):
        large = measured.gaps > tuning.WORST_GAP_AIMED_AT * work.method.tolerance
        bad = np.flatnonzero(large & ~measured.states.disturbed)
        if not 0 < large.sum() <= screened / 32 or not len(bad):
            return
        states = sampler.around(measured.states.take(bad), min(32 * len(bad), screened // 4), random)
        suspects = max(4, len(states.firsts) // 5)
        measured = work.coverage(sampler).measure(states, suspects, 0, _screened_count(work, 0))
        add_nodes(work, measured.nodes)
