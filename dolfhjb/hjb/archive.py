"""The controller file: plain arrays in one ``.npz``. docs/file-format.md lists its entries."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.files import as_path, replacing
from dolfhjb._support.parallel import Comm, SerialComm, on_root
from dolfhjb.discrete.horizon import Horizon
from dolfhjb.dynamics.actuators import Actuators
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.parameters import Parameter, Parameters
from dolfhjb.dynamics.system import ControlSetting
from dolfhjb.errors import FileError, InputError, TooLargeError
from dolfhjb.hjb.fingerprint import differences, fingerprint
from dolfhjb.hjb.migrations import MIGRATIONS, migrated, with_states_relabelled
from dolfhjb.hjb.record import SolveRecord
from dolfhjb.hjb.request import SavedRequest, SolveRequest
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.verification.report import Report

FORMAT = "dolfhjb controller"
FORMAT_VERSION = len(MIGRATIONS) + 1


class Archive(NamedTuple):
    """The content of a file. ``kind`` names the method, whose controller reads and writes ``arrays``."""

    kind: str
    request: SolveRequest | SavedRequest
    record: SolveRecord
    arrays: dict[str, Array]


def entries_of(archive: Archive) -> dict[str, Array]:
    request = archive.request
    entries: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": archive.kind,
        "starts": request.starts,
        "dt": request.dt,
        "horizon": request.horizon.duration,
        "finite": request.horizon.is_finite,
        "parameter_names": np.array(request.problem.parameters.names, str),
        "report": json.dumps(archive.record._asdict() | {"verdict": archive.record.verdict.as_json()}),
        **{f"model_{name}": part for name, part in request.fingerprint.items()},
        **archive.arrays,
    }
    return {name: np.asarray(part) for name, part in entries.items()}


def write_entries(path: Any, entries: dict[str, Any], comm: Comm) -> None:
    def write() -> None:
        with replacing(path) as stream:
            np.savez(stream, **entries)

    on_root(comm, write)


def archive_of(entries: dict[str, Array], model: bytes | None = None) -> Archive:
    """Raises one of the errors that ``checking_entries`` catches, if they are malformed."""
    entries = migrated(entries)
    saved = json.loads(str(entries["report"]))
    record = SolveRecord(**saved | {"verdict": Report.from_json(saved["verdict"])})
    starts = arguments.states("starts", entries["starts"], None)
    dt = arguments.positive("dt", entries["dt"])
    horizon = arguments.positive("horizon", entries["horizon"])
    found = {name.removeprefix("model_"): part for name, part in entries.items() if name.startswith("model_")}
    names = entries.get("parameter_names", ())
    previews = found.get("previews", np.zeros((1, len(names))))[0]
    ranges = zip(names, found.get("parameter_ranges", ()), previews, strict=True)
    bounds = found["bounds"]
    box = Actuators(*bounds, *found["rates_and_delays"]) if "rates_and_delays" in found else Box(*bounds)
    is_timed, period = found["time_dependence"][0].tolist()
    problem = ControlSetting(
        box,
        arguments.non_negative("discount", found["discount"]),
        bool(is_timed),
        arguments.non_negative("period", period) or None,
        Parameters({str(name): Parameter(low, high, preview) for name, (low, high), preview in ranges}, box),
    )
    kind = Horizon.of(problem, dt, horizon, bool(entries.get("finite", False)))
    return Archive(
        str(entries["method"]), SavedRequest(problem, starts, dt, kind, found, model), record, entries
    )


def read_archive(path: Any, model: ControlledModel | None) -> Archive:
    """With a model, read on rank 0, and make sure that the file was made for it."""
    names = None if model is None else problem_of(model).parameters.names
    entries = on_root(SerialComm() if model is None else model.comm, lambda: _read_entries(path))
    with checking_entries(path):
        archive = archive_of(entries)
    if model is None:
        return archive
    saved = archive.request
    wrong = f"{path} holds a controller for another model"
    cure = "Load it with the model it was solved for, or with none; simulate() can then run it on any."
    if names != saved.problem.parameters.names:
        raise InputError(f"{wrong}, with the parameters {saved.problem.parameters.names}. {cure}")
    if len(problem_of(model).parameters) != len(saved.problem.parameters):
        raise InputError(f"{wrong}, with the controls {saved.problem.controls!r}. {cure}")
    duration = saved.horizon.duration
    try:
        request = SolveRequest.checked(
            model, saved.starts, saved.dt, duration, finite=saved.horizon.is_finite
        )
    except InputError as error:
        size = saved.starts.shape[1] - len(saved.problem.parameters)
        raise InputError(f"{wrong}, with states of size {size}. {cure} ({error})") from error
    found = request.fingerprint
    with checking_entries(path):
        different = differences(saved.fingerprint, found)
    if different and entries["format_version"] <= 2 and hasattr(model, "_order"):
        to_old, to_new = _earlier_order(model, int(entries["format_version"]), saved.starts.shape[1])
        if not differences(saved.fingerprint, fingerprint(request.plant, saved.starts, duration, to_new)):
            with checking_entries(path):
                archive = archive_of(with_states_relabelled(entries, to_old, to_new))
            return archive._replace(
                request=SolveRequest.checked(model, archive.request.starts, saved.dt, duration)
            )
    if different:
        raise InputError(f"{wrong}: they differ in {different}. {cure}")
    return archive._replace(request=request)


def _earlier_order(model: Any, version: int, size: int) -> tuple[Any, Any]:
    """``DofOrder.as_released`` for the model's states, which have ``size`` entries with their parameters."""
    free = model._descriptor.structure.differential if model._descriptor else np.arange(model._order.size)
    to_old, to_new = model._order.as_released(version)
    to_old = to_old[free][:, free]
    to_new = to_new[free][:, free]
    tail = scipy.sparse.identity(size - len(free))
    return scipy.sparse.block_diag([to_old, tail], "csr"), scipy.sparse.block_diag([to_new, tail], "csr")


@contextmanager
def checking_entries(path: Any) -> Iterator[None]:
    """Blames the file for what goes wrong in the block, which therefore must not call the model."""
    try:
        yield
    except (LookupError, TypeError, ValueError, TooLargeError, np.linalg.LinAlgError) as error:
        raise _damaged(path, f"an entry is missing or malformed: {error}") from error


def _damaged(path: Any, cause: str) -> FileError:
    return FileError(
        f"{path} is damaged or is no dolfhjb controller ({cause}). Restore it, or solve and save again."
    )


def require_shapes(arrays: dict[str, Array], shapes: dict[str, tuple[int, ...]]) -> None:
    """Compiled kernels trust these arrays, so a file's are checked first. Raises ValueError."""
    for name, shape in shapes.items():
        if arrays[name].shape != shape or arrays[name].dtype != np.float64 or not arrays[name].size:
            raise ValueError(f"{name} is not a float64 array of shape {shape}")


def _read_entries(path: Any) -> dict[str, Array]:
    try:
        stream = as_path(path).open("rb")
    except OSError as error:
        raise FileError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    with stream:
        if stream.read(2) != b"PK":
            raise _damaged(path, "it is not an .npz file")
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as content:
                entries = {name: np.asarray(content[name]) for name in content.files}
        except Exception as error:  # zipfile, zlib and NumPy each have their own ways to say so
            raise _damaged(path, str(error)) from error
    version = entries.get("format_version", np.array(""))
    if str(entries.get("format")) != FORMAT or version.shape or version.dtype.kind not in "iu" or version < 1:
        raise _damaged(path, "it has no format entry of ours")
    if version > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {version}, and this dolfhjb reads up to {FORMAT_VERSION}. Upgrade "
            "dolfhjb."
        )
    for name, array in entries.items():
        if array.dtype.kind == "f" and not name.startswith("model_") and not np.isfinite(array).all():
            raise _damaged(path, f"{name} holds NaN or infinity")
    return entries
