"""The projection of M(y) y' = f: (T M(y) V') z' = T f, for a basis V and test vectors T."""

from functools import cached_property
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.compiled.program import Programs
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.fem.forms.state_mass import MassIntegral
from dolfhjb.reduction.fem_projection import Embedding
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.systems.quadratic_tensor import QuadraticTensor
from dolfhjb.systems.tracing.programs import traced_programs


class ReducedStateMass(ReducedSystem):
    """A reduced system whose small dense mass matrix is built and solved at each state.

    Parameters
    ----------
    plain : ReducedSemilinear
        The projection of f and of the cost, by the same ``embedding``.
    integrals : list of MassIntegral
        The terms of M(y).
    embedding : Embedding
        The trial and test vectors.
    samples : Points
        Typical points in the reduced coordinates.
    """

    def __init__(
        self, plain: ReducedSemilinear, integrals: list[MassIntegral], embedding: Embedding, samples: Points
    ) -> None:
        self._plain = plain
        self._samples = samples
        self.problem = plain.problem
        self.size = plain.size
        self.fit_error = plain.fit_error
        self.set_scales(samples, plain.scales.control)
        full_size = embedding.test.shape[1]
        #: The coordinates that move. The others are parameters.
        self._moving = moving = self.size - len(self.problem.parameters)
        vectors = embedding.trial[:moving, :full_size]
        origin = embedding.origin[None, :full_size]
        self._integrals = [
            _ReducedIntegral(one, vectors, embedding.test[:moving], origin) for one in integrals
        ]

    def force(self, z: Array, u: Array, t: Array) -> Array:
        force = self._plain.force(z, u, t)
        masses = self._masses(z)
        is_sound = np.isfinite(masses).all(axis=(1, 2)) & (np.linalg.slogdet(masses)[0] > 0)
        force[~is_sound] = np.nan
        loads = force[is_sound, : self._moving, None]
        force[is_sound, : self._moving] = np.linalg.solve(masses[is_sound], loads)[..., 0]
        return force

    def cost(self, z: Array, u: Array, t: Array) -> Array:
        return self._plain.cost(z, u, t)

    def cost_gradient(self, z: Array, u: Array, t: Array) -> Array:
        return self._plain.cost_gradient(z, u, t)

    def cost_hessian(self, z: Array, u: Array, t: Array) -> Array:
        return self._plain.cost_hessian(z, u, t)

    @cached_property
    def programs(self) -> Programs | None:
        return traced_programs(self, self._traced_force, self._plain.cost_terms, self._samples)

    def _masses(self, z: Any) -> Any:
        entries = sum(integral.entries(z[:, : self._moving]) for integral in self._integrals)
        return (entries + np.zeros((len(z), 1))).reshape(len(z), self._moving, self._moving)

    def _traced_force(self, w: Any, clock: Any) -> Any:
        terms = self._plain.force_terms
        force = w @ terms.matrix
        for term in terms.sums:
            if isinstance(term, QuadraticTensor):
                size = len(term.hessians)
                force = force + w @ (w @ term.hessians.reshape(size, -1)).reshape(size, -1) / 2
            else:
                force = force + term.traced(w, clock)
        if terms.data.varies:
            data = [clock(lambda t, i=i: terms.data.at(t)[i]) for i in range(self.size)]
            force = force + np.hstack(data)
        else:
            force = force + terms.data.at(0.0)
        rates = _eliminated(self._masses(w)[0], force[0, : self._moving])
        return np.concatenate([rates, force[0, self._moving :]])[None]


class _ReducedIntegral:
    def __init__(self, integral: MassIntegral, vectors: Array, tests: Array, origin: Array) -> None:
        operators = integral.operators
        self._integral = integral
        self._at_origin = integral.inputs(origin)
        self._slopes = {k: (operators[k] @ vectors.T).T for k in integral.read}
        self._products = []
        for k, m in integral.pairs:
            of_tests = operators[k] @ tests.T
            of_rates = operators[m] @ vectors.T
            outer_products = of_tests[:, :, None] * of_rates[:, None]
            self._products.append(outer_products.reshape(operators[k].shape[0], -1))

    def entries(self, z: Any) -> Any:
        """Its part of the reduced mass, in one row for each row of z, which may be traced."""
        inputs = {k: z @ slopes + self._at_origin[k] for k, slopes in self._slopes.items()}
        pairs = zip(self._integral.coefficients(inputs), self._products, strict=True)
        return sum(coefficients @ products for coefficients, products in pairs)


def _eliminated(matrix: Any, load: Any) -> Any:
    """Gaussian elimination without pivoting, as a trace cannot choose. A mass needs none."""
    rows = np.concatenate([matrix, load[:, None]], axis=1)
    upper = []
    for _ in range(len(load)):
        upper.append(rows[0, 1:] * (1 / rows[0, 0]))
        if len(rows) > 1:
            rows = rows[1:, 1:] - rows[1:, :1] * upper[-1]
    solution = upper.pop()
    for row in reversed(upper):
        solution = np.concatenate([row[-1:] - (row[:-1] * solution).sum(), solution])
    return solution
