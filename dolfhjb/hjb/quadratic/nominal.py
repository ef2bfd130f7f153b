"""Nominal trajectories: the optimal paths of the reduced model from the given starts, at one length."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import Deadline
from dolfhjb._support.parallel import Comm, batches, split_work
from dolfhjb.ddp.descent import Optimum, optimise
from dolfhjb.ddp.rollouts import Path, follow, follow_affine
from dolfhjb.dynamics.box import bounded, idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import ReducedLaw
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.path_lengths import still_falls
from dolfhjb.hjb.regulator import Regulator


class ReducedBlowUp(Exception):
    """The reduced model blows up near this step, under the best controls found. The full one may not."""

    def __init__(self, step: int) -> None:
        self.step = step


class NominalPaths:
    """All its methods are collective."""

    def __init__(self, reduced: ReducedModel, comm: Comm, starts: Array, deadline: Deadline) -> None:
        self._reduced = reduced
        self._integrator = reduced.integrator
        self._comm = comm
        self._deadline = deadline
        self._starts = reduced.basis.coordinates(starts)

    def optimal(self, length: int, laws: list[ReducedLaw], known: int) -> list[Optimum]:
        """From the closed loops of the first of ``laws`` that does not blow up, or of no control.

        The paths are shorter than ``length`` if all do, but longer than ``known``.
        """
        guesses = self._split(length, lambda mine: self._guesses(laws, self._starts[mine], length))
        if not all(guess.whole for guess in guesses):  # keep well away from the blow-up
            length = (known + min(len(guess.u) for guess in guesses) + 1) // 2
            if length <= known:
                raise ReducedBlowUp(known)
        return self.shortened(guesses, length)

    def shortened(self, guesses: list[Path], length: int) -> list[Optimum]:
        """The optimal paths of ``length`` steps, from guesses that are at least as long."""
        guesses = [
            Path(0, guess.z[: length + 1], guess.u[:length], end=self._integrator.end) for guess in guesses
        ]

        def work(mine: range) -> list[Optimum | None]:  # an end holds a system, which cannot be sent
            found = self._best([guesses[i] for i in mine])
            return [one and one._replace(path=one.path._replace(end=None)) for one in found]

        optima = self._split(length, work)
        if not all(optima):
            raise ReducedBlowUp(length)
        return optima

    def _split(self, length: int, work: Callable[[range], list]) -> list:
        at_once = tuning.ENTRIES_AT_ONCE / (length * len(self._integrator.system.sizes) ** 2)
        return split_work(
            self._comm,
            len(self._starts),
            lambda mine: [one for part in batches(mine, at_once) for one in work(part)],
        )

    def _guesses(self, laws: list[ReducedLaw], starts: Array, length: int) -> list[Path]:
        guesses = self._follow(laws[0] if laws else None, starts, length)
        for law in filter(None, [*laws[1:], self._reduced.regulator]):
            if broken := [i for i, guess in enumerate(guesses) if not guess.whole]:
                for i, other in zip(broken, self._follow(law, starts[broken], length), strict=True):
                    guesses[i] = max(guesses[i], other, key=lambda path: (path.whole, len(path.u)))
        return [guess._replace(end=None) for guess in guesses]

    def _follow(self, law: ReducedLaw | None, starts: Array, length: int) -> list[Path]:
        """None stands for no control. Affine laws run without leaving the compiled kernels."""
        integrator = self._integrator
        if law is None:
            offsets = np.tile(idle_control(integrator.box), (length, 1))
            return follow_affine(
                integrator, offsets, np.zeros((len(integrator.box), starts.shape[1])), starts
            )
        if isinstance(law, Regulator):
            return follow_affine(integrator, *law.affine_form(integrator.dt * np.arange(length)), starts)
        return follow(integrator, law, starts, 0, length)

    def _best(self, guesses: list[Path]) -> list[Optimum | None]:
        """DDP finds a local optimum. Where there is a sign that it is a poor one, other guesses are tried."""
        integrator, regulator = self._integrator, self._reduced.regulator
        optima = optimise(integrator, guesses, self._deadline)
        if integrator.system.linear_quadratic and all(one and one.converged for one in optima):
            return optima

        def try_instead(others: list[tuple[int, Path]]) -> None:
            found = optimise(
                integrator, [path._replace(end=integrator.end) for _, path in others], self._deadline
            )
            for (i, _), other in zip(others, found, strict=True):
                if other and _is_better(other.cost, optima[i]):
                    optima[i] = other

        def trapped() -> list[tuple[int, Path]]:
            return [(i, one.path) for i, one in enumerate(optima) if one and self._is_trapped(one.path)]

        if regulator:
            rivals = self._follow(regulator, np.array([guess.z[0] for guess in guesses]), len(guesses[0].u))
            suspects = dict(trapped())
            try_instead(
                [
                    (i, path)
                    for i, path in enumerate(rivals)
                    if i in suspects or _is_better(path.total, optima[i])
                ]
            )
            # LQR's value at their end makes paths head for the origin, however short they are.
            suspects = dict(trapped())
            aimed = optimise(
                integrator, [path._replace(end=regulator.value) for path in suspects.values()], self._deadline
            )
            try_instead(
                [(i, one.path._replace(end=None)) for i, one in zip(suspects, aimed, strict=True) if one]
            )
        saddles = [(i, one.path) for i, one in enumerate(optima) if one and one.saddle]
        try_instead([(i, pushed) for i, path in saddles for pushed in self._pushed(path)])
        return optima

    def _is_trapped(self, path: Path) -> bool:
        """Whether the cost has stopped falling, although the origin is a cheaper state of rest."""
        system, dt = self._integrator.system, self._integrator.dt
        if (
            len(path.u) < tuning.TRAPPED_AFTER
            or system.problem.time_dependent
            or self._integrator.end
            or still_falls(path.step_costs)
        ):
            return False
        origin = np.zeros((1, system.size)), idle_control(self._integrator.box)[None], np.zeros(1)
        at_rest = (np.abs(dt * system.force(*origin)) <= NEGLIGIBLE * system.scales.state).all()
        excess = path.step_costs - dt * system.cost(*origin)[0]
        return bool(at_rest and excess[len(excess) // 2] > tuning.AT_REST * excess.mean())

    def _pushed(self, path: Path) -> list[Path]:
        """The path, with its controls moved towards either bound for a while."""
        box = bounded(self._integrator.box, self._integrator.system.scales.control)
        bounds = np.array([box.lower, box.upper])

        def steer(k: int, runs: Array, z: Array, t: Array) -> tuple[Array, Array]:
            share = 0.3 if k <= len(path.u) // 10 else 0.0
            return path.u[k] + share * (bounds[runs] - path.u[k]), np.zeros(len(runs), bool)

        return self._integrator.run(path.z[[0, 0]], np.zeros(2, int), np.full(2, len(path.u)), steer)


def _is_better(cost: float, known: Optimum | None) -> bool:
    return cost < (known.cost - tuning.NODE_SPACING * abs(known.cost) if known else np.inf)
