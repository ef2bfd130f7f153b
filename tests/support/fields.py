"""Polynomial fields in several kinds of space, for the tests of figures and ParaView files."""

import dolfinx
import numpy as np
import ufl

import dolfhjb
from dolfhjb.fem import compat

# The degree of each part of the space, and whether that part is a vector.
SPACES = {
    "P1": [(1, False)],
    "P2": [(2, False)],
    "vector": [(2, True)],
    "mixed": [(3, True), (1, False)],
    "pair": [(1, False), (1, False)],
}


class FieldModel(dolfhjb.ControlledModel):
    """As much of a finite element model as output needs. The state holds every dof, rank after rank."""

    def __init__(self, V):
        self.V, self.comm = V, V.mesh.comm
        self.points = np.zeros((V.dofmap.index_map.size_global * V.dofmap.index_map_bs, V.mesh.geometry.dim))
        self._owned = slice(*np.multiply(V.dofmap.index_map.local_range, V.dofmap.index_map_bs))

    def function(self, y):
        function = dolfinx.fem.Function(self.V)
        function.x.array[: len(y[self._owned])] = y[self._owned]
        function.x.scatter_forward()
        return function

    def state(self, function):
        return np.concatenate(self.comm.allgather(function.x.array[: self._owned.stop - self._owned.start]))


def lagrange_space(mesh, parts):
    if hasattr(ufl, "VectorElement"):
        kinds = {False: ufl.FiniteElement, True: ufl.VectorElement}
        elements = [kinds[vector]("Lagrange", mesh.ufl_cell(), degree) for degree, vector in parts]
        mix = ufl.MixedElement
    else:
        from basix.ufl import element
        from basix.ufl import mixed_element as mix

        shapes = {False: None, True: (mesh.geometry.dim,)}
        elements = [element("P", mesh.basix_cell(), degree, shape=shapes[vector]) for degree, vector in parts]
    return compat.function_space(mesh, mix(elements) if len(parts) > 1 else elements[0])


def field_model(mesh, space):
    """A model, a state of it, and the polynomial that each scalar component of the state equals."""
    parts = SPACES[space]
    model = FieldModel(lagrange_space(mesh, parts))
    function, components = dolfinx.fem.Function(model.V), []
    for index, (degree, vector) in enumerate(parts):
        shifts = len(components) + np.arange(mesh.geometry.dim if vector else 1)
        own = [lambda x, shift=shift, degree=degree: (x[0] - 2 * x[1] + shift) ** degree for shift in shifts]
        part = function.sub(index) if len(parts) > 1 else function
        part.interpolate(lambda x, own=own: np.array([component(x) for component in own]))
        components += own
    return model, model.state(function), components
