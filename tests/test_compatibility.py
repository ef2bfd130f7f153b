"""What was written against a release, or saved by it, keeps working.

saved_controllers/README.md tells how the saved files were made.
"""

import io
import json
import os
import pickle
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import make_meshes
import numpy as np
import pytest
from released_answers import (
    READINGS,
    controller_answers,
    controls_of,
    output_feedback_answers,
    public_interface,
)
from released_models import CASES, MODELS, PAPER
from test_docs import examples

import dolfhjb

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "saved_controllers"
FIRST_RELEASE = "1b3673e"
SECOND_RELEASE = "6206a0d"
SAVED = FIXTURES / SECOND_RELEASE
ANSWERS = json.loads((SAVED / "answers.json").read_text())
CHECKPOINTS = [name for name in CASES if name.endswith("checkpoint")]
#: These laws call their model, so they cannot be loaded without it.
NEED_THEIR_MODEL = ["paper", "paper_checkpoint", "untraced_output_feedback"]

pytestmark = pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")

# The two slowest demos get coarser meshes.
DEMOS = {
    "allen_cahn_lshape": "demo.main(['--mesh', 'coarse.msh'])",
    "burgers": "demo.main([])",
    "fractional_poisson": "demo.main(['--levels', '2'])",
    "test1_manufactured": "demo.main([])",
    "test2_target": "demo.main(['--method', 'quadratic'])",
    "test3_nonlinear": "demo.main([])",
    "two_species": "demo.make_model = functools.partial(demo.make_model, 4); demo.main([])",
    "van_der_pol": "demo.main([])",
}
FIRST_PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("cluster", "fractional", "meshes", "methods", "models")),
]
SECOND_PAGES = [
    *FIRST_PAGES,
    *(f"docs/{name}.md" for name in ("constraints", "export", "recipes", "sensors", "tutorial")),
]

PICKLING = """
import pickle, numpy as np, dolfhjb
run = dolfhjb.Trajectory(np.arange(2.0), np.ones((2, 3)), np.zeros((1, 1)), np.array([0.0, 2.5]))
assessment = dolfhjb.Assessment(np.array([3.0]), np.array([2.0]), np.zeros(1))
methods = dolfhjb.QuadraticShepard(seed=3), dolfhjb.ShepardIteration(theta=0.2)
with open("objects.pickle", "wb") as file:
    pickle.dump((run, assessment, dolfhjb.Box(-1, 2), methods), file)
"""
UNPICKLING = """
import pickle
with open("objects.pickle", "rb") as file:
    run, assessment, box, methods = pickle.load(file)
import dolfhjb
assert (run.cost, assessment.gap[0], box.upper[0]) == (2.5, 0.5, 2) and "50.0" in str(assessment)
assert methods == (dolfhjb.QuadraticShepard(seed=3), dolfhjb.ShepardIteration(theta=0.2))
run.save("run.npz")
"""


def files_of(commit, folder):
    """Unpack a release from the history."""
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs a clone with its history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as content:
        content.extractall(folder, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    return folder


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The files of the first release."""
    return files_of(FIRST_RELEASE, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def second_release(tmp_path_factory):
    return files_of(SECOND_RELEASE, tmp_path_factory.mktemp("release"))


def assert_no_warning(job):
    assert not re.search("DolfhjbWarning|ConvergenceWarning", job.stderr), job.stderr


def run_examples(release, page, launch, folder):
    (folder / "meshes").symlink_to(release / "meshes")
    assert examples(release / page)
    (folder / "example.py").write_text("\n".join(examples(release / page)))
    return launch("example.py", ranks=None, cwd=folder, timeout=400)


@pytest.mark.serial
@pytest.mark.parametrize("page", FIRST_PAGES)
@pytest.mark.slow
def test_the_released_examples_run(page, release, launch, tmp_path):
    assert_no_warning(run_examples(release, page, launch, tmp_path))


@pytest.mark.serial
@pytest.mark.parametrize("page", SECOND_PAGES)
@pytest.mark.slow
def test_the_examples_of_the_second_release_run(page, second_release, launch, tmp_path):
    if (ROOT / page).exists() and examples(ROOT / page) == examples(second_release / page):
        pytest.skip("test_docs.py runs these examples, which have not changed")
    assert_no_warning(run_examples(second_release, page, launch, tmp_path))


@pytest.mark.serial
@pytest.mark.parametrize("name", DEMOS)
@pytest.mark.slow
def test_the_released_demos_run(name, release, launch, tmp_path):
    make_meshes.write(make_meshes.lshape(4), tmp_path / "coarse.msh")
    script = f"import functools, sys; sys.path.append(sys.argv[1]); import {name} as demo; {DEMOS[name]}"
    assert_no_warning(launch("-c", script, release / "demos", ranks=None, cwd=tmp_path, timeout=400))
    summary = json.loads((tmp_path / "output" / name / "summary.json").read_text())
    assert summary
    if "optimal_cost" in summary:
        assert summary["cost"] == pytest.approx(summary["optimal_cost"], rel=1e-3)


@pytest.mark.serial
def test_what_the_release_pickled_opens(release, launch, tmp_path):
    path = os.pathsep.join([str(release), *sys.path])
    source = launch(
        "-c", PICKLING + "print(dolfhjb.__file__)", ranks=None, cwd=tmp_path, env={"PYTHONPATH": path}
    ).stdout
    assert source.startswith(str(release))
    launch("-c", UNPICKLING, ranks=None, cwd=tmp_path)
    assert np.load(tmp_path / "run.npz")["cost"] == 2.5


@pytest.mark.serial
def test_the_released_names_remain(release):
    listed = re.search(r"__all__ = \[(.*?)\]", (release / "dolfhjb" / "__init__.py").read_text(), re.DOTALL)
    names = re.findall(r"\w+", listed[1])
    assert len(names) == 27
    assert set(names) <= set(dolfhjb.__all__)


@pytest.mark.parametrize("name", MODELS)
def test_released_files_of_reduced_models_give_the_same_controls(name):
    (model, start), expected = MODELS[name](), json.loads((FIXTURES / "v1_answers.json").read_text())[name]
    controller = dolfhjb.load(FIXTURES / f"v1_{name}.npz", model)
    assert controller(expected["y"], expected["t"]) == pytest.approx(np.array(expected["u"]), abs=1e-9)
    assert controller.value(expected["y"], expected["t"]) == pytest.approx(expected["value"], rel=1e-9)
    assert controller.refine(-start).converged


def assert_same(answers, expected):
    for key, value in expected.items():
        assert np.array(answers[key]) == pytest.approx(np.array(value), rel=1e-8, abs=1e-9), key


def assert_answers_as_released(law, name, has_taken_readings=False):
    case = CASES[name]
    expected = ANSWERS[name]
    controller = law.controller if case.sensors else law
    assert isinstance(controller, dolfhjb.Controller)
    assert_same(controller_answers(controller, case), expected["controller"])
    assert {key: controller.statistics[key] for key in expected["statistics"]} == expected["statistics"]
    assert controller.converged == (name not in CHECKPOINTS)
    if case.sensors:
        assert isinstance(law, dolfhjb.OutputFeedback)
        assert law.unknown == tuple(case.parameters)
        if not has_taken_readings:
            assert_same(output_feedback_answers(law, case), expected["first_readings"])
        assert_same(output_feedback_answers(law, case, len(READINGS)), expected["later_readings"])


def unpickled(name):
    if np.lib.NumpyVersion(np.__version__) < "1.26.1":
        pytest.skip("this NumPy cannot read the arrays that NumPy 2 pickled")
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", CASES)
def test_a_released_file_gives_the_same_answers_with_its_model(name):
    law = dolfhjb.load(SAVED / f"{name}.npz", CASES[name].make_model())
    assert_answers_as_released(law, name)


@pytest.mark.serial
@pytest.mark.parametrize("name", [name for name in CASES if name not in NEED_THEIR_MODEL])
def test_a_released_file_gives_the_same_answers_alone_and_when_saved_again(name, tmp_path):
    law = dolfhjb.load(SAVED / f"{name}.npz")
    law.save(tmp_path / "again.npz")
    assert_answers_as_released(law, name)
    assert_answers_as_released(dolfhjb.load(tmp_path / "again.npz"), name)


@pytest.mark.serial
@pytest.mark.parametrize("name", ["time_varying", "finite", "parameter", "trend", "exact_law", "form"])
def test_a_released_file_can_be_refined(name):
    case = CASES[name]
    controller = dolfhjb.load(SAVED / f"{name}.npz", case.make_model())
    start = np.array(case.starts[0])
    refined = controller.refine([-start])
    assert refined.converged
    value = controller.value(start, **case.parameters)
    assert refined.value(start, **case.parameters) == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_released_checkpoint_resumes(name, shared_path):
    case = CASES[name]
    path = shared_path / "checkpoint.npz"
    if dolfhjb.ControlledModel.comm.rank == 0:
        path.write_bytes((SAVED / f"{name}.npz").read_bytes())
    controller = case.solve(checkpoint=path)
    assert controller.converged
    assert controller.value(case.starts[0]) == pytest.approx(ANSWERS[name]["final_value"], rel=2e-3)
    assert dolfhjb.load(path, case.make_model()).converged


@pytest.mark.serial
@pytest.mark.parametrize("name", [name for name in CASES if (SAVED / f"{name}.pickle").exists()])
def test_a_released_pickle_of_a_law_gives_the_same_answers(name):
    law = unpickled(name)
    copy = pickle.loads(pickle.dumps(law))
    assert_answers_as_released(law, name, has_taken_readings=True)
    assert_answers_as_released(copy, name, has_taken_readings=True)


@pytest.mark.serial
def test_a_released_pickle_keeps_its_array_model_and_says_that_it_lacks_a_mesh():
    assert unpickled("stationary").refine([-0.6, 0.0]).converged
    with pytest.raises(dolfhjb.InputError, match="needs the model"):
        unpickled("form").refine(np.ones(4))


@pytest.mark.serial
@pytest.mark.parametrize("name", ["lqr", "lqr_with_parameter", "lqr_in_time", "receding_horizon"])
def test_a_released_pickle_of_a_baseline_gives_the_same_controls(name):
    controls = controls_of(unpickled(name), ANSWERS[name]["start"])
    tolerance = 1e-3 if name == "receding_horizon" else 1e-8  # Each of its calls runs an optimiser.
    assert np.array(controls) == pytest.approx(np.array(ANSWERS[name]["controls"]), abs=tolerance)


@pytest.mark.serial
def test_a_released_pickle_of_a_trajectory_is_complete(tmp_path):
    run = unpickled("trajectory")
    assert isinstance(run, dolfhjb.Trajectory)
    assert run.outside == 0
    run.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as saved, np.load(SAVED / "trajectory.npz") as expected:
        assert_same(saved, expected)


@pytest.mark.serial
def test_a_released_pickle_of_an_assessment_is_complete():
    assessment = unpickled("assessment")
    assert isinstance(assessment, dolfhjb.Assessment)
    for field, expected in ANSWERS["assessment"].items():
        assert getattr(assessment, field).tolist() == pytest.approx(expected), field
    assert "gap" in str(assessment)


@pytest.mark.serial
def test_a_released_pickle_of_sensors_reads_and_feeds_an_estimator():
    sensors = unpickled("sensors")
    assert isinstance(sensors, dolfhjb.Sensors)
    assert sensors([0.5]).tolist() == [1.0, -0.5]
    assert sensors.noise.tolist() == [0.1, 0.2]
    law = dolfhjb.output_feedback(dolfhjb.load(SAVED / "parameter.npz", sensors.model), sensors)
    law(sensors([0.5]), 0.0, load=0.0)
    assert law.estimate == pytest.approx([0.5], abs=0.05)


@pytest.mark.serial
def test_released_pickles_of_settings_are_complete():
    box = unpickled("box")
    assert isinstance(box, dolfhjb.Box)
    assert box.clip(np.array([[-5.0, -5.0], [5.0, 5.0]])).tolist() == [[-1.0, 0.0], [2.0, 5.0]]
    parameter = unpickled("parameter_range")
    assert isinstance(parameter, dolfhjb.Parameter)
    assert repr(parameter) == repr(dolfhjb.Parameter(-0.5, 1.5))
    assert unpickled("quadratic_shepard") == dolfhjb.QuadraticShepard(tolerance=1e-3, max_rounds=7, seed=3)
    assert unpickled("shepard_iteration") == PAPER
    assert vars(unpickled("periodic_sides")) == vars(dolfhjb.Periodic(1))
    assert repr(unpickled("error")) == repr(dolfhjb.InputError("a message"))


def accepts_the_same_calls(signature, released):
    """Whether every released argument keeps its name, place and default, and every new one is optional."""
    positional = [row for row in released if row[1].startswith("POSITIONAL")]
    added = [row for row in signature if row not in released]
    return (
        signature[: len(positional)] == positional
        and all(row in signature for row in released)
        and all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    )


@pytest.mark.serial
def test_the_names_and_signatures_of_the_second_release_remain():
    released = json.loads((SAVED / "interface.json").read_text())
    interface = public_interface()
    assert [name for name in released if name not in interface] == []
    changed = [
        name
        for name, signature in released.items()
        if signature is not None and not accepts_the_same_calls(interface[name] or [], signature)
    ]
    assert changed == []
