"""What a plant's instruments read."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.sensor_dynamics import SensorDynamics
from dolfhjb.dynamics.system import Points, System
from dolfhjb.errors import InputError
from dolfhjb.models.base import ControlledModel, problem_of
from dolfhjb.models.given_functions import is_function
from dolfhjb.models.plant import user_states

if TYPE_CHECKING:
    from dolfhjb.models.fem_model import FiniteElementModel


class Sensors:
    """Readings h(y, u) + noise of a model's state. Collective.

    Of several kinds, the points come first, then the forms, and then the rows of the matrix.

    Parameters
    ----------
    model : ControlledModel
    points : array of shape (k, gdim), optional
        Where a finite element field is read. Algebraic parts, such as a pressure, can be read too.
    component : int or array of shape (k,), optional
        Which scalar component of the whole space is read there. A scalar field needs none.
    forms : list, optional
        UFL functionals, such as a mean over a patch or a force. Each is a function ``f(y)`` or ``f(y, u)``
        that gives a form, or a form that is linear in a test or trial function of ``model.V``.
    matrix : array of shape (k, d), optional
        The readings are ``matrix @ y``. This serves array models too.
    noise : float or array of shape (k,)
        The standard deviation of each reading.
    lag : float or array of shape (k,)
        The time constant with which a reading s follows its true value h, by lag * s' = h - s.
    delay : float or array of shape (k,)
        The time after which a reading reaches the law. It need not be a whole number of steps.

    Examples
    --------
    >>> sensors = dolfhjb.Sensors(model, points=[[0.3, 0.2]], component=1, noise=0.01)
    >>> sensors = dolfhjb.Sensors(model, forms=[lambda y: y * dx(patch) / area], noise=0.2)
    """

    # The defaults are for the pickles of earlier releases.
    lag: Any = 0.0
    delay: Any = 0.0

    def __init__(
        self,
        model: ControlledModel,
        *,
        points: Any = None,
        component: Any = None,
        forms: Any = None,
        matrix: Any = None,
        noise: Any = 0.0,
        lag: Any = 0.0,
        delay: Any = 0.0,
    ) -> None:
        self.model = model
        self._problem = problem_of(model)
        self.points = None
        self.component = None
        self.forms = forms
        # Each system's running cost is a reading.
        self._systems: list[System] = []
        if component is not None and points is None:
            raise InputError("component goes with points. Give those, or leave it out.")
        if points is not None or forms is not None:
            if model._system is None:
                raise InputError(
                    "An array model has no mesh for points or forms. Give matrix=, a row for each reading."
                )
            from dolfhjb.models import sensor_systems  # array models need no dolfinx

            if points is not None:
                self.points, self.component = sensor_systems.checked_points(
                    self._fem_model, points, component
                )
            model._refresh()
            self._place()
        dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        self.matrix = None if matrix is None else user_states(model, "matrix", dense)
        if not len(self):
            raise InputError("Sensors needs at least one reading. Give points, forms or matrix.")
        self.noise = self._for_each("noise", noise, "a standard deviation")
        self.lag = self._for_each("lag", lag, "a time")
        self.delay = self._for_each("delay", delay, "a time")

    def __repr__(self) -> str:
        places = "" if self.points is None else f", with the points {self.points.round(6).tolist()}"
        return f"<Sensors: {len(self)} in all{places}>"

    @property
    def _fem_model(self) -> "FiniteElementModel":
        """The model of sensors with points or forms."""
        return cast("FiniteElementModel", self.model)

    def _for_each(self, name: str, given: Any, meaning: str) -> Array:
        values = arguments.finite_array(name, given)
        if values.shape not in ((), (len(self),)) or (values < 0).any():
            raise InputError(f"{name} must be {meaning} of zero or more, or {len(self)} of them.")
        return np.full(len(self), values)

    def _dynamics(self, dt: float) -> SensorDynamics:
        return SensorDynamics.of(np.full(len(self), self.lag), np.full(len(self), self.delay), dt)

    def _place(self) -> None:
        """Build the readings on the model as it is built now."""
        from dolfhjb.models import sensor_systems

        systems = []
        if self.points is not None:
            systems += sensor_systems.at_points(self._fem_model, self.points, self.component)
        if self.forms is not None:
            systems += sensor_systems.of_forms(self._fem_model, self.forms)
        self._systems = systems
        self._problem = problem_of(self.model)
        self._placed_on = self.model._system

    def __len__(self) -> int:
        return len(self._systems) + (0 if self.matrix is None else len(self.matrix))

    def __call__(self, y: Any, u: Any = None, t: Any = 0.0, **parameters: Any) -> Array:
        """The readings without noise, lag or delay: (k,) for a state, and (n, k) for a batch. Collective.

        ``y`` may be a Function. Points read it as it is, and forms and a matrix read its state. ``u`` is the
        control that is held, by default the one nearest to zero. A parameter that is not given has the middle
        of its range.
        """
        states = user_states(self.model, "y", y, t)
        self._prepare(states.shape[1])
        box = self._problem.controls
        controls = idle_control(box) if u is None else arguments.finite_array("u", u)
        if controls.size not in (len(box), len(box) * len(states)):
            raise InputError(f"u must hold {len(box)} controls, or a row of them for each state.")
        scaled = np.nan_to_num(self._problem.parameters.scaled(parameters, len(states), optional=True))
        controls = np.broadcast_to(controls.reshape(-1, len(box)), (len(states), len(box)))
        times = arguments.times(t, len(states), needed=False)
        readings = self._readings(np.hstack([states, scaled]), controls, times)
        if not is_function(y):
            return arguments.as_given(y, readings)
        if self.points is not None:
            components = np.zeros(len(self.points)) if self.component is None else self.component
            readings[0, : len(self.points)] = self._fem_model._reader.at_points(
                "y", y, self.points, components.astype(int)
            )
        return readings[0]

    def _prepare(self, size: int) -> None:
        """Follow a model that was built again, and check that its states have this size. Collective."""
        if self._systems and self._placed_on is not self.model._system:
            self._place()
        if self.matrix is not None and self.matrix.shape[1] != size:
            raise InputError(
                f"The sensors' matrix has {self.matrix.shape[1]} columns, but a state has {size} entries. "
                "Give sensors that are made for this model."
            )

    def _readings(self, y: Array, u: Array, t: Array) -> Array:
        """The true values, for a batch of states with their tails. It communicates only if the model does."""
        rows: Any = [] if self.matrix is None else self.matrix @ y[:, : self.matrix.shape[1]].T
        return np.column_stack([*(system.cost(y, u, t) for system in self._systems), *rows])

    def _gradients(self, at: Points) -> Array:
        """The derivative of each reading by the state, at one point."""
        return self._slopes(at)[:, : at.y.shape[1]]

    def _slopes(self, at: Points) -> Array:
        """The derivative of each reading by the state and the control, at one point."""
        size = at.y.shape[1] + at.u.shape[1]
        rows: Any = []
        if self.matrix is not None:
            rows = np.pad(self.matrix, ((0, 0), (0, size - self.matrix.shape[1])))
        return np.array([*(system.cost_gradient(*at)[0] for system in self._systems), *rows])
