"""``output_feedback``: design an estimator, try it on the full model, and improve it where it falls short."""

import math
from collections.abc import Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import Deadline, TimeIsUp
from dolfhjb._support.parallel import warn_once
from dolfhjb._support.progress import log
from dolfhjb.errors import ConvergenceWarning, InputError
from dolfhjb.evaluation.estimator_trials import EstimatorTrials
from dolfhjb.hjb import tuning
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.archive import Extras, sensor_arguments
from dolfhjb.hjb.estimation.design import EstimatorDesign
from dolfhjb.hjb.estimation.law import OutputFeedback, checked_disturbance, placed_on, solution_of
from dolfhjb.hjb.estimation.maps import PythonDynamics
from dolfhjb.hjb.quadratic.controller import QuadraticController
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.basis import MAX_SIZE, WHOLE
from dolfhjb.verification.estimator import estimator_report, untried_report

_ADVICE = (
    "No other design of the filter did better. The sensors may see too little of the state, or be too noisy "
    "or too late. Add or move one: dolfhjb.place_sensors proposes where. A limit is often broken in the "
    "first steps, while the filter does not know the start. Then put a sensor at the limited spot, or solve "
    "for starts that differ less where no sensor sees."
)


def output_feedback(
    controller: Controller,
    sensors: Sensors,
    *,
    disturbance: Any = None,
    unknown: Any = (),
    offset_free: bool = False,
    time_limit: float | None = None,
) -> OutputFeedback:
    """Join a controller to an extended Kalman filter, for a law ``u = law(readings, t)``. Collective.

    The filter runs on a reduced model that also holds what disturbances excite and the sensors see. It starts
    without knowing the state, and estimates each ``Parameter`` that a call does not give. The whole loop is
    then run on the full model, and ``law.report`` tells what that showed.

    Parameters
    ----------
    controller : Controller
        From the default method, with its model.
    sensors : Sensors
        On that model.
    disturbance : float or array of shape (d,), optional
        The standard deviation of the noise that each entry of the state gets in each ``dt``, as ``noise`` is
        in ``simulate``. By default, disturbances that move the state by a tenth of its range over one
        transient.
    unknown : list of str
        The parameters that ``simulate`` and ``assess`` keep from the law.
    offset_free : bool
        Estimate constant offsets too, so that a constant error of the model leaves none in what is measured.
    time_limit : float, optional
        The seconds after which the best design so far is returned. The first is always completed.

    Returns
    -------
    OutputFeedback

    Raises
    ------
    InputError
        If the sensors cannot see an unstable mode.

    Warns
    -----
    ConvergenceWarning
        If the law has not passed its verdict.
    """
    if time_limit is not None:
        time_limit = arguments.positive("time_limit", time_limit)
    deadline = Deadline(time_limit)
    request, solution = solution_of(controller, "output_feedback")
    assert isinstance(controller, QuadraticController)
    if not isinstance(sensors, Sensors):
        raise InputError(f"sensors must be a dolfhjb.Sensors, but is {sensors!r:.80}.")
    if sensors.model is not request.plant.model:
        sensors = placed_on(request.plant.model, sensor_arguments(sensors), sensors.forms)
    unknown = (unknown,) if isinstance(unknown, str) else tuple(unknown)
    # This raises an error for a name that is not one of the model's parameters.
    request.problem.parameters.scaled(dict.fromkeys(unknown, 0.0), 1, optional=True)
    disturbance = checked_disturbance(disturbance, controller._size)
    offset_free = arguments.flag("offset_free", offset_free)

    untried = untried_report(
        f"The time_limit of {deadline.seconds:g} s ran out before the verdict. Raise it."
    )
    trials = EstimatorTrials(request, controller, disturbance, deadline)
    deadline.arm()
    best: OutputFeedback | None = None
    best_ratio = math.inf
    with threadpool_limits(1):
        for design, drift_factor in _designs(request, solution, sensors, disturbance):
            estimator = design.estimator(disturbance, offset_free, drift_factor)
            duals = design.basis.duals if isinstance(estimator.dynamics, PythonDynamics) else None
            extras = Extras(sensor_arguments(sensors), unknown, duals, untried)
            law = OutputFeedback(controller, estimator, extras, sensors)
            if best is None:
                best = law
            try:
                runs = request.comm.bcast(trials.measure(law))
            except TimeIsUp:
                break
            if not runs:
                raise InputError(
                    "This controller blows up even from the state, so no sensors can serve it. See its "
                    "report."
                )
            worst_ratio = max(run.shortfall for run in runs)
            log(request.comm, "estimator: its worst figure is %.3g times what is allowed", worst_ratio)
            report = estimator_report(runs, trials.summary, _ADVICE)
            if report.passed or best.report is untried or worst_ratio < best_ratio:
                best_ratio = worst_ratio
                best = OutputFeedback(controller, estimator, extras._replace(report=report), sensors)
            if report.passed or deadline.has_passed(request.comm):
                break
    assert best
    if not best.report.passed:
        message = f"The law has not passed its verdict from these sensors. {best.report.failure_reason}"
        warn_once(request.comm, message, ConvergenceWarning)
    return best


def _designs(
    request: SolveRequest, solution: Solution, sensors: Sensors, disturbance: Array | None
) -> Iterator[tuple[EstimatorDesign, float]]:
    """The designs in the order in which to try them, each with a factor on its default disturbances.

    The first design is retuned, unless the user gave the disturbance. Larger bases follow. Collective.
    """
    design = EstimatorDesign(request, solution, sensors, tuning.ESTIMATOR_TOLERANCE)
    yield design, 1.0
    if disturbance is None:
        for factor in tuning.DRIFT_FACTORS:
            yield design, factor
    for tolerance in tuning.FINER_ESTIMATORS:
        if design.basis.kind == WHOLE or (not tolerance and request.plant.size > MAX_SIZE):
            return
        finer = EstimatorDesign(request, solution, sensors, tolerance)
        if finer.basis.size > design.basis.size:
            design = finer
            yield design, 1.0
