"""A function of w = (z, u) and of time as plain arrays: the dynamics or the sensors of a reduced model."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel
from dolfhjb.dynamics.compiled.instructions import ERF, execute, partials


class ReducedMap(NamedTuple):
    """table(t) + w @ matrix + w' hessians w / 2 + test @ the results of the instructions.

    A row of ``table`` ends in the instructions' functions of time. ``timing`` holds the time of its first
    row, the time between rows, and whether they repeat. The last five are as in
    ``dynamics.compiled.program``.
    """

    matrix: Array
    table: Array
    timing: Array
    hessians: Array = np.zeros((0, 0, 0))
    trial: Array = np.zeros((0, 0))
    test: Array = np.zeros((0, 0))
    instructions: Array = np.zeros((0, 4), np.uint32)
    slots: Array = np.zeros(0)
    varying: int = 0

    def at(self, w: Array, t: float, with_jacobian: bool = True) -> tuple[Array, Array]:
        """The value, and entry [j, i] of its derivative by w[j]."""
        row, outputs, jacobian = self._row(t), self.matrix.shape[1], self.matrix
        value = row[:outputs] + w @ self.matrix
        if self.hessians.size:
            slopes = np.tensordot(w, self.hessians, 1)
            value, jacobian = value + w @ slopes / 2, jacobian + slopes
        if len(self.instructions):
            inputs, slots = self.trial.shape[1], self.slots.copy()
            results = slice(inputs, inputs + self.test.shape[1])
            slots[:inputs] += w @ self.trial
            slots[self.varying : self.varying + len(row) - outputs] = row[outputs:]
            tangents = np.zeros((self.varying * with_jacobian, len(w)))
            tangents[:inputs] = self.trial.T[: len(tangents)]
            _run(self.instructions, slots, tangents)
            value = value + self.test @ slots[results]
            jacobian = jacobian + (self.test @ tangents[results]).T if with_jacobian else jacobian
        return value, jacobian

    def check(self, inputs: int, outputs: int) -> None:
        """Compiled code trusts these arrays, so a file's are checked first. Raises ValueError."""
        clocks, codes = self.table.shape[1] - outputs, self.instructions
        is_sound = self.matrix.shape == (inputs, outputs) and len(self.table) and clocks >= 0
        is_sound &= self.timing.shape == (3,) and self.timing[1] > 0 and codes.shape[1] == 4
        is_sound &= self.hessians.shape in ((0, 0, 0), (inputs, inputs, outputs))
        if is_sound and len(codes):
            is_sound = (len(self.trial), len(self.test), self.slots.ndim) == (inputs, outputs, 1)
            is_sound &= self.trial.shape[1] + self.test.shape[1] <= self.varying <= len(self.slots) - clocks
            is_sound &= codes[:, 0].max() <= ERF and codes[:, 1].max() < self.varying
            is_sound &= codes[:, 2:].max() < len(self.slots)
        if not is_sound:
            raise ValueError("the arrays of a reduced model do not fit together")

    def _row(self, t: float) -> Array:
        (first, spacing, repeats), count = self.timing.tolist(), len(self.table)
        position = (t - first) / spacing
        position = position % count if repeats else min(max(position, 0.0), count - 1.0)
        earlier = min(int(position), count - 1)
        return self.table[earlier] + (position - earlier) * (
            self.table[(earlier + 1) % count] - self.table[earlier]
        )


@in_place_kernel
def _run(instructions: Array, slots: Array, tangents: Array) -> None:
    """Fill in the slots, and their derivatives in forward mode if there is room for those."""
    execute(instructions, slots)
    for n in range(len(instructions) if len(tangents) else 0):
        operation, result, a, b = instructions[n]
        by_a, by_b, _, _, _ = partials(operation, slots[a], slots[b])
        for operand, factor in ((a, by_a), (b, by_b)):
            for j in range(tangents.shape[1] if operand < len(tangents) else 0):
                tangents[result, j] += factor * tangents[operand, j]
