"""Every difference between dolfinx 0.5, 0.9, 0.10 and 0.11 that we meet."""

import inspect
import math
from typing import Any

import dolfinx
import ffcx
import numpy as np
import ufl

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm
from dolfhjb.errors import InputError
from dolfhjb.fem import VERSION
from dolfhjb.fem.simplex_rules import SIMPLICES
from dolfhjb.fem.topology import SHAPES


def function_space(mesh: Any, element: Any) -> Any:
    build = getattr(dolfinx.fem, "functionspace", None) or dolfinx.fem.FunctionSpace
    return build(mesh, element)


def geometry_degree(shape: str, nodes: int) -> int | None:
    """Of the Lagrange cell with so many nodes, if there is one."""
    dimension = SHAPES[shape][0]
    counts = [math.comb(k + dimension, k) if shape in SIMPLICES else (k + 1) ** dimension for k in range(11)]
    return counts.index(nodes) if nodes in counts else None


def node_order(shape: str, nodes: int, ordering: str) -> Array:
    """The columns that put the nodes of a cell from "gmsh" or "vtk" in the order of dolfinx."""
    try:
        return np.array(
            getattr(dolfinx.cpp.io, f"perm_{ordering}")(dolfinx.cpp.mesh.to_type(shape), nodes), int
        )
    except RuntimeError as error:
        raise InputError(
            f"dolfinx cannot read a {shape} of {nodes} nodes ({error}). Leave keep_cells out."
        ) from None


def equispaced_element(shape: Any, degree: int, components: int = 0, discontinuous: bool = False) -> Any:
    """Lagrange's, with the nodes that gmsh and VTK have.

    Those of dolfinx lie elsewhere from the third order on.
    """
    if hasattr(ufl, "VectorElement"):
        cell = ufl.Cell(shape, geometric_dimension=components or None) if isinstance(shape, str) else shape
        scalar = ufl.FiniteElement(
            "DG" if discontinuous else "Lagrange", cell, degree, variant="equispaced" if degree > 2 else None
        )
        return ufl.VectorElement(scalar, dim=components) if components else scalar
    import basix.ufl

    name = shape if isinstance(shape, str) else shape.cellname
    options = {"lagrange_variant": basix.LagrangeVariant.equispaced} if degree > 2 else {}
    options |= {"shape": (components,)} if components else {}
    return basix.ufl.element(
        "DG" if discontinuous else "Lagrange", name() if callable(name) else name, degree, **options
    )


def create_mesh(comm: Comm, cells: Array, points: Array, shape: str | None = None) -> Any:
    """By default of straight simplices. Ranks other than 0 pass arrays with no rows."""
    shape = shape or SIMPLICES[cells.shape[1] - 2]
    element = equispaced_element(shape, geometry_degree(shape, cells.shape[1]) or 1, points.shape[1])
    cells, points = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(points, np.float64)
    parameters = inspect.signature(dolfinx.mesh.create_mesh).parameters
    options = {}
    # Integrals over interior facets need ghost cells, which only 0.5 gives unasked.
    if comm.size > 1 and hasattr(dolfinx.fem, "functionspace"):
        cells_per_facet = [2] if VERSION >= (0, 11) else []
        ghosts = dolfinx.mesh.GhostMode.shared_facet
        # ParMETIS, the default where it is installed, fails on one rank if no cell has a neighbour.
        has_both = all(hasattr(dolfinx.graph, f"partitioner_{name}") for name in ("parmetis", "scotch"))
        method = [dolfinx.graph.partitioner_scotch()] if has_both else []
        options["partitioner"] = dolfinx.mesh.create_cell_partitioner(*method, ghosts, *cells_per_facet)
    if list(parameters)[2] == "x":
        return dolfinx.mesh.create_mesh(comm, cells, points, ufl.Mesh(element), **options)
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, **options)


def cell_dofs(space: Any) -> Array:
    """Local dof blocks of each local cell, ghosts last."""
    return _table(space.dofmap.list, space.dofmap.dof_layout.num_dofs)


def cell_points(mesh: Any) -> Array:
    """Rows of ``mesh.geometry.x`` for each local cell, ghosts last."""
    geometry = mesh.geometry
    if hasattr(geometry, "cmaps"):
        return np.asarray(geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap)
    return _table(geometry.dofmap, geometry.cmap.create_dof_layout().num_dofs)


def _table(links: Any, width: int) -> Array:
    """``width`` serves where there are no cells. A view of a vector field has more entries than it says."""
    if not hasattr(links, "offsets"):
        return np.asarray(links)
    return np.asarray(links.array).reshape(-1, links.offsets[1] if links.num_nodes else width)


def add_ghosts_to_owners(function: Any) -> None:
    mode = getattr(dolfinx.la, "InsertMode", None) or dolfinx.la.ScatterMode
    function.x.scatter_reverse(mode.add)


def set_boundary_values(function: Any, conditions: list[Any]) -> None:
    for condition in conditions:
        if hasattr(condition, "set"):
            condition.set(function.x.array)
        else:
            dolfinx.fem.set_bc(function.x.array, [condition])
    function.x.scatter_forward()


def constrains(condition: Any, space: Any) -> bool:
    """Whether a boundary condition, or a Function, is on ``space`` or on a part of it."""
    outer, inner = (getattr(part, "_cpp_object", part) for part in (space, condition.function_space))
    return bool(outer.contains(inner))


def interpolation_points(space: Any) -> Array:
    points = space.element.interpolation_points
    return np.array(points() if callable(points) else points)


def dof_transformation(space: Any, orientation: int) -> Array:
    """The matrix that takes an unmixed element's basis to that of a cell with this permutation info."""
    element, block = space.element, space.dofmap.bs
    size = element.space_dimension // block
    matrix = np.eye(size)
    if element.needs_dof_transformations and hasattr(element, "T_apply"):
        element.T_apply(matrix.ravel(), np.array([orientation], np.uint32), size)
    elif element.needs_dof_transformations:
        element.apply_dof_transformation(matrix.ravel(), int(orientation), size)
    return np.kron(matrix, np.eye(block))


def kernels_of(compiled: Any, module: Any, kind: str, count: int) -> tuple[list[Any], list[int]]:
    """The first functions of a ufcx form of one kind of integral, and the coefficients that they read."""
    is_list = hasattr(compiled, "form_integrals")
    integrals = compiled.form_integrals if is_list else compiled.integrals(getattr(module.lib, kind))
    name = "original_coefficient_position"
    positions = getattr(compiled, name if hasattr(compiled, name) else name + "s")
    functions = [integrals[i].tabulate_tensor_float64 for i in range(count)]
    return functions, [positions[i] for i in range(compiled.num_coefficients)]


def compiler_options(jit_options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """All the options of FFCx and of the JIT, with those from the user's configuration files."""
    name = "get_options" if hasattr(ffcx, "get_options") else "get_parameters"
    return getattr(ffcx, name)(), getattr(dolfinx.jit, name)(jit_options)


def name_geometry_variant(form: Any) -> None:
    """FFCx 0.5 does so on the rank that compiles, which changes the signature of every later form there."""
    for domain in form.ufl_domains() if hasattr(ufl, "VectorElement") else ():
        scalar = domain.ufl_coordinate_element().sub_elements()[0]
        if scalar.variant() is None:
            named = ufl.FiniteElement(scalar.family(), scalar.cell(), scalar.degree(), variant="equispaced")
            domain._ufl_coordinate_element = ufl.VectorElement(named)


def allow_cancelled_terms() -> None:
    """FFCx 0.5 asks each term of a matrix for its factors, and fails on the plain zero left by a - a."""
    if VERSION < (0, 6):
        from ffcx.codegeneration.C.cnodes import LiteralFloat

        LiteralFloat.args = ()


def real_scalars() -> dict[str, Any]:
    """The option that ``dolfinx.fem.form`` gives FFCx. Its spelling is part of a compiled module's name."""
    is_c_type = compiler_options({})[0]["scalar_type"] == "double"
    return {"scalar_type": "double" if is_c_type else np.float64}


def form(ufl_form: Any, jit_options: dict[str, Any]) -> Any:
    name = "jit_options" if hasattr(ffcx, "get_options") else "jit_params"
    return dolfinx.fem.form(ufl_form, **{name: jit_options})


def vector_space(mesh: Any, family: str, degree: int) -> Any:
    if hasattr(dolfinx.fem, "VectorFunctionSpace"):
        return dolfinx.fem.VectorFunctionSpace(mesh, (family, degree))
    return function_space(mesh, (family, degree, (mesh.geometry.dim,)))


def has_batch_solve(solver: Any) -> bool:
    """A KSP of petsc4py 3.18 takes one right-hand side at a time."""
    return hasattr(solver, "matSolve")


def forget_old_forms() -> None:
    """Python 3.13.0 caches bound single-dispatch methods for ever, and through UFL's they hold every mesh."""
    traversers = [ufl.corealg.dag_traverser.DAGTraverser] if hasattr(ufl.corealg, "dag_traverser") else []
    while traversers:
        traverser = traversers.pop()
        traversers += traverser.__subclasses__()
        getattr(vars(traverser).get("process"), "_method_cache", {}).clear()


def cells_at(mesh: Any, points: Array) -> list[Array]:
    """For each point, the local cells that hold it."""
    geometry = dolfinx.geometry
    tree = (getattr(geometry, "bb_tree", None) or geometry.BoundingBoxTree)(
        mesh, mesh.topology.dim, padding=1e-9 * np.abs(mesh.geometry.x).max(initial=0)
    )
    near = (getattr(geometry, "compute_collisions_points", None) or geometry.compute_collisions)(tree, points)
    found = geometry.compute_colliding_cells(mesh, near, points)
    return [np.array(found.links(i)) for i in range(len(points))]
