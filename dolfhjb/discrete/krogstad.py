"""The coefficients of Krogstad's exponential Runge-Kutta scheme (2005), for y' = y W + the rest.

Stage i + 1 is stage BASES[i], plus remainder j times matrix n for each TERMS[n] = (i, j). Remainder 0 is the
force at stage 0. Any other is the change of the force since then, less its part in W.
"""

import math

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.dense_products import AS_IS, add, add_product, copy, fill
from dolfhjb._support.jit import inner_kernel, kernel

BASES = (0, 1, 0, 3)
TERMS = ((0, 0), (1, 1), (2, 0), (2, 2), (3, 1), (3, 2), (3, 3))
#: A scheme holds the matrices of the terms, and then W.
MATRICES = len(TERMS) + 1
_TAYLOR_DEGREE = 13  # exact to rounding for a norm of 1/4
# Each matrix is h times these multiples of phi_1 to phi_3: of h W / 2 for the first two, else of h W.
_MULTIPLES = np.array([[0.5, 0, 0], [0, 1, 0], [1, 0, 0], [0, 2, 0], [0, 2, -4], [0, 0, -4], [0, -1, 4]])
# Row k says which multiples of phi_0 to phi_k add to phi_0 phi_k in 2^k phi_k(2 W). Here phi_0 is exp - 1.
_DOUBLING = np.array([[2, 0, 0, 0], [0, 2, 0, 0], [0, 1, 2, 0], [0, 0.5, 1, 2]])


@kernel
def krogstad_matrices(linear: Array, h: float, scales: Array) -> Array:
    scheme = np.empty((MATRICES, len(scales), len(scales)))
    copy(scheme[-1], linear)
    fill_scheme(scheme, h, scales, np.empty((5, len(scales), len(scales))))
    return scheme


@inner_kernel
def fill_scheme(scheme: Array, h: float, scales: Array, work: Array) -> None:
    """From W in its last place, by scaling and doubling. ``scales`` take the units out of the norm of W.

    SciPy's ``expm`` gives the phi functions only from a matrix of four times the order, at twenty times the
    work.
    """
    linear, phis, product, norm = scheme[-1], work[:4], work[4], 0.0
    for i in range(len(scales)):
        total = 0.0
        for j in range(len(scales)):
            total += abs(linear[i, j]) * scales[i] / scales[j]
        norm = max(norm, h / 2 * total)
    doublings = max(0, math.frexp(norm)[1] + 2)
    fill(product, 0.0)
    factor = 1 / math.gamma(_TAYLOR_DEGREE + 1.0)
    for k in range(_TAYLOR_DEGREE, -1, -1):  # phi_k = 1 / k! + W phi_(k+1)
        phi = phis[min(k, 3)]
        fill(phi, 0.0)
        add_product(phi, h / 2 * 0.5**doublings, linear, AS_IS, product, AS_IS)
        for i in range(len(scales) if k else 0):
            phi[i, i] += factor
        copy(product, phi)
        factor *= k
    for _ in range(doublings):
        _double(phis, product)
    for n in range(len(TERMS)):
        if n == 2:
            _double(phis, product)
        fill(scheme[n], 0.0)
        for k in range(3):
            add(scheme[n], h * _MULTIPLES[n, k], phis[k + 1])


@inner_kernel
def _double(phis: Array, product: Array) -> None:
    for k in range(3, -1, -1):
        fill(product, 0.0)
        add_product(product, 1 / (1 << k), phis[0], AS_IS, phis[k], AS_IS)
        for j in range(k + 1):
            add(product, _DOUBLING[k, j] / (1 << k), phis[j])
        copy(phis[k], product)
