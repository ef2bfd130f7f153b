"""The criteria that make a law converged. They are the same for a model of any size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.verification.descent import Ending
from dolfhjb.verification.report import Criterion, Report, Result
from dolfhjb.verification.verdict import Behaviour, Measurement

#: The largest gap from a given start and from a fresh state, as multiples of the tolerance.
GIVEN_GAP, FRESH_GAP = 8.0, 20.0
#: In many dimensions the gaps have a long tail. This share of the screened states may exceed ``FRESH_GAP``.
TAIL_SHARE = 0.01
#: Where the optimal control jumps, this share of all states will always fall on the wrong side.
SHARE_BESIDE_JUMPS = 0.003
#: How far the value may be from the full model's cost, and that from its cost with finer steps,
#: whatever the tolerance.
MISMATCH = 0.02
_FINEST_SHOWN = 1e-6  # smaller shares are the noise of time stepping

_FULL_MODEL_CRITERIA = STABLE, SETTLES, GIVEN, FRESH, VALUE, RESOLVED = (
    "closed loop is stable",
    "cost settles",
    "gap from given starts",
    "gap from fresh states",
    "value matches cost",
    "dt resolves the model",
)
_SCREENING_CRITERIA = MEAN, TAIL, RECOVERS, SOLVED = (
    "screening: mean gap",
    "screening: large gaps",
    "screening: closed loop is stable",
    "screening: optimum is found",
)


class Screening(NamedTuple):
    """What the solver found on its own model, from many more fresh states than the full model can afford.

    It can fail a law, but never pass one.

    Attributes
    ----------
    mean_gap, worst_gap : float or None
        None if no optimum was found at all.
    share_of_large_gaps, share_unsolved : float
        The shares of the states with a gap above ``FRESH_GAP``, and without an optimum.
    diverged : int
        The states from which the law diverged although some control does not.
    worst_state, unsolved_state : str
        In words, the state of the worst gap, and one without an optimum.
    """

    states: int
    mean_gap: float | None
    worst_gap: float | None
    share_of_large_gaps: float
    share_unsolved: float
    diverged: int
    worst_state: str
    unsolved_state: str


class Origins(NamedTuple):
    """Where the runs on the full model began. The first ``given`` are the user's starts.

    ``states`` are as the user would give them, ``names`` describe each, and ``summary`` describes them all.
    """

    given: int
    states: Array
    names: list[str]
    summary: str


def report_of(
    measurements: list[Measurement], origins: Origins, screening: Screening, tolerance: float
) -> Report:
    judge = _Judge(measurements, origins)
    given = range(origins.given)
    fresh = range(origins.given, len(measurements))
    criteria = (
        judge.stability(),
        judge.settling(given),
        judge.gaps(GIVEN, given, GIVEN_GAP * tolerance),
        judge.gaps(FRESH, fresh, FRESH_GAP * tolerance),
        judge.value(given),
        judge.resolution(given),
        *screening_criteria(screening, tolerance),
    )
    runs = f"{origins.summary} Screening ran {screening.states} fresh states on the solver's own model."
    return Report(criteria, runs, failed_states=origins.states[sorted(judge.failed_rows)])


def unmeasured_report(screening: Screening, tolerance: float, advice: str) -> Report:
    """For a law that has not run on the full model."""
    criteria = tuple(Criterion(name, Result.NOT_MEASURED) for name in _FULL_MODEL_CRITERIA)
    if not screening.states:
        unscreened = tuple(Criterion(name, Result.NOT_MEASURED) for name in _SCREENING_CRITERIA)
        return Report(criteria + unscreened, advice=advice)
    return Report(criteria + screening_criteria(screening, tolerance), advice=advice)


def screening_criteria(screening: Screening, tolerance: float) -> tuple[Criterion, ...]:
    unsolved = criterion(
        SOLVED,
        screening.share_unsolved <= SHARE_BESIDE_JUMPS,
        f"{screening.share_unsolved:.1%} without",
        f"{SHARE_BESIDE_JUMPS:.1%}",
        f"no optimal path was found from {screening.share_unsolved:.1%} of the fresh states, such as "
        f"{screening.unsolved_state}. The law may be good there, but nothing shows it.",
    )
    if screening.mean_gap is None or screening.worst_gap is None:
        return (*(Criterion(name, Result.NOT_MEASURED) for name in (MEAN, TAIL, RECOVERS)), unsolved)
    worst = f"The worst is {_percent(screening.worst_gap)}, from {screening.worst_state}."
    mean = criterion(
        MEAN,
        screening.mean_gap <= tolerance,
        _percent(screening.mean_gap),
        _percent(tolerance),
        f"on average the cost was {_percent(screening.mean_gap)} above the optimum. {worst} "
        f"{_importance(screening.worst_gap)}",
    )
    tail = criterion(
        TAIL,
        screening.share_of_large_gaps <= TAIL_SHARE,
        f"{screening.share_of_large_gaps:.1%} of states",
        f"{TAIL_SHARE:.1%}",
        f"from {screening.share_of_large_gaps:.1%} of the fresh states the cost was over "
        f"{_percent(FRESH_GAP * tolerance)} above the optimum."
        + (f" {worst} {_importance(screening.worst_gap)}" if mean.passed else ""),
    )
    stable = criterion(
        RECOVERS,
        not screening.diverged,
        f"{screening.diverged} diverged",
        "0",
        f"the closed loop diverged from {screening.worst_state}, where the optimal control does not. "
        "Do not use the law near that state.",
    )
    return mean, tail, stable, unsolved


class _Judge:
    """Makes the criteria of the full model, and notes the runs that fail them."""

    def __init__(self, measurements: list[Measurement], origins: Origins) -> None:
        self._measurements = measurements
        self._names = origins.names
        self.failed_rows: set[int] = set()

    def stability(self) -> Criterion:
        every = range(len(self._measurements))
        failed = self._failing(every, lambda one: one.behaviour in (Behaviour.DIVERGED, Behaviour.GROWING))
        count = f"{len(failed)} of {len(every)} runs fail"
        if not failed:
            return Criterion(STABLE, Result.PASSED, count, "0")
        first = self._measurements[failed[0]]
        found = f"diverged, or cost over ten times its value, by t = {first.duration:.3g}"
        if first.behaviour is Behaviour.GROWING:
            found = f"did not settle, and was still growing at t = {first.duration:.3g}"
        reason = (
            f"on the full model, the closed loop from {self._names[failed[0]]} {found}. "
            "Do not use the law near that state."
        )
        return Criterion(STABLE, Result.FAILED, count, "0", reason)

    def settling(self, rows: range) -> Criterion:
        failed = self._failing(rows, lambda one: one.behaviour is Behaviour.ENDLESS_COST)
        count = f"{len(failed)} of {len(rows)} runs fail"
        if not failed:
            return Criterion(SETTLES, Result.PASSED, count, "0")
        reason = (
            f"on the full model, the cost from {self._names[failed[0]]} had not settled by "
            f"t = {self._measurements[failed[0]].duration:.3g}. The law may serve well, but its cost over "
            "all time is not known."
        )
        return Criterion(SETTLES, Result.FAILED, count, "0", reason)

    def gaps(self, name: str, rows: range, allowed: float) -> Criterion:
        finite = [i for i in rows if math.isfinite(self._measurements[i].gap)]
        worst = max(finite, key=lambda i: self._measurements[i].gap, default=None)
        if worst is None:
            return Criterion(name, Result.NOT_MEASURED, allowed=_percent(allowed))
        found = self._measurements[worst]
        figures = (_percent(found.gap), _percent(allowed))
        if self._failing(rows, lambda one: allowed < one.gap < math.inf):
            reason = (
                f"on the full model, the law cost {_percent(found.gap)} more than {found.beaten_by}, "
                f"from {self._names[worst]}. {_importance(found.gap)}"
            )
            return Criterion(name, Result.FAILED, *figures, reason)
        if unfinished := [i for i in finite if self._measurements[i].search is not Ending.CONVERGED]:
            reason = (
                f"the search for better controls from {self._names[unfinished[0]]} stopped short, as "
                f"{self._measurements[unfinished[0]].search.value}. The gap may be larger than it seems."
            )
            return Criterion(name, Result.NOT_MEASURED, *figures, reason)
        if len(finite) < len(rows):
            return Criterion(name, Result.NOT_MEASURED, *figures)
        return Criterion(name, Result.PASSED, *figures)

    def value(self, rows: range) -> Criterion:
        settled = [i for i in rows if self._measurements[i].behaviour is Behaviour.SETTLED]
        worst = max(
            settled, key=lambda i: np.nan_to_num(self._measurements[i].mismatch, nan=np.inf), default=None
        )
        if worst is None:
            return Criterion(VALUE, Result.NOT_MEASURED, allowed=_percent(MISMATCH))
        mismatch = self._measurements[worst].mismatch
        return criterion(
            VALUE,
            mismatch <= MISMATCH,
            _percent(mismatch),
            _percent(MISMATCH),
            f"on the full model, the cost from {self._names[worst]} differs by {_percent(mismatch)} from "
            "controller.value. Do not rely on that value. The gaps tell whether the controls are good.",
        )

    def resolution(self, rows: range) -> Criterion:
        finite = [i for i in rows if math.isfinite(self._measurements[i].cost)]
        worst = max(finite, key=lambda i: self._measurements[i].unresolved, default=None)
        if worst is None:
            return Criterion(RESOLVED, Result.NOT_MEASURED, allowed=_percent(MISMATCH))
        change = self._measurements[worst].unresolved
        return criterion(
            RESOLVED,
            change <= MISMATCH,
            _percent(change),
            _percent(MISMATCH),
            f"finer steps change the cost from {self._names[worst]} by {_percent(change)}. The law was made "
            "for a model that lacks this, and simulate and assess miss it too.",
        )

    def _failing(self, rows: range, fails: Callable[[Measurement], bool]) -> list[int]:
        failed = [i for i in rows if fails(self._measurements[i])]
        self.failed_rows.update(failed)
        return failed


def criterion(name: str, passes: bool, measured: str, allowed: str, reason: str) -> Criterion:
    """``reason`` is kept only if it fails."""
    if passes:
        return Criterion(name, Result.PASSED, measured, allowed)
    return Criterion(name, Result.FAILED, measured, allowed, reason)


def _importance(gap: float) -> str:
    if gap <= 0.02:
        return "That matters only if you need the last percent or two of the cost."
    return "The law is clearly worse than the optimum there."


def _percent(share: float) -> str:
    if not math.isfinite(share):
        return "infinite"
    return f"{100 * share:.3g}%" if share >= _FINEST_SHOWN else f"<{_FINEST_SHOWN:.4%}"
