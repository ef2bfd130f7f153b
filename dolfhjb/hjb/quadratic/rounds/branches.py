"""Find states that the law sends along a worse local optimum than one which its own nodes know.

Where two optima compete, the value is the lesser of two smooth branches, and the control jumps where they
meet. A law takes the branch of the nearest nodes, so its jump may lie in the wrong place, and optimising its
own closed loops never moves it. But a node of the other branch foresees a lower cost across the jump. The
run that tracks this node's closed loop then shows whether it is right.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.rollout import Run, feedback_law, rollout
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import value_near
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.runtime.nodes import NodeGrid
from dolfhjb.verification.guide import free_gains

_COMPARED_NODES = 500  # on each time level


def runs_on_other_branches(
    integrator: Integrator, solution: Solution, z: Array, firsts: Array, costs: Array
) -> dict[int, Run]:
    """For some of the states, by their rows, a run that may cost less than the law's.

    Parameters
    ----------
    z, firsts : array
        The states, and the steps at which their runs begin.
    costs : array
        What the law's own runs cost.
    """
    grid = solution.grid
    nodes, foreseen = _most_hopeful_nodes(grid, z, firsts)
    margins = tuning.BRANCH_GAIN * np.maximum(np.abs(foreseen), tuning.AT_REST * solution.region.value)
    rows = np.flatnonzero(np.isfinite(costs) & (foreseen < costs - margins))
    if not len(rows):
        return {}
    firsts = firsts[rows]
    lengths = np.full(len(rows), solution.lengths.span)
    if not grid.layout.repeats:
        lengths = solution.lengths.length - firsts
    law = feedback_law(lambda z, t: grid.controls(z, t)[0])
    leaders = rollout(integrator, law, grid.nodes.state[nodes[rows]], lengths, firsts=firsts)
    offsets = np.zeros((lengths.max(), len(rows), len(grid.box)))
    gains = np.zeros((*offsets.shape, grid.size))
    for i, leader in enumerate(leaders):
        states, u, t = integrator.points(leader)
        gains[: len(u), i] = gain = free_gains(grid.box, u, *grid.control_models(states, t))
        offsets[: len(u), i] = u - (gain @ states[:, :, None])[..., 0]
    runs = integrator.run_schedules(z[rows], firsts, lengths, offsets, gains)

    def with_end(run: Run) -> Run:
        if not grid.layout.repeats:
            return run._replace(end=integrator.end)
        return run._replace(end=value_near(grid, run.y[-1], (run.first + len(run.u)) * integrator.dt))

    return {row: with_end(run) for row, run in zip(rows.tolist(), runs, strict=True) if run.is_finite}


def _most_hopeful_nodes(grid: NodeGrid, z: Array, firsts: Array) -> tuple[Array, Array]:
    """For each state, the node on its time level whose quadratic foresees the least cost, and that cost.

    The squared distance, in units of cost, is added for the error of going so far from the node.
    """
    layout = grid.layout
    levels = layout.levels(firsts)
    chosen = np.zeros(len(z), int)
    foreseen = np.full(len(z), np.inf)
    for level in np.unique(levels):
        rows = np.flatnonzero(levels == level)
        on_level = np.flatnonzero(layout.levels(grid.nodes.step) == level)
        for index in on_level[:: 1 + len(on_level) // _COMPARED_NODES]:
            moves = z[rows] - grid.nodes.state[index]
            slopes = grid.nodes.costate[index] + moves @ grid.nodes.hessian[index] / 2
            values = grid.nodes.value[index] + (slopes * moves).sum(axis=1)
            values += ((moves @ layout.metric) ** 2).sum(axis=1)
            is_lower = values < foreseen[rows]
            chosen[rows[is_lower]] = index
            foreseen[rows[is_lower]] = values[is_lower]
    return chosen, foreseen
