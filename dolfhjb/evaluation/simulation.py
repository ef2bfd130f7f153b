"""Run a model under any control law."""

from collections.abc import Callable
from typing import Any

from dolfhjb._support import arguments
from dolfhjb.discrete.time_grid import TimeGrid, step_count
from dolfhjb.errors import InputError
from dolfhjb.evaluation.closed_loop import Conditions, Schedule, closed_loop
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import plant_of, states_at
from dolfhjb.models.sensors import Sensors
from dolfhjb.models.terminal import TerminalCost
from dolfhjb.trajectory import Trajectory

_SAME_STEP = 1e-6  # two values of dt that differ by less than this share are the same


def simulate(
    model: ControlledModel,
    controller: Callable[..., Any],
    y0: Any,
    horizon: float,
    *,
    dt: float | None = None,
    substeps: int = 1,
    noise: Any = 0.0,
    seed: int | None = None,
    finite: bool | None = None,
    parameters: Any = None,
    sensors: Sensors | None = None,
) -> Trajectory:
    """Run ``model`` under ``controller``, from t = 0 up to ``horizon``. Collective.

    Parameters
    ----------
    model : ControlledModel
        The plant. It need not be the model that the controller was solved for.
    controller : callable
        Any ``(y, t) -> u``, or a law from ``output_feedback``, which is reset first and gets noisy readings.
        A function that has an argument ``past`` gets the controls sent so far. The model's ``Actuators`` cut
        each control to their rate, and delay it.
    y0 : array of shape (d,)
        The start.
    horizon : float
    dt : float, optional
        The controller is asked so often, and its answer is held meanwhile. By default its own.
    substeps : int
        The steps that the model takes in each ``dt``.
    noise : float or array of shape (d,)
        After each ``dt``, every entry of the state gets Gaussian noise of this standard deviation.
    seed : int, optional
        For that noise, and for that of the sensors.
    finite : bool, optional
        Whether the cost includes the model's ``terminal_cost``. By default, if the run ends at the final
        time of a controller that was solved so.
    parameters : dict or callable, optional
        A number or a function of t for each ``Parameter``, or a function of t that gives them all. They are
        held for each ``dt``. The controller gets those that it takes, but for an output-feedback law's
        ``unknown`` ones. If it has a preview, it gets their coming values too.
    sensors : Sensors, optional
        On this model, for an output-feedback law. By default, the law's own are placed on it.

    Returns
    -------
    Trajectory
    """
    schedule = Schedule(parameters, problem_of(model).parameters, controller)
    dt = setting_of(controller, "dt", dt)
    substeps = arguments.count("substeps", substeps)
    horizon = arguments.positive("horizon", horizon)
    step_count(horizon, dt)
    step_count(horizon, dt / substeps, f"With substeps = {substeps}, horizon")
    plant, start = plant_of(model, "y0", states_at(model, "y0", y0, schedule.of_model(0.0)), horizon, dt)
    if len(start) != 1:
        raise InputError(f"y0 must be one state, but has shape {start.shape}. Simulate each start in turn.")
    terminal = TerminalCost(plant, start, horizon) if is_finite(controller, horizon, finite) else None
    conditions = Conditions.checked(plant, controller, schedule, noise, seed, sensors)
    full = FullModel(plant, TimeGrid(dt, stop=horizon), terminal, substeps=substeps)
    run = closed_loop(full, controller, start[0], conditions)
    if isinstance(controller, Controller) and plant.comm.bcast(run.outside):
        controller._warn_outside(plant.comm)
    return run


def setting_of(controller: Any, name: str, given: Any) -> float:
    """The ``dt`` or ``horizon`` that was given, or else the controller's own."""
    if given is None and not hasattr(controller, name):
        raise InputError(f"This controller has no {name} of its own. Pass {name}=...")
    value = arguments.positive(name, getattr(controller, name) if given is None else given)
    if name != "dt":
        return value
    if isinstance(controller, OutputFeedback) and abs(value / controller.dt - 1) > _SAME_STEP:
        raise InputError(
            f"This law's estimator is made for dt = {controller.dt:g}. For finer steps, pass substeps."
        )
    foresees = isinstance(controller, Controller) and controller._foresees
    if foresees and abs(value / controller.dt - 1) > _SAME_STEP:
        raise InputError(
            f"This law counts its rate, its delay and its preview in steps of dt = {controller.dt:g}. For "
            "finer steps, pass substeps."
        )
    return value


def is_finite(controller: Any, horizon: float, given: Any) -> bool:
    """Whether a run pays the terminal cost: as ``given``, or else if it reaches the law's final time."""
    if given is not None:
        return arguments.flag("finite", given)
    is_ours = isinstance(controller, Controller | OutputFeedback)
    return is_ours and controller.finite and horizon > controller.horizon - controller.dt / 1000
