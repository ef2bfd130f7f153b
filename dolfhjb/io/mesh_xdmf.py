"""Read XDMF files. The readers of meshio and dolfinx take one grid of a kind, and few kinds of number.

The mesh is the union of all grids, but for the later ones of a time series. Its tags may be grids of their
own.
"""

import itertools
import os
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import FileError
from dolfhjb.fem.topology import SHAPES, row_numbers
from dolfhjb.io.mesh_content import (
    NO_GROUP,
    Block,
    Content,
    as_tags,
    likeliest_tags,
    matching_points,
    parsing,
)

_FROM_XDMF = {alias: name for name, shape in SHAPES.items() for alias in shape.xdmf_names}
# The codes in a mixed topology.
_MIXED = {
    1: "polyvertex",
    2: "polyline",
    4: "triangle",
    5: "quad",
    6: "tet",
    7: "pyramid",
    8: "wedge",
    9: "hex",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
    48: "hex_20",
    50: "hex_27",
}
_NUMBER_KINDS = {
    "float": "f",
    "int": "i",
    "uint": "u",
    "char": "i",
    "uchar": "u",
    "short": "i",
    "ushort": "u",
}


class _Grid(NamedTuple):
    blocks: list[Block]
    #: The same blocks with tags, for each array that gives every element one whole number.
    tagged: dict[str, list[Block]]


def read_xdmf(data: bytes, path: Path, points: Array | None = None) -> Content:
    """The content of the file at ``path``. ``points`` serve a file that has no geometry of its own."""
    with parsing("XDMF"):
        file = _File(ElementTree.fromstring(data.lstrip()), path)
        found = list(file.grids(file.root))
        geometries = [file.child(grid, "Geometry") for grid in found]
        first = next((geometry for geometry in geometries if geometry is not None), None)
        if not found or (first is None and points is None):
            raise FileError("It has no grid with both a topology and a geometry. Give the file of the mesh.")
        points = file.points(first) if first is not None else points
        assert points is not None
        grids = []
        for grid, geometry in zip(found, geometries, strict=True):
            own = points if geometry is None or geometry is first else file.points(geometry)
            rows = matching_points(own, points)
            is_new = rows < 0
            rows[is_new] = len(points) + np.arange(is_new.sum())
            points = np.vstack([points, own[is_new]])
            grids.append(_grid(file, grid, rows))
        remarks: list[str] = []
        blocks = [block for dimension in range(4) for block in _blocks(grids, dimension, remarks)]
        return Content(points, blocks, [], remarks, "vtk")


def with_own_hdf5(package: str) -> Any:
    """Import h5py or netCDF4 bound to its own HDF5. They fail on the one that dolfinx may expose."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module(package)
    finally:
        sys.setdlopenflags(flags)


class _File:
    def __init__(self, root: Element, path: Path) -> None:
        self.root = root
        self._folder = path.resolve().parent

    def grids(self, holder: Element) -> Iterator[Element]:
        """The grids with a topology below ``holder``. Of a time series, only the first time counts."""
        collection = holder.get("CollectionType", "").lower()
        members = [part for part in holder if part.tag in ("Grid", "Domain")]
        if collection == "temporal":
            members = members[:1]
        for grid in members:
            if grid.find("Topology") is None:
                yield from self.grids(grid)
            else:
                yield grid
        if collection == "spatial" and any("href" in part.attrib for part in holder):
            raise FileError("Parts of its mesh are in other XDMF files. Export it as one file.")

    def child(self, holder: Element, tag: str) -> Element | None:
        """The first child with this tag, or the element that it refers to."""
        found = holder.find(tag)
        if found is None or "Reference" not in found.attrib:
            return found
        place = found.attrib["Reference"]
        if place == "XML":
            place = found.text or ""
        place = place.strip()
        target = self.root.find("." + place.removeprefix("/Xdmf"))
        if target is None:
            raise FileError(f"It refers to {place:.80}, which it does not hold. Export it again.")
        return target

    def points(self, geometry: Element) -> Array:
        layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        if layout in ("X", "XY", "XYZ"):
            points = self.numbers(geometry).astype(float).reshape(-1, len(layout))
        elif layout in ("X_Y", "X_Y_Z"):
            points = np.column_stack([self._item(item).ravel() for item in geometry.findall("DataItem")])
        else:
            raise FileError(f"Its geometry has the type {layout}. Export it as an unstructured mesh (XYZ).")
        return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    def numbers(self, holder: Element) -> Array:
        item = self.child(holder, "DataItem")
        if item is None:
            raise FileError(f"Its {holder.tag} has no numbers. Export it again.")
        return self._item(item)

    def _item(self, item: Element) -> Array:
        """The numbers of a DataItem, which stand in the XML, in an HDF5 file or in a raw binary file."""
        storage = item.get("Format", "XML").upper()
        source = (item.text or "").strip()
        kind = item.get("ItemType", "Uniform")
        if kind.lower() != "uniform":
            raise FileError(f"It has numbers of the type {kind}. Export it with plain arrays.")
        count = int(np.prod([int(size) for size in item.get("Dimensions", "-1").split()]))
        if storage == "XML":
            values = np.array(source.split(), float)
            return values.reshape(count)
        name, _, dataset = source.rpartition(":") if storage.startswith("H") else (source, "", "")
        companion = self._folder / name
        if not companion.is_file():
            raise FileError(f"Its numbers are in {companion}, which is missing. Keep the two files together.")
        if dataset:
            with with_own_hdf5("h5py").File(companion, "r") as numbers:
                return np.asarray(numbers[dataset][()])
        offset = int(item.get("Seek", "0"))
        return np.fromfile(companion, _binary_type(item), count, offset=offset).reshape(count)


def _binary_type(item: Element) -> str:
    """NumPy's name for the type of a DataItem's numbers."""
    kind = (item.get("NumberType") or item.get("DataType", "Float")).lower()
    if "char" in kind:
        size = 1
    elif "short" in kind:
        size = 2
    else:
        size = int(item.get("Precision", "4"))
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    return f"{order}{_NUMBER_KINDS[kind]}{size}"


def _kind(name: str, listed: str | None = None) -> tuple[str, int]:
    """The shape and the number of nodes."""
    shape, _, count = name.lower().partition("_")
    shape = _FROM_XDMF.get(shape, shape)
    if shape not in SHAPES:
        raise FileError(
            f"Its topology has the type {name}. Export it as an unstructured mesh of plain cells."
        )
    return shape, int(count or listed or SHAPES[shape].corners)


def _grid(file: _File, grid: Element, rows: Array) -> _Grid:
    """``rows`` are those of its points among all grids'."""
    topology = file.child(grid, "Topology")
    assert topology is not None
    name = topology.get("TopologyType") or topology.get("Type", "")
    nodes = file.numbers(topology).astype(np.int64)
    if name.lower() == "mixed":
        runs = _mixed(nodes.ravel().tolist())
    else:
        shape, width = _kind(name, topology.get("NodesPerElement"))
        runs = [(shape, nodes.reshape(-1, width))]
    blocks = []
    for shape, own in runs:
        own = own - int(topology.get("BaseOffset", "0"))
        is_known = (own >= 0) & (own < len(rows))
        known_rows = rows[np.where(is_known, own, 0)]
        blocks.append(Block(shape, np.where(is_known, known_rows, -1), np.full(len(own), NO_GROUP)))
    ends = np.cumsum([len(block.nodes) for block in blocks])
    tagged = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        tags = as_tags(name, file.numbers(attribute).ravel(), ends[-1])
        if tags is not None:
            parts = np.split(tags, ends[:-1])
            tagged[name] = [block._replace(tags=part) for block, part in zip(blocks, parts, strict=True)]
    return _Grid(blocks, tagged)


def _mixed(numbers: list[int]) -> list[tuple[str, Array]]:
    """Each element is a code, a count of nodes if it is a point or a line, and its nodes."""
    elements = []
    position = 0
    while position < len(numbers):
        shape, width = _kind(_MIXED.get(numbers[position], f"code {numbers[position]}"))
        has_count = numbers[position] <= 2
        if has_count and numbers[position + 1] != width:
            raise FileError("It has a polyline or a set of points as one element. Export single cells.")
        header = 2 if has_count else 1
        position += header + width
        elements.append(((shape, width), numbers[position - width : position]))
    return [
        (kind[0], np.array([row for _, row in run]))
        for kind, run in itertools.groupby(elements, lambda pair: pair[0])
    ]


def _blocks(grids: list[_Grid], dimension: int, remarks: list[str]) -> list[Block]:
    """The elements of one dimension, with the groups from the array that looks most like tags."""
    candidates: dict[str, list[Block]] = {}
    for grid in grids:
        for name, blocks in grid.tagged.items():
            own = [block for block in blocks if block.dimension == dimension]
            if own:
                candidates[name] = candidates.get(name, []) + own
    chosen = likeliest_tags(list(candidates), remarks)
    untagged = [block for grid in grids for block in grid.blocks if block.dimension == dimension]
    return _without_repeats(untagged + candidates.get(chosen, []))


def _without_repeats(blocks: list[Block]) -> list[Block]:
    """Grids may list the same element. Its repeats within one block stay, as they overlap."""
    result: list[Block] = []
    for block in blocks:
        alike = [one for one in (*result, block) if one.shape == block.shape]
        numbers = row_numbers(np.vstack([np.column_stack([np.sort(one.corners), one.tags]) for one in alike]))
        earlier, own = np.split(numbers, [len(numbers) - len(block.tags)])
        is_new = ~np.isin(own, earlier)
        result.append(Block(block.shape, block.nodes[is_new], block.tags[is_new]))
    return result
