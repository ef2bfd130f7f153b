"""The verdict on a law of the paper's scheme.

That scheme has no tolerance for its gap to the optimum, and no gains to search for one with. So its
criteria only tell that its law works, and ``assess`` tells how well.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import Deadline
from dolfhjb.discrete.rollout import Outcome, StateFeedback, feedback_law, rollout
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.box import idle_control
from dolfhjb.errors import BlowUpError
from dolfhjb.hjb.paper.law import ShepardLaw
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.models.full_model import FullModel
from dolfhjb.verification.criteria import MISMATCH, STABLE, criterion
from dolfhjb.verification.report import Criterion, Report, Result

_SETTLES = "iteration settles"
_HELPS = "no worse than no control"


def verdict(request: SolveRequest, law: ShepardLaw, has_settled: bool, deadline: Deadline) -> Report:
    """Check that the closed loop from each start is stable and no worse than no control. Collective.

    ``has_settled`` tells whether the iteration reached its fixed point.
    """
    idle = idle_control(request.problem.controls)
    costs = np.array(closed_loop_costs(request, law.controls, deadline))
    free = np.array(closed_loop_costs(request, lambda y, t: idle, deadline))
    # Losses are relative to a typical cost, as the lattice may lack the control that holds an equilibrium.
    typical = max(np.abs(costs[np.isfinite(costs)]).max(initial=0.0), request.plant.scales.cost * request.dt)
    losses = np.where(np.isfinite(costs + free), (np.nan_to_num(costs) - np.nan_to_num(free)) / typical, 0.0)
    diverged = np.flatnonzero(np.isinf(costs))
    criteria = (
        criterion(_SETTLES, has_settled, "", "", "the values are not the scheme's fixed point."),
        criterion(
            STABLE,
            not len(diverged),
            f"{len(diverged)} of {len(costs)} runs fail",
            "0",
            f"the closed loop from start {costs.argmax()} diverged. Do not use the law near that state.",
        ),
        criterion(
            _HELPS,
            losses.max() <= MISMATCH,
            f"{max(losses.max(), 0.0):.1%} worse",
            f"{MISMATCH:.1%}",
            f"from start {losses.argmax()}, no control costs less than the law. The law is of no use there.",
        ),
    )
    runs = (
        f"The full model ran from the {len(costs)} given starts, up to the horizon. This method does not "
        "measure its gap to the optimum: use assess."
    )
    advice = "Use the default method, or refine the grid with grid_dt and grid_controls."
    return Report(criteria, runs, advice if has_settled else "Raise tolerance.", request.starts[diverged])


def unfinished_report(advice: str) -> Report:
    return Report(
        tuple(Criterion(name, Result.NOT_MEASURED) for name in (_SETTLES, STABLE, _HELPS)), advice=advice
    )


def closed_loop_costs(
    request: SolveRequest, law: StateFeedback, deadline: Deadline, ceiling: float = np.inf
) -> list[float]:
    """From each start up to the horizon. Infinite after a blow-up, or above ``ceiling``. Collective."""
    model = FullModel(request.plant, TimeGrid(request.dt, stop=request.horizon.duration), deadline=deadline)

    of_parts = feedback_law(model.of_whole_states(law))

    def cost(start: Array) -> float:
        try:
            (run,) = rollout(model, of_parts, start[None], model.grid.steps_to_stop, ceilings=ceiling)
        except BlowUpError:
            return np.inf
        return run.cost if run.outcome is Outcome.LENGTH else np.inf

    return request.plant.split(len(request.starts), lambda mine: [cost(request.starts[i]) for i in mine])
