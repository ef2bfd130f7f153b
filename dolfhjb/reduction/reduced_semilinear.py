"""A reduced system whose affine and quadratic parts are dense matrices."""

from functools import cached_property

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.compiled.program import Programs
from dolfhjb.dynamics.system import ControlSetting, Points, ReducedSystem
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.semilinear import Semilinear, Terms
from dolfhjb.systems.tracing.programs import traced_programs


class ReducedSemilinear(Semilinear, ReducedSystem):
    """A projected ``Semilinear`` system. All its matrices are dense, and all its derivatives exact."""

    def __init__(
        self, problem: ControlSetting, force: Terms, cost: Terms, samples: Points, control_scales: Array
    ) -> None:
        super().__init__(problem, force, cost)
        self.set_scales(samples, control_scales)
        self._samples = samples

    @cached_property
    def programs(self) -> Programs | None:
        return traced_programs(self, self.force_terms, self.cost_terms, self._samples)

    @cached_property
    def hessians_vary_in_time(self) -> bool:
        sums = self.force_terms.sums + self.cost_terms.sums
        return self.problem.time_dependent and not all(term.is_autonomous for term in sums)

    def jacobian(self, z: Array, u: Array, t: Array) -> Array:
        return self._plus(self.force_terms.matrix, "jacobian", self.force_terms.sums, z, u, t)

    def cost_hessian(self, z: Array, u: Array, t: Array) -> Array:
        ones = np.ones((len(z), 1))
        return self._plus(self.cost_terms.matrix, "curvature", self.cost_terms.sums, z, u, t, ones)

    def curvature(self, z: Array, u: Array, t: Array, costate: Array) -> Array:
        zero = np.zeros_like(self.cost_terms.matrix)
        return self._plus(zero, "curvature", self.force_terms.sums, z, u, t, costate)

    def _plus(
        self, matrix: Array, method: str, sums: list[ElementSum], z: Array, u: Array, *rest: Array
    ) -> Array:
        """For each point, the constant ``matrix`` plus what this method of each of the sums gives."""
        if not sums:
            return np.repeat(matrix[None], len(z), axis=0)
        total = self._total(method, sums, np.concatenate((z, u), axis=1), *rest)
        total += matrix
        return total
