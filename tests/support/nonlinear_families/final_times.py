"""Batches and manoeuvres that end at a fixed time, with a terminal cost."""

from nonlinear_families.plant import Plant, scattered


def batch_reactor(random):
    """Heat speeds up the wanted reaction, and a side reaction even more. Only the final yield counts."""
    side_reaction = random.uniform(0.3, 0.8)

    def rates(y, u, w, xp):
        return [-(u[0] + side_reaction * u[0] ** 2) * y[0], u[0] * y[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: 0 * y[0],
        terminal_cost=lambda y, xp: -y[1],
        bounds=[(0.0, 5.0)],
        starts=scattered(random, [1.0, 0.0], [0.6, 0.0]),
        dt=0.025,
        horizon=1.0,
        discount=0.0,
    )


def docking_robot(random):
    """A wheeled robot drives to the origin, and should arrive facing along the first axis."""
    weight = random.uniform(5.0, 20.0)
    steering = random.uniform(0.2, 1.0)

    def rates(y, u, w, xp):
        speed, turning = u
        return [speed * xp.cos(y[2]), speed * xp.sin(y[2]), turning]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: u[0] ** 2 + steering * u[1] ** 2,
        terminal_cost=lambda y, xp: weight * (y[0] ** 2 + y[1] ** 2 + 0.5 * y[2] ** 2),
        bounds=[(-0.5, 1.2), (-1.0, 1.0)],
        starts=scattered(random, [-2.0, 1.0, 0.2], [-2.5, -0.6, -0.4]),
        dt=0.1,
        horizon=4.0,
        discount=0.0,
    )


def crane(random):
    """A trolley brings a hanging load to the origin, where it should not swing."""
    weight = random.uniform(5.0, 30.0)
    bound = random.uniform(0.5, 0.9)

    def rates(y, u, w, xp):
        _, speed, angle, spin = y
        return [speed, u[0], spin, -xp.sin(angle) - u[0] * xp.cos(angle) - 0.02 * spin]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: u[0] ** 2 + 0.2 * y[2] ** 2,
        terminal_cost=lambda y, xp: weight * (y[0] ** 2 + y[1] ** 2 + y[2] ** 2 + y[3] ** 2),
        bounds=[(-bound, bound)],
        starts=scattered(random, [-3.0, 0.0, 0.0, 0.0], [-2.0, 0.2, 0.3, 0.0]),
        dt=0.2,
        horizon=7.0,
        discount=0.0,
    )


def soft_landing(random):
    """A lander burns its own mass, and should touch down at rest."""
    consumption = random.uniform(0.03, 0.08)
    weight = random.uniform(5.0, 20.0)
    thrust = random.uniform(1.8, 2.5)

    def rates(y, u, w, xp):
        _, velocity, mass = y
        return [velocity, u[0] / mass - 1, -consumption * u[0]]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: 0.2 * u[0] + 0.05 * u[0] ** 2,
        terminal_cost=lambda y, xp: weight * (y[0] ** 2 + y[1] ** 2),
        bounds=[(0.0, thrust)],
        starts=scattered(random, [2.5, -0.5, 1.0], [1.8, -0.8, 0.9]),
        dt=0.1,
        horizon=3.0,
        discount=0.0,
    )


def vaccination(random):
    """An epidemic is fought by vaccine and by distancing, until a cure arrives."""
    contact = random.uniform(1.5, 2.5)
    prices = random.uniform(0.1, 0.5, 2)

    def rates(y, u, w, xp):
        susceptible, infected = y
        vaccine, distancing = u
        infections = contact * (1 - distancing) * susceptible * infected
        return [-infections - vaccine * susceptible, infections - 0.6 * infected]

    return Plant(
        rates=rates,
        cost=lambda y, u, w, xp: y[1] + prices[0] * u[0] ** 2 + prices[1] * u[1] ** 2,
        terminal_cost=lambda y, xp: 2 * y[1],
        bounds=[(0.0, 0.3), (0.0, 0.7)],
        starts=scattered(random, [0.8, 0.02], [0.7, 0.1]),
        dt=0.2,
        horizon=8.0,
        discount=random.uniform(0.0, 0.05),
    )


PLANTS = [batch_reactor, docking_robot, crane, soft_landing, vaccination]
