"""A model's states of rest, for users."""

from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.newton import state_of_rest
from dolfhjb.dynamics.system import Points
from dolfhjb.errors import InputError
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.plant import plant_of, states_at


def steady_state(model: ControlledModel, guess: Any, *, control: Any = None, parameters: Any = None) -> Array:
    """A state at which the model rests, whether that is stable or not. Collective.

    It solves f(y, u, 0) = 0 by a damped Newton's method, and if that fails, by pseudo-transient continuation.

    Parameters
    ----------
    model : ControlledModel
    guess : array of shape (d,)
        The state to begin at.
    control : array of shape (m,), optional
        The control that is held. By default, the one nearest to zero.
    parameters : dict, optional
        A value for each ``Parameter`` of the model.

    Returns
    -------
    array of shape (d,)
    """
    plant, y = plant_of(model, "guess", states_at(model, "guess", guess, parameters), 1.0)
    box = plant.problem.controls
    u = idle_control(box) if control is None else arguments.finite_array("control", control).ravel()
    if len(y) != 1 or u.size != len(box):
        raise InputError(f"steady_state takes one guess, and a control with {len(box)} entries.")
    with plant.guard():
        found = state_of_rest(plant.system, plant.scales, Points(y, u[None], np.zeros(1)))
    if found is None:
        raise InputError(
            "There is no state of rest to be found from this guess. Give a nearer one, such as the mean "
            "of a simulation."
        )
    return found[: plant.size - len(plant.problem.parameters)]
