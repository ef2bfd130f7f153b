"""The cells or facets that an integral runs over, and the dofs of any function on them."""

from typing import Any, NamedTuple

import dolfinx
import numpy as np
import scipy.sparse
from scipy.linalg import block_diag

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem import VERSION, compat
from dolfhjb.fem.dof_points import fields, local_size, scalar_dofs
from dolfhjb.fem.objects import FunctionSpace, Mesh

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}


class Entities(NamedTuple):
    """This rank's own entities. Each array is (entities, sides), and only an interior facet has two sides."""

    cells: Array
    #: The number of the entity within each cell.
    places: Array
    permutations: Array


def entities_of(mesh: Mesh, kind: str, tag: Any, markers: Any) -> Entities:
    """Find this rank's cells, facets or vertices of one integral. Collective.

    ``kind``, ``tag`` and ``markers`` are a UFL integral's type, subdomain id and subdomain data.
    """
    if kind not in _MEASURES:
        raise InputError(f"Integrals of type {kind} are not supported. Use dx, ds, dS or dP.")
    if kind == "vertex" and VERSION < (0, 10):
        raise InputError(
            f"dP needs dolfinx 0.10 or newer, and this is {dolfinx.__version__}. Use a narrow patch."
        )
    topology = mesh.topology
    top = mesh.topology.dim
    dimension = {"cell": top, "vertex": 0}.get(kind, top - 1)
    topology.create_connectivity(dimension, top)
    topology.create_connectivity(top, dimension)
    if isinstance(markers, list) and tag != "everywhere":
        return _listed(mesh, kind, tag, markers)
    own = np.arange(topology.index_map(dimension).size_local)
    if dimension < top and kind != "vertex":
        exterior = np.asarray(dolfinx.mesh.exterior_facet_indices(topology), int)
        own = exterior if kind == "exterior_facet" else np.setdiff1d(own, exterior)
    if tag != "everywhere":
        own = np.intersect1d(own, _tagged(f"{_MEASURES[kind]}({tag})", tag, markers, dimension))
        _require_some(mesh, kind, tag, len(own))
    if kind == "cell":
        return _with_permutations(mesh, own[:, None], np.zeros((len(own), 1)))

    to_cells = topology.connectivity(dimension, top)
    sides = _side_count(kind)
    if any(mesh.comm.allgather((np.diff(to_cells.offsets)[own] < sides).any())):
        raise InputError("dS needs the cells on both sides. Make the mesh with GhostMode.shared_facet.")
    cells = to_cells.array[to_cells.offsets[own, None] + np.arange(sides)]
    of_cells = topology.connectivity(top, dimension)
    width = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dimension)
    places = np.argmax(of_cells.array.reshape(-1, width)[cells] == own[:, None, None], axis=2)
    return _with_permutations(mesh, cells, places)


def tags_by_kind(integrals: Any) -> dict[tuple[Any, str], Any]:
    """By mesh and kind of integral. As in dolfinx, a bare dx(1) takes the tags of another dx in the form."""
    tagged = [one for one in integrals if one.subdomain_data() is not None]
    return {(one.ufl_domain(), one.integral_type()): one.subdomain_data() for one in tagged}


def _listed(mesh: Mesh, kind: str, tag: Any, markers: list[tuple[int, Array]]) -> Entities:
    """Subdomain data may also list, for each tag, cells or pairs of a cell and a place in it."""
    chosen = [np.ravel(entities) for number, entities in markers if np.isin(number, tag)]
    numbers = np.concatenate([np.zeros(0), *chosen]).astype(int)
    _require_some(mesh, kind, tag, len(numbers))
    if kind == "cell":
        return _with_permutations(mesh, numbers[:, None], np.zeros((len(numbers), 1)))
    pairs = numbers.reshape(-1, _side_count(kind), 2)
    return _with_permutations(mesh, pairs[:, :, 0], pairs[:, :, 1])


def _side_count(kind: str) -> int:
    return 2 if kind == "interior_facet" else 1


def _with_permutations(mesh: Mesh, cells: Array, places: Array) -> Entities:
    permutations = np.zeros(cells.shape, np.uint8)
    if cells.shape[1] == 2:
        topology = mesh.topology
        topology.create_entity_permutations()
        width = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, topology.dim - 1)
        permutations[:] = np.asarray(topology.get_facet_permutations())[cells * width + places]
    return Entities(cells, places.astype(np.int32), permutations)


def _require_some(mesh: Mesh, kind: str, tag: Any, count: int) -> None:
    if not any(mesh.comm.allgather(count)):
        may_lack_ghosts = kind == "interior_facet" and mesh.comm.size > 1
        ghosts = ", and that it has GhostMode.shared_facet" if may_lack_ghosts else ""
        raise InputError(
            f"{_MEASURES[kind]}({tag}) covers no part of the mesh. Check the mesh's tags{ghosts}."
        )


def _tagged(measure: str, tag: Any, markers: Any, dimension: int) -> Array:
    if getattr(markers, "dim", None) != dimension:
        raise InputError(
            f"{measure} needs mesh tags of dimension {dimension}. Make the measure as "
            f'ufl.Measure("{measure[:2]}", domain=mesh, subdomain_data=tags).'
        )
    return np.asarray(markers.indices)[np.isin(markers.values, tag)]


def gather_matrix(space: FunctionSpace, cells: Array) -> scipy.sparse.csr_matrix:
    """Takes a function's local dofs to the numbers that a compiled kernel reads on each of ``cells``."""
    cells = cells.ravel()
    dofs = scalar_dofs(space)[cells]
    entries = (np.ones(dofs.size), dofs.ravel(), np.arange(dofs.size + 1))
    gather = scipy.sparse.csr_matrix(entries, (dofs.size, local_size(space)))
    if not space.element.needs_dof_transformations:
        return gather
    space.mesh.topology.create_entity_permutations()
    parts = [field for field, _ in fields(space)]  # dolfinx cannot give a mixed element's transformation
    if not len(cells):
        return gather
    orientations = np.asarray(space.mesh.topology.get_cell_permutation_info())[cells]
    distinct, position = np.unique(orientations, return_inverse=True)
    transposes = np.array(
        [block_diag(*(compat.dof_transformation(part, info) for part in parts)).T for info in distinct]
    )
    turn = scipy.sparse.bsr_matrix((transposes[position], np.arange(len(cells)), np.arange(len(cells) + 1)))
    return turn.tocsr() @ gather
