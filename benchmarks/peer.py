#!/usr/bin/env python3
"""CasADi's open-loop solve and warm MPC step, beside dolfhjb's open-loop optimum and its controller's call.

It needs CasADi: pip install -e ".[benchmark]". CasADi solves the multiple shooting problem over
the horizon, with Runge-Kutta steps and exact Hessians, from the run under clipped LQR. Its MPC has no
terminal cost, and starts each step from the last solution, shifted. It looks as far ahead as it needs to come
within 1% of the optimum. All closed loops are run by dolfhjb.simulate, and a call's time is the mean over
one. Each of our times is that of a second run, after the kernels are loaded.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np

import dolfhjb

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("demos", "tests/support")]
import problems
import van_der_pol

OPTIONS = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes"}},
    "fatrop": {"fatrop": {"print_level": 0}, "structure_detection": "auto"},
}
WARM = {
    "ipopt": {
        "warm_start_init_point": "yes",
        "mu_init": 1e-6,
        "warm_start_bound_push": 1e-8,
        "warm_start_mult_bound_push": 1e-8,
    },
    "fatrop": {"mu_init": 1e-6},
}


class Case(NamedTuple):
    model: dolfhjb.ControlledModel
    start: np.ndarray
    dt: float
    horizon: float
    #: (y, u) -> y' and the running cost, in CasADi's symbols.
    equations: Callable
    #: The Runge-Kutta steps in each dt.
    substeps: int


def oscillator():
    def equations(y, u):
        force = casadi.vertcat(y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0] + 1.5 * u)
        return force, y[0] ** 2 / 4 + y[1] ** 2 / 2 + 2 * u**2

    start = np.array(van_der_pol.START)
    return Case(van_der_pol.VanDerPol(), start, van_der_pol.DT, van_der_pol.HORIZON, equations, 1)


def burgers():
    model = problems.ChebyshevBurgers(10)
    first, second, weights = map(casadi.DM, (model.first, model.second, model.weights))

    def equations(y, u):
        force = first @ y**2 / 2 + 0.2 * second @ y + 1.5 * y * casadi.exp(-0.1 * y)
        return force + casadi.DM(1.0 * model.actuator) * u, (casadi.dot(weights, y**2) + 0.1 * u**2) / 2

    # The diffusion's fastest rate is 144, so one Runge-Kutta step of 0.02 is unstable.
    return Case(model, np.random.default_rng(0).uniform(-2, 2, 10), 0.02, 8.0, equations, 2)


CASES = {"van_der_pol": oscillator, "burgers": burgers}


def runge_kutta(case):
    """(y, u) -> the state after dt, and the cost of getting there."""
    y, u = casadi.SX.sym("y", len(case.start)), casadi.SX.sym("u", len(case.model.controls))
    rates, h = casadi.Function("rates", [y, u], case.equations(y, u)), case.dt / case.substeps
    end, cost = y, 0
    for _ in range(case.substeps):
        base, force = end, 0
        for delay, weight in ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
            force, running = rates(base + delay * h * force, u)
            end, cost = end + weight * h * force, cost + weight * h * running
    return casadi.Function("step", [y, u], [end, cost])


class MultipleShooting:
    """The unknowns are y_0, u_0, y_1, ..., y_n, in the order from which fatrop finds the stages."""

    def __init__(self, case, name, span, warm=False):
        self.d, self.m, self.steps = len(case.start), len(case.model.controls), round(span / case.dt)
        d, box = self.d, case.model.controls
        x = casadi.MX.sym("x", self.steps * (d + self.m) + d)
        stages = casadi.reshape(x[:-d], d + self.m, self.steps)
        ends, costs = runge_kutta(case).map(self.steps)(stages[:d, :], stages[d:, :])
        gaps = casadi.vec(casadi.horzcat(stages[:d, 1:], x[-d:]) - ends)
        options = OPTIONS[name] | {"print_time": False, "equality": [True] * gaps.numel()}
        options[name] = options[name] | (WARM[name] if warm else {})
        self.solver = casadi.nlpsol("ocp", name, {"x": x, "f": casadi.sum2(costs), "g": gaps}, options)
        self.lower, self.upper = (
            self.packed(np.full((self.steps + 1, d), side * np.inf), np.tile(bound, (self.steps, 1)))
            for side, bound in ((-1, box.lower), (1, box.upper))
        )

    def packed(self, y, u):
        return np.append(np.hstack([y[: self.steps], u[: self.steps]]), y[self.steps])

    def solve(self, start, **guess):
        self.lower[: self.d] = self.upper[: self.d] = start
        return self.solver(lbx=self.lower, ubx=self.upper, lbg=0, ubg=0, **guess)


class Mpc:
    def __init__(self, case, name, guess, window):
        self.problem = MultipleShooting(case, name, window, warm=True)
        cold = MultipleShooting(case, name, window)
        self.last = cold.solve(case.start, x0=cold.packed(guess.y, guess.u))
        self.failures = 0

    def __call__(self, y, t):
        d, m = self.problem.d, self.problem.m
        guess = {}
        for key, width in (("x", d + m), ("lam_x", d + m), ("lam_g", d)):
            old = self.last[key].full().ravel()
            guess[f"{key}0"] = np.append(old[width:], old[-width:]) if t else old
        self.last = self.problem.solve(y, **guess)
        self.failures += not self.problem.solver.stats()["success"]
        return self.last["x"][d : d + m].full().ravel()


def timed(work, *arguments, **options):
    begin = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - begin


def closed_loop(case, law):
    """The cost, and the mean time of a call."""
    seconds = []

    def clocked(y, t):
        u, spent = timed(law, y, t)
        seconds.append(spent)
        return case.model.controls.clip(u)

    return dolfhjb.simulate(case.model, clocked, case.start, case.horizon, dt=case.dt).cost, np.mean(seconds)


def shortest_window(case, name, guess, optimum):
    """The steps that MPC needs to come within 1% of the optimum, among lengths that grow by a quarter."""
    steps = 8
    while steps * case.dt < case.horizon:
        try:
            if closed_loop(case, Mpc(case, name, guess, steps * case.dt))[0] <= 1.01 * optimum:
                return steps
        except dolfhjb.BlowUpError:
            pass
        steps = round(1.25 * steps)
    return round(case.horizon / case.dt)


def show(case, who, work, set_up, seconds, cost):
    print(f"| {case} | {who} | {work} | {set_up:.3g} | {seconds:.3g} | {cost} |", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--solvers", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument(
        "--open-loop", action="store_true", help="leave out the closed loops, which take longest"
    )
    options = parser.parse_args(argv)

    print(f"CasADi {casadi.__version__}\n\n| problem | solver | work | set-up, s | solve or call, s | cost |")
    print("|---" * 6 + "|")
    for label in options.cases:
        case = CASES[label]()
        model, start, settings = case.model, case.start, {"dt": case.dt, "horizon": case.horizon}
        guess = dolfhjb.simulate(model, dolfhjb.lqr(model, 0 * start), start, **settings)
        for _ in range(2):
            optimum, seconds = timed(dolfhjb.open_loop_optimum, model, start, **settings)
        show(label, "dolfhjb", "open loop", 0, seconds, f"{optimum.cost:.7g}")
        for name in options.solvers:
            casadi.has_nlpsol(name)  # loads its library
            problem, set_up = timed(MultipleShooting, case, name, case.horizon)
            result, seconds = timed(problem.solve, start, x0=problem.packed(guess.y, guess.u))
            note = "" if problem.solver.stats()["success"] else ", not converged"
            show(label, name, "open loop", set_up, seconds, f"{float(result['f']):.7g}{note}")
        if options.open_loop:
            continue
        # Given the very start of the run, the law would only replay its nodes.
        starts = [0.8 * start, 1.2 * start, -start]
        for _ in range(2):
            controller, set_up = timed(dolfhjb.solve, model, starts, **settings)
        cost, seconds = closed_loop(case, controller)
        work = f"a call, {controller.statistics['prediction_steps']} steps ahead"
        show(label, "dolfhjb", work, set_up, seconds, f"{cost:.7g}")
        steps = shortest_window(case, options.solvers[-1], guess, optimum.cost)
        for name in options.solvers:
            law, set_up = timed(Mpc, case, name, guess, steps * case.dt)
            cost, seconds = closed_loop(case, law)
            note = f", {law.failures} steps not converged" if law.failures else ""
            show(label, name, f"MPC step, {steps} steps ahead", set_up, seconds, f"{cost:.7g}{note}")


if __name__ == "__main__":
    main()
