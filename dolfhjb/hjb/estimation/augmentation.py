"""Put further states before an estimator's own: constant offsets, and those of slow or late sensors."""

import numpy as np
import scipy.linalg

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.hjb import tuning
from dolfhjb.hjb.estimation.maps import PythonDynamics
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.runtime.kalman import Estimator
from dolfhjb.runtime.prediction import Prediction

_MEASURED = 1e-2  # the share of the cost's Hessian that the readings may miss, if the cost lies on them
_DECAY_SPANS = 100  # a decay over so many settling times gives an integrator a steady gain, and harms no mode


def with_offsets(estimator: Estimator, system: ReducedSystem, at: Points, solution: Solution) -> Estimator:
    """The disturbance model of offset-free control: one constant for each reading.

    As many as the controls can cancel are added to the controls, and the others to the readings. The filter
    integrates them until no innovation is left. The plant's readings are then the model's, whatever its
    error.

    Parameters
    ----------
    system, at
        The estimator's model, and an equilibrium of the closed loop.
    solution : Solution
        That of the controller.
    """
    n = system.size
    k = len(estimator.variances)
    law_basis = solution.basis
    span = solution.lengths.span
    of_controls, of_readings = _offset_directions(estimator, system, at, solution)
    on_controls = np.pad(of_controls, ((0, len(of_readings)), (0, 0)))
    on_readings = np.pad(of_readings, ((len(of_controls), 0), (0, 0)))
    inputs = np.vstack([np.pad(on_controls, ((0, 0), (n, 0))), np.eye(len(system.sizes))])
    outputs = np.eye(n, k + n, k)
    if isinstance(estimator.dynamics, PythonDynamics):
        dynamics = PythonDynamics(system, on_controls)
    else:
        dynamics = estimator.dynamics.embedded(inputs, outputs)
        if not estimator.substeps:  # the map gives the next state, and not its rate
            dynamics.matrix[:k, :k] = np.eye(k)
    sensors = estimator.sensors.embedded(inputs, np.eye(k))
    sensors.matrix[:k] += on_readings
    # The controller must take the offsets to be part of the last control too.
    last = len(system.problem.parameters.first_control)
    to_last_control = on_controls[:, :last] @ law_basis.duals[:, len(law_basis.origin) - last :].T
    return estimator._replace(
        dynamics=dynamics,
        sensors=sensors,
        process=scipy.linalg.block_diag(tuning.OFFSET_DRIFT**2 / span * np.eye(k), estimator.process),
        mean=np.pad(estimator.mean, (k, 0)),
        covariance=scipy.linalg.block_diag(np.eye(k), estimator.covariance),
        vectors=np.pad(estimator.vectors, ((k, 0), (0, 0))),
        to_controller=np.vstack([to_last_control, estimator.to_controller]),
        to_offsets=np.vstack([on_controls, estimator.to_offsets]),
    )


def _offset_directions(
    estimator: Estimator, system: ReducedSystem, at: Points, solution: Solution
) -> tuple[Array, Array]:
    """What each offset adds to the controls, or else to the readings, when it has its typical size.

    The readings' offsets are those that do not move the optimal equilibrium. So a reading on which the cost
    lies gets none, and comes to its set point. If the cost is not measured, they spare the limits instead.
    """
    n = system.size
    moving = n - len(system.problem.parameters)
    slopes = estimator.true_values(at.y[0], at.u[0], at.t[0])[1][:moving]
    spread = estimator.covariance[:moving, :moving]
    ranges = np.sqrt((slopes * (spread @ slopes)).sum(axis=0) + estimator.variances)
    slopes = slopes / ranges
    box = system.problem.controls
    sizes = np.where(box.lower < box.upper, system.scales.control, 0.0)

    jacobian = system.jacobian(*at)[0][:, :moving]
    decaying = np.eye(moving) / (_DECAY_SPANS * solution.lengths.span * estimator.dt) - jacobian[:moving]
    gains = sizes[:, None] * jacobian[n:] @ np.linalg.solve(decaying, slopes)
    controls, strengths, reached = np.linalg.svd(gains)
    count = int(np.sum(strengths > NEGLIGIBLE * strengths[0]))

    to_state = np.linalg.pinv(slopes.T @ spread @ slopes, NEGLIGIBLE**2, hermitian=True) @ slopes.T @ spread
    hessian = system.cost_hessian(*at)[0][:moving, :moving]
    weights = to_state @ hessian @ to_state.T
    is_measured = np.abs(slopes @ weights @ slopes.T - hessian).max() <= _MEASURED * np.abs(hessian).max()
    if not is_measured and isinstance(solution.law, Prediction) and solution.law.limit_names:
        by_state = solution.law.model.limits.terms.matrix[: solution.basis.size]
        rows = to_state @ estimator.to_controller[:moving] @ by_state
        weights = rows @ rows.T if rows.any() else weights
    weights += NEGLIGIBLE * (np.abs(weights).max() or 1.0) * np.eye(len(weights))
    harmless = np.linalg.svd(np.vstack([reached[:count] @ weights, np.zeros(len(weights))]))[2][count:]
    return tuning.CONTROL_OFFSET * controls[:, :count].T * sizes, tuning.READING_OFFSET * harmless * ranges


def with_lag(estimator: Estimator, lagging: SensorDynamics, idle: Array) -> Estimator:
    """Add the states of slow or late sensors. They begin as if they had long read the first state."""
    values, slopes = estimator.true_values(estimator.mean, idle, 0.0)
    widening = np.hstack([slopes @ lagging.steady, np.eye(len(slopes))])
    before = (lagging.size, 0)
    return estimator._replace(
        process=np.pad(estimator.process, before),
        mean=np.append(values @ lagging.steady, estimator.mean),
        covariance=widening.T @ estimator.covariance @ widening,
        vectors=np.pad(estimator.vectors, (before, (0, 0))),
        to_controller=np.pad(estimator.to_controller, (before, (0, 0))),
        to_offsets=np.pad(estimator.to_offsets, (before, (0, 0))),
        lagging=lagging,
    )
