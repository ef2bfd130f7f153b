"""Stiff steps against SciPy's Radau, and steps at the edge of a domain against closed forms."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.integrate import solve_ivp

import dolfhjb
from dolfhjb.ddp.expansion import expand
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.dynamics.differences import difference_hessian, difference_jacobian
from dolfhjb.dynamics.system import DENSE_LIMIT, Points
from dolfhjb.fem import compat
from dolfhjb.models.plant import plant_of
from dolfhjb.reduction.basis import WHOLE, Basis
from dolfhjb.reduction.projection import project

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::RuntimeWarning")]


class Copies(dolfhjb.ControlledModel):
    """Independent copies of ``rates(u, *species)``. Enough of them call for the sparse scheme."""

    controls = dolfhjb.Box(0.0, 1.0)
    discount = 0.0

    def __init__(self, rates, species):
        self.rates = rates
        self.species = species

    def rhs(self, y, u, t):
        return np.concatenate(self.rates(u, *self._parts(y)), axis=1)

    def running_cost(self, y, u, t):
        return (y**2).mean(axis=1) + u[:, 0] ** 2

    def _parts(self, y):
        width = y.shape[1] // self.species
        return [y[:, i * width : (i + 1) * width] for i in range(self.species)]


def stepper_and_start(kind, rates, start, dt):
    copies = DENSE_LIMIT // len(start) + 1 if kind == "sparse" else 1
    plant, y = plant_of(Copies(rates, len(start)), "y", np.repeat(start, copies), 1.0, dt)
    if kind in ("dense", "sparse"):
        return plant.stepper, y
    identity = np.eye(len(start))
    basis = Basis(identity, identity, np.zeros(len(start)), np.ones(len(start)), WHOLE)
    states = y + np.linspace(0.0, 0.1, 4)[:, None] * y
    samples = Points(states, np.linspace(0.0, 0.1, 4)[:, None], np.zeros(4))
    system = project(plant.system, basis, samples, plant.scales.control)
    if kind == "reduced":
        return Stepper(system, system.scales, max_halvings=10), y
    return CompiledStepper(system, system.scales, dt, 10), y


def run(kind, rates, start, u, dt, steps):
    stepper, y = stepper_and_start(kind, rates, start, dt)
    for k in range(steps):
        y = stepper.step(y, np.array([[u]]), np.array([k * dt]), dt).end
    return y[0, :: y.shape[1] // len(start)]


def radau(rates, start, u, time):
    return solve_ivp(lambda t, y: rates(u, *y), (0, time), start, "Radau", rtol=1e-6, atol=1e-12).y[:, -1]


def robertson(u, a, b, c):
    first = 0.04 * a - 1e4 * b * c
    return [-first, first - 3e7 * b**2, 3e7 * b**2]


def van_der_pol(u, x, v):
    return [v, 1e3 * (1 - x**2) * v - x]


def heated_dimer(u, a, b):
    rate = 0.01 * np.exp(25 * u) * a**2
    return [1 - rate, rate - b]


def quenched(u, a, b):
    """At the idle control the first species is far stiffer than at u = 1."""
    return [-1e9 * np.exp(-23 * u) * a, -3 * b]


def ignition(u, fuel, temperature):
    rate = 0.05 * fuel * np.exp(25 - 25 / temperature)
    return [-rate, 2 * rate - 0.1 * (temperature - 1)]


# The rates, the start, the control, dt and the number of steps.
KINETICS = {
    "Robertson, short steps": (robertson, [1.0, 0.0, 0.0], 0.0, 0.1, 3),
    "Robertson, one long step": (robertson, [1.0, 0.0, 0.0], 0.0, 1e5, 1),
    "Van der Pol": (van_der_pol, [2.0, 0.0], 0.0, 500.0, 2),
    "from zero": (heated_dimer, [0.0, 0.0], 1.0, 1.0, 2),
    "quenched": (quenched, [1.0, 1.0], 1.0, 0.1, 5),
    "ignition": (ignition, [1.0, 1.0], 0.0, 1.0, 3),
}


@pytest.mark.parametrize("kind", ["dense", "sparse", "compiled"])
@pytest.mark.parametrize("name", KINETICS)
def test_stiff_kinetics_follow_radau(name, kind):
    rates, start, u, dt, steps = KINETICS[name]
    expected = radau(rates, start, u, dt * steps)
    accuracy = 0.02 if kind == "sparse" else 0.01
    assert run(kind, rates, start, u, dt, steps) == pytest.approx(expected, rel=accuracy, abs=1e-8)


@pytest.mark.parametrize("kind", ["dense", "sparse", "compiled"])
def test_the_gradient_of_a_stiff_step_is_that_of_radau(kind):
    def end(u):
        return radau(heated_dimer, [1.0, 0.0], u, 1.0)[0]

    stepper, y = stepper_and_start(kind, heated_dimer, [1.0, 0.0], 1.0)
    step = stepper.step(y, np.array([[0.8]]), np.zeros(1), 1.0)
    costate = np.zeros(y.shape)
    costate[0, 0] = 1e4
    slope = (step.gradient(costate) - step.gradient(0 * costate))[0, -1] / 1e4
    assert slope == pytest.approx((end(0.801) - end(0.799)) / 0.002, rel=0.02)


@pytest.mark.parametrize("kind", ["reduced", "compiled"])
def test_the_jacobian_of_a_stiff_step_is_that_of_radau(kind):
    stepper, y = stepper_and_start(kind, heated_dimer, [1.0, 0.0], 1.0)
    jacobian = expand(stepper, Points(y, np.array([[0.8]]), np.zeros(1)), 1.0, None).jacobians[0]
    ahead, behind = (radau(heated_dimer, [1.0, 0.0], u, 1.0)[0] for u in (0.801, 0.799))
    assert jacobian[2, 0] == pytest.approx((ahead - behind) / 0.002, rel=0.02)
    assert jacobian[:2, 1] == pytest.approx([np.exp(-1)] * 2, rel=0.01)


def finished(u, a, b):
    return [np.exp(15 * u) * (1 - a), a - b]


@pytest.mark.parametrize("kind", ["dense", "sparse", "compiled"])
def test_a_fast_reaction_at_rest_has_a_stable_gradient(kind):
    stepper, y = stepper_and_start(kind, finished, [1.0, 0.0], 0.05)
    step = stepper.step(y, np.ones((1, 1)), np.zeros(1), 0.05)
    gradient = step.gradient(np.ones(y.shape))[0]
    assert gradient[0] == pytest.approx(0.0, abs=0.03)
    assert gradient[-2] == pytest.approx(np.exp(-0.05), abs=0.01)


@pytest.mark.parametrize("kind", ["reduced", "compiled"])
def test_a_fast_reaction_at_rest_has_a_stable_jacobian(kind):
    stepper, y = stepper_and_start(kind, finished, [1.0, 0.0], 0.05)
    jacobian = expand(stepper, Points(y, np.ones((1, 1)), np.zeros(1)), 0.05, None).jacobians[0]
    assert jacobian == pytest.approx(np.array([[0, 0], [0, np.exp(-0.05)], [0, 0]]), abs=1e-4)


def cascade(u, upper, lower):
    return [u - np.sqrt(upper), np.sqrt(upper) - 0.2 * lower]


def linked(u, high, low):
    return [-np.sqrt(high - low), np.sqrt(high - low)]


@pytest.mark.parametrize("kind", ["dense", "sparse", "compiled"])
@pytest.mark.parametrize("inflow", [0.0, 1e-5])
def test_a_tank_runs_empty_and_stays_so(kind, inflow):
    upper, lower = run(kind, cascade, [1.0, 0.0], inflow, 0.3, 12)
    # The flow between them is 1 - t / 2, until t = 2.
    assert 0 <= upper < 1e-9
    assert lower == pytest.approx((12.5 - 17.5 * np.exp(-0.4)) * np.exp(-0.2 * 1.6), rel=0.003)


@pytest.mark.parametrize("kind", ["dense", "sparse", "compiled"])
def test_linked_tanks_reach_one_level(kind):
    assert run(kind, linked, [1.0, 0.2], 0.0, 0.3, 6) == pytest.approx([0.6, 0.6])


@pytest.mark.parametrize("kind", ["dense", "sparse", "compiled"])
@pytest.mark.parametrize("level", [0.0, 1e-30])
def test_an_empty_tank_fills(kind, level):
    root = np.sqrt(run(kind, lambda u, y: [u - np.sqrt(y)], [level], 1.0, 0.25, 4)[0])
    assert -2 * (root + np.log(1 - root)) == pytest.approx(1.0, rel=0.01)


def test_a_form_has_a_gradient_at_the_zero_of_a_root():
    class Film(dolfhjb.FormModel):
        controls = dolfhjb.Box(0.0, 1.0)
        discount = 0.0

        def dynamics(self, y, u, t, v):
            return (u[0] - ufl.sqrt(y)) * v * ufl.dx

        def cost(self, y, u, t):
            return y * ufl.dx

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    plant, y = plant_of(Film(compat.function_space(mesh, ("Lagrange", 1))), "y", np.zeros(3), 1.0, 0.5)
    steps = [plant.stepper.step(y, np.array([[u]]), np.zeros(1), 0.5) for u in (0.79, 0.8, 0.81)]
    expected = (steps[2].cost() - steps[0].cost())[0] / 0.02
    assert steps[1].gradient(np.zeros(y.shape))[0, -1] == pytest.approx(expected, rel=0.02)


def test_a_law_fills_an_empty_tank_better_than_any_constant_inflow():
    class Tank(Copies):
        discount = 0.2

        def running_cost(self, y, u, t):
            return (y[:, 0] - 0.3) ** 2 + 0.02 * u[:, 0] ** 2

    model = Tank(lambda u, y: [u - 0.7 * np.sqrt(y)], 1)
    method = dolfhjb.QuadraticShepard(max_rounds=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dolfhjb.DolfhjbWarning)
        law = dolfhjb.solve(model, [[0.0]], dt=0.2, horizon=6, method=method)
        laws = [law, *(lambda y, t, u=u: u for u in np.linspace(0, 1, 11))]
        costs = [dolfhjb.simulate(model, one, [0.0], 6, dt=0.2).cost for one in laws]
    assert costs[0] < 0.9 * min(costs[1:])


def test_dry_friction_stops_a_spring_where_it_should():
    position, speed = run("dense", lambda u, x, v: [v, -x - 0.3 * np.sign(v)], [1.0, 0.0], 0.0, 0.5, 14)
    assert [position, speed] == pytest.approx([-0.2, 0.0], abs=0.01)


@pytest.mark.parametrize("kind", ["dense", "compiled"])
@pytest.mark.parametrize("rate", [lambda y: y**2, np.exp, lambda y: -1 - np.sqrt(y)])
def test_a_true_blow_up_ends_after_few_substeps(kind, rate):
    stepper, y = stepper_and_start(kind, lambda u, y: [rate(y)], [1.0], 2.0)
    step = stepper.step(y, np.zeros((1, 1)), np.zeros(1), 2.0)
    assert np.isnan(step.end).all()
    assert kind == "compiled" or len(step.substeps) < 500


def test_differences_near_an_edge_are_taken_from_inside():
    def root(y, u, t):
        return np.sqrt(y[:, 0]) + np.sqrt(1 - u[:, 0]) ** 4

    points = np.array([[1e-9], [0.0], [-1.0]]), np.ones((3, 1)), np.zeros(3)
    near, on, beyond = difference_jacobian(root, *points, np.ones(2))
    assert near == pytest.approx([0.5 / np.sqrt(1e-9), 0.0], rel=0.02, abs=1e-4)
    assert 100 < on[0] < np.inf
    assert np.isnan(beyond).all()
    assert np.isfinite(difference_hessian(root, *points, np.ones(2))[:2]).all()


def test_scales_are_measured_inside_the_domain_of_the_cost():
    class Entropy(Copies):
        def running_cost(self, y, u, t):
            return (np.sqrt(y[:, 0]) - 1) ** 2 + np.sqrt(u[:, 0]) ** 3

    scales = plant_of(Entropy(lambda u, y: [u - y], 1), "y", [0.0], 1.0, 0.1)[0].scales
    assert 1e-3 < scales.state[0] < 10
    assert 1e-3 < scales.control[0] <= 1
