"""The shape that finite element models and their reductions share. w is a state followed by its control."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.products import multiplier, transposed_multiplier
from dolfhjb.systems.time_table import TimeTable


@dataclass(frozen=True)
class Terms:
    """A force ``w matrix + data(t) + sums``, or a cost ``w matrix w / 2 + data(t) . (w, 1) + sums``."""

    matrix: Any
    data: TimeTable
    sums: list[ElementSum] = field(default_factory=list)
    #: The sums over this rank's elements that give the data their dependence on time, if those are known.
    own_timed: list[ElementSum] | None = None
    #: The full sums from which the data take their dependence on time. None if those are not known.
    timed: list[ElementSum] | None = None

    def with_data(self, change: Callable[[Array], Array]) -> "Terms":
        return replace(self, data=self.data.mapped(change))


class Semilinear:
    """The right-hand side and the running cost of a system, each given as ``Terms``.

    The methods take batches with a point in each row. Subclasses add the mass matrix and the solves.
    """

    def __init__(self, problem: ControlSetting, force: Terms, cost: Terms) -> None:
        self.problem = problem
        self.size = force.matrix.shape[1]
        self.force_terms = force
        self.cost_terms = cost
        self.affine = not force.sums
        self.linear_quadratic = not force.sums and not cost.sums
        self._times_force = multiplier(force.matrix)
        self._times_hessian = multiplier(cost.matrix)

    def force(self, y: Array, u: Array, t: Array) -> Array:
        w = np.concatenate((y, u), axis=1)
        force = self._times_force(w)
        force += self._data(self.force_terms, t)
        if self.force_terms.sums:
            force += self._total("value", self.force_terms.sums, w, t)
        return force

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        w = np.concatenate((y, u), axis=1)
        data = self._data(self.cost_terms, t)
        cost = (
            np.einsum("ni,ni->n", self._times_hessian(w), w) / 2
            + np.einsum("...i,...i", data[..., :-1], w)
            + data[..., -1]
        )
        if self.cost_terms.sums:
            cost += self._total("value", self.cost_terms.sums, w, t)[:, 0]
        return cost

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        w = np.concatenate((y, u), axis=1)
        gradient = self._times_hessian(w) + self._data(self.cost_terms, t)[..., :-1]
        if self.cost_terms.sums:
            gradient += self._total("pullback", self.cost_terms.sums, w, t, np.ones((len(w), 1)))
        return gradient

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        """The derivative of ``weights . force`` by (y, u), of shape (n, d + m)."""
        pullback = self._times_force_transposed(weights)
        if self.force_terms.sums:
            pullback += self._total("pullback", self.force_terms.sums, np.hstack((y, u)), t, weights)
        return pullback

    @cached_property
    def _times_force_transposed(self) -> Callable[[Array], Array]:
        return transposed_multiplier(self.force_terms.matrix)

    def _data(self, terms: Terms, t: Array) -> Array:
        return terms.data(t)

    def _total(self, method: str, sums: list[ElementSum], *batch: Array) -> Any:
        total = getattr(sums[0], method)(*batch)
        for other in sums[1:]:
            total += getattr(other, method)(*batch)
        return total
