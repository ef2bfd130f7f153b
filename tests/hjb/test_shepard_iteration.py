import numpy as np
import pytest
import test2_target
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Linear, PeriodicTracking

import dolfhjb
from dolfhjb.dynamics.box import lattice
from dolfhjb.hjb.paper import bellman
from dolfhjb.hjb.paper.feet import ControlResponse
from dolfhjb.hjb.paper.interpolation import Interpolation, Shape
from dolfhjb.hjb.paper.neighbours import NodeSearch
from dolfhjb.hjb.paper.solver import ShepardSolver
from dolfhjb.hjb.paper.weights import shepard_weights
from dolfhjb.hjb.request import SolveRequest

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
SMALL = {"grid_controls": 5, "iteration_controls": 9, "feedback_controls": 201}


def dense(weights, nodes):
    return np.column_stack([weights @ column for column in np.eye(nodes)])


def brute_force_weights(nodes, points, radius, order):
    r = np.linalg.norm(points[:, None] - nodes, axis=2) / radius
    weights = np.maximum(1 - r, 0) ** (order + 2) * (
        (order**2 + 4 * order + 3) * r**2 + (3 * order + 6) * r + 3
    )
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.serial
@pytest.mark.parametrize(("dimension", "rank"), [(1, 1), (3, 3), (63, 5), (200, 2), (200, 40)])
@pytest.mark.parametrize("reach", [1.5, 4.0, 100.0])
@pytest.mark.parametrize("together", [1, 10])
def test_weights_equal_brute_force(dimension, rank, reach, together):
    generator = np.random.default_rng(dimension)
    nodes = 5 + generator.standard_normal((400, rank)) @ generator.standard_normal((rank, dimension))
    near = nodes[: 50 // together].repeat(together, axis=0)
    points = near + 0.02 * generator.standard_normal((50, dimension))
    radius, order = reach * np.linalg.norm(points - near, axis=1).max(), dimension // 2 + 3
    weights, unsupported = shepard_weights(NodeSearch(nodes), points, radius, order, together)
    assert not unsupported.any()
    assert dense(weights, 400) == pytest.approx(brute_force_weights(nodes, points, radius, order), abs=1e-11)


@pytest.mark.serial
@seeded
@given(st.integers(1, 150), st.integers(1, 90), st.floats(1e-3, 1e2), st.integers(0, 999))
def test_weights_are_a_partition_of_unity_even_outside_every_support(dimension, count, radius, seed):
    nodes, points = np.split(np.random.default_rng(seed).standard_normal((count + 9, dimension)), [count])
    weights, unsupported = shepard_weights(NodeSearch(nodes), points, radius, dimension // 2 + 3, 3)
    assert dense(weights, count).min() >= 0
    assert weights @ np.ones(count) == pytest.approx(1.0)
    assert np.array_equal(unsupported, np.linalg.norm(points[:, None] - nodes, axis=2).min(axis=1) >= radius)


def test_a_few_steps_of_a_linear_quadratic_model_give_all_foot_points():
    model = test2_target.make_model(15)
    plant = SolveRequest.checked(model, model.state(0.1), 0.02, 1).plant
    response, controls = ControlResponse(plant, 0.02), lattice(model.controls, 4)
    y, t = np.array([model.state(0.1), model.state(-0.3)]), np.array([0.5, 2.0])
    samples = response.samples(y, t, len(controls))
    assert samples.cost.shape == (2, 6)
    for found, stepped in zip(
        response.feet(y, t, controls, samples), response.feet(y, t, controls), strict=True
    ):
        assert found == pytest.approx(stepped, rel=1e-6)


@pytest.fixture(scope="module")
def operator():
    solver = ShepardSolver(
        SolveRequest.checked(PeriodicTracking(), [0.5], 0.1, 3), dolfhjb.ShepardIteration(**SMALL)
    )
    interpolation = Interpolation(solver.grid, Shape(0.5, 3, 1.0), solver.plant.problem)
    return bellman.BellmanOperator(solver.plant, interpolation, solver.feet, 0.1), len(solver.grid.t)


@seeded
@given(seed=st.integers(0, 9999), scale=st.floats(1e-3, 1e3))
def test_the_bellman_operator_is_monotone_and_contracts(operator, seed, scale):
    update, nodes = operator
    low, other = scale * np.random.default_rng(seed).standard_normal((2, nodes))
    assert (update(low) <= update(np.maximum(low, other))).all()
    assert np.abs(update(low) - update(other)).max() <= np.exp(-0.1) * np.abs(low - other).max() * (1 + 1e-12)


def test_value_and_policy_iteration_reach_one_fixed_point(operator):
    update, nodes = operator
    by_value, by_policy = update.value_iteration(1e-10), update.policy_iteration(1e-10, np.zeros(nodes))
    assert by_policy.values == pytest.approx(by_value.values, rel=1e-8)
    assert update(by_policy.values) == pytest.approx(by_policy.values, rel=1e-9)
    assert by_policy.iterations < by_value.iterations / 5


def test_weights_that_are_not_kept_give_the_same_values(monkeypatch):
    method = dolfhjb.ShepardIteration(theta=0.3, time_scale=1.0, **SMALL)
    kept = dolfhjb.solve(PeriodicTracking(), [0.5], dt=0.1, horizon=3, method=method)
    monkeypatch.setattr(bellman, "_KEPT_BYTES", 0)
    assert dolfhjb.solve(PeriodicTracking(), [0.5], dt=0.1, horizon=3, method=method).value(
        [0.2]
    ) == kept.value([0.2])


@pytest.mark.parametrize("select", ["cost", "residual"])
def test_the_chosen_theta_comes_near_the_riccati_value(select):
    model = Linear([[-0.3]], [[1.0]], bound=2.0, discount=0.5)
    controller = dolfhjb.solve(
        model, [1.0], dt=0.05, horizon=6, method=dolfhjb.ShepardIteration(select=select)
    )
    assert dolfhjb.simulate(model, controller, 1.0, 12).cost == pytest.approx(
        model.riccati()[0, 0] / 2, rel=0.02
    )


def test_refining_serves_a_new_start():
    model = Linear([[-0.3]], [[1.0]], bound=0.3, discount=0.5)
    method = dolfhjb.ShepardIteration(theta=0.3, **SMALL)
    refined = dolfhjb.solve(model, [1.0], dt=0.1, horizon=6, method=method).refine([-4.0])
    assessment = dolfhjb.assess(model, refined, [-4.0])
    assert assessment.gap[0] < 0.01
    assert assessment.outside[0] == 0


@pytest.mark.serial
def test_foot_points_outside_every_support_are_counted_and_reported():
    method = dolfhjb.ShepardIteration(theta=500, **SMALL)
    with pytest.warns(dolfhjb.DolfhjbWarning, match="outside every support"):
        controller = dolfhjb.solve(Linear(bound=1.0, discount=1.0), [1, 0], dt=0.1, horizon=2, method=method)
    assert controller.statistics["unsupported"] > 100
    with pytest.warns(dolfhjb.OutsideGridWarning):
        assert abs(controller([40.0, 3.0])[0]) <= 1
