"""Draws rod.png from the README's example: python docs/images/make_rod.py"""

import re
from pathlib import Path

from matplotlib.figure import Figure

import dolfhjb

HERE = Path(__file__).parent
LIMIT = 1.2


def main():
    readme = (HERE.parents[1] / "README.md").read_text()
    example = {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], example)
    rod = example["rod"]
    controller = example["controller"]
    start = rod.state(0.2)
    ours = dolfhjb.simulate(rod, controller, start, 1.5)
    regulator = dolfhjb.lqr(rod, rod.state(1.0), control=0.1)
    baseline = dolfhjb.simulate(rod, regulator, start, 1.5, dt=controller.dt)

    figure = Figure(figsize=(10, 2.9), layout="constrained")
    field, hottest, flux = figure.subplots(1, 3)
    contours = field.contourf(ours.t, rod.points[:, 0], ours.y.T, levels=11, cmap="inferno")
    figure.colorbar(contours)
    field.set(title="Temperature under dolfhjb", xlabel="t", ylabel="x")
    hottest.axhline(LIMIT, color="black", linestyle=":", label="limit")
    for label, run, color in (("clipped LQR", baseline, "tab:orange"), ("dolfhjb", ours, "tab:blue")):
        hottest.plot(run.t, run.y.max(axis=1), color=color, label=label)
        flux.stairs(run.u[:, 0], run.t, baseline=None, color=color, linewidth=1.5)
    hottest.set(title="Hottest point", xlabel="t")
    hottest.legend(frameon=False, loc="lower right")
    flux.set(title="Heat flux u", xlabel="t")
    figure.savefig(HERE / "rod.png", dpi=110)


if __name__ == "__main__":
    main()
