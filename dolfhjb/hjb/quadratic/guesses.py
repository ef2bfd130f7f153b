"""Guesses from all over the box of controls, which may lead DDP to a better optimum than the one it has."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.ddp.descent import Optimum
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.rollout import Outcome, Run, constant_law, rollout
from dolfhjb.dynamics.box import bounded, controls_across, idle_control
from dolfhjb.hjb import tuning

_STRENGTHS = (1.0, 0.2, 0.04)  # of a constant control, in the order in which they are tried


def constant_runs(integrator: Integrator, start: Array, length: int, ceiling: float = np.inf) -> list[Run]:
    """One for each control across the box. Where it blows up or passes the ceiling, a weaker one is taken."""
    idle = idle_control(integrator.box)
    controls = controls_across(integrator.box, integrator.scales.control)
    weakened = np.vstack([idle + strength * (controls - idle) for strength in _STRENGTHS])
    starts = np.tile(start, (len(weakened), 1))
    runs = rollout(integrator, constant_law(weakened), starts, length, ceilings=ceiling)
    return [max(runs[i :: len(controls)], key=_steps_survived) for i in range(len(controls))]


def other_guesses(integrator: Integrator, known: Optimum) -> list[Run]:
    """From the start of the known optimum: as many as are worth optimising, for a model of this size."""
    path = known.path
    length = len(path.u)
    controls = controls_across(integrator.box, integrator.scales.control)
    first_costs = integrator.system.cost(path.y[[0] * len(controls)], controls, np.zeros(len(controls)))
    # A run that costs far more has strayed to where steps are slow and DDP is lost.
    ceiling = tuning.MULTISTART_CEILING * (abs(known.cost) + integrator.dt * np.nanmax(np.abs(first_costs)))
    is_small = integrator.size <= tuning.MULTISTART_ALL_UP_TO
    runs = constant_runs(integrator, path.y[0], length, ceiling)
    if is_small:
        runs.append(_pumping_run(integrator, path, ceiling))
    runs = [run._replace(end=integrator.end) for run in runs if _steps_survived(run) == length]
    if is_small:
        return runs
    cheapest = sorted(runs, key=integrator.merit)[: tuning.MULTISTART_GUESSES]
    return [run for run in cheapest if run.total < known.merit + tuning.MULTISTART_EXCESS * abs(known.merit)]


def _pumping_run(integrator: Integrator, path: Run, ceiling: float) -> Run:
    """From the path's start, with each control at the bound that drives the state from the path's middle.

    That excites any resonance, as in swinging a pendulum up with a motor that is too weak to lift it.
    """
    box = bounded(integrator.box, integrator.scales.control)
    middle = len(path.u) // 2
    point = (part[[middle]] for part in integrator.points(path))
    responses = np.nan_to_num(integrator.system.jacobian(*point)[0, integrator.size :])

    def pump(k: int, runs: Array, z: Array, t: Array) -> Array:
        return np.where((z - path.y[middle]) @ responses.T >= 0, box.upper, box.lower)

    return rollout(integrator, pump, path.y[:1], len(path.u), ceilings=ceiling)[0]


def _steps_survived(run: Run) -> int:
    return len(run.u) - 1 if run.outcome is Outcome.CEILING else len(run.u)
