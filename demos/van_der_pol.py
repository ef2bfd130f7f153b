#!/usr/bin/env python3
"""The Van der Pol oscillator as a bare ControlledModel. It needs no dolfinx.

x1' = x2,  x2' = 2 (1 - x1^2) x2 - x1 + 1.5 u,  |u| <= 1,  cost = int x1^2 / 4 + x2^2 / 2 + 2 u^2 dt.

The problem and the start are those of QRnet (github.com/Tenavi/QRnet), which reports an optimum of 10.505079.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import dolfhjb

START, DT, HORIZON = [-2.890864, 0.279811], 0.025, 20.0


class VanDerPol(dolfhjb.ControlledModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.0

    def rhs(self, y, u, t):
        x1, x2 = y.T
        return np.column_stack([x2, 2 * (1 - x1**2) * x2 - x1 + 1.5 * u[:, 0]])

    def running_cost(self, y, u, t):
        return y[:, 0] ** 2 / 4 + y[:, 1] ** 2 / 2 + 2 * u[:, 0] ** 2


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output/van_der_pol"), metavar="DIR")
    folder = parser.parse_args(argv).output

    model = VanDerPol()
    controller = dolfhjb.solve(model, [START], dt=DT, horizon=HORIZON)
    laws = {"feedback": controller, "LQR": dolfhjb.lqr(model, [0.0, 0.0]), "uncontrolled": lambda y, t: 0.0}
    runs = {name: dolfhjb.simulate(model, law, START, HORIZON, dt=DT) for name, law in laws.items()}
    assessment = dolfhjb.assess(model, controller, [START])

    dolfhjb.plot_state(model, runs["feedback"], folder / "controlled.png", labels=["x1", "x2"])
    dolfhjb.plot_controls(runs, folder / "controls.png")
    dolfhjb.plot_costs(runs, folder / "costs.png")
    summary = {
        "cost": runs["feedback"].cost,
        "converged": controller.converged,
        "optimal_cost": assessment.optimum[0],
        "lqr_cost": runs["LQR"].cost,
        "uncontrolled_cost": runs["uncontrolled"].cost,
    }
    if model.comm.rank == 0:
        (folder / "summary.json").write_text(json.dumps(summary, indent=2))
        print(f"{assessment}\nLQR costs {summary['lqr_cost']:.6g}. Figures and summary.json are in {folder}")
    return summary


if __name__ == "__main__":
    main()
