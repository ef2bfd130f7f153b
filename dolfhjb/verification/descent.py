"""Lower the cost of runs on the full model, by descent along closed loops (Hauser's projection operator).

A change of one held control grows with a model's instability, which leaves plain shooting badly scaled. So
each trial run tracks the last one by gains K, with a change d of the controls:

    u = u_k + d_k + K_k (y - y_k).

``gradient_search`` chooses d and K within the box, and ``limited_search`` under limits and actuators.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.rollout import Run, rollout
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.gradient_search import GradientSearch
from dolfhjb.verification.guide import Guide, closed_loop_adjoint, tracking
from dolfhjb.verification.limited_search import LimitedSearch
from dolfhjb.verification.search import Descent, Goal, Search


def descend(
    model: FullModel,
    guide: Guide,
    runs: list[Run],
    goals: list[Goal],
    max_iterations: int,
    snapshots: int = 1,
) -> list[Descent]:
    """Search for a cheaper run from each of ``runs``, side by side. It communicates only if the model does.

    Each pass takes the adjoint gradient for the searches that have moved, and then one trial run for each.

    Parameters
    ----------
    guide : Guide
        Gives the gains K, and the Hessians that precondition the search.
    runs : list of Run
        The first guesses. They must be finite.
    goals : list of Goal
        For each run, the cost that follows it, and when its search ends.
    max_iterations : int
        The most moves of one search.
    snapshots : int
        How many states of each first run are returned with their costates.
    """

    def search_from(run: Run, goal: Goal) -> Search:
        if model.around.is_plain:
            return GradientSearch(model, run, goal, max_iterations)
        assert guide.planner
        return LimitedSearch(model, guide.planner, run, goal, max_iterations)

    searches = [search_from(run, goal) for run, goal in zip(runs, goals, strict=True)]
    active = searches
    while active:
        moved = [search for search in active if search.needs_gradient]
        if moved:
            _give_gradients(model, guide, moved, snapshots)
        active = _unfinished(active)
        if active:
            for search, trial in zip(active, _trial_runs(model, guide, active), strict=True):
                search.judge(trial)
        active = _unfinished(active)
    return [search.result() for search in searches]


def _unfinished(searches: list[Search]) -> list[Search]:
    return [search for search in searches if search.ending is None]


def _give_gradients(model: FullModel, guide: Guide, searches: list[Search], snapshots: int) -> None:
    runs = [search.run for search in searches]
    ends = [search.goal.end for search in searches]
    trackings = [tracking(model, guide, run) for run in runs]
    asked = [search.multipliers(one) for search, one in zip(searches, trackings, strict=True)]
    multipliers = [one for one in asked if one is not None]
    found = closed_loop_adjoint(model, guide, runs, trackings, ends, snapshots, multipliers)
    for search, one, sensitivity in zip(searches, trackings, found, strict=True):
        search.take_gradient(one, sensitivity)


def _trial_runs(model: FullModel, guide: Guide, searches: list[Search]) -> list[Run]:
    lengths = np.array([len(search.run.u) for search in searches])
    offsets = np.zeros((len(searches), lengths.max(), len(model.box)))
    gains = np.zeros((*offsets.shape, len(guide.projection)))
    for i, search in enumerate(searches):
        offsets[i, : lengths[i]], gains[i, : lengths[i]] = search.trial_law()

    split = guide.on_parts(model.partition)

    def law(k: int, runs: Array, y: Array, t: Array) -> Array:
        z = split.coordinates(y)
        return model.box.clip(offsets[runs, k] + (gains[runs, k] @ z[:, :, None])[..., 0])

    starts = model.partition.whole(np.array([search.run.y[0] for search in searches]))
    firsts = np.array([search.run.first for search in searches])
    ceilings = np.array([search.ceiling for search in searches])
    return rollout(model.rough(), law, starts, lengths, firsts=firsts, ceilings=ceilings, keep_tape=True)
