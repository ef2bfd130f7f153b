"""The exact references, checked by other methods."""

import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import seeded_problems
from exact_optimum import NoOptimum, SampledProblem, van_loan

import dolfhjb

pytestmark = pytest.mark.serial

SPIRAL = (
    np.array([[0.2, 1.0], [-2.0, 0.1]]),
    np.array([[0.0], [1.0]]),
    np.diag([1.0, 0.1]),
    np.array([[0.01]]),
)


def test_van_loan_agrees_with_quadrature():
    a, b, q, r = SPIRAL
    f, density = np.vstack([np.hstack([a, b]), np.zeros(3)]), scipy.linalg.block_diag(q, r)
    transition, weight = van_loan(a, b, q, r, dt=1.5, discount=0.4)
    integral, _ = scipy.integrate.quad_vec(
        lambda t: np.exp(-0.4 * t) * scipy.linalg.expm(f.T * t) @ density @ scipy.linalg.expm(f * t), 0, 1.5
    )
    np.testing.assert_allclose(transition, scipy.linalg.expm(1.5 * f)[:2], rtol=1e-12)
    np.testing.assert_allclose(weight, integral, rtol=1e-10)


def test_van_loan_is_accurate_for_a_stiff_model():
    rates = np.array([1.0, 1e7])
    _, weight = van_loan(-np.diag(rates), np.ones((2, 1)), np.eye(2), np.eye(1), dt=0.1, discount=0.5)
    np.testing.assert_allclose(
        np.diag(weight)[:2], -np.expm1(-0.1 * (2 * rates + 0.5)) / (2 * rates + 0.5), 1e-8
    )


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_optimum_is_the_riccati_value_where_no_bound_binds(discount):
    exact = SampledProblem(*SPIRAL, dt=0.2, discount=discount, lower=-99, upper=99)
    start = np.array([1.0, 2.0])
    a, b = np.hsplit(np.sqrt(exact.decay) * exact.transition, [2])
    w = exact.weight
    value = start @ scipy.linalg.solve_discrete_are(a, b, w[:2, :2], w[2:, 2:], s=w[:2, 2:]) @ start
    assert exact.optimum(start).cost == pytest.approx(value, rel=1e-10)
    assert exact.optimum(start, 200, terminal=False).cost == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("terminal", [False, True])
def test_the_optimum_is_the_best_of_all_active_sets(terminal):
    exact, start = SampledProblem(*SPIRAL, dt=0.6, discount=0.3, lower=-0.5, upper=0.8), np.array([1.0, 0.0])
    steps = 6

    def cost(u):
        return exact.cost(start, u[:, None], terminal)

    eye = np.eye(steps)
    slope = np.array([cost(e) - cost(-e) for e in eye]) / 2
    hessian = np.array([[cost(e + f) - cost(e) - cost(f) + cost(0 * e) for e in eye] for f in eye])
    candidates = []
    for choice in itertools.product([-0.5, 0.0, 0.8], repeat=steps):
        u = np.array(choice)
        free = u == 0
        u[free] = -np.linalg.solve(hessian[np.ix_(free, free)], (slope + hessian @ u)[free])
        candidates.append(np.clip(u, -0.5, 0.8))
    best = min(candidates, key=cost)
    assert {-0.5, 0.8} < set(best)
    np.testing.assert_allclose(exact.optimum(start, steps, terminal).u[:, 0], best, atol=1e-8)


def test_an_unstable_model_has_an_optimum_just_where_it_can_be_held():
    exact = SampledProblem(1.0, 1.0, 1.0, 0.1, dt=0.1, lower=-1, upper=1)  # y' = y + u is held for |y| < 1
    start = np.array([0.999])
    greedy = exact.closed_loop(exact.clipped_lqr, start, 1000)  # optimal for a scalar state
    assert exact.optimum(start, 1000).cost == pytest.approx(greedy.cost, rel=1e-8)
    with pytest.raises(NoOptimum):
        exact.optimum(np.array([1.001]))


@pytest.mark.parametrize("seed", [0, 9, 17, 34, 56])
def test_a_seeded_problem_has_the_same_optimum_in_its_own_units(seed):
    problem = seeded_problems.problem(seed)
    model, start = problem.model, problem.starts[0]
    box = {"lower": model.controls.lower, "upper": model.controls.upper}
    posed = SampledProblem(model.a, model.b, model.q, model.r, dt=problem.dt, discount=model.discount, **box)
    best = posed.optimum(start)
    assert best.cost == pytest.approx(problem.optimum(start), rel=1e-6)

    def replay(y, t):
        return model.controls.clip(best.u[round(t / problem.dt)])

    assert abs(problem.gap(replay, start)) < 1e-4
    assert problem.gap(problem.clipped_lqr, start) > -1e-8


@pytest.mark.parametrize("seed", [0, 9, 21])
def test_simulate_gives_the_exact_cost_of_given_controls(seed):
    problem = seeded_problems.problem(seed, random_units=False)
    start, box = problem.starts[0], problem.model.controls
    controls = np.random.default_rng(seed).uniform(box.lower, box.upper, (20, len(box)))
    run = dolfhjb.simulate(
        problem.model,
        lambda y, t: controls[round(t / problem.dt)],
        start,
        20 * problem.dt,
        dt=problem.dt,
        substeps=4,
    )
    assert run.cost == pytest.approx(problem.exact.cost(start, controls), rel=1e-4)
