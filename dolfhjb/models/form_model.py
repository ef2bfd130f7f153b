"""Any dolfinx model, written in UFL."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import shared_errors, summed
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import System
from dolfhjb.errors import InputError
from dolfhjb.fem import compat
from dolfhjb.fem.conditions import Dirichlet, Periodic
from dolfhjb.fem.dof_order import DofOrder, require_double_precision
from dolfhjb.fem.dof_points import local_size
from dolfhjb.fem.forms.contents import Contents, contents_of
from dolfhjb.fem.forms.diagnosis import compiling
from dolfhjb.fem.forms.state_mass import mass_integrals
from dolfhjb.fem.forms.time_data import time_data_of
from dolfhjb.fem.objects import Function
from dolfhjb.fem.several_spaces.embedding import Embedding
from dolfhjb.models.base import controls_of, overrides, problem_of
from dolfhjb.models.changes.description import Description, digest, setting_digests
from dolfhjb.models.changes.of_forms import form_digest
from dolfhjb.models.checks.form_checks import check_default_mass, check_mass
from dolfhjb.models.fem_model import FiniteElementModel
from dolfhjb.models.forms import Forms, names_state, plain_mass
from dolfhjb.models.limit_forms import form_quantity
from dolfhjb.systems.descriptor.boundary_values import MovingBoundary
from dolfhjb.systems.descriptor.system import DescriptorSystem
from dolfhjb.systems.fem_system import FiniteElementSystem, is_large
from dolfhjb.systems.form_assembly import assemble_terms
from dolfhjb.systems.fractional_operator import (
    FractionalOperator,
    IntegralOperator,
    SpectralOperator,
    require_zero_on_boundary,
)
from dolfhjb.systems.parametric import as_controls
from dolfhjb.systems.quantities.base import ModelQuantity
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.state_mass_system import StateMassSystem
from dolfhjb.systems.time_table import check_period

# Arbitrary values without a pattern, at which no term of a form vanishes by chance.
_GENERIC_STATES = (0.4, 0.6)
_GENERIC_CONTROL = 0.37
_GENERIC_TIME = 0.61


class FormModel(FiniteElementModel):
    r"""A model from a weak form. Subclass it, set ``controls`` and ``discount``, and write the two forms.

    .. math:: \mathrm{mass}(y_t, v) = \mathrm{dynamics}(y, u, t, v) \quad \text{for all } v \in V

    The running cost is ``cost(y, u, t)``. In these methods y is a Function on ``V``, u a vector Constant and
    t a Constant. They are symbols without values: ``of_time`` brings in a Python function of time. The
    forms are compiled at the model's first use, and again if a simulation or a solve finds them or their
    data changed.

    Parameters
    ----------
    V : dolfinx.fem.FunctionSpace or ufl.MixedFunctionSpace
        With the latter, y and v are tuples. Its spaces may be real ones, and may lie on submeshes.
    bcs : list
        Conditions of dolfinx, ``Dirichlet`` and ``Periodic``.
    spectral : bool
        Let ``fractional_order`` mean the spectral operator under ``bcs``, and not the integral one.
    entity_maps : list of dolfinx.mesh.EntityMap, optional
        One for each submesh that a space, a coefficient or a measure lies on.
    """

    #: Set to s, this adds -fractional_diffusivity (-Laplace)^s y to y_t.
    fractional_order: float | None = None
    #: A number, or one for each component of y.
    fractional_diffusivity: Any = 1.0

    def __init__(self, V: Any, bcs: Any = (), *, spectral: bool = False, entity_maps: Any = None) -> None:
        self._is_spectral = arguments.flag("spectral", spectral)
        if bcs is None:
            bcs = []
        conditions = list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        axes = [part.axis for part in conditions if isinstance(part, Periodic)]
        conditions = [part for part in conditions if not isinstance(part, Periodic)]
        self.V = space = V
        if isinstance(V, ufl.MixedFunctionSpace):
            self._embedding = Embedding(V, entity_maps)
            space = self._embedding.space
            conditions = self._embedding.conditions(conditions)
        elif not hasattr(V, "dofmap") or len(V.component()):
            raise InputError(
                f"V must be a whole dolfinx function space or a ufl.MixedFunctionSpace, but is {V!r:.80}."
            )
        elif entity_maps:
            raise InputError("entity_maps goes with a ufl.MixedFunctionSpace. Make V one, even of one space.")
        require_double_precision(space.mesh)
        if not all(hasattr(part, "dof_indices") and compat.constrains(part, space) for part in conditions):
            raise InputError(
                "bcs must be a list of dolfinx.fem.dirichletbc or dolfhjb.Dirichlet on V or on its "
                "subspaces, and of dolfhjb.Periodic."
            )
        compat.forget_old_forms()
        self._dof_space = space
        self.comm = space.mesh.comm
        self._conditions = conditions
        self._periodic_axes = axes
        # The number of the condition that holds each dof, or -1. Where two overlap, the later one wins.
        holders = np.full(local_size(space), -1)
        for number, part in enumerate(conditions):
            holders[part.dof_indices()[0]] = number
        self._moving = [
            (part, np.flatnonzero(holders == i))
            for i, part in enumerate(conditions)
            if isinstance(part, Dirichlet)
        ]
        for _, dofs in self._moving:
            holders[dofs] = -1
        self._fixed_dofs = np.flatnonzero(holders >= 0)
        self._order_dofs()

    def _order_dofs(self) -> None:
        lumped = self._embedding.lumped if self._embedding else None
        self._order = DofOrder(self._dof_space, self._fixed_dofs, self._lift(), self._periodic_axes, lumped)
        vars(self).pop("_reader", None)
        self._ordered_for = self._space_digests()

    def _lift(self) -> Function:
        """A Function that holds the present values of dolfinx's conditions."""
        lift = Function(self._dof_space)
        compat.set_boundary_values(lift, [one for one in self._conditions if not isinstance(one, Dirichlet)])
        for _, dofs in self._moving:
            lift.x.array[dofs] = 0.0
        return lift

    def _space_digests(self) -> dict[str, bytes]:
        return {"bcs": digest(self._lift().x.array), "the mesh": digest(self._dof_space.mesh.geometry.x)}

    def _describe(self, forms: Forms | None = None) -> Description:
        """Without ``forms``, the user's methods are called anew. A terminal cost counts once it is in use."""
        forms = forms or self._new_forms()
        named = {"dynamics": [forms.dynamics], "cost": [forms.cost], "mass": [forms.mass]}
        named["a Dirichlet value"] = forms.boundary_values
        named["a limit"] = [one.form for one in forms.limits.values()]
        if "_terminal_system" in vars(self):
            named["terminal_cost"] = [forms.terminal_cost()]
        digests = {name: digest([form_digest(form) for form in parts]) for name, parts in named.items()}
        digests |= self._space_digests()
        digests |= setting_digests(self, "fractional_order", "fractional_diffusivity")
        return Description(digests, forms.time_data)

    def _rebuild(self) -> None:
        """Forget what was built, so that its next use builds it again."""
        names = ["_forms", "_mass_has_gaps", "_system", "_terminal_system", "_quantities", "_volumes"]
        if vars(self).pop("_has_found_time", False):  # a value that the user has set stays
            names.append("time_dependent")
        for name in names:
            vars(self).pop(name, None)

    def _refresh(self) -> Description:
        if "_system" not in vars(self):  # the forms may date from a question such as ``time_dependent``
            self._rebuild()
        return super()._refresh()

    def dynamics(self, y: Any, u: Any, t: Any, v: Any) -> Any:
        """The form that equals (y_t, v)."""
        raise InputError(f"{type(self).__name__} must define dynamics(self, y, u, t, v).")

    def cost(self, y: Any, u: Any, t: Any) -> Any:
        """The running cost, as a functional."""
        raise InputError(f"{type(self).__name__} must define cost(self, y, u, t).")

    def mass(self, y: Any, v: Any) -> Any:
        """Optional: the form that y_t enters. Here y is a trial function.

        An unknown that it leaves out, such as a pressure, is algebraic. It need not be symmetric. Written as
        ``mass(self, y, v, state)``, it may depend on the state, as in ``c(state) * y * v * dx``.
        """
        return plain_mass(y, v)

    @cached_property
    def time_dependent(self) -> bool:  # type: ignore[override]
        """Whether a form holds t or ``of_time``."""
        uses_time = self._uses_time()
        self._has_found_time = True
        return uses_time

    @cached_property
    def _forms(self) -> Forms:
        return self._new_forms()

    def _new_forms(self) -> Forms:
        if "_order" not in vars(self):
            raise InputError(f"{type(self).__name__}.__init__ must call super().__init__(V, bcs).")
        return Forms(self, self._order.space, len(controls_of(self)), [part for part, _ in self._moving])

    @property
    def _descriptor(self) -> DescriptorSystem | None:
        if not ("_system" in vars(self) or self._moving or self._has_algebraic_parts):
            return None
        return self._system if isinstance(self._system, DescriptorSystem) else None

    @property
    def _has_algebraic_parts(self) -> bool:
        """Whether the mass leaves out an unknown.

        A subclass may ask for states before it has set the attributes that its forms read.
        """
        try:
            return overrides(self, "mass") and not names_state(self.mass) and self._mass_has_gaps
        except Exception:  # a true fault is named when the model is built
            return False

    @cached_property
    def _mass_has_gaps(self) -> bool:
        return not self._assembled(self.mass).diagonal().all()

    @cached_property
    def _system(self) -> System:  # type: ignore[override]
        """Assemble the forms into M y' = f(y, u, t) with its running cost. Collective.

        A constant, symmetric and positive definite mass gives a ``FiniteElementSystem``. That is wrapped in a
        ``StateMassSystem`` if the mass depends on the state, and in a ``DescriptorSystem`` if the mass is of
        another kind or a ``Dirichlet`` value moves.
        """
        forms = self._forms
        if any(self.comm.allgather(self._space_digests() != self._ordered_for)):
            self._order_dofs()
        order = self._order
        name = type(self).__name__
        problem = as_controls(problem_of(self))
        if self.fractional_order is not None:
            arguments.fractional_order("fractional_order", self.fractional_order)
            if self._embedding:
                raise InputError(
                    "fractional_order needs one space. Use a mixed element, not a MixedFunctionSpace."
                )
        if self._uses_time() and not problem.time_dependent:
            raise InputError(f"{name} uses t, but sets time_dependent to False. Leave that attribute out.")
        with compiling(f"{name}.mass"):
            mass_varies = forms.symbols.y in forms.mass.coefficients()
            mass = self._assembled(plain_mass) if mass_varies else order.assemble(forms.mass)
        is_ordinary = check_mass(mass) and not self._moving
        dynamics = assemble_terms(f"{name}.dynamics", forms.dynamics, order, forms.symbols)
        if order.components.any() and not overrides(self, "mass"):
            check_default_mass(name, order, self._couplings(dynamics), dynamics.matrix, mass)
        cost = assemble_terms(f"{name}.cost", forms.cost, order, forms.symbols)
        boundary = None if is_ordinary else self._boundary()
        inner = FiniteElementSystem(
            problem,
            order,
            mass,
            dynamics,
            cost,
            self._fractional_operator(boundary),
            is_ordinary and not mass_varies,
        )
        system: System = inner
        if mass_varies:
            system = self._with_state_mass(inner)
        elif boundary:
            with inner.guard():
                system = DescriptorSystem(inner, order.fields, order.components, boundary.entries, boundary)
        if problem.period is not None:
            self._check_period(system, problem.period)
        self._built_from = self._describe(forms)
        return system

    def _check_period(self, system: System, period: float) -> None:
        point = self._generic_point()
        y = point[:, : system.size]
        u = point[:, self._order.size :]
        for part, method in (("dynamics", system.force), ("cost", system.cost)):
            with system.guard():
                check_period(f"{type(self).__name__}.{part}", partial(_at_time, method, y, u), period)

    def _with_state_mass(self, inner: FiniteElementSystem) -> StateMassSystem:
        name = f"{type(self).__name__}.mass"
        with compiling(name):
            system = StateMassSystem(
                inner, mass_integrals(self._forms.mass, self._order, self._forms.symbols)
            )
        with np.errstate(all="ignore"):
            has_gaps = not system.matrix(self._generic_point()[:, : system.size]).diagonal().all()
        if has_gaps or self._moving:
            raise InputError(
                f"{name} depends on the state, so every unknown needs a mass, and bcs cannot hold a "
                "dolfhjb.Dirichlet. Use a Robin condition, or leave c out of mass and write dynamics with v "
                "/ c in place of v."
            )
        return system

    def _boundary(self) -> MovingBoundary:
        pairs = zip(self._moving, self._forms.boundary_values, strict=True)
        with compiling("Dirichlet's value"):
            return MovingBoundary(
                self._order, self._forms.symbols, [(part, form, dofs) for (part, dofs), form in pairs]
            )

    @cached_property
    def _terminal_system(self) -> System:
        """The same system, with the terminal cost for its running cost."""
        system: Any = self._system
        name = f"{type(self).__name__}.terminal_cost"
        form = self._forms.terminal_cost()
        self._built_from.digests["terminal_cost"] = digest([form_digest(form)])
        return system.with_cost(assemble_terms(name, form, self._order, self._forms.symbols))

    def _form_quantities(self) -> dict[str, ModelQuantity]:
        return self._quantities

    @cached_property
    def _quantities(self) -> dict[str, ModelQuantity]:
        return {name: form_quantity(self, name, form) for name, form in self._forms.limits.items()}

    def _uses_time(self) -> bool:
        forms = self._forms
        limits = [one.form for one in forms.limits.values()]
        return any(
            forms.symbols.t in form.constants() or time_data_of(form)
            for form in (forms.dynamics, forms.cost, *forms.boundary_values, *limits)
        )

    def _form_contents(self) -> dict[str, Contents]:
        forms = self._forms
        fractional = self.fractional_order is not None
        return {
            "dynamics": contents_of(forms.dynamics, forms.symbols, has_operator=fractional),
            "cost": contents_of(forms.cost, forms.symbols),
        }

    def _generic_point(self) -> Array:
        """A state and a control at which no term vanishes by chance."""
        state = np.random.default_rng(0).uniform(*_GENERIC_STATES, self._order.size)
        control = idle_control(as_controls(problem_of(self)).controls) + _GENERIC_CONTROL
        return np.append(state, control)[None]

    def _couplings(self, terms: Terms) -> scipy.sparse.csr_matrix:
        """The sizes of the entries of the dynamics' Jacobian by the state, at a generic point."""
        with shared_errors(self.comm):
            parts = [abs(term.jacobian_matrix(self._generic_point(), np.ones(1))) for term in terms.sums]
        return (abs(terms.matrix) + summed(self.comm, sum(parts)))[: self._order.size]

    def _fractional_operator(self, boundary: MovingBoundary | None) -> FractionalOperator | None:
        if self.fractional_order is None:
            return None
        order = self._order
        s = float(self.fractional_order)
        diffusivities = arguments.finite_array("fractional_diffusivity", self.fractional_diffusivity).ravel()
        components = int(order.components.max()) + 1
        if len(diffusivities) not in (1, components) or (diffusivities < 0).any():
            raise InputError(f"fractional_diffusivity must be one number or {components}, none negative.")
        diffusivities = np.broadcast_to(diffusivities, components)
        if self._is_spectral:
            if self._moving:
                raise InputError(
                    "The spectral operator takes no dolfhjb.Dirichlet. Use dolfinx's own, of zero."
                )
            return SpectralOperator(order, s, diffusivities)
        if boundary is None:
            return IntegralOperator(
                order, s, diffusivities, compressed=is_large(order) and not names_state(self.mass)
            )
        operator = IntegralOperator(order, s, diffusivities, compressed=False, moving=boundary.entries)
        values = boundary(self._generic_point()[:, order.size :], _GENERIC_TIME)[0]
        require_zero_on_boundary(values[np.isin(boundary.entries, operator.on_boundary)], values)
        return operator


def _at_time(method: Callable[[Array, Array, Array], Array], y: Array, u: Array, t: float) -> Array:
    return method(y, u, np.array([t]))
