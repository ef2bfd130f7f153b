"""The cost is a negative profit. Doing nothing may be a local optimum, as each gain needs an outlay first."""

import numpy as np

from nonlinear_families.plant import Plant, scattered


def empty_tank(random):
    """A stirred tank starts up from empty. The feed costs money at once, and the product comes later."""
    reaction = random.uniform(1.5, 3.0)
    decay = random.uniform(0.2, 0.4)
    feed_price = random.uniform(0.08, 0.16)

    def rates(y, u, w, xp):
        feed, product = y
        made = reaction * feed**2
        return [u[0] * (1 - feed) - made, made - (u[0] + decay) * product]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: -u[0] * (y[1] - feed_price) + 0.005 * u[0] ** 2,
        bounds=[(0.0, 5.0)],
        starts=scattered(random, [0.0, 0.0], [0.5, 0.3]),
        dt=0.2,
        horizon=10.0,
        discount=random.uniform(0.25, 0.5),
        region=[(0.0, 1.0), (0.0, 1.0)],
    )


def fishery(random):
    """A depleted stock must first be left to grow."""
    growth = random.uniform(0.5, 1.0)
    wage = random.uniform(0.1, 0.25)
    crowding = random.uniform(0.05, 0.2)

    return Plant(
        rates=lambda y, u, w, xp: [growth * y[0] * (1 - y[0]) - u[0] * y[0]],
        cost=lambda y, u, w, xp: -u[0] * (y[0] - wage) + crowding * u[0] ** 2,
        bounds=[(0.0, 1.5)],
        starts=scattered(random, [0.08], [0.8]),
        dt=0.25,
        horizon=20.0,
        discount=random.uniform(0.1, 0.2),
        region=[(0.0, 1.0)],
    )


def chemostat(random):
    """Cells grow by Monod's law, and leave with the flow. Too much flow washes them out."""
    saturation = random.uniform(0.1, 0.4)
    feed_price = random.uniform(0.1, 0.25)

    def rates(y, u, w, xp):
        cells, food = y
        growth = cells * food / (saturation + food)
        return [growth - u[0] * cells, u[0] * (1 - food) - growth]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: -u[0] * (y[0] - feed_price) + 0.1 * u[0] ** 2,
        bounds=[(0.0, 1.2)],
        starts=scattered(random, [0.06, 0.8], [0.5, 0.4]),
        dt=0.25,
        horizon=20.0,
        discount=random.uniform(0.1, 0.2),
        region=[(0.0, 1.3), (0.0, 1.1)],
    )


def product_launch(random):
    """Customers come by advertising and by word of mouth, and leave as the price rises."""
    word_of_mouth = random.uniform(0.4, 0.9)
    churn = random.uniform(0.3, 0.5)
    advertising_price = random.uniform(0.2, 0.5)

    def rates(y, u, w, xp):
        advertising, price = u
        joining = (0.5 * advertising + word_of_mouth * y[0]) * (1 - y[0])
        return [joining - churn * (0.3 + price**2) * y[0]]

    def cost(y, u, w, xp):
        advertising, price = u
        return advertising_price * (advertising + advertising**2) - price * y[0]

    return Plant(
        rates=rates,
        cost=cost,
        bounds=[(0.0, 1.0), (0.0, 2.0)],
        starts=scattered(random, [0.0], [0.5]),
        dt=0.25,
        horizon=20.0,
        discount=random.uniform(0.1, 0.2),
        region=[(0.0, 1.0)],
    )


def wave_energy(random):
    """A buoy on a hardening mooring sells the work that the waves do against its generator."""
    hardening = random.uniform(0.1, 0.5)
    friction = random.uniform(0.2, 0.4)
    copper_loss = random.uniform(0.2, 0.6)
    period = 0.2 * random.integers(24, 36)

    def rates(y, u, w, xp):
        heave, velocity = y
        return [velocity, -heave - hardening * heave**3 - friction * velocity - u[0] + w]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: -u[0] * y[1] + copper_loss * u[0] ** 2,
        bounds=[(-0.8, 0.8)],
        starts=scattered(random, [0.0, 0.0], [0.6, -0.5]),
        dt=0.2,
        horizon=15.0,
        discount=random.uniform(0.12, 0.25),
        signal=lambda t: np.sin(2 * np.pi * t / period),
        period=period,
    )


PLANTS = [empty_tank, fishery, chemostat, product_launch, wave_energy]
