"""Compile the extension. ``setup.py`` does so for a wheel, and the first import does so in a checkout.

The name of a library holds a digest of all that it was made from, so a stale one is never found.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

from dolfhjb.errors import DolfhjbError
from dolfhjb.kernels.binding.wrappers import extension_source

SOURCES = Path(__file__).parents[1]
#: The flags of each variant. A wheel holds all of them, and a process loads the best that its CPU runs.
VARIANTS: dict[str, list[str]] = {"portable": []}
if platform.machine() == "x86_64" and sys.platform == "linux":
    VARIANTS["avx2"] = ["-mavx2", "-mfma"]

_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-O3", "-fPIC", "-shared"]
# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_FLAGS += ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-fno-math-errno"]
_FLAGS += ["-ffp-contract=fast"]
if sys.platform == "darwin":
    _FLAGS += ["-undefined", "dynamic_lookup"]


class BuildError(DolfhjbError, ImportError):
    """The kernels could not be compiled."""


def library_name(variant: str) -> str:
    digest = hashlib.sha256()
    for path in sorted([*SOURCES.rglob("*.h"), *SOURCES.glob("binding/*.py")]):
        digest.update(path.read_bytes())
    return f"kernels-{variant}-{digest.hexdigest()[:12]}{sysconfig.get_config_var('EXT_SUFFIX')}"


def build(folder: Path, variant: str, more_flags: Sequence[str] = ()) -> Path:
    """Compile the library into ``folder``, in place of this Python's earlier ones, and return its path."""
    compiler = _compiler()
    library = folder / library_name(variant)
    with tempfile.TemporaryDirectory(prefix=".build-", dir=folder) as scratch:
        source = Path(scratch, "kernels.c")
        draft = Path(scratch, "library")
        source.write_text(extension_source(sorted(SOURCES.glob("*.h"))))
        flags = [*_FLAGS, *VARIANTS[variant], *more_flags, f"-I{SOURCES}", "-isystem", _python_headers()]
        command = [*compiler, *flags, str(source), "-o", str(draft), "-lm"]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode != 0:
            raise BuildError(f"The kernels of dolfhjb did not compile with {compiler[0]}:\n{result.stderr}")
        sys.stderr.write(result.stderr)  # warnings
        draft.replace(library)
    for earlier in folder.glob(f"kernels-{variant}-*{sysconfig.get_config_var('EXT_SUFFIX')}"):
        if earlier != library:
            earlier.unlink(missing_ok=True)
    return library


def _compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC", "")) or ["cc"]
    if not shutil.which(command[0]):
        raise BuildError(
            f"dolfhjb needs a C compiler to build its kernels, and {command[0]} was not found. Install gcc "
            "or clang (on Debian: apt-get install gcc libc6-dev), or name one in the variable CC."
        )
    return command


def _python_headers() -> str:
    folder = sysconfig.get_config_var("INCLUDEPY")
    if not Path(folder, "Python.h").exists():
        folder = sysconfig.get_path("include")
    if not Path(folder, "Python.h").exists():
        raise BuildError(
            f"dolfhjb needs Python's headers to build its kernels, and {folder} has no Python.h. Install "
            "them (on Debian: apt-get install python3-dev)."
        )
    return folder
