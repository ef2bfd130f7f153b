"""Exact answers to linear-quadratic problems with held controls in a box. It uses nothing of dolfhjb.

The problem is to minimise the integral of exp(-discount t) (y' Q y + u' R u), where y' = A y + B u.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

MAX_STEPS = 20_000
_NEGLIGIBLE = 1e-9  # the share of the cost that may be left where an endless run is cut
_SLACK = 1e-7  # how far a control may be beyond its bound, relative to its range


class NoOptimum(ArithmeticError):
    """The cost is infinite, or the start is too near to those for which it is."""


class Run(NamedTuple):
    """States (n + 1, d), controls (n, m), and the cost from each state on, discounted to time zero."""

    y: np.ndarray
    u: np.ndarray
    to_go: np.ndarray

    @property
    def cost(self):
        return float(self.to_go[0])


def van_loan(a, b, q, r, dt, discount):
    """The step y+ = transition x and its cost x' weight x, for x = (y, u), by Van Loan's exponential.

    With F = [[A, B], [0, 0]] - discount / 2, the weight is the integral of exp(F' t) diag(Q, R) exp(F t).
    Van Loan's matrix holds -F', whose exponential overflows for a stiff model. So it serves a short step,
    which is then doubled: W(2 h) = W(h) + exp(F' h) W(h) exp(F h).
    """
    d, size = len(a), sum(b.shape)
    f = np.vstack([np.hstack([a, b]), np.zeros((size - d, size))]) - discount / 2 * np.eye(size)
    f, (scales, _) = scipy.linalg.matrix_balance(f, permute=False, separate=True)
    density = scipy.linalg.block_diag(q, r) * np.outer(scales, scales)
    unit = np.abs(density).max()
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(f, 1) * dt, 1.0))))
    h = dt / 2**doublings
    whole = scipy.linalg.expm(np.block([[-h * f.T, density / unit], [0 * f, h * f]]))
    step = whole[size:, size:]
    weight = h * unit * step.T @ whole[:size, size:]
    for _ in range(doublings):
        weight, step = weight + step.T @ weight @ step, step @ step
    transition = np.exp(discount * dt / 2) * (scales[:, None] * step / scales)[:d]
    return transition, (weight + weight.T) / 2 / np.outer(scales, scales)


def riccati_by_doubling(a, b, weight):
    """P with y' P y = min over u of x' weight x + (A y + B u)' P (A y + B u), for x = (y, u).

    Each pass of the doubling algorithm doubles the horizon. Unlike the Schur method, it needs no gap between
    the eigenvalues and the unit circle, which an undamped model lacks.
    """
    d = len(a)
    cross, inverse = weight[:d, d:], np.linalg.inv(weight[d:, d:])
    a, g, p = a - b @ inverse @ cross.T, b @ inverse @ b.T, weight[:d, :d] - cross @ inverse @ cross.T
    for _ in range(40):
        by_a, by_g = np.hsplit(np.linalg.solve(np.eye(d) + g @ p, np.hstack([a, g])), 2)
        a, g, added = a @ by_a, g + a @ by_g @ a.T, a.T @ p @ by_a
        p = p + (added + added.T) / 2
        if (np.abs(np.diag(added)) <= 1e-13 * np.abs(np.diag(p))).all():
            return p
    raise NoOptimum("The Riccati equation has no solution.")


def least_distance(rows, bounds):
    """The shortest w with rows w >= bounds, by Lawson and Hanson's reduction to nonnegative least squares."""
    matrix = np.vstack([rows.T, bounds]) / np.linalg.norm(rows, axis=1)
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    residual = matrix @ scipy.optimize.nnls(matrix, target, maxiter=30 * len(rows))[0] - target
    if residual[-1] > -1e-7:  # it equals -1 / (1 + |w|^2)
        raise NoOptimum("No controls in the box bring this start to rest.")
    return -residual[:-1] / residual[-1]


class SampledProblem:
    """The problem as seen every ``dt``. ``riccati`` is P in the value y' P y without bounds.

    The cost is only ever summed forward along a run, or as a sum of squares about the Riccati feedback,
    which keeps it well conditioned for unstable models.
    """

    def __init__(self, a, b, q, r, *, dt, discount=0.0, lower=-np.inf, upper=np.inf):
        a, b, q, r = (np.array(matrix, float, ndmin=2) for matrix in (a, b, q, r))
        self.size, count = b.shape
        self.dt, self.decay = dt, np.exp(-discount * dt)
        self.lower, self.upper = np.full(count, lower, float), np.full(count, upper, float)
        self.transition, self.weight = van_loan(a, b, q, r, dt, discount)
        self._a, self._b = np.hsplit(np.sqrt(self.decay) * self.transition, [self.size])
        self.riccati = riccati_by_doubling(self._a, self._b, self.weight)
        self.gain, self._root, _ = self._bellman(self.riccati)

    def clipped_lqr(self, y, t=0.0):
        return np.clip(self.gain @ y, self.lower, self.upper)

    def cost(self, start, controls, terminal=False):
        """The cost of these controls, (n, m), with or without the Riccati value after them."""
        return self._run(start, lambda k, y: controls[k], len(controls), terminal).cost

    def closed_loop(self, law, start, steps, terminal=True):
        """The run under ``law(y, t)``. One that blows up is cut there, and costs infinity."""
        return self._run(start, lambda k, y: law(y, k * self.dt), steps, terminal)

    def optimum(self, start, steps=None, terminal=True):
        """The optimal run over ``steps``, with or without the Riccati value after them. By default, for ever.

        With u_k = K_k y_k + L_k w_k about the Riccati feedback, the cost is y' P y + |w|^2, and the bounds
        are linear in w. They join this least distance problem once they are broken, until none is.
        """
        terminal = terminal or steps is None
        feedback, value = self._feedback(steps or MAX_STEPS, terminal)
        unit, count = np.sqrt(start @ value @ start), len(self.lower)
        w, rows, bounds = np.zeros((0, count)), np.zeros((0, 0)), np.zeros(0)
        slack = _SLACK * np.nan_to_num(self.upper - self.lower, posinf=0.0)

        def control(k, y):
            gain, root = feedback[k]
            return gain @ y + (unit * root @ w[k] / self.decay ** (k / 2) if k < len(w) else 0.0)

        for _ in range(100):
            # An endless run is long, so it is taken only once its first part keeps the bounds.
            for length in [steps] if steps else [min(len(w) + 100, MAX_STEPS), None]:
                run = self._run(start, control, length, terminal, least=len(w))
                excess = np.stack([self.lower - run.u, run.u - self.upper], axis=1)
                at, side, which = np.nonzero(excess > slack)
                if len(at):
                    break
            else:
                return run
            new = (1 - 2 * side)[:, None] * self._sensitivities(feedback, at, which, max(len(w), at[-1] + 1))
            missing = excess[at, side, which] * self.decay ** (at / 2) / unit
            bounds = np.append(bounds, missing + new[:, : w.size] @ w.ravel())
            rows = np.vstack([np.pad(rows, ((0, 0), (0, new.shape[1] - w.size))), new])
            w = least_distance(rows, bounds).reshape(-1, count)
        raise NoOptimum("The bounds go on binding.")

    def _bellman(self, value):
        """The gain K, a matrix L with L' S L = 1 for the Hessian S in u, and the value a step earlier."""
        d, step = self.size, np.hstack([self._a, self._b])
        whole = self.weight + step.T @ value @ step
        root = np.linalg.inv(np.linalg.cholesky(whole[d:, d:])).T
        gain = -root @ root.T @ whole[d:, :d]
        earlier = whole[:d, :d] + whole[:d, d:] @ gain
        return gain, root, (earlier + earlier.T) / 2

    def _feedback(self, steps, terminal):
        if terminal:
            return [(self.gain, self._root)] * steps, self.riccati
        feedback, value = [], 0 * self.riccati
        for _ in range(steps):
            gain, root, value = self._bellman(value)
            feedback.append((gain, root))
        return feedback[::-1], value

    def _sensitivities(self, feedback, at, which, steps):
        """The derivatives by w of the discounted controls ``which`` at the sorted steps ``at``."""
        count = len(self.lower)
        rows, costates = np.zeros((len(at), steps, count)), np.zeros((len(at), self.size))
        for k in range(at[-1], -1, -1):
            (gain, root), later = feedback[k], slice(np.searchsorted(at, k), None)
            by_u = costates[later] @ self._b + (at[later, None] == k) * np.eye(count)[which[later]]
            rows[later, k], costates[later] = by_u @ root, costates[later] @ self._a + by_u @ gain
        return rows.reshape(len(at), -1)

    def _run(self, start, control, steps, terminal, least=0):
        """Without ``steps``, it takes ``least`` and goes on until the cost that is left is negligible."""
        y, u, costs, total = [np.asarray(start, float)], [], [], 0.0
        for k in range(steps or MAX_STEPS):
            u.append(np.ravel(control(k, y[-1])))
            x = np.concatenate([y[-1], u[-1]])
            y.append(self.transition @ x)
            costs.append(self.decay**k * (x @ self.weight @ x))
            total += costs[-1]
            if not np.abs(y[-1]).max() < 1e50:
                return Run(np.array(y), np.array(u), np.full(len(y), np.inf))
            left = self.decay ** (k + 1) * (y[-1] @ self.riccati @ y[-1]) if terminal else 0.0
            if steps is None and k >= least and left <= _NEGLIGIBLE * total:
                break
        return Run(np.array(y), np.array(u), np.cumsum([left, *costs[::-1]])[::-1])
