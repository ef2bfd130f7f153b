"""A law is converged only if the full model says so, and a failure names its true cause."""

import numpy as np
import pytest
import scipy.linalg
from exact_optimum import SampledProblem
from problems import Linear, heat

import dolfhjb
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.nominal import NominalPaths, ReducedBlowUp
from dolfhjb.hjb.quadratic.rounds.closed_loops import ClosedLoops
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.reduction.basis import MAX_SIZE, WHOLE, Basis
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes
from dolfhjb.verification.verdict import DESCENT, Behaviour, Expectation, Trials, Verifier

pytestmark = pytest.mark.serial

DT, START, TOLERANCE = 0.1, np.array([1.0, 0.5]), 5e-4
STABLE = ((-0.3, 1.0), (-1.0, -0.2))
FEW_ROUNDS = dolfhjb.QuadraticShepard(max_rounds=2)


def sampled(model):
    return SampledProblem(model.a, model.b, np.eye(2) / 2, model.weight / 2, dt=DT, discount=model.discount)


def measured(model, factor, baselines=None, stiffening=1.0):
    """The verdict on ``factor`` times the optimal gain, by a law that takes itself for optimal."""
    exact, zero, eye = sampled(model), np.zeros(2), np.eye(2)
    whole = exact.weight + exact.decay * exact.transition.T @ exact.riccati @ exact.transition
    hessian = 2 * stiffening * whole[2:, 2:]
    coupling = -factor * hessian @ exact.gain
    node = (0, zero, 0.0, zero, 2 * exact.riccati, zero[:1], hessian, coupling, coupling)
    grid = NodeGrid(Nodes(*(np.array([part]) for part in node)), Layout(DT, 1, eye, 10.0), model.controls)
    request = SolveRequest.checked(model, START, DT, 1.0)
    law = Feedback(Basis(eye, eye, zero, np.ones(2), WHOLE), ReducedLaw(grid))
    expected = Expectation(cost=1.0, settling_steps=40, length=80)
    verifier = Verifier(FullModel(request.plant, TimeGrid(DT)), request.horizon, expected, TOLERANCE)
    return verifier.measure(
        law, baselines or {}, Trials(START[None], np.zeros(1, int), np.array([1e-3]), np.ones(1))
    )[0]


def true_gap(model, factor):
    exact = sampled(model)
    run = exact.closed_loop(lambda y, t: factor * exact.gain @ y, START, 2000)
    return run.cost / exact.optimum(START).cost - 1


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_optimal_law_passes_at_its_true_cost(discount):
    model = Linear(discount=discount)
    found = measured(model, 1.0, {"no control": lambda y, t: 0 * y[:, :1]})
    assert found.behaviour is Behaviour.SETTLED
    assert found.cost == pytest.approx(sampled(model).optimum(START).cost, rel=TOLERANCE)
    assert max(found.gap, found.mismatch) < TOLERANCE


@pytest.mark.parametrize("factor", [0.7, 0.9, 1.2, 2.0])
def test_the_adjoint_alone_finds_the_gap_of_a_detuned_law(factor):
    found, expected = measured(Linear(), factor), true_gap(Linear(), factor)
    assert found.beaten_by == DESCENT
    assert found.gap == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("stiffening", [1e-3, 50.0, 1e4])
def test_wrong_hessians_do_not_hide_a_gap(stiffening):
    found = measured(Linear(), 0.7, stiffening=stiffening)
    assert found.gap == pytest.approx(true_gap(Linear(), 0.7), rel=0.3)


@pytest.mark.parametrize("factor", [-1.0, 0.0, 0.02])
def test_a_law_that_diverges_has_an_infinite_gap(factor):
    assert true_gap(Linear(), factor) > 1e3
    found = measured(Linear(), factor)
    assert found.behaviour is Behaviour.DIVERGED
    assert found.gap == np.inf


def test_a_law_that_loses_to_a_baseline_is_charged_the_whole_loss():
    model = Linear(STABLE)
    gain = sampled(model).gain
    found = measured(model, 6.0, {"no control": lambda y, t: 0 * y[:, :1], "LQR": lambda y, t: y @ gain.T})
    assert found.beaten_by in ("LQR", DESCENT)
    assert found.gap == pytest.approx(true_gap(model, 6.0), rel=0.01)


def unconverged(model, starts, dt=DT):
    with pytest.warns(dolfhjb.ConvergenceWarning) as caught:
        controller = dolfhjb.solve(model, starts, dt=dt, horizon=3, method=FEW_ROUNDS)
    assert not controller.converged
    assert controller.statistics["shortfall"] in str(caught[-1].message)
    return controller.statistics


@pytest.mark.parametrize(("factor", "cause"), [(0.7, "more than"), (-1.0, "diverged")])
@pytest.mark.parametrize("largest_small_model", [0, tuning.LARGE_MODEL])
def test_a_fault_that_only_the_full_model_sees_is_reported(factor, cause, largest_small_model, monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_MODEL", largest_small_model)
    controls = Feedback.controls
    monkeypatch.setattr(Feedback, "controls", lambda law, y, t: factor * controls(law, y, t))
    statistics = unconverged(Linear(discount=0.1), START)
    assert "on the full model" in statistics["shortfall"]
    assert cause in statistics["shortfall"]
    assert "(y = [" in statistics["shortfall"]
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


class Creeping(dolfhjb.ControlledModel):
    """The first entry grows slowly, out of the control's reach, and costs nothing until it passes one."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.01

    def rhs(self, y, u, t):
        return np.column_stack([0.03 * y[:, 0], u[:, 0] - y[:, 1]])

    def running_cost(self, y, u, t):
        return np.maximum(y[:, 0] - 1, 0) ** 4 + y[:, 1] ** 2 + u[:, 0] ** 2


def test_a_run_goes_on_past_the_horizon_while_the_state_drifts():
    request = SolveRequest.checked(Creeping(), [0.01, 1.0], 0.5, 5.0)
    zero = np.zeros(2)
    node = (0, zero, 0.0, zero, np.diag([0.0, 1.0]), zero[:1], np.eye(1), zero[None], zero[None])
    layout = Layout(0.5, 1, np.eye(2), 10.0)
    grid = NodeGrid(Nodes(*(np.array([part]) for part in node)), layout, Creeping.controls)
    law = Feedback(Basis(np.eye(2), np.eye(2), zero, np.ones(2), WHOLE), ReducedLaw(grid))
    verifier = Verifier(
        FullModel(request.plant, TimeGrid(0.5)), request.horizon, Expectation(1.0, 10, 20), TOLERANCE
    )
    (found,) = verifier.measure(
        law, {}, Trials(request.starts, np.zeros(1, int), np.array([1e-3]), np.ones(1))
    )
    assert found.behaviour is Behaviour.DIVERGED
    assert found.duration > np.log(100) / 0.03


@pytest.mark.parametrize("largest_small_model", [0, tuning.LARGE_MODEL])
def test_an_unstable_mode_that_no_start_excites_is_found(largest_small_model, monkeypatch):
    """The start and the actuator are even, and the odd mode sin(2 pi x) grows."""
    monkeypatch.setattr(tuning, "LARGE_MODEL", largest_small_model)
    model, x = heat(30, discount=0.5)
    odd = np.sin(2 * np.pi * x) / np.linalg.norm(np.sin(2 * np.pi * x))
    model.a = model.a + 6.5 * np.outer(odd, odd)
    model.b = np.exp(-50 * (x[:, None] - 0.5) ** 2)
    with pytest.warns(dolfhjb.ConvergenceWarning, match="Do not use the law|raise discount"):
        controller = dolfhjb.solve(
            model, np.sin(np.pi * x), dt=0.2, horizon=2, method=dolfhjb.QuadraticShepard(max_rounds=1)
        )
    assert not controller.converged


def test_the_report_is_a_table_that_a_file_keeps(tmp_path):
    controller = dolfhjb.solve(Linear(discount=0.1), START, dt=DT, horizon=3)
    lines = str(controller.report).splitlines()
    assert lines[0].split() == ["criterion", "result", "measured", "allowed"]
    assert all(" passed " in line for line in lines[1:-1])
    assert f"ran from {controller.statistics['full_runs']} states" in lines[-1]
    controller.save(tmp_path / "law.npz")
    assert str(dolfhjb.load(tmp_path / "law.npz").report) == str(controller.report)


def test_a_large_model_has_the_same_criteria_and_a_disturbed_run(monkeypatch):
    model, x = heat(30, discount=0.5)
    small = dolfhjb.solve(model, np.sin(np.pi * x), dt=DT, horizon=2).report
    monkeypatch.setattr(tuning, "LARGE_MODEL", 0)
    large = dolfhjb.solve(model, np.sin(np.pi * x), dt=DT, horizon=2).report
    assert [(one.name, one.allowed) for one in large.criteria] == [
        (one.name, one.allowed) for one in small.criteria
    ]
    assert "2 fresh. Of those, 1 followed a disturbance and 2 left the basis" in large.runs


def test_states_without_an_optimum_fail_the_law(monkeypatch):
    monkeypatch.setattr(ClosedLoops, "_optimised", lambda loops, guesses: [None] * len(guesses))
    shortfall = unconverged(Linear(bound=1.0, discount=0.1), START)["shortfall"]
    assert "no optimal path was found from 100.0% of the fresh states" in shortfall


def test_a_checkpoint_of_another_cost_gets_a_new_verdict_and_new_nodes(tmp_path, monkeypatch):
    """The fingerprint's probes may miss a change, so here they are made blind."""
    monkeypatch.setattr("dolfhjb.hjb.archive.differences", lambda saved, found: "")
    settings = {"dt": DT, "horizon": 3, "checkpoint": tmp_path / "law.npz"}
    dolfhjb.solve(Linear(weight=0.5), START, **settings)
    changed = Linear(weight=5.0)
    controller = dolfhjb.solve(changed, START, **settings)
    assert controller.converged
    cost = dolfhjb.simulate(changed, controller, START, 60).cost
    assert cost == pytest.approx(sampled(changed).optimum(START).cost, rel=1e-3)


def test_the_verdict_calls_the_models_own_code_at_every_step_to_the_horizon():
    times = []

    class Watched(Linear):
        def rhs(self, y, u, t):
            if type(t) is np.ndarray:
                times.append(t.max())
            return super().rhs(y, u, t)

    assert dolfhjb.solve(Watched(discount=2.0), START, dt=DT, horizon=30).converged
    assert set(range(300)) <= {int(t / DT) for t in times}


@pytest.mark.parametrize(
    ("load", "is_resolved"),
    [
        (lambda t: 20.0 * ((t > 1.01) & (t < 1.04)), False),
        (lambda t: np.sin(40 * np.pi * t) ** 2, False),
        (lambda t: 3.0 * ((t > 1.0) & (t < 1.2)), True),
    ],
    ids=["pulse within a step", "ripple", "pulse of whole steps"],
)
def test_what_happens_between_the_stages_of_a_step_fails_the_law(load, is_resolved):
    model = Linear([[-0.5]], [[1.0]], discount=0.5)
    model.time_dependent = True
    model.rhs = lambda y, u, t: Linear.rhs(model, y, u, t) + load(t)[:, None]
    if is_resolved:
        assert dolfhjb.solve(model, [0.3], dt=DT, horizon=3).converged
    else:
        assert "Lower dt" in unconverged(model, [0.3])["shortfall"]


def test_a_state_that_failed_is_tried_again_in_the_next_verdict(monkeypatch):
    tried = []
    measure = Verifier.measure

    def fail_one_state(verifier, law, baselines, trials):
        tried.append(trials.states)
        found = measure(verifier, law, baselines, trials)
        is_bad = (trials.states == tried[0][3]).all(axis=1)
        return [one._replace(gap=0.5) if bad else one for one, bad in zip(found, is_bad, strict=True)]

    monkeypatch.setattr(Verifier, "measure", fail_one_state)
    assert "50% more" in unconverged(Linear(discount=0.1), START)["shortfall"]
    assert [len(states) for states in tried] == [9, 10]
