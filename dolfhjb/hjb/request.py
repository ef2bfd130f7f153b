"""What ``solve`` was asked for, as the methods and controllers share it."""

import pickle
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, SerialComm
from dolfhjb.discrete.horizon import Horizon
from dolfhjb.discrete.time_grid import step_count
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.errors import InputError
from dolfhjb.hjb.fingerprint import differences, fingerprint, probe_states
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.changes.description import Description
from dolfhjb.models.changes.of_plants import describe
from dolfhjb.models.plant import Plant, plant_of
from dolfhjb.models.terminal import TerminalCost

_WHOLE_STEPS = 1e-6  # the relative error up to which a horizon is a whole number of steps


@dataclass(frozen=True, eq=False)
class SolveRequest:
    """The checked arguments of ``solve``.

    Attributes
    ----------
    plant : Plant
        The model, with its stepper and its scales.
    starts : array of shape (n, d)
        Distinct states, each with its tail of parameters.
    dt : float
        The user's time step. The solver's is ``horizon.dt``, which may differ slightly to fill a period.
    horizon : Horizon
        How long the law must run, and whether the model's data repeat.
    """

    plant: Plant
    starts: Array
    dt: float
    horizon: Horizon

    @staticmethod
    def checked(
        model: ControlledModel, starts: Any, dt: Any, horizon: Any, name: str = "starts", finite: Any = False
    ) -> "SolveRequest":
        dt = arguments.positive("dt", dt)
        horizon = arguments.positive("horizon", horizon)
        finite = arguments.flag("finite", finite)
        steps = step_count(horizon, dt)
        if finite and abs(horizon / dt - steps) > _WHOLE_STEPS * steps:
            raise InputError(
                f"With finite=True, horizon must be a whole number of steps, but is {horizon / dt:.6g}. "
                f"Take dt = {horizon / steps!r}."
            )
        plant, starts = plant_of(model, name, starts, horizon, dt)
        plant.try_step(starts, dt)
        # A law holds its limits at the ends of its own steps, so those should be the user's.
        steps_in_time = Horizon.of(plant.problem, dt, horizon, finite, keeps_dt=plant.limits is not None)
        return SolveRequest(plant, starts[:0], dt, steps_in_time).including(starts)

    @property
    def problem(self) -> ControlSetting:
        return self.plant.problem

    @property
    def comm(self) -> Comm:
        return self.plant.comm

    def with_model(self, purpose: str) -> "SolveRequest":
        """This request, unless its model has changed since the solve. Collective."""
        solved = self._solved_model
        _refuse_changes(purpose, solved.changes(self._describe_model, self.comm))
        return self

    @cached_property
    def _solved_model(self) -> Description:
        return self._describe_model()

    def _describe_model(self) -> Description:
        return describe(self.plant, self.starts, self.dt, self.horizon.duration, self.terminal)

    def pickled_model(self) -> bytes | None:
        """None where it holds a mesh, or is of a class that cannot be imported."""
        try:
            return None if self.plant.model._system else pickle.dumps(self.plant.model)
        except (pickle.PicklingError, TypeError, AttributeError):
            return None

    @cached_property
    def fingerprint(self) -> dict[str, Array]:
        """The model as it was when this was first read. Collective."""
        _ = self._solved_model  # cached now, while the model is as it was solved
        found = fingerprint(self.plant, self.starts, self.horizon.duration)
        if self.terminal:
            with self.plant.guard():
                found["terminal_cost"] = self.terminal.values(probe_states(self.plant, self.starts))[:, None]
        return found

    @cached_property
    def terminal(self) -> TerminalCost | None:
        """Collective."""
        return (
            TerminalCost(self.plant, self.starts, self.horizon.duration) if self.horizon.is_finite else None
        )

    def including(self, starts: Array) -> "SolveRequest":
        """The same request with more starts. Repeated ones count once."""
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        distinct = {(start + 0.0).tobytes(): start for start in (*self.starts, *starts)}
        return replace(self, starts=np.array(list(distinct.values())))


@dataclass(frozen=True, eq=False)
class SavedRequest:
    """What a file or a pickle says of a request. It needs no model, and belongs to one process."""

    problem: ControlSetting
    starts: Array
    dt: float
    horizon: Horizon
    fingerprint: dict[str, Array]
    model: bytes | None = None
    comm = SerialComm()

    def with_model(self, purpose: str) -> SolveRequest:
        """Collective."""
        if self.model is None:
            raise InputError(
                f"{purpose} needs the model, which this law is without. Use dolfhjb.load(path, model)."
            )
        request = SolveRequest.checked(
            pickle.loads(self.model),
            self.starts,
            self.dt,
            self.horizon.duration,
            finite=self.horizon.is_finite,
        )
        _refuse_changes(purpose, differences(self.fingerprint, request.fingerprint))
        return request

    def pickled_model(self) -> bytes | None:
        return self.model


def _refuse_changes(purpose: str, changes: str) -> None:
    if changes:
        raise InputError(
            f"The model has changed since the solve, in {changes}, and {purpose} needs it as it was. Undo "
            "that, or solve anew."
        )
