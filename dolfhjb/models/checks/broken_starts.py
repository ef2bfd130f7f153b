"""Warn of a start that breaks a limit before any control has acted."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import warn_once
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import LimitWarning
from dolfhjb.models.plant import Plant


def warn_of_broken_starts(plant: Plant, starts: Array) -> None:
    """Rows that read the control are left out, as another control may meet them. Collective."""
    limits = plant.limits
    if limits is None:
        return
    rows = limits.rows
    u = np.tile(idle_control(plant.problem.controls), (len(starts), 1))
    with plant.guard():
        worst = limits.values(starts, u, np.zeros(len(starts))).max(axis=0)
    is_broken = plant.comm.bcast((worst > rows.tolerance) & ~rows.reads_control)
    for number in np.unique(rows.limit[is_broken]):
        excess = (worst * rows.unit)[is_broken & (rows.limit == number)].max()
        message = (
            f"A start breaks the limit {limits.names[number]}, by {excess:.3g}. From there the law can only "
            "return to it. Check the start and the limit's bounds."
        )
        warn_once(plant.comm, message, LimitWarning)
