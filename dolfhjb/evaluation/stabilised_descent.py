"""The optimum of an unstable full model, by descent along closed loops (after Hauser's projection operator).

A change of one held control grows with the instability, which leaves plain shooting hopelessly scaled. Here
each trial run tracks the last one by the law's gains, and the steps are Polak and Ribiere's conjugate
gradients, preconditioned by the law's control Hessians. The gradients are the full model's, so the law bears
on the speed alone.
"""

import numpy as np

from dolfhjb._support.progress import log
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.validation.adjoint import cost_with_value, linearise, newton_step, varied_runs
from dolfhjb.hjb.validation.full_runs import FullModel, FullRun

_TRIALS = 5  # of a line search, each of which may shorten the step tenfold
_WINDOW = 3  # iterations whose gains are summed, since one alone may gain little


def descend(
    full: FullModel, law: Feedback, run: FullRun, tolerance: float, max_iterations: int
) -> tuple[FullRun, str]:
    """The best run found, and why the search stopped short, if it did."""
    box, weights = full.plant.problem.controls, full.decay ** np.arange(len(run.u))[:, None]
    costs, length = [cost_with_value(full, law, run)], 1.0
    direction = last_gradient = np.zeros(run.u.shape)
    last_slope = np.inf
    for _ in range(max_iterations):
        (along,) = linearise(full, law, [run], 1)
        run = run._replace(steps=())
        if not np.isfinite(along.gradients).all():
            return run, "the law does not keep the adjoint bounded"
        newton, gradient = newton_step(box, run.u, along, 1.0), weights * along.gradients
        conjugacy = max(np.vdot(gradient - last_gradient, newton) / last_slope, 0.0)
        direction = box.clip(run.u + newton + conjugacy * direction) - run.u
        last_gradient, last_slope = gradient, np.vdot(gradient, newton)
        if np.vdot(gradient, direction) > last_slope / 10:
            direction = newton
        slope = np.vdot(gradient, direction)
        if -slope <= tolerance * abs(costs[-1]):
            return run, ""
        for _ in range(_TRIALS):
            (trial,) = varied_runs(full, law, [(run, along, length * direction)], for_adjoint=True)
            gain = costs[-1] - cost_with_value(full, law, trial)
            # The minimum of the parabola through the slope and this trial is the next length.
            bend = max(-slope * length - gain, 0.0)
            length *= np.clip(-slope * length / (2 * bend), 0.1, 4.0) if bend else 4.0
            if gain > 0:
                break
        else:
            return run, ""  # what is left is below the noise of time stepping
        run = trial
        costs.append(costs[-1] - gain)
        log(full.plant.comm, "open-loop optimum: cost %.6g", costs[-1])
        if len(costs) > _WINDOW and costs[-1 - _WINDOW] - costs[-1] <= _WINDOW * tolerance * abs(costs[-1]):
            return run, ""
    return run, f"it still improved after max_iterations = {max_iterations}. Raise that"
