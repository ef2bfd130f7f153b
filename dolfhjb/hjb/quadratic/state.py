"""What a solve has measured so far, and whether that is good enough."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.rounds.coverage import Measurement
from dolfhjb.hjb.validation.verdict import Finding


@dataclass
class SolverState:
    """Files hold these fields. A figure is None until it has been measured for the present grid."""

    basis_tolerance: float
    #: Whether the initial grid is complete, and whether the basis has held runs from fresh states.
    has_initial_grid: bool = False
    basis_settled: bool = False
    rounds: int = 0
    #: On the reduced model, in the last round.
    gap: float | None = None
    worst_gap: float | None = None
    share_of_large_gaps: float = 0.0
    failed_probes: int = 0
    share_unsolved: float = 0.0
    #: The least ``gap`` so far, the rounds since, and the rounds that did not pass.
    least_gap: float | None = None
    stalled: int = 0
    failed_rounds: int = 0
    #: On the full model, for the finished law.
    full_gap: float | None = None
    given_gap: float = 0.0
    mismatch: float | None = None
    full_runs: int = 0
    unsettled_runs: int = 0
    lingering_runs: int = 0
    beaten_by: str = ""
    #: The least ``full_excess`` of any verdict so far.
    least_full_excess: float | None = None

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "SolverState":
        return cls(**{field.name: saved[field.name] for field in fields(cls) if field.name in saved})

    def begin_grid(self) -> None:
        self.has_initial_grid, self.stalled, self.failed_rounds = True, 0, 0
        self.gap = self.worst_gap = self.least_gap = None

    def note_gaps(self, measured: Measurement, tolerance: float) -> None:
        """Rounds that show no progress have tried laws that are alike, so their means are pooled."""
        solved = ~np.isnan(measured.gaps)
        gaps, weights, total = measured.gaps[solved], measured.weights[solved], measured.weights.sum() or 1.0
        # One state beyond the edge of the region from which the law recovers must not hide all the others.
        gap = float(np.minimum(gaps, 1.0) @ weights / weights.sum()) if solved.any() else None
        share = float(weights[gaps > tuning.TAIL_GAP * tolerance].sum() / total)
        if gap is not None and (
            self.gap is None or gap < tuning.PROGRESS * min(self.gap, self.least_gap or math.inf)
        ):
            self.gap, self.share_of_large_gaps, self.least_gap, self.stalled = gap, share, gap, 0
        else:
            self.stalled += 1
            if gap is not None and self.gap is not None:
                self.gap += (gap - self.gap) / (1 + self.stalled)
                self.share_of_large_gaps += (share - self.share_of_large_gaps) / (1 + self.stalled)
        self.worst_gap = float(gaps.max()) if solved.any() else self.worst_gap
        self.failed_probes = measured.failures
        self.share_unsolved = float(measured.weights[~solved].sum() / total)
        self.failed_rounds += not self.passes(tolerance) or share > 0
        self.full_gap, self.mismatch, self.full_runs, self.unsettled_runs = None, None, 0, 0

    def passes(self, tolerance: float) -> bool:
        """On the reduced model."""
        if self.gap is None or self.share_unsolved > tuning.SHARE_BESIDE_JUMPS:
            return False
        return self.gap <= tolerance and self.share_of_large_gaps <= tuning.TAIL_SHARE

    def note_findings(self, findings: list[Finding], given: int) -> None:
        """The first findings are those from the ``given`` starts, where the grid knows the value."""
        worst = max(findings, key=lambda finding: finding.gap)
        self.full_gap, self.beaten_by, self.full_runs = float(worst.gap), worst.beaten_by, len(findings)
        self.given_gap = float(max(finding.gap for finding in findings[:given]))
        self.mismatch = float(max(finding.mismatch for finding in findings[:given]))
        self.lingering_runs = sum(finding.lingers and not finding.settled for finding in findings)
        self.unsettled_runs = sum(not finding.settled for finding in findings)

    def excess(self, tolerance: float) -> float:
        """The gaps on the reduced model, as a multiple of what is aimed at."""
        if self.gap is None or self.worst_gap is None or self.share_unsolved > tuning.SHARE_BESIDE_JUMPS:
            return math.inf
        return max(self.gap, self.worst_gap / tuning.WORST_GAP_AIMED_AT) / tolerance

    def keeps_basis(self, tolerance: float) -> bool:
        """A new basis would throw away many rounds' nodes, for a value that is within its bound."""
        return (
            self.failed_rounds > tuning.DEAR_ROUNDS
            and (self.mismatch or 0) <= tuning.MISMATCH_ALLOWED
            and not self.unsettled_runs
            and (self.full_gap or 0) <= tuning.WORST_GAP_AIMED_AT * tolerance
        )

    def full_excess(self, tolerance: float) -> float:
        """Likewise on the full model."""
        if self.full_gap is None or self.mismatch is None or self.unsettled_runs > self.lingering_runs:
            return math.inf
        return max(self.full_gap, self.mismatch) / (tuning.WORST_GAP_AIMED_AT * tolerance)

    def statistics(self) -> dict[str, Any]:
        worst = [gap for gap in (self.worst_gap, self.full_gap) if gap is not None]
        return {
            "rounds": self.rounds,
            "gap": math.inf if self.gap is None else self.gap,
            "worst_gap": max(worst, default=math.inf),
            "failed_probes": self.failed_probes,
            "full_gap": self.full_gap,
            "full_runs": self.full_runs,
            "mismatch": self.mismatch,
        }
