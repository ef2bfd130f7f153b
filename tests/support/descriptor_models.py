"""Models with constraints and moving boundaries, and their matrices by plain dolfinx assembly."""

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from exact_optimum import SampledProblem
from mpi4py import MPI
from ufl import div, dx, grad, inner

import dolfhjb
from dolfhjb.fem import compat


def interval(cells, degree=1, comm=MPI.COMM_WORLD):
    return compat.function_space(dolfinx.mesh.create_unit_interval(comm, cells), ("Lagrange", degree))


def mixed_space(mesh, *elements):
    """Each element is a degree, and whether it is a vector."""
    spaces = [
        compat.vector_space(mesh, "Lagrange", k) if vector else compat.function_space(mesh, ("Lagrange", k))
        for k, vector in elements
    ]
    if hasattr(ufl, "MixedElement"):
        return compat.function_space(mesh, ufl.MixedElement([space.ufl_element() for space in spaces]))
    import basix.ufl

    return compat.function_space(mesh, basix.ufl.mixed_element([space.ufl_element() for space in spaces]))


def facets(mesh, where):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def everywhere(x):
    return np.ones(x.shape[1], bool)


def held(view, where, value=None):
    """A condition with this value, by default zero."""
    shape = ufl.TestFunction(view.collapse()[0] if view.component() else view).ufl_shape
    return dolfhjb.Dirichlet(view, facets(view.mesh, where), value or (lambda u, t: ufl.zero(*shape)))


def p1_matrices(cells):
    """The mass, the stiffness and the nodes of the unit interval."""
    differences = np.diff(np.eye(cells + 1), axis=0)
    means = np.eye(cells, cells + 1) + np.eye(cells, cells + 1, 1)
    stiffness = cells * differences.T @ differences
    return (
        (means.T @ means / 4 + differences.T @ differences / 12) / cells,
        stiffness,
        np.linspace(0, 1, cells + 1),
    )


def riccati_value(a, b, q, r, start, dt, discount):
    return start @ SampledProblem(a, b, q, r, dt=dt, discount=discount).riccati @ start


class ParabolicElliptic(dolfhjb.FormModel):
    """y_t = y'' / 10 + 2 p + u x, with p - p'' = y. The cost sees p."""

    controls, discount = dolfhjb.Box(-np.inf, np.inf), 0.1

    def __init__(self, cells):
        super().__init__(
            mixed_space(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells), (1, False), (1, False))
        )

    def mass(self, y, v):
        return y[0] * v[0] * dx

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)[0]
        parabolic = (2 * y[1] + u[0] * x) * v[0] - 0.1 * y[0].dx(0) * v[0].dx(0)
        return (parabolic + (y[0] - y[1]) * v[1] - y[1].dx(0) * v[1].dx(0)) * dx

    def cost(self, y, u, t):
        return (y[0] ** 2 + 3 * y[1] ** 2 + 0.1 * u[0] ** 2) * dx


class Flow(dolfhjb.FormModel):
    """Taylor-Hood in the unit square, stirred by a force. ``convection`` is 0 for Stokes flow."""

    controls, discount, viscosity, convection = dolfhjb.Box(-50.0, 50.0), 0.1, 0.02, 0.0

    def __init__(self, cells, comm=MPI.COMM_WORLD, conditions=lambda view: [held(view, everywhere)]):
        space = mixed_space(dolfinx.mesh.create_unit_square(comm, cells, cells), (2, True), (1, False))
        super().__init__(space, conditions(space.sub(0)))

    def mass(self, y, v):
        return inner(ufl.split(y)[0], ufl.split(v)[0]) * dx

    def stirring(self, w):
        return ufl.SpatialCoordinate(self.V.mesh)[1] ** 2 * w[0]

    def dynamics(self, y, u, t, v):
        (velocity, p), (w, q) = ufl.split(y), ufl.split(v)
        stokes = p * div(w) + q * div(velocity) - self.viscosity * inner(grad(velocity), grad(w))
        return (stokes - self.convection * inner(grad(velocity) * velocity, w) + u[0] * self.stirring(w)) * dx

    def cost(self, y, u, t):
        return (inner(ufl.split(y)[0], ufl.split(y)[0]) + 0.002 * u[0] ** 2) * dx


def vortex(x):
    a, b = np.pi * x[0], np.pi * x[1]
    return np.array([np.sin(a) ** 2 * np.sin(2 * b), -np.sin(2 * a) * np.sin(b) ** 2, 0 * a])


def dense(form):
    from dolfinx.fem.petsc import assemble_matrix

    matrix = assemble_matrix(dolfinx.fem.form(form))
    matrix.assemble()
    return scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], matrix.getSize()).toarray()


def stokes_riccati_value(cells, dt):
    """On a basis of the discretely solenoidal fields."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    velocities = compat.vector_space(mesh, "Lagrange", 2)
    pressures = compat.function_space(mesh, ("Lagrange", 1))
    y = ufl.TrialFunction(velocities)
    w = ufl.TestFunction(velocities)
    start = dolfinx.fem.Function(velocities)
    start.interpolate(lambda x: vortex(x)[:2])
    points = velocities.tabulate_dof_coordinates()[:, :2].repeat(2, axis=0)
    walls = np.eye(len(points))[np.minimum(points, 1 - points).min(axis=1) < 1e-9]
    basis = scipy.linalg.null_space(
        np.vstack([dense(ufl.TestFunction(pressures) * div(y) * dx), walls]), 1e-10
    )
    mass, stiffness = dense(inner(y, w) * dx), dense(inner(grad(y), grad(w)) * dx)
    load = dense(ufl.TrialFunction(pressures) * ufl.SpatialCoordinate(mesh)[1] ** 2 * w[0] * dx).sum(axis=1)
    gram = basis.T @ mass @ basis
    project = np.linalg.solve(gram, basis.T)
    a, b = -Flow.viscosity * project @ stiffness @ basis, project @ load[:, None]
    return riccati_value(a, b, gram, 0.002, project @ mass @ start.x.array, dt, Flow.discount)


class Rod(dolfhjb.FormModel):
    """y_t = y'' / 5 + y, held at u on the left and insulated on the right."""

    controls, discount = dolfhjb.Box(-20.0, 20.0), 0.2

    def __init__(self, cells, value=lambda u, t: u[0], degree=1):
        space = interval(cells, degree)
        super().__init__(space, [held(space, lambda x: x[0] < 1e-9, value)])

    def dynamics(self, y, u, t, v):
        return (y * v - 0.2 * y.dx(0) * v.dx(0)) * dx

    def cost(self, y, u, t):
        return (y**2 + 0.3 * u[0] ** 2) * dx
