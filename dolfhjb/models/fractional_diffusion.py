"""The paper's problem: fractional reaction-diffusion with a quadratic cost."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.callbacks import require_arguments
from dolfhjb._support.parallel import share, shared_errors, summed
from dolfhjb.dynamics.actuators import Actuators, options_of
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.parameters import Parameter, Parameters
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import interior_order
from dolfhjb.fem.objects import Mesh
from dolfhjb.fem.quadrature import Quadrature, p1_quadrature
from dolfhjb.fem.regions import boundary_facets, on_cells
from dolfhjb.fem.simplices import gather_simplices
from dolfhjb.models.base import problem_of
from dolfhjb.models.changes.description import Description, digest, setting_digests
from dolfhjb.models.fem_model import FiniteElementModel
from dolfhjb.models.forms import FormBuilder
from dolfhjb.models.fractional import data
from dolfhjb.models.fractional.digests import field_digest, reaction_digest
from dolfhjb.models.fractional.exterior import Exterior
from dolfhjb.models.fractional.parameters import ParametricReaction, at_middle, slopes_by_parameters
from dolfhjb.models.limit_forms import LimitForm, form_quantity, limit_form
from dolfhjb.models.limits import declared_limits
from dolfhjb.systems.descriptor.system import DescriptorSystem
from dolfhjb.systems.element_sum import ElementSum
from dolfhjb.systems.fem_system import FiniteElementSystem, is_large
from dolfhjb.systems.fractional_operator import IntegralOperator, SpectralOperator
from dolfhjb.systems.parametric import as_controls
from dolfhjb.systems.products import multiplier
from dolfhjb.systems.quantities.base import ModelQuantity
from dolfhjb.systems.reaction import Reaction
from dolfhjb.systems.semilinear import Terms
from dolfhjb.systems.time_table import TimeTable, check_period

# Quadrature points in the whole mesh, for data that are integrated once, and anew at each time.
_STEADY_POINTS = 500_000
_VARYING_POINTS = {1: 4096, 2: 20_000, 3: 50_000}
# So many of those on each rank show whether a function has changed.
_TRIAL_POINTS = 5000


class FractionalDiffusion(FiniteElementModel):
    r"""Fractional reaction-diffusion on P1 elements, with a quadratic cost. Collective.

    .. math:: y_t + \kappa (-\Delta)^s y = F(y) + b(x, t) + \sum_i u_i q_i(x)

    The running cost is :math:`(\|y - y_d\|^2 + \gamma \|\sum_i u_i q_i\|^2) / 2`, in L2 norms. Functions take
    x of shape (3, n), and t as a float. A *region* is a function of x that is true inside, or with a mesh
    from ``read_mesh`` a group's name or number.

    Parameters
    ----------
    mesh : dolfinx.mesh.Mesh, or the result of ``read_mesh``
        Of intervals, triangles or tetrahedra. By default y is zero outside it.
    s : float
        In (0, 1).
    actuators : list
        The :math:`q_i`: each a function of x, a Function, a float, or a group.
    controls : Box or Actuators
        Bounds for each actuator and then each exterior one, or one pair for all.
    control_weight, discount, diffusivity : float
        :math:`\gamma`, the discount rate and :math:`\kappa`. Zero or more.
    source, target : optional
        :math:`b` and :math:`y_d`: a function of (x, t) or of x, a Function, a number or a Parameter.
    reaction : callable, optional
        :math:`F`, elementwise on arrays.
    observed : region or list of regions, optional
        Where the first norm is taken. By default everywhere.
    period : float, optional
        The time after which the data repeat.
    collar : region or list of regions, optional
        The part of the mesh that lies outside the domain. There y is given, by the next two.
    exterior : optional
        A function of (x, t) or of x, a Function or a number.
    exterior_actuators : list
        Shapes that further controls add to ``exterior``. They count in the cost as actuators do.
    spectral : bool
        Take the spectral operator in place of the integral one.
    insulated : bool or region
        For the spectral operator, the boundary that has a Neumann condition: all, or these facets.
    """

    def __init__(
        self,
        mesh: Any,
        s: float,
        *,
        actuators: Any,
        controls: Box,
        control_weight: float,
        discount: float,
        diffusivity: float = 1.0,
        source: Any = None,
        target: Any = None,
        reaction: Callable[[Array], Any] | None = None,
        observed: Any = None,
        period: float | None = None,
        collar: Any = None,
        exterior: Any = None,
        exterior_actuators: Any = (),
        spectral: bool = False,
        insulated: Any = False,
    ) -> None:
        self._domain = mesh
        self.mesh = getattr(mesh, "mesh", mesh)
        if not isinstance(self.mesh, Mesh):
            raise InputError(f"mesh must be a dolfinx mesh or the result of read_mesh, but is {mesh!r:.80}.")
        self.comm = self.mesh.comm
        self.s = s
        self.diffusivity = diffusivity
        self.control_weight = control_weight
        self.controls = controls
        self.discount = discount
        self.period = period
        for name, given in (("source", source), ("target", target)):
            if isinstance(given, Parameter):  # parameters are found among a model's attributes
                vars(self)[name] = given
        self._data = {
            "actuators": actuators,
            "source": source,
            "target": target,
            "observed": observed,
            "collar": collar,
            "exterior": exterior,
            "exterior_actuators": exterior_actuators,
        }
        self._reaction = reaction
        self._is_spectral = arguments.flag("spectral", spectral)
        self._insulated = insulated
        self._rebuild()

    def _rebuild(self) -> None:
        vars(self).pop("_volumes", None)
        self._build(**self._present_data())
        self._built_from = self._describe()

    def _present_data(self) -> dict[str, Any]:
        """A source or a target that is a Parameter is an attribute too, and may have been replaced."""
        return {
            name: vars(self)[name] if isinstance(given, Parameter) else given
            for name, given in self._data.items()
        }

    def _describe(self) -> Description:
        parameters = Parameters.of(self)
        digests = setting_digests(self, "s", "diffusivity", "control_weight")
        digests["the mesh"] = digest(self.mesh.geometry.x)
        digests["reaction"] = reaction_digest(self._reaction, parameters)
        for name, given in self._present_data().items():
            digests[name] = field_digest(given, self._trial_points, parameters)
        return Description(digests)

    def _build(
        self,
        actuators: Any,
        source: Any,
        target: Any,
        observed: Any,
        collar: Any,
        exterior: Any,
        exterior_actuators: Any,
    ) -> None:
        """Check the data and assemble the system. The fractional operator is expensive, so it comes last."""
        reaction = self._reaction
        self.s = arguments.fractional_order("s", self.s)
        if isinstance(self.diffusivity, Parameter):
            raise InputError(
                "diffusivity must be a number, as the fractional operator is assembled once. A Parameter "
                "may stand in source, target and reaction."
            )
        self.diffusivity = arguments.non_negative("diffusivity", self.diffusivity)
        self.control_weight = arguments.non_negative("control_weight", self.control_weight)
        actuators = _as_list(actuators)
        outer = _as_list(exterior_actuators)
        if collar is None and (outer or exterior is not None):
            raise InputError(
                "exterior and exterior_actuators need a collar: the part of the mesh where they hold."
            )
        has_stray_collar = self._is_spectral and collar is not None
        has_stray_insulation = not self._is_spectral and self._insulated is not False
        if has_stray_collar or has_stray_insulation:
            raise InputError(
                "Only the integral operator has a collar, and only spectral=True an insulated boundary."
            )
        self.controls = _bounds_for(actuators + outer, self.controls)
        checked = problem_of(self)
        self._parameters = parameters = checked.parameters
        self.discount = checked.discount
        self.period = checked.period
        with shared_errors(self.comm):
            integrand = None if reaction is None else Reaction(at_middle("reaction", reaction, parameters))

        self._order = interior_order(self.mesh, self._insulated_facets(self._insulated))
        self.V = self._order.space
        gather_simplices(self.V)  # this refuses other cells before any long work
        steady = p1_quadrature(self._order, _STEADY_POINTS)
        varying = p1_quadrature(self._order, _VARYING_POINTS[self.mesh.topology.dim])
        outside = None
        if collar is not None:
            outside = Exterior(self._domain, self._order, collar, exterior, outer, parameters)
        self._is_inside = ~on_cells(self._order, outside.entries) if outside else None
        loads, overlaps = self._actuation(actuators, outer, steady)
        mass = self._order.assemble(ufl.TrialFunction(self.V) * ufl.TestFunction(self.V) * ufl.dx)
        by_parameters = slopes_by_parameters("source", source, parameters, steady, self.comm)
        loads = np.vstack([loads, summed(self.comm, (by_parameters * steady.weights) @ steady.values)])
        table = self._source(at_middle("source", source, parameters), steady, varying)
        if reaction is not None and parameters.named_by(reaction):
            parametric = ParametricReaction(reaction, parameters)
            rhs = self._parametric_rhs_terms(loads, table, parametric, mass, varying)
        else:
            rhs = self._rhs_terms(loads, table, integrand, mass, varying)
        cost = self._cost(target, observed, self.control_weight * overlaps, steady, varying)
        self.time_dependent = rhs.data.varies or cost.data.varies or bool(outside and outside.varies)
        self.time_dependent |= bool(type(self).time_dependent)  # as a subclass says for a limit that moves
        if not self.time_dependent:
            self.period = None
        order = self._order
        diffusivities = np.array([self.diffusivity])
        diffusion = (
            SpectralOperator(order, self.s, diffusivities)
            if self._is_spectral
            else IntegralOperator(order, self.s, diffusivities, compressed=is_large(order) and not outside)
        )
        problem = as_controls(problem_of(self))
        self._system = inner = FiniteElementSystem(problem, order, mass, rhs, cost, diffusion, not outside)
        if outside:
            with inner.guard():
                if self.period is not None:
                    check_period("exterior", outside.data, self.period)
                self._system = DescriptorSystem(
                    inner, order.fields, order.components, outside.entries, outside
                )
        self._trial_points = varying.x[:, :: 1 + varying.x.shape[1] // _TRIAL_POINTS].copy()

    def _form_quantities(self) -> dict[str, ModelQuantity]:
        """A limit is on arrays, as the other methods of a subclass are, unless it works on UFL's symbols."""
        builder = FormBuilder(self.V, len(self.controls), self._parameters)
        forms: dict[str, LimitForm] = {}
        for name, limit in declared_limits(self).items():
            try:
                forms[name] = limit_form(self, name, limit, builder)
            except Exception:  # a true fault is named when it is called on arrays
                if limit.where is not None:
                    raise
        return {name: form_quantity(self, name, form) for name, form in forms.items()}

    @property
    def _descriptor(self) -> DescriptorSystem | None:
        return self._system if isinstance(self._system, DescriptorSystem) else None

    def _insulated_facets(self, insulated: Any) -> Any:
        if isinstance(insulated, bool):
            return boundary_facets(self.mesh, lambda x: np.full(x.shape[1], insulated))
        if data.is_group(insulated) and hasattr(self._domain, "facets"):
            return self._domain.facets(insulated)
        require_arguments(
            "insulated (unless it is True, or a group of a mesh from read_mesh)", insulated, "x"
        )
        return boundary_facets(self.mesh, insulated)

    def _actuation(self, actuators: list[Any], outer: list[Any], rule: Quadrature) -> tuple[Array, Array]:
        """The actuators' load vectors, one a row, and their inner products."""
        shapes = np.array([self._shape(f"actuators[{i}]", q, rule) for i, q in enumerate(actuators + outer)])
        if self._is_inside is not None:
            shapes[: len(actuators)] *= self._is_inside[rule.cells]
            shapes[len(actuators) :] *= ~self._is_inside[rule.cells]
        overlaps = summed(self.comm, (shapes * rule.weights) @ shapes.T)
        vanishing = np.flatnonzero(overlaps.diagonal() == 0)
        if len(vanishing):
            raise InputError(
                f"actuators[{vanishing[0]}] is zero on the whole mesh. Check its region against the mesh's."
            )
        shapes[len(actuators) :] = 0.0  # an exterior actuator acts through the collar's values alone
        return summed(self.comm, (shapes * rule.weights) @ rule.values), overlaps

    def _source(self, source: Any, steady: Quadrature, varying: Quadrature) -> TimeTable:
        source, varies = data.split_by_time("source", 0.0 if source is None else source, self.mesh, varying.x)
        rule = varying if varies else steady
        return self._table("source", source, varies, rule, rule.weights, lambda load, square: load)

    def _rhs_terms(
        self,
        loads: Array,
        source: TimeTable,
        reaction: Reaction | None,
        mass: scipy.sparse.csr_matrix,
        rule: Quadrature,
    ) -> Terms:
        """The right-hand side without the diffusion. ``loads`` has a row for each control and parameter.

        The reaction enters as its P1 interpolant, whose load is M F(y) plus that of F(0) on the boundary.
        """
        size = self._order.size
        width = size + len(loads)
        matrix = scipy.sparse.vstack([scipy.sparse.csr_matrix((size, size)), loads], "csr")
        if reaction is None:
            return Terms(matrix, source)
        nodes = share(self.comm, size)
        at_zero = reaction.at_zero
        constant = at_zero * summed(self.comm, rule.weights @ rule.values)
        if reaction.slope is not None:
            matrix += reaction.slope * (scipy.sparse.eye(width, size) @ mass)
            return Terms(matrix, source.mapped(constant.__add__))
        constant -= at_zero * (mass @ np.ones(size))
        trial = scipy.sparse.eye(size, width, format="csr")[nodes]
        term = ElementSum(reaction, trial, mass[nodes], self.points[nodes])
        return Terms(matrix, source.mapped(constant.__add__), [term])

    def _parametric_rhs_terms(
        self,
        loads: Array,
        source: TimeTable,
        reaction: ParametricReaction,
        mass: scipy.sparse.csr_matrix,
        rule: Quadrature,
    ) -> Terms:
        """The same for a reaction that names a parameter.

        F(0) is then no constant, so one more node, whose value is zero, stands for the whole boundary.
        """
        size = self._order.size
        width = size + len(loads)
        boundary_load = summed(self.comm, rule.weights @ rule.values) - mass @ np.ones(size)
        nodes = np.arange(size + 1)[share(self.comm, size + 1)]
        # Each node reads its own value and the parameters. The entry after the last is the boundary's zero.
        own_entries = np.where(nodes < size, nodes, width)
        parameter_entries = np.arange(width - len(self._parameters), width)
        read = np.column_stack([own_entries, np.tile(parameter_entries, (len(nodes), 1))])
        trial = scipy.sparse.eye(width + 1, width, format="csr")[read.ravel()]
        test = scipy.sparse.vstack([mass, boundary_load[None]], "csr")[nodes]
        points = np.vstack([self.points, self.points.min(axis=0) - 1])
        term = ElementSum(reaction, trial, test, points[nodes])
        return Terms(self._rhs_terms(loads, source, None, mass, rule).matrix, source, [term])

    def _cost(
        self, target: Any, observed: Any, of_controls: Array, steady: Quadrature, varying: Quadrature
    ) -> Terms:
        """The running cost. ``of_controls`` is its Hessian by the controls."""
        middle = at_middle("target", 0.0 if target is None else target, self._parameters)
        middle, varies = data.split_by_time("target", middle, self.mesh, varying.x)
        rule = varying if varies else steady  # one rule for all terms of the square keeps it non-negative
        inside = self._observed(observed, rule)
        weights = rule.weights * inside
        slopes = slopes_by_parameters("target", target, self._parameters, rule, self.comm)
        # At the quadrature points, y - target is read @ (y, u, scaled parameters) - middle.
        no_controls = scipy.sparse.csr_matrix((len(weights), len(of_controls)))
        read = scipy.sparse.hstack([rule.values, no_controls, scipy.sparse.csr_matrix(-slopes.T)], "csr")
        blocks = [scipy.sparse.csr_matrix((self._order.size,) * 2), of_controls, np.zeros((len(slopes),) * 2)]
        of_tracking = summed(self.comm, read.T @ scipy.sparse.diags(weights) @ read)
        hessian = of_tracking + scipy.sparse.block_diag(blocks)

        def row(load: Array, square: float) -> Array:
            return np.append(-load, square / 2)

        table = self._table("target", middle, varies, replace(rule, values=read), weights, row)
        return Terms(hessian.tocsr(), table)

    def _observed(self, observed: Any, rule: Quadrature) -> Array:
        """One at the quadrature points where the state is observed, and zero at the others."""
        if observed is None:
            observed = True
        parts = observed if isinstance(observed, list | tuple) else [observed]
        inside = np.zeros(len(rule.cells))
        for part in parts:
            inside = np.maximum(inside, self._shape("observed", part, rule) != 0)
        if self._is_inside is not None:
            inside *= self._is_inside[rule.cells]
        if not summed(self.comm, inside.sum()):
            raise InputError("observed holds no part of the mesh. Check its region against the mesh's.")
        return inside

    def _shape(self, name: str, given: Any, rule: Quadrature) -> Array:
        if data.is_group(given):
            return np.isin(rule.cells, data.group_cells(name, given, self._domain)).astype(float)
        return data.steady_values(name, given, self.mesh, rule)

    def _table(
        self,
        name: str,
        given: Any,
        varies: bool,
        rule: Quadrature,
        weights: Array,
        row: Callable[[Array, float], Array],
    ) -> TimeTable:
        """The table of ``row(load vector of f, integral of f^2)`` over time, where f is ``given``."""
        to_load = scipy.sparse.diags(weights) @ rule.values
        if not varies:
            values = data.steady_values(name, given, self.mesh, rule)
            constant = row(summed(self.comm, values @ to_load), summed(self.comm, weights @ values**2))
            return TimeTable(lambda t: constant, False)
        # A reduced model asks for new times on one rank alone, so each rank gets all points.
        used = np.flatnonzero(weights)
        of_ranks = self.comm.allgather((rule.x[:, used], to_load[used], weights[used]))
        x, loads, factors = zip(*of_ranks, strict=True)
        values_at = data.values_in_time(name, given, np.hstack(x))
        all_to_load = multiplier(scipy.sparse.vstack(loads).tocsc())
        all_weights = np.concatenate(factors)

        def evaluate(t: float) -> Array:
            values = values_at(t)
            return row(all_to_load(values[None])[0], all_weights @ values**2)

        with shared_errors(self.comm):
            if self.period is not None:
                check_period(name, values_at, self.period)
            return TimeTable(evaluate, True)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]


def _bounds_for(actuators: list[Any], controls: Any) -> Any:
    """One pair of bounds serves every actuator."""
    if not actuators:
        raise InputError("actuators is empty. Give at least one function q(x), or the name of a group.")
    if not isinstance(controls, Box) or len(controls) == len(actuators):
        return controls
    if len(controls) > 1:
        raise InputError(
            f"controls has bounds for {len(controls)} controls, but there are {len(actuators)} actuators. "
            "Give one pair of bounds for each, or one pair for all."
        )
    lower = np.repeat(controls.lower, len(actuators))
    if isinstance(controls, Actuators):
        return Actuators(lower, controls.upper[0], *options_of(controls))
    return Box(lower, controls.upper[0])
