"""Design an extended Kalman filter for a controller and its sensors.

The filter's basis holds the closed loops, and the adjoint responses to each reading and to each control's
gain. By duality, those are all that a disturbance can do which the sensors see or the law heeds. What the
reduced model then misses of the full model's steps and readings is measured, and counts as noise.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import on_root
from dolfhjb._support.progress import log
from dolfhjb.discrete.rollout import Run, rollout
from dolfhjb.discrete.snapshots import Snapshots, snapshot_steps, state_snapshots
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.hjb import tuning
from dolfhjb.hjb.budget import Budget
from dolfhjb.hjb.estimation.augmentation import with_lag, with_offsets
from dolfhjb.hjb.estimation.detectability import require_detectable
from dolfhjb.hjb.estimation.maps import EXACT_SLACK, PythonDynamics, exact_step, force_maps, sensor_map
from dolfhjb.hjb.quadratic.enrichment import spread_out
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import Plant
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.basis import ENERGY, GALERKIN, MAX_SIZE, WHOLE, Basis
from dolfhjb.reduction.projection import project
from dolfhjb.reduction.reducer import Reducer
from dolfhjb.runtime.kalman import Estimator
from dolfhjb.runtime.reduced_map import ReducedMap

_RUNS = 3  # the most closed loops from the starts, as each is a long run of the full model
_SNAPSHOTS = 60  # of each run and of each adjoint response
_CHECKED_STEPS = 40  # of each run, at which the filter's model is compared with the full one
_DITHER_STEPS = 4  # for which each random error of the controls is held, so that the state can follow it
_MOST_SUBSTEPS = 64  # bounds the work of a call
_MEAN_START_WEIGHT = 1e4  # against a run's, as the first estimate should be the mean start itself
_START_RESPONSE_PARTS = 8  # a run soon leaves its start, so the responses there are so many times shorter
_ABOVE_ROUNDING = 1e3  # times the cost's own gradient, which is subtracted from each adjoint response
_USUAL_ERROR = 0.1  # the quantile of the steps' errors that is typical of an equilibrium
_TINY = 1e-300  # keeps a divisor above zero


class EstimatorDesign:
    """The basis and the reduced model of a filter, from which ``estimator`` makes filters. Collective.

    Parameters
    ----------
    request, solution
        Those of the controller that the filter will feed.
    sensors : Sensors
        What it reads.
    tolerance : float
        The squared share of a state that its basis may miss. With zero, the model is not reduced.
    """

    def __init__(self, request: SolveRequest, solution: Solution, sensors: Sensors, tolerance: float) -> None:
        self._tolerance = tolerance
        self._request = request
        self._solution = solution
        self._sensors = sensors
        self._plant = request.plant
        self._full = FullModel(request.plant, TimeGrid(request.dt))
        self._idle = idle_control(request.problem.controls)[None]
        sensors._prepare(request.plant.size - len(request.problem.parameters))
        self._runs = self._closed_loops()
        self.basis = self._basis()
        self._points, self._ends, self._readings = self._steps_taken()
        matrix, offset = solution.basis.change_to(self.basis)
        self.samples = Points.joined(
            [self._points, solution.samples._replace(y=solution.samples.y @ matrix + offset)]
        )
        self.system = project(self._plant.system, self.basis, self.samples, self._plant.scales.control)
        log(request.comm, "estimator: %d vectors, %s", self.basis.size, self.basis.kind)

    def estimator(self, disturbance: Array | None, offset_free: bool, drift_factor: float) -> Estimator:
        """The filter for these assumptions on the disturbances.

        Parameters
        ----------
        disturbance : array, optional
            The standard deviation that a step adds to each entry. By default it follows from the closed
            loops.
        offset_free : bool
            Whether to estimate a constant offset for each reading.
        drift_factor : float
            Multiplies the variance of the default disturbances.
        """
        request = self._request
        estimator, errors = self._model

        with self._plant.guard():
            process, mean, covariance = self._uncertainties(disturbance, errors, drift_factor)
            found = estimator._replace(process=process, mean=mean, covariance=covariance)
            if offset_free:
                found = with_offsets(found, self.system, self._equilibrium(), self._solution)
            found = with_lag(found, self._sensors._dynamics(request.dt), self._idle[0])
        # All ranks must take the same readings for sound, so they get the very same numbers.
        is_traced = not isinstance(found.dynamics, PythonDynamics)
        shared = request.comm.bcast(found if is_traced else found._replace(dynamics=None))
        return shared if is_traced else shared._replace(dynamics=found.dynamics)

    def _equilibrium(self) -> Points:
        """Near the end of the first closed loop."""
        last = len(snapshot_steps(len(self._runs[0].u), _CHECKED_STEPS)) - 1
        return Points(*(part[last : last + 1] for part in self._points))

    @cached_property
    def _model(self) -> tuple[Estimator, Array]:
        """The dynamics, the sensors and their variances, and the errors of some steps."""
        request = self._request
        basis = self.basis
        system = self.system
        with self._plant.guard():
            require_detectable(self._plant, self._sensors, basis, system)
            sensors = sensor_map(self._sensors, basis, system, request.dt, request.horizon.duration)
        with request.plant.guard():
            estimator = self._with_dynamics(system, sensors)

        def noises() -> tuple[Array, Array]:
            expected = [sensors.at(np.append(z, u), t)[0] for z, u, t in zip(*self._points, strict=True)]
            ranges = np.var(
                [sensors.at(np.append(z, u), t)[0] for z, u, t in zip(*self.samples, strict=True)], axis=0
            )
            missed = np.median((self._readings - expected) ** 2, axis=0)
            variances = self._sensors.noise**2 + tuning.MODEL_ERROR_FACTOR * missed
            variances = np.maximum(variances, tuning.FINEST_READING**2 * ranges)
            variances[variances == 0] = 1.0  # such a reading never changes, and says nothing
            return variances, self._step_errors(estimator)

        variances, errors = on_root(request.comm, noises)
        return estimator._replace(variances=variances), errors

    def _closed_loops(self) -> list[Run]:
        """From some starts and the origin. A law that reads noise errs, so the controls are dithered."""
        request = self._request
        law = self._solution.feedback.on_parts(self._full.partition)
        lengths = self._solution.lengths
        starts = np.vstack(
            [request.starts[spread_out(len(request.starts), _RUNS)], self._solution.basis.origin]
        )
        steps = min(lengths.span, tuning.ESTIMATOR_STEPS)
        box = request.problem.controls
        used = self._solution.samples.u
        sizes = tuning.DRIFT * np.abs(used - self._idle).max(axis=0)
        dither = sizes * np.random.default_rng(0).standard_normal((steps // _DITHER_STEPS + 1, len(box)))

        def dithered(k: int, _: Array, y: Array, t: Array) -> Array:
            return np.clip(law.controls(y, t) + dither[k // _DITHER_STEPS], box.lower, box.upper)

        def work(mine: range) -> list[Run]:
            return rollout(self._full, dithered, starts[mine], steps)

        return self._full.split(len(starts), steps, work)

    def _basis(self) -> Basis:
        plant = self._plant
        earlier = self._solution.basis
        partition = plant.system.partition
        reducer = Reducer(plant.system, plant.scales, self._full.dt, earlier.origin, sees_all=True)
        if Budget.of(plant.size, len(self._request.starts)).is_thrifty:
            reducer.most = min(MAX_SIZE, earlier.size + tuning.ESTIMATOR_VECTORS)
        kind = GALERKIN if reducer.kinds[0] == GALERKIN else ENERGY
        if earlier.kind == WHOLE or not (self._tolerance or plant.system.has_constraints):
            kind = WHOLE
        runs = [state_snapshots(self._full, run, _SNAPSHOTS) for run in self._runs]
        if kind != WHOLE:
            z, u, t = (part[spread_out(len(part), 2 * _SNAPSHOTS)] for part in self._solution.samples)
            with plant.guard():
                responses = partition.part(self._adjoint_responses())
            responses = reducer.unit_costates(kind, earlier.origin, runs, responses)
            runs.append(Snapshots(Points(partition.part(earlier.states(z)), u, t), responses))
            mean = partition.part(self._request.starts.mean(axis=0)[None])
            runs.append(Snapshots(Points(mean, self._idle, np.zeros(1)), 0 * mean, _MEAN_START_WEIGHT))
        tolerance = self._tolerance
        while True:
            basis = reducer.basis(kind, runs, earlier, tolerance).replicated()
            is_final = kind != ENERGY or basis.size >= reducer.most or tolerance < tuning.FINEST_BASIS
            if is_final or self._shows_the_field(basis, runs[: len(self._runs)]):
                return basis
            tolerance /= tuning.BASIS_REFINEMENT

    def _shows_the_field(self, basis: Basis, runs: list[Snapshots]) -> bool:
        """An energy gives little weight to what decays quickly, such as a hot spot beside a heater."""
        y = self._full.partition.whole(np.vstack([run.points.y for run in runs]))
        z = basis.coordinates(y)
        ranges = typical_changes(self._plant, basis, z)
        errors = (y - basis.states(z))[:, : len(ranges)] / ranges
        return self._plant.comm.bcast(np.mean(errors**2, axis=1).max() <= tuning.PICTURE_ERROR**2)

    def _adjoint_responses(self) -> Array:
        """Of the model linearised at its equilibrium, and at a start. Each is scaled to the length one."""
        plant = self._plant
        basis = self._solution.basis
        law = self._solution.law
        states = [basis.origin] if plant.system.affine else [basis.origin, self._request.starts[0]]
        steps = min(self._solution.lengths.length, tuning.ESTIMATOR_STEPS)
        responses = []
        for length, state in zip((steps, steps // _START_RESPONSE_PARTS + 1), states, strict=False):
            at = Points(state[None], self._idle, np.zeros(1))
            gains = law.control_models(basis.coordinates(at.y), at.t)[1][0] @ basis.duals
            rows = np.vstack([self._sensors._gradients(at), gains])
            y, u, t = (part.repeat(len(rows), 0) for part in at)
            gradient = self._step_gradient(y, u, t)
            of_cost = gradient(0 * rows)
            kept = set(snapshot_steps(length, _SNAPSHOTS).tolist())
            size = _ABOVE_ROUNDING * np.linalg.norm(of_cost[0, : plant.size] * plant.scales.state) or 1.0
            for k in range(length):
                rows = rows / (np.linalg.norm(rows * plant.scales.state, axis=1, keepdims=True) + _TINY)
                if k in kept:
                    responses.append(rows)
                rows = np.nan_to_num(gradient(size * rows) - of_cost)[:, : plant.size]
                rows[:, plant.size - len(plant.problem.parameters) :] = 0.0
        return np.vstack(responses)

    def _step_gradient(self, y: Array, u: Array, t: Array) -> Callable[[Array], Array]:
        """``HeldStep.gradient`` of one step of the dynamics, for replicated vectors."""
        partition = self._full.partition
        with_controls = partition.with_tail(u.shape[1])
        step = self._plant.stepper.step(partition.part(y), u, t, self._full.dt)
        return lambda costates: with_controls.whole(step.gradient(partition.part(costates)))

    def _steps_taken(self) -> tuple[Points, Array, Array]:
        """Some steps of the closed loops in the basis: where they began and ended, and the readings there."""
        parts = []
        ends = []
        readings = []
        with self._plant.guard():
            for run in self._runs:
                if not len(run.u):
                    continue
                steps = snapshot_steps(len(run.u), _CHECKED_STEPS)
                at = Points(self._full.partition.whole(run.y[steps]), run.u[steps], steps * self._full.dt)
                after = self._full.partition.whole(run.y[steps + 1])
                memory = self._full.around.memory
                if memory:  # the filter is told the last control, and steps by the mean
                    last = memory.read(at.y)
                    memory.write(after, last)
                    at = at._replace(u=at.u + self._full.actuation.fractions * (last - at.u))
                parts.append(at._replace(y=self.basis.coordinates(at.y)))
                ends.append(self.basis.coordinates(after))
                readings.append(self._sensors._readings(*at))
        return Points.joined(parts), np.vstack(ends), np.vstack(readings)

    def _with_dynamics(self, system: ReducedSystem, sensors: ReducedMap) -> Estimator:
        """With the fewest substeps that twice as many would not improve on. Its noises are yet to be set."""
        dt = self._request.dt
        basis = self.basis
        horizon = max(self._request.horizon.duration, self._points.t.max())
        matrix, offset = basis.change_to(self._solution.basis)
        at_once = np.zeros(len(self._sensors))
        unset = np.zeros(0)
        blank = Estimator(
            dynamics=None,
            substeps=0,
            dt=dt,
            sensors=sensors,
            process=unset,
            variances=unset,
            mean=unset,
            covariance=unset,
            vectors=basis.vectors,
            origin=basis.origin,
            to_controller=np.vstack([matrix, offset]),
            to_offsets=np.zeros((basis.size, self._idle.shape[1])),
            lagging=SensorDynamics.of(at_once, at_once, dt),
        )
        if system.affine:
            return blank._replace(dynamics=exact_step(system, dt, horizon))
        maps = force_maps(system, self.samples, horizon)
        estimator = blank._replace(dynamics=maps(dt), substeps=1)
        error = np.linalg.norm(self._step_errors(estimator))
        allowed = tuning.STEP_ERROR * np.linalg.norm(self._ends - self._points.y)
        while estimator.substeps < _MOST_SUBSTEPS and not error <= allowed:  # an error of NaN goes on too
            substeps = 2 * estimator.substeps
            finer = blank._replace(dynamics=maps(dt / substeps), substeps=substeps)
            finer_error = np.linalg.norm(self._step_errors(finer))
            if finer_error > error / 2:  # the rest is the reduction's
                break
            estimator = finer
            error = finer_error
        if isinstance(estimator.dynamics, PythonDynamics):
            return self._linearised(
                system, estimator, blank._replace(dynamics=exact_step(system, dt, horizon))
            )
        return estimator

    def _linearised(self, system: ReducedSystem, untraced: Estimator, linear: Estimator) -> Estimator:
        """The linear filter, if it takes the untraced model's own steps at all typical points.

        Only that one can be exported. A filter's model is a fit in any case, whose errors count as noise.
        """
        y, u, t = (part[spread_out(len(part), _SNAPSHOTS)] for part in self.samples)
        t = np.round(t / linear.dt) * linear.dt
        ends = Stepper(system, system.scales).step(y, u, t, linear.dt, EXACT_SLACK).end
        errors = ends - [linear.predict(*point)[0] for point in zip(y, u, t, strict=True)]
        if not np.linalg.norm(errors) <= NEGLIGIBLE * np.linalg.norm(ends - y):
            return untraced
        log(self._request.comm, "estimator: the model cannot be traced, and a linear fit takes its place")
        return linear

    def _step_errors(self, estimator: Estimator) -> Array:
        with np.errstate(all="ignore"):
            return self._ends - [estimator.predict(*point)[0] for point in zip(*self._points, strict=True)]

    def _uncertainties(
        self, disturbance: Array | None, errors: Array, drift_factor: float
    ) -> tuple[Array, Array, Array]:
        """The covariance that a step adds, and the mean and the covariance of the start."""
        basis = self.basis
        count = len(self._request.problem.parameters)
        mean = basis.coordinates(self._request.starts.mean(axis=0))
        spread = (self.samples.y - mean).T @ (self.samples.y - mean) / len(self.samples.t)
        unknown = white_noise(basis, typical_changes(self._plant, basis, self.samples.y), count)
        drift = tuning.DRIFT**2 / self._solution.lengths.span
        process = tuning.MODEL_ERROR_FACTOR * _usual_square(errors)
        if disturbance is None:
            process += drift_factor * drift * (spread + tuning.DRIFT**2 * unknown)
        else:
            process += white_noise(basis, disturbance, count) + tuning.FINEST_READING**2 * drift * spread
        fixed = slice(basis.size - count, None)
        # Each parameter drifts by itself.
        process[fixed] = 0.0
        process[:, fixed] = 0.0
        process[fixed, fixed] = drift * np.diag(
            basis.duals[fixed, len(basis.origin) - count :].diagonal() ** 2
        )
        return process, mean, spread + tuning.DRIFT**2 * unknown + process


def _usual_square(errors: Array) -> Array:
    """Their second moment, with each cut to the length that is usual where a law holds the state."""
    lengths = np.linalg.norm(np.nan_to_num(errors), axis=1, keepdims=True) + _TINY
    cut = np.nan_to_num(errors) * np.minimum(np.quantile(lengths, _USUAL_ERROR) / lengths, 1.0)
    return cut.T @ cut / len(cut)


def typical_changes(plant: Plant, basis: Basis, z: Array) -> Array:
    """For each entry of the state but the parameters, how far its field moves."""
    moves = (z[spread_out(len(z), _SNAPSHOTS)] - z.mean(axis=0)) @ basis.vectors
    sizes = np.abs(moves).max(axis=0)
    for field in plant.scales.fields or ():
        sizes[field] = sizes[field].max()
    return np.where(sizes > 0, sizes, plant.scales.state)[: plant.size - len(plant.problem.parameters)]


def white_noise(basis: Basis, deviations: Array, parameters: int) -> Array:
    """The covariance of the coordinates, under independent noise in each entry of the state."""
    loads = basis.duals[:, : len(basis.origin) - parameters] * deviations
    return loads @ loads.T
