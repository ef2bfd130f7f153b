"""Model predictive control with a controller's value as its terminal cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.discrete.rollout import feedback_law, rollout
from dolfhjb.discrete.time_grid import TimeGrid, step_count
from dolfhjb.errors import InputError
from dolfhjb.evaluation.shooting import minimise
from dolfhjb.hjb.controller import Controller
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import blow_up

# The search of each call starts from the controller's own run, so a few iterations reach this tolerance.
_TOLERANCE = 1e-8
_MAX_ITERATIONS = 50


def receding_horizon(controller: Controller, *, steps: int = 10) -> Callable[[Any, float], Array]:
    """Model predictive control of the full model, with ``controller.value`` as its terminal cost.

    It is far slower than the controller, and makes up for some of its errors, outside the grid above all.

    Parameters
    ----------
    controller : Controller
        With its model.
    steps : int
        How many steps each call optimises.

    Returns
    -------
    callable
        A law ``(y, t) -> u``.
    """
    if not isinstance(controller, Controller):
        raise InputError(
            f"controller must come from dolfhjb.solve or dolfhjb.load, but is {controller!r:.80}."
        )
    if controller.finite:
        raise InputError("A horizon cannot recede past a final time. Use the controller itself.")
    steps = arguments.count("steps", steps)
    step_count(steps * controller.dt, controller.dt, "The receding horizon")
    return _RecedingHorizon(controller, steps)


class _RecedingHorizon:
    def __init__(self, controller: Controller, steps: int) -> None:
        self._controller = controller
        self._steps = steps
        self._plant = controller._request.with_model("receding_horizon").plant
        if self._plant.limits or controller._foresees:
            raise InputError(
                "receding_horizon knows no limit, no preview, and no rate, move_cost or delay of Actuators. "
                "Use the controller itself, which predicts with them."
            )
        self._parameters = controller._parameters
        self.dt = controller.dt
        self.horizon = controller.horizon

    def __call__(self, y: Any, t: Any = None, **parameters: Any) -> Array:
        states, times = self._controller._checked(y, t, parameters)
        controls = [self._best_control(state, time) for state, time in zip(states, times, strict=True)]
        return arguments.as_given(y, np.array(controls))

    def _best_control(self, state: Array, t: float) -> Array:
        model = FullModel(self._plant, TimeGrid(self.dt, start=t))
        law = feedback_law(model.of_whole_states(self._controller._controls))
        (guess,) = rollout(model, law, state[None], self._steps)
        if not guess.is_finite:
            raise blow_up("within the receding horizon", t + len(guess.u) * self.dt)
        end = self._controller._local_value(model.last_state(guess), t + self._steps * self.dt)
        optimum = minimise(model, state, guess.u, end, tolerance=_TOLERANCE, max_iterations=_MAX_ITERATIONS)
        return optimum.run.u[0]
