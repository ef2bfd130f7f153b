"""The functions of time in a trace. They are not traced, but called as they are at each time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.entry import ONE


class Clock:
    """Computes the atoms that depend on time alone, of which the number 1 is the first."""

    def __init__(self) -> None:
        #: For each such atom, its place in the result of ``at``.
        self.places: dict[int, int] = {ONE: 0}
        self._functions: list[tuple[Callable[[float, Array], Any], slice]] = []

    def add(self, function: Callable[[float, Array], Any], atoms: range) -> None:
        """``function(t, earlier)`` gives the values of ``atoms``, from those of the atoms before them."""
        first = len(self.places)
        self.places.update({atom: first + i for i, atom in enumerate(atoms)})
        self._functions.append((function, slice(first, len(self.places))))

    def at(self, t: float) -> Array:
        values = np.ones(len(self.places))
        with np.errstate(all="ignore"):
            for function, places in self._functions:
                values[places] = function(t, values[: places.start])
        return values

    def columns(self, rows: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
        """The columns of ``Recorder.rows`` that multiply the result of ``at``."""
        return rows[:, list(self.places)]
