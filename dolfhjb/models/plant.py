"""A full model, checked and ready to be stepped."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import require_arguments
from dolfhjb._support.parallel import Comm, split_work
from dolfhjb.discrete.stepping import Schemes, Step, Stepper
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.limits import Limits
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.errors import BlowUpError, InputError
from dolfhjb.models.base import USER_METHODS, ControlledModel, overrides, problem_of
from dolfhjb.models.checks.trial_calls import try_nearby, try_starts
from dolfhjb.models.given_functions import is_function, state_in, warn_of_dof_order
from dolfhjb.models.limit_rows import limits_of
from dolfhjb.models.measure_scales import measure_scales
from dolfhjb.models.own_step import OwnStep
from dolfhjb.systems.array_system import ArraySystem
from dolfhjb.systems.parametric import ParametricCallbacks, with_parameters


class Plant:
    """The model as simulations and solvers run it: by the user's own ``step`` if there is one."""

    limits: Limits | None = None  # the default is for the pickles of earlier releases

    def __init__(
        self, model: ControlledModel, system: System, scales: Scales, schemes: Schemes, limits: Limits | None
    ) -> None:
        self.limits = limits
        self.model = model
        self.system = system
        self.stepper = Stepper(schemes.dynamics, scales, schemes=schemes)
        self.problem = system.problem
        self.size = system.size
        self.guard = system.guard
        self.scales = scales
        self.has_own_step = overrides(model, "step")

    @property
    def comm(self) -> Comm:
        return self.system.comm

    def step(self, y: Array, u: Array, t: Array, dt: float, slack: float = 1.0) -> Step | OwnStep:
        """From this rank's parts of the states. ``slack`` multiplies the error that is allowed."""
        if not self.has_own_step:
            return self.stepper.step(y, u, t, dt, slack)
        assert isinstance(self.system, ArraySystem)
        return OwnStep(self.system, Points(y, u, t), dt)

    def advance(self, y: Array, u: Array, t: Array, dt: float) -> tuple[Array, Array]:
        """The whole states after ``dt``, and the cost, discounted to ``t``. NaN marks a blow-up."""
        step = self.step(self.system.partition.part(y), u, t, dt)
        return self.system.partition.whole(step.end), step.cost()

    def try_step(self, starts: Array, dt: float) -> None:
        """Name a mistake in the user's own ``step`` before any long work. Collective."""
        if self.has_own_step:
            u = np.tile(idle_control(self.problem.controls), (len(starts), 1))
            with self.guard():
                if np.isnan(self.advance(starts, u, np.zeros(len(starts)), dt)[1]).all():
                    raise InputError(f"{type(self.model).__name__}.step gives NaN at the starts. Mend it.")

    def split(self, count: int, work: Callable[[range], list[Any]]) -> list[Any]:
        """The results of ``work`` on ``count`` items, which the ranks share out if the model is local."""
        return work(range(count)) if self.system.collective else split_work(self.comm, count, work)


def user_states(model: Any, name: str, given: Any, t: Any = 0.0) -> Array:
    """As users give them, without parameters. Collective."""
    problem_of(model)
    if is_function(given):
        given = state_in(model, name, given, t)
    elif model._system is not None:
        warn_of_dof_order(name, given)
    return arguments.states(name, given, None if model._system is None else model._system.size)


def states_at(model: Any, name: str, given: Any, parameters: Any) -> Array:
    """As a plant takes them, with these values of the parameters. Collective."""
    return problem_of(model).parameters.appended(user_states(model, name, given), parameters)


def plant_of(
    model: Any, name: str, starts: Any, horizon: float, dt: float | None = None
) -> tuple[Plant, Array]:
    """Check a model at the user's starts, passed as the argument ``name``. Collective.

    They end in the scaled parameters, if there are any.
    """
    problem_of(model)
    model._refresh()
    problem, system = problem_of(model), model._system
    parameters = problem.parameters
    starts = arguments.states(name, starts, None if system is None else system.size + len(parameters))
    written = [method for method in USER_METHODS if overrides(model, method)]
    for method in written:
        function = parameters.bound(getattr(model, method), dict.fromkeys(parameters.names))
        require_arguments(f"{type(model).__name__}.{method}", function, *USER_METHODS[method])
    if system is None or written:
        # The user's derivatives say nothing of the parameters.
        usable = set(written) - ({"rhs_jacobian", "cost_gradient"} if parameters else set())
        callbacks = ParametricCallbacks(model, problem) if parameters else model
        system = ArraySystem(callbacks, problem, starts.shape[1], usable)
        schemes = Schemes(system)
    else:
        # Kept on the model, so that many short simulations pay for its factorisations once.
        if vars(model).get("_schemes", (None,))[0] is not system:
            parametric = with_parameters(system, problem)
            vars(model)["_schemes"] = system, parametric, Schemes(parametric.for_stepping())
        _, system, schemes = vars(model)["_schemes"]
    with system.guard():
        starts = system.consistent(starts)
        if system.follows_starts:  # a flow's convection is stiff, and absent from the slope at zero
            middle = system.partition.part(starts.mean(axis=0)[None])
            schemes = Schemes(
                schemes.dynamics, Points(middle, idle_control(problem.controls)[None], np.zeros(1))
            )
        points = try_starts(type(model).__name__, system, name, starts, horizon)
        scales = measure_scales(system, starts, dt)
        if isinstance(system, ArraySystem):  # finite element models check their own forms
            try_nearby(type(model).__name__, system, points, horizon)
    limits = limits_of(model, system, starts, scales, horizon)
    return Plant(model, system, scales, schemes, limits), starts


def blow_up(where: str, time: float) -> BlowUpError:
    return BlowUpError(
        f"The dynamics blow up {where}, near t = {time:.4g}: the state, the cost or a limit is not finite. "
        "Check the signs in the model and that it gives no NaN there, or widen the controls, or start "
        "nearer rest."
    )
