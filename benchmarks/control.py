#!/usr/bin/env python3
"""Gap, solve time and time per call on the paper's tests and on problems of other kinds.

laws     every kind of law on the paper's three tests
solve    the default method's solve alone, to compare numbers of ranks
theta    the paper's scheme at the paper's theta, with peak memory
unseen   gaps from starts that are means of the given ones, and from random ones
lattice  Van der Pol from one start, and from a lattice of starts
"""

import argparse
import dataclasses
import resource
import sys
import time
from pathlib import Path

import numpy as np

import dolfhjb
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.evaluation.shooting import minimise
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import plant_of

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("demos", "tests/support")]
import test1_manufactured
import test2_target
import test3_nonlinear
import unseen
import van_der_pol

COMM, DT = dolfhjb.ControlledModel.comm, 0.025
TESTS = {1: test1_manufactured, 2: test2_target, 3: test3_nonlinear}
THETAS = {1: 0.2, 2: 0.01, 3: 0.09}


def show(*cells):
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed(work, *arguments, **options):
    begin = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - begin


def set_up(number):
    demo = TESTS[number]
    model = demo.make_model()
    return demo, model, demo.make_start(model)


class Resolving:
    """Solves the open-loop problem over the next two units of time at each step, from the last solution."""

    def __init__(self, model, start):
        self.plant, _ = plant_of(model, "start", start, 1.0)
        self.u = np.zeros((round(2 / DT), len(model.controls)))

    def __call__(self, y, t):
        model = FullModel(self.plant, TimeGrid(DT, start=t))
        u = minimise(model, y, self.u, lambda y: (0.0, 0 * y), tolerance=1e-6, max_iterations=100).run.u
        self.u = np.vstack([u[1:], u[-1:]])
        return u[0]


def closed_loop(model, law, start, horizon):
    """The cost on a plant stepped four times as finely, and the mean time of a call."""
    spent = []

    def clocked(y, t):
        u, seconds = timed(law, y, t)
        spent.append(seconds)
        return u

    return dolfhjb.simulate(model, clocked, start, horizon, dt=DT, substeps=4).cost, np.mean(spent)


def laws(number):
    demo, model, start = set_up(number)
    settings = {"dt": DT, "horizon": demo.HORIZON}
    optimal = dolfhjb.open_loop_optimum(model, start, **settings).u
    optimum, _ = closed_loop(model, lambda y, t: optimal[round(t / DT)], start, demo.HORIZON)
    default, seconds = timed(dolfhjb.solve, model, [start], **settings)
    made = {
        "default": (default, seconds),
        "paper": timed(dolfhjb.solve, model, [start], method=demo.METHODS["paper"], **settings),
        "LQR": timed(dolfhjb.lqr, model, 0 * start),
        "receding horizon": (dolfhjb.receding_horizon(default), seconds),
        "re-solving": (Resolving(model, start), 0.0),
    }
    for name, (law, seconds) in made.items():
        cost, call = closed_loop(model, law, start, demo.HORIZON)
        show(
            number,
            name,
            f"{cost:.6g}",
            f"{cost / optimum - 1:.4%}",
            f"{seconds:.2f} s",
            f"{1e6 * call:.0f} us",
        )


def solve(number):
    demo = TESTS[number]
    times = []
    for _ in range(3):  # a new model each time, as a model keeps its data at the times it has seen
        _, model, start = set_up(number)
        times.append(timed(dolfhjb.solve, model, [start], dt=DT, horizon=demo.HORIZON)[1])
    show(number, f"{COMM.size} ranks", f"{np.median(times):.2f} s")


def theta(number):
    demo, model, start = set_up(number)
    method = dataclasses.replace(demo.METHODS["paper"], theta=THETAS[number])
    controller, seconds = timed(dolfhjb.solve, model, [start], dt=DT, horizon=demo.HORIZON, method=method)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    cost = dolfhjb.simulate(model, controller, start, demo.HORIZON).cost
    show(number, controller, f"cost {cost:.5g}", f"{seconds:.1f} s", f"{peak:.2f} GB so far")


def gaps(name, model, starts, others, dt, horizon):
    controller, seconds = timed(dolfhjb.solve, model, starts, dt=dt, horizon=horizon)
    figures = [f"{key} {controller.statistics[key]}" for key in ("nodes", "basis_size", "rounds")]
    for kind, states in others.items():
        gap = dolfhjb.assess(model, controller, states).gap if len(states) else np.full(1, np.nan)
        figures.append(f"{kind}: median {np.median(gap):.4%}, worst {gap.max():.4%}")
    show(name, f"{seconds:.1f} s", *figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["laws", "solve", "theta", "unseen", "lattice"])
    parser.add_argument("--tests", type=int, nargs="+", default=list(TESTS), choices=TESTS)
    parser.add_argument("--starts", type=int, default=10, help="how many unseen starts to try")
    options = parser.parse_args()
    for method in (None, dolfhjb.ShepardIteration(theta=0.1, grid_controls=2)):  # loads the compiled kernels
        model = test3_nonlinear.make_model(7)
        dolfhjb.solve(model, model.state(0.1), dt=0.1, horizon=1, method=method)

    if options.job == "unseen":
        for problem in (
            unseen.uneven_actuators,
            unseen.moving_target,
            unseen.unstable_reaction,
            unseen.ten_actuators,
        ):
            model, starts, horizon = problem()
            others = {
                "means": unseen.between(starts, options.starts),
                "random": unseen.at_random(model, options.starts),
            }
            gaps(problem.__name__, model, starts, others, DT, horizon)
    elif options.job == "lattice":
        model, start = van_der_pol.VanDerPol(), [van_der_pol.START]
        gaps("one start", model, start, {"given": start}, van_der_pol.DT, van_der_pol.HORIZON)
        lattice = [[x1, x2] for x1 in np.linspace(-3, 3, 5) for x2 in np.linspace(-4, 4, 5)]
        others = np.random.default_rng(0).uniform([-3, -4], [3, 4], (options.starts, 2))
        gaps("lattice", model, lattice, {"random": others}, 0.05, van_der_pol.HORIZON)
    else:
        for number in options.tests:
            {"laws": laws, "solve": solve, "theta": theta}[options.job](number)


if __name__ == "__main__":
    main()
