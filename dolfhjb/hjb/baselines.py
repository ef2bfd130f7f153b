"""Simple laws that owe nothing to the solver, and that its law must not lose to."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.rollout import StateFeedback
from dolfhjb.dynamics.box import controls_across, idle_control
from dolfhjb.dynamics.system import DENSE_LIMIT, Points
from dolfhjb.hjb.regulator import Regulator, regulator_if_any
from dolfhjb.models.plant import Plant


def constant_baselines(plant: Plant, across_box: bool) -> dict[str, StateFeedback]:
    """No control, and if asked, constant controls from all over the box. The keys name them in a message."""
    box = plant.problem.controls
    idle = idle_control(box)
    baselines = {"no control": _holding(idle)}
    for u in controls_across(box, plant.scales.control) if across_box else ():
        if not np.array_equal(u, idle):
            baselines[f"the constant control {u.tolist()}"] = _holding(u)
    return baselines


def regulator_baseline(plant: Plant, state: Array) -> Regulator | None:
    """Clipped LQR about ``state``, if there is one and the model suits dense matrices. Collective."""
    if plant.size > DENSE_LIMIT:
        return None
    at = Points(state[None], idle_control(plant.problem.controls)[None], np.zeros(1))
    with plant.guard():
        return regulator_if_any(plant.system, at, plant.scales)


def _holding(u: Array) -> StateFeedback:
    return lambda y, t: np.tile(u, (len(y), 1))
