"""A model's terminal cost, as a system that does not move. Its running cost is that cost."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import first_call, require_arguments
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import ControlSetting, Points, System
from dolfhjb.errors import InputError
from dolfhjb.models.plant import Plant
from dolfhjb.systems.array_system import ArraySystem
from dolfhjb.systems.parametric import ParametricCallbacks, with_parameters


class TerminalCost:
    """The cost at the final time, which is zero if the model has none. It communicates only if that does.

    Parameters
    ----------
    plant : Plant
    starts : array of shape (n, d)
        The states at which the user's method is checked.
    time : float
        The final time.
    """

    def __init__(self, plant: Plant, starts: Array, time: float) -> None:
        model: Any = plant.model
        system = plant.system
        self._idle = idle_control(system.problem.controls)
        self.time = time
        self.system: System | None = None
        if not hasattr(model, "terminal_cost"):
            return
        name = f"{type(model).__name__}.terminal_cost"
        parameters = system.problem.parameters
        require_arguments(name, parameters.bound(model.terminal_cost, dict.fromkeys(parameters.names)), "y")
        if hasattr(type(model), "_terminal_system"):
            self.system = with_parameters(model._terminal_system, system.problem)
        else:
            setting = ControlSetting(system.problem.controls, 0.0, False, None, parameters)
            model = ParametricCallbacks(model, setting) if parameters else model
            self.system = ArraySystem(_AtRest(model, name), setting, system.size, set())
            self.system.start_at(starts[0], plant.scales)
        with (
            system.guard(),
            first_call(name, "It takes a batch of states, one a row."),
            np.errstate(all="ignore"),
        ):
            count = 3 if system.size == 2 else 2  # a square batch would hide a transpose
            if not np.isfinite(self.values(starts[np.arange(count) % len(starts)])).all():
                raise InputError(f"{name} gives NaN or infinity at the starts. Mend it.")

    def values(self, y: Array) -> Array:
        return self.system.cost(*self._points(y)) if self.system else np.zeros(len(y))

    def __call__(self, y: Array) -> tuple[float, Array]:
        """The cost at one state, and its gradient."""
        gradient = self.system.cost_gradient(*self._points(y[None]))[0, : len(y)] if self.system else 0 * y
        return float(self.values(y[None])[0]), gradient

    def _points(self, y: Array) -> Points:
        return Points(y, np.tile(self._idle, (len(y), 1)), np.full(len(y), self.time))


class _AtRest:
    """An array model whose state stays as it is, and whose running cost is another's terminal cost."""

    _system = None

    def __init__(self, model: Any, name: str) -> None:
        self._model = model
        self._name = name
        self.comm = model.comm

    def rhs(self, y: Array, u: Array, t: Array) -> Array:
        return 0 * y

    def running_cost(self, y: Array, u: Array, t: Array) -> Array:
        cost = self._model.terminal_cost(y)
        if np.shape(cost) != (len(y),):
            raise InputError(
                f"{self._name} gave shape {np.shape(cost)} for {len(y)} states. Give one number for each row."
            )
        return cost
