"""The spectral fractional Laplacian: a power of the discrete Laplacian under its own boundary conditions."""

from typing import Any

import numpy as np
import ufl
from scipy import sparse

from dolfhjb._support.arguments import Array, fractional_order
from dolfhjb._support.parallel import lasting
from dolfhjb.errors import DolfhjbError, InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_order import DofOrder, require_double_precision
from dolfhjb.fem.dof_points import fields, has_points
from dolfhjb.fem.sparse.communicator import petsc_comm
from dolfhjb.fractional.shifted_solves import PETSc, ShiftedSolves, partial_fractions, spaced_shifts

_TOLERANCE = 3e-7
_SHIFT_RATIOS = (3.2, 2.7, 2.2, 1.8)  # tried in turn
_TAILS = np.array([6.0, 60.0, 1e9])  # further shifts lie so many times beyond either end
_MASS_CONDITION = 30.0  # bounds the diagonal of a mass matrix over the matrix, up to high orders
_FACTORED_IN_3D = 20_000  # unknowns, beyond which so many factors would not fit
_INVERSE_ITERATIONS = 6


def spectral_stiffness(V: Any, s: float, bcs: Any = ()) -> PETSc.Mat:
    r"""The stiffness matrix of the spectral fractional Laplacian. Collective; the caller destroys it.

    .. math:: A = M (M^{-1} L)^s

    L is the stiffness of the Laplacian and M the mass matrix, on the dofs that ``bcs`` leave free. Every
    eigenvalue is right to 1e-6, and under Neumann conditions the constants are in the kernel.

    Parameters
    ----------
    V : dolfinx.fem.FunctionSpace
        Of continuous Lagrange elements, of any order and on any cells.
    s : float
        The power, in (0, 1).
    bcs : list of dolfinx.fem.DirichletBC
        Their rows and columns are zero, with 1 on the diagonal. The rest of the boundary is insulated.

    Returns
    -------
    PETSc.Mat
        A symmetric shell with products, and the size and row ownership of a dolfinx matrix on ``V``.
    """
    s = fractional_order("s", s)
    if bcs is None:
        bcs = []
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    if not hasattr(V, "dofmap") or len(V.component()):
        raise InputError(f"V must be a whole dolfinx function space, but is {V!r:.80}.")
    if not all(hasattr(part, "dof_indices") and compat.constrains(part, V) for part in conditions):
        raise InputError("bcs must be a list of dolfinx.fem.dirichletbc on V or on its subspaces.")
    require_double_precision(V.mesh)
    order = DofOrder(V, np.concatenate([np.zeros(0, int), *(part.dof_indices()[0] for part in conditions)]))
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    context = _Shell(SpectralPower(order, s), order.dofs)
    sizes = ((owned, order.total),) * 2
    matrix = PETSc.Mat().createPython(sizes, context, comm=petsc_comm(order.comm)).setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


class SpectralPower:
    """M r(M^-1 L) M^-1 L on states, where r is a sum of partial fractions for x^(s - 1). Collective."""

    def __init__(self, order: DofOrder, s: float) -> None:
        space = order.space
        self._comm = lasting(order.comm)
        is_lagrange = [
            has_points(one) and len(one.dofmap.dof_layout.entity_dofs(0, 0)) == 1 for one, _ in fields(space)
        ]
        if not all(is_lagrange):
            raise InputError("The spectral operator needs continuous Lagrange elements, and V has others.")
        self.mass, self.laplacian = mass_and_laplacian(order)
        self._iterate = space.mesh.topology.dim == 3 and order.size > _FACTORED_IN_3D
        highest = _MASS_CONDITION * (abs(self.laplacian) @ np.ones(order.size) / self.mass.diagonal()).max()
        lowest = min(self._least_eigenvalue(np.ptp(order.points, axis=0).max(), highest) / 2, highest / 10)
        for ratio in _SHIFT_RATIOS:
            candidates = np.concatenate(
                [lowest / _TAILS[:2], spaced_shifts(lowest, highest, ratio), highest * _TAILS]
            )
            shifts, weights, error = partial_fractions(
                lambda x: x ** (s - 1), lowest, highest, np.append(candidates, lowest / 3e3)
            )
            if error <= _TOLERANCE:
                break
        else:
            raise DolfhjbError(
                f"The mesh's eigenvalues span {highest / lowest:.0e}, which is too much. Grade it less."
            )
        shifts, weights = self._comm.bcast((shifts, weights))
        self._solves = ShiftedSolves(self._comm, self.laplacian, self.mass, shifts, weights, self._iterate)

    def product(self, state: Array) -> Array:
        return self.mass @ self._solves.apply(self._comm, self.laplacian @ state)

    def _least_eigenvalue(self, width: float, highest: float) -> float:
        """The least positive eigenvalue, by inverse iteration in the energy, which ignores constants."""
        shift = 1e-3 / width**2 if width else highest
        solves = ShiftedSolves(
            self._comm, self.laplacian, self.mass, np.array([shift]), np.ones(1), self._iterate
        )
        x = np.random.default_rng(0).standard_normal(self.mass.shape[0])
        for _ in range(_INVERSE_ITERATIONS):
            before = solves.apply(self._comm, self.laplacian @ x)
            before /= np.sqrt(before @ (self.laplacian @ before))
            x = solves.apply(self._comm, self.mass @ before)
        estimate = abs(x @ (self.laplacian @ x)) ** -0.5 - shift
        return estimate if estimate > 3 * shift else 1e-4 * shift  # parts may be joined by a thin neck


def mass_and_laplacian(order: DofOrder) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    y, v = ufl.TrialFunction(order.space), ufl.TestFunction(order.space)
    mass = order.assemble(ufl.inner(y, v) * ufl.dx)
    laplacian = order.assemble(ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx)
    return mass, laplacian


class _Shell:
    def __init__(self, power: SpectralPower, dofs: Array) -> None:
        self._power, self._dofs = power, dofs

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        replicated = np.concatenate(matrix.comm.tompi4py().allgather(np.array(vector.array_r)))
        replicated[self._dofs] = self._power.product(replicated[self._dofs])
        result.array_w[:] = replicated[slice(*vector.getOwnershipRange())]

    multTranspose = multHermitian = mult
