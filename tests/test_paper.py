"""The paper's three tests as the demos state them, against its figures and independently computed optima."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import test1_manufactured as test1
import test2_target as test2
import test3_nonlinear as test3
import van_der_pol

import dolfhjb

# The demo, its horizon, and the uncontrolled and optimal costs at d = 63, dt = 0.025.
CASES = {
    "1": (test1, 4, 0.23176, 0.02418619),
    "2": (test2, 10, 6.421e-4, 1.371091e-5),
    "3": (test3, 6, 1.2415, 0.3428323),
}


def solved(demo, horizon, unknowns=63, dt=0.025, method=None):
    model = demo.make_model(unknowns)
    start = demo.make_start(model)
    controller = dolfhjb.solve(model, [start], dt=dt, horizon=horizon, method=method)
    assert controller.converged, controller.report
    return model, start, controller


@pytest.mark.parametrize("case", CASES)
def test_the_default_method_is_within_a_hundred_thousandth_on_a_finer_plant(case):
    demo, horizon, uncontrolled, optimal = CASES[case]
    model, start, controller = solved(demo, horizon)
    assert dolfhjb.simulate(model, lambda y, t: 0.0, start, horizon, dt=0.025).cost == pytest.approx(
        uncontrolled, rel=2e-4
    )
    assert dolfhjb.simulate(model, controller, start, horizon, substeps=4).cost == pytest.approx(
        optimal, rel=1e-5
    )
    assert dolfhjb.simulate(model, controller, start, horizon, dt=0.01).cost == pytest.approx(
        optimal, rel=1e-3
    )


@pytest.mark.serial
@pytest.mark.parametrize(("unknowns", "bound"), [(63, 0.00163), (127, 0.00093)])
@pytest.mark.parametrize("dt", [0.05, 0.025, 0.0125])
def test_the_default_method_has_a_sixteenth_of_the_papers_best_error(unknowns, bound, dt):
    model, _, controller = solved(test1, 4, unknowns, dt)
    error = test1.errors(model, controller)[0]
    assert error <= bound
    if (unknowns, dt) == (127, 0.0125):  # the README's figures
        assert error == pytest.approx(0.00088, abs=1e-5)
        assert test1.PUBLISHED[unknowns, dt][0] == 0.0149


@pytest.mark.serial
def test_the_optimum_from_a_cold_start_of_the_adjoint_method():
    model = test1.make_model()
    optimum = dolfhjb.open_loop_optimum(
        model, 2 * test1.make_start(model), dt=0.025, horizon=4, lookahead=2, guess=0.0
    )
    assert optimum.cost == pytest.approx(0.038069, rel=2e-4)


def mean_noisy_costs(model, controller, seeds):
    return np.mean(
        [[run.cost for run in test1.noisy_runs(model, controller, seed).values()] for seed in range(seeds)],
        axis=0,
    )


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
def test_feedback_beats_the_open_loop_under_noise():
    model, _, controller = solved(test1, 4)
    feedback, open_loop = mean_noisy_costs(model, controller, 20)
    assert feedback < 0.8 * open_loop


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
def test_the_papers_scheme_on_test_1():
    model, _, controller = solved(test1, 4, 127, 0.0125, test1.METHODS["paper"])
    assert controller.statistics["nodes"] == 2248
    assert test1.errors(model, controller)[0] <= test1.PUBLISHED[127, 0.0125][0]
    feedback, open_loop = mean_noisy_costs(model, controller, 3)
    assert feedback < open_loop


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
@pytest.mark.parametrize(("demo", "nodes", "bound"), [(test2, 6026, 3e-5), (test3, 2652, 1.01 * 0.3428)])
@pytest.mark.slow
def test_the_demos_run_the_papers_scheme_too_with_theta_chosen_automatically(demo, nodes, bound, tmp_path):
    summary = demo.main(["--output", str(tmp_path)])
    ours, papers = summary["methods"]["quadratic"], summary["methods"]["paper"]
    assert ours["converged"]
    assert papers["converged"]
    assert summary.items() >= ours.items()
    assert ours["cost"] == pytest.approx(summary["optimal_cost"], rel=1e-3)
    assert papers["nodes"] == nodes
    assert ours["cost"] < papers["cost"] < bound
    assert json.loads((tmp_path / "summary.json").read_text()) == summary


@pytest.mark.parametrize(
    "demo", [test2, *(pytest.param(demo, marks=pytest.mark.serial) for demo in (test1, van_der_pol))]
)
@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")
@pytest.mark.slow
def test_the_demos_write_their_figures_and_summary(demo, shared_path):
    assert os.access(demo.__file__, os.X_OK)
    method = [] if demo is van_der_pol else ["--method", "quadratic"]
    summary = demo.main(["--output", str(shared_path / "new"), *method])
    assert summary["cost"] == pytest.approx(summary["optimal_cost"], rel=1e-3)
    assert summary["cost"] < summary["uncontrolled_cost"] / 3
    assert summary["converged"]
    if demo is van_der_pol:  # the README's figures. QRnet's network costs 10.513
        assert summary["cost"] == pytest.approx(10.505, abs=5e-4)
        assert summary["optimal_cost"] == pytest.approx(10.505, abs=5e-4)
    if dolfhjb.ControlledModel.comm.rank == 0:
        assert json.loads((shared_path / "new" / "summary.json").read_text()) == summary
        assert {"controlled.png", "controls.png", "costs.png"} <= {
            path.name for path in Path(shared_path / "new").iterdir()
        }
