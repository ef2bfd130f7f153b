import pytest
import unseen

import dolfhjb


@pytest.mark.serial
@pytest.mark.parametrize("problem", [unseen.uneven_actuators, unseen.moving_target, unseen.unstable_reaction])
def test_starts_between_the_given_ones_are_within_half_a_percent(problem):
    model, starts, horizon = problem()
    controller = dolfhjb.solve(model, starts, dt=0.05, horizon=horizon)
    assessment = dolfhjb.assess(model, controller, unseen.between(starts, 3))
    assert controller.converged
    assert abs(assessment.gap).max() < 0.005
    assert not assessment.outside.any()
