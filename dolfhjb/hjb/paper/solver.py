"""Build the grid, solve on it for some shapes of the weights, and keep the best controller."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import NEVER, Deadline, TimeIsUp
from dolfhjb._support.memory import require_memory
from dolfhjb._support.parallel import shared_errors, summed, warn_once
from dolfhjb._support.progress import Progress, log
from dolfhjb.discrete.time_grid import step_count
from dolfhjb.dynamics.actuators import has_memory
from dolfhjb.dynamics.box import lattice
from dolfhjb.errors import InputError, TooLargeError
from dolfhjb.hjb.paper.bellman import BellmanOperator
from dolfhjb.hjb.paper.defaults import with_defaults
from dolfhjb.hjb.paper.feet import ControlResponse, own_feet
from dolfhjb.hjb.paper.grid import dynamics_grid
from dolfhjb.hjb.paper.interpolation import Interpolation, Shape
from dolfhjb.hjb.paper.law import ShepardLaw
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.paper.neighbours import neighbour_distances
from dolfhjb.hjb.paper.verdict import closed_loop_costs, unfinished_report, verdict
from dolfhjb.hjb.record import UNFINISHED, SolveRecord, out_of_time
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.plant import blow_up

_MAX_NODES = 200_000
# Wendland's function falls to a half at about 2 / l of its support. The candidates set that width: in space
# in units of h, and in time in units of grid_dt, as far as the weights stay few enough.
_WIDTHS_IN_SPACE = (4.0, 2.0, 1.4, 1.0, 0.7, 0.5, 0.25)
_WIDTHS_IN_TIME = (16.0, 8.0, 4.0, 2.0, 1.0)
_AFFORDABLE_WEIGHTS = 1.2e8
_LOST = 1e300  # the score of a candidate that was not run to the end
_TIE = 1e-9  # relative: a later candidate must gain more than rounding to replace an earlier one
_MOST_UNSUPPORTED = 0.01  # the share of foot points outside every support that passes without a warning
_NODES_AT_ONCE = 500  # when an earlier law is interpolated, which bounds the memory of the weights
_RESIDUAL_POINTS = 256  # at which select="residual" samples the Bellman residual


def _require_supported(request: SolveRequest) -> None:
    """Refuse the problems that only the default method can solve."""
    box = request.plant.problem.controls
    if np.isinf(box.upper - box.lower).any() or request.horizon.is_finite:
        raise InputError(
            "ShepardIteration seeks a fixed point over a lattice of controls, so it serves neither "
            "infinite bounds nor finite=True. Use the default method."
        )
    if request.plant.limits:
        raise InputError(
            f"ShepardIteration cannot hold the limit {request.plant.limits.names[0]}. Use the default method."
        )
    if has_memory(box):
        raise InputError(
            "ShepardIteration knows no rate, move_cost or delay of Actuators. Use the default method."
        )
    previewed = request.problem.parameters.previewed
    if previewed:
        raise InputError(
            f"ShepardIteration cannot use the preview of {previewed[0]}. Use the default method."
        )
    if request.problem.parameters:
        raise InputError(
            "ShepardIteration has no grid over the range of a Parameter. Use the default method."
        )


class ShepardSolver:
    """Solves the paper's scheme for each candidate shape of the weights, and keeps the best law. Collective.

    The grid and its foot points are computed once. A round then finds the fixed point of the Bellman
    operator for one candidate, and scores its law.

    Parameters
    ----------
    request : SolveRequest
    method : ShepardIteration
        The options as the user gave them.
    earlier : ShepardLaw, optional
        A law whose values are the first guess.
    record : SolveRecord, optional
        That law's record, if it was solved on the same grid. The rounds that it counts are skipped.
    deadline : Deadline
    """

    def __init__(
        self,
        request: SolveRequest,
        method: ShepardIteration,
        earlier: ShepardLaw | None = None,
        record: SolveRecord | None = None,
        deadline: Deadline = NEVER,
    ) -> None:
        _require_supported(request)
        self.deadline = deadline
        self._best = (earlier, record) if earlier and record else None
        self.request = request
        self.plant = request.plant
        self.given = method
        self.method = settings = with_defaults(request, method)
        box = self.plant.problem.controls
        steps = step_count(settings.grid_horizon, settings.grid_dt) + 1
        self._require_memory(steps)
        self.grid = dynamics_grid(request, lattice(box, settings.grid_controls), settings.grid_dt, steps)
        if self.grid.t[-1] < steps * settings.grid_dt * 0.999:
            raise blow_up("under every constant control", self.grid.t[-1])
        distances = neighbour_distances(self.grid.y - self.grid.origin(self.grid.t))
        self.spacing = (distances.min(), distances.max()) if len(distances) else (1.0, 1.0)
        self.controls = lattice(box, settings.iteration_controls)
        self._response = ControlResponse(self.plant, settings.iteration_dt)
        self.feet = own_feet(self._response, self.grid, self.controls)
        negative_blocks = sum(1 for block in self.feet if (block.cost < 0).any())
        self._costs_only_grow = summed(self.plant.comm, negative_blocks) == 0
        self.values = np.zeros(len(self.grid.t))
        if earlier is not None:
            for rows in np.array_split(np.arange(len(self.values)), len(self.values) // _NODES_AT_ONCE + 1):
                self.values[rows] = earlier.interpolated(self.grid.y[rows], self.grid.t[rows])

    def _require_memory(self, steps: int) -> None:
        box = self.plant.problem.controls
        settings = self.method
        free = int(np.count_nonzero(box.upper > box.lower))
        nodes = len(self.request.starts) * settings.grid_controls**free * steps
        cure = "Raise grid_dt, or lower grid_controls and iteration_controls, or use the default method."
        if nodes > _MAX_NODES:
            raise TooLargeError(f"The grid would have {nodes} nodes, and may have {_MAX_NODES}. {cure}")
        with shared_errors(self.plant.comm):
            feet = nodes * settings.iteration_controls**free / self.plant.comm.size
            require_memory(
                8 * self.plant.size * (feet + 4 * nodes) + 200 * feet, f"A grid of {nodes} nodes", cure
            )

    def solve(self, after_round: Callable[[], None]) -> None:
        """Try the candidates, calling ``after_round`` after each, and give the best one its verdict."""
        try:
            self._try_candidates(after_round)
            assert self._best
            law, record = self._best
            report = verdict(self.request, law, record.state["settled"], self.deadline)
        except TimeIsUp:
            report = unfinished_report(out_of_time(self.deadline))
        assert self._best
        law, record = self._best
        self._best = law, record._replace(verdict=report)
        lost = record.statistics["unsupported"]
        if lost > _MOST_UNSUPPORTED * record.statistics["foot_points"]:
            warn_once(
                self.plant.comm,
                f"{lost} of {record.statistics['foot_points']} foot points lie outside every support, and "
                "took the values of their nearest nodes. Lower theta, or raise grid_controls.",
            )

    def result(self) -> tuple[ShepardLaw, SolveRecord] | None:
        return self._best

    def _try_candidates(self, after_round: Callable[[], None]) -> None:
        """Choose theta at the first time scale, and then the time scale. A round tries one candidate."""
        settings = self.method
        thetas = settings.theta or [2 / (settings.wendland_order + 3) / width for width in _WIDTHS_IN_SPACE]
        scales = len(settings.time_scale or self._time_widths()) if self.plant.problem.time_dependent else 1
        rounds = len(thetas) + scales - 1
        done = self._best[1].statistics["rounds"] if self._best else 0
        with Progress(self.plant.comm, "choosing theta", rounds - done, "solve") as bar:
            for tried in range(done, rounds):
                if self._best and tried >= len(thetas):
                    theta = self._best[1].statistics["theta"]
                else:
                    theta = thetas[tried]
                law, record = self._solve(theta, max(0, tried + 1 - len(thetas)))
                self._best = self._best or (law, record)
                # A candidate that the deadline has cut short is tried again when the solve goes on.
                self.deadline.arm()
                self.deadline.check(self.plant.comm)
                least = self._best[1].statistics["score"]
                score = self._score(law, least) if rounds > 1 else 0.0
                record.statistics["score"] = score
                if tried == 0 or score < least - _TIE * abs(score):
                    self._best = law, record
                self._best[1].statistics["rounds"] = tried + 1
                outcome = f"score {score:.6g}" if score < _LOST else "given up as worse"
                log(self.plant.comm, "round %d of %d: theta %.3g, %s", tried + 1, rounds, theta, outcome)
                after_round()
                bar.update()

    def _time_widths(self) -> tuple[float, float]:
        """The widest that is affordable, and one to compare it with."""
        pairs = len(self.grid.t) ** 2 * len(self.controls)
        levels = len(self.grid.origins)
        # The share of the levels that get weight, for each unit of width.
        reach = 0.65 * (self.method.wendland_order + 3) / levels
        width = next((w for w in _WIDTHS_IN_TIME if pairs * min(1.0, w * reach) <= _AFFORDABLE_WEIGHTS), 1.0)
        return width, max(1.0, width / 8) if width > 1 else 0.5

    def _solve(self, theta: float, scale: int) -> tuple[ShepardLaw, SolveRecord]:
        """The law for this theta and the candidate time scale number ``scale``, not yet scored."""
        settings = self.method
        radius = self.spacing[1] / theta
        if settings.time_scale:
            time_scale = settings.time_scale[scale]
        else:
            time_scale = (
                2 * radius / (settings.wendland_order + 3) / (self._time_widths()[scale] * settings.grid_dt)
            )
        interpolation = Interpolation(
            self.grid, Shape(radius, settings.wendland_order, time_scale), self.plant.problem
        )
        operator = BellmanOperator(self.plant, interpolation, self.feet, settings.iteration_dt, self.deadline)
        if settings.iteration == "value":
            solution = operator.value_iteration(settings.tolerance)
        else:
            solution = operator.policy_iteration(settings.tolerance, self.values)
        self.values = solution.values
        statistics = {
            "nodes": len(self.grid.t),
            "iterations": solution.iterations,
            "theta": theta,
            "time_scale": float(time_scale) if self.plant.problem.time_dependent else 0.0,
            "least_spacing": float(self.spacing[0]),
            "largest_spacing": float(self.spacing[1]),
            "foot_points": len(self.grid.t) * len(self.controls),
            "unsupported": operator.unsupported,
            "rounds": 0,
            "score": _LOST,
        }
        law = ShepardLaw(self.request, interpolation, solution.values, settings.feedback_controls)
        state = {"settled": solution.converged}
        return law, SolveRecord(statistics, asdict(self.given), state, unfinished_report(UNFINISHED))

    def _score(self, law: ShepardLaw, least: float) -> float:
        """A closed loop is given up once it shows that the score cannot be below ``least``."""
        if self.method.select == "cost":
            ceiling = len(self.request.starts) * least if self._costs_only_grow else np.inf
            scores = closed_loop_costs(self.request, law.controls, self.deadline, ceiling)
        else:
            scores = self._residuals(law)
        return float(np.nan_to_num(np.mean(scores), nan=_LOST, posinf=_LOST))

    def _residuals(self, law: ShepardLaw) -> list[float]:
        """|V - W(V)| halfway between nodes that follow one another. On the nodes it is just the tolerance."""
        pairs = np.unique(np.linspace(0, len(self.grid.t) - 2, _RESIDUAL_POINTS).astype(int))
        y, t = ((part[pairs] + part[pairs + 1]) / 2 for part in self.grid[:2])
        decay = np.exp(-self.plant.problem.discount * self.method.iteration_dt)

        def residual(y: Array, t: Array) -> float:
            feet = self._response.feet(y, t, self.controls)
            update = feet.cost[0] + decay * law.interpolated(feet.y, feet.t)
            return abs(update.min() - law.interpolated(y, t)[0])

        return self.plant.split(len(pairs), lambda mine: [residual(y[[i]], t[[i]]) for i in mine])
