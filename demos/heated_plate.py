#!/usr/bin/env python3
"""Two heaters hold an aluminium plate at a set point, from two thermometers. All units are SI.

rho c e T_t = k e Laplace T - 2 h (T - 293) + heaters,    on 20 cm x 10 cm, of thickness e = 5 mm.

The set point steps during the run. The law is not told the coefficient h of the heat loss, and the plant has
a mesh three times as fine as the controller's.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import dolfhjb

from dolfinx import fem, mesh  # isort: skip

DT, HORIZON, ROOM, AREA, THICKNESS = 2.0, 400.0, 293.0, 0.02, 0.005
THERMOMETERS = [[0.07, 0.07], [0.15, 0.03]]


class Plate(dolfhjb.FormModel):
    controls, discount = dolfhjb.Box([0.0, 0.0], [150.0, 150.0]), 1 / 100
    goal, loss = dolfhjb.Parameter(320.0, 380.0), dolfhjb.Parameter(5.0, 30.0)

    def mass(self, y, v):
        return 2.4e6 * THICKNESS * y * v * ufl.dx

    def dynamics(self, y, u, t, v, loss):
        x = ufl.SpatialCoordinate(self.V.mesh)[0]
        heaters = ufl.conditional(abs(x - 0.04) < 0.02, u[0], 0) + ufl.conditional(
            abs(x - 0.15) < 0.03, u[1] / 1.5, 0
        )
        conduction = 200 * THICKNESS * ufl.inner(ufl.grad(y), ufl.grad(v))
        return (heaters / 0.004 * v - 2 * loss * (y - ROOM) * v - conduction) * ufl.dx

    def cost(self, y, u, t, goal):
        return ((y - goal) ** 2 + 1e-4 * ufl.dot(u, u)) / AREA * ufl.dx


def make_model(refinement=1):
    plate = mesh.create_rectangle(
        MPI.COMM_WORLD, [np.zeros(2), np.array([0.2, 0.1])], [10 * refinement, 4 * refinement]
    )
    return Plate(fem.functionspace(plate, ("Lagrange", 1)))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/heated_plate"), metavar="DIR")
    output = parser.parse_args(argv).output

    model, plant = make_model(), make_model(3)
    controller = dolfhjb.solve(model, [model.state(ROOM), model.state(380.0)], dt=DT, horizon=HORIZON)
    unseen = [{"goal": 333.0, "loss": 26.0}, {"goal": 371.0, "loss": 9.0}]
    gaps = [dolfhjb.assess(model, controller, [model.state(300.0)], parameters=one).gap[0] for one in unseen]

    sensors = dolfhjb.Sensors(model, points=THERMOMETERS, noise=0.2)
    law = dolfhjb.output_feedback(controller, sensors, unknown=["loss"])
    parameters = {"goal": lambda t: 340.0 if t < 200 else 365.0, "loss": 24.0}
    run = dolfhjb.simulate(plant, law, plant.state(ROOM), HORIZON, parameters=parameters, seed=0)
    law.save(output / "law.npz")
    law.export_c(output)

    dolfhjb.plot_state(plant, run, output / "temperature.png", snapshots=[20, 190, 220, 400], labels="T in K")
    dolfhjb.plot_controls(run, output / "heaters.png", labels=["left, W", "right, W"])
    dolfhjb.plot_estimates(run, output / "estimates.png")
    summary = {
        "gaps_from_the_state": gaps,
        "cost": run.cost,
        "last_mean_temperature": float(run.y[-20:].mean()),
        "last_estimate_of_the_loss": float(run.estimated_parameters["loss"][-20:].mean()),
    }
    if model.comm.rank == 0:
        (output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(json.dumps(summary, indent=2))
    return summary


if __name__ == "__main__":
    main()
