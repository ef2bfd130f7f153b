"""What large flows need: states of rest, LQR without dense matrices, exact convection, and their figures."""

import importlib

import dolfinx
import make_channel
import make_meshes
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import ufl
from descriptor_models import Flow, vortex
from mpi4py import MPI
from PIL import Image

import dolfhjb
from dolfhjb.dynamics.system import Points
from dolfhjb.evaluation import lqr
from dolfhjb.fem import compat
from dolfhjb.io.fields import sample
from dolfhjb.models.plant import plant_of
from dolfhjb.reduction.basis import GALERKIN, Basis
from dolfhjb.reduction.projection import project
from dolfhjb.systems.quadratic_tensor import QuadraticTensor


class Linear(dolfhjb.ControlledModel):
    controls = dolfhjb.Box([-1e9] * 2, [1e9] * 2)

    def __init__(self, a, discount):
        random = np.random.default_rng(0)
        self.a, self.discount, self.b = a, discount, random.standard_normal((2, len(a)))
        self.source, self.target = random.standard_normal((2, len(a))) * (discount > 0)

    def rhs(self, y, u, t):
        return y @ self.a.T + u @ self.b + self.source

    def running_cost(self, y, u, t):
        return ((y - self.target) ** 2).sum(axis=1) + 30 * (u**2).sum(axis=1) + u[:, 0] * y[:, 1]


def convection(size=40):
    return 50 * (np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1)) + 9 * (
        np.eye(size, k=-1) - np.eye(size, k=1)
    )


@pytest.mark.parametrize(
    ("a", "discount"),
    [
        (convection(), 0.3),
        (convection() + 4 * np.eye(40), 0.0),
        (scipy.linalg.block_diag([[2.5, 17], [-17, 2.5]], [[-0.3, 90], [-90, -0.3]], convection(10)), 0.0),
        (scipy.linalg.block_diag(0.0, convection(10)), 0.1),
    ],
)
@pytest.mark.slow
def test_kleinmans_iteration_gives_the_law_of_the_dense_riccati_equation(a, discount, monkeypatch):
    model, states = Linear(a, discount), np.random.default_rng(1).standard_normal((5, len(a)))
    expected = dolfhjb.lqr(model, 0 * states[0])(states)
    monkeypatch.setattr(lqr, "_DENSE_UP_TO", 0)
    assert dolfhjb.lqr(model, 0 * states[0])(states) == pytest.approx(
        expected, abs=2e-4 * np.abs(expected).max()
    )


def test_an_unstable_steady_state_is_found_and_a_missing_one_is_named():
    class Logistic(dolfhjb.ControlledModel):
        controls, discount = dolfhjb.Box(-9.0, 9.0), 1.0

        def rhs(self, y, u, t):
            return y**2 + u

        def running_cost(self, y, u, t):
            return y[:, 0] ** 2

    assert dolfhjb.steady_state(Logistic(), [5.0], control=-2.0) == pytest.approx([np.sqrt(2)], rel=1e-12)
    with pytest.raises(dolfhjb.InputError, match="no state of rest"):
        dolfhjb.steady_state(Logistic(), [5.0], control=2.0)


def test_a_steady_flow_is_the_same_under_a_large_hydrostatic_pressure():
    class Weightless(Flow):
        convection = 1.0

    class Heavy(Weightless):
        def dynamics(self, y, u, t, v):
            return super().dynamics(y, u, t, v) - 1e3 * ufl.split(v)[0][1] * ufl.dx

    weightless, heavy = Weightless(6), Heavy(6)
    expected = dolfhjb.steady_state(weightless, weightless.state(0.0), control=3.0)
    found = dolfhjb.steady_state(heavy, heavy.state(0.0), control=3.0)
    assert np.abs(expected).max() > 0.1 and found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("cells", [12, 36])
def test_a_quadratic_term_is_projected_exactly(cells):
    class Burgers(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box(-1.0, 1.0), 0.1

        def dynamics(self, y, u, t, v):
            return ((u[0] - y) * (y.dx(0) + 1) * v - 0.1 * ufl.inner(ufl.grad(y), ufl.grad(v))) * ufl.dx

        def cost(self, y, u, t):
            return y**2 * ufl.dx

    model = Burgers(
        compat.function_space(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    )
    random, size = np.random.default_rng(0), len(model.points)
    vectors = np.linalg.qr(random.standard_normal((size, 6)))[0].T
    basis = Basis(vectors, vectors, random.standard_normal(size), np.ones(6), GALERKIN)
    z, u, t = random.standard_normal((9, 6)), random.uniform(-1, 1, (9, 1)), np.zeros(9)
    reduced = project(plant_of(model, "y", basis.origin, 1.0)[0].system, basis, Points(z, u, t), np.ones(1))
    assert [type(term) for term in reduced.force_terms.sums] == [QuadraticTensor]
    expected = model.rhs(basis.states(30 * z), u) @ vectors.T
    assert reduced.force(30 * z, u, t) == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


def test_figures_of_a_flow_show_its_speed_or_its_vorticity(shared_path):
    model = Flow(4)
    field = model._order.function(np.zeros(model._order.size))
    field.sub(0).interpolate(lambda x: np.array([x[1] ** 2, x[0]]))
    field.x.scatter_forward()
    (x, y), speed = (found := sample(model, [field], "speed")).points.T, found.values[0, 0]
    assert speed == pytest.approx(np.hypot(y**2, x))
    (_, y), vorticity = (found := sample(model, [field], "vorticity")).points.T, found.values[0, 0]
    assert vorticity == pytest.approx(1 - 2 * y)
    run = dolfhjb.simulate(model, lambda y, t: 0.0, model.state(vortex), 0.3, dt=0.1)
    assert "speed" in [panel.get_ylabel() for panel in dolfhjb.plot_state(model, run).axes]
    dolfhjb.plot_state(model, run, shared_path / "flow.gif", show="vorticity", snapshots=3, animate=True)
    with Image.open(shared_path / "flow.gif") as animation:
        assert animation.n_frames == 3


@pytest.fixture
def cylinder_wake():
    pytest.importorskip("basix.ufl", reason="the demo's mixed element needs a newer dolfinx")
    return importlib.import_module("cylinder_wake")


@pytest.mark.serial
def test_the_steady_wake_has_the_published_drag_and_eigenvalue(cylinder_wake):
    """Both are for the mesh of Rabault et al. (2019), with 42,624 unknowns."""
    model, steady = cylinder_wake.make_model()
    assert model.measure([steady], [0.0])[0, 0] == pytest.approx(2.9413, rel=0.01)
    system, free = model._system, model._system.structure.unknowns
    jacobian = system.sparse_jacobian(Points(steady[None], np.zeros((1, 1)), np.zeros(1)))[free][:, free]
    matrices = (matrix.astype(complex).tocsc() for matrix in (jacobian, system.structure.mass[:, free]))
    (rate,), _ = scipy.sparse.linalg.eigs(next(matrices), 1, next(matrices), sigma=5 + 17j)
    assert (rate.real, rate.imag) == pytest.approx((2.55, 17.37), rel=0.01)


@pytest.mark.serial
@pytest.mark.slow
def test_a_steady_wake_beyond_the_reach_of_newtons_method_is_found(cylinder_wake, tmp_path):
    make_meshes.write(make_channel.channel(1.9), tmp_path / "coarse.msh")
    model, steady = cylinder_wake.make_model(tmp_path / "coarse.msh", reynolds=160)
    run = dolfhjb.simulate(model, lambda y, t: 0.0, steady, 0.1, dt=0.05)
    assert run.y[-1] == pytest.approx(steady, abs=1e-10) and np.abs(steady).max() > 1.5


@pytest.mark.serial
@pytest.mark.slow
def test_a_small_wake_is_calmed(cylinder_wake, tmp_path):
    """A coarse mesh, and a final time soon after the vortices stop forming."""
    make_meshes.write(make_channel.channel(1.9), tmp_path / "coarse.msh")
    model, steady = cylinder_wake.make_model(tmp_path / "coarse.msh")
    start, dt, horizon = cylinder_wake.shedding(model, steady)[0], 0.02, 0.8
    method = dolfhjb.QuadraticShepard(tolerance=0.03)
    controller = dolfhjb.solve(model, [start], dt=dt, horizon=horizon, finite=True, method=method)
    run, free = (
        dolfhjb.simulate(model, law, start, horizon, dt=dt) for law in (controller, lambda y, t: 0.0)
    )
    best = dolfhjb.open_loop_optimum(
        model, start, dt=dt, horizon=horizon, finite=True, guess=0.0, tolerance=1e-3
    )
    assert controller.converged and run.cost < 1.02 * best.cost < 0.95 * free.cost
    tracked = dolfhjb.open_loop_optimum(model, start, dt=dt, horizon=horizon, finite=True)
    assert tracked.cost == pytest.approx(best.cost, rel=3e-3)  # along closed loops, and by plain shooting
