"""Split a UFL form into what can be assembled once, what depends on time alone, and the nonlinear rest."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import compute_form_data, expand_derivatives, extract_elements
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from dolfhjb.fem.forms.entities import tags_by_kind
from dolfhjb.fem.forms.symbols import Symbols
from dolfhjb.fem.forms.time_data import time_data_of

# A monomial's degree in the state and the control, and whether it depends on time.
Monomials = frozenset[tuple[int, bool]]

_NONLINEAR = 3  # the degree that stands for all higher ones, and for what is no polynomial
_PRODUCT_POWERS = range(2, 9)  # the exponents that are multiplied out
_LINEAR_IN_OPERANDS = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
)


class Piece(NamedTuple):
    """A part of a form, written over the whole mesh, and the domain that it belongs to."""

    form: ufl.Form
    kind: str
    tag: Any
    markers: Any
    #: Of degree up to that asked for, with the highest coefficients constant in time.
    simple: bool
    timed: bool


def split_form(form: ufl.Form, symbols: Symbols, degree: int) -> list[Piece]:
    """Sort the terms of a form into pieces, by their domain and by how they depend on the unknowns and time.

    The pieces keep the quadrature rule of the whole form, and so do their derivatives.

    Parameters
    ----------
    form : ufl.Form
        A right-hand side, a cost or a mass.
    symbols : Symbols
        The state, the control and the time that it is written in.
    degree : int
        The highest degree, in the state and the control, of a term that counts as ``simple``. Only terms of
        a lower degree may also depend on time.
    """
    analysis = _Analysis([symbols.y, symbols.u], [symbols.t, *time_data_of(form)])
    integrals = expand_derivatives(form).integrals()
    tags = tags_by_kind(integrals)
    domains = defaultdict(list)
    markers = {}
    for integral in integrals:
        kind = integral.integral_type()
        tag = integral.subdomain_id()
        own = integral.subdomain_data()
        key = (kind, tag, None if tag == "everywhere" else id(own))
        domains[key].append(integral)
        markers[key] = tags.get((integral.ufl_domain(), kind)) if own is None else own
    pieces = []
    for key, integrals in domains.items():
        groups = defaultdict(list)
        for integral in _with_fixed_rule(integrals):
            for term in analysis.terms(integral.integrand()):
                monomials = analysis.monomials(term)
                simple = all(power < degree if timed else power <= degree for power, timed in monomials)
                timed = simple and any(timed for _, timed in monomials)
                groups[simple, timed].append(integral.reconstruct(integrand=term))
        kind, tag, _ = key
        for (simple, timed), parts in groups.items():
            pieces.append(Piece(ufl.Form(parts), kind, tag, markers[key], simple, timed))
    return pieces


def summands(form: ufl.Form, unknowns: list[Any], t: Any) -> list[tuple[Any, Monomials]]:
    """The terms of all integrands, each with its monomials in ``unknowns``."""
    analysis = _Analysis(unknowns, [t, *time_data_of(form)])
    integrands = [integral.integrand() for integral in expand_derivatives(form).integrals()]
    return [(term, analysis.monomials(term)) for part in integrands for term in analysis.terms(part)]


def degree_of(form: ufl.Form, symbols: Symbols) -> float:
    """In the state and the control, if that is at most two. Else infinity."""
    terms = summands(form, [symbols.y, symbols.u], symbols.t)
    highest = max((power for _, monomials in terms for power, _ in monomials), default=0)
    return math.inf if highest == _NONLINEAR else highest


def with_products(form: ufl.Form) -> Any:
    """Small integer powers as products. FFCx would call pow(), which takes most of a kernel's time."""
    return map_integrand_dags(_PowersToProducts(), form)


class _PowersToProducts(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, power: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, classes.RealValue) and float(exponent) in _PRODUCT_POWERS:
            return math.prod([base] * int(exponent))
        return self.reuse_if_untouched(power, base, exponent)


def _with_fixed_rule(integrals: list[Any]) -> list[Any]:
    """The integrals over the whole mesh, each with the rule written out that FFCx would choose for it."""
    plain = [
        classes.Integral(part.integrand(), part.integral_type(), part.ufl_domain(), "everywhere", {}, None)
        for part in integrals
    ]
    rules = [dict(part.metadata()) for part in integrals]
    # dolfinx sums the integrals of equal metadata, and a quadrature element in one gives its rule to all.
    for part in integrals:
        for element in extract_elements(part):
            if getattr(element, "has_custom_quadrature", False):
                points, weights = element.custom_quadrature()
                for other, rule in zip(integrals, rules, strict=True):
                    if repr(other.metadata()) == repr(part.metadata()):
                        rule.update(
                            quadrature_rule="custom", quadrature_points=points, quadrature_weights=weights
                        )
    free = [part for part, rule in zip(plain, rules, strict=True) if rule.get("quadrature_degree", -1) < 0]
    if free:
        found = compute_form_data(ufl.Form(free), do_apply_integral_scaling=True).integral_data
        degree = max(
            part.metadata()["estimated_polynomial_degree"] for data in found for part in data.integrals
        )
        for rule in rules:
            if rule.get("quadrature_degree", -1) < 0:
                rule["quadrature_degree"] = int(degree)
    return [part.reconstruct(metadata=rule) for part, rule in zip(plain, rules, strict=True)]


class _Analysis:
    """Finds the monomials of UFL expressions in the ``unknowns``, and whether they hold one of ``timed``."""

    def __init__(self, unknowns: list[Any], timed: list[Any]) -> None:
        self._known: dict[Any, Monomials] = dict.fromkeys(unknowns, frozenset({(1, False)}))
        self._known |= dict.fromkeys(timed, frozenset({(0, True)}))

    def terms(self, expression: Any) -> list[Any]:
        """The summands of a scalar, with factors that hold no unknown multiplied in."""
        operands = expression.ufl_operands
        if isinstance(expression, classes.Sum):
            return self.terms(operands[0]) + self.terms(operands[1])
        if isinstance(expression, classes.Division) and self._is_data(operands[1]):
            return [term / operands[1] for term in self.terms(operands[0])]
        if isinstance(expression, classes.Product):
            for factor, other in (operands, operands[::-1]):
                if self._is_data(factor) and not self._is_data(other):
                    return [factor * term for term in self.terms(other)]
        return [expression]

    def monomials(self, expression: Any) -> Monomials:
        if expression not in self._known:
            parts = [self.monomials(operand) for operand in expression.ufl_operands]
            self._known[expression] = self._combined(expression, parts)
        return self._known[expression]

    def _combined(self, expression: Any, parts: list[Monomials]) -> Monomials:
        union = frozenset().union(*parts)
        operands = expression.ufl_operands
        if all(map(self._is_data, operands)):
            return frozenset({(0, any(timed for _, timed in union))})
        if isinstance(expression, _LINEAR_IN_OPERANDS):
            return union
        if isinstance(expression, classes.Product):
            return _product(*parts)
        if isinstance(expression, classes.Division) and self._is_data(operands[1]):
            return _product(*parts)
        if isinstance(expression, classes.Conditional) and self._is_data(operands[0]):
            return _product(parts[0], parts[1] | parts[2])
        is_power = isinstance(expression, classes.Power) and isinstance(operands[1], classes.RealValue)
        if is_power and float(operands[1]) == 2:
            return _product(parts[0], parts[0])
        return frozenset({(_NONLINEAR, False)})

    def _is_data(self, expression: Any) -> bool:
        return not any(power for power, _ in self.monomials(expression))


def _product(left: Monomials, right: Monomials) -> Monomials:
    return frozenset((min(a + b, _NONLINEAR), early or late) for a, early in left for b, late in right)
