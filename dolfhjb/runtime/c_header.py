"""The header of an exported law: its sizes, its statuses, its state and its functions."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from dolfhjb.dynamics.parameters import Parameters

STATUSES = {
    "OK": (0, "all is well"),
    "OUTSIDE": (1, "the state or a parameter is far from those solved for. u is in the box, but may be poor"),
    "RESTARTED": (2, "the estimate had lost the plant, and restarts"),
    "LIMIT": (3, "a limit is broken or cannot be met. u returns to it as fast as it can"),
    "SENSOR": (4, "a sensor has failed and is left out. The state's health[] says which"),
    "BAD_INPUT": (-1, "a value is not finite or not given, or t is out of range. u is not the law's"),
}
_HEADER = """\
/* A feedback law from dolfhjb. Compile {prefix}.c as C99, without -ffast-math, and link with libm. */
#ifndef {upper}_LAW_H
#define {upper}_LAW_H

#ifdef __cplusplus
extern "C" {{
#endif

{defines}

typedef struct {{
{fields}
}} {prefix}_state;

/* Call this before the first step of each run. */
void {prefix}_reset({prefix}_state *s);

/* Call this once every {upper}_PERIOD. It writes the controls to u, and returns a status.
 * {inputs}
 * {memory} */
int {prefix}_step({prefix}_state *s, const double *input, double t, const double *parameters, double *u);
{apply}
#ifdef __cplusplus
}}
#endif

#endif
"""
_APPLY = """
/* If the plant got other controls than the law's over the last step, tell them before the next. */
int {prefix}_apply({prefix}_state *s, const double *applied);
"""


class Field(NamedTuple):
    """A field of the law's state struct in C. It is an array if it has a ``size``."""

    type: str
    name: str
    size: int | None
    meaning: str

    def __str__(self) -> str:
        extent = "" if self.size is None else f"[{self.size}]"
        return f"    {self.type} {self.name}{extent}; /* {self.meaning} */"


class Interface(NamedTuple):
    """The sizes that the header of an exported law declares.

    Attributes
    ----------
    prefix : str
        The beginning of every name.
    inputs : int
        The entries of the state, or the readings.
    preview, longest_delay : int
        In steps of ``dt``.
    filter_memory : int
        The numbers that the Kalman filter keeps. It is zero for a law that is given the state.
    """

    prefix: str
    inputs: int
    controls: int
    parameters: Parameters
    preview: int
    longest_delay: int
    filter_memory: int
    dt: float

    @property
    def fields(self) -> list[Field]:
        sent = Field("double", "transit", (1 + self.longest_delay) * self.controls, "the controls sent last")
        if not self.filter_memory:
            return [sent]
        return [
            sent,
            Field("double", "parameters", len(self.parameters.names) + 1, "as last told or estimated"),
            Field("long", "health", self.inputs, "0 sound, 1 dropped out, 2 stuck, 3 contradicting"),
            Field(
                "double", "w", self.filter_memory, "all that the filter keeps. It begins with the estimate"
            ),
            Field("double", "before", self.controls, "the control that acted before the present step"),
            Field("double", "held", self.controls, "the mean of those that act in it"),
            Field("double", "time", None, "of the last call"),
            Field("int", "has_begun", None, "whether there was one"),
            Field("int", "repeats", None, "of that call, at the same time"),
            Field("int", "status", None, "that it returned"),
        ]

    def header(self, memory: str, literal: Callable[[Any], str]) -> str:
        """Its text. ``memory`` is a sentence on what the law needs, and ``literal`` writes a number."""
        upper = self.prefix.upper()
        counts = {
            "INPUT": self.inputs,
            "CONTROL": self.controls,
            "PARAMETER": len(self.parameters.names),
            "PREVIEW": 1 + self.preview,
        }
        defines = [f"#define {upper}_{name}_COUNT {count}" for name, count in counts.items()]
        defines += [f"#define {upper}_PERIOD {literal(self.dt)}", ""]
        defines += [
            f"#define {upper}_STATUS_{name} ({code}) /* {text} */" for name, (code, text) in STATUSES.items()
        ]
        for i, (low, high) in enumerate(self.parameters.ranges.tolist()):
            name = re.sub(r"[^A-Za-z0-9_]", "_", self.parameters.names[i])
            defines.append(f"/* parameters[{i}] is {name}, from {low} to {high} */")
        return _HEADER.format(
            prefix=self.prefix,
            upper=upper,
            defines="\n".join(defines),
            fields="\n".join(map(str, self.fields)),
            inputs="\n * ".join(self._on_inputs()),
            memory=memory,
            apply=_APPLY.format(prefix=self.prefix) if self.filter_memory else "",
        )

    def _on_inputs(self) -> list[str]:
        upper = self.prefix.upper()
        lines = ["input is the state. parameters may be null if there are none."]
        if self.filter_memory:
            lines = [
                "input holds the readings, with NaN for a missing one.",
                "A parameter that is NaN is estimated, as all are if parameters is null.",
            ]
        if self.preview:
            lines += [
                f"parameters has {upper}_PREVIEW_COUNT rows of {upper}_PARAMETER_COUNT. Row k holds their",
                f"values at t + k {upper}_PERIOD. Each is read only as far as its own preview reaches.",
            ]
        return lines
