"""A model that has changed gives the results of a new one, and no controller is combined with it."""

import pickle
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfhjb
from dolfhjb.fem import compat

pytestmark = pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")


def bar_data():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 6)
    V = compat.function_space(mesh, ("Lagrange", 1))
    constants = {name: dolfinx.fem.Constant(mesh, 1.0) for name in ("conductivity", "wall", "final")}
    plain = {"loss": 1.0, "gains": np.ones(1), "options": {"weights": [1.0]}, "table": [0.0, 1.0]}
    return SimpleNamespace(V=V, load=dolfinx.fem.Function(V), **constants, **plain)


class Bar(dolfhjb.FormModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def __init__(self, data):
        self.data = data
        left = dolfinx.fem.locate_dofs_geometrical(data.V, lambda x: x[0] < 1e-9)
        super().__init__(data.V, [dolfinx.fem.dirichletbc(data.wall, left, data.V)])

    def dynamics(self, y, u, t, v):
        data = self.data
        # Many codes make their Constants anew in each call.
        loss, gain = (dolfinx.fem.Constant(data.V.mesh, value) for value in (data.loss, data.gains[0]))
        flux = data.conductivity * ufl.grad(y)
        return (-flux[ufl.i] * v.dx(ufl.i) + (data.load - loss * gain * y + u[0]) * v) * ufl.dx

    def cost(self, y, u, t):
        return (y**2 + self.data.options["weights"][0] * u[0] ** 2) * ufl.dx


class DrivenBar(Bar):
    def terminal_cost(self, y):
        return self.data.final * y**2 * ufl.dx

    def dynamics(self, y, u, t, v):
        outside = dolfhjb.of_time(lambda t: np.interp(t, [0.0, 1.0], self.data.table))
        return super().dynamics(y, u, t, v) + outside * v * ufl.dx


def cost(model):
    return dolfhjb.simulate(model, lambda y, t: 0.5, model.state(0.3), 0.3, dt=0.1, finite=True).cost


def double(array):
    array[...] *= 2


def load_last_rank(data):
    data.load.x.array[:] = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1


CHANGES = {
    "a Constant in dynamics": lambda data: double(data.conductivity.value),
    "a Constant in dirichletbc": lambda data: double(data.wall.value),
    "a Constant in terminal_cost": lambda data: double(data.final.value),
    "a Function on one rank": load_last_rank,
    "a number": lambda data: setattr(data, "loss", 2.0),
    "an array": lambda data: double(data.gains),
    "a list in a dict": lambda data: data.options["weights"].insert(0, 2.0),
    "the table of of_time": lambda data: data.table.reverse(),
    "the mesh": lambda data: double(data.V.mesh.geometry.x),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_form_model_is_a_new_one(name):
    data = bar_data()
    model = DrivenBar(data)
    before = cost(model)
    CHANGES[name](data)
    assert cost(model) == pytest.approx(cost(DrivenBar(data)), rel=1e-12)
    assert cost(model) != pytest.approx(before, rel=1e-3)


def test_a_change_before_the_first_use_counts_and_so_does_the_discount():
    data = bar_data()
    model = Bar(data)
    assert not model.time_dependent
    double(data.wall.value)
    data.loss = 3.0
    new = Bar(data)
    assert cost(model) == pytest.approx(cost(new), rel=1e-12)
    model.discount = 0.0
    assert cost(model) > 1.1 * cost(new)


def test_an_unchanged_model_is_built_once():
    class Noisy(Bar):
        def cost(self, y, u, t):
            noise = dolfinx.fem.Constant(self.V.mesh, self.comm.bcast(np.random.default_rng().random()))
            return noise * y**2 * ufl.dx

    for model in (DrivenBar(bar_data()), Noisy(bar_data())):
        first = cost(model)
        system = model._system
        model.note = 5
        assert [cost(model) for _ in range(30)] == [first] * 30
        assert model._system is system


@pytest.mark.parametrize("name", ["diffusivity", "source", "target", "reaction", "actuators"])
def test_a_changed_fractional_model_is_a_new_one(name):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    shape = dolfinx.fem.Function(compat.function_space(mesh, ("Lagrange", 1)))
    shape.x.array[:] = 1.0
    sizes = dict.fromkeys(["diffusivity", "source", "target", "reaction", "actuators"], 1.0)

    def make():
        return dolfhjb.FractionalDiffusion(
            mesh,
            0.5,
            actuators=[shape],
            controls=dolfhjb.Box(-1, 1),
            control_weight=0.1,
            discount=1.0,
            diffusivity=sizes["diffusivity"],
            source=lambda x, t: sizes["source"] * t + x[0],
            target=lambda x: sizes["target"] * x[0],
            reaction=lambda y: -sizes["reaction"] * y,
        )

    model = make()
    before = cost(model)
    system = model._system
    assert cost(model) == before
    assert model._system is system
    sizes[name] = 3.0
    model.diffusivity = sizes["diffusivity"]
    shape.x.array[:] = sizes["actuators"]
    assert cost(model) == pytest.approx(cost(make()), rel=1e-12)
    assert cost(model) != pytest.approx(before, rel=1e-3)


def assert_refused(law, sensors, start, what):
    uses = [
        lambda: law.refine(start),
        lambda: dolfhjb.output_feedback(law, sensors),
        lambda: dolfhjb.receding_horizon(law),
        lambda: dolfhjb.place_sensors(law, 1, noise=0.1),
    ]
    for use in uses:
        with pytest.raises(dolfhjb.InputError, match=f"changed since the solve, in .*{what}"):
            use()


def test_a_controller_refuses_its_form_model_until_the_change_is_undone():
    data = bar_data()
    model = Bar(data)
    start = model.state(0.3)
    law = dolfhjb.solve(model, start, dt=0.2, horizon=2)
    sensors = dolfhjb.Sensors(model, points=[0.0, 0.5], noise=0.1)
    data.wall.value = 2.0
    assert_refused(law, sensors, start, "bcs")
    assert sensors(start) == pytest.approx([2.0, 0.3])
    data.wall.value = 1.0
    dolfhjb.output_feedback(law, sensors)


class Limited(dolfhjb.ControlledModel):
    """Its penalty acts only far from the states at which a file's fingerprint is taken."""

    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 0.5
    penalty = 0.0
    rate = 1.0
    calls = 0

    def rhs(self, y, u, t):
        self.calls += 1
        return u - self.rate * y

    def running_cost(self, y, u, t):
        return y[:, 0] ** 2 + u[:, 0] ** 2 + self.penalty * np.maximum(-y[:, 0] - 50, 0) ** 3


def test_a_controller_refuses_its_changed_array_model():
    model = Limited()
    law = dolfhjb.solve(model, [1.0], dt=0.2, horizon=2)
    sensors = dolfhjb.Sensors(model, matrix=[[1.0]], noise=0.1)
    model.note = 5
    dolfhjb.receding_horizon(law)
    model.penalty = 10.0
    assert_refused(law, sensors, [1.0], "penalty")
    model.rate = 2.0
    with pytest.raises(dolfhjb.InputError, match=r"changed since the solve, in .*dynamics"):
        dolfhjb.receding_horizon(pickle.loads(pickle.dumps(law)))
