"""Several spaces as the parts of one mixed element on their parent mesh.

A field on a submesh becomes one on the parent, whose dofs off the submesh are held at zero. A lumped unknown
becomes a cellwise constant, whose dofs all share one entry of the state. So the free dofs are exactly those
of the given spaces, and all else in the package meets a single space.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import VERSION, compat
from dolfhjb.fem.conditions import Dirichlet
from dolfhjb.fem.dof_order import require_double_precision
from dolfhjb.fem.dof_points import collapsed, local_size
from dolfhjb.fem.interpolation import component_count, field_sources, interpolant
from dolfhjb.fem.objects import Function, FunctionSpace, Mesh
from dolfhjb.fem.several_spaces.submeshes import MeshFamily, is_lumped


class Embedding:
    """One mixed space that holds several spaces. It is collective to make, and so are its methods.

    Parameters
    ----------
    mixed : ufl.MixedFunctionSpace
        The user's spaces.
    entity_maps : list of dolfinx.mesh.EntityMap, or None
        They tie the submeshes to their parent.

    Attributes
    ----------
    parts : list
        The user's spaces.
    space : dolfinx.fem.FunctionSpace
        The one space that holds them all.
    lumped : array of bool
        For each of its local dofs, whether it belongs to a lumped unknown.
    """

    def __init__(self, mixed: Any, entity_maps: Any) -> None:
        if VERSION < (0, 10):
            raise InputError(
                "A MixedFunctionSpace needs dolfinx 0.10 or newer, and its real space 0.11. This is "
                f"{dolfinx.__version__}. Upgrade it, or use a mixed element on one mesh."
            )
        import basix.ufl

        self.parts = list(mixed.ufl_sub_spaces())
        are_spaces = all(hasattr(part, "dofmap") and not len(part.component()) for part in self.parts)
        if not (self.parts and are_spaces):
            raise InputError("Each part of the MixedFunctionSpace must be a whole dolfinx function space.")
        self.meshes = MeshFamily(self.parts[0].mesh, entity_maps)
        require_double_precision(self.meshes.parent)
        element = basix.ufl.mixed_element([self.meshes.element_for(part) for part in self.parts])
        self.space = compat.function_space(self.meshes.parent, element)
        self._views = [collapsed(self.space.sub(i)) for i in range(len(self.parts))]
        self.lumped = np.zeros(local_size(self.space), bool)
        for part, (_, dofs) in zip(self.parts, self._views, strict=True):
            self.lumped[dofs] = is_lumped(part)

    def joined(self, functions: Sequence[Function]) -> Function:
        """One Function on ``space``, from one on each part."""
        whole = dolfinx.fem.Function(self.space)
        for function, (_, dofs) in zip(functions, self._views, strict=True):
            whole.x.array[dofs] = self.meshes.extended(function).x.array
        return whole

    def separated(self, whole: Function) -> tuple[Function, ...]:
        """The inverse of ``joined``."""
        functions = []
        for part, (view, dofs) in zip(self.parts, self._views, strict=True):
            function = dolfinx.fem.Function(view)
            function.x.array[:] = whole.x.array[dofs]
            functions.append(self.meshes.restricted(function, part))
        return tuple(functions)

    def interpolant(self, name: str, given: Any) -> Function:
        """A Function on ``space``. ``given`` has an entry for each part, or gives all components at once."""
        sources = given
        if not (isinstance(given, list | tuple) and len(given) == len(self.parts)):
            if isinstance(given, dolfinx.fem.Function):
                raise InputError(f"{name} is one Function. Give a tuple with an entry for each space.")
            sources = field_sources(name, given, self.parts)
        return self.joined([part_interpolant(name, *pair) for pair in zip(self.parts, sources, strict=True)])

    def component_cells(self) -> list[Array]:
        """For each scalar component of ``space``, whether it lives on each of the parent's local cells."""
        return [self.cells_of(part) for part in self.parts for _ in range(component_count(part))]

    def cells_of(self, space: FunctionSpace) -> Array:
        """Whether a function of this space has a value on each of the parent's local cells."""
        mesh = self.meshes.parent if is_lumped(space) else space.mesh
        return self.meshes.region(mesh.ufl_domain()).holds

    def conditions(self, given: list[Any]) -> list[Any]:
        """The same conditions on ``space``, after one that holds the dofs off the submeshes."""
        ones = [dolfinx.fem.Function(part) for part in self.parts]
        for function in ones:
            function.x.array[:] = 1.0
        result: list[Any] = [_HeldDofs(self, np.flatnonzero(self.joined(ones).x.array == 0))]
        for condition in given:
            is_condition = hasattr(condition, "dof_indices")
            places = [
                i for i, part in enumerate(self.parts) if is_condition and compat.constrains(condition, part)
            ]
            if len(places) != 1 or is_lumped(self.parts[places[0]]):
                raise InputError(
                    "Each of bcs must lie on just one of the spaces, which is not a lumped one. For two "
                    "fields of one kind, make the second space by V.clone()."
                )
            convert = self._moving if isinstance(condition, Dirichlet) else self._fixed
            result.append(convert(condition, places[0]))
        return result

    def _fixed(self, condition: Any, number: int) -> "_HeldDofs":
        marks = [dolfinx.fem.Function(part) for part in self.parts]
        marks[number].x.array[condition.dof_indices()[0]] = 1.0
        return _HeldDofs(self, np.flatnonzero(self.joined(marks).x.array), (condition, number))

    def _moving(self, condition: Dirichlet, number: int) -> Dirichlet:
        view = self.space.sub(number)
        for component in condition.function_space.component():
            view = view.sub(int(component))
        dim, entities = condition._entities
        region = self.meshes.region(self.parts[number].mesh.ufl_domain())
        own = _entities_of_cells(region.mesh, dim)
        parents = _entities_of_cells(self.meshes.parent, dim)
        in_parent = np.unique(parents[region.cells][np.isin(own, entities)])
        return Dirichlet(view, in_parent, condition.value, dim=dim)


class _HeldDofs:
    """Acts as a dolfinx condition on the embedding. ``source`` is one on a part, with that part's number."""

    def __init__(self, embedding: Embedding, dofs: Array, source: tuple[Any, int] | None = None) -> None:
        self.function_space = embedding.space
        self._embedding = embedding
        self._dofs = dofs
        self._source = source

    def dof_indices(self) -> tuple[Array]:
        return (self._dofs,)

    def set(self, values: Array) -> None:
        functions = [dolfinx.fem.Function(part) for part in self._embedding.parts]
        if self._source:
            condition, number = self._source
            compat.set_boundary_values(functions[number], [condition])
        values[self._dofs] = self._embedding.joined(functions).x.array[self._dofs]


def part_interpolant(name: str, space: FunctionSpace, given: Any) -> Function:
    """A lumped unknown takes the mean of the values at its cells' centres."""
    if not is_lumped(space):
        return interpolant(name, space, given)
    result = dolfinx.fem.Function(space)
    width = space.dofmap.index_map_bs
    if isinstance(given, numbers.Real):
        result.x.array[:] = arguments.number(name, given)
        return result
    if isinstance(given, dolfinx.fem.Function) and is_lumped(given.function_space):
        if component_count(given.function_space) != width:
            raise InputError(f"{name} is a Function with other components than the model's space has.")
        cellwise = given
    else:
        cellwise = interpolant(name, compat.function_space(space.mesh, ("DG", 0, result.ufl_shape)), given)
    own = cellwise.x.array.reshape(-1, width)[: cellwise.function_space.dofmap.index_map.size_local]
    values = np.sort(np.vstack(space.mesh.comm.allgather(own)), axis=0)
    result.x.array.reshape(-1, width)[:] = values[0] + (values - values[0]).mean(axis=0)
    return result


def _entities_of_cells(mesh: Mesh, dim: int) -> Array:
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    width = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
    return np.asarray(topology.connectivity(topology.dim, dim).array).reshape(-1, width)
