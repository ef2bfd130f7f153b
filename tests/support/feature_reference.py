"""The rod of ``feature_models.py`` from matrices that are assembled here, and its optimum by single shooting.

Of dolfhjb it uses ``fractional_stiffness`` alone, which has tests of its own.
"""

from functools import cached_property
from typing import NamedTuple

import casadi
import dolfinx
import feature_models as rod
import numpy as np
from fields import lagrange_space
from mpi4py import MPI
from nonlinear_families.plant import Plant
from nonlinear_reference import Reference
from shooting import SingleShooting

import dolfhjb


class Grid(NamedTuple):
    """A discretisation: the nodes of the unknowns, a quadrature rule, and the matrix of the diffusion."""

    nodes: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    #: Takes a state to its values at the points.
    values: np.ndarray
    stiffness: np.ndarray


def second_differences(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def hat_functions(vertices):
    """Three Gauss points in each cell, their weights, and the value of each vertex's hat function there."""
    h = vertices[1] - vertices[0]
    places, weights = np.polynomial.legendre.leggauss(3)
    points = (vertices[:-1, None] + h * (places + 1) / 2).ravel()
    values = np.maximum(1 - np.abs(points[:, None] - vertices) / h, 0)
    return points, np.tile(h * weights / 2, len(vertices) - 1), values


def difference_grid():
    nodes = np.linspace(0, 1, rod.UNKNOWNS + 2)[1:-1]
    h = nodes[0]
    stiffness = rod.DIFFUSIVITY * second_differences(len(nodes)) / h
    return Grid(nodes, nodes, np.full(len(nodes), h), np.eye(len(nodes)), stiffness)


def element_grid():
    nodes = np.linspace(0, 1, rod.UNKNOWNS)
    laplacian = second_differences(len(nodes))
    laplacian[[0, -1], [0, -1]] = 1.0
    return Grid(nodes, *hat_functions(nodes), rod.DIFFUSIVITY * laplacian / nodes[1])


def fractional_grid():
    space = lagrange_space(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, rod.UNKNOWNS + 1), [(1, False)])
    interior = np.argsort(space.tabulate_dof_coordinates()[:, 0])[1:-1]
    matrix = dolfhjb.fractional_stiffness(space, rod.FRACTIONAL_ORDER)
    stiffness = rod.FRACTIONAL_DIFFUSIVITY * matrix.getDenseArray()[np.ix_(interior, interior)]
    matrix.destroy()
    vertices = np.linspace(0, 1, rod.UNKNOWNS + 2)
    points, weights, values = hat_functions(vertices)
    return Grid(vertices[1:-1], points, weights, values[:, 1:-1], stiffness)


GRIDS = {
    "traced": difference_grid,
    "untraced": difference_grid,
    "form": element_grid,
    "fractional": fractional_grid,
}


def sparse(matrix):
    return casadi.sparsify(casadi.DM(matrix))


def plant_with(features, goal):
    grid = GRIDS[features.kind]()
    loads = grid.values.T * grid.weights
    mass = loads @ grid.values
    linear = -grid.stiffness
    if features.unknowns == "algebraic":
        smoothing = mass + rod.SMOOTHING * grid.stiffness / rod.DIFFUSIVITY
        linear = linear + rod.COUPLING * mass @ np.linalg.solve(smoothing, mass)
    values = sparse(grid.values)
    x = grid.points
    sources = loads @ np.column_stack([x**2, 1 - x, np.ones(len(x))])
    effort = rod.EFFORT * (grid.weights @ x**4) / 2

    def rates(y, u, w, xp):
        y = casadi.vertcat(*y)
        if features.kind == "fractional":  # This model interpolates its reaction.
            reaction = sparse(mass) @ features.reaction(y)
        else:
            reaction = sparse(loads) @ features.reaction(values @ y)
        forcing = sparse(sources) @ casadi.vertcat(u[0], w, rod.AMBIENT * goal)
        return casadi.vertsplit(sparse(np.linalg.inv(mass)) @ (sparse(linear) @ y + reaction + forcing))

    def errors(y):
        return values @ casadi.vertcat(*y) - goal

    def cost(y, u, w, xp):
        return casadi.dot(grid.weights, features.penalty(errors(y))) + effort * u[0] ** 2

    def terminal_cost(y, xp):
        return 0.0 if features.kind == "fractional" else casadi.dot(grid.weights, errors(y) ** 2)

    return Plant(
        rates=rates,
        cost=cost,
        terminal_cost=terminal_cost if features.horizon == "finite" else None,
        bounds=[(-rod.BOUND, rod.BOUND)],
        starts=np.array([1.2 * np.sin(np.pi * grid.nodes**2), -grid.nodes * np.sin(np.pi * grid.nodes)]),
        dt=rod.DT,
        horizon=rod.HORIZON,
        discount=rod.DISCOUNT,
        signal=(lambda t: features.signal(t, np)) if features.is_timed else None,
        period=features.period,
    )


class RodReference(Reference):
    """The rod is stable and has one optimum, so single shooting from one guess suffices."""

    def __init__(self, features, goal):
        plant = plant_with(features, goal)
        unseen = [0.7, 0.3] @ plant.starts
        super().__init__(plant, np.vstack([plant.starts, unseen]), substeps=5)

    def local_optima(self, start, first_step=0):
        return [self._shooting.optimum([start], [[0.0]], first_step)[0]]

    @cached_property
    def _shooting(self):
        return SingleShooting(self.steps, self.count)
