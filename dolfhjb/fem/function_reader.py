"""Take a Function to the free dofs of a model, quickly enough for every step of a time loop."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import summed
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.dof_points import collapsed, fields, has_points
from dolfhjb.fem.interpolation import component_count, interpolant
from dolfhjb.fem.objects import Function, FunctionSpace
from dolfhjb.fem.point_values import value_matrix
from dolfhjb.fem.several_spaces.embedding import Embedding, part_interpolant

_REMEMBERED = 4  # spaces


class FunctionReader:
    """Interpolation is linear in the dofs, so it is kept as a matrix for each space that is met. Collective.

    A Function's mesh must not move afterwards.
    """

    def __init__(self, order: DofOrder, embedding: Embedding | None) -> None:
        self._order = order
        self._embedding = embedding
        # By the identities of the spaces, which are kept so that no others can take those.
        self._known: dict[tuple[int, ...], tuple[list[Any], Callable[[Array], Array] | None]] = {}
        self._readings: dict[tuple[Any, ...], tuple[list[Any], Any]] = {}

    def interpolated(self, name: str, given: Any) -> Array:
        """The free dofs of anything that ``model.state`` takes."""
        if self._embedding:
            return self._order.state(self._embedding.interpolant(name, given))
        return self._order.state(interpolant(name, self._order.space, given))

    def __call__(self, name: str, given: Any) -> Array:
        """The same for a Function, or for one on each of several spaces."""
        functions = self._functions(name, given)
        spaces = [function.function_space for function in functions]
        key = tuple(map(id, spaces))
        if key not in self._known:
            self.interpolated(name, given)  # refuses what does not fit
            if len(self._known) == _REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[key] = spaces, self._product(name, functions)
        product = self._known[key][1]
        if product is None:
            return self.interpolated(name, given)
        values = functions[0].x.array if len(functions) == 1 else _local_dofs(functions)
        return summed(self._order.comm, product(values))

    def at_points(self, name: str, given: Any, points: Array, components: Array) -> Array:
        """The values of the Functions themselves. ``components`` count the scalar ones of all, in order."""
        functions = self._functions(name, given)
        spaces = [function.function_space for function in functions]
        key = (*map(id, spaces), points.tobytes(), components.tobytes())
        if key not in self._readings:
            if len(self._readings) == _REMEMBERED:
                del self._readings[next(iter(self._readings))]
            self._readings[key] = spaces, _matrix_at(name, functions, points, components)
        _, matrix = self._readings[key]
        return summed(self._order.comm, matrix @ _local_dofs(functions))

    def _functions(self, name: str, given: Any) -> list[Any]:
        """One for each space. A tuple may hold numbers too."""
        parts = self._embedding.parts if self._embedding else [None]
        entries = list(given) if isinstance(given, tuple | list) else [given]
        if len(entries) != len(parts) or isinstance(given, tuple | list) != bool(self._embedding):
            wanted = f"a tuple of {len(parts)}, one for each space" if self._embedding else "one"
            raise InputError(
                f"{name} holds Functions, and must be {wanted}. For several states, use model.state(f)."
            )
        functions = [
            entry if hasattr(entry, "function_space") else part_interpolant(name, part, entry)
            for entry, part in zip(entries, parts, strict=True)
        ]
        if self._order.comm.size > 1:
            for function in functions:
                function.x.scatter_forward()
        return functions

    def _product(self, name: str, functions: list[Function]) -> Callable[[Array], Array] | None:
        """From the local dofs to this rank's share of the result. None if there is no quick way."""
        spaces = [function.function_space for function in functions]
        own = self._embedding.parts if self._embedding else [self._order.space]
        if len(spaces) == len(own) and all(map(_is_same, spaces, own)):
            return self._selection(name, spaces) if self._embedding else self._order.from_local().dot
        is_elsewhere = spaces[0].mesh.ufl_domain() != own[0].mesh.ufl_domain()
        if self._embedding or not is_elsewhere or not all(has_points(one) for one, _ in list(fields(own[0]))):
            return None
        order = self._order
        firsts = np.cumsum([0, *(component_count(field) for field, _ in list(fields(order.space)))])
        return _matrix_at(name, functions, order.points, firsts[order.fields] + order.places).dot

    def _selection(self, name: str, spaces: list[FunctionSpace]) -> Callable[[Array], Array]:
        """Each entry is one dof of one space. Functions whose dofs are their own labels show which."""
        comm = self._order.comm
        probes = [dolfinx.fem.Function(space) for space in spaces]
        first = 0
        for probe in probes:
            probe.x.array[:] = 1 + comm.rank + comm.size * (first + np.arange(len(probe.x.array)))
            probe.x.scatter_forward()
            first += len(probe.x.array)
        labels = self.interpolated(name, probes)
        places, ranks = np.divmod(np.abs(labels).round().astype(int) - 1, comm.size)
        signs = np.sign(labels)
        is_foreign = ranks != comm.rank
        signs[is_foreign] = 0.0
        places[is_foreign] = 0
        return lambda values: signs * values[places] if len(values) else np.zeros(len(signs))


def _local_dofs(functions: list[Function]) -> Array:
    return np.concatenate([function.x.array for function in functions])


def _matrix_at(
    name: str, functions: list[Function], points: Array, components: Array
) -> scipy.sparse.csr_matrix:
    """From the local dofs of all the functions to this rank's share of one component at each point."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    blocks = []
    first = 0
    for function in functions:
        space, in_function = collapsed(function.function_space)  # it may be a part of a mixed function
        block = scipy.sparse.csr_matrix((len(points), len(function.x.array)))
        for field, dofs in list(fields(space)):
            count = component_count(field)
            rows = np.flatnonzero((first <= components) & (components < first + count))
            if len(rows):
                part = value_matrix(name, field, points[rows], components[rows] - first).tocoo()
                block += scipy.sparse.csr_matrix(
                    (part.data, (rows[part.row], in_function[dofs[part.col]])), block.shape
                )
            first += count
        blocks.append(block)
    return scipy.sparse.hstack(blocks, "csr")


def _is_same(space: FunctionSpace, other: FunctionSpace) -> bool:
    is_alike = (
        space.ufl_element() == other.ufl_element() and space.mesh.ufl_domain() == other.mesh.ufl_domain()
    )
    return bool(is_alike and not len(space.component()))
