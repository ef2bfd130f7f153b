"""A controller that is fed by an estimator."""

import copy
import math
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import SerialComm, on_root, warn_once
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import InputError
from dolfhjb.hjb.archive import write_entries
from dolfhjb.hjb.estimation.alarms import Alarms
from dolfhjb.hjb.estimation.archive import Extras, estimator_entries, saved_estimator
from dolfhjb.hjb.estimation.maps import PythonDynamics
from dolfhjb.hjb.known import coming_of
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.basis import GALERKIN, Basis
from dolfhjb.reduction.projection import project
from dolfhjb.runtime.export import MOST_REPEATS, MOST_STEPS, export_c
from dolfhjb.runtime.kalman import Estimator, KalmanFilter
from dolfhjb.runtime.law import Foresight

_PATIENCE = 30  # calls in a row outside the grid before a warning, as the first estimates may be far off
# Over so many steps, the mean time between samples may differ from dt by this share.
_PACE_STEPS, _PACE_ERROR = 10, 0.1
_RUNNING = ("_transit", "_before", "_held", "_time", "_alarms")
_UNTRACED = "This law's estimator calls the model's own code (rhs), which could not be traced into arithmetic"
_PROBED_CONTROL = 0.37  # of its range from idle: a parameter may act only through a control that is not zero


def solution_of(controller: Any, purpose: str) -> tuple[SolveRequest, Solution]:
    if not isinstance(controller, QuadraticController):
        raise InputError(f"{purpose} needs a controller of the default method, but got {controller!r:.80}.")
    return controller._request.with_model(purpose), controller._solution


def checked_disturbance(disturbance: Any, size: int) -> Array | None:
    if disturbance is None:
        return None
    deviations = arguments.finite_array("disturbance", disturbance)
    if deviations.shape not in ((), (size,)) or (deviations < 0).any():
        raise InputError(f"disturbance must be a standard deviation of zero or more, or {size} of them.")
    return deviations


class OutputFeedback:
    """A law ``u = law(readings, t)`` that keeps an estimate. Get one from ``output_feedback`` or ``load``.

    Attributes
    ----------
    controller : Controller
        The law that the estimate is given to.
    dt : float
        As the controller has it, and likewise ``horizon`` and ``finite``.
    unknown : tuple of str
        The parameters that ``simulate`` and ``assess`` keep from it.
    report : Report
        The verdict on the whole loop, with noise and from unknown starts. ``print`` shows it as a table.
    """

    _is_muted = False

    def __init__(
        self, controller: QuadraticController, estimator: Estimator, extras: Extras, sensors: Sensors | None
    ) -> None:
        self.controller = controller
        self.dt = controller.dt
        self.horizon = controller.horizon
        self.finite = controller.finite
        self.unknown = extras.unknown
        self._estimator = estimator
        self._extras = extras
        self._sensors = sensors
        self._parameters = controller._parameters
        self.report = extras.report
        self._idle = idle_control(controller._grid.box)
        self._filter = KalmanFilter(estimator, len(self._parameters), self._idle)
        self.reset()

    @classmethod
    def restored(
        cls, controller: QuadraticController, estimator: Estimator, extras: Extras
    ) -> "OutputFeedback":
        if extras.duals is not None:
            plant = controller._request.with_model(f"{_UNTRACED}, so it").plant
            solution = controller._solution
            first = len(estimator.mean) - len(extras.duals)
            basis = Basis(
                estimator.vectors[first:], extras.duals, estimator.origin, estimator.mean[first:], GALERKIN
            )
            matrix, offset = solution.basis.change_to(basis)
            samples = solution.samples._replace(y=solution.samples.y @ matrix + offset)
            system = project(plant.system, basis, samples, plant.scales.control)
            on_controls = estimator.to_offsets[estimator.lagging.size : first]
            estimator = estimator._replace(dynamics=PythonDynamics(system, on_controls))
        return cls(controller, estimator, extras, None)

    def reset(self, state: Any = None) -> None:
        """Forget the estimate and the sensors' faults, before a new run.

        Parameters
        ----------
        state : array of shape (d,), optional
            The plant's state, if that is known. The sensors are taken to have settled at it.
        """
        known = None if state is None else arguments.states("state", state, self.controller._size)
        if known is not None and len(known) != 1:
            raise InputError(f"state must be one state, but has shape {known.shape}.")
        self._filter.reset(None if known is None else known[0])
        self._transit = self.controller._actuation.at_start()
        #: The control that acted before the present step, and the mean of those that act in it.
        self._before = self._held = self._idle
        self._time: float | None = None
        self._alarms = Alarms(self._is_muted)
        self._outside = self._outside_in_a_row = self._repeats = 0
        #: The time and the filter's steps since the pace of the calls was last checked.
        self._elapsed = 0.0
        self._steps = 0

    @property
    def estimate(self) -> Array:
        """The state as it is estimated after the last readings, of shape (d,)."""
        return (self._estimator.origin + self._filter.x @ self._estimator.vectors)[: self.controller._size]

    @property
    def failed_sensors(self) -> list[int]:
        """The numbers of the readings that are left out now, as stuck, dropped out or contradicting."""
        return self._filter.health.nonzero()[0].tolist()

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, as it was last told or estimated."""
        return self._parameters.values(self._filter.parameters.tolist())

    def __call__(self, readings: Any, t: Any = None, **parameters: Any) -> Array:
        """Take in the readings of time ``t``, and give the control to hold for ``dt``. Local.

        NaN marks a missing reading. Over steps without a call, the last control is taken as held. A second
        call at the same time gives the same control, and changes nothing.

        A parameter that is not given is estimated, and one with a preview may be a function of t.
        ``applied=`` is the control that the plant really got over the last step, if it was not the law's.

        Warns
        -----
        SensorWarning
            Once in a run for each sensor that fails.
        ConvergenceWarning
            If the estimate restarts.
        """
        applied = None if "applied" in self._parameters.names else parameters.pop("applied", None)
        readings, applied = self._checked(readings, applied)
        if t is None and not self.controller._needs_time:
            t = 0.0 if self._time is None else self._time + self.dt
        times = arguments.times(t, 1, needed=True)
        self.controller._require_times(times)
        coming = coming_of(self._parameters, parameters, times, self.dt, optional=True)
        self.controller._check_range(coming[0])
        if self._time is None:
            self._warn_of_unseen([name for name in self._parameters.names if name not in parameters])
        t = float(times[0])
        steps = self._steps_until(t)
        if self._time is not None and not steps:
            return self._repeated(t)

        with np.errstate(all="ignore"):
            self._predict(steps, t, applied)
            arrived = self._transit[0, 0]
            told = np.append(coming[0, 0], arrived[: len(self._parameters.first_control)])
            event = self._filter.correct(readings, told, arrived, t)
        u, is_outside, broken = self._control(times, coming)
        elapsed = 0.0 if self._time is None else t - self._time
        self._time = t
        self._repeats = 0
        self._send(u)

        # A warning may be an error, so none is given before the step is complete.
        if is_outside:
            self._outside += 1
            self._outside_in_a_row += 1
        else:
            self._outside_in_a_row = 0
        self._alarms.note(event, self._filter.health, t)
        self._check_pace(elapsed, steps, t)
        if self._outside_in_a_row == _PATIENCE:
            self.controller._warn_outside(SerialComm())
        self.controller._warn_of_limits(SerialComm(), broken)
        return self._transit[0, -1].copy()

    def save(self, path: Any) -> None:
        """Write one ``.npz`` file, with the controller and without the present estimate. Collective."""
        entries = self.controller._entries() | estimator_entries(self._estimator, self._extras)
        write_entries(path, entries, self.controller._request.comm)

    def export_c(self, folder: Any, *, prefix: str = "controller", precision: str = "double") -> int:
        """Write the law with its estimator as C99, as ``Controller.export_c`` does. Collective."""
        if isinstance(self._estimator.dynamics, PythonDynamics):
            raise InputError(
                f"{_UNTRACED}, so it cannot be written as C. Write rhs in NumPy's functions on whole arrays, "
                "without branches or compiled code."
            )
        law = self.controller._state_law()
        return on_root(
            self.controller._request.comm, lambda: export_c(law, self._estimator, folder, prefix, precision)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle goes on from the present estimate."""
        if self._extras.duals is not None and self.controller._request.pickled_model() is None:
            raise InputError(f"{_UNTRACED}, so it can be pickled only with a model that can. Use save.")
        entries = {
            name: np.asarray(part) for name, part in estimator_entries(self._estimator, self._extras).items()
        }
        running = {name: getattr(self, name) for name in _RUNNING}
        kept = self._filter.memory, self._filter.health
        return {"controller": self.controller, "entries": entries, "running": running, "kept": kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = saved_estimator(state["controller"], state["entries"])
        assert saved
        vars(self).update(vars(self.restored(state["controller"], *saved)))
        if "now" in state:  # a pickle of an earlier release
            self._filter.x[:], self._filter.covariance[:], self._held, self._time = state["now"]
            self._transit = self._held[None, None].copy()
            return
        vars(self).update(copy.deepcopy(state["running"]))
        self._filter.memory[:], self._filter.health[:] = state["kept"]

    def __repr__(self) -> str:
        sizes = f"{len(self._estimator.variances)} readings, an estimator of size {len(self._estimator.mean)}"
        return f"<output feedback: {sizes}, dt={self.dt:g}>"

    def _checked(self, readings: Any, applied: Any) -> tuple[Array, Array | None]:
        readings = arguments.real_array("readings", readings).ravel()
        if len(readings) != len(self._estimator.variances) or np.isinf(readings).any():
            raise InputError(
                f"readings must be {len(self._estimator.variances)} finite numbers, or NaN where missing."
            )
        if applied is not None:
            applied = arguments.finite_array("applied", applied).ravel()
            if applied.shape != self._idle.shape:
                raise InputError(f"applied must hold {len(self._idle)} controls, but holds {len(applied)}.")
        return readings, applied

    def _warn_of_unseen(self, omitted: list[str]) -> None:
        """A parameter that is left out is estimated, which cannot work for a set point."""
        if self._is_muted or self.controller._needs_time:  # it may act at other times
            return
        box = self.controller._grid.box
        u = box.clip(self._idle + _PROBED_CONTROL * np.nan_to_num(box.upper - box.lower, posinf=1.0))
        first = len(self._estimator.mean) - len(self._parameters)
        for name in omitted:
            if not self._estimator.is_affected_by(first + self._parameters.names.index(name), u):
                message = (
                    f"No reading depends on {name}, so it cannot be estimated. Pass {name}= in each call."
                )
                warn_once(SerialComm(), message)

    def _steps_until(self, t: float) -> int:
        if self._time is None:
            return 0
        steps = (t - self._time) / self.dt + 0.5
        if not 0 <= steps < MOST_STEPS + 1:
            raise InputError(
                f"t = {t:g} cannot follow t = {self._time:g}. Call law.reset() before a new run."
            )
        return math.floor(steps)

    def _repeated(self, t: float) -> Array:
        self._repeats += 1
        if self._repeats == MOST_REPEATS + 1:
            message = (
                f"The law was called {self._repeats + 1} times at this time, and keeps its first answer. "
                "Pass the present time, which must grow by dt with each sample."
            )
            self._alarms.note_timing(message, t)
        return self._transit[0, -1].copy()

    def _check_pace(self, elapsed: float, steps: int, t: float) -> None:
        """The filter has taken so many steps of ``dt`` for the ``elapsed`` time. Jitter averages out."""
        self._elapsed += elapsed
        self._steps += steps
        if self._steps < _PACE_STEPS:
            return
        spacing = self._elapsed / self._steps
        self._elapsed = 0.0
        self._steps = 0
        if abs(spacing - self.dt) > _PACE_ERROR * self.dt:
            message = (
                f"The law takes a sample about every {spacing:.3g}, but its filter predicts for dt = "
                f"{self.dt:g}. Call it once in each dt, and hold its control in between."
            )
            self._alarms.note_timing(message, t)

    def _predict(self, steps: int, t: float, applied: Array | None) -> None:
        """Over so many steps up to ``t``. In each that had no call, the last control was sent again."""
        if applied is not None:
            self._take_applied(applied)
        for back in range(steps, 0, -1):
            self._filter.predict(self._before, self._held, t - back * self.dt)
            if back > 1:
                self._send(self._transit[:, -1])

    def _take_applied(self, applied: Array) -> None:
        """Where the law was overruled, what it has in transit will be too."""
        is_overruled = np.abs(applied - self._held) > self.controller._overruling
        self._transit = np.where(is_overruled, self.controller._grid.box.clip(applied), self._transit)
        self._held = applied

    def _control(self, times: Array, coming: Array) -> tuple[Array, bool, Array]:
        """The control (1, m) for the estimate, whether that is outside the grid, and any broken limit.

        The controller deals with the model, whose control is the one that is sent plus the offsets.
        """
        x = self._filter.x
        to_controller = self._estimator.to_controller
        offsets = x @ self._estimator.to_offsets
        z = x @ to_controller[:-1] + to_controller[-1]
        known = Foresight(self._transit + offsets, coming, (self._filter.covariance, to_controller[:-1]))
        u, distance, _, broken = self.controller._solution.law.answer(z[None], times, known)
        grid = self.controller._grid
        if not np.isfinite(u).all():
            return self._idle[None], True, broken
        return grid.box.clip(u - offsets), bool(distance[0] > grid.layout.radius), broken

    def _send(self, u: Array) -> None:
        """Note the control ``u`` (1, m), and the mean of those that act in the step which begins now."""
        actuation = self.controller._actuation
        self._before = self._transit[0, 0]
        self._transit = actuation.after_sending(self._transit, u)
        self._held = actuation.fractions * self._before + (1 - actuation.fractions) * self._transit[0, 0]

    def _sensors_on(self, model: ControlledModel, given: Any) -> Sensors:
        """Collective."""
        own = self._sensors
        if given is None and own is not None and own.model is model:
            return own
        sensors = placed_on(model, self._extras.sensors, own and own.forms) if given is None else given
        if (
            not isinstance(sensors, Sensors)
            or sensors.model is not model
            or len(sensors) != len(self._estimator.variances)
        ):
            raise InputError(
                f"sensors must be {len(self._estimator.variances)} Sensors on the model that is run."
            )
        return sensors


def placed_on(model: ControlledModel, given: dict[str, Array], forms: Any) -> Sensors:
    try:
        return Sensors(model, forms=forms, **given)
    except InputError as error:
        raise InputError(
            f"The sensors cannot be placed on this model. Make Sensors for it, and pass sensors=... ({error})"
        ) from error
