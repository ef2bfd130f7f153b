"""Name the usual mistakes in a function that the user wrote."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfhjb.errors import InputError


def accepts(function: Any, count: int) -> bool:
    """Whether ``function`` can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in that does not tell
        pass
    return True


def named_arguments(function: Any, names: list[str]) -> list[str]:
    """Those of ``names`` that are arguments of ``function``."""
    try:
        return [name for name in names if name in inspect.signature(function).parameters]
    except (TypeError, ValueError):
        return []


def require_arguments(name: str, function: Any, *names: str) -> None:
    if not (callable(function) and accepts(function, len(names))):
        found = f"one of {inspect.signature(function)}" if callable(function) else repr(function)
        raise InputError(f"{name} must be a function of ({', '.join(names)}), but is {found:.80}.")


@contextmanager
def first_call(name: str, advice: str) -> Iterator[None]:
    """Turn the two errors that NumPy raises for wrong shapes into an ``InputError`` that gives advice."""
    try:
        yield
    except InputError:
        raise
    except (IndexError, ValueError) as error:
        raise InputError(f"{name} failed with {type(error).__name__}: {error}. {advice}") from error
