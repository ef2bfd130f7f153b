"""Read the structs and the public functions of a header, with the shapes that their comments state."""

import re
from typing import NamedTuple

_COMMENT = r"/\*(?:(?!\*/).)*\*/"
_STRUCT = re.compile(rf"({_COMMENT})\nPUBLIC_STRUCT \{{(.*?)\n\}} (\w+);", re.DOTALL)
_FUNCTION = re.compile(rf"({_COMMENT})\nPUBLIC (\w+) (\w+)\((.*?)\n\{{", re.DOTALL)
_VARIABLE = re.compile(r"(const )?(\w+) (\*?)(\w+)[,;)]\s*(?:\[(.*?)\])?", re.DOTALL)


class Variable(NamedTuple):
    """An argument of a function, or a field of a struct."""

    name: str
    type: str
    is_const: bool
    is_pointer: bool
    #: The extents of an array, as C expressions. Empty for anything else.
    shape: tuple[str, ...]


class Declaration(NamedTuple):
    name: str
    #: The type that a function returns. None for a struct.
    result: str | None
    variables: list[Variable]
    #: C expressions that must hold, beside the shapes.
    requirements: list[str]


def declarations(header: str) -> list[Declaration]:
    structs = [_declaration(name, None, body, doc) for doc, body, name in _STRUCT.findall(header)]
    functions = [
        _declaration(name, result, body, doc) for doc, result, name, body in _FUNCTION.findall(header)
    ]
    if len(structs + functions) != len(re.findall("^PUBLIC", header, re.MULTILINE)):
        raise ValueError("A public declaration lacks its comment, or is not laid out as common.h says.")
    return structs + functions


def _declaration(name: str, result: str | None, body: str, doc: str) -> Declaration:
    def shape_alone(comment: re.Match[str]) -> str:
        shape = re.match(r"/\* (\[.*?\])", comment.group())
        return shape.group(1) if shape else ""

    variables = [
        Variable(variable, kind, bool(const), bool(star), _extents(shape))
        for const, kind, star, variable, shape in _VARIABLE.findall(
            re.sub(_COMMENT, shape_alone, body, flags=re.DOTALL)
        )
    ]
    return Declaration(name, result, variables, re.findall(r"Requires: (.*?)(?: \*/)?$", doc, re.MULTILINE))


def _extents(shape: str) -> tuple[str, ...]:
    """Split at the commas that are not inside parentheses."""
    return tuple(re.split(r", (?![^(]*\))", shape)) if shape else ()
