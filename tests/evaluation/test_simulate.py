import numpy as np
import pytest
from problems import Linear

import dolfhjb
from dolfhjb._support.parallel import world


def idle(y, t):
    return 0.0


def test_cost_and_shapes_where_the_horizon_is_no_multiple_of_dt():
    run = dolfhjb.simulate(Linear([[-1.0]], [[1.0]], discount=0.5), idle, 2, 1.03, dt=0.1)
    assert run.t[-2:] == pytest.approx([1.0, 1.03])
    assert (run.y.shape, run.u.shape) == ((12, 1), (11, 1))
    assert run.y[:, 0] == pytest.approx(2 * np.exp(-run.t))
    assert run.cost == pytest.approx(2 * (1 - np.exp(-2.5 * 1.03)) / 2.5, rel=1e-5)


def test_noise_has_its_size_follows_its_seed_and_is_alike_on_all_ranks():
    still = Linear(np.zeros((2, 2)))
    first, again, other, unseeded = (
        dolfhjb.simulate(still, idle, [0, 0], 5, dt=0.01, noise=[0.1, 0], seed=seed)
        for seed in (3, 3, 4, None)
    )
    assert np.diff(first.y, axis=0).std(axis=0) == pytest.approx([0.1, 0.0], rel=0.1)
    assert first.cost == again.cost != other.cost
    assert len(set(world().allgather(unseeded.cost))) == 1


def test_a_run_is_saved_as_plain_arrays(shared_path):
    run = dolfhjb.simulate(Linear(), idle, [1, 0], 1, dt=0.1)
    run.save(shared_path / "new folder" / "run.npz")
    with np.load(shared_path / "new folder" / "run.npz") as saved:
        assert np.array_equal(saved["y"], run.y)
        assert saved["cost"] == run.cost


@pytest.mark.serial
def test_a_law_that_leaves_the_box_is_reported():
    with pytest.warns(dolfhjb.DolfhjbWarning, match="left the model's Box"):
        dolfhjb.simulate(Linear(bound=1.0), lambda y, t: 2.0, [1, 0], 1, dt=0.1)


def test_an_error_in_a_law_on_one_rank_reaches_all():
    def law(y, t):
        if world().rank == world().size - 1 and t > 0.5:
            raise ZeroDivisionError("my law broke")
        return 0.0

    with pytest.raises(ZeroDivisionError, match="my law broke"):
        dolfhjb.simulate(Linear(), law, [1, 0], 1, dt=0.1)
