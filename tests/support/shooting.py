"""Optimal held controls by shooting, with CasADi. Nothing here uses dolfhjb."""

import casadi
import numpy as np
import scipy.optimize

#: Signals are read this share of a substep inside it, so that a jump at its end does not leak in.
INSIDE = 1e-7
IPOPT_OPTIONS = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-9,
    "ipopt.max_iter": 100,
    "ipopt.mu_init": 1e-4,  # A larger barrier would pull each guess out of its basin.
    "print_time": False,
    "show_eval_warnings": False,
}


class HeldSteps:
    """Steps of a ``Plant`` under held controls, each made of several classical Runge-Kutta steps."""

    def __init__(self, plant, substeps):
        self.plant = plant
        self.substeps = substeps
        self.size = plant.starts.shape[1]
        #: (state, control, signal at the stages) -> the next state, and the cost discounted to the first.
        self.step = self._step_function()

    def signals(self, first_step, count):
        """The signal at the beginning, the middle and the end of each substep. A column is a step."""
        stages = (np.arange(self.substeps)[:, None] + [INSIDE, 0.5, 1 - INSIDE]).ravel() / self.substeps
        times = self.plant.dt * (stages[:, None] + first_step + np.arange(count))
        if self.plant.signal is None:
            return np.zeros(times.shape)
        return self.plant.signal(times.ravel()).reshape(times.shape)

    def discounts(self, count):
        """The discount factors of so many steps, and then that of their end."""
        return np.exp(-self.plant.discount * self.plant.dt * np.arange(count + 1))

    def terminal_cost(self, state):
        if not self.plant.finite:
            return 0.0
        return self.plant.terminal_cost([state[index] for index in range(self.size)], casadi)

    def run(self, law, start, count, first_step=0):
        """The states, the controls and the cost of a closed loop. A loop that diverges ends early, at inf."""
        signals = self.signals(first_step, count)
        discounts = self.discounts(count)
        lower, upper = np.transpose(self.plant.bounds)
        states = [np.asarray(start, float)]
        controls = []
        total = 0.0
        for index in range(count):
            control = np.clip(law(states[-1], (first_step + index) * self.plant.dt), lower, upper)
            state, cost = self.step(states[-1], control, signals[:, index])
            state = state.full().ravel()
            if not np.abs(state).max() < 1e6:
                return np.array(states), np.array(controls), np.inf
            states.append(state)
            controls.append(control)
            total += discounts[index] * float(cost)
        total += discounts[-1] * float(self.terminal_cost(states[-1]))
        return np.array(states), np.array(controls), total

    def _step_function(self):
        start = casadi.SX.sym("y", self.size)
        control = casadi.SX.sym("u", len(self.plant.bounds))
        signals = casadi.SX.sym("w", 3 * self.substeps)
        h = self.plant.dt / self.substeps

        def slope(state_and_cost, signal, time):
            arguments = casadi.vertsplit(state_and_cost[:-1]), casadi.vertsplit(control), signal, casadi
            cost = np.exp(-self.plant.discount * time) * self.plant.cost(*arguments)
            return casadi.vertcat(*self.plant.rates(*arguments), cost)

        x = casadi.vertcat(start, 0)
        for index in range(self.substeps):
            first, middle, last = casadi.vertsplit(signals[3 * index : 3 * index + 3])
            k1 = slope(x, first, index * h)
            k2 = slope(x + h / 2 * k1, middle, (index + 0.5) * h)
            k3 = slope(x + h / 2 * k2, middle, (index + 0.5) * h)
            k4 = slope(x + h * k3, last, (index + 1) * h)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return casadi.Function("step", [start, control, signals], [x[:-1], x[-1]], {"cse": True})


class MultipleShooting:
    """IPOPT on the states and the controls of a fixed number of steps, from any start and any first step."""

    def __init__(self, steps, count):
        self.steps = steps
        self.count = count
        states = casadi.MX.sym("states", steps.size, count + 1)
        controls = casadi.MX.sym("controls", len(steps.plant.bounds), count)
        signals = casadi.MX.sym("signals", 3 * steps.substeps, count)
        ends, costs = steps.step.map(count)(states[:, :-1], controls, signals)
        discounts = steps.discounts(count)
        programme = {
            "x": casadi.veccat(states, controls),
            "p": casadi.vec(signals),
            "f": costs @ casadi.DM(discounts[:-1]) + discounts[-1] * steps.terminal_cost(states[:, -1]),
            "g": casadi.vec(ends - states[:, 1:]),
        }
        self._solver = casadi.nlpsol("shooting", "ipopt", programme, IPOPT_OPTIONS)

    def optimum(self, states, controls, first_step=0):
        """The cost and the controls of the local optimum near a guess. The cost is inf if none is found.

        The guess begins with the start. If it is too short, its last rows are repeated.
        """
        states = padded(states, self.count + 1)
        controls = padded(controls, self.count)
        lower, upper = np.transpose(self.steps.plant.bounds)
        free = np.full(states[1:].size, np.inf)
        result = self._solver(
            x0=np.concatenate([states.ravel(), controls.ravel()]),
            p=self.steps.signals(first_step, self.count).ravel(order="F"),
            lbx=np.concatenate([states[0], -free, np.tile(lower, self.count)]),
            ubx=np.concatenate([states[0], free, np.tile(upper, self.count)]),
            lbg=0,
            ubg=0,
        )
        cost = float(result["f"]) if self._solver.stats()["success"] else np.inf
        return cost, result["x"].full().ravel()[states.size :].reshape(controls.shape)


class SingleShooting:
    """L-BFGS-B on the controls alone. It is quicker for many states, but needs a nearly stable plant."""

    def __init__(self, steps, count):
        self.steps = steps
        self.count = count
        start = casadi.MX.sym("start", steps.size)
        controls = casadi.MX.sym("controls", len(steps.plant.bounds), count)
        signals = casadi.MX.sym("signals", 3 * steps.substeps, count)
        ends, costs = steps.step.mapaccum(count)(start, controls, signals)
        discounts = steps.discounts(count)
        cost = costs @ casadi.DM(discounts[:-1]) + discounts[-1] * steps.terminal_cost(ends[:, -1])
        self._cost = casadi.Function(
            "cost", [start, controls, signals], [cost, casadi.gradient(cost, controls)]
        )

    def optimum(self, states, controls, first_step=0):
        """As in ``MultipleShooting``. Of the states, only the first is used."""
        signals = self.steps.signals(first_step, self.count)
        # Late controls count for little. These scales give them all the same curvature.
        scales = np.sqrt(self.steps.discounts(self.count))[:-1, None]
        lower, upper = np.transpose(self.steps.plant.bounds)

        def cost_and_gradient(scaled):
            cost, gradient = self._cost(states[0], (scaled.reshape(self.count, -1) / scales).T, signals)
            return float(cost), (gradient.full().T / scales).ravel()

        result = scipy.optimize.minimize(
            cost_and_gradient,
            (padded(controls, self.count) * scales).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds((lower * scales).ravel(), (upper * scales).ravel()),
            options={"ftol": 1e-8, "gtol": 1e-6, "maxcor": 30},
        )
        return result.fun if result.success else np.inf, result.x.reshape(self.count, -1) / scales


def padded(rows, count):
    rows = np.asarray(rows)
    return rows[np.minimum(np.arange(count), len(rows) - 1)]
