#!/usr/bin/env python3
"""A steel part is heated as fast as its hottest point and the ramp of its heaters allow. All units are SI.

rho c T_t = div(k grad T) in a section of 16 cm x 6 cm. Two heaters lie on its top, and its whole surface
loses heat by convection and radiation. It is to reach 800 K, and no point may pass 900 K. A heater takes a
minute from zero to full power. Clipped LQR knows neither of the two, and is drawn beside the law.

The second half closes the loop from three thermocouples, which lag by 10 s and are read three samples late.
It reviews that law on a finer mesh, with the conductivity and the heat loss off by 20%, and lets one sensor
fail.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import dolfhjb

from dolfinx import fem, mesh  # isort: skip

DT, HORIZON = 4.0, 1200.0
WIDTH, HEIGHT = 0.16, 0.06
ROOM, GOAL, LIMIT = 293.0, 800.0, 900.0
HEAT_CAPACITY, CONDUCTIVITY = 7850 * 500.0, 35.0
CONVECTION, RADIATION = 10.0, 0.6 * 5.67e-8
#: The middle of each heater, half its width, and the heat flux at full power.
HEATERS, HALF_WIDTH, FULL_FLUX = (0.04, 0.115), 0.025, 5e5
#: One lies 3 mm below each heater, and one in the core.
THERMOCOUPLES = [[0.04, 0.057], [0.115, 0.057], [0.08, 0.03]]


class SteelPart(dolfhjb.FormModel):
    controls = dolfhjb.Actuators(0.0, [1.0, 1.0], rate=1 / 60)
    discount = 1 / 150

    def __init__(self, space, conduction=1.0, loss=1.0):
        """The last two are factors on the conductivity and on the heat loss."""
        super().__init__(space)
        self.conduction = conduction
        self.loss = loss

    def mass(self, y, v):
        return HEAT_CAPACITY * y * v * ufl.dx

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)
        on_top = ufl.conditional(x[1] > HEIGHT - 1e-9, FULL_FLUX, 0)
        heating = sum(
            ufl.conditional(abs(x[0] - middle) < HALF_WIDTH, u[i], 0) for i, middle in enumerate(HEATERS)
        )
        losses = self.loss * (CONVECTION * (y - ROOM) + RADIATION * (y**4 - ROOM**4))
        conduction = self.conduction * CONDUCTIVITY * ufl.inner(ufl.grad(y), ufl.grad(v))
        return (on_top * heating - losses) * v * ufl.ds - conduction * ufl.dx

    def cost(self, y, u, t):
        return ((y - GOAL) ** 2 + 1000 * ufl.dot(u, u)) / (WIDTH * HEIGHT) * ufl.dx

    @dolfhjb.limit(upper=LIMIT, tolerance=1.0)
    def hot_spot(self, y, u, t):
        return y


def make_model(cells=(64, 30), **errors):
    section = mesh.create_rectangle(MPI.COMM_WORLD, [np.zeros(2), np.array([WIDTH, HEIGHT])], list(cells))
    return SteelPart(fem.functionspace(section, ("Lagrange", 1)), **errors)


def thermocouples(model, count=3):
    return dolfhjb.Sensors(model, points=THERMOCOUPLES[:count], noise=0.5, lag=10.0, delay=3 * DT)


def corners(cells):
    """Plants on a finer mesh, at the four corners of 20% in the conductivity and the heat loss."""
    finer = [3 * count // 2 for count in cells]
    return {
        f"conduction {conduction:.0%}, loss {loss:.0%}": make_model(finer, conduction=conduction, loss=loss)
        for conduction, loss in itertools.product([0.8, 1.2], repeat=2)
    }


def run_with_a_fault(model, law, failing, when):
    """From ``when`` on, one thermocouple reads the room. Returns the run, and when the law knew."""
    sensors = thermocouples(model)
    noise = np.random.default_rng(0)
    history = []
    named = []

    def from_readings(y, t):
        true = sensors(y)
        history.append(true if not history else true + (history[-1] - true) * np.exp(-DT / sensors.lag))
        readings = history[max(len(history) - 4, 0)].copy()
        if t >= when:
            readings[failing] = ROOM
        u = law(readings + noise.normal(0.0, sensors.noise), t)
        if law.failed_sensors == [failing]:
            named.append(t)
        return u

    law.reset()
    run = dolfhjb.simulate(model, from_readings, model.state(ROOM), HORIZON / 2, dt=DT)
    return run, min(named, default=None)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/steel_part"), metavar="DIR")
    parser.add_argument("--cells", type=int, nargs=2, default=(64, 30), help="along and across the section")
    options = parser.parse_args(argv)

    model = make_model(options.cells)
    begin = time.perf_counter()
    controller = dolfhjb.solve(model, [model.state(ROOM), model.state(500.0)], dt=DT, horizon=HORIZON)
    seconds = time.perf_counter() - begin
    regulator = dolfhjb.lqr(model, model.state(GOAL))
    start = model.state(330.0)
    runs = {
        "dolfhjb": dolfhjb.simulate(model, controller, start, HORIZON / 2),
        "clipped LQR": dolfhjb.simulate(model, regulator, start, HORIZON / 2, dt=DT),
    }
    controller.save(options.output / "controller.npz")

    labels = ["left heater, share", "right heater, share"]
    dolfhjb.plot_controls(runs, options.output / "heating.png", labels=labels)
    dolfhjb.plot_state(
        model, runs, options.output / "temperature.png", snapshots=[60, 360, 600], labels="T in K"
    )

    law = dolfhjb.output_feedback(controller, thermocouples(model), offset_free=True)
    review = dolfhjb.review(law, [model.state(ROOM)], corners(options.cells))
    review.save(options.output / "review.html")
    faulty, named_at = run_with_a_fault(model, law, failing=0, when=200.0)
    size = law.export_c(options.output, precision="single")

    summary = {
        "unknowns": len(start),
        "seconds": seconds,
        "converged": controller.converged,
        "cost": {name: run.cost for name, run in runs.items()},
        "hottest": {name: LIMIT + run.limits["hot_spot"].max() for name, run in runs.items()},
        "hottest at the corners": LIMIT + max(one.limits["hot_spot"] for one in review.plants.values()),
        "hottest after a fault at 200 s": faulty.y.max(),
        "fault named at": named_at,
        "flash and RAM": [size.flash, size.ram],
    }
    if model.comm.rank == 0:
        (options.output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(controller.report, law.report, review, sep="\n\n")
        print(json.dumps(summary, indent=2))
    return summary


if __name__ == "__main__":
    main()
