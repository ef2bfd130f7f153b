"""The reduced model as the planner of a search on the full one. ``verification/guide.py`` states its part."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.ddp.interior_point import Subproblem, convex
from dolfhjb.dynamics.system import Points
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.verification.guide import Plan

_LEAST_EIGENVALUE = 1e-8  # of the scaled Hessians, where a program is solvable only once they are made convex


class ReducedPlanner:
    """``with_rows(rows)`` gives the reduced model with these rows of the limits."""

    def __init__(self, with_rows: Callable[[Array], Integrator], rows: Array, law: ReducedLaw) -> None:
        self.rows = rows
        self._with_rows = with_rows
        self._law = law

    def around(
        self, points: Points, rows: Array, excesses: Array, multipliers: Array | None, is_fixed: Array
    ) -> "_Subproblems":
        return _Subproblems(self._with_rows(rows), self._law, points, excesses, multipliers, is_fixed)


class _Subproblems:
    """The ``Subproblems`` of the verdict: the reduced model's expansion, with the full model's excesses."""

    def __init__(
        self,
        integrator: Integrator,
        law: ReducedLaw,
        points: Points,
        excesses: Array,
        multipliers: Array | None,
        is_fixed: Array,
    ) -> None:
        z, self._u, t = points
        self._integrator = integrator
        self._is_fixed = is_fixed
        self._checks = excesses.shape[1]
        costates = law.values(z[1:], t + integrator.dt)[1]
        self._expansion, self._rows = integrator.expand(Points(z[:-1], self._u, t), costates, multipliers)
        if self._rows:
            self._rows.values[:, : self._checks] = excesses
        self._end_costate = costates[-1]
        self._end_hessian = law.hessian(z[-1], t[-1] + integrator.dt)

    def solve(self, sensitivity: tuple[Array, Array] | None, multipliers: Array | None) -> Plan | None:
        integrator = self._integrator
        expansion = self._expansion
        end_costate = self._end_costate
        r = integrator.size
        if sensitivity:
            expansion = expansion._replace(gradients=self._true_gradients(*sensitivity, multipliers))
            end_costate = np.zeros(r)
        sizes = integrator.system.sizes
        subproblem = Subproblem(
            expansion,
            self._u,
            integrator.box,
            integrator.decay,
            end_costate,
            sizes[r:],
            self._rows,
            self._is_fixed,
        )
        if not (expansion.is_finite and np.isfinite(subproblem.rows.slopes).all()):
            return None
        end_hessian = convex(self._end_hessian, sizes[:r])
        change = None
        if expansion.curvatures is not None:
            change = subproblem.solve(expansion.hessians + expansion.curvatures, end_hessian)
        change = change or subproblem.solve(expansion.hessians, end_hessian)
        change = change or subproblem.solve(
            convex(expansion.hessians, sizes, floor=_LEAST_EIGENVALUE), end_hessian
        )
        if change is None:
            return None
        end = change.x[-1, :r]
        after = (end_costate + end_hessian @ end / 2) @ end
        rise = integrator.to_go(change.costs - expansion.costs, after)[0]
        plan = Plan(change.x, change.sweep.gains, change.multipliers, subproblem.rows.at(change.x), 0.0)
        relief = self.charge(subproblem.rows.values, plan) - self.charge(plan.excesses, plan)
        return plan._replace(saving=relief - rise)

    def charge(self, excesses: Array, plan: Plan) -> float:
        return self._integrator.charge(excesses, plan.multipliers)

    def _true_gradients(self, by_change: Array, gains: Array, multipliers: Array | None) -> Array:
        """The linearised Lagrangian changes by g_k . (du - K_k dz). The rest is the cost's."""
        gradients = np.hstack([-(by_change[:, None] @ gains)[:, 0], by_change])
        if self._rows and multipliers is not None:
            gradients -= (multipliers[:, None] @ self._rows.slopes[:, : self._checks])[:, 0]
        return gradients
