"""Measure a finished law by what it costs on the full model.

From each state the law runs at least to the horizon, and until its cost and its state have settled. With J
for the cost of that run, and V for the value that the law states there,

    gap = (J - J_best) / max(|J_best|, floor),    mismatch = |J - V| / max(|V|, floor).

J_best is the least cost that anything else reaches from the same state: a baseline, or a descent from the
law's own run. Those count only if they meet the limits as well as the law does. This module only measures,
and ``criteria`` decides what passes.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.excess import breach
from dolfhjb.discrete.horizon import Horizon
from dolfhjb.discrete.rollout import (
    Law,
    Outcome,
    Record,
    Run,
    StateFeedback,
    rollout,
    side_by_side,
)
from dolfhjb.discrete.snapshots import Snapshots, state_snapshots
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.descent import descend
from dolfhjb.verification.foresight import RunningLaw
from dolfhjb.verification.guide import Guide, guide_law, total_cost, value_after
from dolfhjb.verification.overshoot import Overshoot, overshoot_of
from dolfhjb.verification.resolution import unresolved_cost
from dolfhjb.verification.search import Descent, Ending, Goal
from dolfhjb.verification.settling import Settling, cost_grows, cost_has_settled, endless_cost, motion

DESCENT = "a descent from its own controls"

# A run has diverged once its cost exceeds its value by this multiple of the value, or of a typical cost.
_DIVERGED = 10.0
# A state has settled once it returns to within this share of its whole excursion.
_RETURN_DISTANCE = 0.01
# In steps. Settling is judged by the quarters of a run, so each must hold a few.
_SHORTEST_RUN = 16
# A run that does not settle ends here, unless the horizon or the solver's paths are longer.
_LONGEST_RUN = 4096
# The descent ends once a line search gains less than the first share of the tolerance, or than the second
# share of all that was gained before.
_RESOLUTION, _PROGRESS = 0.25, 0.15
# A descent that still gains after so many iterations leaves its gap not measured.
_MAX_ITERATIONS = 20


class Trials(NamedTuple):
    """The states that a law is tried from, one a row.

    Attributes
    ----------
    firsts : array of int
        The step at which each run begins.
    states : array
        If the model ``begins_idle``, they are the user's starts, from before the delay.
    floors : array
        A gap is relative to the least cost, or to this if it is larger.
    substeps : array of int
        Into how many parts the steps of each run are cut, to see that they resolve the model. One skips that.
    """

    states: Array
    firsts: Array
    floors: Array
    substeps: Array


class Expectation(NamedTuple):
    """What the solver expects of a run. It can make runs longer than the horizon, and never shorter.

    Attributes
    ----------
    cost : float
        The size of a typical run's cost.
    settling_steps : int
        The steps in which a run settles.
    length : int
        The steps over which the law was optimised. If the data never repeat, it holds for no more.
    """

    cost: float
    settling_steps: int
    length: int


class Behaviour(Enum):
    """How a run of the law ended. Only a settled one has a known cost over all time."""

    SETTLED = "settled"
    ENDLESS_COST = "went on paying"
    GROWING = "kept growing"
    DIVERGED = "diverged"


class Measurement(NamedTuple):
    """What one run of the law showed.

    Attributes
    ----------
    duration : float
        How long it ran.
    cost : float
        With an estimate of what would follow.
    gap : float
        The share by which it costs more than the best that was found, which was by ``beaten_by``.
    mismatch : float
        The share by which its cost differs from the law's own value.
    unresolved : float
        The share by which finer steps change its cost.
    overshoot : Overshoot
        How far it broke each limit.
    snapshots : Snapshots
        Some of its states with their costates, from which the solver may improve its basis.
    search : Ending
        How the descent ended. Unless it converged, the gap may be larger.
    """

    behaviour: Behaviour
    duration: float
    snapshots: Snapshots
    cost: float = math.inf
    gap: float = math.inf
    beaten_by: str = ""
    mismatch: float = math.inf
    unresolved: float = 0.0
    search: Ending = Ending.CONVERGED
    overshoot: Overshoot = Overshoot()


class _Alternative(NamedTuple):
    """Another run from a trial's state: what it cost, and how far it broke the limits."""

    cost: float
    breach: float


class Verifier:
    """Measures laws on one model.

    Parameters
    ----------
    model : FullModel
        The user's model on a time grid.
    horizon : Horizon
        How long runs must be at least, and whether the model's data repeat.
    expected : Expectation
        The scales of cost and time that the solver has found.
    tolerance : float
        The share of the cost to which runs are followed and gaps are resolved.
    snapshots : int
        How many states of each run are returned with their costates.
    baseline_margin : float
        A baseline is given up once it has cost more than the law, by this multiple of the law's cost.
    """

    def __init__(
        self,
        model: FullModel,
        horizon: Horizon,
        expected: Expectation,
        tolerance: float,
        snapshots: int = 1,
        baseline_margin: float = 2.0,
    ) -> None:
        self._model = model
        self._horizon = horizon
        self._expected = expected
        self._tolerance = tolerance
        self._snapshots = snapshots
        self._baseline_margin = baseline_margin

    def measure(self, law: Guide, baselines: dict[str, StateFeedback], trials: Trials) -> list[Measurement]:
        """Run the law from each trial, search for cheaper runs, and compare them. Collective.

        Parameters
        ----------
        law : Guide
            The law under test. Its gains also steer the search.
        baselines : dict
            Simple laws to compare it with, by the names that a report gives them. They take split states.
        trials : Trials
            Where and when the runs begin.

        Returns
        -------
        list of Measurement
            One for each trial.
        """

        def work(rows: range) -> list[Measurement]:
            with np.errstate(all="ignore"):
                return self._measure(law, baselines, Trials(*(part[rows] for part in trials)))

        length = max(self._horizon.steps, 2 * self._expected.settling_steps)
        return self._model.split(len(trials.firsts), length * (1 + len(baselines)), work)

    def _measure(self, law: Guide, baselines: dict[str, StateFeedback], trials: Trials) -> list[Measurement]:
        """For one batch of trials: the law's runs, then the descents from those, and then the baselines."""
        model = self._model
        lead_ins = model.lead_ins(trials.states) if model.begins_idle and model.actuation.lead else []
        running, values = self._started(law, trials, lead_ins)
        if lead_ins:
            trials = trials._replace(states=np.array([model.last_state(run) for run in lead_ins]))
        runs = rollout(
            model,
            running,
            trials.states,
            self._lengths(trials.firsts),
            firsts=trials.firsts,
            ceilings=np.abs(values) + _DIVERGED * np.maximum(np.abs(values), self._expected.cost),
            stop=self._settling(trials).stop_rule(model) if self._horizon.repeats else None,
            keep_tape=True,
        )
        behaviours = [self._behaviour(run, floor) for run, floor in zip(runs, trials.floors, strict=True)]
        costs = np.array([self._cost(law, run) for run in runs])
        finite = [i for i, behaviour in enumerate(behaviours) if behaviour is not Behaviour.DIVERGED]
        descents = dict(zip(finite, self._descents(law, runs, costs, trials, finite), strict=True))
        runs = [run._replace(tape=()) for run in runs]  # only the descents' adjoints needed that memory
        baseline_runs = self._baseline_runs(law, baselines, trials, runs, costs)

        def measurement(i: int) -> Measurement:
            duration = len(runs[i].u) * model.dt
            if i not in descents:
                snapshots = state_snapshots(model, runs[i], self._snapshots)
                return Measurement(behaviours[i], duration, snapshots)
            others = {DESCENT: _Alternative(costs[i] - descents[i].saving, breach(model, descents[i].run))}
            others |= {name: found[i] for name, found in baseline_runs.items()}
            # Only a search that has converged shows that a limit could not be met.
            is_searched = descents[i].ending is Ending.CONVERGED
            least_breach = min(other.breach for other in others.values()) if is_searched else 0.0
            least = self._comparable(runs[i], costs[i], others)
            if least_breach > 0:  # the return to the limit comes before the cost
                least = {DESCENT: costs[i]}
            winner = min(least, key=least.__getitem__)
            substeps = int(trials.substeps[i])
            unresolved = unresolved_cost(model, law, runs[i], substeps) if substeps > 1 else 0.0
            return Measurement(
                behaviour=behaviours[i],
                duration=duration,
                cost=float(costs[i]),
                gap=float((costs[i] - least[winner]) / max(abs(least[winner]), trials.floors[i])),
                mismatch=float(abs(costs[i] - values[i]) / max(abs(values[i]), trials.floors[i])),
                beaten_by=winner,
                unresolved=unresolved / max(abs(costs[i]), trials.floors[i]),
                search=descents[i].ending,
                snapshots=descents[i].snapshots,
                overshoot=overshoot_of(model, runs[i], least_breach, lead_ins[i] if lead_ins else None),
            )

        return [measurement(i) for i in range(len(runs))]

    def _started(self, law: Guide, trials: Trials, lead_ins: list[Run]) -> tuple[Law, Array]:
        """The law for one rollout from the trials, and its value at the grid's first time of each."""
        model = self._model
        t = model.grid.times(trials.firsts)
        if not (model.actuation.delays.any() or model.schedule):
            return guide_law(model, law), law.expected_costs(trials.states, t)
        running = RunningLaw(model, law, len(t))
        if not model.begins_idle:
            running.foresee(trials.states, trials.firsts)
            return running, running.values(trials.states, t)
        values = running.values(trials.states, t - model.lead_time)
        if lead_ins:
            running.send_during(lead_ins)
            values = np.array(
                [(value - run.cost) / run.end_weight for value, run in zip(values, lead_ins, strict=True)]
            )
        return running, values

    def _comparable(self, own: Run, cost: float, others: dict[str, _Alternative]) -> dict[str, float]:
        """The costs of those ``others`` that break the limits no more than the law's ``own`` run does."""
        if not self._model.around.limits:
            return {name: other.cost for name, other in others.items()}
        own_breach = breach(self._model, own)
        least = {name: other.cost for name, other in others.items() if other.breach <= own_breach}
        # A law may be cheaper than the optimum, by using the limits' tolerance.
        return least | {DESCENT: min(cost, least.get(DESCENT, cost))}

    def _lengths(self, firsts: Array) -> Array:
        """The most steps of each run."""
        if self._horizon.is_finite:
            return self._horizon.steps - firsts
        if not self._horizon.repeats:
            return max(self._horizon.steps, self._expected.length) - firsts
        return np.full(len(firsts), max(self._horizon.steps, 2 * self._expected.length, _LONGEST_RUN))

    def _settling(self, trials: Trials) -> Settling:
        return Settling(
            period=self._horizon.period_steps,
            least=max(self._horizon.steps, _SHORTEST_RUN),
            patience=self._expected.settling_steps,
            tolerance=self._tolerance,
            floor=float(trials.floors.min()),
            return_distance=_RETURN_DISTANCE,
        )

    def _behaviour(self, run: Run, floor: float) -> Behaviour:
        if run.outcome in (Outcome.BLOW_UP, Outcome.CEILING):
            return Behaviour.DIVERGED
        if not self._horizon.repeats:
            return Behaviour.SETTLED
        period = self._horizon.period_steps
        if len(run.u) >= 2 * period and motion(self._model, run.y, period).grows:
            return Behaviour.GROWING
        if cost_has_settled(run.step_costs, self._model.decay, period, self._tolerance, floor):
            return Behaviour.SETTLED
        return Behaviour.GROWING if cost_grows(run.step_costs, self._model.decay) else Behaviour.ENDLESS_COST

    def _cost(self, law: Guide, run: Run) -> float:
        """The cost of a run and of all that follows it. If the data never repeat, the law's value ends it."""
        if run.outcome in (Outcome.BLOW_UP, Outcome.CEILING):
            return math.inf
        if self._horizon.repeats:
            return endless_cost(run.step_costs, self._model.decay, self._horizon.period_steps)
        return total_cost(self._model, run, value_after(self._model, law, run))

    def _descents(
        self, law: Guide, runs: list[Run], costs: Array, trials: Trials, rows: list[int]
    ) -> list[Descent]:
        """The searches for cheaper controls, from these ``rows`` of the runs."""
        resolutions = _RESOLUTION * self._tolerance * np.maximum(np.abs(costs), trials.floors)
        goals = [Goal(value_after(self._model, law, runs[i]), resolutions[i], _PROGRESS) for i in rows]
        return descend(self._model, law, [runs[i] for i in rows], goals, _MAX_ITERATIONS, self._snapshots)

    def _baseline_runs(
        self, law: Guide, baselines: dict[str, StateFeedback], trials: Trials, own: list[Run], costs: Array
    ) -> dict[str, list[_Alternative]]:
        """Each baseline's cost and breach from each state. Both are infinite unless it has settled."""
        if not baselines:
            return {}
        model = self._model
        count = len(costs)
        # One batch holds a run of each baseline from each state.
        which, rows = np.divmod(np.arange(len(baselines) * count), count)
        own_lengths = np.array([len(run.u) for run in own])[rows]
        own_costs = np.where(np.isfinite(costs), costs, -np.inf)[rows]
        settle = self._settling(trials).stop_rule(model)

        def has_lost(steps: int, runs: Array, record: Record) -> Array:
            return (steps >= own_lengths[runs]) & (record.costs[runs] > own_costs[runs])

        def stop(steps: int, runs: Array, record: Record) -> Array:
            return has_lost(steps, runs, record) | settle(steps, runs, record)

        # A baseline may have to pay before it earns.
        spent = np.array([model.spent(run) for run in own])
        margins = self._baseline_margin * np.maximum(spent, self._expected.cost)
        runs = rollout(
            model.rough(),
            side_by_side(list(baselines.values()), which),
            trials.states[rows],
            self._lengths(trials.firsts)[rows],
            firsts=trials.firsts[rows],
            ceilings=np.maximum(own_costs, spent[rows]) + margins[rows],
            stop=stop if self._horizon.repeats else None,
        )
        found = []
        for run, floor in zip(runs, trials.floors[rows], strict=True):
            if self._behaviour(run, floor) is Behaviour.SETTLED:
                found.append(_Alternative(self._cost(law, run), breach(model, run, allowed=0.0)))
            else:
                found.append(_Alternative(math.inf, math.inf))
        return {name: found[i * count : (i + 1) * count] for i, name in enumerate(baselines)}
