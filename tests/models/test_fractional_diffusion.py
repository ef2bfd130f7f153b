"""FractionalDiffusion against closed forms, and its large form against its small one."""

import gc
import itertools
import math
import pickle

import dolfinx
import folders
import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from system_checks import check_full_derivatives, check_reduction, random_points, relative, smooth_basis

import dolfhjb
from dolfhjb.fem import compat
from dolfhjb.systems import fem_system

LSHAPE = folders.ROOT / "meshes" / "lshape.msh"


def between(low, high):
    return lambda x: (x[0] > low) & (x[0] < high)


def interval_model(cells=16, comm=MPI.COMM_WORLD, **changes):
    settings = {
        "s": 0.75,
        "actuators": [between(-0.5, 0.25), lambda x: x[0]],
        "controls": dolfhjb.Box(-1, 1),
        "control_weight": 0.1,
        "discount": 0.5,
    }
    mesh = dolfinx.mesh.create_interval(comm, cells, [-1.0, 1.0])
    return dolfhjb.FractionalDiffusion(mesh, **settings | changes)


def lshape_model(comm=MPI.COMM_WORLD):
    return dolfhjb.FractionalDiffusion(
        dolfhjb.read_mesh(LSHAPE, comm),
        s=0.6,
        actuators=["left", 2],
        controls=dolfhjb.Box(-1, 1),
        control_weight=0.1,
        discount=0.5,
        reaction=lambda y: np.tanh(y) - y**3,
        source=lambda x, t: np.sin(t * x[0]),
        target=lambda x, t: t * x[1],
        observed=["left", "bottom"],
    )


def test_state_is_sorted_by_coordinate():
    model = interval_model()
    np.testing.assert_allclose(model.points[:, 0], np.linspace(-1, 1, 17)[1:-1], atol=1e-15)
    y = model.state(lambda x: x[0] ** 3)
    np.testing.assert_allclose(y, model.points[:, 0] ** 3, atol=1e-15)
    assert np.array_equal(model.state(model.function(y)), y)
    assert np.array_equal(model.state(2), np.full(15, 2.0))


def test_first_eigenvalue():
    model = interval_model(128, diffusivity=2)
    rates = scipy.linalg.eigvals(-model.rhs(np.eye(127), [0, 0])).real
    assert 1 < rates.min() / (2 * 1.5975035) < 1.002


def test_steady_state_under_a_constant_load():
    model = interval_model(128, source=0.25, reaction=lambda y: 0.75)
    drive = model.rhs(np.zeros(127), [0, 0])
    steady = np.linalg.solve((drive - model.rhs(np.eye(127), [0, 0])).T, drive)
    exact = model.state(lambda x: np.abs(1 - x[0] ** 2) ** 0.75) / math.gamma(2.5)
    assert relative(steady, exact) < 5e-3


def test_cost_in_closed_form():
    model = interval_model(target=lambda x, t: t + x[0], observed=between(-0.5, 1))
    tent = model.state(lambda x: 1 - np.abs(x[0]))
    # On (-1/2, 0) the difference is -1, on (0, 1) it is -1 - 2x. The control is 2 on (-1/2, 1/4), plus 3x.
    tracking, effort = 1 / 2 + 13 / 3, 4 * 3 / 4 + 12 * (1 / 32 - 1 / 8) + 6
    assert model.running_cost(tent, [2, 3], 2.0) == pytest.approx((tracking + 0.1 * effort) / 2, rel=1e-12)


def test_rough_data_are_integrated_closely():
    model = interval_model(
        actuators=[between(-0.31, 0.123), lambda x: (1 - x[0] ** 2) ** 0.1], control_weight=2
    )
    assert model.running_cost(np.zeros(15), [1, 0]) == pytest.approx(0.433, rel=1e-3)
    exact = math.sqrt(math.pi) * math.gamma(1.2) / math.gamma(1.7)
    assert model.running_cost(np.zeros(15), [0, 1]) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("reaction", [lambda y: y**2 - y**3, np.sin, lambda y: -2 * y, lambda y: y * abs(y)])
def test_reaction_acts_on_each_node(reaction):
    y = np.random.default_rng(0).uniform(-2, 2, (3, 15))
    change = interval_model(reaction=reaction).rhs(y, [0, 0]) - interval_model().rhs(y, [0, 0])
    assert relative(change, reaction(y)) < 1e-12


@pytest.mark.parametrize("reaction", [None, lambda y: 1 - 2 * y, lambda y: y**2 - y**3, np.cos])
def test_derivatives_and_reduction(reaction):
    model = interval_model(reaction=reaction, source=lambda x, t: t * x[0], target=lambda x, t: np.sin(t))
    check_full_derivatives(model)
    is_affine = reaction is None or reaction(2.0) == -3
    assert check_reduction(model, 1e-12).linear_quadratic == is_affine


@pytest.mark.parametrize(
    ("source", "varies"),
    [
        (1, False),
        (lambda x: x[0], False),
        (lambda x, t: x[0], False),
        (lambda x, t: 1.0 if t > 1e6 else 0.0, True),
        (lambda x, t: float(t == 5), True),
    ],
)
def test_time_dependence_is_found(source, varies):
    assert interval_model(source=source).time_dependent == varies


def test_a_function_serves_as_data():
    model = interval_model()
    tent = model.function(model.state(lambda x: 1 - np.abs(x[0])))
    other = dolfhjb.FractionalDiffusion(
        model.mesh, 0.5, actuators=tent, controls=dolfhjb.Box(0, 1), control_weight=3, discount=1, target=tent
    )
    assert other.running_cost(other.state(tent), 1) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"s": 1}, "s must lie"),
        ({"s": np.nan}, "s holds NaN"),
        ({"cells": 1, "comm": MPI.COMM_SELF}, "no interior dofs"),
        ({"discount": -1}, "discount"),
        ({"diffusivity": -1}, "diffusivity"),
        ({"controls": (0, 1)}, "must be a dolfhjb.Box"),
        ({"controls": dolfhjb.Box([0] * 3, 1)}, "3 controls, but there are 2 actuators"),
        ({"actuators": []}, "actuators is empty"),
        ({"actuators": ["left"]}, "no groups"),
        ({"actuators": [between(2, 3)]}, r"actuators\[0\] is zero"),
        ({"actuators": [lambda x: x]}, r"actuators\[0\] gave shape"),
        ({"actuators": [lambda x: np.where(x[0] > 0.9, np.nan, 1)]}, r"actuators\[0\] gave NaN"),
        ({"observed": between(2, 3)}, "observed holds no part"),
        ({"source": lambda: 1}, r"source must be a function of \(x, t\)"),
        ({"target": lambda x, t: None}, "target"),
        ({"source": lambda x, t: np.sin(t), "period": 6.0}, "period is 6"),
        ({"source": lambda x, t: np.sin(t) + (t > 40), "period": 2 * np.pi}, "period is 6.28"),
        ({"reaction": lambda y, t: y}, r"reaction must be a function of \(y\)"),
        ({"reaction": lambda y: max(y, 0)}, "numpy.maximum"),
        ({"source": lambda x, t: 1 if x[0] > 0 else 0}, "source failed.*numpy.where"),
        ({"reaction": lambda y: y[:2]}, "reaction gave shape"),
        ({"reaction": lambda y: y * np.nan}, "reaction gave NaN"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dolfhjb.DolfhjbError, match=message):
        interval_model(**changes)


def test_an_exception_on_one_rank_reaches_all():
    def actuator(x):
        if x[0].max() > 0.95:
            raise KeyError("near the right end")
        return 1.0

    with pytest.raises(KeyError, match="right end"):
        interval_model(actuators=[actuator])


@pytest.mark.parametrize("whole_limit", [1024, 4], ids=["whole", "split"])
def test_a_source_that_fails_later_on_one_rank_ends_all(whole_limit, monkeypatch):
    def source(x, t):
        if 0.25 < t < 0.35 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise KeyError("no data so late")
        return t

    monkeypatch.setattr(fem_system, "WHOLE_LIMIT", whole_limit)
    model = interval_model(source=source)
    with pytest.raises(KeyError, match="so late"):
        dolfhjb.simulate(model, lambda y, t: 0.0, model.state(1), 0.5, dt=0.1)


@pytest.mark.parametrize("share", [0.05, 0.2, 0.5, 0.95])
def test_a_reaction_that_fails_on_one_rank_ends_all(share):
    def solve(good_calls):
        calls = itertools.count()

        def reaction(y):
            if next(calls) >= good_calls and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
                raise KeyError("my reaction broke")
            return np.sin(y)

        dolfhjb.solve(interval_model(reaction=reaction), [np.ones(15), -np.ones(15)], dt=0.1, horizon=1)
        return next(calls)

    all_calls = solve(np.inf)
    with pytest.raises(KeyError, match="reaction broke"):
        solve(share * all_calls)


@pytest.mark.parametrize("halves", [1, 2])
def test_a_run_outlives_its_model(halves, shared_path):
    part = MPI.COMM_WORLD.rank % halves
    model = interval_model(comm=MPI.COMM_WORLD.Split(part))
    run = dolfhjb.simulate(model, lambda y, t: 0.0, model.state(1), 0.2, dt=0.1)
    del model
    compat.forget_old_forms()
    gc.collect()
    run.save(shared_path / f"{part}.npz")
    with np.load(shared_path / f"{part}.npz") as saved:
        assert saved["cost"] == pickle.loads(pickle.dumps(run)).cost == run.cost


def test_ranks_without_cells():
    model, alone = (
        interval_model(2, comm, reaction=np.sin, source=lambda x, t: t)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert model.rhs([0.5], [1, 1], 2.0) == pytest.approx(alone.rhs([0.5], [1, 1], 2.0))


def test_groups_serve_as_regions():
    model = lshape_model()
    # Each square has area 1/4. The target is t x[1], and x[1]^2 has the mean 13/48 on both observed squares.
    expected = (4 * 2 / 4 * 13 / 48 + 0.1 * (1 + 9) / 4) / 2
    assert model.running_cost(np.zeros(len(model.points)), [1, 3], 2.0) == pytest.approx(expected)


def test_large_form_agrees_with_the_small_one(monkeypatch):
    small = lshape_model(MPI.COMM_SELF)
    monkeypatch.setattr(fem_system, "WHOLE_LIMIT", 100)
    large = lshape_model()
    assert large._system.collective and not small._system.collective
    z, u, t = random_points(small, 5, 3)
    y = z @ smooth_basis(small, 5)
    assert relative(large.rhs(y, u, t), small.rhs(y, u, t)) < 1e-4
    assert relative(large.running_cost(y, u, t), small.running_cost(y, u, t)) < 1e-12
    check_full_derivatives(large, solve_tolerance=2e-3)
    check_reduction(large, 1e-4)


def test_reaction_of_a_fine_mesh_is_reduced_to_few_nodes():
    model = interval_model(600, diffusivity=0, reaction=lambda y: y - y**3)
    reduced = check_reduction(model, 1e-4)
    assert reduced.force_terms.sums[0].count < 60
    rest = (np.zeros((1, 6)), np.zeros((1, 2)), np.zeros(1))
    assert np.abs(reduced.force(*rest)).max() < 1e-14


@pytest.mark.serial
def test_unit_load_on_the_ball():
    domain = dolfhjb.read_mesh(LSHAPE.with_name("ball.msh"))
    settings = {"controls": dolfhjb.Box(0, 1), "control_weight": 0, "discount": 1}
    model = dolfhjb.FractionalDiffusion(domain, 0.75, actuators=[1.0], **settings)
    size = len(model.points)
    steady = np.linalg.solve(-model.rhs(np.eye(size), 0).T, model.rhs(np.zeros(size), 1))
    peak = math.gamma(1.5) / (4**0.75 * math.gamma(1.75) * math.gamma(2.25))
    assert relative(steady, model.state(lambda x: peak * np.abs(1 - (x**2).sum(axis=0)) ** 0.75)) < 0.05
