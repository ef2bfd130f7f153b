"""Recognise a model by what it computes, so that a controller is never loaded for another one."""

from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.actuators import has_memory, options_of
from dolfhjb.dynamics.box import bounded
from dolfhjb.dynamics.limits import Limits
from dolfhjb.models.plant import Plant

# Saved controllers hold the results of these probes: changing one needs a new format version.
_PROBES = 12
_TOLERANCE = 1e-4  # above the differences between quadratures, ranks and dolfinx versions
# Each entry of these has a unit of its own.
_CONSTANTS = ("bounds", "discount", "time_dependence", "parameter_ranges", "previews", "rates_and_delays")
# A model has these only if it has what they describe.
_OPTIONAL = ("previews", "rates_and_delays", "limits")
# These are differences of those, and so carry their rounding.
_CHANGES = {"actuators": "dynamics", "control_cost": "cost"}
_ROUNDING = 1e-14
_LEAST_SIZE = 1e-4  # of the largest probe's result: a smaller result is compared as if it were so large


def fingerprint(plant: Plant, starts: Array, horizon: float, to_new: Any = None) -> dict[str, Array]:
    """The problem's constants, and its right-hand side and cost at fixed points around the starts.

    If the starts are states of an earlier release, the matrix ``to_new`` takes them to present ones.
    """
    if to_new is None:
        to_new = scipy.sparse.identity(plant.size, format="csr")
    problem = plant.problem
    box = bounded(problem.controls, 1.0)
    probe = np.arange(_PROBES)[:, None]
    entry = np.arange(plant.size)
    y = np.ascontiguousarray((to_new @ probe_states(plant, starts).T).T)
    # The numbers below are arbitrary. They only keep the probes off the symmetries that a model may have.
    t = (problem.period or horizon) * (probe[:, 0] + 0.37) / _PROBES
    fractions = (0.618 * (probe + 1) * (np.arange(len(box)) + 1)) % 1
    first, second = (box.lower + part * (box.upper - box.lower) for part in (fractions, fractions**3))
    sketch = np.cos(np.outer(entry + 0.5, [0.0, 3.0 / plant.size, 11.0 / plant.size, 0.7, 2.1]))

    def summary(force: Array) -> Array:
        force = force @ to_new
        return np.column_stack([force @ sketch, np.abs(force).sum(axis=1)])

    with plant.guard(), np.errstate(all="ignore"):
        force = plant.system.force(y, first, t)
        cost = plant.system.cost(y, first, t)
        optional = {}
        if problem.parameters.names:
            optional["parameter_ranges"] = problem.parameters.ranges
        if problem.parameters.previewed:
            optional["previews"] = problem.parameters.previews[None]
        if has_memory(problem.controls):
            optional["rates_and_delays"] = options_of(problem.controls)
        if plant.limits:
            optional["limits"] = _limit_summary(plant.limits, y, first, t)
        return {
            **optional,
            "bounds": np.array([problem.controls.lower, problem.controls.upper]),
            "discount": np.array([[problem.discount]]),
            "time_dependence": np.array([[problem.time_dependent, problem.period or 0.0]]),
            "dynamics": summary(force),
            "actuators": summary(plant.system.force(y, second, t) - force),
            "cost": cost[:, None],
            "control_cost": (plant.system.cost(y, second, t) - cost)[:, None],
        }


def _limit_summary(limits: Limits, y: Array, u: Array, t: Array) -> Array:
    """For each limit and each probe, its largest and its mean excess, in its own unit."""
    excesses = limits.values(y, u, t) * limits.rows.unit
    parts = (excesses[:, limits.rows.limit == number] for number in range(len(limits.names)))
    return np.array([np.append(part.max(axis=1), part.mean(axis=1)) for part in parts])


def probe_states(plant: Plant, starts: Array) -> Array:
    """The starts in turn. Every third gets a ripple, so that even a start of zero tries the model."""
    probe = np.arange(_PROBES)[:, None]
    entry = np.arange(starts.shape[1])
    ripple = (np.abs(starts).max() or 1.0) * np.cos(2.4 * (entry + 1) * (probe + 1)) / 4
    ripple[:, plant.size - len(plant.problem.parameters) :] = 0.0
    return starts[probe[:, 0] % len(starts)] + np.where(probe % 3 == 2, ripple, 0.0)


def differences(saved: dict[str, Array], found: dict[str, Array]) -> str:
    """The parts in which two fingerprints differ, in words."""
    names = [name for name in found if name not in saved or not _alike(name, saved, found[name])]
    names += [name for name in _OPTIONAL if name in saved and name not in found]
    return ", ".join(name.replace("_", " ") for name in names)


def _alike(name: str, saved: dict[str, Array], found: Array) -> bool:
    if saved[name].shape != found.shape or (
        name in _CONSTANTS and (np.isinf(saved[name]) != np.isinf(found)).any()
    ):
        return False
    expected = _finite(saved[name])
    sizes = np.abs(expected)
    if name not in _CONSTANTS:
        sizes = sizes.max(axis=1, keepdims=True) + _LEAST_SIZE * sizes.max()
    rounding = _ROUNDING * np.abs(_finite(saved[_CHANGES[name]])).max() if name in _CHANGES else 0.0
    return bool((np.abs(expected - _finite(found)) <= _TOLERANCE * sizes + rounding).all())


def _finite(part: Array) -> Array:
    return np.where(np.isfinite(part), part, 0.0)
