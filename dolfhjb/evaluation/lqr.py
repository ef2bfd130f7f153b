"""Clipped LQR as a law for users."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.evaluation.kleinman import KleinmanIteration
from dolfhjb.evaluation.linearization import operating_point
from dolfhjb.hjb.regulator import Regulator, dense_gains, linearisation
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.plant import Plant
from dolfhjb.systems.array_system import ArraySystem

_DENSE_UP_TO = 1000  # a model with more unknowns gets Kleinman's iteration, and no dense Riccati solver
_RESCALINGS = 2  # the first rests on differences whose steps may be far off
_RATES = 4  # the resolvents that stand in for the observability Gramian


def lqr(
    model: ControlledModel, state: Any, *, control: Any = None, parameters: Any = None
) -> Callable[[Any, float], Array]:
    r"""The linear-quadratic regulator of the linearised model, clipped to the box. Collective.

    With the discount :math:`\lambda`, and without cross terms, its gain is :math:`R^{-1} B^T P`, where

    .. math:: A^T P + P A - \lambda P - P B R^{-1} B^T P + Q = 0.

    A source, a target, or a state that is not an equilibrium adds a feedforward term, which takes the
    present data as constant.

    Parameters
    ----------
    model : ControlledModel
    state : array of shape (d,)
        Where to linearise.
    control : array of shape (m,), optional
        By default the one nearest to zero.
    parameters : dict, optional
        A number for each ``Parameter``. The law holds for these alone.

    Returns
    -------
    callable
        A law ``(y, t) -> u``. It has no time step of its own, so ``simulate`` needs ``dt``.
    """
    plant, at = operating_point("lqr", model, "state", state, control, parameters)
    scales = plant.scales
    with plant.guard():
        if plant.size > _DENSE_UP_TO or plant.system.has_constraints or plant.problem.parameters:
            with np.errstate(all="ignore"):
                gains = KleinmanIteration(plant.system, at, scales).gains()
            return _Law(Regulator(plant.system, at, gains), plant, at.y[0])
        for _ in range(_RESCALINGS):
            before = scales
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # the regulator names that fault
                scales = _observed_scales(plant.system, at, scales)
            if scales is before:
                break
            if isinstance(plant.system, ArraySystem):
                plant.system.start_at(at.y[0], scales)
        return _Law(Regulator(plant.system, at, dense_gains(plant.system, at, scales)), plant, at.y[0])


def _observed_scales(system: System, at: Points, scales: Scales) -> Scales:
    """Scales for the entries that the cost sees only through the dynamics, such as a velocity.

    An equilibrium says nothing of their units. So each gets the size at which it causes as much cost as the
    others do, by the observability Gramian. Resolvents at the closed loop's rates stand in for that.
    """
    d = system.size
    sizes = scales.around(at.y, at.u)
    slopes, hessian = linearisation(system, at, sizes)
    slopes = slopes * sizes / sizes[:d, None]
    hessian = hessian * np.outer(sizes, sizes)
    a, b = slopes[:, :d], slopes[:, d:]
    q, r = hessian[:d, :d], hessian[d:, d:]
    seen = np.diag(q) != 0
    for field in scales.fields or ():
        seen[field] = seen[field].any()
    if seen.all() or not seen.any():
        return scales
    hamiltonian = np.block([[a, -b @ np.linalg.solve(r, b.T)], [-q, -a.T]])
    rates = np.abs(np.linalg.eigvals(hamiltonian))
    if not rates.any():
        return scales
    caused = np.zeros(d)
    for rate in np.geomspace(max(rates.min(), NEGLIGIBLE * rates.max()), rates.max(), _RATES):
        resolvent = np.linalg.inv((1 + 1j) * rate * np.eye(d) - a)
        caused += rate * np.abs((resolvent.conj() * (q @ resolvent)).sum(axis=0))
    for field in scales.fields or ():
        caused[field] = caused[field].max()
    factors = np.where(seen | (caused == 0), 1.0, np.sqrt(caused[seen].max() / caused))
    return scales._replace(state=np.maximum(factors * sizes[:d], np.abs(at.y[0])))


class _Law:
    """A regulator as users call it. It appends the scaled parameters at which it was made."""

    def __init__(self, regulator: Regulator, plant: Plant, state: Array) -> None:
        self._regulator = regulator
        self._needs_time = plant.problem.time_dependent
        self._size = plant.size - len(plant.problem.parameters)
        self._scaled = state[self._size :]

    def __call__(self, y: Any, t: Any = None) -> Array:
        states = arguments.states("y", y, self._size)
        times = arguments.times(t if self._needs_time else None, len(states), self._needs_time)
        if len(self._scaled):
            states = np.hstack([states, np.tile(self._scaled, (len(states), 1))])
        return arguments.as_given(y, self._regulator(states, times))
