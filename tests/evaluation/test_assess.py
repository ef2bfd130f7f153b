"""``assess`` against exact optima, where it could share a mistake with the solver or with the law."""

import numpy as np
import pytest
import scipy.linalg
from exact_optimum import SampledProblem
from problems import Linear

import dolfhjb
from dolfhjb.hjb.feedback import Feedback

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::dolfhjb.ConvergenceWarning")]

DT, START = 0.1, np.array([1.0, 0.5])


def sampled(model, strength=1.0):
    q = np.eye(len(model.a)) / 2
    return SampledProblem(model.a, strength * model.b, q, model.weight / 2, dt=DT, discount=model.discount)


def test_the_gap_of_a_detuned_law_is_its_true_gap():
    model, exact = Linear(), sampled(Linear())

    def law(y, t):
        return 0.7 * exact.gain @ y

    found = dolfhjb.assess(model, law, [START], horizon=15, dt=DT)
    expected = exact.closed_loop(law, START, 150).cost / exact.optimum(START).cost - 1
    assert found.gap == pytest.approx([expected], rel=1e-2)
    assert found.settled.tolist() == [True]
    assert "not settled" not in str(found)


def test_both_sides_take_the_models_own_step():
    class Weak(Linear):
        def step(self, y, u, t, dt):
            generator = np.vstack([np.hstack([self.a, 0.6 * self.b]), np.zeros(3)])
            return np.hstack([y, u]) @ scipy.linalg.expm(dt * generator)[:2].T

    model, exact = Weak(discount=0.5), sampled(Weak(discount=0.5), 0.6)
    found = dolfhjb.assess(model, lambda y, t: exact.gain @ y, [START], horizon=8, dt=DT)
    assert found.optimum == pytest.approx([exact.optimum(START).cost], rel=1e-3)
    assert abs(found.gap[0]) < 1e-3


def test_the_reference_escapes_the_laws_local_optimum_and_takes_a_better_one_from_it(monkeypatch):
    class TwoWells(Linear):
        """The well near y = 1 costs, and the one near y = -1 does not."""

        def running_cost(self, y, u, t):
            return (y[:, 0] ** 2 - 1) ** 2 + 0.1 * (y[:, 0] + 1) ** 2 + u[:, 0] ** 2

    model, settings = TwoWells([[0.0]], [[1.0]], bound=2.0, discount=0.5), {"dt": 0.25, "horizon": 6}
    worse, better = (
        dolfhjb.open_loop_optimum(
            model, [-0.1], guess=np.append(np.full(4, push), 0), lookahead=6, **settings
        )
        for push in (1.0, -1.0)
    )
    assert worse.cost > 1.5 * better.cost
    found = dolfhjb.assess(model, lambda y, t: 1 - y, [[-0.1]], **settings)
    assert found.optimum == pytest.approx([better.cost], rel=1e-3)
    monkeypatch.setattr(Feedback, "controls", lambda law, y, t: np.clip(1 - y, -2, 2))
    found = dolfhjb.assess(model, lambda y, t: np.clip(-1 - y, -2, 2), [[-0.1]], **settings)
    assert found.optimum == pytest.approx([better.cost], rel=1e-3)


def test_a_gap_that_is_negative_for_want_of_time_is_named():
    with pytest.warns(dolfhjb.ConvergenceWarning, match="negative gap.*raise horizon"):
        assert dolfhjb.assess(Linear(), lambda y, t: [0.0], [START], horizon=0.3, dt=DT).gap[0] < -0.01


def test_a_law_that_is_still_falling_behind_is_named():
    with pytest.warns(dolfhjb.ConvergenceWarning, match="not settled by t = 5.*raise horizon"):
        found = dolfhjb.assess(Linear(), lambda y, t: [0.0], [START, 0 * START], horizon=5, dt=DT)
    assert found.settled.tolist() == [False, True]
    assert ["not settled" in line for line in str(found).splitlines()] == [False, True, False]


def test_a_good_law_over_a_short_horizon_is_unsettled_but_brings_no_alarm():
    exact = sampled(Linear())
    found = dolfhjb.assess(Linear(), lambda y, t: exact.gain @ y, [START], horizon=1, dt=DT)
    assert not found.settled[0]
    assert abs(found.gap[0]) < 1e-3


def test_a_search_that_stops_short_says_so():
    with pytest.warns(dolfhjb.ConvergenceWarning, match="stopped short"):
        dolfhjb.open_loop_optimum(Linear(), START, dt=DT, horizon=5, lookahead=0, guess=0.0, max_iterations=1)
