"""A reduced law with the basis in which it lives."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.discrete.rollout import StateFeedback
from dolfhjb.reduction.basis import Basis
from dolfhjb.runtime.law import Foresight, ReducedLaw
from dolfhjb.verification.guide import LocalValue, Planner


class Feedback(NamedTuple):
    """The law for full states. It is a ``Guide`` of the verdict, and is collective if its basis is split."""

    basis: Basis
    law: ReducedLaw
    planner: Planner | None = None

    @property
    def projection(self) -> Array:
        return self.basis.duals

    def on_parts(self, partition: Partition) -> "Feedback":
        return self._replace(basis=self.basis.split(partition))

    def coordinates(self, y: Array) -> Array:
        return self.basis.coordinates(y)

    def controls(self, y: Array, t: Array) -> Array:
        return self.law.controls(self.basis.coordinates(y), t)[0]

    def answer(self, y: Array, t: Array, known: Foresight) -> tuple[Array, Array]:
        u, _, costs, _ = self.law.answer(self.basis.coordinates(y), t, known, with_costs=True)
        assert costs is not None
        return u, costs

    def values(self, y: Array, t: Array) -> Array:
        return self.law.values(self.basis.coordinates(y), t)[0]

    def expected_costs(self, y: Array, t: Array) -> Array:
        return self.law.expected_costs(self.basis.coordinates(y), t)

    def control_models(self, z: Array, t: Array) -> tuple[Array, ...]:
        return self.law.control_models(np.ascontiguousarray(z), t)

    def local_value(self, y: Array, t: float) -> LocalValue:
        near = value_near(self.law, self.basis.coordinates(y), t)

        def local(state: Array) -> tuple[float, Array]:
            here = near.at(self.basis.coordinates(state))
            return here.value, self.basis.partition.whole(here.costate @ self.basis.duals)

        return local

    def in_basis(self, other: Basis) -> StateFeedback:
        """The same law, for coordinates in another basis."""
        if other is self.basis:
            return lambda z, t: self.law.controls(np.ascontiguousarray(z), t)[0]
        matrix, offset = other.change_to(self.basis)
        return lambda z, t: self.law.controls(z @ matrix + offset, t)[0]


def value_near(law: ReducedLaw, z: Array, t: float) -> Quadratic:
    value, costate = law.values(z[None].copy(), np.array([t]))
    return Quadratic(z, value[0], costate[0], law.hessian(z, t))
