"""What users' clusters and file systems do: limits, exits, modes, and partitions."""

import os
import stat
import threading

import basix
import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl
from mpi4py import MPI
from scipy.spatial import Delaunay

import dolfhjb
from dolfhjb._support import memory
from dolfhjb.fem import compat
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.hjb import archive, fingerprint

RUN = dolfhjb.Trajectory(np.arange(2.0), np.ones((2, 3)), np.zeros((1, 1)), np.array([0.0, 2.5]))


@pytest.mark.parametrize(
    ("line", "folder", "file"), [("0::", "", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")]
)
def test_the_limit_of_a_slurm_job_is_shared_by_its_tasks_on_this_node(
    tmp_path, monkeypatch, line, folder, file
):
    (task := tmp_path / folder / "slurm/job_7/step_0/task_1").mkdir(parents=True)
    (task / file).write_text("max")
    (task.parents[1] / file).write_text("6000000")
    (tmp_path / "own").write_text(f"9:cpu:/other\n{line}/slurm/job_7/step_0/task_1\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "environ", {"SLURM_NTASKS_PER_NODE": "8"})
    assert memory.memory_per_rank() == 6e6
    os.environ.update(SLURM_STEP_TASKS_PER_NODE="4(x2),3", SLURM_NODEID="2")
    assert memory.memory_per_rank() == 2e6


def test_an_exit_on_one_rank_ends_the_job_unless_it_is_caught(launch):
    script = """
import sys, dolfhjb
from mpi4py import MPI
def give_up():
    if MPI.COMM_WORLD.rank:
        sys.exit("no input")
try:
    give_up()
except SystemExit:
    pass
"""
    launch("-c", script + "MPI.COMM_WORLD.barrier()", timeout=60)
    job = launch("-c", script + "give_up()\nMPI.COMM_WORLD.barrier()", timeout=60, check=False)
    assert job.returncode and "no input" in job.stderr


@pytest.mark.serial
def test_saving_keeps_a_files_mode_and_writes_through_a_pipe(tmp_path):
    (private := tmp_path / "private.npz").touch(0o600)
    RUN.save(private)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = threading.Thread(target=lambda: private.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    RUN.save(pipe)
    reader.join(20)
    assert pipe.is_fifo() and np.load(private)["cost"] == 2.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [("dolfinx.__version__ = '0.8.0'", "this is 0.8.0"), ("PETSc.ScalarType = complex", "has complex128")],
)
def test_a_dolfinx_that_cannot_serve_is_named(launch, change, cause):
    script = f"import dolfhjb, dolfinx; from petsc4py import PETSc; {change}; dolfhjb.FormModel"
    assert cause in launch("-c", script, ranks=None, check=False).stderr


def noisy_square(comm):
    """Coordinates that should tie differ by about the tolerance for ties, as gmsh leaves them."""
    points = np.indices((9, 9)).reshape(2, -1).T / 8
    cells, own = Delaunay(points).simplices, slice(0 if comm.rank else None)
    points += 1e-13 * np.random.default_rng(0).integers(0, 4, points.shape)
    return compat.create_mesh(comm, cells[own], points[own])


class AnyField(dolfhjb.FormModel):
    controls, discount = dolfhjb.Box(-1.0, 1.0), 1.0

    def dynamics(self, y, u, t, v):
        return (u[0] - 1) * ufl.inner(y, v) * ufl.dx

    def cost(self, y, u, t):
        return (ufl.inner(y, y) + u[0] ** 2) * ufl.dx


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 3), ("N1curl", 1), ("RT", 1)])
def test_states_do_not_depend_on_the_ranks(element):
    def field(x):
        return np.sin(3 * x[0] + x[1]) if element[0] == "Lagrange" else np.array([x[1] ** 2, 1 + x[0]])

    split, whole = (
        AnyField(compat.function_space(noisy_square(comm), element))
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert split.state(field) == pytest.approx(state := whole.state(field), abs=1e-10)
    assert split.state(split.function(state)) == pytest.approx(state, abs=1e-10)


class Plate(dolfhjb.FormModel):
    controls, discount = dolfhjb.Box(-1.0, 1.0), 1.0

    def dynamics(self, y, u, t, v):
        return (u[0] * ufl.SpatialCoordinate(self.V.mesh)[0] * v - ufl.dot(ufl.grad(y), ufl.grad(v))) * ufl.dx

    def cost(self, y, u, t):
        return (y**2 + 0.1 * u[0] ** 2) * ufl.dx


def test_a_first_format_file_in_another_order_of_the_state_opens(shared_path, monkeypatch):
    model = Plate(compat.function_space(noisy_square(MPI.COMM_WORLD), ("Lagrange", 1)))
    start, random = model.state(lambda x: x[0] - x[1] ** 2), np.random.default_rng(0)
    controller = dolfhjb.solve(model, [start], dt=0.1, horizon=1)
    to_old = scipy.sparse.diags(random.choice([-1.0, 1.0], len(start))).tocsr()[
        random.permutation(len(start))
    ]
    entries = controller._entries()
    entries |= {name: entries[name] @ to_old.T for name in ("starts", "basis_vectors", "basis_duals")}
    found = fingerprint.fingerprint(controller._request.plant, entries["starts"], 1.0, to_old.T)
    entries |= {"format_version": 1} | {f"model_{name}": part for name, part in found.items()}
    archive.write_entries(shared_path / "old.npz", entries, model.comm)
    monkeypatch.setattr(DofOrder, "as_released", lambda self, version: (to_old, to_old.T.tocsr()))
    assert dolfhjb.load(shared_path / "old.npz", model)(0.9 * start) == pytest.approx(controller(0.9 * start))


@pytest.mark.skipif(not hasattr(basix, "ufl"), reason="older quadrature elements bring no rule")
def test_a_quadrature_elements_rule_serves_all_terms_of_its_integral():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    coefficient = dolfinx.fem.Function(
        compat.function_space(mesh, basix.ufl.quadrature_element("triangle", degree=1))
    )
    coefficient.x.array[:] = 2.0

    class Rough(Plate):
        def cost(self, y, u, t):
            return (coefficient * y**2 + y**4 + ufl.SpatialCoordinate(mesh)[0] ** 3) * ufl.dx

    model = Rough(compat.function_space(mesh, ("Lagrange", 1)))
    state = model.state(lambda x: x[0] + x[1] ** 2)
    expected = dolfinx.fem.assemble_scalar(dolfinx.fem.form(model.cost(model.function(state), None, None)))
    assert model.running_cost(state, 0.0) == pytest.approx(MPI.COMM_WORLD.allreduce(expected), rel=1e-12)
