"""One run of a plant under a user's law: from the state or from noisy readings, with parameters over time."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import named_arguments, require_arguments
from dolfhjb._support.memory import require_memory
from dolfhjb._support.parallel import shared_errors, warn_once
from dolfhjb.discrete.rollout import rollout
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError
from dolfhjb.evaluation.trajectories import shared, trajectory_of
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import Plant, blow_up
from dolfhjb.models.sensors import Sensors
from dolfhjb.trajectory import Trajectory

# A control may leave the box by rounding: by this share of its bound, plus this share of the controls' scale.
_BOX_RTOL = 1e-6
_BOX_ATOL = 1e-12


class Schedule:
    """The user's ``parameters``: a dict of numbers and functions of t, or a function of t that gives a dict.

    Each name belongs to the model, to the law, or to both.

    Parameters
    ----------
    given : dict, callable or None
        The argument ``parameters`` of ``simulate``.
    model : Parameters
        Those that the model declares.
    law : callable
        One of our laws is told the parameters that it was solved for, and a function those that it names.
    """

    def __init__(self, given: Any, model: Parameters, law: Callable[..., Any]) -> None:
        self._given = {} if given is None else given
        self._model = model
        if not callable(law):
            require_arguments("controller", law, "y", "t")
        names = list(self._at(0.0))
        if hasattr(law, "_parameters"):
            known = law._parameters.names
            self._previewed = law._parameters.previewed
        else:
            known = named_arguments(law, names)
            self._previewed = []
        #: Whether the law is a function of the user's that takes the controls sent so far.
        self.wants_past = "past" not in names and bool(named_arguments(law, ["past"]))
        taken = [*known, "past"] if self.wants_past else known
        require_arguments("controller", partial(law, **dict.fromkeys(taken)) if taken else law, "y", "t")
        # This raises an error for a name that neither the law nor the model knows.
        model.scaled({name: 0.0 for name in names if name not in known}, 1, optional=True)
        self._told = [name for name in known if name in names and name not in getattr(law, "unknown", ())]

    def of_model(self, t: float) -> dict[str, float]:
        """The values of the model's parameters at the time ``t``."""
        return {name: value for name, value in self._at(t).items() if name in self._model.names}

    def of_law(self, t: float) -> dict[str, Any]:
        """The keyword arguments of the law at the time ``t``. A parameter with a preview is a function."""
        present = {name: value for name, value in self._at(t).items() if name in self._told}
        return present | {name: partial(self._later, name) for name in self._previewed if name in present}

    def _entries(self, t: float) -> Any:
        return self._given(t) if callable(self._given) else self._given

    def _later(self, name: str, t: float) -> Any:
        value = self._entries(t)[name]
        return value(t) if callable(value) else value

    def _at(self, t: float) -> dict[str, float]:
        values = self._entries(t)
        if not isinstance(values, Mapping):
            raise InputError(
                f"parameters must be a dict, or a function of t that gives one: not {values!r:.80}."
            )
        return {
            name: arguments.number(f"{name} at t = {t:g}", value(t) if callable(value) else value)
            for name, value in values.items()
        }


class Conditions(NamedTuple):
    """The conditions of a run: its parameters, the deviation of the state's noise, and any sensors."""

    schedule: Schedule
    noise: Array
    seed: Any
    sensors: Sensors | None

    @staticmethod
    def checked(
        plant: Plant, law: Callable[..., Any], schedule: Schedule, noise: Any, seed: Any, sensors: Any
    ) -> "Conditions":
        """Check the user's arguments against the plant and the law. Collective."""
        deviation = arguments.finite_array("noise", noise)
        size = plant.size - len(plant.problem.parameters)
        if deviation.shape not in ((), (size,)) or (deviation < 0).any():
            raise InputError(f"noise must be a standard deviation of zero or more, or {size} of them.")
        if seed is not None:
            seed = arguments.count("seed", seed, least=0)
        entropy = np.random.SeedSequence(seed).entropy
        if isinstance(law, OutputFeedback):
            sensors = law._sensors_on(plant.model, sensors)
            sensors._prepare(size)
        elif sensors is not None:
            raise InputError("sensors serve a law from output_feedback, and this law reads the state.")
        elif isinstance(law, Controller) and law._size != size:
            raise InputError(
                f"controller takes states of size {law._size}, but these have {size}. Check the start. For "
                "a model on another mesh, pass a function that interpolates y and then calls the controller."
            )
        return Conditions(schedule, deviation, plant.comm.bcast(entropy), sensors)


def closed_loop(
    model: FullModel, law: Callable[..., Any], start: Array, conditions: Conditions
) -> Trajectory:
    """Run the full model under a user's law, from t = 0 until the model's grid stops. Collective.

    In each step the law gets the state or the sensors' readings, and its control passes through the
    actuators. The model then advances, and the state gets its noise and the parameters of the new time.

    Parameters
    ----------
    model : FullModel
    law : callable
        A ``Controller``, an ``OutputFeedback``, or any function ``(y, t) -> u``.
    start : array
        One state, with its tail of scaled parameters.
    conditions : Conditions

    Raises
    ------
    BlowUpError
        If the state or the cost does not stay finite.
    """
    plant = model.plant
    steps = model.grid.steps_to_stop
    require_memory(8 * steps * len(start), "The trajectory", "Raise dt or shorten horizon.")
    if isinstance(law, Controller):
        law._require_times(model.grid.times(np.arange(steps)))
    loop = _Loop(model, law, conditions)
    with plant.guard():
        (run,) = rollout(model, loop, start[None], steps, disturb=loop.disturb)
        if not run.is_finite:
            raise blow_up("in the simulation", len(run.u) * model.dt)
        trajectory = trajectory_of(model, run, loop.sent)
    rounding = _BOX_ATOL * plant.scales.control.min()
    stayed_in_box = np.allclose(loop.sent, model.box.clip(loop.sent), rtol=_BOX_RTOL, atol=rounding)
    if plant.comm.bcast(not stayed_in_box):
        message = f"The controller left the model's {model.box!r}. Its controls were applied as they were."
        warn_once(plant.comm, message)
    if isinstance(law, Controller):
        law._warn_of_limits(plant.comm, np.array(loop.broken, int))
    return replace(shared(trajectory, plant), **loop.records())


class _Loop:
    """Adapts a user's law to ``rollout``, which steps batches, and adds the sensors, actuators and noise.

    Attributes
    ----------
    sent : array of shape (steps, m)
        The law's controls, cut to the actuators' rate.
    broken : list of int
        For each call of a ``Controller``, the number of the limit that it could not meet, or -1.
    """

    def __init__(self, model: FullModel, law: Callable[..., Any], conditions: Conditions) -> None:
        plant = model.plant
        self._actuation = model.actuation
        self._transit = model.actuation.at_start()
        self.sent = np.empty((model.grid.steps_to_stop, len(model.box)))
        self.broken: list[int] = []
        self._plant = plant
        self._law = law
        self._conditions = conditions
        self._outside = 0
        self._size = plant.size - len(plant.problem.parameters)
        self._numpy_settings: Any = np.geterr()
        # Two streams, so that laws with and without sensors meet the same disturbances.
        self._of_state = np.random.default_rng(conditions.seed)
        self._of_sensors = np.random.default_rng(np.random.SeedSequence(conditions.seed).spawn(1)[0])
        self._estimates: list[tuple[Array, float | None, dict[str, float]]] = []
        if isinstance(law, OutputFeedback):
            law.reset()

    def __call__(self, k: int, runs: Array, states: Array, times: Array) -> Array:
        t = float(times[0])
        states = self._plant.system.partition.whole(states)
        sensors = self._conditions.sensors
        seen = self._read(sensors, k, states, t) if sensors else states[0, : self._size].copy()
        # The user's law runs under the user's own settings for NumPy's warnings.
        with self._sharing_errors(), np.errstate(**self._numpy_settings):
            u = self._control(seen, t, self.sent[:k])
        if self._plant.system.collective:  # ranks that step together must hold the same control
            u = self._plant.comm.bcast(u)
        self._transit = self._actuation.after_sending(self._transit, u[None])
        self.sent[k] = self._transit[0, -1]
        if isinstance(self._law, OutputFeedback):
            estimate = self._law.estimate
            error = None
            if len(estimate) == self._size:  # a plant on another mesh has other entries
                error = np.sqrt(np.mean((estimate - states[0, : self._size]) ** 2))
            self._estimates.append((seen, error, self._law.parameters))
        return self._transit[0, 0]

    def _read(self, sensors: Sensors, k: int, states: Array, t: float) -> Array:
        """The readings that reach the law in step ``k``, with their lag, delay and noise."""
        values = sensors._readings(states, self._transit[:, 0], np.array([t]))[0]
        if k == 0:
            self._lagging = sensors._dynamics(self._actuation.dt)
            self._lagged = values @ self._lagging.steady
        readings, self._lagged = self._lagging.step(self._lagged, values)
        return readings + sensors.noise * self._of_sensors.standard_normal(len(readings))

    def disturb(self, parts: Array, times: Array) -> Array:
        """Add the noise to the state after a step, and write the parameters of the new time into its tail."""
        partition = self._plant.system.partition
        return partition.part(self._disturbed(partition.whole(parts), times))

    def _disturbed(self, states: Array, times: Array) -> Array:
        noise = self._conditions.noise
        y = states[:, : self._size]
        has_tail = self._size < self._plant.size
        if not (has_tail or noise.any()) or not np.isfinite(y).all():
            return states
        with self._sharing_errors():
            moved = y + noise * self._of_state.standard_normal(y.shape)
            parameters = self._plant.problem.parameters
            named = self._size + len(parameters.names)
            scheduled = parameters.appended(moved, self._conditions.schedule.of_model(float(times[0])))
            states = np.hstack([scheduled[:, :named], states[:, named:]])
        return self._plant.system.consistent(states) if noise.any() else states

    def records(self) -> dict[str, Any]:
        """The fields of the ``Trajectory`` that only this loop knows."""
        if not self._estimates:
            return {"outside": self._outside}
        readings, errors, values = zip(*self._estimates, strict=True)
        return {
            "outside": self._law._outside,  # type: ignore[attr-defined]
            "readings": np.array(readings),
            "estimate_error": None if errors[0] is None else np.array(errors),
            "estimated_parameters": {name: np.array([row[name] for row in values]) for name in values[0]},
        }

    def _sharing_errors(self) -> AbstractContextManager[None]:
        return shared_errors(self._plant.comm) if self._plant.system.collective else nullcontext()

    def _control(self, seen: Array, t: float, past: Array) -> Array:
        told = self._conditions.schedule.of_law(t)
        if isinstance(self._law, Controller):
            answer, _, outside, broken = self._law._respond(seen, t, told, past)
            self._outside += int(outside[0])
            self.broken.append(int(broken[0]))
        elif self._conditions.schedule.wants_past:
            answer = self._law(seen, t, past=past.copy(), **told)
        else:
            answer = self._law(seen, t, **told)
        u = arguments.finite_array(f"The control at t = {t:g}", answer)
        count = len(self._plant.problem.controls)
        if u.ndim and u.size != count:
            raise InputError(f"The controller returned shape {u.shape}, but the model has {count} controls.")
        return np.broadcast_to(u.ravel(), count).copy()
