"""The optimal law of a sampled linear plant with noisy readings, and runs under given noise. No dolfhjb."""

import numpy as np
import scipy.linalg


class Lqg:
    """Each step adds noise of the deviation ``disturbance`` to every entry.

    It is clipped to the problem's box.
    """

    def __init__(self, problem, readings, noise, disturbance, start=None):
        self.problem, self.readings, self.noise, self.disturbance = problem, readings, noise, disturbance
        self.a, self.b = np.hsplit(problem.transition, [problem.size])
        sensed = noise**2 * np.eye(len(readings))
        self.prior = scipy.linalg.solve_discrete_are(
            self.a.T, readings.T, disturbance**2 * np.eye(problem.size), sensed
        )
        self.gain = np.linalg.solve(readings @ self.prior @ readings.T + sensed, readings @ self.prior).T
        self.predicted = np.zeros(problem.size) if start is None else start

    def __call__(self, readings, t):
        estimate = self.predicted + self.gain @ (readings - self.readings @ self.predicted)
        u = self.problem.clipped_lqr(estimate)
        self.predicted = self.a @ estimate + self.b @ u
        return u

    def least_rate(self):
        """The mean cost for each unit of time, without bounds or a discount."""
        problem, posterior = self.problem, self.prior - self.gain @ self.readings @ self.prior
        hessian = problem.weight[problem.size :, problem.size :] + self.b.T @ problem.riccati @ self.b
        misled = np.trace(problem.gain.T @ hessian @ problem.gain @ posterior)
        return (self.disturbance**2 * np.trace(problem.riccati) + misled) / problem.dt

    def rate(self, law, steps, seed=0, missing=0.0):
        """That of any law, over the last nine tenths of a run from rest.

        ``missing`` is a share of the readings.
        """
        random, problem, y, costs = np.random.default_rng(seed), self.problem, np.zeros(self.problem.size), []
        for k in range(steps):
            readings = self.readings @ y + self.noise * random.standard_normal(len(self.readings))
            readings[random.random(len(readings)) < missing] = np.nan
            x = np.append(y, law(readings, k * problem.dt))
            costs.append(x @ problem.weight @ x)
            y = problem.transition @ x + self.disturbance * random.standard_normal(len(y))
        return np.mean(costs[steps // 10 :]) / problem.dt
