"""The solver's reduced model, which is renewed until it holds what the full model does."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb._support.progress import log
from dolfhjb.ddp.end_cost import EndCost
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.actuated_step import Memory
from dolfhjb.discrete.adjoint import adjoint
from dolfhjb.discrete.excess import Penalty
from dolfhjb.discrete.rollout import Record, Run, rollout
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb import tuning
from dolfhjb.hjb.budget import Budget
from dolfhjb.hjb.quadratic.reduced_limits import ReducedLimits
from dolfhjb.hjb.regulator import Regulator, regulator_if_any
from dolfhjb.models.full_model import FullModel
from dolfhjb.reduction.basis import MAX_SIZE, WHOLE, Basis
from dolfhjb.reduction.projection import project
from dolfhjb.reduction.reducer import Reducer
from dolfhjb.verification.guide import value_after

_MAX_SAMPLES = 600  # the points at which nonlinear terms are fitted. Up to half come from earlier runs
_LEAST_SNAPSHOTS = 24  # of each run, however many runs there are
_FIRST_SNAPSHOTS = 12  # of each of the first runs, which are short
_FIRST_PULSE_STEPS = tuning.FIRST_LENGTH // 4  # the rest of such a run shows the free response
_FIRST_CEILING = 1e3  # times a usual cost. A first run ends there, so that an unstable one swamps no other
_FIRST_WEIGHT = 0.01  # of runs that no good law would take, and which only give the basis a beginning


class ReducedModel:
    """A basis, typical points in its coordinates, and the system projected on it. Collective.

    The basis is made from snapshots of the full model's states and costates. ``enrich`` renews it whenever
    new runs leave it by more than ``tolerance``, which is a share of their squared size.

    Parameters
    ----------
    accuracy : float
        The solver's, of which paths are optimised to a share.
    lead_ins : list of Run
        With a delay, those that lead from the user's starts to ``starts``. The basis must hold them too.

    Attributes
    ----------
    contact : int
        After this step, no optimal path from the starts newly meets a limit.
    least_price : float
        A lower price in the ``penalty`` was found to let paths break the limits needlessly.
    """

    basis: Basis
    samples: Points
    integrator: Integrator
    limits: ReducedLimits | None = None
    contact = 0
    least_price = 0.0

    def __init__(
        self,
        full: FullModel,
        starts: Array,
        lead_ins: list[Run],
        tolerance: float,
        budget: Budget,
        accuracy: float,
    ) -> None:
        self._lead_ins = lead_ins
        first_cost = full.scales.cost * full.dt * tuning.FIRST_LENGTH
        self.penalty = Penalty(first_cost, tuning.LIMIT_PRICE * first_cost)
        #: Rows of the limits that any basis holds.
        self.met_rows = np.zeros(0, int)
        self._full = full
        self._starts = starts
        self._budget = budget
        self._accuracy = accuracy
        self.tolerance = tolerance
        #: A typical size of the running cost.
        self.cost_scale = full.scales.cost
        self._reducer = Reducer(full.plant.system, full.plant.scales, full.dt, starts.mean(axis=0))
        if full.plant.system.has_constraints and not full.plant.system.affine:
            self._reducer.most = tuning.FIRST_FLOW_BASIS
        self._idle = idle_control(full.plant.problem.controls)

    def begin(self, kind: str | None = None) -> None:
        """From short runs with the controls at rest, and with a pulse of each."""
        self._renew(kind or self._reducer.kinds[0], self._first_runs, None)

    def resume(self, basis: Basis, samples: Points) -> None:
        if vars(self).get("basis") is not basis:
            self.basis = basis
            self.samples = samples
            self._reducer.most = max(self._reducer.most, basis.size)
            self._project()

    def include_starts(self) -> None:
        """Enrich the basis with short runs from the starts, some of which it has not met."""
        self.enrich(self._first_runs)

    def next_kind(self) -> bool:
        """Begin again with another kind of basis, if one is left."""
        kinds = self._reducer.kinds
        later = [] if self.basis.kind == WHOLE else kinds[kinds.index(self.basis.kind) + 1 :]
        if later:
            self.begin(later[0])
        return bool(later)

    @property
    def is_full(self) -> bool:
        """Whether the basis has all the vectors that it may have for now."""
        return self.basis.size >= self._reducer.most

    @property
    def is_expensive(self) -> bool:
        """Whether each iteration on a path forms new matrices that are too large for a plain blend."""
        return self.basis.size > tuning.BLENDING_SIZE and not self._system.linear_quadratic

    def allow_more(self) -> None:
        if self.is_full:
            self._reducer.most = min(round(tuning.BASIS_GROWTH * self._reducer.most), MAX_SIZE)

    def snapshots_per_run(self, runs: int) -> int:
        """Enough for the basis to double."""
        return _LEAST_SNAPSHOTS + (2 * self.basis.size + self._budget.spare_snapshots) // runs

    def enrich(self, runs: list[Snapshots], slack: float = 1.0) -> bool:
        """Take in runs of the full model. Return whether that changed the basis."""
        basis = self.basis
        if basis.kind == WHOLE:
            self._add_samples(runs, basis)
            self._project()
        if basis.size == MAX_SIZE or self.holds(runs, slack):
            return False
        self.renew(runs)
        return True

    def holds(self, runs: list[Snapshots], slack: float = 1.0) -> bool:
        return self._reducer.holds(self.basis, runs, slack * self.tolerance)

    def renew(self, runs: list[Snapshots]) -> None:
        self._renew(self.basis.kind, runs, self.basis)

    def charge(self, penalty: Penalty) -> None:
        """From now on, paths pay this for breaking a limit. Local."""
        self.penalty = self.integrator.penalty = penalty

    def cover(self, batches_of_values: Iterable[Array]) -> bool:
        """Add the rows that points with these values need. Return whether there were any."""
        if not (self.limits and self.limits.cover(batches_of_values)):
            return False
        self.met_rows = self.limits.met
        with self._full.plant.guard():
            self.integrator = self.with_rows(self.limits.rows)
        log(self._full.plant.comm, "the limits have %d rows", len(self.limits.rows))
        return True

    def with_rows(self, rows: Array) -> Integrator:
        """The same model with these rows of the limits. It is collective if the basis is split."""
        integrator = self.limits.with_rows(rows) if self.limits else self.integrator
        integrator.penalty = self.penalty
        return integrator

    def before(self, rows: Array, snapshots: list[Snapshots], count: int) -> list[Snapshots]:
        """Snapshots of the delay before these starts, whose runs have ``snapshots``. Collective."""
        if not self._lead_ins:
            return []
        costates = self._full.partition.whole(np.array([one.costates[0] for one in snapshots]))
        found = adjoint(self._full, [self._lead_ins[i] for i in rows], costates, snapshots=count)
        return [one.snapshots for one in found]

    @cached_property
    def regulator(self) -> Regulator | None:
        """Clipped LQR about the origin. Local."""
        system = self.integrator.system
        return regulator_if_any(
            system, Points(np.zeros((1, system.size)), self._idle[None], np.zeros(1)), system.scales
        )

    @cached_property
    def _first_runs(self) -> list[Snapshots]:
        full = self._full.varied(slack=self._budget.first_slack)
        box = full.box
        sizes = full.scales.control * np.where(box.upper - self._idle >= self._idle - box.lower, 1, -1)
        chosen = spread_out(len(self._starts), self._budget.first_runs)
        starts = self._starts[chosen]
        pulses = box.clip(self._idle + np.vstack([np.zeros((len(starts), len(box))), np.diag(sizes)]))
        starts = np.vstack([starts, starts[[0] * len(box)]])
        ceiling = _FIRST_CEILING * full.scales.cost * full.dt * tuning.FIRST_LENGTH

        def is_late(steps: int, runs: Array, record: Record) -> Array:
            """Without a basis there is no law to return, so a few steps are taken in any case."""
            return np.full(len(runs), steps > 2 and full.deadline.has_passed(full.step_comm))

        def work(mine: range) -> list[Snapshots]:
            def law(k: int, runs: Array, y: Array, t: Array) -> Array:
                return pulses[mine][runs] if k < _FIRST_PULSE_STEPS else self._idle

            runs = rollout(
                full, law, starts[mine], tuning.FIRST_LENGTH, ceilings=ceiling, stop=is_late, keep_tape=True
            )
            costates = np.array([value_after(full, None, run)(full.last_state(run))[1] for run in runs])
            found = adjoint(full, runs, costates, snapshots=_FIRST_SNAPSHOTS)
            return [one.snapshots._replace(weight=_FIRST_WEIGHT) for one in found]

        runs = full.split(len(starts), tuning.FIRST_LENGTH, work)
        if not self._lead_ins:
            return runs
        return runs + full.split(
            len(chosen),
            full.actuation.lead,
            lambda mine: self.before(chosen[mine], [runs[i] for i in mine], _FIRST_SNAPSHOTS),
        )

    def _renew(self, kind: str, runs: list[Snapshots], earlier: Basis | None) -> None:
        self.basis = self._reducer.basis(kind, runs, earlier, self.tolerance)
        self._add_samples(runs, earlier)
        self._project()
        log(self._full.plant.comm, "reduced model: %d vectors, %s", self.basis.size, self.basis.kind)

    def _add_samples(self, runs: list[Snapshots], earlier: Basis | None) -> None:
        split = self.basis.split(self._full.partition)
        parts = [
            Points(split.coordinates(y), u, t + self._full.lead_time)
            for y, u, t in (run.points for run in runs)
        ]
        if earlier:
            matrix, offset = earlier.change_to(self.basis)
            old = spread_out(len(self.samples.t), _MAX_SAMPLES // 2)
            parts.append(
                Points(self.samples.y[old] @ matrix + offset, self.samples.u[old], self.samples.t[old])
            )
        samples = [np.concatenate(part) for part in zip(*parts, strict=True)]
        self.samples = Points(*(part[spread_out(len(part), _MAX_SAMPLES)] for part in samples))

    def _end_cost(self) -> EndCost | None:
        """The terminal cost in the present basis, if the problem has a final time."""
        terminal = self._full.terminal
        if not terminal:
            return None
        if not terminal.system:
            return EndCost(None, terminal.time)
        samples = self.samples._replace(u=np.tile(self._idle, (len(self.samples.t), 1)))
        system = project(terminal.system, self.basis, samples, self._full.plant.scales.control)
        return EndCost(system, terminal.time)

    def _project(self) -> None:
        """Make the integrator and the limits for the present basis and samples."""
        full = self._full
        plant = full.plant
        system = project(plant.system, self.basis, self.samples, plant.scales.control)
        self._system = system
        error = tuning.EXPENSIVE_PATH_ERROR if self.is_expensive else tuning.PATH_ERROR
        end = self._end_cost()
        with shared_errors(plant.comm):
            m = len(full.box)
            memory = Memory(self.basis.origin[-m:], self.basis.vectors[-m:, -m:].diagonal())
            self.integrator = Integrator(
                system, full.dt, end, full.deadline, error * self._accuracy, full.actuation, memory
            )
        if plant.limits:
            self.limits = ReducedLimits(full, self.basis, self.samples, self.integrator, self.met_rows)
            with plant.guard():
                self.integrator = self.with_rows(self.limits.rows)
        self.charge(self.penalty)
        vars(self).pop("regulator", None)


def spread_out(count: int, most: int) -> Array:
    """At most so many of ``count`` indices, evenly."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
