"""Matrices and solvers that are split over the ranks, against dense algebra."""

import dolfinx
import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from system_checks import relative

from dolfhjb.fem.sparse import petsc_solver
from dolfhjb.fem.sparse.split_matrix import SplitMatrix

COMM = MPI.COMM_WORLD


def grid_matrix(diagonal, drift=0.0, shape=(150, 7)):
    """The five-point stencil, on a strip whose cuts are short."""
    along, across = (scipy.sparse.diags([-1 - drift, -1 + drift], [-1, 1], (n, n)) for n in shape)
    return (scipy.sparse.kronsum(across, along) + diagonal * scipy.sparse.eye(np.prod(shape))).tocsr()


def checked_solver(matrix, tolerance):
    solver = petsc_solver.PetscSolver(dolfinx.mesh.create_unit_interval(COMM, 8), matrix)
    loads = np.random.default_rng(0).random((2, matrix.shape[0]))
    for transpose, dense in (False, matrix.toarray()), (True, matrix.T.toarray()):
        assert relative(solver.solve(loads, transpose), np.linalg.solve(dense, loads.T).T) < tolerance
    return solver


@pytest.fixture(autouse=True)
def split_small_matrices(monkeypatch):
    monkeypatch.setattr(petsc_solver, "SPLIT_FROM", 0)


def test_a_split_matrix_multiplies_as_the_whole_does():
    random = np.random.default_rng(0)
    dense = random.standard_normal((11, 8)) * (random.random((11, 8)) < 0.4)
    split, rows, columns = SplitMatrix(COMM, dense), random.random((3, 11)), random.random((8, 2))
    assert rows @ split == pytest.approx(rows @ dense) and rows[0] @ split == pytest.approx(rows[0] @ dense)
    assert split @ columns == pytest.approx(dense @ columns)
    assert np.array_equal(split.gathered().toarray(), dense)
    square = dense @ dense.T
    assert SplitMatrix(COMM, square).quadratic_form(rows) == pytest.approx(np.diag(rows @ square @ rows.T))


def test_substructures_solve_exactly_and_keep_a_bad_row_apart():
    solver = checked_solver(grid_matrix(4.0), 1e-12)
    assert solver._substructures
    loads = np.ones((2, 1050))
    loads[0, 3] = np.inf
    assert np.isfinite(solver.solve(loads, False)).sum(axis=1).tolist() == [0, 1050]


@pytest.mark.parametrize("where", [slice(None), slice(5), slice(-5, None)])
def test_a_matrix_that_is_indefinite_on_any_rank_is_still_solved(where):
    change = np.zeros(1050)
    change[where] = -8.3
    assert not checked_solver((grid_matrix(4.1) + scipy.sparse.diags(change)).tocsr(), 1e-4)._substructures


def test_a_matrix_in_separate_blocks_needs_no_interface():
    checked_solver(scipy.sparse.block_diag([grid_matrix(4.0, shape=(5, 4))] * 6, "csr"), 1e-12)


def test_overlapping_parts_solve_as_the_whole_does():
    solver = checked_solver(scipy.sparse.diags([-4.5, 9.0, -3.5], [-1, 0, 1], (600, 600), "csr"), 1e-5)
    assert (solver._ksp.getPC().getType() == "asm") == (COMM.size > 1)
