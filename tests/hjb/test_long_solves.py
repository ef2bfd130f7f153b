"""The time limit, the log, and the errors that a batch job may want to catch."""

import itertools
import logging
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from problems import Linear, heat

import dolfhjb
from dolfhjb import errors
from dolfhjb._support import deadline, progress

METHODS = {"quadratic": None, "paper": dolfhjb.ShepardIteration(theta=[0.2, 0.4], grid_controls=3)}


def solve(**options):
    return dolfhjb.solve(Linear(bound=1.0, discount=0.5), [[1, 0], [0, 1]], dt=0.2, horizon=3, **options)


def tick(monkeypatch, module, seconds):
    """The module's clock advances by so much whenever it is read."""
    readings = itertools.count(0.0, seconds)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    return readings


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_solve_out_of_time_returns_a_controller_and_goes_on_from_its_checkpoint(method, shared_path):
    options = {"method": method, "checkpoint": shared_path / "law.npz"}
    is_root = dolfhjb.ControlledModel.comm.rank == 0  # which alone warns
    with pytest.warns(dolfhjb.ConvergenceWarning, match="time_limit") if is_root else nullcontext():
        early = solve(time_limit=1e-9, **options)
    assert not early.converged
    assert abs(early([1, 0])[0]) <= 1
    resumed = solve(**options)
    assert resumed.converged
    assert resumed.value([1, 0]) == pytest.approx(solve(method=method).value([1, 0]), rel=1e-3)


@pytest.mark.serial
def test_a_solve_may_be_cut_short_at_any_point(monkeypatch, tmp_path):
    model, x = heat(20, bound=3.0, discount=0.5)
    start, settings = np.sin(np.pi * x), {"dt": 0.2, "horizon": 3}
    readings = tick(monkeypatch, deadline, 1.0)
    assert dolfhjb.solve(model, start, time_limit=1e9, **settings).converged
    whole, free = next(readings), dolfhjb.simulate(model, lambda y, t: 0.0, start, **settings).cost
    for share in (0.01, 0.1, 0.3, 0.6, 0.95):
        with pytest.warns(dolfhjb.ConvergenceWarning, match="time_limit"):
            dolfhjb.solve(model, start, time_limit=share * whole, **settings).save(tmp_path / "law.npz")
        controller = dolfhjb.load(tmp_path / "law.npz", model)
        assert not controller.converged
        assert dolfhjb.simulate(model, controller, start, **settings).cost < free


@pytest.mark.serial
def test_the_time_limit_ends_each_stage_within_a_few_readings_of_the_clock(monkeypatch):
    model, x = heat(20, bound=3.0, discount=0.5)
    model.rhs = lambda y, u, t: Linear.rhs(model, y, u, t) - y**3
    for limit in (30, 100, 300, 600):
        readings = tick(monkeypatch, deadline, 1.0)
        with pytest.warns(dolfhjb.ConvergenceWarning, match="time_limit"):
            controller = dolfhjb.solve(model, np.sin(np.pi * x), dt=0.05, horizon=30, time_limit=limit)
        assert next(readings) < limit + 5
        assert "not measured" in str(controller.report)


@pytest.mark.serial
@pytest.mark.parametrize("calls", [1, 40])
def test_ctrl_c_leaves_the_best_law_so_far_in_the_checkpoint(calls, monkeypatch, tmp_path):
    count = itertools.count()

    def interrupt(self, comm=None):
        if self._is_armed and next(count) >= calls:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(deadline.Deadline, "check", interrupt)
        solve(checkpoint=tmp_path / "law.npz")
    saved = dolfhjb.load(tmp_path / "law.npz")
    assert "unfinished" in saved.statistics["shortfall"]
    assert saved([1, 0]) == pytest.approx(solve()([1, 0]), abs=0.05)
    assert solve(checkpoint=tmp_path / "law.npz").converged


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "1 h"])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(dolfhjb.InputError, match="time_limit"):
        solve(time_limit=limit)


@pytest.mark.serial
def test_the_log_follows_the_stages_and_is_silent_by_default(caplog):
    solve()
    assert not caplog.records
    with caplog.at_level(logging.INFO, "dolfhjb"):
        controller = solve()
    stages = ["solving: 2 unknowns, 2 starts", "reduced model", "nominal", "round 1", "full model", "solved"]
    firsts = [[line.startswith(stage) for line in caplog.messages].index(True) for stage in stages]
    assert firsts == sorted(firsts)
    assert sum(line.startswith("round") for line in caplog.messages) == controller.statistics["rounds"]
    assert caplog.messages[-1].endswith("converged")


@pytest.mark.serial
def test_a_slow_stage_shows_in_the_log_that_it_is_alive(caplog, monkeypatch):
    tick(monkeypatch, progress, 31.0)
    with caplog.at_level(logging.INFO, "dolfhjb"):
        solve()
    assert any(line.startswith("running the full model: step") for line in caplog.messages)


def test_every_error_and_warning_is_exported_under_its_base():
    classes = {name: kind for name, kind in vars(errors).items() if isinstance(kind, type)}
    assert set(classes) <= set(dolfhjb.__all__)
    for name, kind in classes.items():
        assert getattr(dolfhjb, name) is kind
        assert issubclass(kind, dolfhjb.DolfhjbWarning if name.endswith("Warning") else dolfhjb.DolfhjbError)


def test_each_kind_of_failure_raises_its_class(shared_path):
    with pytest.raises(dolfhjb.InputError) as caught:
        dolfhjb.solve(Linear(), [1, 0], dt=-1, horizon=1)
    assert isinstance(caught.value, ValueError)
    with pytest.raises(dolfhjb.FileError):
        dolfhjb.load(shared_path / "missing.npz", Linear())
    with pytest.raises(dolfhjb.TooLargeError):
        dolfhjb.solve(Linear(), [1, 0], dt=1e-5, horizon=1)
    with pytest.raises(dolfhjb.BlowUpError):
        dolfhjb.simulate(Linear([[50.0]], [[1.0]]), lambda y, t: 0.0, [1.0], 100, dt=1.0)
