"""FormModel's system against dolfinx's own assembly of the same forms, on many kinds of space."""

import importlib

import dolfinx
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import ufl
from fields import lagrange_space
from mpi4py import MPI
from system_checks import (
    check_full_derivatives,
    check_reduction,
    galerkin_projection,
    random_points,
    relative,
    smooth_basis,
)
from ufl import dS, dx, grad, inner

import dolfhjb
from dolfhjb.fem import compat
from dolfhjb.fem.sparse import methods
from dolfhjb.reduction.nonlinear.sparse_weights import sparse_weights


def dirichlet(V, where, value):
    facets = dolfinx.mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, where)
    function = dolfinx.fem.Function(V)
    function.interpolate(value)
    dofs = dolfinx.fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return dolfinx.fem.dirichletbc(function, dofs)


class Base(dolfhjb.FormModel):
    controls = dolfhjb.Box([-1, 0], [1, 2])
    discount = 0.1

    def cost(self, y, u, t):
        return (inner(y, y) + inner(u, u)) * dx


class Radiating(Base):
    """P2 with boundary values, a tagged boundary control, a coefficient, and t and u in all places."""

    def __init__(self, comm, cells=4):
        mesh = dolfinx.mesh.create_unit_square(comm, cells, cells)
        V = lagrange_space(mesh, [(2, False)])
        super().__init__(V, bcs=[dirichlet(V, lambda x: x[0] < 1e-9, lambda x: 0.5 * x[1])])
        facets = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > 1 - 1e-9))
        tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.full(len(facets), 7, np.int32))
        self.ds = ufl.Measure("ds", domain=mesh, subdomain_data=tags)
        self.conductivity = dolfinx.fem.Function(lagrange_space(mesh, [(1, False)]))
        self.conductivity.interpolate(lambda x: 1 + x[0] * x[1])
        self.wind, self.x = dolfinx.fem.Constant(mesh, np.array([0.3, -0.7])), ufl.SpatialCoordinate(mesh)

    def dynamics(self, y, u, t, v):
        volume = inner(self.wind, grad(y)) + ufl.sin(t + self.x[0]) + u[0] * u[1] * ufl.cos(y + t)
        diffusion = self.conductivity * inner(grad(y), grad(v))
        return (volume * v - diffusion) * dx + (u[0] - y**3) * v * self.ds(7)

    def cost(self, y, u, t):
        tracking = (y - t * self.x[1]) ** 2 + u[0] * y + inner(u, u)
        return (tracking + ufl.sqrt(1 + (y * u[1]) ** 2)) * dx + y**2 * self.ds


class Mixed(Base):
    def __init__(self, comm):
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 3, dolfinx.mesh.CellType.quadrilateral)
        V = lagrange_space(mesh, [(2, True), (1, False)])
        facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
        dofs = dolfinx.fem.locate_dofs_topological(V.sub(1), 1, facets)
        super().__init__(V, dolfinx.fem.dirichletbc(np.float64(0.4), dofs, V.sub(1)))

    def dynamics(self, y, u, t, v):
        (a, b), (p, q) = ufl.split(y), ufl.split(v)
        return (inner(u - grad(a) * a + grad(b), p) - inner(grad(a), grad(p)) - b * q + ufl.div(a) * q) * dx


class Discontinuous(Base):
    def __init__(self, comm):
        mesh = dolfinx.mesh.create_unit_cube(comm, 2, 1, 2, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
        super().__init__(compat.function_space(mesh, ("DG", 1)))

    def dynamics(self, y, u, t, v):
        return (u[0] * v - inner(grad(y), grad(v))) * dx - (1 + ufl.avg(y) ** 2) * ufl.jump(y) * ufl.jump(
            v
        ) * dS


class Edges(Base):
    def __init__(self, comm):
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 3)
        parts = [compat.function_space(mesh, kind).ufl_element() for kind in (("DG", 0), ("N1curl", 2))]
        mix = getattr(ufl, "MixedElement", None) or importlib.import_module("basix.ufl").mixed_element
        super().__init__(compat.function_space(mesh, mix(parts)))

    def dynamics(self, y, u, t, v):
        (a, b), (p, q) = ufl.split(y), ufl.split(v)
        return (inner(u - inner(b, b) * b, q) - ufl.curl(b) * ufl.curl(q) + (b[0] - a) * p) * dx


class TwoCells(Base):
    """Leaves a rank without cells when there are three."""

    def __init__(self, comm):
        mesh = dolfinx.mesh.create_unit_interval(comm, 2)
        super().__init__(lagrange_space(mesh, [(3, False), (1, False)]))

    def dynamics(self, y, u, t, v):
        return (u[0] * v[0] - inner(grad(y), grad(v)) - y[0] ** 3 * v[1]) * dx + u[1] * v[1] * ufl.ds


@pytest.fixture(scope="module", params=[Radiating, Mixed, Discontinuous, Edges, TwoCells])
def model(request):
    return request.param(MPI.COMM_WORLD)


def test_a_function_on_another_mesh_becomes_a_state():
    """A mixed space holds these polynomials exactly, on any mesh."""

    def fields(x):
        return np.array([x[0] * x[1], x[0] ** 2, 1 + x[1]])

    def model_on(mesh):
        return Decay(lagrange_space(mesh, [(2, True), (1, False)]))

    class Decay(dolfhjb.FormModel):
        controls = dolfhjb.Box(0.0, 1.0)
        discount = 0.0

        def dynamics(self, y, u, t, v):
            return (u[0] * v[0] - ufl.inner(y, v)) * ufl.dx

        def cost(self, y, u, t):
            return (ufl.inner(y, y) + u[0] ** 2) * ufl.dx

    coarse, fine = (model_on(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n + 1)) for n in (2, 5))
    assert fine.state(coarse.function(coarse.state(fields))) == pytest.approx(fine.state(fields), abs=1e-12)
    wider = model_on(
        dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [np.zeros(2), np.array([3.0, 1.0])], [4, 2])
    )
    with pytest.raises(dolfhjb.InputError, match="does not reach"):
        wider.state(fine.function(fine.state(fields)))


def test_force_and_cost_equal_dolfinx_assembly(model):
    mesh, random = model.V.mesh, np.random.default_rng(0)
    y, v = random.uniform(-1, 1, (2, len(model.points)))
    u, t = np.array([0.3, 1.2]), 0.8
    symbols = (model.function(y), dolfinx.fem.Constant(mesh, u), dolfinx.fem.Constant(mesh, np.float64(t)))
    test, rate = model.function(v), model.function(model.rhs(y, u, t))
    for function in (test, rate):
        function.x.array[:] -= model.function(0 * y).x.array

    def integral(form):
        return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))

    assert integral(inner(rate, test) * dx) == pytest.approx(
        integral(model.dynamics(*symbols, test)), rel=1e-9
    )
    assert model.running_cost(y, u, t) == pytest.approx(integral(model.cost(*symbols)), rel=1e-11)


def test_derivatives(model):
    check_full_derivatives(model)


def test_small_model_is_reduced_exactly(model):
    assert not check_reduction(model, 1e-11).linear_quadratic


def test_state_and_function_are_inverse(model):
    y = np.random.default_rng(0).random(len(model.points))
    assert relative(model.state(model.function(y)), y) < 1e-12


def test_time_is_found_in_the_forms(model):
    assert model.time_dependent == isinstance(model, Radiating)


def test_same_on_any_number_of_ranks(model):
    if isinstance(model, Edges):
        pytest.skip("dolfinx orients edges by the partition")
    alone = type(model)(MPI.COMM_SELF)
    y = np.random.default_rng(0).random((2, len(model.points)))
    np.testing.assert_allclose(model.points, alone.points, atol=1e-14)
    assert relative(model.rhs(y, [0.1, 0.2], 0.3), alone.rhs(y, [0.1, 0.2], 0.3)) < 1e-10


def test_state_of_a_mixed_space_takes_all_components():
    model = Mixed(MPI.COMM_WORLD)
    y = model.function(model.state(lambda x: [x[0] ** 2, 3, 0.4 + x[1]]))
    x = ufl.SpatialCoordinate(model.V.mesh)
    error = y - ufl.as_vector([x[0] ** 2, 3, 0.4 + x[1]])
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(inner(error, error) * dx)) < 1e-24


@pytest.fixture(scope="module")
def large():
    return Radiating(MPI.COMM_WORLD, 17)


def test_large_model_is_split_and_agrees_with_one_rank(large):
    assert large._system.collective
    check_full_derivatives(large)
    y = smooth_basis(large, 2)
    assert (
        relative(large.rhs(y, [0.1, 0.2], 0.3), Radiating(MPI.COMM_SELF, 17).rhs(y, [0.1, 0.2], 0.3)) < 1e-9
    )


def test_large_model_is_reduced_to_few_elements(large):
    reduced = check_reduction(large, 1e-4, size=4)
    assert all(term.count < 200 for term in reduced.force_terms.sums + reduced.cost_terms.sums)
    forces = large.comm.allgather(reduced.force(*random_points(large, 4, 2)))
    assert all(np.array_equal(force, forces[0]) for force in forces)


def test_krylov_methods_solve_for_a_large_model(large, monkeypatch):
    monkeypatch.setitem(methods.FACTORED_ON_EACH_RANK, 2, 0)
    check_full_derivatives(large, solve_tolerance=1e-4)


def test_term_without_a_tangent_at_zero_is_reduced():
    class Kinked(Base):
        def dynamics(self, y, u, t, v):
            return (u[0] * v - ufl.sqrt(y.dx(0) ** 2) * y.dx(0) * v.dx(0)) * dx

    model = Kinked(lagrange_space(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 450), [(1, False)]))
    basis = smooth_basis(model, 3)
    reduced = galerkin_projection(model, basis)
    z, u, t = random_points(model, 3, 8, seed=2)
    assert relative(reduced.force(z, u, t), model._system.force(z @ basis, u, t) @ basis.T) < 1e-3


def test_sparse_weights_reach_the_least_squares_optimum():
    random = np.random.default_rng(0)
    matrix, goal = random.standard_normal((80, 60)), random.standard_normal(80)
    chosen, weights, error = sparse_weights(matrix.T @ matrix, goal @ matrix, goal @ goal, 0.0, 60)
    expected, residual = scipy.optimize.nnls(matrix, goal)
    np.testing.assert_allclose(np.bincount(chosen, weights, 60), expected, atol=1e-9)
    assert error == pytest.approx(residual / np.linalg.norm(goal))
