"""The problems whose solves are timed. Each function returns the arguments of ``solve``.

They use only what the first release offers, so that any version can be timed on them.
"""

import sys
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import dolfhjb
from dolfhjb.fem.compat import function_space

from dolfinx import mesh  # isort: skip

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("demos", "tests/support")]
import problems
import test1_manufactured
import test2_target
import test3_nonlinear
import van_der_pol


def arguments(model, starts, dt, horizon, **others):
    return {"model": model, "starts": starts, "dt": dt, "horizon": horizon, **others}


def lattice():
    starts = [[x1, x2] for x1 in np.linspace(-3, 3, 5) for x2 in np.linspace(-4, 4, 5)]
    return arguments(van_der_pol.VanDerPol(), starts, 0.05, van_der_pol.HORIZON)


class ProductBurgers(problems.ChebyshevBurgers):
    """With its convection written as y y_x, which makes more states blow up."""

    def rhs(self, y, u, t):
        return super().rhs(y, u, t) + y * (y @ self.first.T) - y**2 @ self.first.T / 2


def burgers():
    starts = np.random.default_rng(0).uniform(-2, 2, (12, 10))
    return arguments(ProductBurgers(10), starts, 0.02, 8.0)


class RigidBody(dolfhjb.ControlledModel):
    """Three torques turn a satellite to rest. Its attitude is in modified Rodrigues parameters."""

    controls = dolfhjb.Box([-0.3] * 3, [0.3] * 3)
    discount = 0.0
    inertia = np.array([2.0, 3.0, 4.0])

    def rhs(self, y, u, t):
        attitude = y[:, :3]
        spin = y[:, 3:]
        square = (attitude**2).sum(axis=1, keepdims=True)
        along = (attitude * spin).sum(axis=1, keepdims=True)
        turning = ((1 - square) * spin + 2 * np.cross(attitude, spin) + 2 * along * attitude) / 4
        return np.hstack([turning, (u - np.cross(spin, self.inertia * spin)) / self.inertia])

    def running_cost(self, y, u, t):
        return 4 * (y[:, :3] ** 2).sum(axis=1) + (y[:, 3:] ** 2).sum(axis=1) + (u**2).sum(axis=1) / 2


def rigid_body():
    starts = np.random.default_rng(0).uniform(-1, 1, (12, 6)) * np.repeat([0.4, 0.3], 3)
    return arguments(RigidBody(), starts, 0.2, 40.0)


class CartPole(dolfhjb.ControlledModel):
    """A force on a cart swings its pole up. The state is the position, the angle and their rates."""

    controls = dolfhjb.Box(-10.0, 10.0)
    discount = 0.0

    def rhs(self, y, u, t):
        _, angle, speed, spin = y.T
        sine = np.sin(angle)
        cosine = np.cos(angle)
        push = (u[:, 0] + 0.1 * sine * (0.5 * spin**2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
        return np.column_stack([speed, spin, push, (9.81 * sine - push * cosine) / 0.5])

    def running_cost(self, y, u, t):
        position, angle, speed, spin = y.T
        return position**2 + 10 * (1 - np.cos(angle)) + 0.1 * (speed**2 + spin**2) + 0.05 * u[:, 0] ** 2


def cart_pole():
    return arguments(CartPole(), [[0.0, np.pi, 0.0, 0.0]], 0.04, 8.0)


class StirredTank(dolfhjb.ControlledModel):
    """The coolant holds an exothermic reaction at its unstable steady state, in mol/l, kelvins and minutes.

    The data are those of Henson and Seborg, Nonlinear Process Control (1997).
    """

    controls = dolfhjb.Box(280.0, 320.0)
    discount = 0.1

    def rhs(self, y, u, t):
        concentration, temperature = y.T
        reaction = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heating = 350 - temperature + 209.2 * reaction + 2.092 * (u[:, 0] - temperature)
        return np.column_stack([1 - concentration - reaction, heating])

    def running_cost(self, y, u, t):
        return 100 * (y[:, 0] - 0.5) ** 2 + 0.01 * (y[:, 1] - 350) ** 2 + 0.001 * (u[:, 0] - 300) ** 2


def stirred_tank():
    starts = [[c, temperature] for c in (0.3, 0.6, 0.9) for temperature in (325.0, 345.0, 365.0)]
    return arguments(StirredTank(), starts, 0.05, 8.0)


def interval_space(cells, length, fields):
    interval = mesh.create_interval(MPI.COMM_WORLD, cells, [0.0, length])
    return function_space(interval, ("Lagrange", 1) if fields == 1 else ("Lagrange", 1, (fields,)))


class FokkerPlanck(dolfhjb.FormModel):
    """A density in a double well, which the control tilts. The state is its departure from equilibrium."""

    controls, discount, noise = dolfhjb.Box(-3.0, 3.0), 0.1, 0.5

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)[0] - 2
        well = (x**2 - 1) ** 2
        equilibrium = 0.7 * ufl.exp(-well / self.noise)
        flux = self.noise * y.dx(0) + well.dx(0) * y + u[0] * (y + equilibrium)
        return -flux * v.dx(0) * ufl.dx(degree=4)

    def cost(self, y, u, t):
        return (y**2 + 0.005 * u[0] ** 2) * ufl.dx


def fokker_planck():
    model = FokkerPlanck(interval_space(49, 4.0, 1))
    start = model.state(lambda x: 0.65 * np.tanh(6 - 3 * x[0]) * np.exp(-2 * ((x[0] - 2) ** 2 - 1) ** 2))
    return arguments(model, [start], 0.05, 5.0)


class FitzHughNagumo(dolfhjb.FormModel):
    """Two electrodes stop a pulse in an excitable cable."""

    controls, discount = dolfhjb.Box([-0.5, -0.5], [0.5, 0.5]), 0.05

    def dynamics(self, y, u, t, v):
        x, (voltage, recovery) = ufl.SpatialCoordinate(self.V.mesh)[0], ufl.split(y)
        current = u[0] * ufl.exp(-((x - 2) ** 2) / 2) + u[1] * ufl.exp(-((x - 7) ** 2) / 2)
        excitation = voltage * (voltage - 0.1) * (1 - voltage) - recovery + current
        return (
            excitation * v[0] - 0.3 * voltage.dx(0) * v[0].dx(0) + 0.02 * (voltage - 2 * recovery) * v[1]
        ) * ufl.dx

    def cost(self, y, u, t):
        return (y[0] ** 2 + 0.5 * ufl.dot(u, u)) * ufl.dx


def excitable():
    model = FitzHughNagumo(interval_space(24, 10.0, 2))
    return arguments(
        model, [model.state(lambda x: np.array([np.exp(-(x[0] ** 2) / 8), 0 * x[0]]))], 0.25, 40.0
    )


def paper_test(demo, **others):
    model = demo.make_model()
    return arguments(model, [demo.make_start(model)], 0.025, demo.HORIZON, **others)


PROBLEMS = {
    "lattice": lattice,
    "burgers": burgers,
    "rigid_body": rigid_body,
    "cart_pole": cart_pole,
    "stirred_tank": stirred_tank,
    "fokker_planck": fokker_planck,
    "excitable": excitable,
    "test1": lambda: paper_test(test1_manufactured),
    "test2": lambda: paper_test(test2_target),
    "test3": lambda: paper_test(test3_nonlinear),
    "paper_scheme": lambda: paper_test(test2_target, method=test2_target.METHODS["paper"]),
}


def warm_up(name):
    """A short solve that needs the kernels that this problem does."""
    if name in ("fokker_planck", "excitable"):
        return PROBLEMS[name]() | {"method": dolfhjb.QuadraticShepard(tolerance=0.1, max_rounds=1)}
    model = test3_nonlinear.make_model(7)
    method = dolfhjb.ShepardIteration(theta=0.1, grid_controls=2) if name == "paper_scheme" else None
    return arguments(model, [model.state(0.1)], 0.1, 1.0, method=method)
