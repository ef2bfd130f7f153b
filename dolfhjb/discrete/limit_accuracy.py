"""Make the steps of the implicit scheme as accurate as the limits need, by step doubling.

That scheme does not resolve the fast transient after a jump of the control, which hardly bears on the cost.
But at the end of the step, a hot spot beside the heater may then be several percent off.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.partition import Partition
from dolfhjb.discrete.schemes import ImplicitScheme
from dolfhjb.discrete.stepping import Step, Stepper, inside
from dolfhjb.dynamics.limits import RowFunction

# The error of a row may be this share of its tolerance plus its distance from the bound.
_ALLOWED = 0.25
# At second order, halving the substeps changes the result by this multiple of the error that is left.
_CHANGE_PER_ERROR = 3
_MOST_SUBSTEPS = 32


def refined_for_limits(stepper: Stepper, step: Step, limits: RowFunction, of_rows: Partition) -> Step:
    """The step, taken again in ever shorter substeps until that no longer changes a limit near its bound.

    Only those states get shorter substeps for which a first-order step would have changed such a limit.
    It communicates only if the model does.

    Parameters
    ----------
    stepper : Stepper
        The one that took the ``step``.
    limits : RowFunction
        Their rows are split over the ranks as ``of_rows`` says.
    """
    substeps = [one for one in step.substeps if isinstance(one.scheme, ImplicitScheme)]
    if not substeps:
        return step
    y, u, t = step.start
    end_time = t + inside(step.length, step.length)

    def errors(end: Array, *other_ends: Array) -> Array:
        """For each state, the most by which a row differs at another end, relative to what is allowed."""
        values = limits.values(end, u, end_time)
        changes = np.max([np.abs(limits.values(other, u, end_time) - values) for other in other_ends], axis=0)
        allowed = step.slack * _ALLOWED * (limits.rows.tolerance + np.abs(values))
        return of_rows.largest(np.nan_to_num(changes / allowed))

    # Signed gaps may cancel between substeps, and their sizes may in a limit on a difference. So both count.
    gaps = np.zeros(y.shape)
    gap_sizes = np.zeros(y.shape)
    shortest = np.full(len(y), step.length)
    for substep in substeps:
        gap = ImplicitScheme.first_order_gap(substep.stages)
        gaps[substep.rows] += gap
        gap_sizes[substep.rows] += np.abs(gap)
        shortest[substep.rows] = np.minimum(shortest[substep.rows], substep.length)

    floor = step.length / _MOST_SUBSTEPS
    longest = np.full(len(y), np.inf)
    is_doubtful = errors(step.end, step.end + gaps, step.end + gap_sizes) > 1
    while is_doubtful.any():
        halved = np.minimum(longest, shortest) / 2
        longest[is_doubtful] = np.maximum(halved, floor)[is_doubtful]
        coarse = step
        step = stepper.step(y, u, t, step.length, step.slack, longest)
        is_doubtful &= (errors(step.end, coarse.end) > _CHANGE_PER_ERROR) & (longest > floor)
    return step
