"""Nonlinear terms as sums over elements: cells, facets or single nodes.

Throughout, w is a state followed by its control. The same code serves a full model, whose elements read w
through a sparse matrix, and a reduced one, whose few elements read it through a dense basis.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.kernels.library import kernels
from dolfhjb.systems.products import multiplier

_ENTRIES_PER_CHUNK = 100_000  # keeps a chunk's temporaries in cache
_MANY = 1000  # elements, from which a loop over them takes longer than the Python around it
_ENTRIES_PER_BLOCK = 500_000  # bounds the memory of assembling a matrix


class Integrand(Protocol):
    """A small function on each element. ``x`` is (n, elements, inputs) and ``t`` is (n,)."""

    inputs: int
    outputs: int
    #: Whether it is known not to depend on time.
    is_autonomous: bool
    #: A bound on its degree as a polynomial in its inputs, which may be infinite.
    degree: float

    def entries_in(self, side: str) -> Array | bool:
        """Which entries of a state it may read ("trial") or be tested against ("test"). True for all."""

    def value(self, x: Array, t: Array) -> Array:
        """Shape (n, elements, outputs)."""

    def first(self, x: Array, t: Array) -> Array:
        """The derivative, of shape (n, elements, outputs, inputs)."""

    def pullback(self, x: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . value``, of shape (n, elements, inputs)."""

    def second(self, x: Array, t: Array, weights: Array) -> Array:
        """The second derivative of ``weights . value``, of shape (n, elements, inputs, inputs)."""

    def traced(self, x: Any, clock: Callable[..., Any]) -> Any:
        """``value`` at one point, for a traced array of shape (elements, inputs).

        ``clock(f)`` traces f(t).
        """

    def take(self, elements: Array) -> "Integrand":
        """The same on some of the elements."""

    def gathered(self, comm: Comm) -> "Integrand":
        """The same on the elements of all ranks, in the order of the ranks."""


class ElementSum:
    """The function ``test' integrand(trial w + shift, t)``, over the elements that this rank holds.

    ``trial`` and ``test`` have a row for each input and each output of each element.
    """

    def __init__(
        self, integrand: Integrand, trial: Any, test: Any, centres: Array, shift: Array | None = None
    ) -> None:
        self.shift = shift
        self.integrand, self.trial, self.test, self.centres = integrand, trial, test, centres
        self.count = len(centres)
        self._read = multiplier(trial.T)
        self._read_test = multiplier(test.T)
        self._write, self._write_trial = multiplier(test), multiplier(trial)
        self._products: dict[str, Array] = {}

    @property
    def is_autonomous(self) -> bool:
        """Whether it is known not to depend on time."""
        return self.integrand.is_autonomous

    def value(self, w: Array, t: Array) -> Array:
        if direct := self._direct:
            return direct.value(w, t)

        def part(w: Array, t: Array) -> Array:
            return self._write(self.integrand.value(self.inputs(w), t).reshape(len(w), self.test.shape[0]))

        return self._in_chunks(part, self.integrand.inputs, w, t)

    def traced(self, w: Any, clock: Callable[..., Any]) -> Any:
        """``value`` for a traced array of one row."""
        inputs = (w @ self.trial.T).reshape(self.count, -1)
        outputs = self.integrand.traced(inputs if self.shift is None else inputs + self.shift, clock)
        return outputs.reshape(1, -1) @ self.test

    def pullback(self, w: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . value``."""
        if (direct := self._direct) and direct.has_pullback:
            return direct.pullback(w, t, weights)

        def part(w: Array, t: Array, weights: Array) -> Array:
            local = self.integrand.pullback(self.inputs(w), t, self._outputs(weights))
            return self._write_trial(local.reshape(len(w), self.trial.shape[0]))

        return self._in_chunks(part, self.integrand.inputs, w, t, weights)

    def jacobian(self, w: Array, t: Array) -> Array:
        """Entry [k, j, i] is the derivative of value i by w[j]. For a reduced sum."""

        def part(w: Array, t: Array) -> Array:
            return self._sandwich("test", self.integrand.first(self.inputs(w), t))

        return self._in_chunks(part, self._sandwich_width(), w, t)

    def curvature(self, w: Array, t: Array, weights: Array) -> Array:
        """The second derivative of ``weights . value``. For a reduced sum."""

        def part(w: Array, t: Array, weights: Array) -> Array:
            return self._sandwich("trial", self.integrand.second(self.inputs(w), t, self._outputs(weights)))

        return self._in_chunks(part, self._sandwich_width(), w, t, weights)

    def jacobian_matrix(self, w: Array, t: Array) -> scipy.sparse.csr_matrix:
        """``jacobian`` at one point, for a full sum."""
        size = max(1, _ENTRIES_PER_BLOCK // max(1, self.integrand.inputs * self.integrand.outputs))
        total = scipy.sparse.csr_matrix((self.test.shape[1], self.trial.shape[1]))
        for start in range(0, self.count, size):
            part = self if self.count <= size else self.take(np.arange(start, min(start + size, self.count)))
            blocks = part.integrand.first(part.inputs(w), t)[0]
            if blocks.any():
                diagonal = scipy.sparse.bsr_matrix((blocks, np.arange(part.count), np.arange(part.count + 1)))
                total += part.test.T.tocsr() @ (diagonal.tocsr() @ part.trial)
        return total.T.tocsr()

    def inputs(self, w: Array) -> Array:
        inputs = self._read(w).reshape(len(w), self.count, self.integrand.inputs)
        return inputs if self.shift is None else inputs + self.shift

    def about(self, origin: Array) -> "ElementSum":
        """The sum as a function of w - origin."""
        return ElementSum(self.integrand, self.trial, self.test, self.centres, self.inputs(origin[None])[0])

    def take(self, elements: Array) -> "ElementSum":
        """The sum over some of the elements."""
        inputs, outputs = self.integrand.inputs, self.integrand.outputs
        trial, test = self.trial[_rows(elements, inputs)], self.test[_rows(elements, outputs)]
        shift = None if self.shift is None else self.shift[elements]
        return ElementSum(self.integrand.take(elements), trial, test, self.centres[elements], shift)

    def restricted(self, inputs: Array, outputs: Array | None) -> "ElementSum":
        """The same sum, from and to vectors that hold only these entries. None keeps all outputs."""
        test = self.test if outputs is None else self.test[:, outputs]
        return ElementSum(self.integrand, self.trial[:, inputs], test, self.centres, self.shift)

    def weighted(self, weights: Array) -> "ElementSum":
        test = scipy.sparse.diags(np.repeat(weights, self.integrand.outputs)) @ self.test
        return ElementSum(self.integrand, self.trial, test, self.centres, self.shift)

    def projected(self, trial_basis: Array, test_basis: Array) -> "ElementSum":
        """The sum in the coordinates of two bases, one vector a row."""
        return ElementSum(
            self.integrand, self.trial @ trial_basis.T, self.test @ test_basis.T, self.centres, self.shift
        )

    def gathered(self, comm: Comm) -> "ElementSum":
        """The sum over the elements of all ranks, which must number its inputs and outputs alike."""
        if comm.size == 1:
            return self
        trial = _stacked(comm.allgather(self.trial))
        test = _stacked(comm.allgather(self.test))
        shift = None if self.shift is None else np.vstack(comm.allgather(self.shift))
        return ElementSum(
            self.integrand.gathered(comm), trial, test, np.vstack(comm.allgather(self.centres)), shift
        )

    @cached_property
    def _direct(self) -> Any:
        """The integrand's own way to take a full sum, if it has one."""
        assembler = getattr(self.integrand, "assembler", None)
        is_full = (
            self.shift is None and scipy.sparse.issparse(self.trial) and scipy.sparse.issparse(self.test)
        )
        return assembler(self.trial, self.test) if assembler and is_full and self.count >= _MANY else None

    def _outputs(self, weights: Array) -> Array:
        return self._read_test(weights).reshape(len(weights), self.count, self.integrand.outputs)

    def _sandwich(self, side: str, blocks: Array) -> Array:
        """The sum of trial' block' other over the elements, where other is the test or the trial matrix."""
        other = getattr(self, side)
        count, size = len(blocks), self.trial.shape[1]
        if self._sandwich_width() == 1:  # one product with a table beats many small ones
            if side not in self._products:
                self._products[side] = (self.trial[:, :, None] * other[:, None]).reshape(self.count, -1)
            return (blocks.reshape(count, -1) @ self._products[side]).reshape(count, size, -1)
        inner = _times_trial(blocks, self.trial.reshape(self.count, -1, size))
        return (inner.reshape(len(other), -1).T @ other).reshape(count, size, -1)

    def _sandwich_width(self) -> int:
        widest = max(self.integrand.inputs, self.integrand.outputs)
        return 1 if widest == 1 else widest * self.trial.shape[1]

    def _in_chunks(self, part: Callable[..., Array], width: int, *batch: Array) -> Array:
        size = max(1, _ENTRIES_PER_CHUNK // max(1, self.count * width))
        if len(batch[0]) <= size:
            return part(*batch)
        starts = range(0, len(batch[0]), size)
        return np.concatenate([part(*(rows[start : start + size] for rows in batch)) for start in starts])


def entries_read(sums: list[ElementSum], size: int) -> Array:
    """For each of the ``size`` entries of a state, whether one of these full sums may depend on it."""
    masks = [_used_columns(term.trial)[:size] & term.integrand.entries_in("trial") for term in sums]
    return np.any([np.zeros(size, bool), *masks], axis=0)


def entries_written(sums: list[ElementSum], size: int) -> Array:
    """For each of the ``size`` entries of a force, whether one of these full sums may add to it."""
    masks = [_used_columns(term.test) & term.integrand.entries_in("test") for term in sums]
    return np.any([np.zeros(size, bool), *masks], axis=0)


def _stacked(matrices: list[Any]) -> Any:
    return scipy.sparse.vstack(matrices, "csr") if scipy.sparse.issparse(matrices[0]) else np.vstack(matrices)


def _used_columns(matrix: Any) -> Array:
    return np.asarray(abs(matrix).sum(axis=0)).ravel() != 0


def _times_trial(blocks: Array, trial: Array) -> Array:
    """``blocks @ trial`` with the batch as the last axis but one. NumPy is slow at such tiny products."""
    count, elements, outputs, _ = blocks.shape
    result = np.empty((elements, outputs, count, trial.shape[2]))
    kernels.multiply_element_blocks(blocks, trial, result)
    return result


def _rows(elements: Array, width: int) -> Array:
    return (elements[:, None] * width + np.arange(width)).ravel()
