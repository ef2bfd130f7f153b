"""The Riccati sweep, the interior point method and DDP, each against a dense solution."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from condensed_optimum import condensed_optimum

from dolfhjb.ddp.descent import optimise
from dolfhjb.ddp.expansion import Expansion
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.ddp.interior_point import Subproblem
from dolfhjb.discrete.quadratic import Quadratic
from dolfhjb.discrete.rollout import constant_law, rollout
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.system import ControlSetting, Points, ReducedSystem
from dolfhjb.kernels.library import Struct, kernels

pytestmark = pytest.mark.serial

STEPS = 12


class Stages(NamedTuple):
    """A random linear-quadratic problem, laid out as ``riccati`` takes it."""

    jacobians: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    end_costate: np.ndarray
    end_hessian: np.ndarray
    decay: float

    def dense(self):
        """H, g and C in min x' H x / 2 + g . x with C x = (z_0, 0, ...), for x = (z_0, u_0, ..., z_n)."""
        (size, r), weights = self.jacobians.shape[1:], self.decay ** np.arange(STEPS + 1)
        hessians = [*self.hessians.repeat(STEPS // len(self.hessians), axis=0), self.end_hessian]
        hessian = scipy.linalg.block_diag(*(w * part for w, part in zip(weights, hessians, strict=True)))
        gradient = np.append(weights[:-1, None] * self.gradients, weights[-1] * self.end_costate)
        constraints = np.kron(np.eye(STEPS + 1), np.eye(r, size))[:, : len(gradient)]
        jacobians = self.jacobians.repeat(STEPS // len(self.jacobians), axis=0)
        constraints[r:, :-r] -= scipy.linalg.block_diag(*jacobians.transpose(0, 2, 1))
        return hessian, gradient, constraints

    def control_entries(self):
        size, r = self.jacobians.shape[1:]
        return (size * np.arange(STEPS)[:, None] + np.arange(r, size)).ravel()


def random_stages(r, m, distinct, decay):
    """``distinct`` Jacobians and Hessians share the steps."""
    rng = np.random.default_rng([r, m, distinct])
    roots, end = rng.standard_normal((distinct, r + m, 2 * (r + m))), rng.standard_normal((r, r))
    return Stages(
        jacobians=rng.standard_normal((distinct, r + m, r)) / np.sqrt(r),
        gradients=rng.standard_normal((STEPS, r + m)),
        hessians=roots @ roots.transpose(0, 2, 1) / (r + m),
        end_costate=rng.standard_normal(r),
        end_hessian=end @ end.T,
        decay=decay,
    )


def riccati_sweep(stages, barrier, push):
    """The value's Hessians, its costates at z = 0, the gains and the optimal x. None if it is not convex."""
    (_, m), r = barrier.shape, len(stages.end_costate)
    values, costates = (np.array([end] * (STEPS + 1)) for end in (stages.end_hessian, stages.end_costate))
    rows, factors, gains = (np.empty((STEPS, m, width)) for width in (r + m, m, r))
    results = {"values": values, "rows": rows, "factors": factors, "gains": gains}
    sweep = Struct(
        "riccati", jacobians=stages.jacobians, hessians=stages.hessians, decay=stages.decay, **results
    )
    if not kernels.sweep_hessians(sweep, barrier):
        return None
    x = np.zeros((STEPS + 1, r + m))
    kernels.sweep_vectors(sweep, stages.gradients, push, costates, x)
    return values, costates, gains, x


# From six states on, the sweep multiplies by BLAS.
@pytest.mark.parametrize(
    ("r", "m", "distinct", "decay"), [(1, 1, 1, 1.0), (3, 2, STEPS, 0.9), (8, 3, 4, 0.8), (7, 1, STEPS, 1.0)]
)
def test_the_riccati_sweep_solves_the_kkt_system(r, m, distinct, decay):
    stages, rng = random_stages(r, m, distinct, decay), np.random.default_rng(0)
    barrier, push = rng.uniform(0, 2, (STEPS, m)), rng.standard_normal((STEPS, m))
    values, costates, gains, x = riccati_sweep(stages, barrier, push)

    hessian, gradient, constraints = stages.dense()
    controls, weights, n = stages.control_entries(), decay ** np.arange(STEPS)[:, None], len(gradient)
    hessian[controls, controls] += (weights * barrier).ravel()
    gradient[controls] += (weights * push).ravel()
    inverse = np.linalg.inv(
        np.block([[hessian, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    )
    solution, by_start = inverse[:, :n] @ -gradient, inverse[:, n : n + r]
    close = {"rtol": 1e-7, "atol": 1e-8}
    np.testing.assert_allclose(x.ravel()[:n], solution[:n], **close)
    np.testing.assert_allclose(gains[0], by_start[r : r + m], **close)
    np.testing.assert_allclose(values[0], -by_start[n : n + r], **close)
    multipliers = -solution[n:].reshape(-1, r) / decay ** np.arange(STEPS + 1)[:, None]
    np.testing.assert_allclose(costates + np.einsum("kij,kj->ki", values, x[:, :r]), multipliers, **close)


def test_the_riccati_sweep_tells_when_a_step_is_not_convex():
    stages, zero = random_stages(3, 2, STEPS, 1.0), np.zeros((STEPS, 2))
    stages.hessians[5, -1, -1] = -1e3
    assert riccati_sweep(stages, zero, zero) is None
    assert riccati_sweep(stages, zero + 2e3, zero) is not None


def dense_box_qp(stages, lower, upper):
    """The optimal x, its cost and its first costate, by bounded least squares with the states eliminated."""
    (hessian, gradient, constraints), r = stages.dense(), len(stages.end_costate)
    lift = np.linalg.inv(np.vstack([constraints, np.eye(len(gradient))[stages.control_entries()]]))
    by_start, by_control = lift[:, :r], lift[:, len(constraints) :]
    free = (lower < upper).ravel()
    by_free = by_control[:, free]
    root = np.linalg.cholesky(by_free.T @ hessian @ by_free)
    target, bounds = -np.linalg.solve(root, gradient @ by_free), (lower.ravel()[free], upper.ravel()[free])
    x = by_free @ scipy.optimize.lsq_linear(root.T, target, bounds, method="bvls", tol=1e-14).x
    return x, (gradient + hessian @ x / 2) @ x, (gradient + hessian @ x) @ by_start


@pytest.mark.parametrize(
    ("r", "distinct", "decay", "box"),
    [
        pytest.param(3, 1, 1.0, Box(-0.2, 0.3), id="constant"),
        pytest.param(3, STEPS, 0.7, Box([-0.2, 0.0], [0.3, 1.0]), id="discounted and time-varying"),
        pytest.param(7, 4, 0.9, Box([-0.2, 0.4, -0.1], [0.3, 0.4, 0.1]), id="a fixed control"),
        pytest.param(4, STEPS, 0.9, Box([-50, -0.1], [50, 0.1]), id="a loose bound"),
    ],
)
def test_the_interior_point_method_solves_the_box_constrained_qp(r, distinct, decay, box):
    stages = random_stages(r, len(box), distinct, decay)
    u = box.clip(np.random.default_rng(1).uniform(-0.4, 0.4, (STEPS, len(box))))  # some begin at a bound
    expansion = Expansion(np.ones(STEPS), stages.gradients, stages.jacobians, stages.hessians, None)
    subproblem = Subproblem(expansion, u, box, decay, stages.end_costate, np.ones(len(box)))
    change = subproblem.solve(stages.hessians, stages.end_hessian)

    x, cost, costate = dense_box_qp(stages, box.lower - u, box.upper - u)
    best = u + x[stages.control_entries()].reshape(u.shape)
    bound = (np.isclose(best, box.lower) | np.isclose(best, box.upper))[:, box.lower < box.upper]
    assert 0.1 < bound.mean() < 0.9
    np.testing.assert_allclose(change.x.ravel()[: len(x)], x, atol=1e-3)
    np.testing.assert_allclose(change.costates[0], costate, atol=1e-3)
    end = change.x[-1, :r]
    after = (stages.end_costate + stages.end_hessian @ end / 2) @ end
    total = np.append(change.costs - expansion.costs, after) @ decay ** np.arange(STEPS + 1)
    assert total == pytest.approx(cost, rel=1e-5)


DT, LENGTH, DISCOUNT, BOX, START = 0.1, 30, 0.3, Box(-0.7, 1.0), np.array([0.9, 0.5])
END = Quadratic(np.zeros(2), 0.0, np.zeros(2), np.diag([3.0, 1.0]))


def oscillator(z, u, t=None):
    """Van der Pol's, with a control whose effect depends on the state."""
    x, v = z.T
    return np.column_stack([v, (1 - x**2) * v - x + (1 + 0.3 * np.sin(x)) * u[:, 0]])


def running_cost(z, u, t=None):
    return (z**2).sum(axis=1) + 0.2 * z[:, 0] ** 4 + 0.3 * u[:, 0] ** 2


def ddp(starts):
    """The optima from these starts, with no control as the guess."""

    class Oscillator(ReducedSystem):
        problem, size = ControlSetting(BOX, DISCOUNT, time_dependent=False, period=None), 2
        force, cost = staticmethod(oscillator), staticmethod(running_cost)

    system = Oscillator()
    samples = Points(np.array([START, -START]), np.array([BOX.lower, BOX.upper]), np.zeros(2))
    system.set_scales(samples, control=np.ones(1))
    integrator = Integrator(system, DT)
    guesses = rollout(integrator, constant_law(np.zeros((len(starts), 1))), np.array(starts), LENGTH)
    return optimise(integrator, [guess._replace(end=END) for guess in guesses])


def scipy_optimum(start, steps=LENGTH):
    def terminal(z):
        return (z @ END.hessian * z).sum(axis=1) / 2

    setting = {"dt": DT, "steps": steps, "discount": DISCOUNT, "substeps": 2, "terminal": terminal}
    return condensed_optimum(oscillator, running_cost, start, BOX, **setting)


def test_ddp_has_not_converged_if_its_interior_point_method_ran_out_of_iterations(monkeypatch):
    monkeypatch.setattr("dolfhjb.ddp.interior_point._MAX_ITERATIONS", 2)
    assert not ddp([START])[0].converged


def test_ddp_finds_the_optimum_from_each_start():
    starts = [START, np.array([-1.2, 0.3])]
    for start, optimum in zip(starts, ddp(starts), strict=True):
        cost, controls = scipy_optimum(start)
        assert 0 < np.isclose(controls, BOX.lower).sum() < LENGTH
        assert optimum.converged
        assert optimum.cost == pytest.approx(cost, rel=1e-4)
        np.testing.assert_allclose(optimum.path.u, controls, atol=5e-3)


@pytest.mark.parametrize("step", [0, 18])
def test_the_local_models_are_the_derivatives_of_the_optimal_value(step):
    models, h = ddp([START])[0].models, 5e-3

    def value(*offset):
        return scipy_optimum(models.state[step] + h * np.array(offset), LENGTH - step)[0]

    centre = value(0, 0)
    ahead, behind = (np.array([value(s, 0), value(0, s), value(s, s)]) for s in (1, -1))
    xx, vv, diagonal = (ahead + behind - 2 * centre) / h**2
    xv = (diagonal - xx - vv) / 2
    assert models.value[step] == pytest.approx(centre, rel=1e-4)
    np.testing.assert_allclose(models.costate[step], (ahead - behind)[:2] / (2 * h), rtol=2e-3)
    np.testing.assert_allclose(models.hessian[step], [[xx, xv], [xv, vv]], atol=0.01 * max(xx, vv))
