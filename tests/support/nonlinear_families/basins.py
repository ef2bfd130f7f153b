"""Several local optima, of which the best depends on the start. The optimal control jumps between them."""

from nonlinear_families.plant import Plant, scattered


def bistable_switch(random):
    """One of two stable states is cheaper, but it takes effort to cross over to it."""
    tilt = random.uniform(0.05, 0.3)
    effort = random.uniform(0.5, 2.0)

    return Plant(
        rates=lambda y, u, w, xp: [y[0] - y[0] ** 3 + u[0]],
        cost=lambda y, u, w, xp: 0.5 * (y[0] ** 2 - 1) ** 2 + tilt * (y[0] - 1) ** 2 + effort * u[0] ** 2,
        bounds=[(-1.0, 1.0)],
        starts=scattered(random, [-1.3], [-0.3], [1.4]),
        dt=0.1,
        horizon=10.0,
        discount=random.uniform(0.2, 0.4),
        region=[(-2.0, 2.0)],
    )


def swing_up(random):
    """The motor is too weak to lift the pendulum at once. It hangs at the angle zero."""
    torque = random.uniform(0.5, 0.9)
    friction = random.uniform(0.02, 0.1)
    effort = random.uniform(0.1, 0.4)

    def rates(y, u, w, xp):
        angle, spin = y
        return [spin, -xp.sin(angle) - friction * spin + u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: 1 + xp.cos(y[0]) + 0.05 * y[1] ** 2 + effort * u[0] ** 2,
        bounds=[(-torque, torque)],
        starts=scattered(random, [0.3, 0.0], [1.5, 0.5]),
        dt=0.2,
        horizon=20.0,
        discount=random.uniform(0.1, 0.2),
        region=[(-5.0, 5.0), (-3.0, 3.0)],
    )


def shallow_lake(random):
    """Farms gain from the phosphorus that they release. Beyond a threshold, the lake's mud releases more."""
    outflow = random.uniform(0.55, 0.65)
    damage = random.uniform(0.4, 0.8)

    return Plant(
        rates=lambda y, u, w, xp: [u[0] - outflow * y[0] + y[0] ** 2 / (1 + y[0] ** 2)],
        cost=lambda y, u, w, xp: damage * y[0] ** 2 - xp.log(u[0]),
        bounds=[(0.01, 0.6)],
        starts=scattered(random, [0.2], [0.8], [1.7]),
        dt=0.5,
        horizon=40.0,
        discount=random.uniform(0.05, 0.1),
        region=[(0.0, 3.0)],
    )


def obstacle(random):
    """A boat heads for the origin, and may pass a shoal on either side. A current bends its way."""
    height = random.uniform(4.0, 10.0)
    offset = random.uniform(-0.2, 0.2)
    shear = random.uniform(-0.2, 0.2)

    def cost(y, u, w, xp):
        shoal = height * xp.exp(-((y[0] + 1.5) ** 2 + (y[1] - offset) ** 2) / 0.25)
        return 0.3 * (y[0] ** 2 + y[1] ** 2) + shoal + u[0] ** 2 + u[1] ** 2

    return Plant(
        rates=lambda y, u, w, xp: [u[0] + shear * xp.tanh(y[1]), u[1]],
        cost=cost,
        bounds=[(-1.0, 1.0), (-1.0, 1.0)],
        starts=scattered(random, [-3.0, 0.6], [-2.8, -0.5]),
        dt=0.2,
        horizon=10.0,
        discount=random.uniform(0.15, 0.3),
        region=[(-4.0, 1.0), (-2.0, 2.0)],
    )


def buckled_beam(random):
    """A beam is to snap through to its other buckled shape, with a force that cannot push it over at rest."""
    friction = random.uniform(0.1, 0.25)
    force = random.uniform(0.25, 0.35)
    effort = random.uniform(0.5, 2.0)

    def rates(y, u, w, xp):
        deflection, velocity = y
        return [velocity, deflection - deflection**3 - friction * velocity + u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: (y[0] - 1) ** 2 + 0.1 * y[1] ** 2 + effort * u[0] ** 2,
        bounds=[(-force, force)],
        starts=scattered(random, [-1.0, 0.0], [0.4, -0.2]),
        dt=0.2,
        horizon=20.0,
        discount=random.uniform(0.1, 0.2),
        region=[(-2.0, 2.0), (-1.6, 1.6)],
    )


PLANTS = [bistable_switch, swing_up, shallow_lake, obstacle, buckled_beam]
