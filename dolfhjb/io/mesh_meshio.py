"""Read the mesh formats that meshio knows, with their groups."""

import codecs
import io
import re
import tempfile
from collections import defaultdict
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio._helpers import reader_map

from dolfhjb._support.arguments import Array
from dolfhjb.errors import FileError
from dolfhjb.fem.topology import SHAPES
from dolfhjb.io.mesh_abaqus import AbaqusInput
from dolfhjb.io.mesh_content import NO_GROUP, Block, Content, as_tags, likeliest_tags, shape_named
from dolfhjb.io.mesh_xdmf import with_own_hdf5

# The rows of each block that are in a group.
_Set = list[Array]
# Formats that are often met and that meshio does not read, with what may convert them.
_UNREAD = {
    ".unv": ("I-DEAS's universal format", "gmsh FILE -save -o mesh.msh"),
    ".geo": ("a gmsh geometry", "gmsh FILE -3 -o mesh.msh"),
    ".step": ("a CAD geometry", "gmsh FILE -3 -o mesh.msh"),
    ".stp": ("a CAD geometry", "gmsh FILE -3 -o mesh.msh"),
    ".iges": ("a CAD geometry", "gmsh FILE -3 -o mesh.msh"),
    ".brep": ("a CAD geometry", "gmsh FILE -3 -o mesh.msh"),
    ".mphtxt": ("COMSOL's format", "COMSOL's export as Nastran (.nas)"),
    ".cdb": ("Ansys's archive format", "Ansys's export as Abaqus (.inp) or Nastran (.nas)"),
    ".pvtu": ("a VTK file in pieces", "ParaView's Save Data as one .vtu file"),
    ".pvd": ("a VTK time series", "ParaView's Save Data as one .vtu file"),
    ".h5": ("the numbers of an XDMF file", "passing the .xdmf file beside it"),
}
_ON_HDF5 = {"exodus": "netCDF4"} | dict.fromkeys(["med", "cgns", "h5m", "hmf"], "h5py")


def format_of(path: Path, data: bytes) -> str | None:
    """meshio's name of the format, or None for gmsh's, which may have any suffix."""
    if b"$MeshFormat" in data[:1000]:
        return None
    suffix = path.suffix.lower()
    if suffix in _UNREAD:
        kind, cure = _UNREAD[suffix]
        raise FileError(
            f"It is {kind}, which cannot be read. Convert it by {cure.replace('FILE', path.name)}."
        )
    if suffix == ".msh":
        return "ansys" if data.lstrip().startswith(b"(") else None
    known = meshio.extension_to_filetypes
    formats = known.get("".join(path.suffixes[-2:]).lower()) or known.get(suffix)
    return formats[0] if formats else None


def read_with_meshio(data: bytes, path: Path, file_format: str) -> Content:
    """The content of the file at ``path``, whose bytes are ``data``.

    Groups come from named sets, from an array of tags, or both. A set that has no number gets a free one.
    """
    remarks: list[str] = []
    abaqus = AbaqusInput(path, remarks) if file_format == "abaqus" else None
    if abaqus:
        copies = {path.name: abaqus.text.encode("ascii", "replace")}
    else:
        copies = _tidy_copies(data, path, file_format, remarks)
    mesh = _read(path, copies, file_format, remarks)
    if (
        file_format == "nastran"
        and re.search(rb"(?im)^CORD", data)
        and np.any(mesh.point_data.get("nastran:ref", 0))
    ):
        raise FileError("Its nodes refer to other coordinate systems. Export it in the basic one.")
    blocks = [_block(cells) for cells in mesh.cells]
    sets = abaqus.sets(mesh) if abaqus else dict(mesh.cell_sets)
    numbers: dict[str, int] = {}
    tagged: list[Block] = []
    if file_format == "med":
        sets, numbers = _salome_groups(mesh)
    elif file_format == "exodus":
        tagged, names = _exodus_blocks(path, blocks, remarks)
        return Content(_points(mesh), tagged, names, remarks, None)
    else:
        tagged = _tagged_by_arrays(mesh, blocks, remarks)
    unused = 1 + max([0, *numbers.values(), *(int(block.tags.max(initial=0)) for block in tagged)])
    names = []
    for count, (name, members) in enumerate(sets.items()):
        number = numbers.get(name, unused + count)
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and np.size(rows):
                rows = np.unique(rows)
                tagged.append(Block(block.shape, block.nodes[rows], np.full(len(rows), number)))
                names.append((block.dimension, name, number))
    ordering = "vtk" if file_format in ("vtk", "vtu", "abaqus") else None
    return Content(_points(mesh), blocks + tagged, names, remarks, ordering)


def _read(path: Path, copies: dict[str, bytes], file_format: str, remarks: list[str]) -> meshio.Mesh:
    """From the ``copies``, which are files by their names, or without any from the file itself.

    ``meshio.read`` would end the process on a damaged file, so its readers are called directly.
    """
    printed = io.StringIO()
    try:
        if file_format in _ON_HDF5:
            with_own_hdf5(_ON_HDF5[file_format])
        with tempfile.TemporaryDirectory() as folder, redirect_stderr(printed), np.errstate(all="ignore"):
            for name, content in copies.items():
                (Path(folder) / name).write_bytes(content)
            path = Path(folder) / path.name if copies else path
            mesh = reader_map[file_format](str(path))
    except ImportError as error:
        raise FileError(
            f"Reading {file_format} needs the package {error.name}. Install it with pip."
        ) from error
    except MemoryError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise FileError(
            f"meshio cannot read it as {file_format} ({cause:.200}). It is damaged, or uses a part of that "
            "format which meshio lacks. Export it again, if possible as gmsh (.msh) or XDMF."
        ) from error
    said = " ".join(dict.fromkeys(printed.getvalue().splitlines()))
    if said:
        remarks.append(f"meshio says: {said:.300}")
    return mesh


def _tidy_copies(data: bytes, path: Path, file_format: str, remarks: list[str]) -> dict[str, bytes]:
    """Copies that meshio can read, by their names, of the files that it cannot read as they are."""
    if file_format == "nastran":  # it takes any letter case, line ends and trailing blanks
        lines = data.removeprefix(codecs.BOM_UTF8).upper().splitlines()
        return {path.name: b"".join(line.rstrip() + b"\n" for line in lines if not line.startswith(b"$"))}
    if file_format != "dolfin-xml":
        return {}
    # meshio takes every file whose name begins alike for data on the cells.
    cells, facets = (path.with_name(f"{path.stem}_{kind}_region.xml") for kind in ("physical", "facet"))
    if facets.is_file():
        remarks.append(f"{facets.name} is not read, as it follows DOLFIN's own numbers of the facets.")
    return {path.name: data} | ({cells.name: cells.read_bytes()} if cells.is_file() else {})


def _points(mesh: meshio.Mesh) -> Array:
    points = np.asarray(mesh.points, float)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise FileError("It has no points, so it is cut off or holds no mesh. Export it again.")
    return points


def _block(cells: meshio.CellBlock) -> Block:
    shape = shape_named(cells.type)
    nodes = np.asarray(cells.data)
    if shape not in SHAPES or nodes.ndim != 2 or nodes.shape[1] < SHAPES[shape].corners:
        raise FileError(f"It has elements of the type {cells.type}. Export it with plain cells.")
    return Block(shape, nodes.astype(np.int64), np.full(len(nodes), NO_GROUP))


def _tagged_by_arrays(mesh: meshio.Mesh, blocks: list[Block], remarks: list[str]) -> list[Block]:
    """The groups are the values of the array of whole numbers that looks most like tags."""
    arrays = {
        name: [
            as_tags(name, np.ravel(values), len(block.nodes))
            for values, block in zip(parts, blocks, strict=False)
        ]
        for name, parts in mesh.cell_data.items()
    }
    usable = {name: parts for name, parts in arrays.items() if all(part is not None for part in parts)}
    chosen: Any = usable.get(likeliest_tags(list(usable), remarks), [])
    return [
        Block(block.shape, block.nodes[tags != NO_GROUP], tags[tags != NO_GROUP])
        for block, tags in zip(blocks, chosen, strict=False)
    ]


def _salome_groups(mesh: meshio.Mesh) -> tuple[dict[str, _Set], dict[str, int]]:
    """An element has a family, which is a set of groups. A group that is one family keeps its number."""
    families = defaultdict(list)
    for family, names in getattr(mesh, "cell_tags", {}).items():
        for name in names:
            families[name].append(int(family))
    of_blocks = mesh.cell_data.get("cell_tags", [])
    sets = {
        name: [np.flatnonzero(np.isin(tags, own)) for tags in of_blocks] for name, own in families.items()
    }
    single = {own[0]: name for name, own in families.items() if len(own) == 1 and own[0] != NO_GROUP}
    return sets, {name: family for family, name in single.items()}


def _exodus_blocks(path: Path, blocks: list[Block], remarks: list[str]) -> tuple[list[Block], list[Any]]:
    """Its groups are its blocks, whose numbers and names meshio does not pass on."""
    with with_own_hdf5("netCDF4").Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        places = [
            int(key.removeprefix("connect")) - 1 for key in file.variables if re.fullmatch(r"connect\d+", key)
        ]
        numbers = file["eb_prop1"][:][places] if "eb_prop1" in file.variables else np.add(places, 1)
        labels = file["eb_names"][:][places] if "eb_names" in file.variables else []
        if "num_side_sets" in file.dimensions:
            remarks.append(
                "Its side sets are not read. Find those facets by dolfinx.mesh.locate_entities_boundary."
            )
    tagged = [
        one._replace(tags=np.full(len(one.nodes), n)) for one, n in zip(blocks, numbers.tolist(), strict=True)
    ]
    names = [b"".join(label).decode(errors="replace").strip() for label in labels]
    return tagged, [
        (one.dimension, name, int(n)) for one, name, n in zip(blocks, names, numbers, strict=False) if name
    ]
