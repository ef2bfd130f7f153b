"""A change of units changes neither the cost that the solver reaches nor, by much, its work.

Both models are an activator a and an inhibitor b on (0, 1), with no flux through the ends:

a_t = 0.02 a_xx + 0.5 a - a^3 - b + 2 (1 - x) u_1
b_t = 0.01 b_xx + a - 0.5 b - 0.3 a b + x u_2

with the running cost the integral of a^2 + b^2 + 0.05 |u|^2.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import ufl
from condensed_optimum import condensed_optimum
from dolfinx import fem, mesh
from fields import lagrange_space
from mpi4py import MPI

import dolfhjb

pytestmark = pytest.mark.serial

DT, STEPS, DISCOUNT, CELLS = 0.2, 30, 1.0, 12
BOX, DIFFUSIVITIES = dolfhjb.Box([-0.4, -0.3], [0.4, 0.5]), (0.02, 0.01)


class Units(NamedTuple):
    """A quantity as it is posed is its well-scaled value times this factor. So is each weak equation."""

    a: float = 1.0
    b: float = 1.0
    time: float = 1.0
    cost: float = 1.0
    u_1: float = 1.0
    u_2: float = 1.0
    equation_a: float = 1.0
    equation_b: float = 1.0


def reactions(a, b, u, x):
    return 0.5 * a - a**3 - b + 2 * (1 - x) * u[0], a - 0.5 * b - 0.3 * a * b + x * u[1]


def density(a, b, u):
    return a**2 + b**2 + 0.05 * (u[0] ** 2 + u[1] ** 2)


def profile(x, units):
    return np.array([units.a * (0.6 + 0.5 * np.cos(np.pi * x)), units.b * 0.4 * np.cos(2 * np.pi * x)])


def setting(units):
    """The box and the discount."""
    factors = [units.u_1, units.u_2]
    return dolfhjb.Box(BOX.lower * factors, BOX.upper * factors), DISCOUNT / units.time


class FiniteVolumes(dolfhjb.ControlledModel):
    x = (np.arange(CELLS) + 0.5) / CELLS
    gradient = np.diff(np.eye(CELLS), axis=0) * CELLS
    laplacian = -gradient.T @ gradient

    def __init__(self, units):
        self.units, (self.controls, self.discount) = units, setting(units)
        self.start, self.rows = profile(self.x, units).ravel(), 0

    def well_scaled(self, y, u):
        units = self.units
        return y[:, :CELLS] / units.a, y[:, CELLS:] / units.b, (u / [units.u_1, units.u_2]).T[:, :, None]

    def rhs(self, y, u, t=None):
        self.rows += len(y)
        a, b, u = self.well_scaled(y, u)
        source_a, source_b = reactions(a, b, u, self.x)
        rate_a = DIFFUSIVITIES[0] * a @ self.laplacian + source_a
        rate_b = DIFFUSIVITIES[1] * b @ self.laplacian + source_b
        return np.hstack([self.units.a * rate_a, self.units.b * rate_b]) / self.units.time

    def running_cost(self, y, u, t=None):
        return density(*self.well_scaled(y, u)).mean(axis=1) * self.units.cost / self.units.time


class FiniteElements(dolfhjb.FormModel):
    rows = 0

    def __init__(self, units):
        interval = mesh.create_unit_interval(MPI.COMM_WORLD, CELLS)
        super().__init__(lagrange_space(interval, [(1, False), (1, False)]))
        # As Constants, all units share one compiled form.
        self.units = Units(*(fem.Constant(interval, np.float64(factor)) for factor in units))
        self.controls, self.discount = setting(units)
        self.start = self.state(lambda x: profile(x[0], units))

    def well_scaled(self, y, u):
        return y[0] / self.units.a, y[1] / self.units.b, (u[0] / self.units.u_1, u[1] / self.units.u_2)

    def mass(self, y, v):
        return (self.units.equation_a * y[0] * v[0] + self.units.equation_b * y[1] * v[1]) * ufl.dx

    def dynamics(self, y, u, t, v):
        units, (a, b, u) = self.units, self.well_scaled(y, u)
        source_a, source_b = reactions(a, b, u, ufl.SpatialCoordinate(self.V.mesh)[0])
        rate_a = source_a * v[0] - DIFFUSIVITIES[0] * a.dx(0) * v[0].dx(0)
        rate_b = source_b * v[1] - DIFFUSIVITIES[1] * b.dx(0) * v[1].dx(0)
        both = units.equation_a * units.a * rate_a + units.equation_b * units.b * rate_b
        return both / units.time * ufl.dx

    def cost(self, y, u, t):
        return density(*self.well_scaled(y, u)) * self.units.cost / self.units.time * ufl.dx


def volumes_in_numpy():
    model = FiniteVolumes(Units())
    return model.rhs, model.running_cost, model.start


def elements_in_numpy():
    """The same P1 elements without dolfinx. Three Gauss points a cell are exact for them."""
    nodes, (points, weights) = np.linspace(0, 1, CELLS + 1), np.polynomial.legendre.leggauss(3)
    x, weights = (nodes[:-1, None] + (points + 1) / 2 / CELLS).ravel(), np.tile(weights, CELLS) / 2 / CELLS
    hats = np.maximum(1 - CELLS * np.abs(x - nodes[:, None]), 0)
    inverse_mass, differences = np.linalg.inv(hats * weights @ hats.T), np.diff(np.eye(CELLS + 1), axis=0)
    laplacian = -CELLS * differences.T @ differences @ inverse_mass
    projection = (hats * weights).T @ inverse_mass

    def rhs(y, u):
        a, b = np.hsplit(y, 2)
        parts = zip(DIFFUSIVITIES, (a, b), reactions(a @ hats, b @ hats, u.T[:, :, None], x), strict=True)
        return np.hstack([k * field @ laplacian + source @ projection for k, field, source in parts])

    def cost(y, u):
        a, b = np.hsplit(y, 2)
        return density(a @ hats, b @ hats, u.T[:, :, None]) @ weights

    return rhs, cost, profile(nodes, Units()).ravel()


@functools.cache
def solved(kind, units):
    """The cost that is reached, in the well-scaled unit, and the counts of the work."""
    model, dt = kind(units), DT * units.time
    controller = dolfhjb.solve(model, [model.start], dt=dt, horizon=STEPS * dt)
    assert controller.converged
    work = {name: controller.statistics[name] for name in ("basis_size", "rounds")} | {"rows": model.rows}
    return dolfhjb.simulate(model, controller, model.start, STEPS * dt).cost / units.cost, work


@pytest.mark.parametrize(
    ("kind", "in_numpy"), [(FiniteVolumes, volumes_in_numpy), (FiniteElements, elements_in_numpy)]
)
def test_the_well_scaled_form_reaches_the_optimum(kind, in_numpy):
    optimum, controls = condensed_optimum(*in_numpy(), BOX, dt=DT, steps=STEPS, discount=DISCOUNT)
    assert np.isclose(controls, BOX.lower).any()
    assert solved(kind, Units())[0] == pytest.approx(optimum, rel=1e-3)


def random_units(seed, count):
    """The first ``count`` factors lie between 1e-6 and 1e6."""
    return Units(*10 ** np.random.default_rng(seed).uniform(-6, 6, count))


CHANGES = {
    "fields": Units(a=1e-6, b=1e6),
    "fields reversed": Units(a=1e6, b=1e-6),
    "time, cost and controls": Units(time=1e-6, cost=1e6, u_1=1e6, u_2=1e-6),
    "time, cost and controls reversed": Units(time=1e6, cost=1e-6, u_1=1e-6, u_2=1e6),
}
CASES = [
    *(pytest.param(FiniteVolumes, units, id=f"arrays, {name}") for name, units in CHANGES.items()),
    *(pytest.param(FiniteVolumes, random_units(seed, 6), id=f"arrays, seed {seed}") for seed in (0, 1)),
    pytest.param(FiniteElements, CHANGES["fields"], id="forms, fields"),
    pytest.param(FiniteElements, Units(equation_a=1e6, equation_b=1e-6), id="forms, equations"),
    *(pytest.param(FiniteElements, random_units(seed, 8), id=f"forms, seed {seed}") for seed in (2, 3, 4)),
]


@pytest.mark.parametrize(("kind", "units"), CASES)
def test_units_change_neither_the_cost_nor_the_work(kind, units):
    (expected_cost, expected_work), (cost, work) = solved(kind, Units()), solved(kind, units)
    assert cost == pytest.approx(expected_cost, rel=1e-3)
    for name, count in expected_work.items():
        assert count / 2 <= work[name] <= 2 * count, name


@pytest.mark.parametrize(("kind", "units"), CASES)
def test_units_do_not_change_lqr(kind, units):
    def controls(units):
        model = kind(units)
        return dolfhjb.lqr(model, 0 * model.start)(0.02 * model.start) / [units.u_1, units.u_2]

    expected = controls(Units())
    assert ((BOX.lower < expected) & (expected < BOX.upper)).all()
    assert controls(units) == pytest.approx(expected, rel=1e-4)
