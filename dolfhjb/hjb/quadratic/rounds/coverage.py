"""Measure a law's gaps on the reduced model from fresh states, and find the nodes that would close them."""

import sys
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, batches, split_work
from dolfhjb._support.progress import Progress
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.excess import NOTICED, avoidable, breach
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.new_nodes import nodes_of, thinned
from dolfhjb.hjb.quadratic.predictions import call_effort
from dolfhjb.hjb.quadratic.rounds.closed_loops import ClosedLoops, Screening
from dolfhjb.hjb.quadratic.sampling import Sampler, ValidationStates
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import Nodes
from dolfhjb.verification.criteria import FRESH_GAP

# An indicator beyond this range counts as at its end. Its logarithm is rounded to so many digits, so that the
# choice of the suspects does not hang on rounding, which varies with the number of ranks.
_LEAST_INDICATOR, _LARGEST_INDICATOR, _INDICATOR_DIGITS = 1e-6, 1e6, 2
# A round screens at least so many states. Several starts span more space than a single one does.
_LEAST_FOR_ONE_START, _LEAST_FOR_SEVERAL = 32, 96
# A step's work grows as the squared size of the basis. Within this much work, and up to so many states, a
# round screens so many for each start.
_USUAL_WORK, _MOST_USUAL, _STATES_PER_START = 6000, 1500, 64
# After failed rounds, a compiled model may spend this much work, on up to so many states.
_RAISED_WORK, _MOST_RAISED = 100_000, 1000
_VECTORS_PER_STEP = 4  # a step of a path holds about one Hessian by (z, u), widened by so many vectors


class ReducedGaps(NamedTuple):
    """For each state, the closed loop's relative gap: infinite if it diverged, NaN without an optimum."""

    #: After any moves towards their homes.
    states: ValidationStates
    gaps: Array
    #: How many of all the states that were screened each stands for.
    weights: Array
    #: The optimisations that failed, moved states' earlier ones included.
    failures: int
    #: For each state, the least cost that was found, and the nodes of that path which the grid lacks.
    least_costs: Array
    nodes: list[Nodes | None]
    #: For each state, the breach of the limits by that path, and what the closed loop needlessly adds to it.
    least_breaches: Array
    breaches: Array

    @property
    def is_overshot(self) -> Array:
        return self.breaches > 1 - NOTICED

    @property
    def brakes_too_late(self) -> bool:
        """Whether the law needlessly breaks a limit from some state, or is far from optimal there."""
        return bool((self.is_overshot | (self.gaps > tuning.LOST_GAP)).any())

    def losses(self, tolerance: float) -> Array:
        """The gaps, where breaking a limit by its tolerance counts as much as a large one."""
        return self.gaps + FRESH_GAP * tolerance * self.breaches / (1 - NOTICED)

    def typical_gap(self, tolerance: float) -> float:
        """The mean gap with the large ones capped, as those mark jumps of the control. NaN without any."""
        is_solved = ~np.isnan(self.gaps)
        if not is_solved.any():
            return np.nan
        capped = np.minimum(self.losses(tolerance)[is_solved], FRESH_GAP * tolerance)
        return float(np.average(capped, weights=self.weights[is_solved]))


class _Found(NamedTuple):
    """For one state, its entries of ``ReducedGaps``."""

    gap: float = np.nan
    least_cost: float = np.nan
    nodes: Nodes | None = None
    least_breach: float = 0.0
    breach: float = 0.0


class Coverage:
    """Measures the gaps of the law in ``solution``, on the reduced model. All its methods are collective.

    A gap needs an optimum, which is expensive. So cheap closed loops first rank the states by an error
    indicator.
    """

    def __init__(
        self,
        reduced: ReducedModel,
        solution: Solution,
        sampler: Sampler,
        comm: Comm,
        tolerance: float,
    ) -> None:
        self._solution = solution
        self._sampler = sampler
        self._comm = comm
        self._loops = ClosedLoops(reduced, solution, tolerance)
        # A prediction is mostly poor where its own blend is, and that is far quicker to run.
        # But a blend does not hold the rows.
        self._integrator = reduced.integrator
        self._blended = self._loops
        if solution.law.steps and not reduced.integrator.has_rows:
            self._blended = ClosedLoops(reduced, solution._replace(law=ReducedLaw(solution.grid)), tolerance)

    def measure(self, states: ValidationStates, suspects: int, others: int, pulsed: int) -> ReducedGaps:
        """Screen all states, and optimise from some. Their weights make the mean gap an estimate for all.

        Parameters
        ----------
        states : ValidationStates
            The fresh states of a round.
        suspects : int
            How many of the states with the largest indicators get an optimum. Any that breaks a limit gets
            one too.
        others : int
            How many of the remaining states do. Those with larger indicators are the likelier.
        pulsed : int
            So many of the first states also try the pulses of ``ClosedLoops``.
        """
        floors = self._sampler.floors(states)
        costs, indicators, pulses, breaches = self._screen(states, pulsed)
        indicators = indicators / np.maximum(np.abs(np.where(np.isfinite(costs), costs, 0.0)), floors)
        bounded = np.fmin(indicators, _LARGEST_INDICATOR) + _LEAST_INDICATOR
        logarithms = np.round(np.log(bounded), _INDICATOR_DIGITS)
        # Only an optimum tells whether a limit had to be broken, so all those states get one.
        is_broken = breaches > 0
        order = np.lexsort([-logarithms, ~is_broken])
        worst, rest = np.split(order, [suspects + is_broken.sum()])
        sample, shares = _sample(np.exp(logarithms[rest] / 2), others)
        chosen = np.append(worst, rest[sample])
        weights = np.append(np.ones(len(worst)), shares)
        return self.optimise(states.take(chosen), pulses[chosen])._replace(weights=weights)

    def _screen(self, states: ValidationStates, pulsed: int) -> Screening:
        """Under the law itself as far as that is affordable, and else under its blend."""
        z = self._sampler.coordinates(states)
        own = min(len(z), affordable_states(self._solution.law))

        def screened(loops: ClosedLoops, rows: Array) -> list[tuple]:
            def work(mine: range) -> list[tuple]:
                chosen = rows[mine]
                screening = loops.screen(z[chosen], states.firsts[chosen], chosen < pulsed)
                return list(zip(*screening, strict=True))

            return split_work(self._comm, len(rows), work)

        found = screened(self._loops, np.arange(own)) + screened(self._blended, np.arange(own, len(z)))
        return Screening(*map(np.array, zip(*found, strict=True)))

    def recoverable(self, states: ValidationStates) -> ValidationStates:
        """The states, with those from which no control comes to rest moved nearer home. None is left out.

        Only where the law does not come to rest is an optimum sought.
        """
        z = self._sampler.coordinates(states)
        reaches_grid = split_work(
            self._comm, len(z), lambda mine: self._blended.reach_the_grid(z[mine], states.firsts[mine])
        )
        doubtful = np.flatnonzero(np.logical_not(reaches_grid))
        if not len(doubtful):
            return states
        mixes = states.mixes.copy()
        mixes[doubtful] = self.optimise(states.take(doubtful)).states.mixes
        return states._replace(mixes=mixes)

    def optimise(self, states: ValidationStates, pulses: Array | None = None) -> ReducedGaps:
        """The gaps from all these states. ``pulses`` numbers the pulse with which each one's guess begins.

        A state from which no control settles says nothing of the law, so it is moved nearer its home.
        """
        if pulses is None:
            pulses = np.zeros(len(states.firsts), int)
        gaps = np.full(len(pulses), np.nan)
        least_costs = gaps.copy()
        least_breaches = np.zeros(len(gaps))
        breaches = np.zeros(len(gaps))
        nodes: list[Nodes | None] = [None] * len(gaps)
        rows = np.arange(len(gaps))
        failures = 0
        for attempt in range(tuning.RETREATS + 1):
            if attempt:
                states = states.nearer_home(rows)
                pulses = np.zeros_like(pulses)  # they were chosen for the states as they were
            results = self._gaps(states.take(rows), pulses[rows])
            for row, result in zip(rows, results, strict=True):
                gaps[row], least_costs[row], nodes[row], least_breaches[row], breaches[row] = result
            rows = np.flatnonzero(np.isnan(gaps))
            failures += len(rows)
            if not len(rows):
                break
        return ReducedGaps(
            states, gaps, np.ones(len(gaps)), failures, least_costs, nodes, least_breaches, breaches
        )

    def gaps_from(self, earlier: ReducedGaps) -> ReducedGaps:
        """This law's gaps to the optima that were found for another law."""
        states = earlier.states
        z = self._sampler.coordinates(states)
        found = split_work(
            self._comm, len(z), lambda mine: list(self._loops.costs(z[mine], states.firsts[mine]).T)
        )
        costs, breaches = np.transpose(found)
        gaps = _gap(costs, earlier.least_costs, self._sampler.floors(states), earlier.least_breaches)
        # Where this law is clearly cheaper, that optimum was a local one, and its nodes would mislead.
        is_beaten = costs < earlier.least_costs - tuning.UNDERCUT * np.abs(earlier.least_costs)
        is_beaten &= breaches <= earlier.least_breaches
        nodes = [None if beaten else one for one, beaten in zip(earlier.nodes, is_beaten, strict=True)]
        return earlier._replace(gaps=gaps, nodes=nodes, breaches=avoidable(breaches, earlier.least_breaches))

    def _gaps(self, states: ValidationStates, pulses: Array) -> list[_Found]:
        grid = self._solution.grid
        region = self._solution.region
        lengths = self._solution.lengths
        z = self._sampler.coordinates(states)
        floors = self._sampler.floors(states)
        at_once = tuning.ENTRIES_AT_ONCE / (
            lengths.length * (grid.size + len(grid.box) + _VECTORS_PER_STEP) ** 2
        )

        def work(mine: range) -> list[_Found]:
            results = []
            for part in batches(mine, at_once):
                costs, optima = self._loops.optima(z[part], states.firsts[part], pulses[part])
                for (cost, broken), best, floor in zip(costs.T, optima, floors[part], strict=True):
                    if best is None:
                        results.append(_Found())
                        continue
                    # Where no value follows the path, its late nodes are distorted.
                    spoilt = grid.layout.repeats and not best.path.end
                    nodes = nodes_of(best, lengths.span if spoilt else None)
                    least_cost = self._loops.least_cost(best)
                    least_breach = breach(self._integrator, best.path)
                    gap = float(_gap(cost, least_cost, floor, least_breach))
                    new = thinned(grid, nodes, grid.layout, region.value)
                    results.append(
                        _Found(gap, least_cost, new, least_breach, float(avoidable(broken, least_breach)))
                    )
                progress.update()
            return results

        with Progress(self._comm, "optimising from fresh states", unit="batch") as progress:
            results = split_work(self._comm, len(z), work)
        return results


def _gap(cost: Array, least_cost: Array | float, floor: Array, least_breach: Array | float) -> Array:
    """Where a limit cannot be met, the return to it comes before the cost. Only a divergence counts there."""
    gap = np.maximum(cost - least_cost, 0.0) / np.maximum(np.abs(least_cost), floor)
    return np.where(np.isfinite(gap) & (np.asarray(least_breach) > 0), 0.0, gap)


def _sample(odds: Array, count: int) -> tuple[Array, Array]:
    """Systematic sampling, with the number of items that each chosen one stands for."""
    if not (count and len(odds)):
        return np.zeros(0, int), np.zeros(0)
    ends = np.cumsum(odds + odds.mean())  # no item is less than half as likely as the average
    chosen = np.unique(ends.searchsorted((np.arange(count) + 0.5) / count * ends[-1]))
    shares = 1 / (odds + odds.mean())[chosen]
    return chosen, shares * len(odds) / shares.sum()


def affordable_states(law: ReducedLaw) -> int:
    """How many closed loops a round can afford under this law."""
    effort = call_effort(law.steps, law.grid.size)
    return int(tuning.SCREENING_EFFORT / effort) if effort else sys.maxsize


def screened_count(integrator: Integrator, starts: int, failed_rounds: int) -> int:
    """How many fresh states a round runs. They double while the law fails, as far as they are cheap."""
    size = integrator.size
    least = _LEAST_FOR_ONE_START if starts == 1 else _LEAST_FOR_SEVERAL
    usual = max(least, min(_STATES_PER_START * starts, _USUAL_WORK // size**2, _MOST_USUAL))
    if not integrator.system.programs:
        return usual
    most = min(_MOST_RAISED, _RAISED_WORK // size**2)
    return max(usual, min(usual * 2**failed_rounds, most))
