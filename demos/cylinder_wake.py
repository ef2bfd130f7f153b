#!/usr/bin/env python3
"""Two jets stop the shedding of vortices behind a cylinder, at Re = 100.

The flow is the benchmark of Schaefer and Turek (1996), and the jets are those of Rabault et al. (2019). One
blows the flux Q out of the top of the cylinder, and the other sucks it in at the bottom. The cost is
|velocity - steady flow|^2 + 1000 Q^2. Clipped LQR feeds the shedding.
"""

import argparse
import json
import logging
import time
from pathlib import Path

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from matplotlib.figure import Figure
from ufl import div, grad, inner

import dolfhjb

from dolfinx import fem  # isort: skip

MESH = Path(__file__).resolve().parents[1] / "meshes" / "channel.msh"
DT, HORIZON = 0.01, 4.0
HEIGHT, RADIUS, JET_ANGLE = 0.41, 0.05, np.radians(10)
PROBES = [[0.3, 0.2], [0.4, 0.24], [0.5, 0.17], [0.7, 0.22], [1.0, 0.19]]


def taylor_hood(mesh):
    velocity = element("P", "triangle", 2, shape=(2,))
    pressure = element("P", "triangle", 1)
    return fem.functionspace(mesh, mixed_element([velocity, pressure]))


class Wake(dolfhjb.FormModel):
    controls, discount = dolfhjb.Box(-0.01, 0.01), 0.0

    def __init__(self, channel, space, reynolds, target=None):
        self.channel, self.viscosity, self.target = channel, 0.1 / reynolds, target or fem.Function(space)
        x = ufl.SpatialCoordinate(channel.mesh)
        inflow = ufl.as_vector([6 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0])
        outward = (x - ufl.as_vector([0.2, 0.2])) / RADIUS
        angle = ufl.asin(ufl.min_value(abs(outward[0]), 0.5))  # from the nearer pole
        speed = np.pi / (2 * JET_ANGLE * RADIUS) * ufl.cos(np.pi * ufl.min_value(angle / JET_ANGLE, 0.5))
        values = {
            "inlet": lambda u, t: inflow,
            "walls": lambda u, t: [0, 0],
            "cylinder": lambda u, t: u[0] * ufl.sign(outward[1]) * speed * outward,
        }
        super().__init__(
            space, [dolfhjb.Dirichlet(space.sub(0), channel.facets(name), values[name]) for name in values]
        )

    def mass(self, y, v):
        return inner(ufl.split(y)[0], ufl.split(v)[0]) * ufl.dx

    def dynamics(self, y, u, t, v):
        (velocity, p), (w, q) = ufl.split(y), ufl.split(v)
        stokes = p * div(w) + q * div(velocity) - self.viscosity * inner(grad(velocity), grad(w))
        return (stokes - inner(grad(velocity) * velocity, w)) * ufl.dx

    def cost(self, y, u, t):
        excess = ufl.split(y)[0] - ufl.split(self.target)[0]
        area = 2.2 * HEIGHT - np.pi * RADIUS**2
        return (inner(excess, excess) + 1000 * u[0] ** 2 / area) * ufl.dx

    def measure(self, states, controls):
        """Rows of the coefficients of drag and lift, and of the energy of the departure from the target."""
        field = fem.Function(self.V)
        rows = []
        velocity, p = ufl.split(field)
        stress = self.viscosity * (grad(velocity) + grad(velocity).T) - p * ufl.Identity(2)
        force = -20 * stress * ufl.FacetNormal(self.V.mesh)
        forms = [fem.form(force[i] * self.channel.ds("cylinder")) for i in range(2)]
        for y, u in zip(states, controls, strict=False):
            field.x.array[:] = self.function(y, u).x.array
            rows.append(
                [
                    *(self.comm.allreduce(fem.assemble_scalar(form)) for form in forms),
                    self.running_cost(y, 0.0),
                ]
            )
        return np.array(rows)


def make_model(path=MESH, reynolds=100.0):
    """The model, and its steady flow, which is unstable."""
    channel = dolfhjb.read_mesh(path)
    flow = Wake(channel, taylor_hood(channel.mesh), reynolds)
    steady = dolfhjb.steady_state(flow, flow.state(0.0))
    return Wake(channel, flow.V, reynolds, flow.function(steady)), steady


def shedding(model, steady):
    """The states over one period of developed shedding, which a pulse of the jets sets off."""
    run = dolfhjb.simulate(model, lambda y, t: 0.01 * np.sin(17 * t) * (t < 1), steady, 3.0, dt=DT)
    period = 20 + np.linalg.norm(run.y[-21:-51:-1] - run.y[-1], axis=1).argmin()
    return run.y[-period:]


def plot_forces(runs, forces, path):
    figure = Figure(figsize=(7, 7), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for name, run in runs.items():
        for panel, values in zip(panels, [*forces[name].T[:2], run.u[:, 0]], strict=True):
            panel.plot(run.t[:-1], values, label=name, linewidth=1)
    for panel, label in zip(panels, ["drag coefficient", "lift coefficient", "flux Q"], strict=True):
        panel.set_ylabel(label)
    panels[-1].set_xlabel("t")
    panels[0].legend(ncol=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--mesh", type=Path, default=MESH, help="from meshes/make_channel.py")
    parser.add_argument("--reynolds", type=float, default=100.0)
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for the solve")
    parser.add_argument("--probes", action="store_true", help="also control from five noisy probes")
    parser.add_argument("--output", type=Path, default=Path("output/cylinder_wake"), metavar="DIR")
    options = parser.parse_args(argv)
    began = time.perf_counter()
    logging.basicConfig(format="%(relativeCreated)8d ms  %(message)s")
    logging.getLogger("dolfhjb").setLevel(logging.INFO)
    options.output.mkdir(parents=True, exist_ok=True)

    model, steady = make_model(options.mesh, options.reynolds)
    cycle = shedding(model, steady)
    starts = cycle[np.arange(4) * len(cycle) // 4]
    method = dolfhjb.QuadraticShepard(tolerance=0.01)  # each tenth of that takes a much larger basis
    controller = dolfhjb.solve(
        model, starts, dt=DT, horizon=HORIZON, method=method, time_limit=options.time_limit
    )
    summary = {"seconds": time.perf_counter() - began, "steady_drag": model.measure([steady], [0.0])[0, 0]}
    controller.save(options.output / "controller.npz")

    unseen = cycle[len(cycle) // 8]  # halfway between two of the phases that were given
    laws = {"no control": lambda y, t: 0.0, "clipped LQR": dolfhjb.lqr(model, steady), "feedback": controller}
    runs = {name: dolfhjb.simulate(model, law, unseen, HORIZON, dt=DT) for name, law in laws.items()}
    if options.probes:  # of the velocity across the stream
        law = dolfhjb.output_feedback(
            controller, dolfhjb.Sensors(model, points=PROBES, component=1, noise=0.01)
        )
        runs["five probes"] = dolfhjb.simulate(model, law, unseen, 6.0, seed=0)
        dolfhjb.plot_estimates(runs["five probes"], options.output / "estimate.png")
    forces = {name: model.measure(run.y, run.u) for name, run in runs.items()}
    for name, rows in forces.items():
        drag, lift, energy = rows[-len(cycle) :].T
        figures = runs[name].cost, drag.mean(), lift.std(), energy[-1] / rows[0, 2]
        summary[name] = dict(zip(["cost", "drag", "lift_deviation", "energy_left"], figures, strict=True))

    pair = {name: runs[name] for name in ("no control", "feedback")}
    run = runs["feedback"]
    ends = {"before": run.y[0], "after": run.y[-1]}
    dolfhjb.plot_state(model, ends, options.output / "vorticity.png", show="vorticity")
    dolfhjb.plot_state(
        model, pair, options.output / "wake.gif", show="vorticity", snapshots=101, animate=True
    )
    if model.comm.rank == 0:
        plot_forces(runs, forces, options.output / "forces.png")
        (options.output / "summary.json").write_text(json.dumps(summary, indent=2))
        print(json.dumps(summary, indent=2))
    return summary


if __name__ == "__main__":
    main()
