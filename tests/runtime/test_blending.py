"""The search for nodes against brute force, and the trend against a known control."""

import numpy as np
import pytest

import dolfhjb
from dolfhjb.hjb.quadratic.rounds.trend_fit import control_error, with_trend
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes

BOX = dolfhjb.Box([-100, -100], [100, 100])


def control(z):
    return np.column_stack([z[:, 0] * z[:, 1] - z[:, 2] ** 2, np.sin(z[:, 3])])


def nodes_at(z, steps=0):
    n, r = z.shape
    gains = np.stack([(control(z + 1e-5 * e) - control(z - 1e-5 * e)) / 2e-5 for e in np.eye(r)], axis=2)
    weight = np.tile([[2.0, 0.5], [0.5, 1.0]], (n, 1, 1))
    slope, coupling = -(weight @ control(z)[..., None])[..., 0], -weight @ gains
    steps = np.zeros(n, int) + steps
    return Nodes(steps, z, np.ones(n), 0 * z, np.zeros((n, r, r)), slope, weight, coupling, coupling)


@pytest.mark.parametrize(("count", "size", "cycle"), [(1, 4, 1), (13, 4, 1), (900, 12, 1), (700, 5, 7)])
def test_the_nearest_node_is_found(count, size, cycle):
    random = np.random.default_rng(count)
    z, steps = random.standard_normal((count, size)).cumsum(axis=0), np.arange(count)
    metric, asked = random.standard_normal((size, size)), z[random.integers(count, size=60)]
    asked, levels = asked + random.standard_normal(asked.shape), random.integers(cycle, size=60)
    grid = NodeGrid(nodes_at(z, steps), Layout(0.1, cycle, metric, 1.0), BOX)
    distances = np.linalg.norm((asked[:, None] - z) @ metric, axis=2)
    distances[levels[:, None] != steps % cycle] = np.inf
    assert grid.distances(asked, 0.1 * levels) == pytest.approx(distances.min(axis=1))


def test_a_trend_supplies_the_curvature_and_keeps_the_nodes_exact():
    z, unseen = np.random.default_rng(0).uniform(-1, 1, (2, 100, 6))
    plain = NodeGrid(nodes_at(z), Layout(0.1, 1, np.eye(6), 5.0), BOX)
    bent = with_trend(plain)
    assert bent.controls(z, np.zeros(100))[0] == pytest.approx(control(z), abs=1e-9)
    errors = [
        np.abs(grid.controls(unseen, np.zeros(100))[0] - control(unseen)).mean() for grid in (plain, bent)
    ]
    assert errors[1] < errors[0] / 10
    assert control_error(bent, nodes_at(unseen)) < control_error(plain, nodes_at(unseen)) / 10
