#!/usr/bin/env python3
"""Prey a and predators b in a closed square, steered to their unstable coexistence by harvesting.

a_t = 0.05 Laplace a + a (1 - a) - a b / (a + 0.3)
b_t = 0.02 Laplace b + 2 a b / (a + 0.3) - 0.8 b - h b

The harvest rate h is u_1 in the western half and u_2 in the eastern. A negative rate means stocking. Left
alone, the two populations swing round (0.2, 0.4) for ever.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import dolfhjb

from dolfinx import fem, mesh  # isort: skip

DT, HORIZON = 0.25, 25.0
SPECIES = ["prey", "predators"]


class PredatorPrey(dolfhjb.FormModel):
    controls = dolfhjb.Box([-0.2, -0.2], [0.5, 0.5])
    discount = 0.05

    def dynamics(self, y, u, t, v):
        a, b = y[0], y[1]
        eaten = a * b / (a + 0.3)
        harvest = ufl.conditional(ufl.SpatialCoordinate(self.V.mesh)[0] < 0.5, u[0], u[1])
        prey = (a * (1 - a) - eaten) * v[0] - 0.05 * ufl.inner(ufl.grad(a), ufl.grad(v[0]))
        predators = (2 * eaten - 0.8 * b - harvest * b) * v[1] - 0.02 * ufl.inner(ufl.grad(b), ufl.grad(v[1]))
        return (prey + predators) * ufl.dx(degree=2)

    def cost(self, y, u, t):
        excess = y - ufl.as_vector([0.2, 0.4])
        return (ufl.inner(excess, excess) + 0.1 * ufl.inner(u, u)) * ufl.dx


def make_model(cells=10):
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return PredatorPrey(fem.functionspace(square, ("Lagrange", 1, (2,))))


def make_start(model):
    return model.state(lambda x: [0.4 + 0.2 * np.cos(np.pi * x[0]), 0.3 + 0.15 * np.cos(np.pi * x[1])])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/two_species"), metavar="DIR")
    output = parser.parse_args(argv).output

    model = make_model()
    start = make_start(model)
    controller = dolfhjb.solve(model, [start], dt=DT, horizon=HORIZON)
    run = dolfhjb.simulate(model, controller, start, HORIZON)
    idle = dolfhjb.simulate(model, lambda y, t: 0.0, start, HORIZON, dt=DT)
    assessment = dolfhjb.assess(model, controller, [start])

    output.mkdir(parents=True, exist_ok=True)
    dolfhjb.plot_state(model, run, output / "controlled.png", labels=SPECIES)
    dolfhjb.plot_state(model, idle, output / "uncontrolled.png", labels=SPECIES)
    dolfhjb.plot_controls(run, output / "controls.png", labels=["west", "east"])
    dolfhjb.plot_costs({"feedback": run, "uncontrolled": idle}, output / "costs.png")
    summary = {"cost": run.cost, "uncontrolled_cost": idle.cost, "optimal_cost": float(assessment.optimum[0])}
    if model.comm.rank == 0:
        (output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(f"{assessment}\nUncontrolled cost {idle.cost:.6g}. Figures are in {output}.")
    return summary


if __name__ == "__main__":
    main()
