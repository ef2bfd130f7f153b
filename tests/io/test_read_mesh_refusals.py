import numpy as np
import pytest
from mesh_files import FORMATS, gmsh_file
from test_read_mesh import ENTITIES, NAMES, POINTS, read

import dolfhjb

SQUARE = [[0, 0], [4, 0], [0, 4], [4, 4]]
TEXT = gmsh_file(POINTS, ENTITIES, NAMES)
XDMF = b"""<Xdmf Version="3.0"><Domain><Grid>
<Geometry><DataItem Dimensions="3 3" Format="HDF">gone.h5:/points</DataItem></Geometry>
<Topology TopologyType="Triangle"><DataItem Dimensions="1 3" NumberType="Int">0 1 2</DataItem></Topology>
</Grid></Domain></Xdmf>"""


def triangles(points, *rows):
    return gmsh_file(points, [("triangle", rows, [1])])


BAD_FILES = {
    "listed twice": (triangles(SQUARE, [0, 1, 2], [2, 1, 0]), "overlap"),
    "folded": (triangles(SQUARE, [0, 1, 2], [0, 1, 3]), "overlap"),
    "nested": (triangles([*SQUARE, [1, 1], [2, 1], [1, 2]], [0, 1, 2], [4, 5, 6]), "overlap"),
    "intervals": (gmsh_file([[0], [2], [1], [3]], [("line", [[0, 1], [2, 3]], [])]), "overlap"),
    "collinear": (triangles([*SQUARE, [2, 0]], [0, 1, 2], [0, 4, 1]), "degenerate"),
    "hanging node": (triangles([*SQUARE, [3, 1]], [0, 1, 2], [1, 4, 3], [4, 2, 3]), "hanging node"),
    "branching": (gmsh_file(SQUARE, [("line", [[0, 1], [0, 2], [0, 3]], [1])]), "branches"),
    "NaN": (triangles([[0, 0], [1, np.nan], [0, 1]], [0, 1, 2]), "not finite"),
    "mixed solid": (
        gmsh_file(
            np.indices((2, 2, 2)).reshape(3, 8).T,
            [("hexahedron", [range(8)], []), ("tetrahedron", [[0, 1, 2, 4]], [])],
        ),
        "hexahedron and tetrahedron",
    ),
    "points alone": (gmsh_file(SQUARE, [("point", [[0]], [1])]), "no cells"),
    "unknown node": (triangles(SQUARE, [0, 1, 7]), "damaged"),
    "node in a gap": (TEXT.replace(b"\n9 6.0 1.0", b"\n10 6.0 1.0"), "does not have"),
    "count too low": (TEXT.replace(b"$Elements\n14", b"$Elements\n13"), "lines than it says"),
    "two files in one": (TEXT + TEXT, "more than one"),
    "one partition of two": (
        gmsh_file(POINTS, ENTITIES, version="4.1")
        + b"$PartitionedEntities\n2 0 0 0 0 0\n$EndPartitionedEntities\n",
        "lacks partition",
    ),
    "parametric": (TEXT.replace(b"Nodes", b"ParametricNodes"), "SaveParametric"),
    "other version": (TEXT.replace(b"2.2 0 8", b"3 0 8"), "version 3"),
    "empty": (b"", "empty"),
    "foreign": (b"\x89PNG\r\n", "gmsh file"),
    "XDMF alone": (XDMF, "gone.h5, which is missing"),
    "XDMF cut off": (XDMF[:-20], "cut off"),
    "XDMF with no mesh": (b"<Xdmf><Domain/></Xdmf>", "no grid"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_error_names_the_file_and_the_cause(shared_path, capfd, case):
    data, cause = BAD_FILES[case]
    with pytest.raises(dolfhjb.DolfhjbError, match=rf"mesh\.msh.*{cause}"):
        read(shared_path, data)
    assert capfd.readouterr() == ("", "")


@pytest.mark.serial
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_file_cut_off_anywhere(tmp_path, version, binary):
    data = gmsh_file(POINTS, ENTITIES, NAMES, version, binary)
    for length in range(1, len(data) - 1):
        with pytest.raises(dolfhjb.DolfhjbError, match="cut off"):
            read(tmp_path, data[:length])


def test_bad_arguments(shared_path):
    for given, cause in [
        ([shared_path / "absent.msh"], "No such file"),
        ([shared_path], "directory"),
        ([None], "path must be"),
        ([shared_path, 0], "comm must be"),
    ]:
        with pytest.raises(dolfhjb.DolfhjbError, match=cause):
            dolfhjb.read_mesh(*given)
