"""Turn a model's limits into rows, after checking them at the user's starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import first_call
from dolfhjb.dynamics.box import controls_across
from dolfhjb.dynamics.limits import Limits, Rows
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.errors import InputError
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.checks.trial_calls import TRIALS, try_function
from dolfhjb.models.limits import Limit, declared_limits
from dolfhjb.systems.quantities.base import ModelQuantity
from dolfhjb.systems.quantities.on_arrays import ArrayQuantity

_DEFAULT_TOLERANCE = 1e-3  # of the range
# A start may lie on its limit. So a range is at least the effect of this share of the state's scale.
_LEAST_CHANGE = 0.1


def limits_of(
    model: ControlledModel, system: System, starts: Array, scales: Scales, horizon: float
) -> Limits | None:
    """Check a model's limits and turn them into rows, or return None if it has none. Collective.

    Each quantity is evaluated at the ``starts``, under controls across the box and at times up to the
    ``horizon``. Its largest distance from a bound there is its range, by which that row is divided.
    """
    declared = declared_limits(model)
    if not declared:
        return None
    points, nearby = _trial_points(system, starts, scales, horizon)
    in_forms = model._form_quantities()
    quantities = []
    sizes = []
    tables = []
    with system.guard(), np.errstate(all="ignore"):
        for number, (name, limit) in enumerate(declared.items()):
            title = f"{type(model).__name__}.{name}"
            quantity = in_forms.get(name)
            if quantity is None:
                quantity = _on_arrays(title, limit, limit.method(name, model), system, scales)
            with first_call(title, "It takes a batch of states, one a row."):
                values = quantity.values(*points)
            if not np.isfinite(values).all():
                raise InputError(f"{title} gives NaN or infinity at the starts. Mend it, or start elsewhere.")
            if name not in in_forms:
                try_function(title, quantity.values, system.problem, points, nearby, horizon)
            changes = np.nan_to_num(np.abs(quantity.values(*nearby) - values), posinf=0).max(axis=0)
            quantities.append(quantity)
            sizes.append(values.shape[1])
            tables += _rows(title, number, limit, quantity, values, changes)
    rows = Rows(*map(np.concatenate, zip(*tables, strict=True)))
    return Limits(list(declared), quantities, np.array(sizes), rows)


def _on_arrays(
    title: str, limit: Limit, method: Callable[..., Any], system: System, scales: Scales
) -> ArrayQuantity:
    if limit.where is not None:
        raise InputError(
            f"{title} is on arrays, so it has no mesh for where. Return those entries, as y[:, part]."
        )
    return ArrayQuantity(title, method, system.problem, scales)


def _trial_points(system: System, starts: Array, scales: Scales, horizon: float) -> tuple[Points, Points]:
    """The starts under controls across the box and at times across the horizon, and points beside those."""
    controls = controls_across(system.problem.controls, scales.control)
    count = max(len(starts), len(controls), TRIALS)
    while count in (system.size, system.size - len(system.problem.parameters), controls.shape[1]):
        count += 1  # a square batch would hide a transpose
    rows = np.arange(count)
    t = (system.problem.period or horizon) * rows / count
    points = Points(starts[rows % len(starts)], controls[rows % len(controls)], t)
    changes = _LEAST_CHANGE * scales.state * np.where(rows % 2, 1.0, -1.0)[:, None]
    changes[:, system.size - len(system.problem.parameters) :] = 0.0
    return points, points._replace(y=points.y + changes)


def _rows(
    title: str, number: int, limit: Limit, quantity: ModelQuantity, values: Array, changes: Array
) -> list[Rows]:
    """The rows of each side, from the quantity's ``values`` at trial points and its ``changes`` nearby."""
    count = values.shape[1]
    for name in ("lower", "upper", "tolerance"):
        if np.size(getattr(limit, name)) not in (1, count):
            raise InputError(
                f"{title} has {count} entries, but {np.size(getattr(limit, name))} numbers for {name}. Give "
                "one number, or one for each entry."
            )
    control, previewed, motion, jumping_field = (np.full(count, flags) for flags in quantity.reading())
    tables = []
    for sign, given in ((-1.0, limit.lower), (1.0, limit.upper)):
        bounds = np.full(count, given)
        entries = np.flatnonzero(np.isfinite(bounds))
        if not len(entries):
            continue
        ranges = np.maximum(np.abs(values - bounds).max(axis=0), changes)[entries]
        if given.size == 1:  # the entries share a unit, as those of a field do
            ranges[:] = ranges.max()
        ranges[ranges == 0] = ranges.max() or 1.0
        tolerances = np.full(len(entries), _DEFAULT_TOLERANCE)
        if limit.tolerance is not None:
            tolerances = np.full(count, limit.tolerance)[entries] / ranges
        tables.append(
            Rows(
                limit=np.full(len(entries), number),
                entry=entries,
                sign=np.full(len(entries), sign),
                bound=bounds[entries],
                unit=ranges,
                tolerance=tolerances,
                reads_control=control[entries],
                jumps=((control | previewed | jumping_field) & motion)[entries],
            )
        )
    return tables
