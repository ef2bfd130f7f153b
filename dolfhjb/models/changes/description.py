"""What a model consists of at one moment, in a form that can be compared with another moment."""

import hashlib
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfhjb._support.parallel import Comm, shared_errors
from dolfhjb.dynamics.actuators import has_memory, options_of
from dolfhjb.dynamics.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Description:
    """A digest of each part of a model, by the name that a message gives it. Each rank has its own."""

    digests: dict[str, bytes]
    #: The model's ``TimeData``. A function of time can be known only by the values that it has given.
    time_data: Sequence[Any] = ()

    def changes(self, describe: Callable[[], "Description"], comm: Comm) -> str:
        """The parts in which ``describe()`` differs from this on some rank, in words. Collective."""
        present = describe()
        names = self._differences(present, comm)
        if names:
            # A part that is drawn at random differs at every look, which is no change by the user.
            names -= present._differences(describe(), comm)
        return ", ".join(sorted(names))

    def _differences(self, other: "Description", comm: Comm) -> set[str]:
        with shared_errors(comm):
            names = {name for name, part in self.digests.items() if other.digests.get(name, part) != part}
            for old, new in zip(self.time_data, other.time_data, strict=False):
                if not old.agrees_with(new.function):
                    names.add(old.label)
        return set().union(*comm.allgather(names))


def setting_digests(model: Any, *names: str) -> dict[str, bytes]:
    """The digests of the attributes that every model has, and of the others with these ``names``."""
    parameters = Parameters.of(model)
    digests = {name: digest(getattr(model, name, None)) for name in ("discount", "period", *names)}
    digests["bounds"] = digest([getattr(model.controls, end, None) for end in ("lower", "upper")])
    digests["parameter ranges"] = digest([parameters.names, parameters.ranges, parameters.previews])
    options = options_of(model.controls) if has_memory(model.controls) else None
    digests["rate, move_cost or delay"] = digest(options)
    return digests


def digest(value: Any) -> bytes:
    """A hash of numbers, text and arrays, and of containers of those. Other objects all hash alike."""
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, numbers.Real):
        value = np.array(float(value))
    if isinstance(value, np.ndarray):
        content = repr(value.shape).encode() + value.tobytes()
    elif isinstance(value, list | tuple):
        content = b"".join(map(digest, value))
    elif isinstance(value, str):
        content = value.encode()
    else:
        content = value if isinstance(value, bytes) else b""
    return hashlib.sha1(content, usedforsecurity=False).digest()
