"""Which components of the state a form reads, and the equations of which it enters."""

import math

import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.pointwise import PointwiseIntegral
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.objects import FunctionSpace


def entries_in(form: ufl.Form, symbols: Symbols, order: DofOrder, side: str) -> Array:
    """For each entry of a state, whether the form holds its component. In doubt it does. Local.

    ``side`` is "trial" for the state, and "test" for the test function.
    """
    shape = symbols.y.ufl_shape
    sizes = _part_sizes(order.space)
    everywhere = np.ones(order.size, bool)
    if sum(sizes) != math.prod(shape) or len(sizes) != order.components.max() + 1:
        return everywhere
    try:
        integrals = [PointwiseIntegral(integral, symbols) for integral in form.integrals()]
    except KeyError:  # an operation that is not known
        return everywhere
    parts = np.repeat(np.arange(len(sizes)), sizes).reshape(shape)
    used = [parts[component] for integral in integrals for component in integral.components[side]]
    return np.isin(order.components, used)


def _part_sizes(space: FunctionSpace) -> list[int]:
    """How many values each of the smallest subspaces has, in the order of ``DofOrder.components``."""
    if not space.num_sub_spaces:
        return [math.prod(ufl.TestFunction(space).ufl_shape)]
    return [size for i in range(space.num_sub_spaces) for size in _part_sizes(space.sub(i))]
