"""Predictions for linear-quadratic models, and the active set method, against dense solutions."""

import numpy as np
import pytest
import scipy.optimize
from exact_optimum import SampledProblem
from seeded_problems import LinearQuadratic

import dolfhjb
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.linear_prediction import FreeOptimum, LinearPrediction
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes

pytestmark = pytest.mark.serial

DT, DISCOUNT = np.pi / 12, 1.0
A, B = np.array([[0.0, 1.0], [-1.0, -0.1]]), np.array([[0.0, 0.3], [1.0, 0.0]])
Q, R, BOX = np.diag([1.0, 0.0]), np.diag([1e-3, 1e-2]), dolfhjb.Box([-0.5, -0.2], [0.8, 0.3])
STARTS = np.array([[1.5, 0.0], [-1.0, 1.0]])
STATES = np.array([[1.2, 0.3], [-0.4, 0.7], [0.15, -0.1], [0.01, 0.0]])


def sampled(a=A, b=B, q=Q):
    return SampledProblem(a, b, q, R, dt=DT, discount=DISCOUNT, lower=BOX.lower, upper=BOX.upper)


def single_node():
    shapes = [(1, 2), (1,), (1, 2), (1, 2, 2), (1, 2), (1, 2, 2), (1, 2, 2), (1, 2, 2)]
    return NodeGrid(Nodes(np.zeros(1, int), *map(np.zeros, shapes)), Layout(DT, 1, np.eye(2), 1.0), BOX)


def nearest_in_box(compliance, free, lower, upper):
    size = len(free)
    law = Struct(
        "linear_prediction",
        region=single_node().tree,
        states=np.zeros((1, 2)),
        controls=free[None],
        scales=np.ones(size),
        gains=np.zeros((size, 2)),
        compliance=compliance,
        weights=1 / compliance.diagonal(),
        lower=lower,
        upper=upper,
    )
    unbounded, u, multipliers = np.empty((3, size))
    active = np.empty(size, int)
    count = kernels.linear_plan(law, np.zeros(2), 0, unbounded, u, active, multipliers)
    return u, active[:count], multipliers[:count]


def box_problem(seed, size):
    """The root L of the compliance L L', a point, and a box that may lie far from it."""
    rng = np.random.default_rng(seed)
    root = np.linalg.qr(rng.standard_normal((size, size)))[0] * 10 ** rng.uniform(-1.5, 1.5, size)
    lower = rng.uniform(-1, 0.3, size)
    return root, 3 * rng.standard_normal(size), lower, lower + rng.uniform(0.1, 2, size)


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_the_nearest_point_equals_bounded_least_squares_in_any_units(size):
    for seed in range(20):
        root, free, lower, upper = box_problem(seed, size)
        inverse = np.linalg.inv(root)
        expected = scipy.optimize.lsq_linear(
            inverse, inverse @ free, (lower, upper), "bvls", tol=1e-14, max_iter=1000
        ).x
        for units in (np.ones(size), 10 ** np.random.default_rng(seed).uniform(-8, 8, size)):
            compliance = root @ root.T * np.outer(units, units)
            u, active, multipliers = nearest_in_box(compliance, free * units, lower * units, upper * units)
            assert u / units == pytest.approx(expected, abs=1e-7)
            assert free - multipliers @ compliance[active] / units == pytest.approx(expected, abs=1e-7)
            assert np.array_equal(
                u[active], (np.where(multipliers > 0, upper[active], lower[active])) * units[active]
            )


def test_a_point_inside_the_box_stays_and_equal_bounds_hold():
    root, free, lower, upper = box_problem(0, 5)
    u, active, _ = nearest_in_box(root @ root.T, (lower + upper) / 2, lower, upper)
    assert np.array_equal(u, (lower + upper) / 2)
    assert not len(active)
    assert nearest_in_box(root @ root.T, free, lower, lower)[0] == pytest.approx(lower, abs=1e-12)


@pytest.fixture(scope="module")
def by_hand():
    """The reference, and the law from its Riccati solution alone."""
    exact, transition = sampled(), sampled().transition
    whole = exact.weight + exact.decay * transition.T @ exact.riccati @ transition
    zero = np.zeros((1, 2))
    free = FreeOptimum(
        zero,
        zero[:, 0],
        zero,
        zero.repeat(80, 0),
        transition.T,
        exact.gain,
        2 * exact.riccati,
        2 * whole[2:, 2:],
    )
    return exact, LinearPrediction(single_node(), free, exact.decay)


def test_the_law_gives_the_first_control_and_the_cost_of_the_optimum(by_hand):
    (exact, law), t = by_hand, np.linspace(0, 7, len(STATES))
    optima = [exact.optimum(state) for state in STATES]
    assert law.controls(STATES, t)[0] == pytest.approx(np.array([run.u[0] for run in optima]), abs=1e-6)
    assert law.values(STATES, t)[0] == pytest.approx([run.cost for run in optima], rel=1e-6)
    assert max(np.abs(run.u[0] - exact.clipped_lqr(run.y[0])).max() for run in optima) > 0.05


@pytest.mark.parametrize("state", STATES)
def test_the_costate_and_the_hessian_are_the_derivatives_of_the_value(by_hand, state):
    law, step, t = by_hand[1], 1e-6 * np.eye(2), np.zeros(2)
    ahead, behind = law.values(state + step, t), law.values(state - step, t)
    assert law.values(state[None], t[:1])[1][0] == pytest.approx((ahead[0] - behind[0]) / 2e-6, rel=1e-5)
    assert law.hessian(state, 0.0) == pytest.approx((ahead[1] - behind[1]) / 2e-6, rel=1e-5)


class Following(LinearQuadratic):
    """The first entry follows 0.6 sin(2 t), which the box does not quite allow."""

    time_dependent = True

    def running_cost(self, y, u, t):
        return super().running_cost(y - np.outer(0.6 * np.sin(2 * t), [1, 0]), u, t)


def posed(kind):
    """The model, and its optimum from a state at a time. The target's sine and cosine are two more states."""
    model = (LinearQuadratic if kind == "autonomous" else Following)(A, B, Q, R, BOX, DISCOUNT)
    model.period = np.pi if kind == "periodic" else None
    a = np.block([[A, 0 * A], [0 * A, np.array([[0, 2], [-2, 0]])]])
    error = np.array([1, 0, -0.6 * (kind != "autonomous"), 0])
    exact = sampled(a, np.vstack([B, 0 * B]), np.outer(error, error))
    return model, lambda y, t: exact.optimum(np.append(y, [np.sin(2 * t), np.cos(2 * t)]), 60)


@pytest.fixture(scope="module", params=["autonomous", "periodic", "time-dependent"])
def solved(request, tmp_path_factory):
    (model, optimum), path = posed(request.param), tmp_path_factory.mktemp("exact") / "law.npz"
    method = dolfhjb.QuadraticShepard(prediction_steps=60)
    controller = dolfhjb.solve(model, STARTS, dt=DT, horizon=2.0, method=method)
    controller.save(path)
    with np.load(path) as content:
        assert ("exact_gain" in content) == (request.param == "autonomous")
    return model, optimum, controller, path


@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
def test_a_long_prediction_is_optimal_at_every_time(solved):
    _, optimum, controller, _ = solved
    assert controller.converged
    for state, t in zip(STATES, DT * np.array([0, 2, 5, 7]), strict=True):
        best = optimum(state, t)
        assert controller(state, t) == pytest.approx(best.u[0], abs=2e-3)
        assert controller.value(state, t) == pytest.approx(best.cost, rel=2e-3)


@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
def test_the_law_is_saved_and_loaded(solved):
    model, _, controller, path = solved
    loaded, t = dolfhjb.load(path, model), np.linspace(0, 2, len(STATES))
    assert loaded(STATES, t) == pytest.approx(controller(STATES, t), abs=1e-12)
    assert loaded.value(STATES, t) == pytest.approx(controller.value(STATES, t), rel=1e-12)
