"""States of rest, by Newton's method with Deuflhard's natural monotonicity test.

Where that fails, pseudo-transient continuation (Kelley and Keyes, 1998) brings it near. Long implicit Euler
steps damp unstable oscillations too, so they find the steady flow that a simulation leaves.
"""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import LinearPart, Points, System

_ITERATIONS, _HALVINGS, _TOLERANCE = 30, 10, 1e-10
_PSEUDO_STEPS, _FIRST_TIME_STEP = 80, 100.0
_TIME_STEP = 1e9  # over the fastest rate. As it is finite, a conserved quantity keeps its value


def state_of_rest(system: System, scales: Scales, guess: Points) -> Array | None:
    """None if the iteration fails. It communicates only if the system does."""
    with np.errstate(all="ignore"):
        if (found := _newton(system, scales, guess)) is not None:
            return found
        return _newton(system, scales, guess._replace(y=_continued(system, scales, guess)))


def _newton(system: System, scales: Scales, guess: Points) -> Array | None:
    y = guess.y
    for _ in range(_ITERATIONS):
        correction = _newton_correction(system, scales, guess._replace(y=y))
        step, weights = correction(y), np.maximum(scales.error_weights(y), scales.state)
        if (largest := np.abs(step / weights).max()) <= _TOLERANCE:
            return (y + step)[0]
        size = np.linalg.norm(step / weights)
        for share in 0.5 ** np.arange(_HALVINGS):
            if np.linalg.norm(correction(y + share * step) / weights) < (1 - share / 4) * size:
                break
        else:
            return y[0] if largest <= np.sqrt(_TOLERANCE) else None  # only rounding may be left
        y = y + share * step
    return None


def _continued(system: System, scales: Scales, guess: Points) -> Array:
    """Each step is as long as lets Newton's method for it contract."""
    y, u, t = guess
    linear = system.linear_part(guess)
    rate = _fastest_rate(system, scales, linear)
    h = _FIRST_TIME_STEP / rate
    for _ in range(_PSEUDO_STEPS):
        solve = _constrained_solver(system, linear, h)
        step = solve(h * system.force(y, u, t))
        correction = solve(h * system.force(y + step, u, t) - system.mass(step))
        weights = np.maximum(scales.error_weights(y), scales.state)
        size, remainder = (np.linalg.norm(part / weights) for part in (step, correction))
        if not remainder <= size / 2:
            h /= 4
            continue
        y, h = y + step + correction, h * (8 if remainder <= size / 8 else 2)
        if h * rate > _TIME_STEP:
            break
        linear = system.linear_part(guess._replace(y=y))
    return y


def _fastest_rate(system: System, scales: Scales, linear: LinearPart) -> float:
    move = system.consistent(scales.state * np.random.default_rng(0).standard_normal((1, system.size)))
    return float(np.abs(system.solve_mass(linear.apply(move)) / scales.state).max() or 1.0)


def _newton_correction(system: System, scales: Scales, at: Points) -> Callable[[Array], Array]:
    """With the Jacobian at one point."""
    linear = system.linear_part(at)
    h = _TIME_STEP / _fastest_rate(system, scales, linear)
    solve = _constrained_solver(system, linear, h)
    return lambda y: solve(h * system.force(y, at.u, at.t))


def _constrained_solver(system: System, linear: LinearPart, h: float) -> Callable[[Array], Array]:
    """It projects the load too: h magnifies its rounding error in the constraints, and W damps none."""
    solve = linear.solver(h)
    return lambda load: system.consistent(solve(system.consistent(load), False))
