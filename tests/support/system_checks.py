"""Checks that any finite element model must pass."""

import numpy as np

from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.reduction.basis import GALERKIN, Basis
from dolfhjb.reduction.projection import project


def smooth_basis(model, size):
    """Waves over the model's points, orthonormal in its inner product."""
    random = np.random.default_rng(1)
    x = (model.points - model.points.min(axis=0)) / np.ptp(model.points, axis=0)
    waves = np.cos(random.normal(0, 4, (size, x.shape[1])) @ x.T + random.uniform(0, 6, (size, 1)))
    return np.linalg.solve(np.linalg.cholesky(model._system.gram(waves) @ waves.T), waves)


def random_points(model, size, count, seed=0, scale=0.3):
    random = np.random.default_rng(seed)
    u = random.uniform(model.controls.lower, model.controls.upper, (count, len(model.controls)))
    z = scale * random.standard_normal((count, size)) * 0.7 ** np.arange(size)
    return Points(z, u, random.uniform(0, 2, count))


def galerkin_projection(model, vectors):
    """The reduced system on orthonormal ``vectors``, about zero."""
    system, size = model._system, len(vectors)
    basis = Basis(vectors, system.gram(vectors), np.zeros(system.size), np.ones(size), GALERKIN)
    return project(system, basis, random_points(model, size, 100), np.ones(len(model.controls)))


def relative(result, expected):
    return np.linalg.norm(result - expected) / (np.linalg.norm(expected) or 1.0)


def check_full_derivatives(model, solve_tolerance=1e-9):
    system, basis = model._system, smooth_basis(model, 4)
    z, u, t = random_points(model, 4, 3)
    dz, du, _ = random_points(model, 4, 3, seed=1)
    y, dy, weights, step = z @ basis, dz @ basis, dz[::-1] @ basis, 1e-5
    ahead, behind = ((y + sign * step * dy, u + sign * step * du, t) for sign in (1, -1))
    change = (system.force(*ahead) - system.force(*behind)) / (2 * step)
    pulled = (system.force_pullback(y, u, t, weights) * np.hstack([dy, du])).sum(axis=1)
    assert relative(pulled, (change * weights).sum(axis=1)) < 1e-6
    slope = (system.cost_gradient(y, u, t) * np.hstack([dy, du])).sum(axis=1)
    assert relative(slope, (system.cost(*ahead) - system.cost(*behind)) / (2 * step)) < 1e-6

    at = Points(y[:1], u[:1], t[:1])
    part = system.linear_part(at)
    change = system.force(at.y + step * dy[:1], *at[1:]) - system.force(at.y - step * dy[:1], *at[1:])
    assert relative(part.apply(dy[:1]), change / (2 * step)) < 1e-6
    assert relative(part.apply(dy) @ y.T, dy @ part.apply(y, True).T) < 1e-6
    solve = part.solver(0.02)
    for transpose in (False, True):
        assert (
            relative(solve(system.mass(y) - 0.02 * part.apply(y, transpose), transpose), y) < solve_tolerance
        )
    assert relative(system.solve_mass(system.mass(y)), y) < 1e-8


def check_reduction(model, tolerance, size=6):
    """The reduced model against the full one off its samples, and its derivatives against differences."""
    system, basis = model._system, smooth_basis(model, size)
    reduced = galerkin_projection(model, basis)
    points = z, u, t = random_points(model, size, 8, seed=2)
    assert relative(reduced.force(*points), system.force(z @ basis, u, t) @ basis.T) < tolerance
    assert relative(reduced.cost(*points), system.cost(z @ basis, u, t)) < tolerance
    for method in ("jacobian", "cost_gradient", "cost_hessian"):
        exact = getattr(reduced, method)(*points)
        differences = getattr(ReducedSystem, method)(reduced, *points)
        assert relative(exact, differences) < (3e-3 if method == "cost_hessian" else 1e-6), method
    differences = ReducedSystem.curvature(reduced, *points, z)
    assert np.abs(reduced.curvature(*points, z) - differences).max() < 3e-3 * (1 + np.abs(differences).max())
    return reduced
