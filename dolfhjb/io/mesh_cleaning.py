"""Turn the content of a mesh file into cells of one kind, as dolfinx takes them, and check these."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import FileError, InputError
from dolfhjb.fem import compat
from dolfhjb.fem.cell_checks import check_cells, flat_coordinates, place
from dolfhjb.fem.mesh_seams import check_seams
from dolfhjb.fem.topology import SHAPES, number_facets, row_numbers
from dolfhjb.io.mesh_content import NO_GROUP, Block, Content


class Members(NamedTuple):
    """Cells or facets by their vertices, each listed once for every group that it is in."""

    vertices: Array
    tags: Array


class CleanMesh(NamedTuple):
    points: Array
    #: With their nodes in the order of dolfinx.
    cells: Array
    shape: str
    grouped_cells: Members
    grouped_facets: Members
    remarks: list[str]


def clean(content: Content, keep_cells: bool) -> CleanMesh:
    """The cells of the highest dimension, without unused points or repeats, and the groups of the file.

    Unless ``keep_cells`` is set, curved cells are straightened and quadrilaterals are split. What cannot be
    used raises an error, and what the user should know of goes into the remarks.
    """
    remarks = list(content.remarks)
    blocks = [block for block in content.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("It has no cells. In gmsh, mesh the domain and give it a physical group.")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(content.points) for block in blocks):
        raise FileError(
            "It is damaged: an element names a node that the file does not have. Export it again."
        )
    if keep_cells and content.ordering is None and any(block.is_higher_order for block in blocks):
        raise InputError("Curved cells cannot be kept from this format. Leave keep_cells out, or use gmsh's.")
    points = np.pad(content.points, [(0, 0), (0, 3 - content.points.shape[1])])
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    facet_blocks = [block for block in blocks if block.dimension == dimension - 1]
    listed = _of_one_kind(cell_blocks, points, keep_cells, remarks)
    facet_shape = SHAPES[listed.shape].facet
    assert facet_shape is not None  # other cells have been refused
    facets = _straight_elements(facet_blocks, facet_shape, points)

    used = np.unique(listed.nodes)
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    listed, facets = (part._replace(nodes=renumbered[part.nodes]) for part in (listed, facets))
    points = _flattened(points[used], dimension, remarks)
    cells = _distinct_cells(listed)
    remarks += _checked(points, cells, is_grouped=bool((listed.tags != NO_GROUP).any()))
    ordered = cells.nodes[:, compat.node_order(cells.shape, cells.nodes.shape[1], content.ordering or "vtk")]
    return CleanMesh(points, ordered, cells.shape, _grouped(listed), _grouped(facets), remarks)


def _of_one_kind(blocks: list[Block], points: Array, keep_cells: bool, remarks: list[str]) -> Block:
    shapes = {block.shape for block in blocks}
    widths = {block.nodes.shape[1] for block in blocks}
    if any(SHAPES[shape].facet is None for shape in shapes) or shapes == {"tetrahedron", "hexahedron"}:
        raise InputError(
            f"It has cells of the kind {' and '.join(sorted(shapes))}. A solid must be all tetrahedra or all "
            "hexahedra; in gmsh, leave out Recombine."
        )
    shape, width = blocks[0].shape, blocks[0].nodes.shape[1]
    if keep_cells and len(shapes) == len(widths) == 1 and compat.geometry_degree(shape, width):
        return _joined(shape, width, blocks)
    if any(block.is_higher_order for block in blocks):
        cure = (
            "dolfinx has no such incomplete or mixed cells." if keep_cells else "keep_cells=True keeps them."
        )
        remarks.append(f"Its cells are of higher order. Their edges were straightened. {cure}")
    if "quadrilateral" in shapes and not (keep_cells and len(shapes) == 1):
        cure = "A dolfinx mesh has cells of one kind." if len(shapes) > 1 else "keep_cells=True keeps them."
        remarks.append(f"Its quadrilaterals were split into two triangles each. {cure}")
        return _straight_elements(blocks, "triangle", points)
    return _straight_elements(blocks, shape, points)


def _straight_elements(blocks: list[Block], shape: str, points: Array) -> Block:
    """The corners of those elements that have this shape, or can be split into it."""
    parts = [block._replace(nodes=block.corners) for block in blocks if block.shape == shape]
    for block in blocks:
        if shape == "triangle" and block.shape != shape:
            parts += [Block(shape, half, block.tags) for half in _halves(block.corners, points)]
    return _joined(shape, SHAPES[shape].corners, parts)


def _joined(shape: str, width: int, blocks: list[Block]) -> Block:
    blocks = [Block(shape, np.empty((0, width), np.int64), np.empty(0, np.int64)), *blocks]
    return Block(
        shape, np.vstack([one.nodes for one in blocks]), np.concatenate([one.tags for one in blocks])
    )


def _checked(points: Array, cells: Block, is_grouped: bool) -> list[str]:
    """Refuse bad cells, and return remarks. Overlaps and seams are sought in flat meshes alone."""
    corners, dimension = cells.corners, cells.dimension

    def first_place(is_bad: Array) -> str:
        return place(points[corners[is_bad.argmax()]])

    is_degenerate = (np.diff(np.sort(corners)) == 0).any(axis=1)
    if is_degenerate.any():
        raise InputError(f"The mesh has a degenerate cell {first_place(is_degenerate)}. Remesh it.")
    numbers = row_numbers(np.sort(corners))
    is_repeated = np.bincount(numbers)[numbers] > 1
    if is_repeated.any():
        raise InputError(
            f"The mesh has overlapping cells {first_place(is_repeated)}. Remove the repeated one."
        )
    if cells.shape == "hexahedron":
        return []
    if cells.shape == "quadrilateral":
        corners = np.vstack(_halves(corners, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])))
    if points.shape[1] == dimension:
        check_cells(points, corners)
        return check_seams(points, corners)
    facets = number_facets(corners)
    sharers = np.bincount(facets.ravel())[facets]
    name = "line" if dimension == 1 else "surface"
    is_branching = sharers.max(axis=1) > 2
    if is_branching.any():
        raise InputError(
            f"It is a {name} that branches {first_place(is_branching)}. Give a mesh that does not."
        )
    if is_grouped and sharers.min() == 2:
        return [
            f"It is a closed {name}. If its inside was meant, give that a physical group too, or gmsh "
            "leaves it out."
        ]
    return []


def _halves(quads: Array, points: Array) -> list[Array]:
    """Cut along the shorter diagonal, unless that one runs outside the quadrilateral."""
    quads = np.take_along_axis(quads, (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)

    def diagonal(corners: Array) -> Array:
        a, b, c, d = points[corners.T]
        is_inside = np.sum(np.cross(b - a, c - a) * np.cross(c - a, d - a), axis=1) > 0
        return np.where(is_inside, np.linalg.norm(c - a, axis=1), np.inf)

    turned = np.roll(quads, 1, axis=1)
    quads = np.where((diagonal(turned) < diagonal(quads))[:, None], turned, quads)
    return [quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]]


def _flattened(points: Array, dimension: int, remarks: list[str]) -> Array:
    try:
        flat = flat_coordinates(points, dimension)
    except InputError:
        if not np.isfinite(points).all():
            raise
        return points if points[:, 2].any() else points[:, :2]  # a curved line or surface stays where it is
    if not np.array_equal(flat, points[:, :dimension]):
        home = "along the x axis" if dimension == 1 else "in the xy plane"
        remarks.append(f"It does not lie {home}. It was moved there, so its coordinates have changed.")
    return flat


def _distinct_cells(listed: Block) -> Block:
    """Merge the copies of a cell in different groups. Copies within a group stay: they overlap."""
    identity = row_numbers(np.sort(listed.corners))
    kept = np.ones(len(identity), bool)
    kept[np.unique(row_numbers(np.column_stack([identity, listed.tags])), return_index=True)[1]] = False
    kept[np.unique(identity, return_index=True)[1]] = True
    return Block(listed.shape, listed.nodes[kept], listed.tags[kept])


def _grouped(block: Block) -> Members:
    kept = (block.tags != NO_GROUP) & (block.corners >= 0).all(axis=1)
    return Members(block.corners[kept], block.tags[kept])
