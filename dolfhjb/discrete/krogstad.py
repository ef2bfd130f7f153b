"""The coefficients of Krogstad's exponential Runge-Kutta scheme (2005), for y' = y W + the rest.

Stage i + 1 is stage BASES[i], plus remainder j times matrix n for each TERMS[n] = (i, j). Remainder 0 is the
force at stage 0. Any other is the change of the force since then, less its part in W.
"""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.kernels.library import kernels

BASES = (0, 1, 0, 3)
TERMS = ((0, 0), (1, 1), (2, 0), (2, 2), (3, 1), (3, 2), (3, 3))


def krogstad_matrices(linear: Array, h: float, scales: Array) -> Array:
    """The matrices of the terms, and then W. ``scales`` take the units out of the norm of W.

    SciPy's ``expm`` gives the phi functions only from a matrix of four times the order, at twenty times the
    work.
    """
    scheme = np.empty((len(TERMS) + 1, *linear.shape))
    scheme[-1] = linear
    kernels.fill_scheme(scheme, h, scales)
    return scheme
