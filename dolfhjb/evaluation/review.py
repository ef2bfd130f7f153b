"""Whether a law may run on the plant: its margins, and its runs on plants that differ from its model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import lasting, on_root
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.errors import BlowUpError, InputError
from dolfhjb.evaluation.closed_loop import Conditions, Schedule, closed_loop
from dolfhjb.evaluation.estimator_trials import TriedLaw
from dolfhjb.evaluation.linear_loop import linear_loop
from dolfhjb.evaluation.review_result import PlantResult, Review
from dolfhjb.evaluation.simulation import is_finite, setting_of
from dolfhjb.evaluation.trajectories import tolerances_of
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.law import OutputFeedback, solution_of
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import plant_of, states_at
from dolfhjb.models.sensors import Sensors
from dolfhjb.models.terminal import TerminalCost
from dolfhjb.trajectory import Trajectory

_OWN = "the model"
# A loop is fragile if this factor on its controls, or a delay of one more step, makes it unstable.
_SAFE_FACTOR = 1.5
# A control oscillates if it swings so many times as widely as on the model, plus this share of its size.
_WIDER = 2.0
_SWING = 0.01
_ON_BOUND = 1e-4  # a control this near to a bound, relative to its scale, lies on it
# A swing is dying out if it falls below this share from one quarter of the run to the next.
_DYING = 0.7
# A loop runs away if its running cost grows by this factor in each of the last four eighths of the run.
_GROWING = 1.1
_TIMES_FIRST = 2  # it must also end at this multiple of its peak in the first eighth
_END_PARTS = 10  # the end of a run is its mean over the last of so many parts, which averages out the noise


def review(
    law: Any,
    starts: Any,
    plants: Mapping[str, Any] | None = None,
    *,
    horizon: float | None = None,
    parameters: Any = None,
    seed: int = 0,
) -> Review:
    """Find a law's stability margins, and run it on plants that differ from its model. Collective.

    The margins are those of the sampled loop on the law's own model, linearised at the equilibrium that it
    reaches from the first start that it holds. They are valid for small departures from there.

    Parameters
    ----------
    law : Controller or OutputFeedback
        From the default method, with its model.
    starts : array of shape (d,) or (n, d)
        States of that model. They are interpolated for a plant on another mesh.
    plants : dict, optional
        Other models by name, with the same controls. To give one other ``Sensors``, pass those in its place.
    horizon : float, optional
        The length of each run. By default the law's.
    parameters : dict, optional
        As for ``simulate``. By default each has the middle of its range. The margins are for those at the
        end.
    seed : int
        Seeds the noise of the sensors, which is the same on every plant.

    Returns
    -------
    Review
    """
    controller = law.controller if isinstance(law, OutputFeedback) else law
    request, _ = solution_of(controller, "review")
    plants = {} if plants is None else plants
    if not isinstance(plants, Mapping) or not all(
        isinstance(one, ControlledModel | Sensors) for one in plants.values()
    ):
        raise InputError(
            f'plants must be a dict of models by name, as in {{"weak heater": model}}: not {plants!r:.60}.'
        )
    if _OWN in plants:
        raise InputError(f"The law's own model is called {_OWN!r}. Give that plant another name.")
    own = request.problem.parameters
    if parameters is None or isinstance(parameters, Mapping):
        parameters = own.values(np.zeros(len(own.names))) | dict(parameters or {})
    starts = arguments.states("starts", starts, controller._size)
    horizon = setting_of(law, "horizon", horizon)

    schedule = Schedule(parameters, own, law)
    values = controller._muted().value(request.starts[:, : controller._size], **schedule.of_model(0.0))
    runs = _PlantRuns(request, law, starts, horizon, parameters, seed, usual_cost=np.abs(values).max())
    results = {
        str(name): runs.on(str(name), one) for name, one in {_OWN: request.plant.model, **plants}.items()
    }
    reports = {"controller": controller.report}
    if law is not controller:
        reports["estimator"] = law.report
    concerns = [
        f"The {name} has not passed its verdict." for name, report in reports.items() if not report.passed
    ]
    gains = delay = None
    notes = ["The law depends on time, so it has no equilibrium and no margins."]
    if request.horizon.is_stationary and runs.held_starts:
        last = schedule.of_model(horizon)
        start = own.appended(runs.held_starts[0][None], last)[0]
        gains, delay, notes = _margins(request, law, start, last)
        concerns += _margin_concerns(gains, delay, request.dt)
    elif request.horizon.is_stationary:
        notes = ["The law holds none of the starts on its own model, so it has no margins."]
    return Review(gains, delay, results, concerns + runs.concerns, notes, reports, lasting(request.comm))


def _margin_concerns(gains: tuple[float, float], delay: float, dt: float) -> list[str]:
    """A sentence with advice for each margin that is too small."""
    lowest, highest = gains
    concerns = []
    if lowest > 1 / _SAFE_FACTOR:
        concerns.append(
            "Slightly weaker actuators make the equilibrium unstable. Use quicker sensors and actuators, "
            "or put a lower cost on the controls."
        )
    if highest < _SAFE_FACTOR:
        concerns.append("The gain margin is small. Put a higher cost on the controls.")
    if delay < dt:
        concerns.append(
            "One more sample of delay makes the equilibrium unstable. Give all delays to Sensors and "
            "Actuators, or put a higher cost on the controls or their moves."
        )
    return concerns


def _margins(
    request: SolveRequest, law: Any, start: Array, parameters: dict[str, float]
) -> tuple[tuple[float, float], float, list[str]]:
    """The two margins, and what must be known to read them. Collective."""
    with threadpool_limits(1):
        loop, u = linear_loop(request, law, start, parameters)
        gains, delay = on_root(request.comm, lambda: (loop.gain_margin(), loop.delay_margin()))
    box = request.problem.controls
    near = _ON_BOUND * request.plant.scales.control
    is_bound = ((u <= box.lower + near) | (u >= box.upper - near)) & (box.lower < box.upper)
    notes = [
        f"Control {a} rests on a bound there, so the margins say little of it."
        for a in np.flatnonzero(is_bound)
    ]
    return gains, delay, notes


class _PlantRuns:
    """Runs a law on each plant in turn, and gathers the concerns. Collective.

    The first plant must be the law's own model, with which the others are compared.

    ``usual_cost`` is the size of the costs from the starts that the law was solved for.
    """

    def __init__(
        self,
        request: SolveRequest,
        law: Controller | OutputFeedback,
        starts: Array,
        horizon: float,
        parameters: Any,
        seed: int,
        usual_cost: float,
    ) -> None:
        self._request = request
        self._law = law
        self._starts = starts
        self._horizon = horizon
        self._parameters = parameters
        self._seed = seed
        #: For each start on the model, where the run ended and how widely its controls swung there.
        self._own: dict[int, tuple[Array, Array]] = {}
        self._own_cost: float | None = None
        self._usual_cost = usual_cost
        #: The starts from which the loop does not run away on the model.
        self.held_starts: list[Array] = []
        self.concerns: list[str] = []

    def on(self, name: str, given: ControlledModel | Sensors) -> PlantResult:
        """Run the law from every start on one plant, which is a model or the model of some sensors."""
        sensors = given if isinstance(given, Sensors) else None
        model = given.model if isinstance(given, Sensors) else given
        if len(problem_of(model).controls) != len(self._request.problem.controls):
            raise InputError(f"The plant {name!r} has another number of controls than the law.")
        runs = []
        offsets = [0.0]
        oscillates = runs_away = False
        is_own = self._own_cost is None
        found: list[str] = []
        for row, start in enumerate(self._starts):
            try:
                run, end = self._run(model, sensors, start, found)
            except BlowUpError:
                found.append("the closed loop blows up.")
                continue
            runs.append(run)
            earlier = _swings(run, quarter=2)
            swings = _swings(run, quarter=3)
            if _runs_away(run):
                runs_away = True
            elif is_own:
                self.held_starts.append(start)
            if is_own:
                self._own[row] = end, swings
            own_end, own_swings = self._own.get(row, (end, swings))
            apart = np.abs(end - own_end)
            offsets.append(apart.max() if run.readings is not None else np.sqrt(np.mean(apart**2)))
            allowed = _WIDER * own_swings + _SWING * self._request.plant.scales.control
            oscillates |= bool(((swings > allowed) & (swings > _DYING * earlier)).any())
        cost = float(np.mean([run.cost for run in runs])) if len(runs) == len(self._starts) else math.inf
        if self._own_cost is None:
            self._own_cost = cost
        own_cost = self._own_cost
        if runs_away:
            found.append("the loop runs away: its running cost keeps growing to the end.")
        elif math.isfinite(cost) and cost - own_cost > max(abs(own_cost), self._usual_cost):
            found.append(f"the cost is {cost:.3g}, against {own_cost:.3g} on the model.")
        if oscillates:
            found.append("the controls keep oscillating.")
        self.concerns += [f"On {name}, {concern}" for concern in dict.fromkeys(found)]
        limit_names = runs[0].limits if runs else ()
        limits = {key: max(float(run.limits[key].max()) for run in runs) for key in limit_names}
        return PlantResult(cost, float(max(offsets)), limits, oscillates, runs_away, runs)

    def _run(
        self, model: ControlledModel, sensors: Sensors | None, start: Array, found: list[str]
    ) -> tuple[Trajectory, Array]:
        """The run, and its final readings or else its final state on the law's mesh.

        It appends any concerns to ``found``.
        """
        own = self._request.plant.model
        to_own = _conversion(model, own)
        law = self._muted_law(to_own)
        schedule = Schedule(self._parameters, problem_of(model).parameters, law)
        to_plant = _conversion(own, model)
        state = states_at(model, "starts", to_plant(start) if to_plant else start, schedule.of_model(0.0))
        dt = self._request.dt
        plant, state = plant_of(model, "starts", state, self._horizon, dt)
        is_final = is_finite(self._law, self._horizon, None)
        terminal = TerminalCost(plant, state, self._horizon) if is_final else None
        full = FullModel(plant, TimeGrid(dt, stop=self._horizon), terminal)
        conditions = Conditions.checked(plant, law, schedule, 0.0, self._seed, sensors)
        run = closed_loop(full, law, state[0], conditions)

        tolerances = tolerances_of(plant)
        found += [
            f"the limit {key} is broken." for key in run.limits if run.limits[key].max() > tolerances[key]
        ]
        late = slice(-max(1, len(run.u) // _END_PARTS), None)
        if run.readings is None:
            end = run.y[late].mean(axis=0)
            return run, to_own(end) if to_own else end
        found += [f"the law said: {message}" for message in law._alarms.messages.values()]
        return run, run.readings[late].mean(axis=0)

    def _muted_law(self, to_own: Callable[[Array], Array] | None) -> Any:
        law = self._law
        if isinstance(law, OutputFeedback):
            return TriedLaw(law.controller._muted(), law._estimator, law._extras, law._sensors)
        return _ConvertingLaw(law._muted(), to_own) if to_own else law._muted()


class _ConvertingLaw:
    """A controller that is given the states of a model on another mesh."""

    def __init__(self, controller: Controller, convert: Callable[[Array], Array]) -> None:
        self._controller = controller
        self._convert = convert
        self._parameters = controller._parameters

    def __call__(self, y: Array, t: float, past: Array, **parameters: Any) -> Array:
        return self._controller._respond(self._convert(y), t, parameters, past).u[0]


def _runs_away(run: Trajectory) -> bool:
    """Whether the running cost grows all through the second half, and beyond what it was at first."""
    if len(run.u) < 8:
        return False
    eighths = np.array_split(run._step_costs - run._step_costs.min(), 8)
    means = np.array([part.mean() for part in eighths])
    keeps_growing = (means[4:] > _GROWING * means[3:-1]).all()
    return bool(keeps_growing and means[-1] > _TIMES_FIRST * eighths[0].max())


def _swings(run: Trajectory, quarter: int) -> Array:
    """The standard deviation of each control about its trend, in this quarter of the run."""
    part = np.array_split(run.u, 4)[quarter]
    if not len(part):
        return np.zeros(part.shape[1])
    lines = np.vander(np.linspace(-1, 1, len(part)), 2)
    trend = lines @ np.linalg.pinv(lines) @ part
    return (part - trend).std(axis=0)


def _conversion(source: Any, target: Any) -> Callable[[Array], Array] | None:
    """A function from states of one model to those of another, or None if they need none. Collective."""
    if source._system is None or target._system is None:
        return None
    if source.points.shape == target.points.shape and np.allclose(source.points, target.points, atol=0):
        return None
    return lambda y: target.state(source.function(y))
