"""The boundary conditions that dolfinx's own cannot state."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_points import collapsed, has_points
from dolfhjb.fem.objects import FunctionSpace


class Dirichlet:
    """Boundary values that depend on the controls and on time, for the ``bcs`` of a FormModel. Collective.

    They are imposed exactly, at the dofs of the facets. Where conditions overlap, the last in ``bcs`` holds.

    Parameters
    ----------
    V : dolfinx.fem.FunctionSpace
        The model's space, or a subspace such as ``W.sub(0)``, of one Lagrange element.
    facets : array of int
        This rank's facets, as ``dolfinx.mesh.locate_entities_boundary`` or ``tags.find`` gives them.
    value : callable
        ``value(u, t)`` gives a UFL expression of the shape of ``V``, which is affine in u. It also
        gets each ``Parameter`` that it names, and must be affine in those too.
    dim : int, optional
        The dimension of the entities in ``facets``, if they are others, such as the cells of a collar.

    Examples
    --------
    >>> jets = dolfhjb.Dirichlet(W.sub(0), facets, lambda u, t: inflow + u[0] * profile)
    """

    def __init__(
        self, V: FunctionSpace, facets: Any, value: Callable[..., Any], *, dim: int | None = None
    ) -> None:
        if not hasattr(V, "dofmap"):
            raise InputError(f"Dirichlet takes a function space or a subspace first, but got {V!r:.80}.")
        if not callable(value):
            raise InputError(f"Dirichlet's value must be a function of (u, t), but is {value!r:.80}.")
        self.function_space = V
        self.value = value
        self._space, self._in_whole = collapsed(V)
        is_mixed = self._space.num_sub_spaces and self._space.dofmap.bs == 1
        if is_mixed or not has_points(self._space):
            raise InputError(
                "Dirichlet needs one Lagrange element. Give each part of a mixed space its own, on W.sub(i)."
            )
        topology = V.mesh.topology
        comm = V.mesh.comm
        facets = np.asarray(facets)
        dim = topology.dim - 1 if dim is None else min(arguments.count("dim", dim, least=0), topology.dim)
        topology.create_connectivity(dim, topology.dim)
        known = topology.index_map(dim)
        is_valid = not facets.size or (
            facets.ndim == 1
            and facets.dtype.kind in "iu"
            and 0 <= facets.min() <= facets.max() < known.size_local + known.num_ghosts
        )
        if not all(comm.allgather(is_valid)):
            raise InputError(
                "Dirichlet's facets must be numbers of this rank's facets, as from locate_entities_boundary."
            )
        self._entities = dim, facets
        blocks = dolfinx.fem.locate_dofs_topological(self._space, dim, facets.astype(np.int32))
        width = self._space.dofmap.bs
        self._dofs = (width * np.asarray(blocks, int)[:, None] + np.arange(width)).ravel()
        if not any(comm.allgather(len(self._dofs))):
            raise InputError(
                "Dirichlet's facets hold no dofs. Check their region, and that the element is continuous."
            )

    def dof_indices(self) -> tuple[Array]:
        """The local dofs in the whole space, as a dolfinx condition gives them."""
        return (self._in_whole[self._dofs],)


class Periodic:
    """Identifies two opposite sides of the mesh, for the ``bcs`` of a FormModel.

    The sides are where the coordinate is least and greatest, and their nodes must match. Dofs that another
    condition fixes stay fixed. Integrals over ``ds`` still cover both sides, and those over ``dS`` neither.

    Parameters
    ----------
    axis : int
        0, 1 or 2: the coordinate along which the fields repeat.

    Examples
    --------
    >>> model = Turbulence(V, bcs=[dolfhjb.Periodic(0), dolfhjb.Periodic(1)])
    """

    def __init__(self, axis: int) -> None:
        self.axis = arguments.count("Periodic's axis", axis, least=0)
