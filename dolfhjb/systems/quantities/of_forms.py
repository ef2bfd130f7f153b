"""The quantities that UFL describes: a functional, and a scalar at every node of a part of the mesh."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, summed
from dolfhjb._support.partition import Partition
from dolfhjb.dynamics.system import ControlSetting, Points, System
from dolfhjb.fem.forms.nodal_expression import NodalExpression
from dolfhjb.fem.sparse.halo import Halo
from dolfhjb.systems.descriptor.dependence import are_affine
from dolfhjb.systems.descriptor.system import DescriptorSystem
from dolfhjb.systems.quantities.base import ModelQuantity, Reading

_DIFFERENCE = 1e-6  # of the largest input of its kind


class FunctionalQuantity(ModelQuantity):
    """The running cost of ``system``, which is the model's own but for that."""

    def __init__(self, system: System, reading: Reading) -> None:
        self.system = system
        self._reading = reading

    def values(self, y: Array, u: Array, t: Array) -> Array:
        return self.system.cost(y, u, t)[:, None]

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        return weights * self.system.cost_gradient(y, u, t)

    def reading(self) -> Reading:
        return self._reading

    def on_parts(self, partition: Partition, count: int) -> tuple[Any, Array]:
        entries = np.arange(1 if partition.comm.rank == 0 else 0)
        return _SplitFunctional(self.system.for_stepping(), len(entries)), entries


class _SplitFunctional:
    """The first rank has its one entry."""

    def __init__(self, system: System, count: int) -> None:
        self._system = system
        self._count = count

    def values(self, y: Array, u: Array, t: Array) -> Array:
        return self._system.cost(y, u, t)[:, None][:, : self._count]

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        weight = summed(self._system.comm, weights.sum(axis=1, keepdims=True))
        return weight * self._system.cost_gradient(y, u, t)


class FieldQuantity(ModelQuantity):
    """An ``expression`` of a system's field, which takes a state's tail as its last controls. Local."""

    def __init__(
        self, expression: NodalExpression, assembled: System, problem: ControlSetting, reading: Reading
    ) -> None:
        self.expression = expression
        self._size = assembled.size
        self._controls = len(problem.controls)
        self._reading = reading
        self._descriptor = assembled if isinstance(assembled, DescriptorSystem) else None
        self._is_read = np.asarray(abs(expression.operators).sum(axis=0)).ravel() != 0
        self._is_algebraic = bool(
            self._descriptor and self._is_read[self._descriptor.structure.algebraic].any()
        )

    @property
    def has_affine_inputs(self) -> bool:
        """Whether what the expression reads is affine in (y, u), with slopes that are constant in time."""
        system = self._descriptor
        if system is None:
            return True
        is_affine = are_affine(system.structure, system.inner.force_terms, self._is_read, may_vary=True)
        return is_affine and not system.slopes_vary

    @property
    def has_steady_inputs(self) -> bool:
        """Whether, for given y and u, what the expression reads does not depend on time."""
        return self._descriptor is None or not self._descriptor.problem.time_dependent

    def inputs(self, y: Array, u: Array, t: Array, nodes: Array) -> tuple[Array, Array]:
        """What the expression reads at these nodes, and the controls followed by the tail."""
        field = self._field(y, u, t)
        return self.expression.inputs(field.y, nodes), field.u

    def values(self, y: Array, u: Array, t: Array) -> Array:
        field = self._field(y, u, t)
        return self.expression.values(self.expression.inputs(field.y), field.u, _clock(t))

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        expression = self.expression
        nodes = np.flatnonzero(weights.any(axis=0))
        field = self._field(y, u, t)
        arguments = [expression.inputs(field.y, nodes), field.u]

        def slope(which: int, i: int) -> Array:
            """Of each weighted node by entry i of one of the arguments, by a central difference."""
            step = _DIFFERENCE * (np.abs(arguments[which][..., i]).max(initial=0.0) or 1.0)
            sides = []
            for sign in (1, -1):
                moved = [argument.copy() for argument in arguments]
                moved[which][..., i] += sign * step
                sides.append(expression.values(moved[0], moved[1], _clock(t), nodes))
            return weights[:, nodes] * (sides[0] - sides[1]) / (2 * step)

        by_inputs = np.zeros(arguments[0].shape)
        for i in range(expression.width):
            by_inputs[..., i] = slope(0, i)
        by_controls = np.zeros(field.u.shape)
        for i in expression.controls_read:
            by_controls[:, i] = slope(1, i).sum(axis=1)
        gradient = np.hstack([by_inputs.reshape(len(y), -1) @ expression.operators_at(nodes), by_controls])
        if self._descriptor:
            gradient = self._descriptor.total_gradient(gradient, field, self._is_algebraic)
        state, controls, tail = np.hsplit(gradient, [self._size, self._size + self._controls])
        return np.hstack([state, tail, controls])

    def reading(self) -> Reading:
        return self._reading

    def entries_read(self, entries: Array, size: int) -> Array:
        if self._descriptor:
            return super().entries_read(entries, size)
        return np.union1d(self.expression.operators_at(entries).indices, np.arange(self._size, size))

    def on_parts(self, partition: Partition, count: int) -> tuple[Any, Array]:
        """A node goes to the rank that owns the first dof that it reads."""
        if self._descriptor:  # its field takes a solve with the whole system
            return super().on_parts(partition, count)
        of_dofs = partition.of_some(np.arange(self._size))
        nodes = np.flatnonzero(np.isin(self.expression.first_dofs(), of_dofs.entries))
        halo = Halo(of_dofs, np.isin(np.arange(self._size), self.expression.operators_at(nodes).indices))
        local = copy.copy(self)
        local.expression = self.expression.restricted(nodes, halo.entries)
        local._size = len(halo.entries)
        return _SplitField(local, halo, partition.comm), nodes

    def _field(self, y: Array, u: Array, t: Array) -> Points:
        """All free dofs, with the controls of the assembled system."""
        points = Points(y[:, : self._size], np.hstack([u, y[:, self._size :]]), t)
        if self._descriptor is None:
            return points
        if self._is_algebraic:
            return self._descriptor.completed(*points)
        return self._descriptor.lifted(*points)


class _SplitField:
    """The quantity ``local`` has this rank's nodes, and reads the local vectors of the ``halo``."""

    def __init__(self, local: FieldQuantity, halo: Halo, comm: Comm) -> None:
        self._local = local
        self._halo = halo
        self._comm = comm

    def values(self, y: Array, u: Array, t: Array) -> Array:
        y = self._halo.with_ghosts(y)
        with shared_errors(self._comm):
            return self._local.values(y, u, t)

    def pullback(self, y: Array, u: Array, t: Array, weights: Array) -> Array:
        y = self._halo.with_ghosts(y)
        with shared_errors(self._comm):
            gradient = self._local.pullback(y, u, t, weights)
        by_dofs, by_others = np.hsplit(gradient, [len(self._halo.entries)])
        return np.hstack([self._halo.add(by_dofs), summed(self._comm, by_others)])


def _clock(t: Array) -> Callable[[Any], Array]:
    return lambda function: np.array([function(time) for time in t.tolist()])
