"""Turn the dynamics and the sensors of a reduced model into plain arrays, which need neither again."""

import math
from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.dynamics.system import ControlSetting, Points, ReducedSystem
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.reduced_semilinear import ReducedSemilinear
from dolfhjb.runtime.reduced_map import ReducedMap
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable

_ROWS_AT_ONCE = 64
# Where a period holds no whole number of steps, a table has so many rows a step, up to so many in all.
_FINER, _FINE_ROWS = 8, 512
_WHOLE_STEPS = 1e-6  # the relative error up to which a period is a whole number of steps
#: The factor on the usual error of a step, where its result is taken as exact.
EXACT_SLACK = 1e-2
# The readings are differenced over one part in so many of the sizes, so that a fit holds that far.
_DIFFERENCE_PARTS = 3


class PythonDynamics:
    """Stands in for a ReducedMap where the model's code cannot be traced.

    Its state begins with constant offsets, which add ``on_controls`` to the controls.
    """

    def __init__(self, system: ReducedSystem, on_controls: Array) -> None:
        self._system = system
        self._on_controls = on_controls

    def at(self, w: Array, t: float, with_jacobian: bool = True) -> tuple[Array, Array | None]:
        count = len(self._on_controls)
        offsets, z, u = np.split(w, [count, count + self._system.size])
        point = z[None], (u + offsets @ self._on_controls)[None], np.array([t])
        force = np.pad(self._system.force(*point)[0], (count, 0))
        if not with_jacobian:
            return force, None
        jacobian = self._system.jacobian(*point)[0]
        by_offsets = self._on_controls @ jacobian[len(z) :]
        return force, np.pad(np.vstack([by_offsets, jacobian]), ((0, 0), (count, 0)))


def table_times(problem: ControlSetting, horizon: float, spacing: float, first: float) -> tuple[Array, Array]:
    """The times of a table's rows, and its ``timing``."""
    count = math.ceil(horizon / spacing) + 2 if problem.time_dependent else 1
    if problem.period:
        steps = problem.period / spacing
        is_whole = abs(steps - round(steps)) < _WHOLE_STEPS * steps
        count = round(steps) if is_whole else _finer_count(math.ceil(steps))
        spacing = problem.period / count
    return first + spacing * np.arange(count), np.array([first, spacing, bool(problem.period)])


def _finer_count(steps: int) -> int:
    return max(2 * steps, min(_FINER * steps, _FINE_ROWS))


def exact_step(system: ReducedSystem, dt: float, horizon: float) -> ReducedMap:
    """The step of an affine system, as a matrix and a table of what the data add at each time."""
    stepper = Stepper(system, system.scales)
    r = system.size
    times, timing = table_times(system.problem, horizon, dt, 0.0)
    zero = np.zeros((len(times), len(system.sizes)))
    moves = np.diag(system.sizes)
    table = stepper.step(zero[:, :r], zero[:, r:], times, dt, EXACT_SLACK).end
    ends = stepper.step(moves[:, :r], moves[:, r:], np.zeros(len(moves)), dt, EXACT_SLACK).end
    return ReducedMap((ends - table[0]) / system.sizes[:, None], table, timing)


def force_maps(
    system: ReducedSystem, samples: Points, horizon: float
) -> Callable[[float], ReducedMap | PythonDynamics]:
    """For each length of the substeps, the right-hand side with its data at their middles."""
    r = system.size
    size = len(system.sizes)
    traced = system
    if isinstance(system, ReducedSemilinear):  # its cost need not be traceable
        no_cost = Terms(np.zeros((size, size)), TimeTable(lambda t: np.zeros(size + 1), False))
        traced = ReducedSemilinear(
            system.problem, system.force_terms, no_cost, samples, system.scales.control
        )
    programs = traced.programs
    if programs is None:
        return lambda h: PythonDynamics(system, np.zeros((0, size - r)))
    matrix, trial, test, instructions, slots, varying, hessians = programs.force

    def at_length(h: float) -> ReducedMap:
        times, timing = table_times(system.problem, horizon, h, h / 2)
        rows = np.array([programs.data(t) for t in (times if programs.varies else times[:1]).tolist()])
        table = np.hstack([rows[:, :r], rows[:, r + size + 1 :]])
        return ReducedMap(matrix, table, timing, hessians, trial, test, instructions, slots, varying)

    return at_length


def sensor_map(
    sensors: Sensors,
    basis: Basis,
    system: ReducedSystem,
    dt: float,
    horizon: float,
) -> ReducedMap:
    """The readings as a quadratic in (z, u), by differences.

    That is exact for readings that are at most quadratic, as the pressure of a flow is, and a fit for others.
    """
    r = basis.size
    steps = system.sizes / _DIFFERENCE_PARTS
    read = sensors._readings

    def at(w: Array, t: Array | float = 0.0) -> Array:
        times = np.full(len(w), t)
        parts = (slice(part.start, part.stop) for part in batches(range(len(w)), _ROWS_AT_ONCE))
        return np.vstack([read(basis.states(w[rows, :r]), w[rows, r:], times[rows]) for rows in parts])

    times, timing = table_times(system.problem, horizon, dt, 0.0)
    table = at(np.zeros((len(times), len(steps))), times)
    axes = np.diag(steps)
    ahead = at(axes) - table[0]
    behind = at(-axes) - table[0]
    matrix = (ahead - behind) / (2 * steps[:, None])
    hessians = np.zeros((0, 0, 0))
    if not all(reading.has_affine_cost for reading in sensors._systems):
        rows, columns = np.triu_indices(len(steps), 1)
        hessians = np.zeros((len(steps), *matrix.shape))
        mixed = at(axes[rows] + axes[columns]) - table[0] - ahead[rows] - ahead[columns]
        hessians[rows, columns] = hessians[columns, rows] = mixed
        hessians[np.diag_indices(len(steps))] = ahead + behind
        hessians /= np.outer(steps, steps)[..., None]
    return ReducedMap(matrix, table if np.ptp(table, axis=0).any() else table[:1], timing, hessians)
