"""The stiffness as a PETSc matrix: its structure, what it does not depend on, and what it refuses."""

import importlib
import inspect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from stiffness_tools import COMM, cube, dofs_of, energy_error, grid, interior, joined, space, stiffness, whole

import dolfhjb
from dolfhjb.errors import DolfhjbWarning, InputError, TooLargeError
from dolfhjb.fem import compat

# isort: split
import dolfinx.fem.petsc
import ufl

MESHES = {1: cube(1, 300, shake=0.3), 2: cube(2, 18, shake=0.15), 3: cube(3, 3, shake=0.1)}
TOLS = {1: 1e-8, 2: 1e-5, 3: 1e-4}


@pytest.mark.parametrize("n", MESHES)
def test_ranks_numbering_and_orientation_change_nothing(n):
    points, cells = MESHES[n]
    random = np.random.default_rng(0)
    order = random.permutation(len(points))
    shuffled = random.permuted(random.permutation(np.argsort(order)[cells]), axis=1)
    back = np.argsort(order[interior(shuffled)])
    matrix = stiffness(points[order], shuffled, 0.6)[np.ix_(back, back)]
    assert energy_error(matrix, stiffness(points, cells, 0.6, MPI.COMM_SELF)) < 1e-10
    assert abs(matrix - matrix.T).max() < 1e-14 * matrix.max()


@pytest.mark.serial
@pytest.mark.parametrize(("n", "embedding"), [(1, 1), (1, 3), (2, 2), (2, 3), (3, 3)])
def test_turning_and_moving_far_away_change_nothing(n, embedding):
    points, cells = MESHES[n]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(embedding, embedding)))[0][:n]
    assert energy_error(stiffness(points @ turn + 1e4, cells, 0.3), stiffness(points, cells, 0.3)) < TOLS[n]


@pytest.mark.serial
@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(st.integers(1, 3), st.floats(1e-3, 1 - 1e-3), st.floats(-20, 20), st.integers(0, 1000))
def test_positive_definite_and_homogeneous(n, s, log_scale, seed):
    points, cells = cube(n, (150, 10, 3)[n - 1], shake=(0.49, 0.2, 0.12)[n - 1], seed=seed)
    matrix, scale = stiffness(points, cells, s), np.exp(log_scale)
    assert abs(matrix - matrix.T).max() < 1e-14 * matrix.max()
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert energy_error(stiffness(scale * points, cells, s), scale ** (n - 2 * s) * matrix) < TOLS[n]


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
def test_it_adds_to_a_mass_matrix(ghosts):
    mesh = dolfinx.mesh.create_unit_square(COMM, 5, 4, ghost_mode=getattr(dolfinx.mesh.GhostMode, ghosts))
    V = compat.function_space(mesh, ("Lagrange", 1))
    M = dolfinx.fem.petsc.assemble_matrix(
        dolfinx.fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    )
    M.assemble()
    A = dolfhjb.fractional_stiffness(V, 0.5)
    assert A.getSizes() == M.getSizes()
    assert A.getOwnershipRange() == M.getOwnershipRange()

    points, cells = grid(np.linspace(0, 1, 6), np.linspace(0, 1, 5))
    matrix, expected = whole(A), np.eye(len(points))
    inner = dofs_of(V, points)[interior(cells)]
    expected[np.ix_(inner, inner)] = stiffness(points, cells, 0.5)
    assert matrix == pytest.approx(expected, abs=1e-9)
    A.axpy(2.0, M)
    assert whole(A) == pytest.approx(matrix + 2 * whole(M))
    A.destroy()
    M.destroy()


@pytest.mark.parametrize("compressed", [False, True])
def test_one_unknown_leaves_ranks_without_cells(compressed):
    matrix = stiffness(*cube(1, 2), np.float32(0.5), compressed=compressed)
    assert matrix.item() == pytest.approx(4 * np.log(2) / np.pi)


def test_a_slit_is_boundary():
    left, right = grid([0.0, 1, 2], [0.0, 1, 2]), grid([2.0, 3, 4], [0.0, 1, 2])
    unslit = stiffness(*grid(np.arange(5.0), np.arange(3.0)), 0.7)
    assert stiffness(*joined(left, right), 0.7) == pytest.approx(unslit[::2, ::2], abs=1e-5)


def test_very_thin_cells_get_a_warning():
    V = space(*grid([0.0, 1, 2], [0, 1e-4, 2e-4]), MPI.COMM_SELF)
    with pytest.warns(DolfhjbWarning, match="thin"):
        dolfhjb.fractional_stiffness(V, 0.1).destroy()


@pytest.mark.parametrize(
    ("name", "value"),
    [("s", value) for value in (0, 1, -0.5, np.nan, "half", None, [0.2, 0.3])]
    + [("tol", value) for value in (0, -1e-5, 1, 1e-20, np.nan, "fine")]
    + [("compressed", "no"), ("V", None)],
)
def test_bad_arguments(name, value):
    with pytest.raises(InputError, match=f"^{name} "):
        dolfhjb.fractional_stiffness(**{"V": space(*cube(1, 8)), "s": 0.5, name: value})


def test_other_spaces():
    mesh = dolfinx.mesh.create_unit_square(COMM, 3, 3)
    vectors = compat.vector_space(mesh, "Lagrange", 1)
    scalars = [compat.function_space(mesh, element) for element in (("Lagrange", 2), ("DG", 1), ("CR", 1))]
    for V in (mesh, vectors, vectors.sub(0), *scalars):
        with pytest.raises(InputError, match="P1"):
            dolfhjb.fractional_stiffness(V, 0.5)
    squares = dolfinx.mesh.create_unit_square(COMM, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    with pytest.raises(InputError, match="quadrilateral"):
        dolfhjb.fractional_stiffness(compat.function_space(squares, ("Lagrange", 1)), 0.5)


@pytest.mark.serial
def test_curved_cells():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    cells = np.arange(6)[None]
    if hasattr(ufl, "VectorElement"):
        element = ufl.VectorElement("Lagrange", "triangle", 2)
    else:
        element = importlib.import_module("basix.ufl").element("Lagrange", "triangle", 2, shape=(2,))
    domain = {
        "e" if "e" in inspect.signature(dolfinx.mesh.create_mesh).parameters else "domain": ufl.Mesh(element)
    }
    V = compat.function_space(dolfinx.mesh.create_mesh(COMM, cells, x=points, **domain), ("Lagrange", 1))
    with pytest.raises(InputError, match="curved cells"):
        dolfhjb.fractional_stiffness(V, 0.5)


def moved(mesh, vertex, place):
    points = mesh[0].copy()
    points[vertex] = place
    return points, mesh[1]


def shifted(mesh, scale, shift):
    return scale * mesh[0] + shift, mesh[1]


SQUARE, CUBE = cube(2, 4), cube(3, 2)
BAD_MESHES = [
    ("no interior", cube(2, 1)),
    ("degenerate", moved(SQUARE, 12, [0.5, 0.0])),
    ("degenerate", grid([0.0, 1, 1, 2])),
    ("not finite", moved(SQUARE, 12, np.nan)),
    ("overlapping", moved(SQUARE, 12, [0.7, 0.1])),
    ("overlapping", joined(cube(1, 4), shifted(cube(1, 4), 1, 1.9))),
    ("overlapping", joined(SQUARE, shifted(SQUARE, 0.01, [0.2, 0.1]))),
    ("overlapping", joined(CUBE, shifted(CUBE, 1, 1.9))),
    ("not conforming", joined(SQUARE, shifted(cube(2, 3), 1, [2, 0]))),
    ("curved surface", (np.column_stack([SQUARE[0], SQUARE[0][:, 0] ** 2]), SQUARE[1])),
]


@pytest.mark.parametrize(("cause", "mesh"), BAD_MESHES)
def test_bad_meshes(cause, mesh):
    with pytest.raises(InputError, match=cause):
        dolfhjb.fractional_stiffness(space(*mesh), 0.5)


@pytest.mark.parametrize(("compressed", "cure"), [(False, "compressed=True"), (True, "Raise tol")])
def test_what_cannot_fit_on_one_rank_is_refused_on_all(monkeypatch, compressed, cure):
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr("dolfhjb._support.memory.memory_per_rank", lambda: 1e5)
    with pytest.raises(TooLargeError, match=f"GB.*{cure}"):
        dolfhjb.fractional_stiffness(space(*cube(2, 30)), 0.5, compressed=compressed)
