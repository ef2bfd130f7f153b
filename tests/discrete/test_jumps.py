"""Data that jump at the end of a step are read from inside the step."""

import operator

import numpy as np
import pytest
from exact_optimum import SampledProblem

import dolfhjb

pytestmark = pytest.mark.serial

DT, DISCOUNT, WEIGHT = 0.1, 1.0, 0.05
COMPARISONS = [operator.lt, operator.le]


class Switched(dolfhjb.ControlledModel):
    """A source and a target of one, which both end at t = 1."""

    controls, discount, time_dependent = dolfhjb.Box(-50.0, 50.0), DISCOUNT, True

    def __init__(self, before):
        self.before = before

    def rhs(self, y, u, t):
        return u - y + self.before(t, 1.0)[:, None]

    def running_cost(self, y, u, t):
        return (y[:, 0] - self.before(t, 1.0)) ** 2 + WEIGHT * u[:, 0] ** 2


def optimal_laws():
    """For steps 0 to 10, the gain and the value's matrix in (y, 1), by Riccati's recursion."""
    after = SampledProblem(-1, 1, 1, WEIGHT, dt=DT, discount=DISCOUNT)
    before = SampledProblem(
        [[-1, 1], [0, 0]], [[1], [0]], [[1, -1], [-1, 1]], WEIGHT, dt=DT, discount=DISCOUNT
    )
    laws = [(np.append(after.gain, 0), np.diag([after.riccati[0, 0], 0]))]
    for _ in range(10):
        whole = before.weight + before.decay * before.transition.T @ laws[0][1] @ before.transition
        gain = -whole[2, :2] / whole[2, 2]
        laws.insert(0, (gain, whole[:2, :2] + np.outer(whole[2, :2], gain)))
    return laws


@pytest.mark.parametrize("before", COMPARISONS)
def test_a_simulation_has_the_closed_form(before):
    run = dolfhjb.simulate(Switched(before), lambda y, t: 0.0, [0.0], 2.0, dt=DT)
    top = 1 - np.exp(-1)
    assert run.y[[10, 20], 0] == pytest.approx([top, top / np.e], rel=1e-6)
    assert run.cost == pytest.approx((1 - np.exp(-3)) / 3 * (1 + top**2 / np.e), rel=1e-5)


@pytest.mark.parametrize("before", COMPARISONS)
def test_the_law_is_optimal_on_both_sides_of_the_jump(before):
    controller = dolfhjb.solve(Switched(before), [0.0], dt=DT, horizon=2.0)
    run = dolfhjb.simulate(Switched(before), controller, [0.0], 2.0)
    assert controller.converged
    for k, (gain, value) in enumerate(optimal_laws()):
        x = np.append(run.y[k], 1)
        assert run.u[k, 0] == pytest.approx(gain @ x, abs=1e-3)
        assert controller.value(run.y[k], k * DT) == pytest.approx(x @ value @ x, rel=1e-3)
