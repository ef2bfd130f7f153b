"""Write a law as C99: the kernels that it needs, its constants and data, and the interface in ``c/``."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.files import as_path, replacing
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.errors import InputError
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.c_header import STATUSES, Interface
from dolfhjb.runtime.c_source import Definitions, in_single_precision, joined_kernels
from dolfhjb.runtime.kalman import Estimator
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.node_tree import LEAF

#: A gap between two calls may hold so many steps.
MOST_STEPS = 10_000
#: So many more calls at one time are answered without complaint.
MOST_REPEATS = 2
# A larger workspace, in bytes, is static and not on the stack.
_MOST_ON_STACK = 250_000
# Those of C, and those that common C libraries include from them. A header of the same name would hide one.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|stdalign|stdarg|"
    "stdatomic|stdbit|stdbool|stdckdint|stddef|stdint|stdio|stdlib|stdnoreturn|string|tgmath|threads|time|"
    "uchar|wchar|wctype|alloca|endian|features|newlib|pthread|sched|strings|unistd",
    re.IGNORECASE,
)
# Upper bounds on the bytes of each header's code with its part of libm, as GCC builds it for a Cortex-M4.
_CODE_BYTES = {"blend": 12_000, "linear_prediction": 20_000, "prediction": 66_000, "monitor": 28_000}
# Likewise on the routines that it needs for double precision, which its hardware lacks.
_SOFTWARE_FLOAT_BYTES = 20_000
# Likewise on the functions' own variables.
_STACK_BYTES = 8_000
# In single precision, a blend's squared distances may change by this share if that saves a Hessian.
_DISTANCE_ERROR = 0.5
# An exported law takes a Jacobian by so many entries at once, which keeps its workspace small.
_JACOBIAN_WIDTH = 4
# A call may come so many steps before zero, or after the final time, as a caller's clock rounds.
_EARLY = 1e-6
_LATE = 1e-3
# The time levels that are kept beyond those that a call starts from or predicts over, for interpolation.
_SPARE_LEVELS = 3


class ExportedSize(int):
    """The bytes of the exported data, with what the whole law needs.

    Attributes
    ----------
    flash : int
        The bytes of the data, and an upper bound on those of the code.
    ram : int
        Those of the state, of the workspace, and an upper bound on the rest of the stack.
    """

    flash: int
    ram: int


class StateLaw(NamedTuple):
    """A law that is given the state. ``projection`` is the struct of ``kernels/projection.h``."""

    reduced: ReducedLaw
    projection: Struct
    parameters: Parameters
    dt: float
    #: The last time that may be asked about, if there is one.
    horizon: float | None
    actuation: Actuation
    #: A control that differs from the law's by more than this has overruled it.
    overruling: Array

    @property
    def preview(self) -> int:
        """The steps after the present one for which a call is told the parameters."""
        return int(self.parameters.preview_steps(self.dt).max(initial=0))


def export_c(
    law: StateLaw, estimator: Estimator | None, folder: Any, prefix: Any, precision: Any
) -> ExportedSize:
    """Write ``prefix.h`` and ``prefix.c``, which need only libm and allocate nothing.

    The source is the kernels that Python itself calls, then the law's constants and data, and then the
    functions of the interface.

    Parameters
    ----------
    law : StateLaw
    estimator : Estimator or None
        With one, the exported law takes the sensors' readings in place of the state.
    folder, prefix, precision
        As the user gave them to ``Controller.export_c``.
    """
    _check_prefix(prefix)
    if not (isinstance(precision, str) and precision in ("double", "single")):
        raise InputError(f'precision must be "double" or "single", but is {precision!r:.60}.')
    is_single = precision == "single"
    data = Definitions(is_single)
    constants: dict[str, Any] = {
        name: f"{prefix}_{name.lower()}" for name in ("STATE", "RESET", "STEP", "APPLY")
    }
    constants |= {status: f"{prefix.upper()}_STATUS_{status}" for status in STATUSES}
    tree = _compact_tree(law, is_single)
    constants |= _add_law(data, law, _with_less_workspace(law.reduced.exported(tree), is_single, {}))
    interface = Interface(
        prefix=prefix,
        inputs=law.projection.fields["d"] - len(law.parameters),
        controls=len(law.actuation.box),
        parameters=law.parameters,
        preview=law.preview,
        longest_delay=int(law.actuation.delays.max()),
        filter_memory=0,
        dt=law.dt,
    )
    if estimator:
        kalman = estimator.struct(len(law.parameters), idle_control(law.actuation.box))
        kalman = _with_less_workspace(kalman, is_single, {})
        constants |= _add_estimator(data, law, estimator, kalman)
        constants["WORK"] = max(constants["WORK"], kernels.monitor_work(kalman))
        interface = interface._replace(
            inputs=kalman.fields["readings"], filter_memory=kernels.monitor_memory(kalman)
        )
    else:
        data.add("to_coordinates", law.projection)

    entry_bytes = 4 if is_single else 8
    work_bytes = entry_bytes * (constants["WORK"] + constants["INDEX_WORK"])
    is_static = work_bytes > _MOST_ON_STACK
    constants["WORK_STORAGE"] = "static" if is_static else ""
    size = ExportedSize(data.bytes)
    size.flash = data.bytes + _CODE_BYTES[law.reduced.kernel]
    if estimator:
        size.flash += _CODE_BYTES["monitor"]
    if not is_single:
        size.flash += _SOFTWARE_FLOAT_BYTES
    size.ram = entry_bytes * _kept_entries(interface, constants) + work_bytes + _STACK_BYTES
    place = "that is static, so it serves one thread at a time" if is_static else "on the stack"
    memory = (
        f"The law needs at most {size.flash} bytes of flash, and {size.ram} bytes of RAM.\n"
        f" * Of those, {work_bytes} are a workspace {place}."
    )

    interfaces = ["law.c", "output_feedback.c" if estimator else "state_feedback.c"]
    source = [
        "#define KERNELS_SINGLE\n" if is_single else "",
        "#define KERNELS_SINGLE_HESSIANS\n" if tree.fields["hessians"].dtype == np.float32 else "",
        joined_kernels([f"{law.reduced.kernel}.h", "monitor.h" if estimator else "projection.h"]),
        "".join(f"#define {name} {data.literal(value)}\n" for name, value in constants.items()),
        *data.texts,
        *((Path(__file__).parent / "c" / name).read_text() for name in interfaces),
    ]
    texts = {"h": interface.header(memory, data.literal), "c": "\n".join(source)}
    if is_single:
        texts = {suffix: in_single_precision(text) for suffix, text in texts.items()}
    texts["c"] = f'#include "{prefix}.h"\n\n{texts["c"]}'
    for suffix, text in texts.items():
        with replacing(as_path(folder) / f"{prefix}.{suffix}") as stream:
            stream.write(text.encode("ascii"))
    return size


def _kept_entries(interface: Interface, constants: dict[str, Any]) -> int:
    """The entries of the state struct, and of the arrays that the interface's functions have on the stack."""
    coming = (1 + interface.preview) * constants["PARAMETERS"]
    transit = interface.fields[0].size or 0
    on_stack = constants["COORDINATES"] + constants.get("ESTIMATED", 0) + coming + transit
    return on_stack + sum(field.size or 1 for field in interface.fields)


def _with_less_workspace(struct: Struct, is_single: bool, done: dict[int, Struct]) -> Struct:
    """The same law with less workspace, and somewhat slower. ``done`` keeps shared parts shared."""
    if id(struct) not in done:
        changes: dict[str, Any] = {
            name: _with_less_workspace(part, is_single, done)
            for name, part in struct.fields.items()
            if isinstance(part, Struct)
        }
        if struct.type_name == "program":
            changes["width"] = min(struct.fields["size"], _JACOBIAN_WIDTH)
        if struct.type_name == "prediction":
            changes["keeps_schemes"] = not is_single
        done[id(struct)] = struct.replaced(**changes)
    return done[id(struct)]


def _add_estimator(data: Definitions, law: StateLaw, estimator: Estimator, kalman: Struct) -> dict[str, Any]:
    """Add the data that ``c/output_feedback.c`` reads, and return its constants."""
    data.add("estimator", kalman)
    data.add("to_controller", estimator.to_controller)
    data.add("to_offsets", estimator.to_offsets)
    data.add("lower_bounds", law.actuation.box.lower)
    data.add("upper_bounds", law.actuation.box.upper)
    data.add("overruling", law.overruling)
    data.add("late_shares", law.actuation.fractions)
    return {"ESTIMATED": kalman.fields["n"], "MOST_REPEATS": MOST_REPEATS}


def _check_prefix(prefix: Any) -> None:
    """The prefix is the only text of the user's that becomes code, so it must be a safe name."""
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix)):
        raise InputError(
            "prefix must be a letter and up to 39 more letters, digits or underscores, but is "
            f"{prefix!r:.60}."
        )
    if _SYSTEM_HEADERS.fullmatch(prefix):
        raise InputError(
            f"With the prefix {prefix!r}, the law's header would hide the system's <{prefix.lower()}.h>. "
            f"Choose another, such as '{prefix}_law'."
        )


def _add_law(data: Definitions, law: StateLaw, struct: Struct) -> dict[str, Any]:
    """Add the data that ``c/law.c`` reads, and return its constants."""
    grid = law.reduced.grid
    work, index_work = law.reduced.work_sizes(struct)
    data.add("reduced_law", struct)
    data.add("idle_control", idle_control(grid.box))
    data.add("parameter_middles", law.parameters.middles)
    data.add("parameter_radii", law.parameters.radii)
    data.add("previews", law.parameters.preview_steps(law.dt))
    data.add("largest_moves", law.actuation.moves)
    data.add("delays", law.actuation.delays)
    return {
        "COORDINATES": grid.size,
        "CONTROLS": len(grid.box),
        "PARAMETERS": len(law.parameters.names),
        "TAIL": len(law.parameters),
        "PREVIEW": law.preview,
        "LONGEST_DELAY": int(law.actuation.delays.max()),
        "RADIUS": grid.layout.radius,
        "FIRST_TIME": -np.inf if law.horizon is None else -_EARLY * law.dt,
        "LAST_TIME": np.inf if law.horizon is None else law.horizon + _LATE * law.dt,
        "MOST_STEPS": MOST_STEPS,
        "LAW_CONTROL": f"{law.reduced.kernel}_control",
        "WORK": work,
        "INDEX_WORK": index_work,
    }


def _compact_tree(law: StateLaw, is_single: bool) -> Struct:
    """The law's node tree with each Hessian stored once, and without the nodes that no call can reach."""
    fields = law.reduced.grid.tree.fields
    offsets = fields["offsets"]
    if law.horizon is not None:
        last_level = int(law.horizon / fields["dt"] + _LATE)
        offsets = offsets[: last_level + _SPARE_LEVELS + law.reduced.longest]
    count = offsets[-1]
    box_count = count // (LEAF // 2) + 1 if np.diff(offsets).max() > LEAF else 1
    hessians, numbers = np.unique(fields["hessians"][:count], axis=0, return_inverse=True)
    if is_single and not law.reduced.steps:
        kept, numbers = np.unique(_representatives(hessians, fields["metric"])[numbers], return_inverse=True)
        hessians = hessians[kept]
    with np.errstate(over="ignore"):
        single = hessians.astype(np.float32)
    return law.reduced.grid.tree.replaced(
        offsets=offsets,
        keys=fields["keys"][:count],
        boxes=fields["boxes"][:box_count],
        states=fields["states"][:count],
        hessian_numbers=numbers.ravel(),
        hessians=single if (single == hessians).all() else hessians,
    )


def _representatives(triangles: Array, metric: Array) -> Array:
    """For each Hessian, the number of one that measures nearly the same distances. They are chosen greedily.

    A blend without a prediction reads the Hessians only for distances. No distance is below that of the
    ``metric``, so they are compared in its units. ``triangles`` holds the lower triangle of each.
    """
    size = len(metric)
    hessians = np.zeros((len(triangles), size, size))
    rows, columns = np.tril_indices(size)
    hessians[:, rows, columns] = hessians[:, columns, rows] = triangles
    inverse = np.linalg.inv(metric)
    entries = (inverse @ hessians @ inverse.T).reshape(len(hessians), -1)
    numbers = np.arange(len(entries))
    left = numbers.copy()
    while len(left):
        is_near = np.linalg.norm(entries[left] - entries[left[0]], axis=1) <= _DISTANCE_ERROR
        is_near[0] = True
        numbers[left[is_near]] = left[0]
        left = left[~is_near]
    return numbers
