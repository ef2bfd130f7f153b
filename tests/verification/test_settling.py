"""Whether a run has settled, for signals whose future is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from dolfhjb._support.parallel import SerialComm
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.scales import Scales
from dolfhjb.verification.settling import cost_has_settled, endless_cost, motion

pytestmark = pytest.mark.serial

TOLERANCE = 5e-4
T = np.linspace(0, 20, 401)


def motion_of(*entries):
    size = len(entries)
    model = SimpleNamespace(
        size=size, scales=Scales(np.ones(size), np.ones(1)), partition=Partition(SerialComm(), size)
    )
    return motion(model, np.column_stack(entries), 1)


def test_the_endless_cost_of_a_periodic_run_is_its_geometric_series():
    costs = 1 + np.sin(2 * np.pi * np.arange(5000) / 7)
    assert endless_cost(costs[:60], 0.98, 7) == pytest.approx(0.98 ** np.arange(5000) @ costs, rel=1e-12)
    assert cost_has_settled(costs[:60], 0.98, 7, 1e-6)


def test_the_cost_of_a_slow_instability_beneath_a_transient_has_not_settled():
    steps = np.arange(200)
    assert cost_has_settled(0.8**steps, 1.0, 1, TOLERANCE)
    assert not cost_has_settled(0.8**steps + 1e-6 * 1.01**steps, 1.0, 1, TOLERANCE)


@pytest.mark.parametrize("rate", [0.0, -0.05, -1.0])
def test_an_oscillation_that_does_not_grow_is_calming(rate):
    found = motion_of(np.exp(rate * T) * np.sin(4 * T), np.exp(rate * T) * np.cos(4 * T))
    assert found.is_calming
    assert not found.grows


def test_an_oscillation_that_grows_is_not():
    found = motion_of(np.exp(0.1 * T) * np.sin(4 * T))
    assert not found.is_calming
    assert found.grows


@pytest.mark.parametrize("slow", [1e-3 * np.exp(0.01 * T), 1e-5 * T], ids=["unstable", "steady"])
def test_a_faint_drift_beneath_a_transient_is_seen(slow):
    assert motion_of(np.exp(-T), 0 * T).is_calming
    assert motion_of(np.exp(-T), slow).drifts
    assert motion_of(np.exp(-2 * T) + slow, np.exp(-2 * T) - slow).drifts
