"""Nominal trajectories: the optimal paths of the reduced model from the given starts, at one length."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, batches, split_work
from dolfhjb.ddp.descent import Optimum, optimise
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.excess import Penalty, breach
from dolfhjb.discrete.rollout import Run, StateFeedback, feedback_law, rollout
from dolfhjb.dynamics.box import bounded, idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.enrichment import ReducedModel, spread_out
from dolfhjb.hjb.quadratic.guesses import constant_runs, other_guesses
from dolfhjb.hjb.quadratic.path_lengths import still_falls
from dolfhjb.hjb.regulator import Regulator

# The penalty is scaled anew once the paths' cost differs from its own by this factor.
_RESCALING = 4
# A higher price is kept only if it brings the breach below this share.
_BREACH_GAIN = 0.95
# To leave a saddle, the controls move this share of the way to a bound, in the first of so many parts.
_NUDGE, _NUDGED_PARTS = 0.3, 10


class ReducedBlowUp(Exception):
    """The reduced model blows up near this step, under the best controls found. The full one may not."""

    def __init__(self, step: int) -> None:
        self.step = step


class NominalPaths:
    """Optimises one path from each of ``starts``, split over the ranks. All its methods are collective."""

    def __init__(self, reduced: ReducedModel, comm: Comm, starts: Array) -> None:
        self._reduced = reduced
        self._integrator = reduced.integrator
        self._comm = comm
        self._starts = reduced.basis.coordinates(starts)

    def optimal(self, length: int, laws: list[StateFeedback], known: int) -> list[Optimum]:
        """The optimal path from each start.

        Parameters
        ----------
        length : int
            The steps of each path. The paths are shorter if all guesses from some start blow up.
        laws : list of callable
            The guess is the closed loop of the first that does not blow up. With none, the controls are idle.
        known : int
            Paths of so many steps are known not to blow up. ``ReducedBlowUp`` is raised if no longer ones
            exist.
        """
        guesses = self._split(length, lambda mine: self._guesses(laws, self._starts[mine], length))
        if not all(guess.is_finite for guess in guesses):  # keep well away from the blow-up
            length = (known + min(len(guess.u) for guess in guesses) + 1) // 2
            if length <= known:
                raise ReducedBlowUp(known)
        optima = self.shortened(guesses, length)
        return self._with_exact_penalty(optima) if self._integrator.has_rows else optima

    def _with_exact_penalty(self, optima: list[Optimum]) -> list[Optimum]:
        """Scale the penalty to these paths' cost, and raise it while that keeps them nearer the limits."""
        reduced = self._reduced
        integrator = self._integrator

        def again(penalty: Penalty) -> list[Optimum]:
            reduced.charge(penalty)
            return self.shortened([one.path for one in optima], len(optima[0].path.u))

        def broken(found: list[Optimum]) -> float:
            return sum(breach(integrator, one.path) for one in found)

        for _ in range(tuning.PATIENCE):
            present = reduced.penalty
            cost = max(_spent(integrator, one) for one in optima) or present.cost
            if not 1 / _RESCALING < cost / present.cost < _RESCALING:
                optima = again(Penalty(cost, max(tuning.LIMIT_PRICE * cost, reduced.least_price)))
                continue
            if not broken(optima):
                break
            higher = again(present._replace(price=tuning.PRICE_TRIAL * present.price))
            if broken(higher) > _BREACH_GAIN * broken(optima):
                reduced.charge(present)
                break
            optima = higher
            reduced.least_price = reduced.penalty.price
        return optima

    def shortened(self, guesses: list[Run], length: int) -> list[Optimum]:
        """The optimal paths of ``length`` steps, from guesses that are at least as long."""
        guesses = [
            Run(0, guess.y[: length + 1], guess.u[:length], end=self._integrator.end) for guess in guesses
        ]

        optima = self._split(
            length, lambda mine: list(map(_portable, self._best([guesses[i] for i in mine])))
        )
        if not all(optima):
            raise ReducedBlowUp(length)
        return optima

    def multistart(self, optima: list[Optimum]) -> list[Optimum] | None:
        """Optimise again from controls across the box. None if that finds nothing better.

        A few starts are tried first, and the others only if one of those gains.
        """
        if self._integrator.is_linear_quadratic and all(one.converged for one in optima):
            return None
        length = len(optima[0].path.u)
        found = list(optima)

        def try_from(rows: Array) -> bool:
            def work(mine: range) -> list[Optimum | None]:
                return self._from_other_guesses([optima[i] for i in rows[mine]])

            better = self._split(length, work, len(rows))
            for i, optimum in zip(rows, better, strict=True):
                found[i] = optimum or found[i]
            return any(better)

        first = spread_out(len(optima), tuning.MULTISTART_PROBES)
        if not try_from(first):
            return None
        try_from(np.setdiff1d(np.arange(len(optima)), first))
        return found

    def _from_other_guesses(self, known: list[Optimum]) -> list[Optimum | None]:
        """For each known optimum, the best one from other guesses, if that is clearly better."""
        integrator = self._integrator
        tries = [(i, guess) for i, one in enumerate(known) for guess in other_guesses(integrator, one)]
        found = optimise(integrator, [guess for _, guess in tries], [known[i].merit for i, _ in tries])
        # Where the known path costs nothing, rounding must not count as a gain.
        negligible = NEGLIGIBLE * self._reduced.cost_scale * integrator.dt
        better: list[Optimum | None] = [None] * len(known)
        for (i, _), optimum in zip(tries, found, strict=True):
            if optimum and _is_better(optimum.merit + negligible, better[i] or known[i]):
                better[i] = _portable(optimum)
        return better

    def _split(self, length: int, work: Callable[[range], list], count: int | None = None) -> list:
        """The results of ``work`` on ``count`` paths of this length, by default one for each start."""
        at_once = tuning.ENTRIES_AT_ONCE / (length * len(self._integrator.system.sizes) ** 2)
        return split_work(
            self._comm,
            len(self._starts) if count is None else count,
            lambda mine: [one for part in batches(mine, at_once) for one in work(part)],
        )

    def _guesses(self, laws: list[StateFeedback], starts: Array, length: int) -> list[Run]:
        guesses = self._follow(laws[0] if laws else None, starts, length)
        for law in filter(None, [*laws[1:], self._reduced.regulator]):
            broken = [i for i, guess in enumerate(guesses) if not guess.is_finite]
            if broken:
                for i, other in zip(broken, self._follow(law, starts[broken], length), strict=True):
                    guesses[i] = max(guesses[i], other, key=_preference)
        for i, guess in enumerate(guesses):
            if not guess.is_finite:
                guesses[i] = max(guess, *constant_runs(self._integrator, starts[i], length), key=_preference)
        return [guess._replace(end=None) for guess in guesses]

    def _follow(self, law: StateFeedback | None, starts: Array, length: int) -> list[Run]:
        """None stands for no control."""
        integrator = self._integrator
        if law is None:
            return integrator.run_affine(starts, np.tile(idle_control(integrator.box), (length, 1, 1)))
        if isinstance(law, Regulator):
            offsets, gain = law.affine_form(integrator.dt * np.arange(length))
            return integrator.run_affine(starts, offsets[:, None], gain)
        return rollout(integrator, feedback_law(law), starts, length)

    def _best(self, guesses: list[Run]) -> list[Optimum | None]:
        """DDP finds a local optimum. Where there is a sign that it is a poor one, other guesses are tried."""
        integrator = self._integrator
        regulator = self._reduced.regulator
        optima = optimise(integrator, guesses)
        if integrator.is_linear_quadratic and all(one and one.converged for one in optima):
            return optima

        def try_instead(others: list[tuple[int, Run]]) -> None:
            found = optimise(integrator, [path._replace(end=integrator.end) for _, path in others])
            for (i, _), other in zip(others, found, strict=True):
                if other and _is_better(other.merit, optima[i]):
                    optima[i] = other

        def trapped() -> list[tuple[int, Run]]:
            return [(i, one.path) for i, one in enumerate(optima) if one and self._is_trapped(one.path)]

        if regulator:
            of_regulator = self._follow(
                regulator, np.array([guess.y[0] for guess in guesses]), len(guesses[0].u)
            )
            suspects = dict(trapped())
            try_instead(
                [
                    (i, path)
                    for i, path in enumerate(of_regulator)
                    if i in suspects or _is_better(integrator.merit(path), optima[i])
                ]
            )
            # LQR's value at their end makes paths head for the origin, however short they are.
            suspects = dict(trapped())
            aimed = optimise(integrator, [path._replace(end=regulator.value) for path in suspects.values()])
            try_instead(
                [(i, one.path._replace(end=None)) for i, one in zip(suspects, aimed, strict=True) if one]
            )
        saddles = [(i, one.path) for i, one in enumerate(optima) if one and one.saddle]
        try_instead([(i, nudged) for i, path in saddles for nudged in self._nudged(path)])
        return optima

    def _is_trapped(self, path: Run) -> bool:
        """Whether the cost has stopped falling, although the origin is a cheaper equilibrium."""
        system = self._integrator.system
        dt = self._integrator.dt
        if (
            len(path.u) < tuning.TRAPPED_AFTER
            or system.problem.time_dependent
            or self._integrator.end
            or still_falls(path.step_costs)
        ):
            return False
        z = np.zeros((1, system.size))
        first = system.size - len(system.problem.parameters)
        parameters = slice(first, first + len(system.problem.parameters.names))
        z[0, parameters] = path.y[0, parameters]  # no control changes them
        origin = z, idle_control(self._integrator.box)[None], np.zeros(1)
        is_equilibrium = (np.abs(dt * system.force(*origin)) <= NEGLIGIBLE * system.scales.state).all()
        excess = path.step_costs - dt * system.cost(*origin)[0]
        return bool(is_equilibrium and excess[len(excess) // 2] > tuning.AT_REST * excess.mean())

    def _nudged(self, path: Run) -> list[Run]:
        """The path, with its controls moved towards either bound for a while."""
        box = bounded(self._integrator.box, self._integrator.system.scales.control)
        bounds = np.array([box.lower, box.upper])
        shares = np.where(np.arange(len(path.u)) <= len(path.u) // _NUDGED_PARTS, _NUDGE, 0.0)[:, None, None]
        controls = path.u[:, None]
        return self._integrator.run_affine(path.y[[0, 0]], controls + shares * (bounds - controls))


def _spent(integrator: Integrator, optimum: Optimum) -> float:
    """The size of a path's cost, in which profits do not cancel."""
    step_costs = optimum.path.step_costs
    weights = integrator.decay ** np.arange(len(step_costs))
    return float(weights @ np.abs(step_costs) + abs(optimum.cost - weights @ step_costs))


def _preference(guess: Run) -> tuple[int, float]:
    """A guess that lasts longer before it blows up is the better, and then a cheaper one."""
    return len(guess.u), -guess.cost


def _portable(optimum: Optimum | None) -> Optimum | None:
    """Without the end of its path, which holds a system and so cannot be sent to another rank."""
    return optimum and optimum._replace(path=optimum.path._replace(end=None))


def _is_better(cost: float, known: Optimum | None) -> bool:
    """Whether the cost is lower than the known optimum's, by more than the nodes could tell apart."""
    if known is None:
        return cost < np.inf
    return cost < known.merit - tuning.NODE_SPACING * abs(known.merit)
