#!/usr/bin/env python3
"""A plucked steel wire, brought to rest by two weak electromagnets. Everything is in SI units.

w_t = v,  mu v_t = T (w + eta v)_xx - c v + u_1 q_1 + u_2 q_2,  w = 0 at both ends,

for the displacement w and the velocity v. Magnet i spreads the force u_i evenly over 5 cm. The running cost
is the mean square of w, plus a small price on the forces. Left alone, the wire rings at 99 Hz for seconds.
The magnets saturate for several periods, so the clipped linear regulator (LQR) costs well over the optimum.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import dolfhjb

from dolfinx import fem, mesh  # isort: skip

LENGTH, TENSION = 1.0, 60.0  # m, N
DENSITY = 7850 * np.pi * 0.25e-3**2  # mu in kg/m, for a diameter of 0.5 mm
DRAG, VISCOSITY = 2e-3, 2e-6  # c in N s/m^2 from the air, and eta in s from within the steel
MAGNETS, WIDTH, FORCE = (0.15, 0.6), 0.05, 0.03  # their left ends and width in m, their largest force in N
PRICE = 1e-6  # m^2/N^2
PLUCK_AT, PLUCK_BY = 0.3, 2e-3  # m
CELLS, DT, HORIZON = 40, 2.5e-4, 0.05  # the times in s


class Wire(dolfhjb.FormModel):
    controls = dolfhjb.Box([-FORCE, -FORCE], [FORCE, FORCE])
    discount = 0.0

    def mass(self, y, v):
        return (y[0] * v[0] + DENSITY * y[1] * v[1]) * ufl.dx

    def dynamics(self, y, u, t, v):
        displacement, velocity = y[0], y[1]
        x = ufl.SpatialCoordinate(self.V.mesh)[0]
        load = sum(
            ufl.conditional(ufl.And(x > left, x < left + WIDTH), 1 / WIDTH, 0.0) * u[i]
            for i, left in enumerate(MAGNETS)
        )
        pull = TENSION * (displacement + VISCOSITY * velocity).dx(0)
        return (velocity * v[0] + (load - DRAG * velocity) * v[1] - pull * v[1].dx(0)) * ufl.dx

    def cost(self, y, u, t):
        return (y[0] ** 2 + PRICE * ufl.inner(u, u)) / LENGTH * ufl.dx


def make_model():
    interval = mesh.create_interval(MPI.COMM_WORLD, CELLS, [0.0, LENGTH])
    V = fem.functionspace(interval, ("Lagrange", 1, (2,)))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.0) | np.isclose(x[0], LENGTH))
    return Wire(V, bcs=[fem.dirichletbc(np.zeros(2), ends, V)])


def make_start(model):
    return model.state(lambda x: [np.interp(x[0], [0, PLUCK_AT, LENGTH], [0, PLUCK_BY, 0]), 0 * x[0]])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/vibration"), metavar="DIR")
    output = parser.parse_args(argv).output

    model = make_model()
    start = make_start(model)
    controller = dolfhjb.solve(model, [start], dt=DT, horizon=HORIZON)
    run = dolfhjb.simulate(model, controller, start, HORIZON)
    clipped = dolfhjb.simulate(model, dolfhjb.lqr(model, 0 * start), start, HORIZON, dt=DT)
    idle = dolfhjb.simulate(model, lambda y, t: 0.0, start, HORIZON, dt=DT)
    assessment = dolfhjb.assess(model, controller, [start])

    output.mkdir(parents=True, exist_ok=True)
    fields, forces = ["displacement (m)", "velocity (m/s)"], ["left magnet (N)", "right magnet (N)"]
    dolfhjb.plot_state(model, run, output / "controlled.png", labels=fields)
    dolfhjb.plot_state(model, idle, output / "uncontrolled.png", labels=fields)
    dolfhjb.plot_controls({"feedback": run, "clipped LQR": clipped}, output / "controls.png", labels=forces)
    dolfhjb.plot_costs({"feedback": run, "clipped LQR": clipped, "uncontrolled": idle}, output / "costs.png")
    summary = {
        "cost": run.cost,
        "optimal_cost": float(assessment.optimum[0]),
        "lqr_cost": clipped.cost,
        "uncontrolled_cost": idle.cost,
    }
    if model.comm.rank == 0:
        (output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(f"{assessment}\nClipped LQR costs {clipped.cost:.6g}, and no control {idle.cost:.6g}.")
        print(f"Figures are in {output}.")
    return summary


if __name__ == "__main__":
    main()
