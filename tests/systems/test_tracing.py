"""Traced programs against NumPy: their values, and their first and second derivatives."""

import copy

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.sparse
import scipy.special
from numpy import zeros

from dolfhjb.dynamics.compiled.program import Programs, constant_table
from dolfhjb.kernels.library import kernels
from dolfhjb.systems.tracing.listing import clock_atoms, program_of
from dolfhjb.systems.tracing.recorder import TraceError
from dolfhjb.systems.tracing.trace import entries_of, trace

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

SIZE = 3
MATRIX = np.random.default_rng(0).standard_normal((SIZE, SIZE))
SPARSE = scipy.sparse.csr_matrix(np.triu(MATRIX))
KNOTS, LOADS = [0.0, 1.0, 1.2, 1.4, 9.0], [0.0, 0.0, 6.0, 0.0, 1.0]
TABLE = scipy.interpolate.interp1d(KNOTS, LOADS)
SPLINE = scipy.interpolate.CubicSpline(KNOTS, LOADS)


def scalar(function):
    """A weighted sum of the entries of ``function(y, t)``, one number for each row."""

    def total(y, t):
        result = function(y, t).reshape(len(y), -1)
        return result @ (1.0 + np.arange(result.shape[1]))

    return total


def traced(function):
    """(y, t) -> the value, the gradient and the Hessian of ``scalar(function)``, by its program."""
    recorder, entries = trace(lambda w, clock: entries_of(w, scalar(function)(w, clock(float)), (1,)), SIZE)
    timed = clock_atoms(recorder, entries)
    program, offset = program_of(recorder, entries, timed)

    def at(y, t=0.0):
        clock = recorder.clock.at(t)
        given = clock[[recorder.clock.places[atom] for atom in timed]]
        data = np.concatenate([np.zeros(1 + SIZE), offset @ clock, given])
        as_cost = Programs(program, program, np.zeros((SIZE, SIZE)), None, False).struct(constant_table(data))
        gradient = np.empty(SIZE)
        hessian = np.empty((SIZE, SIZE))
        value = kernels.expand_running_cost(as_cost, np.array(y, float), t, gradient, hessian)
        return value, gradient, hessian

    return at


def by_numpy(function, y, t, step):
    """The value, and central differences for the gradient and the Hessian."""

    def values(offsets):
        rows = y + offsets.reshape(-1, SIZE)
        return scalar(function)(rows, np.full(len(rows), t)).reshape(offsets.shape[:-1])

    axes = step * np.eye(SIZE)
    gradient = (values(axes) - values(-axes)) / (2 * step)
    sums, differences = axes[:, None] + axes, axes[:, None] - axes
    hessian = (values(sums) + values(-sums) - values(differences) - values(-differences)) / (4 * step**2)
    return values(np.zeros((1, SIZE)))[0], gradient, hessian


def assert_like_numpy(function, at, y, t, derivatives=2):
    found = at(y, t)
    expected = by_numpy(function, np.array(y, float), t, 3e-5)
    size = 1 + max(np.abs(part).max() for part in expected[: 1 + derivatives])
    for ours, theirs, tolerance in zip(found[: 1 + derivatives], expected, [1e-12, 1e-4, 1e-3], strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * size, equal_nan=False)


SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b**2),
    lambda a, b: np.sin(a) * np.cos(b),
    lambda a, b: np.tanh(a) ** 3 + np.arctan(b),
    lambda a, b: np.log1p(a * a) + np.expm1(np.sin(b)),
    lambda a, b: np.sqrt(1 + a * a) ** np.cos(b),
    lambda a, b: scipy.special.expit(a) * scipy.special.erf(b),
    lambda a, b: np.logaddexp(a, b) + np.arcsinh(b),
    lambda a, b: np.sinh(np.sin(a)) + np.tan(np.tanh(b)),
    lambda a, b: np.arcsin(np.sin(a) / 2) * np.arccos(np.cos(b) / 2),
    lambda a, b: np.arctan2(a, 2 + np.sin(b)) + np.arctanh(np.sin(b) / 2),
    lambda a, b: np.abs(a) ** 2 + np.hypot(a, b) ** 2,
    lambda a, b: np.maximum(a, b) + np.minimum(a, b),
    lambda a, b: np.maximum(a, 0) ** 2 + np.minimum(0, a) ** 2,
    lambda a, b: np.sign(a) * np.minimum(np.abs(a), 1e3),
]
KINKED = [
    lambda a, b: np.abs(a) * b,
    lambda a, b: np.maximum(a, b),
    lambda a, b: np.clip(a, -1, b),
    lambda a, b: np.sign(a) * b,
    lambda a, b: np.where(a > b, a, 2 * b),
    lambda a, b: np.where((a > 0) * 1 + (b >= 0), a, b),
    lambda a, b: ((a > 0) + (b <= 0)) * a,
    lambda a, b: (~(a == b) ^ (b < 1)) * b,
    lambda a, b: np.heaviside(a, 0.5) * b,
]
LEAVES = [
    *(lambda y, t, i=i: y[:, i] for i in range(SIZE)),
    lambda y, t: y[:, 0] - y[:, 1] / 2,
    lambda y, t: np.floor(t) / 2,
]


def random_tree(random, operations, depth):
    if not depth or random.random() < 0.1:
        return LEAVES[random.integers(len(LEAVES))]
    operation = operations[random.integers(len(operations))]
    left, right = (random_tree(random, operations, depth - 1) for _ in range(2))
    return lambda y, t: operation(left(y, t), right(y, t))


@pytest.mark.parametrize("seed", range(4))
def test_random_smooth_expressions_have_numpys_derivatives_even_where_their_parts_have_kinks(seed):
    random = np.random.default_rng(seed)
    for _ in range(25):
        function = random_tree(random, SMOOTH, 3)
        at = traced(function)
        for y in (np.zeros(SIZE), random.integers(-1, 2, SIZE), random.uniform(-1, 1, SIZE)):
            assert_like_numpy(function, at, y, random.uniform(0, 3))


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_with_jumps_have_numpys_values_on_them_and_its_derivatives_beside(seed):
    random = np.random.default_rng(seed)
    for _ in range(25):
        # These are exact on whole numbers, so rounding cannot move a point off a jump.
        function = random_tree(random, KINKED + SMOOTH[:3], 3)
        at = traced(function)
        for y in (np.zeros(SIZE), *random.integers(-1, 2, (4, SIZE))):
            assert_like_numpy(function, at, y, random.uniform(0, 3), derivatives=0)
        assert_like_numpy(function, at, random.uniform(-1, 1, SIZE), random.uniform(0, 3))


@pytest.mark.parametrize(
    ("function", "slope", "curvature"),
    [
        (lambda y: np.linalg.norm(y, axis=1) ** 2, 0, 2),
        (lambda y: np.sqrt((y**2).sum(axis=1)) ** 2, 0, 2),
        (lambda y: 3 * np.abs(y) * np.abs(y), 0, 6),
        (lambda y: y ** [2, 4, 0], 0, 2),
        (lambda y: np.sign(y) * np.minimum(np.abs(y), 5), 1, 0),
        (lambda y: np.maximum(y, 0) + np.minimum(y, 0), 1, 0),
        (lambda y: np.maximum(0, y) - np.maximum(-y, 0), 1, 0),
        (lambda y: y * np.abs(y), 0, 0),
        (lambda y: np.abs(y), 0, 0),
        (lambda y: np.maximum(y, 0), 0.5, 0),
    ],
)
def test_derivatives_at_zero(function, slope, curvature):
    _, gradient, hessian = traced(lambda y, t: function(y))(np.zeros(SIZE))
    assert (gradient[0], hessian[0, 0]) == (slope, curvature)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.log(scipy.special.expit(x)) - 1,
        scipy.special.expit,
        np.expm1,
        np.sinh,
        np.arcsinh,
        lambda x: np.log1p(np.abs(x)),
        lambda x: np.arctan2(x, x),
        lambda x: np.arctan2(x, -1.0),
        lambda x: np.arctan2(-2.0, x),
    ],
)
def test_small_results_keep_their_digits(function):
    at = traced(lambda y, t: function(y[:, 0]))
    for x in (0.0, 1e-20, -1e-9, 9e-4, 2e-3, -60.0, 60.0):
        assert at([x, 0, 0])[0] == pytest.approx(function(x), rel=1e-12, abs=0)


def filled(y, t, make=None):
    out = np.zeros((len(y), SIZE)) if make is None else make(y)
    out[:, 0] = y[:, 1] * y[:, 2]
    out[:, 1:] += np.sin(y[:, :2])
    return out


def masked(y, t):
    out = filled(y, t)
    out[out < 0] = 0.25
    return out * (out < 0.5)


def written_through_asarray(y, t):
    out = np.zeros_like(y)
    np.asarray(out)[:, 0] = y[:, 1] ** 2
    return out


def accumulated(y, t):
    total = np.zeros(len(y))
    for column in y.T:
        total += column**2
    return total


def swapped(y, t):
    out = copy.copy(y)
    out[:, 0] = y[:, 1]
    out[:, 1] = -y[:, 0]
    return out


IDIOMS = {
    "copy": swapped,
    "transposing einsum": lambda y, t: np.einsum("nij->nji", y[:, :, None] * y[:, None] ** 2),
    "zeros": filled,
    "zeros by name": lambda y, t: filled(y, t, lambda y: zeros(y.shape)),
    "zeros_like": lambda y, t: filled(y, t, np.zeros_like),
    "maximum of zeros": lambda y, t: np.maximum(filled(y, t), 0.1),
    "mask": masked,
    "view": written_through_asarray,
    "+=": accumulated,
    "array": lambda y, t: np.array([y[:, 1], -np.sin(y[:, 0]), t * y[:, 2]]).T,
    "maximum of array": lambda y, t: np.maximum(np.array([y[:, 1], y[:, 0] ** 2]).T, 0.1),
    "asarray": lambda y, t: np.sin(np.asarray(y, dtype=float)) * y,
    "c_": lambda y, t: np.c_[y[:, 1] ** 2, y[:, :2], np.ones(len(y))] * 2,
    "transposed list": lambda y, t: np.transpose([y[:, 1] ** 2, y[:, 0]]),
    "dot": lambda y, t: MATRIX.dot(y.T).T * np.dot(y, MATRIX[0])[:, None],
    "sparse": lambda y, t: (SPARSE @ y.T).T * (y @ SPARSE) + SPARSE.dot(y.T).T + (SPARSE * y.T).T,
    "solve": lambda y, t: np.linalg.solve(MATRIX, y.T).T ** 2,
    "einsum": lambda y, t: np.einsum("...i,ij,...j", y, MATRIX, y) + np.einsum("ni,ni->n", y, y),
    "cross": lambda y, t: np.cross(y, y @ MATRIX),
    "axes": lambda y, t: np.cumsum(np.gradient(y**2, 0.5, axis=1), axis=1) * np.diff(y, prepend=0),
    "folds": lambda y, t: y.max(axis=1) * y.prod(axis=1) + (y > 0).sum(axis=1) + (y > 0).any(axis=1),
    "guarded quotient": lambda y, t: np.divide(1, y, out=np.zeros_like(y), where=y > 0.1),
    "select": lambda y, t: np.select([y < 0, y < 0.5], [y**2, -y], 1.0),
    "table of the state": lambda y, t: np.interp(y, [-0.5, 0, 0.6], [1, 0, 3]),
    "polyval": lambda y, t: np.polyval([1, -2, 0.5], y),
    "isinstance": lambda y, t: y**2 if isinstance(y, np.ndarray) else y,
    "interp": lambda y, t: np.interp(t, KNOTS, LOADS)[:, None] * y,
    "interp1d": lambda y, t: TABLE(t)[:, None] + y,
    "spline": lambda y, t: SPLINE(2 * t + np.sin(t)) * y[:, 0],
    "vectorize": lambda y, t: np.vectorize(lambda s: 0 if s < 1 else 0.5)(t) + y[:, 0],
    "schedule": lambda y, t: np.choose((t % 4).astype(int), LOADS) * y[:, 0] + ((t > 1) + (t > 2)),
}


@pytest.mark.parametrize("name", IDIOMS)
def test_usual_idioms_are_traced(name):
    at = traced(IDIOMS[name])
    points = np.random.default_rng(1).uniform(-1, 1, (4, SIZE))
    for y, t in zip(points, [0.0, 1.1, 1.3, 2.5], strict=True):
        assert_like_numpy(IDIOMS[name], at, y, t)
    assert zeros is np.zeros
    assert np.__name__ == "numpy"
    assert type(np) is type(pytest)


def caught(y, t):
    try:
        return y * float(t[0])
    except Exception:
        return y


def late_binding(y, t):
    for k in range(3):
        y = y + np.vectorize(lambda s: k * max(s, 1.0))(t)[:, None]  # noqa: B023
    return y


def into_integers(y, t):
    out = np.zeros_like(y, int)
    out[:] = y
    return out


@pytest.mark.parametrize(
    "function",
    [
        lambda y, t: y if y[0, 0] > 5 else -y,
        lambda y, t: y * max(t[0], 1.0),
        lambda y, t: y * np.array(LOADS)[t.astype(int)],
        lambda y, t: TABLE(y),
        lambda y, t: np.vectorize(lambda x: max(x, 0.0))(y),
        lambda y, t: np.sort(y, axis=1),
        lambda y, t: np.floor(y),
        lambda y, t: y.astype(np.float32),
        lambda y, t: y[y > 0],
        lambda y, t: (y * 1j).imag,
        lambda y, t: scipy.linalg.lu_solve(scipy.linalg.lu_factor(MATRIX), y.T).T,
        lambda y, t: np.r_[y[0], 1.0].astype(float),
        caught,
        late_binding,
        into_integers,
    ],
)
def test_what_needs_numbers_fails_the_trace(function):
    with pytest.raises(TraceError):
        traced(function)
