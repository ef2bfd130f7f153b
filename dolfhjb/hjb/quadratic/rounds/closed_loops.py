"""Closed loops on the reduced system. They are cheap, so many are run to find the few worth optimising."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches
from dolfhjb.ddp.descent import Optimum, optimise
from dolfhjb.ddp.end_cost import EndCost
from dolfhjb.discrete.excess import NOTICED, breach
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.discrete.rollout import Record, Run, feedback_law, rollout
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import value_near
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.rounds.branches import runs_on_other_branches
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.verification.settling import cost_has_settled, endless_cost

# A run has merged with the grid once it is close to the nodes at so many looks in a row.
_STEPS_BETWEEN_LOOKS, _CLOSE_LOOKS = 8, 2
# Screening can do with steps that have this multiple of the usual error.
_SLACK = 10.0
# It needs the rest of a run only as well as the whole. So it may merge at this share of the start's bound.
_SCREENED_SHARE = 0.3
# The discount widens the distance for merging, as later errors count less. These floors on its factor bound
# that widening, for the bound at the present state and for the one from the start.
_LEAST_WEIGHT, _LEAST_SCREENED_WEIGHT = 0.1, 1e-6
# Optimising moves the end of a path. Its value still holds within this multiple of the distance for merging.
_END_SLACK = 3
# A path whose end has moved further is continued and optimised anew, so many times.
_CONTINUATIONS = 2
# The grid explains a run where its value is right to one part in so many of the tolerance.
_EXPLAINED_PARTS = 10
# Each control adds four pulses, so with more controls than this there are none.
_MOST_PULSED_CONTROLS = 2
# A pulse is this multiple of the range that the law's controls have, at about so many of its nodes.
_PULSE_HEIGHT, _PULSE_NODES = 2, 500


class Screening(NamedTuple):
    """For each state: its closed loop's cost, an indicator of its error, the best pulse, and its breach."""

    costs: Array
    indicators: Array
    #: The number of the pulse after which the run was cheapest.
    detours: Array
    breaches: Array


class ClosedLoops:
    """Runs the law of ``solution`` on the reduced model, and optimises from those runs. Local.

    A run ends early once it has merged with the grid, whose value then stands for the rest of its cost. As a
    multistart, a run may begin with a pulse, which holds a strong control for a while before the law takes
    over. Pulses are given by their numbers, and number 0 is none.

    Its methods take states ``z``, one a row, and the steps ``firsts`` at which their runs begin.
    """

    def __init__(self, reduced: ReducedModel, solution: Solution, tolerance: float) -> None:
        self._reduced = reduced
        self._integrator = reduced.integrator
        self._solution = solution
        self._law = solution.law
        self._grid = solution.grid
        self._lengths = solution.lengths
        self._typical = solution.region.value
        self._tolerance = tolerance
        self._slack = 1.0 if self._integrator.limits else _SLACK
        self._held, self._held_steps = self._pulses()

    def _pulses(self) -> tuple[Array, Array]:
        """The control of each pulse, and the steps for which it is held."""
        box = self._integrator.box
        grid = self._grid
        none = np.zeros((1, len(box)))
        is_affordable = grid.size <= tuning.PULSES_UP_TO and len(box) <= _MOST_PULSED_CONTROLS
        if not is_affordable or self._integrator.is_linear_quadratic:
            return none, np.zeros(1, int)
        nodes = grid.nodes.take(slice(None, None, 1 + len(grid.nodes.step) // _PULSE_NODES))
        times = nodes.step * grid.layout.dt
        used = ReducedLaw(grid).controls(np.ascontiguousarray(nodes.state), times)[0]
        swing = np.diag(np.ptp(used, axis=0))
        controls = box.clip(np.median(used, axis=0) + _PULSE_HEIGHT * np.vstack([swing, -swing]))
        held = np.vstack([none, controls.repeat(len(tuning.PULSE_STEPS), axis=0)])
        return held, np.append(0, np.tile(tuning.PULSE_STEPS, len(controls)))

    def screen(self, z: Array, firsts: Array, pulsed: Array) -> Screening:
        """Run the law from each state, and after each pulse too where ``pulsed`` is true.

        The error indicator is how far the cost is from the law's value, or how much a pulse or another branch
        saves.
        """
        rows, pulses = np.nonzero(pulsed[:, None] | (self._held_steps == 0))
        at_once = tuning.ENTRIES_AT_ONCE / (self._lengths.length * len(self._integrator.system.sizes))
        totals, breaches = np.hstack(
            [
                self.costs(z[rows[part]], firsts[rows[part]], pulses[part], self._slack)
                for part in batches(range(len(rows)), at_once)
            ]
        )
        costs = np.full((len(z), len(self._held_steps)), np.inf)
        costs[rows, pulses] = np.where((pulses > 0) & (breaches > 0), np.inf, totals)
        expected = self._law.values(z, firsts * self._integrator.dt)[0]
        with np.errstate(invalid="ignore"):
            indicators = np.fmax(np.abs(costs[:, 0] - expected), costs[:, 0] - costs.min(axis=1))
        for row, run in self._other_branches(z, firsts, costs[:, 0]).items():
            indicators[row] = max(indicators[row], costs[row, 0] - self._integrator.merit(run))
        return Screening(costs[:, 0], indicators, costs.argmin(axis=1), breaches[pulses == 0])

    def costs(self, z: Array, firsts: Array, pulses: Array | int = 0, slack: float = 1.0) -> Array:
        """The totals of ``_paths`` and their breaches, as two rows. They need no Hessians of the value."""
        runs, have_merged = self._runs(z, firsts, np.broadcast_to(pulses, firsts.shape), slack)
        totals = np.array(
            [run.cost if merged else self._total(run) for run, merged in zip(runs, have_merged, strict=True)]
        )
        merged_runs = list(compress(runs, have_merged))
        if merged_runs:
            ends = np.array([run.y[-1] for run in merged_runs])
            times = self._integrator.dt * np.array([run.first + len(run.u) for run in merged_runs])
            totals[have_merged] += [run.end_weight for run in merged_runs] * self._law.values(ends, times)[0]
        return np.array([totals, [breach(self._integrator, run) for run in runs]])

    def reach_the_grid(self, z: Array, firsts: Array) -> list[bool]:
        """Whether each closed loop ends where its further cost is known."""
        return [path.end is not None for path in self._paths(z, firsts, np.zeros_like(firsts), _SLACK)]

    def optima(self, z: Array, firsts: Array, pulses: Array) -> tuple[Array, list[Optimum | None]]:
        """The result of ``costs``, and the optimal paths. None where none was found that comes to rest."""
        guesses = self._paths(z, firsts, np.zeros_like(pulses))
        costs = np.array([self._total(path) for path in guesses])
        breaches = [breach(self._integrator, path) for path in guesses]
        other = np.flatnonzero(pulses).tolist()
        for i, path in zip(other, self._paths(z[other], firsts[other], pulses[other]), strict=True):
            guesses[i] = path
        for i, path in self._other_branches(z, firsts, costs).items():
            guesses[i] = min(guesses[i], path, key=self._integrator.merit)
        optima = self._optimised([self._unexplained(path) for path in guesses])
        regulator = self._reduced.regulator
        lost = [i for i, one in enumerate(optima) if one is None]
        if regulator and lost:  # the law may have led into a trap
            lengths = self._length(firsts[lost])
            of_regulator = rollout(
                self._integrator, feedback_law(regulator), z[lost], lengths, firsts=firsts[lost]
            )
            for i, optimum in zip(lost, self._optimised(of_regulator), strict=True):
                optima[i] = optimum
        return np.array([costs, breaches]), optima

    def least_cost(self, optimum: Optimum) -> float:
        """With all that follows its path, so that it can be compared with the cost of a closed loop."""
        return float(optimum.models.value[0]) if self._lacks_end(optimum.path) else optimum.cost

    def _total(self, run: Run) -> float:
        if run.is_finite and self._lacks_end(run):
            return endless_cost(run.step_costs, self._integrator.decay, self._grid.layout.cycle)
        return run.total

    def _lacks_end(self, run: Run) -> bool:
        """Whether its cost goes on after it, and no value stands for that."""
        return run.end is None and self._grid.layout.repeats and self._integrator.decay < 1

    def _other_branches(self, z: Array, firsts: Array, costs: Array) -> dict[int, Run]:
        if self._integrator.is_linear_quadratic:
            return {}
        return runs_on_other_branches(self._integrator.rougher(self._slack), self._solution, z, firsts, costs)

    def _optimised(self, guesses: list[Run]) -> list[Optimum | None]:
        """A path whose end moves to where the grid's value does not hold is continued and optimised anew."""
        guesses = [guess._replace(end=guess.end or self._integrator.end) for guess in guesses]
        optima = optimise(self._integrator, guesses)
        for attempt in reversed(range(_CONTINUATIONS + 1)):
            astray = {i: one.path for i, one in enumerate(optima) if one and not self._end_holds(one.path)}
            longer: list[Optimum | None] = [None] * len(astray)
            if astray and attempt:
                longer = optimise(self._integrator, self._continued(list(astray.values())))
            for i, optimum in zip(astray, longer, strict=True):
                optima[i] = optimum
        return [one if one and one.converged and self._settles(one.path) else None for one in optima]

    def _settles(self, path: Run) -> bool:
        layout = self._grid.layout
        costs = path.step_costs[: max(self._lengths.span, int(tuning.TRUSTED_SHARE * len(path.u)))]
        if path.end or not layout.repeats or not self._lengths.settled:
            return True
        return cost_has_settled(
            costs, self._integrator.decay, layout.cycle, np.sqrt(self._tolerance), self._typical
        )

    def _end_holds(self, path: Run) -> bool:
        """Whether the quadratic that ends an optimised path still agrees with the grid's value there."""
        if not isinstance(path.end, Quadratic):
            return True
        z = path.y[-1:]
        t = np.array([(path.first + len(path.u)) * self._integrator.dt])
        moved = np.sum(((z[0] - path.end.centre) @ self._grid.layout.metric) ** 2)
        error = abs(path.end.at(z[0]).value - self._law.values(z, t)[0][0])
        distance = min(moved, self._grid.distances(z, t)[0] ** 2)
        return bool(max(distance, error) < _END_SLACK * self._merging_distance(z, t, len(path.u))[0])

    def _merging_distance(self, z: Array, t: Array, steps: int) -> Array:
        """The squared distance from the nodes within which their value may end a run of so many steps."""
        size = np.abs(self._law.values(z, t)[0]) + tuning.AT_REST * self._typical
        return tuning.MERGED * size / max(self._integrator.decay ** (steps / 2), _LEAST_WEIGHT)

    def _unexplained(self, path: Run) -> Run:
        """The part of a closed loop that is worth optimising. After it, the value is what the run costs."""
        if not path.is_finite:
            return path
        integrator = self._integrator
        steps = np.arange(len(path.u))
        times = (path.first + np.append(steps, len(steps))) * integrator.dt
        values = self._law.values(path.y, times)[0]
        if isinstance(path.end, EndCost):
            values[-1] = path.end.at(path.y[-1]).value
        if (
            path.end is None
            and self._grid.layout.repeats
            and self._grid.distances(path.y[-1:], times[-1:])[0] ** 2 > tuning.MERGED * self._typical
        ):
            return path
        errors = np.abs(integrator.to_go(path.step_costs, values[-1]) - values[:-1])
        sizes = (
            np.abs(values[:-1]) + np.sqrt(tuning.AT_REST) * abs(values[0]) + tuning.AT_REST * self._typical
        )
        is_unexplained = errors > self._tolerance / _EXPLAINED_PARTS * sizes
        if integrator.limits:
            is_unexplained |= (path.excesses > NOTICED * integrator.checks.tolerance).any(axis=1)
        cut = steps[is_unexplained].max(initial=0) + _STEPS_BETWEEN_LOOKS
        if cut >= len(steps):
            return path
        return Run(
            path.first, path.y[: cut + 1], path.u[:cut], end=value_near(self._law, path.y[cut], times[cut])
        )

    def _continued(self, paths: list[Run]) -> list[Run]:
        """Each path, followed by the closed loop from its end."""
        ends = np.array([path.y[-1] for path in paths])
        firsts = np.array([path.first + len(path.u) for path in paths])
        return [
            rest._replace(first=path.first, y=np.vstack([path.y[:-1], rest.y]), u=np.vstack([path.u, rest.u]))
            for path, rest in zip(paths, self._paths(ends, firsts, np.zeros_like(firsts)), strict=True)
        ]

    def _length(self, first: Array) -> Array:
        if self._grid.layout.repeats:
            return np.full(len(first), self._lengths.length)
        return self._lengths.length - first

    def _paths(self, starts: Array, firsts: Array, pulses: Array, slack: float = 1.0) -> list[Run]:
        """The runs from these states, each with the value that follows it."""
        runs, have_merged = self._runs(starts, firsts, pulses, slack)
        for i in np.flatnonzero(have_merged):
            end_time = (runs[i].first + len(runs[i].u)) * self._integrator.dt
            runs[i] = runs[i]._replace(end=value_near(self._law, runs[i].y[-1], end_time))
        return runs

    def _runs(self, starts: Array, firsts: Array, pulses: Array, slack: float) -> tuple[list[Run], Array]:
        """Run from each state to the full length, unless it has kept close to the grid for a while.

        Returns the runs, and which of them have so merged with the grid.
        """
        if not len(starts):
            return [], np.zeros(0, bool)
        integrator = self._integrator
        grid = self._grid
        held = self._held[pulses]
        held_steps = self._held_steps[pulses]
        lengths = self._length(firsts)
        first_times = firsts * integrator.dt
        floors = np.zeros(len(starts))
        if slack > 1:
            floors = _SCREENED_SHARE * tuning.MERGED * np.abs(self._law.values(starts, first_times)[0])
        farthest = tuning.DIVERGED * np.maximum(grid.layout.radius, grid.distances(starts, first_times))
        looks_close = np.zeros(len(starts), int)
        diverged = np.zeros(len(starts), bool)

        def steer(k: int, runs: Array, z: Array, t: Array) -> Array:
            u, distance = self._law.controls(z, t)
            free = held_steps[runs] <= k
            if (k + 1) % _STEPS_BETWEEN_LOOKS == 0:
                # The later a run merges, the less the error of that counts in its cost.
                weight = max(integrator.decay ** (1.5 * k), _LEAST_SCREENED_WEIGHT)
                bound = np.maximum(self._merging_distance(z, t, k), floors[runs] / weight)
                close = free & (distance**2 < bound)
                looks_close[runs] = np.where(close, looks_close[runs] + 1, 0)
            diverged[runs] = distance > farthest[runs]
            return np.where(free[:, None], u, held[runs])

        def stop(steps: int, runs: Array, record: Record) -> Array:
            has_met_limits = firsts[runs] + steps >= self._reduced.contact
            # A law that keeps breaking a limit never comes close, and its calls are slow.
            is_overdue = integrator.has_rows and grid.layout.repeats and steps >= 2 * self._lengths.span
            return ((looks_close[runs] >= _CLOSE_LOOKS) & has_met_limits) | diverged[runs] | is_overdue

        paths = rollout(integrator.rougher(slack), steer, starts, lengths, firsts=firsts, stop=stop)
        have_merged = np.zeros(len(paths), bool)
        for i, path in enumerate(paths):
            if diverged[i]:
                paths[i] = path._replace(cost=np.inf)
            elif path.is_finite and len(path.u) < lengths[i]:
                have_merged[i] = True
            elif path.is_finite:
                paths[i] = path._replace(end=integrator.end)
        return paths, have_merged
