"""What every kind of quantity offers."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb._support.partition import Partition


class Reading(NamedTuple):
    """What the entries of a quantity may depend on. Each is one flag for all, or one for each entry."""

    control: Array | bool
    previewed: Array | bool
    #: The state or time, which change within a step.
    motion: Array | bool
    #: A field that may jump with the control, through its boundary values or an algebraic equation.
    jumping_field: Array | bool = False


class ModelQuantity(ABC):
    """A ``Quantity`` of states that end in their tail."""

    @abstractmethod
    def values(self, y: Array, u: Array, t: Array) -> Array:
        """Of shape (n, k)."""

    @abstractmethod
    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . values`` by (y, u), of shape (n, d + m)."""

    @abstractmethod
    def reading(self) -> Reading:
        """As its form or its trace shows. Without either, it may depend on everything."""

    def entries_read(self, entries: Array, size: int) -> Array:
        """Those of the ``size`` entries of a state on which these entries of the quantity may depend."""
        return np.arange(size)

    def on_parts(self, partition: Partition, count: int) -> tuple[Any, Array]:
        """As in ``Quantity``. Unless a subclass knows better, each call gathers the whole states."""
        of_entries = Partition(partition.comm, count)
        return _Gathered(self, partition, of_entries), of_entries.entries


class _Gathered:
    def __init__(self, whole: ModelQuantity, of_states: Partition, of_entries: Partition) -> None:
        self._whole = whole
        self._of_states = of_states
        self._of_entries = of_entries

    def values(self, y: Array, u: Array, t: Array) -> Array:
        y = self._of_states.whole(y)
        with shared_errors(self._of_states.comm):
            return self._of_entries.part(self._whole.values(y, u, t))

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        y = self._of_states.whole(y)
        weights = self._of_entries.whole(weights)
        with shared_errors(self._of_states.comm):
            gradient = self._whole.pullback(y, u, t, weights)
        return np.hstack([self._of_states.part(gradient), gradient[:, y.shape[1] :]])
