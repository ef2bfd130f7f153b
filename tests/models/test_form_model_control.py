"""Controllers for finite element models, against Riccati's equation and the open-loop optimum."""

import functools
import json

import allen_cahn_lshape
import burgers
import dolfinx
import make_meshes
import numpy as np
import pytest
import scipy.linalg
import two_species
import ufl
from fields import lagrange_space
from mpi4py import MPI
from test_form_model import dirichlet

import dolfhjb
from dolfhjb.systems import fem_system


class Drift(dolfhjb.FormModel):
    """y_t = 0.1 y_xx - 0.4 y_x + 2 y + u_1 on the left half + u_2 x, with zero ends."""

    controls = dolfhjb.Box([-500, -500], [500, 500])
    discount = 0.2

    def dynamics(self, y, u, t, v):
        x = ufl.SpatialCoordinate(self.V.mesh)[0]
        push = u[0] * ufl.conditional(x < 0.5, 1, 0) + u[1] * x
        return ((2 * y - 0.4 * y.dx(0) + push) * v - 0.1 * y.dx(0) * v.dx(0)) * ufl.dx

    def cost(self, y, u, t):
        return (y**2 + 0.05 * ufl.inner(u, u)) * ufl.dx


def riccati_value(start, modes=40):
    """The value of the continuous problem, by a Galerkin method in sines that owes nothing to the package."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    x, weights = np.append(nodes + 1, nodes + 3) / 4, np.tile(weights, 2) / 4
    k = np.pi * np.arange(1, modes + 1)[:, None]
    sines, slopes = np.sqrt(2) * np.sin(k * x), np.sqrt(2) * k * np.cos(k * x)
    operator = np.diag(2 - 0.1 * k[:, 0] ** 2) - 0.4 * (sines * weights) @ slopes.T
    assert np.linalg.eigvals(operator).real.max() > 0.5
    pushes, z = (sines * weights) @ np.column_stack([x < 0.5, x]), (sines * weights) @ start([x])
    hessian = scipy.linalg.solve_continuous_are(
        operator - 0.1 * np.eye(modes), pushes, np.eye(modes), np.eye(2) / 20
    )
    return z @ hessian @ z


@pytest.mark.parametrize("whole_limit", [1024, 10], ids=["whole", "split"])
def test_linear_model_reaches_its_riccati_value(whole_limit, monkeypatch):
    monkeypatch.setattr(fem_system, "WHOLE_LIMIT", whole_limit)
    V = lagrange_space(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 20), [(2, False)])
    model = Drift(V, [dirichlet(V, lambda x: np.abs(x[0] - 0.5) > 0.499, lambda x: 0 * x[0])])
    shapes = [lambda x: np.sin(np.pi * x[0]), lambda x: 8 * x[0] * (1 - x[0]) * np.cos(5 * x[0])]

    def between(x):
        return 0.4 * shapes[0](x) + 0.6 * shapes[1](x)

    controller = dolfhjb.solve(model, [model.state(shape) for shape in shapes], dt=0.02, horizon=3.0)
    run = dolfhjb.simulate(model, controller, model.state(between), 3.0)
    assert run.cost == pytest.approx(riccati_value(between), rel=1e-3)


def run_demo(demo, folder, *options):
    demo.main(["--output", str(folder), *options])
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["cost"] == pytest.approx(summary["optimal_cost"], rel=1e-3)
    assert summary["cost"] < summary["uncontrolled_cost"] / 4
    assert len(list(folder.glob("*.png"))) == 4
    return summary["cost"]


@pytest.mark.serial
@pytest.mark.slow
def test_burgers_demo(tmp_path):
    optimum_by_collocation = 1.217182  # of Tenavi/HJB_NN's discretisation
    assert run_demo(burgers, tmp_path) == pytest.approx(optimum_by_collocation, rel=1e-3)


@pytest.mark.serial
def test_two_species_demo(tmp_path, monkeypatch):
    monkeypatch.setattr(two_species, "make_model", functools.partial(two_species.make_model, 4))
    run_demo(two_species, tmp_path)


@pytest.mark.serial
def test_allen_cahn_demo(tmp_path):
    make_meshes.write(make_meshes.lshape(4), tmp_path / "coarse.msh")
    run_demo(allen_cahn_lshape, tmp_path, "--mesh", str(tmp_path / "coarse.msh"))
