"""The entry points that make a controller: by solving, or from a file.

``solve`` only checks its arguments and reads any checkpoint. ``Controller._solved`` then runs the solver,
which for the default method is ``quadratic.solver.QuadraticSolver``.
"""

from dataclasses import asdict
from typing import Any, cast

from dolfhjb._support import arguments
from dolfhjb._support.deadline import Deadline
from dolfhjb._support.files import as_path, require_writable
from dolfhjb._support.parallel import on_root
from dolfhjb.errors import InputError
from dolfhjb.hjb.archive import checking_entries, read_archive
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.archive import saved_estimator
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.models.checks.broken_starts import warn_of_broken_starts
from dolfhjb.models.checks.unused_parts import warn_of_unused_parts
from dolfhjb.models.plant import user_states

# Of the largest entry. Starts that are computed on another number of ranks differ by rounding.
_SAME_STARTS = 1e-9


def solve(
    model: ControlledModel,
    starts: Any,
    *,
    dt: float,
    horizon: float,
    method: QuadraticShepard | ShepardIteration | None = None,
    checkpoint: Any = None,
    time_limit: float | None = None,
    finite: bool = False,
) -> Controller:
    r"""A feedback controller that is good near all states that ``starts`` can reach. Collective.

    It approximates the solution V of the Hamilton-Jacobi-Bellman equation of :math:`y' = f(y, u, t)`, with
    the running cost :math:`g` and the discount :math:`\lambda`,

    .. math:: \lambda V - V_t = \min_u \left( g(y, u, t) + \nabla V \cdot f(y, u, t) \right),

    and the controller gives the control that attains the minimum. Progress goes to the logger "dolfhjb", at
    the level INFO.

    Parameters
    ----------
    model : ControlledModel
    starts : array of shape (d,) or (n, d)
        Typical initial states.
    dt : float
        The time for which each control is held.
    horizon : float
        How long you mean to run. The cost is that of the infinite horizon, unless ``finite``.
    method : QuadraticShepard or ShepardIteration, optional
        By default the first.
    checkpoint : path, optional
        Gets the controller after every round, and at Ctrl-C unless the model is split over several ranks.
        The same call goes on from there, on any number of ranks, and ends with a new verdict.
    time_limit : float, optional
        After so many seconds the best controller so far is returned, unconverged.
    finite : bool
        End the cost at ``horizon``, with the model's ``terminal_cost`` if it has one.

    Returns
    -------
    Controller
        ``converged`` tells whether it passed every criterion of its ``report``.

    Warns
    -----
    ConvergenceWarning
        If it did not: which criterion failed, from which state, whether that matters, and what to change.
    LimitWarning
        If a start breaks a limit, or the closed loop comes to rest on one.
    """
    deadline = Deadline(None if time_limit is None else arguments.positive("time_limit", time_limit))
    method = QuadraticShepard() if method is None else method
    if not isinstance(method, QuadraticShepard | ShepardIteration):
        raise InputError(
            f"method must be dolfhjb.QuadraticShepard() or dolfhjb.ShepardIteration(), but is {method!r:.80}."
        )
    starts = user_states(model, "starts", starts)
    # Each start is repeated with values from the middle and the ends of the parameters' ranges.
    starts = problem_of(model).parameters.spread_over(starts)
    request = SolveRequest.checked(model, starts, dt, horizon, finite=finite)
    warn_of_unused_parts(request.plant, request.starts, request.horizon.duration, request.horizon.is_finite)
    warn_of_broken_starts(request.plant, request.starts)
    earlier = None if checkpoint is None else _checkpointed(checkpoint, model, request, method)
    name = "QuadraticShepard" if isinstance(method, QuadraticShepard) else "ShepardIteration"
    return _controller_class(name)._solved(request, method, earlier, checkpoint, deadline)


def load(path: Any, model: ControlledModel | None = None) -> Any:
    """The controller or the output-feedback law that ``save(path)`` wrote.

    Parameters
    ----------
    path : path
    model : ControlledModel, optional
        With it, the call is collective, and refuses a file that was made for another model. Without it, the
        call is local, and the law needs neither dolfinx nor MPI, but cannot be refined.

    Returns
    -------
    Controller or OutputFeedback
    """
    archive = read_archive(path, model)
    if model is None and archive.kind == "ShepardIteration":
        archive.request.with_model(
            f"{path} holds a ShepardIteration controller, which takes trial steps, and so"
        )
    with checking_entries(path):
        kind = _controller_class(archive.kind)
        kind._method(**archive.record.options)  # raises if the saved options are invalid
        controller = kind.restored(archive)
        saved = saved_estimator(controller, archive.arrays)
    if not saved:
        return controller
    # Only the default method's controllers are ever saved with an estimator.
    return OutputFeedback.restored(cast(QuadraticController, controller), *saved)


def _controller_class(method_name: str) -> type[Controller]:
    """Raises KeyError for an unknown name. The paper's scheme is imported on demand, as it needs Numba."""
    if method_name == "QuadraticShepard":
        return QuadraticController
    if method_name == "ShepardIteration":
        from dolfhjb.hjb.paper.controller import ShepardController

        return ShepardController
    raise KeyError(method_name)


def _checkpointed(
    path: Any, model: ControlledModel, request: SolveRequest, method: QuadraticShepard | ShepardIteration
) -> Controller | None:
    """The controller that the same solve has left at ``path``, if there is one yet. Collective."""
    on_root(request.comm, lambda: require_writable(path))
    if not on_root(request.comm, as_path(path).exists):
        return None
    earlier = load(path, model)
    if not isinstance(earlier, Controller):
        raise InputError(f"checkpoint {path} holds an output-feedback law. Choose another path.")
    _require_same_solve(path, earlier, request, method)
    return earlier


def _require_same_solve(
    path: Any, earlier: Controller, request: SolveRequest, method: QuadraticShepard | ShepardIteration
) -> None:
    old = earlier._request
    kind = earlier._method
    # A solve may go on with more rounds than it was first given.
    effort = {name: value for name, value in asdict(method).items() if name == "max_rounds"}
    same = {
        "method": isinstance(method, kind) and kind(**earlier._record.options | effort) == method,
        "starts": old.starts.shape == request.starts.shape
        and abs(old.starts - request.starts).max() <= _SAME_STARTS * abs(old.starts).max(),
        "dt": old.dt == request.dt,
        "horizon": old.horizon.duration == request.horizon.duration,
        "finite": old.horizon.is_finite == request.horizon.is_finite,
    }
    different = [name for name, equal in same.items() if not equal]
    if different:
        raise InputError(
            f"checkpoint {path} comes from a solve with other {' and '.join(different)}. It was left as it "
            "is. Choose another path, or delete it."
        )
