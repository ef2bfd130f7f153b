import json

import folders
import numpy as np
import pytest
import test3_nonlinear
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Linear, PeriodicTracking, Tracking

import dolfhjb
from dolfhjb._support.parallel import on_root, world
from dolfhjb.hjb.archive import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")

FIXTURES = folders.SAVED
METHODS = {
    "quadratic": dolfhjb.QuadraticShepard(),
    "paper": dolfhjb.ShepardIteration(
        theta=[0.2, 0.4], grid_controls=3, iteration_controls=5, feedback_controls=41
    ),
}


def solve(method, **options):
    return dolfhjb.solve(PeriodicTracking(), [0.5], dt=0.2, horizon=3, method=METHODS[method], **options)


@pytest.fixture(scope="module", params=METHODS)
def saved(request, tmp_path_factory):
    path = on_root(world(), lambda: tmp_path_factory.mktemp("saved") / "my law é")
    controller = solve(request.param)
    controller.save(str(path))
    return controller, dolfhjb.load(path, PeriodicTracking()), path


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(y=st.floats(-3, 3), t=st.floats(0, 50))
def test_saving_and_loading_changes_nothing(saved, y, t):
    controller, loaded, _ = saved
    assert np.array_equal(loaded([y], t), controller([y], t))
    assert loaded.value([y], t) == controller.value([y], t)


def test_a_loaded_controller_refines_like_the_original(saved):
    controller, loaded, _ = saved
    assert loaded.refine([-2.0]).value([-1.8]) == pytest.approx(
        controller.refine([-2.0]).value([-1.8]), rel=1e-9
    )


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("method", METHODS)
def test_every_released_format_opens(version, method):
    expected = json.loads((FIXTURES / f"v{version}_answers.json").read_text())[method]
    controller = dolfhjb.load(FIXTURES / f"v{version}_{method}.npz", PeriodicTracking())
    assert controller(expected["y"], expected["t"]) == pytest.approx(np.array(expected["u"]), abs=1e-9)
    assert controller.value(expected["y"], expected["t"]) == pytest.approx(expected["value"], rel=1e-9)
    assert controller.refine([-1.0]).converged


class OtherCost(PeriodicTracking):
    def running_cost(self, y, u, t):
        return super().running_cost(y, u, t) + 1e-3 * u[:, 0] ** 2


class OtherBounds(PeriodicTracking):
    controls = dolfhjb.Box(-1.5, 1.4)


@pytest.mark.parametrize(
    ("model", "cause"),
    [(OtherCost, "cost"), (OtherBounds, "bounds"), (Tracking, "time dependence"), (Linear, "size 1")],
)
def test_another_model_is_refused(saved, model, cause):
    with pytest.raises(dolfhjb.DolfhjbError, match=f"another model.*{cause}"):
        dolfhjb.load(saved[2], model())


class InUnits(dolfhjb.ControlledModel):
    """y' = -rate y + u_1 + u_2, with y and u_2 times ``unit``, and the cost times its square."""

    def __init__(self, unit, rate=1.0, weight=1.0, bound=1.0):
        self.unit, self.rate, self.weight = unit, rate, weight
        self.controls, self.discount = dolfhjb.Box([-1, -unit], [1, bound * unit]), 1.0

    def rhs(self, y, u, t):
        return self.unit * u[:, :1] + u[:, 1:] - self.rate * y

    def running_cost(self, y, u, t):
        return y[:, 0] ** 2 + self.weight * ((self.unit * u[:, 0]) ** 2 + u[:, 1] ** 2)


@pytest.mark.parametrize("unit", [1e-16, 1.0, 1e16])
def test_a_model_is_told_from_another_in_any_units(unit, shared_path):
    path = shared_path / "law.npz"
    dolfhjb.solve(InUnits(unit), [unit], dt=0.1, horizon=1).save(path)
    assert dolfhjb.load(path, InUnits(unit, rate=1 + 1e-9, weight=1 + 1e-9)).converged
    for change, part in {"rate": "dynamics", "weight": "control cost", "bound": "bounds"}.items():
        with pytest.raises(dolfhjb.InputError, match=f"another model.*{part}"):
            dolfhjb.load(path, InUnits(unit, **{change: 1.01}))


def test_a_file_is_for_the_model_as_it_was_solved(shared_path):
    model = Linear()
    controller = dolfhjb.solve(model, [1, 0], dt=0.1, horizon=1)
    model.weight *= 2
    controller.save(shared_path / "law.npz")
    assert dolfhjb.load(shared_path / "law.npz", Linear())([1, 0]) == controller([1, 0])
    with pytest.raises(dolfhjb.DolfhjbError, match=r"changed since the solve, in .*cost"):
        controller.refine([0, 1])


def test_a_mistake_in_the_model_is_not_blamed_on_the_file(saved):
    model = PeriodicTracking()
    model.rhs = lambda y, u, t: {}["my parameter"]
    with pytest.raises(KeyError, match="my parameter"):
        dolfhjb.load(saved[2], model)


def test_a_fractional_model_is_known_by_its_order(shared_path, monkeypatch):
    model = test3_nonlinear.make_model(15)
    start = test3_nonlinear.make_start(model)
    controller = dolfhjb.solve(model, start, dt=0.1, horizon=2)
    controller.save(shared_path / "law.npz")
    assert dolfhjb.load(shared_path / "law.npz", test3_nonlinear.make_model(15))(0.1 * start) == controller(
        0.1 * start
    )
    monkeypatch.setattr(test3_nonlinear, "S", 0.751)
    with pytest.raises(dolfhjb.DolfhjbError, match=r"another model.*dynamics"):
        dolfhjb.load(shared_path / "law.npz", test3_nonlinear.make_model(15))


def rewritten(change):
    def damage(source, target):
        with np.load(source) as content:
            np.savez(target, **change(dict(content)))

    return damage


def flipped(source, target):
    content = bytearray(source.read_bytes())
    content[content.rindex(b"\x93NUMPY") + 130] ^= 1
    target.write_bytes(content)


DAMAGES = {
    "missing": (lambda source, target: None, "Cannot open"),
    "empty": (lambda source, target: target.touch(), "not an .npz"),
    "cut off": (lambda source, target: target.write_bytes(source.read_bytes()[:-200]), "damaged"),
    "one bit": (flipped, "damaged"),
    "foreign": (rewritten(lambda entries: {"a": np.ones(3)}), "no format entry"),
    "pickled": (rewritten(lambda entries: entries | {"starts": np.array([{}])}), "damaged"),
    "newer": (rewritten(lambda entries: entries | {"format_version": 99}), "Upgrade"),
    "entry lost": (rewritten(lambda entries: dict(list(entries.items())[:-1])), "missing"),
    "entry cut": (
        rewritten(lambda entries: {k: a[1:] if k in ("t", "node_value") else a for k, a in entries.items()}),
        "shape",
    ),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_refused(saved, damage, shared_path):
    spoil, message = DAMAGES[damage]
    on_root(world(), lambda: spoil(saved[2], shared_path / "bad.npz"))
    with pytest.raises(dolfhjb.DolfhjbError, match=message):
        dolfhjb.load(shared_path / "bad.npz", PeriodicTracking())


def test_a_kill_during_a_save_leaves_the_earlier_file(saved, launch, tmp_path):
    target = tmp_path / "law.npz"
    target.write_bytes(saved[2].read_bytes())
    script = f"""
import os, signal, sys, numpy, dolfhjb, problems
controller = dolfhjb.load({str(target)!r}, problems.PeriodicTracking())
def die_halfway(stream, **entries):
    stream.write(b"PK half")
    stream.flush()
    os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = die_halfway
controller.save({str(target)!r})
"""
    assert launch("-c", script, ranks=None, check=False, cwd=folders.SUPPORT).returncode == -9
    assert target.read_bytes() == saved[2].read_bytes()


def test_a_save_that_fails_says_so_on_every_rank(saved, shared_path):
    with pytest.raises(dolfhjb.DolfhjbError, match="Cannot write"):
        saved[0].save(shared_path)


@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_solve_resumes_and_a_foreign_checkpoint_is_kept(method, shared_path, monkeypatch):
    path, save = shared_path / "checkpoint.npz", dolfhjb.Controller.save

    def save_and_stop(self, path):
        save(self, path)
        raise InterruptedError

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(dolfhjb.Controller, "save", save_and_stop)
        solve(method, checkpoint=path)
    assert solve(method, checkpoint=path).value([0.3]) == pytest.approx(solve(method).value([0.3]), rel=1e-8)
    with pytest.raises(dolfhjb.DolfhjbError, match="other dt"):
        dolfhjb.solve(PeriodicTracking(), [0.5], dt=0.1, horizon=3, method=METHODS[method], checkpoint=path)
    assert dolfhjb.load(path, PeriodicTracking()).converged
