"""The least cost that any admissible control can reach from one start."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import warn_once
from dolfhjb.discrete.time_grid import step_count
from dolfhjb.errors import ConvergenceWarning, InputError, LimitWarning
from dolfhjb.evaluation.optimum_search import OptimumSearch
from dolfhjb.evaluation.trajectories import overshoots_of, shared
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.plant import states_at
from dolfhjb.trajectory import Trajectory

_TOLERANCE = 1e-7
_MAX_ITERATIONS = 1000
# The search keeps about so many runs from each start at once, which sets the size of a batch.
_RUNS_KEPT = 3


def open_loop_optimum(
    model: ControlledModel,
    y0: Any,
    *,
    dt: float,
    horizon: float,
    lookahead: float | None = None,
    guess: Any = None,
    tolerance: float = _TOLERANCE,
    max_iterations: int = _MAX_ITERATIONS,
    finite: bool = False,
    parameters: Any = None,
) -> Trajectory:
    """The optimal run from one start, by descent along the full model's adjoint. Collective.

    By default it starts from differential dynamic programming on a reduced model, which itself starts from
    clipped LQR and from constant controls across the box. It starts again if one of those simple laws turns
    out to cost less on the full model. It holds to the model's limits and actuators.

    Parameters
    ----------
    model : ControlledModel
    y0 : array of shape (d,)
    dt : float
        The time for which each control is held.
    horizon : float
        The length of the run.
    lookahead : float, optional
        How far beyond the horizon the cost counts. By default, until its end no longer matters.
    guess : array, optional
        Replaces all starts: one control, or one for each step. The last is held on.
    tolerance : float
        It stops once an iteration gains less than this share of the cost.
    max_iterations : int
    finite : bool
        End the cost at ``horizon``, with the model's ``terminal_cost``.
    parameters : dict, optional
        A number for each ``Parameter`` of the model.

    Returns
    -------
    Trajectory
    """
    y0 = states_at(model, "y0", y0, parameters)
    request = SolveRequest.checked(model, y0, dt, horizon, name="y0", finite=finite)
    if finite and lookahead:
        raise InputError("With finite=True nothing follows the horizon. Leave lookahead out.")
    if len(request.starts) != 1:
        raise InputError(
            f"y0 must be one state, but {len(request.starts)} were given. assess() takes several."
        )
    if lookahead is not None:
        lookahead = arguments.non_negative("lookahead", lookahead)
    tolerance = arguments.positive("tolerance", tolerance)
    max_iterations = arguments.count("max_iterations", max_iterations)
    if guess is not None:
        guess = _checked_guess(guess, len(request.plant.problem.controls))
    return optimal_runs(request, lookahead, guess, tolerance, max_iterations)[0]


def _checked_guess(given: Any, count: int) -> Array:
    """The guess as rows of ``count`` controls. For a single control, a flat list holds one for each step."""
    guess = arguments.finite_array("guess", given)
    if guess.ndim == 0:
        guess = np.full(count, guess)
    is_flat_list = guess.ndim == 1 and count == 1
    has_rows = guess.ndim <= 2 and guess.shape[-1] == count
    if not guess.size or not (is_flat_list or has_rows):
        raise InputError(
            f"guess must hold {count} controls, or a row of them for each step, but has shape {guess.shape}."
        )
    return guess.reshape(-1, count)


def optimal_runs(
    request: SolveRequest,
    lookahead: float | None = None,
    guess: Array | None = None,
    tolerance: float = _TOLERANCE,
    max_iterations: int = _MAX_ITERATIONS,
    known: list[Trajectory] | None = None,
) -> list[Trajectory]:
    """The optimal run from each of the request's starts. Collective.

    ``known`` holds a run of some law from each start, where the search also begins. The other arguments are
    those of ``open_loop_optimum``. It warns if a search stops short, or if a limit cannot be met.
    """
    if request.horizon.is_finite:
        lookahead = 0.0
    step_count(request.horizon.duration + (lookahead or 0.0), request.dt, "horizon + lookahead")
    with threadpool_limits(1), np.errstate(all="ignore"):
        search = OptimumSearch(request, lookahead, guess, tolerance, max_iterations)

        def optimise(rows: range) -> list[tuple[Trajectory, str]]:
            known_here = [known[i] for i in rows] if known else None
            found = search.best(search.starts[rows], known_here)
            return [
                (search.trajectory(row, one.run), one.failure_reason)
                for row, one in zip(rows, found, strict=True)
            ]

        results = search.model.split(len(request.starts), _RUNS_KEPT * search.steps, optimise)
    reason = max(reason for _, reason in results)  # empty only if all are
    if reason:
        message = f"The open-loop optimum may be too high. Its search stopped short, as {reason}."
        warn_once(request.comm, message, ConvergenceWarning)
    broken = {
        name: excess for run, _ in results for name, excess in overshoots_of(request.plant, run).items()
    }
    for name, excess in request.comm.bcast(broken).items():
        message = (
            f"No control was found that meets the limit {name}. The open-loop optimum breaks it by "
            f"{excess:.3g}, and returns to it as fast as it can."
        )
        warn_once(request.comm, message, LimitWarning)
    return [shared(trajectory, request.plant) for trajectory, _ in results]
