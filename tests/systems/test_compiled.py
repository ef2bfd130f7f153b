"""Traced and compiled steps against the same steps in NumPy, which call the model's own code."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import ufl
from dolfinx import mesh
from mpi4py import MPI

import dolfhjb
from dolfhjb.ddp.expansion import expand
from dolfhjb.discrete.compiled.stepper import CompiledStepper
from dolfhjb.discrete.stepping import Stepper
from dolfhjb.dynamics.system import Points
from dolfhjb.fem import compat
from dolfhjb.kernels.library import Struct
from dolfhjb.models.plant import plant_of
from dolfhjb.reduction.basis import WHOLE, Basis
from dolfhjb.reduction.projection import project

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.standard_normal((4, 4))
SPARSE = scipy.sparse.csr_matrix(np.triu(MATRIX))


def assigned(y, u, t):
    change = np.zeros((len(y), 4))
    change[:, 0] = y[:, 1] * u[:, 0]
    change[:, 1:] += np.sin(y[:, :3])
    return change - y


def through_a_view(y, u, t):
    change = np.empty_like(y)
    first, rest = change[:, :1], change[:, 1:]
    first[:], rest[:] = u[:, :1] ** 2, -(y[:, 1:] ** 3)
    return change


TRACEABLE = {
    "products": lambda y, u, t: y * (y @ MATRIX) - y**3 + u[:, :1] * y + u[:, 1:],
    "sparse": lambda y, u, t: (SPARSE @ (y**2).T).T + np.tanh(y) @ SPARSE + u[:, :1],
    "stacked": lambda y, u, t: np.array([y[:, 1], -np.sin(y[:, 0]), u[:, 0] * y[:, 3], u[:, 1]]).T,
    "assigned": assigned,
    "view": through_a_view,
    "functions": lambda y, u, t: np.arctan(y) / (2 + np.cos(y)) + np.log(2 + y * y) * scipy.special.erf(y),
    "roots": lambda y, u, t: (
        np.sqrt(1 + y * y) - (2 + y * y) ** (0.7 + u[:, :1]) + np.sinh(y) * (3 + y) ** -2
    ),
    "kinks": lambda y, u, t: np.where(y > 9, np.log(y - 9), -y) + np.maximum(y, -7) * np.clip(y, -8, 8),
    "time": lambda y, u, t: np.cos(3 * t)[:, None] * y**2 + t[:, None] - y,
    "axes": lambda y, u, t: (
        np.diff(np.pad(y, ((0, 0), (1, 1))) ** 2, 2) + np.roll(y, 1, axis=1) * y.mean(axis=1)[:, None]
    ),
    "einsum": lambda y, u, t: (
        np.einsum("ni,ij,nk->nk", y, MATRIX, y) - np.linalg.norm(y, axis=1, keepdims=True)
    ),
    "stiff": lambda y, u, t: -2000 * y**3 + u[:, :1],
}


def array_model(rhs):
    class Model(dolfhjb.ControlledModel):
        controls, discount, time_dependent = dolfhjb.Box([-1, -1], [1, 1]), 0.3, True

        def rhs(self, y, u, t):
            return rhs(y, u, t)

        def running_cost(self, y, u, t):
            return (y**4).sum(axis=1) + np.exp(u[:, 0] * y[:, 0]) + u[:, 1] ** 2

    return Model()


def projected(model, size):
    random, m = np.random.default_rng(1), len(model.controls)
    samples = Points(
        random.uniform(-0.5, 0.5, (6, size)), random.uniform(-1, 1, (6, m)), 0.05 * np.arange(6.0)
    )
    plant, _ = plant_of(model, "starts", samples.y, 1.0)
    basis = Basis(np.eye(size), np.eye(size), np.full(size, 0.01), np.ones(size), WHOLE)
    return project(plant.system, basis, samples, plant.scales.control), samples


def assert_steps_agree(system, points, dt, tolerance):
    assert system.programs is not None
    steppers = CompiledStepper(system, system.scales, dt, 10), Stepper(system, system.scales, max_halvings=10)
    costates, results = np.random.default_rng(2).standard_normal(points.y.shape), []
    for stepper in steppers:
        step = stepper.step(*points, dt)
        results.append([step.end, step.cost(), *expand(stepper, points, dt, costates)])
    for found, expected, allowed in zip(
        *results, [1e-10] * 3 + [tolerance] * 2 + [1e3 * tolerance] * 2, strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=allowed * (1e-3 + np.abs(expected).max()))
    gradient = results[0][3] + (results[0][4] @ costates[:, :, None])[..., 0]
    np.testing.assert_allclose(
        steppers[0].step(*points, dt).gradient(costates), gradient, atol=1e-9 * abs(gradient).max()
    )


@pytest.mark.parametrize("name", TRACEABLE)
def test_array_code_is_traced(name):
    assert_steps_agree(*projected(array_model(TRACEABLE[name]), 4), 0.05, 1e-6)


def test_other_code_is_called_as_it_is_and_the_log_says_why(caplog):
    with caplog.at_level("INFO", "dolfhjb"):
        system, _ = projected(array_model(lambda y, u, t: np.fft.ifft(np.fft.fft(y) ** 2).real), 4)
        assert system.programs is None
    if MPI.COMM_WORLD.rank == 0:
        (message,) = caplog.messages
        assert "Model.rhs is not traced" in message
        assert "fft is not known" in message
        assert "test_compiled.py, line" in message


def test_a_table_of_data_takes_the_place_of_the_callback():
    system, points = projected(array_model(lambda y, u, t: t[:, None] * np.sin(y) + t[:, None]), 4)
    rows = np.array([system.programs.data(t) for t in np.arange(0, 0.5, 1e-3)])
    table = Struct("time_table", rows=rows, first_time=0.0, spacing=1e-3, repeats=False)
    tabled = CompiledStepper(system, system.scales, 0.05, 10, table)
    expected = Stepper(system, system.scales).step(*points, 0.05)
    assert tabled.step(*points, 0.05).end == pytest.approx(expected.end, abs=1e-7)
    assert tabled.step(*points, 0.05).cost() == pytest.approx(expected.cost(), rel=1e-6)
    for t in (1e308, -1e308, np.inf, np.nan):
        assert np.isfinite(tabled.step(points.y, points.u, np.full(6, t), 0.05).end).all()


def test_an_error_in_the_data_passes_through_compiled_steps():
    def source(t):
        if t > 3:
            raise ZeroDivisionError("too late")
        return t

    space = compat.function_space(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    system, points = projected(
        form_model(space, lambda y, u, t, v: dolfhjb.of_time(source) * y * v * ufl.dx), 5
    )
    stepper = CompiledStepper(system, system.scales, 0.1, 10)
    with pytest.raises(ZeroDivisionError, match="too late"):
        stepper.step(points.y, points.u, points.t + 5, 0.1).cost()
    assert np.isfinite(stepper.step(*points, 0.1).end).all()


def form_model(space, dynamics):
    class Model(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box([-1, -1], [1, 1]), 0.3

        def dynamics(self, y, u, t, v):
            return dynamics(y, u, t, v)

        def cost(self, y, u, t):
            return (ufl.inner(y, y) ** 2 + ufl.dot(u, u)) * ufl.dx

    return Model(space)


def reaction(y, u, t, v):
    x = ufl.SpatialCoordinate(y.function_space.mesh)
    inside = ufl.exp(y * x[0]) * u[0] * v - ufl.dot((1 + y * y) * ufl.grad(y), ufl.grad(v)) * ufl.cos(t) / 50
    return inside * ufl.dx(degree=3) - ufl.conditional(x[0] > 0.5, y**3, u[1] * y) * v * ufl.ds


def convection(y, u, t, v):
    return (u[0] * v[0] - ufl.dot(ufl.grad(y) * y, v)) * ufl.dx


def jumps(y, u, t, v):
    normal = ufl.FacetNormal(y.function_space.mesh)
    return u[0] * v * ufl.dx - ufl.avg(y * y) * ufl.jump(v, normal)[0] * ufl.dS


@pytest.mark.parametrize(
    ("dynamics", "family", "degree"),
    [(reaction, "Lagrange", 2), (convection, "RT", 1), (jumps, "DG", 1)],
)
def test_forms_are_traced(dynamics, family, degree):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, ghost_mode=mesh.GhostMode.shared_facet)
    space = compat.function_space(square, (family, degree))
    assert_steps_agree(
        *projected(form_model(space, dynamics), space.dofmap.index_map.size_global), 0.01, 1e-10
    )
