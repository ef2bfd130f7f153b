"""Set points, loads and coefficients that are given at each call."""

import dolfinx
import heated_plate
import numpy as np
import pytest
import scipy.linalg
from descriptor_models import held, interval
from exact_optimum import SampledProblem
from mpi4py import MPI
from ufl import dx

import dolfhjb

pytestmark = pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")


class Tank(dolfhjb.ControlledModel):
    controls, discount = dolfhjb.Box(-30.0, 30.0), 0.4
    goal, leak = dolfhjb.Parameter(1.0, 3.0), dolfhjb.Parameter(-0.5, 1.5)

    def rhs(self, y, u, t, leak):
        return np.column_stack([y[:, 1] - leak * y[:, 0], u[:, 0] - y[:, 1]])

    def running_cost(self, y, u, t, goal):
        return (y[:, 0] - goal) ** 2 + 0.1 * u[:, 0] ** 2


@pytest.fixture(scope="module")
def tank():
    return dolfhjb.solve(Tank(), [[0.0, 0.0], [3.0, 1.0]], dt=0.1, horizon=5)


@pytest.mark.parametrize(("goal", "leak"), [(1.3, 1.1), (2.6, -0.2)])
def test_unseen_values_reach_the_riccati_value(tank, goal, leak):
    a, miss = scipy.linalg.block_diag([[-leak, 1], [0, -1]], 0), np.array([1.0, 0, -1])
    exact = SampledProblem(a, [[0], [1], [0]], np.outer(miss, miss), 0.1, dt=0.1, discount=0.4)
    start, values = np.array([0.5, 0.0, goal]), {"goal": goal, "leak": leak}
    run = dolfhjb.simulate(Tank(), tank, start[:2], 30, parameters=values)
    best = dolfhjb.open_loop_optimum(Tank(), start[:2], dt=0.1, horizon=30, parameters=values)
    assert tank.converged and run.y.shape == (301, 2) and run.parameters["goal"] == pytest.approx(goal)
    assert [run.cost, best.cost] == pytest.approx([start @ exact.riccati @ start] * 2, rel=2e-3)
    assert tank(start[:2], **values) == pytest.approx(run.u[0])


def test_values_may_change_in_time_and_reach_any_law_that_names_them(tank):
    def goal(t):
        return 1.0 if t < 2 else 3.0

    runs = [
        dolfhjb.simulate(Tank(), law, [0, 0], 6, dt=0.1, parameters=given)
        for law, given in [
            (tank, {"goal": goal, "leak": 0.0}),
            (lambda y, t, goal: tank(y, goal=goal, leak=0.0), lambda t: {"goal": goal(t), "leak": 0.0}),
        ]
    ]
    assert runs[0].y == pytest.approx(runs[1].y)
    assert runs[0].y[[19, -1], 0] == pytest.approx([1, 3], rel=0.1)


def test_a_value_that_is_missing_misspelt_or_out_of_range_is_named(tank, shared_path):
    for values, cause in [({"goal": 2}, "leak needs a value"), ({"gaol": 2}, "no Parameter 'gaol'")]:
        with pytest.raises(dolfhjb.InputError, match=cause):
            tank(np.zeros(2), **values)
        with pytest.raises(dolfhjb.InputError, match=cause):
            dolfhjb.simulate(Tank(), tank, [0, 0], 1, parameters=values)
    tank.save(shared_path / "law.npz")
    with pytest.warns(dolfhjb.OutsideGridWarning, match="goal is outside its range"):
        dolfhjb.load(shared_path / "law.npz")(np.zeros(2), goal=3.05, leak=0.0)
    with pytest.raises(dolfhjb.InputError, match="parameter ranges"):
        dolfhjb.load(shared_path / "law.npz", type("Wider", (Tank,), {"goal": dolfhjb.Parameter(1, 4)})())
    with pytest.raises(dolfhjb.InputError, match="lower < upper"):
        dolfhjb.Parameter(2, 1)


def rod(outside, conductivity):
    """Each is a Parameter or a number."""

    class Rod(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box(-2.0, 2.0), 1.0
        g, k = outside, conductivity

        def dynamics(self, y, u, t, v, k=conductivity):
            return ((u[0] - y**3) * v - k * y.dx(0) * v.dx(0)) * dx

        def cost(self, y, u, t):
            return (y**2 + 0.1 * u[0] ** 2) * dx

    space = interval(30)
    return Rod(space, [held(space, lambda x: x[0] < 1e-9, lambda u, t, g=outside: g)])


def fractional(load, goal, rate):
    class Diffusion(dolfhjb.FractionalDiffusion):
        q, k = load, rate

    return Diffusion(
        dolfinx.mesh.create_interval(MPI.COMM_WORLD, 24, [-1.0, 1.0]),
        s=0.6,
        actuators=[lambda x: x[0] > 0],
        controls=dolfhjb.Box(-2, 2),
        control_weight=0.05,
        discount=1.0,
        source=lambda x, t, q=load: q * (1 - x[0]),
        target=goal,
        reaction=lambda y, k=rate: k * (0.1 + y - y**3),
    )


@pytest.mark.parametrize(
    ("make", "ranges", "values"),
    [
        (rod, [(0.5, 1.5), (0.1, 0.3)], {"g": 0.8, "k": 0.27}),
        (fractional, [(0, 1), (-1, 1), (0, 2)], {"q": 0.3, "target": -0.6, "k": 1.4}),
    ],
)
def test_a_finite_element_law_equals_the_optimum_of_a_model_with_plain_numbers(make, ranges, values):
    model, plain = make(*(dolfhjb.Parameter(*ends) for ends in ranges)), make(*values.values())
    start = plain.state(0.5)
    assert model.rhs(start, 0.3, **values) == pytest.approx(plain.rhs(start, 0.3), rel=1e-8, abs=1e-9)
    controller = dolfhjb.solve(model, [start], dt=0.1, horizon=8)
    best = dolfhjb.open_loop_optimum(plain, start, dt=0.1, horizon=8).cost
    assert controller.converged
    assert dolfhjb.simulate(model, controller, start, 8, parameters=values).cost == pytest.approx(
        best, rel=2e-3
    )
    expected = dolfhjb.lqr(plain, start)(0.9 * start)
    assert dolfhjb.lqr(model, start, parameters=values)(0.9 * start) == pytest.approx(expected, rel=1e-3)


@pytest.mark.serial
@pytest.mark.slow
def test_the_heated_plate_follows_its_set_point_and_finds_its_loss(tmp_path):
    summary = heated_plate.main(["--output", str(tmp_path)])
    assert np.abs(summary["gaps_from_the_state"]).max() < 5e-3
    assert summary["last_mean_temperature"] == pytest.approx(365, abs=0.5)
    assert summary["last_estimate_of_the_loss"] == pytest.approx(24, rel=0.05)
