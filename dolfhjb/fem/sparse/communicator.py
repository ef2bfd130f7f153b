"""The communicators that PETSc's objects are made on."""

from petsc4py import PETSc

from dolfhjb._support.parallel import Comm, lasting

_ANCHORED: list[Comm] = []


def petsc_comm(comm: Comm) -> Comm:
    """A communicator of the same ranks, for a new PETSc object. Collective.

    PETSc works on a copy of the communicator, which each rank frees with its last object. Python's ranks
    drop their objects at different times. A rank that still has the copy would then wait for one that has
    not, at the next object or when the program ends. So one vector, the anchor, is never destroyed.
    """
    comm = lasting(comm)
    if comm not in _ANCHORED:
        PETSc.Vec().create(comm).incRef()
        _ANCHORED.append(comm)
    # On several ranks, petsc4py puts off destroying a dropped object until all ranks call this.
    PETSc.garbage_cleanup(comm)
    return comm
