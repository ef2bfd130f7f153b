"""Numba's cache saves time, and never changes a result or ends a run."""

import shutil
from pathlib import Path

import pytest

import dolfhjb

pytestmark = pytest.mark.serial

MODULE = """
from dolfhjb._support.jit import kernel
from dolfhjb.middle import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""
SCRIPT = "from dolfhjb.example import scaled; print(scaled(1.0), len(scaled.stats.cache_hits), end='')"
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
"""


@pytest.fixture
def package(tmp_path):
    """One with a single kernel, whose constant comes from two imports away."""
    folder = tmp_path / "dolfhjb"
    (folder / "_support").mkdir(parents=True)
    shutil.copy(Path(dolfhjb.__file__).parent / "_support" / "jit.py", folder / "_support")
    (folder / "__init__.py").touch()
    (folder / "constants.py").write_text("FACTOR = 2.0")
    (folder / "middle.py").write_text("from dolfhjb.constants import FACTOR")
    (folder / "example.py").write_text(MODULE)
    return folder


@pytest.fixture
def run(launch, package):
    """Gives the kernel's result, and how often it came from the cache."""
    variables = {"NUMBA_CACHE_DIR": None, "PYTHONDONTWRITEBYTECODE": 1}
    return lambda before="": (
        launch("-c", before + SCRIPT, ranks=None, cwd=package.parent, env=variables).stdout
    )


def test_an_edited_constant_leaves_no_stale_code(package, run):
    assert [run(), run()] == ["2.0 0", "2.0 1"]
    (package / "constants.py").write_text("FACTOR = 3.0")
    assert run() == "3.0 0"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_entry_is_replaced(package, run, suffix):
    run()
    (path,) = package.rglob(f"*.{suffix}")
    content = path.read_bytes()
    path.write_bytes(content[:100] + bytes(200) + content[300:])
    assert [run(), run()] == ["2.0 0", "2.0 1"]


def test_a_full_disk_ends_no_run(package, run):
    assert run(FULL_DISK) == "2.0 0"
    assert not list(package.rglob("*.nbc"))
    assert run() == "2.0 0"
