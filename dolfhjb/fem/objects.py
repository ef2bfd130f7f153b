"""The dolfinx classes that models make or recognise."""

from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh

__all__ = ["Function", "FunctionSpace", "Mesh"]
