"""Check what a call is told beside its state: the controls sent so far, and the parameters to come."""

from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError

_ROUNDING = 1e-6  # of a control's size, as from single precision


def transit_of(actuation: Actuation, past: Any, count: int) -> Array:
    """The controls in transit for ``count`` states, from the user's ``past``."""
    if not actuation.has_memory:
        return actuation.at_start(count)
    if past is None:
        raise InputError(
            "This law's actuators have a rate, a move_cost or a delay, so it needs the controls that were "
            "sent. Call controller(y, t, past=sent), with the oldest first, and with an empty list at the "
            "start."
        )
    box = actuation.box
    needed = 1 + int(actuation.delays.max())
    is_flat_list = isinstance(past, list | tuple) and len(past) > 0 and np.ndim(past[0]) < 2
    sent = arguments.real_array("past", past[-needed:] if is_flat_list else past)
    if sent.ndim == 1 and (len(box) == 1 or not sent.size):
        sent = sent.reshape(-1, len(box))
    if sent.ndim not in (2, 3) or sent.shape[-1] != len(box) or sent.shape[:-2] not in ((), (count,)):
        raise InputError(
            f"past must have a row of {len(box)} controls for each step so far, but has shape "
            f"{np.shape(past)}. For a batch of states, it may hold such a table for each."
        )
    sent = arguments.finite_array("past", sent[..., -needed:, :])
    inside = box.clip(sent)
    if (np.abs(sent - inside) > _ROUNDING * np.abs(sent).max(initial=0.0)).any():
        raise InputError(f"past holds a control outside {box!r}. Give what the actuators were really sent.")
    return actuation.in_transit(np.broadcast_to(inside, (count, *inside.shape[-2:])))


def coming_of(
    parameters: Parameters, given: dict[str, Any], times: Array, dt: float, optional: bool = False
) -> Array:
    """The scaled parameters now and over the preview, of shape (len(times), 1 + its steps, k).

    One with a preview may be given as a function of t. Beyond its own preview, each stays as it is.
    """
    functions = {name: value for name, value in given.items() if callable(value) and name in parameters.names}
    blind = [name for name in functions if name not in parameters.previewed]
    if blind:
        raise InputError(
            f"{blind[0]} is a function, but this Parameter has no preview. Give its present value, or solve "
            "with Parameter(lower, upper, preview=...)."
        )
    present = parameters.scaled(given | dict.fromkeys(functions, 0.0), len(times), optional)
    windows = parameters.preview_steps(dt)
    coming = present[:, None, : len(parameters.names)].repeat(1 + windows.max(initial=0), axis=1)
    for name, function in functions.items():
        i = parameters.names.index(name)
        for row, now in enumerate(times.tolist()):
            later = [now + k * dt for k in range(1 + windows[i])]
            values = np.array([arguments.number(f"{name} at t = {t:g}", function(t)) for t in later])
            held = values[np.minimum(np.arange(coming.shape[1]), windows[i])]
            coming[row, :, i] = (held - parameters.middles[i]) / parameters.radii[i]
    return coming
