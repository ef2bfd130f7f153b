"""Find cells that touch without being joined. Their seam would pass for boundary, unnoticed."""

import numpy as np
from scipy.spatial import KDTree

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.cell_checks import place
from dolfhjb.fem.topology import number_facets, opposite_corners

_TOUCHING = 1e-8  # the gap, relative to a facet's size, up to which it lies on another


def check_seams(points: Array, cells: Array) -> list[str]:
    """Raise at a hanging node. Facets that coincide may be a slit, so for those return a warning."""
    numbers = number_facets(cells)
    is_outer = np.bincount(numbers.ravel())[numbers] == 1
    facets = points[cells[:, opposite_corners(cells.shape[1])][is_outer]]
    middles = facets.mean(axis=1)
    radii = np.linalg.norm(facets - middles[:, None], axis=2).max(axis=1)
    slack = _TOUCHING * radii + 16 * np.finfo(float).eps * np.abs(middles).max(axis=1)
    tree = KDTree(middles)
    has_twin = tree.query(middles, k=2)[0][:, 1] <= slack

    # A node hangs where the middle of one facet, the guest, lies inside another, its host.
    within_reach = tree.query_ball_point(middles, radii)
    host = np.repeat(np.arange(len(facets)), [len(found) for found in within_reach])
    guest = np.concatenate(within_reach)
    distinct = (host != guest) & ~has_twin[guest]
    host = host[distinct]
    guest = guest[distinct]
    edges = facets[:, 1:] - facets[:, :1]
    offset = (middles[guest] - facets[host, 0])[:, None]
    weights = offset @ np.linalg.pinv(edges)[host]
    hanging = np.linalg.norm(offset - weights @ edges[host], axis=(1, 2)) <= slack[guest]
    hanging &= (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
    if hanging.any():
        raise InputError(
            f"It is not conforming: cells {place(facets[guest[hanging.argmax()]])} touch without sharing a "
            "whole facet (a hanging node). In gmsh, join the parts with BooleanFragments."
        )
    if not has_twin.any():
        return []
    return [
        f"Cells {place(facets[has_twin.argmax()])} touch without sharing vertices, so the seam between them "
        "is boundary. Unless it is meant as a slit, merge the vertices; in gmsh, with Coherence Mesh."
    ]
