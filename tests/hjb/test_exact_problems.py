"""The solver against the exact optimum. ``benchmarks/exact_problems.py`` runs all hundred problems."""

import pytest
import seeded_problems

import dolfhjb

pytestmark = pytest.mark.serial

QUICK = {"non-normal": 20, "oscillatory": 17, "unstable": 19, "transport": 33, "coupled": 84, "dense": 5}


@pytest.mark.parametrize("seed", QUICK.values(), ids=QUICK)
def test_the_controller_is_optimal_where_clipped_lqr_is_not(seed):
    problem = seeded_problems.problem(seed)
    starts = [*problem.starts, problem.trial]
    assert max(problem.gap(problem.clipped_lqr, start) for start in starts) > 0.01
    controller = dolfhjb.solve(problem.model, problem.starts, dt=problem.dt, horizon=problem.horizon)
    assert max(problem.gap(controller, start) for start in starts) < 0.005
    assert controller.converged
