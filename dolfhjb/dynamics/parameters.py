"""Set points, loads and coefficients that may change while a controller runs.

Solvers see each as a last entry of the state, which stays as it is, and which is -1 and 1 at the ends of its
range. Where the actuators remember the last control, that follows the parameters, in its own units. It too is
constant within a step, so the two make up the *tail* of a state.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import named_arguments
from dolfhjb.dynamics.actuators import has_memory
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import InputError

_TAKEN = ("y", "u", "t", "v", "x", "dt", "self", "readings")  # the names of other arguments
_MOST_STARTS = 27  # beyond so many pairs, not every start is paired with every value
_ROUNDING = 1e-6  # of a step


@dataclass(frozen=True)
class Parameter:
    """A set point, a load or a coefficient whose value is given only when the controller is called.

    Make it an attribute of a model. Each method that has an argument of its name then gets it: as a UFL
    scalar in a form, and with one value for each row in a method on arrays. One solve serves the whole range.

    Parameters
    ----------
    lower, upper : float
        The range.
    preview : float
        How long ahead its values are known. A controller then takes a function of t for it, and acts ahead of
        a change.

    Examples
    --------
    >>> class Oven(dolfhjb.FormModel):
    ...     goal = dolfhjb.Parameter(320.0, 380.0)
    ...
    ...     def cost(self, y, u, t, goal):
    ...         return (y - goal) ** 2 * ufl.dx
    >>> u = controller(y, t, goal=350.0)
    """

    lower: float
    upper: float
    preview: float = 0.0

    def __post_init__(self) -> None:
        for end in ("lower", "upper"):
            object.__setattr__(self, end, arguments.number(f"Parameter's {end} end", getattr(self, end)))
        object.__setattr__(self, "preview", arguments.non_negative("Parameter's preview", self.preview))
        if not self.lower < self.upper:
            raise InputError(f"{self!r} needs lower < upper. For one value, use a plain number.")


class Parameters:
    """The tail of a state: a model's parameters, in the order of their names, and then any last control.

    ``len`` counts all its entries.

    Attributes
    ----------
    first_control : array
        The last control at a start. It is empty unless the ``controls`` have a memory.
    """

    # The defaults are for the pickles of earlier releases.
    first_control = np.empty(0)
    previews = np.empty(0)

    def __init__(self, named: Mapping[str, Parameter], controls: Any = None) -> None:
        self.names = sorted(named)
        taken = [name for name in self.names if name in _TAKEN]
        if taken:
            raise InputError(f"A Parameter cannot be called {taken[0]}, as an argument is. Rename it.")
        self.ranges = np.array([[named[name].lower, named[name].upper] for name in self.names]).reshape(-1, 2)
        self.middles = self.ranges.mean(axis=1)
        self.radii = np.diff(self.ranges)[:, 0] / 2
        self.previews = np.array([named[name].preview for name in self.names])
        if has_memory(controls):
            self.first_control = idle_control(controls)
            if "past" in named:
                raise InputError(
                    "A law for Actuators takes past=, so no Parameter can be called so. Rename it."
                )

    @staticmethod
    def of(model: Any) -> "Parameters":
        return Parameters(members_of(model, Parameter), getattr(model, "controls", None))

    def __len__(self) -> int:
        return len(self.names) + len(self.first_control)

    @property
    def previewed(self) -> list[str]:
        return [name for name, preview in zip(self.names, self.previews, strict=False) if preview]

    def preview_steps(self, dt: float) -> Array:
        """For each parameter, how many steps after the present one begin within its preview."""
        return np.array([math.floor(preview / dt + _ROUNDING) for preview in self.previews], int)

    def scales(self, controls: Array) -> Array:
        """Typical sizes of the tail's entries, from those of the controls."""
        return np.append(np.ones(len(self.names)), controls[: len(self.first_control)])

    def scaled(self, values: Mapping[str, Any], rows: int, optional: bool = False) -> Array:
        """So many ``rows`` of the tail at a start, from the parameters' ``values`` by name.

        A name that is no parameter is refused. So is a missing one, unless they are ``optional``: NaN then
        marks it.
        """
        unknown = [name for name in values if name not in self.names]
        if unknown:
            raise InputError(
                f"There is no Parameter {unknown[0]!r:.60}. The model has {self.names or 'none'}."
            )
        columns = np.full((rows, len(self.names)), np.nan)
        for i, name in enumerate(self.names):
            if name in values:
                if callable(values[name]):
                    raise InputError(
                        f"{name} must be a number here. Only simulate and a law take a function of t."
                    )
                value = arguments.finite_array(name, values[name])
                if value.size != 1 and value.shape != (rows,):
                    raise InputError(f"{name} must be one number, or one for each of {rows} states.")
                columns[:, i] = value.ravel()
            elif not optional:
                raise InputError(
                    f"The Parameter {name} needs a value. Give {name}=... to a controller or a method of the "
                    f"model, and parameters={{{name!r}: ...}} to a function such as simulate."
                )
        return np.hstack([(columns - self.middles) / self.radii, np.tile(self.first_control, (rows, 1))])

    def values(self, scaled: Any) -> dict[str, Any]:
        """The values by name, in the user's units. ``scaled`` may hold numbers, arrays or UFL expressions."""
        triples = zip(self.names, self.middles.tolist(), self.radii.tolist(), strict=True)
        return {name: middle + radius * scaled[i] for i, (name, middle, radius) in enumerate(triples)}

    def named_by(self, function: Any) -> list[str]:
        """The parameters for which a function has an argument."""
        return named_arguments(function, self.names)

    def bound(self, function: Any, values: Mapping[str, Any]) -> Callable[..., Any]:
        """The function, with those of the values that it names."""
        named = {name: values[name] for name in self.named_by(function)}
        return partial(function, **named) if named else function

    def appended(self, states: Array, values: Mapping[str, Any] | None) -> Array:
        """The states, each followed by the tail for these values."""
        if values is not None and not isinstance(values, Mapping):
            raise InputError(f"parameters must be a dict of values by name, but is {values!r:.80}.")
        if not self and not values:
            return states
        return np.hstack([states, self.scaled(values or {}, len(states))])

    def spread_over(self, starts: Array) -> Array:
        """The starts, each repeated with tails from the middle and the ends of the parameters' ranges.

        Up to two parameters take every combination. More take the middle and some pairs of opposite corners.
        Every start and every combination occurs at least once.
        """
        k = len(self.names)
        if k <= 2:
            values = np.array(list(itertools.product((0.0, -1.0, 1.0), repeat=k)))
        else:
            corners = np.random.default_rng(0).choice([-1.0, 1.0], (k + 2, k))
            values = np.vstack([np.zeros(k), corners, -corners])
        values = np.hstack([values, np.tile(self.first_control, (len(values), 1))])
        n = len(starts)
        count = len(values)
        each = min(count, max(_MOST_STARTS // n, math.ceil(count / n)))
        return np.hstack([starts.repeat(each, axis=0), values[np.arange(n * each) % count]])


def members_of(model: Any, kind: type) -> dict[str, Any]:
    """The attributes of a model and of its classes that are of this kind, by name."""
    holders = (*type(model).__mro__[::-1], model)
    members = {name: value for holder in holders for name, value in vars(holder).items()}
    return {name: value for name, value in members.items() if isinstance(value, kind)}


NO_PARAMETERS = Parameters({})
