"""A short event that is known in advance: a load, a weight or a price that lasts for a few steps."""

import numpy as np
from scipy.interpolate import interp1d

from nonlinear_families.plant import Plant, scattered


def pulse(random, dt, horizon):
    """A signal of height one, somewhere within the horizon, in one of the usual ways to write it."""
    begin = dt * random.integers(round(0.3 * horizon / dt), round(0.8 * horizon / dt))
    width = 2 * dt * random.integers(1, 3)
    end = begin + width
    corners = [begin, begin + width / 2, end]

    def masked(t):
        values = np.zeros(len(t))
        values[(t >= begin) & (t < end)] = 1.0
        return values

    idioms = [
        lambda t: np.where((t >= begin) & (t < end), 1.0, 0.0),
        lambda t: np.exp(-(((t - begin) / (width / 2)) ** 2)),
        lambda t: np.interp(t, corners, [0.0, 1.0, 0.0]),
        interp1d(corners, [0.0, 1.0, 0.0], bounds_error=False, fill_value=0.0),
        np.vectorize(lambda t: 1.0 if begin <= t < end else 0.0),
        masked,
    ]
    return idioms[random.integers(len(idioms))]


def gust_on_a_swing(random):
    gust = random.uniform(3.0, 6.0) * random.choice([-1, 1])
    friction = random.uniform(0.05, 0.3)
    effort = random.uniform(0.05, 0.3)

    def rates(y, u, w, xp):
        angle, spin = y
        return [spin, -xp.sin(angle) - friction * spin + u[0] + gust * w]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[0] ** 2 + y[1] ** 2 + effort * u[0] ** 2,
        bounds=[(-1.5, 1.5)],
        starts=scattered(random, [0.6, 0.0], [-0.3, 0.4]),
        dt=0.1,
        horizon=30.0,
        discount=random.uniform(0.0, 0.03),
        signal=pulse(random, 0.1, 30.0),
        settling_time=40.0,
    )


def exposure_window(random):
    """A stage on a hardening spring may vibrate, except while a picture is taken."""
    hardening = random.uniform(0.2, 1.0)
    friction = random.uniform(0.0, 0.04)
    weight = random.uniform(10.0, 40.0)

    def rates(y, u, w, xp):
        position, velocity = y
        return [velocity, -position - hardening * position**3 - friction * velocity + u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: (0.003 + weight * w) * (y[0] ** 2 + y[1] ** 2) + u[0] ** 2,
        bounds=[(-1.0, 1.0)],
        starts=scattered(random, [0.9, 0.0], [0.4, 0.6]),
        dt=0.2,
        horizon=24.0,
        discount=0.0,
        signal=pulse(random, 0.2, 24.0),
        settling_time=80.0,
    )


def cold_charge(random):
    """A radiating furnace is to stay at its temperature while a cold charge is put in."""
    radiation = random.uniform(0.2, 0.5)
    chill = random.uniform(1.0, 2.5)
    effort = random.uniform(0.01, 0.1)

    return Plant(
        rates=lambda y, u, w, xp: [u[0] - radiation * y[0] ** 4 - chill * w * y[0]],
        cost=lambda y, u, w, xp: (y[0] - 1) ** 2 + effort * (u[0] - radiation) ** 2,
        bounds=[(0.0, 2 * radiation)],
        starts=scattered(random, [0.8], [1.15]),
        dt=0.1,
        horizon=15.0,
        discount=random.uniform(0.0, 0.1),
        signal=pulse(random, 0.1, 15.0),
        settling_time=25.0,
    )


def price_spike(random):
    """A heat pump, whose efficiency falls as the store warms, and a burner heat a store that heats a room."""
    spike = random.uniform(10.0, 30.0)
    loss = random.uniform(0.2, 0.4)
    fuel_price = random.uniform(0.3, 0.6)

    def rates(y, u, w, xp):
        store, room = y
        pump, burner = u
        return [3 * pump / (1 + 0.5 * store**2) + burner - (store - room), store - room - loss * room]

    def cost(y, u, w, xp):
        pump, burner = u
        return 3 * (y[1] - 1) ** 2 + 0.1 * (1 + spike * w) * (pump + pump**2) + fuel_price * burner**2

    return Plant(
        rates=rates,
        cost=cost,
        bounds=[(0.0, 0.6), (0.0, 0.5)],
        starts=scattered(random, [1.2, 0.9], [1.0, 1.1]),
        dt=0.25,
        horizon=12.0,
        discount=random.uniform(0.12, 0.2),
        signal=pulse(random, 0.25, 12.0),
    )


PLANTS = [gust_on_a_swing, exposure_window, cold_charge, price_spike]
