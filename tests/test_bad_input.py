import re
from pathlib import Path

import folders
import numpy as np
import pytest
from problems import Linear, Tracking

import dolfhjb


def changed(base=Linear, **members):
    model = base()
    vars(model).update(members)
    return model


def solve(model=None, starts=((1, 0),), dt=0.1, horizon=1, **options):
    return dolfhjb.solve(model or Linear(), starts, dt=dt, horizon=horizon, **options)


def simulate(law=lambda y, t: 0.0, model=None, y0=(1, 0), **options):
    return dolfhjb.simulate(model or Linear(), law, y0, **{"horizon": 1, "dt": 0.1} | options)


EXPLOSIVE = changed(rhs=lambda y, u, t: y**3 + u, controls=dolfhjb.Box(-1, 1))
REFUSALS = {
    "lower bound above": lambda: dolfhjb.Box(1, -1),
    "2 lower and 3 upper": lambda: dolfhjb.Box([0, 0], [1, 1, 1]),
    "an infinity of the wrong sign": lambda: dolfhjb.Box(np.inf, np.inf),
    "Call the class": lambda: solve(Linear),
    "controls must be a dolfhjb.Box": lambda: solve(changed(controls=(-1, 1))),
    "discount must be zero or more": lambda: solve(changed(discount=-0.1)),
    "must define rhs": lambda: solve(
        changed(dolfhjb.ControlledModel, controls=dolfhjb.Box(0, 1), discount=1)
    ),
    "dt must be greater than zero": lambda: solve(dt=0),
    "horizon holds NaN": lambda: solve(horizon=np.nan),
    "Raise dt": lambda: solve(dt=1e-12),
    "may hold 50000": lambda: solve(dt=1e-6),
    "starts holds NaN": lambda: solve(starts=[[1, np.nan]]),
    "starts must be real numbers": lambda: solve(starts=[[1, 0], [1]]),
    "starts must be a state": lambda: solve(starts=[]),
    "check the size of starts": lambda: solve(starts=[1, 2, 3]),
    "rhs gives NaN": lambda: solve(changed(rhs=lambda y, u, t: np.sqrt(-1 - y))),
    "rhs returned shape (2, 33)": lambda: solve(changed(rhs=lambda y, u, t: y.T)),
    "running_cost returned shape (33, 2)": lambda: solve(changed(running_cost=lambda y, u, t: y**2)),
    "rhs must be real numbers": lambda: solve(changed(rhs=lambda y, u, t: None)),
    "rhs must be a function of (y, u, t), but is one of (y, u)": lambda: solve(changed(rhs=lambda y, u: y)),
    "running_cost mixes the rows": lambda: solve(changed(running_cost=lambda y, u, t: (y**2).sum())),
    "rhs mixes the rows": lambda: solve(changed(rhs=lambda y, u, t: u[0] - y)),
    "rhs changes its arguments": lambda: solve(changed(rhs=lambda y, u, t: np.negative(y, out=y))),
    "another result each time": lambda: solve(
        changed(rhs=lambda y, u, t: y + np.random.default_rng().random())
    ),
    "cost_gradient is NaN, or disagrees": lambda: solve(changed(cost_gradient=lambda y, u, t: (y, u))),
    "rhs_jacobian is NaN": lambda: solve(changed(rhs_jacobian=lambda y, u, t: (np.nan, 0))),
    "must return two derivatives": lambda: solve(changed(cost_gradient=lambda y, u, t: y)),
    "gram gives NaN": lambda: solve(changed(gram=lambda y: y * np.nan)),
    "step gives NaN": lambda: solve(changed(step=lambda y, u, t, dt: y * np.nan)),
    "comm must be": lambda: solve(changed(comm=None)),
    "model.state(...) turns a function": lambda: solve(starts=[np.sin]),
    "dt must be a number": lambda: solve(dt="0.1"),
    "tolerance must be a number": lambda: dolfhjb.ShepardIteration(tolerance=None),
    "path must name a file": lambda: solve(checkpoint=""),
    "Linear.rhs depends on t": lambda: solve(changed(rhs=lambda y, u, t: u - y + (t[:, None] > 3))),
    "running_cost depends on t": lambda: solve(changed(Tracking, time_dependent=False), [0.0]),
    "rhs depends on t": lambda: solve(changed(rhs=lambda y, u, t: u - t[:, None] * y), [0, 0]),
    "does not repeat after period = 3": lambda: solve(changed(Tracking, period=3), [0.0]),
    "blow up from one of the starts": lambda: solve(EXPLOSIVE, [3.0]),
    "blow up in the simulation": lambda: simulate(model=EXPLOSIVE, y0=3.0),
    "method must be": lambda: solve(method="paper"),
    "needs discount > 0": lambda: solve(method=dolfhjb.ShepardIteration()),
    "The grid would have": lambda: solve(Linear(discount=1), method=dolfhjb.ShepardIteration(grid_dt=1e-5)),
    "theta must be greater than zero": lambda: dolfhjb.ShepardIteration(theta=[0.1, 0]),
    "select must be 'cost' or 'residual'": lambda: dolfhjb.ShepardIteration(select="best"),
    "max_rounds must be a whole number": lambda: dolfhjb.QuadraticShepard(max_rounds=2.5),
    "Cannot write": lambda: solve(checkpoint=Path(__file__) / "law.npz"),
    "Pass dt=": lambda: simulate(dt=None),
    "controller must be a function of (y, t), but is array": lambda: simulate(np.zeros(10)),
    "The control at t = 0 holds NaN": lambda: simulate(lambda y, t: np.nan),
    "returned shape (2,), but the model has 1": lambda: simulate(lambda y, t: y),
    "noise must be a standard deviation": lambda: simulate(noise=-1),
    "y0 must be one state": lambda: simulate(y0=np.eye(2)),
    "y has 3 entries per state": lambda: solve()([1, 2, 3], 0.0),
    "y holds NaN": lambda: solve()(np.array([np.nan, 0.0]), 0.0),
    "y has entries beyond": lambda: solve()([1e200, 0.0]),
    "With substeps = 1000000000": lambda: simulate(substeps=10**9),
    "horizon + lookahead holds": lambda: dolfhjb.open_loop_optimum(
        Linear(), [1, 0], dt=1, horizon=2, lookahead=1e12
    ),
    "controller takes states of size 2": lambda: simulate(solve(), Linear([[-1.0]], [[1.0]]), [1.0]),
    "one for each of 2 states": lambda: dolfhjb.lqr(Tracking(), [0.0])([0.0, 1.0], [1, 2, 3]),
    "t holds NaN": lambda: solve()([1, 0], np.nan),
    "Call controller(y, t)": lambda: solve(Tracking(), [0.0])([0.0]),
    "Riccati equation has no solution": lambda: dolfhjb.lqr(Linear(b=[[0.0], [0.0]]), [0, 0]),
    "guess must hold 1 controls": lambda: dolfhjb.open_loop_optimum(
        Linear(), [1, 0], dt=1, horizon=2, guess=np.eye(2)
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(dolfhjb.DolfhjbError, match=re.escape(message)):
        REFUSALS[message]()


def test_what_people_type_just_works():
    expected = solve(starts=np.array([[1.0, 0.0]]), dt=0.25, horizon=1.1)(np.array([0.5, 0.25]), 0.0)
    controller = solve(starts=np.float32([1, 0]), dt=np.float32(0.25), horizon=1.1)
    for y, t in (([0.5, 0.25], 0), (np.float32([0.5, 0.25]), np.float32(0)), ((0.5, 0.25), None)):
        assert controller(y, t) == pytest.approx(expected)
    assert simulate(model=changed(running_cost=lambda y, u, t: 2), horizon=3).cost == pytest.approx(6)


def test_work_that_cannot_fit_is_refused_under_a_memory_cap(launch):
    script = """
import resource, numpy as np, dolfhjb, problems
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
model, x = problems.heat(200, discount=1.0)
for work in (
    lambda: dolfhjb.simulate(model, lambda y, t: 0.0, x, 1, dt=1e-6),
    lambda: dolfhjb.solve(model, x, dt=0.01, horizon=1, method=dolfhjb.ShepardIteration(grid_dt=2e-4)),
    lambda: dolfhjb.solve(model, np.outer(np.arange(1, 400), x), dt=1e-4, horizon=4),
):
    try:
        work()
    except dolfhjb.DolfhjbError as error:
        print(error)
"""
    assert (
        launch("-c", script, ranks=None, timeout=60, cwd=folders.SUPPORT).stdout.count("GB are at hand") == 3
    )
