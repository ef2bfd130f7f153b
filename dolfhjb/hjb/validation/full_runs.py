"""Closed loops on the full model, side by side, each for as long as it needs."""

import math
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline
from dolfhjb._support.parallel import batches
from dolfhjb._support.partition import SplitVectors
from dolfhjb._support.progress import Progress
from dolfhjb.discrete.stepping import Step
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb import tuning
from dolfhjb.hjb.validation.compiled_plant import CompiledPlant, ScaledStep, compiled_plant, may_compile
from dolfhjb.hjb.validation.settling import endless_cost, has_settled
from dolfhjb.models.own_step import OwnStep
from dolfhjb.models.plant import Plant
from dolfhjb.models.terminal import TerminalCost
from dolfhjb.reduction.snapshots import Snapshots, snapshot_steps

# Numbers that the first steps of a run may hold, so that the adjoint need not take them again.
_KEPT_ENTRIES = 320_000_000
_EXCURSION_STATES, _COMPARED_ENTRIES = 12, 1_000_000
_CHECKED_STEPS = 16  # of each compiled run
# (steps taken, which runs, their states, their times) -> controls
Law = Callable[[int, Array, Array, Array], Array]


class Outcome(Enum):
    """Why a run ended."""

    LENGTH = "it reached its length"
    SETTLED = "its cost settled"
    CEILING = "its cost passed its ceiling"
    BLOW_UP = "it blew up"


class FullRun(NamedTuple):
    """States (n + 1, d), controls (n, m) and each step's own cost, from step ``first`` on."""

    first: int
    y: SplitVectors
    u: Array
    step_costs: Array
    outcome: Outcome
    #: The steps of the batch that it ran in, if they were kept for the adjoint. They hold parts of states.
    steps: Sequence[Step] = ()


class Settling(NamedTuple):
    """A run may end once its cost has settled, by ``has_settled``, and its state has come to rest.

    After ``enough`` steps its state need not, and before ``least`` steps it does not end.
    """

    least: int
    enough: int
    tolerance: float
    floor: float


class FullModel:
    """The plant at the solver's time step. Its runs communicate only if the plant does."""

    def __init__(
        self,
        plant: Plant,
        dt: float,
        cycle: int,
        deadline: Deadline = NEVER,
        terminal: TerminalCost | None = None,
    ) -> None:
        self.terminal = terminal
        self.plant, self.dt, self.cycle, self.deadline = plant, dt, cycle, deadline
        self.decay = float(np.exp(-plant.problem.discount * dt))
        self.is_large = plant.size > tuning.LARGE_MODEL
        self.compiled: CompiledPlant | None = None

    def compile(self, samples: Callable[[], Points]) -> None:
        """Step a small model by compiled kernels from now on, if it can be traced. Collective."""
        if may_compile(self.plant):
            self.compiled = compiled_plant(self.plant, samples(), self.dt)

    def step(self, y: Array, u: Array, t: Array) -> Step | OwnStep | ScaledStep:
        return (self.compiled or self.plant).step(y, u, t, self.dt)

    def split(self, count: int, length: int, work: Callable[[range], list[Any]]) -> list[Any]:
        """The results of ``work`` on ``count`` runs of about ``length`` steps, a few at a time.

        Collective.
        """
        at_once = tuning.FULL_ENTRIES_AT_ONCE / (length * self.plant.size)
        results = self.plant.split(
            count, lambda mine: [one for part in batches(mine, at_once) for one in work(part)]
        )
        self.deadline.check(self.plant.comm)
        return results

    def time_is_up(self) -> bool:
        plant = self.plant
        return (
            self.deadline.passed_anywhere(plant.comm) if plant.system.collective else self.deadline.passed()
        )

    def cost(self, run: FullRun) -> float:
        """With what would follow, if the model's data repeat. Infinite after a blow-up."""
        if run.outcome is Outcome.BLOW_UP:
            return np.inf
        if self.terminal and self.is_over(run):
            return self.sum(run) + self.decay ** len(run.u) * float(self.terminal.values(run.y[-1][None])[0])
        return endless_cost(run.step_costs, self.decay, self.cycle) if self.cycle else self.sum(run)

    def is_over(self, run: FullRun) -> bool:
        """Whether it has reached the final time."""
        return self.terminal is not None and run.first + len(run.u) + 0.5 > self.terminal.time / self.dt

    def sum(self, run: FullRun) -> float:
        return float(self.decay ** np.arange(len(run.u)) @ run.step_costs)

    def without_tails(self, runs: list[FullRun], negligible: Array) -> list[FullRun]:
        """The runs, up to the step from which none has more than ``negligible`` left to pay, or to save."""
        if not all(run.outcome is Outcome.SETTLED and (run.step_costs >= 0).all() for run in runs):
            return runs
        paid = [np.cumsum(self.decay ** np.arange(len(run.u)) * run.step_costs) for run in runs]
        enough = np.array([self.cost(run) for run in runs]) - negligible
        steps = 1 + max(int(np.searchsorted(*pair)) for pair in zip(paid, enough, strict=True))
        return [
            run._replace(y=run.y.head(steps + 1), u=run.u[:steps], step_costs=run.step_costs[:steps])
            for run in runs
        ]

    def snapshots(self, run: FullRun, count: int, costates: list[Array] | None = None) -> Snapshots:
        """``costates`` are the parts of those at ``snapshot_steps``."""
        steps = snapshot_steps(len(run.u), count)
        u = run.u[steps] if len(run.u) else idle_control(self.plant.problem.controls)[None]
        points = Points(run.y.parts_at(steps), u, (run.first + steps) * self.dt)
        return Snapshots(points, np.array(costates) if costates else 0 * points.y)

    def run(
        self,
        law: Law,
        starts: Array,
        firsts: Array | int,
        lengths: Array | int,
        ceilings: Array | float = np.inf,
        settling: Settling | None = None,
        *,
        for_adjoint: bool = False,
    ) -> list[FullRun]:
        """Compiled runs stand only if the model's own code gives the same forces and costs along them.

        Runs ``for_adjoint`` keep their steps, which take several times the memory of their states.
        """
        room = _KEPT_ENTRIES if for_adjoint else 0
        settling = settling if self.cycle else None  # data that never repeat are followed to the end
        firsts, lengths, ceilings = (np.full(len(starts), part) for part in (firsts, lengths, ceilings))
        runs = self._run(law, starts, firsts, lengths, ceilings, settling, room)
        visited = (self.snapshots(run, _CHECKED_STEPS).points for run in runs)
        if self.compiled and not self.compiled.is_confirmed(Points.joined(visited)):
            self.compiled = None
            runs = self._run(law, starts, firsts, lengths, ceilings, settling, room)
        return runs

    def has_returned(
        self, states: SplitVectors, steps: int, distance: float = tuning.RETURN_DISTANCE
    ) -> bool:
        """Whether the state after ``steps`` is close to one that the run had well before, in the same phase.

        A cost alone may lie still while a wave is on its way to the region that it observes.
        """
        partition, phase = self.plant.system.partition, steps % self.cycle
        earlier = range(phase, max(phase + 1, 3 * steps // 4), self.cycle)

        def distances(which: Iterable[int]) -> Array:
            apart = (states.parts_at(which) - states.parts[steps]) / self.plant.scales.state[partition.own]
            return np.sqrt(partition.paired_products(apart, apart))

        nearest = distances(earlier[:: -(1 + len(earlier) * partition.size // _COMPARED_ENTRIES)]).min()
        excursion = distances(snapshot_steps(steps, _EXCURSION_STATES)).max()
        return bool(nearest <= distance * excursion + NEGLIGIBLE)

    def _has_settled(self, states: SplitVectors, costs: Array, settling: Settling) -> bool:
        return has_settled(costs, self.decay, self.cycle, settling.tolerance, settling.floor) and (
            len(costs) >= settling.enough
            or (len(costs) > self.cycle and self.has_returned(states, len(costs)))
        )

    def _run(
        self,
        law: Law,
        starts: Array,
        firsts: Array,
        lengths: Array,
        ceilings: Array,
        settling: Settling | None,
        room: int,
    ) -> list[FullRun]:
        count, controls = len(starts), len(self.plant.problem.controls)
        us, costs = np.empty((count, lengths.max(), controls)), np.empty((count, lengths.max()))
        ceilings = np.minimum(ceilings, np.finfo(float).max)
        partition = self.plant.system.partition
        ys, ends = [SplitVectors(partition, [start]) for start in starts], partition.part(starts)
        kept: list[Step] = []
        outcomes, totals, look = [Outcome.LENGTH] * count, np.zeros(count), settling.least if settling else 0
        runs, y, k, first_steps = np.arange(count), starts, 0, firsts
        with Progress(self.plant.comm, "running the full model") as progress, np.errstate(all="ignore"):
            while len(runs):
                t = (firsts + k) * self.dt
                us[runs, k] = u = law(k, runs, y, t)
                step = self.step(y, u, t)
                costs[runs, k] = cost = step.cost()
                y = step.end
                last, ends = ends, partition.part(y)
                for i, end in zip(runs.tolist(), ends, strict=True):
                    ys[i].parts.append(end)
                if isinstance(step, Step) and len(kept) == k and (room := room - step.entries()) > 0:
                    kept.append(step.converted(partition.part, last, ends))
                totals, k = totals + self.decay**k * cost, k + 1
                going = (totals <= ceilings) & (lengths > k) & (not self.time_is_up())
                settled = []
                if settling and k >= look:
                    look += 1 + look // 8
                    settled = [i for i in runs if self._has_settled(ys[i], costs[i, :k], settling)]
                    going &= ~np.isin(runs, settled)
                progress.update()
                if going.all():
                    continue
                for row, i in enumerate(runs.tolist()):
                    if not math.isfinite(totals[row]):
                        outcomes[i] = Outcome.BLOW_UP
                        ys[i].parts.pop()
                    elif totals[row] > ceilings[row]:
                        outcomes[i] = Outcome.CEILING
                    elif i in settled:
                        outcomes[i] = Outcome.SETTLED
                y, ends, runs = y[going], ends[going], runs[going]
                firsts, lengths, ceilings, totals = (
                    part[going] for part in (firsts, lengths, ceilings, totals)
                )
        beginnings = zip(first_steps.tolist(), ys, strict=True)
        return [
            FullRun(first, y, us[i, : len(y) - 1], costs[i, : len(y) - 1], outcomes[i], kept)
            for i, (first, y) in enumerate(beginnings)
        ]
