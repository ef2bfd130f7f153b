"""A linearised system on a rational Krylov space, which matches its transfer function at real shifts."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.reduction.basis import MAX_SIZE
from dolfhjb.reduction.inner_products import scaled_gram

_TIME_RATIO = 10.0  # between the time scales of two shifts
_MOST_TIMES = 10  # the most shifts
_FREQUENCIES_PER_SHIFT = 3  # at which the response is compared
_STEADY = 0.3  # a response has reached its slowest scale once it changes by less than this share
_DEPENDENT = 1e-9  # the share of a vector that must be new
_TOLERANCE = 1e-6  # of the largest response


def krylov_model(
    system: System, scales: Scales, at: Points, loads: Array, rows: Array | None
) -> tuple[Array, Array, Array, bool]:
    """Reduce M y' = J y + loads' u. It communicates only if the system does.

    The space grows by solves with M - h J for time scales h, and with its transpose for the outputs
    ``rows`` @ y, until the frequency response no longer changes.

    Returns
    -------
    a, b : arrays
        The matrices of x' = a x + b u.
    vectors : array
        The state without its parameters is x @ vectors.
    is_accurate : bool
        Whether the response had settled before the basis was full.
    """
    size = system.size - len(system.problem.parameters)
    linear = system.linear_part(at)
    product = scaled_gram(system, scales).apply
    control_rates = system.solve_mass(loads)
    times, solvers = _time_scales(system, at, loads)
    readings = np.zeros((0, system.size)) if rows is None else np.pad(rows, ((0, 0), (0, system.size - size)))
    blocks = [(solve, False, loads) for solve in solvers] + [(solve, True, readings) for solve in solvers]
    frequencies = np.geomspace(1 / times[-1], 1 / times[0], _FREQUENCIES_PER_SHIFT * len(times))

    vectors = np.zeros((0, system.size))
    duals = vectors.copy()
    responses = np.zeros((len(frequencies), 0, len(loads)))
    while True:
        for number, (solve, transpose, block) in enumerate(blocks):
            count = len(vectors)
            if len(block):
                for vector in system.consistent(solve(block, transpose)):
                    vector[size:] = 0.0
                    vectors, duals = _extended(vectors, duals, vector, product)
            newest = vectors[count:]
            blocks[number] = solve, transpose, system.mass(newest) if len(newest) else newest
        a = duals @ system.solve_mass(linear.apply(vectors)).T
        b = duals @ control_rates.T
        before = np.pad(responses, ((0, 0), (0, len(a) - responses.shape[1]), (0, 0)))
        responses = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(a)) - a, b[None])
        seen = np.eye(len(a)) if rows is None else rows @ vectors[:, :size].T
        changes = np.abs(seen @ (responses - before))
        largest = np.abs(seen @ responses).max(axis=(0, 1) if rows is None else 0, initial=0.0)
        is_accurate = bool((changes <= _TOLERANCE * largest).all())
        if is_accurate or len(vectors) >= MAX_SIZE:
            return a, b, vectors[:, :size], is_accurate


def _time_scales(system: System, at: Points, loads: Array) -> tuple[list[float], list[Callable]]:
    """From the fastest that the controls excite up to the slowest, each with its solver."""
    linear = system.linear_part(at)
    control_rates = system.solve_mass(loads)
    accelerations = system.solve_mass(linear.apply(control_rates))
    rate = np.linalg.norm(accelerations) / (np.linalg.norm(control_rates) or 1.0)
    times = [1 / (rate or 1.0)]
    solvers = []
    response = np.zeros(loads.shape)
    while True:
        solvers.append(linear.solver(times[-1]))
        before = response
        response = times[-1] * solvers[-1](loads, False)
        is_steady = np.linalg.norm(response - before) <= _STEADY * np.linalg.norm(response)
        if is_steady or len(times) == _MOST_TIMES:
            return times, solvers
        times.append(_TIME_RATIO * times[-1])


def _extended(
    vectors: Array, duals: Array, new: Array, product: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The orthonormal basis with one more vector, unless that is in its span. Gram-Schmidt runs twice."""
    square = new @ product(new[None])[0]
    for _ in range(2):
        new = new - (duals @ new) @ vectors
    dual = product(new[None])[0]
    if not new @ dual > _DEPENDENT**2 * square or len(vectors) == MAX_SIZE:
        return vectors, duals
    norm = np.sqrt(new @ dual)
    return np.vstack([vectors, new / norm]), np.vstack([duals, dual / norm])
