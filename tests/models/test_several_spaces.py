"""Models on a ``ufl.MixedFunctionSpace``, against matrices that are made by hand."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import ufl
from descriptor_models import p1_matrices
from dolfinx import fem, mesh
from exact_optimum import SampledProblem
from exported import Exported
from mpi4py import MPI

import dolfhjb
from dolfhjb.fem import VERSION
from dolfhjb.io.mesh_xdmf import with_own_hdf5

pytestmark = [
    pytest.mark.skipif(VERSION < (0, 10), reason="a MixedFunctionSpace needs dolfinx 0.10"),
    pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning"),
]
needs_real_space = pytest.mark.skipif(VERSION < (0, 11), reason="a real space needs dolfinx 0.11")
GHOSTS = mesh.GhostMode.shared_facet
CELLS = 16


def real_space(domain, shape=()):
    import basix.ufl  # dolfinx 0.5 has none

    return fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), shape))


def values_of(function):
    """The dofs, in the order of their coordinates."""
    space = function.function_space
    own = space.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)[:own]
    points = (
        space.tabulate_dof_coordinates()[:own]
        if space.dofmap.index_map.size_global > 1
        else np.zeros((own, 3))
    )
    points, values = (np.vstack(MPI.COMM_WORLD.allgather(part)) for part in (points, values))
    return values[np.lexsort(points.round(9).T[::-1])].ravel()


def rates_of(model, y, u):
    """Without boundary values, as one vector in the order of the spaces."""
    moved, still = (model.function(state, u) for state in (y + model.rhs(y, u), y))
    return np.concatenate([values_of(a) - values_of(b) for a, b in zip(moved, still, strict=True)])


class HeatedRod(dolfhjb.FormModel):
    """A lumped heater warms a rod through its left end."""

    controls = dolfhjb.Box(0.0, 3.0)
    discount = 0.2

    def __init__(self, cells=CELLS):
        self.rod = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        super().__init__(ufl.MixedFunctionSpace(fem.functionspace(self.rod, ("P", 1)), real_space(self.rod)))

    def dynamics(self, y, u, t, v):
        (T, H), (dT, dH) = y, v
        contact = ufl.conditional(ufl.SpatialCoordinate(self.rod)[0] < 1e-9, 4.0, 0.0)
        inside = (-T.dx(0) * dT.dx(0) - 0.5 * T * dT + u[0] * dH) * ufl.dx
        return inside + contact * (H - T) * (dT - dH) * ufl.ds

    def cost(self, y, u, t):
        return ((y[0] - 1) ** 2 + 0.01 * u[0] ** 2) * ufl.dx


def rod_matrices():
    mass, stiffness, _ = p1_matrices(CELLS)
    gap = np.zeros(CELLS + 2)
    gap[[0, -1]] = -1.0, 1.0
    force = scipy.linalg.block_diag(-stiffness - 0.5 * mass, 0.0) - 4 * np.outer(gap, gap)
    return scipy.linalg.block_diag(mass, 1.0), force, np.eye(CELLS + 2)[-1]


@needs_real_space
def test_a_lumped_unknown_has_one_entry_and_the_rates_of_its_matrices():
    model = HeatedRod()
    y = model.state((lambda x: np.sin(3 * x[0]), 2.0))
    whole = np.append(np.sin(3 * np.linspace(0, 1, CELLS + 1)), 2.0)
    mass, force, load = rod_matrices()
    assert len(y) == CELLS + 2
    assert rates_of(model, y, 1.5) == pytest.approx(
        np.linalg.solve(mass, force @ whole + 1.5 * load), rel=1e-9
    )
    assert model.state(model.function(y)) == pytest.approx(y, abs=1e-14)
    assert model.state(lambda x: [np.sin(3 * x[0]), 2.0]) == pytest.approx(y, abs=1e-14)
    sensors = dolfhjb.Sensors(model, points=[0.5, 0.5], component=[0, 1], forms=[lambda y: y[1] * ufl.dx])
    assert sensors(y) == pytest.approx([np.sin(1.5), 2.0, 2.0])
    assert sensors((model.function(y)[0], 0.4)) == pytest.approx([np.sin(1.5), 0.4, 0.4])


@needs_real_space
def test_an_algebraic_lumped_unknown_gives_a_cost_on_the_mean():
    class Mean(HeatedRod):
        def mass(self, y, v):
            return y[0] * v[0] * ufl.dx

        def dynamics(self, y, u, t, v):
            return (-y[0].dx(0) * v[0].dx(0) + (u[0] - y[1] ** 3) * v[0] + (y[0] - y[1]) * v[1]) * ufl.dx

        def cost(self, y, u, t):
            return (y[1] - 1) ** 2 * ufl.dx

    model = Mean()
    y = model.state((lambda x: 3 + x[0], 0.0))
    assert len(y) == CELLS + 1
    assert model.running_cost(y, 0.0) == pytest.approx(2.5**2)
    assert values_of(model.function(y)[1]) == pytest.approx([3.5])


class Cooled(dolfhjb.FormModel):
    """A solid on x < 1/2 and its coolant on x > 1/2, with a contact resistance between them."""

    controls = dolfhjb.Box(0.0, 4.0)
    discount = 0.3

    def __init__(self, whole, degree=1, inlet=None):
        dim = whole.topology.dim
        self.whole = whole
        halves = [lambda x: x[0] < 0.5 + 1e-9, lambda x: x[0] > 0.5 - 1e-9]
        made = [mesh.create_submesh(whole, dim, mesh.locate_entities(whole, dim, half)) for half in halves]
        self.solid, self.fluid = (one[0] for one in made)
        spaces = [fem.functionspace(one[0], ("P", degree)) for one in made]
        middle = mesh.locate_entities(whole, dim - 1, lambda x: np.isclose(x[0], 0.5))
        tags = mesh.meshtags(whole, dim - 1, middle, 1)
        self.interface = ufl.dS(domain=whole, subdomain_data=tags)(1)
        self.conductivity = fem.Function(fem.functionspace(self.solid, ("DG", 0)))
        self.conductivity.x.array[:] = 0.7
        end = mesh.locate_entities_boundary(self.fluid, dim - 1, lambda x: np.isclose(x[0], 1.0))
        self.fluid.topology.create_connectivity(dim - 1, dim)
        fixed = fem.dirichletbc(0.2, fem.locate_dofs_topological(spaces[1], dim - 1, end), spaces[1])
        bcs = [dolfhjb.Dirichlet(spaces[1], end, inlet) if inlet else fixed]
        super().__init__(ufl.MixedFunctionSpace(*spaces), bcs, entity_maps=[one[1] for one in made])

    def dynamics(self, y, u, t, v):
        (T, C), (dT, dC) = y, v
        in_solid = -self.conductivity * ufl.dot(ufl.grad(T), ufl.grad(dT)) + u[0] * dT
        in_fluid = -fem.Constant(self.fluid, 0.2) * ufl.dot(ufl.grad(C), ufl.grad(dC)) + C.dx(0) * dC
        left = ufl.conditional(ufl.FacetNormal(self.solid)[0] < -0.5, 0.1, 0.0)
        return (
            in_solid * ufl.dx(domain=self.solid)
            + in_fluid * ufl.dx(domain=self.fluid)
            - left * T * dT * ufl.ds(domain=self.solid)
            - 3 * (T("+") - C("-")) * (dT("+") - dC("-")) * self.interface
        )

    def cost(self, y, u, t):
        return (y[0] - 1) ** 2 * ufl.dx(domain=self.solid) + 0.02 * u[0] ** 2 * ufl.dx(domain=self.whole)


def line():
    return mesh.create_unit_interval(MPI.COMM_WORLD, CELLS, ghost_mode=GHOSTS)


def square(cells=6):
    return mesh.create_unit_square(MPI.COMM_WORLD, cells, 4, ghost_mode=GHOSTS)


def cooled_matrices():
    """On the line. The last unknown is the coolant's inlet."""
    n = CELLS // 2 + 1
    mass, stiffness, _ = p1_matrices(n - 1)
    mass, stiffness = mass / 2, 2 * stiffness
    transport = (np.eye(n, k=1) - np.eye(n, k=-1) + np.diag([-1, *np.zeros(n - 2), 1])) / 2
    gap = np.eye(2 * n)[n - 1] - np.eye(2 * n)[n]
    force = scipy.linalg.block_diag(-0.7 * stiffness, transport - 0.2 * stiffness) - 3 * np.outer(gap, gap)
    force[0, 0] -= 0.1
    return scipy.linalg.block_diag(mass, mass), force, np.append(mass.sum(axis=1), np.zeros(n))


@pytest.mark.parametrize("inlet", [None, lambda u, t: 0.05 + 0.1 * u[0]])
def test_fields_on_two_submeshes_have_the_rates_of_their_matrices(inlet):
    model = Cooled(line(), inlet=inlet)
    y = model.state((lambda x: np.sqrt(0.51 - x[0]), lambda x: 0.2 * x[0] ** 2), u=1.5)
    x = np.linspace(0, 0.5, CELLS // 2 + 1)
    whole = np.append(np.sqrt(0.51 - x), 0.2 * (x + 0.5) ** 2)
    mass, force, load = cooled_matrices()
    expected = np.linalg.solve(mass[:-1, :-1], (force @ whole + 1.5 * load)[:-1])
    assert len(y) == CELLS + 1
    assert rates_of(model, y, 1.5) == pytest.approx(np.append(expected, 0.0), rel=1e-9, abs=1e-12)
    assert dolfhjb.Sensors(model, points=[0.5, 0.5], component=[0, 1])(y, 1.5) == pytest.approx([0.1, 0.05])
    with pytest.raises(dolfhjb.InputError, match="outside the mesh of its component"):
        dolfhjb.Sensors(model, points=[0.7], component=0)


def test_cubic_fields_on_submeshes_of_a_square_rest_at_the_closed_form():
    """With u = 1, the solid's temperature is a parabola, and the coolant takes in what it gives off."""

    class Still(Cooled):
        def dynamics(self, y, u, t, v):
            return super().dynamics(y, u, t, v) - y[1].dx(0) * v[1] * ufl.dx(domain=self.fluid)

    model = Still(square(), degree=3)
    # T = a + b x - x^2 / 1.4 and C = 0.2 + q (1 - x) / 0.2, for the flux q through the interface.
    a, b, q = np.linalg.solve([[0.1, -0.7, 0], [0, 0.7, 1], [3, 1.5, -8.5]], [0, 0.5, 0.6 + 0.75 / 1.4])
    y = model.state((lambda x: a + b * x[0] - x[0] ** 2 / 1.4, lambda x: 0.2 + 5 * q * (1 - x[0])))
    assert np.abs(model.rhs(y, 1.0)).max() < 1e-9
    assert np.abs(model.rhs(y, 2.0)).max() == pytest.approx(1.0)


def test_a_changed_coefficient_on_a_submesh_is_seen():
    model = Cooled(line())
    ends = []
    for conductivity in (0.7, 0.01):
        model.conductivity.x.array[:] = conductivity
        ends.append(dolfhjb.simulate(model, lambda y, t: [1.0], model.state(0.2), 1.0, dt=0.1).y[-1])
    assert np.abs(ends[1] - ends[0]).max() > 0.1


@pytest.mark.parametrize(
    "term",
    [
        lambda model, y, v: y[0] * v[0] * ufl.dx(domain=model.whole),
        lambda model, y, v: y[0]("+") * v[1]("+") * model.interface,
    ],
)
def test_a_field_is_never_read_outside_its_submesh(term):
    class Wrong(Cooled):
        def dynamics(self, y, u, t, v):
            return super().dynamics(y, u, t, v) + term(self, y, v)

    model = Wrong(line())
    with pytest.raises(dolfhjb.InputError, match="outside its submesh"):
        model.rhs(model.state(0.0), 1.0)


def test_a_submesh_needs_its_entity_map():
    with pytest.raises(dolfhjb.InputError, match="entity_maps"):
        dolfhjb.FormModel(Cooled(line()).V)


def optimum(matrices, weights, model, start, dt, steps):
    """``weights`` is Q on the state, whose last entry never moves."""
    a, b, effort = matrices
    box = {"lower": model.controls.lower, "upper": model.controls.upper}
    problem = SampledProblem(a, b[:, None], weights, [[effort]], dt=dt, discount=model.discount, **box)
    return problem.optimum(np.array(start), steps, terminal=False).cost


def tracking_weights(mass, size):
    """Of the integral of (T - 1)^2, for a state that begins with T and ends in the constant 1."""
    errors = np.eye(len(mass), size) - np.eye(size)[-1]
    return errors.T @ mass @ errors


@needs_real_space
def test_the_heated_rod_is_steered_optimally_and_its_law_is_saved(shared_path):
    model = HeatedRod()
    start = model.state(0.0)
    controller = dolfhjb.solve(model, [start], dt=0.1, horizon=20)
    mass, force, load = rod_matrices()
    matrices = np.pad(np.linalg.solve(mass, force), (0, 1)), np.append(load, 0.0), 0.01
    weights = tracking_weights(mass[:-1, :-1], CELLS + 3)
    best = optimum(matrices, weights, model, np.eye(CELLS + 3)[-1], 0.1, 200)
    assert controller.converged
    assert dolfhjb.simulate(model, controller, start, 20).cost == pytest.approx(best, rel=0.003)
    controller.save(shared_path / "rod.npz")
    other = HeatedRod()
    assert dolfhjb.load(shared_path / "rod.npz", other)(other.function(start + 0.9)) == pytest.approx(
        controller(start + 0.9)
    )


def test_the_cooled_solid_is_steered_optimally():
    model = Cooled(line())
    start = model.state(0.2)
    controller = dolfhjb.solve(model, [start], dt=0.05, horizon=15)
    mass, force, load = cooled_matrices()
    force[:, -1] *= 0.2  # the inlet's entry becomes the constant 1
    rates = np.pad(np.linalg.solve(mass[:-1, :-1], np.column_stack([force, load])[:-1]), ((0, 1), (0, 0)))
    weights = tracking_weights(mass[: CELLS // 2 + 1, : CELLS // 2 + 1], CELLS + 2)
    best = optimum((rates[:, :-1], rates[:, -1], 0.02), weights, model, [*start, 1.0], 0.05, 300)
    assert controller.converged
    assert dolfhjb.simulate(model, controller, start, 15).cost == pytest.approx(best, rel=0.003)


@pytest.mark.slow
def test_submeshes_go_on_to_a_limit_sensors_and_c(tmp_path):
    class Limited(Cooled):
        @dolfhjb.limit(lower=0.15, upper=0.6, tolerance=0.005)
        def coolant(self, y, u, t):
            return y[1]

    warnings.filterwarnings("ignore", "The closed loop comes to rest on the limit")
    model = Limited(square())
    start = model.state(0.2)
    controller = dolfhjb.solve(model, [start], dt=0.05, horizon=5)
    assert controller.converged
    run = dolfhjb.simulate(model, controller, start, 5)
    assert values_of(model.function(run.y[-1])[1]).max() == pytest.approx(0.6, abs=0.005)
    sensors = dolfhjb.Sensors(model, points=[[0.2, 0.5], [0.6, 0.5]], component=[0, 1], noise=1e-3)
    law = dolfhjb.output_feedback(controller, sensors)
    sensed = dolfhjb.simulate(model, law, start, 5, seed=0)
    assert sensed.limits["coolant"].max() < 0.005
    if MPI.COMM_WORLD.size == 1:
        compiled = Exported(law, tmp_path, 1)
        controls = [compiled(readings, t) for readings, t in zip(sensed.readings, sensed.t, strict=False)]
        assert np.array(controls) == pytest.approx(sensed.u, abs=1e-5)


def test_figures_and_paraview_show_each_field_on_its_own_submesh(shared_path):
    model = Cooled(square())
    run = dolfhjb.simulate(model, lambda y, t: [1.0], model.state((0.5, 0.2)), 0.2, dt=0.1)
    figure = dolfhjb.plot_state(model, run, shared_path / "state.png", snapshots=1)
    for panel, ends in zip(figure.axes, ([0.0, 0.5], [0.5, 1.0]), strict=False):
        drawn = np.vstack([path.vertices for path in panel.collections[0].get_paths()])[:, 0]
        assert [drawn.min(), drawn.max()] == pytest.approx(ends)
    dolfhjb.write_paraview(model, run, shared_path / "state.xdmf")
    with with_own_hdf5("h5py").File(shared_path / "state.h5") as file:
        x = file["Mesh/mesh/geometry"][:, 0]
        solid = file["Function/y0/0"][:, 0]
    assert solid == pytest.approx(np.where(x < 0.51, 0.5, np.nan), nan_ok=True)
