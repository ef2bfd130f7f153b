"""The stiffness against closed forms, limits, brute force and known eigenvalues."""

import decimal
import functools
import json
import math

import fractional_poisson
import numpy as np
import pytest
from scipy import linalg
from stiffness_tools import (
    ball,
    cube,
    energy_error,
    graded,
    grid,
    interior,
    joined,
    local_matrices,
    space,
    stiffness,
    without,
)

pytestmark = pytest.mark.serial

# Of the unit ball, by Rayleigh-Ritz in weighted Jacobi polynomials.
FIRST_EIGENVALUES = {
    1: {0.1: 0.9574645, 0.25: 0.9701654, 0.5: 1.1577739, 0.75: 1.5975035, 0.9: 2.0487350},
    2: {0.1: 1.1099133, 0.25: 1.3437291, 0.5: 2.0061190, 0.75: 3.2759375, 0.9: 4.5671810},
    3: {0.75: 5.0597599},
}
INTERVALS = {
    "graded": grid(graded(100, 3)),
    "graded inside": grid(np.linspace(-1, 1, 71) ** 3),
    "three parts": joined(grid(graded(30, 2)), grid(np.linspace(1.001, 2, 20)), grid(9 + graded(24, 3))),
    "wild": grid(np.cumsum(np.exp(np.random.default_rng(0).uniform(-12, 0, 50)))),
}


def interval_stiffness(points, cells, s):
    """The closed form, a fourth difference of |x - y|**(3 - 2s), in enough digits to survive cancellation."""
    with decimal.localcontext(decimal.Context(prec=55)):
        x = [decimal.Decimal(x) for x in points[:, 0]]
        p = 1 - 2 * decimal.Decimal(s) or decimal.Decimal("1e-15")
        kernel = np.zeros((len(x), len(x)), object)
        power = functools.cache(lambda r: r ** (2 + p) / (p * (1 + p) * (2 + p)))
        for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
            kernel[i, j] = kernel[j, i] = power(abs(x[i] - x[j]))
        for _ in range(2):
            bent = np.zeros_like(kernel)
            for a, b in cells:
                slope = (kernel[b] - kernel[a]) / abs(x[b] - x[a])
                bent[a], bent[b] = bent[a] + slope, bent[b] - slope
            kernel = bent[interior(cells)].T
    return kernel.astype(float) * math.gamma(s + 0.5) / (2 ** (1 - 2 * s) * math.pi**0.5 * math.gamma(1 - s))


@pytest.mark.parametrize("s", [0.03, 0.5, 0.5 + 1e-9, 0.97])
@pytest.mark.parametrize("name", INTERVALS)
def test_every_energy_on_intervals(name, s):
    points, cells = INTERVALS[name]
    order = np.random.default_rng(1).permutation(len(points))
    points, cells = points[order], np.argsort(order)[cells]
    assert energy_error(stiffness(points, cells, s), interval_stiffness(points, cells, s)) < 1e-6


@pytest.mark.parametrize(
    ("dimension", "count", "s", "tol"),
    [(2, 12, 0.02, 1e-5), (2, 12, 0.5, 1e-8), (2, 12, 0.98, 1e-5), (3, 3, 0.5, 1e-4)],
)
def test_a_function_keeps_its_energy_on_a_finer_mesh(dimension, count, s, tol):
    """What touches on the coarse mesh is close or far on the fine one, so every formula meets another."""
    coarse, fine = cube(dimension, count), cube(dimension, 2 * count)
    offsets = (fine[0][interior(fine[1]), None] - coarse[0][interior(coarse[1])]) * count / 2
    hats = (1 - offsets.max(axis=2).clip(0) + offsets.min(axis=2).clip(max=0)).clip(0)
    restricted = hats.T @ stiffness(*fine, s, tol=tol) @ hats
    assert energy_error(restricted, stiffness(*coarse, s, tol=tol)) < tol


@pytest.mark.parametrize("s", [0.05, 0.9])
@pytest.mark.parametrize("tol", [1e-3, None, 1e-8])
def test_tol_holds_on_a_graded_mesh_with_a_hole(s, tol):
    mesh = without(grid(graded(18, 2), graded(18, 2)), lambda x: abs(x).max(axis=1) < 0.3)
    assert energy_error(stiffness(*mesh, s, tol=tol), stiffness(*mesh, s, tol=1e-9)) < (tol or 1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_two_distant_hats_by_brute_force(dimension):
    s, (points, cells), shift = 0.3, cube(dimension, 2), np.array([4.0, 1.0, 0.5])[:dimension]
    t, w = np.polynomial.legendre.leggauss(6)
    u = np.stack(np.meshgrid(*[(t + 1) / 2] * dimension), axis=-1).reshape(-1, dimension)
    weights = np.prod(np.meshgrid(*[w / 2] * dimension), axis=0).ravel() * (
        u ** np.arange(dimension)[::-1]
    ).prod(1)
    barycentric = -np.diff(u.cumprod(axis=1), prepend=1, append=0)
    x = (barycentric @ points[cells]).reshape(-1, dimension)
    masses = ((barycentric @ (cells == len(points) // 2).T).T * weights).ravel()
    x, masses = x[masses > 0], masses[masses > 0]
    kernel = sum((x[:, None, k] - x[:, k] - shift[k]) ** 2 for k in range(dimension)) ** (-dimension / 2 - s)
    constant = 4**s * s * math.gamma(dimension / 2 + s) / (math.pi ** (dimension / 2) * math.gamma(1 - s))
    matrix = stiffness(*joined((points, cells), (points + shift, cells)), s, tol=1e-9)
    assert matrix[0, 1] == pytest.approx(-constant * masses @ kernel @ masses, rel=1e-6)


@pytest.mark.parametrize(("dimension", "count"), [(1, 200), (2, 14), (3, 3)])
def test_the_limits_are_the_mass_matrix_and_the_laplacian(dimension, count):
    mesh = cube(dimension, count, shake=0.15)
    for s, limit in zip((1e-9, 1 - 1e-9), local_matrices(*mesh), strict=True):
        assert energy_error(stiffness(*mesh, s), limit) < (1e-6, 1e-5, 1e-4)[dimension - 1]


@pytest.mark.parametrize(("n", "s"), [(n, s) for n, values in FIRST_EIGENVALUES.items() for s in values])
def test_the_first_eigenvalue_is_approached_from_above(n, s):
    excesses = []
    for count in {1: (128, 256), 2: (10, 20), 3: (3, 6)}[n]:
        mesh = ball(n, count)
        lowest = linalg.eigvalsh(stiffness(*mesh, s), local_matrices(*mesh)[0], subset_by_index=[0, 0])[0]
        excesses.append(lowest / FIRST_EIGENVALUES[n][s] - 1)
    assert 0 < excesses[1] < min(0.55 * excesses[0], {1: 0.002, 2: 0.02, 3: 0.15}[n])


@pytest.mark.parametrize(
    ("n", "counts", "highest"), [(1, (256, 512), 0.52), (2, (12, 24), 0.6), (3, (4, 6), 0.9)]
)
def test_poisson_converges_at_the_rate_one_half(n, counts, highest):
    """On coarse meshes of a ball the missing volume, which falls faster, adds to the rate."""
    integrals = [fractional_poisson.solve(space(*ball(n, count)), 0.4)[0] for count in counts]
    errors = np.sqrt(1 - np.array(integrals) / fractional_poisson.exact_integral(n, 0.4))
    assert 0.48 < -np.polyfit(np.log(counts), np.log(errors), 1)[0] < highest


def test_the_poisson_demo(tmp_path):
    fractional_poisson.main(["--output", str(tmp_path), "--levels", "3"])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["uniform"]["rate"] == pytest.approx(0.5, abs=0.05)
    assert summary["graded"]["rate"] == pytest.approx(1.0, abs=0.05)
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("dimension", "s"), [(3, 0.03), (3, 0.5), (3, 0.9), (2, 0.5), (2, 0.9)])
def test_single_precision_spends_little_of_the_tolerance(dimension, s, monkeypatch):
    mesh, allowed = (ball(3, 5), 5e-6) if dimension == 3 else (cube(2, 30, shake=0.25), 2e-6)
    mixed = stiffness(*mesh, s)
    monkeypatch.setattr("dolfhjb.fractional.near.blocks.in_single_precision", lambda *_: None)
    assert 0 < energy_error(mixed, stiffness(*mesh, s)) < allowed
