"""The small kernels against NumPy, at sizes that leave a remainder in each unrolled loop."""

import numpy as np
import pytest

from dolfhjb.kernels.library import kernels

pytestmark = [pytest.mark.serial, pytest.mark.parametrize("size", [0, 1, 4, 7, 37])]


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def test_products(size):
    out = np.empty((3, 5))
    kernels.multiply_by_blocks(normal(3, size), normal(size, 5), out)
    assert out == pytest.approx(normal(3, size) @ normal(size, 5))

    duals = normal(5, size).astype(np.float32)
    kernels.project_by_single(normal(3, size), duals, out)
    assert out == pytest.approx(normal(3, size) @ duals.T.astype(float), rel=1e-12)

    out = np.empty((2, 3, 4, 6))
    kernels.multiply_element_blocks(normal(4, 2, 3, size), normal(2, size, 6), out)
    assert out == pytest.approx(np.einsum("neoi,eij->eonj", normal(4, 2, 3, size), normal(2, size, 6)))


def test_discounted_sums(size):
    sums = np.empty(size)
    kernels.discounted_sums(normal(size), 2.0, 0.9, sums)
    costs = np.append(normal(size), 2.0)
    assert sums == pytest.approx([np.polyval(costs[k:][::-1], 0.9) for k in range(size)])
