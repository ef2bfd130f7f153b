"""dolfinx Functions and their arrays, where a state is asked for. This needs no dolfinx."""

from typing import Any

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import SerialComm, warn_once
from dolfhjb.errors import InputError

# The modules of the objects that hold the memory of dolfinx's and PETSc's vectors.
_VECTOR_MODULES = ("nanobind", "dolfinx", "petsc4py")


def is_function(given: Any) -> bool:
    """Whether it is a Function, or a tuple that holds one."""
    entries = given if isinstance(given, tuple | list) else [given]
    return any(hasattr(entry, "function_space") for entry in entries)


def state_in(model: Any, name: str, function: Any, t: Any) -> Array:
    """The state that a Function holds. ``model`` is None for a law loaded without one. Collective."""
    if not hasattr(model, "_state_in"):
        raise InputError(
            f"{name} is a Function, which only a finite element model can turn into a state. Load a law with "
            "its model, by dolfhjb.load(path, model)."
        )
    return model._state_in(name, function, t)


def warn_of_dof_order(name: str, given: Any) -> bool:
    """Warn if an array is the memory of a dolfinx or PETSc vector, and tell whether it is."""
    is_vector = type(_memory_owner(given)).__module__.startswith(_VECTOR_MODULES)
    if is_vector:
        message = (
            f"{name} seems to be the array of a Function, whose dofs are in another order than a state's. "
            "Pass the Function itself, or model.state(function)."
        )
        warn_once(SerialComm(), message)
    return is_vector


def _memory_owner(array: Any) -> Any:
    """The object at the end of a chain of views."""
    viewed = array.obj if isinstance(array, memoryview) else getattr(array, "base", None)
    return array if viewed is None else _memory_owner(viewed)
