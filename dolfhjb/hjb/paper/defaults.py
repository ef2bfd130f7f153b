"""The options of the paper's scheme that the user left out, chosen to suit the problem."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dolfhjb.errors import InputError
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.request import SolveRequest


def with_defaults(request: SolveRequest, method: ShepardIteration) -> Any:
    problem = request.plant.problem
    if not problem.discount:
        raise InputError(
            "ShepardIteration needs discount > 0 to contract. Set one, or use the default method."
        )
    free = max(1, int(np.count_nonzero(problem.controls.upper > problem.controls.lower)))
    span = max(
        request.horizon.duration + 1 / problem.discount
        if problem.time_dependent
        else request.horizon.duration,
        problem.period or 0,
    )
    span = method.grid_horizon or min(
        span, max(2 * request.horizon.duration, problem.period or 0), 2 * (problem.period or span)
    )
    grid_dt = method.grid_dt or request.dt * math.ceil(span / request.dt / 320)
    return replace(
        method,
        grid_horizon=span,
        grid_dt=grid_dt,
        grid_controls=method.grid_controls
        or {1: 7 if problem.time_dependent else 11, 2: 5, 3: 3}.get(free, 2),
        iteration_dt=method.iteration_dt or grid_dt,
        iteration_controls=method.iteration_controls or {1: 21, 2: 5, 3: 3}.get(free, 2),
        feedback_controls=method.feedback_controls or {1: 1681, 2: 81}.get(free, 17),
        wendland_order=method.wendland_order or request.plant.size // 2 + 3,
    )
