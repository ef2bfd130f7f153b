"""dolfinx's form compiler, with a cache that no failed or killed run can spoil.

FFCx marks a form as taken before it compiles it, and later runs wait for a result that may never come. Here a
form is compiled in a private folder, which an atomic rename turns into the cache entry once it is complete.
"""

import logging
import shutil
import sysconfig
import traceback
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import dolfinx
import ffcx.naming
import ufl
from mpi4py import MPI
from ufl.algorithms.check_arities import ArityMismatch

from dolfhjb._support.parallel import Comm, shared_errors
from dolfhjb.fem import compat
from dolfhjb.fem.forms.diagnosis import NotLinear


def compile_form(comm: Comm, form: ufl.Form, options: dict[str, Any]) -> tuple[Any, Any]:
    """Compile a form, or find it in the cache. Collective.

    It returns the ufcx form and its module. ``options`` are dolfinx's JIT options.
    """
    compat.name_geometry_variant(form)
    compat.allow_cancelled_terms()
    for my_turn in (comm.rank == 0, comm.rank > 0):  # the others find what rank 0 has compiled
        with shared_errors(comm):
            if my_turn:
                result = _cached(form, options)
    return result


def dolfinx_form(comm: Comm, form: ufl.Form) -> Any:
    """``dolfinx.fem.form(form)``, through the same cache. Collective."""
    compile_form(comm, form, {})
    return compat.form(form, {"cache_dir": _entry(form, {})})


def _entry(form: ufl.Form, options: dict[str, Any]) -> Path:
    """The folder's name covers all that FFCx's own name for the module does."""
    of_ffcx, of_jit = compat.compiler_options(options)
    cache = Path(of_jit.pop("cache_dir")).absolute()
    settings = repr([of_ffcx, of_jit, sysconfig.get_config_vars("CFLAGS", "SOABI")])
    return cache / "dolfhjb" / ffcx.naming.compute_signature([form], settings)


def _cached(form: ufl.Form, options: dict[str, Any]) -> tuple[Any, Any]:
    entry = _entry(form, options)
    if entry.exists():
        with suppress(Exception):  # a clean-up may have taken some of its files
            return _jit(form, options, entry)
        shutil.rmtree(entry, ignore_errors=True)
    private = entry.with_name(f"unfinished-{uuid.uuid4().hex}")
    try:
        result = _jit(form, options, private)
        with suppress(OSError):  # another process was first
            private.rename(entry)
        return result
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _jit(form: ufl.Form, options: dict[str, Any], folder: Path) -> tuple[Any, Any]:
    handlers = logging.root.handlers
    options = options | {"cache_dir": folder, "timeout": 1}  # nobody else is writing there
    try:
        return dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, compat.real_scalars(), options)[:2]
    except ArityMismatch as error:
        raise NotLinear(str(error)) from error
    except ValueError as error:  # the UFL of dolfinx 0.9 fails to word its ArityMismatch
        if Path(traceback.extract_tb(error.__traceback__)[-1].filename).name != "check_arities.py":
            raise
        raise NotLinear("its terms do not hold the same arguments") from error
    finally:
        logging.root.handlers = handlers  # FFCx swaps them, and puts them back only on success
