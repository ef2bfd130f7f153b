"""Find the few checks of the limits that matter in a run of the full model.

A limit on a field has a check at each node. Those are split over the ranks, and a long run does not store
them. All functions here are collective if the model is split, and give every rank the same result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches
from dolfhjb.discrete.checkpoints import summary
from dolfhjb.discrete.excess import own_peaks
from dolfhjb.discrete.rollout import Run
from dolfhjb.dynamics.limits import VALUES_AT_ONCE
from dolfhjb.models.full_model import FullModel


class HotSpots(NamedTuple):
    """For each step and each limit, the check whose excess is the most of its tolerances, and that excess."""

    checks: Array
    excesses: Array


def hot_spots(model: FullModel, run: Run) -> HotSpots:
    """Of the checks that tie, the first is taken."""
    of_checks = model.of_checks
    own_shares, places = own_peaks(model, run)
    shares = of_checks.over_ranks(own_shares)
    numbers = np.append(of_checks.entries, 0)[places]  # a rank may have no check
    candidates = np.where(own_shares == shares, numbers, np.inf)
    lowest = -of_checks.over_ranks(-candidates)  # the minimum over the ranks
    checks = np.nan_to_num(lowest, posinf=0).astype(int)  # a NaN leaves no candidate
    return HotSpots(checks, shares * model.all_checks.tolerance[checks])


def excesses_of(model: FullModel, run: Run, checks: Array) -> Array:
    """Those of a few checks, in each step."""
    return summary(run.excesses, checks.tobytes(), lambda steps: model.of_checks.picked(steps, checks))


def at_step_ends(model: FullModel, run: Run, steps: Array) -> Array:
    """The value of each row of the limits at the end of these steps."""
    assert model.around.limits
    rows = model.around.limits.rows
    first = (len(model.actuation.pieces(model.dt)) - 1) * len(rows.in_step(1))
    return model.around.of_rows.whole(run.excesses[steps][:, first : first + rows.size])


def at_all_step_ends(model: FullModel, runs: list[Run]) -> Iterator[Array]:
    """``at_step_ends`` for all steps of the runs, in as few arrays as memory allows."""
    assert model.plant.limits
    owners = np.repeat(np.arange(len(runs)), [len(run.u) for run in runs])
    steps = np.concatenate([np.arange(len(run.u)) for run in runs])
    for group in batches(range(len(steps)), VALUES_AT_ONCE / model.plant.limits.rows.size):
        values = []
        for i in np.unique(owners[group]):
            own_steps = steps[group][owners[group] == i]
            values.append(at_step_ends(model, runs[i], own_steps))
        yield np.vstack(values)
