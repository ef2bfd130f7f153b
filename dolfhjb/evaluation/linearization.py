"""A model's linearisation at one point, as the matrices of a state space model."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import warn_once
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.differences import difference_jacobian
from dolfhjb.dynamics.system import Points
from dolfhjb.errors import ConvergenceWarning, InputError
from dolfhjb.hjb.regulator import linearisation
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.plant import Plant, plant_of, states_at
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.basis import MAX_SIZE
from dolfhjb.reduction.krylov import krylov_model

_UNREDUCED = 500  # a model with more unknowns is reduced


class StateSpace(NamedTuple):
    """x' = A x + B u, with the outputs C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array


def linearize(
    model: ControlledModel,
    state: Any,
    control: Any = None,
    sensors: Sensors | None = None,
    *,
    parameters: Any = None,
) -> StateSpace:
    r"""The matrices of the model's linearisation, as ``control.ss(A, B, C, D)`` takes them. Collective.

    .. math:: x' = A x + B v, \qquad w = C x + D v

    Here v and w are the departures of the controls and of the outputs from those at the point. Up to 500
    unknowns, x is that of the state. A larger model is reduced, by a rational Krylov method that keeps its
    frequency response. Delays are left out.

    Parameters
    ----------
    model : ControlledModel
    state : array of shape (d,)
        Where to linearise, usually a result of ``steady_state``.
    control : array of shape (m,), optional
        By default the one nearest to zero.
    sensors : Sensors, optional
        Their readings are the outputs, and each lag adds an entry to x. By default the outputs are the state.
    parameters : dict, optional
        A number for each ``Parameter``.

    Returns
    -------
    A, B, C, D : arrays
    """
    plant, at = operating_point("linearize", model, "state", state, control, parameters)
    if sensors is None:
        return linear_model(plant, at, None, _UNREDUCED)
    if not isinstance(sensors, Sensors) or sensors.model is not model:
        raise InputError("sensors must be dolfhjb.Sensors on this model.")
    sensors._prepare(plant.size - len(plant.problem.parameters))
    with plant.guard():
        outputs = sensors._slopes(at)
    return _with_lags(linear_model(plant, at, outputs, _UNREDUCED), np.full(len(sensors), sensors.lag))


def operating_point(
    caller: str, model: ControlledModel, name: str, state: Any, control: Any, parameters: Any
) -> tuple[Plant, Points]:
    """Check a model at one state and control, and return its plant with that point at t = 0. Collective.

    Messages call the user's function ``caller``, and its argument for the state ``name``.
    """
    plant, states = plant_of(model, name, states_at(model, name, state, parameters), horizon=1.0)
    box = plant.problem.controls
    u = idle_control(box) if control is None else arguments.finite_array("control", control).ravel()
    if len(states) != 1 or u.size != len(box):
        raise InputError(f"{caller} takes one {name}, and a control with {len(box)} entries.")
    return plant, Points(states, u[None], np.zeros(1))


def linear_model(plant: Plant, at: Points, outputs: Array | None, unreduced: int) -> StateSpace:
    """The plant's linearisation at one point, without the parameters and the last control. Collective.

    Parameters
    ----------
    plant : Plant
    at : Points
    outputs : array of shape (k, plant.size + m), or None
        The derivatives of the outputs by (y, u). With None, the outputs are the state.
    unreduced : int
        A model with more unknowns than this is reduced by a rational Krylov method.
    """
    system = plant.system
    size = plant.size - len(plant.problem.parameters)
    sizes = plant.scales.around(at.y, at.u)
    rows = None if outputs is None else outputs[:, :size]
    with plant.guard():
        if size <= unreduced:
            slopes = linearisation(system, at, sizes)[0][:size]
            a = slopes[:, :size]
            b = slopes[:, plant.size :]
            vectors = np.eye(size)
            is_accurate = True
        else:
            loads = difference_jacobian(system.force, *at, sizes, slice(plant.size, None))[0]
            a, b, vectors, is_accurate = krylov_model(system, plant.scales, at, loads, rows)
    if not all(np.isfinite(part).all() for part in (a, b)):
        raise InputError("The model has no finite derivative at this state. Choose another.")
    if plant.comm.bcast(not is_accurate):
        message = (
            f"The linear model is cut to {MAX_SIZE} vectors, which do not hold its whole frequency response."
        )
        warn_once(plant.comm, message, ConvergenceWarning)
    if outputs is None:
        return plant.comm.bcast(StateSpace(a, b, vectors.T, np.zeros((size, b.shape[1]))))
    return plant.comm.bcast(StateSpace(a, b, outputs[:, :size] @ vectors.T, outputs[:, plant.size :]))


def _with_lags(model: StateSpace, lags: Array) -> StateSpace:
    """Add a state s with lag * s' = w - s for each output w that has a lag, and give s in its place."""
    a, b, c, d = model
    is_slow = lags > 0
    filling = np.eye(len(lags))[is_slow] / lags[is_slow, None]
    joined = scipy.linalg.block_diag(a, -filling[:, is_slow])
    joined[len(a) :, : len(a)] = filling @ c
    outputs = np.hstack([np.where(is_slow[:, None], 0.0, c), np.eye(len(lags))[:, is_slow]])
    return StateSpace(joined, np.vstack([b, filling @ d]), outputs, np.where(is_slow[:, None], 0.0, d))
