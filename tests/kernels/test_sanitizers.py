"""The tests that reach each kernel, once more with the address and undefined-behaviour sanitizers."""

import subprocess
import sys
from pathlib import Path

import pytest
from exported import SANITIZERS

from dolfhjb.kernels.binding.build import build

pytestmark = [pytest.mark.serial, pytest.mark.slow]

TESTS = [
    "kernels/test_any_input.py",
    "kernels/test_binding.py",
    "kernels/test_array_loops.py",
    "ddp/test_ddp.py",
    "runtime/test_blending.py",
    "runtime/test_prediction.py::test_the_control_is_that_of_a_direct_minimisation",
    "runtime/test_single_calls.py",
    "runtime/test_export.py::test_an_estimator_that_needs_the_users_code_says_so",
    "systems/test_compiled.py::test_array_code_is_traced",
    "systems/test_compiled.py::test_a_table_of_data_takes_the_place_of_the_callback",
    "discrete/test_stiff_kinetics.py",
]


def runtime_library(name):
    """A conda environment has libraries of its own, which its packages need."""
    if name.startswith("libstdc++") and (own := Path(sys.base_prefix, "lib", name)).exists():
        return own
    path = subprocess.run(["cc", f"-print-file-name={name}"], capture_output=True, text=True).stdout.strip()
    if not Path(path).is_absolute():
        pytest.skip(f"the C compiler has no {name}")
    return path


def test_the_kernels_pass_their_tests_under_sanitizers(launch, tmp_path):
    variables = {
        # The sanitizer must come first, and must find C++'s exceptions, which extensions of Python throw.
        "LD_PRELOAD": f"{runtime_library('libasan.so')} {runtime_library('libstdc++.so.6')}",
        "DOLFHJB_KERNELS": build(tmp_path, "portable", [*SANITIZERS, "-O1"]),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python keeps memory until it ends
        "PYTHONMALLOC": "malloc",  # so that each workspace is an allocation of its own
    }
    options = ["-q", "-x", "--capture=sys", "-p", "no:cacheprovider", "-m", "not slow"]
    launch(
        "-m",
        "pytest",
        *options,
        *TESTS,
        ranks=None,
        cwd=Path(__file__).parents[1],
        env=variables,
        timeout=900,
    )
