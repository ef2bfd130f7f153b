"""Refuse work that cannot fit, before it starts."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dolfhjb.errors import TooLargeError

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_per_rank() -> float:
    """Bytes that this process may use: its share of the machine, the container or the job, or its own cap."""
    page, ranks = os.sysconf("SC_PAGE_SIZE"), _ranks_on_node()
    limit = min([page * os.sysconf("SC_PHYS_PAGES") / ranks, *_cgroup_limits(ranks)])
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        limit = min(limit, cap - page * int(_first_word("/proc/self/statm") or 0))
    return limit


def _cgroup_limits(ranks: int) -> Iterator[float]:
    """Of this process's group and of all above it. Slurm's groups for single tasks are not shared."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            for group in (own := Path(place.lstrip("/")), *own.parents):
                file = (
                    _CGROUP_ROOT
                    / controllers
                    / group
                    / ("memory.limit_in_bytes" if controllers else "memory.max")
                )
                if (text := _first_word(file)).isdigit():
                    yield int(text) / (1 if group.name.startswith("task_") else ranks)


def _ranks_on_node() -> int:
    """As the launcher says.

    A batch script has Slurm's counts for the job, but those of a step only under srun.
    """
    for name in ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        if (text := os.environ.get(name, "")).isdigit():
            return int(text)
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return counts[int(node)] if node.isdigit() and int(node) < len(counts) else max(counts, default=1)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise unless ``needed`` bytes fit on this rank. Local: wrap it in ``shared_errors``."""
    limit = memory_per_rank()
    if needed > 0.9 * limit:
        raise TooLargeError(
            f"{what} needs {needed / 1e9:.3g} GB on a rank, and {limit / 1e9:.3g} GB are at hand. {cure}"
        )


def _first_word(path: str | Path) -> str:
    try:
        return Path(path).read_text().split()[0]
    except (OSError, IndexError):
        return ""
