"""What a solve has measured so far, and whether that is good enough."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from dolfhjb.hjb import tuning
from dolfhjb.hjb.quadratic.rounds.coverage import ReducedGaps
from dolfhjb.hjb.quadratic.sampling import Sampler
from dolfhjb.verification.criteria import FRESH_GAP, SHARE_BESIDE_JUMPS, Screening, screening_criteria


@dataclass
class SolverState:
    """What has been measured of the present law, and the counters that tell when to give up.

    Controller files hold these fields by name. A figure is None until it has been measured for the present
    grid.
    """

    #: The squared share of a snapshot that the basis may miss.
    basis_tolerance: float
    #: Whether the initial grid is complete, and whether the basis has held runs from fresh states.
    has_initial_grid: bool = False
    basis_settled: bool = False
    #: Whether the law has passed its verdict, and needs no more rounds.
    is_finished: bool = False
    #: The optimal paths are at least so long.
    least_length: int = 0
    rounds: int = 0
    #: On the reduced model, in the last round. ``criteria.Screening`` explains them.
    screened: int = 0
    gap: float | None = None
    worst_gap: float | None = None
    share_of_large_gaps: float = 0.0
    #: The rounds in a row whose typical gap has met its aim.
    good_rounds: int = 0
    share_unsolved: float = 0.0
    diverged: int = 0
    worst_state: str = ""
    unsolved_state: str = ""
    share_overshot: float | None = None
    overshot_state: str = ""
    failed_probes: int = 0
    #: The least ``gap`` so far, the rounds since, and the rounds that did not pass.
    least_gap: float | None = None
    stalled: int = 0
    failed_rounds: int = 0
    #: On the full model, in the last verdict.
    full_gap: float | None = None
    mismatch: float | None = None
    full_runs: int = 0
    #: The least excess over the aim in any verdict with this kind of basis.
    least_full_excess: float | None = None
    #: The attributes of ``ReducedModel`` that a basis does not give back.
    penalty: list[float] = field(default_factory=list)
    met_rows: list[int] = field(default_factory=list)
    contact: int = 0

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "SolverState":
        return cls(**{one.name: saved[one.name] for one in fields(cls) if one.name in saved})

    def begin_grid(self) -> None:
        self.has_initial_grid = True
        self.failed_rounds = 0
        self.forget_gaps()

    def forget_gaps(self) -> None:
        """The law has changed so much that it must be screened anew."""
        self.screened = self.stalled = self.good_rounds = 0
        self.gap = self.worst_gap = self.least_gap = None

    def note_gaps(self, measured: ReducedGaps, screened: int, sampler: Sampler, tolerance: float) -> None:
        """Take in the gaps that a round has measured, after screening ``screened`` states.

        Rounds that show no progress have tried much the same law. So their means are pooled, which lowers the
        noise.
        """
        is_solved = ~np.isnan(measured.gaps)
        total = measured.weights.sum()
        self.failed_probes = measured.failures
        self.diverged = int(np.isinf(measured.gaps).sum())
        self.share_unsolved = float(measured.weights[~is_solved].sum() / total)
        self.unsolved_state = ""
        if not is_solved.all():
            self.unsolved_state = sampler.describe(measured.states, int(is_solved.argmin()))
        share = float(measured.weights[measured.gaps > FRESH_GAP * tolerance].sum() / total)
        is_overshot = measured.is_overshot
        if sampler.has_limits:
            self.share_overshot = float(measured.weights[is_overshot].sum() / total)
            self.overshot_state = sampler.describe(measured.states, int(measured.breaches.argmax()))
        typical = measured.typical_gap(tolerance)
        meets_aim = typical <= tuning.TYPICAL_GAP_AIMED_AT * tolerance and share <= SHARE_BESIDE_JUMPS
        meets_aim = meets_aim and not is_overshot.any()
        if self.good_rounds and not meets_aim:  # the earlier rounds missed what this one has found
            self.forget_gaps()
        self.good_rounds = self.good_rounds + 1 if meets_aim else 0
        self.screened = screened
        if is_solved.any():
            worst = int(np.nanargmax(measured.gaps))
            self.worst_gap = float(measured.gaps[worst])
            self.worst_state = sampler.describe(measured.states, worst)
            # The cap lets the mean show progress. A run that diverged fails a criterion of its own.
            capped = np.minimum(measured.gaps[is_solved], 1.0)
            self._note_mean(float(np.average(capped, weights=measured.weights[is_solved])), share)
        else:
            self.stalled += 1
        if share > 0 or not self.passes(tolerance):
            self.failed_rounds += 1
        self.full_gap = self.mismatch = None
        self.full_runs = 0

    def _note_mean(self, gap: float, share_of_large_gaps: float) -> None:
        if self.gap is None or gap < tuning.PROGRESS * min(self.gap, self.least_gap or math.inf):
            self.gap = self.least_gap = gap
            self.share_of_large_gaps = share_of_large_gaps
            self.stalled = 0
            return
        self.stalled += 1
        self.gap += (gap - self.gap) / (1 + self.stalled)
        self.share_of_large_gaps += (share_of_large_gaps - self.share_of_large_gaps) / (1 + self.stalled)

    def screening(self) -> Screening:
        return Screening(
            states=self.screened,
            mean_gap=self.gap,
            worst_gap=self.worst_gap,
            share_of_large_gaps=self.share_of_large_gaps,
            share_unsolved=self.share_unsolved,
            diverged=self.diverged,
            worst_state=self.worst_state,
            unsolved_state=self.unsolved_state,
            share_overshot=self.share_overshot,
            overshot_state=self.overshot_state,
        )

    def passes(self, tolerance: float) -> bool:
        """On the reduced model."""
        return all(criterion.passed for criterion in screening_criteria(self.screening(), tolerance))

    def excess(self, tolerance: float) -> float:
        """The gaps on the reduced model, as a multiple of what is aimed at."""
        if self.gap is None or self.worst_gap is None:
            return math.inf
        return max(self.gap, self.worst_gap / tuning.WORST_GAP_AIMED_AT) / tolerance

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
