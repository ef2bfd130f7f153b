"""A form as plain arithmetic at its quadrature points, which can be traced and needs no compiled kernel.

There, the state and the test function enter through their values and derivatives, which are linear in the
dofs. Those linear maps, the weights and all that holds no unknown come from FFCx, by rules of one point each.
So they are right for any element, geometry and kind of integral that FFCx knows.
"""

import operator
from collections.abc import Callable
from typing import Any

import basix
import dolfinx
import numpy as np
import scipy.special
import ufl
from ufl import classes

from dolfhjb._support.arguments import Array
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.time_data import TimeData

# By the name of a UFL class.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power, "Abs": np.abs},
    **{"Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": scipy.special.erf},
    **{"Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh},
    **{"Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2},
    **{"MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where},
    **{"LT": np.less, "LE": np.less_equal, "GT": np.greater, "GE": np.greater_equal},
    **{"EQ": np.equal, "NE": np.not_equal, "Conj": operator.pos, "Real": operator.pos},
    **{"AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not},
}


class PointwiseIntegral:
    """One integral as a list of scalar operations. Each is a function and the earlier ones that it takes.

    The leaves are named instead: a number, data, a control, a function of time, or an operator. That
    is one on the state ("trial"), on the test function ("test"), or on the trial function of a mass ("rate").
    """

    def __init__(self, integral: ufl.Integral, symbols: Symbols) -> None:
        self._integral = integral
        self._symbols = symbols
        self._v = ufl.TestFunction(symbols.y.function_space)
        self._nodes: dict[tuple[Any, ...], int] = {}
        self._visited: dict[tuple[Any, ...], int] = {}
        self._unknown: dict[Any, bool] = {}
        # Scalar UFL expressions, with their numbers.
        self._operators: dict[Any, int] = {}
        self._data: dict[Any, int] = {ufl.as_ufl(1.0): 0}
        #: The components of the state and of the test function that it holds.
        self.components: dict[str, set[tuple[int, ...]]] = {"trial": set(), "test": set(), "rate": set()}
        self._root = self._scalar(integral.integrand(), (), {}, None)

    def forms(self, selector: Any) -> list[Any]:
        """The form that tabulates the data, and that which tabulates the operators, if there are any.

        The value of the Constant ``selector`` picks one datum or operator. Subdomain q is quadrature point q.
        """
        forms = []
        for parts in filter(None, (self._data, self._operators)):
            terms = []
            for part, number in parts.items():
                is_chosen = ufl.eq(selector, number)
                if parts is self._data:
                    terms.append(ufl.conditional(is_chosen, part, 0))
                else:  # the test function must stay a factor
                    terms.append(ufl.conditional(is_chosen, 1, 0) * part)
            options = {"integrand": sum(terms), "subdomain_data": None}
            integrals = [
                self._integral.reconstruct(subdomain_id=q, metadata=rule, **options)
                for q, rule in enumerate(_single_points(self._integral))
            ]
            forms.append(ufl.Form(integrals))
        return forms

    @property
    def counts(self) -> tuple[int, int]:
        """Of the data and of the operators."""
        return len(self._data), len(self._operators)

    def evaluate(self, tables: list[Array], dofs: Any, controls: Any, clock: Callable[..., Any]) -> Any:
        """The integrals on each element, from its dofs and controls, which may be traced arrays.

        ``tables`` hold what ``forms`` give, with the shape (selection, elements, points, outputs).
        """
        weights = tables[0][0, :, :, 0]
        tests = self.leaves("test")
        leaves: dict[str, Callable[[Any], Any]] = {
            "number": float,
            "data": lambda i: tables[0][i, :, :, 0] / weights,
            "control": lambda i: controls[:, i, None],
            "time": clock,
            "trial": lambda i: ((tables[1][i] / weights[..., None]) @ dofs[:, :, None])[..., 0],
            # The integrand is linear in them, so each is 1 in turn, along a first axis.
            "test": lambda i: np.equal(tests, i).astype(float)[:, None, None],
        }
        integrals = tables[1][tests] if tests else tables[0][:1]
        factors = np.broadcast_to(self.integrand(leaves), integrals.shape[:3])
        return np.einsum("keq,keqo->eo", factors, integrals)

    def integrand(self, leaves: dict[str, Callable[[Any], Any]]) -> Any:
        """Its value, given a function for each kind of leaf, from the leaf's argument to its value."""
        values: list[Any] = []
        for function, *arguments in self._nodes:
            if function in leaves:
                values.append(leaves[function](*arguments))
            else:
                values.append(function(*(values[i] for i in arguments)))
        return values[self._root]

    def leaves(self, kind: str) -> list[Any]:
        """The arguments of its leaves of this kind."""
        return [node[1] for node in self._nodes if node[0] == kind]

    def _node(self, *node: Any) -> int:
        return self._nodes.setdefault(node, len(self._nodes))

    def _scalar(self, expression: Any, component: tuple[int, ...], indices: dict[int, int], side: Any) -> int:
        """The node of one component, with values for the free indices, on one side of a facet."""
        key = (expression, component, side, *(indices[i] for i in expression.ufl_free_indices))
        if key not in self._visited:
            self._visited[key] = self._new_scalar(expression, component, indices, side)
        return self._visited[key]

    def _new_scalar(
        self, expression: Any, component: tuple[int, ...], indices: dict[int, int], side: Any
    ) -> int:
        operands = expression.ufl_operands
        symbols = self._symbols

        def part(operand: Any, component: tuple[int, ...] = component, indices: Any = indices) -> int:
            return self._scalar(operand, component, indices, side)

        def restricted(whole: Any) -> Any:
            scalar = whole[component] if component else whole
            return scalar(side) if side else scalar

        if isinstance(expression, classes.Zero | classes.RealValue):
            return self._node("number", 0.0 if isinstance(expression, classes.Zero) else float(expression))
        is_standalone = not (expression.ufl_free_indices or isinstance(expression, classes.Condition))
        if is_standalone and not self._holds_unknown(expression):
            return self._node("data", self._data.setdefault(restricted(expression), len(self._data)))
        if isinstance(expression, classes.Grad | classes.FormArgument):
            field = expression
            applied = self._v
            while field.ufl_operands:
                field = field.ufl_operands[0]
                applied = classes.Grad(applied)
            number = self._operators.setdefault(restricted(applied), len(self._operators))
            kind = ("test", "rate")[field.number()] if isinstance(field, classes.Argument) else "trial"
            self.components[kind].add(component[: len(field.ufl_shape)])
            return self._node(kind, number)
        if expression is symbols.u:
            return self._node("control", component[0])
        if not operands:
            return self._node("time", expression.at if isinstance(expression, TimeData) else float)
        if isinstance(expression, classes.Restricted):
            return self._scalar(operands[0], component, indices, expression.side())
        if isinstance(expression, classes.Variable):
            return part(operands[0])
        if isinstance(expression, classes.Indexed):
            picked = [
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
            ]
            return part(operands[0], tuple(picked))
        if isinstance(expression, classes.ComponentTensor):
            bound = {i.count(): k for i, k in zip(operands[1], component, strict=True)}
            return part(operands[0], (), indices | bound)
        if isinstance(expression, classes.ListTensor):
            return part(operands[component[0]], component[1:])
        if isinstance(expression, classes.IndexSum):
            index = expression.index().count()
            terms = [
                part(operands[0], component, indices | {index: k}) for k in range(expression.dimension())
            ]
            return self._node(_total, *terms)
        nodes = [part(operand, component if operand.ufl_shape else ()) for operand in operands]
        return self._node(_FUNCTIONS[expression._ufl_class_.__name__], *nodes)

    def _holds_unknown(self, expression: Any) -> bool:
        if expression not in self._unknown:
            symbols = self._symbols
            self._unknown[expression] = (
                isinstance(expression, classes.Argument | TimeData)
                or any(expression is symbol for symbol in (symbols.y, symbols.u, symbols.t))
                or any(map(self._holds_unknown, expression.ufl_operands))
            )
        return self._unknown[expression]


def _total(*terms: Any) -> Any:
    return sum(terms[1:], terms[0])


def entity_cell(integral: ufl.Integral) -> Any:
    """The reference cell of the entities that an integral runs over. None if they are points."""
    kind = integral.integral_type()
    mesh = integral.ufl_domain().ufl_cargo()
    cell = getattr(basix.CellType, dolfinx.cpp.mesh.to_string(mesh.topology.cell_type))
    if kind == "cell":
        return cell
    if kind == "vertex" or cell == basix.CellType.interval:
        return None
    corners = len(basix.topology(cell)[-2][0])
    return getattr(basix.CellType, {2: "interval", 3: "triangle", 4: "quadrilateral"}[corners])


def custom_rule(points: Array, weights: Array) -> dict[str, Any]:
    """The metadata of an integral that is taken by this quadrature rule on the reference cell."""
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def _single_points(integral: ufl.Integral) -> list[dict[str, Any]]:
    """The integral's quadrature rule, as the metadata of a rule for each of its points."""
    rule = integral.metadata()
    cell = entity_cell(integral)
    if cell is None:
        return [rule]
    scheme = rule.get("quadrature_rule", "default")
    if scheme == "custom":
        points = np.asarray(rule["quadrature_points"])
        weights = np.asarray(rule["quadrature_weights"])
    elif scheme == "vertex":
        points = basix.geometry(cell)
        weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    else:
        options = {} if scheme == "default" else {"rule": basix.quadrature.string_to_type(scheme)}
        points, weights = basix.make_quadrature(cell, rule["quadrature_degree"], **options)
    return [custom_rule(points[[q]], weights[[q]]) for q in range(len(weights))]
