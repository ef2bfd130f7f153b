"""Progress of long work, from rank 0: a bar on a terminal or in Jupyter, and lines in the log "dolfhjb"."""

import logging
import os
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dolfhjb._support.parallel import Comm, world

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")
_LOGGER = logging.getLogger("dolfhjb")
_SECONDS_BEFORE_BAR = 1.0
_SECONDS_BETWEEN_LINES = 30.0


def log(comm: Comm, message: str, *values: Any) -> None:
    if comm.rank == 0:
        _LOGGER.info(message, *values)


class Progress:
    """Counts work. The bar appears after a second, and the log gets a line every half minute."""

    def __init__(self, comm: Comm, label: str, total: int | None = None, unit: str = "step") -> None:
        hidden = None  # asks tqdm to look for a terminal
        if comm.rank or world().rank:
            hidden = True
        elif _launcher_has_terminal() or _is_notebook():
            hidden = False
        self._bar = tqdm(
            desc=label, total=total, unit=unit, disable=hidden, delay=_SECONDS_BEFORE_BAR, leave=False
        )
        self._comm = comm
        self._label = label
        self._unit = unit
        self._done = 0
        self._logged = time.monotonic()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._bar.close()

    def update(self) -> None:
        self._bar.update()
        self._done += 1
        if time.monotonic() > self._logged + _SECONDS_BETWEEN_LINES:
            self._logged = time.monotonic()
            log(self._comm, "%s: %s %d", self._label, self._unit, self._done)


def _is_notebook() -> bool:
    """Jupyter's streams are no terminals, but redraw a line as one does."""
    return type(sys.stderr).__module__.startswith("ipykernel")


@cache
def _launcher_has_terminal() -> bool:
    """mpirun hands its ranks pipes, so ask where its own errors go. It is the parent, or the parent's."""
    process = os.getppid()
    with suppress(OSError, IndexError):
        for _ in range(2):
            folder = Path(f"/proc/{process}")
            if (folder / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(folder / "fd" / "2").startswith(("/dev/pts", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    return False
