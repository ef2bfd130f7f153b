"""Laws away from their models: from files, from pickles, and as C."""

import json
import pickle
import re
from pathlib import Path

import folders
import numpy as np
import problems
import pytest
import scipy.special
import test2_target
import test3_nonlinear
from descriptor_models import vortex
from exported import Exported
from test_output_feedback import Cavity, Pendulum, springs

import dolfhjb

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")]
SAVED = folders.SAVED


def paper(demo):
    model = demo.make_model()
    start = demo.make_start(model)
    return (
        model,
        dolfhjb.solve(model, [start], dt=demo.DT, horizon=demo.HORIZON),
        start,
        {"points": [-0.8, 0.1]},
    )


def tracking():
    model = problems.Tracking()
    return model, dolfhjb.solve(model, [[0.0], [1.0]], dt=0.05, horizon=3), np.array([0.3]), {"matrix": [[1]]}


def pendulum():
    method = dolfhjb.QuadraticShepard(prediction_steps=6)
    controller = dolfhjb.solve(Pendulum(), [[1.0, 0.0], [-1.0, 0.0]], dt=0.1, horizon=5, method=method)
    return Pendulum(), controller, np.array([0.8, 0.1]), {"matrix": [[1, 0]]}


def untraceable_linear():
    model = problems.Linear(discount=0.2)
    model.rhs = lambda y, u, t: np.fft.ifft(np.fft.fft(problems.Linear.rhs(model, y, u, t))).real
    start = np.array([1.0, 0.5])
    return model, dolfhjb.solve(model, [start], dt=0.1, horizon=5), start, {"matrix": [[1, 0]]}


def saturated_springs():
    model, start = springs(12)
    model.controls = dolfhjb.Box(-3.0, 2.0)
    method = dolfhjb.QuadraticShepard(prediction_steps=200)
    controller = dolfhjb.solve(model, [start], dt=0.1, horizon=5, method=method)
    assert controller._solution.law.kernel == "linear_prediction"
    return model, controller, start, {"matrix": np.eye(24)[[2, 17]]}


def cavity():
    model = Cavity(4)
    start, sensors = model.state(vortex), {"points": [[0.3, 0.6], [0.0, 0.4]], "component": [1, 2]}
    method = dolfhjb.QuadraticShepard(prediction_steps=2)
    return model, dolfhjb.solve(model, [start], dt=0.1, horizon=3, method=method), start, sensors


@pytest.mark.parametrize(
    "problem",
    [
        lambda: paper(test2_target),
        lambda: paper(test3_nonlinear),
        tracking,
        pendulum,
        untraceable_linear,
        saturated_springs,
        cavity,
    ],
)
@pytest.mark.slow
def test_c_files_and_pickles_give_the_controls_of_python(problem, tmp_path):
    model, controller, start, where = problem()
    values = {"torque": 0.2} if isinstance(model, Pendulum) else {}
    size = np.abs(dolfhjb.simulate(model, controller, start, 3, parameters=values).y).max()
    random = np.random.default_rng(0)
    law = dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, noise=0.01 * size, **where))
    run = dolfhjb.simulate(model, law, start, 3, noise=0.003 * size, seed=0, parameters=values)
    agreement = {"abs": 1e-9 * np.abs(run.u).max(), "rel": 0}

    def copies(one, name):
        one.save(tmp_path / name / "law.npz")
        compiled = Exported(one, tmp_path / name, run.u.shape[1], prefix=name)
        return compiled, dolfhjb.load(tmp_path / name / "law.npz"), pickle.loads(pickle.dumps(one))

    compiled, *others = copies(controller, "controller")
    for y, t in zip(run.y * random.uniform(0.5, 1.6, (len(run.t), 1)), 0.993 * run.t, strict=True):
        found = [compiled(y, t, list(values.values())), *(one(y, t, **values) for one in others)]
        assert np.array(found) == pytest.approx(np.tile(controller(y, t, **values), (3, 1)), **agreement)
    assert compiled(np.nan * start, 0.0, list(values.values())) == pytest.approx(model.controls.clip(0.0))
    assert compiled.status == -1

    law.reset()
    compiled, *others = copies(law, "Rig_2")
    run.readings[random.random(run.readings.shape) < 0.2] = np.nan
    for k in np.delete(np.arange(len(run.u)), [7, 8]):
        readings, t, told = run.readings[k], run.t[k], values if k % 10 == 5 else {}
        found = [compiled(readings, t, list(told.values())), *(one(readings, t, **told) for one in others)]
        assert np.array(found) == pytest.approx(np.tile(law(readings, t, **told), (3, 1)), **agreement)


class Bessel(problems.Linear):
    def rhs(self, y, u, t):
        return super().rhs(y, u, t) + 0.1 * scipy.special.j1(y) ** 2


def test_an_estimator_that_needs_the_users_code_says_so(tmp_path):
    controller = dolfhjb.solve(model := Bessel(), [[1.0, 0.0]], dt=0.1, horizon=3)
    law = dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, matrix=[[1, 0]], noise=0.01))
    law.save(tmp_path / "law.npz")
    for call in (lambda: law.export_c(tmp_path), lambda: dolfhjb.load(tmp_path / "law.npz")):
        with pytest.raises(dolfhjb.InputError, match=r"model's own code \(rhs\)"):
            call()
    laws = law, dolfhjb.load(tmp_path / "law.npz", model), pickle.loads(pickle.dumps(law))
    assert np.ptp([dolfhjb.simulate(model, one, [0.9, 0.2], 2, seed=0).cost for one in laws]) < 1e-8
    assert pickle.loads(pickle.dumps(controller)).refine([[0.0, 1.5]]).converged


def test_no_name_breaks_out_of_the_source(tmp_path):
    model = problems.Linear()
    setattr(model, "*/ #error ??/\n", dolfhjb.Parameter(0, 1))
    controller = dolfhjb.solve(model, [[1.0, 0.0]], dt=0.1, horizon=3)
    expected = controller([1.0, 0.0], **{"*/ #error ??/\n": 0.5})
    assert Exported(controller, tmp_path, 1)([1.0, 0.0], 0.0, [0.5]) == pytest.approx(expected)
    for prefix in ("a;b", "../up", "x\n", "", "math", "Stdint"):
        with pytest.raises(dolfhjb.InputError, match="prefix"):
            controller.export_c(tmp_path, prefix=prefix)


def test_no_prefix_can_clash_with_a_name_in_the_kernels():
    package = Path(dolfhjb.__file__).parent
    for path in [*package.glob("kernels/*.h"), *package.glob("runtime/c/*.c")]:
        code = re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)
        assert not re.findall(r"\w+_(?:state|reset|step|COUNT|PERIOD|LAW_H|STATUS_\w+)\b", code), path


def test_files_of_every_version_answer_without_dolfinx_or_mpi(launch):
    script = """
import json, sys
sys.modules.update(dict.fromkeys(["mpi4py", "dolfinx", "petsc4py", "ufl"]))
import dolfhjb, numpy as np
laws = {path: dolfhjb.load(path) for path in sys.argv[1:]}
print(json.dumps({path: law(np.load(path)["starts"][0], 0.0).tolist() for path, law in laws.items()}))
"""
    paths = [path for path in SAVED.glob("*.npz") if not re.search("paper|sensors|limits|faces", path.name)]
    for path, u in json.loads(launch("-c", script, *paths, ranks=None).stdout).items():
        assert u == pytest.approx(dolfhjb.load(path)(np.load(path)["starts"][0], 0.0))
    with pytest.raises(dolfhjb.InputError, match=r"ShepardIteration.*needs the model"):
        dolfhjb.load(SAVED / "v1_paper.npz")


def test_the_saved_law_with_sensors_and_a_parameter_opens():
    law = dolfhjb.load(SAVED / "v2_sensors.npz")
    expected = json.loads((SAVED / "v2_answers.json").read_text())["sensors"]
    assert [law(readings)[0] for readings in expected["readings"]] == pytest.approx(expected["u"], abs=1e-9)
    assert dolfhjb.load(SAVED / "v2_sensors.npz", Pendulum()).unknown == ("torque",)
