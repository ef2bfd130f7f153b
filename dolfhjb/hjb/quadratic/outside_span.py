"""Move states out of the span of the basis and the starts, where a mode that the law cannot see may hide."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import on_root
from dolfhjb.discrete.model import HeldStep
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.scales import NEGLIGIBLE
from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.reduction.basis import WHOLE

_SMOOTHING_STEPS = 3
_LINEAR_SIZE = 1e-4  # of the scales: so small a change of the state evolves as by the linearised model


def moved_outside_span(
    work: Workspace, states: Array, firsts: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """The states with a small random change, and which of them got one. Collective.

    The change is white noise after a few steps of the model, which leave its slow and its unstable modes.
    Its part within the span is removed before each step. A state that it would take out of the model's
    domain stays as it is.

    Parameters
    ----------
    states : array of shape (n, d)
    firsts : array of shape (n,)
        The steps at which the model is in those states.
    """
    full = work.full
    basis = work.solution.basis
    if basis.kind == WHOLE:
        return states, np.zeros(len(states), bool)
    units = full.scales.state
    is_state = np.arange(full.size) < full.size - len(full.problem.parameters)
    partition = full.partition
    spanning = np.vstack([basis.vectors, partition.part(work.starts - basis.origin)])
    span = partition.orthonormal(spanning / partition.part(units))
    if len(span) == full.size:  # so many starts span everything, and the basis alone is the question
        span = span[: basis.size]
    u = np.tile(idle_control(full.box), (len(states), 1))
    t = full.grid.times(firsts)

    def unit_outside(changes: Array) -> Array:
        """In units of the scales, with a root mean square of one."""
        inside = partition.whole(partition.products(partition.part(changes), span) @ span)
        outside = np.nan_to_num(changes - inside, posinf=0, neginf=0) * is_state
        sizes = np.sqrt(np.mean(outside**2, axis=1, keepdims=True))
        return outside / np.where(sizes > NEGLIGIBLE**2, sizes, np.inf)

    def moved(changes: Array) -> Array:
        return full.plant.system.consistent(states + changes * units)

    def step(y: Array) -> HeldStep:
        return full.step(partition.part(y), u, t, full.dt)

    with full.plant.guard(), np.errstate(all="ignore"):
        unchanged = step(states).end
        changes = unit_outside(random.standard_normal(states.shape))
        for _ in range(_SMOOTHING_STEPS):
            responses = partition.whole(step(moved(_LINEAR_SIZE * changes)).end - unchanged)
            changes = unit_outside(responses / units)
        starts_size = np.sqrt(np.mean(((work.starts - basis.origin) * is_state / units) ** 2))
        own_sizes = np.sqrt(np.mean(((states - basis.origin) * is_state / units) ** 2, axis=1, keepdims=True))
        outside = moved(tuning.OUTSIDE_SPAN * np.maximum(own_sizes, starts_size) * changes)
        is_moved = np.isfinite(step(outside).cost()) & changes.any(axis=1)
    return on_root(work.comm, lambda: (np.where(is_moved[:, None], outside, states), is_moved))
