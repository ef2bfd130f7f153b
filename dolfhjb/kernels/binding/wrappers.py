"""Write the C source of the extension: for each declaration, a wrapper that checks its arguments.

A function's wrapper takes the arguments in their order, less the sizes that the arrays show and the
workspaces. A struct's wrapper takes a dict of the fields, adds those two kinds to it, and returns a handle.
``runtime.h`` holds the helpers that the wrappers call.
"""

from collections.abc import Iterator
from pathlib import Path

from dolfhjb.kernels.binding.declarations import Declaration, Variable, declarations

#: NumPy's character for the entries of each kind of array.
_TYPE_CODES = {"double": "d", "hessian_entry": "d", "float": "f", "long": "l", "uint32_t": "I", "bool": "?"}
_WRAPPER_ARGUMENTS = "PyObject *module, PyObject *const *given, Py_ssize_t given_count"
_TO_PYTHON = {"double": "PyFloat_FromDouble", "long": "PyLong_FromLong", "bool": "PyBool_FromLong"}


def extension_source(headers: list[Path]) -> str:
    found = [one for header in headers for one in declarations(header.read_text())]
    lines = ['#include "binding/runtime.h"']
    lines += [f'#include "{header.name}"' for header in headers]
    for one in found:
        lines.append(f"static PyObject *wrap_{one.name}({_WRAPPER_ARGUMENTS})")
        lines += ["{", "(void)module;", *(_function_body(one) if one.result else _struct_body(one)), "}"]
    lines.append("static PyMethodDef methods[] = {")
    lines += [
        f'{{"{one.name}", (PyCFunction)(void (*)(void))wrap_{one.name}, METH_FASTCALL, NULL}},'
        for one in found
    ]
    lines += ['{"use_blas", use_blas, METH_O, NULL},', "{NULL, NULL, 0, NULL}};"]
    lines.append("PyMODINIT_FUNC PyInit_kernels(void) { return create_module(methods); }")
    return "\n".join(lines) + "\n"


def _function_body(function: Declaration) -> Iterator[str]:
    workspaces = [one for one in function.variables if one.shape and one.name.endswith("work")]
    sizes = _shown_sizes(function, workspaces)
    passed = [one for one in function.variables if one not in workspaces and one.name not in sizes]
    yield "arguments storage;"
    yield f'arguments *held = begin(&storage, "{function.name}");'
    yield f"if (!has_count(held, given_count, {len(passed)})) return NULL;"
    for place, variable in enumerate(passed):
        yield _taken(variable, f"given[{place}]")
    stop = "if (held->has_failed) return release(held);"
    yield from _checks(passed, sizes, stop)
    yield from _requirements(function, stop)
    for one in workspaces:
        yield f"{one.type} *{one.name} = allocate(held, sizeof({one.type}), {one.shape[0]});"
    yield stop
    call = f"{function.name}({', '.join(one.name for one in function.variables)});"
    yield "PyThreadState *thread = PyEval_SaveThread();"
    yield call if function.result == "void" else f"{function.result} returned = {call}"
    yield "PyEval_RestoreThread(thread);"
    yield "release(held);"
    yield (
        "Py_RETURN_NONE;"
        if function.result == "void"
        else f"return {_TO_PYTHON[str(function.result)]}(returned);"
    )


def _struct_body(struct: Declaration) -> Iterator[str]:
    workspaces = [
        one for one in struct.variables if one.shape and not one.is_const and one.name.endswith("work")
    ]
    sizes = _shown_sizes(struct, workspaces)
    passed = [one for one in struct.variables if one not in workspaces and one.name not in sizes]
    yield f'PyObject *handle = new_handle("{struct.name}", sizeof({struct.name}), given, given_count);'
    yield "if (!handle) return NULL;"
    yield "arguments *held = PyCapsule_GetContext(handle);"
    yield f'{struct.name} *self = PyCapsule_GetPointer(handle, "{struct.name}");'
    for variable in passed:
        yield _taken(variable, f'field(held, given[0], "{variable.name}")')
    stop = "if (held->has_failed) return discard(handle);"
    yield from _checks(passed, sizes, stop)
    for variable in struct.variables:
        if variable not in workspaces:
            yield f"self->{variable.name} = {variable.name};"
    yield from _requirements(struct, stop)
    for name in sizes:
        yield f'set_size(held, given[0], "{name}", {name});'
    for one in workspaces:
        size = " * ".join(f"({extent})" for extent in one.shape)
        entries = f"'{_TYPE_CODES[one.type]}', sizeof({one.type}), {size}"
        yield f'self->{one.name} = add_zeros(held, given[0], "{one.name}", {entries});'
    yield stop
    yield "return handle;"


def _shown_sizes(declaration: Declaration, workspaces: list[Variable]) -> dict[str, str]:
    """For each size that is an extent of a passed array, the C expression that reads it."""
    names = {one.name for one in declaration.variables if one.type == "long" and not one.is_pointer}
    arrays = [one for one in declaration.variables if one.shape and one not in workspaces]
    sizes: dict[str, str] = {}
    for number, array in enumerate(arrays):
        for axis, extent in enumerate(array.shape):
            if extent in names:
                sizes.setdefault(extent, f"(long)held->views[{number}].shape[{axis}]")
    return sizes


def _taken(variable: Variable, source: str) -> str:
    """The statement that turns the Python object ``source`` into the variable."""
    name = variable.name
    kind = variable.type
    if variable.shape:
        access = "READ" if variable.is_const else "WRITE"
        details = f"'{_TYPE_CODES[kind]}', sizeof({kind}), {len(variable.shape)}, {access}"
        return f'{kind} *{name} = take_array(held, {source}, "{name}", {details});'
    if variable.is_pointer:
        return f'const {kind} *{name} = take_struct(held, {source}, "{kind}");'
    if kind.endswith("_callback"):
        return f"{kind} {name} = ({kind})(intptr_t)take_long(held, {source});"
    return f"{kind} {name} = take_{kind}(held, {source});"


def _checks(passed: list[Variable], sizes: dict[str, str], stop: str) -> Iterator[str]:
    yield stop
    for name, expression in sizes.items():
        yield f"long {name} = {expression};"
    for number, array in enumerate(one for one in passed if one.shape):
        for axis, extent in enumerate(array.shape):
            yield f'check_extent(held, {number}, "{array.name}", {axis}, {extent});'
    yield stop


def _requirements(declaration: Declaration, stop: str) -> Iterator[str]:
    for requirement in declaration.requirements:
        yield f'require(held, {requirement}, "{requirement}");'
        yield stop
