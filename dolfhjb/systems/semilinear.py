"""The shape that finite element models and their reductions share. w is a state followed by its control."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.system import ControlSetting, Dynamics
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.products import multiplier
from dolfhjb.systems.time_table import TimeTable


@dataclass(frozen=True)
class Terms:
    """A force ``w matrix + data(t) + sums``, or a cost ``w matrix w / 2 + data(t) . (w, 1) + sums``."""

    matrix: Any
    data: TimeTable
    sums: list[ElementSum] = field(default_factory=list)
    #: The same data, found by all ranks together, if that is faster.
    shared_data: TimeTable | None = None
    #: The full sums from which the data take their dependence on time. None if those are not known.
    timed: list[ElementSum] | None = None

    def with_data(self, change: Callable[[Array], Array]) -> "Terms":
        shared = self.shared_data and self.shared_data.mapped(change)
        return replace(self, data=self.data.mapped(change), shared_data=shared)


class Semilinear(Dynamics):
    def __init__(self, problem: ControlSetting, force: Terms, cost: Terms) -> None:
        self.problem, self.size = problem, force.matrix.shape[1]
        self.force_terms, self.cost_terms, self.affine = force, cost, not force.sums
        self.linear_quadratic = not force.sums and not cost.sums
        self._times_force, self._times_hessian = multiplier(force.matrix), multiplier(cost.matrix)

    def force(self, y: Array, u: Array, t: Array) -> Array:
        w = np.concatenate((y, u), axis=1)
        force = self._times_force(w)
        force += self._data(self.force_terms, t)
        if self.force_terms.sums:
            force += self._total("value", self.force_terms.sums, w, t)
        return force

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        w, data = np.concatenate((y, u), axis=1), self._data(self.cost_terms, t)
        cost = self._quadratic_form(w) / 2 + np.einsum("...i,...i", data[..., :-1], w) + data[..., -1]
        if self.cost_terms.sums:
            cost += self._total("value", self.cost_terms.sums, w, t)[:, 0]
        return cost

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        w = np.concatenate((y, u), axis=1)
        gradient = self._times_hessian(w) + self._data(self.cost_terms, t)[..., :-1]
        if self.cost_terms.sums:
            gradient += self._total("pullback", self.cost_terms.sums, w, t, np.ones((len(w), 1)))
        return gradient

    def _quadratic_form(self, w: Array) -> Array:
        return np.einsum("ni,ni->n", self._times_hessian(w), w)

    def _data(self, terms: Terms, t: Array) -> Array:
        return terms.data(t)

    def _total(self, method: str, sums: list[ElementSum], *batch: Array) -> Any:
        total = getattr(sums[0], method)(*batch)
        for other in sums[1:]:
            total += getattr(other, method)(*batch)
        return total
