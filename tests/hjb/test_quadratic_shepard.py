import warnings

import numpy as np
import pytest
import scipy.optimize
import van_der_pol
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ChebyshevBurgers, ClosedForm, Linear, PeriodicTracking, Tracking, heat

import dolfhjb
from dolfhjb.kernels.library import kernels

seeded = settings(max_examples=50, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def bounded():
    model = Linear(b=np.eye(2), bound=0.6, discount=0.1)
    return model, dolfhjb.solve(model, [[1, 0], [0, 1]], dt=0.05, horizon=5)


@pytest.mark.serial
@seeded
@given(st.integers(1, 10), st.integers(0, 9999))
def test_the_box_minimum_equals_bounded_least_squares(size, seed):
    generator = np.random.default_rng(seed)
    root, goal = generator.standard_normal((size + 2, size)), 3 * generator.standard_normal(size + 2)
    lower, u = generator.uniform(-1, 0.3, size), np.empty(size)
    upper = lower + generator.uniform(0.1, 2, size)
    kernels.box_minimum(root.T @ root, -root.T @ goal, lower, upper, u)
    assert u == pytest.approx(scipy.optimize.lsq_linear(root, goal, (lower, upper), "bvls").x, abs=1e-8)


@pytest.mark.parametrize("discount", [0.0, 0.8])
def test_an_unstable_linear_model_has_the_riccati_value(discount):
    model = Linear(discount=discount)
    controller = dolfhjb.solve(model, [[1, 0], [0, 1]], dt=0.02, horizon=3)
    states = np.array([[0.5, 0.5], [0.9, 0.2], [0.01, -0.02]])
    assert controller.value(states) == pytest.approx(
        ((states @ model.riccati()) * states).sum(axis=1) / 2, rel=1e-3
    )


@pytest.mark.serial
def test_a_start_at_rest_gives_the_regulator():
    model = Linear()
    controller = dolfhjb.solve(model, [0, 0], dt=0.01, horizon=1)
    assert controller([0.01, 0.02]) == pytest.approx(
        -model.b.T @ model.riccati() @ [0.01, 0.02] / model.weight, rel=0.03
    )


@pytest.mark.serial
def test_the_closed_form_value_to_a_thousandth():
    controller = dolfhjb.solve(ClosedForm(), [[1, 1], [1, -1], [-1, 1], [-1, -1]], dt=0.025, horizon=5)
    states = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    assert controller.value(states) == pytest.approx(states[:, 0] ** 2 / 2 + states[:, 1] ** 2, rel=1e-3)


@pytest.mark.serial
def test_stiff_burgers_beats_the_published_network():
    model = ChebyshevBurgers()
    start = -2 * np.sin(np.pi * model.x)
    cost = dolfhjb.simulate(
        model, dolfhjb.solve(model, start, dt=0.025, horizon=8), start, 8, substeps=2
    ).cost
    assert 1.217182 * (1 - 1e-4) < cost < 1.2211


@pytest.mark.parametrize("derivatives", [False, True])
def test_a_reduced_array_model_has_the_riccati_value(derivatives):
    class WithDerivatives(Linear):
        def rhs_jacobian(self, y, u, t):
            return np.tile(self.a, (len(y), 1, 1)), np.tile(self.b, (len(y), 1, 1))

        def cost_gradient(self, y, u, t):
            return y, self.weight * u

        def gram(self, y):
            return y * np.linspace(1, 2, y.shape[1])

    model, x = heat(40)
    model = WithDerivatives(model.a, model.b) if derivatives else model
    starts = np.array([np.sin(np.pi * x), x * (1 - x) * np.sin(5 * x)])
    controller, between = dolfhjb.solve(model, starts, dt=0.02, horizon=2), starts.mean(axis=0)
    assert controller.statistics["basis_size"] < 20
    cost = dolfhjb.simulate(model, controller, between, 5).cost
    assert cost == pytest.approx(between @ model.riccati() @ between / 2, rel=2e-3)


@pytest.mark.serial
def test_the_value_holds_under_a_small_discount_and_a_short_horizon():
    """The state comes to rest long after the horizon, and the basis grows on the way."""
    x = np.linspace(0, 1, 32)[1:-1]
    laplacian = (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)) * 31**2
    model = Linear(0.05 * laplacian + np.eye(30), np.exp(-50 * (x[:, None] - 0.4) ** 2), 3.0, 0.1, 0.3)
    model.rhs = lambda y, u, t: Linear.rhs(model, y, u, t) - y * y * y
    start = np.sin(np.pi * x)
    controller = dolfhjb.solve(model, [start, -0.4 * start], dt=0.05, horizon=3)
    assert controller.converged
    assert controller.value(start) == pytest.approx(
        dolfhjb.simulate(model, controller, start, 20).cost, rel=1e-3
    )


def test_a_periodic_controller_holds_for_all_time_and_another_to_its_horizon():
    periodic, limited = (
        dolfhjb.solve(model, [0.5], dt=0.05, horizon=4) for model in (PeriodicTracking(), Tracking())
    )
    y = dolfhjb.simulate(Tracking(), limited, 0.5, 4).y[70]
    assert periodic(y, 3.5 + 100 * np.pi) == pytest.approx(limited(y, 3.5), abs=5e-3)
    assert periodic.value(y, 3.5) == pytest.approx(limited.value(y, 3.5), rel=5e-3)
    with pytest.raises(dolfhjb.DolfhjbError, match=r"outside \[0, 4\]"):
        limited(y, 4.1)
    with pytest.raises(dolfhjb.DolfhjbError, match="longer horizon"):
        dolfhjb.simulate(Tracking(), limited, 0.5, 5)


@pytest.mark.serial
def test_a_period_shorter_than_the_step_leaves_the_step_as_it_is():
    model = Linear([[1.0]], [[1.0]], discount=0.5, weight=1e-3)
    model.period = 0.01  # gains for so short a step would be unstable at dt
    controller = dolfhjb.solve(model, [1.0], dt=0.1, horizon=2)
    assert dolfhjb.assess(model, controller, [1.0]).gap[0] < 1e-4


@pytest.mark.serial
def test_a_model_that_blows_up_without_control_is_held():
    class Quadratic(Linear):
        def rhs(self, y, u, t):
            return y**2 + u

    model = Quadratic([[0.0]], [[1.0]], bound=1.0, weight=5.0)
    assert (
        abs(dolfhjb.simulate(model, dolfhjb.solve(model, 0.9, dt=0.05, horizon=20), 0.9, 20).y[-1, 0]) < 0.01
    )


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.ConvergenceWarning")  # which way to swing is a jump
@pytest.mark.slow
def test_a_pendulum_that_hangs_straight_down_is_swung_up():
    class Pendulum(Linear):
        def rhs(self, y, u, t):
            return np.column_stack([y[:, 1], np.sin(y[:, 0]) + u[:, 0]])

        def running_cost(self, y, u, t):
            return 1 - np.cos(y[:, 0]) + 0.1 * (y[:, 1] ** 2 + u[:, 0] ** 2)

    model, method = Pendulum(bound=0.8, discount=0.1), dolfhjb.QuadraticShepard(max_rounds=1)
    controller = dolfhjb.solve(model, [np.pi, 0], dt=0.1, horizon=15, method=method)
    assert np.cos(dolfhjb.simulate(model, controller, [np.pi, 0], 15).y[-1, 0]) > 0.999


@pytest.mark.serial
@seeded
@given(st.lists(st.floats(-1e8, 1e8), min_size=2, max_size=2), st.floats(0, 1e6))
def test_controls_stay_in_the_box(bounded, y, t):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dolfhjb.OutsideGridWarning)
        assert np.abs(bounded[1](y, t)).max() <= 0.6


def test_a_batch_gives_what_single_calls_do(bounded):
    states = np.random.default_rng(0).uniform(0, 0.6, (5, 2))
    assert bounded[1](states, 0.0) == pytest.approx(np.array([bounded[1](y, 0.0) for y in states]))


def test_far_states_warn_once_and_refining_covers_them():
    model = Linear([[-0.1]], [[1.0]], bound=1.0, discount=0.1)
    controller = dolfhjb.solve(model, [1.0], dt=0.05, horizon=5)
    with pytest.warns(dolfhjb.OutsideGridWarning) as caught:
        assert [controller(-8.0)[0], controller(9.0)[0]] == [1.0, -1.0]
    assert len(caught) == 1
    before, after = (
        dolfhjb.assess(model, law, [-8.0], horizon=12) for law in (controller, controller.refine(-8.0))
    )
    assert before.outside[0] > 0.3
    assert after.outside[0] == 0
    assert after.gap[0] < 1e-4


def test_refining_grows_the_basis_for_a_new_shape():
    model, x = heat(40)
    new = np.sin(np.pi * x) * np.cos(30 * x)
    first = dolfhjb.solve(model, np.sin(np.pi * x), dt=0.02, horizon=2)
    refined = first.refine(new)
    assert refined.converged
    assert refined.statistics["basis_size"] > first.statistics["basis_size"]
    assert dolfhjb.assess(model, refined, [new]).gap[0] < 1e-3


@pytest.mark.serial
def test_a_control_with_equal_bounds_is_held():
    model = Linear(b=np.eye(2), discount=0.5)
    model.controls = dolfhjb.Box([0.2, -3], [0.2, 3])
    controller = dolfhjb.solve(model, [1, 0], dt=0.05, horizon=3)
    optimum = dolfhjb.open_loop_optimum(
        model, [1, 0], dt=0.05, horizon=3, lookahead=5, guess=0.0, tolerance=1e-10
    )
    run = dolfhjb.simulate(model, controller, [1, 0], 3)
    assert (run.u[:, 0] == 0.2).all()
    assert run.cost == pytest.approx(optimum.cost, rel=1e-3)


@pytest.mark.serial
def test_a_solve_that_stops_short_says_so_and_returns_its_controller():
    method, starts = dolfhjb.QuadraticShepard(tolerance=1e-12, max_rounds=1), [[1, 0], [0, 2]]
    with pytest.warns(dolfhjb.ConvergenceWarning, match="above the optimum"):
        controller = dolfhjb.solve(van_der_pol.VanDerPol(), starts, dt=0.1, horizon=10, method=method)
    assert not controller.converged
    assert np.abs(dolfhjb.simulate(van_der_pol.VanDerPol(), controller, [1, 0], 20).y[-1]).max() < 1e-3


@pytest.mark.serial
def test_an_endless_cost_is_reported():
    model = PeriodicTracking()
    model.discount = 0.0
    with pytest.warns(dolfhjb.ConvergenceWarning, match="raise discount"):
        dolfhjb.solve(model, [0.0], dt=0.1, horizon=3)
