"""The record of one trace: what each atom of its entries stands for."""

import itertools
from collections.abc import Callable, Iterable
from types import CellType
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.systems.tracing.clock import Clock
from dolfhjb.systems.tracing.entry import ONE, Entry, Scalar, combination, key_of


class TraceError(Exception):
    """The code does something that a trace cannot follow. The message says what."""


class Operation(NamedTuple):
    """An operation of ``instructions``, with its operands."""

    code: int
    a: Scalar
    b: Scalar


class Recorder:
    """Numbers the atoms: first the number 1, then ``size`` variables, and then the others as they arise."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.atom_count = 1 + size
        self.variables = objects([Entry(self, {1 + i: 1.0}) for i in range(size)])
        self.operations: dict[int, Operation] = {}
        self.clock = Clock()
        #: For some atoms, a better way to form a product with them. It gives None where it does not apply.
        self.product_rules: dict[int, Callable[[Entry], Scalar | None]] = {}
        #: The first thing that could not be followed. It fails the trace even if the user's code catches it.
        self.refusal: TraceError | None = None
        #: The variables of closures that the clock will call, each with the value that it must keep.
        self.captured: list[tuple[CellType, Any]] = []
        self._results: dict[tuple, Entry] = {}

    def refuse(self, cause: str) -> NoReturn:
        error = TraceError(cause)
        self.refusal = self.refusal or error
        raise error

    def check(self) -> None:
        """Raise if anything went wrong that the traced code did not notice. Call it when that has ended."""
        if any(cell.cell_contents is not value for cell, value in self.captured):
            self.refuse("a function of time reads a variable that changes after its call")
        if self.refusal is not None:
            raise self.refusal

    def terms_of(self, a: Scalar) -> dict[int, float]:
        if not isinstance(a, Entry):
            return {ONE: a}
        if a.recorder is not self:
            self.refuse("the code keeps arrays from an earlier call")
        return a.terms

    def operate(self, code: int, a: Scalar, b: Scalar = 0.0) -> Entry:
        """The result of an operation, which is recorded once however often it is asked for."""
        self.terms_of(a)
        self.terms_of(b)
        key = (code, key_of(a), key_of(b))
        if key not in self._results:
            self.operations[self.atom_count] = Operation(code, a, b)
            self._results[key] = self._new_atom()
        return self._results[key]

    def known_result(self, code: int, a: Scalar, b: Scalar = 0.0) -> Entry | None:
        """The result of an operation, if it has been recorded."""
        return self._results.get((code, key_of(a), key_of(b)))

    def of_time(self, function: Callable[[float, Array], Any], count: int) -> Array:
        """``count`` new entries that depend on time alone. ``function`` is as in ``Clock.add``."""
        self.clock.add(function, range(self.atom_count, self.atom_count + count))
        return objects([self._new_atom() for _ in range(count)])

    def is_of_time(self, entries: Array) -> bool:
        """Whether the entries depend on nothing but time."""
        return all(self.terms_of(entry).keys() <= self.clock.places.keys() for entry in entries.flat)

    def rows(self, entries: Iterable[Scalar]) -> scipy.sparse.csr_matrix:
        """The factors of the entries, with a row for each entry and a column for each atom."""
        terms = [self.terms_of(entry) for entry in entries]
        ends = np.cumsum([0, *map(len, terms)])
        atoms = np.fromiter(itertools.chain.from_iterable(terms), int, ends[-1])
        factors = np.fromiter(itertools.chain.from_iterable(map(dict.values, terms)), float, ends[-1])
        rows = scipy.sparse.csr_matrix((factors, atoms, ends), (len(terms), self.atom_count))
        rows.eliminate_zeros()
        return rows

    def entries(self, rows: scipy.sparse.csr_matrix) -> Array:
        """The inverse of ``rows``."""
        rows.eliminate_zeros()
        atoms = rows.indices.tolist()
        factors = rows.data.tolist()
        return objects(
            [
                combination(self, dict(zip(atoms[first:last], factors[first:last], strict=True)))
                for first, last in itertools.pairwise(rows.indptr.tolist())
            ]
        )

    def needed_atoms(self, entries: Iterable[Scalar]) -> set[int]:
        """The atoms that the entries are computed from, at any depth."""
        needed: set[int] = set()
        for entry in entries:
            needed.update(self.terms_of(entry))
        for atom, (_, a, b) in reversed(self.operations.items()):
            if atom in needed:
                needed.update(self.terms_of(a), self.terms_of(b))
        return needed

    def _new_atom(self) -> Entry:
        self.atom_count += 1
        return Entry(self, {self.atom_count - 1: 1.0})


def objects(scalars: list[Scalar]) -> Array:
    """A flat NumPy array of these Python objects."""
    return np.fromiter(scalars, object, len(scalars))
