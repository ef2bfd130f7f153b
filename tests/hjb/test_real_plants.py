"""Output feedback on a plant with slow, late and failing sensors, and with errors in its model."""

import pickle
import warnings

import numpy as np
import pytest
from exported import Exported
from heated_bar import DT, GOAL, NOISE, READ, ROOM, SIZE, Bar, Rig, solved, thermometers
from test_output_feedback import Pendulum

import dolfhjb

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::dolfhjb.DolfhjbWarning")]
LAG, LATE = 0.3, 3


@pytest.fixture(scope="module")
def controller():
    return solved(Bar())


@pytest.fixture(scope="module")
def laws(controller):
    model = Bar()
    return {
        "ideal": dolfhjb.output_feedback(controller, thermometers(model)),
        "slow": dolfhjb.output_feedback(controller, thermometers(model, lag=LAG, delay=LATE * DT)),
        "offset-free": dolfhjb.output_feedback(controller, thermometers(model), offset_free=True),
    }


def rig_for(kind, laws, model=None, **options):
    laws[kind].reset()
    return laws[kind], Rig(model, **({"lag": LAG, "late": LATE} if kind == "slow" else {}), **options)


def test_simulate_reads_a_ramp_through_a_lag_and_a_delay_of_any_length():
    class Ramp(dolfhjb.ControlledModel):
        controls = dolfhjb.Box(1.0, 1.0)
        discount = 1.0

        def rhs(self, y, u, t):
            return u - 1e-13 * y

        def running_cost(self, y, u, t):
            return y[:, 0] ** 2

    model = Ramp()
    lags, delays = np.array([0.4, 0.0, 0.4, 0.0]), np.array([0.0, 0.25, 0.3, 0.0])
    sensors = dolfhjb.Sensors(model, matrix=np.ones((4, 1)), lag=lags, delay=delays)
    law = dolfhjb.output_feedback(dolfhjb.solve(model, [[2.0]], dt=0.1, horizon=2), sensors)
    run = dolfhjb.simulate(model, law, [2.0], 2.0)
    times = np.maximum(run.t[:-1, None] - delays, 0.0)
    assert run.readings == pytest.approx(
        2 + times + lags * np.expm1(-times / np.maximum(lags, 1e-9)), abs=1e-9
    )


def test_slow_sensors_cost_little_if_the_law_knows_of_them_and_bring_a_warning_if_not(controller, laws):
    ideal = dolfhjb.simulate(Bar(), controller, np.full(SIZE, ROOM), 20.0)
    law, rig = rig_for("slow", laws)
    assert law.report.passed
    rig.run(law, 200)
    errors = np.array(rig.temperatures)[:, READ[1]] - ideal.y[1:, READ[1]]
    assert np.sqrt(np.mean(errors**2)) < 0.01 * (GOAL - ROOM)

    laws["ideal"].reset()
    with pytest.warns(dolfhjb.ConvergenceWarning, match="may come later than"):
        Rig(late=LATE).run(laws["ideal"], 300)


FAULTS = {
    "dropped out": lambda reading, last: np.nan,
    "stuck": lambda reading, last: last,
    "no state of the plant": lambda reading, last: ROOM + reading % 0.1,
}


@pytest.mark.parametrize("kind", ["ideal", "slow", "offset-free"])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("sensor", range(3))
def test_a_failed_sensor_is_named_within_five_samples_left_out_and_taken_back(laws, kind, fault, sensor):
    law, rig = rig_for(kind, laws)
    rig.run(law, 60)
    last = ROOM + rig.state[SIZE + sensor]

    def spoil(readings):
        readings[sensor] = FAULTS[fault](readings[sensor], last)
        return readings

    with pytest.warns(dolfhjb.SensorWarning, match=f"Sensor {sensor} .*{fault}") as caught:
        named = rig.run(law, 100, spoil)
    assert len(caught) == 1
    assert named[4:] == 96 * [[sensor]]
    assert np.array(rig.temperatures)[60:, READ[1]] == pytest.approx(GOAL, abs=1.0)
    assert rig.run(law, 10)[5:] == 5 * [[]]


@pytest.mark.parametrize("kind", ["ideal", "offset-free"])
@pytest.mark.parametrize("healthy", [6, 10, 15])
def test_a_sensor_that_sticks_in_the_warm_up_counts_as_missing_from_its_first_repeat(laws, kind, healthy):
    controls = []
    for is_stuck in (True, False):
        law, rig = rig_for(kind, laws)
        seen = []

        def spoil(readings, seen=seen, is_stuck=is_stuck):
            seen.append(readings[0])
            if len(seen) > healthy:
                readings[0] = seen[healthy - 1] if is_stuck else np.nan
            return readings

        with pytest.warns(dolfhjb.SensorWarning, match="Sensor 0"):
            assert rig.run(law, 60, spoil)[healthy + 4] == [0]
        controls.append(rig.controls)
    assert controls[0] == pytest.approx(controls[1], abs=1e-12)


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize(("first", "error"), [(0, -1.5), (200, -0.2)])
def test_two_sensors_outvote_a_third_at_the_same_place(offset_free, first, error):
    class Level(dolfhjb.ControlledModel):
        controls = dolfhjb.Box(-1.0, 1.0)
        discount = 0.05
        goal = dolfhjb.Parameter(0.5, 1.5)

        def rhs(self, y, u, t):
            return 0.2 * u

        def running_cost(self, y, u, t, goal):
            return (y[:, 0] - goal) ** 2 + 0.1 * u[:, 0] ** 2

    model = Level()
    controller = dolfhjb.solve(model, [[0.0], [2.0]], dt=0.25, horizon=30)
    sensors = dolfhjb.Sensors(model, matrix=np.ones((3, 1)), noise=0.01)
    law = dolfhjb.output_feedback(controller, sensors, offset_free=offset_free)
    level = 1.5
    noises = 0.01 * np.random.default_rng(0).standard_normal((400, 3))
    noises[first:, 0] += error
    with pytest.warns(dolfhjb.SensorWarning, match="Sensor 0 .*no state"):
        for noise in noises:
            level += 0.05 * law(level + noise, goal=1.0)[0]
    assert level == pytest.approx(1.0, abs=0.02)

    law.reset()
    with pytest.warns(dolfhjb.DolfhjbWarning, match="No reading depends on goal"):
        law(np.ones(3))


@pytest.mark.parametrize("outlier", [0.0, 1e4, 1e30, -1e300])
@pytest.mark.parametrize("spoilt", [[1], [0, 1, 2]])
def test_an_outlier_counts_as_a_missing_reading(laws, outlier, spoilt):
    controls = []
    for value in (outlier, np.nan):
        law, rig = rig_for("ideal", laws)
        rig.run(law, 30)
        rig.run(law, 1, lambda readings, value=value: np.where(np.isin(range(3), spoilt), value, readings))
        rig.run(law, 30)
        controls.append(rig.controls)
    assert controls[0] == pytest.approx(controls[1], abs=1e-12)


@pytest.mark.parametrize("kind", ["ideal", "slow", "offset-free"])
@pytest.mark.parametrize(
    "kick", [np.full(SIZE, -25.0), 30 * np.exp(-np.arange(SIZE) / 2), 15.0 * (np.arange(SIZE) > 6)]
)
def test_a_large_disturbance_is_not_blamed_on_a_sensor(laws, kind, kick):
    law, rig = rig_for(kind, laws)
    rig.run(law, 60)
    rig.state[:SIZE] += kick
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dolfhjb.ConvergenceWarning)
        assert not any(rig.run(law, 150))
    assert rig.temperatures[-1][READ[1]] == pytest.approx(GOAL, abs=0.5)


@pytest.mark.parametrize("power", [0.75, 1.25])
@pytest.mark.parametrize("loss", [0.75, 1.25])
def test_errors_in_the_model_leave_no_offset_and_blame_no_sensor(laws, power, loss):
    offsets = {}
    for kind in ("slow", "offset-free"):
        law, rig = rig_for(kind, laws, Bar(power, loss), noise=0.0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if kind == "slow" else "error", dolfhjb.ConvergenceWarning)
            assert not any(rig.run(law, 400))
        offsets[kind] = abs(rig.temperatures[-1][READ[1]] - GOAL)
    assert offsets["offset-free"] < 1e-3 * (GOAL - ROOM) < offsets["slow"]


def test_nothing_winds_up_while_the_heater_is_too_weak(laws):
    warnings.simplefilter("ignore", dolfhjb.ConvergenceWarning)
    overshoots = []
    for steps in (100, 1000):
        law, weak = rig_for("offset-free", laws, Bar(power=0.3), noise=0.0)
        weak.run(law, steps)
        assert weak.controls[-1] == 1
        mended = Rig(noise=0.0)
        mended.state, mended.t = weak.state, weak.t
        mended.run(law, 100)
        overshoots.append(np.array(mended.temperatures)[:, READ[1]].max())
    assert overshoots[1] == pytest.approx(overshoots[0], abs=0.3)


@pytest.mark.parametrize("quantum", [0.0, 0.5])
def test_sound_runs_raise_no_alarm(laws, quantum):
    """``benchmarks/sensor_faults.py`` makes a hundred."""
    for seed in range(4):
        law, rig = rig_for("slow" if seed % 2 else "ideal", laws, seed=seed)
        assert not any(rig.run(law, 1000, lambda readings: readings - (readings % quantum if quantum else 0)))


def test_a_second_call_at_one_time_changes_nothing(laws):
    law, rig = rig_for("slow", laws)
    rig.run(law, 20)
    twin = pickle.loads(pickle.dumps(law))
    readings = rig.readings()
    assert law(readings, rig.t) == law(readings + 1, rig.t) == twin(readings, rig.t)
    assert law(readings, rig.t + DT) == twin(readings, rig.t + DT)
    with pytest.warns(dolfhjb.DolfhjbWarning, match="4 times at t"):
        for _ in range(3):
            law(readings, rig.t + DT)


@pytest.mark.parametrize(("spacing", "count"), [(0.1, 1), (0.7, 1), (1.3, 1), (1.0, 0), (2.0, 0)])
def test_calls_at_the_wrong_pace_are_warned_of_once_and_jitter_is_not(laws, spacing, count):
    law, rig = rig_for("ideal", laws)
    readings = np.full(len(rig.readings()), np.nan)
    times = spacing * DT * (np.arange(40) + np.random.default_rng(0).uniform(0, 0.2, 40))
    with pytest.warns(dolfhjb.DolfhjbWarning) as caught:  # the missing readings are warned of in any case
        for t in times:
            law(readings, t)
    assert sum(" dt " in str(one.message) for one in caught) == count


def test_a_known_start_is_the_first_estimate(controller, laws):
    law = laws["slow"]
    start = ROOM + 30 * np.exp(-np.arange(SIZE) / 4)
    law.reset(start)
    assert law(start[READ] + NOISE, 0.0) == pytest.approx(controller(start))
    assert law.estimate == pytest.approx(start)
    with pytest.raises(dolfhjb.InputError, match="state"):
        law.reset(start[1:])


@pytest.mark.parametrize("delay", [0.0, 0.2])
def test_the_law_follows_manual_operation_and_takes_over_smoothly(delay, tmp_path):
    model = Bar(controls=dolfhjb.Actuators(0.0, 1.0, rate=0.5, delay=delay))
    law = dolfhjb.output_feedback(solved(model), thermometers(model), offset_free=True)
    compiled = Exported(law, tmp_path, 1)
    rig = Rig(noise=0.0)
    for k in range(80):
        readings = rig.readings()
        if k:
            compiled.apply([0.3])
        u = law(readings, rig.t, applied=[0.3] if k else None)
        assert compiled(readings, rig.t) == pytest.approx(u, abs=1e-6)
        rig.hold([0.3])
    assert law.estimate == pytest.approx(rig.temperatures[-2], abs=0.05)
    assert u == pytest.approx([0.3 + 0.5 * DT])


def test_c_reports_what_python_does(laws, tmp_path):
    law, rig = rig_for("slow", laws)
    compiled = Exported(law, tmp_path, 1)
    statuses = []
    with pytest.warns(dolfhjb.DolfhjbWarning):
        for k in range(200):
            readings = rig.readings()
            if 50 <= k < 70:
                readings[2] = ROOM
            if k == 120:
                rig.state[:SIZE] -= 60
            u = law(readings, rig.t)
            assert compiled(readings, rig.t) == pytest.approx(u, abs=1e-8)
            statuses.append(compiled.status)
            assert compiled(readings + 1, rig.t) == pytest.approx(u, abs=1e-8)
            assert (compiled.status == 4) == bool(law.failed_sensors)
            rig.hold(u)
    assert statuses[54] == 4
    assert 2 in statuses[120:130]


def test_the_limit_is_backed_off_by_what_the_filter_does_not_know():
    model = Bar()
    model.hot_end = dolfhjb.limit(upper=345.0, tolerance=0.1)(lambda y, u, t: y[:, 0])
    with pytest.warns(dolfhjb.LimitWarning, match="rest on the limit"):
        controller = solved(model)
    sensors = dolfhjb.Sensors(model, matrix=np.eye(SIZE)[READ[1:]], noise=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so much noise breaks the limit now and then
        law = dolfhjb.output_feedback(controller, sensors, disturbance=0.3)
        run = dolfhjb.simulate(model, law, np.full(SIZE, ROOM), 200.0, noise=0.3, seed=0)
    excesses = run.limits["hot_end"][100:]
    assert excesses.mean() == pytest.approx(-2 * excesses.std(), rel=0.25)


def test_a_cost_on_the_mean_does_not_spoil_the_picture_of_the_field():
    class Mean(dolfhjb.ControlledModel):
        """Cells of two sizes make its matrix unsymmetric."""

        controls = dolfhjb.Box(0.0, 1.0)
        discount = 0.1
        differences = np.diff(np.eye(40), axis=0)
        volumes = np.r_[0.5, np.ones(38), 0.5]

        def rhs(self, y, u, t):
            conduction = -60 * y @ self.differences.T @ self.differences
            return (conduction + 600 * u * np.eye(40)[3]) / self.volumes - 0.05 * (y - ROOM)

        def running_cost(self, y, u, t):
            return (y @ self.volumes / 39 - 400) ** 2 + u[:, 0] ** 2

    model = Mean()
    start = np.full(40, ROOM)
    controller = dolfhjb.solve(model, [start], dt=0.25, horizon=30)
    law = dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, matrix=np.eye(40)[[8, 35]], noise=0.1))
    law([ROOM, ROOM], 0.0)
    assert law.estimate == pytest.approx(start, abs=0.1)
    run = dolfhjb.simulate(model, law, start, 30, seed=0)
    assert run.estimate_error.max() < 0.01 * np.ptp(run.y)


def test_a_filter_that_loses_the_plant_fails_its_verdict_and_a_file_keeps_that(tmp_path):
    class Duffing(dolfhjb.ControlledModel):
        """At rest in either well, its velocity is zero, as it is at the goal."""

        controls = dolfhjb.Box(-2, 2)
        discount = 0.1

        def rhs(self, y, u, t):
            return np.column_stack([y[:, 1], y[:, 0] - y[:, 0] ** 3 - 0.2 * y[:, 1] + u[:, 0]])

        def running_cost(self, y, u, t):
            return (y**2).sum(axis=1) + u[:, 0] ** 2

    model = Duffing()
    controller = dolfhjb.solve(model, [[1.0, 0.0], [-1.0, 0.0]], dt=0.1, horizon=30)
    with pytest.warns(dolfhjb.ConvergenceWarning, match="lost the plant"):
        law = dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, matrix=[[0, 1]], noise=0.01))
    law.save(tmp_path / "law.npz")
    assert not dolfhjb.load(tmp_path / "law.npz").report.passed
    assert dolfhjb.output_feedback(
        controller, dolfhjb.Sensors(model, matrix=[[1, 0]], noise=0.01)
    ).report.passed


def test_a_time_limit_returns_a_law_without_a_verdict(controller):
    with pytest.warns(dolfhjb.ConvergenceWarning, match="time_limit"):
        law = dolfhjb.output_feedback(controller, thermometers(Bar()), time_limit=1e-9)
    assert not law.report.passed
    assert law(np.full(3, ROOM)) == pytest.approx([1.0])


def test_a_pendulum_that_is_kicked_is_caught_from_its_angle_alone():
    model = Pendulum()
    controller = dolfhjb.solve(model, [[1.0, 0.0], [-1.0, 0.0]], dt=0.1, horizon=5)
    law = dolfhjb.output_feedback(controller, dolfhjb.Sensors(model, matrix=[[1, 0]], noise=0.002))
    random = np.random.default_rng(0)

    def kicked(y, t):
        return law(y[0] + random.normal(0, 0.002), t, torque=0.0)

    calm = dolfhjb.simulate(model, kicked, [0.0, 0.0], 5.0, dt=0.1, parameters={"torque": 0.0})
    with pytest.warns(dolfhjb.ConvergenceWarning, match="jumped"):
        run = dolfhjb.simulate(
            model,
            lambda y, t: kicked(y, t + calm.t[-1]),
            [0.5, 0.5],
            10.0,
            dt=0.1,
            parameters={"torque": 0.0},
        )
    assert np.abs(run.y[-1]).max() < 0.02
    assert law.failed_sensors == []


@pytest.mark.parametrize("options", [{"lag": -1.0}, {"delay": [1.0, 2.0]}, {"lag": np.nan}])
def test_a_wrong_lag_or_delay_is_refused(options):
    with pytest.raises(dolfhjb.InputError, match=next(iter(options))):
        thermometers(Bar(), **options)
