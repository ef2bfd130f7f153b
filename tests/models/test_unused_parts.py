"""solve warns of parts of a model that have no effect, and of no others."""

import re
import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from fields import lagrange_space
from mpi4py import MPI
from test_form_model_input import form_model
from ufl import dx

import dolfhjb
from dolfhjb.models.checks.unused_parts import warn_of_unused_parts
from dolfhjb.models.plant import plant_of

COMM = MPI.COMM_WORLD


def expect(model, start, *patterns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_unused_parts(*plant_of(model, "starts", start, 1.0), 1.0)
    messages = COMM.bcast([str(one.message) for one in caught if one.category is dolfhjb.DolfhjbWarning])
    assert len(messages) == len(patterns), messages
    assert all(map(re.search, patterns, messages)), messages


def array_model(rhs=lambda y, u, t: u - y, cost=lambda y, u, t: (y**2).sum(axis=1), **members):
    model = dolfhjb.ControlledModel()
    vars(model).update({"controls": dolfhjb.Box(-1, 1), "discount": 1.0, "rhs": rhs, "running_cost": cost})
    vars(model).update(members)
    return model


def only_positive(y, u, t):
    if (y < 0).any():
        raise ArithmeticError
    return u + 0 * y


PAIR = dolfhjb.Box([-1, -1], [1, 1])
ARRAYS = {
    "integrator": ({"rhs": lambda y, u, t: u + 0 * y}, []),
    "steered heading": ({"rhs": lambda y, u, t: np.hstack([np.cos(u), np.sin(u)])}, []),
    "defined in part": ({"rhs": only_positive}, []),
    "bilinear": ({"rhs": lambda y, u, t: u * y}, []),
    "tiny units": ({"rhs": lambda y, u, t: 1e-40 * (u - y), "cost": lambda y, u, t: 1e-60 * y[:, 0]}, []),
    "huge units": ({"cost": lambda y, u, t: (y[:, 0] - 1e22) ** 2}, []),
    "dead zone": ({"rhs": lambda y, u, t: np.maximum(u - 0.999, 0) - y}, []),
    "late": ({"rhs": lambda y, u, t: u * (t[:, None] > 40) - y, "time_dependent": True}, []),
    "brief": ({"rhs": lambda y, u, t: u * (abs(t[:, None] - 0.5) < 0.01) - y, "time_dependent": True}, []),
    "far": ({"cost": lambda y, u, t: np.maximum(-1e5 - y.max(axis=1), 0)}, []),
    "fixed control": ({"rhs": lambda y, u, t: u[:, :1] - y, "controls": dolfhjb.Box([-1, 2], [1, 2])}, []),
    "spare control": ({"rhs": lambda y, u, t: u[:, :1] - y, "controls": PAIR}, [r"control u\[1\]\."]),
    "stored state": (
        {"rhs": lambda y, u, t: np.hstack([1 + 0 * u, u])},
        ["rhs does not depend on the state"],
    ),
    "blind cost": ({"cost": lambda y, u, t: u[:, 0] ** 2}, ["running_cost does not depend on the state"]),
    "terminal method": ({"terminal_cost": lambda y: y}, ["terminal_cost is not used"]),
    "terminal number": ({"terminal_cost": 5.0}, []),
}


@pytest.mark.parametrize("case", ARRAYS)
def test_array_models(case):
    members, patterns = ARRAYS[case]
    expect(array_model(**members), [0.0, 0.0], *patterns)


@pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")
def test_solve_warns_on_every_rank():
    with pytest.raises(dolfhjb.DolfhjbWarning, match=r"control u\[0\]"):
        dolfhjb.solve(array_model(lambda y, u, t: -y), [1.0], dt=0.1, horizon=1)


@pytest.fixture(scope="module")
def V():
    return lagrange_space(dolfinx.mesh.create_unit_interval(COMM, 6), [(1, False)])


def ends(V):
    dofs = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.49)
    return [dolfinx.fem.dirichletbc(np.float64(0), dofs, V)]


WHOLE, PART = "dynamics does not depend on the state.*ufl.replace", "has a term without y.*'own'.*ufl.replace"
# The dynamics in terms of the user's own Function w, its value, and the warnings.
FORMS = {
    "residual": (lambda y, u, t, v, w: (u[0] - w) * v * dx, 1, [WHOLE]),
    "diffusion left behind": (lambda y, u, t, v, w: ((u[0] - y) * v - w.dx(0) * v.dx(0)) * dx, 0, [PART]),
    "reaction left behind": (lambda y, u, t, v, w: (u[0] - y - w**3) * v * dx, 0, [PART]),
    "data in a reaction": (lambda y, u, t, v, w: (u[0] - y - w**3) * v * dx, 1, []),
    "zero source and coefficient": (lambda y, u, t, v, w: (u[0] + w - w * y - y) * v * dx, 0, []),
    "integrator": (lambda y, u, t, v, w: u[0] * w * v * dx, 1, []),
    "zero actuator": (lambda y, u, t, v, w: (u[0] * w - y) * v * dx, 0, [r"control u\[0\]"]),
    "on fixed dofs": (lambda y, u, t, v, w: u[0] * v * ufl.ds - y * v * dx, 0, [r"u\[0\].*dirichletbc"]),
    "switched": (lambda y, u, t, v, w: ufl.conditional(t > 1e9, u[0] * y, 0) * v * dx, 0, []),
}


@pytest.mark.parametrize("case", FORMS)
def test_dynamics_of_form_models(V, case):
    form, value, patterns = FORMS[case]
    own = dolfinx.fem.Function(V, name="own")
    own.x.array[:] = value
    model = form_model(V, ends(V), dynamics=lambda self, *symbols: form(*symbols, own))
    expect(model, model.state(0), *patterns)


def test_cost_of_form_models(V):
    zero = dolfinx.fem.Function(V)
    model = form_model(V, cost=lambda self, y, u, t: (y - zero) ** 2 * dx, terminal_cost=zero)
    expect(model, model.state(0))
    model = form_model(V, cost=lambda self, y, u, t: (0.3 + u[0] ** 2) * dx)
    expect(model, model.state(0), "cost does not depend on the state.*assembled")


def test_fractional_term_counts_as_dependence(V):
    source = dolfinx.fem.Function(V)
    model = form_model(
        V, ends(V), dynamics=lambda self, y, u, t, v: (u[0] - source) * v * dx, fractional_order=0.5
    )
    expect(model, model.state(0))


@pytest.mark.parametrize(("diffusivity", "patterns"), [(1e-30, []), (0, ["does not depend on the state"])])
def test_fractional_diffusion(V, diffusivity, patterns):
    settings = {
        "controls": dolfhjb.Box(-1, 1),
        "control_weight": 1,
        "discount": 1,
        "diffusivity": diffusivity,
    }
    model = dolfhjb.FractionalDiffusion(V.mesh, 0.5, actuators=[lambda x: x[0] < 0.3], **settings)
    expect(model, model.state(0), *patterns)


@pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")
def test_an_integrator_with_a_set_point_brings_no_warning():
    class Follower(dolfhjb.ControlledModel):
        controls = dolfhjb.Box(-5.0, 5.0)
        discount = 0.5
        goal = dolfhjb.Parameter(-0.3, 0.3)

        def rhs(self, y, u, t):
            return u

        def running_cost(self, y, u, t, goal):
            return (y[:, 0] - goal) ** 2 + u[:, 0] ** 2

    assert dolfhjb.solve(Follower(), [[1.0]], dt=0.2, horizon=2).converged
