"""Large models for the benchmarks. Each function gives a model, its starts, dt and the horizon."""

import sys
import tempfile
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dx, grad, inner

import dolfhjb

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "demos"), str(ROOT / "meshes")]
import allen_cahn_lshape
import make_meshes

COMM = MPI.COMM_WORLD
ROOM = 293.0  # K


class SteelBlock(dolfhjb.FormModel):
    """12 by 8 by 6 cm, with a heater below and one above. It radiates, and should reach 600 K."""

    controls = dolfhjb.Box([0.0, 0.0], [2e5, 2e5])
    discount = 1 / 300

    def mass(self, y, v):
        return 3.6e6 * y * v * dx

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)
        offsets = [x - ufl.as_vector(centre) for centre in ([0.03, 0.04, 0.0], [0.09, 0.04, 0.06])]
        heating = sum(u[i] * ufl.exp(-inner(offset, offset) / 0.03**2) for i, offset in enumerate(offsets))
        losses = 10 * (y - ROOM) + 4e-8 * (y**4 - ROOM**4)
        conductivity = 54 - 0.03 * (y - ROOM)
        conduction = conductivity * inner(grad(y), grad(v)) * dx(degree=1)
        return (heating - losses) * v * ufl.ds(degree=2) - conduction

    def cost(self, y, u, t):
        volume = 0.12 * 0.08 * 0.06
        return ((y - 600) ** 2 + 1e-8 * inner(u, u)) / volume * dx


class LimitedBlock(SteelBlock):
    @dolfhjb.limit(upper=640.0, tolerance=1.0) if hasattr(dolfhjb, "limit") else staticmethod
    def hot_spot(self, y, u, t):
        return y


def block(cells=21, kind=SteelBlock):
    box = mesh.create_box(COMM, [[0, 0, 0], [0.12, 0.08, 0.06]], [2 * cells, 4 * cells // 3, cells])
    model = kind(fem.functionspace(box, ("Lagrange", 1)))
    return model, [model.state(ROOM), model.state(500.0)], 10.0, 1500.0


def limited_block(cells=21):
    return block(cells, LimitedBlock)


class AllenCahn(dolfhjb.FormModel):
    """y_t = diffusivity Laplace y + y - y^3 on (-1, 1)^2, with four square actuators."""

    controls = dolfhjb.Box([-3.0] * 4, [3.0] * 4)
    discount = 0.1
    diffusivity = 0.06

    def forcing(self, u):
        x = ufl.SpatialCoordinate(self.V.mesh)
        centres = [(-0.5, -0.5), (0.5, -0.5), (-0.5, 0.5), (0.5, 0.5)]
        inside = [ufl.And(abs(x[0] - a) < 0.25, abs(x[1] - b) < 0.25) for a, b in centres]
        return sum(ufl.conditional(patch, u[i], 0.0) for i, patch in enumerate(inside))

    def dynamics(self, y, u, t, v):
        return ((y - y**3 + self.forcing(u)) * v - self.diffusivity * inner(grad(y), grad(v))) * dx

    def cost(self, y, u, t):
        return (y**2 + 0.1 * self.forcing(u) ** 2) / 2 * dx


def allen_cahn(cells=320, diffusivity=0.06):
    """With three unstable modes."""
    square = mesh.create_rectangle(COMM, [np.full(2, -1.0), np.full(2, 1.0)], [cells] * 2)
    V = fem.functionspace(square, ("Lagrange", 1))
    rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 1.0))
    model = AllenCahn(V, bcs=[fem.dirichletbc(0.0, rim, V)])
    model.diffusivity = diffusivity
    start = model.state(lambda x: (1 - x[0] ** 2) * (1 - x[1] ** 2) * (0.3 + np.sin(3 * x[0] + 2 * x[1])))
    return model, [start], 0.05, 5.0


def reaction(cells=152):
    """With one unstable mode."""
    return allen_cahn(cells, diffusivity=0.15)


def fractional(cells=64):
    """The demo on the L-shape."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(COMM.bcast(folder)) / "lshape.msh"
        if COMM.rank == 0:
            make_meshes.write(make_meshes.lshape(cells), path)
        COMM.barrier()
        model = allen_cahn_lshape.make_model(path)
    return model, [allen_cahn_lshape.make_start(model)], allen_cahn_lshape.DT, allen_cahn_lshape.HORIZON


class Cantilever(dolfhjb.FormModel):
    """A lightly damped elastic bar. Two forces near its free end should stop its vibration."""

    controls = dolfhjb.Box([-0.01, -0.01], [0.01, 0.01])
    discount = 0.01

    def stress(self, displacement):
        strain = ufl.sym(grad(displacement))
        return 2 * strain + 1.5 * ufl.tr(strain) * ufl.Identity(3)

    def dynamics(self, y, u, t, v):
        displacement, velocity = ufl.split(y)
        of_displacement, of_velocity = ufl.split(v)
        x = ufl.SpatialCoordinate(self.V.mesh)
        load = ufl.exp(-40 * (x[0] - 1) ** 2) * ufl.as_vector([0, u[0], u[1]])
        elastic = inner(self.stress(displacement + 0.002 * velocity), grad(of_velocity))
        return (inner(velocity, of_displacement) + inner(load, of_velocity) - elastic) * dx

    def cost(self, y, u, t):
        displacement, velocity = ufl.split(y)
        energy = inner(velocity, velocity) + inner(self.stress(displacement), grad(displacement))
        return (energy + 0.1 * inner(u, u)) * dx


def cantilever(cells=8):
    """On quadratic hexahedra."""
    bar = mesh.create_box(COMM, [[0, 0, 0], [1, 0.15, 0.1]], [cells, 2, 2], mesh.CellType.hexahedron)
    vector = basix.ufl.element("Lagrange", "hexahedron", 2, shape=(3,))
    V = fem.functionspace(bar, basix.ufl.mixed_element([vector, vector]))
    clamp = mesh.locate_entities_boundary(bar, 2, lambda x: np.isclose(x[0], 0.0))
    model = Cantilever(V, bcs=[fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, clamp))])
    start = model.state(lambda x: np.outer([0, 0, 0, 0, 0.005, 0.01], x[0] ** 2))
    return model, [start], 0.5, 100.0


PROBLEMS = {one.__name__: one for one in (block, limited_block, allen_cahn, reaction, fractional, cantilever)}
