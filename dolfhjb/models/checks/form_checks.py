"""Refuse forms that do not describe an evolution equation."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from ufl.algorithms.analysis import extract_type

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors, warn_once
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.symbols import Symbol, Symbols
from dolfhjb.fem.forms.time_data import TimeData
from dolfhjb.fem.objects import Mesh

# Relative differences below these are rounding: between the ranks, from symmetry, and from a multiple.
_SAME_ON_RANKS = 1e-12
_SYMMETRIC = 1e-10
_MULTIPLE = 1e-9
# The scaled mass is singular unless so many iterations of CG reach this residual, with a solution below this.
_MOST_ITERATIONS = 3000
_RESIDUAL = 1e-4
_LARGEST_SOLUTION = 1e11


def require_form(name: str, form: Any) -> None:
    if not isinstance(form, ufl.Form):
        found = "an expression" if isinstance(form, ufl.classes.Expr) else f"{form!r:.60}"
        raise InputError(f"{name} must return a UFL form, but gave {found}. Is a factor ufl.dx missing?")


def check_form(name: str, form: Any, arguments: tuple[Any, ...], mesh: Mesh) -> None:
    """Refuse anything but a form on this mesh that holds exactly these test and trial functions."""
    require_form(name, form)
    if form.arguments() != arguments:
        wanted = ("no test or trial function", "the test function v, and no trial function", "both y and v")
        raise InputError(f"{name} must return a form that holds {wanted[len(arguments)]}.")
    if any(integral.ufl_domain() != mesh.ufl_domain() for integral in form.integrals()):
        raise InputError(
            f"{name} integrates over another mesh than that of V. For submeshes, make V a "
            "ufl.MixedFunctionSpace and pass entity_maps."
        )


def check_symbols(name: str, form: ufl.Form, symbols: Symbols) -> None:
    """Refuse the symbols that would get no value in ``form``."""
    held = [one for one in extract_type(form, ufl.classes.Terminal) if isinstance(one, Symbol)]
    others = sorted({one.role for one in held if one is not symbols.y})
    if len(form.arguments()) == 2 and others:
        raise InputError(
            f"{name} holds {' and '.join(others)}, but may depend only on the state, as mass(self, y, v, "
            "state). For c(t) y_t, leave c out of mass and write dynamics with v / c in place of v."
        )
    if any(one not in symbols and one.role != "of_time(f)" for one in held):
        raise InputError(
            f"{name} holds a part from y.sub() or y.split(), or the y, u or t of another call, which would "
            "not follow this model. Use the method's own arguments, and ufl.split(y) for the parts of y."
        )


def check_time_data(comm: Comm, data: list[TimeData]) -> None:
    """Refuse a function of time that fails at t = 0, or differs between the ranks. Collective.

    Assembly reads it between its MPI calls, where an error would reach one rank alone.
    """
    for part in data:
        with shared_errors(comm):
            (value,) = part.values(np.zeros(1))
        if not np.allclose(comm.allgather(value), comm.bcast(value), rtol=_SAME_ON_RANKS, atol=0):
            raise InputError(f"{part.label} differs between the ranks. Give every rank the same data.")


def check_mass(mass: scipy.sparse.csr_matrix) -> bool:
    """Whether the mass is symmetric and positive definite. A negative or a singular one is refused.

    One that is not symmetric, or has a zero on its diagonal, is left for a descriptor system to judge.
    """
    diagonal = mass.diagonal()
    if not np.isfinite(mass.data).all() or (diagonal < 0).any():
        raise InputError(
            "mass must be positive, as ufl.inner(y, v) * ufl.dx is, but has negative or non-finite entries. "
            "Check its sign and its coefficients."
        )
    if not diagonal.all() or abs(mass - mass.T).max() > _SYMMETRIC * diagonal.max():
        return False
    scale = scipy.sparse.diags(diagonal**-0.5)
    scaled = scale @ mass @ scale
    load = np.random.default_rng(0).standard_normal(len(diagonal))
    with np.errstate(all="ignore"):
        solution, _ = scipy.sparse.linalg.cg(scaled, load, atol=0.0, maxiter=_MOST_ITERATIONS)
    is_solved = np.linalg.norm(scaled @ solution - load) < _RESIDUAL * np.linalg.norm(load)
    if not (is_solved and abs(solution).max() < _LARGEST_SOLUTION):
        raise InputError(
            "The mass matrix is singular: some combination of the unknowns has no mass, though each has "
            "some. Take that combination as an unknown of its own, and leave it out of mass."
        )
    return True


def check_default_mass(
    name: str,
    order: DofOrder,
    jacobian: scipy.sparse.spmatrix,
    linear: scipy.sparse.spmatrix,
    mass: scipy.sparse.csr_matrix,
) -> None:
    """Refuse the default mass for a pressure, and warn of it for a potential or a flux.

    That mass gives a time derivative to every field, also to one that is meant to have none.
    ``jacobian`` holds the sizes of all couplings, and ``linear`` the transposed matrix of the linear terms.
    """
    parts = np.unique(order.fields)
    members: Array = order.fields == parts[:, None]
    coupled = members @ (abs(jacobian) @ members.T.astype(float)) > 0
    sizes = order.field_sizes[parts]
    cure = "Define mass(self, y, v), with the unknowns that have a time derivative."
    # A pressure is absent from its own equation, and coupled both ways to a larger field that is not.
    for part in np.flatnonzero(~coupled.diagonal()):
        if (coupled[part] & coupled[:, part] & coupled.diagonal() & (sizes > sizes[part])).any():
            raise InputError(f"Part {part} of the mixed space acts as a pressure, which has no mass. {cure}")
    linear = scipy.sparse.csr_matrix(linear)[: order.size].T.tocsr()
    numbers = order.components if len(parts) == 1 else order.fields
    entries = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]

    def factor(rows: Array, columns: Array) -> float:
        """The block's factor on the mass, or NaN if it is no multiple, as where it holds a derivative."""
        block = linear[rows][:, columns]
        own = mass[rows][:, rows]
        if block.shape != own.shape:
            return np.nan if block.count_nonzero() else 0.0
        ratio = block.diagonal().sum() / own.diagonal().sum()
        return ratio if abs(block - ratio * own).max() <= _MULTIPLE * abs(block).max() else np.nan

    # A potential or a flux equals derivatives of another field, whose equation holds its own derivatives.
    for number, own in enumerate(entries):
        others = [other for other in entries if other is not own and np.isclose(abs(factor(own, own)), 1.0)]
        if len(own) > 1 and any(
            np.isnan(factor(own, other)) and np.isnan(factor(other, own)) for other in others
        ):
            fault = f"{name} gives part {number} of y a time derivative, but seems to define it."
            warn_once(order.comm, f"{fault} {cure}")
