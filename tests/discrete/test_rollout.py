"""The closed loop against a recursion by hand, and its adjoint against differences."""

import numpy as np
import pytest
import scipy.linalg
from problems import Linear, Tracking

from dolfhjb.discrete import rollout as rollout_module
from dolfhjb.discrete.adjoint import Gains, adjoint
from dolfhjb.discrete.horizon import Horizon, HorizonKind
from dolfhjb.discrete.rollout import Outcome, feedback_law, rollout
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import plant_of

pytestmark = pytest.mark.serial

DT = 0.1
START = np.array([1.0, 0.5])
GAIN = np.array([[-0.4, -1.1]])


def full_model(model, start, grid):
    return FullModel(plant_of(model, "start", start, 1.0, DT)[0], grid)


def test_each_run_of_a_batch_ends_in_its_own_way(monkeypatch):
    monkeypatch.setattr(rollout_module, "_FIRST_CAPACITY", 1)
    model = Linear()
    starts = np.array([START, 2 * START, 3 * START, 1e200 * START])
    runs = rollout(
        full_model(model, START, TimeGrid(DT)),
        feedback_law(lambda y, t: y @ GAIN.T),
        starts,
        np.array([9, 20, 20, 20]),
        ceilings=np.array([np.inf, np.inf, 1.0, np.inf]),
        stop=lambda steps, runs, record: (runs == 1) & (steps == 12),
    )
    assert [run.outcome for run in runs] == [
        Outcome.LENGTH,
        Outcome.STOPPED,
        Outcome.CEILING,
        Outcome.BLOW_UP,
    ]
    assert [len(run.u) for run in runs] == [9, 12, 2, 0]
    assert runs[3].cost == np.inf
    flow = scipy.linalg.expm(DT * np.block([[model.a, model.b], [np.zeros((1, 3))]]))[:2]
    closed = flow @ np.vstack([np.eye(2), GAIN])
    expected = [np.linalg.matrix_power(closed, k) @ starts[1] for k in range(13)]
    assert runs[1].y == pytest.approx(np.array(expected), rel=1e-8)


@pytest.mark.parametrize("keep_tape", [False, True])
@pytest.mark.parametrize("gain", [0.0, -0.7])
@pytest.mark.parametrize(("stop", "duration"), [(0.55, 0.65), (None, 0.7)])
def test_the_adjoint_is_the_derivative_with_or_without_a_short_step(keep_tape, gain, stop, duration):
    model = full_model(Tracking(), [0.5], TimeGrid(DT, start=0.2, stop=stop))
    controls = np.linspace(-1, 1, 7)[:, None]

    def total(changes):
        def law(k, runs, y, t):
            return controls[k] + changes[k] + gain * y

        (run,) = rollout(model, law, np.array([[0.5]]), 7, keep_tape=keep_tape)
        return run, run.cost + run.end_weight * 3 * run.y[-1, 0]

    run, _ = total(np.zeros(7))
    assert run.end_weight == pytest.approx(np.exp(-duration))
    gains = Gains([np.full((7, 1, 1), gain)], np.eye(1))
    (found,) = adjoint(model, [run], np.array([[3.0]]), gains)
    expected = [(total(change)[1] - total(-change)[1]) / 2e-4 for change in 1e-4 * np.eye(7)]
    assert model.step_weights(run) * found.gradients[:, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("time_dependent", "period", "finite", "kind", "period_steps"),
    [
        (False, None, False, HorizonKind.STATIONARY, 1),
        (True, 2.03, False, HorizonKind.PERIODIC, 20),
        (True, None, False, HorizonKind.TIME_VARYING, 0),
        (True, 2.03, True, HorizonKind.FINITE, 0),
    ],
)
def test_the_kinds_of_horizon(time_dependent, period, finite, kind, period_steps):
    horizon = Horizon.of(ControlSetting(Tracking.controls, 0.0, time_dependent, period), DT, 3.0, finite)
    assert (horizon.kind, horizon.period_steps) == (kind, period_steps)
    assert horizon.dt == pytest.approx(2.03 / 20 if kind is HorizonKind.PERIODIC else DT)
