"""Controls that are slow or late, and what that means for steps of a given length."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array, real_array
from dolfhjb.dynamics.box import Box, idle_control
from dolfhjb.errors import InputError, TooLargeError

_ROUNDING = 1e-6  # of a step
_MOST_DELAYED_STEPS = 10_000  # the controls in transit are stored, and copied in every step
_FRACTION_DIGITS = 9  # delays whose fractions of a step differ by rounding alone share one piece


class Actuators(Box):
    r"""A ``Box`` of controls that change at a bounded rate, cost something to move, or arrive late.

    .. math:: |u_k - u_{k-1}| \le \mathrm{rate} \, \Delta t

    The model's methods get the control that has arrived, :math:`u(t - \mathrm{delay})`. Before the start, the
    actuators hold the control nearest to zero. A law for them is called as ``controller(y, t, past=sent)``.

    Parameters
    ----------
    lower, upper : float or array of shape (m,)
        As for a ``Box``.
    rate : float or array of shape (m,)
        The most that a control may change in a unit of time.
    move_cost : float or array of shape (m,)
        The running cost gains this times the square of :math:`(u_k - u_{k-1}) / \Delta t`.
    delay : float or array of shape (m,)
        The time from sending a control to its arrival. It need not be a whole number of steps.
    """

    def __init__(
        self, lower: Any, upper: Any, rate: Any = math.inf, move_cost: Any = 0.0, delay: Any = 0.0
    ) -> None:
        box = Box(lower, upper)
        given = {"rate": math.inf if rate is None else rate, "move_cost": move_cost, "delay": delay}
        options = {name: real_array(f"Actuators' {name}", value) for name, value in given.items()}
        count = max(len(box), *(value.size for value in options.values()))
        for name, value in {"bounds": box.lower, **options}.items():
            if value.ndim > 1 or value.size not in (1, count):
                raise InputError(
                    f"Actuators' {name} must be one number, or one for each of {count} controls, but has "
                    f"shape {value.shape}."
                )
        super().__init__(np.full(count, box.lower), np.full(count, box.upper))
        self.rate = np.full(count, options["rate"])
        self.move_cost = np.full(count, options["move_cost"])
        self.delay = np.full(count, options["delay"])
        if not (self.rate > 0).all():
            raise InputError(f"Actuators' rate must be greater than zero, but is {self.rate.tolist()}.")
        for name in ("move_cost", "delay"):
            value = getattr(self, name)
            if not (np.isfinite(value) & (value >= 0)).all():
                raise InputError(
                    f"Actuators' {name} must be finite and zero or more, but is {value.tolist()}."
                )
        for name in given:
            getattr(self, name).flags.writeable = False

    def __repr__(self) -> str:
        options = ", ".join(
            f"{name}={getattr(self, name).tolist()}" for name in ("rate", "move_cost", "delay")
        )
        return f"Actuators({self.lower.tolist()}, {self.upper.tolist()}, {options})"


def options_of(box: Box) -> Array:
    """The rates, the move costs and the delays, as three rows. A plain box has no bound on its rate."""
    if isinstance(box, Actuators):
        return np.array([box.rate, box.move_cost, box.delay])
    return np.outer([math.inf, 0.0, 0.0], np.ones(len(box)))


def has_memory(box: Any) -> bool:
    """Whether earlier controls bear on the present one."""
    if not isinstance(box, Actuators):
        return False
    return bool(np.isfinite(box.rate).any() or box.move_cost.any() or box.delay.any())


class Piece(NamedTuple):
    """A part of a step in which no control changes. ``has_arrived`` tells which are the step's own."""

    offset: float
    length: float
    has_arrived: Array


class Actuation:
    """The actuators in discrete time, where they get a control every ``dt``.

    A delay is some whole steps and a fraction of one. The fraction cuts each step into pieces: the last
    control acts until the new one arrives. The whole steps only shift the problem in time.

    Parameters
    ----------
    box : Box or Actuators
    dt : float
    discount : float
        The rate at which the cost of a move is discounted within its step.
    step : float, optional
        The length of a step in a solver that stretches ``dt`` to fill a period.

    Attributes
    ----------
    has_memory : bool
        Whether a state ends in the last control.
    moves : array of shape (m,)
        The most that each control may change from one step to the next.
    move_weights : array of shape (m,)
        A step costs these times the squares of the changes.
    delays : array of int, of shape (m,)
        The whole steps of each delay.
    fractions : array of shape (m,)
        The rest of each delay, as a share of a step.
    lead : int
        The least of the whole steps. For so many steps, nothing that is sent has any effect.
    """

    def __init__(self, box: Box, dt: float, discount: float, step: float | None = None) -> None:
        rates, move_costs, delays = options_of(box)
        if delays.max() > _MOST_DELAYED_STEPS * dt:
            raise TooLargeError(
                f"The delay holds {delays.max() / dt:.3g} steps of dt, and may hold {_MOST_DELAYED_STEPS}. "
                "Raise dt."
            )
        self.box = box
        self.dt = dt
        self.has_memory = has_memory(box)
        self.moves = rates * dt
        self.has_rate = bool(np.isfinite(rates).any())
        discounted_step = -math.expm1(-discount * dt) / discount if discount else dt
        self.move_weights = move_costs * discounted_step / dt**2
        self.delays = np.floor(delays / dt + _ROUNDING).astype(int)
        self.lead = int(self.delays.min())
        fractions = delays / dt - self.delays
        self.fractions = np.where(fractions > _ROUNDING, fractions.round(_FRACTION_DIGITS), 0.0)
        self._arrivals = self.fractions * (step or dt)
        self._offsets = np.union1d(0.0, self._arrivals)

    @property
    def lags(self) -> Array:
        """The whole steps by which each control is later than the earliest."""
        return self.delays - self.lead

    def pieces(self, length: float) -> list[Piece]:
        """The pieces of a step of this ``length``. A short step has as many, and its last may be empty."""
        offsets = self._offsets
        ends = np.minimum(np.append(offsets[1:], length), length)
        return [
            Piece(min(offset, length), max(end - offset, 0.0), self._arrivals <= offset)
            for offset, end in zip(offsets.tolist(), ends.tolist(), strict=True)
        ]

    def within_rate(self, u: Array, last: Array) -> Array:
        """The controls nearest to ``u`` that may follow ``last``. Rounding never makes a change too large."""
        nearest = np.clip(u, last - self.moves, last + self.moves)
        return np.where(np.abs(nearest - last) > self.moves, np.nextafter(nearest, last), nearest)

    def in_transit(self, sent: Array) -> Array:
        """What the actuators do with the controls ``sent`` so far, of shape (n, k, m) and oldest first.

        Returns
        -------
        array of shape (n, 1 + the longest delay, m)
            Row 0 has arrived last, and row 1 + j arrives in step j from now. After its own delay, a column
            repeats the control that was sent last.
        """
        longest = int(self.delays.max())
        count, _, m = sent.shape
        idle = np.broadcast_to(idle_control(self.box), (count, 1 + longest, m))
        padded = np.concatenate([idle, sent[:, -(1 + longest) :]], axis=1)
        rows = np.minimum(np.arange(1 + longest)[:, None] - self.delays, 0) - 1
        return padded[:, rows, np.arange(m)]

    def after_sending(self, transit: Array, u: Array) -> Array:
        """The controls in transit a step later, once ``u`` (n, m) is cut to the rate and sent.

        The last row is then what was sent, and row 0 is what arrives in the step between.
        """
        sent = self.within_rate(u, transit[:, -1])[:, None]
        is_earlier = np.arange(transit.shape[1])[:, None] < self.delays
        return np.where(is_earlier, np.concatenate([transit[:, 1:], sent], axis=1), sent)

    def at_start(self, count: int = 1) -> Array:
        """The controls in transit before any was sent."""
        return self.in_transit(np.empty((count, 0, len(self.box))))


def time_left(horizon: float, actuation: Actuation) -> float:
    """The time from the step in which the first control arrives, up to the ``horizon``."""
    left = horizon - actuation.lead * actuation.dt
    if left < _ROUNDING * actuation.dt:
        raise InputError(
            f"No control arrives before t = {horizon:g}, as the actuators' delay is as long. Raise horizon."
        )
    return left
