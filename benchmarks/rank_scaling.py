#!/usr/bin/env python3
"""Count the bytes that a rank holds, and those that it sends in one step of the steel block.

Run it under mpirun, on any number of ranks. The counts do not depend on the number of cores.
"""

import argparse
import ctypes
import gc
import pickle

import numpy as np
from large_problems import COMM, PROBLEMS
from mpi4py import MPI
from petsc4py import PETSc

from dolfhjb.discrete.rollout import rollout
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import plant_of

STEPS = 20


class CountingComm(MPI.Intracomm):
    """It adds up what this rank gives to dolfhjb's own collective calls. PETSc's log counts the rest."""

    sent = 0

    def Allreduce(self, given, result, *others):
        CountingComm.sent += result.nbytes
        super().Allreduce(given, result, *others)

    def Allgatherv(self, given, result):
        CountingComm.sent += given.nbytes * (self.size - 1)
        super().Allgatherv(given, result)

    def allgather(self, item):
        CountingComm.sent += len(pickle.dumps(item)) * (self.size - 1)
        return super().allgather(item)


class Heap(ctypes.Structure):
    """glibc's mallinfo2."""

    NAMES = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"
    _fields_ = [(name, ctypes.c_size_t) for name in NAMES.split()]


def bytes_held():
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Heap
    heap = mallinfo()
    return heap.uordblks + heap.hblkhd


def measure(problem, cells):
    """The unknowns, and for this rank: the bytes of the model and of a stored step, and those of a step."""
    before = bytes_held()
    model, starts, dt, horizon = PROBLEMS[problem](cells)
    model._order.comm = CountingComm(model._order.comm)
    plant, starts = plant_of(model, "starts", starts[:1], horizon, dt)
    full = FullModel(plant, TimeGrid(dt))

    def run(start, steps):
        return rollout(full, lambda k, runs, y, t: full.box.upper / 2, start, steps)[0]

    start = full.last_state(run(starts, STEPS))[None]
    of_model = bytes_held() - before
    event = PETSc.Log.Event(f"steps on {cells} cells")
    CountingComm.sent = 0
    with event:
        states = run(start, STEPS).y
    # PETSc adds up what a rank sends and what it receives, which are about the same.
    sent = CountingComm.sent + event.getPerfInfo()["messageLength"] / 2
    return plant.size, np.array([of_model, states[0].nbytes, sent / STEPS])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="?", default=36)
    parser.add_argument("--limit", action="store_true", help="with a limit on the hottest point")
    options = parser.parse_args()
    problem = "limited_block" if options.limit else "block"
    PETSc.Log.begin()
    measure(problem, 12)  # loads the libraries and the compiled forms
    unknowns, counts = measure(problem, options.cells)
    model, state, sent = np.max(COMM.allgather(counts), axis=0)
    if COMM.rank == 0:
        print(f"{unknowns:,} unknowns on {COMM.size} rank(s). The most on any rank:")
        print(f"mesh, model and solvers  {model / 1e6:8.1f} MB")
        print(f"a stored state           {state / 1e3:8.1f} kB")
        print(f"sent in a step           {sent / 1e3:8.1f} kB")


if __name__ == "__main__":
    main()
