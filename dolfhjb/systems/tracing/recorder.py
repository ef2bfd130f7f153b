"""Record arithmetic on the entries of w = (z, u), and turn it into a program.

All that is affine is worked out at once, as a row of coefficients over the atoms: the number 1, the entries
of w, functions of time, and the results of nonlinear operations. So only those operations become
instructions.

A recorded entry is a float too: a huge number, which is the tag of its row. NumPy can then move recorded
entries and plain numbers about together, by any of its functions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.compiled.instructions import MULTIPLY
from dolfhjb.dynamics.compiled.program import Program

_TAG = 2.0**900


def is_recorded(entries: Any) -> Any:
    return (entries >= _TAG) & (entries < np.inf)


class Recorder:
    def __init__(self, size: int) -> None:
        self._size, self._atoms = size, 1 + size
        self._rows: list[tuple[Array, Array]] = []
        self._tags: dict[Any, float] = {}  # by what an entry is, so that equal ones are recorded once
        self._operations: dict[int, tuple[int, float, float]] = {}
        self._clock: dict[int, Callable[[float], float]] = {}
        #: The entries of w.
        self.variables = self.entries(scipy.sparse.eye(size, 1 + size, 1, format="csr"))

    def rows(self, entries: Array) -> scipy.sparse.csr_matrix:
        """The coefficients of each entry, in C order."""
        flat = np.ravel(entries)
        recorded = is_recorded(flat)
        parts = [self._rows[i] for i in (flat[recorded] / _TAG - 1).astype(int).tolist()]
        counts = np.ones(len(flat), int)
        counts[recorded] = [len(atoms) for atoms, _ in parts]
        atoms, factors = np.zeros(counts.sum(), np.int32), flat.repeat(counts)
        if parts:
            places = recorded.repeat(counts)
            atoms[places], factors[places] = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_matrix(
            (factors, atoms, np.append(0, counts.cumsum())), (len(flat), self._atoms)
        )

    def entries(self, rows: scipy.sparse.csr_matrix) -> Array:
        rows.sum_duplicates()
        rows.eliminate_zeros()
        entries, ends = rows[:, 0].toarray()[:, 0], rows.indptr.tolist()
        for i in np.flatnonzero(np.diff(rows.indptr) > (entries != 0)).tolist():
            entries[i] = self._tag(rows.indices[ends[i] : ends[i + 1]], rows.data[ends[i] : ends[i + 1]])
        return entries

    def operate(self, operation: int, a: Array, b: Array) -> Array:
        """The results of an operation of ``instructions`` on two flat arrays of entries."""
        keys = zip([operation] * len(a), a.tolist(), b.tolist(), strict=True)
        return np.array([self._atom(key, self._operations) for key in keys])

    def function_of_time(self, function: Callable[[float], float]) -> float:
        return self._atom(function, self._clock)

    def holds_time(self, entries: Array) -> bool:
        return bool(self.rows(entries)[:, list(self._clock)].nnz)

    @property
    def clock(self) -> list[Callable[[float], float]]:
        return list(self._clock.values())

    def program(self, outputs: Array) -> tuple[Program, Array]:
        """The program for some entries, and the constants that it leaves out. Call it after all recording."""
        rows, size = self.rows(outputs).tocsc(), self._size
        read = (1 + size + np.flatnonzero(np.diff(rows.indptr[1 + size :]))).tolist()
        listing = _Listing(self, read)
        affine = rows[:, : 1 + size].toarray()
        return listing.program(
            np.ascontiguousarray(affine[:, 1:].T), rows[:, read].toarray(order="C")
        ), affine[:, 0]

    def _tag(self, atoms: Array, factors: Array) -> float:
        key = atoms.tobytes() + factors.tobytes()
        if key not in self._tags:
            self._rows.append((atoms, factors))
            self._tags[key] = len(self._rows) * _TAG
        return self._tags[key]

    def _atom(self, meaning: Any, meanings: dict[int, Any]) -> float:
        if meaning not in self._tags:
            meanings[self._atoms] = meaning
            self._tags[meaning] = self._tag(np.array([self._atoms], np.int32), np.ones(1))
            self._atoms += 1
        return self._tags[meaning]


# The kinds of slot, in their order. Until all are counted, a slot is its kind and its number among those.
_INPUT, _READ, _OTHER, _CLOCK, _CONSTANT = range(5)
_Slot = tuple[int, int]


class _Listing:
    """The instructions that the ``read`` atoms need, in the order of their recording."""

    def __init__(self, recorder: Recorder, read: list[int]) -> None:
        self._recorder, self._instructions = recorder, []  # type: ignore[var-annotated]
        self._initial: list[list[float]] = [[], [0.0] * len(read), [], [0.0] * len(recorder.clock), []]
        self._trial: list[Array] = []
        self._operands: dict[float, _Slot] = {}
        self._slots = {atom: (_READ, i) for i, atom in enumerate(read)}
        for i, atom in enumerate(recorder._clock):
            if atom in self._slots:
                self._instructions.append((MULTIPLY, self._slots[atom], (_CLOCK, i), self._operand(1.0)))
            self._slots[atom] = (_CLOCK, i)
        for atom in self._needed(read):
            operation, a, b = recorder._operations[atom]
            operands = self._operand(a), self._operand(b)
            if atom not in self._slots:
                self._slots[atom] = self._new_slot(_OTHER, 0.0)
            self._instructions.append((operation, self._slots[atom], *operands))

    def program(self, matrix: Array, test: Array) -> Program:
        firsts = np.cumsum([0, *map(len, self._initial)]).tolist()
        instructions = [
            [operation] + [firsts[kind] + i for kind, i in slots] for operation, *slots in self._instructions
        ]
        trial = np.ascontiguousarray(np.reshape(self._trial, (-1, len(matrix))).T)
        slots = np.tile(np.concatenate(self._initial), (3, 1))
        return Program(
            matrix, trial, test, np.array(instructions, np.uint32).reshape(-1, 4), slots, firsts[_CLOCK]
        )

    def _needed(self, read: list[int]) -> list[int]:
        needed, operations = set(read), self._recorder._operations
        for atom in reversed(operations):
            for entry in operations[atom][1:] if atom in needed else ():
                if is_recorded(entry):
                    needed.update(self._row(entry)[0].tolist())
        return [atom for atom in operations if atom in needed]

    def _row(self, entry: float) -> tuple[Array, Array]:
        return self._recorder._rows[int(entry / _TAG) - 1]

    def _new_slot(self, kind: int, initial: float) -> _Slot:
        self._initial[kind].append(initial)
        return kind, len(self._initial[kind]) - 1

    def _operand(self, entry: float) -> _Slot:
        if entry not in self._operands:
            self._operands[entry] = (
                self._sum(*self._row(entry)) if is_recorded(entry) else self._new_slot(_CONSTANT, entry)
            )
        return self._operands[entry]

    def _sum(self, atoms: Array, factors: Array) -> _Slot:
        affine = np.zeros(1 + self._recorder._size)
        count = int(atoms.searchsorted(len(affine)))
        if not count and factors.tolist() == [1.0]:
            return self._slots[int(atoms[0])]
        affine[atoms[:count]] = factors[:count]
        slot = self._new_slot(_INPUT if count > (atoms[0] == 0) else _OTHER, affine[0])
        if slot[0] == _INPUT:
            self._trial.append(affine[1:])
        for atom, factor in zip(atoms[count:].tolist(), factors[count:].tolist(), strict=True):
            self._instructions.append((MULTIPLY, slot, self._slots[atom], self._operand(factor)))
        return slot
