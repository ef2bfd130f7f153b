"""The physical groups among the cells or the facets of a distributed mesh."""

import numbers
import unicodedata
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.objects import Mesh
from dolfhjb.fem.topology import row_numbers
from dolfhjb.io.mesh_cleaning import Members
from dolfhjb.io.mesh_content import NO_GROUP


class Groups:
    """Groups may overlap, but dolfinx gives an entity one tag. So each combination gets a tag too."""

    def __init__(self, mesh: Mesh, dimension: int, members: Members, names: dict[str, int]) -> None:
        self._mesh = mesh
        self._noun = "cell" if dimension == mesh.topology.dim else "facet"
        local = _input_vertices(mesh, dimension).reshape(-1, members.vertices.shape[1])
        identity = row_numbers(np.sort(np.concatenate([members.vertices, local])))
        listed, local = identity[: len(members.tags)], identity[len(members.tags) :]
        self._numbers, sizes = np.unique(members.tags, return_counts=True)
        self.names = {name: number for name, number in names.items() if number in self._numbers}

        smallest = np.full(identity.max(initial=-1) + 1, NO_GROUP)
        combination = smallest.copy()
        self._groups_of = {NO_GROUP: frozenset[int]()}
        for number in self._numbers[np.argsort(-sizes, kind="stable")].tolist():
            entities = listed[members.tags == number]
            smallest[entities] = number
            earlier, which = np.unique(combination[entities], return_inverse=True)
            combination[entities] = np.array([self._joined(tag, number) for tag in earlier.tolist()])[which]

        self._entities = np.flatnonzero(smallest[local] != NO_GROUP).astype(np.int32)
        self._combination = combination[local[self._entities]].astype(np.int32)
        self._in_use = np.unique(combination[listed]).tolist()
        values = smallest[local[self._entities]].astype(np.int32)
        self.tags = self._exact_tags = dolfinx.mesh.meshtags(mesh, dimension, self._entities, values)
        self.tags.name = f"{self._noun}_tags"
        if (combination != smallest).any():
            self._exact_tags = dolfinx.mesh.meshtags(mesh, dimension, self._entities, self._combination)

    def entities(self, group: Any) -> Array:
        return self._entities[np.isin(self._combination, self._tags_within(group))]

    def measure(self, kind: str, group: str | int | None) -> ufl.Measure:
        everywhere = ufl.Measure(kind, domain=self._mesh, subdomain_data=self._exact_tags)
        return everywhere if group is None else everywhere(self._tags_within(group))

    def _joined(self, tag: int, number: int) -> int:
        """The tag of the entities that had ``tag`` and are in the group ``number`` too."""
        is_own = tag == NO_GROUP and number >= 0  # a measure takes no negative tag
        joined = number if is_own else max(int(self._numbers[-1]), 0) + len(self._groups_of)
        self._groups_of[joined] = self._groups_of[tag] | {number}
        return joined

    def _tags_within(self, group: Any) -> tuple[int, ...]:
        number = self._number(group)
        return tuple(tag for tag in self._in_use if number in self._groups_of[tag])

    def _number(self, group: Any) -> int:
        if isinstance(group, str):
            for name, number in self.names.items():
                if unicodedata.normalize("NFC", name) == unicodedata.normalize("NFC", group):
                    return number
        elif isinstance(group, numbers.Real) and not isinstance(group, bool) and group in self._numbers:
            return int(float(group))
        name_of = {number: name for name, number in self.names.items()}
        known = [f"{name_of[n]!r} ({n})" if n in name_of else str(n) for n in self._numbers.tolist()]
        cure = f"Choose from {', '.join(known)}." if known else "It has none: define physical groups in it."
        raise InputError(f"The mesh file has no {self._noun} group {group!r:.80}. {cure}")


def _input_vertices(mesh: Mesh, dimension: int) -> Array:
    """The vertices of each local entity, ghosts included, numbered as they were given to dolfinx."""
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, 0)
    topology.create_connectivity(dimension, topology.dim)
    cell_vertices = topology.connectivity(topology.dim, 0).array
    original = np.zeros(cell_vertices.max(initial=-1) + 1, np.int64)
    corners = dolfinx.cpp.mesh.cell_num_vertices(topology.cell_type)
    given = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)
    original[cell_vertices] = given[compat.cell_points(mesh)[:, :corners]].ravel()
    return original[topology.connectivity(dimension, 0).array]
