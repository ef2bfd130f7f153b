"""The compressed stiffness, and the preconditioner."""

import gc

import numpy as np
import pytest
from stiffness_tools import COMM, cube, energy_error, graded, grid, space, stiffness, whole

import dolfhjb
from dolfhjb.errors import InputError

# isort: split
from petsc4py import PETSc

BAR = grid(np.linspace(0, 12, 37), np.linspace(0, 1, 3), np.linspace(0, 1, 3))


@pytest.mark.parametrize(
    ("mesh", "s", "tol"),
    [
        (grid(graded(400, 3)), 0.9, 1e-8),
        (cube(2, 22, 0.2), 0.1, 1e-5),
        (cube(2, 22), 0.9, 1e-8),
        (BAR, 0.5, 1e-4),
    ],
)
def test_every_energy_agrees_with_a_finer_dense_matrix(mesh, s, tol):
    assert (
        energy_error(stiffness(*mesh, s, tol=tol, compressed=True), stiffness(*mesh, s, tol=tol / 30)) < tol
    )


def test_diagonal_transpose_and_boundary_rows():
    V = space(*cube(2, 16))
    A, dense = (dolfhjb.fractional_stiffness(V, 0.4, compressed=compressed) for compressed in (True, False))
    assert A.getSizes() == dense.getSizes()
    matrix, rows = whole(A), slice(*A.getOwnershipRange())
    assert matrix == pytest.approx(whole(dense), abs=1e-7)

    x, y = A.createVecs()
    values = np.random.default_rng(0).normal(size=len(matrix))
    x.array[:] = values[rows]
    A.multTranspose(x, y)
    assert y.array_r == pytest.approx((values @ matrix)[rows], abs=1e-13)
    A.getDiagonal(y)
    assert y.array_r == pytest.approx(matrix.diagonal()[rows], rel=1e-13)
    for petsc_object in (A, dense, x, y):
        petsc_object.destroy()


def test_memory_grows_linearly_and_is_split():
    sizes = []
    for count in (2000, 8000):
        A = dolfhjb.fractional_stiffness(space(*cube(1, count)), 0.5, compressed=True)
        sizes.append(np.array(COMM.allgather(A.getPythonContext().nbytes)))
        A.destroy()
    assert sizes[1].sum() < 4.5 * sizes[0].sum()
    assert sizes[1].max() < 1.3 * sizes[1].mean()


def iterations(A, preconditioner):
    """Of CG on a problem whose solution is rough, which it must find."""
    solver, (exact, load), found = PETSc.KSP().create(COMM), A.createVecs(), A.createVecRight()
    exact.array[:] = np.random.default_rng(0).random(exact.local_size)
    A.mult(exact, load)
    solver.setType("cg")
    solver.setPC(preconditioner)
    solver.setOperators(A)
    solver.setTolerances(rtol=1e-8)
    solver.solve(load, found)
    found.axpy(-1.0, exact)
    count, error = solver.getIterationNumber(), found.norm(PETSc.NormType.INFINITY)
    for petsc_object in (solver, preconditioner, A, exact, load, found):
        petsc_object.destroy()
    assert error < 1e-4
    return count


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize(
    ("n", "counts", "power"), [(1, (32, 1024), 2), (2, (8, 32), 1), (2, (8, 24), 2), (3, (3, 4), 1)]
)
def test_iterations_stay_level(n, counts, power, s):
    for count in counts:
        A = dolfhjb.fractional_stiffness(space(*grid(*[graded(count, power)] * n)), s, compressed=True)
        assert iterations(A, dolfhjb.fractional_preconditioner(A)) <= 13


def test_it_outlives_its_mesh():
    A = dolfhjb.fractional_stiffness(space(*cube(2, 10)), 0.5, compressed=True)
    gc.collect()
    assert iterations(A, dolfhjb.fractional_preconditioner(A)) <= 13


def test_a_time_step_is_preconditioned_too():
    V = space(*cube(1, 500))
    A = dolfhjb.fractional_stiffness(V, 0.75)
    preconditioner = dolfhjb.fractional_preconditioner(A, mass=1000)
    A.shift(1000 * 2 / 500)  # the lumped mass, within a factor of three of M
    assert iterations(A, preconditioner) <= 18


def test_the_preconditioner_needs_the_matrix_itself():
    A = dolfhjb.fractional_stiffness(space(*cube(1, 8)), 0.5)
    copy = A.copy()
    for other in (copy, np.eye(9)):
        with pytest.raises(InputError, match="fractional_stiffness"):
            dolfhjb.fractional_preconditioner(other)
    with pytest.raises(InputError, match="mass"):
        dolfhjb.fractional_preconditioner(A, mass=-1)
    A.destroy()
    copy.destroy()
