import numpy as np
import pytest
import scipy.linalg
from problems import Linear, heat
from scipy.integrate import solve_ivp

import dolfhjb
from dolfhjb.dynamics.system import DENSE_LIMIT
from dolfhjb.models.plant import plant_of

pytestmark = pytest.mark.serial


class Reacting(dolfhjb.ControlledModel):
    """A stiff chain with a cubic reaction and a source that varies in time."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.7
    time_dependent = True

    def __init__(self, size):
        self.x = np.linspace(0, 1, size + 2)[1:-1]

    def rhs(self, y, u, t):
        diffusion = 0.05 * np.diff(y, 2, prepend=0, append=0) / self.x[0] ** 2
        return diffusion + 0.5 * (y - y**3) + (u + np.cos(t)[:, None]) * np.sin(np.pi * self.x)

    def running_cost(self, y, u, t):
        return (y**2).mean(axis=1) + u[:, 0] ** 2 * (1 + y[:, 3])


def reference(model, start, u, horizon):
    def derivative(t, state):
        point = (state[None, :-1], np.array([[u]]), np.array([t]))
        return np.append(model.rhs(*point), np.exp(-model.discount * t) * model.running_cost(*point))

    end = solve_ivp(derivative, (0, horizon), np.append(start, 0), "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
    return end[:-1], end[-1]


@pytest.mark.parametrize("size", [20, DENSE_LIMIT + 1])
def test_states_and_costs_converge_at_second_order_or_better(size):
    model = Reacting(size)
    start = np.sin(np.pi * model.x)
    state, cost = reference(model, start, 0.3, 1.0)
    runs = [dolfhjb.simulate(model, lambda y, t: 0.3, start, 1.0, dt=dt) for dt in (0.04, 0.02, 0.01)]
    errors = np.array([[np.abs(run.y[-1] - state).max(), abs(run.cost - cost)] for run in runs])
    assert np.log2(errors[:-1] / errors[1:]).min() > 1.9


@pytest.mark.parametrize("size", [20, DENSE_LIMIT + 1])
@pytest.mark.parametrize("height", [1.0, 30.0])
def test_long_steps_stay_stable(size, height):
    model = Reacting(size)
    start = height * np.sin(np.pi * model.x)
    run = dolfhjb.simulate(model, lambda y, t: 0.3, start, 4.0, dt=2.0)
    assert run.y[-1] == pytest.approx(reference(model, start, 0.3, 4.0)[0], abs=0.02)


def test_a_kink_at_rest_does_not_freeze_the_state():
    class Friction(Linear):
        def rhs(self, y, u, t):
            return u - np.tanh(1e7 * y)

    run = dolfhjb.simulate(Friction([[0.0]], [[1.0]]), lambda y, t: 0.0, 3.0, 1.0, dt=0.1)
    assert run.y[:, 0] == pytest.approx(3 - run.t)


def test_a_sharp_layer_is_resolved_by_halving_and_needs_no_new_factors():
    class Drifting(Reacting):
        def rhs(self, y, u, t):
            return super().rhs(y, u, t) - np.diff(y, prepend=0) / self.x[0]

    model = Drifting(DENSE_LIMIT + 1)
    plant, y = plant_of(model, "y", 0.1 * (model.x < 0.5), 1.0)
    step = plant.stepper.step(y, np.zeros((1, 1)), np.zeros(1), 0.02)
    assert min(part.length for part in step.substeps) < 0.02 / 16
    assert step.renewals == 0
    assert step.end[0] == pytest.approx(reference(model, y[0], 0.0, 0.02)[0], abs=5e-4)


def test_a_shock_is_not_taken_for_stiffness():
    class Burgers(Reacting):
        def rhs(self, y, u, t):
            padded = np.pad(y, ((0, 0), (1, 1)))
            slope = (padded[:, 2:] - padded[:, :-2]) / (2 * self.x[0])
            return 0.02 * np.diff(padded, 2) / self.x[0] ** 2 - y * slope + u

    model = Burgers(DENSE_LIMIT + 100)
    plant, y = plant_of(model, "y", np.sin(2 * np.pi * model.x), 1.0, 0.05)
    for _ in range(40):
        step = plant.stepper.step(y, np.full((1, 1), 0.3), np.zeros(1), 0.05)
        assert step.renewals == 0
        y = step.end


def test_a_stiff_linear_step_is_exact():
    model, _ = heat(40)
    start = np.random.default_rng(0).standard_normal(40)
    run = dolfhjb.simulate(model, lambda y, t: 0.0, start, 0.5, dt=0.5)
    assert run.y[-1] == pytest.approx(scipy.linalg.expm(0.5 * model.a) @ start, abs=1e-8)


@pytest.mark.parametrize(("size", "height"), [(20, 2.0), (DENSE_LIMIT + 1, 1.2)])
def test_the_adjoint_is_the_derivative_of_a_step_that_is_cut(size, height):
    model, generator = Reacting(size), np.random.default_rng(1)
    plant, y = plant_of(model, "y", height * np.sin(np.pi * model.x), 1.0)
    u, t, costate, direction = np.array([[0.2]]), np.array([0.3]), *generator.standard_normal((2, 1, size))

    def objective(shift):
        step = plant.stepper.step(y + shift * direction, u + shift, t, 0.3)
        return step.cost()[0] + (costate * step.end).sum()

    step = plant.stepper.step(y, u, t, 0.3)
    assert len(step.substeps) > 1
    expected = (objective(1e-6) - objective(-1e-6)) / 2e-6
    assert step.gradient(costate)[0] @ np.append(direction, 1.0) == pytest.approx(expected, rel=1e-5)


def test_a_users_own_step_is_the_plant():
    class Frozen(Linear):
        def step(self, y, u, t, dt):
            return y

    run = dolfhjb.simulate(Frozen(), lambda y, t: 0.0, [1.0, 2.0], 1.0, dt=0.25)
    assert run.y[-1].tolist() == [1.0, 2.0]
    assert run.cost == pytest.approx(2.5)
