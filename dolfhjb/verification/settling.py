"""Tell from the beginning of an endless run whether its cost and its state have settled.

Both tests compare the last quarter of the run with the quarter before.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.checkpoints import in_phase
from dolfhjb.discrete.model import DiscreteModel
from dolfhjb.discrete.rollout import Record, Run, StopRule
from dolfhjb.dynamics.scales import NEGLIGIBLE

# From one quarter to the next, a quantity shrinks if it falls below the first of these factors, and grows
# if it rises above the last. An undamped oscillation stays below the second.
_SHRINKING, _STEADY, _GROWING = 0.9, 1.02, 1.2
#: Once the discount factor is this share of the tolerance, a state that keeps moving no longer matters.
FADED = 1e-3
# A long run of a large model is thinned to so many entries, but to no fewer states than the next.
_COMPARED_ENTRIES = 1_000_000
_LEAST_COMPARED_STATES = 32
_RIPPLE = 0.01  # of the whole excursion: a law may keep the state moving so much about an equilibrium
_DRIFTING_PARTS = 5  # a drift must make up one part in so many of the last quarter's range
_LOOK_SPACING = 8  # between two looks, a run grows by one part in so many


def endless_cost(step_costs: Array, decay: float, period: int) -> float:
    """The discounted sum of the steps' costs, if their last quarter were to repeat for ever.

    That quarter is cut to whole periods of ``period`` steps. Nothing is added without a discount.
    """
    count = len(step_costs)
    period = max(period, 1)
    discounted = decay ** np.arange(count) * step_costs
    window = min(count, period * max(1, count // (4 * period)))
    if decay == 1 or not window:
        return float(discounted.sum())
    return float(discounted.sum() + discounted[-window:].sum() * decay**window / (1 - decay**window))


def cost_has_settled(
    step_costs: Array, decay: float, period: int, tolerance: float, floor: float = 0.0
) -> bool:
    """Whether the last quarter of a run changed its endless cost little, and hardly more than the one before.

    The change is relative to that cost, or to ``floor`` if this is larger.
    """
    totals = [endless_cost(step_costs[: len(step_costs) * part // 4], decay, period) for part in (2, 3, 4)]
    earlier, last = np.abs(np.diff(totals))
    allowed = tolerance * max(abs(totals[-1]), floor)
    return bool(last <= min(allowed, max(_GROWING * earlier, tolerance * allowed)))


def cost_grows(step_costs: Array, decay: float) -> bool:
    """Whether the last quarter of a run cost clearly more than the one before, after the discount."""
    quarters = np.array_split(decay ** np.arange(len(step_costs)) * np.abs(step_costs), 4)
    return bool(quarters[3].sum() > _GROWING * quarters[2].sum())


class Motion(NamedTuple):
    """What the state does towards the end of a run. Lengths are shares of the run's whole excursion.

    Attributes
    ----------
    return_distance : float
        From the last state to the nearest one before the last quarter. It is small on a limit cycle too.
    last_range, earlier_range : float
        How far the state ranges within the last quarter, and within the one before.
    drifts : bool
        Whether an entry keeps moving one way, without slowing down. A slow instability begins so.
    """

    return_distance: float
    last_range: float
    earlier_range: float
    drifts: bool

    @property
    def is_calming(self) -> bool:
        return not self.drifts and self.last_range <= _STEADY * self.earlier_range

    @property
    def grows(self) -> bool:
        """Whether the state moves ever faster, and by more than the ripple of a law at rest."""
        return self.last_range > max(_GROWING * self.earlier_range, _RIPPLE)


def motion(model: DiscreteModel, states: Array, period: int) -> Motion:
    """Of a run whose ``states`` are this rank's parts. It communicates only if they are split.

    Only states in one phase of the period are compared. There must be three or more of them.
    """
    compared = in_phase(states, period)
    last = len(compared) - 1
    window = max(1, last // 4)
    units = model.scales.state[model.partition.own]
    most = max(_LEAST_COMPARED_STATES, _COMPARED_ENTRIES // model.size)

    def between(first: int, final: int) -> Array:
        chosen = np.linspace(first, final, min(final - first + 1, most)).round().astype(int)
        return (compared[chosen] - compared[last]) / units

    def norms(rows: Array) -> Array:
        return np.sqrt(model.partition.paired_products(rows, rows))

    distances = norms(between(0, last - window))
    quarters = [between(last - 2 * window, last - window), between(last - window, last)]
    ranges = np.array([np.ptp(quarter, axis=0) for quarter in quarters])
    moves = np.array([quarter[-1] - quarter[0] for quarter in quarters])
    earlier_range, last_range = norms(ranges)
    if last_range <= NEGLIGIBLE:
        return Motion(0.0, 0.0, 0.0, drifts=False)
    is_one_way = (np.abs(moves) >= _SHRINKING * ranges).all(axis=0) & (moves[0] * moves[1] > 0)
    keeps_pace = np.abs(moves[1]) >= _SHRINKING * np.abs(moves[0])
    # In a field, a few entries always speed up for a while. They make up little of the whole move.
    drift = norms(np.where(is_one_way & keeps_pace, moves[1], 0.0)[None])[0]
    excursion = max(distances.max(), last_range)
    return Motion(
        float(distances.min() / excursion),
        float(last_range / excursion),
        float(earlier_range / excursion),
        drifts=bool(drift > last_range / _DRIFTING_PARTS),
    )


class Settling(NamedTuple):
    """When an endless run has gone far enough: once its cost has settled, and its state as well.

    Attributes
    ----------
    period : int
        The steps after which the model's data repeat.
    least : int
        No run ends before so many steps.
    patience : int
        After so many steps it is enough that the state is calming down.
    tolerance, floor : float
        As in ``cost_has_settled``.
    return_distance : float
        The state is at rest once ``Motion.return_distance`` is below this. The cost alone may lie still
        while a wave is on its way to the region that it observes.
    """

    period: int
    least: int
    patience: int
    tolerance: float
    floor: float
    return_distance: float

    def holds(self, model: DiscreteModel, states: Array, step_costs: Array) -> bool:
        steps = len(step_costs)
        if steps < 2 * self.period:
            return False
        if not cost_has_settled(step_costs, model.decay, self.period, self.tolerance, self.floor):
            return False
        if model.decay**steps <= FADED * self.tolerance:
            return True
        found = motion(model, states, self.period)
        return found.is_calming and (steps >= self.patience or found.return_distance <= self.return_distance)

    def stop_rule(self, model: DiscreteModel, earlier: Sequence[Run] = ()) -> StopRule:
        """For one ``rollout``, whose runs may go on from ``earlier`` ones of equal length.

        It looks ever more seldom, as a look reads the whole run.
        """
        done = len(earlier[0].u) if earlier else 0
        next_look = max(self.least, done + done // _LOOK_SPACING)

        def holds(i: int, steps: int, record: Record) -> bool:
            states = record.states(i, steps)
            step_costs = record.step_costs[i, :steps]
            if earlier:
                states = np.vstack([earlier[i].y[:-1], states])
                step_costs = np.append(earlier[i].step_costs, step_costs)
            return self.holds(model, states, step_costs)

        def stop(steps: int, runs: Array, record: Record) -> Array:
            nonlocal next_look
            if done + steps < next_look:
                return np.zeros(len(runs), bool)
            next_look += 1 + next_look // _LOOK_SPACING
            return np.array([holds(i, steps, record) for i in runs])

        return stop
