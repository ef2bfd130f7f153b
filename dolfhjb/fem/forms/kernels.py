"""FFCx's element kernels, called for a whole batch of states on plain arrays.

dolfinx assembles one state at a time over a distributed mesh. A solver needs thousands of states at a time,
on a few elements, on one rank alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import kernel
from dolfhjb._support.parallel import Comm
from dolfhjb.fem import compat
from dolfhjb.fem.forms.compiler import compile_form

# Unrolling makes the small kernels of low orders twice as fast as under dolfinx's -O2. With the other flags,
# one division by a cell's volume serves for all.
_FLAGS = ["-O3", "-g0", "-freciprocal-math", "-fno-trapping-math", "-fno-math-errno"]
# These drop the products with zeros in the tables of the basis. They would spoil a comparison with NaN, and
# a polynomial in the state makes none.
_POLYNOMIAL_FLAGS = ["-ffinite-math-only", "-fno-signed-zeros"]


class ElementTables(NamedTuple):
    """One row for each element."""

    #: The state's boundary values, then the other functions that the form reads.
    fixed: Array
    coordinates: Array
    places: Array
    permutations: Array


class Kernel:
    """A compiled form over one kind of entity. Collective to build, local to call.

    A call lines up, for each element: its inputs, its weights, its fixed values, its row of the clock and the
    constants. ``slots`` says where in that line each coefficient and constant of the form lies.
    """

    def __init__(
        self,
        comm: Comm,
        form: Any,
        slots: dict[Any, range],
        shape: tuple[int, ...],
        is_polynomial: bool = False,
    ) -> None:
        flags = _FLAGS + (_POLYNOMIAL_FLAGS if is_polynomial else [])
        compiled, self._module = compile_form(comm, form, {"cffi_extra_compile_args": flags})
        kind = form.integrals()[0].integral_type()
        subdomains = {part.subdomain_id() for part in form.integrals()}
        functions, positions = compat.kernels_of(compiled, self._module, kind, len(subdomains))
        self.addresses = [int(self._module.ffi.cast("uintptr_t", function)) for function in functions]
        coefficients = [slot for position in positions for slot in slots[form.coefficients()[position]]]
        constants = [slot for constant in form.constants() for slot in slots[constant]]
        self.sources, self.split = np.array(coefficients + constants, np.uint32), len(coefficients)
        self._shape, self._size = shape, math.prod(shape)

    def __call__(
        self, tables: ElementTables, lifted: int, x: Array, weights: Array, clock: Array, constants: Array
    ) -> Array:
        """Shape (subdomains, n, elements, *shape). The first ``lifted`` inputs gain the boundary values."""
        out = np.zeros((len(self.addresses), *x.shape[:2], self._size))
        for address, part in zip(self.addresses, out, strict=True):
            _tabulate(address, self.sources, self.split, *tables, lifted, x, weights, clock, constants, part)
        return out.reshape(out.shape[:3] + self._shape)


@intrinsic
def call_kernel(
    context: Any, address: Any, a: Any, w: Any, c: Any, points: Any, place: Any, turn: Any
) -> Any:
    """Call a ufcx kernel, given its address and those of its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        # Newer kernels take a seventh pointer, for custom data. Older ones never look at it.
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), [pointer] * 7).as_pointer())
        builder.call(
            function, [builder.inttoptr(value, pointer) for value in arguments[1:]] + [pointer(None)]
        )
        return context.get_dummy_value()

    return types.void(*[types.intp] * 7), generate


@kernel
def _tabulate(
    address: int,
    sources: Array,
    split: int,
    fixed: Array,
    coordinates: Array,
    places: Array,
    permutations: Array,
    lifted: int,
    x: Array,
    weights: Array,
    clock: Array,
    constants: Array,
    out: Array,
) -> tuple[Array, Array]:
    rows, elements, inputs = x.shape
    first_fixed = inputs + weights.shape[2]
    time = first_fixed + fixed.shape[1]
    first_constant = time + clock.shape[1]
    line, packed = np.empty(first_constant + len(constants)), np.empty(len(sources) + 1)
    line[first_constant:] = constants
    for row in range(rows):
        for i in range(clock.shape[1]):
            line[time + i] = clock[row, i]
        for element in range(elements):
            for i in range(lifted):
                line[i] = x[row, element, i] + fixed[element, i]
            for i in range(lifted, inputs):
                line[i] = x[row, element, i]
            if len(weights):
                for i in range(weights.shape[2]):
                    line[inputs + i] = weights[row, element, i]
            for i in range(lifted, fixed.shape[1]):
                line[first_fixed + i] = fixed[element, i]
            for i in range(len(sources)):
                packed[i] = line[sources[i]]
            call_kernel(
                address,
                np.intp(out.ctypes.data) + row * out.strides[0] + element * out.strides[1],
                np.intp(packed.ctypes.data),
                np.intp(packed.ctypes.data) + split * packed.itemsize,
                np.intp(coordinates.ctypes.data) + element * coordinates.strides[0],
                np.intp(places.ctypes.data) + element * places.strides[0],
                np.intp(permutations.ctypes.data) + element * permutations.strides[0],
            )
    return line, packed  # keeps them alive while the kernel holds their bare addresses
