"""Runs of the full model under held controls, and their gradients by the adjoint of the time scheme."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel
from dolfhjb.discrete.compiled.stepper import NO_GAINS
from dolfhjb.discrete.stepping import Step
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb.controller import LocalValue
from dolfhjb.hjb.feedback import ReducedLaw
from dolfhjb.hjb.validation.compiled_plant import CompiledPlant
from dolfhjb.models.own_step import OwnStep
from dolfhjb.models.plant import Plant

_JACOBIANS_UP_TO = 12  # unknowns: the Jacobians of all steps then take less time than a call for each step


class Shot(NamedTuple):
    """States, controls, the cumulative discounted cost, and the total with the terminal cost."""

    y: Array
    u: Array
    cost: Array
    total: float


class AffineLaw(NamedTuple):
    """u = offsets[k] + gain y at step k, clipped to the box. Without a gain it is an open loop."""

    offsets: Array
    gain: Array | None = None


class HeldRuns:
    """Controls are held between ``times``. The steps of length ``dt`` are taken by ``compiled``, if given."""

    def __init__(
        self, plant: Plant, times: Array, compiled: CompiledPlant | None = None, dt: float = 0.0
    ) -> None:
        self.plant, self.times, self._compiled, self._dt = plant, times, compiled, dt
        self._lengths = np.diff(times)
        self._decays = np.exp(-plant.problem.discount * self._lengths)
        self._weights = np.exp(-plant.problem.discount * (times - times[0]))
        self._is_compiled = np.isclose(self._lengths, dt, rtol=1e-9, atol=0) & (compiled is not None)
        alone = np.flatnonzero(~self._is_compiled)
        self._stretches = list(pairwise(np.unique([0, *alone, *(alone + 1), len(self._lengths)]).tolist()))

    def shoot(self, start: Array, u: Array, terminal: LocalValue | None = None) -> tuple[Shot, Array] | None:
        """A run and the gradient of its total by ``u``. None if it blows up."""
        if (found := self._follow(start, AffineLaw(u))) is None:
            return None
        (y, u, cost, _), steps = found
        value, costate = terminal(y[-1]) if terminal else (0.0, np.zeros(len(start)))
        with np.errstate(all="ignore"):
            gradient = self._weights[:-1, None] * self._slopes(y, u, steps, costate)
        # Over a long run of an unstable model the gradient may overflow although the run itself is sound.
        gradient = np.clip(np.nan_to_num(gradient), -1e100, 1e100)
        return Shot(y, u, cost, cost[-1] + self._weights[-1] * value), gradient

    def affine_loop(self, law: AffineLaw, start: Array) -> tuple[float, Array] | None:
        """Like ``closed_loop``, but compiled as a whole."""
        found = self._follow(start, law, keep_steps=False)
        return (found[0].total, found[0].u) if found else None

    def closed_loop(self, law: ReducedLaw, start: Array, terminal: LocalValue | None = None) -> Shot | None:
        """None if it blows up."""
        y, controls, costs = [start[None]], [], [0.0]
        with np.errstate(all="ignore"):
            for k, is_compiled in enumerate(self._is_compiled.tolist()):
                t = self.times[k : k + 1]
                controls.append(u := law(y[-1], t))
                stepper = self._compiled if self._compiled and is_compiled else self.plant
                step = stepper.step(y[-1], u, t, self._dt if is_compiled else self._lengths[k])
                y.append(step.end)
                costs.append(costs[-1] + self._weights[k] * step.cost()[0])
                if not abs(costs[-1]) < np.inf:
                    return None
        after = self._weights[-1] * terminal(y[-1][0])[0] if terminal else 0.0
        return Shot(np.concatenate(y), np.concatenate(controls), np.array(costs), costs[-1] + after)

    def confirms(self, shot: Shot) -> bool:
        """Whether the model's own code gives the forces and costs that the kernels took along this run."""
        points = Points(shot.y[:-1], shot.u, self.times[:-1] + self._lengths / 2)
        return not self._compiled or self._compiled.is_confirmed(points)

    def _follow(
        self, start: Array, law: AffineLaw, keep_steps: bool = True
    ) -> tuple[Shot, dict[int, Step | OwnStep]] | None:
        """The run, and those of its steps that the plant took itself."""
        (offsets, gain), box = law, self.plant.problem.controls
        y, u, costs = np.empty((len(self.times), len(start))), np.empty(offsets.shape), np.empty(len(offsets))
        y[0] = start
        steps: dict[int, Step | OwnStep] = {}
        for first, stop in self._stretches:
            state, t = y[[first]], self.times[[first]]
            if self._compiled and self._is_compiled[first]:
                units, reached = self._compiled.units, np.array([stop - first])
                gains = NO_GAINS if gain is None else np.tile(gain * units, (stop - first, 1, 1, 1))
                z, held, paid = self._compiled.stepper.follow(
                    state / units,
                    t,
                    reached,
                    offsets[first:stop, None],
                    gains,
                    np.array([box.lower, box.upper]),
                )
                if reached[0] < stop - first:
                    return None
                y[first + 1 : stop + 1] = z[1:, 0] * units
                u[first:stop] = held[:, 0]
                costs[first:stop] = paid[:, 0]
            else:
                u[first] = box.clip(offsets[first] + (0.0 if gain is None else gain @ y[first]))
                step = self.plant.step(state, u[[first]], t, self._lengths[first])
                if not np.isfinite(step.end).all():
                    return None
                y[stop], costs[first] = step.end[0], step.cost()[0]
                if keep_steps:
                    steps[first] = step
        cost = np.append(0.0, np.cumsum(self._weights[:-1] * costs))
        return (Shot(y, u, cost, cost[-1]), steps) if np.isfinite(cost[-1]) else None

    def _slopes(self, y: Array, u: Array, steps: dict[int, Step | OwnStep], costate: Array) -> Array:
        """The derivative by each step's control of the cost from that step on."""
        slopes, d = np.empty_like(u), len(costate)
        for first, stop in reversed(self._stretches):
            if first not in steps and d <= _JACOBIANS_UP_TO:
                assert self._compiled
                units = self._compiled.units
                points = Points(y[first:stop] / units, u[first:stop], self.times[first:stop])
                _, gradients, jacobians, _ = self._compiled.stepper.expand(points, None, np.zeros(0, int))
                _carry_back(gradients, jacobians, costate * units, self._decays[first])
                costate, slopes[first:stop] = gradients[0, :d] / units, gradients[:, d:]
                continue
            for k in range(stop - 1, first - 1, -1):
                at = y[k : k + 1], u[k : k + 1], self.times[k : k + 1]
                step = self._compiled.step(*at, self._dt) if self._compiled and k not in steps else steps[k]
                both = step.gradient(self._decays[k] * costate[None])[0]
                costate, slopes[k] = both[:d], both[d:]
        return slopes


@in_place_kernel
def _carry_back(gradients: Array, jacobians: Array, costate: Array, decay: float) -> None:
    """Add to the gradient of each step's own cost that of all that follows."""
    for k in range(len(gradients) - 1, -1, -1):
        for i in range(gradients.shape[1]):
            for j in range(len(costate)):
                gradients[k, i] += decay * jacobians[k, i, j] * costate[j]
        for j in range(len(costate)):
            costate[j] = gradients[k, j]
