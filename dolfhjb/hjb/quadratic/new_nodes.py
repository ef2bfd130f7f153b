"""From the optimiser's quadratic models to the nodes of a grid, less those that add nothing."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.descent import Optimum
from dolfhjb.hjb import tuning
from dolfhjb.kernels.library import kernels
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes


def nodes_of(optimum: Optimum, steps: int | None = None) -> Nodes:
    """A node for each of the first ``steps`` steps."""
    nodes = Nodes(optimum.path.first + np.arange(len(optimum.path.u)), *optimum.models).take(slice(steps))
    # Symmetric, and with the digits of a float32, so that exported code can store a quarter of the bytes.
    fractions, exponents = np.frexp((nodes.hessian + nodes.hessian.swapaxes(1, 2)) / 2)
    return nodes._replace(hessian=np.ldexp(fractions.astype(np.float32).astype(float), exponents))


def thinned(grid: NodeGrid | None, nodes: Nodes, layout: Layout, typical: float) -> Nodes:
    """The nodes of one path that neither the grid nor those kept before them make needless.

    A node is needless if it is very close to others, or fairly close and its value is what they predict.
    """
    sizes, times = np.abs(nodes.value) + tuning.AT_REST * typical, nodes.step * layout.dt
    near, errors = tuning.NODE_SPACING * sizes, tuning.PREDICTED_VALUE * sizes
    far, new = np.minimum(sizes, layout.radius**2) / 16, np.ones(len(sizes), bool)
    if grid is not None:
        squares = grid.distances(nodes.state, times) ** 2
        surprising = np.abs(grid.values(nodes.state, times)[0] - nodes.value) > errors
        new = (squares > near) & (surprising | (squares > far))
    kernels.thin_path(nodes.state @ layout.metric, *nodes[1:5], near, far, errors, layout.cycle, new)
    return nodes.take(new)


def joined(grid: NodeGrid, nodes: Nodes) -> NodeGrid:
    """The grid with more nodes, less those on a worse local optimum than the other part knows."""
    if not len(nodes.step):
        return grid
    if grid.exact:  # the problem is convex
        return NodeGrid(Nodes.joined([grid.nodes, nodes]), grid.layout, grid.box, grid.exact)
    added = NodeGrid(nodes, grid.layout, grid.box)
    kept = Nodes.joined(
        [one.nodes.take(~_undercuts(other, one.nodes)) for one, other in ((grid, added), (added, grid))]
    )
    # At a kink of the cost the quadratics are wild, and each part may seem to undercut all of the other.
    return NodeGrid(kept, grid.layout, grid.box, trend=grid.trend) if len(kept.step) else grid


def _undercuts(grid: NodeGrid, nodes: Nodes) -> Array:
    if not grid.layout.is_stationary:  # on a level of their own, paths seldom come close enough to tell
        return np.zeros(len(nodes.step), bool)
    times, margin = nodes.step * grid.layout.dt, tuning.UNDERCUT * np.abs(nodes.value)
    squares = grid.distances(nodes.state, times) ** 2
    beaten = squares < 2 * margin
    saving = nodes.value[beaten] - grid.values(nodes.state[beaten], times[beaten])[0]
    beaten[beaten] = saving > margin[beaten] + 2 * squares[beaten]
    return beaten
