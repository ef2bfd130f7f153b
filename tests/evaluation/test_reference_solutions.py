import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import seeded_problems
import van_der_pol
from problems import Linear, Tracking

import dolfhjb


def test_the_open_loop_optimum_equals_a_search_without_gradients():
    model, settings = Tracking(), {"dt": 0.25, "horizon": 1.5}

    def cost(u):
        return dolfhjb.simulate(model, lambda y, t: u[round(t / 0.25)], -1.0, **settings).cost

    expected = scipy.optimize.minimize(cost, np.zeros(6), bounds=[(-1.5, 1.5)] * 6, method="SLSQP", tol=1e-12)
    for guess in (None, 0.0):
        found = dolfhjb.open_loop_optimum(model, -1.0, lookahead=0, guess=guess, tolerance=1e-12, **settings)
        assert found.cost == pytest.approx(expected.fun, rel=1e-6)
        assert found.u[:, 0] == pytest.approx(expected.x, abs=2e-3)
    assert found.u.max() == 1.5


def test_the_open_loop_optimum_of_an_unstable_model_is_the_riccati_value():
    model = Linear([[2.0]], [[1.0]])
    optimum = dolfhjb.open_loop_optimum(model, 1.0, dt=0.01, horizon=8)
    assert optimum.cost == pytest.approx(model.riccati()[0, 0] / 2, rel=1e-3)


def test_lqr_has_the_riccati_gain_and_the_published_cost():
    model = Linear(discount=0.4)
    assert dolfhjb.lqr(model, [0, 0])(np.eye(2)) == pytest.approx(
        -model.riccati() @ model.b / model.weight, rel=1e-6
    )
    oscillator = van_der_pol.VanDerPol()
    run = dolfhjb.simulate(oscillator, dolfhjb.lqr(oscillator, [0, 0]), van_der_pol.START, 30, dt=0.01)
    assert run.cost == pytest.approx(16.248069, rel=1e-3)  # QRnet's figure


@pytest.mark.serial
@pytest.mark.parametrize("seed", [1, 4, 7, 10, 13, 25, 37, 79])
def test_lqr_has_the_riccati_gain_in_random_units(seed):
    problem, model = seeded_problems.problem(seed), seeded_problems.problem(seed, random_units=False).model
    shifted = model.a - model.discount / 2 * np.eye(len(model.a))
    gain = -np.linalg.solve(
        model.r, model.b.T @ scipy.linalg.solve_continuous_are(shifted, model.b, model.q, model.r)
    )
    states = np.random.default_rng(seed).standard_normal((5, len(model.a)))
    states *= 0.1 * model.controls.upper.min() / np.abs(states @ gain.T).max()
    law = dolfhjb.lqr(problem.model, np.zeros(len(model.a)))
    found = law(states * problem.units.state) / problem.units.control
    assert np.abs(found - states @ gain.T).max() < 1e-4 * np.abs(found).max()


@pytest.mark.serial
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1.0, 1e6, 1e12])
def test_lqr_linearises_a_field_that_the_cost_does_not_see_in_any_unit(unit):
    class Pendulum(Linear):
        def rhs(self, y, u, t):
            speed = y[:, 1] / unit
            return np.column_stack(
                [speed, unit * (np.sin(y[:, 0]) - np.tanh(speed) + 1 - np.cos(speed) + u[:, 0])]
            )

        def running_cost(self, y, u, t):
            return y[:, 0] ** 2 + u[:, 0] ** 2

    riccati = scipy.linalg.solve_continuous_are([[0, 1], [1, -1]], [[0], [1]], np.diag([1, 0]), 1)
    assert dolfhjb.lqr(Pendulum(), [0, 0])(np.diag([1, unit]))[:, 0] == pytest.approx(-riccati[1], rel=1e-4)


@pytest.mark.serial
def test_lqr_feeds_a_constant_source_forward():
    class Driven(Linear):
        def rhs(self, y, u, t):
            return super().rhs(y, u, t) + 0.7

    model = Driven(discount=0.5)
    assert abs(dolfhjb.assess(model, dolfhjb.lqr(model, [0.3, 0]), [1, 0], horizon=10, dt=0.05).gap[0]) < 1e-3


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.DolfhjbWarning")
def test_receding_horizon_mends_a_rough_controller():
    model, rough = Tracking(), dolfhjb.ShepardIteration(theta=0.1, grid_controls=3, feedback_controls=3)
    controller = dolfhjb.solve(model, 0.5, dt=0.1, horizon=2, method=rough)
    before, after = (
        dolfhjb.assess(model, law, [0.5]).gap[0] for law in (controller, dolfhjb.receding_horizon(controller))
    )
    assert before > 0.05
    assert abs(after) < before / 10


def test_receding_horizon_keeps_an_optimal_controller():
    model = Tracking()
    controller = dolfhjb.solve(model, 0.5, dt=0.1, horizon=2)
    assessment = dolfhjb.assess(model, dolfhjb.receding_horizon(controller, steps=2), [[0.5], [0.4], [0.5]])
    assert np.abs(assessment.gap).max() < 1e-3
    assert len(str(assessment).splitlines()) == 4


def test_the_optimum_survives_a_run_over_which_rounding_grows_to_one():
    """A pendulum is held upright against a torque. Its least cost is that of a run too short for this."""

    class Loaded(dolfhjb.ControlledModel):
        controls, discount = dolfhjb.Box(-3.0, 3.0), 0.2

        def rhs(self, y, u, t):
            return np.column_stack([y[:, 1], np.sin(y[:, 0]) + u[:, 0] + 0.37])

        def running_cost(self, y, u, t):
            return (y**2).sum(axis=1) + 0.3 * u[:, 0] ** 2

    short = dolfhjb.open_loop_optimum(Loaded(), [0.8, -0.3], dt=0.1, horizon=4, lookahead=8)
    long = dolfhjb.open_loop_optimum(Loaded(), [0.8, -0.3], dt=0.1, horizon=40)
    assert long.cumulative_cost[40] == pytest.approx(short.cost, rel=2e-4)
