"""The result of running a model under a control."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.files import replacing
from dolfhjb._support.parallel import Comm, SerialComm, on_root


class LimitSide(NamedTuple):
    """A bound, and in each step the entry of the quantity that comes nearest to breaking it."""

    bound: float
    values: Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A run of n steps, from ``simulate`` or ``open_loop_optimum``. It can be pickled.

    Attributes
    ----------
    t : array of shape (n + 1,)
        The times. Control ``u[k]`` is held from ``t[k]`` to ``t[k + 1]``, or later by the actuators' delay.
    y : array of shape (n + 1, d)
        The states.
    u : array of shape (n, m)
        The controls that were sent, within the actuators' rate.
    cumulative_cost : array of shape (n + 1,)
        The discounted cost from the start up to each time.
    outside : int
        At how many steps the controller was asked about a state outside its grid.
    parameters : dict of arrays of shape (n + 1,)
        The value of each of the model's parameters.
    readings : array of shape (n, k), or None
        Under output feedback, the noisy readings at each time but the last.
    estimate_error : array of shape (n,), or None
        Likewise the root mean square, over the entries, of the estimate less the state.
    estimated_parameters : dict of arrays of shape (n,)
        Likewise the law's own value for each of its parameters.
    limits : dict of arrays of shape (n,)
        For each limit, its largest excess in each step, in its own unit. It holds where that is at most zero.
    applied : array of shape (n, m), or None
        With a delay, the control that acts at the end of each step.
    """

    t: Array
    y: Array
    u: Array
    cumulative_cost: Array
    outside: int = 0
    _comm: Comm = field(default_factory=SerialComm, repr=False)
    parameters: dict[str, Array] = field(default_factory=dict)
    readings: Array | None = None
    estimate_error: Array | None = None
    estimated_parameters: dict[str, Array] = field(default_factory=dict)
    limits: dict[str, Array] = field(default_factory=dict)
    applied: Array | None = None
    # For figures, each side of each limit. It has none if its entries have bounds of their own.
    _sides: dict[str, list[LimitSide]] = field(default_factory=dict, repr=False)
    # The cost of each step, discounted to its own beginning.
    _step_costs: Array = field(default_factory=lambda: np.empty(0), repr=False)

    @property
    def cost(self) -> float:
        """The discounted cost of the whole run."""
        return float(self.cumulative_cost[-1])

    def save(self, path: Any) -> None:
        """Write ``t``, ``y``, ``u``, ``cumulative_cost`` and ``cost`` to an ``.npz`` file. Collective.

        Parameters, limits, readings and estimates follow where there are any.
        """
        entries: dict[str, Any] = {f"parameter_{name}": part for name, part in self.parameters.items()}
        entries |= {f"estimated_{name}": part for name, part in self.estimated_parameters.items()}
        entries |= {f"limit_{name}": part for name, part in self.limits.items()}
        for name in ("t", "y", "u", "applied", "cumulative_cost", "cost", "readings", "estimate_error"):
            part = getattr(self, name)
            if part is not None:
                entries[name] = part

        def write() -> None:
            with replacing(path) as stream:
                np.savez(stream, **entries)

        on_root(self._comm, write)

    def __getstate__(self) -> dict[str, Any]:
        """A communicator cannot be pickled, so a copy belongs to the one process that holds it."""
        return vars(self) | {"_comm": SerialComm()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of earlier releases lack the dicts."""
        vars(self).update({"parameters": {}, "estimated_parameters": {}, "limits": {}, "_sides": {}} | state)
