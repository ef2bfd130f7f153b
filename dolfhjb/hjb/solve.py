"""The entry points that make a controller: by solving, or from a file."""

from dataclasses import asdict
from typing import Any

from threadpoolctl import threadpool_limits

from dolfhjb._support import arguments
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.files import as_path, require_writable
from dolfhjb._support.parallel import on_root, warn_once
from dolfhjb._support.progress import log
from dolfhjb.errors import ConvergenceWarning, InputError
from dolfhjb.hjb.archive import checking_entries, read_archive
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.archive import saved_estimator
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.hjb.paper.controller import ShepardController
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.paper.solver import ShepardSolver
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.solver import QuadraticSolver
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.models.checks.unused_parts import warn_of_unused_parts
from dolfhjb.models.plant import user_states

# For each name in a file: the method, its solver and its controller.
_METHODS: dict[str, tuple[Any, Any, Any]] = {
    "QuadraticShepard": (QuadraticShepard, QuadraticSolver, QuadraticController),
    "ShepardIteration": (ShepardIteration, ShepardSolver, ShepardController),
}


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
        Gets the controller after every round. The same call goes on from there, on any number of ranks.
    time_limit : float, optional
        After so many seconds the best controller so far is returned, unconverged.
    finite : bool
        End the cost at ``horizon``, with the model's ``terminal_cost`` if it has one.

    Returns
    -------
    Controller
        ``converged`` tells whether it passed its test on the full model.

    Warns
    -----
    ConvergenceWarning
        If it did not, with the cause and what to change.
    """
    deadline = Deadline(None if time_limit is None else arguments.positive("time_limit", time_limit))
    method = QuadraticShepard() if method is None else method
    if not isinstance(method, QuadraticShepard | ShepardIteration):
        raise InputError(
            f"method must be dolfhjb.QuadraticShepard() or dolfhjb.ShepardIteration(), but is {method!r:.80}."
        )
    starts = problem_of(model).parameters.spread_over(user_states(model, "starts", starts))
    request, earlier = SolveRequest.checked(model, starts, dt, horizon, finite=finite), None
    warn_of_unused_parts(request.plant, request.starts, request.horizon, request.finite)
    if checkpoint is not None:
        on_root(request.plant.comm, lambda: require_writable(checkpoint))
        if on_root(request.plant.comm, as_path(checkpoint).exists):
            earlier = load(checkpoint, model)
            if not isinstance(earlier, Controller):
                raise InputError(
                    f"checkpoint {checkpoint} holds an output-feedback law. Choose another path."
                )
            _require_same_solve(checkpoint, earlier, request, method)
    return _run(request, method, earlier, checkpoint, deadline)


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
        method, _, kind = _METHODS[archive.kind]
        method(**archive.report.options)
        controller = kind.restored(archive)
        saved = saved_estimator(controller, archive.arrays)
    return OutputFeedback.restored(controller, *saved) if saved else controller


def _run(
    request: SolveRequest,
    method: Any,
    earlier: Controller | None,
    checkpoint: Any = None,
    deadline: Deadline = NEVER,
) -> Controller:
    solver = next(solver for kind, solver, _ in _METHODS.values() if isinstance(method, kind))
    if earlier is not None and earlier.converged and len(earlier._request.starts) == len(request.starts):
        return earlier

    def after_round(so_far: Controller) -> None:
        if checkpoint is not None:
            so_far.save(checkpoint)

    _ = request.fingerprint  # now, as the user may change an array model before saving its controller
    with threadpool_limits(1):  # the matrices are too small to gain from threads
        log(request.plant.comm, "solving: %d unknowns, %d starts", request.plant.size, len(request.starts))
        controller = solver(request, method, earlier, deadline).solve(after_round)
    log(request.plant.comm, "solved: %r, %s", controller, controller.statistics["shortfall"] or "converged")
    if not controller.converged:
        shortfall = controller.statistics["shortfall"]
        message = f"The solve did not converge, and returns its best controller: {shortfall}."
        warn_once(request.plant.comm, message, ConvergenceWarning)
    return controller


def _solve_again(controller: Controller, request: SolveRequest) -> Controller:
    return _run(request, _METHODS[controller._kind][0](**controller._options), controller)


Controller._solve_again = _solve_again


def _require_same_solve(path: Any, earlier: Controller, request: SolveRequest, method: Any) -> None:
    old, kind = earlier._request, _METHODS[earlier._kind][0]
    effort = {name: value for name, value in asdict(method).items() if name == "max_rounds"}
    same = {
        "method": isinstance(method, kind) and kind(**earlier._options | effort) == method,
        "starts": old.starts.shape == request.starts.shape
        and abs(old.starts - request.starts).max() <= 1e-9 * abs(old.starts).max(),
        "dt": old.dt == request.dt,
        "horizon": old.horizon == request.horizon,
        "finite": old.finite == request.finite,
    }
    if different := [name for name, equal in same.items() if not equal]:
        raise InputError(
            f"checkpoint {path} comes from a solve with other {' and '.join(different)}. It was left as it "
            "is. Choose another path, or delete it."
        )
