"""The criteria for a law with an estimator. Each run is held against one that reads the whole state."""

import math
from typing import NamedTuple

from dolfhjb.verification.criteria import STABLE, criterion, limit_criterion, percent
from dolfhjb.verification.report import Criterion, Report, Result

#: The sensors may raise a run's cost by this share, beyond what the next constant allows.
SENSING_GAP = 0.5
#: Even the best filter pays for what it cannot know. One run may pay so many times the foreseen mean.
UNLUCKY = 10.0
#: By the end of a run, they may add this share of the largest running cost.
LASTING_COST = 0.03
#: The estimate may then be off by this share of the state's range.
LASTING_ERROR = 0.1
_REASONS = {
    STABLE: (
        "the law does not bring the plant where it would from the state. At the end it still pays {} of the "
        "largest running cost more."
    ),
    "gap to state feedback": "the law cost {} more from the readings than from the state.",
    "estimate follows the state": (
        "the filter has lost the plant, or never found it. At the end it is off by {} of the state's range."
    ),
}


class SensedRun(NamedTuple):
    """What one run from the readings showed. Its figures are infinite if it blew up.

    Attributes
    ----------
    start : str
        In words.
    gap, lasting_cost, lasting_error : float
        The shares that the constants above bound. The last two are means over the run's last quarter.
    excused_gap, excused_cost : float
        By how much the first two may be larger, for what the filter's own covariance foresees.
    alarms : list of str
        What the filter has reported, although all sensors were sound.
    excesses : dict
        For each limit, by how much more it was broken than from the state, and its tolerance.
    """

    start: str
    gap: float
    excused_gap: float
    lasting_cost: float
    excused_cost: float
    lasting_error: float
    alarms: list[str]
    excesses: dict[str, tuple[float, float]]

    @property
    def figures(self) -> list[tuple[float, float]]:
        """For each of the first three criteria, what was measured and what is allowed."""
        return [
            (self.lasting_cost, LASTING_COST + self.excused_cost),
            (self.gap, SENSING_GAP + self.excused_gap),
            (self.lasting_error, LASTING_ERROR),
        ]

    @property
    def shortfall(self) -> float:
        """Its worst figure, as a multiple of what is allowed."""
        shares = [measured / allowed for measured, allowed in self.figures]
        shares += [excess / tolerance for excess, tolerance in self.excesses.values()]
        return max(shares) + len(self.alarms)


def estimator_report(runs: list[SensedRun], summary: str, advice: str) -> Report:
    """``advice`` is kept only if a criterion fails."""

    def bounded(number: int, name: str, wording: str) -> Criterion:
        worst = max(runs, key=lambda run: run.figures[number][0] / run.figures[number][1])
        measured, allowed = worst.figures[number]
        found = "the closed loop blew up." if math.isinf(measured) else wording.format(percent(measured))
        reason = f"from {worst.start}, {found}"
        return criterion(name, measured <= allowed, percent(measured), percent(allowed), reason)

    alarmed = [run for run in runs if run.alarms]
    first_alarm = ""
    if alarmed:
        first_alarm = f"from {alarmed[0].start}, with sound sensors, it said: {alarmed[0].alarms[0]}"
    criteria = [
        *(bounded(number, name, wording) for number, (name, wording) in enumerate(_REASONS.items())),
        *(_limit(name, runs) for name in runs[0].excesses),
        criterion("no false alarm", not alarmed, f"{len(alarmed)} of {len(runs)} runs", "0", first_alarm),
    ]
    return Report(tuple(criteria), summary, "" if all(one.passed for one in criteria) else advice)


def untried_report(advice: str) -> Report:
    return Report((Criterion(STABLE, Result.NOT_MEASURED),), advice=advice)


def _limit(name: str, runs: list[SensedRun]) -> Criterion:
    worst = max(runs, key=lambda run: run.excesses[name][0])
    excess, tolerance = worst.excesses[name]
    return criterion(
        limit_criterion(name),
        excess <= tolerance,
        f"{excess:.3g} beyond" if excess > 0 else f"{abs(excess):.3g} inside",
        f"{tolerance:.3g}",
        f"from {worst.start}, the law broke the limit {name} by {excess:.3g} more than it does from the "
        "state.",
    )
