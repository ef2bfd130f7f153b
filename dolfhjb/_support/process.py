"""What importing dolfhjb does to a process that is one of several ranks."""

import atexit
import functools
import os
import sys
import time
from types import FrameType
from typing import Any, NoReturn

from threadpoolctl import threadpool_limits

from dolfhjb._support.parallel import world

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def prepare_process() -> None:
    """On several ranks: one BLAS thread each, and an uncaught exception or a failing exit ends the job."""
    comm = world()
    if comm.size == 1:
        return
    if not any(name in os.environ for name in _THREAD_SETTINGS):
        os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))  # for libraries not loaded yet
        threadpool_limits(1)
    report, leave = sys.excepthook, sys.exit
    exits: list[tuple[Any, FrameType, int]] = []

    def abort(status: int) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.5)  # the launcher drops output that it has not forwarded by the abort
        comm.Abort(status)

    def report_and_abort(*exception: Any) -> None:
        report(*exception)
        abort(1)

    @functools.wraps(leave)
    def noted_exit(status: Any = None, /) -> NoReturn:
        """No hook sees a SystemExit. It has ended the script if the outermost frame goes no further."""
        frame = sys._getframe()
        while frame.f_back:
            frame = frame.f_back
        exits.append((status, frame, frame.f_lasti))
        leave(status)

    def abort_after_failure() -> None:
        if not exits:
            return
        status, frame, instruction = exits[-1]
        if status not in (None, 0) and frame.f_lasti == instruction:
            abort(status if isinstance(status, int) else 1)

    sys.excepthook, sys.exit = report_and_abort, noted_exit
    atexit.register(abort_after_failure)
