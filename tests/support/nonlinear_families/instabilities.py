"""A mode grows slowly, and costs little until it is large. The fast part of the cost settles long before."""

from nonlinear_families.plant import Plant, scattered


def creeping_drift(random):
    """One actuator moves a fast mode and a slow unstable one, whose cost rises steeply beyond one."""
    growth = random.uniform(0.03, 0.06)
    reach = random.uniform(0.1, 0.2)
    power = random.choice([4, 6])

    def rates(y, u, w, xp):
        slow, fast = y
        return [growth * (slow + 0.2 * slow**3) + reach * u[0], -fast - fast**3 + u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: 5 * y[0] ** int(power) + y[1] ** 2 + u[0] ** 2,
        bounds=[(-1.0, 1.0)],
        starts=scattered(random, [0.08, 0.3], [0.2, -0.2]),
        dt=0.4,
        horizon=100.0,
        discount=random.uniform(0.025, 0.04),
    )


def flutter(random):
    """An oscillation is fed slowly, and faster as it grows. The actuator lags."""
    growth = random.uniform(0.02, 0.06)
    lag = random.uniform(0.5, 1.0)
    weight = random.uniform(0.002, 0.02)

    def rates(y, u, w, xp):
        position, velocity, force = y
        feeding = 2 * growth * (1 + position**2 - 0.2 * position**4)
        return [velocity, -position + feeding * velocity + force, (u[0] - force) / lag]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: weight * y[0] ** 2 + y[0] ** 4 + u[0] ** 2,
        bounds=[(-0.4, 0.4)],
        starts=scattered(random, [0.2, 0.0, 0.1], [-0.1, 0.3, 0.0]),
        dt=0.3,
        horizon=60.0,
        discount=random.choice([0.0, 0.01]),
        settling_time=150.0,
    )


def self_heating_pile(random):
    """The core of a pile heats itself by Arrhenius' law, a little faster than its jacket cools it."""
    excess = random.uniform(0.03, 0.06)
    weight = random.uniform(0.001, 0.01)

    def rates(y, u, w, xp):
        core, jacket = y
        heating = (0.1 + excess) * (xp.exp(core / (1 + 0.3 * core)) - 1)
        return [heating - 0.1 * (core - jacket), u[0] - jacket]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: weight * y[0] ** 2 + y[0] ** 4 + y[1] ** 2 + 0.5 * u[0] ** 2,
        bounds=[(-1.0, 1.0)],
        starts=scattered(random, [0.05, 0.4], [0.2, -0.3]),
        dt=0.5,
        horizon=80.0,
        discount=random.uniform(0.0, 0.02),
        settling_time=250.0,
    )


def invasive_weed(random):
    """A weed is still rare, and does harm only once it is common. Weeding removes a share of it."""
    growth = random.uniform(0.06, 0.12)
    harm = random.uniform(2.0, 10.0)

    return Plant(
        rates=lambda y, u, w, xp: [growth * y[0] * (1 - y[0]) - 0.3 * u[0] * y[0]],
        cost=lambda y, u, w, xp: harm * y[0] ** 2 + u[0] ** 2,
        bounds=[(0.0, 1.0)],
        starts=scattered(random, [0.01], [0.06]),
        dt=0.5,
        horizon=60.0,
        discount=random.uniform(0.04, 0.06),
    )


PLANTS = [creeping_drift, flutter, self_heating_pile, invasive_weed]
