"""Algebraic unknowns, moving boundary values, other masses and periodic sides."""

import dolfinx
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import ufl
from descriptor_models import (
    Flow,
    ParabolicElliptic,
    Rod,
    everywhere,
    held,
    interval,
    mixed_space,
    p1_matrices,
    riccati_value,
    stokes_riccati_value,
    vortex,
)
from exact_optimum import van_loan
from mpi4py import MPI
from ufl import div, dx

import dolfhjb
from dolfhjb.fem import compat

pytestmark = pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")
COMM, DT = MPI.COMM_WORLD, 0.05


def integral(form):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def idle(y, t):
    return 0.0


def assert_reaches(model, start, value, horizon=15.0):
    controller = dolfhjb.solve(model, [start], dt=DT, horizon=horizon)
    assert controller.converged
    assert controller.value(start) == pytest.approx(value, rel=1e-3)
    run = dolfhjb.simulate(model, controller, start, horizon)
    assert run.cost == pytest.approx(value, rel=1e-3)
    return controller, run


def test_a_parabolic_elliptic_pair_reaches_its_riccati_value(shared_path):
    (mass, stiffness, x), model = p1_matrices(20), ParabolicElliptic(20)
    potential = np.linalg.solve(mass + stiffness, mass)
    a, q = 2 * potential - 0.1 * np.linalg.solve(mass, stiffness), mass + 3 * potential.T @ mass @ potential
    start = model.state(lambda x: [np.cos(2 * x[0]), 99.0])
    assert start == pytest.approx(np.cos(2 * x))
    controller, _ = assert_reaches(model, start, riccati_value(a, x[:, None], q, 0.1, start, DT, 0.1))
    assert integral(model.function(start)[1] * dx) == pytest.approx((mass @ potential @ start).sum())
    controller.save(shared_path / "law.npz")
    assert dolfhjb.load(shared_path / "law.npz", ParabolicElliptic(20))(start) == controller(start)


def test_enclosed_stokes_flow_reaches_its_riccati_value_and_stays_solenoidal():
    model, value = Flow(5), stokes_riccati_value(5, DT)
    start = model.state(vortex)
    controller, _ = assert_reaches(model, start, value)
    assert dolfhjb.simulate(model, dolfhjb.lqr(model, 0 * start), start, 15, dt=DT).cost == pytest.approx(
        value, rel=5e-3
    )
    noisy = dolfhjb.simulate(model, controller, start, 1.0, noise=0.003, seed=0)
    velocity, pressure = ufl.split(model.function(noisy.y[-1], noisy.u[-1]))
    x = ufl.SpatialCoordinate(model.V.mesh)
    assert abs(integral((1 + x[0] - 2 * x[1]) * div(velocity) * dx)) < 1e-13
    assert abs(integral(pressure * dx)) < 1e-12 < integral(pressure**2 * dx)


def test_dirichlet_control_reaches_its_riccati_value():
    (mass, stiffness, x), model = p1_matrices(20), Rod(20)
    lifting = np.append(1.0, -np.linalg.solve(mass[1:, 1:], mass[1:, 0]))
    force = np.linalg.solve(mass[1:, 1:], (mass - 0.2 * stiffness)[1:])
    weight = 0.3 + lifting @ mass @ lifting
    start = model.state(lambda x: x[0])
    _, run = assert_reaches(
        model,
        start,
        riccati_value(force[:, 1:], force @ lifting[:, None], mass[1:, 1:], weight, x[1:], DT, 0.2),
    )
    field = model.function(run.y[3], run.u[3])
    left = ufl.conditional(ufl.SpatialCoordinate(model.V.mesh)[0] < 0.5, 1, 0)
    assert integral(left * field * ufl.ds) == pytest.approx(run.u[3, 0], abs=1e-13)
    assert model.state(field, run.u[3]) == pytest.approx(run.y[3])


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("cells", [4, 200])
def test_moving_boundary_values_keep_the_order_of_time_stepping(cells):
    class Manufactured(Rod):
        """(x - 1)^2 sin(3 t) + 1, which the elements hold."""

        def dynamics(self, y, u, t, v):
            shape = (ufl.SpatialCoordinate(self.V.mesh)[0] - 1) ** 2
            source = 3 * shape * ufl.cos(3 * t) - 0.4 * ufl.sin(3 * t) + (shape * ufl.sin(3 * t) + 1) ** 2
            return ((source - y**2) * v - 0.2 * y.dx(0) * v.dx(0)) * dx(degree=6)

    model = Manufactured(cells, lambda u, t: 1 + dolfhjb.of_time(lambda t: np.sin(3 * t)), degree=2)
    exact = model.state(lambda x: (x[0] - 1) ** 2 * np.sin(1.2) + 1, t=0.4)
    ends = [
        dolfhjb.simulate(model, idle, model.state(1.0), 0.4, dt=dt).y[-1] for dt in (0.002, 0.001, 0.0005)
    ]
    assert orders([np.abs(end - exact).max() for end in ends]).min() > 1.8


def test_a_channel_with_an_outlet_has_second_order_and_the_right_pressure():
    """The velocity sin(t) (y (1 - y), 0) needs the pressure (1 - x) (2 viscosity sin(t) + cos(t) / 4)."""

    class Channel(Flow):
        convection = 1.0

        def dynamics(self, y, u, t, v):
            height = ufl.SpatialCoordinate(self.V.mesh)[1]
            return super().dynamics(y, u, t, v) + ufl.cos(t) * (height * (1 - height) - 0.25) * v[0] * dx

    def conditions(view):
        height = ufl.SpatialCoordinate(view.mesh)[1]
        where = lambda x: (x[0] < 1e-9) | (x[1] * (1 - x[1]) < 1e-9)  # noqa: E731
        return [held(view, where, lambda u, t: [ufl.sin(t) * height * (1 - height), 0])]

    model = Channel(7, conditions=conditions)
    x, errors = ufl.SpatialCoordinate(model.V.mesh), []
    for dt in (0.004, 0.002):
        end = dolfhjb.simulate(model, idle, model.state(0.0), 0.5, dt=dt).y[-1]
        velocity, pressure = ufl.split(model.function(end, t=0.5))
        errors.append(integral((velocity[0] - np.sin(0.5) * x[1] * (1 - x[1])) ** 2 * dx) ** 0.5)
    assert orders(errors)[0] > 1.8
    assert integral((pressure - (1 - x[0]) * (0.04 * np.sin(0.5) + np.cos(0.5) / 4)) ** 2 * dx) ** 0.5 < 1e-4


@pytest.mark.slow
def test_a_nonlinear_flow_under_boundary_control_is_optimal(shared_path):
    class Cavity(Flow):
        controls, convection = dolfhjb.Box(-0.3, 0.3), 1.0

        def stirring(self, w):
            return 0

    def conditions(view):
        x = ufl.SpatialCoordinate(view.mesh)[0]
        return [
            held(view, lambda x: x[1] > 1 - 1e-9, lambda u, t: [4 * u[0] * x * (1 - x), 0]),
            held(view, lambda x: x[1] * x[0] * (1 - x[0]) < 1e-9),
        ]

    model = Cavity(4, conditions=conditions)
    start = model.state(vortex)
    controller = dolfhjb.solve(model, [start], dt=0.1, horizon=4)
    assert controller.converged
    assert abs(dolfhjb.assess(model, controller, [0.9 * start]).gap[0]) < 1e-3
    dolfhjb.write_paraview(model, dolfhjb.simulate(model, controller, start, 0.3), shared_path / "cavity.pvd")
    assert (shared_path / "cavity.pvd").stat().st_size


class Pair(dolfhjb.FormModel):
    """c_t = mu'' + u cos(pi x), with the potential mu given by ``relation``."""

    controls, discount = dolfhjb.Box(-1.0, 1.0), 0.5

    def __init__(self, cells=12):
        super().__init__(mixed_space(dolfinx.mesh.create_unit_interval(COMM, cells), (1, False), (1, False)))

    def relation(self, c, mu):
        return c**3 - c - mu

    def dynamics(self, y, u, t, v):
        source = u[0] * ufl.cos(np.pi * ufl.SpatialCoordinate(self.V.mesh)[0])
        potential = self.relation(*y) * v[1] + 0.05 * y[0].dx(0) * v[1].dx(0)
        return (source * v[0] - 0.1 * y[1].dx(0) * v[0].dx(0) + potential) * dx(degree=5)

    def cost(self, y, u, t):
        return (y[0] ** 2 + 0.1 * u[0] ** 2) * dx


class CahnHilliard(Pair):
    def mass(self, y, v):
        return y[0] * v[0] * dx


class Saturating(CahnHilliard):
    def relation(self, c, mu):
        return c**3 - c - mu - 5 * mu**3


@pytest.mark.parametrize("kind", [CahnHilliard, Saturating])
def test_nonlinear_algebraic_equations_against_their_elimination_by_hand(kind):
    (mass, stiffness, x), model = p1_matrices(12), kind()
    points, weights = np.polynomial.legendre.leggauss(3)
    hats = np.maximum(1 - 12 * np.abs((x[:-1, None] + (points + 1) / 24).ravel() - x[:, None]), 0)

    def rate(t, c):
        def residual(mu):
            return (
                hats @ (np.tile(weights, 12) / 24 * model.relation(c @ hats, mu @ hats))
                + 0.05 * stiffness @ c
            )

        return -0.1 * np.linalg.solve(mass, stiffness @ scipy.optimize.root(residual, 0 * c, tol=1e-11).x)

    start = model.state(lambda x: [0.5 * np.cos(np.pi * x[0]), 0])
    expected = scipy.integrate.solve_ivp(rate, (0, 0.5), start, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
    assert dolfhjb.simulate(model, idle, start, 0.5, dt=0.025).y[-1] == pytest.approx(expected, abs=2e-5)
    system, random = model._system, np.random.default_rng(0)
    (weights, move), u, t = random.standard_normal((2, 1, 13)), np.full((1, 1), 0.3), np.zeros(1)
    change = system.force(start + 1e-6 * move, u, t) - system.force(start - 1e-6 * move, u, t)
    assert system.force_pullback(start[None], u, t, weights)[0, :13] @ move[0] == pytest.approx(
        weights[0] @ change[0] / 2e-6, rel=1e-5
    )


def test_cahn_hilliard_is_controlled():
    model = CahnHilliard(24)
    start = model.state(lambda x: [0.8 * np.cos(np.pi * x[0]), 0])
    controller = dolfhjb.solve(model, [start], dt=DT, horizon=4)
    costs = [
        dolfhjb.simulate(model, law, start, 4, dt=DT).cost
        for law in (controller, dolfhjb.lqr(model, 0 * start))
    ]
    assert controller.converged and costs[0] <= costs[1]


@pytest.mark.serial
def test_a_potential_under_the_default_mass_gets_a_warning():
    with pytest.warns(dolfhjb.DolfhjbWarning, match="part 1 of y a time derivative"):
        Pair().rhs(np.zeros(26), [0.0])


def test_a_mass_that_is_not_symmetric():
    class Supg(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box(-9.0, 9.0), 0.3

        def mass(self, y, v):
            return y * (v + 0.02 * v.dx(0)) * dx

        def dynamics(self, y, u, t, v):
            return ((u[0] - y.dx(0)) * (v + 0.02 * v.dx(0)) - 0.01 * y.dx(0) * v.dx(0)) * dx

        def cost(self, y, u, t):
            return (y**2 + 0.1 * u[0] ** 2) * dx

    space, (mass, stiffness, x) = interval(20), p1_matrices(20)
    inlet = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    model = Supg(space, [dolfinx.fem.dirichletbc(np.float64(0), inlet, space)])
    slope = (np.eye(21, k=1) - np.eye(21, k=-1) + np.diag(np.eye(21)[-1] - np.eye(21)[0])) / 2
    tested = mass + 0.02 * slope.T
    a, b = (
        np.linalg.solve(tested[1:, 1:], part)
        for part in (-(slope + 0.03 * stiffness)[1:, 1:], tested[1:].sum(axis=1))
    )
    start = np.sin(3 * x[1:])
    controller = dolfhjb.solve(model, [start], dt=0.02, horizon=3)
    assert dolfhjb.simulate(model, controller, start, 3).cost == pytest.approx(
        riccati_value(a, b[:, None], mass[1:, 1:], 0.1, start, 0.02, 0.3), rel=1e-3
    )


def test_a_wave_comes_back_through_periodic_sides():
    class Transport(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box(-1.0, 1.0), 1.0

        def dynamics(self, y, u, t, v):
            return (u[0] - y.dx(0) - y.dx(1)) * v * dx

        def cost(self, y, u, t):
            return y**2 * dx

    space = compat.function_space(dolfinx.mesh.create_unit_square(COMM, 5, 5), ("Lagrange", 3))
    model = Transport(space, [dolfhjb.Periodic(0), dolfhjb.Periodic(1)])

    def wave(shift):
        return model.state(lambda x: np.sin(2 * np.pi * (x[0] - shift)) + np.cos(2 * np.pi * (x[1] - shift)))

    assert len(model.points) == 15**2
    assert dolfhjb.simulate(model, idle, wave(0), 0.7, dt=0.1).y[-1] == pytest.approx(wave(0.7), abs=1e-2)
    assert integral(model.function(wave(0.2)) ** 2 * dx) == pytest.approx(1.0, rel=1e-3)


def test_a_final_time_reaches_the_riccati_recursion(shared_path):
    class Ending(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box(-np.inf, np.inf), 0.0

        def dynamics(self, y, u, t, v):
            return ((y + u[0] * ufl.SpatialCoordinate(self.V.mesh)[0]) * v - 0.1 * y.dx(0) * v.dx(0)) * dx

        def cost(self, y, u, t):
            return (0.1 * y**2 + u[0] ** 2) * dx

        def terminal_cost(self, y):
            return 5 * y**2 * dx

    (mass, stiffness, x), model = p1_matrices(30), Ending(interval(30))
    a = np.eye(31) - 0.1 * np.linalg.solve(mass, stiffness)
    (step, weight), value = van_loan(a, x[:, None], 0.1 * mass, np.eye(1), DT, 0.0), 5 * mass
    for _ in range(30):
        both = weight + step.T @ value @ step
        value = both[:-1, :-1] - np.outer(both[-1, :-1], both[-1, :-1]) / both[-1, -1]
    start = np.cos(2 * x)
    dolfhjb.solve(model, [start], dt=DT, horizon=1.5, finite=True).save(shared_path / "law.npz")
    controller = dolfhjb.load(shared_path / "law.npz", model)
    assessment = dolfhjb.assess(model, controller, [start])
    costs = [
        dolfhjb.simulate(model, controller, start, 1.5).cost,
        controller.value(start),
        *assessment.cost,
        *assessment.optimum,
    ]
    assert controller.converged and costs == pytest.approx([start @ value @ start] * 4, rel=5e-4)


def test_a_terminal_cost_on_arrays_against_a_search_without_gradients():
    class Swing(dolfhjb.ControlledModel):
        controls, discount = dolfhjb.Box(-1.0, np.inf), 0.3

        def rhs(self, y, u, t):
            return np.column_stack([y[:, 1], u[:, 0] - np.sin(y[:, 0])])

        def running_cost(self, y, u, t):
            return 0.1 * u[:, 0] ** 2

        def terminal_cost(self, y):
            return (y[:, 0] - 1) ** 4 + y[:, 1] ** 2

    model, start = Swing(), np.array([-1.0, 0.0])

    def cost(u):
        return dolfhjb.simulate(model, lambda y, t: u[round(t / 0.4)], start, 1.6, dt=0.4, finite=True).cost

    best = scipy.optimize.minimize(cost, np.zeros(4), bounds=[(-1, None)] * 4).fun
    controller = dolfhjb.solve(model, start, dt=0.4, horizon=1.6, finite=True)
    assert dolfhjb.simulate(model, controller, start, 1.6).cost == pytest.approx(best, rel=1e-3)
    assert dolfhjb.open_loop_optimum(model, start, dt=0.4, horizon=1.6, finite=True).cost == pytest.approx(
        best, rel=1e-5
    )
    for call, cause in [
        (lambda: controller(start), "needs"),
        (lambda: controller(start, 2.0), "outside"),
        (lambda: dolfhjb.solve(model, start, dt=0.3, horizon=1.6, finite=True), "whole number"),
        (
            lambda: dolfhjb.solve(
                model, start, dt=0.4, horizon=1.6, finite=True, method=dolfhjb.ShepardIteration()
            ),
            "finite",
        ),
    ]:
        with pytest.raises(dolfhjb.InputError, match=cause):
            call()


def leaking(view):
    return [held(view, everywhere), held(view, lambda x: x[0] < 1e-9, lambda u, t: [u[0], 0])]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Rod(4, lambda u, t: u[0] ** 2), "affine in u"),
        (lambda: Rod(4, lambda u, t: [u[0], t]), "shape"),
        (lambda: Rod(4, lambda u, t: np.interp(t, [0, 1], [0, 1])), "of_time"),
        (lambda: Flow(3, conditions=leaking), "as much must leave as enters"),
        (
            lambda: Flow(3, conditions=lambda view: [dolfhjb.Dirichlet(view, [10**6], lambda u, t: 0)]),
            "facets",
        ),
        (lambda: Flow(3, conditions=lambda view: [dolfhjb.Periodic(2)]), "no extent"),
    ],
)
def test_bad_conditions_are_named(make, cause):
    with pytest.raises(dolfhjb.InputError, match=cause):
        make().state(0.0)


def test_cahn_hilliard_with_the_constants_of_dolfinxs_demo():
    """The cost without control is that of LSODA, with the potential eliminated."""

    class Spinodal(dolfhjb.FormModel):
        controls, discount = dolfhjb.Box(-1.0, 1.0), 0.0

        def mass(self, y, v):
            return y[0] * v[0] * dx

        def dynamics(self, y, u, t, v):
            c, mu = y
            potential = (200 * c * (1 - c) * (1 - 2 * c) - mu) * v[1] + 0.01 * c.dx(0) * v[1].dx(0)
            return (u[0] * v[0] - mu.dx(0) * v[0].dx(0) + potential) * dx

        def cost(self, y, u, t):
            return (y[0] - 0.63) ** 2 * dx

    model = Spinodal(mixed_space(dolfinx.mesh.create_interval(COMM, 24, [0, 0.25]), (1, False), (1, False)))
    start = model.state(lambda x: [0.63 + 0.02 * (np.cos(12 * np.pi * x[0]) + np.cos(8 * np.pi * x[0])), 0])
    assert dolfhjb.simulate(model, idle, start, 2.5e-4, dt=5e-6).cost == pytest.approx(7.933e-6, rel=3e-4)
