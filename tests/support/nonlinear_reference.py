"""How far a law is from the optimum of a nonlinear problem. Nothing here uses dolfhjb.

The optimum is the least that IPOPT finds from several guesses: constant controls across the box, random
controls, and the policy of dynamic programming where the plant has a ``region``.
"""

import json
from functools import cached_property

import numpy as np
from grid_policy import GridPolicy
from shooting import HeldSteps, MultipleShooting

#: Runge-Kutta steps in each dt. A closed loop gets more, as a poor law may reach faster dynamics.
SUBSTEPS = 3
CLOSED_LOOP_SUBSTEPS = 12
#: A random guess holds each of its controls for so many steps.
RANDOM_HOLD = 12


class Reference:
    """The judge of one ``Plant``, from the given states. All is in the plant's units.

    The other arguments serve to check the reference itself, by more work.
    """

    def __init__(self, plant, states, *, substeps=SUBSTEPS, stretch=1.0, random_guesses=1):
        self.plant = plant
        self.states = states
        self.steps = HeldSteps(plant, substeps)
        self.count = round(plant.reference_horizon * (1.0 if plant.finite else stretch) / plant.dt)
        self._random_guesses = random_guesses

    def optima(self, cache=None):
        """The optimal cost from each state. The file ``cache`` keeps them until the plant changes."""
        fingerprint = self._fingerprint()
        if cache is not None and cache.exists():
            saved = json.loads(cache.read_text())
            is_alike = len(saved["fingerprint"]) == len(fingerprint)
            if is_alike and np.allclose(saved["fingerprint"], fingerprint, rtol=1e-9, atol=1e-12):
                return np.array(saved["optima"])
        optima = [self.least_cost(state) for state in self.states]
        if cache is not None:
            cache.parent.mkdir(parents=True, exist_ok=True)
            cache.write_text(json.dumps({"optima": optima, "fingerprint": fingerprint}))
        return np.array(optima)

    def gaps(self, law, optima):
        """How much more the law costs than the optimum from each state, as a share of the optimum."""
        costs = np.array([self.cost_of(law, state) for state in self.states])
        return (costs - optima) / np.abs(optima)

    def cost_of(self, law, start):
        """A law that ends at the horizon before its cost does is followed by the optimal controls."""
        if not self.plant.has_limited_law:
            return self._fine_steps.run(law, start, self.count)[2]
        count = round(self.plant.horizon / self.plant.dt)
        states, controls, cost = self._fine_steps.run(law, start, count)
        if not np.isfinite(cost):
            return cost
        rest, _ = self._shooting.optimum(states[-1:], controls[-1:], first_step=count)
        if not np.isfinite(rest):
            rest = self.least_cost(states[-1], first_step=count)
        return cost + self.steps.discounts(count)[-1] * rest

    def least_cost(self, start, first_step=0):
        least = min(self.local_optima(start, first_step))
        if not np.isfinite(least):
            raise RuntimeError(f"No optimum was found from {start}.")
        return least

    def local_optima(self, start, first_step=0):
        """The cost that IPOPT reaches from each guess."""
        guesses = self._guesses(start, first_step)
        return [self._shooting.optimum(states, controls, first_step)[0] for states, controls in guesses]

    def _guesses(self, start, first_step):
        lower, upper = np.transpose(self.plant.bounds)
        yield [start], [np.clip(0.0, lower, upper)]
        for law in self._guessed_laws(lower, upper):
            states, controls, _ = self.steps.run(law, start, self.count, first_step)
            # An unstable plant runs away under a guess. IPOPT then does better from the beginning alone.
            is_far = np.abs(states).max(axis=1) > 3 * (1 + np.abs(self.plant.starts).max())
            length = is_far.argmax() // 2 + 1 if is_far.any() else len(states)
            if len(controls):
                yield states[:length], controls[:length]

    def _guessed_laws(self, lower, upper):
        for share in (0.1, 0.5, 0.9):
            yield lambda y, t, share=share: lower + share * (upper - lower)
        random = np.random.default_rng(0)
        hold = RANDOM_HOLD * self.plant.dt
        for _ in range(self._random_guesses):
            table = random.uniform(lower, upper, (self.count, len(lower)))
            yield lambda y, t, table=table: table[int(t / hold) % len(table)]
        if self.plant.region:
            yield self._grid_policy

    def _fingerprint(self):
        """Numbers that change when the problem does."""
        signals = self.steps.signals(0, self.count)
        control = np.array(self.plant.bounds) @ [0.3, 0.7]
        ends, costs = self.steps.step(self.states.T, control, np.full(len(signals), 0.5))
        parts = [
            [self.count, float(self.steps.terminal_cost(self.states[0]))],
            [signals.sum(axis=0) @ np.arange(self.count)],
            self.states,
            self.plant.bounds,
            ends.full(),
            costs.full(),
        ]
        return np.concatenate([np.ravel(part) for part in parts]).tolist()

    @cached_property
    def _shooting(self):
        return MultipleShooting(self.steps, self.count)

    @cached_property
    def _fine_steps(self):
        return HeldSteps(self.plant, CLOSED_LOOP_SUBSTEPS)

    @cached_property
    def _grid_policy(self):
        return GridPolicy(self.steps)
