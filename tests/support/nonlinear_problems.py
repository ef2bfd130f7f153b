"""A hundred seeded nonlinear problems, as a user would hand them to ``solve``.

A seed picks a plant from ``nonlinear_families``, its coefficients, its units, and a way to write the model.
``nonlinear_reference.py`` judges a law for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nonlinear_families import FAMILIES
from nonlinear_families.plant import Plant

import dolfhjb

SEEDS = range(100)
UNSEEN_STATES = 2


class Units(NamedTuple):
    """The user's numbers are the plant's numbers times these."""

    state: np.ndarray
    control: np.ndarray
    time: float
    cost: float


class StackedModel(dolfhjb.ControlledModel):
    """A plant in the user's units. The subclasses compute the same with other idioms."""

    def __init__(self, plant, units):
        self.plant = plant
        self.units = units
        lower, upper = np.transpose(plant.bounds)
        self.controls = dolfhjb.Box(lower * units.control, upper * units.control)
        self.discount = plant.discount / units.time
        self.time_dependent = plant.signal is not None
        if plant.period:
            self.period = plant.period * units.time
        if plant.finite:
            self.terminal_cost = self._terminal_cost

    def rhs(self, y, u, t):
        return self._rates(y, u, t) * (self.units.state / self.units.time)

    def running_cost(self, y, u, t):
        return self.plant.cost(*self._arguments(y, u, t)) * (self.units.cost / self.units.time)

    def _terminal_cost(self, y):
        return self.plant.terminal_cost(columns(y / self.units.state), np) * self.units.cost

    def _arguments(self, y, u, t):
        signal = self.plant.signal(t / self.units.time) if self.time_dependent else 0.0
        return columns(y / self.units.state), columns(u / self.units.control), signal, np

    def _rates(self, y, u, t):
        return np.column_stack(self.plant.rates(*self._arguments(y, u, t)))


class FilledModel(StackedModel):
    """It converts the state to floats, and fills an array that it has made beforehand."""

    def _rates(self, y, u, t):
        y = np.asarray(y, dtype=float)
        rates = np.zeros_like(y)
        for index, rate in enumerate(self.plant.rates(*self._arguments(y, u, t))):
            rates[:, index] = rate
        return rates


class GuardedModel(StackedModel):
    """It guards against overflow by a branch on the state, so it cannot be traced."""

    def _arguments(self, y, u, t):
        limit = 1e30 * self.units.state
        if (np.abs(y) > limit).any():
            y = np.clip(y, -limit, limit)
        return super()._arguments(y, u, t)


class ListModel(StackedModel):
    """Its rates pass through Python's lists, as those of a foreign library may. They cannot be traced."""

    def _rates(self, y, u, t):
        return np.array([rate.tolist() for rate in self.plant.rates(*self._arguments(y, u, t))]).T


def columns(array):
    return [array[:, index] for index in range(array.shape[1])]


@dataclass(frozen=True)
class Problem:
    seed: int
    family: str
    name: str
    plant: Plant
    units: Units
    model: StackedModel
    #: The starts, and then states between them that the solver is not told of. In the plant's units.
    judged_states: np.ndarray

    def solve(self, **options):
        return dolfhjb.solve(
            self.model,
            self.plant.starts * self.units.state,
            dt=self.plant.dt * self.units.time,
            horizon=self.plant.horizon * self.units.time,
            finite=self.plant.finite,
            **options,
        )

    def in_plant_units(self, controller):
        """The same law, for the plant's own states, times and controls."""
        return lambda y, t: controller(y * self.units.state, t * self.units.time) / self.units.control


def draw_units(random, plant):
    """A third of the problems keep the plant's units. The others mix units as far apart as SI does."""
    decades = random.choice([0, 1, 3])
    return Units(
        state=10 ** random.uniform(-decades, decades, plant.starts.shape[1]),
        control=10 ** random.uniform(-decades, decades, len(plant.bounds)),
        time=10 ** random.uniform(-decades, decades),
        cost=10 ** random.uniform(-decades, decades),
    )


def problem(seed):
    """Consecutive seeds go through the families, and each family goes through its plants."""
    turn, family_index = divmod(seed, len(FAMILIES))
    family = list(FAMILIES)[family_index]
    draw_plant = FAMILIES[family][turn % len(FAMILIES[family])]
    random = np.random.default_rng(seed)
    plant = draw_plant(random)
    units = draw_units(random, plant)
    shares = random.dirichlet(np.full(len(plant.starts), 2.0), UNSEEN_STATES)
    judged_states = np.vstack([plant.starts, shares @ plant.starts])
    idiom = random.choice([StackedModel, FilledModel, GuardedModel, ListModel], p=[0.55, 0.2, 0.15, 0.1])
    name = draw_plant.__name__.replace("_", " ")
    return Problem(seed, family, name, plant, units, idiom(plant, units), judged_states)
