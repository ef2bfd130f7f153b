#!/usr/bin/env python3
"""The time and the memory from a mesh to a controller, for one large model. Run it under mpirun too.

block, limited_block   a radiating steel block in 3D. 21 cells give 27,434 unknowns, 36 give 132,349,
                       and 57 give 513,590
allen_cahn, reaction   reaction and diffusion in 2D, with 101,761 and 22,801 unknowns
fractional             the demo on the L-shape, with 12,033 unknowns
cantilever             elastodynamics in 3D, with 2,400 unknowns

A first run with few cells fills the caches of compiled forms.
"""

import argparse
import logging
import resource
import time

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from large_problems import COMM, PROBLEMS

import dolfhjb


def plain_loop(model, start, dt, horizon):
    """What a user's own simulation takes: implicit Euler steps in dolfinx, under a square wave."""
    y = model.function(start)
    before = y.copy()
    v = ufl.TestFunction(model.V)
    u = fem.Constant(model.V.mesh, model.controls.upper.copy())
    residual = model.mass((y - before) / dt, v) - model.dynamics(y, u, 0.0, v)
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-4, "snes_rtol": 1e-4}
    options["snes_linesearch_type"] = "none"
    problem = NonlinearProblem(residual, y, petsc_options_prefix="plain_", petsc_options=options)
    for k in range(round(horizon / dt)):
        u.value[:] = model.controls.upper / (4 if k // 30 % 2 else 1)
        problem.solve()
        before.x.array[:] = y.x.array


def report(name, value):
    if COMM.rank == 0:
        print(f"{name:24}{value}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("cells", type=int, nargs="?", help="across the mesh")
    parser.add_argument("--plain", action="store_true", help="time one plain simulation of the block instead")
    parser.add_argument("--gap", action="store_true", help="also find the full model's open-loop optimum")
    options = parser.parse_args()
    logging.basicConfig(format="%(relativeCreated)8d ms  %(message)s")
    logging.getLogger("dolfhjb").setLevel(logging.INFO)

    began = time.perf_counter()
    build = PROBLEMS[options.problem]
    model, starts, dt, horizon = build(options.cells) if options.cells else build()
    if options.plain:
        plain_loop(model, starts[0], dt, horizon)
    else:
        controller = dolfhjb.solve(model, starts, dt=dt, horizon=horizon)
        report("verdict", controller.statistics["shortfall"] or "converged")
    seconds = max(COMM.allgather(time.perf_counter() - began))
    peak = max(COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024))
    report("problem", f"{options.problem}, {len(starts[0]):,} unknowns, {COMM.size} rank(s)")
    report("time", f"{seconds:.1f} s")
    report("peak memory of a rank", f"{peak / 1e9:.2f} GB")
    if options.gap and not options.plain:
        report("gap", f"{dolfhjb.assess(model, controller, starts[:1]).gap[0]:.4%}")


if __name__ == "__main__":
    main()
