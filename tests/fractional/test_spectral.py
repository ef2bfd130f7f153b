"""The spectral operator, and exterior data for the integral one."""

import math

import dolfinx
import fractional_cube
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import two_operators
import ufl
from descriptor_models import dense, interval
from mpi4py import MPI

import dolfhjb
from dolfhjb.fem import compat
from dolfhjb.systems import fem_system

COMM, CELLS = MPI.COMM_WORLD, dolfinx.mesh.CellType
pytestmark = pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")


def fixed(space, where, value=0.0):
    function = dolfinx.fem.Function(space)
    function.interpolate(value if callable(value) else lambda x: value + 0 * x[0])
    return dolfinx.fem.dirichletbc(function, dolfinx.fem.locate_dofs_geometrical(space, where))


def products(matrix, columns):
    x, y = matrix.createVecs()
    result = []
    for column in columns:
        x.array[:] = column[slice(*x.getOwnershipRange())]
        matrix.mult(x, y)
        result.append(np.concatenate(COMM.allgather(y.array.copy())))
    for one in (matrix, x, y):
        one.destroy()
    return np.array(result)


def graded(cells):
    mesh = dolfinx.mesh.create_unit_interval(COMM, cells)
    mesh.geometry.x[:, 0] = 1e-3 * mesh.geometry.x[:, 0] ** 2
    return mesh


@pytest.mark.serial
@pytest.mark.parametrize(
    ("mesh", "degree", "s"),
    [
        (lambda: graded(60), 1, 0.02),
        (lambda: dolfinx.mesh.create_unit_square(COMM, 4, 3), 4, 0.5),
        (lambda: dolfinx.mesh.create_unit_square(COMM, 9, 2, CELLS.quadrilateral), 2, 0.98),
        (lambda: dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1, CELLS.hexahedron), 3, 0.3),
    ],
)
@pytest.mark.parametrize("is_held", [False, True])
def test_every_eigenvalue_is_the_power_of_the_laplacians(mesh, degree, s, is_held):
    space = compat.function_space(mesh(), ("Lagrange", degree))
    conditions = [fixed(space, lambda x: x[0] < 1e-12)] * is_held
    y = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    free = space.tabulate_dof_coordinates()[:, 0] > (1e-12 if is_held else -1)
    laplacian, mass = (
        dense(form * ufl.dx)[free][:, free] for form in (ufl.dot(ufl.grad(y), ufl.grad(v)), y * v)
    )
    matrix = products(dolfhjb.spectral_stiffness(space, s, conditions), np.eye(len(free)))
    expected, found = (scipy.linalg.eigvalsh(part, mass) for part in (laplacian, matrix[free][:, free]))
    assert found[not is_held :] == pytest.approx(expected[not is_held :] ** s, rel=1e-6)
    assert (matrix[~free] == np.eye(len(free))[~free]).all()
    assert is_held or np.abs(matrix.sum(axis=0)).max() < 1e-8 * np.abs(matrix).max()


def test_a_cosine_is_an_eigenfunction_on_any_number_of_ranks():
    space = interval(200, 2)
    wave = dolfinx.fem.Function(space)
    wave.interpolate(lambda x: 5 + np.cos(3 * np.pi * x[0]))
    whole = np.concatenate(COMM.allgather(wave.x.array[: space.dofmap.index_map.size_local]))
    energy = products(dolfhjb.spectral_stiffness(space, 0.4), [whole])[0] @ whole
    assert energy == pytest.approx((3 * np.pi) ** 0.8 / 2, rel=2e-6)


class Heat(dolfhjb.FormModel):
    controls, discount, fractional_order = dolfhjb.Box(-2.0, 2.0), 0.5, 0.6

    def dynamics(self, y, u, t, v):
        return u[0] * v * ufl.dx

    def cost(self, y, u, t):
        return (y**2 + 0.1 * u[0] ** 2) / 2 * ufl.dx


@pytest.mark.parametrize("whole_limit", [1024, 10])
def test_both_model_classes_decay_at_the_spectral_rate(whole_limit, monkeypatch):
    monkeypatch.setattr(fem_system, "WHOLE_LIMIT", whole_limit)
    space = interval(320 if whole_limit == 10 else 60)
    options = {"actuators": [1.0], "controls": Heat.controls, "control_weight": 0.1, "discount": 0.5}
    for model in (
        Heat(space, [fixed(space, lambda x: x[0] < 1e-12)], spectral=True),
        dolfhjb.FractionalDiffusion(
            space.mesh, 0.6, spectral=True, insulated=lambda x: x[0] > 0.5, **options
        ),
    ):
        start = model.state(lambda x: np.sin(np.pi / 2 * x[0]))
        end = dolfhjb.simulate(model, lambda y, t: 0.0, start, 0.3, dt=0.05).y[-1]
        assert end == pytest.approx(np.exp(-0.3 * (np.pi / 2) ** 1.2) * start, abs=3e-4)


def torsion(x, s=0.6):
    """Its fractional Laplacian is one in the unit ball, of as many dimensions as the mesh has."""
    return (
        np.maximum(1 - x[0] ** 2, 0) ** s
        * np.sqrt(np.pi)
        / (4**s * scipy.special.gamma([0.5 + s, 1 + s]).prod())
    )


def test_exterior_data_converge_to_the_torsion_function():
    """The datum's interpolant errs by h^(1 + s) in L1, as it has the power s of a distance at the rim."""
    errors = []
    for cells in (32, 64, 128):
        space = compat.function_space(dolfinx.mesh.create_interval(COMM, cells, [-1.0, 1.0]), ("Lagrange", 1))
        model = Heat(space, [fixed(space, lambda x: abs(x[0]) > 0.4999, torsion)])
        steady = dolfhjb.steady_state(model, model.state(0.0), control=1.0)
        errors.append(np.sqrt(np.mean((steady - model.state(torsion)) ** 2)))
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.4 and errors[-1] < 3e-4


def test_exterior_controls_agree_between_the_classes_and_with_fixed_data():
    space = compat.function_space(dolfinx.mesh.create_interval(COMM, 32, [-1.0, 1.0]), ("Lagrange", 1))
    x, cells = (
        ufl.SpatialCoordinate(space.mesh)[0],
        dolfinx.mesh.locate_entities(space.mesh, 1, lambda x: abs(x[0]) > 0.4999),
    )

    class Steered(Heat):
        def dynamics(self, y, u, t, v):
            return v * ufl.dx

        def cost(self, y, u, t):
            return ufl.conditional(abs(x) < 0.5, y**2, 0.1 * (u[0] * (1 - x**2)) ** 2) / 2 * ufl.dx(degree=4)

    by_forms = Steered(
        space, [dolfhjb.Dirichlet(space, cells, lambda u, t: (u[0] + 0.2) * (1 - x**2), dim=1)]
    )
    by_data = dolfhjb.FractionalDiffusion(
        space.mesh, 0.6, actuators=[], controls=Heat.controls, control_weight=0.1, discount=0.5, source=1.0,
        collar=lambda x: abs(x[0]) > 0.4999, exterior=lambda x: 0.2 * (1 - x[0] ** 2),
        exterior_actuators=[lambda x: 1 - x[0] ** 2],
    )  # fmt: skip
    held = Steered(space, [fixed(space, lambda x: abs(x[0]) > 0.4999, lambda x: -0.5 * (1 - x[0] ** 2))])
    expected, costs = held.function(dolfhjb.steady_state(held, held.state(0.0))).x.array, []
    for model in (by_forms, by_data):
        steady = dolfhjb.steady_state(model, model.state(0.0), control=-0.7)
        assert model.function(steady, -0.7).x.array == pytest.approx(expected, abs=1e-9)
        controller = dolfhjb.solve(model, [steady], dt=0.1, horizon=3)
        costs.append(dolfhjb.simulate(model, controller, steady, 3).cost)
        assert controller.converged
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)
    with pytest.raises(dolfhjb.InputError, match="must be zero on the mesh's boundary"):
        Steered(space, [dolfhjb.Dirichlet(space, cells, lambda u, t: u[0], dim=1)]).state(0.0)


def test_the_demo_of_both_operators_meets_their_closed_forms(shared_path):
    peaks, k = two_operators.main(["--output", str(shared_path)]), np.arange(1, 400_000, 2)
    for s in (0.25, 0.75):
        series = (4 / (np.pi * k) * (-1.0) ** (k // 2) * (k * np.pi / 2) ** (-2 * s)).sum()
        assert peaks["spectral", s] == pytest.approx(series, rel=1e-3)
        assert peaks["integral", s] == pytest.approx(1 / math.gamma(1 + 2 * s), rel=1e-3)


@pytest.mark.slow
def test_the_cube_is_held_at_its_unstable_zero(shared_path):
    summary = fractional_cube.main(["--cells", "5", "--output", str(shared_path)])
    assert summary["converged"] and summary["cost"] < 0.5 * summary["uncontrolled_cost"]
