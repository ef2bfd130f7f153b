"""The generated wrappers let no wrong array reach C."""

import pickle
import sys

import numpy as np
import pytest

from dolfhjb.dynamics.compiled.program import Program
from dolfhjb.kernels.library import Struct, kernels

pytestmark = pytest.mark.serial


def test_inputs_of_any_layout_and_safe_type_are_taken():
    unaligned = np.frombuffer(b"\0" + np.arange(3.0).tobytes(), offset=1)
    for x in (np.arange(3), np.arange(3, dtype=">f8"), np.arange(6, dtype="f4")[::2] / 2, unaligned):
        values = np.empty(3)
        kernels.horner(np.array([1.0, 0.0, 2.0]), x, values)
        assert values.tolist() == [1, 3, 9]


@pytest.mark.parametrize(
    ("coefficients", "x", "values", "message"),
    [
        (np.ones(2), np.ones(3), np.empty(2), "3 entries along axis 0 of values"),
        (np.ones(2), np.ones((3, 1)), np.empty(3), "1 axes in x"),
        (np.ones(0), np.ones(3), np.empty(3), "requires terms > 0"),
        (np.ones(2), np.ones(3, complex), np.empty(3), "Cannot cast"),
        (np.ones(2), np.ones(3), np.empty(3, "f4"), "writable C-contiguous"),
        (np.ones(2), np.ones(3), np.empty(6)[::2], "writable C-contiguous"),
        (np.ones(2), np.ones(3), np.frombuffer(bytes(24)), "writable C-contiguous"),
    ],
)
def test_wrong_arrays_are_refused_and_let_go(coefficients, x, values, message):
    references = sys.getrefcount(coefficients)
    with pytest.raises((TypeError, ValueError), match=message):
        kernels.horner(coefficients, x, values)
    assert sys.getrefcount(coefficients) == references


def square():
    instructions = np.array([[0, 1, 0, 0]], np.uint32)
    return Program(
        np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 1)), instructions, np.zeros(2), 2, np.zeros((0, 0, 1))
    )


@pytest.mark.parametrize("code", [[15, 1, 0, 0], [0, 2, 0, 0], [0, 1, 2, 0], [0, 1, 0, 2**32 - 1]])
def test_an_instruction_outside_its_slots_is_refused(code):
    with pytest.raises(ValueError, match="is_valid_program"):
        square()._replace(instructions=np.array([code], np.uint32)).struct()


def test_a_struct_checks_its_parts_and_survives_pickling():
    table = Struct("time_table", rows=np.ones((1, 1)), first_time=0, spacing=1, repeats=False)
    fields = {"terms": square().struct(), "table": table, "hessians": np.zeros((0, 0, 1))}
    copied = pickle.loads(pickle.dumps(Struct("reduced_map", **fields)))
    value = np.empty(1)
    jacobian = np.empty((1, 1))
    kernels.evaluate_map(copied, np.array([3.0]), 0.0, True, value, jacobian)
    assert (value[0], jacobian[0, 0]) == (10, 6)
    with pytest.raises(ValueError, match="incorrect name"):
        copied.replaced(terms=table)
    with pytest.raises(ValueError, match="has_clock_slots"):
        copied.replaced(table=table.replaced(rows=np.ones((1, 2))))
    with pytest.raises(TypeError, match="needs the field terms"):
        Struct("reduced_map", table=table)
    with pytest.raises(ValueError, match="too large"):
        square()._replace(varying=10**30).struct()
