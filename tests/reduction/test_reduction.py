"""Models that do not dissipate in their own inner product, and bases that must be large."""

import linear_plants as plants
import numpy as np
import pytest
from exact_optimum import SampledProblem
from problems import Linear
from seeded_problems import LinearQuadratic

import dolfhjb
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb.request import SolveRequest
from dolfhjb.reduction.basis import BALANCED, GALERKIN
from dolfhjb.reduction.reducer import Reducer

pytestmark = pytest.mark.serial


def undamped_string(rng, size, count):
    """Its forces are smooth. Narrow ones would excite most modes, and leave nothing to reduce."""
    x = plants.nodes(size // 2)[:, None]
    forces = np.sin(np.pi * x) ** 3 * np.cos(np.pi * x) ** np.arange(count)
    return plants.second_order(rng, "string", -plants.laplacian(size // 2), forces, False)


@pytest.mark.parametrize(
    "make", [plants.beam, undamped_string, plants.channel, plants.convection, plants.lift_up]
)
def test_a_reduced_law_reaches_the_optimum(make):
    plant = make(np.random.default_rng(1), 60, 2)
    r, discount, start = 0.01 * np.eye(2), 0.02 / plant.dt, plant.shapes[0] + plant.shapes[1]
    exact = SampledProblem(plant.a, plant.b, plant.q, r, dt=plant.dt, discount=discount)
    bound = np.abs(exact.optimum(start, 50).u).max() / 2
    exact.lower, exact.upper = np.full(2, -bound), np.full(2, bound)
    model = LinearQuadratic(plant.a, plant.b, plant.q, r, dolfhjb.Box(exact.lower, exact.upper), discount)
    controller = dolfhjb.solve(model, start, dt=plant.dt, horizon=10 * plant.dt)
    assert controller.converged
    assert controller.statistics["basis_size"] < 60
    for state in (start, 0.7 * start):
        assert exact.closed_loop(controller, state, 400).cost == pytest.approx(
            exact.optimum(state).cost, rel=5e-3
        )


def test_a_basis_can_hold_more_than_256_vectors():
    states = np.random.default_rng(0).standard_normal((270, 400))
    plant = SolveRequest.checked(Linear(-np.eye(400), np.ones((400, 1))), states[0], 0.1, 1.0).plant
    runs = [Snapshots(Points(states, np.zeros((270, 1)), np.zeros(270)), states)]
    for kind in (BALANCED, GALERKIN):
        basis = Reducer(plant.system, plant.scales, 0.1, np.zeros(plant.size)).basis(kind, runs, None, 1e-6)
        assert (basis.kind, basis.size) == (kind, 270)
        assert np.abs(basis.states(basis.coordinates(states)) - states).max() < 1e-8
