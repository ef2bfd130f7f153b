"""Call code once with traced arrays, and either follow all that it does or say why not."""

import traceback
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dolfhjb._support.parallel import world
from dolfhjb._support.progress import log
from dolfhjb.systems.tracing.recorder import Recorder, TraceError
from dolfhjb.systems.tracing.stand_ins import StandIns, user_frames
from dolfhjb.systems.tracing.traced_array import Traced

Result = TypeVar("Result")
#: A function of time -> its value, as a traced array of shape (1,)
TimeTracer = Callable[[Callable[[float], float]], Any]
#: (w of shape (1, r + m), clock) -> a force of shape (1, r), or a cost of shape (1,)
Traceable = Callable[[Any, TimeTracer], Any]


def trace(code: Callable[[Traced, TimeTracer], Result], size: int) -> tuple[Recorder, Result]:
    """Call ``code(w, clock)`` on traced arrays, and record its arithmetic. Local.

    A call that fails is repeated with stand-ins for NumPy's constructors, as long as the failure shows a
    new place for them.

    Parameters
    ----------
    code : callable
        It gets w, a row of ``size`` variables, and ``clock``, which turns a function of time into an array
        of the same trace.
    size : int
        The number of variables.

    Returns
    -------
    recorder : Recorder
        The operations that were recorded.
    result
        What ``code`` returned.

    Raises
    ------
    TraceError
        If the code does anything that cannot be followed. The message names the cause.
    """
    stand_ins = StandIns()
    while True:
        recorder = Recorder(size)
        w = Traced(recorder, recorder.variables[None].copy())
        try:
            with stand_ins.installed(w), np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = code(w, _time_tracer(w))
            recorder.check()
            return recorder, result
        except Exception as error:  # the code is the user's, and works on real arrays
            if not stand_ins.extend(error):
                raise TraceError(_cause(error)) from None


def entries_of(w: Traced, result: Any, shape: tuple[int, ...]) -> Any:
    """The entries of what traced code gave, which may also be a number or a list."""
    return np.broadcast_to(w.wrap(result).entries, shape).ravel()


def log_failure(what: str, error: TraceError) -> None:
    log(world(), "%s is not traced, and so is slower: %s", what, error)


def _time_tracer(w: Traced) -> TimeTracer:
    known: dict[Any, Any] = {}

    def clock(function: Callable[[float], float]) -> Traced:
        if function not in known:
            known[function] = w.recorder.of_time(lambda t, earlier: function(t), 1)
        return w.new(known[function].copy())

    return clock


def _cause(error: Exception) -> str:
    """With the last line of the user's code that it passed through."""
    cause = str(error) if isinstance(error, TraceError) else f"{type(error).__name__}: {error}"
    frames = user_frames(error)
    lines = dict(traceback.walk_tb(error.__traceback__))
    return f"{cause} ({frames[-1].f_code.co_filename}, line {lines[frames[-1]]})" if frames else cause
