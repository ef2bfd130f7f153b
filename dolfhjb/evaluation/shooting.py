"""The best held controls over a finite time, by SciPy's L-BFGS-B with adjoint gradients of the full model."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from dolfhjb._support.arguments import Array
from dolfhjb._support.memory import require_memory
from dolfhjb.discrete.adjoint import adjoint
from dolfhjb.discrete.rollout import Run, rollout
from dolfhjb.dynamics.box import idle_control
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import blow_up
from dolfhjb.verification.guide import LocalValue

_STATIONARY = 1e-2  # a gradient below this, in the optimiser's units, promises 0.01% at most
_BYTES_PER_ENTRY = 56  # a run and its tape keep about seven doubles for each entry of each state
# Floors for the scaling of the controls: on the root of a discount factor, and on the share of their scale.
_LEAST_WEIGHT = 1e-6
_LEAST_CONTROL = 0.1
_BOWL = 1e6  # the height and the steepness of the objective where a run blows up
_LARGEST_GRADIENT = 1e100  # its square is still finite
# The decrease of the cost ends the search, and not the gradient. A long memory costs little beside a run.
_OPTIONS = {"gtol": 1e-12, "maxcor": 30, "maxls": 10}


class Optimum(NamedTuple):
    """The best run that a search found, its cost with what follows, and why it stopped short, if it did."""

    run: Run
    total: float
    failure_reason: str = ""


def out_of_iterations(max_iterations: int) -> str:
    return f"it still improved after max_iterations = {max_iterations}. Raise that"


def minimise(
    model: FullModel, start: Array, guess: Array, end: LocalValue, *, tolerance: float, max_iterations: int
) -> Optimum:
    """Minimise the cost over the controls of n steps from step 0, by single shooting.

    Each evaluation is one run forward and one adjoint sweep backward. Only the box constrains the controls.
    It communicates only if the model does.

    Parameters
    ----------
    model : FullModel
    start : array of shape (d,)
    guess : array of shape (n, m)
        The controls to begin with.
    end : callable
        The cost that follows the run, and its gradient.
    tolerance : float
        It ends once an iteration gains less than this share of the cost.
    max_iterations : int
    """
    needed = _BYTES_PER_ENTRY * len(guess) * model.size
    require_memory(needed, "The adjoint of this run", "Raise dt or shorten horizon.")
    box = model.box
    first = _shoot(model, start, box.clip(guess), end)
    if first is None:
        raise blow_up("under the guess", len(guess) * model.dt)
    best = first[0]
    size = abs(best.total) or 1.0
    # In these units the controls and the cost are of order one, and discounting does not flatten late steps.
    weights = np.sqrt(model.step_weights(best.run)).clip(_LEAST_WEIGHT)[:, None]
    used = np.abs(best.run.u - idle_control(box)).max(axis=0)
    typical = np.maximum(used, _LEAST_CONTROL * model.scales.control)
    unit = typical * np.linalg.norm(weights) / weights
    origin = (best.run.u / unit).ravel()

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best
        u = box.clip(x.reshape(guess.shape) * unit)
        shot = first if np.array_equal(x, origin) else _shoot(model, start, u, end)
        if shot is None:  # a steep bowl sends the line search back
            return _BOWL * (1 + (x - origin) @ (x - origin)), 2 * _BOWL * (x - origin)
        found, gradient = shot
        if found.total < best.total:
            best = found
        return found.total / size, (gradient * unit).ravel() / size

    bounds = scipy.optimize.Bounds((box.lower / unit).ravel(), (box.upper / unit).ravel())
    options = {"ftol": tolerance, "maxiter": max_iterations, **_OPTIONS}
    outcome = scipy.optimize.minimize(
        objective, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    if outcome.get("nit", 0) >= max_iterations:
        return best._replace(failure_reason=out_of_iterations(max_iterations))
    if outcome.success:
        return best
    # At the noise of time stepping a line search fails too, which does no harm.
    projected_gradient = outcome.x - np.clip(outcome.x - outcome.jac, bounds.lb, bounds.ub)
    if np.linalg.norm(projected_gradient) <= _STATIONARY:
        return best
    reason = (
        "its line search failed short of a stationary point, as it does at a kink in the model or over a "
        "long unstable run"
    )
    return best._replace(failure_reason=reason)


def _shoot(model: FullModel, start: Array, u: Array, end: LocalValue) -> tuple[Optimum, Array] | None:
    """The run under these controls, and the gradient of its total by them. None if it blows up."""
    (run,) = rollout(model, lambda k, runs, y, t: u[k], start[None], len(u), keep_tape=True)
    if not run.is_finite:
        return None
    with np.errstate(all="ignore"):
        value, costate = end(model.last_state(run))
        if not np.isfinite(value):
            return None
        gradient = model.step_weights(run)[:, None] * adjoint(model, [run], costate[None])[0].gradients
    # Over a long run of an unstable model the gradient may overflow although the run itself is sound.
    gradient = np.clip(np.nan_to_num(gradient), -_LARGEST_GRADIENT, _LARGEST_GRADIENT)
    return Optimum(run._replace(tape=()), run.cost + run.end_weight * value), gradient
