"""Refuse work that cannot fit, before it starts."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dolfhjb.errors import TooLargeError

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_USABLE_SHARE = 0.9  # of the memory: the rest is left for the interpreter and its libraries


def memory_per_rank() -> float:
    """Bytes that this process may use: its share of the machine, the container or the job, or its own cap."""
    page = os.sysconf("SC_PAGE_SIZE")
    ranks = _ranks_on_node()
    limit = min([page * os.sysconf("SC_PHYS_PAGES") / ranks, *_cgroup_limits(ranks)])
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        limit = min(limit, cap - page * int(_first_word("/proc/self/statm") or 0))
    return limit


def _cgroup_limits(ranks: int) -> Iterator[float]:
    """The limits for a rank of this process's group and all above it. Slurm's task groups are not shared."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            own = Path(place.lstrip("/"))
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # cgroups of version 1 or 2
            for group in (own, *own.parents):
                text = _first_word(_CGROUP_ROOT / controllers / group / name)
                if text.isdigit():
                    yield int(text) / (1 if group.name.startswith("task_") else ranks)


def _ranks_on_node() -> int:
    """The number of ranks on this machine, as the launcher gives it.

    A batch script has Slurm's counts for the job, but those of a step only under srun.
    """
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        text = os.environ.get(name, "")
        if text.isdigit():
            return int(text)
    # Slurm writes "4(x2),3" for two nodes with four tasks each, and one with three.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return counts[int(node)] if node.isdigit() and int(node) < len(counts) else max(counts, default=1)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise unless ``needed`` bytes fit on this rank. Local: wrap it in ``shared_errors``."""
    limit = memory_per_rank()
    if needed > _USABLE_SHARE * limit:
        raise TooLargeError(
            f"{what} needs {needed / 1e9:.3g} GB on a rank, and {limit / 1e9:.3g} GB are at hand. {cure}"
        )


def _first_word(path: str | Path) -> str:
    try:
        return Path(path).read_text().split()[0]
    except (OSError, IndexError):
        return ""
