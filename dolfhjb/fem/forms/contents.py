"""What the text of a form tells about its dependence on the state and the controls."""

from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from dolfhjb.fem import compat
from dolfhjb.fem.forms.symbols import Symbol, Symbols
from dolfhjb.fem.forms.terms import summands


class Contents(NamedTuple):
    #: "y" and the numbers of the controls, if in a term that may act only at some states or times.
    switched: set[Any]
    #: The names of Functions that seem to stand where y should.
    stand_ins: list[str]


def contents_of(form: ufl.Form, symbols: Symbols, *, has_operator: bool = False) -> Contents:
    """Read off a form what the checks on a model need to know. Collective.

    ``has_operator`` says that a term in y, such as a fractional operator, is added to the form.
    """
    y, u, t = symbols
    degree = 1 if form.arguments() else 2  # that of an affine right-hand side, or of a quadratic cost
    switched: set[Any] = set()
    for term, monomials in summands(form, [y, u], t):
        if any(timed or power > degree for power, timed in monomials):
            switched |= _unknowns_in(term, symbols)
    like_y = [one for one in form.coefficients() if not isinstance(one, Symbol) and _is_like(one, y)]
    stateless = y not in form.coefficients() and not has_operator
    return Contents(switched, [one.name for one in like_y if _stands_in(one, form, symbols, stateless)])


def _unknowns_in(term: Any, symbols: Symbols) -> set[Any]:
    found: set[Any] = {"y"} if symbols.y in extract_coefficients(term) else set()
    for node in unique_pre_traversal(term):
        if any(operand is symbols.u for operand in node.ufl_operands):
            index = node.ufl_operands[1][0] if isinstance(node, classes.Indexed) else None
            if isinstance(index, classes.FixedIndex):
                found.add(int(index))
            else:
                found.update(range(len(symbols.u)))
    return found


def _is_like(function: Any, y: Any) -> bool:
    return function.ufl_element() == y.ufl_element() or compat.constrains(function, y.function_space)


def _stands_in(function: Any, form: ufl.Form, symbols: Symbols, stateless: bool) -> bool:
    """Zero is a fair source, target or coefficient, but nobody means its gradient or its cube for data."""
    y = symbols.y
    is_cost = not form.arguments()
    is_zero = not any(y.function_space.mesh.comm.allgather(function.x.array.any()))
    terms = [pair for pair in summands(form, [y, function], symbols.t) if _holds(pair[0], function)]
    if stateless:  # what a control multiplies is the shape of an actuator
        return is_zero or any(not _unknowns_in(term, symbols) for term, _ in terms)
    apart = [(term, monomials) for term, monomials in terms if not _holds(term, y)]
    if not is_zero or (is_cost and len(apart) < len(terms)):  # the square of y - target, multiplied out
        return False
    return any(
        max(monomials)[0] > 1 or any(_holds(part, function) for part in extract_type(term, classes.Grad))
        for term, monomials in apart
    )


def _holds(expression: Any, function: Any) -> bool:
    return function in extract_coefficients(expression)
