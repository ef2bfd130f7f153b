"""The text of C source: the kernels' headers joined into one file, and definitions of constant data."""

import re
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.binding.build import SOURCES
from dolfhjb.kernels.library import Struct

_C_TYPES = {"f8": "double", "f4": "float", "i8": "long", "i4": "long", "u4": "uint32_t"}
_ENTRIES_PER_LINE = 4
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_FUNCTIONS = "atan|copysign|cos|erf|exp|fabs|floor|fmod|frexp|hypot|ldexp|log|nextafter|pow|sin|sqrt|tanh"
_DOUBLE_TOKENS = re.compile(
    rf"(?P<comment>/\*.*?\*/)|\bdouble\b|\bHUGE_VAL\b|\b(?:{_FUNCTIONS})(?=\()"
    r"|\b\d+(?:\.\d*(?:e[-+]?\d+)?|e[-+]?\d+)",
    re.DOTALL,
)


def joined_kernels(names: list[str]) -> str:
    """These headers and all that they include, each once and after those that it needs."""
    include = re.compile(r'^#include "(.*)"\n', re.MULTILINE)
    texts: dict[str, str] = {}

    def add(name: str) -> None:
        if name not in texts:
            text = (SOURCES / name).read_text()
            for needed in include.findall(text):
                add(needed)
            texts[name] = include.sub("", text)

    for name in names:
        add(name)
    return "\n".join(texts.values())


class Definitions:
    """Gathers the C definitions of constant arrays and structs.

    Attributes
    ----------
    texts : list of str
        The definitions, each after those that it refers to.
    bytes : int
        The size of their arrays. In single precision, each entry takes four bytes.
    """

    def __init__(self, is_single: bool) -> None:
        self._is_single = is_single
        self.texts: list[str] = []
        self.bytes = 0
        self._names: dict[int, tuple[str, Struct]] = {}

    def add(self, name: str, value: Array | Struct) -> None:
        """Define a constant. The arrays and the structs that a struct points to are defined first."""
        if isinstance(value, Struct):
            fields = "".join(
                f"    .{key} = {self._field(f'{name}_{key}', part)},\n" for key, part in value.fields.items()
            )
            self.texts.append(f"static const {value.type_name} {name} = {{\n{fields}}};\n")
            return
        entries = [self.literal(entry) for entry in value.ravel().tolist()] or ["0"]
        starts = range(0, len(entries), _ENTRIES_PER_LINE)
        rows = ",\n    ".join(", ".join(entries[first : first + _ENTRIES_PER_LINE]) for first in starts)
        self.texts.append(f"static const {_C_TYPES[value.dtype.str[1:]]} {name}[] = {{\n    {rows}\n}};\n")
        self.bytes += 4 * value.size if self._is_single else value.nbytes

    def literal(self, value: Any) -> str:
        """A value as C writes it. A float comes back from its text exactly."""
        if isinstance(value, bool):
            return "true" if value else "false"
        if not isinstance(value, float):
            return str(value)
        if self._is_single:
            if np.isfinite(value):
                value = np.clip(value, -_LARGEST_SINGLE, _LARGEST_SINGLE)
            value = np.float32(value)
        return str(value).replace("inf", "HUGE_VAL").replace("nan", "NAN")

    def _field(self, name: str, value: Any) -> str:
        if not isinstance(value, np.ndarray | Struct):
            return self.literal(value)
        if isinstance(value, np.ndarray):
            if not value.size:
                return "0"
            self.add(name, value)
            return name
        if id(value) not in self._names:  # a struct that several others point to is defined once
            self._names[id(value)] = name, value
            self.add(name, value)
        return f"&{self._names[id(value)][0]}"


def in_single_precision(text: str) -> str:
    """The same C with float for double, in its types, its numbers and its calls of libm. Comments stay."""

    def changed(match: re.Match[str]) -> str:
        token = match.group()
        if match["comment"]:
            return token
        return {"double": "float", "HUGE_VAL": "HUGE_VALF"}.get(token, f"{token}f")

    return _DOUBLE_TOKENS.sub(changed, text)
