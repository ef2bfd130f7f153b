"""Rewrite a form on several spaces and meshes as one on their ``Embedding``."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfhjb._support.arguments import Array
from dolfhjb.errors import InputError
from dolfhjb.fem.forms.entities import entities_of, tags_by_kind
from dolfhjb.fem.forms.symbols import State, Symbol
from dolfhjb.fem.several_spaces.embedding import Embedding
from dolfhjb.fem.several_spaces.submeshes import is_lumped

# The submeshes whose fields an integrand reads, each with the side of a facet on which it does, if any.
_Needs = dict[tuple[Any, str | None], None]


class FormEmbedder:
    """Gives a user's forms their symbols, and rewrites the forms on the embedding. Collective.

    ``whole`` is the state's symbol on the embedding.

    Attributes
    ----------
    y, v, trial : tuple
        What a user's forms are written in, with an entry for each space.
    """

    def __init__(self, embedding: Embedding, whole: State) -> None:
        self._meshes = embedding.meshes
        self._parent = embedding.meshes.parent.ufl_domain()
        parts = embedding.parts
        self.y = tuple(State(part) for part in parts)
        self.v = tuple(ufl.Argument(part, 0, i) for i, part in enumerate(parts))
        self.trial = tuple(ufl.Argument(part, 1, i) for i, part in enumerate(parts))
        on_whole = whole, ufl.TestFunction(embedding.space), ufl.TrialFunction(embedding.space)
        self._replacements: dict[Any, Any] = {}
        for symbols, joined in zip((self.y, self.v, self.trial), on_whole, strict=True):
            self._replacements |= dict(zip(symbols, _split(joined, symbols), strict=True))

    def form(self, name: str, form: ufl.Form) -> Any:
        """Each integral gets the list of the parent's cells or facets that it runs over."""
        known_tags = tags_by_kind(form.integrals())
        lists: dict[str, list[tuple[int, Array]]] = {}
        numbers: dict[Any, int] = {}
        integrals = []
        for integral in form.integrals():
            kind = integral.integral_type()
            domain = integral.ufl_domain()
            tag = integral.subdomain_id()
            markers = integral.subdomain_data()
            markers = known_tags.get((domain, kind)) if markers is None else markers
            needs: _Needs = {}
            integrand = self._expression(integral.integrand(), kind, needs)
            if isinstance(integrand, classes.Zero):
                continue
            needs = {need: None for need in needs if need[0] != domain}
            key = (kind, domain, tag, id(markers), frozenset(needs))
            listed = lists.setdefault(kind, [])
            if key not in numbers:
                numbers[key] = len(listed)
                listed.append((numbers[key], self._entities(name, domain, kind, tag, markers, needs)))
            integrals.append(
                classes.Integral(integrand, kind, self._parent, numbers[key], integral.metadata(), listed)
            )
        return ufl.Form(integrals)

    def at_dofs(self, form: ufl.Form) -> Any:
        """For the form of a boundary value, which is read at dofs on its own submesh alone."""
        return ufl.Form(
            [
                one.reconstruct(integrand=self._expression(one.integrand(), "cell", {}))
                for one in form.integrals()
            ]
        )

    def mesh_of(self, expression: Any) -> Any:
        """The ``ufl.Mesh`` of a field on a submesh in the expression, or else the parent."""
        fields = sorted(extract_type(expression, classes.Coefficient), key=lambda field: field.count())
        return next(filter(None, map(self._submesh_of, fields)), self._parent)

    def _submesh_of(self, field: Any) -> Any:
        space = field.ufl_function_space()
        return None if space.ufl_domain() == self._parent or is_lumped(space) else space.ufl_domain()

    def _expression(self, expression: Any, kind: str, needs: _Needs) -> Any:
        done: dict[tuple[Any, str | None], Any] = {}

        def visit(node: Any, side: str | None) -> Any:
            if (node, side) not in done:
                done[node, side] = convert(node, side)
            return done[node, side]

        def convert(node: Any, side: str | None) -> Any:
            if isinstance(node, classes.Restricted):
                return visit(node.ufl_operands[0], node.side())(node.side())
            if not isinstance(node, classes.Terminal):
                return node._ufl_expr_reconstruct_(*(visit(operand, side) for operand in node.ufl_operands))
            if not isinstance(node, classes.FormArgument):
                return self._terminal(node)
            if side is None and kind == "interior_facet":
                # UFL lets a continuous field go without a side, which it cannot see of a part of the whole.
                is_continuous = is_lumped(node.ufl_function_space()) or node.ufl_element() in ufl.H1
                return visit(node, "+")("+") if is_continuous else self._terminal(node)
            submesh = self._submesh_of(node)
            if submesh:
                needs[submesh, side] = None
            return self._terminal(node)

        return visit(expand_derivatives(expression), None)

    def _terminal(self, node: Any) -> Any:
        if node in self._replacements:
            return self._replacements[node]
        if isinstance(node, Symbol | classes.Argument):
            return node
        if set(ufl.domain.extract_domains(node)) <= {self._parent}:
            return node
        if isinstance(node, classes.Coefficient):
            self._replacements[node] = self._meshes.extended(node)
        elif isinstance(node, classes.Constant):
            self._replacements[node] = dolfinx.fem.Constant(self._meshes.parent, node.value.copy())
        else:  # a geometric quantity, which is the same in the parent's cell
            self._replacements[node] = type(node)(self._parent)
        return self._replacements[node]

    def _entities(self, name: str, domain: Any, kind: str, tag: Any, markers: Any, needs: _Needs) -> Array:
        """In dolfinx's layout. An interior facet is turned so that each field is read on its own side."""
        region = self._meshes.region(domain)
        found = entities_of(region.mesh, kind, tag, markers)
        pairs = np.stack([region.cells[found.cells], found.places], axis=2)

        def has_fields(pairs: Array) -> Array:
            has_all = np.ones(len(pairs), bool)
            for mesh, side in needs:
                cells = pairs[:, 1 if side == "-" else 0, 0]
                has_all &= self._meshes.region(mesh).holds[cells]
            return has_all

        pairs = np.where(has_fields(pairs)[:, None, None], pairs, pairs[:, ::-1])
        if not all(region.mesh.comm.allgather(has_fields(pairs).all())):
            raise InputError(
                f"{name} reads a field outside its submesh. Integrate over that submesh, as in "
                "ufl.dx(domain=submesh). On an interface, give each submesh one side in all terms, as in "
                'T("+") - S("-").'
            )
        return (pairs[:, :, 0] if kind == "cell" else pairs).ravel().astype(np.int32)


def _split(whole: Any, parts: tuple[Any, ...]) -> list[Any]:
    """Like ``ufl.split``, which leaves a mixed element of one part whole."""
    if len(parts) > 1:
        return list(ufl.split(whole))
    shape = parts[0].ufl_shape
    entries = np.array([whole[i] for i in range(len(whole))], object).reshape(shape)
    return [ufl.as_tensor(entries.tolist())]
