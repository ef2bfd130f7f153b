"""A library is never stale, and a build that cannot be made says why."""

import shutil
from pathlib import Path

import pytest

import dolfhjb

pytestmark = pytest.mark.serial

SCRIPT = "from dolfhjb.kernels.library import kernels; print(kernels.box_minimum_work(2), end='')"


@pytest.fixture
def checkout(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", ".*")
    shutil.copytree(Path(dolfhjb.__file__).parent, tmp_path / "dolfhjb", ignore=ignored)
    return tmp_path


def edit(checkout):
    header = checkout / "dolfhjb" / "kernels" / "box_qp.h"
    header.write_text(header.read_text().replace("return m * m + m;", "return m * m + m + 1;"))


def test_a_compiler_is_needed_only_after_an_edit_and_its_absence_is_named(launch, checkout):
    settings = {"ranks": None, "cwd": checkout, "env": {"CC": "no-such-compiler"}}
    assert launch("-c", SCRIPT, **settings).stdout == "6"
    edit(checkout)
    assert "needs a C compiler" in launch("-c", SCRIPT, check=False, **settings).stderr


@pytest.mark.slow
def test_an_edit_is_compiled_without_warnings_while_other_ranks_wait(launch, checkout):
    edit(checkout)
    result = launch("-c", SCRIPT, ranks=2, cwd=checkout, timeout=300)
    assert result.stdout == "77"
    assert "warning" not in result.stderr
