#!/usr/bin/env python3
"""Time and memory of fractional_stiffness at its default tolerance, on one core for each rank.

Each job runs in a process of its own, on fresh memory, after a small one that loads the kernels. Beside it
stands the time of numpy.linspace(1, 2, 10**6) ** -1.75. The dofs include those on the boundary.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"
sys.path.insert(0, str(Path(__file__).parents[1] / "meshes"))

# shape, cells along a radius or an axis, and the kind of matrix
JOBS = {
    "interval": ("interval", 4096, "dense"),
    "disc-3k": ("disc", 32, "dense"),
    "disc-12k": ("disc", 64, "dense"),
    "ball-3k": ("ball", 15, "dense"),
    "compressed-12k": ("disc", 64, "compressed"),
    "compressed-49k": ("disc", 128, "compressed"),
    "compressed-196k": ("disc", 256, "compressed"),
    "compressed-ball": ("octants", 16, "compressed"),
    "spectral-100k": ("disc", 183, "spectral"),
}


def make_space(comm, shape, count):
    import dolfinx
    import make_meshes
    import numpy as np
    from scipy.spatial import Delaunay

    from dolfhjb.fem import compat

    given = slice(None) if comm.rank == 0 else slice(0)  # rank 0 hands dolfinx all of a mesh
    if shape == "interval":
        mesh = dolfinx.mesh.create_interval(comm, count, [-1.0, 1.0])
    elif shape == "disc":
        rings = [k / count * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, count + 1)]
        points = np.concatenate([[0j], *rings]).view(float).reshape(-1, 2)
        mesh = compat.create_mesh(comm, Delaunay(points).simplices[given], points[given])
    elif shape == "octants":  # a ball too, in which each shell of the cube moves radially onto a sphere
        points, cells = make_meshes.cube(count, 3)
        x = np.rint(count * points)
        points = x * (abs(x).max(axis=1) / np.linalg.norm(x, axis=1).clip(1) / count)[:, None]
        mesh = compat.create_mesh(comm, cells[given], points[given])
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, count, count, count + 1)
        mesh.geometry.x[:] = make_meshes.rounded(2 * mesh.geometry.x - 1)
    return compat.function_space(mesh, ("Lagrange", 1))


def best_time(task, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(job, s, tol):
    import numpy as np
    from mpi4py import MPI

    import dolfhjb

    def matrix(V):
        if kind == "spectral":
            return dolfhjb.spectral_stiffness(V, s)
        return dolfhjb.fractional_stiffness(V, s, tol=tol, compressed=compressed)

    comm = MPI.COMM_WORLD
    shape, count, kind = JOBS[job]
    compressed = kind == "compressed"
    matrix(make_space(comm, shape, {"interval": 512, "disc": 12, "ball": 2, "octants": 2}[shape])).destroy()
    V = make_space(comm, shape, count)
    dofs = V.dofmap.index_map.size_global
    comm.Barrier()
    start = time.perf_counter()
    A = matrix(V)
    result = {"time": time.perf_counter() - start, "dofs": dofs}
    result["peak"] = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, MPI.MAX)
    result["bytes"] = 8 * dofs**2 if kind == "dense" else float("nan")
    if compressed:
        result["bytes"] = comm.allreduce(A.getPythonContext().nbytes)

    b, x = A.createVecs()
    b.set(1.0)
    result["product"] = best_time(lambda: A.mult(b, x), 10)
    result["iterations"] = iterations(A, b, x) if compressed else "-"
    A.destroy()
    result["calibration"] = best_time(lambda: np.linspace(1, 2, 10**6) ** -1.75, 20)
    if comm.rank == 0:
        print(json.dumps(result))


def iterations(A, b, x):
    from petsc4py import PETSc

    import dolfhjb

    solver, preconditioner = PETSc.KSP().create(A.comm), dolfhjb.fractional_preconditioner(A)
    solver.setType("cg")
    solver.setPC(preconditioner)
    solver.setTolerances(rtol=1e-8)
    solver.solve(b, x)
    count = solver.getIterationNumber()
    solver.destroy()
    preconditioner.destroy()
    return count


def launch(job, ranks, options):
    command = [sys.executable, __file__, job, "--here", "--s", str(options.s)]
    command += ["--tol", str(options.tol)] if options.tol else []
    if ranks > 1:
        programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=programs) or "mpirun", "-n", str(ranks), *command]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)} (default: all)")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2], help="default: 1 2")
    parser.add_argument("--s", type=float, default=0.75)
    parser.add_argument("--tol", type=float)
    parser.add_argument("--here", action="store_true", help="run one job in this process, and print JSON")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job is called {unknown.pop()}")
    if options.here:
        return measure(options.jobs[0], options.s, options.tol)

    print("job             ranks    dofs  time/s speed-up matrix/MB peak/MB", end=" ")
    print("product/ms  CG calib/ms")
    for job in options.jobs or JOBS:
        first = None
        for ranks in options.ranks:
            r = launch(job, ranks, options)
            first = first or r["time"]
            print(
                f"{job:15} {ranks:5} {r['dofs']:7} {r['time']:7.2f} {first / r['time']:8.2f} "
                f"{r['bytes'] / 1e6:9.0f} {r['peak'] / 1e6:7.0f} {r['product'] * 1e3:10.1f} "
                f"{r['iterations']:>3} {r['calibration'] * 1e3:8.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
