"""The optimum of a small nonlinear problem by SciPy's minimiser. It uses nothing of dolfhjb."""

import numpy as np
import scipy.optimize


def condensed_optimum(rhs, cost, start, box, *, dt, steps, discount, substeps=4, terminal=None):
    """The least cost and its held controls (steps, m), with the states eliminated by Runge-Kutta's RK4.

    ``rhs(y, u)``, ``cost(y, u)`` and ``terminal(y)`` take batches. They must be analytic, since the gradient
    is taken by the complex step: f'(u) = Im f(u + i h) / h.
    """
    h, count = dt / substeps, len(box.lower)

    def slope(x, u, t):
        return np.column_stack([rhs(x[:, :-1], u), np.exp(-discount * t) * cost(x[:, :-1], u)])

    def objective(flat):
        controls = (flat + 1e-30j * np.eye(len(flat))).reshape(len(flat), steps, count)
        x = np.tile(np.append(start, 0j), (len(flat), 1))  # the last entry gathers the cost
        for k in range(steps * substeps):
            u, t = controls[:, k // substeps], k * h
            first = slope(x, u, t)
            second = slope(x + h / 2 * first, u, t + h / 2)
            third = slope(x + h / 2 * second, u, t + h / 2)
            x = x + h / 6 * (first + 2 * second + 2 * third + slope(x + h * third, u, t + h))
        total = x[:, -1] + (np.exp(-discount * dt * steps) * terminal(x[:, :-1]) if terminal else 0)
        return total[0].real, total.imag / 1e-30

    # Undoing the discount makes late controls matter to the minimiser as much as early ones.
    scale = np.repeat(np.exp(discount * dt * np.arange(steps) / 2), count)

    def scaled(v):
        value, gradient = objective(scale * v)
        return value, scale * gradient

    bounds = scipy.optimize.Bounds(np.tile(box.lower, steps) / scale, np.tile(box.upper, steps) / scale)
    result = scipy.optimize.minimize(
        scaled, 0 * scale, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-8}
    )
    assert result.success, result.message
    return result.fun, (scale * result.x).reshape(steps, count)
