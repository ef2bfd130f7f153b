"""Python functions of time in forms, against closed forms and against the same model written in UFL."""

import math
from collections import Counter

import dolfinx
import numpy as np
import pytest
import ufl
from fields import lagrange_space
from mpi4py import MPI
from system_checks import check_reduction, relative
from test_form_model_input import form_model, use
from ufl import dx

import dolfhjb

COMM = MPI.COMM_WORLD
WAVE = dolfhjb.of_time(math.sin)  # made before any mesh


def interval(cells):
    return lagrange_space(dolfinx.mesh.create_unit_interval(COMM, cells), [(1, False)])


def driven(V, wave, other=lambda t: dolfhjb.of_time(math.cos), **members):
    """Data as a source, as a coefficient, inside a nonlinear term, as a target and alone."""

    def dynamics(self, y, u, t, v):
        reaction = other(t) * y + ufl.sin(y * wave(t))
        return ((u[0] + wave(t) - reaction) * v - y.dx(0) * v.dx(0)) * dx

    def cost(self, y, u, t):
        return ((y - other(t)) ** 2 + u[0] ** 2) * dx + wave(t) ** 2 * ufl.ds

    return form_model(V, dynamics=dynamics, cost=cost, **members)


def test_uniform_state_follows_the_formula_and_each_time_is_asked_once():
    times, asked = np.linspace(0, 5, 10_000), Counter()
    readings = np.random.default_rng(0).random(len(times))

    def table(t):
        asked[t] += 1
        return np.interp(t, times, readings)

    model = driven(interval(5), lambda t: dolfhjb.of_time(table))
    t = np.tile([0.0, 0.25, 1.5, 7.0], 20)
    y, g = np.tile(model.state(0.7), (len(t), 1)), np.interp(t, times, readings)
    assert model.time_dependent
    assert relative(model.rhs(y, 0.2, t)[:, 2], 0.2 + g - 0.7 * np.cos(t) - np.sin(0.7 * g)) < 1e-12
    assert relative(model.running_cost(y, 0.2, t), (0.7 - np.cos(t)) ** 2 + 0.04 + 2 * g**2) < 1e-12
    assert asked == Counter(set(t))


@pytest.mark.filterwarnings("ignore::dolfhjb.OutsideGridWarning")  # the start is asked about at a later time
def test_controller_equals_that_of_ufl_and_is_saved(shared_path):
    V = interval(4)
    model, twin = driven(V, lambda t: WAVE), driven(V, ufl.sin, ufl.cos)
    y = model.state(lambda x: x[0])
    law, expected = (dolfhjb.solve(one, y, dt=0.25, horizon=0.5) for one in (model, twin))
    assert law(y, 0.25) == pytest.approx(expected(y, 0.25), rel=1e-3)
    law.save(shared_path / "law.npz")
    assert dolfhjb.load(shared_path / "law.npz", driven(V, lambda t: WAVE))(y, 0.25) == law(y, 0.25)
    with pytest.raises(dolfhjb.DolfhjbError, match="another model"):
        dolfhjb.load(shared_path / "law.npz", driven(V, lambda t: dolfhjb.of_time(math.tanh)))


def test_large_model_is_split_and_hyper_reduced():
    model = driven(interval(1100), lambda t: WAVE)
    assert model._system.collective
    rate = 0.2 + math.sin(2) - 0.7 * math.cos(2) - math.sin(0.7 * math.sin(2))
    np.testing.assert_allclose(model.rhs(model.state(0.7), 0.2, 2.0), rate, rtol=1e-6)
    assert all(term.count < 200 for term in check_reduction(model, 1e-3, size=3).force_terms.sums)


def test_period_is_checked():
    V = interval(4)
    use(driven(V, lambda t: WAVE, period=2 * math.pi))
    with pytest.raises(dolfhjb.DolfhjbError, match="period is 3"):
        use(driven(V, lambda t: WAVE, period=3))


def test_passes_through_ufl_algorithms():
    V = interval(4)
    own = dolfinx.fem.Function(V)
    energy = WAVE * own**2 / 2 * dx  # made outside the model

    def dynamics(self, y, u, t, v):
        source = ufl.conditional(WAVE > 0, abs(WAVE) ** 3, 2**WAVE) + (WAVE * y).dx(0)
        return source * v * dx - ufl.replace(ufl.derivative(energy, own, v), {own: y})

    model = form_model(V, dynamics=dynamics)
    np.testing.assert_allclose(model.rhs(model.state(2), 0, 1.0), math.sin(1) ** 3 - 2 * math.sin(1))

    def cost(self, y, u, t):
        time = ufl.variable(t)
        return ufl.diff(WAVE * time, time) * y * dx

    with pytest.raises(dolfhjb.DolfhjbError, match="cannot differentiate of_time"):
        use(form_model(V, cost=cost))


@pytest.mark.parametrize("f", [1.5, np.ones(3), lambda x, t: t, 2 * WAVE])
def test_argument_must_be_a_function_of_time(f):
    with pytest.raises(dolfhjb.DolfhjbError, match="function of"):
        dolfhjb.of_time(f)


@pytest.mark.parametrize(("cells", "onset"), [(4, 0.0), (4, 0.3), (1100, 0.3)])
@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda: math.nan, dolfhjb.DolfhjbError, r"of_time\(f\) at t = .* holds NaN"),
        (lambda: [1.0, 2.0], dolfhjb.DolfhjbError, "must be one number"),
        (lambda: {}["sensor"], KeyError, "sensor"),
    ],
)
def test_fault_on_one_rank_reaches_all(cells, onset, fault, error, message):
    def f(t):
        return fault() if t >= onset and COMM.rank == COMM.size - 1 else 0.5

    model = driven(interval(cells), lambda t: dolfhjb.of_time(f))
    with pytest.raises(error, match=message):
        dolfhjb.simulate(model, lambda y, t: 0.0, model.state(0), 0.5, dt=0.25)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_ranks_must_agree():
    with pytest.raises(dolfhjb.DolfhjbError, match="differs between the ranks"):
        use(driven(interval(4), lambda t: dolfhjb.of_time(lambda t: COMM.rank)))
