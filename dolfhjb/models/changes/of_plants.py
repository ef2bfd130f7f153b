"""Describe the model of a plant, so that a controller is never combined with a later state of it.

Methods on arrays can read anything. They are known by their results at many points, and by the attributes
that their code names.
"""

from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import bounded
from dolfhjb.dynamics.parameters import members_of
from dolfhjb.models.base import USER_METHODS, ControlledModel, overrides
from dolfhjb.models.changes.description import Description, digest, setting_digests
from dolfhjb.models.limit_rows import limits_of
from dolfhjb.models.limits import declared_limits
from dolfhjb.models.plant import Plant
from dolfhjb.models.terminal import TerminalCost
from dolfhjb.systems.array_system import ArraySystem

# Each batch of points spreads about the starts by one of these multiples of the scales.
_SPREADS = (0.0, 0.3, 1.0, 3.0)
_ROWS = 37  # of a batch. A prime is seldom the size of a state
_GENERIC_TIME = 0.37  # of the horizon


def describe(
    plant: Plant, starts: Array, dt: float, horizon: float, terminal: TerminalCost | None
) -> Description:
    """The plant's model as it is now. The other arguments are those of the solve. Collective."""
    model = plant.model
    built_from = model._refresh() or Description({})
    digests = built_from.digests | setting_digests(model)
    if terminal is None:
        digests.pop("terminal_cost", None)
    digests["limits"] = _limit_digest(plant, starts, horizon)
    if isinstance(plant.system, ArraySystem):
        before = _attribute_digests(model)
        with plant.guard():
            digests |= _result_digests(plant, starts, dt, horizon, terminal)
        # An attribute that the calls themselves change is a counter or a cache.
        digests |= {
            name: part for name, part in _attribute_digests(model).items() if before.get(name) == part
        }
    return Description(digests, built_from.time_data)


def _limit_digest(plant: Plant, starts: Array, horizon: float) -> bytes:
    """A digest of the limits: their names, their bounds, and their values at a start and beside it."""
    limits = limits_of(plant.model, plant.system, starts, plant.scales, horizon)
    if limits is None:
        return b""
    nearby = starts[:1] + plant.scales.state * np.cos(np.arange(plant.size)) / 10
    y = np.vstack([starts[:1], nearby])
    u = np.array([bounded(plant.problem.controls, plant.scales.control).upper] * 2)
    with plant.guard():
        values = _result(lambda y: limits.values(y, u, np.array([0.0, _GENERIC_TIME * horizon])), y)
    return digest([limits.names, limits.rows.bound, limits.rows.tolerance.astype(np.float32), values])


def _result_digests(
    plant: Plant, starts: Array, dt: float, horizon: float, terminal: TerminalCost | None
) -> dict[str, bytes]:
    """For each method on arrays, a digest of its results at the same random points about the starts."""
    system = plant.system
    box = bounded(plant.problem.controls, plant.scales.control)
    random = np.random.default_rng(0)
    centres = starts[np.arange(_ROWS) % len(starts)]
    scales = plant.scales.state.copy()
    scales[plant.size - len(plant.problem.parameters) :] = 0.0
    batches = [centres + spread * scales * random.uniform(-1, 1, centres.shape) for spread in _SPREADS]
    u = random.uniform(box.lower, box.upper, (_ROWS, len(box)))
    t = random.uniform(0, plant.problem.period or horizon, _ROWS)

    methods: dict[str, Callable[[Array], Array]] = {
        "dynamics": lambda y: system.force(y, u, t),
        "cost": lambda y: system.cost(y, u, t),
    }
    if plant.has_own_step:
        methods["step"] = lambda y: plant.step(y, u, t, dt).end
    if terminal is not None:
        methods["terminal_cost"] = terminal.values
    return {
        f"the results of its {name}": digest([_result(method, y) for y in batches])
        for name, method in methods.items()
    }


def _result(method: Callable[[Array], Array], y: Array) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            # Single precision hides the rounding of a library that does not sum in the same order each time.
            return method(y).astype(np.float32)
    except Exception:  # a model need not answer far from its starts, as beyond the end of a table
        return None


def _attribute_digests(model: ControlledModel) -> dict[str, bytes]:
    """Digests of the attributes that the methods on arrays name, directly or through other methods."""
    members = members_of(model, object)
    pending = [name for name in USER_METHODS if overrides(model, name)]
    pending += [name for one in declared_limits(model).values() for name in _names_of(one.function)]
    digests = {}
    while pending:
        name = pending.pop()
        if name in members and name not in digests and not name.startswith("_"):
            digests[name] = digest(members[name])
            pending += _names_of(members[name])
    return {f"the attribute {name}": part for name, part in digests.items()}


def _names_of(function: Any) -> list[str]:
    return _names_in(function.__code__) if hasattr(function, "__code__") else []


def _names_in(code: CodeType) -> list[str]:
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names_in(part)]
    return [*code.co_names, *inner]
