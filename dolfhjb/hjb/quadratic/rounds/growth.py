"""Improve the law in rounds: screen fresh states on the reduced model, and close the gaps that they show."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.progress import Progress, log
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.full_trials import FullTrials
from dolfhjb.hjb.quadratic.initial_grid import build_initial_grid
from dolfhjb.hjb.quadratic.new_nodes import thinned
from dolfhjb.hjb.quadratic.rounds.coverage import ReducedGaps, affordable_states, screened_count
from dolfhjb.hjb.quadratic.rounds.lengthening import lengthen_for_braking, lengthen_prediction
from dolfhjb.hjb.quadratic.rounds.pruning import add_nodes
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.runtime.nodes import Nodes
from dolfhjb.verification.criteria import SHARE_BESIDE_JUMPS

_COST_OF_ROWS = 4  # the rows of the limits make a call so many times slower
# An optimisation costs far more than a closed loop. So a round optimises only from one in so many of its
# states: from the most suspect, which give the nodes, and from a sample of the others, for the mean gap.
_STATES_PER_SUSPECT, _LEAST_SUSPECTS = 20, 8
_STATES_PER_OTHER, _LEAST_OTHERS = 64, 4
# With rows the runs are slow, so only one state in so many also tries the pulses.
_STATES_PER_PULSED = 8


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
    is_full = work.solution.grid.nodes.hessian.nbytes > tuning.MAX_NODE_BYTES
    return work.state.rounds >= work.method.max_rounds or is_full


def rounds_have_stalled(work: Workspace) -> bool:
    return work.state.stalled >= tuning.PATIENCE or not work.solution.lengths.settled


def close_gaps(work: Workspace, sampler: Sampler, measured: ReducedGaps) -> None:
    """Lengthen the prediction while that helps, and add the nodes of the states where it falls short."""
    measured = lengthen_prediction(work, sampler, measured)
    if work.solution.law.steps:
        parts = _wanted_by_prediction(work, sampler, measured)
    else:
        parts = [nodes for nodes in measured.nodes if nodes]
    if parts:
        add_nodes(work, Nodes.joined(parts))


def _wanted_by_prediction(work: Workspace, sampler: Sampler, measured: ReducedGaps) -> list[Nodes]:
    """A prediction needs fewer nodes than a plain blend, and only from the states where it falls short."""
    grid = work.solution.grid
    aim = tuning.WORST_GAP_AIMED_AT if _is_good(work) else tuning.TYPICAL_GAP_AIMED_AT
    is_short = measured.losses(work.tolerance) > aim * work.tolerance
    is_short |= _misses_value(work, sampler, measured)
    return [
        thinned(grid, nodes, grid.layout, work.solution.region.value, tuning.PREDICTION_SPACING)
        for nodes, is_wanted in zip(measured.nodes, is_short, strict=True)
        if nodes and len(nodes.step) and is_wanted
    ]


def _misses_value(work: Workspace, sampler: Sampler, measured: ReducedGaps) -> Array:
    """Where the nodes' value is far off, as beyond a cliff, it would mislead predictions that end there."""
    states = measured.states
    values = work.solution.law.values(sampler.coordinates(states), work.full.grid.times(states.firsts))[0]
    sizes = np.maximum(np.abs(measured.least_costs), sampler.floors(states))
    return np.abs(values - measured.least_costs) > tuning.VALUE_MISS * sizes


def _is_good(work: Workspace) -> bool:
    """A law that passes is improved further while that comes easily, or while large gaps are not rare."""
    state = work.state
    has_levelled_off = state.stalled > 0 and state.share_of_large_gaps <= SHARE_BESIDE_JUMPS
    law = work.solution.law
    if not law.steps:
        return state.passes(work.tolerance) and (state.excess(work.tolerance) <= 1 or has_levelled_off)
    # A prediction may move a jump of the control beyond the nodes. It takes further rounds to show where the
    # jump belongs, and those are taken where they are cheap.
    needed = tuning.CONFIRMING_ROUNDS if affordable_states(law) >= state.screened else 1
    if work.reduced.integrator.has_rows and work.reduced.integrator.is_linear_quadratic:
        needed = 1  # its control has no jumps
    is_done = state.good_rounds >= needed if state.good_rounds else has_levelled_off
    return state.passes(work.tolerance) and is_done


def _round(work: Workspace, trials: FullTrials) -> None:
    """Screen fresh states, note the gaps in the solver's state, and change the law to close them."""
    state = work.state
    state.rounds += 1
    random = np.random.default_rng([work.method.seed, state.rounds])
    if not (state.basis_settled or work.solution.basis.kind == WHOLE):
        _settle_basis(work, trials, random)
    sampler = work.sampler()
    if work.reduced.integrator.has_rows and not state.screened:
        # A prediction that is too short to brake shows that from a few states already, and is slow to screen.
        probes = sampler.draw(tuning.BRAKING_PROBES, random)
        lengthen_for_braking(work, sampler, work.coverage(sampler).optimise(probes))
    failed_rounds = state.failed_rounds
    measured = _screen(work, sampler, random)
    figures = state.statistics()
    log(work.comm, "round %d: mean gap %.3g, worst %.3g", state.rounds, figures["gap"], figures["worst_gap"])
    close_gaps(work, sampler, measured)
    if not state.screened:  # the law has changed, so its failure is no reason to screen more states
        state.failed_rounds = failed_rounds
    law = work.solution.law
    log(work.comm, "the law has %d nodes, and predicts %d steps", len(law.grid.nodes.step), law.steps)


def _screen(work: Workspace, sampler: Sampler, random: np.random.Generator) -> ReducedGaps:
    count = _screened_count(work, work.state.failed_rounds)
    coverage = work.coverage(sampler)
    measured = coverage.measure(
        sampler.draw(count, random),
        suspects=max(_LEAST_SUSPECTS, count // _STATES_PER_SUSPECT),
        others=max(_LEAST_OTHERS, count // _STATES_PER_OTHER),
        pulsed=count // _STATES_PER_PULSED if work.reduced.integrator.has_rows else _screened_count(work, 0),
    )
    work.state.note_gaps(measured, count, sampler, work.tolerance)
    return measured


def _screened_count(work: Workspace, failed_rounds: int) -> int:
    count = screened_count(work.reduced.integrator, len(work.starts), failed_rounds)
    if not work.reduced.integrator.has_rows:
        return count
    return min(count, max(affordable_states(work.solution.law) // _COST_OF_ROWS, tuning.LEAST_SCREENED))


def _settle_basis(work: Workspace, trials: FullTrials, random: np.random.Generator) -> None:
    """Nodes are lost with their basis, so it meets fresh states before many are made."""
    if work.solution.lengths.settled and not work.budget.is_thrifty:
        for _ in range(tuning.PATIENCE):
            if not work.reduced.enrich(trials.snapshots(random), slack=tuning.FRESH_SLACK):
                break
            build_initial_grid(work, work.solution)
    work.state.basis_settled = True
