"""An estimator and its sensors as entries of a controller file. docs/file-format.md lists them."""

from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.hjb.archive import require_shapes
from dolfhjb.models.sensors import Sensors
from dolfhjb.runtime.kalman import Estimator
from dolfhjb.runtime.reduced_map import ReducedMap

_ARRAYS = ("process", "variances", "mean", "covariance", "vectors", "origin", "to_controller")
_MOST_SUBSTEPS = 1000


class Extras(NamedTuple):
    """Beside the estimator: the arguments of its ``Sensors`` but for forms, and the parameters not told.

    The duals of its basis are kept only where its dynamics are not, so that a model can be projected again.
    """

    sensors: dict[str, Array]
    unknown: tuple[str, ...]
    duals: Array | None


def sensor_arguments(sensors: Sensors) -> dict[str, Array]:
    given = {name: getattr(sensors, name) for name in ("points", "component", "matrix", "noise")}
    return {name: value for name, value in given.items() if value is not None}


def estimator_entries(estimator: Estimator, extras: Extras) -> dict[str, Any]:
    entries: dict[str, Any] = {
        f"estimator_{name}": getattr(estimator, name) for name in (*_ARRAYS, "substeps")
    }
    entries["estimator_unknown"] = np.array(extras.unknown, str)
    entries |= {f"sensors_{name}": value for name, value in extras.sensors.items()}
    entries |= {} if extras.duals is None else {"estimator_duals": extras.duals}
    for name, part in (("dynamics", estimator.dynamics), ("readings", estimator.sensors)):
        if isinstance(part, ReducedMap):
            entries |= {f"{name}_{field}": value for field, value in part._asdict().items()}
    return entries


def saved_estimator(controller: Any, entries: dict[str, Array]) -> tuple[Estimator, Extras] | None:
    """None if the file has none. Raises ValueError or a LookupError if it is malformed."""
    if not any(name.startswith("estimator_") for name in entries):
        return None
    n, k, d = (len(entries[f"estimator_{name}"]) for name in ("mean", "variances", "origin"))
    grid = controller._grid
    duals = entries.get("estimator_duals")
    substeps = int(entries["estimator_substeps"])
    shapes = [(n, n), (k,), (n,), (n, n), (n, d), (controller._request.starts.shape[1],), (n + 1, grid.size)]
    require_shapes(entries, {f"estimator_{name}": shape for name, shape in zip(_ARRAYS, shapes, strict=True)})
    require_shapes(entries, {"sensors_noise": (k,)} | ({} if duals is None else {"estimator_duals": (n, d)}))
    is_sound = 0 <= substeps <= _MOST_SUBSTEPS and entries["estimator_variances"].min() > 0
    if not is_sound or n < len(controller._parameters):
        raise ValueError("estimator_substeps or estimator_variances is out of range")

    def reduced_map(name: str, outputs: int) -> ReducedMap:
        *floats, instructions, slots, varying = (entries[f"{name}_{field}"] for field in ReducedMap._fields)
        parts: list[Any] = [np.ascontiguousarray(part, float) for part in floats]
        found = ReducedMap._make(
            [*parts, np.ascontiguousarray(instructions, np.uint32), slots.astype(float), int(varying)]
        )
        found.check(n + len(grid.box), outputs)
        return found

    dynamics = reduced_map("dynamics", n) if duals is None else None
    arrays = (entries[f"estimator_{name}"] for name in _ARRAYS)
    sensors = {
        name.removeprefix("sensors_"): part for name, part in entries.items() if name.startswith("sensors_")
    }
    unknown = tuple(map(str, entries["estimator_unknown"]))
    if set(sensors) - {"points", "component", "matrix", "noise"} or set(unknown) - set(
        controller._parameters.names
    ):
        raise ValueError("it names a parameter or a part of the sensors that does not exist")
    return Estimator(dynamics, substeps, controller.dt, reduced_map("readings", k), *arrays), Extras(
        sensors, unknown, duals
    )
