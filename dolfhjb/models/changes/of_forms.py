"""The digest of a UFL form: its structure, and the values of everything in it."""

from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfhjb.fem.forms.symbols import Symbol
from dolfhjb.models.changes.description import digest


def form_digest(form: ufl.Form) -> bytes:
    """A digest that is equal for two forms that were written alike, with equal data. It is local.

    UFL's own signature will not do. It leaves out the values, and it depends on the serial numbers of the
    Constants, which a method may make anew in each call.
    """
    return digest([_integral_digest(integral) for integral in form.integrals()])


def _integral_digest(integral: classes.Integral) -> bytes:
    tags = integral.subdomain_data()
    marked = [tags.indices, tags.values] if hasattr(tags, "indices") else tags
    measure = [integral.integral_type(), str(integral.subdomain_id()), marked, integral.metadata()]
    return digest([measure, _expression_digest(integral.integrand())])


def _expression_digest(expression: classes.Expr) -> bytes:
    nodes = list(unique_post_traversal(expression))
    ranks = _index_ranks(nodes)
    digests: dict[Any, bytes] = {}
    for node in nodes:
        parts: list[Any] = [digests[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.Product):  # UFL orders these by the serial numbers
            parts.sort()
        if isinstance(node, classes.Terminal):
            parts = [_terminal_content(node, ranks)]
        digests[node] = digest([type(node).__name__, *parts])
    return digests[expression]


def _index_ranks(nodes: list[Any]) -> dict[Any, int]:
    """The free indices, numbered in the order in which they were made."""
    indices = {
        index
        for node in nodes
        if isinstance(node, classes.MultiIndex)
        for index in node
        if isinstance(index, ufl.Index)
    }
    return {index: rank for rank, index in enumerate(sorted(indices, key=lambda index: index.count()))}


def _terminal_content(node: Any, index_ranks: dict[Any, int]) -> Any:
    if isinstance(node, Symbol):
        return [node.role, getattr(node, "label", "")]
    if isinstance(node, classes.Coefficient):
        return [repr(node.ufl_element()), node.x.array]
    if isinstance(node, classes.Constant):
        return node.value
    if isinstance(node, classes.MultiIndex):
        return [index_ranks[index] if index in index_ranks else str(index) for index in node]
    if isinstance(node, classes.ScalarValue):
        return repr(node.value())
    if isinstance(node, classes.Argument):
        return node.number()
    return None if isinstance(node, classes.Label) else node.ufl_shape
