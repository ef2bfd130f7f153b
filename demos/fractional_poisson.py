#!/usr/bin/env python3
"""The fractional Poisson problem on the unit disc, on uniform meshes and on meshes graded to the boundary.

(-Laplace)^s u = 1 in the disc,  u = 0 outside,  has the solution u = (1 - |x|^2)^s / (4^s Gamma(1 + s)^2).
The error in the energy norm falls as h^(1/2) on uniform meshes, and nearly as h on graded ones.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import dolfhjb

# isort: split
import dolfinx.fem.petsc  # after MPI, as the binary wheel needs
import ufl
from petsc4py import PETSc

GRADINGS = {"uniform": 1, "graded": 2}


def make_disc(rings, grading=1):
    """A square of crossed cells, bent into the disc. Ring k has the radius 1 - (1 - k / rings)^grading."""
    corners = [np.array([-1.0, -1.0]), np.array([1.0, 1.0])]
    crossed = dolfinx.mesh.DiagonalType.crossed
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, [2 * rings] * 2, diagonal=crossed)
    x = mesh.geometry.x
    radius = 1 - (1 - abs(x).max(axis=1)) ** grading
    x *= (radius / np.maximum(np.linalg.norm(x, axis=1), 1e-300))[:, None]
    return mesh


def make_space(mesh):
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 1))


def solve(V, s):
    """The integral of the discrete solution on a mesh of the unit ball, and the number of CG iterations."""
    load = dolfinx.fem.petsc.assemble_vector(dolfinx.fem.form(ufl.TestFunction(V) * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    points = V.tabulate_dof_coordinates()[: load.local_size]
    load.array[np.linalg.norm(points, axis=1) > 1 - 1e-12] = 0.0

    A = dolfhjb.fractional_stiffness(V, s, compressed=True)
    preconditioner = dolfhjb.fractional_preconditioner(A)
    solver = PETSc.KSP().create(V.mesh.comm)
    solver.setType("cg")
    solver.setPC(preconditioner)
    solver.setTolerances(rtol=1e-8)
    u = A.createVecRight()
    solver.solve(load, u)

    result = u.dot(load), solver.getIterationNumber()
    for petsc_object in (solver, preconditioner, A, u, load):
        petsc_object.destroy()
    return result


def exact_integral(n, s):
    """Of the solution on the unit ball in n dimensions."""
    gamma = math.gamma
    return math.pi ** (n / 2) * gamma(n / 2) / (4**s * gamma(n / 2 + s) * gamma(n / 2 + s + 1))


def study(s, rings, grading):
    table = {"h": [], "dofs": [], "error": [], "iterations": []}
    for count in rings:
        V = make_space(make_disc(count, grading))
        integral, iterations = solve(V, s)
        # By Galerkin orthogonality, the energy of the error is what the integral falls short by.
        error = math.sqrt(1 - integral / exact_integral(2, s))
        row = 1 / count, V.dofmap.index_map.size_global, error, iterations
        for column, value in zip(table.values(), row, strict=True):
            column.append(value)
    table["rate"] = np.polyfit(np.log(table["h"][-2:]), np.log(table["error"][-2:]), 1)[0]
    return table


def plot(tables, s, path):
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, table in tables.items():
        h, error, rate = np.array(table["h"]), table["error"], GRADINGS[name] / 2
        (line,) = axes.loglog(h, error, "o-", label=f"{name}, rate {table['rate']:.2f}")
        axes.loglog(
            h, 0.8 * error[-1] * (h / h[-1]) ** rate, ":", color=line.get_color(), label=f"$h^{{{rate:g}}}$"
        )
    axes.set_xticks(h, [f"1/{1 / step:.0f}" for step in h])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="mesh size $h$", ylabel="relative error in the energy norm")
    axes.set_title(f"Fractional Poisson problem on the disc, $s = {s:g}$")
    axes.legend()
    figure.savefig(path, dpi=150)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/fractional_poisson"), metavar="DIR")
    parser.add_argument("--s", type=float, default=0.5, help="the order, between 0 and 1 (default: 0.5)")
    parser.add_argument("--levels", type=int, choices=range(2, 7), default=4, help="meshes (default: 4)")
    options = parser.parse_args(argv)

    rings = [3 * 2**level for level in range(options.levels)]
    tables = {name: study(options.s, rings, grading) for name, grading in GRADINGS.items()}
    if MPI.COMM_WORLD.rank == 0:
        print(f"{'mesh':8} {'dofs':>7} {'error':>8} {'CG iterations':>14}")
        for name, table in tables.items():
            for dofs, error, iterations in zip(
                table["dofs"], table["error"], table["iterations"], strict=True
            ):
                print(f"{name:8} {dofs:7} {error:8.4f} {iterations:14}")
            print(f"{name:8} {'rate':>7} {table['rate']:8.2f}")
        options.output.mkdir(parents=True, exist_ok=True)
        plot(tables, options.s, options.output / "convergence.png")
        (options.output / "summary.json").write_text(json.dumps({"s": options.s, **tables}, indent=2))
        print(f"Wrote convergence.png and summary.json to {options.output}")
    return tables


if __name__ == "__main__":
    main()
