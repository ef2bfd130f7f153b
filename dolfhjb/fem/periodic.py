"""Pair the dofs on opposite sides of a mesh."""

import numpy as np
import scipy.spatial

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError

_TOLERANCE = 1e-8  # of the mesh's extent


def periodic_partners(points: Array, kinds: Array, axes: list[int]) -> Array:
    """For each dof, the one that stands for it. ``kinds`` has a row for each: its field and its component."""
    partners = np.arange(len(points))
    extent = np.ptp(points, axis=0)
    for axis in axes:
        if axis >= len(extent) or not extent[axis]:
            raise InputError(f"Periodic({axis}) names a coordinate in which the mesh has no extent.")
        along = points[:, axis]
        tolerance = _TOLERANCE * extent.max()
        low = np.flatnonzero(np.abs(along - along.min()) <= tolerance)
        high = np.flatnonzero(np.abs(along - along.max()) <= tolerance)
        keys = np.column_stack([np.delete(points, axis, axis=1), kinds * extent.max()])
        distances, nearest = scipy.spatial.KDTree(keys[low]).query(keys[high])
        if len(low) != len(high) or distances.max() > tolerance:
            raise InputError(
                f"Periodic({axis}) needs the same nodes on both sides, but they have {len(low)} and "
                f"{len(high)} dofs, which lie up to {distances.max():.3g} apart. Make the mesh periodic, as "
                "with gmsh's setPeriodic."
            )
        if len(np.unique(nearest)) < len(nearest):
            raise InputError(
                f"Periodic({axis}) needs continuous elements, but several dofs of a field share a point."
            )
        moved = np.arange(len(points))
        moved[high] = low[nearest]
        partners = moved[partners]
    return partners
