"""Snapshots of fields in the plane as the frames of a GIF."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from dolfhjb._support.arguments import Array
from dolfhjb._support.files import as_path, replacing
from dolfhjb._support.parallel import Comm, on_root
from dolfhjb.errors import InputError
from dolfhjb.io import drawing

_MILLISECONDS = 80  # for which a frame is shown


def require_gif(path: Any, model: Any) -> None:
    if path is None or as_path(path).suffix.lower() != ".gif":
        raise InputError("An animation needs a path that ends in .gif.")
    if hasattr(model, "V"):
        from dolfhjb.io.fields import space_of  # array models need no dolfinx

        if space_of(model).mesh.topology.dim == 2:
            return
    raise InputError("Only a field in the plane can be animated. Use dolfhjb.write_paraview.")


def write(
    points: Array,
    pieces: Array,
    runs: list[drawing.Sampled],
    labels: list[str],
    title: Any,
    path: Any,
    comm: Comm,
) -> Figure:
    """Return the figure of the last frame. A run with fewer snapshots holds its last. Collective."""
    figure = drawing.plane_fields(points, pieces, runs, labels, "t", columns=1)
    drawing.finish(figure, title, None, comm)
    shown = [(run, index) for index in range(len(labels)) for run in runs]

    def frame(canvas: FigureCanvasAgg, number: int) -> Image.Image:
        for panel, (run, index) in zip(figure.axes, shown, strict=False):
            k = min(number, len(run.times) - 1)
            panel.collections[0].set_array(run.values[k, index])
            panel.set_title(f"t = {run.times[k]:.3g}")
        canvas.draw()
        figure.set_layout_engine("none")  # so that the panels keep still
        return Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3].copy())

    def save() -> None:
        canvas = FigureCanvasAgg(figure)
        first, *rest = (frame(canvas, number) for number in range(max(len(run.times) for run in runs)))
        with replacing(path) as stream:
            first.save(stream, "GIF", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)

    on_root(comm, save)
    return figure
