"""Call a model at the user's starts, so that a mistake in it is named before any long work."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import first_call
from dolfhjb.dynamics.box import bounded
from dolfhjb.dynamics.differences import Batched
from dolfhjb.dynamics.system import ControlSetting, Points, System
from dolfhjb.errors import InputError
from dolfhjb.systems.array_system import ArraySystem

#: A batch of trial calls has at least so many rows.
TRIALS = 33
#: The latest time that is tried, in horizons. Solvers look far past the horizon.
LATEST_TRIAL = 1000.0
_NEARBY = 0.1  # of the state's scale
_LARGE_MODEL = 1000  # unknowns. A Jacobian is dense, so a larger model is checked at one point alone
_PHASE = 0.0123  # of a period. It moves the trial times off those at which a source may switch
# The relative differences that are rounding: between equal calls, batches of other sizes, periods and times.
_SAME_CALL = 1e-9
_SAME_ROWS = 1e-4
_SAME_PHASE = 1e-5
_SAME_IN_TIME = 1e-12
# A user's derivative is compared with a difference of this step. It may be off by a share of that difference,
# plus a share of the function's value for rounding.
_DIFFERENCE = 1e-4
_DERIVATIVE_ERROR = 0.02
_ROUNDING = 1e-7


def try_starts(model: str, system: System, name: str, starts: Array, horizon: float) -> Points:
    """Call the dynamics and the cost at the starts, under controls across the box, and return those points.

    ``model`` and ``name`` are what messages call the model and the starts.
    """
    box = bounded(system.problem.controls, 1.0)
    count = max(len(starts), TRIALS if isinstance(system, ArraySystem) else 1)
    while count > 1 and count in (system.size, len(box)):  # a square batch would hide a transpose
        count += 1
    u = box.lower + _fractions(count, len(box)) * (box.upper - box.lower)
    points = Points(starts[np.arange(count) % len(starts)], u, horizon * np.arange(count) / count)
    advice = (
        f"It was given y of shape {points.y.shape}, u of shape {u.shape} and t of shape {points.t.shape}: "
        f"check the size of {name} and of controls, and that it takes a batch."
    )
    with np.errstate(all="ignore"):
        for method, function in _methods(model, system).items():
            with first_call(method, advice):
                values = _call_on_copies(method, function, points)
            if not np.isfinite(values).all():
                raise InputError(f"{method} gives NaN or infinity at {name}. Mend it, or start elsewhere.")
    return points


def try_nearby(model: str, system: ArraySystem, points: Points, horizon: float) -> None:
    """Check the user's callbacks at the points of ``try_starts``, and beside them."""
    # Terms such as t * y vanish at a start of zero.
    nearby = points._replace(y=points.y + _NEARBY * system.scales.state * _fractions(*points.y.shape))
    with np.errstate(all="ignore"):
        for method, function in _methods(model, system).items():
            try_function(method, function, system.problem, points, nearby, horizon)
        few = 3 if system.size <= _LARGE_MODEL else 1
        with first_call(f"An optional method of {model}", "It must take a batch, one point a row."):
            _check_optional_methods(model, system, Points(*(part[:few] for part in nearby)))


def try_function(
    method: str, function: Batched, problem: ControlSetting, points: Points, nearby: Points, horizon: float
) -> None:
    """Check that a callback takes each row on its own, and depends on time as the model says."""
    _check_rows(method, function, nearby)
    for trial in (points, nearby):
        _check_time(problem, method, function, trial, horizon)


def _methods(model: str, system: System) -> dict[str, Batched]:
    return {f"{model}.rhs": system.force, f"{model}.running_cost": system.cost}


def _fractions(rows: int, columns: int) -> Array:
    """Numbers in (0, 1) without a pattern, the same in every run."""
    return np.random.default_rng(columns).uniform(size=(rows, columns))


def _differ(first: Array, second: Array, tolerance: float) -> bool:
    largest = np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool((np.abs(first - second) > tolerance * largest).any())


def _call_on_copies(method: str, function: Batched, points: Points) -> Array:
    copies = [part.copy() for part in points]
    values = function(*copies)
    if not all(map(np.array_equal, copies, points)):
        raise InputError(f"{method} changes its arguments. Let it work on a copy, such as y.copy().")
    return values


def _check_rows(method: str, function: Batched, points: Points) -> None:
    together = function(*points)
    if _differ(together, function(*points), _SAME_CALL):
        raise InputError(f"{method} gives another result each time. For noise, use simulate(..., noise=...).")
    apart = [function(*(part[rows] for part in points)) for rows in (slice(1), slice(1, None))]
    if _differ(together, np.concatenate(apart), _SAME_ROWS):
        raise InputError(
            f"{method} mixes the rows of its batch, each of which is a point of its own. Give sums and norms "
            "axis=1, and take entry i as y[:, i], u[:, i] and time as t, not as y[i], u[i] or t[0]."
        )


def _check_time(
    problem: ControlSetting, method: str, function: Batched, points: Points, horizon: float
) -> None:
    y, u, t = points
    period = problem.period
    if period:
        t = t * max(1.0, period / horizon) + _PHASE * period
        if _differ(function(y, u, t), function(y, u, t + period), _SAME_PHASE):
            raise InputError(
                f"{method} does not repeat after period = {period:g}. Correct period, or set time_dependent."
            )
    elif not problem.time_dependent:
        at_zero = function(y, u, 0 * t)
        within_horizon = t + horizon * _fractions(len(t), 1)[:, 0] / len(t)
        beyond_horizon = horizon * LATEST_TRIAL ** (t / horizon)
        trials = (within_horizon, beyond_horizon)
        if any(_differ(at_zero, function(y, u, times), _SAME_IN_TIME) for times in trials):
            raise InputError(f"{method} depends on t. Set time_dependent = True on the model, or its period.")


def _check_optional_methods(model: str, system: ArraySystem, points: Points) -> None:
    if not np.isfinite(system.gram(points.y)).all():
        raise InputError(f"{model}.gram gives NaN or infinity. It must define an inner product.")
    sizes = system.scales.around(points.y, points.u)
    if system.has_jacobian:
        _check_derivative(f"{model}.rhs_jacobian", system.given_jacobian, system.force, points, sizes)
    if system.has_gradient:
        _check_derivative(f"{model}.cost_gradient", system.cost_gradient, system.cost, points, sizes)


def _check_derivative(
    method: str, derivative: Callable[..., Any], function: Batched, points: Points, sizes: Array
) -> None:
    """Compare a user's derivative with a difference. That may meet a kink, so one match is enough."""
    y, u, t = points
    steps = _DIFFERENCE * sizes * (_fractions(len(t), len(sizes)) - 0.5)
    dy, du = np.split(steps, [y.shape[1]], axis=1)
    change = (function(y + dy, u + du, t) - function(y - dy, u - du, t)).reshape(len(t), -1) / 2
    slopes = derivative(y, u, t).reshape(*steps.shape, -1)
    error = np.abs(np.einsum("nj,nji->ni", steps, slopes) - change).max(axis=1)
    rounding = _ROUNDING * np.abs(function(y, u, t)).reshape(len(t), -1).max(axis=1)
    agrees = error <= _DERIVATIVE_ERROR * np.abs(change).max(axis=1) + rounding
    usable = np.isfinite(change).all(axis=1)
    if usable.any() and not agrees[usable].any():
        raise InputError(
            f"{method} is NaN, or disagrees with differences near the starts. Mend it, or leave it out."
        )
