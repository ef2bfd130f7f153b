"""Small control problems with known answers. They need no dolfinx."""

import numpy as np
import scipy.linalg

import dolfhjb


class Linear(dolfhjb.ControlledModel):
    """y' = A y + B u, with running cost |y|^2 / 2 + weight |u|^2 / 2."""

    def __init__(
        self, a=((0.3, 1.0), (-1.0, -0.2)), b=((0.0,), (1.0,)), bound=50.0, discount=0.0, weight=0.5
    ):
        self.a, self.b, self.weight = np.array(a), np.array(b), weight
        self.controls, self.discount = dolfhjb.Box(-np.full(self.b.shape[1], bound), bound), discount

    def rhs(self, y, u, t):
        return y @ self.a.T + u @ self.b.T

    def running_cost(self, y, u, t):
        return ((y**2).sum(axis=1) + self.weight * (u**2).sum(axis=1)) / 2

    def riccati(self):
        """P in V = y' P y / 2, where the bounds do not bind."""
        size, count = self.b.shape
        shifted = self.a - self.discount / 2 * np.eye(size)
        return scipy.linalg.solve_continuous_are(shifted, self.b, np.eye(size), self.weight * np.eye(count))


class Tracking(dolfhjb.ControlledModel):
    """y' = -y + u follows sin(2 t) as far as |u| <= 1.5 allows."""

    controls = dolfhjb.Box(-1.5, 1.5)
    discount = 1.0
    time_dependent = True

    def rhs(self, y, u, t):
        return u - y

    def running_cost(self, y, u, t):
        return (y[:, 0] - np.sin(2 * t)) ** 2 + 0.05 * u[:, 0] ** 2


class PeriodicTracking(Tracking):
    period = np.pi


class ClosedForm(dolfhjb.ControlledModel):
    """V = x1^2 / 2 + x2^2. The problem is taken from github.com/ehringts/RKHS-PI."""

    controls = dolfhjb.Box(-10.0, 10.0)
    discount = 0.0

    def rhs(self, y, u, t):
        x1, x2 = y.T
        return np.column_stack([x2 - x1, -(x1 + x2) / 2 + x2 * np.sin(x1) ** 2 / 2 + np.sin(x1) * u[:, 0]])

    def running_cost(self, y, u, t):
        return (y**2).sum(axis=1) + u[:, 0] ** 2


class ChebyshevBurgers(dolfhjb.ControlledModel):
    """Burgers' equation with reaction on Chebyshev nodes, as in github.com/Tenavi/HJB_NN. It is stiff."""

    controls = dolfhjb.Box(-100.0, 100.0)
    discount = 0.0

    def __init__(self, size=30):
        n = size + 1
        angles = np.pi * np.arange(n + 1) / n
        x, signs = np.cos(angles), np.r_[2, np.ones(n - 1), 2] * (-1.0) ** np.arange(n + 1)
        derivative = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(n + 1))
        derivative -= np.diag(derivative.sum(axis=1))
        self.x = x[1:-1]
        self.first = derivative[1:-1, 1:-1]
        self.second = (derivative @ derivative)[1:-1, 1:-1]
        self.actuator = (self.x > -0.5) & (self.x < -0.2)
        k = np.arange(1, n // 2 + 1)
        self.weights = 2 / n * (1 - np.cos(2 * np.outer(angles[1:-1], k)) @ (2 / (4 * k**2 - 1)))

    def rhs(self, y, u, t):
        return (
            y**2 / 2 @ self.first.T + 0.2 * y @ self.second.T + 1.5 * y * np.exp(-0.1 * y) + u * self.actuator
        )

    def running_cost(self, y, u, t):
        return (y**2 @ self.weights + 0.1 * u[:, 0] ** 2) / 2


def heat(size, **options):
    """An unstable reaction-diffusion equation by finite differences, and its nodes."""
    x = np.linspace(0, 1, size + 2)[1:-1]
    laplacian = (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) * (size + 1) ** 2
    return Linear(0.2 * laplacian + 2.5 * np.eye(size), np.exp(-50 * (x[:, None] - 0.3) ** 2), **options), x
