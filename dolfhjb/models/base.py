"""The class that users subclass to describe a control problem."""

from dolfhjb._support import arguments
from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, world
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.parameters import Parameters
from dolfhjb.dynamics.system import ControlSetting, System
from dolfhjb.errors import InputError
from dolfhjb.models.changes.description import Description
from dolfhjb.systems.quantities.base import ModelQuantity

# What a subclass may write, with its arguments.
USER_METHODS = {
    **dict.fromkeys(("rhs", "running_cost", "rhs_jacobian", "cost_gradient"), ("y", "u", "t")),
    "step": ("y", "u", "t", "dt"),
    "gram": ("y",),
}


class ControlledModel:
    r"""A model on NumPy arrays. Subclass it, and write ``rhs`` and ``running_cost``.

    .. math:: \min \int_0^\infty e^{-\lambda t} g(y, u, t) \, dt, \qquad y' = f(y, u, t)

    Methods take batches: ``y`` is (n, d), ``u`` is (n, m) and ``t`` is (n,).

    Attributes
    ----------
    controls : Box or Actuators
        Required.
    discount : float
        The rate :math:`\lambda`, zero or more. Required.
    time_dependent : bool
        Whether the methods use ``t``.
    period : float, optional
        The time after which they repeat.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that solve together, by default all.
    """

    controls: Box
    discount: float
    #: Set this, or ``period``, if ``rhs`` or ``running_cost`` uses t.
    time_dependent: bool = False
    #: The time after which ``rhs`` and ``running_cost`` repeat.
    period: float | None = None
    #: The ranks that solve together. By default, all of them.
    comm: Comm = world()
    # A finite element model sets this once it is built. An array model has none.
    _system: System | None = None

    def _refresh(self) -> Description | None:
        """Build the model again if it has changed, and return what it is now built from. Collective.

        An array model is called as it is, so there is nothing to build.
        """
        return None

    def _form_quantities(self) -> dict[str, ModelQuantity]:
        """The quantities of those limits that are written in UFL, by their names. Collective."""
        return {}

    def rhs(self, y: Array, u: Array, t: Array) -> Array:
        """The time derivative of the state, of shape (n, d)."""
        raise InputError(f"{type(self).__name__} must define rhs(self, y, u, t).")

    def running_cost(self, y: Array, u: Array, t: Array) -> Array:
        """The cost per unit of time, of shape (n,)."""
        raise InputError(f"{type(self).__name__} must define running_cost(self, y, u, t).")

    def step(self, y: Array, u: Array, t: Array, dt: float) -> Array:
        """Optional: the states after ``dt`` with the controls held, of shape (n, d).

        Without it, dolfhjb integrates ``rhs`` by a scheme that is stable for stiff models too.
        """
        raise NotImplementedError

    def gram(self, y: Array) -> Array:
        """Optional: G y for each row, where a' G b is the states' inner product. By default, Euclid's."""
        return y

    def rhs_jacobian(self, y: Array, u: Array, t: Array) -> tuple[Array, Array]:
        """Optional: derivatives of ``rhs`` by y, (n, d, d), and by u, (n, d, m). Else by differences."""
        raise NotImplementedError

    def cost_gradient(self, y: Array, u: Array, t: Array) -> tuple[Array, Array]:
        """Optional: derivatives of ``running_cost`` by y, (n, d), and by u, (n, m). Else by differences."""
        raise NotImplementedError


def problem_of(model: ControlledModel) -> ControlSetting:
    """Check the model's bounds, discount, dependence on time and parameters, and return them together."""
    if not isinstance(model, ControlledModel):
        hint = " Call the class to make one." if isinstance(model, type) else ""
        raise InputError(f"model must be an instance of dolfhjb.ControlledModel, but is {model!r:.80}.{hint}")
    name = type(model).__name__
    controls = controls_of(model)
    if not hasattr(model.comm, "allgather"):
        raise InputError(f"{name}.comm must be an mpi4py communicator, but is {model.comm!r:.80}.")
    if not hasattr(model, "discount"):
        raise InputError(
            f"{name}.discount is not set. Give a rate, or 0.0 if the cost can be driven to zero."
        )
    discount = arguments.non_negative("discount", model.discount)
    period = None if model.period is None else arguments.positive("period", model.period)
    is_timed = bool(model.time_dependent) or period is not None
    return ControlSetting(controls, discount, is_timed, period, Parameters.of(model))


def controls_of(model: ControlledModel) -> Box:
    if not isinstance(getattr(model, "controls", None), Box):
        raise InputError(f"{type(model).__name__}.controls must be a dolfhjb.Box, such as Box(-1.0, 1.0).")
    return model.controls


def overrides(model: ControlledModel, method: str) -> bool:
    """Whether the user's class, not one of ours, defines ``method``."""
    member = getattr(model, method)
    return callable(member) and not str(getattr(member, "__module__", "")).startswith("dolfhjb.models")
