"""Sum a kernel over all elements in one pass, straight from a state to a force.

Nothing is then stored for each element, which on a large mesh saves both memory and time.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel
from dolfhjb.fem.forms.kernels import ElementTables, Kernel, call_kernel
from dolfhjb.fem.forms.time_data import clock

_BLOCK = 64  # elements, whose arguments are gathered together. That keeps the inner loops long


class ElementLoop(NamedTuple):
    """What the kernels of one integrand read, besides the state. ``dofs`` of its inputs are the state's."""

    tables: ElementTables
    dofs: int
    constants: Array
    time_data: Any


def is_selection(matrix: scipy.sparse.csr_matrix) -> bool:
    return matrix.format == "csr" and bool((np.diff(matrix.indptr) <= 1).all() and (matrix.data == 1).all())


class Assembler:
    """``value`` and ``pullback`` are those of an ``ElementSum`` with the selections ``trial`` and ``test``.

    The kernel ``slope`` gives the derivative by the state, of a functional or of a weighted force.
    """

    def __init__(
        self,
        loop: ElementLoop,
        value: Kernel,
        slope: Kernel | None,
        trial: Any,
        test: Any,
        is_functional: bool,
    ) -> None:
        self._loop = loop
        self._value = value
        self._slope = slope
        self._is_functional = is_functional
        self.has_pullback = slope is not None
        count = len(loop.tables.coordinates)
        self._inputs = _selected(trial).reshape(count, -1)
        self._outputs = _selected(test).reshape(count, -1)
        self._plans: dict[Kernel, list[Array]] = {}
        self._widths = trial.shape[1], test.shape[1]
        self._has_boundary_values = bool(loop.tables.fixed[:, : loop.dofs].any())

    def value(self, w: Array, t: Array) -> Array:
        return self._summed(self._value, w, t, np.zeros((len(w), 0)), self._outputs, self._widths[1])

    def pullback(self, w: Array, t: Array, weights: Array) -> Array:
        assert self._slope
        total = self._summed(self._slope, w, t, weights, self._inputs, self._widths[0])
        return weights * total if self._is_functional else total

    def _summed(
        self, kernel: Kernel, w: Array, t: Array, weights: Array, targets: Array, width: int
    ) -> Array:
        loop = self._loop
        if kernel not in self._plans:
            self._plans[kernel] = self._copies(kernel)
        *of_elements, of_all = self._plans[kernel]
        packed = np.zeros((_BLOCK, len(kernel.sources) + 1))
        totals = np.zeros((len(w), width + 1))
        for row, times in enumerate(clock(t, loop.time_data)):
            packed[:, of_all[:, 0]] = np.append(times, loop.constants)[of_all[:, 1]]
            # Each vector ends in a spare entry, which stands for the dofs that a condition fixes.
            inputs = np.append(w[row], 0.0), self._inputs
            outputs = np.append(weights[row], 0.0), self._outputs
            arguments = packed, kernel.split, *of_elements, *loop.tables, *inputs, *outputs
            _assemble(
                kernel.addresses[0], *arguments, totals[row], targets, np.zeros((_BLOCK, targets.shape[1]))
            )
        return totals[:, :width]

    def _copies(self, kernel: Kernel) -> list[Array]:
        """Pairs of a place among the kernel's arguments and the column that fills it.

        They are for the inputs, the weights, the fixed values, the boundary values, and what all share.
        """
        dofs = self._loop.dofs
        sources = kernel.sources.astype(int)
        weights = self._inputs.shape[1]
        fixed = weights + self._outputs.shape[1]
        shared = fixed + self._loop.tables.fixed.shape[1]

        def pairs(origin: int, first: int, last: float) -> Array:
            places = np.flatnonzero((first <= sources) & (sources < last))
            return np.column_stack([places, sources[places] - origin]).astype(np.uint32)

        return [
            pairs(0, 0, weights),
            pairs(weights, weights, fixed),
            pairs(fixed, fixed + dofs, shared),
            pairs(0, 0, dofs if self._has_boundary_values else 0),
            pairs(shared, shared, np.inf),
        ]


def _selected(matrix: scipy.sparse.csr_matrix) -> Array:
    """The column that each row picks, or the one after the last."""
    columns = np.full(matrix.shape[0], matrix.shape[1], np.uint32)
    columns[np.diff(matrix.indptr) > 0] = matrix.indices
    return columns


@in_place_kernel
def _assemble(
    address: int,
    packed: Array,
    split: int,
    of_inputs: Array,
    of_weights: Array,
    of_fixed: Array,
    of_boundary: Array,
    fixed: Array,
    coordinates: Array,
    places: Array,
    permutations: Array,
    inputs: Array,
    input_entries: Array,
    weights: Array,
    weight_entries: Array,
    total: Array,
    total_entries: Array,
    out: Array,
) -> None:
    for first in range(0, len(coordinates), len(packed)):
        count = np.uint64(min(len(packed), len(coordinates) - first))
        start = np.uint64(first)
        for place, column in of_inputs:
            for i in range(count):
                packed[i, place] = inputs[input_entries[start + i, column]]
        for place, column in of_weights:
            for i in range(count):
                packed[i, place] = weights[weight_entries[start + i, column]]
        for place, column in of_fixed:
            for i in range(count):
                packed[i, place] = fixed[start + i, column]
        for place, column in of_boundary:
            for i in range(count):
                packed[i, place] += fixed[start + i, column]
        for k in range(np.intp(count)):
            arguments = np.intp(packed.ctypes.data) + k * packed.strides[0]
            call_kernel(
                address,
                np.intp(out.ctypes.data) + k * out.strides[0],
                arguments,
                arguments + split * packed.itemsize,
                np.intp(coordinates.ctypes.data) + (first + k) * coordinates.strides[0],
                np.intp(places.ctypes.data) + (first + k) * places.strides[0],
                np.intp(permutations.ctypes.data) + (first + k) * permutations.strides[0],
            )
        for column in range(out.shape[1]):
            for i in range(count):
                total[total_entries[start + i, column]] += out[i, column]
                out[i, column] = 0.0
