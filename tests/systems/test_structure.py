"""Structure is read from the trace or the form, so what acts only rarely or far away is not missed."""

import pickle

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dolfhjb
from dolfhjb.ddp.expansion import expand
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.dynamics.system import Points
from dolfhjb.models.plant import plant_of
from dolfhjb.reduction.basis import WHOLE, Basis
from dolfhjb.reduction.projection import project
from dolfhjb.reduction.stability import Linearisation
from dolfhjb.systems.quadratic_tensor import QuadraticTensor
from dolfhjb.systems.reaction import Reaction

PULSE = scipy.interpolate.interp1d([0, 2, 2.2, 2.4], [0, 0, 6, 0], bounds_error=False, fill_value=0.0)


def plain_rhs(y, u, t):
    return u - y


def plain_cost(y, u, t):
    return (y**2).sum(axis=1) + u[:, 0] ** 2


class Arrays(dolfhjb.ControlledModel):
    controls = dolfhjb.Box(-50, 50)
    discount = 0.0
    time_dependent = True

    def __init__(self, rhs=plain_rhs, cost=plain_cost):
        self.rhs = rhs
        self.running_cost = cost


def projected(model, size, vectors=None):
    """The full system, and its projection on the first unit vectors, for small samples at early times."""
    random = np.random.default_rng(0)
    plant, _ = plant_of(model, "starts", random.uniform(0, 0.1, (3, size)), 1.0)
    unit = np.eye(vectors or size, size)
    samples = Points(random.uniform(0, 0.1, (5, len(unit))), random.uniform(0, 0.1, (5, 1)), np.arange(5) / 9)
    basis = Basis(unit, unit, np.full(size, 0.01), np.ones(len(unit)), WHOLE)
    return plant.system, project(plant.system, basis, samples, np.ones(1))


def assert_same_far_away(full, reduced):
    z = np.random.default_rng(1).uniform(-20, 20, (6, reduced.size))
    u = np.linspace(-9, 9, 6)[:, None]
    t = np.array([0, 2.1, 2.2, 7.05, 40, 900])
    np.testing.assert_allclose(reduced.cost(z, u, t), full.cost(z + 0.01, u, t), rtol=1e-9)
    rates = full.solve_mass(full.force(z + 0.01, u, t))
    np.testing.assert_allclose(reduced.force(z, u, t), rates, atol=1e-9 * np.abs(rates).max())


def window(t):
    return (t > 7) & (t < 7.1)


@pytest.mark.parametrize(
    ("rhs", "cost", "is_linear_quadratic"),
    [
        (plain_rhs, plain_cost, True),
        (
            lambda y, u, t: u - y + PULSE(t)[:, None],
            lambda y, u, t: plain_cost(y - window(t)[:, None], u, t),
            True,
        ),
        (lambda y, u, t: np.eye(2).dot(y.T).T + u, lambda y, u, t: np.linalg.norm(y, axis=1) ** 2, True),
        (lambda y, u, t: u - y**3 + np.sin(t)[:, None], lambda y, u, t: (y[:, 0] - np.sin(t)) ** 2, False),
        (lambda y, u, t: u - np.minimum(y, 10), plain_cost, False),
        (lambda y, u, t: u - y * (1 + window(t)[:, None]), plain_cost, False),
        (lambda y, u, t: u - y if (y < 1e3).all() else u, plain_cost, False),
        (plain_rhs, lambda y, u, t: (1 + window(t)) * plain_cost(y, u, t), False),
        (plain_rhs, lambda y, u, t: plain_cost(y, u, t) + np.maximum(y[:, 0] - 10, 0) ** 2, False),
    ],
)
def test_an_array_model_is_linear_quadratic_only_if_it_is_so_everywhere(rhs, cost, is_linear_quadratic):
    full, reduced = projected(Arrays(rhs, cost), 2)
    assert reduced.linear_quadratic == is_linear_quadratic
    assert_same_far_away(full, reduced)


@pytest.mark.serial
def test_gradients_of_the_full_model_see_a_brief_weight_and_survive_pickling():
    full, _ = projected(Arrays(), 2)
    y, u, t = np.array([[1.0, 2.0]]), np.array([[3.0]]), np.array([7.05])
    full.cost_gradient(y, u, t)
    for system in (full, pickle.loads(pickle.dumps(full))):
        np.testing.assert_allclose(system.cost_gradient(y, u, t), [[2, 4, 6]])
        np.testing.assert_allclose(system.force_pullback(y, u, t, y), [[-1, -2, 3]])
    full, _ = projected(Arrays(cost=lambda y, u, t: (1 + window(t)) * plain_cost(y, u, t)), 2)
    np.testing.assert_allclose(full.cost_gradient(y, u, t), [[4, 8, 12]], rtol=1e-6)


def test_a_model_keeps_no_traced_buffer():
    class Buffered(Arrays):
        def __init__(self):
            self.running_cost = plain_cost

        def rhs(self, y, u, t):
            self.last = np.zeros_like(y) + u - y
            return self.last

    model = Buffered()
    assert projected(model, 2)[1].linear_quadratic
    assert type(model.last) is np.ndarray


def test_steps_do_not_share_a_hessian_across_a_brief_weight():
    model = Arrays(cost=lambda y, u, t: (1 + 99 * window(t)) * plain_cost(y, u, t))
    _, system = projected(model, 12)
    stepper = CompiledStepper(system, system.scales, 0.1, 10)
    points = Points(np.ones((8, 12)), np.ones((8, 1)), 7 + 0.1 * np.arange(8))
    hessians = expand(stepper, points, 0.1, None).hessians
    np.testing.assert_allclose(hessians[:, 0, 0] / hessians[-1, 0, 0], [100] + [1] * 7)


@pytest.mark.serial
def test_a_brief_weight_and_a_table_give_the_optimum_of_a_riccati_recursion():
    def weight(t):
        return 0.01 + 30 * ((t > 3) & (t < 3.2))

    load = scipy.interpolate.interp1d([0, 1, 1.3, 99], [0, 4, 0, 0], "previous")
    model = Arrays(
        lambda y, u, t: u + load(t)[:, None], lambda y, u, t: weight(t) * y[:, 0] ** 2 + u[:, 0] ** 2
    )
    # The cost from each step on, as a quadratic form in (y, 1). A step is exact, by Van Loan's exponential.
    value = np.zeros((2, 2))
    for t in 0.1 * np.arange(40)[::-1] + 0.05:
        rates = np.array([[0, load(t), 1], [0, 0, 0], [0, 0, 0]])
        flow = scipy.linalg.expm(0.1 * np.block([[-rates.T, np.diag([weight(t), 0, 1])], [0 * rates, rates]]))
        total = flow[3:, 3:].T @ flow[:3, 3:] + flow[3:5, 3:].T @ value @ flow[3:5, 3:]
        value = total[:2, :2] - np.outer(total[:2, 2], total[2, :2]) / total[2, 2]
    law = dolfhjb.solve(model, [[1.0]], dt=0.1, horizon=4, finite=True)
    assert dolfhjb.simulate(model, law, [1.0], 4).cost == pytest.approx(value.sum(), rel=2e-3)


@pytest.mark.serial
def test_a_model_that_fills_plain_zeros_gets_an_estimator_that_can_be_exported(tmp_path):
    def rhs(y, u, t):
        rates = np.zeros((len(y), 2))
        rates[:, 0] = y[:, 1]
        rates[:, 1] = u[:, 0] - np.sin(y[:, 0]) * (1 + PULSE(t) / 20) - y[:, 1]
        return rates

    model = Arrays(rhs)
    controller = dolfhjb.solve(model, [[0.5, 0.0]], dt=0.2, horizon=4, finite=True)
    law = dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, matrix=[[1.0, 0.0]], noise=1e-3))
    law.export_c(tmp_path)
    costs = [dolfhjb.simulate(model, one, [0.5, 0.0], 4).cost for one in (law, controller)]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)


def test_a_reaction_is_a_polynomial_only_if_its_trace_is():
    assert Reaction(lambda y: 2 - 3 * y).slope == -3
    assert Reaction(lambda y: -np.minimum(y, 100)).slope is None
    x = np.full((1, 1, 1), 2.0)
    assert Reaction(lambda y: y**9 - np.square(y)).first(x, None).item() == 9 * 2**8 - 4


def test_conjugate_gradients_warn_of_a_gram_that_they_cannot_invert():
    model = Arrays()
    model.gram = lambda y: y @ np.array([[1.0, 5.0], [-5.0, 1.0]])
    with pytest.warns(dolfhjb.ConvergenceWarning, match="gram"):
        projected(model, 2)[0].solve_gram(np.ones((1, 2)))


def interval_space(cells, components=()):
    element = ("Lagrange", 1, components) if components else ("Lagrange", 1)
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells), element)


class Forms(dolfhjb.FormModel):
    controls = dolfhjb.Box(-1, 1)
    discount = 0.1

    def cost(self, y, u, t):
        return (ufl.inner(y, y) + u[0] ** 2) * ufl.dx


@pytest.mark.parametrize(
    ("term", "is_tensor"), [(lambda y: y * y, True), (lambda y: y * ufl.min_value(y, 9), False)]
)
def test_only_a_quadratic_form_becomes_a_tensor(term, is_tensor):
    class Model(Forms):
        def dynamics(self, y, u, t, v):
            return (u[0] - term(y)) * v * ufl.dx

    (reduced,) = projected(Model(interval_space(8)), 9, vectors=2)[1].force_terms.sums
    assert isinstance(reduced, QuadraticTensor) == is_tensor


@pytest.mark.parametrize(
    ("relation", "effect", "is_by_terms"),
    [
        (lambda y, t: 2 * y, lambda a: ufl.max_value(a - 5, 0), True),
        (lambda y, t: ufl.max_value(y, -5), lambda a: a, True),
        (lambda y, t: ufl.max_value(y, -5), lambda a: a * a, False),
        (lambda y, t: y + ufl.conditional(t > 7, 1, 0), lambda a: a * a, False),
    ],
)
def test_an_algebraic_unknown_is_taken_as_affine_only_if_its_form_is(relation, effect, is_by_terms):
    class Model(Forms):
        def mass(self, y, v):
            return y[0] * v[0] * ufl.dx

        def dynamics(self, y, u, t, v):
            return ((u[0] - effect(y[1])) * v[0] + (relation(y[0], t) - y[1]) * v[1]) * ufl.dx

        def cost(self, y, u, t):
            return (y[0] ** 2 + u[0] ** 2) * ufl.dx

    full, reduced = projected(Model(interval_space(3, (2,))), 4)
    assert (reduced.programs is not None) == is_by_terms
    assert_same_far_away(full, reduced)


def test_a_form_model_keeps_its_structure_when_a_subclass_writes_its_cost():
    class Model(Forms):
        def dynamics(self, y, u, t, v):
            return (u[0] * v - y.dx(0) * v.dx(0)) * ufl.dx

        def running_cost(self, y, u, t):
            return plain_cost(y, u, t)

    full, reduced = projected(Model(interval_space(3)), 4)
    assert reduced.linear_quadratic
    assert_same_far_away(full, reduced)


def test_a_wave_with_a_parameter_dissipates_in_its_energy():
    class Wave(Forms):
        speed = dolfhjb.Parameter(1.0, 2.0)

        def dynamics(self, y, u, t, v, speed):
            return (y[1] * v[0] - speed * y[0].dx(0) * v[1].dx(0) + (u[0] - y[0]) * v[1]) * ufl.dx

    # It is too large for a dense Gramian, so only the sparse energy can serve.
    model = Wave(interval_space(1100, (2,)))
    states = np.pad(np.random.default_rng(0).standard_normal((6, 2202)), ((0, 0), (0, 1)))
    plant, _ = plant_of(model, "starts", states, 1.0)
    at = Points(0 * states[:1], np.zeros((1, 1)), np.zeros(1))
    product = Linearisation(plant.system, plant.scales, at, 0.01).energy(states, False)
    rates = plant.system.solve_mass(plant.system.linear_part(at).apply(states))
    weighted = product.apply(states)
    assert np.abs((rates * weighted).sum(axis=1) / (states * weighted).sum(axis=1)).max() < 0.05
