"""Meshes as arrays, and matrices in the order of their vertices, for the tests of the stiffness."""

import itertools
import math

import make_meshes
import numpy as np
from mpi4py import MPI
from scipy import linalg
from scipy.spatial import KDTree

import dolfhjb
from dolfhjb.fem import compat
from dolfhjb.fem.simplices import gather_simplices

COMM = MPI.COMM_WORLD


def grid(*axes):
    """The tensor grid, cut into simplices along its main diagonals, so that finer ones refine it."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    numbers = np.arange(len(points)).reshape([len(axis) for axis in axes])
    firsts, steps = numbers[(slice(-1),) * len(axes)].reshape(-1, 1), np.array(numbers.strides) // 8
    return points, np.vstack([firsts + np.cumsum([0, *path]) for path in itertools.permutations(steps)])


def cube(dimension, count, shake=0.0, seed=0):
    """[-1, 1]**dimension, with its inner vertices moved by up to ``shake`` cell widths."""
    points, cells = grid(*[np.linspace(-1, 1, count + 1)] * dimension)
    moves = np.random.default_rng(seed).uniform(-1, 1, points.shape) * 2 * shake / count
    return points + moves * (abs(points).max(axis=1, keepdims=True) < 1), cells


def ball(dimension, count):
    points, cells = cube(dimension, count)
    return make_meshes.rounded(points), cells


def graded(count, power):
    """Points of [-1, 1] that crowd at both ends."""
    t = np.linspace(-1, 1, count + 1)
    return np.sign(t) * (1 - (1 - abs(t)) ** power)


def joined(*meshes):
    firsts = np.cumsum([0] + [len(points) for points, _ in meshes])
    cells = [cells + first for (_, cells), first in zip(meshes, firsts, strict=False)]
    return np.vstack([points for points, _ in meshes]), np.vstack(cells)


def without(mesh, unwanted):
    """Drops the cells for whose centroids ``unwanted`` holds."""
    points, cells = mesh
    used, cells = np.unique(cells[~unwanted(points[cells].mean(axis=1))], return_inverse=True)
    return points[used], cells.reshape(-1, points.shape[1] + 1)


def space(points, cells, comm=COMM):
    part = slice(0 if comm.rank else None)
    return compat.function_space(compat.create_mesh(comm, cells[part], points[part]), ("Lagrange", 1))


def dofs_of(V, points):
    return KDTree(gather_simplices(V).points).query(points)[1]


def whole(A):
    """A PETSc matrix of either form as an array, on every rank."""
    x, y = A.createVecs()
    columns = np.empty((A.getSize()[0], y.local_size))
    for k, column in enumerate(columns):
        x.array[:] = np.arange(*x.owner_range) == k
        A.mult(x, y)
        column[:] = y.array_r
    x.destroy()
    y.destroy()
    return np.hstack(A.comm.tompi4py().allgather(columns)).T


def stiffness(points, cells, s, comm=COMM, **options):
    """The rows and columns of the interior vertices, in the order of ``points``."""
    V = space(points, cells, comm)
    A = dolfhjb.fractional_stiffness(V, s, **options)
    matrix = whole(A) if options.get("compressed") else np.vstack(comm.allgather(A.getDenseArray().copy()))
    A.destroy()
    dofs = dofs_of(V, points)[interior(cells)]
    return matrix[np.ix_(dofs, dofs)]


def interior(cells):
    facets = np.vstack([np.delete(np.sort(cells), k, axis=1) for k in range(cells.shape[1])])
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    return np.setdiff1d(cells, facets[counts == 1])


def local_matrices(points, cells):
    """The mass matrix and the classical stiffness on the interior vertices."""
    count, inverses = cells.shape[1], np.linalg.inv(np.dstack([points[cells], np.ones(cells.shape)]))
    volumes = 1 / abs(np.linalg.det(inverses))[:, None, None] / math.factorial(count - 1)
    matrices, places = np.zeros((2, len(points), len(points))), (cells[:, :, None], cells[:, None])
    np.add.at(matrices[0], places, volumes * (1 + np.eye(count)) / (count * (count + 1)))
    np.add.at(matrices[1], places, volumes * inverses[:, :-1].transpose(0, 2, 1) @ inverses[:, :-1])
    return matrices[:, interior(cells)][:, :, interior(cells)]


def energy_error(matrix, reference):
    """The largest relative error in the energy of any function."""
    scales = np.outer(*[reference.diagonal() ** -0.5] * 2)
    return abs(linalg.eigvalsh((matrix - reference) * scales, reference * scales)).max()
