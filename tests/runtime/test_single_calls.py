"""A call at one state takes a shorter way than a batch, with the same answers, checks and warnings."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import Tracking

import dolfhjb

pytestmark = pytest.mark.serial


@pytest.fixture
def controller():
    return dolfhjb.solve(Tracking(), 0.5, dt=0.1, horizon=2)


@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
def test_calls_from_several_threads_equal_a_batch(controller):
    y, t = np.linspace(-1, 1, 2000)[:, None], np.linspace(0, 2, 2000)
    assert controller._quick_answer(y[0], 0.0)
    with ThreadPoolExecutor(4) as pool:
        assert np.array(list(pool.map(controller, y, t))) == pytest.approx(controller(y, t), abs=1e-12)


def test_one_state_meets_every_check(controller):
    refused = [(np.nan, 1.0, "NaN"), (np.inf, 1.0, "NaN"), (1e120, 1.0, "beyond"), (0.5, np.nan, "NaN")]
    for y, t, message in [
        *refused,
        (0.5, 2.5, "outside"),
        (0.5, -1, "outside"),
        (0.5, None, "depends on time"),
    ]:
        with pytest.raises(dolfhjb.InputError, match=message):
            controller(np.array([y]), t)
    with pytest.warns(dolfhjb.OutsideGridWarning):
        controller(np.array([1e3]), 1.0)
