"""Put the solver's law to the full model: for snapshots, and for the verdict."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import DENSE_LIMIT, Points
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.sampling import Sampler, ValidationStates
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.regulator import Regulator, regulator_if_any
from dolfhjb.hjb.validation.adjoint import linearise
from dolfhjb.hjb.validation.full_runs import FullModel, Settling
from dolfhjb.hjb.validation.verdict import Finding, Rivals, Trial, judge
from dolfhjb.reduction.snapshots import Snapshots


def until_rest(solution: Solution, tolerance: float) -> Settling:
    return Settling(
        tuning.FIRST_LENGTH, solution.lengths.span, tolerance, tuning.AT_REST * solution.region.value
    )


class FullTrials:
    """All its methods are collective."""

    def __init__(self, full: FullModel, reduced: ReducedModel, tolerance: float) -> None:
        self._full, self._reduced, self._tolerance = full, reduced, tolerance
        self._idle = idle_control(full.plant.problem.controls)
        self._regulators: dict[bytes, Regulator | None] = {}

    def fresh_count(self, starts: int) -> int:
        return 2 if self._full.is_large else 8 if starts == 1 else 12

    def snapshots(self, solution: Solution, sampler: Sampler, states: ValidationStates) -> list[Snapshots]:
        full, law = self._full, solution.feedback
        y, firsts, lengths, floors = self._trial(solution, sampler, states)
        values = law.grid.values(law.basis.coordinates(y), firsts * full.dt)[0]
        ceilings = values + 2 * np.maximum(np.abs(values), floors)
        lengths = np.minimum(lengths, solution.lengths.span)
        settling = until_rest(solution, self._tolerance)
        count = self._reduced.snapshots_per_run(max(1, len(y)))

        def work(mine: range) -> list[Snapshots]:
            runs = full.run(
                lambda k, _, y, t: law.controls(y, t),
                y[mine],
                firsts[mine],
                lengths[mine],
                ceilings[mine],
                settling,
                for_adjoint=True,
            )
            return [one.snapshots for one in linearise(full, law, runs, count)]

        return full.split(len(y), solution.lengths.span, work)

    def findings(self, solution: Solution, sampler: Sampler, fresh: ValidationStates) -> list[Finding]:
        """From the given starts, and then from the fresh states."""
        states = ValidationStates(*map(np.concatenate, zip(sampler.given(), fresh, strict=True)))
        settling = until_rest(solution, self._reduced.affordable(self._tolerance))
        if not self._full.is_large:  # a slow instability may take as long to show as the nominal paths do
            settling = settling._replace(least=settling.enough)
        rivals: Rivals = {"no control": lambda y, t: np.tile(self._idle, (len(y), 1))}
        if regulator := self._regulator(solution):
            rivals["clipped LQR"] = regulator
        trial = self._trial(solution, sampler, states)
        count = self._reduced.snapshots_per_run(len(states.firsts))
        return judge(self._full, solution.feedback, rivals, trial, settling, count)

    def _trial(self, solution: Solution, sampler: Sampler, states: ValidationStates) -> Trial:
        lengths = solution.lengths.length - states.firsts
        if self._full.cycle:  # runs end as they settle, and may take far longer than the nominal ones
            lengths = np.full(
                len(lengths),
                solution.lengths.length
                * (2 if solution.lengths.length >= tuning.PATIENT_LENGTH // 4 else 4)
                ** solution.lengths.settled,
            )
        return Trial(sampler.full_states(states), states.firsts, lengths, sampler.floors(states))

    def _regulator(self, solution: Solution) -> Callable[[Array, Array], Array] | None:
        """Clipped LQR about the basis's origin.

        Only a model too large for dense matrices is reduced for it.
        """
        plant, basis = self._full.plant, solution.basis
        if plant.size > DENSE_LIMIT:
            with shared_errors(plant.comm):
                reduced = self._reduced.regulator
            return (lambda y, t: reduced(basis.coordinates(y), t)) if reduced else None
        if (key := basis.origin.tobytes()) not in self._regulators:
            with plant.guard():
                at = Points(basis.origin[None], self._idle[None], np.zeros(1))
                self._regulators[key] = regulator_if_any(plant.system, at, plant.scales)
        return self._regulators[key]
