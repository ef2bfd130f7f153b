"""A hundred seeded linear-quadratic problems with a box, each posed in random units, with exact answers."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import linear_plants as plants
import numpy as np
from exact_optimum import NoOptimum, SampledProblem
from linear_plants import log_uniform

import dolfhjb

SEEDS = range(100)
# The last digit of a seed picks the kind, and the other digits pick among its plants in turn.
KINDS = [
    ("non-normal", [plants.convection]),
    ("oscillatory", [plants.chain]),
    ("unstable", [plants.reaction, plants.flutter]),
    ("transport", [plants.channel, plants.recycle]),
    ("coupled", [plants.cascade, plants.thermoelastic]),
    ("dense", [plants.dense]),
    ("oscillatory", [plants.string]),
    ("oscillatory", [plants.beam]),
    ("non-normal", [plants.lift_up, plants.convection, plants.lift_up]),
    ("unstable", [plants.flutter, plants.reaction]),
]
MOST_STEPS = 1000
_SETTLED = 1e-4  # the share of the optimal cost that is left at the horizon
_MARGIN = 1.25  # a start can be brought to rest even if it is so much larger


class LinearQuadratic(dolfhjb.ControlledModel):
    """y' = A y + B u, with the running cost y' Q y + u' R u."""

    def __init__(self, a, b, q, r, controls, discount):
        self.a, self.b, self.q, self.r, self.controls, self.discount = a, b, q, r, controls, discount

    def rhs(self, y, u, t):
        return y @ self.a.T + u @ self.b.T

    def running_cost(self, y, u, t):
        return (y @ self.q * y).sum(axis=1) + (u @ self.r * u).sum(axis=1)


class Units(NamedTuple):
    """A quantity as it is posed is its well-scaled value times this factor. ``cost`` is that of the total."""

    state: np.ndarray
    control: np.ndarray
    time: float
    cost: float


@dataclass
class Problem:
    """Everything is in the units of ``model``, but for ``exact``, which is the well-scaled form."""

    kind: str
    name: str
    model: LinearQuadratic
    starts: np.ndarray
    trial: np.ndarray
    steps: int
    units: Units
    exact: SampledProblem

    @property
    def dt(self):
        return self.exact.dt * self.units.time

    @property
    def horizon(self):
        return self.steps * self.dt

    def optimum(self, start):
        """The least cost of the infinite horizon."""
        if start.tobytes() not in self._optima:
            self._optima[start.tobytes()] = self.exact.optimum(start / self.units.state).cost
        return self.units.cost * self._optima[start.tobytes()]

    def cost(self, law, start):
        """The exact cost of ``law(y, t)`` up to the horizon, plus the Riccati value of the state there."""
        units, exact = self.units, self.exact

        def scaled_law(y, t):
            u = law(y * units.state, t * units.time) / units.control
            if not np.allclose(u, np.clip(u, exact.lower, exact.upper), rtol=1e-6, atol=0):
                raise ValueError(f"The law left the box at t = {t * units.time:g}.")
            return u

        return units.cost * exact.closed_loop(scaled_law, start / units.state, self.steps).cost

    def gap(self, law, start):
        return self.cost(law, start) / self.optimum(start) - 1

    def clipped_lqr(self, y, t):
        return self.units.control * self.exact.clipped_lqr(y / self.units.state)

    @cached_property
    def _optima(self):
        return {}


def problem(seed, random_units=True):
    """The problem of this seed. With ``random_units=False`` it is posed in its well-scaled form."""
    kind, makers = KINDS[seed % len(KINDS)]
    make = makers[seed // len(KINDS) % len(makers)]
    for attempt in itertools.count():
        rng = np.random.default_rng([seed, attempt])
        plant = make(rng, _size(rng, make), int(rng.integers(1, 4)))
        starts, trial = _starts(rng, plant.shapes)
        try:
            r, discount, exact, steps = _pose(rng, plant, np.vstack([starts, trial]))
        except NoOptimum:
            continue
        units = _units(rng, plant) if random_units else Units(np.ones(len(trial)), np.ones(len(r)), 1.0, 1.0)
        model = _model(plant, r, discount, exact, units)
        return Problem(
            kind, plant.name, model, starts * units.state, trial * units.state, steps, units, exact
        )


def _size(rng, make):
    tiny = (2, 8) if make in (plants.chain, plants.dense, plants.flutter) else (15, 30)
    return int(rng.integers(*[tiny, (15, 61), (80, 151)][rng.choice(3, p=[0.3, 0.6, 0.1])]))


def _starts(rng, shapes):
    """The trial start is a mixture of the starts, somewhat smaller."""
    starts = rng.standard_normal((rng.integers(1, 5), len(shapes))) @ shapes
    starts /= np.abs(starts).max(axis=1, keepdims=True)
    return starts, rng.uniform(0.6, 0.95) * rng.dirichlet(np.ones(len(starts))) @ starts


def _pose(rng, plant, starts):
    """The controls' weight, the discount, the exact problem with its box, and the steps to settle."""
    count = plant.b.shape[1]
    # Cheap controls saturate for long, which is where clipping LQR is not optimal.
    r = np.diag(log_uniform(rng, 1e-4, 3e-2) * rng.uniform(0.5, 2, count) * (plant.b**2).mean(axis=0))
    discount = rng.choice([0.0, log_uniform(rng, 0.002, 0.02) / plant.dt])
    exact = SampledProblem(plant.a, plant.b, plant.q, r, dt=plant.dt, discount=discount)
    loop = exact.transition @ np.vstack([np.eye(exact.size), exact.gain])
    if np.abs(np.linalg.eigvals(loop)).max() > 1 + 1e-9:
        raise NoOptimum("The discount hides a mode that grows.")
    free = [exact.optimum(start, MOST_STEPS) for start in starts]
    _settling_steps(free)
    peaks = np.abs([run.u for run in free]).max(axis=(0, 1))
    share = 3.0 if rng.random() < 0.1 else log_uniform(rng, 0.02, 0.25)
    lower, upper = -peaks, peaks * rng.choice([1.0, rng.uniform(0.5, 1.5)])
    grows = np.linalg.eigvals(plant.a).real.max() > 1e-6
    while True:
        exact.lower, exact.upper = share * lower, share * upper
        try:
            if grows:
                _require_rest(plant.a, plant.b, exact, _MARGIN * starts)
            return r, discount, exact, _settling_steps(_bounded_optimum(exact, start) for start in starts)
        except NoOptimum:
            if share > 1:
                raise
            share *= 1.5


def _require_rest(a, b, exact, starts):
    """The modes that grow can be brought to rest. A discount could otherwise make a blow-up cheap."""
    values, vectors = np.linalg.eig(a.T)
    growing = vectors[:, (values.real > 1e-6) & (values.imag >= 0)]
    parts = np.hstack([growing.real, growing.imag[:, np.abs(growing.imag).max(axis=0) > 0]])
    basis = np.linalg.qr(parts)[0]
    weights = np.eye(basis.shape[1]), np.diag(exact.upper**-2.0)
    modes = SampledProblem(
        basis.T @ a @ basis, basis.T @ b, *weights, dt=exact.dt, lower=exact.lower, upper=exact.upper
    )
    for start in starts:
        _bounded_optimum(modes, start @ basis)


def _bounded_optimum(exact, start):
    """The optimum, if the bounds bind on the first 400 controls alone. That keeps the QP small."""
    for steps in (60, 400 // len(exact.lower)):
        first = exact.optimum(start, steps)
        rest = exact.closed_loop(lambda y, t: exact.gain @ y, first.y[-1], MOST_STEPS - steps)
        if np.array_equal(rest.u, np.clip(rest.u, exact.lower, exact.upper)):
            return first._replace(to_go=np.append(first.to_go[:-1], exact.decay**steps * rest.to_go))
    raise NoOptimum("The bounds bind for too long.")


def _settling_steps(runs):
    steps = 20
    for run in runs:
        steps = max(steps, int((run.to_go > _SETTLED * run.cost).sum()))
        if steps > MOST_STEPS:
            raise NoOptimum("The cost settles too slowly.")
    return steps


def _units(rng, plant):
    """Each field has its unit, or each entry has. They are up to a million apart."""
    size, count = plant.b.shape
    groups = size if rng.random() < (0.25 if plant.fields > 1 else 0.6) else plant.fields
    exponents = rng.uniform(0, 1, groups)
    if groups > 1:
        exponents = (exponents - exponents.min()) / np.ptp(exponents) * rng.choice([2, 4, 6])
    state = np.repeat(10 ** (exponents + rng.uniform(-6, 1)), size // groups)
    return Units(state, 10 ** rng.uniform(-5, 5, count), 10 ** rng.uniform(-5, 5), 10 ** rng.uniform(-6, 6))


def _model(plant, r, discount, exact, units):
    state, control, time, cost = units
    return LinearQuadratic(
        a=state[:, None] * plant.a / state / time,
        b=state[:, None] * plant.b / control / time,
        q=plant.q / np.outer(state, state) * cost / time,
        r=r / np.outer(control, control) * cost / time,
        controls=dolfhjb.Box(exact.lower * control, exact.upper * control),
        discount=discount / time,
    )
