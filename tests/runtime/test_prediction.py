"""The law that predicts, against direct minimisation, and with every kind of horizon, file and call."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import folders
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from exported import Exported
from problems import ChebyshevBurgers
from released_models import CASES, Pendulum, UntraceableTank

import dolfhjb
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes
from dolfhjb.runtime.prediction import Prediction

pytestmark = pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")

#: The files of format 3, with the case that each was solved for and its steps.
SAVED = {
    "prediction": ("stationary", 5),
    "periodic_prediction": ("periodic", 3),
    "linear_prediction": ("exact_law", 30),
}


def predicting(name, steps):
    method = dolfhjb.QuadraticShepard(tolerance=5e-3, prediction_steps=steps)
    return CASES[name]._replace(method=method).solve()


def run_cost(model, y, controls, dt, after):
    """By SciPy's integrator, with the cost ``after(y)`` at the end."""

    def rates(t, x, u):
        point = x[None, :-1], np.array([[u]]), np.array([t])
        return np.append(model.rhs(*point), np.exp(-model.discount * t) * model.running_cost(*point))

    x = np.append(y, 0.0)
    for k, u in enumerate(controls):
        x = scipy.integrate.solve_ivp(rates, (k * dt, (k + 1) * dt), x, args=(u,), rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
    return x[-1] + np.exp(-model.discount * dt * len(controls)) * after(x[:-1])


@pytest.mark.serial
@pytest.mark.parametrize("state", [[0.5, -0.2], [0.9, 0.3], [-0.3, 1.0], [1.2, -1.5]])
def test_the_control_is_that_of_a_direct_minimisation(state):
    """One node gives the terminal cost, and a blend with a poor gain. Bounds bind from the larger states."""
    model = Pendulum()
    hessian = np.array([[5.0, 2.0], [2.0, 2.0]])
    solution = predicting("stationary", 1)._solution
    vectors = solution.basis.vectors
    gain = np.array([[1.0, 0.5]]) @ vectors.T
    zero = np.zeros(2)
    node = (0, zero, 0.0, zero, vectors @ hessian @ vectors.T, zero[:1], np.eye(1), gain, gain)
    grid = NodeGrid(
        Nodes(*(np.array([part]) for part in node)), Layout(0.25, 1, np.eye(2), 1.0), model.controls
    )
    law = Prediction(grid, solution.law.model, steps=5)
    best = scipy.optimize.minimize(
        lambda u: run_cost(model, state, u, 0.25, lambda y: y @ hessian @ y / 2),
        np.zeros(5),
        bounds=[(-2, 2)] * 5,
        options={"eps": 1e-6},
    )
    point = solution.basis.coordinates(np.array([state])), np.zeros(1)
    assert law.controls(*point)[0][0] == pytest.approx(best.x[:1], abs=5e-3)
    assert law.expected_costs(*point)[0] == pytest.approx(best.fun, rel=2e-4)


@pytest.mark.serial
@pytest.mark.parametrize(
    "name", ["stationary", "periodic", "time_varying", "finite", "parameter", "finite_form_with_parameter"]
)
def test_batches_threads_files_and_c_give_the_same_controls(name, tmp_path):
    controller = predicting(name, 3)
    assert controller.converged
    assert controller.statistics["prediction_steps"] == 3
    values = CASES[name].parameters
    random = np.random.default_rng(0)
    y = CASES[name].starts[0] + random.uniform(-0.4, 0.4, (40, len(CASES[name].starts[0])))
    t = np.append(random.uniform(0, 2, 38), [0.0, 2.0])
    u = controller(y, t, **values)
    with ThreadPoolExecutor(4) as pool:
        assert np.array(
            list(pool.map(lambda k: controller(y[k], t[k], **values), range(40)))
        ) == pytest.approx(u)
    controller.save(tmp_path / "law.npz")
    for copy in (dolfhjb.load(tmp_path / "law.npz"), pickle.loads(pickle.dumps(controller))):
        assert copy(y, t, **values) == pytest.approx(u, abs=1e-12)
    compiled = Exported(controller, tmp_path, 1)
    found = [compiled(state, time, list(values.values())) for state, time in zip(y, t, strict=True)]
    assert np.array(found) == pytest.approx(u, abs=1e-9)


def test_the_solver_predicts_only_where_blending_falls_short():
    assert predicting("stationary", None).statistics["prediction_steps"] == 0
    model = ChebyshevBurgers(10)
    starts, unseen = np.random.default_rng(0).uniform(-2, 2, (2, 4, 10))
    controller = dolfhjb.solve(
        model, starts, dt=0.05, horizon=6, method=dolfhjb.QuadraticShepard(tolerance=2e-4)
    )
    assert controller.converged
    assert controller.statistics["prediction_steps"] > 0
    assert dolfhjb.assess(model, controller, 0.7 * unseen).gap.max() < 2e-3


def test_a_blend_that_passes_is_kept_however_many_coordinates_it_has(monkeypatch):
    monkeypatch.setattr("dolfhjb.hjb.tuning.BLENDING_SIZE", 0)
    assert predicting("stationary", None).statistics["prediction_steps"] == 0


def test_a_model_that_cannot_be_traced_keeps_the_blend_and_says_so():
    method = dolfhjb.QuadraticShepard(prediction_steps=4)
    model = UntraceableTank()
    if model.comm.rank == 0:
        with pytest.warns(dolfhjb.DolfhjbWarning, match="cannot be traced"):
            controller = dolfhjb.solve(model, [[1.0]], dt=0.25, horizon=2, method=method)
    else:
        controller = dolfhjb.solve(model, [[1.0]], dt=0.25, horizon=2, method=method)
    assert controller.converged
    assert controller.statistics["prediction_steps"] == 0


@pytest.mark.parametrize("steps", [-1, 2.5, "8", 10**6])
def test_a_wrong_number_of_steps_is_refused(steps):
    with pytest.raises(dolfhjb.InputError, match="prediction_steps"):
        dolfhjb.QuadraticShepard(prediction_steps=steps)


@pytest.mark.parametrize("name", SAVED)
def test_a_file_of_format_3_gives_its_answers(name):
    expected = json.loads((folders.SAVED / "v3_answers.json").read_text())[name]
    controller = dolfhjb.load(folders.SAVED / f"v3_{name}.npz")
    assert controller.statistics["prediction_steps"] == SAVED[name][1]
    assert controller(expected["y"], expected["t"]) == pytest.approx(np.array(expected["u"]), abs=1e-9)
    assert controller.value(expected["y"], expected["t"]) == pytest.approx(expected["value"], rel=1e-9)
