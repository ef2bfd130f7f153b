"""Tell whether the time step resolves the model.

A step reads the model at a few times only. So a pulse within a step, a fast ripple or a narrow band of cost
can escape the solver and all runs of the verdict alike. Finer steps show it.
"""

import numpy as np

from dolfhjb._support.parallel import batches
from dolfhjb.discrete.rollout import Run
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.guide import Guide

_ENTRIES_AT_ONCE = 200_000


def unresolved_cost(model: FullModel, law: Guide, run: Run, substeps: int) -> float:
    """By how much the cost of a run changes if each of its steps is taken in ``substeps`` parts.

    Each step begins where the run's did, so all can be taken at once. A change of its end counts by the
    law's value V. With primes for the finer step, and the discount factors w_k, the result is the size of

        the sum of w_k (G'_k - G_k + decay (V(F'_k) - V(F_k))).

    The first step's cost is left out. A rough start decays within it, at a cost that no control can change.
    """
    finer = model.finer(substeps).rough()
    law = law.on_parts(model.partition)
    changes = []
    with model.watched("finer steps of") as after_step:
        for part in batches(range(len(run.u)), _ENTRIES_AT_ONCE / model.size):
            steps = np.array(part)
            t = model.grid.times(run.first + steps)
            y = run.y[steps]
            step = finer.loosened(y, run.y[[0]]).step(y, run.u[steps], t, model.dt)
            if not model.partition.are_finite(step.end).all():
                return np.inf
            later = law.values(step.end, t + model.dt) - law.values(run.y[steps + 1], t + model.dt)
            now = np.where(steps > 0, step.cost() - run.step_costs[steps], 0.0)
            changes.append(now + model.decay * later)
            after_step()
    change = abs(model.step_weights(run) @ np.concatenate(changes))
    return float(np.nan_to_num(change, nan=np.inf, posinf=np.inf))
