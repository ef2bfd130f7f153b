#!/usr/bin/env python3
"""Laws from a few noisy sensors beside LQG, and the time and size of exported C.

ginzburg_landau  the problem of Oehler and Illingworth, beside the exact optimum on the same mesh
paper            Tests 2 and 3 from three point sensors, beside feedback from the state and clipped LQG
c                one step of Test 2 in C, from the state and from sensors
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg
import ufl
from c_calls import time_in_c
from mpi4py import MPI

import dolfhjb
from dolfhjb.fem.compat import function_space

from dolfinx import fem, mesh  # isort: skip

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("demos", "tests/support")]
import test2_target
import test3_nonlinear
from exact_optimum import SampledProblem
from lqg import Lqg


def matrices(model, size):
    """A, B, Q and R about zero, from the model's public methods."""
    m = len(model.controls)
    moves, zero = 1e-4 * np.eye(size + m), np.zeros((1, size + m))

    def at(method, w):
        return method(w[:, :size], w[:, size:], 0.0)

    slopes = (at(model.rhs, moves) - at(model.rhs, -moves)).T / 2e-4
    axes, singles = np.eye(size + m), at(model.running_cost, np.eye(size + m))
    pairs = np.array([at(model.running_cost, axis + axes) for axis in axes])
    square = (pairs - singles - singles[:, None] + at(model.running_cost, zero)) / 2
    return slopes[:, :size], slopes[:, size:], square[:size, :size], square[size:, size:]


class GinzburgLandau(dolfhjb.FormModel):
    """The real and the imaginary part."""

    controls, discount = dolfhjb.Box([-np.inf] * 2, [np.inf] * 2), 0.0

    def dynamics(self, y, u, t, v):
        x, turned = ufl.SpatialCoordinate(self.V.mesh)[0], ufl.as_vector([-y[1], y[0]])
        local = (
            (0.37 - 0.005 * x**2) * y
            - (2 * y + 0.4 * turned).dx(0)
            + ufl.exp(-((x + 1.1206) ** 2) / 0.32) * u
        )
        return (ufl.dot(local, v) - ufl.dot((y - turned).dx(0), v.dx(0))) * ufl.dx(degree=6)

    def cost(self, y, u, t):
        return (ufl.dot(y, y) + ufl.dot(u, u) / 49 / 50) * ufl.dx


def ginzburg_landau(dt=0.02, steps=40_000):
    """Each part gets half of the white noise, lumped at the nodes."""
    space = function_space(mesh.create_interval(MPI.COMM_WORLD, 200, [-25.0, 25.0]), ("Lagrange", 1, (2,)))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[0]), 25))
    model = GinzburgLandau(space, [fem.dirichletbc(np.zeros(2), ends, space)])
    x = ufl.SpatialCoordinate(space.mesh)[0]
    noise, disturbance = np.sqrt(1e-6 / 2 / dt), np.sqrt(dt / 2 / 0.25)
    forms = [lambda y, i=i: ufl.exp(-((x - 1.0873) ** 2) / 0.32) * y[i] * ufl.dx(degree=6) for i in range(2)]
    sensors = dolfhjb.Sensors(model, forms=[lambda y, f=f: f(y) for f in forms], noise=noise)
    start = model.state(lambda x: [30 * np.exp(-((x[0] + 5) ** 2) / 8), 0])
    controller = dolfhjb.solve(model, [start], dt=dt, horizon=30)
    law = dolfhjb.output_feedback(controller, sensors, disturbance=disturbance)
    exact = Lqg(
        SampledProblem(*matrices(model, len(start)), dt=dt), sensors(np.eye(len(start))).T, noise, disturbance
    )
    ours, best = exact.rate(law, steps), exact.rate(exact, steps)
    print(f"{law}; converged: {controller.converged}")
    print(
        f"mean cost: published 44.6677; least on this mesh {white_noise_optimum(model, exact.readings):.4f}"
    )
    print(f"least with held controls and lumped noise: {exact.least_rate():.4f}")
    print(f"under the same such noise for {steps} steps: LQG {best:.4f}, ours {ours:.4f}")


def white_noise_optimum(model, readings):
    """In continuous time, where the nodes' noise has the inverse of the mass matrix for its covariance."""
    a, b, mass, r = matrices(model, readings.shape[1])
    noise = np.linalg.inv(mass) / 2
    value = scipy.linalg.solve_continuous_are(a, b, mass, r)
    error = scipy.linalg.solve_continuous_are(a.T, readings.T, (noise + noise.T) / 2, 0.5e-6 * np.eye(2))
    return np.trace(value @ noise) + np.trace(value @ b @ np.linalg.solve(r, b.T) @ value @ error)


def from_three_sensors(demo):
    model = demo.make_model()
    start = demo.make_start(model)
    controller = dolfhjb.solve(model, [start], dt=demo.DT, horizon=demo.HORIZON)
    size = np.abs(dolfhjb.simulate(model, controller, start, demo.HORIZON).y).max()
    sensors = dolfhjb.Sensors(model, points=[-0.6, 0.0, 0.6], noise=0.01 * size)
    return model, start, controller, sensors, 0.001 * size


def clipped_lqg(model, sensors, size, dt, disturbance):
    """A Kalman filter for the model linearised at zero, with its source, and clipped LQR."""
    a, b, q, r = matrices(model, size)
    problem = SampledProblem(a, b, q, r, dt=dt, discount=model.discount)
    filtered = Lqg(problem, sensors(np.eye(size)).T, sensors.noise[0], disturbance)
    regulator = dolfhjb.lqr(model, np.zeros(size))
    source = np.linalg.solve(a, filtered.a - np.eye(size))

    def begin(start):
        predicted = start

        def law(readings, t):
            nonlocal predicted
            estimate = predicted + filtered.gain @ (readings - filtered.readings @ predicted)
            u = regulator(estimate, t)
            predicted = (
                filtered.a @ estimate + filtered.b @ u + source @ model.rhs(0 * start, 0 * u, t + dt / 2)
            )
            return u

        return law

    return begin


def paper(seeds=5):
    print("| | From the state | From three sensors | Clipped LQG | Estimator |\n|---|---|---|---|---|")
    for demo in (test2_target, test3_nonlinear):
        model, start, controller, sensors, disturbance = from_three_sensors(demo)
        law = dolfhjb.output_feedback(controller, sensors, disturbance=disturbance)
        begin, costs = clipped_lqg(model, sensors, len(start), demo.DT, disturbance), []
        for seed in range(seeds):
            rival, random = begin(start), np.random.default_rng(seed)

            def from_readings(y, t, rival=rival, random=random, sensors=sensors):
                return rival(sensors(y) + sensors.noise * random.standard_normal(3), t)

            settings = {"dt": demo.DT, "noise": disturbance, "seed": seed}
            laws = controller, law, from_readings
            costs.append([dolfhjb.simulate(model, one, start, demo.HORIZON, **settings).cost for one in laws])
        print(
            f"| {demo.__name__} |",
            *(f"{cost:.5g} |" for cost in np.mean(costs, axis=0)),
            len(law._estimator.mean),
        )


def c():
    model, start, controller, sensors, disturbance = from_three_sensors(test2_target)
    law = dolfhjb.output_feedback(controller, sensors, disturbance=disturbance)
    run = dolfhjb.simulate(model, law, start, test2_target.HORIZON, noise=disturbance, seed=0)
    for name, one, inputs in (("the state", controller, run.y), ("sensors", law, run.readings)):
        microseconds, size = time_in_c(one, inputs)
        print(f"From {name}: {microseconds} microseconds a step, {size / 1e6:.2f} MB of data. {one}")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (ginzburg_landau, paper, c)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    warnings.simplefilter("once")
    for chosen in parser.parse_args().jobs:
        jobs[chosen]()
