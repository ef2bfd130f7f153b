"""Whole jobs under mpirun, seen from outside."""

import json
import re
from pathlib import Path

import folders
import pytest

FOLDERS = [str(folders.SUPPORT), str(Path(__file__).parents[1] / "demos")]
PREAMBLE = f"""
import sys
sys.path[:0] = {FOLDERS!r}
import json, dolfhjb, problems
comm = dolfhjb.ControlledModel.comm
"""

COSTS = """
import test2_target, test3_nonlinear
costs = []
paper = dolfhjb.ShepardIteration(grid_dt=0.1, grid_controls=3, iteration_controls=3, theta=[0.05, 0.1])
for demo in (test2_target, test3_nonlinear):
    model = demo.make_model(31)
    start = demo.make_start(model)
    for method in (None, paper):
        controller = dolfhjb.solve(model, [start, start + 0.02], dt=0.1, horizon=4, method=method)
        costs.append(dolfhjb.simulate(model, controller, start + 0.01, 4, noise=1e-4, seed=0).cost)
if comm.rank == 0:
    print(json.dumps(costs))
"""

KILLED = """
import os
from dolfhjb.hjb.controller import Controller
save = Controller.save
def save_and_die(self, path):
    save(self, path)
    if self.statistics["rounds"] == int(sys.argv[2]) and not self.converged:
        comm.bcast(None)
        os._exit(9)
Controller.save = save_and_die
model, x = problems.heat(30, bound=1.0, discount=0.5)
starts = [x * (1 - x), x**2 * (1 - x)]
controller = dolfhjb.solve(model, starts, dt=0.05, horizon=2, checkpoint=sys.argv[1])
if comm.rank == 0:
    print(json.dumps([controller.value(0.9 * starts[0]), controller.statistics["nodes"]]))
"""

BROKEN = """
class Broken(problems.Linear):
    calls = 0
    def rhs(self, y, u, t):
        self.calls += 1
        if comm.rank == 1 and self.calls > 50:
            raise KeyError("my callback broke")
        return super().rhs(y, u, t)
dolfhjb.solve(Broken(), [[1, 0], [0, 1]], dt=0.1, horizon=2)
"""

REPEATED = """
import contextlib, gc, ufl, dolfinx, numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from dolfhjb.fem.compat import create_mesh, forget_old_forms, function_space
from dolfhjb.systems import fem_system
from dolfhjb.discrete import stepping
fem_system.WHOLE_LIMIT = stepping.DENSE_LIMIT = 0  # the path of large models, which holds PETSc objects
class Reaction(dolfhjb.FormModel):
    controls, discount, fractional_order = dolfhjb.Box(-1, 1), 2.0, 0.5
    def dynamics(self, y, u, t, v):
        return (u[0] - y**3) * v * ufl.dx
    def cost(self, y, u, t):
        return (y**2 + u[0] ** 2) * ufl.dx
def solve():
    own = slice(0 if comm.rank else None)
    cells, points = np.arange(6)[:, None] + [0, 1], np.linspace(0, 1, 7)[:, None]
    # Not dolfinx's own interval, whose partitioner may leak a communicator.
    V = function_space(create_mesh(comm, cells[own], points[own]), ("Lagrange", 1))
    ends = dolfinx.fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.49)
    model = Reaction(V, [dolfinx.fem.dirichletbc(PETSc.ScalarType(0), ends, V)])
    dolfhjb.solve(model, model.state(1.0), dt=0.2, horizon=1, method=dolfhjb.QuadraticShepard(max_rounds=1))
def communicators_in_use():
    # MPICH runs out after 2048. Open MPI hands out the lowest free number.
    spare = []
    with contextlib.suppress(MPI.Exception):
        while len(spare) < (2100 if "MPICH" in MPI.Get_library_version() else 200):
            spare.append(comm.Dup())
    count = 2048 - len(spare) if len(spare) > 200 else spare[-1].py2f()
    for one in spare:
        one.Free()
    return count
counts = []
for _ in range(int(sys.argv[1])):
    solve()
    forget_old_forms()
    gc.collect()
    PETSc.garbage_cleanup(comm)
    counts.append(communicators_in_use())
assert counts[-1] <= counts[1], counts
PETSc.Log.view()
"""


def test_costs_are_the_same_on_one_two_and_three_ranks(launch):
    one, two, three = (
        json.loads(launch("-c", PREAMBLE + COSTS, ranks=n, timeout=400).stdout) for n in (1, 2, 3)
    )
    assert two == pytest.approx(one, rel=1e-6)
    assert three == pytest.approx(one, rel=1e-6)


@pytest.mark.slow
def test_a_killed_solve_resumes_on_another_number_of_ranks(launch, tmp_path):
    whole = json.loads(launch("-c", PREAMBLE + KILLED, tmp_path / "whole.npz", -1, ranks=None).stdout)
    assert launch("-c", PREAMBLE + KILLED, tmp_path / "cut.npz", 1, ranks=2, check=False).returncode
    # A fresh solve would pass through round 1 again, and die there.
    resumed = json.loads(launch("-c", PREAMBLE + KILLED, tmp_path / "cut.npz", 1, ranks=3).stdout)
    assert resumed == pytest.approx(whole, rel=1e-6)


def test_an_exception_on_one_rank_ends_the_job_with_its_message(launch):
    job = launch("-c", PREAMBLE + BROKEN, ranks=3, check=False)
    assert job.returncode
    assert "my callback broke" in job.stderr


@pytest.mark.slow
def test_repeated_solves_leak_neither_petsc_objects_nor_communicators(launch):
    def alive(solves):
        log = launch("-c", PREAMBLE + REPEATED, solves, env={"PETSC_OPTIONS": "-log_view :/dev/null"}).stdout
        counts = re.findall(
            r"^ *(Matrix|Vector|Krylov Solver|Preconditioner) +(\d+) +(\d+)", log, re.MULTILINE
        )
        return {kind: int(made) - int(destroyed) for kind, made, destroyed in counts}

    few, many = alive(2), alive(5)
    assert "Krylov Solver" in few
    assert many == few


def test_a_job_ends_although_one_rank_still_holds_a_matrix(launch):
    script = """
import dolfinx
from dolfhjb.fem.compat import function_space
V = function_space(dolfinx.mesh.create_unit_interval(comm, 8), ("Lagrange", 1))
matrix = dolfhjb.fractional_stiffness(V, 0.5)
if comm.rank == 0:
    matrix.incRef()
matrix.destroy()
dolfhjb.fractional_stiffness(V, 0.5).destroy()
print("done ", end="")  # one write, which the other rank cannot split
"""
    assert launch("-c", PREAMBLE + script, timeout=60).stdout.split() == ["done"] * 2


def test_ranks_keep_to_one_blas_thread(launch):
    script = (
        "import threadpoolctl as t; print(max(pool['num_threads'] for pool in t.threadpool_info()), end='')"
    )
    unset = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"])
    assert launch("-c", PREAMBLE + script, ranks=2, env=unset).stdout == "11"


def test_a_progress_bar_shows_under_mpirun_on_a_terminal_only(launch, tmp_path):
    (tmp_path / "work.py").write_text("""
import time, dolfhjb
from dolfhjb._support.progress import Progress
with Progress(dolfhjb.ControlledModel.comm, "busy", 1) as bar:
    time.sleep(1.1)
    bar.update()
""")
    command = ["sh", "-c", "stty cols 80 rows 24; mpirun -n 2 python work.py"]
    assert (
        launch("-c", f"import pty; pty.spawn({command!r})", ranks=None, cwd=tmp_path).stdout.count("busy")
        == 1
    )
    assert "busy" not in launch("work.py", cwd=tmp_path).stderr
