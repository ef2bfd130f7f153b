"""The criteria that make a law converged. They are the same for a model of any size.

On the full model, every run must be stable, and hold the limits where that is possible. The gap must be
within ``GIVEN_GAP`` tolerances from each given start, and within ``FRESH_GAP`` from each fresh state. From
the given starts the cost must also settle, and agree to ``MISMATCH`` with the value and with finer steps.

The full model can afford only a few runs. So the solver's screening of many more states must pass too: its
mean gap must be within the tolerance, and large gaps, failed optimisations and broken limits must be rare.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.verification.report import Criterion, Report, Result
from dolfhjb.verification.search import Ending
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
_MINOR_GAP = 0.02  # up to here, a message says that the gap may not matter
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
PREVIEWED = "gap with a preview"
HOLDS = "screening: limits hold"


def limit_criterion(name: str) -> str:
    return f"limit {name}"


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
    share_overshot : float or None
        The share of the states from which the law broke a limit needlessly, as from ``overshot_state``. None
        for a model without limits.
    """

    states: int
    mean_gap: float | None
    worst_gap: float | None
    share_of_large_gaps: float
    share_unsolved: float
    diverged: int
    worst_state: str
    unsolved_state: str
    share_overshot: float | None = None
    overshot_state: str = ""


class Origins(NamedTuple):
    """Where the runs on the full model began. The first ``given`` are the user's starts.

    ``states`` are as the user would give them, ``names`` describe each, and ``summary`` describes them all.
    The last ``previewed`` of the runs met a change of the parameters that they were told of.
    """

    given: int
    states: Array
    names: list[str]
    summary: str
    previewed: int = 0


def report_of(
    measurements: list[Measurement],
    origins: Origins,
    screening: Screening,
    tolerance: float,
    limits: Sequence[str] = (),
) -> Report:
    """Hold the measurements and the screening to all criteria.

    Parameters
    ----------
    measurements : list of Measurement
        From the given starts, then from the fresh states, and then from any runs with a preview.
    origins : Origins
        Where those runs began.
    screening : Screening
        The figures of the solver's last round.
    tolerance : float
        The user's bound on the mean gap. The bounds on single gaps are multiples of it.
    limits : sequence of str
        The names of the model's limits.
    """
    judge = _Judge(measurements, origins)
    given = range(origins.given)
    fresh = range(origins.given, len(measurements) - origins.previewed)
    criteria = [
        judge.stability(),
        judge.settling(given),
        judge.gaps(GIVEN, given, GIVEN_GAP * tolerance),
        judge.gaps(FRESH, fresh, FRESH_GAP * tolerance),
    ]
    if origins.previewed:
        previewed = range(fresh.stop, len(measurements))
        criteria.append(judge.gaps(PREVIEWED, previewed, FRESH_GAP * tolerance))
    criteria += [judge.limit(name, number, given) for number, name in enumerate(limits)]
    criteria += [judge.value(given), judge.resolution(given), *screening_criteria(screening, tolerance)]
    runs = f"{origins.summary} Screening ran {screening.states} fresh states on the solver's own model."
    return Report(tuple(criteria), runs, failed_states=origins.states[sorted(judge.failed_rows)])


def unmeasured_report(
    screening: Screening, tolerance: float, advice: str, limits: Sequence[str] = ()
) -> Report:
    """For a law that has not run on the full model."""
    names = (*_FULL_MODEL_CRITERIA, *map(limit_criterion, limits))
    criteria = tuple(Criterion(name, Result.NOT_MEASURED) for name in names)
    if not screening.states:
        unscreened = tuple(Criterion(name, Result.NOT_MEASURED) for name in _SCREENING_CRITERIA)
        return Report(criteria + unscreened, advice=advice)
    return Report(criteria + screening_criteria(screening, tolerance), advice=advice)


def screening_criteria(screening: Screening, tolerance: float) -> tuple[Criterion, ...]:
    """The criteria on the solver's own model. The solver asks for a verdict once they pass."""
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
    worst = f"The worst is {percent(screening.worst_gap)}, from {screening.worst_state}."
    mean = criterion(
        MEAN,
        screening.mean_gap <= tolerance,
        percent(screening.mean_gap),
        percent(tolerance),
        f"on average the cost was {percent(screening.mean_gap)} above the optimum. {worst} "
        f"{_importance(screening.worst_gap)}",
    )
    tail = criterion(
        TAIL,
        screening.share_of_large_gaps <= TAIL_SHARE,
        f"{screening.share_of_large_gaps:.1%} of states",
        f"{TAIL_SHARE:.1%}",
        f"from {screening.share_of_large_gaps:.1%} of the fresh states the cost was over "
        f"{percent(FRESH_GAP * tolerance)} above the optimum."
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
    if screening.share_overshot is None:
        return mean, tail, stable, unsolved
    holds = criterion(
        HOLDS,
        screening.share_overshot <= SHARE_BESIDE_JUMPS,
        f"{screening.share_overshot:.1%} of states",
        f"{SHARE_BESIDE_JUMPS:.1%}",
        f"the law broke a limit by more than it had to from {screening.share_overshot:.1%} of the fresh "
        f"states, such as {screening.overshot_state}. Do not rely on the limits near that state.",
    )
    return mean, tail, stable, unsolved, holds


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
        """A gap that is found fails the law. But a small one passes it only if every search has converged."""
        finite = [i for i in rows if math.isfinite(self._measurements[i].gap)]
        worst = max(finite, key=lambda i: self._measurements[i].gap, default=None)
        if worst is None:
            return Criterion(name, Result.NOT_MEASURED, allowed=percent(allowed))
        found = self._measurements[worst]
        figures = (percent(found.gap), percent(allowed))
        if self._failing(rows, lambda one: allowed < one.gap < math.inf):
            reason = (
                f"on the full model, the law cost {percent(found.gap)} more than {found.beaten_by}, "
                f"from {self._names[worst]}. {_importance(found.gap)}"
            )
            return Criterion(name, Result.FAILED, *figures, reason)
        unfinished = [i for i in finite if self._measurements[i].search is not Ending.CONVERGED]
        if unfinished:
            reason = (
                f"the search for better controls from {self._names[unfinished[0]]} stopped short, as "
                f"{self._measurements[unfinished[0]].search.value}. The gap may be larger than it seems."
            )
            return Criterion(name, Result.NOT_MEASURED, *figures, reason)
        if len(finite) < len(rows):
            return Criterion(name, Result.NOT_MEASURED, *figures)
        return Criterion(name, Result.PASSED, *figures)

    def limit(self, name: str, number: int, given: range) -> Criterion:
        """A fresh state from which the limit cannot be met counts only if the law is slow to return."""
        found = {i: one.overshoot for i, one in enumerate(self._measurements) if len(one.overshoot.excesses)}
        shares = {i: one.excesses[number] / one.tolerances[number] for i, one in found.items()}
        counted = [i for i, one in found.items() if i in given or one.is_avoidable or shares[i] <= 1]
        worst = max(counted, key=lambda i: (shares[i] > 1 and found[i].is_avoidable, shares[i]), default=None)
        title = limit_criterion(name)
        if worst is None:
            return Criterion(title, Result.NOT_MEASURED)
        excess = found[worst].excesses[number]
        side = "inside" if excess <= 0 else "beyond"
        figures = (f"{abs(excess):.3g} {side}", f"{found[worst].tolerances[number]:.3g}")
        if shares[worst] <= 1:
            is_complete = len(found) == len(self._measurements)
            return Criterion(title, Result.PASSED if is_complete else Result.NOT_MEASURED, *figures)
        reason = (
            f"on the full model, the law broke the limit {name} by {excess:.3g}, from {self._names[worst]}. "
        )
        if found[worst].is_avoidable:
            self.failed_rows.update(i for i in counted if shares[i] > 1 and found[i].is_avoidable)
            return Criterion(title, Result.FAILED, *figures, reason + "Do not rely on that limit.")
        reason += (
            "No control was found that meets it from there, and the law comes as close to it as any. Change "
            "that start or the limit, or widen the controls. Actuators begin at the control nearest to zero."
        )
        return Criterion(title, Result.FAILED, *figures, reason)

    def value(self, rows: range) -> Criterion:
        settled = [i for i in rows if self._measurements[i].behaviour is Behaviour.SETTLED]
        worst = max(
            settled, key=lambda i: np.nan_to_num(self._measurements[i].mismatch, nan=np.inf), default=None
        )
        if worst is None:
            return Criterion(VALUE, Result.NOT_MEASURED, allowed=percent(MISMATCH))
        mismatch = self._measurements[worst].mismatch
        return criterion(
            VALUE,
            mismatch <= MISMATCH,
            percent(mismatch),
            percent(MISMATCH),
            f"on the full model, the cost from {self._names[worst]} differs by {percent(mismatch)} from "
            "controller.value. Do not rely on that value. The gaps tell whether the controls are good.",
        )

    def resolution(self, rows: range) -> Criterion:
        finite = [i for i in rows if math.isfinite(self._measurements[i].cost)]
        worst = max(finite, key=lambda i: self._measurements[i].unresolved, default=None)
        if worst is None:
            return Criterion(RESOLVED, Result.NOT_MEASURED, allowed=percent(MISMATCH))
        change = self._measurements[worst].unresolved
        return criterion(
            RESOLVED,
            change <= MISMATCH,
            percent(change),
            percent(MISMATCH),
            f"finer steps change the cost from {self._names[worst]} by {percent(change)}. The law was made "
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
    if gap <= _MINOR_GAP:
        return "That matters only if you need the last percent or two of the cost."
    return "The law is clearly worse than the optimum there."


def percent(share: float) -> str:
    if not math.isfinite(share):
        return "infinite"
    return f"{100 * share:.3g}%" if share >= _FINEST_SHOWN else f"<{_FINEST_SHOWN:.4%}"
