"""Notice changes to a finite element model that come too late to take effect."""

import numbers
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from dolfhjb._support.parallel import warn_once
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.errors import InputError


class Settings:
    """A model's numbers, and the Constants and Functions in its forms, as they were when it was built."""

    def __init__(self, model: Any, constants: Iterable[Any] = (), functions: Iterable[Any] = ()) -> None:
        self._constants, self._functions = list(constants), list(functions)
        self._seen = self._values(model)

    def check(self, model: Any, problem: ControlSetting) -> None:
        """Collective. Data only bring a warning, as they may have been changed for another model's sake."""
        if _summary(problem) != _summary(model._system.problem):
            raise InputError(
                "controls, discount or period changed after the model was built. Make a new model."
            )
        before, self._seen = self._seen, self._values(model)
        own = [name for name, value in before.items() if self._seen.get(name) != value]
        if changed := sorted(set().union(*model.comm.allgather(own))):
            warn_once(
                model.comm,
                f"{type(model).__name__} was built before {' and '.join(changed)} changed, and keeps the old "
                "values. Make a new model to use the new ones.",
            )

    def _values(self, model: Any) -> dict[str, Any]:
        members = [item for holder in (*type(model).__mro__[::-1], model) for item in vars(holder).items()]
        values: dict[str, Any] = {
            name: repr(float(value))
            for name, value in dict(members).items()
            if isinstance(value, numbers.Real)
        }
        values["a Constant in its forms"] = [_checksum(constant.value) for constant in self._constants]
        values["a Function in its forms"] = [_checksum(function.x.array) for function in self._functions]
        return values


def _summary(problem: ControlSetting) -> tuple[Any, ...]:
    return problem.controls.lower.tolist(), problem.controls.upper.tolist(), problem.discount, problem.period


def _checksum(array: Any) -> int:
    return zlib.crc32(np.asarray(array).tobytes())
