"""Refuse sensors that cannot see an unstable mode, by the test of Popov, Belevitch and Hautus."""

import numpy as np
import scipy.linalg

from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import Points, ReducedSystem
from dolfhjb.errors import InputError
from dolfhjb.models.plant import Plant
from dolfhjb.models.sensors import Sensors
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.stability import QUICK_DENSE_SIZE

# The share of what a sensor would read of a field of that size, below which it reads nothing of a mode.
# Those of a reduced model are less exact.
_UNSEEN, _UNSEEN_IF_REDUCED = 1e-6, 1e-3
_BELOW_NOISE = 1e-2  # of the noise, for a mode as large as the whole state
# Of the largest rate that counts: modes so close cannot be told apart, and one so slow is at rest.
_ALIKE = 1e-6
_DEPENDENT = 1e-6  # the share below which eigenvectors of one eigenvalue count as linearly dependent
_TINY = 1e-300  # keeps a divisor above zero


def require_detectable(plant: Plant, sensors: Sensors, basis: Basis, reduced: ReducedSystem) -> None:
    """About the basis's origin, where the law holds the state. It communicates only if the plant does."""
    system = plant.system
    units = plant.scales.state
    at = Points(basis.origin[None], idle_control(plant.problem.controls)[None], np.zeros(1))
    is_unreduced = plant.size <= QUICK_DENSE_SIZE
    if is_unreduced:
        vectors = np.diag(units)
        generator = np.nan_to_num(system.solve_mass(system.linear_part(at).apply(vectors)) / units)
    else:
        vectors = basis.vectors
        generator = reduced.jacobian(np.zeros((1, basis.size)), *at[1:])[0, : basis.size]
    rates, modes = scipy.linalg.eig(generator.T)
    rows = sensors._gradients(at) * units
    unseen = _UNSEEN if is_unreduced else _UNSEEN_IF_REDUCED
    least = unseen * np.abs(rows).sum(axis=1) + _BELOW_NOISE * sensors.noise
    resolution = _ALIKE * max(np.abs(rates[rates.real > 0]).max(initial=0), _ALIKE**0.5 * np.abs(rates).max())
    for rate in rates[(rates.real > resolution) & (rates.imag >= 0)]:
        alike = modes[:, np.abs(rates - rate) <= resolution]
        shapes = scipy.linalg.orth((vectors / units).T @ alike, _DEPENDENT)
        seen = (rows / np.maximum(least, _TINY)[:, None]) @ shapes / np.abs(shapes).max()
        if len(seen) < shapes.shape[1] or np.linalg.svd(seen, compute_uv=False).min() < 1:
            frequency = f" and the angular frequency {rate.imag:.3g}" if rate.imag else ""
            raise InputError(
                f"The sensors cannot see an unstable mode, with the growth rate {rate.real:.3g}{frequency}. "
                "No law can hold it from these readings. Add or move a sensor: dolfhjb.place_sensors "
                "proposes where."
            )
