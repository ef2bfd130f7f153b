"""The models for which the files in saved_controllers were solved. A change here orphans those files."""

import dolfinx
import numpy as np
import ufl
from fields import lagrange_space
from mpi4py import MPI
from problems import heat

import dolfhjb


class TwoFields(dolfhjb.FormModel):
    controls = dolfhjb.Box(-1.0, 1.0)
    discount = 1.0

    def dynamics(self, y, u, t, v):
        reaction = (y[1] - y[0] ** 3) * v[0] + (u[0] * ufl.SpatialCoordinate(self.V.mesh)[0] - y[1]) * v[1]
        return (reaction - 0.2 * ufl.inner(ufl.grad(y), ufl.grad(v))) * ufl.dx

    def cost(self, y, u, t):
        return ((y[0] - 0.2) ** 2 + 0.1 * u[0] ** 2) * ufl.dx


def arrays():
    model, x = heat(20, bound=1.0, discount=0.5)
    return model, x * (1 - x)


def forms():
    interval = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    model = TwoFields(lagrange_space(interval, [(1, False), (1, False)]))
    return model, model.state(lambda x: [np.cos(3 * x[0]), x[0]])


def fractional():
    model = dolfhjb.FractionalDiffusion(
        dolfinx.mesh.create_interval(MPI.COMM_WORLD, 16, [-1.0, 1.0]),
        s=0.5,
        actuators=[lambda x: x[0] > 0],
        controls=dolfhjb.Box(-1.0, 1.0),
        control_weight=0.1,
        discount=1.0,
        target=lambda x, t: 0.2 * np.sin(t + x[0]),
    )
    return model, model.state(lambda x: 1 - x[0] ** 2)


MODELS = {"arrays": arrays, "forms": forms, "fractional": fractional}
