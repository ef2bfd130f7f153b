"""A function of w = (z, u) as plain arrays, with derivatives by algorithmic differentiation.

The function is ``w @ matrix + test @ results``. The results come from elementary instructions on a row of
slots:

    inputs | results that ``test`` reads | other results | clock | constants

Each slot begins at its initial value. The inputs also gain ``w @ trial``, and the clock holds functions of
time.
"""

from collections.abc import Callable
from typing import NamedTuple

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import (
    AS_IS,
    TRANSPOSED,
    add,
    add_matrix_vector,
    add_product,
    add_vector_matrix,
    copy,
    fill,
)
from dolfhjb._support.jit import inner_kernel
from dolfhjb.dynamics.compiled.instructions import execute, partials

_INITIAL, _VALUES, _ADJOINTS = range(3)
# In multiplications for a step: those whose matrices stay in the cache, and the worth of NumPy's calls.
_IN_CACHE, _NUMPY_OVERHEAD = 250_000, 3_000_000


class Program(NamedTuple):
    matrix: Array
    trial: Array
    test: Array
    instructions: Array
    #: Three rows: the initial values, and room for the present values and for their adjoints.
    slots: Array
    #: The slots before the clock, which depend on w.
    varying: int


class Programs(NamedTuple):
    """The force is source + force(w), and the cost is w hessian w / 2 + slope . w + constant + cost(w).

    ``data(t)`` lines up the source, the slope, the constant and the clock.
    """

    force: Program
    cost: Program
    hessian: Array
    data: Callable[[float], Array]
    varies: bool

    def read_time(self) -> bool:
        """Whether time enters the instructions, and not just the source and the cost's affine terms."""
        size, r = self.force.matrix.shape
        return len(self.data(0.0)) > r + size + 1

    def are_quick(self, rows: int) -> bool:
        """Whether kernels, which take one row at a time, step so many sooner than NumPy steps a batch."""
        arrays = (self.hessian, *self.force[:3], *self.cost[:3])
        multiplications = 10 * self.force.matrix.size + 4 * sum(array.size for array in arrays)
        return multiplications < _IN_CACHE or rows * multiplications < _NUMPY_OVERHEAD


@inner_kernel
def run(program: Program, w: Array, clock: Array) -> None:
    """Fill in the slots, from which all the following read."""
    if len(program.instructions):
        values = program.slots[_VALUES]
        copy(values, program.slots[_INITIAL])
        copy(values[program.varying :], clock)
        add_vector_matrix(values, w, program.trial)
        execute(program.instructions, values)


@inner_kernel
def add_value(out: Array, program: Program, w: Array) -> None:
    add_vector_matrix(out, w, program.matrix)
    add_matrix_vector(out, program.test, program.slots[_VALUES, program.trial.shape[1] :])


@inner_kernel
def add_pullback(out: Array, program: Program, weights: Array) -> None:
    """The derivative of ``weights . value`` by w, in reverse mode."""
    values, adjoints, instructions = program.slots[_VALUES], program.slots[_ADJOINTS], program.instructions
    fill(adjoints, 0.0)
    add_vector_matrix(adjoints[program.trial.shape[1] :], weights, program.test)
    for n in range(len(instructions) - 1, -1, -1):
        adjoint, a, b = adjoints[instructions[n, 1]], instructions[n, 2], instructions[n, 3]
        by_a, by_b, _, _, _ = partials(instructions[n, 0], values[a], values[b])
        adjoints[a] += by_a * adjoint
        adjoints[b] += by_b * adjoint
    add_matrix_vector(out, program.matrix, weights)
    add_matrix_vector(out, program.trial, adjoints)


@inner_kernel
def find_tangents(tangents: Array, program: Program) -> None:
    """The derivative of each varying slot by w, in forward mode."""
    values, instructions, (size, inputs) = program.slots[_VALUES], program.instructions, program.trial.shape
    for slot in range(inputs):
        for j in range(size):
            tangents[slot, j] = program.trial[j, slot]
    fill(tangents[inputs : program.varying], 0.0)
    for n in range(len(instructions)):
        result, a, b = tangents[instructions[n, 1]], instructions[n, 2], instructions[n, 3]
        by_a, by_b, _, _, _ = partials(instructions[n, 0], values[a], values[b])
        if a < program.varying:
            add(result, by_a, tangents[a])
        if b < program.varying:
            add(result, by_b, tangents[b])


@inner_kernel
def add_jacobian(out: Array, program: Program, tangents: Array) -> None:
    """Entry [j, i] is the derivative of value i by w[j]."""
    first, count = program.trial.shape[1], program.test.shape[1]
    add(out, 1.0, program.matrix)
    add_product(out, 1.0, tangents[first : first + count], TRANSPOSED, program.test, TRANSPOSED)


@inner_kernel
def add_curvature(out: Array, program: Program, tangents: Array, work: Array) -> None:
    """The second derivative of ``weights . value``, for the weights of the last ``add_pullback``.

    It is the sum over the instructions of adjoint * tangents' partials tangents. ``work`` is like
    ``tangents``.
    """
    values, adjoints, instructions = program.slots[_VALUES], program.slots[_ADJOINTS], program.instructions
    varying = program.varying
    fill(work[:varying], 0.0)
    for n in range(len(instructions)):
        adjoint, a, b = adjoints[instructions[n, 1]], instructions[n, 2], instructions[n, 3]
        _, _, by_aa, by_ab, by_bb = partials(instructions[n, 0], values[a], values[b])
        for row, column, partial in ((a, a, by_aa), (a, b, by_ab), (b, a, by_ab), (b, b, by_bb)):
            if partial and max(row, column) < varying:
                add(work[row], adjoint * partial, tangents[column])
    add_product(out, 1.0, tangents[:varying], TRANSPOSED, work[:varying], AS_IS)
