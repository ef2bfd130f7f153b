"""The options of the paper's scheme that the user left out, chosen to suit the problem."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dolfhjb.errors import InputError
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.request import SolveRequest

_MOST_TIME_LEVELS = 320  # of the default grid, whose step is a multiple of dt


def with_defaults(request: SolveRequest, method: ShepardIteration) -> Any:
    """A copy of ``method`` in which only ``theta`` and ``time_scale`` may still be None.

    The lattices of controls grow exponentially with the number of free controls, so each gets fewer values
    the more there are.
    """
    problem = request.plant.problem
    if not problem.discount:
        raise InputError(
            "ShepardIteration needs discount > 0 to contract. Set one, or use the default method."
        )
    free = max(1, int(np.count_nonzero(problem.controls.upper > problem.controls.lower)))
    span = method.grid_horizon or _grid_horizon(request)
    grid_dt = method.grid_dt or request.dt * math.ceil(span / request.dt / _MOST_TIME_LEVELS)
    grid_controls = {1: 7 if problem.time_dependent else 11, 2: 5, 3: 3}.get(free, 2)
    return replace(
        method,
        grid_horizon=span,
        grid_dt=grid_dt,
        grid_controls=method.grid_controls or grid_controls,
        iteration_dt=method.iteration_dt or grid_dt,
        iteration_controls=method.iteration_controls or {1: 21, 2: 5, 3: 3}.get(free, 2),
        feedback_controls=method.feedback_controls or {1: 1681, 2: 81}.get(free, 17),
        wendland_order=method.wendland_order or request.plant.size // 2 + 3,
    )


def _grid_horizon(request: SolveRequest) -> float:
    """The length of the grid's runs: the horizon, but from one to two periods if there is a period."""
    problem = request.plant.problem
    duration = request.horizon.duration
    span = duration
    if problem.time_dependent:  # the value at the horizon depends on what follows it
        span = min(duration + 1 / problem.discount, 2 * duration)
    if problem.period:
        span = min(max(span, problem.period), 2 * problem.period)
    return span
