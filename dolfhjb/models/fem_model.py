"""What a user can ask of any finite element model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.progress import log
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.differences import Batched
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.dynamics.system import System
from dolfhjb.errors import InputError
from dolfhjb.fem.dof_order import DofOrder
from dolfhjb.fem.function_reader import FunctionReader
from dolfhjb.fem.objects import Function
from dolfhjb.fem.several_spaces.embedding import Embedding
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.changes.description import Description
from dolfhjb.models.forms import FormBuilder, plain_mass
from dolfhjb.systems.descriptor.system import DescriptorSystem


class FiniteElementModel(ControlledModel):
    """A model whose state is the free dofs of a function on ``V``. All its methods are collective.

    The dofs are ordered by their coordinates, so a state is the same array on any number of ranks. A subclass
    builds ``_system`` from its data, and ``_refresh`` builds it again when they have changed.
    """

    _order: DofOrder
    _system: System
    #: For a model on several spaces, how they make up that of ``_order``.
    _embedding: Embedding | None = None
    #: What ``_system`` was built from.
    _built_from: Description

    def _describe(self) -> Description:
        """What the model would be built from now."""
        raise NotImplementedError

    def _rebuild(self) -> None:
        """Build ``_system`` anew, or discard it so that its next use does."""
        raise NotImplementedError

    def _refresh(self) -> Description:
        if "_system" in vars(self):
            changes = self._built_from.changes(self._describe, self.comm)
            if changes:
                log(self.comm, "building %s again: %s changed", type(self).__name__, changes)
                self._rebuild()
        _ = self._system  # a FormModel builds it at its first use
        return self._built_from

    @property
    def _descriptor(self) -> DescriptorSystem | None:
        """The system, if some of the free dofs are algebraic or prescribed, and so are no part of a state."""
        return None

    @property
    def points(self) -> Array:
        """The point of each entry of a state, of shape (d, gdim)."""
        descriptor = self._descriptor
        return self._order.points[descriptor.structure.differential] if descriptor else self._order.points

    def state(self, f: Any, u: Any = None, t: float = 0.0, **parameters: Any) -> Array:
        """The state that interpolates ``f``: a function of x as in dolfinx, a constant or a Function.

        That may live on another mesh of the same domain. ``u`` is the control that its boundary holds at the
        time ``t``, by default the one nearest to zero. The algebraic parts of ``f`` are ignored, and the rest
        is moved to the nearest field that meets the constraints.

        For a ``MixedFunctionSpace``, ``f`` may be a tuple with an entry for each space.
        """
        dofs = self._reader.interpolated("state's argument", f)
        descriptor = self._descriptor
        if not descriptor:
            return dofs
        with descriptor.guard():
            return descriptor.state_of(dofs[None], *self._control_and_time(u, t, parameters))[0]

    @cached_property
    def _reader(self) -> FunctionReader:
        return FunctionReader(self._order, self._embedding)

    def _state_in(self, name: str, function: Any, t: Any) -> Array:
        """The state of a Function from a time loop, whose boundary values show the control that it holds."""
        dofs = self._reader(name, function)
        descriptor = self._descriptor
        if not descriptor:
            return dofs
        times = arguments.times(t, 1, needed=descriptor.lifting.varies)
        with descriptor.guard():
            controls = descriptor.lifting.controls_of(dofs, times)
            return descriptor.state_of(dofs[None], controls[None], times)[0]

    def function(self, y: Any, u: Any = None, t: float = 0.0, **parameters: Any) -> Any:
        """A new ``dolfinx.fem.Function`` with the state ``y``, its algebraic parts and the boundary values.

        Those are for the control ``u`` at the time ``t``. A pressure with a free constant has the mean zero.
        For a ``MixedFunctionSpace``, the result is a tuple with a Function on each space.
        """
        joined = self._whole_function(y, u, t, **parameters)
        return self._embedding.separated(joined) if self._embedding else joined

    def _whole_function(self, y: Any, u: Any = None, t: float = 0.0, **parameters: Any) -> Function:
        """As ``function``, but always one Function, on the space that joins any several spaces."""
        rows = arguments.states("y", y, len(self.points))
        if len(rows) != 1:
            raise InputError(
                f"function takes one state, but y holds {len(rows)}. Pass one row, such as y[-1]."
            )
        descriptor = self._descriptor
        if descriptor:
            volumes = self._volumes if descriptor.structure.floating else np.empty(0)
            with descriptor.guard(), np.errstate(all="ignore"):
                rows = descriptor.field(rows, *self._control_and_time(u, t, parameters), volumes)
            if not np.isfinite(rows).all():
                raise InputError(
                    "No solution of the algebraic equations was found at this state. Check them."
                )
        return self._order.function(rows[0])

    @cached_property
    def _volumes(self) -> Array:
        """The integral of each entry's basis function."""
        return self._assembled(plain_mass) @ np.ones(self._order.size)

    def _assembled(self, function: Callable[..., Any]) -> scipy.sparse.csr_matrix:
        """The matrix of the form that a function gives for a trial and a test function."""
        builder = FormBuilder(self._order.space, 1, Parameters.of(self), self._embedding)
        return self._order.assemble(builder.bilinear_form("mass", function))

    def _control_and_time(self, u: Any, t: Any, parameters: dict[str, Any]) -> tuple[Array, Array]:
        """A batch of one control, followed by the scaled parameters, and of one time.

        A parameter that is not given has the middle of its range.
        """
        controls = idle_control(self.controls) if u is None else arguments.finite_array("u", u).ravel()
        if len(controls) != len(self.controls):
            raise InputError(f"u must hold {len(self.controls)} controls, but holds {len(controls)}.")
        scaled = np.nan_to_num(Parameters.of(self).scaled(parameters, 1, optional=True))
        return np.hstack([controls[None], scaled]), np.array([arguments.number("t", t)])

    def rhs(self, y: Any, u: Any, t: Any = 0.0, **parameters: Any) -> Array:
        """The time derivative of the state: of shape (n, d) for a batch, (d,) for one state."""
        loads = self._evaluate("rhs", self._system.force, y, u, t, parameters)
        return arguments.as_given(y, self._system.solve_mass(loads))

    def running_cost(self, y: Any, u: Any, t: Any = 0.0, **parameters: Any) -> Array:
        """The cost per unit of time: of shape (n,) for a batch, a number for one state."""
        return arguments.as_given(y, self._evaluate("running_cost", self._system.cost, y, u, t, parameters))

    def _evaluate(
        self, name: str, method: Batched, y: Any, u: Any, t: Any, parameters: dict[str, Any]
    ) -> Array:
        """Call a method of the system with a user's arguments, and refuse a result that is not finite."""
        states = arguments.states("y", y, self._system.size)
        controls = arguments.finite_array("u", u)
        times = arguments.times(t, len(states), needed=False)
        shape = (len(states), len(self.controls))
        try:
            controls = np.broadcast_to(controls.reshape(-1, 1) if shape[1] == 1 else controls, shape)
        except ValueError:
            raise InputError(
                f"For {shape[0]} states, u must be one row or have shape {shape}, not {np.shape(u)}."
            ) from None
        with np.errstate(all="ignore"):
            result = method(states, Parameters.of(self).appended(controls, parameters), times)
        if not np.isfinite(result).all():
            raise InputError(
                f"{name} is NaN or infinite at this state. Check the model's nonlinear terms, and that its "
                "mass is positive."
            )
        return result
