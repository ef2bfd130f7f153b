"""The solver against IPOPT, once in each family. ``benchmarks/nonlinear_problems.py`` runs all hundred."""

import numpy as np
import pytest
import scipy.integrate
from nonlinear_problems import problem
from nonlinear_reference import Reference
from shooting import HeldSteps

pytestmark = pytest.mark.serial

SEEDS = {
    "regulation": 21,
    "pulse": 8,
    "periodic": 9,
    "instability": 24,
    "profit": 4,
    "final time": 5,
    "basins": 6,
}


@pytest.mark.slow
@pytest.mark.parametrize("family", SEEDS)
def test_the_law_converges_and_is_within_a_percent_of_the_optimum(family):
    case = problem(SEEDS[family])
    assert case.family == family
    controller = case.solve()
    reference = Reference(case.plant, case.judged_states)
    gaps = reference.gaps(case.in_plant_units(controller), reference.optima())
    assert gaps.max() < 0.01
    assert gaps.min() > -0.002, "the law is better than the reference, which is therefore no optimum"
    assert controller.converged, controller.statistics["shortfall"]


def step_of_the_model(model, start, control, begin, dt):
    """SciPy's state after one step of the user's model, followed by the step's cost."""

    def slope(t, state_and_cost):
        arguments = state_and_cost[None, :-1], control[None], np.array([t])
        cost = np.exp(-model.discount * (t - begin)) * model.running_cost(*arguments)
        return np.append(model.rhs(*arguments), cost)

    times = begin + dt * np.array([1e-9, 1 - 1e-9])
    return scipy.integrate.solve_ivp(slope, times, np.append(start, 0.0), rtol=1e-9, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("seed", range(35))
def test_the_reference_steps_the_model_that_the_solver_gets(seed):
    """These seeds hold every plant. The step is the one in which the signal is the largest."""
    case = problem(seed)
    plant = case.plant
    units = case.units
    steps = HeldSteps(plant, substeps=12)
    signals = steps.signals(0, round(plant.horizon / plant.dt))
    index = signals.sum(axis=0).argmax()
    start = case.judged_states[-1]
    control = np.array(plant.bounds) @ [0.3, 0.7]
    state, cost = steps.step(start, control, signals[:, index])

    dt = plant.dt * units.time
    result = step_of_the_model(case.model, start * units.state, control * units.control, index * dt, dt)
    assert result[:-1] / units.state == pytest.approx(state.full().ravel(), abs=1e-5)
    assert result[-1] / units.cost == pytest.approx(float(cost), rel=1e-4)
