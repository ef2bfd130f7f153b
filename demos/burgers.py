#!/usr/bin/env python3
"""Viscous Burgers with an unstable reaction, written in UFL on P2 elements.

y_t = y y_x + 0.2 y_xx + 1.5 y exp(-0.1 y) + u on (-0.5, -0.2),  y(-1) = y(1) = 0,

with the running cost (|y|^2 + 0.1 u^2) / 2. The problem is from github.com/Tenavi/HJB_NN.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import dolfhjb

from dolfinx import fem, mesh  # isort: skip

DT, HORIZON = 0.05, 8.0


class Burgers(dolfhjb.FormModel):
    controls = dolfhjb.Box(-20.0, 20.0)
    discount = 0.0

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)[0]
        actuator = ufl.conditional(ufl.And(x > -0.5, x < -0.2), 1.0, 0.0)
        growth = y * y.dx(0) + 1.5 * y * ufl.exp(-0.1 * y) + u[0] * actuator
        return (growth * v - 0.2 * y.dx(0) * v.dx(0)) * ufl.dx

    def cost(self, y, u, t):
        return (y**2 + 0.1 * u[0] ** 2 / 2) / 2 * ufl.dx  # the interval has length 2


def make_model(cells=40):
    interval = mesh.create_interval(MPI.COMM_WORLD, cells, [-1.0, 1.0])
    V = fem.functionspace(interval, ("Lagrange", 2))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[0]), 1.0))
    return Burgers(V, bcs=[fem.dirichletbc(np.float64(0.0), ends, V)])


def make_start(model):
    return model.state(lambda x: -2 * np.sin(np.pi * x[0]))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/burgers"), metavar="DIR")
    output = parser.parse_args(argv).output

    model = make_model()
    start = make_start(model)
    controller = dolfhjb.solve(model, [start], dt=DT, horizon=HORIZON)
    run = dolfhjb.simulate(model, controller, start, HORIZON)
    idle = dolfhjb.simulate(model, lambda y, t: 0.0, start, HORIZON, dt=DT)
    assessment = dolfhjb.assess(model, controller, [start])

    output.mkdir(parents=True, exist_ok=True)
    dolfhjb.plot_state(model, run, output / "controlled.png")
    dolfhjb.plot_state(model, idle, output / "uncontrolled.png")
    dolfhjb.plot_controls(run, output / "controls.png")
    dolfhjb.plot_costs({"feedback": run, "uncontrolled": idle}, output / "costs.png", log=True)
    summary = {"cost": run.cost, "uncontrolled_cost": idle.cost, "optimal_cost": float(assessment.optimum[0])}
    if model.comm.rank == 0:
        (output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(f"{assessment}\nUncontrolled cost {idle.cost:.6g}. Figures are in {output}.")
    return summary


if __name__ == "__main__":
    main()
