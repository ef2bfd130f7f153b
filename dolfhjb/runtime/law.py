"""A law in reduced coordinates. The plain one blends its nodes, and its subclasses also predict."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.nodes import NodeGrid


class Foresight(NamedTuple):
    """What n calls know beside their states. An array without rows stands for nothing known.

    Attributes
    ----------
    transit : array of shape (n, rows, m)
        The result of ``Actuation.in_transit``. Without it, the states are those at which the control arrives.
    coming : array of shape (n, rows, k)
        The scaled parameters, now and at each step of the preview. NaN keeps a parameter as it is.
    uncertainty : (array of shape (e, e), array of shape (e, r)), optional
        The covariance of an estimate, and the derivative of the states by that. Limits are backed off by it.
    """

    transit: Array
    coming: Array
    uncertainty: tuple[Array, Array] | None = None


class Answer(NamedTuple):
    """For each of n calls: the control, the distance to the nodes, and the value if that was asked for.

    ``broken`` is the number of the limit that cannot be met, among ``limit_names``, or else -1.
    """

    u: Array
    distances: Array
    costs: Array | None
    broken: Array


class ReducedLaw:
    """The control that minimises the Shepard blend of the nodes' quadratic models. It does not change.

    Near a state z, the models of the nearest nodes are averaged with weights that fall with their distance.
    That gives a quadratic function of the control, whose minimum over the box is the answer.

    Attributes
    ----------
    grid : NodeGrid
    steps : int
        How many steps it predicts. The plain blend predicts none.
    longest : int
        The most that it predicts, when it waits for a late control or for a previewed change.
    kernel : str
        Its header in ``kernels/``, and the beginning of the names of its C functions.
    """

    steps = 0
    longest = 0
    limit_names: tuple[str, ...] = ()
    kernel = "blend"

    def __init__(self, grid: NodeGrid) -> None:
        self.grid = grid
        self.struct = grid.blend

    def with_grid(self, grid: NodeGrid) -> "ReducedLaw":
        """The same kind of law on other nodes, which have the same coordinates."""
        return ReducedLaw(grid)

    def controls(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The controls at the states ``z`` (n, r) and times ``t`` (n,), and the distances to the nodes."""
        u = np.empty((len(z), len(self.grid.box)))
        distances = np.empty(len(z))
        self._function("controls")(self.struct, z, t, u, distances)
        return u, distances

    def expected_costs(self, z: Array, t: Array) -> Array:
        """Its best estimate of the value. That may take as long as a control does."""
        return self.values(z, t)[0]

    def answer(self, z: Array, t: Array, known: Foresight, with_costs: bool = False) -> Answer:
        """As ``controls``, with what the calls know beside their states. A plain blend makes no use of it."""
        costs = self.expected_costs(z, t) if with_costs else None
        return Answer(*self.controls(z, t), costs, np.full(len(z), -1))

    def values(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The value and the costate."""
        return self.grid.values(z, t)

    def hessian(self, z: Array, t: float) -> Array:
        """The Hessian of the value, at one state."""
        return self.grid.hessian(z, t)

    def control_models(self, z: Array, t: Array) -> tuple[Array, ...]:
        """Q_uu (n, m, m) and Q_uz (n, m, r), where Q is a step's cost plus the value after it."""
        return self.grid.control_models(z, t)

    def arrays(self) -> dict[str, Array]:
        """The entries of a file that hold what it needs beside its grid."""
        return {}

    def exported(self, tree: Struct) -> Struct:
        """Its struct, with a ``node_tree`` of the grid's first nodes in place of the grid's own."""
        models = self.grid.blend.fields["models"][: tree.fields["nodes"]]
        return self.grid.blend.replaced(tree=tree, models=models)

    def work_sizes(self, struct: Struct) -> tuple[int, int]:
        """How many numbers and how many indices a call of its ``exported`` struct needs as workspace."""
        return self._function("work")(struct), self._function("index_work")(struct)

    def _function(self, ending: str) -> Callable:
        return getattr(kernels, f"{self.kernel}_{ending}")
