"""Fractional problems of other kinds than the paper's. Each is a model, its starts and a horizon."""

import numpy as np
from mpi4py import MPI
from test2_target import indicator

import dolfhjb

# isort: split
import dolfinx


def build(shapes, **settings):
    """``shapes`` are the starts, as pairs of a sine's wave number and height."""
    model = dolfhjb.FractionalDiffusion(
        dolfinx.mesh.create_interval(MPI.COMM_WORLD, 64, [-1.0, 1.0]), **settings
    )
    return model, np.array(
        [height * np.sin(k * np.pi * (model.points[:, 0] + 1) / 2) for k, height in shapes]
    )


def uneven_actuators():
    return *build(
        [(1, 1.0), (2, 1.0), (1, -0.7), (3, 0.8)],
        s=0.4,
        diffusivity=0.5,
        actuators=[indicator(-0.8, -0.5), indicator(-0.1, 0.2), indicator(0.5, 0.9)],
        controls=dolfhjb.Box([-2, -0.3, -1], [0.5, 1.5, 0]),
        control_weight=1e-3,
        discount=0.3,
    ), 4.0


def moving_target():
    return *build(
        [(1, 0.0), (2, 1.0), (1, 1.0)],
        s=0.6,
        diffusivity=0.3,
        actuators=[indicator(-0.75, -0.25), indicator(-0.25, 0.25), indicator(0.25, 0.75)],
        controls=dolfhjb.Box(-0.5, 1.5),
        control_weight=1e-4,
        discount=0.5,
        target=lambda x, t: np.exp(-10 * (x[0] - 0.5 * np.sin(1.3 * t)) ** 2),
    ), 5.0


def unstable_reaction():
    return *build(
        [(1, 0.8), (2, 0.8), (1, -0.5)],
        s=0.75,
        diffusivity=0.1,
        reaction=lambda y: y - y**3,
        actuators=[indicator(-0.75, -0.25), indicator(0.25, 0.75)],
        controls=dolfhjb.Box(-1.0, 1.0),
        control_weight=1e-2,
        discount=0.0,
    ), 6.0


def ten_actuators():
    edges = np.linspace(-1, 1, 11)
    return *build(
        [(1, 0.8), (2, 0.8), (3, -0.5)],
        s=0.3,
        diffusivity=0.3,
        reaction=lambda y: y - y**3,
        actuators=[indicator(left, left + 0.2) for left in edges[:-1]],
        controls=dolfhjb.Box(-0.7, 0.4),
        control_weight=1e-3,
        discount=0.1,
    ), 4.0


def between(starts, count):
    return np.random.default_rng(1).dirichlet(np.ones(len(starts)), count) @ starts


def at_random(model, count):
    """Sums of four sines with normal heights of deviation 0.5 / k, which owe nothing to the given starts."""
    k = np.arange(1, 5)[:, None]
    return np.random.default_rng(1).normal(size=(count, 4)) @ (
        0.5 / k * np.sin(k * np.pi * (model.points[:, 0] + 1) / 2)
    )
