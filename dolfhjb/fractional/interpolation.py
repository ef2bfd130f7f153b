"""Polynomial interpolation of the kernel |x - y|**(-n - 2s) on the boxes of clusters.

Points are given from the lower corner of their box, so that a tiny box far from the origin keeps its digits.
"""

import math
from functools import cache

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.jit import in_place_kernel
from dolfhjb.fractional.compiled import padded_length
from dolfhjb.fractional.power import PowerTable, power

_MEAN_GAIN = 0.5  # measured: hats average the error, as if their box were further away


def orders_for(sides: Array, gaps: Array, digits: Array) -> Array:
    """Nodes along each side of each box, for an error of ``exp(-digits)`` at a distance ``gaps`` from it."""
    return np.ceil(digits[:, None] / np.arcsinh(2 * gaps[:, None] / sides + _MEAN_GAIN)).astype(int).clip(2)


@cache
def unit_nodes(order: int) -> Array:
    """Gauss nodes on (0, 1), at which interpolation errs least in the mean."""
    return (np.polynomial.legendre.leggauss(order)[0] + 1) / 2


@cache
def unit_grid(orders: tuple[int, ...]) -> Array:
    """The nodes in the unit box, of shape (3, nodes)."""
    axes = np.meshgrid(*map(unit_nodes, orders), *[[0.0]] * (3 - len(orders)), indexing="ij")
    return np.reshape(axes, (3, -1))


def lagrange(order: int, points: Array) -> Array:
    """The Lagrange polynomials of ``unit_nodes(order)`` at ``points``, along a new last axis."""
    values = np.empty((order, points.size))
    _fill_lagrange(values, unit_nodes(order), points.ravel())
    return values.T.reshape(*points.shape, order)


def regrid(weights: Array, orders: tuple[int, ...], nodes: list[Array], new_orders: tuple[int, ...]) -> Array:
    """Moves rows of weights from a grid, which lies at ``nodes`` in a unit box, to the grid of that box."""
    count = len(weights)
    for axis, (along, new_order) in enumerate(zip(nodes, new_orders, strict=True)):
        rest = math.prod(orders[axis + 1 :])
        polynomials = lagrange(new_order, along)
        if rest == 1:
            weights = weights.reshape(-1, orders[axis]) @ polynomials
        else:
            weights = polynomials.T @ weights.reshape(-1, orders[axis], rest)
    return weights.reshape(count, -1)


def kernel_matrix(table: PowerTable, x: Array, y: Array) -> Array:
    """The kernel between the columns of ``x`` and those of ``y``."""
    padded = np.zeros((3, padded_length(y.shape[1])))
    padded[:, : y.shape[1]] = y
    values = np.empty((x.shape[1], padded.shape[1]))
    _fill_kernel(values, table, np.ascontiguousarray(x), padded)
    return values[:, : y.shape[1]]


@in_place_kernel
def _fill_lagrange(values: Array, nodes: Array, points: Array) -> None:
    for k in range(len(nodes)):
        for i in range(len(points)):
            values[k, i] = 1.0
        for other in range(len(nodes)):
            if other != k:
                node, slope = nodes[other], 1 / (nodes[k] - nodes[other])
                for i in range(len(points)):
                    values[k, i] *= (points[i] - node) * slope


@in_place_kernel
def _fill_kernel(values: Array, table: PowerTable, x: Array, y: Array) -> None:
    for i in range(x.shape[1]):
        x0, x1, x2 = x[0, i], x[1, i], x[2, i]
        for j in range(y.shape[1]):
            values[i, j] = power(table, (x0 - y[0, j]) ** 2 + (x1 - y[1, j]) ** 2 + (x2 - y[2, j]) ** 2)
