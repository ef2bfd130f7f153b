"""Vectors, matrices and solvers that are split over the ranks, against dense algebra."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc
from system_checks import relative

import dolfhjb
from dolfhjb._support.partition import Partition
from dolfhjb.fem.sparse import lu, methods
from dolfhjb.fem.sparse.halo import Halo
from dolfhjb.fem.sparse.petsc_solver import PetscSolver
from dolfhjb.fem.sparse.split_matrix import SplitMatrix, own_rows_of, petsc_matrix, share_of

COMM = MPI.COMM_WORLD


def scattered(size):
    """Each rank owns entries from all over the vector."""
    owners = np.random.default_rng(size).integers(COMM.size, size=size)
    return Partition(COMM, size, np.flatnonzero(owners == COMM.rank))


def grid_matrix(diagonal, drift=0.0, shape=(30, 20)):
    """The five-point stencil."""
    along, across = (scipy.sparse.diags([-1 - drift, -1 + drift], [-1, 1], (n, n)) for n in shape)
    return (scipy.sparse.kronsum(across, along) + diagonal * scipy.sparse.eye(np.prod(shape))).tocsr()


def solver_of(matrix, chosen):
    partition = scattered(matrix.shape[0])
    return partition, PetscSolver(
        partition, petsc_matrix(partition, partition, matrix[partition.own]), chosen, 1e-10
    )


def check_solves(matrix, partition, solve):
    loads = np.random.default_rng(0).random((3, matrix.shape[0]))
    for transpose, dense in (False, matrix.toarray()), (True, matrix.T.toarray()):
        found = partition.whole(solve(partition.part(loads), transpose))
        assert relative(found, np.linalg.solve(dense, loads.T).T) < 1e-7


@contextmanager
def petsc_options(**options):
    database = PETSc.Options("dolfhjb_")
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            database.delValue(name)


def test_parts_with_a_tail_reduce_as_the_whole_rows_do():
    partition = scattered(9).with_tail(2)
    rows = np.random.default_rng(0).standard_normal((3, 11))
    parts = partition.part(rows)
    assert np.array_equal(partition.whole(parts), rows)
    assert partition.products(parts, parts) == pytest.approx(rows @ rows.T)
    assert partition.largest(np.abs(parts)) == pytest.approx(np.abs(rows).max(axis=1))
    rows[1, 4] = np.nan
    assert partition.are_finite(partition.part(rows)).tolist() == [True, False, True]
    assert not np.isfinite(partition.largest(partition.part(rows))[1])


@pytest.mark.parametrize("count", [3, 14])
def test_split_rows_are_made_orthonormal_as_whole_ones_are(count):
    partition = scattered(9).with_tail(2)
    rows = np.random.default_rng(0).standard_normal((count, 11))
    found = partition.whole(partition.orthonormal(partition.part(rows)))
    assert np.abs(found @ np.linalg.qr(rows.T)[0]) == pytest.approx(np.eye(min(count, 11)), abs=1e-10)
    assert np.array_equal(partition.picked(partition.part(rows), np.array([1, 10])), rows[:, [1, 10]])


def test_a_split_matrix_multiplies_as_the_whole_does():
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random(11, 8, 0.4, "csr", random_state=0)
    rows, columns = scattered(11), scattered(8)
    split = SplitMatrix(rows, columns, matrix[rows.own])
    x, y = random.random((2, 8)), random.random((2, 11))
    assert rows.whole(split.times(columns.part(x))) == pytest.approx(x @ matrix.T)
    assert columns.whole(split.times(rows.part(y), True)) == pytest.approx(y @ matrix)


def test_shares_add_up_to_the_matrix():
    matrix = scipy.sparse.random(12, 12, 0.5, "csr", random_state=0)
    assert COMM.allreduce(share_of(scattered(10), matrix).toarray()) == pytest.approx(matrix.toarray())
    partition = scattered(12)
    own_rows = own_rows_of(partition, share_of(partition, matrix))
    assert own_rows.toarray() == pytest.approx(matrix.toarray()[partition.own])


def test_a_halo_reads_and_adds_to_the_entries_of_other_ranks():
    partition = scattered(20)
    halo = Halo(partition, np.arange(20) % 3 == COMM.rank)
    rows = np.random.default_rng(0).random((2, 20))
    local = halo.read(partition.part(rows))
    assert np.array_equal(local, rows[:, halo.entries])
    holders = COMM.allreduce(np.isin(np.arange(20), halo.entries).astype(int))
    assert partition.whole(halo.add(local)) == pytest.approx(holders * rows)


@pytest.mark.parametrize("drift", [0.0, 0.3])
@pytest.mark.parametrize(("size", "dimension"), [(600, 2), (10**5, 2), (10**6, 3)])
def test_every_method_solves(size, dimension, drift):
    matrix = grid_matrix(4.2, drift)
    for method in methods.methods_for(size, dimension, not drift, COMM.size):
        partition, solver = solver_of(matrix, [method])
        check_solves(matrix, partition, solver.solve)


def test_a_bad_row_is_kept_apart():
    partition, solver = solver_of(grid_matrix(4.2), methods.methods_for(10**5, 2, True, COMM.size))
    loads = np.ones((3, 600)) * [[1.0], [1e300], [0.0]]
    loads[0, 3] = np.inf
    found = partition.whole(solver.solve(partition.part(loads)))
    assert np.isfinite(found).sum(axis=1).tolist() == [0, 600, 600]


def test_a_method_that_fails_gives_way_to_the_next():
    indefinite = grid_matrix(1.3)
    partition, solver = solver_of(indefinite, methods.methods_for(10**5, 2, True, COMM.size))
    check_solves(indefinite, partition, solver.solve)


def test_a_slow_krylov_method_gives_way_to_factors():
    partition, solver = solver_of(grid_matrix(4.001), methods.methods_for(10**5, 2, True, COMM.size))
    solver.solve(partition.part(np.random.default_rng(0).standard_normal((50, 600))))
    assert solver._methods[0].options["pc_type"] == ("cholesky" if COMM.size == 1 else "asm")


def test_the_users_solver_is_taken_and_its_failure_is_named():
    matrix = grid_matrix(4.2)
    with petsc_options(ksp_type="cg", pc_type="jacobi", ksp_max_it=2):
        partition, solver = solver_of(matrix, methods.methods_for(600, 2, True, COMM.size))
        with pytest.raises(dolfhjb.SolverError, match=r"cg with jacobi gave DIVERGED_(MAX_IT|ITS)"):
            solver.solve(partition.part(np.ones((1, 600))))


def saddle_point():
    constraints = scipy.sparse.random(60, 600, 0.02, "csr", random_state=0) + scipy.sparse.eye(60, 600)
    return scipy.sparse.bmat([[grid_matrix(4.2, 0.2), constraints.T], [constraints, None]], "csr")


@pytest.mark.skipif(not methods.pivoting_methods(), reason="PETSc has no MUMPS")
class TestMumps:
    @pytest.fixture(autouse=True)
    def for_any_size(self, monkeypatch):
        monkeypatch.setattr(lu, "_MOST_FOR_SUPERLU", 0)

    def test_a_saddle_point_is_solved(self):
        partition = scattered(660)
        check_solves(saddle_point(), partition, lu.SparseFactors(saddle_point(), partition, 600).solve)

    def test_a_field_split_may_take_its_place(self):
        partition = scattered(660)
        blocks = {f"fieldsplit_{name}_pc_type": "jacobi" for name in ("differential", "algebraic")}
        schur = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
        with petsc_options(ksp_type="fgmres", pc_type="fieldsplit", **schur, **blocks):
            check_solves(saddle_point(), partition, lu.SparseFactors(saddle_point(), partition, 600).solve)

    def test_a_singular_matrix_is_named(self):
        with pytest.raises(dolfhjb.SolverError, match="singular"):
            lu.SparseFactors(scipy.sparse.kron(scipy.sparse.eye(9), np.ones((2, 2))), scattered(18)).solve(
                scattered(18).part(np.ones((1, 18)))
            )

    def test_too_little_workspace_is_retried(self):
        """Tiny pivots are delayed, which MUMPS's analysis cannot foresee."""
        matrix = grid_matrix(1e-9, shape=(40, 41))
        options = {"mat_mumps_icntl_14": 0, "mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 0.5}
        starved = methods.Method(methods.pivoting_methods()[0].options | options)
        partition, solver = solver_of(matrix, [starved, methods.pivoting_methods()[-1]])
        check_solves(matrix, partition, solver.solve)
        assert "workspace" in solver._failures[0]
