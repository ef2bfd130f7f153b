"""What every feedback controller offers, whichever method made it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.parallel import Comm, SerialComm, on_root, warn_once
from dolfhjb._support.progress import log
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.errors import ConvergenceWarning, InputError, LimitWarning, OutsideGridWarning
from dolfhjb.hjb.archive import Archive, archive_of, entries_of, write_entries
from dolfhjb.hjb.known import coming_of, transit_of
from dolfhjb.hjb.record import Solver, SolveRecord
from dolfhjb.hjb.request import SavedRequest, SolveRequest
from dolfhjb.models.given_functions import is_function, state_in, warn_of_dof_order
from dolfhjb.runtime.export import StateLaw, export_c
from dolfhjb.runtime.law import Foresight
from dolfhjb.verification.guide import LocalValue

_DOUBLE = np.dtype(float)
_LATEST = float(np.finfo(float).max)
_RANGE_ROUNDING = 1e-9  # a scaled parameter may lie so far beyond its range
# Of a step. A time may lie so far before zero, and so far after the horizon, as summed steps are rounded.
_EARLY, _LATE = 1e-6, 1e-3
_Kind = TypeVar("_Kind", bound="Controller")


class Response(NamedTuple):
    """For each state: the control, the value if it was asked for, and whether it is outside the grid.

    ``broken`` is the number of the limit that cannot be met, or else -1.
    """

    u: Array
    value: Array | None
    outside: Array
    broken: Array


class Controller(ABC):
    """A feedback law ``u = controller(y, t)``. Get one from ``solve`` or ``load``.

    Attributes
    ----------
    dt : float
        The time for which each control is meant to be held.
    horizon : float
        How long it was asked to run. Only a time-dependent model without a period is held to that.
    finite : bool
        Whether its cost ends at the horizon, with the model's ``terminal_cost``.
    statistics : dict
        Figures from the solve, such as ``nodes``, ``gap`` and ``shortfall``.
    report : Report
        Each criterion of the verdict, as passed, failed or not measured. ``print`` shows it as a table.
    """

    #: The class of the method that makes such controllers.
    _method: ClassVar[type]
    #: The names of the limits that its responses refer to.
    _limit_names: tuple[str, ...] = ()

    def __init__(self, request: SolveRequest | SavedRequest, record: SolveRecord) -> None:
        self._request = request
        self._parameters = request.problem.parameters
        self._size = request.starts.shape[1] - len(self._parameters)
        self._shape = (self._size,)
        #: Whether it holds only up to the horizon.
        self._limited = not request.horizon.repeats
        self._needs_time = not request.horizon.is_stationary
        self._warned = False
        self._warned_of_range = False
        self._warned_of_order = False
        self._warned_of_limits: set[int] = set()
        self._actuation = Actuation(request.problem.controls, request.dt, request.problem.discount)
        #: Whether a call may be told more than the present.
        self._foresees = self._actuation.has_memory or bool(self._parameters.previewed)
        self._record = record
        self.dt = request.dt
        self.horizon = request.horizon.duration
        self.finite = request.horizon.is_finite
        self.report = record.verdict
        self.statistics = record.statistics

    @property
    def converged(self) -> bool:
        """Whether every criterion of ``report`` has passed. If not, ``statistics["shortfall"]`` says why."""
        return self.report.passed

    def __call__(self, y: Any, t: Any = None, **parameters: Any) -> Array:
        """The control at a state (d,), or at a batch (n, d). Local.

        ``y`` may also be a dolfinx Function, on the model's space or on another mesh. The call is then
        collective.

        An autonomous model needs no ``t``. Each ``Parameter`` of the model is given by its name, and one with
        a preview may be a function of t. For ``Actuators``, ``past=`` holds the controls sent so far, of
        shape (k, m) and oldest first. It may be empty, and only its last rows are read.

        Warns
        -----
        LimitWarning
            Once for each limit, if it is broken or cannot be met. The control then heads back to it.
        """
        past = self._past_among(parameters)
        if type(y) is not np.ndarray or y.base is not None:
            y = self._as_state(y, t)
        if not self._foresees and self._is_usual(y, t):
            with_tail = y
            if parameters or self._parameters.names:
                with_tail = self._with_parameters(y[None], parameters)[0]
            quick = self._quick_answer(with_tail, float(t or 0.0))
            if quick is not None:
                u, is_outside = quick
                if is_outside and not self._warned:
                    self._warn_outside(SerialComm())
                return u
        response = self._respond(y, t, parameters, past)
        if self._limit_names:
            self._warn_of_limits(SerialComm(), response.broken)
        if not self._warned and response.outside.any():
            self._warn_outside(SerialComm())
        return arguments.as_given(y, response.u)

    def value(self, y: Any, t: Any = 0.0, **parameters: Any) -> Any:
        """The least cost from a state or a batch at time ``t`` on, discounted to ``t``. Local.

        It takes what a call does. Without ``past``, nothing has been sent yet.
        """
        past = self._past_among(parameters)
        y = self._as_state(y, t)
        response = self._respond(y, t, parameters, [] if past is None else past, with_value=True)
        if response.outside.any():
            self._warn_outside(SerialComm())
        assert response.value is not None
        return arguments.as_given(y, response.value)

    def refine(self, starts: Any) -> "Controller":
        """A new controller that serves ``starts`` too, built on this one. Collective."""
        request = self._request.with_model("refine")
        starts = self._parameters.spread_over(arguments.states("starts", starts, self._size))
        added = SolveRequest.checked(request.plant.model, starts, self.dt, self.horizon, finite=self.finite)
        return self._solved(request.including(added.starts), self._method(**self._record.options), self)

    def save(self, path: Any) -> None:
        """Write one ``.npz`` file, which replaces ``path`` only once it is complete. Collective."""
        write_entries(path, self._entries(), self._request.comm)

    def export_c(self, folder: Any, *, prefix: str = "controller", precision: str = "double") -> int:
        """Write the law as C99 that allocates nothing and needs libm alone. Collective.

        Parameters
        ----------
        folder : path
            Gets ``controller.c`` and ``controller.h``.
        prefix : str
            Takes the place of ``controller`` in the names of the files, the type and the functions.
        precision : {"double", "single"}
            In single precision, the code and its interface use ``float`` throughout.

        Returns
        -------
        int
            The bytes of the exported data. Its attributes ``flash`` and ``ram`` bound all that the law needs.
        """
        law = self._state_law()
        return on_root(self._request.comm, lambda: export_c(law, None, folder, prefix, precision))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file does, and the model if that can be pickled."""
        return {"entries": self._entries(), "model": self._request.pickled_model()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.restored(archive_of(**state))))

    @classmethod
    def _solved(
        cls,
        request: SolveRequest,
        method: Any,
        earlier: "Controller | None",
        checkpoint: Any = None,
        deadline: Deadline = NEVER,
    ) -> "Controller":
        """Run the method's solver, going on from ``earlier`` if that is given. Collective."""
        _ = request.fingerprint  # now, as the user may change an array model before saving its controller
        log(request.comm, "solving: %d unknowns, %d starts", request.plant.size, len(request.starts))
        # The matrices are too small to gain from threads. Trial points overflow, and are then rejected.
        with threadpool_limits(1), np.errstate(all="ignore"):
            solver = cls._solver(request, method, earlier, deadline)

            def best_so_far() -> Controller:
                result = solver.result()
                assert result
                law, record = result
                statistics = record.statistics | {"shortfall": record.verdict.failure_reason}
                return cls._of(request, law, record._replace(statistics=statistics))

            def save() -> None:
                if checkpoint is not None:
                    best_so_far().save(checkpoint)

            try:
                solver.solve(after_round=save)
            except KeyboardInterrupt:
                # The other ranks may be anywhere, so rank 0 writes without them. It cannot gather a split
                # basis, and then the checkpoint of the last round stands.
                can_write = request.comm.rank == 0 and not request.plant.system.partition.is_split
                if checkpoint is not None and can_write and solver.result():
                    write_entries(checkpoint, best_so_far()._entries(), SerialComm())
                raise
        save()
        controller = best_so_far()
        log(request.comm, "solved: %r, %s", controller, controller.report.failure_reason or "converged")
        if not controller.converged:
            message = (
                f"The solve did not converge, and returns its best law. {controller.report.failure_reason}"
            )
            warn_once(request.comm, message, ConvergenceWarning)
        return controller

    @classmethod
    @abstractmethod
    def _solver(cls, request: SolveRequest, method: Any, earlier: Any, deadline: Deadline) -> Solver:
        """The solver that makes such controllers."""

    @classmethod
    @abstractmethod
    def _of(cls, request: SolveRequest, law: Any, record: SolveRecord) -> "Controller":
        """The controller for a result of that solver."""

    @classmethod
    @abstractmethod
    def restored(cls, archive: Archive) -> "Controller":
        """Raises ValueError, or a LookupError, if the arrays are malformed."""

    @abstractmethod
    def _state_law(self) -> StateLaw:
        """What C needs."""

    def _entries(self) -> dict[str, Array]:
        return entries_of(Archive(self._method.__name__, self._request, self._record, self._arrays()))

    def __repr__(self) -> str:
        nodes = self.statistics["nodes"]
        return (
            f"<{self._method.__name__} controller: {nodes} nodes, dt={self.dt:g}, horizon={self.horizon:g}>"
        )

    @abstractmethod
    def _answer(self, y: Array, t: Array, known: Foresight, with_value: bool = False) -> Response:
        """At states that end in their tail, unchecked."""

    @abstractmethod
    def _local_value(self, y: Array, t: float) -> LocalValue:
        """A smooth form of the value near ``y``."""

    @abstractmethod
    def _arrays(self) -> dict[str, Array]:
        """What the method needs to rebuild this controller."""

    def _quick_answer(self, y: Array, t: float) -> tuple[Array, bool] | None:
        """The control at one state whose entries are unchecked, and whether it lies outside the grid.

        None leaves the call to the checks and to ``_answer``.
        """
        return None

    def _muted(self: _Kind) -> _Kind:
        """A copy that gives no warnings in a run."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _warned=True, _warned_of_range=True)
        other._warned_of_limits = set(range(len(self._limit_names)))
        return other

    def _as_state(self, y: Any, t: Any) -> Any:
        """The state of a Function. Anything else is passed on."""
        if is_function(y):
            model = self._request.plant.model if isinstance(self._request, SolveRequest) else None
            return state_in(model, "y", y, t)
        if not self._warned_of_order:
            self._warned_of_order = warn_of_dof_order("y", y)
        return y

    def _is_usual(self, y: Any, t: Any) -> bool:
        """Whether this is one state, at a valid time, and needs no converting."""
        if not (type(y) is np.ndarray and y.shape == self._shape and y.dtype == _DOUBLE):
            return False
        if t is None:
            return not self._needs_time
        return isinstance(t, (float, int)) and 0.0 <= t <= (self.horizon if self._limited else _LATEST)

    def _controls(self, y: Array, t: Array) -> Array:
        """For a batch of states that end in their parameters, unchecked."""
        return self._answer(y, t, self._nothing_known(len(y))).u

    def _past_among(self, keywords: dict[str, Any]) -> Any:
        """Take ``past`` out of the keywords of a call, unless a parameter has that name."""
        return keywords.pop("past", None) if keywords and "past" not in self._parameters.names else None

    def _respond(
        self, y: Any, t: Any, parameters: dict[str, Any], past: Any, with_value: bool = False
    ) -> Response:
        """To a user's arguments, without warning of the result."""
        if not self._foresees and not any(map(callable, parameters.values())):
            states, times = self._checked(y, t, parameters)
            return self._answer(states, times, self._nothing_known(len(states)), with_value)
        states = arguments.states("y", y, self._size)
        is_scheduled = any(map(callable, parameters.values()))
        times = arguments.times(t, len(states), needed=self._needs_time or is_scheduled)
        self._require_times(times)
        transit = transit_of(self._actuation, past, len(states))
        coming = coming_of(self._parameters, parameters, times, self.dt)
        self._check_range(np.concatenate(coming))
        last = transit[:, 0, : len(self._parameters.first_control)]
        response = self._answer(
            np.hstack([states, coming[:, 0], last]), times, Foresight(transit, coming), with_value
        )
        return response._replace(u=self._actuation.within_rate(response.u, transit[:, -1]))

    def _nothing_known(self, count: int) -> Foresight:
        """For a law without a delay or a preview."""
        return Foresight(
            np.zeros((count, 1, len(self._actuation.box))), np.empty((count, 0, len(self._parameters.names)))
        )

    def _with_parameters(self, states: Array, values: dict[str, Any]) -> Array:
        with_tail = self._parameters.appended(states, values)
        self._check_range(with_tail[:, self._size :])
        return with_tail

    def _check_range(self, scaled: Array) -> None:
        if self._warned_of_range:
            return
        is_beyond = (np.abs(scaled) > 1 + _RANGE_ROUNDING).any(axis=0)
        if is_beyond.any():
            self._warned_of_range = True
            i = is_beyond.argmax()
            message = (
                f"The Parameter {self._parameters.names[i]} is outside its range "
                f"{self._parameters.ranges[i].tolist()}. The control stays in the box but may be far from "
                "optimal. Solve for a wider range. This is said once."
            )
            warn_once(SerialComm(), message, OutsideGridWarning)

    def _checked(self, y: Any, t: Any, parameters: dict[str, Any]) -> tuple[Array, Array]:
        states = self._with_parameters(arguments.states("y", y, self._size), parameters)
        if isinstance(t, float) and 0.0 <= t <= self.horizon and len(states) == 1:  # the usual call
            return states, np.array([t])
        times = arguments.times(t, len(states), needed=self._needs_time)
        self._require_times(times)
        return states, times

    def _require_times(self, times: Array) -> None:
        if self._limited and (
            times.min() < -_EARLY * self.dt or times.max() > self.horizon + _LATE * self.dt
        ):
            raise InputError(
                f"t = {times.min() if times.min() < 0 else times.max():g} is outside [0, {self.horizon:g}], "
                "the horizon of this controller. Solve with a longer horizon"
                + ("." if self.finite else ", or give the model its period.")
            )

    def _warn_of_limits(self, comm: Comm, broken: Array) -> None:
        """``broken`` is as in a ``Response``."""
        for number in comm.bcast(sorted(set(broken[broken >= 0].tolist()) - self._warned_of_limits)):
            self._warned_of_limits.add(number)
            message = (
                f"The limit {self._limit_names[number]} is broken, or cannot be met from this state. The law "
                "returns to it as fast as it can. This is said once."
            )
            warn_once(comm, message, LimitWarning)

    def _warn_outside(self, comm: Comm) -> None:
        if comm.bcast(not self._warned):
            message = (
                "The controller was asked about a state far from its grid. Its control stays in the box but "
                "may be far from optimal. Add such states with controller.refine(starts). This is said once."
            )
            warn_once(comm, message, OutsideGridWarning)
        self._warned = True
