"""Put the solver's law to the full model: for snapshots, and for the verdict."""

import math
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb._support.progress import log
from dolfhjb.discrete.adjoint import Multipliers
from dolfhjb.discrete.rollout import Run, StateFeedback, rollout
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.system import DENSE_LIMIT
from dolfhjb.hjb import tuning
from dolfhjb.hjb.baselines import constant_baselines, regulator_baseline
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.outside_span import moved_outside_span
from dolfhjb.hjb.quadratic.sampling import Sampler, ValidationStates
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.hjb.regulator import Regulator
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.criteria import FRESH_GAP, Origins, report_of
from dolfhjb.verification.foresight import RunningLaw
from dolfhjb.verification.guide import closed_loop_adjoint, guide_law, tracking, value_after
from dolfhjb.verification.hot_spots import hot_spots
from dolfhjb.verification.overshoot import Overshoot, overshoot_of
from dolfhjb.verification.report import Report
from dolfhjb.verification.settling import Settling
from dolfhjb.verification.verdict import Behaviour, Expectation, Measurement, Trials, Verifier

# A previewed parameter changes to a value within this share of its range, about the middle.
_PREVIEWED_RANGE = 0.8
# They keep the random draws of a verdict apart from each other, and from those of its round.
_VERDICT_STREAM, _PREVIEW_STREAM = 1, 2
_SAME_STEP = 1e-9  # the share by which rounding alone may part the solver's time step from the user's


class Verdict(NamedTuple):
    """The report, and what the solver needs in order to act on it.

    Attributes
    ----------
    measurements : list of Measurement
        From the given starts, and then from the ``fresh`` states, which ``sampler`` drew.
    previewed : list of Measurement
        From runs with a previewed change.
    excess : float
        The worst error on the full model, as a multiple of what is aimed at.
    is_off_grid : bool
        Whether a limit holds at the solver's time steps, and is broken at the user's.
    """

    report: Report
    measurements: list[Measurement]
    previewed: list[Measurement]
    sampler: Sampler
    fresh: ValidationStates
    excess: float
    is_off_grid: bool


class _FailedState(NamedTuple):
    state: Array
    first: int
    is_disturbed: bool


def loss(measurement: Measurement, tolerance: float) -> float:
    """Its gap, or a large one if it breaks a limit needlessly."""
    overshoot = measurement.overshoot
    return measurement.gap + (FRESH_GAP * tolerance * overshoot.needless if overshoot.is_avoidable else 0.0)


def until_rest(work: Workspace, solution: Solution, tolerance: float, patience: int) -> Settling:
    """For runs that give snapshots. They show nothing new once the state is at rest."""
    return Settling(
        period=work.horizon.period_steps,
        least=tuning.FIRST_LENGTH,
        patience=patience,
        tolerance=tolerance,
        floor=tuning.AT_REST * solution.region.value,
        return_distance=tuning.RETURN_DISTANCE,
    )


def snapshots_along(full: FullModel, law: Feedback, runs: list[Run], count: int) -> list[Snapshots]:
    """At most ``count`` states of each closed loop, with their costates."""
    ends = [value_after(full, law, run) for run in runs]
    trackings = [tracking(full, law, run) for run in runs]
    multipliers = [_stand_in_multipliers(full, run) for run in runs] if full.around.limits else []
    return [
        one.snapshots for one in closed_loop_adjoint(full, law, runs, trackings, ends, count, multipliers)
    ]


def _stand_in_multipliers(full: FullModel, run: Run) -> Multipliers:
    """They make the limits that a run comes near count in its costates as much as its cost does."""
    checks, excesses = hot_spots(full, run)
    is_near = excesses > -tuning.NEAR_LIMIT
    shares = full.spent(run) / np.maximum(is_near.sum(axis=0), 1)
    return Multipliers(full.of_checks, np.where(is_near, shares, 0.0), checks)


class FullTrials:
    """Chooses the states from which the full model runs the law, and passes them to ``verification``.

    It remembers the states that failed the last verdict, and tries them again. All its methods are
    collective.
    """

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._failed: list[_FailedState] = []
        self._regulators: dict[bytes, Regulator | None] = {}

    def snapshots(self, random: np.random.Generator) -> list[Snapshots]:
        """The states and costates of closed loops from a few fresh states, which test the basis."""
        work = self._work
        full = work.full
        law = work.solution.feedback
        span = work.solution.lengths.span
        sampler = work.sampler()
        fresh = self._fresh_states(sampler, random)
        y = sampler.full_states(fresh)
        values = law.values(y, full.grid.times(fresh.firsts))
        ceilings = values + tuning.SNAPSHOT_OVERRUN * np.maximum(np.abs(values), sampler.floors(fresh))
        steps = np.full(len(y), span)
        if not work.horizon.repeats:
            steps = np.minimum(steps, work.solution.lengths.length - fresh.firsts)
        settling = until_rest(work, work.solution, work.accuracy, span)
        count = work.reduced.snapshots_per_run(len(y))

        def follow(rows: range) -> list[Snapshots]:
            runs = rollout(
                full,
                guide_law(full, law),
                y[rows],
                steps[rows],
                firsts=fresh.firsts[rows],
                ceilings=ceilings[rows],
                stop=settling.stop_rule(full) if work.horizon.repeats else None,
                keep_tape=True,
            )
            return snapshots_along(full, law, runs, count)

        return full.split(len(y), span, follow)

    def verdict(self) -> Verdict:
        """Measure the present law on the full model, and hold it to the criteria.

        It runs from the given starts, from fresh states and from those that failed before. The report also
        takes in the last round's screening. The figures are noted in the solver's state.
        """
        work = self._work
        given = len(work.starts)
        sampler = work.sampler()
        fresh, fresh_states, is_outside = self._verdict_states(sampler)
        every = ValidationStates.joined([sampler.given(), fresh])
        states = np.vstack([work.starts, fresh_states])
        substeps = np.where(np.arange(len(states)) < given, work.budget.substeps, 1)
        trials = Trials(states, every.firsts, sampler.floors(every), substeps)

        measurements = self._measure(trials)
        is_off_grid = self._check_users_steps(measurements)
        names = self._names(sampler, every, is_outside)
        summary = (
            f"The full model ran from {len(states)} states: {given} given and {len(states) - given} fresh. "
            f"Of those, {fresh.disturbed.sum()} followed a disturbance and {is_outside.sum()} left the basis."
        )
        previewed, rows = self._with_preview(trials)
        if previewed:
            summary += f" In {len(previewed)} more runs, a change of the parameters was previewed."
            names += [f"{names[row]}, with a previewed change" for row in rows]

        size = work.full.size - len(work.full.problem.parameters)
        begun = np.vstack([work.request.starts, fresh_states, states[rows]])
        origins = Origins(given, begun[:, :size], names, summary, len(previewed))
        screening = work.state.screening()
        report = report_of(measurements + previewed, origins, screening, work.tolerance, work.limit_names)
        self._remember_failures(measurements[given:], fresh, fresh_states)
        excess = self._note(measurements + previewed)
        return Verdict(report, measurements, previewed, sampler, fresh, excess, is_off_grid)

    def _names(self, sampler: Sampler, states: ValidationStates, is_outside: Array) -> list[str]:
        """Each state in words, for the report. ``is_outside`` has an entry for each of the fresh ones."""
        work = self._work
        given = len(work.starts)
        names = [sampler.describe(states, row) for row in range(len(states.firsts))]
        if work.full.actuation.lead:  # the solver's own starts lie after the delay
            names[:given] = [sampler.describe_start(start) for start in work.request.starts]
        for row in (given + np.flatnonzero(is_outside)).tolist():
            names[row] += " outside the span of the basis"
        return names

    def _remember_failures(
        self, measurements: list[Measurement], fresh: ValidationStates, states: Array
    ) -> None:
        """Keep the worst of the fresh states that have failed, for the next verdict."""
        work = self._work
        gaps = np.array([loss(one, work.tolerance) for one in measurements])
        failed = [row for row in np.argsort(-gaps, kind="stable") if gaps[row] > FRESH_GAP * work.tolerance]
        self._failed = [
            _FailedState(states[row], fresh.firsts[row], fresh.disturbed[row])
            for row in failed[: work.budget.fresh_states]
        ]

    def _check_users_steps(self, measurements: list[Measurement]) -> bool:
        """Put into ``measurements`` any overshoot that is worse at the user's time steps.

        Return whether a limit is needlessly broken there, although it holds at the solver's steps.
        """
        is_off_grid = False
        for row, overshoot in enumerate(self._overshoots_at_users_steps()):
            own = measurements[row].overshoot
            if overshoot.needless > own.needless and own.holds:
                measurements[row] = measurements[row]._replace(overshoot=overshoot)
                is_off_grid |= overshoot.is_avoidable
        return is_off_grid

    def _overshoots_at_users_steps(self) -> list[Overshoot]:
        """From the given starts, if the solver's steps were changed to fill a period. Else none."""
        work = self._work
        request = work.request
        if not work.limit_names or math.isclose(work.full.dt, request.dt, rel_tol=_SAME_STEP):
            return []
        model = FullModel(request.plant, TimeGrid(request.dt), None, work.deadline, is_ahead=True)
        model = model.varied(begins_idle=True)
        steps = max(
            work.horizon.steps,
            work.solution.lengths.span + tuning.OFF_GRID_PERIODS * work.horizon.period_steps,
        )

        def follow(rows: range) -> list[Overshoot]:
            starts = request.starts[rows]
            law = RunningLaw(model, work.solution.feedback, len(starts))
            if model.actuation.lead:
                lead_ins = model.lead_ins(starts)
                law.send_during(lead_ins)
                starts = np.array([model.last_state(run) for run in lead_ins])
            return [overshoot_of(model, run, 0.0, None) for run in rollout(model, law, starts, steps)]

        return model.split(len(request.starts), steps, follow)

    def _measure(self, trials: Trials) -> list[Measurement]:
        """The first trials are the given starts. With a delay, they begin where the user's own runs do."""
        work = self._work
        if not work.full.actuation.delays.any():
            return self._measure_on(work.full, trials)
        given = len(work.starts)
        from_starts = Trials(work.request.starts, *(part[:given] for part in trials[1:]))
        measured = self._measure_on(work.full.varied(begins_idle=True), from_starts)
        return measured + self._measure_on(work.full, Trials(*(part[given:] for part in trials)))

    def _measure_on(self, model: FullModel, trials: Trials) -> list[Measurement]:
        work = self._work
        lengths = work.solution.lengths
        verifier = Verifier(
            model,
            work.horizon,
            Expectation(work.solution.region.value, lengths.span, lengths.length),
            tolerance=work.accuracy,
            snapshots=work.reduced.snapshots_per_run(len(trials.firsts)),
            baseline_margin=0.0 if work.budget.is_thrifty else tuning.BASELINE_MARGIN,
        )
        return verifier.measure(work.guide, self._baselines(), trials)

    def _with_preview(self, trials: Trials) -> tuple[list[Measurement], Array]:
        """Runs from some of the given starts, in which the previewed parameters change. Also their rows.

        The change comes within the preview, so the law knows all that the optimum does.
        """
        work = self._work
        parameters = work.full.problem.parameters
        windows = parameters.preview_steps(work.request.dt) - work.full.actuation.lead
        if not (windows > 0).any():
            return [], np.zeros(0, int)
        random = np.random.default_rng([work.method.seed, work.state.rounds, _PREVIEW_STREAM])
        rows = random.permutation(len(work.starts))[: tuning.PREVIEWED_RUNS]
        later = random.uniform(-_PREVIEWED_RANGE, _PREVIEWED_RANGE, len(windows))
        # Midway between two steps, so that rounding cannot move the change to another step.
        change_steps = np.ceil(tuning.PREVIEWED_CHANGE * windows) - 0.5
        changes = np.where(windows > 0, change_steps, np.inf) * work.full.dt

        def schedule(present: Array, t: Array) -> Array:
            return np.where(t[:, None] > changes, later, present)

        floors = np.full(len(rows), work.solution.region.value)
        chosen = Trials(trials.states[rows], trials.firsts[rows], floors, np.ones(len(rows), int))
        return self._measure_on(work.full.varied(schedule=schedule), chosen), rows

    def _verdict_states(self, sampler: Sampler) -> tuple[ValidationStates, Array, Array]:
        """The fresh states, the same as full states, and which of those leave the span of the basis.

        States that failed the last verdict are among them, or a law could pass by the luck of a new draw.
        """
        work = self._work
        random = np.random.default_rng([work.method.seed, work.state.rounds, _VERDICT_STREAM])
        fresh = self._fresh_states(sampler, random)
        states = sampler.full_states(fresh)
        is_outside = np.zeros(len(states) + len(self._failed), bool)
        # The sampler draws its kinds in cycles of four. The first two of each include a disturbed state, and
        # are moved to where the basis has never been.
        chosen = np.flatnonzero(np.arange(len(states)) % 4 < 2)
        states[chosen], is_outside[chosen] = moved_outside_span(
            work, states[chosen], fresh.firsts[chosen], random
        )
        if not self._failed:
            return fresh, states, is_outside
        earlier, firsts, disturbed = map(np.array, zip(*self._failed, strict=True))
        again = sampler.nearest(earlier, firsts, disturbed)
        return ValidationStates.joined([fresh, again]), np.vstack([states, earlier]), is_outside

    def _note(self, measurements: list[Measurement]) -> float:
        """Keep the figures of a verdict, and return its excess over the aim."""
        work = self._work
        state = work.state
        state.full_runs = len(measurements)
        state.full_gap = max(one.gap for one in measurements)
        state.mismatch = max(one.mismatch for one in measurements[: len(work.starts)])
        figures = (state.full_gap, state.mismatch, state.full_runs)
        log(work.comm, "full model: worst gap %.3g, mismatch %.3g, in %d runs", *figures)
        if any(one.behaviour is Behaviour.GROWING for one in measurements):
            return math.inf
        of_costs = max(state.full_gap, state.mismatch) / (tuning.WORST_GAP_AIMED_AT * work.tolerance)
        return max(of_costs, *(one.overshoot.needless for one in measurements))

    def _fresh_states(self, sampler: Sampler, random: np.random.Generator) -> ValidationStates:
        return self._work.coverage(sampler).recoverable(sampler.draw(self._work.budget.fresh_states, random))

    def _baselines(self) -> dict[str, StateFeedback]:
        work = self._work
        is_convex = work.reduced.integrator.is_linear_quadratic
        baselines = constant_baselines(work.full.plant, work.budget.constant_baselines and not is_convex)
        regulator = self._regulator()
        if regulator:
            baselines["clipped LQR"] = regulator
        return baselines

    def _regulator(self) -> StateFeedback | None:
        """Clipped LQR about the basis's origin. Only a model too large for dense matrices is reduced."""
        plant = self._work.full.plant
        basis = self._work.solution.basis
        if plant.size > DENSE_LIMIT:
            with shared_errors(plant.comm):
                reduced = self._work.reduced.regulator
            split = basis.split(self._work.full.partition)
            return (lambda y, t: reduced(split.coordinates(y), t)) if reduced else None
        key = basis.origin.tobytes()
        if key not in self._regulators:
            self._regulators[key] = regulator_baseline(plant, basis.origin)
        regulator = self._regulators[key]
        return self._work.full.of_whole_states(regulator) if regulator else None
