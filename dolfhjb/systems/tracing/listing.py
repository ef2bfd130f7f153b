"""Turn recorded entries into a program: matrices for what is affine, and instructions for the rest."""

from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.compiled.instructions import MULTIPLY
from dolfhjb.dynamics.compiled.program import Program
from dolfhjb.systems.tracing.entry import ONE, Entry, Scalar, key_of, lone_atom
from dolfhjb.systems.tracing.recorder import Recorder

# The kinds of slot, in their order. Until all are counted, a slot is its kind and its number among those.
_INPUT, _READ, _OTHER, _CLOCK, _CONSTANT = range(5)
_Slot = tuple[int, int]


def clock_atoms(recorder: Recorder, outputs: Array) -> list[int]:
    """The functions of time that enter the outputs through a nonlinear operation."""
    operations = [recorder.operations.get(atom) for atom in recorder.needed_atoms(outputs)]
    operands = [operand for one in operations if one is not None for operand in (one.a, one.b)]
    read = set().union(*map(recorder.terms_of, operands))
    return sorted(read & recorder.clock.places.keys() - {ONE})


def program_of(recorder: Recorder, outputs: Array, clock: list[int]) -> tuple[Program, Any]:
    """The program for some entries, and the matrix that gives what it leaves out from ``Clock.at``.

    ``clock`` are the atoms that the program is given at each time. They must include its ``clock_atoms``.
    """
    rows = recorder.rows(outputs)
    read = sorted(set(rows.indices.tolist()) & recorder.operations.keys())
    listing = _Listing(recorder, read, clock)
    for atom in sorted(recorder.needed_atoms(outputs) & recorder.operations.keys()):
        listing.append(atom)
    matrix = np.ascontiguousarray(rows[:, 1 : 1 + recorder.size].T.toarray())
    return listing.program(matrix, rows[:, read].toarray(order="C")), recorder.clock.columns(rows)


class _Listing:
    """A program in the making. ``read`` are the atoms that its outputs read."""

    def __init__(self, recorder: Recorder, read: list[int], clock: list[int]) -> None:
        self._recorder = recorder
        self._instructions: list[tuple[int, _Slot, _Slot, _Slot]] = []
        self._initial: list[list[float]] = [[], [0.0] * len(read), [], [0.0] * len(clock), []]
        self._inputs: list[Entry] = []
        self._operands: dict[Any, _Slot] = {}
        self._slots = {atom: (_READ, i) for i, atom in enumerate(read)}
        self._slots |= {atom: (_CLOCK, i) for i, atom in enumerate(clock)}

    def append(self, atom: int) -> None:
        """The instructions for an atom, after those for the atoms that it reads."""
        code, a, b = self._recorder.operations[atom]
        operands = self._operand(a), self._operand(b)
        if atom not in self._slots:
            self._slots[atom] = self._new_slot(_OTHER, 0.0)
        self._instructions.append((code, self._slots[atom], *operands))

    def program(self, matrix: Array, test: Array) -> Program:
        firsts = np.cumsum([0, *map(len, self._initial)]).tolist()
        instructions = [
            [code] + [firsts[kind] + i for kind, i in slots] for code, *slots in self._instructions
        ]
        trial = self._recorder.rows(self._inputs)[:, 1 : 1 + len(matrix)]
        return Program(
            matrix=matrix,
            trial=np.ascontiguousarray(trial.T.toarray()),
            test=test,
            hessians=np.zeros((0, 0, len(test))),
            instructions=np.array(instructions, np.uint32).reshape(-1, 4),
            initial=np.concatenate(self._initial),
            varying=firsts[_CLOCK],
        )

    def _new_slot(self, kind: int, initial: float) -> _Slot:
        self._initial[kind].append(initial)
        return kind, len(self._initial[kind]) - 1

    def _operand(self, a: Scalar) -> _Slot:
        key = key_of(a)
        if key not in self._operands:
            self._operands[key] = self._sum(a) if isinstance(a, Entry) else self._new_slot(_CONSTANT, a)
        return self._operands[key]

    def _sum(self, a: Entry) -> _Slot:
        size = self._recorder.size
        lone = lone_atom(a)
        if lone is not None and lone[0] > size and lone[1] == 1:
            return self._slots[lone[0]]
        has_variables = any(ONE < atom <= size for atom in a.terms)
        slot = self._new_slot(_INPUT if has_variables else _OTHER, a.terms.get(ONE, 0.0))
        if has_variables:
            self._inputs.append(a)
        for atom in sorted(atom for atom in a.terms if atom > size):
            self._instructions.append((MULTIPLY, slot, self._slots[atom], self._operand(a.terms[atom])))
        return slot
