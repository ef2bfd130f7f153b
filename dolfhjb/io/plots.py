"""Figures of states, controls and costs. They need no display, and leave pyplot alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.io import animation, drawing
from dolfhjb.models.base import ControlledModel
from dolfhjb.trajectory import Trajectory

_MOST_TIME_LEVELS = 600  # more would be finer than the figure's pixels


def plot_state(
    model: ControlledModel,
    run: Any,
    path: Any = None,
    *,
    t: Any = None,
    snapshots: Any = 4,
    labels: Any = None,
    title: Any = None,
    show: str | None = None,
    animate: bool = False,
) -> Figure:
    """Draw the state: in 1D over space and time, in 2D at a few times, and for arrays over time. Collective.

    Parameters
    ----------
    model : ControlledModel
    run : Trajectory, dict or array
        Runs by label are drawn side by side, with one colour scale. An array is one state, or one for each t.
    path : path, optional
        Where rank 0 writes the figure, in the format that the suffix names.
    t : array, optional
        The times of an array of states.
    snapshots : int or list
        In 2D, a number of evenly spaced times, or the times.
    labels : list of str, optional
        The names of the components.
    title : str, optional
    show : {"components", "speed", "vorticity"}, optional
        For vectors in the plane. One that is part of a mixed space is by default shown by its speed, unless
        ``labels`` name its components.
    animate : bool
        Make the snapshots the frames of a ``.gif`` at ``path``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(model, ControlledModel):
        raise InputError(f"model must be a dolfhjb.ControlledModel, but is {model!r:.80}.")
    if arguments.flag("animate", animate):
        animation.require_gif(path, model)
    else:
        drawing.file_format(path)
    if show not in (None, "components", "speed", "vorticity"):
        raise InputError(f"show must be 'components', 'speed' or 'vorticity', but is {show!r:.80}.")
    size = len(model.points) if hasattr(model, "V") and hasattr(model, "points") else None
    named = run if isinstance(run, Mapping) else {"": run}
    if not named:
        raise InputError("run is an empty dict. Give a trajectory or states for each label.")
    runs = [_timed(str(name), one, t, size) for name, one in named.items()]
    if len({one.values.shape[1] for one in runs}) > 1 or len({len(one.times) == 1 for one in runs}) > 1:
        raise InputError("Runs in one figure need states of one size, and all one state or all several.")
    clock = "t" if t is not None or all(isinstance(one, Trajectory) for one in named.values()) else "step"
    if clock == "step" and any(isinstance(one, Trajectory) for one in named.values()):
        raise InputError("Arrays of states that are drawn beside a trajectory need their times. Pass t=...")
    if size is not None:
        points, pieces, fields, names = _fields(model, runs, list(named.values()), snapshots, labels, show)
        if animate:
            return animation.write(points, pieces, fields, names, title, path, model.comm)
        if points.shape[1] == 1:
            figure = drawing.line_fields(points, pieces, fields, names, clock)
        else:
            is_timed = clock == "t" or len(runs[0].times) > 1
            figure = drawing.plane_fields(points, pieces, fields, names, clock if is_timed else "")
    elif show not in (None, "components"):
        raise InputError(f"Only a vector field in the plane has a {show}. Leave show out.")
    else:
        figure = drawing.components(runs, _labels(labels, runs[0].values.shape[1]), clock)
    return drawing.finish(figure, title, path, model.comm)


def plot_controls(runs: Any, path: Any = None, *, labels: Any = None, title: Any = None) -> Figure:
    """Draw each control over time, and below them each limit with the quantity that it bounds. Collective.

    Parameters
    ----------
    runs : Trajectory, or a dict of them by label
    path : path, optional
        Where rank 0 writes the figure, in the format that the suffix names.
    labels : list of str, optional
        The names of the controls.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    named = _named(runs)
    count = max(run.u.shape[1] for run in named.values())
    limits = list(dict.fromkeys(name for run in named.values() for name in run.limits))
    rows = count + len(limits)
    figure, panels = drawing.grid(rows, 1, 6.4, 4.0 if rows == 1 else 2.2, sharex=True)
    for panel, name in zip(panels[count:, 0], limits, strict=True):
        _draw_limit(panel, name, list(named.values()))
    for index, (panel, label) in enumerate(zip(panels[:count, 0], _labels(labels, count, "u"), strict=True)):
        for style, run in zip(drawing.line_styles(), named.values(), strict=False):
            held = run.u[:, index] if index < run.u.shape[1] else np.full(len(run.u), np.nan)
            panel.plot(run.t, np.append(held, held[-1]), drawstyle="steps-post", **style)
        panel.set_ylabel(label, **drawing.PLAIN)
    panels[-1, 0].set_xlabel("t")
    if isinstance(runs, Mapping):
        drawing.legend(panels[0, 0], list(named))
    return drawing.finish(figure, title, path, next(iter(named.values()))._comm)


def plot_costs(runs: Any, path: Any = None, *, log: bool = False, title: Any = None) -> Figure:
    """Draw the cost gathered up to each time. Collective.

    Parameters
    ----------
    runs : Trajectory, or a dict of them by label
    path : path, optional
        Where rank 0 writes the figure, in the format that the suffix names.
    log : bool
        Use a logarithmic axis.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    named = _named(runs)
    figure, ((panel,),) = drawing.grid(1, 1, 6.4, 4.0)
    for style, run in zip(drawing.line_styles(), named.values(), strict=False):
        panel.plot(run.t, run.cumulative_cost, **style)
    panel.set(xlabel="t", ylabel="discounted cost up to t")
    if log:
        panel.set_yscale("log", nonpositive="mask")
    drawing.legend(panel, [f"{label}: {run.cost:.5g}" for label, run in named.items()])
    return drawing.finish(figure, title, path, next(iter(named.values()))._comm)


def plot_estimates(runs: Any, path: Any = None, *, title: Any = None) -> Figure:
    """Draw the estimate's error over time, and each parameter beside its estimate. Collective.

    Parameters
    ----------
    runs : Trajectory or dict
        From ``simulate`` under output feedback, or such runs by label.
    path : path, optional
        A file for the figure, of the format that its suffix names.
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    named = _named(runs)
    names = list(dict.fromkeys(name for run in named.values() for name in run.estimated_parameters))
    has_errors = all(run.estimate_error is not None for run in named.values())
    if not (has_errors or names):
        raise InputError(
            "Only runs under output_feedback, with states of the law's own size, record its error."
        )
    quantities = [None, *names] if has_errors else [*names]  # None stands for the error of the state
    figure, panels = drawing.grid(len(quantities), 1, 6.4, 2.4 if names else 4.0, sharex=True)
    for panel, name in zip(panels[:, 0], quantities, strict=True):
        for style, run in zip(drawing.line_styles(), named.values(), strict=False):
            values = run.estimate_error if name is None else run.estimated_parameters.get(name)
            panel.plot(run.t[:-1], np.nan * run.t[:-1] if values is None else values, **style)
        known = [run for run in named.values() if name in run.parameters]
        for run in known:
            panel.plot(run.t, run.parameters[str(name)], "k:", drawstyle="steps-post")
        panel.set_ylabel("error of the estimate (rms)" if name is None else name, **drawing.PLAIN)
        panel.set_yscale("log" if name is None else "linear")
        if known or isinstance(runs, Mapping):
            labels = list(named) if isinstance(runs, Mapping) else ["the law's value"]
            drawing.legend(panel, labels + ["true"] * len(known))
    panels[-1, 0].set_xlabel("t")
    return drawing.finish(figure, title, path, next(iter(named.values()))._comm)


def _draw_limit(panel: Any, name: str, runs: list[Trajectory]) -> None:
    """Draw the limited quantity where it is nearest to each bound, or its excess if the bounds vary."""
    has_sides = all(name in run._sides for run in runs if name in run.limits)
    bounds = set()
    for style, run in zip(drawing.line_styles(), runs, strict=False):
        if name in run.limits:
            for bound, values in run._sides[name] if has_sides else [(0.0, run.limits[name])]:
                panel.plot(run.t[1:], values, **style)
                bounds.add(bound)
    lines = [panel.axhline(bound, color="black", linestyle=":", linewidth=1.2) for bound in sorted(bounds)]
    panel.legend(lines[:1], ["limit"], loc="best")
    panel.set_ylabel(name if has_sides else f"{name}: excess", **drawing.PLAIN)


def _timed(name: str, run: Any, t: Any, size: int | None) -> drawing.Sampled:
    y = arguments.states("run", run.y if isinstance(run, Trajectory) else run, size)
    if t is None and isinstance(run, Trajectory):
        t = run.t
    times = np.arange(len(y)) if t is None else arguments.finite_array("t", t).ravel()
    if len(times) != len(y):
        raise InputError(f"t has {len(times)} entries, but there are {len(y)} states. Give a time for each.")
    return drawing.Sampled(name, times, y)


def _fields(
    model: Any, runs: list[drawing.Sampled], given: list[Any], snapshots: Any, labels: Any, show: str | None
) -> tuple[Array, Array, list[drawing.Sampled], list[str]]:
    from dolfhjb.io.fields import function_at, sample, space_of, vector_parts

    on_line = space_of(model).mesh.topology.dim == 1
    is_vector = vector_parts(space_of(model))
    if show is None:
        is_mixed_with_vector = len(is_vector) > 1 and any(is_vector)
        show = "speed" if labels is None and is_mixed_with_vector else "components"
    if show != "components" and not any(is_vector):
        raise InputError(f"Only a vector field in the plane has a {show}. Leave show out.")
    fields = []
    for (name, times, y), run in zip(runs, given, strict=True):
        levels = _levels(times, _MOST_TIME_LEVELS if on_line else snapshots)
        points, pieces, values = sample(model, (function_at(model, y[k], run, k) for k in levels), show)
        fields.append(drawing.Sampled(name, times[levels], values))
    if labels is None and show != "components":
        labels = [
            show if vector else f"part {i}" for i, vector in enumerate(is_vector) if vector or show == "speed"
        ]
    return points, pieces, fields, _labels(labels, values.shape[1])


def _levels(times: Array, snapshots: Any) -> Array:
    """The steps to draw: so many evenly spaced ones, or the nearest to given times."""
    wanted = arguments.finite_array("snapshots", snapshots)
    if wanted.ndim == 0:
        count = min(arguments.count("snapshots (unless it is a list of times)", wanted.item()), len(times))
        return np.linspace(len(times) - 1, 0, count).round().astype(int)[::-1]
    slack = 1e-6 * np.abs(times).max()
    if wanted.size == 0 or wanted.min() < times.min() - slack or wanted.max() > times.max() + slack:
        raise InputError(f"snapshots must be times from {times.min():g} to {times.max():g}, not {snapshots}.")
    return np.abs(times - wanted.reshape(-1, 1)).argmin(axis=1)


def _labels(labels: Any, count: int, letter: str = "y") -> list[str]:
    if labels is None:
        return [letter] if count == 1 else [f"{letter}[{index}]" for index in range(count)]
    names = [str(label) for label in (labels if np.ndim(labels) else [labels])]
    if len(names) != count:
        raise InputError(f"labels has {len(names)} entries, but there are {count} components to name.")
    return names


def _named(runs: Any) -> dict[Any, Trajectory]:
    named = dict(runs) if isinstance(runs, Mapping) else {"total": runs}
    if not named or not all(isinstance(run, Trajectory) for run in named.values()):
        raise InputError(
            "runs must be a result of dolfhjb.simulate, or a dict of them such as "
            f"{{'feedback': run}}, but is {runs!r:.80}."
        )
    return named
