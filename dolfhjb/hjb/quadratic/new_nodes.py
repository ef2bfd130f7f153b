"""From the optimiser's quadratic models to the nodes of a grid, less those that add nothing."""

import numpy as np

from dolfhjb.ddp.descent import Optimum
from dolfhjb.hjb import tuning
from dolfhjb.kernels.library import kernels
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes

# A node is kept whatever its value, if its squared distance from the others exceeds one part in so many of
# that value, or of the grid's squared radius. That is a quarter of the distance.
_FAR_PARTS = 16


def nodes_of(optimum: Optimum, steps: int | None = None) -> Nodes:
    """A node for each of the first ``steps`` steps."""
    numbers = optimum.path.first + np.arange(len(optimum.models.value))
    nodes = Nodes(numbers, *optimum.models).take(slice(steps))
    # Symmetric, and with the digits of a float32, so that exported code can store a quarter of the bytes.
    fractions, exponents = np.frexp((nodes.hessian + nodes.hessian.swapaxes(1, 2)) / 2)
    return nodes._replace(hessian=np.ldexp(fractions.astype(np.float32).astype(float), exponents))


def thinned(
    grid: NodeGrid | None, nodes: Nodes, layout: Layout, typical: float, spacing: float = 1.0
) -> Nodes:
    """The nodes of one path that neither the grid nor those kept before them make needless.

    A node is needless if it is very close to others, or fairly close and its value is what they predict.
    ``spacing`` multiplies the squared distances and the errors that count as such.
    """
    sizes = np.abs(nodes.value) + tuning.AT_REST * typical
    times = nodes.step * layout.dt
    near = spacing * tuning.NODE_SPACING * sizes
    errors = spacing * tuning.PREDICTED_VALUE * sizes
    far = np.minimum(sizes, layout.radius**2) / _FAR_PARTS
    new = np.ones(len(sizes), bool)
    if grid is not None:
        squares = grid.distances(nodes.state, times) ** 2
        misses = np.abs(grid.values(nodes.state, times)[0] - nodes.value)
        surprising = misses > errors
        new = (squares > near) & (surprising | (squares > far))
        new |= misses > tuning.UNDERCUT * sizes  # beyond a jump, however close
    models = (nodes.state, nodes.value, nodes.costate, nodes.hessian)
    kernels.thin_path(nodes.state @ layout.metric, *models, near, far, errors, layout.cycle, new)
    return nodes.take(new)
