"""Find states that the law sends along a worse local optimum than one which its own nodes know.

Where two optima compete, the value is the lesser of two smooth branches, and the control jumps where they
meet. A law takes the branch of the nearest nodes, so its jump may lie in the wrong place, and optimising its
own closed loops never moves it. But a node of the other branch foresees a lower cost across the jump. The
run that tracks this node's closed loop then shows whether it is right.
"""

import numpy as np
from scipy.spatial.distance import cdist

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.rollout import Run, feedback_law, rollout
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import value_near
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import NodeGrid
from dolfhjb.verification.guide import free_gains

_COMPARED_NODES = 1000  # on each time level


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
    sizes = np.where(np.isfinite(costs), np.maximum(np.abs(costs), tuning.AT_REST * solution.region.value), 0)
    nodes, foreseen = _most_hopeful_nodes(grid, z, firsts, tuning.BRANCH_REACH * sizes)
    rows = np.flatnonzero(np.isfinite(costs) & (foreseen < costs - tuning.BRANCH_GAIN * sizes))
    if not len(rows):
        return {}
    firsts = firsts[rows]
    lengths = np.full(len(rows), solution.lengths.span)
    if not grid.layout.repeats:
        lengths = solution.lengths.length - firsts
    blend = ReducedLaw(grid)
    law = feedback_law(lambda z, t: blend.controls(z, t)[0])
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
        return run._replace(end=value_near(blend, run.y[-1], (run.first + len(run.u)) * integrator.dt))

    return {row: with_end(run) for row, run in zip(rows.tolist(), runs, strict=True) if run.is_finite}


def _most_hopeful_nodes(grid: NodeGrid, z: Array, firsts: Array, reaches: Array) -> tuple[Array, Array]:
    """For each state, the node on its time level that foresees the least cost there, and that cost.

    Only nodes within the squared distance ``reaches`` are asked. Their quadratics are taken without negative
    curvature, and the squared distance is added for the error of going so far from the node.
    """
    layout = grid.layout
    nodes = grid.nodes
    levels = layout.levels(firsts)
    node_levels = layout.levels(nodes.step)
    chosen = np.zeros(len(z), int)
    foreseen = np.full(len(z), np.inf)
    for level in np.unique(levels):
        on_level = np.flatnonzero(node_levels == level)
        on_level = on_level[:: 1 + len(on_level) // _COMPARED_NODES]
        rows = np.flatnonzero(levels == level)
        squares = cdist(z[rows] @ layout.metric, nodes.state[on_level] @ layout.metric, "sqeuclidean")
        is_near = squares <= reaches[rows, None]
        for column in np.flatnonzero(is_near.any(axis=0)):
            node = on_level[column]
            near = rows[is_near[:, column]]
            moves = z[near] - nodes.state[node]
            curvatures = np.maximum((moves @ nodes.hessian[node] * moves).sum(axis=1) / 2, 0.0)
            values = nodes.value[node] + moves @ nodes.costate[node] + curvatures
            values += squares[is_near[:, column], column]
            is_lower = values < foreseen[near]
            chosen[near[is_lower]] = node
            foreseen[near[is_lower]] = values[is_lower]
    return chosen, foreseen
