"""Equilibria, by a damped Newton's method with Deuflhard's natural monotonicity test.

Where that fails, pseudo-transient continuation (Kelley and Keyes, 1998) brings it near. Long implicit Euler
steps damp unstable oscillations too, so they find the steady flow that a simulation leaves.
"""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import LinearPart, Points, System

_ITERATIONS = 30
_HALVINGS = 10  # of a Newton step, before it counts as failed
_TOLERANCE = 1e-10  # on a Newton step, relative to the state
_PSEUDO_STEPS = 80
_FIRST_TIME_STEP = 100.0  # in units of the fastest time scale
# A Newton step is an implicit Euler step this long. As that is finite, a conserved quantity keeps its value.
_TIME_STEP = 1e9
# A pseudo-step is accepted if Newton's method for it contracts by this factor. The next step then grows.
_ACCEPTED_CONTRACTION = 1 / 2
_GROWTH = 2
# After a stronger contraction it grows faster.
_EASY_CONTRACTION = 1 / 8
_EASY_GROWTH = 8
_SHRINKING = 4  # after a rejected step


def state_of_rest(system: System, scales: Scales, guess: Points) -> Array | None:
    """An equilibrium: a state y with f(y, u, t) = 0, or None if none is found.

    It communicates only if the system does.

    Parameters
    ----------
    system : System
    scales : Scales
        The sizes by which steps are measured.
    guess : Points
        One point. Its state is where the iteration begins, and its control and time are held.
    """
    with np.errstate(all="ignore"):
        found = _newton(system, scales, guess)
        if found is not None:
            return found
        return _newton(system, scales, guess._replace(y=_continued(system, scales, guess)))


def _newton(system: System, scales: Scales, guess: Points) -> Array | None:
    """Each step is halved until the next correction, with the same Jacobian, is clearly smaller than it."""
    y = guess.y
    for _ in range(_ITERATIONS):
        correction = _newton_correction(system, scales, guess._replace(y=y))
        step = correction(y)
        weights = np.maximum(scales.error_weights(y), scales.state)
        largest = np.abs(step / weights).max()
        if largest <= _TOLERANCE:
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
    """A state near an equilibrium, by implicit Euler steps that grow while Newton's method contracts."""
    y, u, t = guess
    linear = system.linear_part(guess)
    rate = _fastest_rate(system, scales, linear)
    h = _FIRST_TIME_STEP / rate
    for _ in range(_PSEUDO_STEPS):
        solve = _constrained_solver(system, linear, h)
        step = solve(h * system.force(y, u, t))
        correction = solve(h * system.force(y + step, u, t) - system.mass(step))
        weights = np.maximum(scales.error_weights(y), scales.state)
        size = np.linalg.norm(step / weights)
        remainder = np.linalg.norm(correction / weights)
        if not remainder <= _ACCEPTED_CONTRACTION * size:  # NaN is rejected too
            h /= _SHRINKING
            continue
        y = y + step + correction
        h *= _EASY_GROWTH if remainder <= _EASY_CONTRACTION * size else _GROWTH
        if h * rate > _TIME_STEP:
            break
        linear = system.linear_part(guess._replace(y=y))
    return y


def _fastest_rate(system: System, scales: Scales, linear: LinearPart) -> float:
    """An estimate of the size of M^-1 W, from its product with one random state."""
    move = system.consistent(scales.state * np.random.default_rng(0).standard_normal((1, system.size)))
    return float(np.abs(system.solve_mass(linear.apply(move)) / scales.state).max() or 1.0)


def _newton_correction(system: System, scales: Scales, at: Points) -> Callable[[Array], Array]:
    """The function from a state to its Newton correction, with the Jacobian frozen at one point."""
    linear = system.linear_part(at)
    h = _TIME_STEP / _fastest_rate(system, scales, linear)
    solve = _constrained_solver(system, linear, h)
    return lambda y: solve(h * system.force(y, at.u, at.t))


def _constrained_solver(system: System, linear: LinearPart, h: float) -> Callable[[Array], Array]:
    """A solver for (M - h W) x = load within the constraints.

    It projects the load too, as h magnifies its rounding error in the constraints, and W damps none of that.
    """
    solve = linear.solver(h)
    return lambda load: system.consistent(solve(system.consistent(load), False))
