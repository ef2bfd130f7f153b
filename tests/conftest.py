"""Lets one suite run serially and under mpirun, and lets serial tests start MPI jobs of their own."""

import importlib.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from old_dolfinx import sitecustomize

from dolfhjb._support.parallel import world

COMM = world()
# Verdicts travel apart from the tests' own messages, which a failure may leave unmatched.
VERDICTS = COMM.Dup() if COMM.size > 1 else None
# How long a rank that failed waits for the others, in seconds, before it takes them to be stuck.
PATIENCE = 10.0

LAUNCHER_VARIABLES = ("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "MPI_LOCAL", "PYTEST_")
# What MPICH and Open MPI 4 and 5 need to run as root, and well on more ranks than cores.
MPI_SETTINGS = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.addinivalue_line("markers", "serial: needs no rerun under MPI, and is skipped on several ranks")
    config.addinivalue_line("markers", "slow: runs in make test-slow, and not in make test")
    if COMM.rank > 0:
        config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_collection_modifyitems(items):
    for item in items:
        if COMM.size > 1 and item.get_closest_marker("serial"):
            item.add_marker(pytest.mark.skip(reason="runs on one rank only"))


def pytest_collectreport(report):
    if report.failed and COMM.size > 1:
        abort(report)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """A failure on any rank is a failure on all. If the others cannot be told, it ends the job."""
    report = (yield).get_result()
    if COMM.size == 1:
        return
    arrival = VERDICTS.Ibarrier()
    deadline = time.monotonic() + PATIENCE
    while not arrival.Test():
        if report.failed and time.monotonic() > deadline:
            abort(report)
        time.sleep(0.001)
    for rank, failure in enumerate(VERDICTS.allgather(report.longreprtext if report.failed else None)):
        if failure is not None and not report.failed:
            report.outcome, report.longrepr = "failed", f"On rank {rank}:\n{failure}"


def abort(report):
    print(
        f"\nFAILED on rank {COMM.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.stderr, flush=True
    )
    time.sleep(0.5)  # the launcher drops output that it has not forwarded by the abort
    COMM.Abort(1)


@pytest.fixture
def shared_path(tmp_path_factory):
    """An empty temporary folder, the same on all ranks."""
    return COMM.bcast(tmp_path_factory.mktemp("shared") if COMM.rank == 0 else None, root=0)


@pytest.fixture(scope="session")
def launch():
    """``launch(*arguments, ranks=2)`` runs ``mpirun -n 2 python *arguments``; ``ranks=None`` omits mpirun.

    It returns the ``CompletedProcess``, with text. The test fails on a timeout and, unless ``check=False``,
    on a non-zero exit. ``env`` adds variables, or removes those set to None.
    """
    if COMM.size > 1:
        pytest.skip("starts processes of its own")
    return run_python


def run_python(*arguments, ranks=2, timeout=120, check=True, cwd=None, env=None):
    programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    command = [sys.executable, *map(str, arguments)]
    if ranks is not None:
        command = [shutil.which("mpirun", path=programs) or "mpirun", "-n", str(ranks), *command]
    variables = {name: text for name, text in os.environ.items() if not name.startswith(LAUNCHER_VARIABLES)}
    variables |= {**MPI_SETTINGS, "PATH": programs, **(env or {})}
    if importlib.util.find_spec("basix.ufl") is None:  # dolfinx 0.5
        folders = [Path(sitecustomize.__file__).parent, variables.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(str(folder) for folder in folders if folder)
    with subprocess.Popen(
        command,
        cwd=cwd,
        env={name: str(text) for name, text in variables.items() if text is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            output, errors = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            job.terminate()  # mpirun passes this on to its ranks, which it cannot do for a kill
            output, errors = job.communicate()
            pytest.fail(f"{command} did not end in {timeout} s.\n{output}\n{errors}")
    if check and job.returncode:
        pytest.fail(f"{command} ended with status {job.returncode}.\n{output}\n{errors}")
    return subprocess.CompletedProcess(command, job.returncode, output, errors)
