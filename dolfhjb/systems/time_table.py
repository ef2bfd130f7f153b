"""Vectors that depend on time alone, remembered because solvers come back to the same times."""

from collections.abc import Callable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError

_BYTES = 100e6  # the memory that one table may take
_ROW_OVERHEAD = 200  # bytes that Python takes for an array and its key
_LEAST_ROWS = 8
_FEW_TIMES = 64  # up to so many, a loop over the times is faster than numpy.unique
_SPLITTER = 2.0**8 + 1  # rounds off 8 bits (Veltkamp), so that times that differ by rounding share an entry
_GOLDEN_FRACTION = 0.6180339887  # its multiples, modulo one, spread evenly over a period
# Data repeat if they drift by less than this share of their swing in each period. The swing counts as at
# least the second share of their size.
_DRIFT = 1e-4
_LEAST_SWING = 1e-8


class TimeTable:
    """A function from a time to a vector, which remembers its values. Local.

    Parameters
    ----------
    evaluate : callable
        It takes one time, and gives a flat array.
    varies : bool
        If false, ``evaluate`` is called only once, at time zero.
    """

    def __init__(self, evaluate: Callable[[float], Array], varies: bool) -> None:
        self.varies = varies
        self._start = start = evaluate(0.0)
        # Steady data let go of their function, which may hold a whole basis.
        self._evaluate = evaluate if varies else lambda _: start
        self._rows = {0.0: self._start}
        self._capacity = max(_LEAST_ROWS, int(_BYTES / (self._start.nbytes + _ROW_OVERHEAD)))

    def __call__(self, t: Array) -> Array:
        """A row for each time, or one flat row that serves them all. It must not be changed."""
        if not self.varies or not len(t):
            return self._start
        if len(t) <= _FEW_TIMES:
            times = t.tolist()
            if times.count(times[0]) == len(times):
                return self.at(times[0])
            return np.array([self.at(time) for time in times])
        distinct, position = np.unique(t, return_inverse=True)
        if len(distinct) == 1:
            return self.at(float(distinct[0]))
        return np.array([self.at(time) for time in distinct.tolist()])[position]

    def at(self, time: float) -> Array:
        time = _SPLITTER * time - (_SPLITTER * time - time) if self.varies else 0.0
        row = self._rows.get(time)
        if row is None:
            if len(self._rows) >= self._capacity:
                self._rows.popitem()  # sweeps pass over all times in turn, so the oldest entries stay useful
            row = self._rows[time] = self._evaluate(time)
        return row

    def mapped(self, change: Callable[[Array], Array]) -> "TimeTable":
        return TimeTable(lambda time: change(self.at(time)), self.varies)


def check_period(name: str, evaluate: Callable[[float], Array], period: float) -> None:
    """Raise unless ``evaluate`` repeats after ``period``, soon and much later."""
    laps = [1] * 16 + [2, 3, 4, 6, 10, 20, 50, 100]
    times = period * (np.arange(1, len(laps) + 1) * _GOLDEN_FRACTION % 1)
    start = evaluate(0.0)
    swing = _LEAST_SWING * np.abs(start).max()
    changes = []
    for time, lap in zip(times.tolist(), laps, strict=True):
        first = evaluate(time)
        swing = max(swing, np.abs(first - start).max())
        changes.append(np.abs(evaluate(time + lap * period) - first).max() / lap)
    worst = int(np.argmax(changes))
    if changes[worst] > _DRIFT * swing:
        raise InputError(
            f"period is {period:g}, but {name} at t = {times[worst]:.4g} differs from that at "
            f"t = {times[worst] + laps[worst] * period:.4g}. Give the true period, or none."
        )
