"""A law is converged only if the full model says so, and a failure names its true cause."""

import numpy as np
import pytest
import scipy.linalg
from exact_optimum import SampledProblem
from problems import Linear, heat

import dolfhjb
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.nominal import NominalPaths, ReducedBlowUp
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.hjb.validation.adjoint import linearise
from dolfhjb.hjb.validation.full_runs import FullModel, Settling
from dolfhjb.hjb.validation.settling import endless_cost, has_settled
from dolfhjb.hjb.validation.verdict import ADJOINT, Trial, judge
from dolfhjb.reduction.basis import MAX_SIZE, WHOLE, Basis
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes

pytestmark = pytest.mark.serial

DT, START, TOLERANCE = 0.1, np.array([1.0, 0.5]), 5e-4
STABLE = ((-0.3, 1.0), (-1.0, -0.2))
FEW_ROUNDS = dolfhjb.QuadraticShepard(max_rounds=2)


def sampled(model):
    return SampledProblem(model.a, model.b, np.eye(2) / 2, model.weight / 2, dt=DT, discount=model.discount)


def finding(model, factor, rivals=None, stiffening=1.0):
    """The verdict on ``factor`` times the optimal gain, by a law that takes itself for optimal."""
    exact, zero, eye = sampled(model), np.zeros(2), np.eye(2)
    whole = exact.weight + exact.decay * exact.transition.T @ exact.riccati @ exact.transition
    hessian = 2 * stiffening * whole[2:, 2:]
    coupling = -factor * hessian @ exact.gain
    node = (0, zero, 0.0, zero, 2 * exact.riccati, zero[:1], hessian, coupling, coupling)
    grid = NodeGrid(Nodes(*(np.array([part]) for part in node)), Layout(DT, 1, eye, 10.0), model.controls)
    full = FullModel(SolveRequest.checked(model, START, DT, 1.0).plant, DT, 1)
    law = Feedback(Basis(eye, eye, zero, np.ones(2), WHOLE), grid)
    trial = Trial(START[None], np.zeros(1, int), np.array([600]), np.array([1e-3]))
    return judge(full, law, rivals or {}, trial, Settling(40, 40, TOLERANCE, 1e-3), 4)[0]


def true_gap(model, factor):
    exact = sampled(model)
    run = exact.closed_loop(lambda y, t: factor * exact.gain @ y, START, 2000)
    return run.cost / exact.optimum(START).cost - 1


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_optimal_law_passes_at_its_true_cost(discount):
    model = Linear(discount=discount)
    found = finding(model, 1.0, {"no control": lambda y, t: 0 * y[:, :1]})
    assert found.settled
    assert found.cost == pytest.approx(sampled(model).optimum(START).cost, rel=TOLERANCE)
    assert max(found.gap, found.mismatch) < TOLERANCE


@pytest.mark.parametrize("factor", [0.7, 0.9, 1.2, 2.0])
def test_the_adjoint_alone_finds_the_gap_of_a_detuned_law(factor):
    found, expected = finding(Linear(), factor), true_gap(Linear(), factor)
    assert found.beaten_by == ADJOINT
    assert expected / 2 < found.gap < 2 * expected


def test_only_runs_for_the_adjoint_keep_their_steps_and_it_is_the_same_without_them():
    full = FullModel(SolveRequest.checked(Linear(), START, DT, 1.0).plant, DT, 1)
    kept, bare = (
        full.run(lambda k, _, y, t: 0.1 * y[:, :1], START[None], 0, 5, for_adjoint=keep)
        for keep in (True, False)
    )
    assert (len(kept[0].steps), len(bare[0].steps)) == (5, 0)
    one, other = (linearise(full, None, runs, 2)[0].gradients for runs in (kept, bare))
    assert one.all()
    assert other == pytest.approx(one, rel=1e-12)


def test_too_stiff_a_reduced_model_does_not_hide_a_gap():
    assert finding(Linear(), 0.7, stiffening=50.0).gap > true_gap(Linear(), 0.7) / 2


@pytest.mark.parametrize("factor", [-1.0, 0.0, 0.02])
def test_a_law_that_diverges_has_an_infinite_gap(factor):
    assert true_gap(Linear(), factor) > 1e3
    found = finding(Linear(), factor)
    assert not found.settled
    assert found.gap == np.inf


def test_a_law_that_loses_to_a_rival_is_charged_the_whole_loss():
    model = Linear(STABLE)
    gain = sampled(model).gain
    found = finding(model, 6.0, {"no control": lambda y, t: 0 * y[:, :1], "LQR": lambda y, t: y @ gain.T})
    assert found.beaten_by == "LQR"
    assert found.gap == pytest.approx(true_gap(model, 6.0), rel=0.01)


def test_the_endless_cost_of_a_periodic_run_is_its_geometric_series():
    costs = 1 + np.sin(2 * np.pi * np.arange(5000) / 7)
    assert endless_cost(costs[:60], 0.98, 7) == pytest.approx(0.98 ** np.arange(5000) @ costs, rel=1e-12)
    assert has_settled(costs[:60], 0.98, 7, 1e-6)


def test_a_slow_instability_beneath_a_transient_has_not_settled():
    steps = np.arange(200)
    assert has_settled(0.8**steps, 1.0, 1, TOLERANCE)
    assert not has_settled(0.8**steps + 1e-6 * 1.01**steps, 1.0, 1, TOLERANCE)


def unconverged(model, starts, dt=DT):
    with pytest.warns(dolfhjb.ConvergenceWarning) as caught:
        controller = dolfhjb.solve(model, starts, dt=dt, horizon=3, method=FEW_ROUNDS)
    assert not controller.converged
    assert controller.statistics["shortfall"] in str(caught[-1].message)
    return controller.statistics


@pytest.mark.parametrize(("factor", "cause"), [(0.7, "more than"), (-1.0, "diverged")])
def test_a_fault_that_only_the_full_model_sees_is_reported(factor, cause, monkeypatch):
    controls = Feedback.controls
    monkeypatch.setattr(Feedback, "controls", lambda law, y, t: factor * controls(law, y, t))
    statistics = unconverged(Linear(discount=0.1), START)
    assert "on the full model" in statistics["shortfall"]
    assert cause in statistics["shortfall"]
    assert statistics["worst_gap"] >= statistics["full_gap"] > true_gap(Linear(discount=0.1), 0.7) / 2


class Stepped(Linear):
    """Its own step is exact for ``rhs`` with the control times ``strength``."""

    strength = 1.0

    def step(self, y, u, t, dt):
        generator = np.vstack([np.hstack([self.a, self.strength * self.b]), np.zeros(3)])
        return np.hstack([y, u]) @ scipy.linalg.expm(dt * generator)[:2].T


def test_an_own_step_that_agrees_brings_no_alarm():
    assert dolfhjb.solve(Stepped(discount=0.1), START, dt=DT, horizon=3).converged


@pytest.mark.parametrize("strength", [0.6, -1.0])
def test_an_own_step_that_disagrees_is_named(strength):
    model = Stepped(discount=0.1)
    model.strength = strength
    assert "own step" in unconverged(model, START)["shortfall"]


def test_a_true_blow_up_is_the_models():
    class Explosive(Linear):
        def rhs(self, y, u, t):
            return y**2 + u

    with pytest.raises(dolfhjb.BlowUpError, match="blow up"):
        dolfhjb.solve(Explosive([[0.0]], [[1.0]], bound=1.0), [2.0], dt=DT, horizon=3)


def test_a_blow_up_of_every_reduced_model_is_not_the_models(monkeypatch):
    def diverge(*arguments):
        raise ReducedBlowUp(3)

    monkeypatch.setattr(NominalPaths, "optimal", diverge)
    model, x = heat(MAX_SIZE + 1, discount=0.5)
    with pytest.raises(dolfhjb.ReductionError, match="the model itself does not"):
        dolfhjb.solve(model, np.sin(np.pi * x), dt=DT, horizon=1)


def test_a_mode_that_no_control_reaches_is_not_converged():
    model = Linear([[0.06, 0.0], [0.0, -1.0]], bound=1.0, discount=0.1)
    assert "settle" in unconverged(model, [0.1, 1.0], dt=0.5)["shortfall"]


def test_the_horizon_does_not_change_an_autonomous_law():
    model, x = heat(20, bound=2.0, discount=0.1)
    model.rhs = lambda y, u, t: Linear.rhs(model, y, u, t) - y * y * y
    start = np.sin(np.pi * x)
    short, long = (dolfhjb.solve(model, start, dt=DT, horizon=horizon) for horizon in (DT, 40.0))
    states = np.outer([1.0, 0.5, 0.1], start)
    assert short.converged
    assert short(states) == pytest.approx(long(states), abs=1e-9)
    assert short.value(states) == pytest.approx(long.value(states), rel=1e-9)
