"""Limits and actuators on array models, against IPOPT and closed forms."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import ufl
from descriptor_models import Rod
from limited_families import FAMILIES, Problem, family_of, problem
from limited_models import Cart
from limited_reference import Reference, judged

import dolfhjb

DT, HORIZON = 0.1, 10.0
STARTS = np.array([[-2.0, 0.0], [1.5, 0.2], [-1.0, -0.3]])
CART = Problem(
    rates=lambda y, u, t, xp: [y[1], u[0]],
    cost=lambda y, u, t, xp: y[0] ** 2 + 0.1 * y[1] ** 2 + 0.1 * u[0] ** 2,
    limits={"speed": (lambda y, u, t, xp: y[1], -0.5, 0.5)},
    controls=Cart.controls,
    starts=STARTS,
    dt=DT,
    horizon=HORIZON,
)
SLOW = dolfhjb.Actuators(-1.0, 1.0, rate=3.0, move_cost=0.01, delay=0.25)


def cart_with(controls):
    model = Cart()
    model.controls = controls
    return model


@pytest.fixture(scope="module")
def controller():
    return dolfhjb.solve(Cart(), STARTS, dt=DT, horizon=HORIZON)


@pytest.fixture(scope="module")
def slow_controller():
    return dolfhjb.solve(cart_with(SLOW), STARTS, dt=DT, horizon=HORIZON)


def test_the_law_reaches_the_limit_and_costs_what_the_optimum_does(controller):
    assert controller.converged
    assert "limit speed" in str(controller.report)
    run = dolfhjb.simulate(Cart(), controller, [-1.7, 0.1], HORIZON)
    assert run.limits["speed"] == pytest.approx(np.abs(run.y[1:, 1]) - 0.5, abs=1e-12)
    assert abs(run.limits["speed"].max()) < 1e-3
    assert run.cost == pytest.approx(Reference(CART).optimum([-1.7, 0.1]), rel=1e-3)


def test_slow_and_late_actuators_are_simulated_as_on_an_independent_plant(slow_controller):
    assert slow_controller.converged
    reference = Reference(replace(CART, controls=SLOW))
    expected = reference.closed_loop(lambda y, t, past: slow_controller(y, t, past=past), [-1.7, 0.1])
    run = dolfhjb.simulate(cart_with(SLOW), slow_controller, [-1.7, 0.1], HORIZON)
    assert run.cost == pytest.approx(expected.cost, rel=1e-6)
    assert run.cost == pytest.approx(reference.optimum([-1.7, 0.1]), rel=1e-3)
    assert np.abs(np.diff(run.u[:, 0], prepend=0)).max() <= 3.0 * DT
    assert abs(expected.excesses["speed"]) < 1e-3
    assert slow_controller.value([-1.7, 0.1]) == pytest.approx(run.cost, rel=5e-3)


def test_simulate_cuts_and_delays_the_controls_of_any_function():
    run = dolfhjb.simulate(cart_with(SLOW), lambda y, t: 1.0, [0.0, 0.0], 1.0, dt=DT)
    assert run.u[:, 0] == pytest.approx(np.minimum(0.3 * np.arange(1, 11), 1))
    assert run.y[-1, 1] == pytest.approx(DT * run.u[:7].sum() + DT / 2 * run.u[7, 0])


@pytest.mark.parametrize("controls", [Cart.controls, SLOW], ids=["box", "actuators"])
def test_the_open_loop_optimum_holds_to_the_same_limits(controls):
    run = dolfhjb.open_loop_optimum(cart_with(controls), [-1.7, 0.1], dt=DT, horizon=HORIZON)
    assert run.cost == pytest.approx(
        Reference(replace(CART, controls=controls)).optimum([-1.7, 0.1]), rel=2e-4
    )
    assert run.limits["speed"].max() < 1e-3


def test_assess_finds_no_gap_for_the_law_and_an_endless_one_for_a_law_that_speeds(slow_controller):
    model = cart_with(SLOW)
    assert abs(dolfhjb.assess(model, slow_controller, [[-1.7, 0.1]]).gap[0]) < 1e-3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dolfhjb.DolfhjbWarning)
        speeding = dolfhjb.assess(
            model, lambda y, t: -y[0] - 1.5 * y[1], [[-2.0, 0.0]], dt=DT, horizon=HORIZON
        )
    assert speeding.gap[0] == np.inf
    assert "speed" in str(speeding)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
def test_after_a_disturbance_the_law_brakes_fully_and_says_so():
    controller = dolfhjb.solve(Cart(), STARTS, dt=DT, horizon=HORIZON)
    with pytest.warns(dolfhjb.LimitWarning, match="speed"):
        run = dolfhjb.simulate(Cart(), controller, [-2.0, 0.95], HORIZON)
    assert run.u[:5, 0] == pytest.approx([-1, -1, -1, -1, -0.5], abs=0.01)
    assert run.limits["speed"][4:].max() < 1e-3


@pytest.mark.serial
def test_a_start_from_which_the_limit_cannot_be_met_is_named_and_never_converged():
    with pytest.warns(dolfhjb.DolfhjbWarning) as caught:
        controller = dolfhjb.solve(Cart(), [[-2.0, 0.95]], dt=DT, horizon=HORIZON)
    assert any(one.category is dolfhjb.LimitWarning and "speed" in str(one.message) for one in caught)
    assert not controller.converged
    assert "speed" in controller.report.failure_reason


@pytest.mark.serial
def test_a_target_beyond_its_limit_is_named():
    with pytest.warns(dolfhjb.LimitWarning, match="rest on the limit brim"):
        assert replace(problem(8), controls=dolfhjb.Box(0.0, 3.0)).solve().converged


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.DolfhjbWarning")
def test_a_blend_that_breaks_the_limit_is_not_converged():
    method = dolfhjb.QuadraticShepard(prediction_steps=0, max_rounds=1)
    controller = dolfhjb.solve(Cart(), STARTS, dt=DT, horizon=HORIZON, method=method)
    worst = max(dolfhjb.simulate(Cart(), controller, y, HORIZON).limits["speed"].max() for y in STARTS)
    assert worst <= 1e-3 or not controller.converged


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dolfhjb.DolfhjbWarning")
@pytest.mark.parametrize(("period", "holds"), [(2.35, True), (0.75 * np.pi, False)])
def test_a_limit_is_judged_at_the_users_steps_whatever_the_period(period, holds):
    case = Problem(
        rates=lambda y, u, t, xp: [u[0] - y[0] + 0.5 * xp.sin(2 * np.pi * t / period)],
        cost=lambda y, u, t, xp: (y[0] - 1.5) ** 2 + 0.05 * u[0] ** 2,
        limits={"cap": (lambda y, u, t, xp: y[0] - 0.2 * xp.cos(2 * np.pi * t / period), None, 0.8)},
        controls=dolfhjb.Actuators(-2.0, 2.0, rate=3.0, delay=0.35),
        starts=np.array([[0.0], [-0.5]]),
        dt=0.2,
        horizon=12.0,
        discount=0.3,
        period=period,
    )
    controller = case.solve()
    run = Reference(case).closed_loop(lambda y, t, past: controller(y, t, past=past), [0.0])
    assert controller.converged == (run.excesses["cap"] < 1.5e-3) == holds
    assert holds or f"Solve with dt = {period / 12!r}" in controller.report.failure_reason


@pytest.mark.slow
def test_a_gradient_at_a_controlled_boundary_holds_when_the_control_jumps():
    class Steep(Rod):
        controls = dolfhjb.Actuators(0.0, 2.0, rate=5.0)
        discount = 0.5

        def dynamics(self, y, u, t, v):
            return -(0.2 * y * v + 0.2 * y.dx(0) * v.dx(0)) * ufl.dx

        def cost(self, y, u, t):
            return ((y - 1) ** 2 + 1e-3 * u[0] ** 2) * ufl.dx

        @dolfhjb.limit(-1.5, 1.5, tolerance=0.01)
        def slope(self, y, u, t):
            return y.dx(0)

    model = Steep(10)
    controller = dolfhjb.solve(model, [model.state(0.0)], dt=0.1, horizon=4.0)
    assert controller.converged, controller.report
    run = dolfhjb.simulate(model, controller, model.state(0.0), 4.0)
    fields = dolfhjb.Sensors(model, points=np.linspace(0, 1, 11))(run.y[:-1], run.u)
    assert 10 * np.abs(np.diff(fields)).max() == pytest.approx(1.5, abs=0.01)


@pytest.mark.serial
@pytest.mark.slow
def test_a_slow_rate_alone_gets_a_prediction_that_is_long_enough():
    case = replace(
        CART, limits={}, controls=dolfhjb.Actuators(-1.0, 1.0, rate=0.3), starts=STARTS[:2], horizon=20.0
    )
    controller = case.solve()
    reference = Reference(case)
    assert controller.converged, controller.report
    run = reference.closed_loop(lambda y, t, past: controller(y, t, past=past), [-1.7, 0.1])
    assert run.cost == pytest.approx(reference.optimum([-1.7, 0.1]), rel=0.005)


def test_an_override_keeps_the_bounds_and_a_static_method_is_refused():
    doubled = type("Doubled", (Cart,), {"speed": lambda self, y, u, t: 2 * y[:, 1]})()
    assert dolfhjb.simulate(doubled, lambda y, t: 0.0, [0.0, 1.0], DT, dt=DT).limits[
        "speed"
    ] == pytest.approx(1.5)
    static = type("Static", (Cart,), {"speed": staticmethod(Cart.speed)})()
    with pytest.raises(dolfhjb.InputError, match="plain method"):
        dolfhjb.simulate(static, lambda y, t: 0.0, [0.0, 1.0], DT, dt=DT)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dolfhjb.LimitWarning")
@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=lambda seed: family_of(seed).__name__)
def test_each_family_is_within_half_a_percent_of_ipopt(seed):
    """``benchmarks/limited_problems.py`` runs all fifty."""
    case = problem(seed)
    controller = case.solve()
    gaps, excess = judged(case, controller, [Reference(case).optimum(start) for start in case.unseen])
    assert controller.converged, controller.report
    assert np.abs(gaps).max() < 0.005
    assert excess <= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dolfhjb.limit(), "needs a bound"),
        (lambda: dolfhjb.limit(lambda self, y, u, t: y), "needs a bound"),
        (lambda: dolfhjb.limit(1.0, 0.0), "lower < upper"),
        (lambda: dolfhjb.limit(upper=np.nan), "NaN"),
        (lambda: dolfhjb.limit(upper=dolfhjb.Parameter(0, 1)), "subtract it"),
        (lambda: dolfhjb.limit(upper=1.0, tolerance=0.0), "tolerance"),
        (lambda: dolfhjb.Actuators(0, 1, rate=0.0), "rate"),
        (lambda: dolfhjb.Actuators(0, 1, delay=-1.0), "delay"),
        (lambda: dolfhjb.Actuators(0, [1, 1], move_cost=[1, 2, 3]), "one for each"),
        (lambda: dolfhjb.Parameter(0, 1, preview=-1.0), "preview"),
    ],
)
def test_a_wrong_declaration_is_refused(call, message):
    with pytest.raises(dolfhjb.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (lambda self, y, u, t: y[0], {}, "shape"),
        (lambda self, y, u, t: np.nan * y[:, 0], {}, "NaN|finite"),
        (lambda self, y: y[:, 0], {}, r"\(self, y, u, t\)|y, u, t"),
        (lambda self, y, u, t: y, {"lower": [0, 0, 0]}, "2 entries"),
        (lambda self, y, u, t: y, {"where": 1}, "where"),
    ],
)
def test_a_wrong_limit_is_refused_by_name(method, options, message):
    model = type("Wrong", (Cart,), {"odd": dolfhjb.limit(upper=9.0, **options)(method)})()
    with pytest.raises(dolfhjb.InputError, match=message) as caught:
        dolfhjb.solve(model, STARTS, dt=DT, horizon=HORIZON)
    assert "odd" in str(caught.value)


@pytest.mark.parametrize(
    ("past", "message"),
    [(None, "past=sent"), ([[0.0, 0.0]], "shape"), ([np.nan], "finite|NaN"), ([7.0], "outside")],
)
def test_a_wrong_past_is_refused(slow_controller, past, message):
    with pytest.raises(dolfhjb.InputError, match=message):
        slow_controller([0.0, 0.0], 0.0, past=past)


def test_the_papers_method_names_what_it_cannot_do():
    method = dolfhjb.ShepardIteration()
    with pytest.raises(dolfhjb.InputError, match=r"ShepardIteration.*speed"):
        dolfhjb.solve(Cart(), STARTS, dt=DT, horizon=HORIZON, method=method)
    unlimited = replace(CART, limits={}, controls=dolfhjb.Actuators(-1.0, 1.0, delay=0.2), discount=0.5)
    with pytest.raises(dolfhjb.InputError, match=r"ShepardIteration.*delay"):
        unlimited.solve(method=method)


class Room(dolfhjb.ControlledModel):
    """The least heating that keeps it warm. Only the limit sees the state."""

    controls = dolfhjb.Box(0.0, 100.0)
    discount = 0.5

    def rhs(self, y, u, t):
        return np.column_stack([u[:, 0] - 2 * y[:, 0] + y[:, 1], 0.3 * (y[:, 0] - 2 * y[:, 1])])

    def running_cost(self, y, u, t):
        return 1000 * u[:, 0] ** 2

    @dolfhjb.limit(lower=15.0, tolerance=0.02)
    def comfort(self, y, u, t):
        return y[:, 0]


@pytest.mark.filterwarnings("ignore:The closed loop comes to rest on the limit")
def test_a_cost_of_the_control_alone_gives_no_false_alarm_between_the_starts():
    controller = dolfhjb.solve(Room(), [[16.0, 16.0], [21.0, 21.0]], dt=0.2, horizon=12)
    run = dolfhjb.simulate(Room(), controller, [18.0, 18.0], 12)
    assert controller.converged
    assert not run.outside
    assert run.u[-1] == pytest.approx(1.5 * 15, rel=3e-3)
