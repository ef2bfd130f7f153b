"""Problems with flat costs, hidden instabilities, several optima and edges, against independent answers."""

import numpy as np
import pytest
import scipy.optimize
from exact_optimum import SampledProblem

import dolfhjb

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::RuntimeWarning")]


class Harvest(dolfhjb.ControlledModel):
    """Effort u turns a stock into produce, and wastes u^2 of it. Only the produce at the end counts."""

    controls = dolfhjb.Box(0.0, 4.0)
    discount = 0.0

    def rhs(self, y, u, t):
        effort = u[:, 0]
        return np.column_stack([-(effort + effort**2) * y[:, 0], effort * y[:, 0]])

    def running_cost(self, y, u, t):
        return np.zeros(len(y))

    def terminal_cost(self, y):
        return -y[:, 1]


def best_yield(dt, steps):
    """From a unit of stock, by Bellman's recursion, since the value is linear in the stock."""
    efforts = np.linspace(1e-6, 4, 40001)
    left = np.exp(-(efforts + efforts**2) * dt)
    value = 0.0
    for _ in range(steps):
        value = ((1 - left) / (1 + efforts) + left * value).max()
    return value


@pytest.mark.parametrize("seed", range(3))
def test_a_value_without_curvature_gives_the_right_law_from_any_stock(seed):
    method = dolfhjb.QuadraticShepard(seed=seed)
    controller = dolfhjb.solve(Harvest(), [[1.0, 0.0]], dt=0.05, horizon=1.5, finite=True, method=method)
    assert controller.converged
    for stock in (1.0, 0.85, 0.7):
        run = dolfhjb.simulate(Harvest(), controller, [stock, 0.0], 1.5)
        assert -run.cost == pytest.approx(stock * best_yield(0.05, 30), rel=5e-3)


class Creep(dolfhjb.ControlledModel):
    """A slow mode costs nothing until it passes one. It is cheapest to hold it down from the beginning."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.01
    a = np.diag([0.03, -1.0])
    b = np.array([[0.2], [1.0]])

    def rhs(self, y, u, t):
        return y @ self.a + u @ self.b.T

    def running_cost(self, y, u, t):
        return 50 * np.maximum(np.abs(y[:, 0]) - 1, 0) ** 3 + y[:, 1] ** 2 + u[:, 0] ** 2


def test_an_instability_that_the_cost_does_not_yet_feel_is_held_down():
    start = np.array([0.02, 0.1])
    controller = dolfhjb.solve(Creep(), start, dt=1.0, horizon=20)
    run = dolfhjb.simulate(Creep(), controller, start, 1000)
    stabilising = SampledProblem(Creep.a, Creep.b, np.diag([1e-12, 1.0]), 1.0, dt=1.0, discount=0.01)
    assert controller.converged
    assert run.cost == pytest.approx(stabilising.optimum(start).cost, rel=0.01)


class Brewery(dolfhjb.ControlledModel):
    """A flow costs at once, and earns only from the yeast that it has fed. So idling is a local optimum."""

    controls = dolfhjb.Box(0.0, 2.0)
    discount = 0.2

    def rhs(self, y, u, t):
        return u * (1 - y) - 0.5 * y

    def running_cost(self, y, u, t):
        return u[:, 0] * (0.25 - y[:, 0] ** 2) + 0.05 * u[:, 0] ** 2


def test_the_solver_and_the_reference_start_up_a_plant_that_pays_only_later():
    def cost(flow):
        return dolfhjb.simulate(Brewery(), lambda y, t: [flow], [0.0], 50, dt=0.5).cost

    steady = scipy.optimize.minimize_scalar(cost, bounds=(1.0, 2.0)).fun
    controller = dolfhjb.solve(Brewery(), [[0.0]], dt=0.5, horizon=10)
    found = dolfhjb.assess(Brewery(), controller, [[0.0]], horizon=50)
    assert steady < -1
    assert max(found.cost[0], found.optimum[0]) <= steady + 1e-3 * abs(steady)


class Wells(dolfhjb.ControlledModel):
    """The well at 1 costs more than the one at -1, so the jump of the control lies well beyond the hump."""

    controls = dolfhjb.Box(-2.0, 2.0)
    discount = 0.2

    def rhs(self, y, u, t):
        return u

    def running_cost(self, y, u, t):
        return (y[:, 0] ** 2 - 1) ** 2 + 0.1 * (y[:, 0] + 1) ** 2 + u[:, 0] ** 2


def test_the_jump_between_two_basins_lies_where_dynamic_programming_has_it():
    dt = 0.25
    grid = np.linspace(-2, 2, 801)
    u = np.linspace(-2, 2, 161)
    stages = [(grid[:, None] + share * dt * u).ravel()[:, None] for share in (0, 0.5, 1)]
    held = np.tile(u, len(grid))[:, None]
    weights = dt / 6 * np.array([1, 4, 1]) * np.exp(-0.2 * dt * np.array([0, 0.5, 1]))
    step_costs = weights @ [Wells().running_cost(stage, held, None) for stage in stages]
    value = np.zeros(len(grid))
    for _ in range(250):
        after = np.interp(stages[2][:, 0], grid, value, left=1e3, right=1e3)
        value = (step_costs + np.exp(-0.2 * dt) * after).reshape(len(grid), -1).min(axis=1)
    controller = dolfhjb.solve(Wells(), [[-1.5], [1.5]], dt=dt, horizon=10)
    for start in np.arange(0.1, 1.0, 0.15):
        cost = dolfhjb.simulate(Wells(), controller, [start], 60).cost
        assert cost == pytest.approx(np.interp(start, grid, value), rel=0.01)


def test_no_fresh_state_lies_outside_the_models_domain():
    class Tank(dolfhjb.ControlledModel):
        controls = dolfhjb.Box(0.0, 2.0)
        discount = 0.3

        def rhs(self, y, u, t):
            return u - np.sqrt(y)

        def running_cost(self, y, u, t):
            return (y[:, 0] - 0.5) ** 2 + 0.2 * u[:, 0] ** 2

    assert dolfhjb.solve(Tank(), [[0.0]], dt=0.25, horizon=5).converged


class CostlyPendulum(dolfhjb.ControlledModel):
    controls = dolfhjb.Box(-1.2, 1.2)
    discount = 0.2

    def rhs(self, y, u, t):
        return np.column_stack([y[:, 1], np.sin(y[:, 0]) - 0.1 * y[:, 1] + u[:, 0]])

    def running_cost(self, y, u, t):
        return y[:, 0] ** 2 + 0.3 * y[:, 1] ** 2 + 0.05 * u[:, 0] ** 2 + 1000


def test_a_constant_in_the_cost_shows_no_gap_that_is_not_there():
    """Some runs end in the nodes' value and some do not, yet all must count the endless rest."""
    controller = dolfhjb.solve(CostlyPendulum(), [[0.8, 0.0], [-0.7, -0.1]], dt=0.1, horizon=5)
    assert controller.converged
    assert controller.statistics["worst_gap"] < 1e-4
