"""A model's equilibria, for users."""

from typing import Any

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.newton import state_of_rest
from dolfhjb.errors import InputError
from dolfhjb.evaluation.linearization import operating_point
from dolfhjb.models.base import ControlledModel


def steady_state(model: ControlledModel, guess: Any, *, control: Any = None, parameters: Any = None) -> Array:
    """An equilibrium of the model, whether it is stable or not. Collective.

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
    plant, at = operating_point("steady_state", model, "guess", guess, control, parameters)
    with plant.guard():
        found = state_of_rest(plant.system, plant.scales, at)
    if found is None:
        raise InputError(
            "There is no state of rest to be found from this guess. Give a nearer one, such as the mean "
            "of a simulation."
        )
    return found[: plant.size - len(plant.problem.parameters)]
