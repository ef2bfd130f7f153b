"""Join new nodes to the grid, less those on either side that lie on a worse local optimum.

Other nodes may foresee a lower cost at a node for two reasons: it lies on a worse branch of the value, or
beyond a cliff that they do not know. Only a run from the node tells the two apart.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors, split_work
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.rounds.closed_loops import ClosedLoops
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import NodeGrid, Nodes

# A node's squared distance bounds the error of its quadratic only roughly, so it counts so many times.
_ERROR_PER_SQUARED_DISTANCE = 2


def add_nodes(work: Workspace, new: Nodes) -> None:
    """Give the workspace's law the ``new`` nodes, and drop any old or new one that is beaten. Collective."""
    if not len(new.step):
        return
    grid = work.solution.grid
    nodes = Nodes.joined([grid.nodes, new])
    is_convex = work.reduced.integrator.is_linear_quadratic
    # On a time level of their own, paths seldom come close enough to tell.
    if grid.layout.is_stationary and not is_convex:
        added = NodeGrid(new, grid.layout, grid.box)
        is_suspect = np.append(_seems_undercut(grid.nodes, added), _seems_undercut(new, grid))
        nodes = nodes.take(~_is_beaten(work, nodes, is_suspect))
    with shared_errors(work.comm):
        law = work.solution.law.with_grid(NodeGrid(nodes, grid.layout, grid.box, grid.trend))
    work.use_law(law)


def _seems_undercut(nodes: Nodes, others: NodeGrid) -> Array:
    """Whether the others foresee a saving beyond their error, which grows with their squared distance."""
    t = np.zeros(len(nodes.step))
    saving = nodes.value - others.values(nodes.state, t)[0]
    error = _ERROR_PER_SQUARED_DISTANCE * others.distances(nodes.state, t) ** 2
    return saving > tuning.UNDERCUT * np.abs(nodes.value) + error


def _is_beaten(work: Workspace, nodes: Nodes, is_suspect: Array) -> Array:
    """Whether the blend of the other nodes runs from a suspect for less than its value."""
    is_beaten = np.zeros(len(is_suspect), bool)
    if is_suspect.all() or not is_suspect.any():
        return is_beaten
    grid = work.solution.grid
    others = ReducedLaw(NodeGrid(nodes.take(~is_suspect), grid.layout, grid.box))
    loops = ClosedLoops(work.reduced, work.solution._replace(law=others), work.accuracy)
    suspects = nodes.take(is_suspect)

    def within_limits(mine: range) -> list[float]:
        costs, breaches = loops.costs(suspects.state[mine], suspects.step[mine])
        return list(np.where(breaches > 0, np.inf, costs))

    costs = split_work(work.comm, len(suspects.step), within_limits)
    is_beaten[is_suspect] = costs < suspects.value - tuning.UNDERCUT * np.abs(suspects.value)
    return is_beaten
