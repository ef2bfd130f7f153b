# What the scripts need from the machine: interpreters, their packages, a compiler and apt.

say() { echo "setup: $*" >&2; }

fail() {
    say "$@"
    exit 1
}

# limited SECONDS COMMAND...
limited() {
    if command -v timeout >/dev/null; then timeout --foreground "$@"; else "${@:2}"; fi
}

has_dolfinx() {
    limited 300 "$1" -c '
import sys
from mpi4py import MPI
from petsc4py import PETSc
import dolfinx, numpy
assert sys.version_info >= (3, 10) and PETSc.ScalarType is numpy.float64
version = [int(part) for part in dolfinx.__version__.split(".")[:2]]
assert version == [0, 5] or version >= [0, 9]' </dev/null &>/dev/null
}

conda_manager() {
    local name
    for name in micromamba mamba conda; do
        type -P "$name" && return
    done
    return 1
}

# dolfinx compiles forms into extension modules, which need Python.h.
builds_venvs() {
    "$1" -c '
import ctypes, ensurepip, os, ssl, sysconfig
assert os.path.exists(os.path.join(sysconfig.get_config_var("INCLUDEPY"), "Python.h"))' </dev/null &>/dev/null
}

# The wheel is built for the stable ABI of CPython 3.12, which free-threaded builds lack.
suits_wheel() {
    "$1" -c '
import sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info >= (3, 12)
assert sys.version_info.releaselevel == "final" and not sysconfig.get_config_var("Py_GIL_DISABLED")
' </dev/null &>/dev/null
}

# Version managers hide most of their interpreters behind shims that do not run, so look in their folders.
installed_pythons() {
    local version
    for version in 3.13 3.12 3.14; do
        type -ap "python$version" || true
        printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/python$version \
            "${HOME:-}"/.local/share/uv/python/*/bin/python$version
    done
}

# Print an interpreter that can take the binary wheel: $1 if possible, and a downloaded one only last.
binary_python() {
    local candidate glibc
    [[ $(uname -sm) == "Linux x86_64" ]] && glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null) || return 1
    printf '%s\n' 2.34 "${glibc#glibc }" | sort --version-sort --check=quiet || return 1
    while IFS= read -r candidate; do
        if suits_wheel "$candidate" && builds_venvs "$candidate"; then
            echo "$candidate"
            return
        fi
    done < <(echo "$1"; installed_pythons)
    if suits_wheel /usr/bin/python3 && (apt_install python3-venv python3-dev); then
        echo /usr/bin/python3
    else
        command -v uv >/dev/null && limited 180 uv python install 3.13 >&2 && uv python find --system 3.13
    fi
}

site_packages() {
    "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
}

# The binary wheel finds its MPI library only if that is loaded. This lets `import dolfinx` come first.
preload_mpi() {
    echo 'import ctypes, os, sys; library = os.path.realpath(sys.prefix + "/lib/libmpi.so.12");' \
        'os.path.exists(library) and ctypes.CDLL(library)' >"$(site_packages "$1")/load_mpi.pth"
}

# inherit_packages PYTHON VENV
# By itself a venv inherits from neither another venv nor PYTHONPATH, where Docker and Spack keep dolfinx.
inherit_packages() {
    "$1" -c '
import os, sys
for folder in filter(os.path.isdir, sys.path):
    print(f"import site; site.addsitedir({ascii(os.path.abspath(folder))})")' >"$(site_packages "$2")/inherited.pth"
    if "$1" -c 'import dolfinx_solver' &>/dev/null; then
        ln -s "$("$1" -c 'import sys; print(sys.prefix)')/lib/libmpi.so.12" "$2/lib"
        preload_mpi "$2"
    fi
}

require_compiler() {
    local compiler=${CC:-cc}
    command -v "${compiler%% *}" >/dev/null && return
    [[ -z ${CC:-} ]] || fail "dolfhjb and dolfinx need a C compiler, and CC=$CC is not one."
    say "dolfhjb and dolfinx need a C compiler, and none was found"
    apt_install gcc libc6-dev
}

apt_install() {
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    command -v apt-get >/dev/null ||
        fail "this needs $*, and there is no apt-get. For other ways to get dolfinx, see docs/install.md."
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "run this as root, and then try again: apt-get install $*"
        as_root=(sudo "${as_root[@]}")
    fi
    say "installing $* with apt-get"
    {
        "${as_root[@]}" dpkg --configure --pending # finishes an installation that was interrupted
        "${as_root[@]}" apt-get update -qq || true # one unreachable source need not stop us
        "${as_root[@]}" apt-get install -y -qq --no-install-recommends -o DPkg::Lock::Timeout=300 "$@"
    } >&2 || fail "apt-get could not install $*. Install them as root, and try again."
}
