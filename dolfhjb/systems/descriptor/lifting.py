"""The part of a field that its boundary values and its constraints dictate.

It is the field with those boundary values that meets the constraints and is orthogonal, in the mass, to every
field that meets them with zero data. The state is the rest. Then no derivative of the boundary values is left
in the state's equation, and the state does not jump when a control does.
"""

from typing import Protocol

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.sparse.lu import SparseFactors
from dolfhjb.systems.descriptor.dependence import timed_equations
from dolfhjb.systems.descriptor.structure import Structure
from dolfhjb.systems.fem_system import FiniteElementSystem
from dolfhjb.systems.products import sparse_products
from dolfhjb.systems.time_table import TimeTable

_ROUNDING = 1e-9  # relative to the largest value
_IMBALANCE = 1e-6  # the share of the flux through the boundary by which the constraints may be missed


class BoundaryValues(Protocol):
    #: Whether they may depend on time, and whether their derivatives by the controls may.
    varies: bool
    slopes_vary: bool

    def __call__(self, u: Array, time: float) -> Array:
        """The values at the given entries, a row for each row of controls."""


class Lifting:
    """The lifting as a function of the controls and the time. It is affine in the controls.

    Parameters
    ----------
    inner : FiniteElementSystem
        It gives M and f for all unknowns.
    structure : Structure
        Its unknowns and constraints.
    factors : SparseFactors
        Those of the structure's matrix K.
    given : array of int
        The entries that have boundary values.
    values : BoundaryValues
        The values at those entries.
    """

    def __init__(
        self,
        inner: FiniteElementSystem,
        structure: Structure,
        factors: SparseFactors,
        given: Array,
        values: BoundaryValues,
    ) -> None:
        self._inner = inner
        self._structure = structure
        self._factors = factors
        self._given = given
        self._values = values
        count = len(inner.problem.controls)
        # Zero and the unit controls give the affine parts. A last, arbitrary control tests them.
        self._trials = np.vstack([np.zeros(count), np.eye(count), -0.61 - 0.1 * np.arange(count)])
        self._last: tuple[Array, Array] | None = None
        constraints = structure.unknowns[structure.is_constraint]
        may_vary = values.varies or timed_equations(inner.force_terms)[constraints].any()
        #: Whether it may depend on time.
        self.varies = inner.problem.time_dependent and bool(may_vary)
        self._table = TimeTable(self._at_time, self.varies)

    def parts(self, t: Array) -> Array:
        """The field without controls, and then what each control adds.

        The shape is (n, 1 + m, N), or (1, 1 + m, N) if one row serves all times.
        """
        return self._table(t).reshape(-1, len(self._trials) - 1, self._inner.size)

    def __call__(self, u: Array, t: Array) -> Array:
        parts = self.parts(t)
        if len(parts) == 1:
            return parts[:, 0] + u @ parts[0, 1:]
        return parts[:, 0] + (u[:, None] @ parts[:, 1:])[:, 0]

    def controls_of(self, whole: Array, t: Array) -> Array:
        """The controls whose boundary values come nearest to a field's. One that sets none is zero."""
        given = self.parts(t)[0][:, self._given]
        sizes = np.linalg.norm(given[1:], axis=1)
        sizes[sizes == 0] = 1.0
        return np.linalg.lstsq(given[1:].T / sizes, whole[self._given] - given[0], rcond=None)[0] / sizes

    def _at_time(self, time: float) -> Array:
        structure = self._structure
        fields = np.zeros((len(self._trials), self._inner.size))
        fields[:, self._given] = self._values(self._trials, time)
        residuals = np.zeros((len(fields), len(structure.unknowns)))
        if structure.is_constraint.any():
            with np.errstate(all="ignore"):
                forces = self._inner.force(fields, self._trials, np.full(len(fields), time))
            residuals = np.where(structure.is_constraint, forces[:, structure.unknowns], 0.0)
        fields = self._affine_parts(fields, time)
        residuals = self._affine_parts(residuals, time)
        key = np.hstack([fields, residuals])
        if self._last and np.array_equal(self._last[0], key):
            return self._last[1]
        loads = -sparse_products(structure.mass, fields) - residuals
        loads[:, [places[0] for places in structure.floating]] = 0.0
        fields[:, structure.differential] = self._factors.solve(loads)[:, : structure.size]
        constraints = structure.constraints[:, structure.differential]
        left = residuals + sparse_products(constraints, fields[:, structure.differential])
        allowed = _IMBALANCE * np.abs(residuals).sum(axis=1) + _ROUNDING * np.abs(residuals).max()
        if (np.abs(left).max(axis=1) > allowed).any():
            raise InputError(
                f"At t = {time:g} no field meets the constraints with these boundary values. In an enclosed "
                "flow, as much must leave as enters, for each control on its own and on the mesh as it is. "
                "Balance the fluxes, or leave an outlet free."
            )
        self._last = key, fields.ravel()
        return self._last[1]

    def _affine_parts(self, values: Array, time: float) -> Array:
        parts = np.vstack([values[0], values[1:-1] - values[0]])
        error = np.abs(parts[0] + self._trials[-1] @ parts[1:] - values[-1]).max(initial=0.0)
        if not error <= _ROUNDING * np.abs(values).max(initial=0.0):
            raise InputError(
                "Boundary values and constraints must be finite and affine in u, but are not at t = "
                f"{time:g}. Write them as a + u[0] * b, and take the value itself as the control."
            )
        return parts
