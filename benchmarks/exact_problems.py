#!/usr/bin/env python3
"""The default solver against the exact optimum, on a hundred linear-quadratic problems in random units.

A gap is the exact cost of the closed loop over the exact optimum, minus 1. "Given" is the worst gap from the
starts that the solver was given, "trial" the gap from one that it was not, and "LQR" the worst gap of clipped
LQR from any of these. A problem is right if both of the solver's gaps are within 0.5%.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dolfhjb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import seeded_problems

TOLERANCE = 0.005


class Outcome(NamedTuple):
    seconds: float
    given: float = np.inf
    trial: float = np.inf
    converged: bool = False
    error: str = ""

    @property
    def right(self):
        return self.given <= TOLERANCE and self.trial <= TOLERANCE


def show(*cells):
    if dolfhjb.ControlledModel.comm.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def attempt(problem, options):
    begin, outcome = time.perf_counter(), None
    try:
        law = dolfhjb.solve(problem.model, problem.starts, dt=problem.dt, horizon=problem.horizon, **options)
        outcome = Outcome(time.perf_counter() - begin, converged=law.converged)
        given = max(problem.gap(law, start) for start in problem.starts)
        return outcome._replace(given=given, trial=problem.gap(law, problem.trial))
    except Exception as error:
        text = f"{type(error).__name__}: {' '.join(str(error).split()):.100}"
        return (outcome or Outcome(time.perf_counter() - begin))._replace(error=text)


def seed_range(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--seeds", type=seed_range, nargs="+", default=[seeded_problems.SEEDS], help="such as 3 7 20-29"
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    parser.add_argument("--well-scaled", action="store_true", help="pose the problems without random units")
    arguments = parser.parse_args(argv)
    options = {} if arguments.time_limit is None else {"time_limit": arguments.time_limit}
    warnings.simplefilter("ignore", dolfhjb.DolfhjbWarning)  # the table tells the same

    columns = ["Seed", "Kind", "Size", "Controls", "Given", "Trial", "LQR", "Converged", "Seconds", "Verdict"]
    show(*columns)
    show(*["---"] * len(columns))
    outcomes = []
    for seed in (seed for seeds in arguments.seeds for seed in seeds):
        problem = seeded_problems.problem(seed, random_units=not arguments.well_scaled)
        lqr = max(problem.gap(problem.clipped_lqr, start) for start in [*problem.starts, problem.trial])
        outcome = attempt(problem, options)
        outcomes.append(outcome)
        show(
            seed,
            f"{problem.kind}: {problem.name}",
            *problem.model.b.shape,
            *(
                f"{gap:.3%}" if gap < 100 else f"{100 * gap:.0e}%"
                for gap in (outcome.given, outcome.trial, lqr)
            ),
            "yes" if outcome.converged else "no",
            f"{outcome.seconds:.1f}",
            outcome.error or ("right" if outcome.right else "wrong"),
        )
    totals = {
        f"within {TOLERANCE:.1%}": sum(one.right for one in outcomes),
        "wrong and converged": sum(one.converged and not one.right for one in outcomes),
        "right but unconverged": sum(one.right and not one.converged for one in outcomes),
        "raised an error": sum(bool(one.error) for one in outcomes),
    }
    if dolfhjb.ControlledModel.comm.rank == 0:
        print(f"\nOf {len(outcomes)}:", ", ".join(f"{count} {name}" for name, count in totals.items()) + ".")


if __name__ == "__main__":
    main()
