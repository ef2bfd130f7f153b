"""The set-up's refusals. Its routes are tried by ``make test`` itself and by ``make check-wheel``."""

import os
import subprocess
from pathlib import Path

import pytest

SETUP = Path(__file__).parents[1] / "scripts" / "setup"

pytestmark = pytest.mark.serial


def refusal(*arguments, env=None):
    result = subprocess.run([SETUP, *arguments], capture_output=True, text=True, timeout=60, env=env)
    assert result.returncode != 0
    return result.stderr


def test_a_folder_of_the_user_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    assert "left alone" in refusal(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_route_that_cannot_be_taken_makes_nothing(tmp_path):
    assert "not spack" in refusal(tmp_path / "my env", "spack")
    assert "does not import" in refusal(tmp_path / "my env", "existing", "false")
    assert not list(tmp_path.iterdir())


def test_a_failure_of_conda_is_named_and_the_next_route_is_tried(tmp_path):
    programs = tmp_path / "bin"
    programs.mkdir()
    # This machine claims to suit no wheel, and its apt installs nothing.
    for name in ("micromamba", "uname", "apt-get", "dpkg", "sudo"):
        (programs / name).write_text("#!/bin/sh\necho no network\nexit 1\n")
        (programs / name).chmod(0o755)
    env = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}", "CC": "no-such-compiler"}
    said = refusal(tmp_path / "env", "auto", "false", env=env)
    assert "no network" in said
    assert said.index("the conda route did not work") < said.index("the binary route did not work")
