"""A limit on the wall time of a collective job."""

import math
import time

from dolfhjb._support.parallel import Comm, SerialComm, Stop

_ALONE = SerialComm()


class TimeIsUp(Stop):
    """Unwinds a solve. It never reaches the user."""


class Deadline:
    """A limit of so many seconds from now, or none.

    It ends no work until it is armed, since a solve must first have some law to return.
    """

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds or math.inf
        self._begin = time.monotonic()
        self._is_armed = False

    def arm(self) -> None:
        self._is_armed = True

    def has_passed(self, comm: Comm = _ALONE) -> bool:
        """Whether the time is up on any rank of ``comm``. Collective."""
        if self.seconds == math.inf:
            return False
        return any(comm.allgather(time.monotonic() - self._begin > self.seconds))

    def check(self, comm: Comm = _ALONE) -> None:
        """Raise ``TimeIsUp`` if it has passed. Without ``comm``, call this within ``shared_errors``."""
        if self._is_armed and self.has_passed(comm):
            raise TimeIsUp


NEVER = Deadline()
