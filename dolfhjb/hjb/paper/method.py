"""The paper's scheme as a method for ``solve``."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb.errors import InputError

_CHOICES = {"select": ("cost", "residual"), "iteration": ("policy", "value")}


@dataclass(frozen=True, kw_only=True)
class ShepardIteration:
    r"""Semi-Lagrangian value iteration with Wendland-Shepard weights, on a grid drawn from the dynamics.

    This is the scheme of Alla, D'Elia, Glusa and Oliveira (2022). With Shepard's average S and the step F,

    .. math:: V_j = \min_u \left( \Delta t \, g(x_j, u) + e^{-\lambda \Delta t} S[V](F(x_j, u)) \right).

    Every option has a default that suits the problem. Counts of controls are per entry of u.

    Parameters
    ----------
    theta : float or list
        The shape parameter is theta / h. One value, or candidates.
    select : {"cost", "residual"}
        Choose among candidates by the closed loop's cost, or by the Bellman residual off the grid.
    grid_dt, grid_horizon, grid_controls
        The time step, the length and the number of constant controls of the runs that make the grid.
    iteration_dt, iteration_controls
        The time step and the number of controls in the Bellman equation.
    feedback_controls : int
        The number of controls that the feedback chooses from.
    time_scale : float or list
        The distance in the state's units that stands for one unit of time. One value, or candidates.
    wendland_order : int
        Wendland's l. By default d // 2 + 3.
    iteration : {"policy", "value"}
        Both reach the same fixed point. The second is the paper's, and slower.
    tolerance : float
        The distance from the fixed point at which to stop, relative to the largest value.
    """

    theta: Any = None
    select: str = "cost"
    grid_dt: float | None = None
    grid_horizon: float | None = None
    grid_controls: int | None = None
    iteration_dt: float | None = None
    iteration_controls: int | None = None
    feedback_controls: int | None = None
    time_scale: Any = None
    wendland_order: int | None = None
    iteration: str = "policy"
    tolerance: float = 1e-9

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                object.__setattr__(self, option.name, _checked(option.name, value))


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        choices = _CHOICES[name]
        if value not in choices:
            raise InputError(f"{name} must be {choices[0]!r} or {choices[1]!r}, but is {value!r}.")
        return value
    if name in ("theta", "time_scale"):
        candidates = tuple(
            arguments.positive(name, one) for one in np.ravel(arguments.finite_array(name, value))
        )
        if not candidates:
            raise InputError(f"{name} is empty. Give one value or more, or leave it out.")
        return candidates
    if name.endswith(("controls", "order")):
        return arguments.count(name, value, least=2)
    return arguments.positive(name, value)
