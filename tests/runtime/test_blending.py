"""The search for nodes against brute force."""

import numpy as np
import pytest

import dolfhjb
from dolfhjb.runtime.law import ReducedLaw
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


def test_the_blend_is_exact_at_the_nodes_and_of_second_order_near_them():
    z = np.random.default_rng(0).uniform(-1, 1, (100, 6))
    law = ReducedLaw(NodeGrid(nodes_at(z), Layout(0.1, 1, np.eye(6), 5.0), BOX))
    errors = [
        np.abs(law.controls(z + move, np.zeros(100))[0] - control(z + move)).max() for move in (0, 1e-3, 1e-2)
    ]
    assert errors[0] < 1e-9
    assert errors[2] / errors[1] == pytest.approx(100, rel=0.2)
