"""H(div) and H(curl): states that follow no partition, and surfaces."""

from pathlib import Path

import dolfinx
import numpy as np
import pytest
import scipy.spatial
import ufl
from mpi4py import MPI

import dolfhjb
from dolfhjb.fem import compat

COMM = MPI.COMM_WORLD
TILT = scipy.spatial.transform.Rotation.from_rotvec([0.4, -0.7, 0.3]).as_matrix()


class Relaxing(dolfhjb.FormModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)
        return ufl.inner(u[0] * x - y, v) * ufl.dx

    def cost(self, y, u, t):
        return (ufl.inner(y, y) + u[0] ** 2) * ufl.dx


def mesh_of(comm, cells, points):
    own = slice(0 if comm.rank else None)
    return compat.create_mesh(comm, cells[own], points[own])


def cube(comm, seed):
    """The same cells for any seed, but in another order, from which dolfinx numbers the vertices."""
    regular = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1)
    cells = np.random.default_rng(seed).permutation(compat.cell_points(regular))
    return mesh_of(comm, cells, regular.geometry.x)


def plane(comm, is_tilted, is_oriented=True):
    points = np.indices((4, 4)).reshape(2, -1).T / 3
    cells = scipy.spatial.Delaunay(points).simplices
    if not is_oriented:
        cells[5] = cells[5, ::-1]
    return mesh_of(comm, cells, points @ TILT[:, :2].T if is_tilted else points)


def wave(x):
    return np.sin(x[[1, 2, 0]] + 2 * x)


@pytest.mark.parametrize("element", [("N1curl", 2), ("N1curl", 3), ("RT", 2), ("BDM", 1), ("N2curl", 2)])
def test_states_in_3d_follow_neither_the_ranks_nor_the_order_of_the_cells(element):
    alone = Relaxing(compat.function_space(cube(MPI.COMM_SELF, 0), element))
    shared = Relaxing(compat.function_space(cube(COMM, 1), element))
    state = alone.state(wave)
    assert shared.state(wave) == pytest.approx(state, abs=1e-10)
    assert shared.state(shared.function(state)) == pytest.approx(state, abs=1e-10)
    runs = [dolfhjb.simulate(one, lambda y, t: 0.5, state, horizon=0.1, dt=0.1) for one in (alone, shared)]
    assert runs[1].cost == pytest.approx(runs[0].cost, rel=1e-9)


@pytest.mark.parametrize("element", [("N1curl", 1), ("RT", 1), ("N1curl", 2), ("RT", 2)])
def test_a_tilted_plane_gives_what_the_flat_one_does(element, shared_path):
    def flat_field(x):
        return np.sin(x[[1, 0]] + 2 * x[:2])

    flat, tilted = (Relaxing(compat.function_space(plane(COMM, tilt), element)) for tilt in (False, True))
    starts = (
        flat.state(flat_field),
        tilted.state(lambda x: TILT[:, :2] @ flat_field(TILT.T @ x) + TILT[:, 2:]),
    )
    runs = [
        dolfhjb.simulate(model, lambda y, t: 0.5, start, horizon=0.3, dt=0.1)
        for model, start in zip((flat, tilted), starts, strict=True)
    ]
    assert runs[1].cost == pytest.approx(runs[0].cost, rel=1e-9)
    point = np.array([0.41, 0.23])
    in_plane = dolfhjb.Sensors(flat, points=[point] * 2, component=[0, 1], noise=1.0)
    in_space = dolfhjb.Sensors(tilted, points=[TILT[:, :2] @ point] * 3, component=[0, 1, 2], noise=1.0)
    expected = TILT[:, :2] @ in_plane(runs[0].y[-1])
    assert in_space(runs[1].y[-1]) == pytest.approx(expected)
    assert in_space(tilted.function(runs[1].y[-1])) == pytest.approx(expected)
    assert tilted.state(tilted.function(starts[1])) == pytest.approx(starts[1], abs=1e-10)
    dolfhjb.write_paraview(tilted, runs[1], shared_path / "tilted.pvd")


@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_a_rotation_of_the_sphere_has_its_energy(family):
    """The field e_z x r has the squared norm 8 pi / 3 on the unit sphere."""
    heights = np.linspace(-1, 1, 802)[1:-1]
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(800)
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    cells = scipy.spatial.ConvexHull(points).simplices
    cells = np.where(np.linalg.det(points[cells])[:, None] > 0, cells, cells[:, ::-1])
    model = Relaxing(compat.function_space(mesh_of(COMM, cells, points), (family, 1)))
    field = model.function(model.state(lambda x: np.array([-x[1], x[0], 0 * x[2]])))
    energy = COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(field, field) * ufl.dx)))
    assert energy == pytest.approx(8 * np.pi / 3, rel=0.02)


def test_a_surface_whose_cells_turn_both_ways_is_refused_for_fluxes():
    with pytest.raises(dolfhjb.InputError, match="turn the same way"):
        Relaxing(compat.function_space(plane(COMM, True, is_oriented=False), ("RT", 1)))


def edge_model():
    return Relaxing(
        compat.function_space(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), ("N1curl", 2))
    )


@pytest.mark.serial
@pytest.mark.skipif(not dolfinx.__version__.startswith("0.11"), reason="the file follows that version's dofs")
def test_a_file_of_format_2_with_dofs_on_faces_gives_its_old_control():
    folder = Path(__file__).parents[1] / "saved_controllers"
    model = edge_model()
    controller = dolfhjb.load(folder / "faces_6206a0d.npz", model)
    assert controller(0.8 * model.state(wave)) == pytest.approx(-0.22440666884947047, rel=1e-8)
