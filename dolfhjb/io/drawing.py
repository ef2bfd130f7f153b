"""How arrays become Matplotlib figures and figures become files."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from dolfhjb._support.arguments import Array
from dolfhjb._support.files import as_path, replacing
from dolfhjb._support.parallel import Comm, on_root
from dolfhjb.errors import InputError

# Text properties that keep dollar signs and backslashes as they were typed.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_COLOURS = 10  # in Matplotlib's default cycle
_VORTICITY_RANGE = 3  # its colours end at this many times its root mean square
_MINOR_SIGN = 0.05  # a field counts as having one sign if the other reaches at most this share of it


class Sampled(NamedTuple):
    """A run to draw. ``values`` has shape (times, components, points) for a field, else (times, entries)."""

    name: str
    times: Array
    values: Array


def grid(rows: int, columns: int, width: float, height: float, **sharing: Any) -> tuple[Figure, Any]:
    """A figure of panels, each ``width`` by ``height`` inches."""
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def line_styles() -> Iterator[dict[str, Any]]:
    """Dashes vary with colours, so that curves that coincide all stay visible."""
    for index, dashes in enumerate(itertools.cycle(["-", "--", "-.", ":"])):
        yield {"color": f"C{index % _COLOURS}", "linestyle": dashes}


def legend(panel: Any, labels: Sequence[Any]) -> None:
    # Matplotlib drops an entry whose label begins with an underscore, so the texts are set afterwards.
    box = panel.legend(panel.lines, ["entry"] * len(labels), loc="best")
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=str(label), **PLAIN)


def components(runs: list[Sampled], labels: list[str], clock: str) -> Figure:
    """The entries of a state over time, a panel for each run: as curves if they are few, else as colours."""
    figure, (panels,) = grid(1, len(runs), 6.4 if len(runs) == 1 else 4.4, 4.0, sharey=True)
    colours = _colouring(np.concatenate([run.values for run in runs]))
    image = None
    for panel, (name, times, y) in zip(panels, runs, strict=True):
        if len(y) == 1:
            panel.plot(y[0], marker=".")
            panel.set(xlabel="component", ylabel="y")
        elif len(labels) <= _COLOURS:
            panel.plot(times, y)
            panel.set_xlabel(clock)
            legend(panel, labels)
        else:
            image = panel.pcolormesh(np.arange(len(labels)), times, y, shading="nearest", **colours)
            panel.set(xlabel="component", ylabel=clock)
        panel.set_title(name, **PLAIN)
    if image:
        figure.colorbar(image, ax=list(panels), label="y")
    return figure


def line_fields(points: Array, pieces: Array, runs: list[Sampled], labels: list[str], clock: str) -> Figure:
    """A panel for each component and run, over space and time. A component has one scale in all runs."""
    x = points[:, 0]
    pieces = np.take_along_axis(pieces, np.argsort(x[pieces], axis=1), axis=1)
    pieces = pieces[np.argsort(x[pieces[:, 0]])]
    lives = ~np.isnan(runs[0].values[0][:, pieces[:, 0]])
    is_gap = (x[pieces[1:, 0]] > x[pieces[:-1, 1]]) | (lives[:, 1:] != lives[:, :-1]).any(axis=0)
    intervals = [chain.ravel() for chain in np.split(pieces, np.flatnonzero(is_gap) + 1)]
    if len(runs) == 1:
        figure, rows = grid(1, len(labels), 5.6, 4.0)
        rows = rows.T
    else:
        figure, rows = grid(len(labels), len(runs), 3.4 + 1.2 / len(runs), 3.8, sharey="row")
    for index, (panels, label) in enumerate(zip(rows, labels, strict=True)):
        colours = _colouring(np.concatenate([run.values[:, index] for run in runs]))
        image = None
        for panel, (name, times, values) in zip(panels, runs, strict=True):
            for chain in intervals:
                if np.isnan(values[0, index, chain[0]]):  # off its submesh
                    continue
                if len(times) == 1:
                    panel.plot(x[chain], values[0, index, chain], color="C0")
                else:
                    image = panel.pcolormesh(
                        x[chain], times, values[:, index, chain], shading="gouraud", **colours
                    )
            panel.set_xlabel("x")
            panel.set_title(name, **PLAIN)
            panel.locator_params(axis="x", nbins=5)
        panels[0].set_ylabel(clock if image else label, **PLAIN)
        if image:
            figure.colorbar(image, ax=list(panels)).set_label(label, **PLAIN)
    return figure


def plane_fields(
    points: Array, pieces: Array, runs: list[Sampled], labels: list[str], clock: str, columns: int = 0
) -> Figure:
    """A row of snapshots for each component and run. A component has one scale in all of them."""
    width, height = np.ptp(points, axis=0)
    columns = columns or max(len(run.times) for run in runs)
    shape = float(np.clip(height / width, 0.15, 2.0))
    across = 2.4 * max(1.0, 0.5 / shape)  # a long channel needs wider panels
    size = (across + 0.2 + 1.4 / columns, across * shape + 0.6)
    figure, rows = grid(len(labels) * len(runs), columns, *size, sharex=True, sharey=True)
    for index, (block, label) in enumerate(zip(np.split(rows, len(labels)), labels, strict=True)):
        colours = _colouring(np.concatenate([run.values[:, index] for run in runs]))
        is_absent = np.isnan(runs[0].values[0, index, pieces[:, 0]])
        triangles = Triangulation(points[:, 0], points[:, 1], pieces, mask=is_absent)
        # Thin layers at walls hold far more vorticity than all that one wants to see.
        if label == "vorticity":
            weights = np.abs(np.linalg.det(points[pieces[:, 1:]] - points[pieces[:, :1]]))
            squares = max(
                np.nansum((run.values[:, index] ** 2)[:, pieces].mean(axis=(0, 2)) * weights) for run in runs
            )
            largest = max(-colours["vmin"], colours["vmax"])
            limit = min(_VORTICITY_RANGE * np.sqrt(squares / weights.sum()), largest)
            colours |= {"cmap": "coolwarm", "vmin": -limit, "vmax": limit}
        for panels, (name, times, values) in zip(block, runs, strict=True):
            for panel, time, snapshot in zip(panels, times, values[:, index], strict=False):
                image = panel.tripcolor(triangles, snapshot, shading="gouraud", **colours)
                panel.set(aspect="equal", title=f"{clock} = {time:.4g}" if clock else "")
                panel.margins(0)
            panels[0].set_ylabel(name, **PLAIN)
            for panel in panels[len(times) :]:
                panel.set_axis_off()
        figure.colorbar(image, ax=block.ravel()).set_label(label, **PLAIN)
    return figure


def _colouring(values: Array) -> dict[str, Any]:
    """Fields of both signs get colours that are symmetric about zero."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    largest = max(-low, high)
    if largest == 0 or min(-low, high) > _MINOR_SIGN * largest:
        return {"cmap": "coolwarm", "vmin": -(largest or 1), "vmax": largest or 1, "rasterized": True}
    return {"cmap": "viridis", "vmin": low, "vmax": high, "rasterized": True}


def file_format(path: Any) -> str:
    """The format that the suffix asks for, or PNG where there is none."""
    suffix = "" if path is None else as_path(path).suffix[1:].lower()
    if suffix and suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"A figure cannot be written as .{suffix}. End path in .png, .pdf or .svg.")
    return suffix or "png"


def finish(figure: Figure, title: Any, path: Any, comm: Comm) -> Figure:
    """Add the title, and let rank 0 write the file. Collective."""

    def write() -> None:
        with replacing(path) as stream:
            figure.savefig(stream, format=file_format(path), dpi=150)

    if title is not None:
        figure.suptitle(str(title), **PLAIN)
    if path is not None:
        on_root(comm, write)
    return figure
