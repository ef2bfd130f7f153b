"""Random linear plants y' = A y + B u with a cost y' Q y, in units in which everything is of order one."""

from typing import NamedTuple

import numpy as np
import scipy.linalg


class Plant(NamedTuple):
    """``shapes`` are typical states, one a row. The state is ``fields`` blocks of one length."""

    name: str
    a: np.ndarray
    b: np.ndarray
    q: np.ndarray
    shapes: np.ndarray
    dt: float
    fields: int = 1


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def nodes(n):
    return np.arange(1, n + 1) / (n + 1)


def laplacian(n):
    return (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * (n + 1) ** 2


def upwind(n):
    """-d/dx, with nothing flowing in on the left."""
    return (np.eye(n, k=-1) - np.eye(n)) * (n + 1)


def bumps(rng, n, count, low=0.1, high=0.9):
    """Gaussians, one a column, each with its centre in its own part of (low, high)."""
    centres = low + (high - low) * (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count
    widths = np.maximum(rng.uniform(0.04, 0.12, count), 0.7 / n)
    return np.exp(-(((nodes(n)[:, None] - centres) / widths) ** 2))


def sines(n):
    modes = np.arange(1, min(n, 4) + 1)[:, None]
    return np.sin(np.pi * modes * nodes(n)) / modes


def window(n, low, high):
    """The squared L2 norm on (low, high)."""
    return np.diag((nodes(n) > low) & (nodes(n) < high)) / n


def convection(rng, size, count):
    """Convection with a pocket of growth: stable, but what passes through grows up to 200-fold."""
    viscosity, growth = log_uniform(rng, 0.002, 0.02), rng.uniform(5, 14)
    pocket = np.exp(-(((nodes(size) - 0.5) / 0.2) ** 2))
    a = upwind(size) + viscosity * laplacian(size) + np.diag(growth * pocket)
    q = window(size, rng.choice([0.0, 0.7]), 1.0)
    return Plant("convection", a, bumps(rng, size, count, 0.2, 0.6), q, bumps(rng, size, 4, 0, 0.4).T, 0.03)


def lift_up(rng, size, count):
    """Shear: a slowly decaying field feeds another, which grows by the order of the Reynolds number."""
    n, reynolds = size // 2, log_uniform(rng, 15, 80)
    a = np.kron(np.eye(2), laplacian(n) / reynolds) + np.kron([[0, 0], [rng.uniform(3, 10), 0]], np.eye(n))
    b, shapes = np.kron([[1], [0]], bumps(rng, n, count)), np.kron(np.diag([1, 0.5]), sines(n))
    return Plant("lift-up", a, b, np.eye(2 * n) / n, shapes, 0.15, 2)


def second_order(rng, name, stiffness, forces, damped, masses=1.0):
    """M x'' + C x' + K x = forces u with Rayleigh damping, in the time in which the lowest frequency is 1."""
    n = len(stiffness)
    mass, eye, zero = np.diag(masses * np.ones(n)), np.eye(n), np.zeros((n, n))
    squares, modes = scipy.linalg.eigh(stiffness, mass)
    stiffness, modes = stiffness / squares[0], modes[:, :4].T * np.sqrt(n * squares[0] / squares[:4, None])
    damping = damped * (log_uniform(rng, 0.003, 0.05) * mass + log_uniform(rng, 3e-4, 5e-3) * stiffness)
    a = np.block([[zero, eye], [-np.linalg.solve(mass, np.hstack([stiffness, damping]))]])
    costs = {
        "energy": scipy.linalg.block_diag(stiffness, mass) / n,
        "displacement": scipy.linalg.block_diag(eye, zero) / n,
        "local": scipy.linalg.block_diag(window(n, 0.55, 0.85) if n > 3 else np.diag(eye[-1]), zero),
    }
    cost = rng.choice(list(costs))
    b = np.kron([[0], [1]], np.linalg.solve(mass, forces))
    name = f"{'damped' if damped else 'undamped'} {name}, {cost}"
    return Plant(name, a, b, costs[cost], np.kron(np.diag([1, 0.5]), modes), rng.uniform(0.1, 0.25), 2)


def chain(rng, size, count):
    """Unequal masses and springs, fixed at one end."""
    n = size // 2
    stretch = np.eye(n) - np.eye(n, k=-1)
    stiffness = stretch.T @ np.diag(rng.uniform(0.7, 1.4, n)) @ stretch
    pushed = [n - 1, *rng.permutation(n - 1)][:count]
    return second_order(
        rng, "chain", stiffness, np.eye(n)[:, pushed], rng.random() < 0.6, rng.uniform(1, 2, n)
    )


def string(rng, size, count):
    return second_order(
        rng, "string", -laplacian(size // 2), bumps(rng, size // 2, count), rng.random() < 0.5
    )


def beam(rng, size, count):
    """Euler-Bernoulli, simply supported."""
    stiffness = laplacian(size // 2) @ laplacian(size // 2)
    return second_order(rng, "beam", stiffness, bumps(rng, size // 2, count), rng.random() < 0.6)


def reaction(rng, size, count):
    """Reaction-diffusion with one or two modes that grow."""
    viscosity = rng.uniform(0.02, 0.06)
    growth = viscosity * np.pi**2 * (rng.uniform(2, 3.5) if count == 1 else rng.uniform(2, 7))
    a = viscosity * laplacian(size) + growth * np.eye(size)
    return Plant("reaction", a, bumps(rng, size, count), np.eye(size) / size, sines(size), 0.08)


def flutter(rng, size, count):
    """An oscillation that grows, as in the linear Ginzburg-Landau equation."""
    n, growth, frequency = size // 2, rng.uniform(0.1, 0.35), rng.uniform(1, 3)
    diffusion = 0.04 * laplacian(n)
    diffusion += (growth - np.linalg.eigvalsh(diffusion)[-1]) * np.eye(n)
    a = np.kron(np.eye(2), diffusion) + np.kron([[0, frequency], [-frequency, 0]], np.eye(n))
    b = np.kron([[0], [1]], bumps(rng, n, count))
    return Plant("flutter", a, b, np.eye(2 * n) / n, np.kron(np.eye(2), sines(n)), 0.1, 2)


def channel(rng, size, count):
    """Pure transport: the controls act upstream of where the cost is taken, and so with a delay."""
    a = rng.uniform(0.6, 1.2, (size, 1)) * upwind(size)
    shapes = bumps(rng, size, 4, 0.05, 0.5).T
    return Plant("channel", a, bumps(rng, size, count, 0.2, 0.6), window(size, 0.65, 1.0), shapes, 0.025)


def recycle(rng, size, count):
    """Transport in a loop, which returns most of what flows out."""
    a = upwind(size)
    a[0, -1] = rng.uniform(0.7, 0.97) * (size + 1)
    q = window(size, rng.choice([0.0, 0.6]), 1.0)
    return Plant("recycle", a, bumps(rng, size, count), q, bumps(rng, size, 4).T, 0.05)


def cascade(rng, size, count):
    """Two or three diffusing species. The controls feed the first, and the cost is mostly on the last."""
    fields = int(rng.integers(2, 4))
    n, first = size // fields, np.eye(fields, 1)
    rates = np.diag(rng.uniform(1, 3, fields - 1), -1) - np.diag(rng.uniform(0.1, 0.6, fields))
    rates += np.diag(rng.uniform(-0.5, 0, fields - 1), 1)
    a = np.kron(np.diag(log_uniform(rng, 0.005, 0.1, fields)), laplacian(n)) + np.kron(rates, np.eye(n))
    q = np.kron(np.diag([*np.full(fields - 1, rng.choice([0, 0.01])), 1]), np.eye(n) / n)
    shapes = np.kron(np.eye(fields), sines(n))
    return Plant("cascade", a, np.kron(first, bumps(rng, n, count)), q, shapes, 0.1, fields)


def thermoelastic(rng, size, count):
    """A string that is damped by its temperature alone, and is driven by heating."""
    n, coupling = size // 3, rng.uniform(0.3, 0.8)
    eye, zero, stiffness = np.eye(n), np.zeros((n, n)), -laplacian(n) / np.pi**2
    a = np.block(
        [[zero, eye, zero], [-stiffness, zero, coupling * eye], [zero, -coupling * eye, -0.3 * stiffness]]
    )
    b, q = np.kron([[0], [0], [1]], bumps(rng, n, count)), np.kron(np.diag([1, 0.1, 0.01]), eye / n)
    return Plant("thermoelastic", a, b, q, np.kron(np.diag([1, 0.5, 0.5]), sines(n)[:2]), 0.2, 3)


def dense(rng, size, count):
    """A Gaussian matrix, shifted to near the edge of stability, with a cost of random rank."""
    a = rng.standard_normal((size, size)) / np.sqrt(size)
    a -= (np.linalg.eigvals(a).real.max() + rng.uniform(-0.1, 0.3)) * np.eye(size)
    observed = rng.standard_normal((rng.integers(1, size + 1), size))
    b, shapes = rng.standard_normal((size, count)), rng.standard_normal((4, size))
    return Plant("Gaussian", a, b, observed.T @ observed / observed.size, shapes, 0.15)
