"""Linearise a law and its model at the equilibrium of their closed loop, the law by central differences."""

import copy
from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.actuators import options_of
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.dynamics.system import Points
from dolfhjb.evaluation.closed_loop import Conditions, Schedule, closed_loop
from dolfhjb.evaluation.estimator_trials import TriedLaw
from dolfhjb.evaluation.linearization import StateSpace, linear_model
from dolfhjb.evaluation.margins import SampledLoop
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.runtime.law import Foresight

_SETTLING_SPANS = 2  # the run to the equilibrium lasts so many times as long as the law takes to settle
_DIFFERENCE = 1e-5  # of the typical size of what is varied
_LEAST_SIZE = 1e-3  # of the other entries' sizes, so that an entry that never moves is varied too
_UNREDUCED = 100  # larger models are reduced, as each margin takes some dozens of eigenvalue problems

#: (the law's state, its inputs) -> its next state, followed by the control.
_Step = Callable[[Array, Array], Array]


def linear_loop(
    request: SolveRequest,
    law: QuadraticController | OutputFeedback,
    start: Array,
    parameters: dict[str, float],
) -> tuple[SampledLoop, Array]:
    """Linearise the closed loop at the end of a run without noise. Collective.

    Parameters
    ----------
    request : SolveRequest
        That of the law's solve.
    law : QuadraticController or OutputFeedback
    start : array
        The state at which the run begins, with its tail.
    parameters : dict
        Their constant values, by name.

    Returns
    -------
    loop : SampledLoop
    u : array of shape (m,)
        The control at the end of the run.
    """
    plant = request.plant
    sensors = None
    if isinstance(law, OutputFeedback):
        controller = law.controller
        sensors = copy.copy(law._sensors_on(plant.model, None))
        sensors.noise = 0 * sensors.noise
        law = TriedLaw(controller._muted(), law._estimator._replace(is_watched=False), law._extras, sensors)
    else:
        controller = law = law._muted()
    steps = max(request.horizon.steps, _SETTLING_SPANS * controller._solution.lengths.span)
    full = FullModel(plant, TimeGrid(request.dt, stop=steps * request.dt))
    schedule = Schedule(parameters, plant.problem.parameters, law)
    run = closed_loop(full, law, start, Conditions.checked(plant, law, schedule, 0.0, 0, None))
    u = run.u[-1]
    state = np.append(run.y[-1], start[run.y.shape[1] :])
    if full.around.memory:
        full.around.memory.write(state[None], u[None])
    at = Points(state[None], u[None], np.zeros(1))

    if isinstance(law, OutputFeedback):
        assert sensors and run.readings is not None
        with plant.guard():
            outputs = sensors._slopes(at)
        with shared_errors(plant.comm):
            linear_law = _of_output_feedback(
                law, run.readings[-1], schedule.of_law(0.0), plant.scales.control
            )
        lagging = law._estimator.lagging
    else:
        with shared_errors(plant.comm):
            linear_law, outputs = _of_controller(controller, at, plant.scales.control)
        outputs = plant.comm.bcast(outputs)
        lagging = SensorDynamics.of(np.zeros(len(outputs)), np.zeros(len(outputs)), request.dt)
    linear_plant = linear_model(plant, at, outputs, _UNREDUCED)
    _, _, delays = options_of(plant.problem.controls)
    return SampledLoop(linear_plant, lagging, linear_law, delays, request.dt), u


def _of_controller(controller: QuadraticController, at: Points, sizes: Array) -> tuple[StateSpace, Array]:
    """Linearise a state-feedback law. Its own state is the controls in transit.

    Its inputs are the m linear functionals of the plant's state on which the control depends, which keeps
    the loop small. Returns the law, and the derivatives of those functionals by (y, u).
    """
    basis, law, samples, _, _ = controller._solution
    actuation = controller._actuation
    m = len(sizes)
    steady_transit = np.tile(at.u, (1, len(actuation.at_start()[0]), 1))
    no_preview = np.empty((1, 0, len(controller._parameters.names)))
    last = len(controller._parameters.first_control)
    to_last = basis.duals[:, len(basis.origin) - last :]

    def step(kept: Array, z: Array) -> Array:
        transit = kept.reshape(steady_transit.shape)
        z = z + to_last @ (transit - steady_transit)[0, 0, :last]
        u = law.answer(z[None], at.t, Foresight(transit, no_preview)).u
        return np.append(actuation.after_sending(transit, u), u)

    spreads = np.abs(samples.y).max(axis=0) + _LEAST_SIZE * np.abs(samples.y).max()
    transit_sizes = np.resize(sizes, steady_transit.size)
    found = _differences(step, steady_transit.ravel(), basis.coordinates(at.y[0]), transit_sizes, spreads)
    functionals = np.pad(found.D @ basis.duals, ((0, 0), (0, m)))
    # The inputs act only through the control, which joins the end of the transit.
    joins = np.arange(len(steady_transit[0]))[:, None] >= actuation.delays
    to_transit = np.vstack([np.diag(row) for row in joins.astype(float)])
    return found._replace(B=to_transit, D=np.eye(m)), functionals


def _of_output_feedback(law: OutputFeedback, readings: Array, told: dict, sizes: Array) -> StateSpace:
    """Linearise an output-feedback law, with the filter's covariance frozen.

    Its state is the estimate and the controls that it remembers. ``told`` are the parameters of its calls.
    """
    kalman = law._filter
    memory = kalman.memory.copy()
    shape = law._transit.shape
    parts = [kalman.x, law._before, law._held, law._transit.ravel()]
    cuts = np.cumsum([len(part) for part in parts])[:-1]

    def step(kept: Array, given: Array) -> Array:
        kalman.memory[:] = memory
        kalman.x[:], law._before, law._held, transit = np.split(kept, cuts)
        law._transit = transit.reshape(shape)
        u = law(given, **told)
        return np.concatenate([kalman.x, law._before, law._held, law._transit.ravel(), u])

    kept = np.concatenate(parts)
    spreads = np.sqrt(law._estimator.covariance.diagonal())
    control_sizes = np.resize(sizes, len(kept) - len(spreads))
    spreads = np.append(spreads + _LEAST_SIZE * np.median(spreads), control_sizes)
    return _differences(step, kept, readings, spreads, kalman.struct.fields["ranges"])


def _differences(
    step: _Step, kept: Array, inputs: Array, kept_sizes: Array, input_sizes: Array
) -> StateSpace:
    """The matrices of ``step`` at the state ``kept`` and these inputs, by central differences."""
    n = len(kept)
    point = np.append(kept, inputs)
    changes = np.diag(_DIFFERENCE * np.append(kept_sizes, input_sizes))
    columns = []
    for change in changes:
        ahead = step(*np.split(point + change, [n]))
        behind = step(*np.split(point - change, [n]))
        columns.append((ahead - behind) / (2 * change.sum()))
    slopes = np.column_stack(columns)
    return StateSpace(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])
