from pathlib import Path

import make_meshes
import meshio
import numpy as np
import pytest
from test_read_mesh import size

import dolfhjb

FOLDER = Path(make_meshes.__file__).parent


@pytest.mark.serial
@pytest.mark.parametrize("name", ["graded_interval", "disc", "lshape", "ball"])
def test_the_script_makes_the_files(name):
    made, kept = getattr(make_meshes, name)(), meshio.gmsh.read(FOLDER / f"{name}.msh")
    np.testing.assert_allclose(made.points, kept.points, atol=1e-14)
    np.testing.assert_equal([block.data for block in made.cells], [block.data for block in kept.cells])
    np.testing.assert_equal(made.cell_data, kept.cell_data)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("graded_interval", {"left": 1, "right": 1}),
        ("lshape", {"left": 0.25, "right": 0.25, "bottom": 0.25, "observed": 0.9375, "rim": 1.3125}),
        # Regular polygons with 40 and 80 sides.
        ("disc", {"core": 5 * np.sin(np.pi / 20), "shell": 40 * np.sin(np.pi / 40) - 5 * np.sin(np.pi / 20)}),
    ],
)
def test_sizes_of_the_groups(name, sizes):
    file = dolfhjb.read_mesh(FOLDER / f"{name}.msh")
    assert {group: size(file.mesh, file.region(group)) for group in file.cell_groups} == sizes


@pytest.mark.serial
def test_ball_converges_at_second_order(tmp_path):
    make_meshes.write(make_meshes.ball(2), tmp_path / "coarse.msh")
    volumes = [
        size(dolfhjb.read_mesh(path).mesh).expected for path in (tmp_path / "coarse.msh", FOLDER / "ball.msh")
    ]
    coarse, fine = 4 * np.pi / 3 - np.array(volumes)
    assert coarse / fine == pytest.approx(4, rel=0.1)
