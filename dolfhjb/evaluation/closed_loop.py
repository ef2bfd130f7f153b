"""One run of a plant under a user's law: from the state or from noisy readings, with parameters over time."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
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


class Schedule:
    """The user's ``parameters``: a dict of numbers and functions of t, or a function of t that gives a dict.

    Each belongs to the model or to the law, or to both.
    """

    def __init__(self, given: Any, model: Parameters, law: Any) -> None:
        self._given, self._model = {} if given is None else given, model
        if not callable(law):
            require_arguments("controller", law, "y", "t")
        names = list(self._at(0.0))
        known = law._parameters.names if hasattr(law, "_parameters") else named_arguments(law, names)
        #: Whether the law is a function of the user's that takes the controls sent so far.
        self.wants_past = "past" not in names and bool(named_arguments(law, ["past"]))
        taken = [*known, "past"] if self.wants_past else known
        require_arguments("controller", partial(law, **dict.fromkeys(taken)) if taken else law, "y", "t")
        self._previewed = law._parameters.previewed if hasattr(law, "_parameters") else []
        model.scaled({name: 0.0 for name in names if name not in known}, 1, optional=True)
        self._told = [name for name in known if name in names and name not in getattr(law, "unknown", ())]

    def of_model(self, t: float) -> dict[str, float]:
        return {name: value for name, value in self._at(t).items() if name in self._model.names}

    def of_law(self, t: float) -> dict[str, Any]:
        """One with a preview is a function of time."""
        present = {name: value for name, value in self._at(t).items() if name in self._told}
        return present | {name: partial(self._later, name) for name in self._previewed if name in present}

    def _later(self, name: str, t: float) -> Any:
        value = (self._given(t) if callable(self._given) else self._given)[name]
        return value(t) if callable(value) else value

    def _at(self, t: float) -> dict[str, float]:
        values = self._given(t) if callable(self._given) else self._given
        if not isinstance(values, Mapping):
            raise InputError(
                f"parameters must be a dict, or a function of t that gives one: not {values!r:.80}."
            )
        return {
            name: arguments.number(f"{name} at t = {t:g}", value(t) if callable(value) else value)
            for name, value in values.items()
        }


class Conditions(NamedTuple):
    """What a run meets: its parameters, the deviation of the state's noise, and the sensors of a law."""

    schedule: Schedule
    noise: Array
    seed: Any
    sensors: Sensors | None

    @staticmethod
    def checked(
        plant: Plant, law: Any, schedule: Schedule, noise: Any, seed: Any, sensors: Any
    ) -> "Conditions":
        """Collective."""
        deviation, size = arguments.finite_array("noise", noise), plant.size - len(plant.problem.parameters)
        if deviation.shape not in ((), (size,)) or (deviation < 0).any():
            raise InputError(f"noise must be a standard deviation of zero or more, or {size} of them.")
        entropy = np.random.SeedSequence(
            None if seed is None else arguments.count("seed", seed, least=0)
        ).entropy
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
    """One run up to the time at which the model's grid stops. Collective."""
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
    rounding = 1e-12 * plant.scales.control.min()
    if plant.comm.bcast(not np.allclose(loop.sent, model.box.clip(loop.sent), rtol=1e-6, atol=rounding)):
        message = f"The controller left the model's {model.box!r}. Its controls were applied as they were."
        warn_once(plant.comm, message)
    if isinstance(law, Controller):
        law._warn_of_limits(plant.comm, np.array(loop.broken, int))
    return replace(shared(trajectory, plant), **loop.records())


class _Loop:
    """A user's law of one state as a law of a batch of one, and what happens between its steps.

    Attributes
    ----------
    sent : array of shape (steps, m)
        Its controls, within the actuators' rate.
    broken : list of int
        What a controller has said of its limits.
    """

    def __init__(self, model: FullModel, law: Callable[..., Any], conditions: Conditions) -> None:
        plant = model.plant
        self._actuation = model.actuation
        self._transit = model.actuation.at_start()
        self.sent = np.empty((model.grid.steps_to_stop, len(model.box)))
        self.broken: list[int] = []
        self._plant, self._law, self._conditions, self._outside = plant, law, conditions, 0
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
        sensors, seen = self._conditions.sensors, states[0, : self._size].copy()
        if sensors:
            values = sensors._readings(states, self._transit[:, 0], np.array([t]))[0]
            if k == 0:
                self._lagging = sensors._dynamics(self._actuation.dt)
                self._lagged = values @ self._lagging.steady
            seen, self._lagged = self._lagging.step(self._lagged, values)
            seen += sensors.noise * self._of_sensors.standard_normal(len(seen))
        # The user's law runs under the user's own settings for NumPy's warnings.
        with self._sharing_errors(), np.errstate(**self._numpy_settings):
            u = self._control(seen, t, self.sent[:k])
        # Ranks that step together must hold the same control.
        u = self._plant.comm.bcast(u) if self._plant.system.collective else u
        self._transit = self._actuation.after_sending(self._transit, u[None])
        self.sent[k] = self._transit[0, -1]
        if isinstance(self._law, OutputFeedback):
            estimate = self._law.estimate
            error = (
                np.sqrt(np.mean((estimate - states[0, : self._size]) ** 2))
                if len(estimate) == self._size
                else None
            )
            self._estimates.append((seen, error, self._law.parameters))
        return self._transit[0, 0]

    def disturb(self, parts: Array, times: Array) -> Array:
        partition = self._plant.system.partition
        return partition.part(self._disturbed(partition.whole(parts), times))

    def _disturbed(self, states: Array, times: Array) -> Array:
        noise = self._conditions.noise
        y = states[:, : self._size]
        if (self._size == self._plant.size and not noise.any()) or not np.isfinite(y).all():
            return states
        with self._sharing_errors():
            moved = y + noise * self._of_state.standard_normal(y.shape)
            parameters = self._plant.problem.parameters
            named = self._size + len(parameters.names)
            scheduled = parameters.appended(moved, self._conditions.schedule.of_model(float(times[0])))
            states = np.hstack([scheduled[:, :named], states[:, named:]])
        return self._plant.system.consistent(states) if noise.any() else states

    def records(self) -> dict[str, Any]:
        if not self._estimates:
            return {"outside": self._outside}
        readings, errors, values = zip(*self._estimates, strict=True)
        return {
            "outside": self._law._outside,  # type: ignore[attr-defined]
            "readings": np.array(readings),
            "estimate_error": None if errors[0] is None else np.array(errors),
            "estimated_parameters": {name: np.array([row[name] for row in values]) for name in values[0]},
        }

    def _sharing_errors(self) -> Any:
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
