"""What a solve says of itself, whichever method it used."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from dolfhjb._support.deadline import Deadline
from dolfhjb.verification.report import Report

UNFINISHED = "The solve is unfinished. Make the same call with the same checkpoint to go on."


class SolveRecord(NamedTuple):
    """Figures for the user, the method's options, what the solver needs to go on, and the verdict."""

    statistics: dict[str, Any]
    options: dict[str, Any]
    state: dict[str, Any]
    verdict: Report


class Solver(Protocol):
    def solve(self, after_round: Callable[[], None]) -> None:
        """Work until the law is good or the time is up. Collective."""

    def result(self) -> tuple[Any, SolveRecord] | None:
        """The best law so far with its record, if there is one. Local."""


def out_of_time(deadline: Deadline) -> str:
    return (
        f"The solve reached its time_limit of {deadline.seconds:g} s before the law had passed its verdict. "
        "Check it with assess, or raise time_limit and go on from a checkpoint."
    )
