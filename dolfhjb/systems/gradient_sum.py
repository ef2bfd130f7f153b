"""A scalar sum over elements, seen as a vector one: its gradient, followed by its value."""

from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.systems.element_sum import ElementSum, Integrand


class _WithGradient:
    def __init__(self, plain: Integrand) -> None:
        self.plain = plain
        self.inputs = plain.inputs
        self.outputs = plain.inputs + 1

    def value(self, x: Array, t: Array) -> Array:
        return np.concatenate([self.plain.first(x, t)[:, :, 0], self.plain.value(x, t)], axis=2)

    def first(self, x: Array, t: Array) -> Array:
        second = self.plain.second(x, t, np.ones((*x.shape[:2], 1)))
        return np.concatenate([second, self.plain.first(x, t)], axis=2)

    def take(self, elements: Array) -> "_WithGradient":
        return _WithGradient(self.plain.take(elements))

    def gathered(self, comm: Comm) -> "_WithGradient":
        return _WithGradient(self.plain.gathered(comm))


def with_gradient(term: ElementSum) -> ElementSum:
    """The sum whose value is the gradient of the scalar ``term``, followed by the term itself."""
    integrand: Any = _WithGradient(term.integrand)  # it has no second derivative
    gradient_rows = np.arange(term.trial.shape[0]).reshape(term.count, integrand.inputs)
    rows = np.column_stack([gradient_rows, gradient_rows.size + np.arange(term.count)]).ravel()
    test = scipy.sparse.block_diag([term.trial, term.test], "csr")[rows]
    return ElementSum(integrand, term.trial, test, term.centres, term.shift)


def without_gradient(term: ElementSum) -> ElementSum:
    """The inverse of ``with_gradient``."""
    integrand: Any = term.integrand
    test = term.test[integrand.inputs :: integrand.outputs, -1:]
    return ElementSum(integrand.plain, term.trial, test, term.centres, term.shift)
