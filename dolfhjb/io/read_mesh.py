"""Read a mesh file into a distributed dolfinx mesh, with its physical groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ufl
from mpi4py import MPI

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.files import as_path
from dolfhjb._support.parallel import Comm, shared_errors, warn_once
from dolfhjb.errors import DolfhjbError, FileError, InputError
from dolfhjb.fem import compat
from dolfhjb.fem.objects import Mesh
from dolfhjb.io.mesh_cleaning import CleanMesh, clean
from dolfhjb.io.mesh_content import NO_GROUP, Content, matching_points
from dolfhjb.io.mesh_gmsh import read_gmsh
from dolfhjb.io.mesh_groups import Groups
from dolfhjb.io.mesh_meshio import format_of, read_with_meshio
from dolfhjb.io.mesh_xdmf import read_xdmf


class MeshFile:
    """What ``read_mesh`` returns. Its methods are local, and take a group by name or by number."""

    def __init__(self, mesh: Mesh, cells: Groups, facets: Groups) -> None:
        self._cells, self._facets = cells, facets
        self.mesh = mesh
        #: dolfinx ``MeshTags``. An entity that is in several groups has the number of the smallest one.
        self.cell_tags, self.facet_tags = cells.tags, facets.tags
        #: The number of each group that has a name.
        self.cell_groups, self.facet_groups = dict(cells.names), dict(facets.names)

    def region(self, group: str | int) -> Array:
        """The local indices of the group's cells, ghosts included, in ascending order."""
        return self._cells.entities(group)

    def facets(self, group: str | int) -> Array:
        """The local indices of the group's facets, ghosts included, in ascending order."""
        return self._facets.entities(group)

    def dx(self, group: str | int | None = None) -> ufl.Measure:
        """The UFL measure of the group's cells, or of all cells."""
        return self._cells.measure("dx", group)

    def ds(self, group: str | int | None = None) -> ufl.Measure:
        """The UFL measure of those of the group's facets that lie on the boundary, or of all the boundary."""
        return self._facets.measure("ds", group)

    def __repr__(self) -> str:
        return f"MeshFile(cell_groups={self.cell_groups}, facet_groups={self.facet_groups})"


def read_mesh(
    path: Any, comm: Comm = MPI.COMM_WORLD, *, facets: Any = None, keep_cells: bool = False
) -> MeshFile:
    """Read a mesh with its physical groups, from gmsh, XDMF or any format of meshio. Collective.

    Parameters
    ----------
    path : path
        Rank 0 reads and checks it. It may hold a solid, a flat region, or a curved line or surface.
    comm : mpi4py.MPI.Intracomm
    facets : path, optional
        A second file with the groups of facets, such as ``mesh_boundaries.xdmf`` beside ``mesh.xdmf``.
    keep_cells : bool
        Keep quadrilaterals and curved cells as they are. Else they are split and straightened, with a
        warning.

    Returns
    -------
    MeshFile
        With ``mesh``, ``cell_tags``, ``facet_tags``, ``cell_groups`` and ``facet_groups``, and the methods
        ``region(group)``, ``facets(group)``, ``dx(group)`` and ``ds(group)``.
    """
    keep_cells = arguments.flag("keep_cells", keep_cells)
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an mpi4py communicator, but is {comm!r:.80}.")
    with shared_errors(comm):
        cleaned, names = _read(as_path(path), facets, keep_cells) if comm.rank == 0 else (None, None)
    # All ranks get the groups and the remarks. dolfinx distributes the points and cells of rank 0.
    outline = None
    if cleaned is not None:
        outline = cleaned._replace(points=cleaned.points[:0], cells=cleaned.cells[:0])
    outline, names = comm.bcast((outline, names), root=0)
    for remark in outline.remarks:
        warn_once(comm, f"Mesh file {path}: {remark}")
    mine = outline if cleaned is None else cleaned
    mesh = compat.create_mesh(comm, mine.cells, mine.points, mine.shape)
    top = mesh.topology.dim
    cell_groups, facet_groups = (
        Groups(mesh, dimension, members, {name: tag for own, name, tag in names if own == dimension})
        for dimension, members in ((top, outline.grouped_cells), (top - 1, outline.grouped_facets))
    )
    return MeshFile(mesh, cell_groups, facet_groups)


def _read(path: Path, facets: Any, keep_cells: bool) -> tuple[CleanMesh, list[tuple[int, str, int]]]:
    with _naming(path):
        content = _content(path, None)
    if facets is not None:
        second = as_path(facets)
        with _naming(second):
            content = _with_facets(content, _content(second, content.points))
    with _naming(path):
        return clean(content, keep_cells), content.names


def _content(path: Path, points: Array | None) -> Content:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(f"{error.strerror}. Check the path.") from error
    if not data:
        raise FileError("It is empty. Copy or export it again.")
    is_xdmf = path.suffix.lower() in (".xdmf", ".xmf") or b"<Xdmf" in data[:1000]
    if is_xdmf:
        return read_xdmf(data, path, points)
    file_format = format_of(path, data)
    return read_with_meshio(data, path, file_format) if file_format else read_gmsh(data)


def _with_facets(content: Content, second: Content) -> Content:
    """The two files may number their points differently."""
    dimension = max((block.dimension for block in content.blocks), default=0) - 1
    blocks = [one for one in second.blocks if one.dimension == dimension and (one.tags != NO_GROUP).any()]
    if not blocks:
        raise FileError(
            f"It has no tagged elements of dimension {dimension}. Give the file of the facets' tags."
        )
    rows = matching_points(second.points, content.points)
    if any(
        one.nodes.min() < 0 or one.nodes.max() >= len(rows) or rows[one.corners].min() < 0 for one in blocks
    ):
        raise FileError(
            "It has facets whose corners are no points of the mesh. Give the two files of one mesh."
        )
    added = [one._replace(nodes=rows[one.corners]) for one in blocks]
    return content._replace(
        blocks=content.blocks + added,
        names=content.names + second.names,
        remarks=content.remarks + second.remarks,
    )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except DolfhjbError as error:
        raise type(error)(f"Cannot use the mesh file {path}. {error}") from error.__cause__
