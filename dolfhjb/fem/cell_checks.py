"""Refuse arrays of points and simplices that do not tile a flat domain."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.spatial import KDTree

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.topology import number_facets

_ROUNDING = 4 * np.finfo(float).eps
_FLATTEST = 1e-12  # height of a cell over its length
_OUT_OF_PLANE = 1e-10  # of the mesh's extent, up to which it is flat
_OVERLAP = 1e-6  # of a cell's width, up to which two cells only touch
_PAIRS_AT_ONCE = 50_000  # bounds the memory of the test for overlaps


def flat_coordinates(points: Array, dimension: int) -> Array:
    """``points`` in ``dimension`` coordinates: constant ones are dropped, a tilted plane is turned."""
    if not np.isfinite(points).all():
        raise InputError("The mesh has points that are not finite. Mend its coordinates.")
    extent = np.ptp(points, axis=0)
    noise = _OUT_OF_PLANE * extent.max() + _ROUNDING * abs(points).max()
    by_extent = np.argsort(-extent, kind="stable")
    if (extent[by_extent[dimension:]] <= noise).all():
        return points[:, np.sort(by_extent[:dimension])]
    centred = points - points.mean(axis=0)
    turned = centred @ np.linalg.svd(centred, full_matrices=False)[2].T
    if abs(turned[:, dimension:]).max(initial=0) > noise:
        raise InputError(
            f"The mesh is a curved {('line', 'surface')[dimension - 1]} in {points.shape[1]}D. "
            "Give a flat mesh, or mesh the region that it encloses."
        )
    return turned[:, :dimension]


def check_cells(points: Array, cells: Array) -> None:
    """Raise if a cell is degenerate or two overlap. ``points`` has as many columns as the cells have axes."""
    cells = np.sort(cells, axis=1)
    corners = points[cells]
    dimension = points.shape[1]
    signed_volume = np.linalg.det(corners[:, 1:] - corners[:, :1])
    length = np.ptp(corners, axis=1).max(axis=1)
    least_height = _FLATTEST * length + _ROUNDING * abs(corners).max(axis=(1, 2))
    degenerate = np.flatnonzero(abs(signed_volume) <= least_height * length ** (dimension - 1))
    if len(degenerate):
        cell = degenerate[0]
        size = ("length", "area", "volume")[dimension - 1]
        raise InputError(f"The mesh has a degenerate cell, of no {size}, {place(corners[cell])}. Remesh it.")

    # A facet has at most one cell on either side.
    facets = number_facets(cells)
    is_above = signed_volume[:, None] * (-1) ** np.arange(dimension + 1) > 0
    sides = 2 * facets + is_above.astype(int)
    _refuse_overlap(corners[(np.bincount(sides.ravel())[sides] > 1).any(axis=1)])

    # Without such folds, a region that is covered twice is bounded by the boundary of the mesh.
    outer = np.flatnonzero((np.bincount(facets.ravel())[facets] == 1).any(axis=1))
    first, second = _close_pairs(corners, outer)
    for start in range(0, len(first), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        _refuse_overlap(_overlapping(corners[first[part]], corners[second[part]]))


def _refuse_overlap(corners: Array) -> None:
    if len(corners):
        raise InputError(
            f"The mesh has overlapping cells {place(corners[0])}. Remove cells that are repeated or "
            "folded over, and fuse overlapping shapes before meshing."
        )


def place(corners: Array) -> str:
    """Where a cell or a facet lies, in the words of a message."""
    return "near (" + ", ".join(f"{x:.6g}" for x in corners.mean(axis=0)) + ")"


def _close_pairs(corners: Array, outer: Array) -> tuple[Array, Array]:
    """The pairs of an outer cell and any other whose bounding boxes overlap."""
    low = corners.min(axis=1)
    high = corners.max(axis=1)
    centres = (low + high) / 2
    widths = (high - low).max(axis=1)
    octaves = np.frexp(widths)[1]  # one search radius serves the cells of an octave
    firsts = []
    seconds = []
    outer_groups = [outer[octaves[outer] == octave] for octave in np.unique(octaves[outer])]
    outer_trees = [KDTree(centres[group]) for group in outer_groups]
    for octave in np.unique(octaves):
        group = np.flatnonzero(octaves == octave)
        tree = KDTree(centres[group])
        for outer_group, outer_tree in zip(outer_groups, outer_trees, strict=True):
            reach = (widths[group].max() + widths[outer_group].max()) / 2
            found = outer_tree.sparse_distance_matrix(tree, reach, p=np.inf, output_type="ndarray")
            first = outer_group[found["i"]]
            second = group[found["j"]]
            meet = ((low[first] < high[second]) & (low[second] < high[first])).all(axis=1) & (first != second)
            firsts.append(first[meet])
            seconds.append(second[meet])
    return np.concatenate(firsts), np.concatenate(seconds)


def _overlapping(first: Array, second: Array) -> Array:
    """The cells of ``first`` that no plane separates from their partners in ``second``."""
    pairs = np.concatenate([first, second], axis=1).transpose(1, 2, 0)  # corner, axis, pair
    count = first.shape[1]
    noise = _ROUNDING * abs(pairs).max(axis=(0, 1))
    for edges in _separating_planes(count):
        normal = _normal([pairs[head] - pairs[tail] for tail, head in edges])
        a, b = np.split(((pairs - pairs[0]) * normal).sum(axis=1), 2)
        depth = np.minimum(a.max(axis=0) - b.min(axis=0), b.max(axis=0) - a.min(axis=0))
        width = np.minimum(np.ptp(a, axis=0), np.ptp(b, axis=0))
        allowed = _OVERLAP * width + noise * abs(normal).sum(axis=0)
        joined = depth >= allowed
        pairs = pairs[..., joined]
        noise = noise[joined]
    return pairs[:count].transpose(2, 0, 1)


def _separating_planes(count: int) -> Iterator[list[tuple[int, int]]]:
    """The edges that span each plane to be tried: the facets, and in 3D an edge of either cell."""
    cells = range(count), range(count, 2 * count)
    for cell in cells:
        for tail, *heads in combinations(cell, count - 1):
            yield [(tail, head) for head in heads]
    if count == 4:
        yield from map(list, product(combinations(cells[0], 2), combinations(cells[1], 2)))


def _normal(edges: list[Array]) -> Array:
    if len(edges) == 2:
        return np.cross(edges[0], edges[1], axis=0)
    return np.array([edges[0][1], -edges[0][0]]) if edges else np.ones((1, 1))
