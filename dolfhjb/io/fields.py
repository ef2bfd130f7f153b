"""The parts of a finite element function, and their values on a mesh that can be drawn."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_points import collapsed
from dolfhjb.fem.objects import Function, Mesh
from dolfhjb.trajectory import Trajectory

# Cells of higher order are cut up for drawing, into about this many pieces in all at most.
_MOST_PIECES = 200_000


class Samples(NamedTuple):
    """Values at the corners of small intervals or triangles. Cells share no points, so jumps show."""

    points: Array  # (p, dimension)
    pieces: Array  # (k, dimension + 1), rows of ``points``
    values: Array  # (functions, components, p)


class Part:
    """One subspace of a space that may be mixed, as a function of its own."""

    def __init__(self, view: Any) -> None:
        self.space, self._dofs = collapsed(view)
        self._function = dolfinx.fem.Function(self.space)
        self.shape = self._function.ufl_shape
        #: For each local cell, whether the part has a value there.
        self.cells = np.ones(len(compat.cell_points(view.mesh)), bool)
        self.is_lumped = False

    def of(self, function: Function) -> Function:
        """This part of ``function``. The next call overwrites the result. Collective."""
        self._function.x.array[:] = function.x.array[self._dofs]
        self._function.x.scatter_forward()
        return self._function


class _Vorticity(Part):
    def __init__(self, velocity: Part) -> None:
        degree = max(velocity.space.element.basix_element.degree - 1, 1)
        super().__init__(compat.function_space(velocity.space.mesh, ("DG", degree)))
        self._velocity = velocity
        points = compat.interpolation_points(self.space)
        self.cells = velocity.cells
        self._curl = dolfinx.fem.Expression(ufl.curl(velocity._function), points)

    def of(self, function: Function) -> Function:
        self._velocity.of(function)
        self._function.interpolate(self._curl)
        return self._function


def parts(space: Any) -> Iterator[Part]:
    """The scalar fields and the vector fields in space that a function consists of, in order. Collective."""
    is_vector = (
        space.num_sub_spaces == space.mesh.geometry.dim > 1
        and "Mixed" not in type(space.ufl_element()).__name__
    )
    if is_vector or space.num_sub_spaces == 0:
        yield Part(space)
        return
    for index in range(space.num_sub_spaces):
        yield from parts(space.sub(index))


def space_of(model: Any) -> Any:
    """The space of the result of ``function_at``."""
    return model._embedding.space if getattr(model, "_embedding", None) else model.V


def parts_of(model: Any) -> list[Part]:
    """The ``parts`` of a model's space, each with the cells that it lives on. Collective."""
    fields = list(parts(space_of(model)))
    embedding = getattr(model, "_embedding", None)
    if embedding:
        cells = embedding.component_cells()
        first = 0
        for field in fields:
            field.cells = cells[first]
            field.is_lumped = any(field.space.mesh.comm.allgather(embedding.lumped[field._dofs].any()))
            first += math.prod(field.shape)
    return fields


def vector_parts(space: Any) -> list[bool]:
    """For each of ``parts``, whether it is a vector in the plane. Collective."""
    return [field.shape == (2,) and space.mesh.geometry.dim == 2 for field in parts(space)]


def sample(model: Any, functions: Iterable[Function], show: str = "components") -> Samples:
    """The scalar components of each function, replicated on every rank. Collective.

    A field is NaN off its submesh. ``show`` may put the speed or the vorticity in place of the components of
    each vector in the plane.
    """
    space = space_of(model)
    mesh = space.mesh
    dimension = mesh.topology.dim
    if dimension > 2 or mesh.geometry.dim != dimension:
        raise InputError("Only fields on a line or in a plane can be plotted. Use dolfhjb.write_paraview.")
    fields = parts_of(model)
    is_vector = vector_parts(space)
    if show == "vorticity":
        fields = [_Vorticity(field) for field, vector in zip(fields, is_vector, strict=True) if vector]
    weights, pattern = _cut_cell(mesh, max(field.space.dofmap.dof_layout.num_dofs for field in fields))
    owned = mesh.topology.index_map(dimension).size_local
    corners = mesh.geometry.x[compat.cell_points(mesh)[:owned, : weights.shape[1]]]
    points = (weights @ corners).reshape(-1, 3)
    cells = np.repeat(np.arange(owned, dtype=np.int32), len(weights))

    def components(function: Function) -> list[Array]:
        own_parts = [field.of(function) for field in fields]
        values = [part.eval(points, cells) for part in own_parts if owned]
        for field, block in zip(fields, values, strict=False):
            block[~field.cells[cells]] = np.nan
        if show == "speed":
            pairs = zip(values, is_vector, strict=False)
            values = [np.linalg.norm(block, axis=1)[:, None] if vector else block for block, vector in pairs]
        return [column for block in values for column in block.T]

    local = np.array([components(function) for function in functions])
    shares = [share for share in mesh.comm.allgather((points, local)) if len(share[0])]
    points = np.concatenate([share[0] for share in shares])[:, :dimension]
    pieces = np.arange(0, len(points), len(weights))[:, None, None] + pattern
    values = np.concatenate([share[1] for share in shares], axis=2)
    return Samples(points, pieces.reshape(-1, dimension + 1), values)


def _cut_cell(mesh: Mesh, dofs_per_cell: int) -> tuple[Array, Array]:
    """A lattice in a cell, as weights of the cell's corners, and the pieces between its points."""
    dimension = mesh.topology.dim
    corners = dolfinx.cpp.mesh.cell_num_vertices(mesh.topology.cell_type)
    affordable = (_MOST_PIECES / mesh.topology.index_map(dimension).size_global) ** (1 / dimension)
    cuts = 1 if dofs_per_cell <= corners else int(np.clip(affordable, 2, 6))
    if dimension == 1:
        along = np.linspace(0, 1, cuts + 1)
        return np.column_stack([1 - along, along]), np.arange(cuts)[:, None] + [0, 1]
    square = itertools.product(range(cuts + 1), repeat=2)
    lattice = [(i, j) for i, j in square if corners == 4 or i + j <= cuts]
    triangles = [[(i + step, j + step), (i + 1, j), (i, j + 1)] for i, j in lattice for step in (0, 1)]
    pattern = [
        [lattice.index(p) for p in triangle] for triangle in triangles if set(triangle) <= set(lattice)
    ]
    x, y = np.transpose(lattice) / cuts
    weights = [1 - x - y, x, y] if corners == 3 else [(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y]
    return np.column_stack(weights), np.array(pattern)


def function_at(model: Any, state: Array, run: Trajectory | Array, step: int) -> Function:
    """A state as a function, with the boundary values of the control that ``run`` holds at that step."""
    function = model._whole_function if getattr(model, "_embedding", None) else model.function
    if not (isinstance(run, Trajectory) and getattr(model, "_descriptor", None)):
        return function(state)
    u = run.u if run.applied is None else run.applied
    return function(
        state,
        u[min(step, len(u) - 1)],
        float(run.t[step]),
        **{name: values[step] for name, values in run.parameters.items()},
    )
