#!/usr/bin/env python3
"""Make channel.msh: a cylinder in a channel (Schaefer and Turek, 1996). For a finer one: channel(0.55).

Vertices repel each other along Delaunay edges until these have their wanted lengths (Persson and Strang,
2004).
"""

import argparse
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np
from make_meshes import write
from scipy.spatial import Delaunay

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, np.array([0.2, 0.2]), 0.05
GROUPS = {"inlet": 1, "outlet": 2, "walls": 3, "cylinder": 4}
FLUID = 5  # the group of all cells
# The arcs of the cylinder: their ends in degrees, and a factor on the spacing. The short ones are the jets.
ARCS = [(85, 95, 0.55), (95, 265, 0.8), (265, 275, 0.55), (275, 445, 0.8)]
SMOOTHING_STEPS = 200
PRESSURE = 1.2  # edges want to be this much longer than there is space for, so that vertices fill the domain
STEP = 0.2  # the share of its force by which a vertex moves


def channel(coarseness=1.0):
    """With 1, Taylor-Hood elements have about 12,000 unknowns. Vertices mark the edges of 10-degree jets."""

    def spacing(points):
        near = 0.0075 + 0.2 * (np.linalg.norm(points - CENTRE, axis=1) - RADIUS)
        return coarseness * np.minimum(near, 0.0235 + 0.0115 * np.abs(points[:, 0] - 0.45))

    corners = np.array([[0, 0], [LENGTH, 0], [LENGTH, HEIGHT], [0, HEIGHT], [0, 0]])
    sides = [_spread(np.linspace(a, b, 500), spacing) for a, b in pairwise(corners)]
    arcs = [_arc(first, last, factor, spacing) for first, last, factor in ARCS]
    rim = np.vstack(sides + arcs)
    points = np.vstack([rim, _scattered(spacing)])
    for _ in range(SMOOTHING_STEPS):
        cells = _triangles(points)
        edges = np.unique(_edges(cells), axis=0)
        along = points[edges[:, 1]] - points[edges[:, 0]]
        lengths = np.linalg.norm(along, axis=1)
        wanted = spacing(points[edges].mean(axis=1))
        wanted *= PRESSURE * np.sqrt((lengths**2).sum() / (wanted**2).sum())
        shifts = STEP * np.maximum(wanted / lengths - 1, 0)[:, None] * along
        moved = points.copy()
        np.add.at(moved, edges[:, 1], shifts)
        np.subtract.at(moved, edges[:, 0], shifts)
        free = (np.arange(len(points)) >= len(rim)) & (_clearance(moved) > 0.55 * spacing(moved))
        points[free] = moved[free]
    return _tagged(points, _triangles(points))


def _arc(first, last, factor, spacing):
    """Points on the cylinder between two angles in degrees, at ``factor`` times the spacing."""
    angles = np.radians(np.linspace(first, last, 2000))
    curve = CENTRE + RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    return _spread(curve, lambda points: factor * spacing(points))


def _spread(curve, spacing):
    """Points along a finely sampled curve, without its end."""
    steps = np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1) / spacing(curve[1:])))
    wanted = np.linspace(0, steps[-1], max(1, round(steps[-1])), endpoint=False)
    return np.column_stack([np.interp(wanted, steps, coordinate) for coordinate in curve.T])


def _scattered(spacing):
    """Random points that keep about the wanted distance from each other and from the boundary."""
    points = []
    candidates = np.random.default_rng(0).uniform(0, [LENGTH, HEIGHT], (300_000, 2))
    candidates = candidates[_clearance(candidates) > 0.7 * spacing(candidates)]
    while len(candidates):
        points.append(candidates[0])
        candidates = candidates[
            np.linalg.norm(candidates - points[-1], axis=1) > 0.75 * spacing(candidates[:1])
        ]
    return np.array(points)


def _clearance(points):
    to_sides = np.minimum(points, [LENGTH, HEIGHT] - points).min(axis=1)
    return np.minimum(to_sides, np.linalg.norm(points - CENTRE, axis=1) - RADIUS)


def _triangles(points):
    cells = Delaunay(points).simplices
    return cells[_clearance(points[cells].mean(axis=1)) > 1e-9]


def _edges(cells):
    return np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))


def _tagged(points, cells):
    edges, sharers = np.unique(_edges(cells), axis=0, return_counts=True)
    x, y = points[edges[sharers == 1]].mean(axis=1).T
    on_sides = {"inlet": x < 1e-9, "outlet": x > LENGTH - 1e-9, "walls": np.minimum(y, HEIGHT - y) < 1e-9}
    groups = np.select(list(on_sides.values()), [GROUPS[name] for name in on_sides], GROUPS["cylinder"])
    tags = [groups, np.full(len(cells), FLUID)]
    return meshio.Mesh(
        np.pad(points.round(12), [(0, 0), (0, 1)]),
        [("line", edges[sharers == 1]), ("triangle", cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: [tag, 1] for name, tag in GROUPS.items()} | {"fluid": [FLUID, 2]},
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coarseness", type=float, default=1.0, help="the factor on all lengths of edges")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("channel.msh"))
    options = parser.parse_args()
    write(channel(options.coarseness), options.output)
