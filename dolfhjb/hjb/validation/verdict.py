"""Judge a finished law by what it costs on the full model.

From each state the law runs until its cost has settled. So do no control and clipped LQR, unless they have
already cost more. Then the adjoint shows what is left to gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.validation.adjoint import linearise, savings
from dolfhjb.hjb.validation.full_runs import FullModel, FullRun, Outcome, Settling
from dolfhjb.hjb.validation.settling import is_growing
from dolfhjb.reduction.snapshots import Snapshots

ADJOINT = "a step along the full model's adjoint"
_DIVERGED = 10.0  # times the cost that was expected: no need to see how much worse it gets
# Of the tolerance: a smaller saving is taken from its slope, without a run. It is more where runs are dear.
_NEGLIGIBLE_SLOPE = {False: 0.02, True: 0.4}

# By its name in a message: (states, times) -> controls
Rivals = dict[str, Callable[[Array, Array], Array]]


class Finding(NamedTuple):
    """What one run of the law showed."""

    #: Whether its cost settled. If not, the next three are infinite where it diverged.
    settled: bool
    cost: float
    #: What the cost is above the least that was found, and above or below the law's own value.
    gap: float
    mismatch: float
    #: What found that least cost.
    beaten_by: str
    snapshots: Snapshots
    #: Whether its cost, if it did not settle, went on at a steady or falling rate.
    lingers: bool = False


class Trial(NamedTuple):
    """States, their first steps, the most steps to take, and what their losses are relative to."""

    states: Array
    firsts: Array
    lengths: Array
    floors: Array


def judge(
    full: FullModel, law: Feedback, rivals: Rivals, trial: Trial, settling: Settling, snapshots: int
) -> list[Finding]:
    """Collective."""

    def work(rows: range) -> list[Finding]:
        return _judge(full, law, rivals, Trial(*(part[rows] for part in trial)), settling, snapshots)

    return full.split(len(trial.firsts), 2 * settling.enough, work)


def _judge(
    full: FullModel, law: Feedback, rivals: Rivals, trial: Trial, settling: Settling, snapshots: int
) -> list[Finding]:
    states, firsts, lengths, floors = trial

    def run(
        controls: Callable[[Array, Array], Array], ceilings: Array, for_adjoint: bool = False
    ) -> list[FullRun]:
        return full.run(
            lambda k, _, y, t: controls(y, t),
            states,
            firsts,
            lengths,
            ceilings,
            settling,
            for_adjoint=for_adjoint,
        )

    def has_ended(one: FullRun) -> bool:
        return one.outcome is (Outcome.SETTLED if full.cycle else Outcome.LENGTH)

    values = law.grid.values(law.basis.coordinates(states), firsts * full.dt)[0]
    runs = run(law.controls, values + _DIVERGED * np.maximum(np.abs(values), floors), for_adjoint=True)
    sound = np.array([one.outcome in (Outcome.SETTLED, Outcome.LENGTH) for one in runs])
    costs = np.where(sound, [full.cost(one) for one in runs], np.inf)
    negligible = _NEGLIGIBLE_SLOPE[full.is_large] * settling.tolerance * np.maximum(np.abs(costs), floors)
    heads = full.without_tails(runs, negligible) if full.is_large else runs
    along, least = linearise(full, law, heads, snapshots), {ADJOINT: costs.copy()}
    rows = np.flatnonzero(sound)
    found = savings(full, law, [heads[i] for i in rows], [along[i] for i in rows], negligible[rows])
    least[ADJOINT][rows] -= [saving.amount for saving in found]
    # A rival that has cost more has lost, unless costs can be negative.
    ceilings = np.where([(one.step_costs >= 0).all() for one in runs], costs, np.inf)
    for name, rival in rivals.items():
        least[name] = np.array([full.cost(one) if has_ended(one) else np.inf for one in run(rival, ceilings)])
    best = np.min(list(least.values()), axis=0)
    names = np.array(list(least))[np.argmin(list(least.values()), axis=0)]
    # Where the data never repeat, the value also counts an estimate of what follows the grid.
    if not (full.cycle or full.terminal):
        values -= [
            full.decay ** len(one.u) * law.value(one.y[-1], (one.first + len(one.u)) * full.dt)
            for one in runs
        ]
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num((costs - best) / np.maximum(np.abs(best), floors), nan=np.inf, posinf=np.inf)
        mismatches = np.abs(costs - values) / np.maximum(np.abs(values), floors)
    return [
        Finding(
            has_ended(one),
            costs[i],
            gaps[i],
            mismatches[i],
            str(names[i]),
            along[i].snapshots,
            one.outcome is Outcome.LENGTH and not is_growing(one.step_costs, full.decay),
        )
        for i, one in enumerate(runs)
    ]
