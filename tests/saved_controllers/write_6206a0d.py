"""Write the folder 6206a0d. This runs against that release alone, as README.md describes."""

import json
import pickle
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from dolfhjb.hjb.quadratic.rounds.trend_fit import with_trend
from problems import Tracking
from released_answers import (
    READINGS,
    controller_answers,
    controls_of,
    output_feedback_answers,
    public_interface,
)
from released_models import CASES, PAPER, LoadedTank, Pendulum

import dolfhjb
from dolfhjb.hjb.archive import SolveReport

FOLDER = Path(__file__).with_name("6206a0d")

#: A pickle holds the entries of the file, so only those that differ in some other way are kept.
PICKLED = [
    "stationary",
    "finite",
    "trend",
    "exact_law",
    "paper",
    "form",
    "periodic_fractional",
    "output_feedback",
    "untraced_output_feedback",
    "form_output_feedback",
]


def write_pickle(name, thing):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(thing, protocol=4))


def interrupted_solve(case, path):
    """Stop the solve as soon as it has written its first checkpoint."""
    save = dolfhjb.Controller.save

    def save_and_stop(controller, path):
        save(controller, path)
        raise InterruptedError

    with mock.patch.object(dolfhjb.Controller, "save", save_and_stop), suppress(InterruptedError):
        case.solve(checkpoint=path)
    controller = dolfhjb.load(path, case.make_model())
    assert not controller.converged
    return controller


def solve_with_trend(case):
    """The release fits a trend to larger problems only, whose files would take megabytes."""
    plain = case.solve()
    solution = plain._solution._replace(grid=with_trend(plain._grid))
    return type(plain)(plain._request, solution, SolveReport(plain.statistics, plain._options, plain._state))


def solve_with_exact_law(case):
    """The release takes the exact law for larger problems only, too."""
    with mock.patch("dolfhjb.hjb.quadratic.solver.outgrows_blending", return_value=True):
        controller = case.solve()
    assert controller._grid.exact
    return controller


def write_case(name, case):
    path = FOLDER / f"{name}.npz"
    path.unlink(missing_ok=True)
    if name == "early_checkpoint":
        controller = case.solve(checkpoint=path, time_limit=1e-9)
    elif name.endswith("checkpoint"):
        controller = interrupted_solve(case, path)
    elif name.endswith("exact_law"):
        controller = solve_with_exact_law(case)
    elif name == "trend":
        controller = solve_with_trend(case)
    else:
        controller = case.solve()
    answers = {"controller": controller_answers(controller, case), "statistics": controller.statistics}
    law = controller
    if case.sensors:
        sensors = dolfhjb.Sensors(controller._request.plant.model, **case.sensors)
        law = dolfhjb.output_feedback(controller, sensors, unknown=list(case.parameters))
        answers["first_readings"] = output_feedback_answers(law, case)
    if name.endswith("checkpoint"):
        answers["final_value"] = float(case.solve().value(case.starts[0]))
    else:
        law.save(path)
    if name in PICKLED:
        write_pickle(name, law)
    if case.sensors:
        answers["later_readings"] = output_feedback_answers(law, case, len(READINGS))
    return answers


def write_plain_laws():
    laws = {
        "lqr": (dolfhjb.lqr(Pendulum(), [0.0, 0.0]), [0.6, 0.0]),
        "lqr_with_parameter": (dolfhjb.lqr(LoadedTank(), [0.0], parameters={"load": 0.2}), [0.2]),
        "lqr_in_time": (dolfhjb.lqr(Tracking(), [0.0]), [0.2]),
        "receding_horizon": (
            dolfhjb.receding_horizon(dolfhjb.load(FOLDER / "stationary.npz", Pendulum()), steps=3),
            [0.3, 0.0],
        ),
    }
    answers = {}
    for name, (law, start) in laws.items():
        write_pickle(name, law)
        answers[name] = {"start": start, "controls": controls_of(law, start)}
    return answers


def write_results_and_settings():
    model = LoadedTank()
    law = dolfhjb.load(FOLDER / "output_feedback.npz", model)
    run = dolfhjb.simulate(model, law, [0.8], 1.0, parameters={"load": 0.2}, seed=0)
    run.save(FOLDER / "trajectory.npz")
    assessment = dolfhjb.assess(model, law, [[0.8], [0.4]], parameters={"load": 0.2})
    things = {
        "trajectory": run,
        "assessment": assessment,
        "sensors": dolfhjb.Sensors(model, matrix=[[2.0], [-1.0]], noise=[0.1, 0.2]),
        "box": dolfhjb.Box([-1.0, 0.0], [2.0, np.inf]),
        "parameter_range": dolfhjb.Parameter(-0.5, 1.5),
        "quadratic_shepard": dolfhjb.QuadraticShepard(tolerance=1e-3, max_rounds=7, seed=3),
        "shepard_iteration": PAPER,
        "periodic_sides": dolfhjb.Periodic(1),
        "error": dolfhjb.InputError("a message"),
    }
    for name, thing in things.items():
        write_pickle(name, thing)
    fields = ["cost", "optimum", "gap", "outside", "settled", "estimate_error"]
    return {field: getattr(assessment, field).tolist() for field in fields}


def write_json(name, content):
    """One entry on each line."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    warnings.simplefilter("ignore", dolfhjb.OutsideGridWarning)
    answers = {name: write_case(name, case) for name, case in CASES.items()}
    answers |= write_plain_laws()
    answers["assessment"] = write_results_and_settings()
    write_json("answers.json", answers)
    write_json("interface.json", public_interface())


if __name__ == "__main__":
    main()
