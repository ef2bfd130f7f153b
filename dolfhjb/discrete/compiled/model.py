"""What the stepping kernels read, and the force and the cost at a point."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import add_matrix_vector, add_vector_matrix, copy, fill
from dolfhjb._support.jit import in_place_kernel, inner_kernel
from dolfhjb.dynamics.compiled.program import Program, Programs, add_pullback, add_value, run


class DataCache(NamedTuple):
    """``Programs.data`` at the times met last. A time t belongs in row t * rate, modulo their number."""

    times: Array
    rows: Array
    rate: float
    #: The address of a Python function that fills in a row, given its number and its time.
    callback: int


class Model(NamedTuple):
    force: Program
    cost: Program
    hessian: Array
    data: DataCache
    dt: float
    discount: float
    #: Room for a state with its control, and for two vectors like it.
    work: Array


@inner_kernel
def model_of(parts: tuple) -> Model:
    """From plain tuples, which Numba takes from Python in far less time than named ones."""
    force, cost, hessian, data, dt, discount, work = parts
    return Model(Program(*force), Program(*cost), hessian, DataCache(*data), dt, discount, work)


@intrinsic
def _call(context: Any, address: Any, row: Any, time: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.intp, types.int64, types.float64), generate


@inner_kernel
def move_to(model: Model, z: Array, u: Array, time: float) -> int:
    """Set the point at which the following are taken. Return the row of its data."""
    copy(model.work[0], z)
    copy(model.work[0, len(z) :], u)
    data = model.data
    if not data.rate:
        return 0
    row = int(time * data.rate) % len(data.times)
    if not abs(data.times[row] - time) <= 1e-13 * abs(time):
        _call(data.callback, row, time)
    return row


@inner_kernel
def run_program(model: Model, program: Program, row: int) -> None:
    size, r = model.force.matrix.shape
    run(program, model.work[0], model.data.rows[row, r + size + 1 :])


@inner_kernel
def find_force(out: Array, model: Model, row: int) -> None:
    run_program(model, model.force, row)
    copy(out, model.data.rows[row, : len(out)])
    add_value(out, model.force, model.work[0])


@inner_kernel
def running_cost(model: Model, row: int) -> float:
    size, r = model.force.matrix.shape
    w, product, data = model.work[0], model.work[1], model.data.rows[row, r:]
    fill(product, 0.0)
    add_vector_matrix(product, w, model.hessian)
    total = data[size]
    for j in range(size):
        total += (product[j] / 2 + data[j]) * w[j]
    product[0] = total
    run_program(model, model.cost, row)
    add_value(product, model.cost, w)
    return product[0]


@inner_kernel
def find_cost_gradient(out: Array, model: Model, row: int) -> None:
    size, r = model.force.matrix.shape
    copy(out, model.data.rows[row, r : r + size])
    add_matrix_vector(out, model.hessian, model.work[0])
    run_program(model, model.cost, row)
    model.work[1, 0] = 1.0
    add_pullback(out, model.cost, model.work[1, :1])


def evaluate_programs(programs: Programs, w: Array, data: Array) -> tuple[Array, Array]:
    """The forces and the running costs at rows of w, each with its row of data."""
    forces, costs = np.empty((len(w), programs.force.matrix.shape[1])), np.empty(len(w))
    cache = (costs, data, 0.0, 0)
    parts = (*map(tuple, programs[:2]), programs.hessian, cache, 0.0, 0.0, np.empty((3, w.shape[1])))
    _evaluate(parts, np.ascontiguousarray(w), forces, costs)
    return forces, costs


@in_place_kernel
def _evaluate(parts: tuple, w: Array, forces: Array, costs: Array) -> None:
    model = model_of(parts)
    for row in range(len(w)):
        copy(model.work[0], w[row])
        find_force(forces[row], model, row)
        costs[row] = running_cost(model, row)
