"""What a mesh file holds, whatever its format."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfhjb._support.arguments import Array
from dolfhjb.errors import DolfhjbError, FileError
from dolfhjb.fem.topology import SHAPES

NO_GROUP = -1
_NAMED_LIKE_TAGS = re.compile(
    "physical|tag|mark|name_to_read|material|mat_id|domain|region|:ref", re.IGNORECASE
)
_NEVER_TAGS = re.compile("gmsh:geometrical|vtk.*")
_FROM_MESHIO = {shape.meshio_name: name for name, shape in SHAPES.items()}
_SAME_POINT = 1e-12  # of the largest coordinate: files round the same point differently


class Block(NamedTuple):
    """Elements of one kind, with their corners first.

    An element in several groups is listed once for each.
    """

    shape: str
    nodes: Array
    tags: Array

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension

    @property
    def corners(self) -> Array:
        return self.nodes[:, : SHAPES[self.shape].corners]

    @property
    def is_higher_order(self) -> bool:
        return self.nodes.shape != self.corners.shape


class Content(NamedTuple):
    """The result of every reader, before it is checked."""

    points: Array
    blocks: list[Block]
    #: Dimension, name and number of each named group.
    names: list[tuple[int, str, int]]
    #: What the user should be warned of.
    remarks: list[str]
    #: Whose order the nodes of an element have: "gmsh" or "vtk". None if that is known of the corners alone.
    ordering: str | None


def shape_named(meshio_type: str) -> str:
    """dolfinx's name for the shape of one of meshio's types, such as "tetra10"."""
    name = meshio_type.rstrip("0123456789")
    return _FROM_MESHIO.get(name, name)


def as_tags(name: str, values: Array, count: int) -> Array | None:
    """An array of a file as the groups of so many elements, if it can be that."""
    if _NEVER_TAGS.fullmatch(name) or len(values) != count or (values != values.round()).any():
        return None
    # gmsh's 0 stands for no group, and so does the largest size_t of DOLFIN.
    is_tag = (np.abs(values) < 2**31) & ((values > 0) | (name != "gmsh:physical"))
    return np.where(is_tag, np.where(is_tag, values, 0).astype(np.int64), NO_GROUP)


def likeliest_tags(names: list[str], remarks: list[str]) -> str:
    """The first of these arrays whose name suggests tags, or else the first of all."""
    chosen = min(names, key=lambda name: not _NAMED_LIKE_TAGS.search(name), default="")
    if len(names) > 1:
        remarks.append(f"Of the arrays {names}, {chosen!r} is taken for the groups.")
    return chosen


def matching_points(points: Array, known: Array) -> Array:
    """For each point its row in ``known``, or -1.

    Where the rows agree as they are, a slit keeps its two sides.
    """
    points, known = (np.pad(part, [(0, 0), (0, 3 - part.shape[1])]) for part in (points, known))
    tolerance = _SAME_POINT * np.abs(known).max(initial=0)
    if points.shape == known.shape and np.abs(points - known).max(initial=0) <= tolerance:
        return np.arange(len(points))
    distances, rows = KDTree(known).query(points)
    return np.where(distances <= tolerance, rows, -1)


@contextmanager
def parsing(file_format: str) -> Iterator[None]:
    """NumPy, HDF5 and the XML parser each meet a damaged file with exceptions of their own."""
    try:
        yield
    except DolfhjbError:
        raise
    except (ArithmeticError, LookupError, OSError, SyntaxError, ValueError) as error:
        raise FileError(
            f"It cannot be read as {file_format}, so it is probably damaged or cut off "
            f"({type(error).__name__}: {error}). Export it again."
        ) from error
