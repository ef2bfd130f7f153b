"""The models for which the files in saved_controllers were solved. A change here orphans those files.

The pickles there name this module and its classes, so those keep their names too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from fields import lagrange_space
from mpi4py import MPI
from problems import Linear, PeriodicTracking, Tracking, heat

import dolfhjb


class TwoFields(dolfhjb.FormModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def dynamics(self, y, u, t, v):
        reaction = (y[1] - y[0] ** 3) * v[0] + (u[0] * ufl.SpatialCoordinate(self.V.mesh)[0] - y[1]) * v[1]
        return (reaction - 0.2 * ufl.inner(ufl.grad(y), ufl.grad(v))) * ufl.dx

    def cost(self, y, u, t):
        return ((y[0] - 0.2) ** 2 + 0.1 * u[0] ** 2) * ufl.dx


def arrays():
    model, x = heat(20, bound=1.0, discount=0.5)
    return model, x * (1 - x)


def forms():
    interval = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    model = TwoFields(lagrange_space(interval, [(1, False), (1, False)]))
    return model, model.state(lambda x: [np.cos(3 * x[0]), x[0]])


def fractional():
    model = dolfhjb.FractionalDiffusion(
        dolfinx.mesh.create_interval(MPI.COMM_WORLD, 16, [-1.0, 1.0]),
        s=0.5,
        actuators=[lambda x: x[0] > 0],
        controls=dolfhjb.Box(-1.0, 1.0),
        control_weight=0.1,
        discount=1.0,
        target=lambda x, t: 0.2 * np.sin(t + x[0]),
    )
    return model, model.state(lambda x: 1 - x[0] ** 2)


#: What release 1b3673e solved. Each function gives a model and its start.
MODELS = {"arrays": arrays, "forms": forms, "fractional": fractional}


class Pendulum(dolfhjb.ControlledModel):
    controls = dolfhjb.Box(-2.0, 2.0)
    discount = 0.5

    def rhs(self, y, u, t):
        return np.column_stack([y[:, 1], np.sin(y[:, 0]) + u[:, 0]])

    def running_cost(self, y, u, t):
        return (y**2).sum(axis=1) + 0.3 * u[:, 0] ** 2


class VanDerPol(dolfhjb.ControlledModel):
    """It takes more than one round."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.2

    def rhs(self, y, u, t):
        return np.column_stack([y[:, 1], (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0] + u[:, 0]])

    def running_cost(self, y, u, t):
        return (y**2).sum(axis=1) + 0.1 * u[:, 0] ** 2


class Tank(dolfhjb.ControlledModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.5

    def rhs(self, y, u, t):
        return u - 0.3 * y - 0.2 * y**3

    def running_cost(self, y, u, t):
        return y[:, 0] ** 2 + 0.1 * u[:, 0] ** 2


class UntraceableTank(Tank):
    def rhs(self, y, u, t):
        return super().rhs(np.array(y.tolist()), u, t)


class TankWithDeadline(Tank):
    def terminal_cost(self, y):
        return 2 * (y[:, 0] - 0.5) ** 2


class LoadedTank(Tank):
    load = dolfhjb.Parameter(-0.3, 0.3)

    def rhs(self, y, u, t, load):
        return super().rhs(y, u, t) + load[:, None]


class Rod(dolfhjb.FormModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def __init__(self):
        interval = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 3)
        super().__init__(lagrange_space(interval, [(1, False)]))

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)[0]
        return (-0.3 * y.dx(0) * v.dx(0) + (u[0] * x - y**3) * v) * ufl.dx

    def cost(self, y, u, t):
        return (y**2 + 0.1 * u[0] ** 2) * ufl.dx


class RodWithGoal(Rod):
    goal = dolfhjb.Parameter(0.0, 0.4)

    def terminal_cost(self, y, goal):
        return (y - goal) ** 2 * ufl.dx


def periodic_fractional():
    return dolfhjb.FractionalDiffusion(
        dolfinx.mesh.create_interval(MPI.COMM_WORLD, 4, [-1.0, 1.0]),
        s=0.5,
        actuators=[lambda x: x[0] > 0],
        controls=dolfhjb.Box(-1.0, 1.0),
        control_weight=0.1,
        discount=1.0,
        source=lambda x, t: np.sin(np.pi * t) * (1 + x[0]),
        period=2.0,
    )


class Case(NamedTuple):
    """The arguments of one call of ``solve``, and those of ``Sensors`` for an output-feedback law."""

    make_model: Callable[[], Any]
    starts: list
    method: Any = dolfhjb.QuadraticShepard(tolerance=5e-3)
    finite: bool = False
    #: A value for each ``Parameter``, at which the law is asked.
    parameters: dict = {}
    sensors: dict | None = None

    def solve(self, **options):
        return dolfhjb.solve(
            self.make_model(),
            self.starts,
            dt=0.25,
            horizon=2,
            method=self.method,
            finite=self.finite,
            **options,
        )


PAPER = dolfhjb.ShepardIteration(
    theta=[0.2, 0.4], grid_controls=3, iteration_controls=5, feedback_controls=41
)
ROD_START = [0.8, 0.6, 0.2, -0.1]
GAUGE = {"matrix": [[1.0]], "noise": 0.01}

#: What release 6206a0d solved.
CASES = {
    "stationary": Case(Pendulum, [[0.6, 0.0]]),
    "periodic": Case(PeriodicTracking, [[0.5]]),
    "time_varying": Case(Tracking, [[0.5]]),
    "finite": Case(TankWithDeadline, [[1.0]], finite=True),
    "parameter": Case(LoadedTank, [[1.0]], parameters={"load": 0.2}),
    "trend": Case(Pendulum, [[0.6, 0.0]]),
    "exact_law": Case(lambda: Linear(bound=0.6, discount=0.5, weight=0.05), [[0.6, 0.0]]),
    "periodic_exact_law": Case(PeriodicTracking, [[0.5]]),
    "paper": Case(Tank, [[1.0], [-1.0]], PAPER),
    "form": Case(Rod, [ROD_START]),
    "finite_form_with_parameter": Case(RodWithGoal, [ROD_START], finite=True, parameters={"goal": 0.3}),
    "fractional": Case(lambda: fractional()[0], [1 - np.linspace(-1, 1, 17)[1:-1] ** 2]),
    "periodic_fractional": Case(periodic_fractional, [[0.5, 1.0, 0.5]]),
    "output_feedback": Case(LoadedTank, [[1.0]], parameters={"load": 0.2}, sensors=GAUGE),
    "untraced_output_feedback": Case(UntraceableTank, [[1.0]], sensors=GAUGE),
    "form_output_feedback": Case(Rod, [ROD_START], sensors={"points": [[0.3], [0.9]], "noise": 0.01}),
    "checkpoint": Case(VanDerPol, [[1.5, 1.0]], dolfhjb.QuadraticShepard()),
    "early_checkpoint": Case(Pendulum, [[1.0, 0.0]], dolfhjb.QuadraticShepard()),
    "paper_checkpoint": Case(Tank, [[1.0], [-1.0]], PAPER),
}
