"""A small full model, stepped by compiled kernels. They work in units of its scales."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.compiled.stepper import CompiledStep, CompiledStepper
from dolfhjb.discrete.stepping import MAX_HALVINGS
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.hjb import tuning
from dolfhjb.models.plant import Plant
from dolfhjb.reduction.basis import WHOLE, Basis
from dolfhjb.reduction.projection import project
from dolfhjb.systems.tracing.programs import programs_agree

_USUAL_ROWS = 8


class ScaledStep(NamedTuple):
    step: CompiledStep
    units: Array

    @property
    def end(self) -> Array:
        return self.step.end * self.units

    def cost(self) -> Array:
        return self.step.cost()

    def gradient(self, costate: Array) -> Array:
        gradient = self.step.gradient(costate * self.units)
        gradient[:, : len(self.units)] /= self.units
        return gradient


class CompiledPlant:
    def __init__(self, plant: Plant, system: ReducedSystem, dt: float) -> None:
        self._system, self.units = plant.system, plant.scales.state
        # With the plant's own linear part, both take the same steps.
        linear = plant.system.solve_mass(plant.system.linear_part().apply(np.diag(self.units))) / self.units
        scales = plant.scales._replace(state=np.ones(plant.size))
        self.stepper = CompiledStepper(system, scales, dt, MAX_HALVINGS, linear)

    def step(self, y: Array, u: Array, t: Array, dt: float) -> ScaledStep:
        return ScaledStep(self.stepper.step(y / self.units, u, t, dt), self.units)

    def is_confirmed(self, points: Points) -> bool:
        """Whether the model's own code gives the same forces and costs there."""
        system, programs = self._system, self.stepper.dynamics.programs
        assert programs
        with np.errstate(all="ignore"):
            forces, costs = system.solve_mass(system.force(*points)) / self.units, system.cost(*points)
            return programs_agree(programs, points._replace(y=points.y / self.units), forces, costs)


def may_compile(plant: Plant) -> bool:
    return plant.size <= tuning.COMPILED_UP_TO and not (plant.has_own_step or plant.system.collective)


def compiled_plant(plant: Plant, samples: Points, dt: float) -> CompiledPlant | None:
    """None if the model cannot be traced, or if NumPy would be the faster. Collective."""
    units = plant.scales.state
    basis = Basis(np.diag(units), np.diag(1 / units), 0 * units, np.ones(plant.size), WHOLE)
    system = project(plant.system, basis, samples._replace(y=samples.y / units), plant.scales.control)
    with plant.guard():
        is_apt = not system.fit_error and system.programs and system.programs.are_quick(_USUAL_ROWS)
        return CompiledPlant(plant, system, dt) if is_apt else None
