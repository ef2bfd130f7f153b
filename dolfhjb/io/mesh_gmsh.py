"""Read gmsh files, versions 2.2 and 4.1, as text or binary.

dolfinx's reader needs gmsh itself. meshio's keeps only one group of an entity, accepts a file that is cut
off, and fails on gaps in the nodes' numbers, ghost cells, parametric nodes and partitions.
"""

import codecs
import re
from collections import defaultdict

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from dolfhjb._support.arguments import Array
from dolfhjb.errors import FileError
from dolfhjb.fem.topology import SHAPES
from dolfhjb.io.mesh_content import NO_GROUP, Block, Content, parsing, shape_named

# gmsh's code of a kind of element, the nodes of each, and the group of each
_Elements = list[tuple[int, Array, Array]]
_HEADER = re.compile(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+(\d+)")
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)", re.MULTILINE)
_NAME = re.compile(r'^\s*(\d)\s+-?(\d+)\s+"?(.*?)"?\s*$', re.MULTILINE)
_MOST_PARTITIONS = 10**6  # so that a damaged count cannot exhaust the memory


def read_gmsh(data: bytes) -> Content:
    """The nodes, elements and physical groups in the bytes of a file."""
    with parsing("gmsh's format"):
        data = _without_mark(data)
        header = _HEADER.search(data)
        if header is None:
            raise FileError(
                "It has no whole $MeshFormat header, so it is cut off or is no mesh that can be read. "
                "Give a gmsh file (.msh, version 2.2 or 4.1), an XDMF file (.xdmf), or one of meshio's "
                "formats under its usual suffix."
            )
        version = header[1].decode()
        is_text = header[2] == b"0"
        word_size = int(header[3])
        has_entities = version == "4.1"
        if not (has_entities or version.startswith("2")):
            raise FileError(f"It has version {version} of gmsh's format. Save it as version 4.1 or 2.2.")
        sections = _sections(_with_unix_line_ends(data, is_text))
        is_big_endian = sections.get("MeshFormat", b"").rstrip(b"\n").endswith(b"\0\0\0\1")
        byte_order = ">" if is_big_endian else "<"

        def numbers(name: str) -> _Numbers:
            return _Numbers(name, sections[name], None if is_text else byte_order, word_size)

        if has_entities:
            groups = _groups_of_entities(numbers("Entities")) if "Entities" in sections else {}
            if "PartitionedEntities" in sections:
                groups |= _groups_of_entities(numbers("PartitionedEntities"), is_partitioned=True)
            labels, points = _nodes_4(numbers("Nodes"))
            elements = _elements_4(numbers("Elements"), groups)
        else:
            labels, points = _nodes_2(numbers("Nodes"))
            elements = _elements_2(numbers("Elements"))
        order = np.argsort(labels)
        blocks = []
        for code, nodes, tags in elements:
            rows = order[np.searchsorted(labels, nodes, sorter=order).clip(max=len(labels) - 1)]
            tags = np.where(tags == 0, NO_GROUP, np.abs(tags))
            blocks.append(Block(_kind(code)[0], np.where(labels[rows] == nodes, rows, -1), tags))
        return Content(points, blocks, _names(sections.get("PhysicalNames", b"")), [], "gmsh")


class _Numbers:
    """Reads the numbers of a section, one after the other. Without a byte order, they are text."""

    def __init__(self, name: str, data: bytes, byte_order: str | None, word_size: int) -> None:
        self.is_text = byte_order is None
        self._name = name
        self._data = data
        self._position = 0
        self._types = {
            "int": f"{byte_order}i4",
            "size": f"{byte_order}u{word_size}",
            "real": f"{byte_order}f8",
        }
        self._words = np.array(data.split(), float) if self.is_text else np.zeros(0)

    def take(self, kind: str, count: int) -> Array:
        return self.records([(kind, 1)], count)[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, layout: list[tuple[str, int]], count: int) -> list[Array]:
        """For each part of the layout, an array with a row for each record."""
        widths = [width for _, width in layout]
        if self.is_text:
            start = self._advance(int(count) * sum(widths))
            table = self._words[start : self._position].reshape(count, sum(widths))
            parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
        else:
            record = np.dtype([("", self._types[kind], (width,)) for kind, width in layout])
            start = self._advance(int(count) * record.itemsize)
            found = np.frombuffer(self._data, record, count, start)
            parts = [found[name] for name in record.names or ()]
        return [
            part.astype(float if kind == "real" else np.int64)
            for part, (kind, _) in zip(parts, layout, strict=True)
        ]

    def leading_count(self) -> int:
        """In version 2 it is text in a binary file too."""
        if self.is_text:
            return self.one("int")
        self._position = self._data.index(b"\n") + 1
        return int(self._data[: self._position])

    def remaining_integers(self) -> list[int]:
        """Version 2 may change the kind of element with each, which plain lists follow faster than arrays."""
        left = len(self._words) - self._position if self.is_text else (len(self._data) - self._position) // 4
        return self.take("int", left).tolist()

    def end(self, unused: int = 0) -> None:
        """Require that the section was read to its end, and that the caller has no ``unused`` numbers."""
        if self.is_text:
            has_more = self._position < len(self._words)
        else:
            has_more = bool(self._data[self._position :].strip())
        if unused or has_more:
            raise self._miscounted()

    def _advance(self, length: int) -> int:
        """Move on by so many words or bytes, and return where they start."""
        start = self._position
        self._position += length
        if not start <= self._position <= len(self._words if self.is_text else self._data):
            raise self._miscounted()
        return start

    def _miscounted(self) -> FileError:
        return FileError(
            f"It is damaged: ${self._name} has more or fewer lines than it says. Export it again."
        )


def _kind(code: int) -> tuple[str, int]:
    """The shape and the number of nodes."""
    if code not in gmsh_to_meshio_type:
        raise FileError(
            f"It has elements of gmsh's type {code}, which cannot be read. Use complete ones of order 1 or 2."
        )
    name = gmsh_to_meshio_type[code].rstrip("0123456789")
    shape = shape_named(name)
    return shape, int(gmsh_to_meshio_type[code].removeprefix(name) or SHAPES[shape].corners)


def _nodes_2(numbers: _Numbers) -> tuple[Array, Array]:
    labels, points = numbers.records([("int", 1), ("real", 3)], numbers.leading_count())
    numbers.end()
    return labels[:, 0], points


def _elements_2(numbers: _Numbers) -> _Elements:
    """The elements of version 2, whose first tag is the physical group.

    In text, each is its label, its code, the number of tags, the tags and the nodes. In binary, a header
    with the code, a count and the number of tags comes before so many labels with their tags and nodes.
    """
    left = numbers.leading_count()
    values = numbers.remaining_integers()
    found = defaultdict(list)
    widths: dict[int, int] = {}
    at = 0
    while left > 0 and at + 3 <= len(values):
        if numbers.is_text:
            code, tags = values[at + 1], values[at + 2]
            count = 1
            at += 2  # the third number is passed below, in place of the label
        else:
            code, count, tags = values[at : at + 3]
            at += 3
        if code not in widths:
            widths[code] = _kind(code)[1]
        width = widths[code]
        left -= count
        for _ in range(min(count, len(values))):
            at += 1 + max(tags, 0) + width
            group = values[at - width - tags] if tags > 0 else 0
            found[code].append([group, *values[at - width : at]])
    numbers.end(unused=abs(left) + abs(len(values) - at))
    tables = {code: np.array(rows) for code, rows in found.items()}
    return [(code, table[:, 1:], table[:, 0]) for code, table in tables.items()]


def _groups_of_entities(numbers: _Numbers, is_partitioned: bool = False) -> dict[tuple[int, int], Array]:
    """By dimension and number. The seams between partitions are in no group."""
    missing: set[int] = set()
    if is_partitioned:
        missing = set(range(1, min(numbers.one("size"), _MOST_PARTITIONS) + 1))
        numbers.take("int", 2 * numbers.one("size"))
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            entity = numbers.one("int")
            parent_dimension = dimension
            if is_partitioned:
                parent_dimension = numbers.take("int", 2)[0]
                partitions = numbers.take("int", numbers.one("size"))
                if len(partitions) == 1:
                    missing.discard(int(partitions[0]))
            numbers.take("real", 6 if dimension else 3)  # the bounding box, or the point
            own = np.unique(np.abs(numbers.take("int", numbers.one("size"))))
            groups[dimension, entity] = own if parent_dimension == dimension else own[:0]
            numbers.take("int", numbers.one("size") if dimension else 0)  # the entities that bound it
    if missing:
        raise FileError(
            f"It lacks partition {min(missing)}. Save one file, with Mesh.PartitionSplitMeshFiles = 0."
        )
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Array, Array]:
    labels, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, is_parametric = numbers.take("int", 3).tolist()
        count = numbers.one("size")
        labels.append(numbers.take("size", count))
        width = 3 + dimension if is_parametric else 3
        points.append(numbers.records([("real", width)], count)[0][:, :3])
    numbers.end()
    return np.concatenate(labels), np.concatenate(points)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], Array]) -> _Elements:
    elements = []
    for _ in range(numbers.take("size", 4)[0]):
        dimension, entity, code = numbers.take("int", 3).tolist()
        count = numbers.one("size")
        nodes = numbers.records([("size", 1 + _kind(code)[1])], count)[0][:, 1:]
        own = groups.get((dimension, entity), np.zeros(0)).tolist()
        elements += [(code, nodes, np.full(count, group)) for group in own or [0]]
    numbers.end()
    return elements


def _without_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _with_unix_line_ends(data: bytes, is_text: bool) -> bytes:
    if is_text:
        return b"\n".join(line for line in data.splitlines() if line.strip())
    # A transfer as text puts a carriage return before every line feed, also within the numbers.
    return data.replace(b"\r\n", b"\n") if data.count(b"\r\n") == data.count(b"\n") else data


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise FileError(f"It is cut off: ${name} has no $End{name}. Copy or export it again.")
        if name in ("Nodes", "Elements") and name in sections:
            raise FileError(f"It has more than one ${name} section. Merge them in gmsh, and save it again.")
        sections[name] = data[start.end() : end].rstrip(b" \t")
        position = end + 1
    if "ParametricNodes" in sections:
        raise FileError("It has parametric nodes. Save it with Mesh.SaveParametric = 0.")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise FileError(f"It has no ${name} section: it is cut off, or was saved before it was meshed.")
    return sections


def _names(section: bytes) -> list[tuple[int, str, int]]:
    try:
        text = section.decode()
    except UnicodeDecodeError:  # saved by an editor on Windows
        text = section.decode("cp1252", errors="replace")
    found = (_NAME.match(line) for line in text.split("\n"))
    return [(int(entry[1]), entry[3], int(entry[2])) for entry in found if entry]
