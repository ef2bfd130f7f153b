#!/usr/bin/env python3
"""The default solver on a hundred nonlinear problems, judged by CasADi's IPOPT from several guesses.

A gap is what the closed loop costs beyond the optimum, as a share of the optimum. "Worst gap" is the largest
from the starts that the solver was given and from two states between them. A problem is right if that is
within 1%. The optima are cached, so a second run costs little more than the solves.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dolfhjb

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))
from nonlinear_problems import SEEDS, problem
from nonlinear_reference import Reference

TOLERANCE = 0.01
#: A law that gains more than this on the reference shows that the reference is no optimum.
REFERENCE_ERROR = 0.002


@dataclass
class Outcome:
    seconds: float = 0.0
    converged: bool = False
    worst_gap: float = np.inf
    least_gap: float = np.inf
    error: str = ""

    @property
    def is_right(self):
        return self.worst_gap <= TOLERANCE

    @property
    def beats_the_reference(self):
        return self.least_gap < -REFERENCE_ERROR

    @property
    def verdict(self):
        verdict = self.error or ("right" if self.is_right else "wrong")
        if self.beats_the_reference:
            return f"{verdict}; beats the reference by {-self.least_gap:.2%}"
        return verdict


def attempt(case, reference, optima, time_limit):
    outcome = Outcome()
    begin = time.perf_counter()
    try:
        try:
            controller = case.solve(time_limit=time_limit)
        finally:
            outcome.seconds = time.perf_counter() - begin
        outcome.converged = controller.converged
        gaps = reference.gaps(case.in_plant_units(controller), optima)
        outcome.worst_gap = gaps.max()
        outcome.least_gap = gaps.min()
    except Exception as error:
        outcome.error = f"{type(error).__name__}: {' '.join(str(error).split()):.100}"
    return outcome


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def show_totals(outcomes):
    groups = {
        f"within {TOLERANCE:.0%}": lambda outcome: outcome.is_right,
        "crashed": lambda outcome: outcome.error,
        "wrong and converged": lambda outcome: outcome.converged and not outcome.is_right,
        "wrong and unconverged": lambda outcome: not (outcome.converged or outcome.is_right or outcome.error),
        "right but unconverged": lambda outcome: outcome.is_right and not outcome.converged,
        "beat the reference": lambda outcome: outcome.beats_the_reference,
    }
    print(f"\nOf {len(outcomes)} problems:")
    for index, (name, belongs) in enumerate(groups.items()):
        seeds = [seed for seed, outcome in outcomes.items() if belongs(outcome)]
        print(f"{len(seeds):4} {name}", *([seeds] if seeds and index > 0 else []))


def seed_range(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=seed_range, nargs="+", default=[SEEDS], help="such as 3 7 20-29")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    parser.add_argument(
        "--references",
        type=Path,
        default=ROOT / "build" / "nonlinear_references",
        metavar="FOLDER",
        help="where the optima are cached; several checkouts may share it",
    )
    parser.add_argument("--references-only", action="store_true", help="fill the cache, and solve nothing")
    return parser.parse_args(argv)


def main(argv=None):
    arguments = parse(argv)
    warnings.simplefilter("ignore", dolfhjb.DolfhjbWarning)  # The table tells the same.
    results = ["Optima"] if arguments.references_only else ["Seconds", "Converged", "Worst gap", "Verdict"]
    show("Seed", "Family", *results)
    show(*["---"] * (2 + len(results)))
    outcomes = {}
    for seed in (seed for seeds in arguments.seeds for seed in seeds):
        case = problem(seed)
        title = f"{case.family}: {case.name}"
        reference = Reference(case.plant, case.judged_states)
        optima = reference.optima(cache=arguments.references / f"{seed}.json")
        if arguments.references_only:
            show(seed, title, " ".join(f"{optimum:.5g}" for optimum in optima))
            continue
        outcome = attempt(case, reference, optima, arguments.time_limit)
        outcomes[seed] = outcome
        converged = "yes" if outcome.converged else "no"
        show(seed, title, f"{outcome.seconds:.1f}", converged, f"{outcome.worst_gap:.3%}", outcome.verdict)
    if outcomes:
        show_totals(outcomes)


if __name__ == "__main__":
    main()
