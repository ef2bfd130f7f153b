"""Choose point sensors one after the other, each to lower most what the estimate's error costs."""

from typing import Any

import numpy as np
import scipy.linalg

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import split_work
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import Points
from dolfhjb.errors import InputError
from dolfhjb.hjb import tuning
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.design import typical_changes, white_noise
from dolfhjb.hjb.estimation.law import checked_disturbance, solution_of
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.projection import project

_CANDIDATES = 150  # each costs a Riccati equation for every sensor
_TIE = 1e-4  # figures within this share count as equal, so that any number of ranks breaks a tie alike
_USUAL_NOISE = 0.01  # of a field's range


def place_sensors(
    controller: Controller,
    count: int,
    *,
    component: int | None = None,
    noise: Any = None,
    disturbance: Any = None,
) -> Sensors:
    """Propose where to put point sensors for ``output_feedback``. Collective.

    On the controller's reduced model, linearised at its origin, each new sensor is the one that minimises the
    trace of K' R K P. P is the Kalman filter's covariance, and K' R K weighs an error in the state.

    Parameters
    ----------
    controller : Controller
    count : int
        The number of sensors.
    component : int, optional
        The scalar component that they read. By default any that has a time derivative.
    noise : float, optional
        The standard deviation of a reading. By default 1% of the range of its field.
    disturbance : float or array, optional
        As for ``output_feedback``.

    Returns
    -------
    Sensors
        With ``points`` and ``component``. For an array model, its ``matrix`` picks entries of the state.
    """
    request, solution = solution_of(controller, "place_sensors")
    basis, law, samples, _, lengths = solution
    plant = request.plant
    model = plant.model
    count = arguments.count("count", count)
    ranges = typical_changes(plant, basis, samples.y)
    if noise is None:
        noises = _USUAL_NOISE * ranges
    else:
        noises = np.full(len(ranges), arguments.non_negative("noise", noise))
    components = _components(model, len(ranges))
    allowed = np.flatnonzero(components == component) if component is not None else np.arange(len(ranges))
    if len(allowed) < count:
        raise InputError(f"Only {len(allowed)} entries of the state can be read. Check count and component.")
    rows = basis.vectors[:, : len(ranges)].T / np.maximum(noises, tuning.FINEST_READING * ranges)[:, None]
    candidates = allowed[_far_apart(rows[allowed], max(_CANDIDATES, count))]

    system = project(plant.system, basis, samples, plant.scales.control)
    at = Points(np.zeros((1, basis.size)), idle_control(request.problem.controls)[None], np.zeros(1))
    with plant.guard():
        step = scipy.linalg.expm(request.dt * system.jacobian(*at)[0, : basis.size].T)
    (hessian,), (coupling,) = law.control_models(at.y, at.t)
    weight = coupling.T @ np.linalg.solve(hessian, coupling)
    process = tuning.DRIFT**2 / lengths.span * np.atleast_2d(np.cov(samples.y.T, bias=True))
    deviations = checked_disturbance(disturbance, len(ranges))
    if deviations is not None:
        process = tuning.DRIFT**2 * process + white_noise(basis, deviations, len(request.problem.parameters))
    chosen: list[int] = []

    def losses(mine: range) -> list[float]:
        tried = (rows[[*chosen, entry]] for entry in candidates[mine])
        return [float(np.sum(weight * _covariance(step, c.T @ c, process, lengths.length))) for c in tried]

    for _ in range(count):
        found = np.nan_to_num(split_work(plant.comm, len(candidates), losses), nan=np.inf)
        best = int(np.argmax(found <= found.min() + _TIE * abs(found.min())))
        chosen.append(candidates[best])
        candidates = np.delete(candidates, best)
    if model._system is None:
        return Sensors(model, matrix=np.equal.outer(chosen, np.arange(len(ranges))), noise=noises[chosen])
    return Sensors(model, points=model.points[chosen], component=components[chosen], noise=noises[chosen])  # type: ignore[attr-defined]


def _components(model: Any, size: int) -> Array:
    if model._system is None:
        return np.zeros(size, int)
    return model._order.components[
        model._descriptor.structure.differential if model._descriptor else slice(None)
    ]


def _far_apart(rows: Array, count: int) -> Array:
    """Farthest point sampling, so that no two candidates read nearly the same."""
    distances = np.linalg.norm(rows, axis=1)
    chosen = []
    for _ in range(min(count, len(rows))):
        chosen.append(int(np.argmax(distances >= (1 - _TIE) * distances.max())))
        distances = np.minimum(distances, np.linalg.norm(rows - rows[chosen[-1]], axis=1))
        distances[chosen] = -np.inf
    return np.sort(chosen)


def _covariance(step: Array, information: Array, process: Array, steps: int) -> Array:
    """Of the filter after at least so many steps, by the structure-preserving doubling algorithm."""
    a = step.T
    g = information
    p = process
    with np.errstate(all="ignore"):
        for _ in range(steps.bit_length()):
            shared = np.eye(len(a)) + g @ p
            if not np.isfinite(shared).all():
                return np.full(a.shape, np.nan)
            carried, gained = np.hsplit(np.linalg.solve(shared, np.hstack([a, g])), 2)
            g = g + a @ gained @ a.T
            p = p + a.T @ p @ carried
            a = a @ carried
    return p
