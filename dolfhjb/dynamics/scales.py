"""Typical sizes of a model's entries, so that no tolerance depends on the user's units."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import UNSPLIT, Partition

# A quantity this far below its scale counts as zero, and no scale is set this far below those of its kind.
NEGLIGIBLE = 1e-6


class Scales(NamedTuple):
    """The size of each entry of a state, of each control, and of the running cost.

    ``fields`` lists the entries that are known to share a unit. Without it, each entry may have its own.
    ``layout`` says how the states are split over the ranks.
    """

    state: Array
    control: Array
    cost: float = 1.0
    fields: tuple[Array | slice, ...] | None = None
    layout: Partition = UNSPLIT

    @property
    def has_one_field(self) -> bool:
        return self.fields is not None and len(self.fields) == 1

    def on_parts(self, layout: Partition) -> "Scales":
        """The scales of this rank's parts of split states. Their ``field_sizes`` are collective."""
        if not layout.is_split:
            return self
        numbers = np.zeros(layout.size, int)
        for number, field in enumerate(self.fields or ()):
            numbers[field] = number
        own = layout.part(numbers)
        fields = tuple(np.flatnonzero(own == number) for number in range(numbers.max() + 1))
        return self._replace(state=layout.part(self.state), fields=fields, layout=layout)

    def field_sizes(self, *states: Array) -> Array:
        """For each entry, the size of its field in any of ``states``. A single field has one column."""
        sizes = np.abs(states[0])
        for other in states[1:]:
            np.maximum(sizes, np.abs(other), out=sizes)
        if self.has_one_field:
            return self.layout.largest(sizes)[:, None]
        for field in self.fields or ():
            sizes[:, field] = self.layout.largest(sizes[:, field])[:, None]
        return sizes

    def error_weights(self, *states: Array) -> Array:
        """What an error in each entry of a step is divided by: its field's size in any of ``states``."""
        sizes = self.field_sizes(*states)
        if self.has_one_field:
            return sizes + NEGLIGIBLE * self.state[:1]
        # An entry that passes through zero keeps its scale, which shrinks as the whole state does.
        level = np.minimum(self.layout.largest(sizes / self.state)[:, None], 1.0) + NEGLIGIBLE
        return np.maximum(sizes, level * self.state)

    def around(self, y: Array, u: Array) -> Array:
        """Sizes of the entries of (y, u), for difference quotients at these points."""
        return np.concatenate(
            [np.maximum(np.abs(y).max(axis=0), self.state), np.maximum(np.abs(u).max(axis=0), self.control)]
        )


def balanced(matrix: Array) -> tuple[Array, Array]:
    """D^-1 matrix D, whose rows and columns are of like size in any units, and the diagonal of D."""
    with np.errstate(invalid="ignore"):  # SciPy casts huge factors to integers, and drops the result
        result, (units, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return result, units
