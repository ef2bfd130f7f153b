"""Notice stiffness that a step's error estimate would miss, because W is not the Jacobian.

A W that is too stiff freezes an entry, and damps its error estimate too. One that is too soft lets a trace
species swing, by an amount that is small beside the other entries.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.schemes import Attempt, FirstStage
from dolfhjb.dynamics.scales import Scales
from dolfhjb.dynamics.system import DENSE_LIMIT, Dynamics, LinearPart, Points

# W is suspect, or wrong, if its prediction of the force's change is off by more than this share.
SUSPECT_SHARE = 0.2
WRONG_SHARE = 0.7
# W may freeze an entry that would move by less than this share of its size in a whole step.
LEAST_DRIFT = 1e-7
# A renewed W is trusted for a move of up to this multiple of a field's size. At a root's zero it is useless.
TRUSTED_MOVE = 10.0
# A smaller move, relative to the entry itself, may be lost in rounding.
LEAST_MOVE = 1e-12
# An entry swings if stage 2 keeps less than this share of the move to stage 1.
SWING_BACK = 0.5
# One that swings, or is damped, is weighed by its own size, but at least by this share of its usual weight.
LEAST_SWINGING_WEIGHT = 1e-7
LEAST_DAMPED_WEIGHT = 1e-3


def with_trace_species(weights: Array, scales: Scales, attempt: Attempt, is_renewed: bool) -> Array:
    """The error weights, but smaller for a small field that is fast.

    An error that is small beside the other fields could turn such a concentration negative, from where
    kinetics such as Robertson's blow up. A field is fast if its stages swing to and fro, or if a W that
    ``is_renewed`` damps it.
    """
    if scales.has_one_field or (weights.shape[1] == 1 and not scales.layout.is_split):
        return weights
    y, first, second = attempt.stages[:3]
    move = first - y
    swings = (second - y) * move < SWING_BACK * move**2
    if not (is_renewed or scales.layout.any(swings)):
        return weights
    own = scales.field_sizes(y, attempt.end)
    swings &= own < weights
    if scales.layout.any(swings):  # no halving makes chatter small beside the entry's own size
        swings &= ~attempt.chatters()
    result = weights
    stage = attempt.first_stage() if is_renewed else None
    if stage:
        result = np.where(stage.is_damped(), np.maximum(own, LEAST_DAMPED_WEIGHT * weights), weights)
    return np.where(swings, np.maximum(own, LEAST_SWINGING_WEIGHT * weights), result)


def suspect_entries(
    first: FirstStage, scales: Scales, damped_share: float, weights: Array, dt: float
) -> Array:
    """The entries whose field has a force that W damps by ``damped_share``, and predicts badly.

    ``weights`` are the error weights, and ``dt`` is the length of the whole step.
    """
    expected = scales.field_sizes(first.expected / first.masses)
    force = scales.field_sizes(first.force / first.masses)
    suspects = expected > damped_share * force
    if scales.layout.any(suspects):
        miss = scales.field_sizes((first.change - first.expected) / first.masses)
        suspects &= (miss > SUSPECT_SHARE * expected) & (force > LEAST_DRIFT / dt * weights)
    return suspects


def leaping_entries(first: FirstStage, scales: Scales, y: Array) -> Array:
    """The entries whose field moves too far from ``y`` for the Jacobian there to be trusted."""
    return scales.field_sizes(first.move) > TRUSTED_MOVE * scales.field_sizes(y)


def is_wrong_at(
    suspects: Array,
    first: FirstStage,
    scales: Scales,
    dynamics: Dynamics,
    linear: LinearPart,
    start: Points,
    length: float,
) -> Array:
    """For each row, whether W is so far from the Jacobian that it must be renewed.

    Up to stage 1, the right-hand side of the ``suspects`` may also have changed with time, or with the move
    of other entries. So it is evaluated once more, with only the suspects moved.

    Parameters
    ----------
    suspects : array of bool
        The result of ``suspect_entries``.
    first : FirstStage
        What happened up to stage 1 of the attempt.
    scales : Scales
        They group the entries into fields.
    dynamics, linear : Dynamics, LinearPart
        The system and its W.
    start : Points
        Where the attempt began.
    length : float
        How long the attempt is.
    """
    size = np.maximum(np.abs(first.move), LEAST_MOVE * np.abs(start.y))
    move = np.where(suspects, np.copysign(size, first.move), 0.0)
    predicted = linear.apply(move)
    change = dynamics.force(start.y + move, start.u, start.t) - first.force
    expected = scales.field_sizes(predicted / first.masses)
    miss = scales.field_sizes((change - predicted) / first.masses)
    # W freezes no field that it damps only by way of the others.
    is_stiff = length / 2 * expected > scales.field_sizes(move)
    is_wrong = suspects & is_stiff & (miss > WRONG_SHARE * expected)
    if dynamics.size > DENSE_LIMIT and scales.layout.any(is_wrong):
        # Diffusion cancels in a smooth move, so that convection may seem to outweigh it. That is no
        # stiffness, and not worth new factors. In a rough move nothing cancels.
        rough = np.zeros(move.shape)
        entries = scales.layout.part(np.arange(dynamics.size))
        for stride in (1, 2, 3):  # the species of a node may lie side by side
            signs = (-1.0) ** (entries // stride)
            rough = np.maximum(rough, np.abs(linear.apply(signs * move)))
        is_certain = miss > WRONG_SHARE * scales.field_sizes(rough / first.masses)
        if scales.fields is not None:  # but a whole field whose force persists is frozen in any case
            is_certain |= scales.field_sizes(change / first.masses) < (1 - WRONG_SHARE) * expected
        is_wrong &= is_certain
    return scales.layout.any(is_wrong, axis=1)
