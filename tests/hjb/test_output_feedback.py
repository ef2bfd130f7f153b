"""Laws from a few noisy readings."""

import dolfinx
import numpy as np
import problems
import pytest
import scipy.linalg
import ufl
from descriptor_models import Flow, vortex
from exact_optimum import SampledProblem
from lqg import Lqg
from mpi4py import MPI

import dolfhjb

pytestmark = pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")
DT = 0.05


def springs(count=12):
    stiffness = 30 * (2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
    a = np.block([[0 * stiffness, np.eye(count)], [-stiffness, -0.1 * np.eye(count) - 0.02 * stiffness]])
    return problems.Linear(a, np.eye(2 * count)[:, [count + 2]]), np.append(np.ones(count), np.zeros(count))


def transport(size=60):
    x = np.linspace(0, 1, size)
    a = 20 * (np.eye(size, k=-1) - np.eye(size)) + np.diag(2 * np.sin(np.pi * x))
    return problems.Linear(a, np.exp(-100 * (x[:, None] - 0.4) ** 2)), np.sin(3 * x)


@pytest.mark.parametrize(
    ("problem", "entries"), [(lambda: problems.heat(50), [35]), (springs, [4, 21]), (transport, [15, 40])]
)
def test_a_linear_law_is_within_a_percent_of_lqg(problem, entries):
    model, start = problem()
    size, readings = len(start), np.eye(len(start))[entries]
    controller = dolfhjb.solve(model, [3 * start, -3 * start], dt=DT, horizon=5)
    law = dolfhjb.output_feedback(
        controller, dolfhjb.Sensors(model, matrix=readings, noise=0.02), disturbance=0.01
    )
    exact = Lqg(SampledProblem(model.a, model.b, np.eye(size), model.weight, dt=DT), readings, 0.02, 0.01)
    best = exact.rate(exact, 3000)
    assert exact.rate(law, 3000) == pytest.approx(best, rel=0.01)
    law.reset()
    assert exact.rate(law, 3000, missing=0.3) < 1.25 * best


class Pendulum(dolfhjb.ControlledModel):
    controls, discount = dolfhjb.Box(-3.0, 3.0), 0.2
    torque = dolfhjb.Parameter(-0.5, 0.5)

    def rhs(self, y, u, t, torque):
        return np.column_stack([y[:, 1], np.sin(y[:, 0]) + u[:, 0] + torque])

    def running_cost(self, y, u, t):
        return (y**2).sum(axis=1) + 0.3 * u[:, 0] ** 2


def test_an_unknown_load_leaves_the_offset_of_the_law_that_knows_it(shared_path):
    model, told = Pendulum(), {"parameters": {"torque": 0.37}}
    controller = dolfhjb.solve(model, [[1.0, 0.0], [-1.0, 0.0]], dt=0.1, horizon=5)
    law = dolfhjb.output_feedback(
        controller, dolfhjb.Sensors(model, matrix=[[1, 0]], noise=0.002), unknown="torque"
    )
    run, ideal = (dolfhjb.simulate(model, one, [0.8, -0.3], 30, seed=1, **told) for one in (law, controller))
    assert run.y[-100:].mean(axis=0) == pytest.approx(ideal.y[-1], abs=2e-3)
    assert law.parameters["torque"] == pytest.approx(0.37, abs=0.02)
    assert run.estimate_error[-50:].max() < 0.1 * run.estimate_error[0]
    assert np.std(run.readings[:, 0] - run.y[:-1, 0]) == pytest.approx(0.002, rel=0.15)
    assert (dolfhjb.simulate(model, law, [0.8, -0.3], 30, seed=1, **told).u == run.u).all()
    assessment = dolfhjb.assess(model, law, [[0.8, -0.3]], horizon=20, **told)
    assert 0 < assessment.gap[0] < 0.15 and assessment.estimate_error[0] < 0.02
    assert len(dolfhjb.plot_estimates(run, shared_path / "estimates.png").axes) == 2
    with pytest.raises(dolfhjb.InputError, match="reset"):
        law([0.0], 0.0)


def test_sensors_at_the_node_of_an_unstable_mode_are_refused_and_better_ones_proposed():
    laplacian = 50 * (np.eye(31, k=1) - 2 * np.eye(31) + np.eye(31, k=-1))
    model, x = problems.Linear(laplacian + 2.5 * np.eye(31), np.eye(31)[:, [8]]), np.linspace(0, 1, 33)[1:-1]
    controller = dolfhjb.solve(model, [x], dt=DT, horizon=3)
    rate = scipy.linalg.eigvalsh(model.a)[-2]
    with pytest.raises(
        dolfhjb.InputError, match=f"cannot see an unstable mode, with the growth rate {rate:.3g}"
    ):
        dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, matrix=np.eye(31)[[15]], noise=0.01))
    proposed = dolfhjb.place_sensors(controller, 1, noise=0.01, disturbance=0.003)
    problem = SampledProblem(model.a, model.b, np.eye(31), model.weight, dt=DT)
    rates = [Lqg(problem, row[None], 0.01, 0.003).least_rate() for row in np.delete(np.eye(31), 15, axis=0)]
    assert Lqg(problem, proposed.matrix, 0.01, 0.003).least_rate() < 1.05 * min(rates)


class Cavity(Flow):
    convection = 1.0


def test_sensors_read_what_dolfinx_does_of_a_flow_and_steer_it():
    model, x = Cavity(4), [[0.3, 0.6], [0.71, 0.2], [0.0, 0.4]]
    start, v = model.state(vortex), ufl.TestFunction(model.V)
    sensors = dolfhjb.Sensors(
        model,
        points=x,
        component=[0, 1, 2],
        forms=[v[2] * ufl.ds, lambda y, u: (y[0] ** 2 + u[0]) * ufl.dx],
        noise=0.003,
    )
    field = model.function(start, 0.5)
    integrals = [
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(f)) for f in (field[2] * ufl.ds, field[0] ** 2 * ufl.dx)
    ]
    readings = sensors(start, 0.5)
    assert readings[3:] == pytest.approx(MPI.COMM_WORLD.allreduce(np.array(integrals)) + np.array([0, 0.5]))
    assert readings[:2] == pytest.approx(vortex(np.transpose(x))[[0, 1], [0, 1]], abs=0.05)
    controller = dolfhjb.solve(model, [start, -start], dt=0.1, horizon=3)
    law = dolfhjb.output_feedback(controller, sensors)
    run, ideal = (dolfhjb.simulate(model, one, 0.8 * start, 3, seed=0) for one in (law, controller))
    assert run.cost == pytest.approx(ideal.cost, rel=0.08) and run.estimate_error[-1] < 0.005
    assert dolfhjb.place_sensors(controller, 2, component=1).points.shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": [[0.5, 1.2]], "component": 0}, "outside the mesh"),
        ({"points": [[0.5, 0.5]]}, "which of the 3 scalar components"),
        ({"points": [0.5], "component": 0}, "2 coordinates"),
        ({"forms": [lambda y: y[0]]}, "ufl.dx missing"),
        ({"matrix": np.ones((1, 3))}, "entries per state"),
        ({"points": [[0.5, 0.5]], "component": 0, "noise": -1}, "standard deviation"),
        ({}, "at least one reading"),
    ],
)
def test_bad_sensors_are_named(options, cause):
    with pytest.raises(dolfhjb.InputError, match=cause):
        dolfhjb.Sensors(Flow(2), **options)
