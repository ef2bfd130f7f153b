#!/usr/bin/env python3
"""Make the meshes in this folder. For a finer one: write(lshape(64), "fine.msh")."""

import argparse
import itertools
from pathlib import Path

import meshio
import numpy as np

SIMPLICES = ("vertex", "line", "triangle", "tetra")


def graded_interval(n=32):
    """(-1, 1) in 2 n cells, graded quadratically towards both ends. Groups: left, right."""
    points, cells = cube(n, 1)
    points = np.sign(points) * (1 - (1 - np.abs(points)) ** 2)
    x = points[cells].mean(axis=1)[:, 0]
    return _tagged(points, cells, {"left": x < 0, "right": x > 0})


def disc(n=10):
    """The unit disc in n rings, with (2 n - 1)^2 interior vertices. Groups: core, shell."""
    return _unit_ball(n, 2)


def ball(n=4):
    """The unit ball in n layers, with (2 n - 1)^3 interior vertices. Groups: core, shell."""
    return _unit_ball(n, 3)


def lshape(n=12):
    """(-1, 1)^2 less its lower right quarter, with n cells to a unit and 3 n^2 - 4 n + 1 interior vertices.

    The groups left, right and bottom are squares of side 1/2 in the middle of the three quarters. The group
    observed is the rest of (-3/4, 3/4)^2, and rim lies outside that. They are exact if 4 divides n.
    """
    points, cells = cube(n, 2)
    x, y = points[cells].mean(axis=1).T
    cells = cells[(x < 0) | (y > 0)]
    centres = points[cells].mean(axis=1)

    def square(middle, radius):
        return np.abs(centres - middle).max(axis=1) < radius

    groups = {
        "left": square([-0.5, 0.5], 0.25),
        "right": square([0.5, 0.5], 0.25),
        "bottom": square([-0.5, -0.5], 0.25),
        "observed": square([0.0, 0.0], 0.75),
        "rim": square([0.0, 0.0], 1.0),
    }
    return _tagged(points, cells, groups)


def write(mesh, path):
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=False, float_fmt=".16g")


def cube(n, dimension):
    """The points and the simplices of [-1, 1]^dimension, with n cells to a unit.

    Each little cube is cut along its diagonal that points outwards. With parallel diagonals, a fine mesh
    would fold at the corners when it is mapped to a ball.
    """
    shape = (2 * n + 1,) * dimension
    lattice = np.indices(shape).reshape(dimension, -1).T - n
    origins = np.indices((n,) * dimension).reshape(dimension, -1).T
    steps = itertools.permutations(np.eye(dimension, dtype=int))
    paths = np.array([np.cumsum([[0] * dimension, *order], axis=0) for order in steps])
    orthant = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    corners = np.concatenate([orthant * signs for signs in itertools.product((-1, 1), repeat=dimension)])
    return lattice / n, np.ravel_multi_index(np.moveaxis(corners + n, -1, 0), shape)


def rounded(points):
    """Map points of the square or the cube [-1, 1]^d smoothly onto the unit disc or ball."""
    dimension = points.shape[1]
    padded = np.pad(points, [(0, 0), (0, 3 - dimension)])
    y = np.roll(padded, 1, axis=1)[:, :dimension]
    z = np.roll(padded, 2, axis=1)[:, :dimension]
    return points * np.sqrt(1 - (y**2 + z**2) / 2 + (y * z) ** 2 / 3)


def _unit_ball(n, dimension):
    points, cells = cube(n, dimension)
    radius = np.abs(points).max(axis=1, keepdims=True)
    core = radius[cells].mean(axis=(1, 2)) < 0.5
    # Equal steps along a side of the cube become equal angles.
    directions = np.tan(np.pi / 4 * points / np.maximum(radius, 1 / n))
    points = radius * directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 0.5)
    return _tagged(points, cells, {"core": core, "shell": ~core})


def _tagged(points, cells, groups):
    """Each cell joins the first group that holds it. The facets on the rim form the group boundary."""
    dimension = points.shape[1]
    used, cells = np.unique(cells.ravel(), return_inverse=True)
    points = points[used]
    cells = cells.reshape(-1, dimension + 1)
    clockwise = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[clockwise, :2] = cells[clockwise, 1::-1]
    sides = np.concatenate([np.delete(np.sort(cells), corner, axis=1) for corner in range(dimension + 1)])
    sides, sharers = np.unique(sides, axis=0, return_counts=True)
    boundary = sides[sharers == 1]
    tags = [np.full(len(boundary), len(groups) + 1), 1 + np.argmax(list(groups.values()), axis=0)]
    names = {name: [tag, dimension] for tag, name in enumerate(groups, start=1)}
    return meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dimension)]),
        [(SIMPLICES[dimension - 1], boundary), (SIMPLICES[dimension], cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={**names, "boundary": [len(groups) + 1, dimension - 1]},
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent, help="the folder to write to")
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    for make in (graded_interval, disc, lshape, ball):
        write(make(), folder / f"{make.__name__}.msh")
