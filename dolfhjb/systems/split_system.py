"""A large finite element model for the parts of split states, as its time steps take it.

The force and the cost are sums of each rank's share, which reads only the entries near that rank's cells.
So a call exchanges ghost values with the neighbours, and sums a few numbers over all ranks.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, summed
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.system import ControlSetting, LinearPart, Points, System
from dolfhjb.fem.sparse.halo import Halo
from dolfhjb.fem.sparse.split_matrix import share_of
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.fem_linear_part import SplitMass
from dolfhjb.systems.fractional_operator import FractionalOperator
from dolfhjb.systems.semilinear import Semilinear, Terms
from dolfhjb.systems.time_table import TimeTable


class WholeSystem(Protocol):
    """What is needed of the ``FiniteElementSystem`` that is split."""

    problem: ControlSetting
    comm: Comm
    size: int
    affine: bool
    linear_quadratic: bool
    by_cells: Partition
    split_mass: SplitMass
    fractional: FractionalOperator | None

    def mass_diagonal(self) -> Array: ...

    def linear_part_on_parts(self, at: Points | None) -> LinearPart: ...


class SplitSystem(System):
    """The system ``whole``, whose terms ``force`` and ``cost`` hold the sums over this rank's elements."""

    collective = True

    def __init__(self, whole: WholeSystem, force: Terms, cost: Terms) -> None:
        self._whole = whole
        self.problem = whole.problem
        self.comm = whole.comm
        self.size = whole.size
        self.affine = whole.affine
        self.linear_quadratic = whole.linear_quadratic
        self.layout = layout = whole.by_cells
        self._mass = whole.split_mass.matrix
        self._halo = Halo(layout, self._entries_used(force) | self._entries_used(cost))
        if layout.is_split:
            inputs = np.append(self._halo.entries, self.size + np.arange(len(self.problem.controls)))
            force = self._local_terms(force, inputs, self._halo.entries)
            cost = self._local_terms(cost, inputs, None)
        #: This rank's share of the terms, for local vectors.
        self.share = Semilinear(self.problem, force, cost)

    def force(self, y: Array, u: Array, t: Array) -> Array:
        force = self._halo.add(self._of_share(self.share.force, y, u, t))
        return self._less_fractional(force, y)

    def cost(self, y: Array, u: Array, t: Array) -> Array:
        return summed(self.comm, self._of_share(self.share.cost, y, u, t))

    def cost_gradient(self, y: Array, u: Array, t: Array) -> Array:
        return np.hstack(self._total_gradient(self._of_share(self.share.cost_gradient, y, u, t)))

    def force_pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        share = self._of_share(self.share.force_pullback, y, u, t, self._halo.read(weights))
        by_state, by_control = self._total_gradient(share)
        return np.hstack([self._less_fractional(by_state, weights), by_control])

    def mass(self, rows: Array) -> Array:
        return self._mass.times(rows)

    def mass_diagonal(self) -> Array:
        return self.layout.part(self._whole.mass_diagonal())

    def linear_part(self, at: Points | None = None) -> LinearPart:
        if at is not None:  # this rank's elements read none of the other entries
            y = np.zeros((1, self.size))
            y[:, self._halo.entries] = self._halo.read(at.y)
            at = at._replace(y=y)
        return self._whole.linear_part_on_parts(at)

    def with_ghosts(self, parts: Array) -> Array:
        return self._halo.with_ghosts(parts)

    def _of_share(self, method: Callable[..., Array], y: Array, *others: Array) -> Array:
        local = self._halo.read(y)
        with shared_errors(self.comm):  # it may call the user's functions
            return method(local, *others)

    def _total_gradient(self, share: Array) -> tuple[Array, Array]:
        """By this rank's part of the state, and by the controls."""
        by_state, by_control = np.hsplit(share, [len(self._halo.entries)])
        return self._halo.add(by_state), summed(self.comm, by_control)

    def _less_fractional(self, result: Array, rows: Array) -> Array:
        """The fractional operator couples all entries, so its product alone takes whole vectors."""
        fractional = self._whole.fractional
        return result if fractional is None else result - self.layout.mapped(fractional.apply, rows)

    def _entries_used(self, terms: Terms) -> Array:
        """For each entry of a state, whether this rank's share of the terms reads or writes it."""
        is_used = np.zeros(self.size + len(self.problem.controls) + 1, bool)
        if self.layout.is_split:
            share = share_of(self.layout, terms.matrix)
            is_used[: share.shape[0]] = np.diff(share.indptr) > 0
            for term in terms.sums + (terms.own_timed or []):
                is_used[term.trial.indices] = True
                is_used[term.test.indices] = True
        return is_used[: self.size]

    def _local_terms(self, terms: Terms, inputs: Array, outputs: Array | None) -> Terms:
        """This rank's share, for local vectors. ``outputs`` is None for the cost, which has one."""
        matrix = share_of(self.layout, terms.matrix)[inputs][:, inputs if outputs is None else outputs]
        sums = [term.restricted(inputs, outputs) for term in terms.sums]
        of_data = np.append(inputs, inputs[-1] + 1) if outputs is None else outputs
        return Terms(matrix, self._local_data(terms, inputs, of_data), sums)

    def _local_data(self, terms: Terms, inputs: Array, entries: Array) -> TimeTable:
        is_own = np.arange(len(entries)) < self._halo.owned
        is_own[len(self._halo.entries) :] = self.comm.rank == 0
        if not terms.own_timed:
            return terms.data.mapped(lambda row: row[entries] * is_own)
        timed = [term.restricted(inputs, entries) for term in terms.own_timed]
        steady = terms.data.at(0.0)[entries] * is_own - _at_time(timed, 0.0)

        def evaluate(t: float) -> Array:
            row = steady + _at_time(timed, t)
            if not np.isfinite(row).all():
                terms.data.at(t)  # raises the error that names the form
            return row

        return TimeTable(evaluate, varies=True)


def _at_time(sums: list[ElementSum], t: float) -> Array:
    origin = np.zeros((1, sums[0].trial.shape[1]))
    return np.sum([term.value(origin, np.array([t]))[0] for term in sums], axis=0)
