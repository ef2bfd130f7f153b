"""The demo of a plucked wire, against the exact optimum of the same finite elements assembled in NumPy."""

import json

import numpy as np
import pytest
import vibration as demo
from exact_optimum import SampledProblem

import dolfhjb

pytestmark = pytest.mark.serial

STEPS = round(demo.HORIZON / demo.DT)


def exact_wire():
    """The sampled problem and its start, with all displacements before all velocities."""
    n, h = demo.CELLS - 1, demo.LENGTH / demo.CELLS
    x, eye, zero = h * np.arange(1, n + 1), np.eye(n), np.zeros((n, n))
    neighbours = np.eye(n, k=1) + np.eye(n, k=-1)
    mass, stiffness = h / 6 * (4 * eye + neighbours), demo.TENSION / h * (2 * eye - neighbours)
    # The magnets cover whole cells, and each of these gives half its load to either node.
    offsets = (h * (np.arange(demo.CELLS) + 0.5))[:, None] - demo.MAGNETS
    covered = h / demo.WIDTH * ((offsets > 0) & (offsets < demo.WIDTH))
    forces = [-stiffness, -demo.VISCOSITY * stiffness - demo.DRAG * mass, (covered[:-1] + covered[1:]) / 2]
    rates = np.vstack([np.eye(n, 2 * n + 2, n), np.linalg.solve(demo.DENSITY * mass, np.hstack(forces))])
    q, r = np.block([[mass / demo.LENGTH, zero], [zero, zero]]), demo.PRICE * np.eye(2)
    exact = SampledProblem(*np.hsplit(rates, [2 * n]), q, r, dt=demo.DT, lower=-demo.FORCE, upper=demo.FORCE)
    return exact, np.append(np.interp(x, [0, demo.PLUCK_AT, demo.LENGTH], [0, demo.PLUCK_BY, 0]), 0 * x)


def test_the_optimal_controls_cost_the_same_on_the_demos_model():
    exact, start = exact_wire()
    controls, model = exact.optimum(start).u[:STEPS], demo.make_model()
    run = dolfhjb.simulate(
        model, lambda y, t: controls[round(t / demo.DT)], demo.make_start(model), demo.HORIZON, dt=demo.DT
    )
    assert run.cost == pytest.approx(exact.cost(start, controls), rel=1e-3, abs=0)


@pytest.mark.slow
def test_the_demo_reaches_the_optimum_and_clipped_lqr_does_not(tmp_path):
    exact, start = exact_wire()
    optimum = exact.optimum(start).cost
    summary = demo.main(["--output", str(tmp_path)])
    assert summary["cost"] / optimum == pytest.approx(1, abs=0.005)
    assert summary["optimal_cost"] / optimum == pytest.approx(1, abs=0.005)
    assert summary["uncontrolled_cost"] > summary["lqr_cost"] > 1.1 * optimum
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "controlled",
        "uncontrolled",
        "controls",
        "costs",
    }
