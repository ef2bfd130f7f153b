"""Bring a plant to a set point, with bounded controls."""

from nonlinear_families.plant import Plant, scattered


def van_der_pol(random):
    excitation = random.uniform(0.5, 1.5)
    effort = random.uniform(0.05, 0.5)
    bound = random.uniform(1.0, 2.0)

    def rates(y, u, w, xp):
        position, velocity = y
        return [velocity, excitation * (1 - position**2) * velocity - position + u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[0] ** 2 + y[1] ** 2 + effort * u[0] ** 2,
        bounds=[(-bound, bound)],
        starts=scattered(random, [1.5, 0.5], [-1.0, 1.0], [0.2, -1.5]),
        dt=0.1,
        horizon=10.0,
        discount=random.choice([0.0, 0.1]),
        settling_time=25.0,
    )


def cart_and_pole(random):
    """The pole stands upright at the angle zero. The control is the cart's acceleration."""
    friction = random.uniform(0.0, 0.1)
    effort = random.uniform(0.2, 1.0)
    bound = random.uniform(1.2, 2.0)

    def rates(y, u, w, xp):
        _, speed, angle, spin = y
        return [speed, u[0], spin, xp.sin(angle) - u[0] * xp.cos(angle) - friction * spin]

    def cost(y, u, w, xp):
        position, speed, angle, spin = y
        return 0.3 * position**2 + 0.1 * speed**2 + 2 * angle**2 + 0.1 * spin**2 + effort * u[0] ** 2

    return Plant(
        rates=rates,
        cost=cost,
        bounds=[(-bound, bound)],
        starts=scattered(random, [0.5, 0.0, 0.35, 0.0], [-1.0, 0.2, -0.2, -0.1]),
        dt=0.1,
        horizon=12.0,
        discount=0.0,
        settling_time=25.0,
    )


def tumbling_satellite(random):
    """Euler's equations, with torques about two of the three axes."""
    coupling = random.uniform(0.4, 1.0, 3)
    drag = random.uniform(0.05, 0.2)
    effort = random.uniform(0.2, 1.0)

    def rates(y, u, w, xp):
        return [
            -coupling[0] * y[1] * y[2] + u[0],
            coupling[1] * y[0] * y[2] + u[1],
            -coupling[2] * y[0] * y[1] - drag * y[2],
        ]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[0] ** 2 + y[1] ** 2 + y[2] ** 2 + effort * (u[0] ** 2 + u[1] ** 2),
        bounds=[(-0.6, 0.6), (-0.4, 0.4)],
        starts=scattered(random, [1.0, 0.6, 0.5], [0.5, -1.0, -0.4]),
        dt=0.2,
        horizon=10.0,
        discount=random.uniform(0.15, 0.3),
    )


def two_tanks(random):
    """A pump fills the upper tank, which drains into the lower one by Torricelli's law."""
    outlets = random.uniform(0.4, 0.6, 2)
    goal = random.uniform(0.8, 1.2)
    effort = random.uniform(0.02, 0.2)

    def rates(y, u, w, xp):
        between = outlets[0] * xp.sqrt(y[0])
        return [u[0] - between, between - outlets[1] * xp.sqrt(y[1])]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: (y[1] - goal) ** 2 + effort * u[0] ** 2,
        bounds=[(0.1, 1.2)],
        starts=scattered(random, [0.3, 0.2], [1.5, 1.8], [1.5, 0.4]),
        dt=0.25,
        horizon=15.0,
        discount=random.uniform(0.1, 0.3),
    )


def stirred_reactor(random):
    """An exothermic reaction is held at an unstable state by the coolant, after Lapidus and Luus."""
    effort = random.uniform(0.1, 0.3)
    activation = random.uniform(20.0, 25.0)

    def rates(y, u, w, xp):
        temperature, concentration = y
        reaction = (concentration + 0.5) * xp.exp(activation * temperature / (temperature + 2))
        return [reaction - (2 + u[0]) * (temperature + 0.25), 0.5 - concentration - reaction]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[0] ** 2 + y[1] ** 2 + effort * u[0] ** 2,
        bounds=[(-1.5, 5.0)],
        starts=scattered(random, [0.04, 0.0], [-0.04, 0.03]),
        dt=0.05,
        horizon=4.0,
        discount=random.uniform(0.4, 0.8),
    )


PLANTS = [van_der_pol, cart_and_pole, tumbling_satellite, two_tanks, stirred_reactor]
