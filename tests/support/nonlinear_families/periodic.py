"""Loads, targets and seasons that repeat."""

import numpy as np

from nonlinear_families.plant import Plant, scattered


def wave(random, period):
    """A signal between -1 and 1: a sine, or a table over one period."""
    phase = random.uniform(0, 2 * np.pi)
    times = period * np.arange(4) / 4
    idioms = [
        lambda t: np.sin(2 * np.pi * t / period + phase),
        lambda t: 0.7 * np.cos(2 * np.pi * t / period) + 0.3 * np.sin(4 * np.pi * t / period + phase),
        lambda t: np.interp(t, times, [-1.0, 1.0, 0.6, -0.4], period=period),
    ]
    return idioms[random.integers(len(idioms))]


def shaken_mount(random):
    """Duffing's oscillator is shaken near its resonance, harder than the actuator can push back."""
    hardening = random.uniform(0.3, 1.0)
    shaking = random.uniform(0.7, 1.2)
    effort = random.uniform(0.1, 0.5)
    period = 0.8 * random.integers(5, 10)

    def rates(y, u, w, xp):
        position, velocity = y
        return [velocity, -position - hardening * position**3 - 0.2 * velocity + u[0] + shaking * w]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[0] ** 2 + 0.3 * y[1] ** 2 + effort * u[0] ** 2,
        bounds=[(-0.6, 0.6)],
        starts=scattered(random, [1.0, 0.0], [-0.5, 0.6]),
        dt=0.2,
        horizon=12.0,
        discount=random.uniform(0.15, 0.4),
        signal=wave(random, period),
        period=period,
    )


def speed_profile(random):
    """A vehicle with quadratic drag follows a speed that repeats."""
    drag = random.uniform(0.2, 0.6)
    swing = random.uniform(0.3, 0.7)
    effort = random.uniform(0.02, 0.2)
    period = 0.4 * random.integers(6, 14)

    return Plant(
        rates=lambda y, u, w, xp: [u[0] - drag * y[0] * xp.sqrt(y[0] ** 2 + 0.01)],
        cost=lambda y, u, w, xp: (y[0] - 1 - swing * w) ** 2 + effort * u[0] ** 2,
        bounds=[(-0.5, 1.0)],
        starts=scattered(random, [0.2], [1.6]),
        dt=0.1,
        horizon=8.0,
        discount=random.uniform(0.3, 0.6),
        signal=wave(random, period),
        period=period,
    )


def greenhouse(random):
    """A heater and a vent keep the air warm and dry, through days and nights. The vent lets both out."""
    sun = random.uniform(0.3, 0.6)
    evaporation = random.uniform(0.2, 0.4)
    fuel_price = random.uniform(0.1, 0.3)

    def rates(y, u, w, xp):
        air, soil, moisture = y
        heater, vent = u
        return [
            heater + sun * (1 + w) - (0.5 + vent) * air + 0.5 * (soil - air),
            0.2 * (air - soil),
            evaporation * xp.exp(0.5 * air) - (0.3 + vent) * moisture,
        ]

    def cost(y, u, w, xp):
        heater, vent = u
        return 2 * (y[0] - 1) ** 2 + 0.5 * y[2] ** 2 + fuel_price * heater**2 + 0.05 * vent**2

    return Plant(
        rates=rates,
        cost=cost,
        bounds=[(0.0, 1.0), (0.0, 1.5)],
        starts=scattered(random, [0.4, 0.6, 1.0], [1.4, 1.0, 0.5]),
        dt=0.25,
        horizon=12.0,
        discount=random.uniform(0.15, 0.3),
        signal=wave(random, 6.0),
        period=6.0,
    )


def seasonal_pest(random):
    """A pest breeds with the seasons, and predators are released against it."""
    season = random.uniform(0.3, 0.8)
    appetite = random.uniform(0.8, 1.3)
    effort = random.uniform(0.5, 2.0)

    def rates(y, u, w, xp):
        pest, predator = y
        eaten = appetite * pest * predator
        return [(1 + season * w) * pest * (1 - pest / 3) - eaten, 0.5 * eaten - 0.6 * predator + u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[0] ** 2 + effort * u[0] ** 2,
        bounds=[(0.0, 1.0)],
        starts=scattered(random, [1.5, 0.4], [0.6, 0.9]),
        dt=0.25,
        horizon=15.0,
        discount=random.uniform(0.15, 0.3),
        signal=wave(random, 5.0),
        period=5.0,
    )


PLANTS = [shaken_mount, speed_profile, greenhouse, seasonal_pest]
