"""A law in reduced coordinates. The plain one blends its nodes, and its subclasses also predict."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.nodes import NodeGrid


class ReducedLaw:
    """The control that minimises the Shepard blend of the nodes' models. It does not change.

    Attributes
    ----------
    grid : NodeGrid
    steps : int
        How far it predicts.
    kernel : str
        Its header in ``kernels/``, and the beginning of the names of its C functions.
    """

    steps = 0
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

    def controls_and_costs(self, z: Array, t: Array) -> tuple[Array, Array, Array]:
        """The two results of ``controls``, and the ``expected_costs``."""
        return *self.controls(z, t), self.expected_costs(z, t)

    def values(self, z: Array, t: Array) -> tuple[Array, Array]:
        """The value and the costate."""
        return self.grid.values(z, t)

    def hessian(self, z: Array, t: float) -> Array:
        """The value's, at one state."""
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

    def work_sizes(self) -> tuple[int, int]:
        """How many numbers and how many indices a call needs as its workspace."""
        return self._function("work")(self.struct), self._function("index_work")(self.struct)

    def _function(self, ending: str) -> Callable:
        return getattr(kernels, f"{self.kernel}_{ending}")
