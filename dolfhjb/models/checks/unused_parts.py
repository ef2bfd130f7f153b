"""Warn of a state, a control or a terminal cost that has no effect on a solve.

A function ignores an argument if changing that alone changes no bit of the result, which needs no tolerance
and so holds in any units. Most models show every dependence at their starts. The search goes on to other
times and to far states only for what is still missing.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import on_root, warn_once
from dolfhjb.dynamics.box import Box, idle_control
from dolfhjb.dynamics.system import Points, System
from dolfhjb.models.checks.trial_calls import LATEST_TRIAL
from dolfhjb.models.plant import Plant

_ROWS = 32  # of a batch
_NEARBY = 0.1  # of the starts' size: how far the first batch departs from them
_BEYOND_BOX = 0.1  # controls are drawn so far beyond each bound and clipped, so that some lie on it
# The decades on either side of the starts' size that each batch spans. A start of zero tells no units.
_DECADES = (1, 2, 4, 8, 16, 32)
_REPEATS = 16  # of each span, where only trials can find a term that acts at some times or states


def warn_of_unused_parts(plant: Plant, starts: Array, horizon: float, finite: bool = False) -> None:
    """Warn if the dynamics ignore the state or a control, or the cost the state. Collective.

    A model with limits may well ask for the cheapest control that meets them, whatever its state.

    It also warns of a ``terminal_cost`` that a solve without ``finite`` would not use.
    """
    model = plant.model
    system = plant.system
    assembled = system.without_parameters() is model._system
    forms = model._form_contents() if assembled and hasattr(model, "_form_contents") else {}
    dynamics, cost = ("dynamics", "cost") if forms else ("rhs", "running_cost")
    box = system.problem.controls

    def ignored(method: str, function: Callable[..., Array], parts: list[Any]) -> tuple[list[Any], bool]:
        parts = [part for part in parts if method not in forms or part not in forms[method].switched]
        search = partial(_ignored, function, parts, _trials(system, starts, horizon, assembled))
        return search() if system.collective else on_root(plant.comm, search)

    def rhs(y: Array, u: Array, t: Array) -> Array:
        """Without the parameters, which no control moves."""
        return system.force(y, u, t)[:, : system.size - len(system.problem.parameters)]

    free_controls = np.flatnonzero(box.lower < box.upper).tolist()
    missing, steered = ignored(dynamics, rhs, ["y", *free_controls])
    if forms and forms[dynamics].switched:
        steered = True
    missing_in_cost, _ = ignored(cost, system.cost, ["y"])
    uses_terminal_cost = finite and hasattr(model, "terminal_cost")
    stateless = {
        dynamics: "y" in missing and not steered,
        cost: "y" in missing_in_cost and not (uses_terminal_cost or plant.limits),
    }

    name = type(model).__name__
    messages = []
    for method, is_stateless in stateless.items():
        functions = forms[method].stand_ins if method in forms else []
        if functions:
            ignores_state = is_stateless or (method == dynamics and "y" in missing)
            fault = "does not depend on the state, but" if ignores_state else "has a term without y that"
            messages.append(
                f"{name}.{method} {fault} holds the Function {functions[0]!r}, which keeps its values. If "
                "that is meant as the state, use ufl.replace(form, {function: y})."
            )
        elif is_stateless:
            slip = (
                "a number that was assembled or computed beforehand" if method == cost else "a stored state"
            )
            messages.append(
                f"{name}.{method} does not depend on the state. Check that it uses its argument y, not "
                f"{slip}, and that its coefficients are not zero."
            )
    controls = [f"u[{part}]" for part in missing if part != "y"]
    if controls:
        cure = (
            "A control cannot act through a dirichletbc, or where one fixes y: give such a value by "
            "dolfhjb.Dirichlet. Check too that its actuator is not zero."
            if assembled
            else "Check that it uses each column of its argument u, and that controls has no bounds to spare."
        )
        messages.append(f"{name}.{dynamics} does not depend on the control {', '.join(controls)}. {cure}")
    member = inspect.getattr_static(model, "terminal_cost", None)
    if not finite and isinstance(member, FunctionType | MethodType | staticmethod | classmethod | partial):
        messages.append(
            f"{name}.terminal_cost is not used: solve minimises the cost over an infinite horizon. Pass "
            "finite=True to end it at the horizon, or rename the method."
        )
    for message in messages:
        warn_once(plant.comm, message)


def _ignored(
    function: Callable[..., Array], parts: list[Any], trials: Iterator[tuple[Points, Points]]
) -> tuple[list[Any], bool]:
    """Those of ``parts``, "y" or a control's number, that never change the result.

    Also whether the controls change every entry of it, as they do in an integrator such as y' = u.
    """
    steered = np.zeros(1, bool)
    compared = False
    for points, others in trials:
        if not parts:
            break
        try:
            with np.errstate(all="ignore"):
                result = np.array(function(*(part.copy() for part in points)))
                changes = {part: _changes(result, function(*_varied(points, others, part))) for part in parts}
                if "y" in changes and not changes["y"].any():
                    steered = steered | _changes(result, function(points.y, others.u, points.t))
        except Exception:  # the model need not be defined at these points
            continue
        if np.isfinite(result).any():
            compared = True
        parts = [part for part in parts if not changes[part].any()]
    return parts if compared else [], bool(steered.all())


def _varied(points: Points, others: Points, part: Any) -> Points:
    if part == "y":
        return points._replace(y=others.y)
    return points._replace(u=np.where(np.arange(points.u.shape[1]) == part, others.u, points.u))


def _changes(first: Array, second: Array) -> Array:
    """For each entry of a result, whether it differs in any row."""
    return ((first != second) & ~(np.isnan(first) & np.isnan(second))).any(axis=0)


def _trials(
    system: System, starts: Array, horizon: float, assembled: bool
) -> Iterator[tuple[Points, Points]]:
    """Pairs of batches at the same times. What is sought in an assembled model is the same at all times."""
    random = np.random.default_rng(0)
    problem = system.problem
    size = np.abs(starts).max() or 1.0
    span = 0.0
    if problem.time_dependent and not assembled:
        span = problem.period or horizon

    def batch(y: Array, t: Array, reach: Any) -> Points:
        return Points(y, _controls(problem.controls, random, np.broadcast_to(reach, (len(y), 1))), t)

    near = starts[np.arange(2) % len(starts)]
    yield (
        batch(near, np.zeros(2), 1.0),
        batch(near + _NEARBY * size * random.random(near.shape), np.zeros(2), 1.0),
    )
    for decades in np.repeat(_DECADES, 1 if assembled else _REPEATS):
        t = span * random.random(_ROWS)
        if problem.period is None:
            t[::2] *= LATEST_TRIAL ** (random.random(_ROWS // 2) ** 2)
        base = starts[random.integers(len(starts), size=_ROWS)]
        reach = 10 ** random.uniform(-1, 1, (_ROWS, 1))
        reach **= decades
        # A shared offset lets all entries pass a threshold together.
        pair = []
        for _ in range(2):
            shift = random.normal(size=base.shape) + 2 * random.normal(size=reach.shape)
            pair.append(batch(base + size * reach * shift, t, reach))
        yield pair[0], pair[1]


def _controls(box: Box, random: np.random.Generator, reach: Array) -> Array:
    """Admissible controls, some on their bounds. ``reach`` stands in for a bound that is infinite."""
    idle = idle_control(box)
    low = np.where(np.isfinite(box.lower), box.lower, idle - reach)
    high = np.where(np.isfinite(box.upper), box.upper, idle + reach)
    return box.clip(low + (high - low) * random.uniform(-_BEYOND_BOX, 1 + _BEYOND_BOX, low.shape))
