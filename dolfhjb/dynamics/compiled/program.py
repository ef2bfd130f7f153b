"""A reduced model as plain arrays, which ``kernels/program.h`` and ``kernels/reduced_model.h`` describe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import Struct, kernels

_IN_CACHE = 250_000  # the matrices of a step with so many multiplications stay in the cache
_NUMPY_OVERHEAD = 3_000_000  # NumPy's calls for one step take as long as so many multiplications


class Program(NamedTuple):
    """The function w @ matrix + w' hessians w / 2 + test @ results, whose results come from instructions."""

    matrix: Array
    trial: Array
    test: Array
    instructions: Array
    #: The initial value of each slot.
    initial: Array
    #: The slots before the clock, which depend on w.
    varying: int
    #: Of shape (size, size, outputs), or (0, 0, outputs) without a quadratic term.
    hessians: Array

    def struct(self) -> Struct:
        return Struct("program", width=len(self.matrix), **self._asdict())


def empty_program(size: int) -> Program:
    """A function of so many entries that has no outputs."""
    return Program(
        matrix=np.zeros((size, 0)),
        trial=np.zeros((size, 0)),
        test=np.zeros((0, 0)),
        instructions=np.zeros((0, 4), np.uint32),
        initial=np.zeros(0),
        varying=0,
        hessians=np.zeros((0, 0, 0)),
    )


class Programs(NamedTuple):
    """A reduced model as functions of w = (z, u).

    The right-hand side is source + force(w), and the cost is w' hessian w / 2 + slope . w + constant +
    cost(w). ``data(t)`` gives the source, the slope, the constant and the clock in one row. The *clock* holds
    the functions of time that the instructions read.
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
        arrays = (self.hessian, *self.force[:3], *self.cost[:3], self.force.hessians)
        multiplications = 10 * self.force.matrix.size + 4 * sum(array.size for array in arrays)
        return multiplications < _IN_CACHE or rows * multiplications < _NUMPY_OVERHEAD

    def struct(self, table: Struct, **cache: Any) -> Struct:
        return model_struct(self.force, self.cost, self.hessian, table, **cache)

    def evaluate(self, w: Array, t: Array) -> tuple[Array, Array]:
        """The right-hand sides and the running costs at rows of w."""
        forces = np.empty((len(w), self.force.matrix.shape[1]))
        costs = np.empty(len(w))
        for k, time in enumerate(t.tolist()):
            row = slice(k, k + 1)
            model = self.struct(constant_table(self.data(time)))
            kernels.evaluate_model(model, w[row], t[row], forces[row], costs[row])
        return forces, costs


def model_struct(force: Program, cost: Program, hessian: Array, table: Struct, **cache: Any) -> Struct:
    """The struct ``reduced_model``. It reads the ``table``, unless ``cache`` has the fields of a callback."""
    no_cache = {
        "load": 0,
        "cache_times": np.empty(0),
        "cache_rows": np.empty((0, table.fields["width"])),
        "cache_rate": 0.0,
    }
    terms = {"force": force.struct(), "cost": cost.struct(), "hessian": hessian}
    return Struct("reduced_model", table=table, **terms, **(cache or no_cache))


def constant_table(row: Array) -> Struct:
    """A ``time_table`` that gives this row at all times."""
    return Struct("time_table", rows=row[None], first_time=0.0, spacing=1.0, repeats=False)
