"""Exported laws in single precision: their code, their closed loops, and their memory on a Cortex-M4."""

import re
import shutil
import subprocess

import folders
import numpy as np
import pytest
import test2_target
from exported import Exported
from heated_bar import GOAL, READ, Bar, Rig, solved, thermometers
from limited_models import SlowRoom, goal_step

import dolfhjb

pytestmark = [
    pytest.mark.serial,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dolfhjb.LimitWarning"),
]
CORTEX = [
    "arm-none-eabi-gcc",
    "-std=c99",
    "-Os",
    "-mcpu=cortex-m4",
    "-mthumb",
    "-mfloat-abi=hard",
    "-mfpu=fpv4-sp-d16",
]
CALLER = """
#include "controller.h"
static controller_state s;
float input[CONTROLLER_INPUT_COUNT], parameters[64], u[CONTROLLER_CONTROL_COUNT];
int main(void) { controller_reset(&s); return controller_step(&s, input, 0, parameters, u); }
"""


def assert_single(folder):
    """The compiler finds what is computed in double without that word."""
    assert not re.search(
        "double", (folder / "controller.c").read_text() + (folder / "controller.h").read_text()
    )
    flags = ["-std=c99", "-fsyntax-only", "-Werror=double-promotion", "-Werror=float-conversion"]
    subprocess.run(["cc", *flags, "controller.c"], cwd=folder, check=True)


def measured_on_a_cortex(folder):
    """The bytes of flash, and those of RAM with every function's frame on the stack at once."""
    if not shutil.which(CORTEX[0]):
        pytest.skip("needs gcc-arm-none-eabi")
    (folder / "main.c").write_text(CALLER)
    command = [
        *CORTEX,
        "-fstack-usage",
        "--specs=nosys.specs",
        "main.c",
        "controller.c",
        "-lm",
        "-o",
        "law.elf",
    ]
    subprocess.run(command, cwd=folder, check=True)
    sizes = subprocess.run(
        ["arm-none-eabi-size", "law.elf"], cwd=folder, check=True, capture_output=True, text=True
    )
    text, data, zeros = map(int, sizes.stdout.splitlines()[1].split()[:3])
    (usage,) = folder.glob("*controller.su")
    return text + data, data + zeros + sum(int(line.split()[1]) for line in usage.read_text().splitlines())


@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")  # the two must agree off the grid too
def test_the_papers_second_test_fits_a_microcontroller(tmp_path):
    model = test2_target.make_model()
    start = test2_target.make_start(model)
    controller = dolfhjb.solve(model, [start], dt=test2_target.DT, horizon=test2_target.HORIZON)
    compiled = Exported(controller, tmp_path, 2, precision="single")
    assert_single(tmp_path)
    runs = [
        dolfhjb.simulate(model, one, start + 0.01, 10.0, dt=controller.dt) for one in (controller, compiled)
    ]
    assert runs[1].cost == pytest.approx(runs[0].cost, rel=1e-4)
    flash, ram = measured_on_a_cortex(tmp_path)
    assert compiled.bytes < flash <= compiled.bytes.flash <= 256 * 1024
    assert ram <= compiled.bytes.ram <= 64 * 1024


def test_a_law_with_a_limit_a_delay_and_a_preview_keeps_its_cost_and_its_limit(tmp_path):
    model = SlowRoom()
    controller = dolfhjb.load(folders.SAVED / "v3_limits.npz")
    compiled = Exported(controller, tmp_path, 1, precision="single")
    assert_single(tmp_path)

    def in_c(y, t):
        return compiled(y, t, [goal_step(t + 0.25 * k) for k in range(13)])

    goal = {"goal": goal_step}
    runs = [
        dolfhjb.simulate(model, one, [0.2, 0.1], 10.0, dt=0.25, parameters=goal) for one in (controller, in_c)
    ]
    assert runs[1].cost == pytest.approx(runs[0].cost, rel=1e-3)
    assert runs[1].limits["wall"].max() < 2e-3
    flash, ram = measured_on_a_cortex(tmp_path)
    assert flash <= compiled.bytes.flash
    assert ram <= compiled.bytes.ram


def test_an_estimator_removes_offsets_and_finds_a_failed_sensor(tmp_path):
    model = Bar()
    law = dolfhjb.output_feedback(solved(model), thermometers(model, lag=0.3, delay=0.3), offset_free=True)
    compiled = Exported(law, tmp_path, 1, precision="single")
    assert_single(tmp_path)
    rig = Rig(Bar(power=0.8), lag=0.3, late=3)
    rig.run(compiled, 3000)
    assert compiled.status == 0
    assert np.mean(rig.temperatures[1000:], axis=0)[READ[1]] == pytest.approx(GOAL, abs=0.04)
    rig.run(compiled, 5, lambda readings: readings * [1, 1, 0])
    assert compiled.status == 4
    flash, ram = measured_on_a_cortex(tmp_path)
    assert flash <= compiled.bytes.flash
    assert ram <= compiled.bytes.ram


def test_another_precision_is_refused(tmp_path):
    with pytest.raises(dolfhjb.InputError, match="precision"):
        dolfhjb.load(folders.SAVED / "v3_limits.npz").export_c(tmp_path, precision="half")
