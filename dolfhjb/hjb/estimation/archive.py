"""An estimator and its sensors as entries of a controller file. docs/file-format.md lists them."""

import json
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.hjb.archive import require_shapes
from dolfhjb.models.sensors import Sensors
from dolfhjb.runtime.kalman import Estimator
from dolfhjb.runtime.reduced_map import ReducedMap
from dolfhjb.verification.estimator import untried_report
from dolfhjb.verification.report import Report

_ARRAYS = ("process", "variances", "mean", "covariance", "vectors", "origin", "to_controller", "to_offsets")
_SENSORS = ("points", "component", "matrix", "noise", "lag", "delay")
_WITHOUT_VERDICT = (
    "This law was saved by an earlier release, so it has no verdict and does not watch its sensors. For "
    "both, call output_feedback again."
)
_MOST_SUBSTEPS = 1000  # far more than any design takes, so a file with more is damaged


class Extras(NamedTuple):
    """The arguments of an estimator's ``Sensors`` but for forms, its unknown parameters, and its report.

    The duals of its basis are kept only where its dynamics are not, so that a model can be projected again.
    """

    sensors: dict[str, Array]
    unknown: tuple[str, ...]
    duals: Array | None
    report: Report


def sensor_arguments(sensors: Sensors) -> dict[str, Array]:
    given = {name: getattr(sensors, name) for name in _SENSORS}
    return {name: value for name, value in given.items() if value is not None}


def estimator_entries(estimator: Estimator, extras: Extras) -> dict[str, Any]:
    entries: dict[str, Any] = {
        f"estimator_{name}": getattr(estimator, name) for name in (*_ARRAYS, "substeps", "is_watched")
    }
    entries["estimator_unknown"] = np.array(extras.unknown, str)
    entries["estimator_report"] = json.dumps(extras.report.as_json())
    entries |= {f"sensors_{name}": value for name, value in extras.sensors.items()}
    if extras.duals is not None:
        entries["estimator_duals"] = extras.duals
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
    m = len(grid.box)
    # Files of version 2 have neither offsets nor sensors that lag.
    entries = {"estimator_to_offsets": np.zeros((n, m))} | entries
    sensors = {
        name.removeprefix("sensors_"): part for name, part in entries.items() if name.startswith("sensors_")
    }
    lags, delays = (np.full(k, sensors.get(name, 0.0), float) for name in ("lag", "delay"))
    if not (np.isfinite([lags, delays]).all() and np.min([lags, delays]) >= 0):
        raise ValueError("sensors_lag or sensors_delay is out of range")
    lagging = SensorDynamics.of(lags, delays, controller.dt)
    size = n - lagging.size

    duals = entries.get("estimator_duals")
    substeps = int(entries["estimator_substeps"])
    entire = controller._request.starts.shape[1]
    shapes = [(n, n), (k,), (n,), (n, n), (n, d), (entire,), (n + 1, grid.size), (n, m)]
    require_shapes(entries, {f"estimator_{name}": shape for name, shape in zip(_ARRAYS, shapes, strict=True)})
    require_shapes(entries, {"sensors_noise": (k,)})
    if duals is not None and duals.shape not in ((size, d), (size - k, d)):
        raise ValueError("estimator_duals has the wrong shape")
    is_sound = 0 <= substeps <= _MOST_SUBSTEPS and entries["estimator_variances"].min() > 0
    if not is_sound or size < len(controller._parameters):
        raise ValueError("estimator_substeps or estimator_variances is out of range")

    def reduced_map(name: str, outputs: int) -> ReducedMap:
        *floats, instructions, slots, varying = (entries[f"{name}_{field}"] for field in ReducedMap._fields)
        parts: list[Any] = [np.ascontiguousarray(part, float) for part in floats]
        found = ReducedMap._make(
            [*parts, np.ascontiguousarray(instructions, np.uint32), slots.astype(float), int(varying)]
        )
        found.check(size + m, outputs)
        return found

    unknown = tuple(map(str, entries["estimator_unknown"]))
    if set(sensors) - set(_SENSORS) or set(unknown) - set(controller._parameters.names):
        raise ValueError("it names a parameter or a part of the sensors that does not exist")
    estimator = Estimator(
        dynamics=reduced_map("dynamics", size) if duals is None else None,
        substeps=substeps,
        dt=controller.dt,
        sensors=reduced_map("readings", k),
        lagging=lagging,
        is_watched=bool(entries.get("estimator_is_watched", False)),
        **{name: entries[f"estimator_{name}"].astype(float) for name in _ARRAYS},
    )
    report = untried_report(_WITHOUT_VERDICT)
    if "estimator_report" in entries:
        report = Report.from_json(json.loads(str(entries["estimator_report"])))
    return estimator, Extras(sensors, unknown, duals, report)
