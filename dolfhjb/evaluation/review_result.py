"""What ``review`` has found, as text and as a page."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support import page
from dolfhjb._support.files import replacing
from dolfhjb._support.parallel import Comm, SerialComm, on_root
from dolfhjb.evaluation.margins import LONGEST_DELAY
from dolfhjb.trajectory import Trajectory
from dolfhjb.verification.report import Report, aligned


class PlantResult(NamedTuple):
    """How a law did on one plant.

    Attributes
    ----------
    cost : float
        The mean over the starts. It is infinite if a run blew up.
    offset : float
        How far the runs end from those on the law's own model: the largest difference of a reading, or for a
        law without sensors the root mean square difference of the state.
    limits : dict
        The largest excess of each of the plant's limits, in its own unit.
    oscillates : bool
        Whether a control still swings at the end, more than on the model.
    runs_away : bool
        Whether the running cost of a run keeps growing to its end.
    runs : list of Trajectory
        From each start, unless it blew up.
    """

    cost: float
    offset: float
    limits: dict[str, float]
    oscillates: bool
    runs_away: bool
    runs: list[Trajectory]

    @property
    def ending(self) -> str:
        """How the worst run ends, in words."""
        if math.isinf(self.cost):
            return "blew up"
        if self.runs_away:
            return "runs away"
        return "oscillates" if self.oscillates else "calm"


@dataclass(frozen=True, eq=False)
class Review:
    """The result of ``review``. ``print`` shows it as a table.

    Attributes
    ----------
    gain_margin : (float, float) or None
        The least and the greatest factor on all controls between which the equilibrium stays stable. None for
        a law that has no equilibrium, as it depends on time.
    delay_margin : float or None
        Likewise the longest further delay of all controls, as a time.
    plants : dict
        For each plant by its name, ``cost``, ``offset``, ``limits``, ``oscillates``, ``runs_away`` and
        ``runs``. The first is the law's own model.
    concerns : list of str
        What speaks against running the law. It is empty if nothing does.
    """

    gain_margin: tuple[float, float] | None
    delay_margin: float | None
    plants: dict[str, PlantResult]
    concerns: list[str]
    _notes: list[str]
    _reports: dict[str, Report]
    _comm: Comm = field(default_factory=SerialComm)

    def __str__(self) -> str:
        concerns = [f"- {concern}" for concern in self.concerns]
        return "\n".join([aligned(self._rows()), *self._margins(), self._answer(), *concerns])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        sentences = map(page.paragraph, [*self._margins(), self._answer()])
        return "\n".join([page.table(self._rows()), *sentences, page.bullets(self.concerns)])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_comm": SerialComm()}

    def save(self, path: Any) -> None:
        """Write one HTML page that holds its own figures. Collective."""
        from dolfhjb.io.plots import plot_controls, plot_costs  # Matplotlib is slow to load

        runs = {name: found.runs[0] for name, found in self.plants.items() if found.runs}
        figures = {}
        if runs:
            figures["The controls, and each limit"] = plot_controls(runs)
            figures["The cost"] = plot_costs(runs)

        def write() -> None:
            parts = [page.paragraph(self._answer()), page.bullets(self.concerns)]
            parts += [page.heading("Margins"), *map(page.paragraph, self._margins())]
            parts += [page.heading("Plants"), page.table(self._rows())]
            for title, figure in figures.items():
                parts += [page.heading(f"{title}, from the first start"), page.picture(figure, title)]
            for name, report in self._reports.items():
                parts += [page.heading(f"The verdict on the {name}"), page.table(report.rows)]
                parts += [page.paragraph(report.runs), page.paragraph(report.failure_reason)]
            with replacing(path) as stream:
                stream.write(page.page("May this law run on the plant?", parts).encode(errors="replace"))

        on_root(self._comm, write)

    def _answer(self) -> str:
        if self.concerns:
            return "Look into these before the law runs on the plant:"
        return "Nothing that was tried speaks against running the law."

    def _margins(self) -> list[str]:
        if self.gain_margin is None or self.delay_margin is None:
            return self._notes
        lowest, highest = self.gain_margin
        delay = f"up to a further delay of {self.delay_margin:.3g}"
        if self.delay_margin == math.inf:
            delay = f"for every further delay that was tried, up to {LONGEST_DELAY} steps"
        return [
            f"Gain margin: the equilibrium is stable for factors from {lowest:.3g} to {highest:.3g} on the "
            "controls.",
            f"Delay margin: it is stable {delay}.",
            *self._notes,
        ]

    def _rows(self) -> list[tuple[str, ...]]:
        names = list(dict.fromkeys(name for found in self.plants.values() for name in found.limits))
        own = next(iter(self.plants.values())).cost
        rows = [("plant", "cost", "change", "offset", *(f"excess of {name}" for name in names), "at the end")]
        for plant, found in self.plants.items():
            with np.errstate(all="ignore"):
                change = np.float64(found.cost - own) / abs(own)
            excesses = [f"{found.limits[name]:.3g}" if name in found.limits else "" for name in names]
            shown = f"{change:+.1%}" if abs(change) < 100 else f"{100 * change:+.1e}%"
            rows.append((plant, f"{found.cost:.5g}", shown, f"{found.offset:.3g}", *excesses, found.ending))
        return rows
