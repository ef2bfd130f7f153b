"""Measure a model's scales at the user's starts.

An entry's scale is its size at the starts, or the change in it that would change the cost by its own size, if
that is larger. Both follow any change of units, and the second is there for entries that start at zero.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import Box, bounded, idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.systems.array_system import ArraySystem

_DECADES = 14  # a scale is sought so far on either side of the largest entry
_ENTRIES_PER_CALL = 1_000_000  # bounds the memory of a batch
# A trial change begins at this share of an entry's size, and grows by this factor until the cost feels it.
_FIRST_CHANGE = 1e-4
_GROWTH = 100
_ONE_SIDED_EFFECT = 0.01  # the share of the cost that counts as felt at the edge of the cost's domain
_SMALL_CONTROL = 0.01  # of the box's width: the control whose first step sizes a state that begins at zero
_REACH = 10  # an infinite bound stands at so many times the control's scale
# To see where the starts lead, about so many take steps of these multiples of dt, and one takes them under
# this share of each control's scale too.
_SPREAD_STARTS = 8
_SPREAD_STEPS = (4, 32, 256)
_SPREAD_CONTROL = 0.1


def measure_scales(system: System, starts: Array, dt: float | None) -> Scales:
    """Typical sizes of the state's entries, of the controls and of the cost. Collective if the system is.

    Parameters
    ----------
    system : System
        An ``ArraySystem`` is told the result, which sets the steps of its differences.
    starts : array of shape (n, d)
    dt : float or None
        The sampling time. With it, an entry that starts at zero is sized by how far it moves.
    """
    scales = _scales_at(system, starts, dt)
    if isinstance(system, ArraySystem):
        system.start_at(starts[0], scales)
        seen = np.abs(starts).max(axis=0)
        if dt and system.fields is None and seen.min() < np.sqrt(NEGLIGIBLE) * seen.max():
            scales = _scales_at(system, np.vstack([starts, _spread(system, starts, scales, dt)]), dt)
            system.start_at(starts[0], scales)
    return scales


def _spread(system: ArraySystem, starts: Array, scales: Scales, dt: float) -> Array:
    """Where the starts and the controls lead, by single linearly implicit Euler steps of several lengths.

    Nothing says which entries of an array model share a unit, so one that starts near zero may just be
    waiting for a front.
    """
    box = system.problem.controls
    idle = idle_control(box)
    some = starts[:: 1 + len(starts) // _SPREAD_STARTS]
    inwards = np.where(idle < box.upper, 1, -1)
    trial_controls = box.clip(idle + np.diag(_SPREAD_CONTROL * scales.control * inwards))
    y = np.vstack([some, np.tile(some[0], (len(box), 1))])
    u = np.vstack([np.tile(idle, (len(some), 1)), trial_controls])
    steps = np.maximum(scales.state, NEGLIGIBLE * scales.state.max())
    system.start_at(starts[0], scales._replace(state=steps))
    with np.errstate(all="ignore"):
        rhs = system.force(y, u, np.zeros(len(y)))
        linear = system.linear_part(Points(y[:1], u[:1], np.zeros(1)))
        reached = []
        for length in dt * np.array(_SPREAD_STEPS):
            with suppress(RuntimeError):  # a growth rate may be just the inverse of that length
                reached.append(y + length * linear.solver(length)(rhs, False))
        states = np.vstack([y[:1], *reached])
        costs = system.cost(states, np.tile(idle, (len(states), 1)), np.zeros(len(states)))
    return states[np.isfinite(costs) & np.isfinite(states).all(axis=1)]


def _scales_at(system: System, starts: Array, dt: float | None) -> Scales:
    """With an unbounded control, a first pass finds from the cost how far that can be expected to go."""
    box = system.problem.controls
    if np.isinf(box.upper - box.lower).any():
        first_pass = _scales_in(bounded(box, 1.0), system, starts, dt)
        box = bounded(box, _REACH * first_pass.control)
    return _scales_in(box, system, starts, dt)


def _scales_in(box: Box, system: System, starts: Array, dt: float | None) -> Scales:
    """The scales about the start with the largest cost, for controls in a ``box`` with finite bounds."""
    size = system.size
    is_unbounded = np.isinf(system.problem.controls.upper - system.problem.controls.lower)
    widths = box.upper - box.lower
    u = idle_control(box)[None]
    t = np.zeros(1)
    fields = system.fields or [slice(i, i + 1) for i in range(size)]
    with np.errstate(all="ignore"):
        costs = np.abs(system.cost(starts, u.repeat(len(starts), axis=0), t.repeat(len(starts))))
        y = starts[[costs.argmax()]]
        cost = costs.max()
        trial_control = u + _SMALL_CONTROL * np.where(u < box.upper, widths, -widths)
        moved = (dt or 0.0) * system.force(y, trial_control, t) / system.mass_diagonal()
        moved = np.nan_to_num(moved, posinf=0, neginf=0)
        # The square of y - target is assembled multiplied out, so at the target it is zero up to rounding.
        if cost <= NEGLIGIBLE**2 * np.nan_to_num(np.abs(system.cost(0 * y, u, t)[0]), posinf=0):
            # The starts cost nothing, so only the controls and the data can set a scale.
            cost = float(np.nan_to_num(np.abs(system.cost(y + moved, trial_control, t)[0]), posinf=0)) or 1.0
        centre = np.hstack([y, u])
        parts = [*fields, *(slice(i, i + 1) for i in range(size, centre.size))]

        def relative_cost(which: Array, steps: Array) -> Array:
            points = centre.repeat(len(which), axis=0)
            for point, part, step in zip(points, which, steps, strict=True):
                point[parts[part]] += step
            return system.cost(points[:, :size], points[:, size:], t.repeat(len(which))) / cost

        seen = np.array([np.abs(starts[:, field]).max() for field in fields])
        sought = np.append(np.full(len(fields), seen.max() or 1.0), np.where(widths > 0, widths, 1.0))
        first = np.maximum(_FIRST_CHANGE * np.append(seen, 0 * widths), 10.0**-_DECADES * sought)
        farthest_controls = np.where(is_unbounded, widths * 10.0**_DECADES, widths)
        last = np.append(10.0**_DECADES * sought[: len(fields)], farthest_controls)
        felt = _felt_changes(relative_cost, first, last, max(1, _ENTRIES_PER_CALL // centre.size))

    of_states = felt[: len(fields)] / np.sqrt(len(fields))  # the fields share the cost
    of_controls = felt[len(fields) :]
    in_cost = np.isfinite(of_states)
    first_moves = np.array([np.abs(moved[0, field]).max() for field in fields])
    without_cost = np.where(seen > 0, seen, first_moves)
    sizes = np.where(in_cost, np.maximum(seen, of_states), without_cost)
    largest = sizes[~in_cost].max(initial=0.0) or sizes.max() or 1.0
    sizes[~in_cost] = np.maximum(sizes[~in_cost], NEGLIGIBLE * largest)
    state = np.empty(size)
    for field, scale in zip(fields, sizes, strict=True):
        state[field] = scale

    control = np.where(is_unbounded & np.isfinite(of_controls), of_controls, np.minimum(of_controls, widths))
    control = np.maximum(control, NEGLIGIBLE * np.abs(u[0]))
    control = np.where(control > 0, control, 1.0)
    state[size - len(system.problem.parameters) :] = system.problem.parameters.scales(control)
    return Scales(state, control, float(cost), system.fields)


def _felt_changes(cost: Callable[[Array, Array], Array], first: Array, last: Array, at_once: int) -> Array:
    """For each direction, the step that changes ``cost`` by one. Infinite if none up to ``last`` does.

    Steps grow from ``first`` until their effect is clear of rounding, and a parabola gives the rest.
    """
    felt = np.full(len(first), np.inf)
    steps = first.copy()
    centre = cost(np.zeros(1, int), np.zeros(1))[0]
    while True:
        unknown = np.flatnonzero(np.isinf(felt) & (steps <= last))
        if not len(unknown):
            return felt
        for which in np.split(unknown, range(at_once, len(unknown), at_once)):
            ahead = cost(which, steps[which]) - centre
            behind = cost(which, -steps[which]) - centre
            # Beyond the edge of the cost's domain, the other side is mirrored.
            is_one_sided = np.isfinite(ahead) != np.isfinite(behind)
            ahead = np.where(np.isfinite(ahead), ahead, -behind)
            behind = np.where(np.isfinite(behind), behind, -ahead)
            slope = np.abs(ahead - behind) / 2
            curvature = np.abs(ahead + behind) / 2
            estimate = np.nan_to_num(1 / np.maximum(slope, np.sqrt(curvature)), nan=1.0)
            # One side gives no parabola, and a root is steep at first, so it takes a larger effect.
            clear = ~(slope + curvature < np.where(is_one_sided, _ONE_SIDED_EFFECT, NEGLIGIBLE))
            felt[which[clear]] = steps[which[clear]] * np.maximum(estimate[clear], NEGLIGIBLE)
        steps *= _GROWTH
