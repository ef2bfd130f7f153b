"""The questions that are put to a release and to the present code alike. The answers can be kept as JSON."""

import inspect

import numpy as np

import dolfhjb

TIMES = [0.0, 0.25, 0.6, 1.75]
#: Multiples of the first start. The last lies outside the grid.
FACTORS = [1.0, 0.6, -0.2, 4.0]
#: One reading every step, with a missing one.
READINGS = [0.7, 0.55, np.nan, 0.3]
#: Users get these from functions, so their constructors are not public.
RESULTS = ["Controller", "OutputFeedback"]
#: The manual does not name these members.
INTERNAL = ["Controller.restored", "Dirichlet.dof_indices", "OutputFeedback.restored"]


def states_near(start):
    """One state for each of ``TIMES``."""
    return np.outer(FACTORS, start) + 0.03 * np.cos(np.arange(len(start)))


def controls_of(law, start, **parameters):
    """The controls of any law of the state, from single calls."""
    return [law(y, t, **parameters).tolist() for y, t in zip(states_near(start), TIMES, strict=True)]


def controller_answers(controller, case):
    states = states_near(case.starts[0])
    return {
        "controls": controls_of(controller, case.starts[0], **case.parameters),
        "batch_controls": controller(states, TIMES, **case.parameters).tolist(),
        "values": controller.value(states, TIMES, **case.parameters).tolist(),
        "settings": [controller.dt, controller.horizon, controller.finite],
    }


def output_feedback_answers(law, case, first_step=0):
    """Feed the law with ``READINGS``. It goes on from its present estimate."""
    sensor_count = len(case.sensors.get("points") or case.sensors["matrix"])
    controls = []
    for step, reading in enumerate(READINGS, first_step):
        controls.append(law(np.full(sensor_count, reading), step * law.dt).tolist())
    return {
        "controls": controls,
        "estimate": law.estimate.tolist(),
        "parameters": list(law.parameters.values()),
    }


def public_interface():
    """The signature of each public name and of each public member of a class, or None where there is none."""
    interface = {}
    for name in dolfhjb.__all__:
        thing = getattr(dolfhjb, name)
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        interface[name] = None if is_error or name in RESULTS else signature_of(thing)
        if inspect.isclass(thing) and not is_error:
            for member in dir(thing):
                if member == "__call__" or not (member.startswith("_") or f"{name}.{member}" in INTERNAL):
                    interface[f"{name}.{member}"] = signature_of(getattr(thing, member))
    return interface


def signature_of(thing):
    """A row for each argument: its name, its kind, and its default as text or None."""
    if not (inspect.isfunction(thing) or inspect.isclass(thing)):
        return None
    arguments = inspect.signature(thing).parameters.values()
    return [[argument.name, argument.kind.name, _default_of(argument)] for argument in arguments]


def _default_of(argument):
    if argument.default is argument.empty:
        return None
    if isinstance(argument.default, int | float | str | tuple | None):
        return repr(argument.default)
    return type(argument.default).__name__  # The repr of other objects may hold an address.
