"""What the demos of the paper's tests share: their options, and a table of both methods."""

import argparse
import time
from pathlib import Path

import dolfhjb

LABELS = {"quadratic": "quadratic nodes", "paper": "the paper's scheme"}


def parse(argv, description, name):
    """The output folder, and the names of the methods to run."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output") / name, metavar="DIR")
    parser.add_argument("--method", choices=LABELS, help="run this one alone, and not both")
    options = parser.parse_args(argv)
    return options.output, [options.method] if options.method else list(LABELS)


def labelled(results):
    return {LABELS[name]: result for name, result in results.items()}


def timed_solve(model, start, **settings):
    begin = time.perf_counter()
    return dolfhjb.solve(model, [start], **settings), time.perf_counter() - begin


def summarise(controllers, runs, optimum, idle):
    """The plain keys are those of the first method, and ``methods`` has each by name."""
    methods = {
        name: {
            "cost": runs[name].cost,
            "nodes": controller.statistics["nodes"],
            "converged": controller.converged,
        }
        for name, controller in controllers.items()
    }
    first = next(iter(methods.values()))
    return {**first, "optimal_cost": optimum.cost, "uncontrolled_cost": idle.cost, "methods": methods}


def table(summary, seconds):
    optimum = summary["optimal_cost"]
    lines = [f"{'':20} {'cost':>12} {'gap':>10} {'nodes':>7} {'solve':>8}"]
    for name, row in summary["methods"].items():
        gap = round(row["cost"] / optimum - 1, 5) + 0.0  # never a negative zero
        lines.append(
            f"{LABELS[name]:20} {row['cost']:12.6g} {gap:10.3%} {row['nodes']:7} {seconds[name]:6.1f} s"
        )
    lines.append(f"{'open-loop optimum':20} {optimum:12.6g}")
    lines.append(f"{'uncontrolled':20} {summary['uncontrolled_cost']:12.6g}")
    return "\n".join(lines)
