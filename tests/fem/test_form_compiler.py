"""The cache of compiled forms survives failed, interrupted and killed runs."""

import logging

import cffi
import dolfinx
import numpy as np
import pytest
import ufl
from fields import lagrange_space
from mpi4py import MPI
from test_form_model_input import form_model, use

import dolfhjb
from dolfhjb.fem import compat
from dolfhjb.fem.forms.compiler import compile_form, dolfinx_form

COMM = MPI.COMM_WORLD


@pytest.fixture
def cache(shared_path, monkeypatch):
    usual = compat.compiler_options
    monkeypatch.setattr(
        compat, "compiler_options", lambda options: usual(options | {"cache_dir": shared_path})
    )
    return shared_path


@pytest.fixture(scope="module")
def space():
    return lagrange_space(dolfinx.mesh.create_unit_interval(COMM, 6), [(1, False)])


def volume(space):
    return 3.0 * ufl.dx(domain=space.mesh)


def assembled(space):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx_form(COMM, volume(space))))


def test_failure_of_the_c_compiler_is_named_and_leaves_nothing(space, cache, monkeypatch):
    handlers = list(logging.root.handlers)
    monkeypatch.setenv("CC", "false")
    with pytest.raises(dolfhjb.DolfhjbError, match=r"mass could not be compiled.*C compiler"):
        use(form_model(space))
    assert logging.root.handlers == handlers
    assert not list(cache.rglob("*.c*"))


def test_form_is_compiled_once_and_a_damaged_entry_again(space, cache):
    assert assembled(space) == pytest.approx(3)
    (ready,) = cache.rglob("*.c.cached")
    COMM.barrier()
    if COMM.rank == 0:
        ready.unlink()
    assert assembled(space) == pytest.approx(3)
    assert ready.exists()


@pytest.mark.serial
def test_killed_run_does_not_hold_up_the_next(space, cache, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as killed:
        killed.setattr(cffi.FFI, "compile", interrupt)
        killed.setattr("shutil.rmtree", lambda *arguments, **options: None)  # a kill allows no clean-up
        with pytest.raises(KeyboardInterrupt):
            compile_form(COMM, volume(space), {})
    assert list(cache.rglob("*.c"))
    np.testing.assert_allclose(assembled(space), 3)
