"""Steps on split states, against those of the same model when every rank holds it whole."""

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from mpi4py import MPI
from system_checks import relative
from ufl import div, dx, grad, inner

import dolfhjb
from dolfhjb._support.partition import Partition
from dolfhjb.discrete import stepping
from dolfhjb.discrete.adjoint import Multipliers, adjoint
from dolfhjb.discrete.checkpoints import Checkpoints
from dolfhjb.discrete.excess import overshoots
from dolfhjb.discrete.rollout import rollout
from dolfhjb.discrete.time_grid import TimeGrid
from dolfhjb.dynamics.system import Points
from dolfhjb.fem import compat
from dolfhjb.fem.forms import assembler
from dolfhjb.fem.sparse import lu, methods
from dolfhjb.models import full_model
from dolfhjb.models.full_model import FullModel
from dolfhjb.models.plant import plant_of, states_at
from dolfhjb.reduction.basis import GALERKIN, Basis
from dolfhjb.reduction.limit_projection import LimitProjection
from dolfhjb.reduction.projection import project
from dolfhjb.systems import element_sum, fem_system
from dolfhjb.systems.descriptor import system as descriptor
from dolfhjb.verification import hot_spots

COMM = MPI.COMM_WORLD
STEPS = 12


def mixed_space(mesh, *spaces):
    import basix.ufl

    return compat.function_space(mesh, basix.ufl.mixed_element([one.ufl_element() for one in spaces]))


def square(comm, cells=8):
    return dolfinx.mesh.create_unit_square(comm, cells, cells)


def side(mesh, where):
    return dolfinx.mesh.locate_entities_boundary(mesh, 1, where)


class Plate(dolfhjb.FormModel):
    """With a parameter, slow actuators, a limit, data in time and a boundary value."""

    controls = dolfhjb.Actuators(-2.0, 2.0, rate=8.0, delay=0.03)
    goal = dolfhjb.Parameter(0.0, 1.0)
    discount = 1.0
    period = 0.5

    def __init__(self, comm):
        V = compat.function_space(square(comm, 12), ("Lagrange", 1))
        left = dolfinx.fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        super().__init__(V, [dolfinx.fem.dirichletbc(np.float64(0.2), left, V)])

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)
        source = u[0] * x[0] + ufl.sin(4 * np.pi * t) * x[1] - y**3
        return (source * v - 0.1 * (1 + y) * inner(grad(y), grad(v))) * dx

    def cost(self, y, u, t, goal):
        return ((y - goal) ** 2 + 0.1 * y**4 + 0.01 * u[0] ** 2 + 0.1 * ufl.cos(4 * np.pi * t) * y) * dx

    @dolfhjb.limit(upper=0.7, tolerance=0.005)
    def peak(self, y, u, t):
        return y

    @dolfhjb.limit(upper=3.0)
    def slope(self, y, u, t):
        return y.dx(0) + u[0] ** 2

    @dolfhjb.limit(lower=-1.0, upper=1.0)
    def heat(self, y, u, t):
        return y**2 * dx


class Cavity(dolfhjb.FormModel):
    """A flow, whose lid is the control. The cost reads the pressure."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def __init__(self, comm):
        mesh = square(comm)
        V = mixed_space(
            mesh, compat.vector_space(mesh, "Lagrange", 2), compat.function_space(mesh, ("Lagrange", 1))
        )
        x = ufl.SpatialCoordinate(mesh)
        lid = ufl.as_vector([4 * x[0] * (1 - x[0]) * x[1], 0])
        walls = side(mesh, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9) | (x[1] > 1 - 1e-9))
        super().__init__(V, [dolfhjb.Dirichlet(V.sub(0), walls, lambda u, t: u[0] * lid)])

    def mass(self, y, v):
        return inner(ufl.split(y)[0], ufl.split(v)[0]) * dx

    def dynamics(self, y, u, t, v):
        (velocity, p), (w, q) = ufl.split(y), ufl.split(v)
        stokes = p * div(w) + q * div(velocity) - 0.05 * inner(grad(velocity), grad(w))
        return (stokes - inner(grad(velocity) * velocity, w)) * dx

    def cost(self, y, u, t):
        velocity, p = ufl.split(y)
        return (inner(velocity, velocity) + p**2 + 0.1 * u[0] ** 2) * dx


class Potential(dolfhjb.FormModel):
    """A field drives a potential, which is algebraic. Its boundary value moves in time."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def __init__(self, comm):
        scalar = compat.function_space(square(comm, 12), ("Lagrange", 1))
        V = mixed_space(scalar.mesh, scalar, scalar)
        left = side(V.mesh, lambda x: x[0] < 1e-9)
        super().__init__(V, [dolfhjb.Dirichlet(V.sub(0), left, lambda u, t: u[0] + 0.3 * ufl.sin(3 * t))])

    def mass(self, y, v):
        return y[0] * v[0] * dx

    def dynamics(self, y, u, t, v):
        coupling = (y[1] - y[0] ** 3) * v[0] + (y[0] - y[1]) * v[1]
        return (coupling - 0.1 * inner(grad(y), grad(v))) * dx

    def cost(self, y, u, t):
        return (y[1] ** 2 + 0.1 * u[0] ** 2) * dx

    @dolfhjb.limit(upper=1.0)
    def potential(self, y, u, t):
        return y[1]


def split_everything(monkeypatch):
    monkeypatch.setattr(fem_system, "WHOLE_LIMIT", 0)
    monkeypatch.setattr(descriptor, "SPLIT_FROM", 0)
    monkeypatch.setattr(lu, "_MOST_FOR_SUPERLU", 0)
    monkeypatch.setattr(element_sum, "_MANY", 1)


def on_grid(model):
    def start(x):
        return np.outer([0.3, 0.1, 0.0][: max(1, int(np.prod(model.V.value_shape)))], np.sin(2 * x[0] + x[1]))

    starts = states_at(model, "start", model.state(start), {"goal": 0.6} if isinstance(model, Plate) else {})
    plant, starts = plant_of(model, "start", starts, 1.0, 0.05)
    return FullModel(plant, TimeGrid(0.05)), starts


def run_and_gradient(model, starts):
    (run,) = rollout(model, lambda k, runs, y, t: np.sin(k / 3), starts, STEPS, keep_tape=True)
    multipliers = None
    if model.around.limits:
        multipliers = [np.tile(np.cos(model.of_checks.entries), (STEPS, 1)) / 50]
    (found,) = adjoint(model, [run], np.cos(np.arange(model.size))[None] / 50, multipliers=multipliers)
    return run, found.gradients


needs_basix_ufl = pytest.mark.skipif(hasattr(ufl, "MixedElement"), reason="written for basix.ufl")


@needs_basix_ufl
@pytest.mark.parametrize("kind", [Plate, Cavity, Potential])
def test_split_steps_and_their_adjoint_are_those_of_the_whole_model(kind, monkeypatch):
    monkeypatch.setattr(stepping, "DENSE_LIMIT", 0)
    monkeypatch.setattr(descriptor, "DENSE_LIMIT", 0)
    monkeypatch.setattr(
        fem_system.FiniteElementSystem, "follows_starts", property(lambda _: True, lambda *_: None)
    )
    expected, gradients = run_and_gradient(*on_grid(kind(MPI.COMM_SELF)))
    split_everything(monkeypatch)
    model, starts = on_grid(kind(COMM))
    run, found = run_and_gradient(model, starts)
    assert model.partition.is_split == (COMM.size > 1)
    assert run.cost == pytest.approx(expected.cost, rel=1e-8)
    assert relative(model.partition.whole(run.y), expected.y) < 1e-8
    assert relative(model.of_checks.whole(run.excesses), expected.excesses) < 1e-8
    assert relative(found, gradients) < 1e-7


@needs_basix_ufl
@pytest.mark.parametrize("kind", [Plate, Cavity])
def test_no_step_gathers_a_whole_vector(kind, monkeypatch):
    split_everything(monkeypatch)
    monkeypatch.setitem(methods.FACTORED_ON_EACH_RANK, 2, 0)
    model, starts = on_grid(kind(COMM))
    run_and_gradient(model, starts)
    gathered = []
    monkeypatch.setattr(Partition, "whole", lambda self, parts: gathered.append(parts))
    run, _ = run_and_gradient(model, starts)
    assert not gathered
    assert COMM.allreduce(run.y.shape[1] - model.partition.tail) + model.partition.tail == model.size


@needs_basix_ufl
def test_checkpoints_give_the_states_and_the_adjoint_of_the_stored_run(monkeypatch):
    split_everything(monkeypatch)
    model, starts = on_grid(Plate(COMM))
    expected, gradients = run_and_gradient(model, starts)
    run, found = run_and_gradient(model.varied(most_states=3), starts)
    assert isinstance(run.y, Checkpoints) and len(run.y.stored) <= 4
    assert np.asarray(run.y) == pytest.approx(expected.y, abs=1e-12)
    assert found == pytest.approx(gradients, rel=1e-9)


@needs_basix_ufl
@pytest.mark.parametrize("most_states", [3, 100])
def test_hot_spots_are_those_of_all_excesses_whether_these_are_stored_or_not(most_states, monkeypatch):
    split_everything(monkeypatch)
    monkeypatch.setattr(hot_spots, "VALUES_AT_ONCE", 2000)
    model, starts = on_grid(Plate(COMM))
    excesses = model.of_checks.whole(run_and_gradient(model, starts)[0].excesses)
    run, _ = run_and_gradient(model.varied(most_states=most_states), starts)
    assert isinstance(run.excesses, np.ndarray) == (most_states > STEPS)
    checks = model.all_checks
    found = hot_spots.hot_spots(model, run)
    for limit in range(3):
        shares = np.where(checks.limit == limit, excesses / checks.tolerance, -np.inf)
        assert overshoots(model, run)[:, limit] == pytest.approx(shares.max(axis=1))
        assert shares[range(STEPS), found.checks[:, limit]] == pytest.approx(shares.max(axis=1))
    assert found.excesses == pytest.approx(np.take_along_axis(excesses, found.checks, 1))
    assert model.of_checks.whole(run.followed_by(run).excesses) == pytest.approx(np.tile(excesses, (2, 1)))
    some = np.array([2, 50, checks.size - 1])
    assert hot_spots.excesses_of(model, run, some) == pytest.approx(excesses[:, some])
    ends = list(hot_spots.at_all_step_ends(model, [run, run]))
    rows = model.plant.limits.rows
    assert len(ends) > 2
    assert np.vstack(ends) == pytest.approx(
        np.tile(excesses[:, -len(rows.in_step(1)) :][:, : rows.size], (2, 1))
    )
    multipliers = Multipliers(model.of_checks, np.arange(3.0 * STEPS).reshape(-1, 3), some)
    assert model.of_checks.whole(multipliers[1])[some].tolist() == [3, 4, 5]
    assert model.of_checks.whole(multipliers[1:3]).sum() == sum(range(3, 9))


@needs_basix_ufl
def test_a_split_basis_gives_the_reduced_model_and_the_limits_of_a_replicated_one(monkeypatch):
    def reduced(model, starts):
        plant = model.plant
        random = np.random.default_rng(0)
        vectors = np.linalg.qr(random.standard_normal((model.size - 2, 3)))[0].T
        vectors = scipy.linalg.block_diag(vectors, np.eye(2))
        basis = Basis(vectors, vectors, starts[0], np.ones(5), GALERKIN).split(model.partition)
        points = Points(0.1 * random.random((30, 5)), random.random((30, 1)), random.random(30))
        system = project(plant.system, basis, points, plant.scales.control)
        limits = LimitProjection(plant.limits, basis, system, points)
        rows = limits.rows(np.array([3, 90, 200, plant.limits.rows.size - 1]))
        return system.force(*points), system.cost(*points), rows.values(*points)

    expected = reduced(*on_grid(Plate(MPI.COMM_SELF)))
    split_everything(monkeypatch)
    for found, right in zip(reduced(*on_grid(Plate(COMM))), expected, strict=True):
        assert relative(found, right) < 1e-8


class SteadyPlate(dolfhjb.FormModel):
    controls = dolfhjb.Actuators(-2.0, 2.0, rate=8.0)
    discount = 1.0

    def __init__(self, comm):
        super().__init__(compat.function_space(square(comm), ("Lagrange", 1)))

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)
        return ((u[0] * x[0] - y) * v - 0.3 * inner(grad(y), grad(v))) * dx

    def cost(self, y, u, t):
        return ((y - 0.6) ** 2 + 0.01 * u[0] ** 2) * dx

    @dolfhjb.limit(upper=0.7, tolerance=0.005)
    def peak(self, y, u, t):
        return y


@pytest.mark.slow
def test_a_basis_stays_split_until_the_solve_ends_and_serves_checkpoints_refining_and_sensors(
    monkeypatch, shared_path
):
    split_everything(monkeypatch)
    model = SteadyPlate(COMM)
    gathered = []
    replicated = Basis.replicated
    monkeypatch.setattr(Basis, "replicated", lambda self: gathered.append(self) or replicated(self))
    controller = dolfhjb.solve(model, [model.state(0.1)], dt=0.05, horizon=2.0)
    (basis,) = gathered
    assert basis.partition.is_split == (COMM.size > 1)
    assert basis.vectors.shape[1] == len(basis.partition.entries)

    def cost(law):
        return dolfhjb.simulate(model, law, model.state(0.2), 2.0).cost

    saved = dolfhjb.solve(model, [model.state(0.1)], dt=0.05, horizon=2.0, checkpoint=shared_path / "law.npz")
    assert cost(dolfhjb.load(shared_path / "law.npz")) == pytest.approx(cost(controller), rel=1e-6)
    refined = saved.refine([model.state(0.3)])
    assert refined.converged
    assert cost(refined) == pytest.approx(cost(controller), rel=5e-3)
    sensors = dolfhjb.Sensors(model, points=[[0.9, 0.5], [0.2, 0.5]], noise=1e-4)
    assert cost(dolfhjb.output_feedback(controller, sensors)) == pytest.approx(cost(controller), rel=0.1)


@pytest.mark.slow
def test_a_solve_on_split_states_with_checkpoints_finds_the_law_of_the_whole_model(monkeypatch):
    def closed_loop_cost(model):
        controller = dolfhjb.solve(model, [model.state(0.1)], dt=0.05, horizon=2.0)
        assert controller.converged
        return dolfhjb.simulate(model, controller, model.state(0.2), 2.0).cost

    expected = closed_loop_cost(SteadyPlate(COMM))
    split_everything(monkeypatch)
    monkeypatch.setitem(methods.FACTORED_ON_EACH_RANK, 2, 0)
    monkeypatch.setattr("dolfhjb.hjb.tuning.LARGE_MODEL", 0)
    monkeypatch.setattr(full_model, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(full_model, "_LEAST_STORED_STATES", 30)
    assert closed_loop_cost(SteadyPlate(COMM)) == pytest.approx(expected, rel=5e-3)


def test_one_pass_over_the_elements_sums_what_their_arrays_do(monkeypatch):
    monkeypatch.setattr(element_sum, "_MANY", 1)
    monkeypatch.setattr(assembler, "_BLOCK", 7)
    system = Plate(MPI.COMM_SELF)._system
    random = np.random.default_rng(0)
    w, t = random.random((2, system.size + len(system.problem.controls))), random.random(2)
    for term in system.force_terms.sums + system.cost_terms.sums:
        weights = random.random((2, term.test.shape[1]))
        found = term.value(w, t), term.pullback(w, t, weights)
        assert term._direct
        term._direct = None
        assert found[0] == pytest.approx(term.value(w, t))
        assert found[1] == pytest.approx(term.pullback(w, t, weights))


class Layers(dolfhjb.FormModel):
    """Heat on one side of an insulating layer, and a second species that it makes on the other side."""

    controls = dolfhjb.Box(0.0, 1.0)
    discount = 1.0

    def __init__(self, unit, diffusivity):
        self.unit = unit
        self.diffusivity = diffusivity
        super().__init__(compat.vector_space(square(COMM, 24), "Lagrange", 1))

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)
        conductivity = self.diffusivity * ufl.conditional(abs(x[0] - 0.5) < 0.25, 1e-2, 1.0)
        sources = u[0] * ufl.conditional(x[0] < 0.25, 1.0, 0.0) * v[0] + self.unit * y[0] * v[1]
        return (sources - conductivity * inner(grad(y), grad(v))) * dx

    def cost(self, y, u, t):
        x = ufl.SpatialCoordinate(self.V.mesh)
        return ufl.conditional(x[0] > 0.75, 1.0, 0.0) * (y[0] ** 2 + (y[1] / self.unit) ** 2) * dx


@pytest.mark.parametrize(
    ("unit", "diffusivity", "ripple"), [(1.0, 3.0, 0.0), (1e-9, 30.0, 0.0), (1.0, 1e7, 1.0)]
)
def test_krylov_methods_match_factors_in_faint_regions_small_units_and_stiff_models(
    unit, diffusivity, ripple, monkeypatch
):
    def cost():
        model = Layers(unit, diffusivity)
        start = model.state(lambda x: ripple * np.cos(9 * x[[1, 0]]))
        return dolfhjb.simulate(model, lambda y, t: 1.0, start, 0.5, dt=0.1).cost

    expected = cost()
    monkeypatch.setitem(methods.FACTORED_ON_EACH_RANK, 2, 0)
    assert cost() == pytest.approx(expected, rel=1e-4, abs=0)
