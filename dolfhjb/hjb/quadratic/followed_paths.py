"""Runs of the full model along the optimal paths, which show what the basis lacks."""

import numpy as np

from dolfhjb.ddp.descent import Optimum
from dolfhjb.discrete.rollout import Outcome, Run, rollout
from dolfhjb.discrete.snapshots import Snapshots, state_snapshots
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.enrichment import spread_out
from dolfhjb.hjb.quadratic.full_trials import snapshots_along, until_rest
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.workspace import Workspace
from dolfhjb.reduction.basis import WHOLE
from dolfhjb.verification.guide import guide_law, total_cost, value_after


class FollowedPaths:
    """When the paths have grown longer, the runs of a large model go on from where they ended. Collective.

    Attributes
    ----------
    runs : list of Run
        Along some of the paths that were followed last.
    """

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self.runs: list[Run] = []
        #: For each run its own snapshots, and then any from the delay before it.
        self._snapshots: list[list[Snapshots]] = []

    def follow(
        self, law: Feedback, optima: list[Optimum], solution: Solution, with_costates: bool
    ) -> list[Snapshots]:
        """Run ``law`` along the paths, but for their last quarter, which their end has spoilt."""
        work = self._work
        full = work.full
        length = len(optima[0].path.u)
        steps = length if work.horizon.is_finite else max(1, int(tuning.TRUSTED_SHARE * length))
        chosen = spread_out(len(optima), work.budget.followed_paths)
        costs = np.array([one.cost for one in optima])
        ceilings = costs + tuning.SNAPSHOT_OVERRUN * np.maximum(np.abs(costs), solution.region.value)
        count = work.reduced.snapshots_per_run(len(chosen))
        with_costates = with_costates and law.basis.kind != WHOLE
        settling = until_rest(work, solution, work.accuracy, patience=steps + 1)
        done = self._steps_on_course(law, [optima[i] for i in chosen], steps)

        def follow(mine: range) -> list[tuple[Run, list[Snapshots]]]:
            rows = chosen[mine]
            earlier = [self.runs[i] for i in mine] if done else []
            stop = settling.stop_rule(full, earlier) if work.horizon.repeats else None
            starts = np.array([full.last_state(run) for run in earlier]) if done else work.starts[rows]
            runs = rollout(
                full.rough(),
                guide_law(full, law),
                starts,
                steps - done,
                firsts=done,
                ceilings=ceilings[rows],
                stop=stop,
                keep_tape=with_costates,
            )
            if with_costates:
                snapshots = snapshots_along(full, law, runs, count // 2 if done else count)
            else:
                snapshots = [state_snapshots(full, run, count) for run in runs]
            runs = [run._replace(tape=()) for run in runs]
            if done:
                return [self._continued(*parts) for parts in zip(mine, runs, snapshots, strict=True)]
            before = work.reduced.before(rows, snapshots, count) if with_costates else []
            return [(run, [snapshots[i], *before[i : i + 1]]) for i, run in enumerate(runs)]

        found = full.split(len(chosen), steps, follow)
        self.runs = [run for run, _ in found]
        self._snapshots = [snapshots for _, snapshots in found]
        return [one for snapshots in self._snapshots for one in snapshots]

    def mismatch(self, law: Feedback, floor: float) -> float:
        """The largest share by which a run, with the law's value after it, misses the value at its start."""
        full = self._work.full
        shares = []
        for run in self.runs:
            foreseen = law.values(full.partition.whole(run.y[[0]]), np.zeros(1))[0]
            found = total_cost(full, run, value_after(full, law, run))
            shares.append(abs(found - foreseen) / max(abs(foreseen), floor))
        return full.plant.comm.bcast(max(shares))

    def _steps_on_course(self, law: Feedback, optima: list[Optimum], steps: int) -> int:
        """The length of the last runs, if all of them ended near the new paths. Else zero."""
        full = self._work.full
        if not (self.runs and self._work.budget.is_thrifty and steps <= full.most_states):
            return 0
        done = len(self.runs[0].u)
        if done >= steps or any(run.outcome is not Outcome.LENGTH for run in self.runs):
            return 0
        split = law.on_parts(full.partition)
        is_near = []
        for run, optimum in zip(self.runs, optima, strict=True):
            path = optimum.path.y
            distance = np.linalg.norm(split.coordinates(run.y[-1]) - path[done])
            is_near.append(distance <= tuning.RETURN_DISTANCE * np.linalg.norm(path - path[0], axis=1).max())
        return done if full.plant.comm.bcast(all(is_near)) else 0

    def _continued(self, i: int, later: Run, snapshots: Snapshots) -> tuple[Run, list[Snapshots]]:
        own, *before = self._snapshots[i]
        points = Points.joined([own.points, snapshots.points])
        joined = Snapshots(points, np.vstack([own.costates, snapshots.costates]))
        return self.runs[i].followed_by(later), [joined, *before]
