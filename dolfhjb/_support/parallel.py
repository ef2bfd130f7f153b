"""What every collective call shares: the communicator, errors that reach all ranks, and split work."""

import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import DolfhjbError, DolfhjbWarning

Comm = Any
T = TypeVar("T")

_COPIES: list[Comm] = []  # one for each group of ranks that has asked for a lasting communicator


class Stop(Exception):
    """Ends collective work in good order. An error on another rank takes precedence over it."""


class SerialComm:
    """One process alone. It lets array models run where no MPI library is installed."""

    rank = 0
    size = 1

    def allgather(self, item: T) -> list[T]:
        return [item]

    def bcast(self, item: T, root: int = 0) -> T:
        return item


def world() -> Comm:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return SerialComm()
    return MPI.COMM_WORLD


def lasting(comm: Comm) -> Comm:
    """A communicator of the same ranks that is never freed, as a mesh's is with the mesh. Collective."""
    if isinstance(comm, SerialComm):
        return comm
    from mpi4py import MPI

    for kept in (MPI.COMM_WORLD, MPI.COMM_SELF, *_COPIES):
        if MPI.Comm.Compare(comm, kept) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _COPIES.append(comm.Dup())
    return _COPIES[-1]


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block itself must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Stop as stop:
        _raise_first(comm.allgather(stop))
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    _raise_first(comm.allgather(None))


def _raise_first(failures: list[Exception | None]) -> None:
    """Of those of all ranks, the first error, or else the first ``Stop``."""
    for rank, failure in sorted(enumerate(failures), key=lambda pair: isinstance(pair[1], Stop)):
        if failure is not None:
            raise failure from DolfhjbError(f"raised on rank {rank}")


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return DolfhjbError(f"{type(error).__name__}: {error}")


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give every rank its result or its error."""
    with shared_errors(comm):
        result = task() if comm.rank == 0 else None
    return _for_large_items(comm).bcast(result, root=0)


def _for_large_items(comm: Comm) -> Comm:
    """The same communicator, but it sends arrays outside their pickle, and beyond MPI's limit of 2 GB."""
    if comm.size == 1:
        return SerialComm()
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def share(comm: Comm, count: int) -> slice:
    """This rank's contiguous part of ``count`` items. It may be empty."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def split_work(comm: Comm, count: int, work: Callable[[range], list[T]]) -> list[T]:
    """Share out ``count`` items, and give every rank all results in order. ``work`` must not communicate."""
    mine = range(count)[share(comm, count)]
    with shared_errors(comm):
        results = work(mine) if mine else []
    return [result for part in comm.allgather(results) for result in part]


def warn_once(comm: Comm, message: str, category: type[Warning] = DolfhjbWarning) -> None:
    """Warn on rank 0 alone. If warnings are set to be errors, every rank raises."""
    on_root(comm, lambda: warnings.warn(message, category, stacklevel=_users_stack_level()))


def _users_stack_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dolfhjb."):
        frame, level = frame.f_back, level + 1
    return level


def summed(comm: Comm, part: Any) -> Any:
    """The sum of numbers, arrays or sparse matrices."""
    if comm.size == 1:
        return part
    if not isinstance(part, np.ndarray):
        return comm.allreduce(part)
    total = np.empty(part.shape)
    comm.Allreduce(np.ascontiguousarray(part, float), total)
    return total


def joined(comm: Comm, parts: Array) -> Array:
    """Whole rows, from each rank's part of every row."""
    return parts if comm.size == 1 else np.hstack(comm.allgather(parts))


def batches(items: range, size: float) -> list[range]:
    """``items`` in even parts of at most ``size``, or of one."""
    count = -(-len(items) // max(1, int(size)))
    return [items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count)]
