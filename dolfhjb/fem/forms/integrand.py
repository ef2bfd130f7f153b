"""One piece of a UFL form, with its derivatives by the state and the control, on each of its elements."""

import copy
import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms import expand_derivatives

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, SerialComm
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.forms.assembler import Assembler, ElementLoop, is_selection
from dolfhjb.fem.forms.components import entries_in
from dolfhjb.fem.forms.entities import entities_of, gather_matrix
from dolfhjb.fem.forms.kernels import ElementTables, Kernel
from dolfhjb.fem.forms.pointwise import PointwiseIntegral
from dolfhjb.fem.forms.symbols import Symbol, Symbols
from dolfhjb.fem.forms.terms import Piece, degree_of, with_products
from dolfhjb.fem.forms.time_data import clock, time_data_of
from dolfhjb.fem.objects import Function, Mesh


class FormIntegrand:
    """The ``Integrand`` of a piece of a form, evaluated by kernels that FFCx compiles. Collective to make.

    An element's inputs are its dofs and then the controls, each only if the piece reads them. Its outputs
    are the integrals against its test functions, or the one integral of a functional.

    The kernels are named by what they differentiate by: "" is the value, "y" and "u" are its first
    derivatives, and "wy", "yy", "yu" and "uu" are those of the sum of the outputs times some weights.

    Parameters
    ----------
    order : DofOrder
        The free dofs of the model's space.
    symbols : Symbols
        The state, the control and the time that the form is written in.
    piece : Piece
        The form, and the part of the mesh that it is integrated over.
    derivatives : int
        The highest order of the derivatives to compile: 0, 1 or 2.
    """

    def __init__(self, order: DofOrder, symbols: Symbols, piece: Piece, derivatives: int) -> None:
        form = piece.form
        mesh = order.space.mesh
        entities = entities_of(mesh, piece.kind, piece.tag, piece.markers)
        count, sides = entities.cells.shape
        gather = gather_matrix(order.space, entities.cells)
        dofs = sides * order.space.element.space_dimension
        self._dofs = dofs if symbols.y in form.coefficients() else 0
        takes_controls = symbols.u in form.constants() or not self._dofs
        self._controls = symbols.u.ufl_shape[0] if takes_controls else 0
        self.inputs = self._dofs + self._controls
        self.outputs = dofs if form.arguments() else 1
        self._is_functional = not form.arguments()
        self._no_weights = np.zeros((0, 0, self.outputs))
        self._time_data = time_data_of(form)
        self.is_autonomous = not (self._time_data or symbols.t in form.constants())
        self.degree = degree_of(form, symbols)
        self.entries_in = cache(partial(entries_in, form, symbols, order))

        functions = [function for function in form.coefficients() if function != symbols.y]
        fixed = [(gather @ order.lift.x.array).reshape(count, dofs)[:, : self._dofs]]
        fixed += [_packed(function, mesh, entities.cells) for function in functions]
        corners = mesh.geometry.x[compat.cell_points(mesh)[entities.cells]]
        coordinates = corners.reshape(count, np.prod(corners.shape[1:]))
        self._tables = ElementTables(np.hstack(fixed), coordinates, entities.places, entities.permutations)
        # Facets of one cell differ by their place in it.
        self.centres = np.hstack([corners.mean(axis=(1, 2)), entities.places[:, :1]])
        self.trial, self.test = self._matrices(gather @ order.to_local(), count, symbols.u.ufl_shape[0])
        self._compile(order, symbols, form, dict(zip(functions, fixed[1:], strict=True)), derivatives)

    def value(self, x: Array, t: Array) -> Array:
        return self._run("", x, t)

    def first(self, x: Array, t: Array) -> Array:
        if not self._controls and "y" in self._kernels:
            return self._run("y", x, t)
        first = np.zeros((*x.shape[:2], self.outputs, self.inputs))
        if "y" in self._kernels:
            first[..., : self._dofs] = self._run("y", x, t)
        for i in self._controls_in("u"):
            first[..., self._dofs + i] = self._run("u", x, t, along=(i,))
        return first

    def pullback(self, x: Array, t: Array, weights: Array) -> Array:
        if self._is_functional:
            return weights * self.first(x, t)[:, :, 0]
        if "wy" in self._kernels:
            by_state = self._run("wy", x, t, weights)
        else:
            by_state = np.zeros((*x.shape[:2], self._dofs))
        if not self._controls:
            return by_state
        by_controls = np.zeros((*x.shape[:2], self._controls))
        for i in self._controls_in("u"):
            by_controls[..., i] = np.einsum("neo,neo->ne", weights, self._run("u", x, t, along=(i,)))
        return np.concatenate([by_state, by_controls], axis=2)

    def assembler(self, trial: Any, test: Any) -> Assembler | None:
        """For the sum with these matrices, if each of their rows picks one entry or none."""
        if not (is_selection(trial) and is_selection(test)):
            return None
        slope_name = "y" if self._is_functional else "wy"
        slope = None if self._controls else self._kernels.get(slope_name)
        loop = ElementLoop(self._tables, self._dofs, self._constants, self._time_data)
        return Assembler(loop, self._kernels[""], slope, trial, test, self._is_functional)

    def second(self, x: Array, t: Array, weights: Array) -> Array:
        second = np.zeros((*x.shape[:2], self.inputs, self.inputs))
        dofs = self._dofs
        if "yy" in self._kernels:
            second[..., :dofs, :dofs] = self._run("yy", x, t, weights)
        for i in self._controls_in("yu"):
            second[..., :dofs, dofs + i] = second[..., dofs + i, :dofs] = self._run("yu", x, t, weights, (i,))
        for i, j in itertools.combinations_with_replacement(range(self._controls), 2):
            if "uu" in self._kernels:
                entry = self._run("uu", x, t, weights, (i, j))
                second[..., dofs + i, dofs + j] = second[..., dofs + j, dofs + i] = entry
        return second * weights[..., None] if self._is_functional else second

    def traced(self, x: Any, clock: Callable[..., Any]) -> Any:
        dofs = x[:, : self._dofs] + self.boundary_values
        total = 0.0
        for integral, tables in self.at_points():
            total = total + integral.evaluate(tables, dofs, x[:, self._dofs :], clock)
        return total

    def at_points(self) -> list[tuple[PointwiseIntegral, list[Array]]]:
        """Each integral as arithmetic at its quadrature points, with the tables that it reads there."""
        return [
            (integral, [self._selections(*pair) for pair in zip(kernels, integral.counts, strict=False)])
            for integral, kernels in self._pointwise()
        ]

    @property
    def boundary_values(self) -> Array:
        """For each element, what the fixed boundary values add to the dofs among its inputs."""
        return self._tables.fixed[:, : self._dofs]

    def _selections(self, kernel: Kernel, count: int) -> Array:
        """What a kernel of ``pointwise`` gives, of shape (count, elements, points, outputs)."""
        x = np.zeros((1, len(self._tables.fixed), self.inputs))
        times = np.zeros((1, 1 + len(self._time_data)))
        arguments = (self._tables, self._dofs, x, self._no_weights, times)
        tables = [kernel(*arguments, np.append(self._constants, i))[:, 0] for i in range(count)]
        return np.swapaxes(tables, 1, 2)

    def take(self, elements: Array) -> "FormIntegrand":
        return self._with_tables([table[elements] for table in self._tables])

    def gathered(self, comm: Comm) -> "FormIntegrand":
        return self._with_tables([np.vstack(comm.allgather(table)) for table in self._tables])

    def _controls_in(self, kernel: str) -> range:
        """The controls to run a kernel for. There are none if its form is zero."""
        return range(self._controls if kernel in self._kernels else 0)

    def _with_tables(self, tables: list[Array]) -> "FormIntegrand":
        other = copy.copy(self)
        other._tables = ElementTables(*map(np.ascontiguousarray, tables))
        return other

    def _run(
        self, name: str, x: Array, t: Array, weights: Array | None = None, along: tuple[int, ...] = ()
    ) -> Array:
        """``along`` are the controls to differentiate by."""
        constants = self._constants.copy() if along else self._constants
        for direction, control in enumerate(along):
            constants[direction * self._controls + control] = 1.0
        weights = self._no_weights if weights is None else np.ascontiguousarray(weights)
        x = np.ascontiguousarray(x)
        times = clock(t, self._time_data)
        return self._kernels[name](self._tables, self._dofs, x, weights, times, constants)[0]

    def _matrices(self, gather: Any, count: int, controls: int) -> tuple[Any, Any]:
        """What takes a state and its control to the inputs, and what takes a test vector to the outputs."""
        stacked = scipy.sparse.block_diag([gather, scipy.sparse.identity(controls)], "csr")
        dof_rows = np.arange(count * self._dofs).reshape(count, self._dofs)
        control_rows = np.tile(gather.shape[0] + np.arange(self._controls), (count, 1))
        trial = stacked[np.hstack([dof_rows, control_rows]).ravel()]
        test = scipy.sparse.csr_matrix(np.ones((count, 1))) if self._is_functional else gather
        return trial, test

    def _compile(
        self, order: DofOrder, symbols: Symbols, form: ufl.Form, functions: dict[Any, Array], derivatives: int
    ) -> None:
        mesh = order.space.mesh
        costate = dolfinx.fem.Function(order.space)
        directions = [dolfinx.fem.Constant(mesh, np.zeros(symbols.u.ufl_shape)) for _ in range(2)]
        steps = [dolfinx.fem.Constant(mesh, np.float64(0.0)) for _ in range(2)]
        others = steps + [constant for constant in form.constants() if not isinstance(constant, Symbol)]
        values = [np.zeros(2 * self._controls), *(np.ravel(constant.value) for constant in others)]
        self._constants = np.concatenate(values)
        # A kernel reads all its numbers from one array. These are its parts, each with its width.
        layout = [
            (symbols.y, self._dofs),
            (symbols.u, self._controls),
            (costate, self.outputs),
            (None, self._dofs),
        ]
        layout += [(function, table.shape[1]) for function, table in functions.items()]
        layout += [(symbol, 1) for symbol in (symbols.t, *self._time_data)]
        layout += [(direction, self._controls) for direction in directions]
        layout += [(constant, len(value)) for constant, value in zip(others, values[1:], strict=True)]
        ends = itertools.accumulate(width for _, width in layout)
        slots = {symbol: range(end - width, end) for (symbol, width), end in zip(layout, ends, strict=True)}

        selector = dolfinx.fem.Constant(mesh, np.float64(0.0))
        end = sum(width for _, width in layout)
        slots[selector] = range(end, end + 1)

        @cache
        def pointwise() -> list[tuple[PointwiseIntegral, list[Kernel]]]:
            """Compiled when it is first needed, by each rank alone."""
            shapes = [(1,), (sides * order.space.element.space_dimension,)]
            integrals = [PointwiseIntegral(integral, symbols) for integral in _by_rule(form)]
            compiled = []
            for integral in integrals:
                parts = zip(integral.forms(selector), shapes, strict=False)
                kernels = [Kernel(SerialComm(), part, slots, shape) for part, shape in parts]
                compiled.append((integral, kernels))
            return compiled

        sides = self._tables.places.shape[1]
        self._pointwise = pointwise

        def by_state(form: ufl.Form) -> Any:
            return expand_derivatives(ufl.derivative(form, symbols.y)) if self._dofs else ufl.Form([])

        def by_control(form: ufl.Form, which: int) -> Any:
            """UFL differentiates by variables, not by constants, so u moves along a line."""
            if symbols.u not in form.constants():
                return ufl.Form([])
            step = ufl.variable(steps[which])
            moved = ufl.replace(form, {symbols.u: symbols.u + step * directions[which]})
            return expand_derivatives(ufl.diff(moved, step))

        k = self._dofs
        n = self.outputs
        forms: dict[str, tuple[Any, tuple[int, ...]]] = {"": (form, (n,))}
        if derivatives:
            forms |= {"y": (by_state(form), (n, k)), "u": (by_control(form, 0), (n,))}
        if derivatives == 2:
            scalar = form if self._is_functional else ufl.replace(form, {form.arguments()[0]: costate})
            slope = by_state(scalar)
            forms["wy"] = (ufl.Form([]) if self._is_functional else slope, (k,))
            forms["yy"] = (slope if slope.empty() else by_state(slope), (k, k))
            forms["yu"] = (by_control(slope, 0), (k,))
            forms["uu"] = (by_control(by_control(scalar, 0), 1), ())
        is_polynomial = derivatives == 2 and not self._is_functional and self.degree == 2
        self._kernels = {
            name: Kernel(mesh.comm, with_products(part), slots, shape, is_polynomial)
            for name, (part, shape) in forms.items()
            if not part.empty()
        }


def _by_rule(form: ufl.Form) -> list[Any]:
    """One integral for each quadrature rule."""
    sums: dict[str, Any] = {}
    for integral in form.integrals():
        rule = repr(integral.metadata())
        earlier = sums.get(rule)
        if earlier:
            integral = integral.reconstruct(integrand=earlier.integrand() + integral.integrand())
        sums[rule] = integral
    return list(sums.values())


def _packed(function: Function, mesh: Mesh, cells: Array) -> Array:
    space = function.function_space
    if space.mesh.ufl_domain() != mesh.ufl_domain():
        raise InputError("A form holds a Function on another mesh. Interpolate it to the model's mesh first.")
    function.x.scatter_forward()
    values = gather_matrix(space, cells) @ function.x.array
    return values.reshape(len(cells), cells.shape[1] * space.element.space_dimension)
