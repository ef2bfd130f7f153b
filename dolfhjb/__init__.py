"""Near-optimal feedback controllers for dolfinx models."""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING
from typing import Any as _Any

from dolfhjb._support.process import prepare_process as _prepare_process
from dolfhjb.dynamics.actuators import Actuators
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.parameters import Parameter
from dolfhjb.errors import (
    BlowUpError,
    ConvergenceWarning,
    DolfhjbError,
    DolfhjbWarning,
    FileError,
    InputError,
    LimitWarning,
    MissingDolfinxError,
    OutsideGridWarning,
    ReductionError,
    SensorWarning,
    SolverError,
    TooLargeError,
)
from dolfhjb.evaluation.assessment import Assessment, assess
from dolfhjb.evaluation.joining import output_feedback
from dolfhjb.evaluation.linearization import linearize
from dolfhjb.evaluation.lqr import lqr
from dolfhjb.evaluation.open_loop import open_loop_optimum
from dolfhjb.evaluation.receding_horizon import receding_horizon
from dolfhjb.evaluation.review import review
from dolfhjb.evaluation.review_result import Review
from dolfhjb.evaluation.simulation import simulate
from dolfhjb.evaluation.steady_state import steady_state
from dolfhjb.hjb.controller import Controller
from dolfhjb.hjb.estimation.law import OutputFeedback
from dolfhjb.hjb.estimation.placement import place_sensors
from dolfhjb.hjb.paper.method import ShepardIteration
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.solve import load, solve
from dolfhjb.models.base import ControlledModel
from dolfhjb.models.limits import limit
from dolfhjb.models.sensors import Sensors
from dolfhjb.trajectory import Trajectory

if TYPE_CHECKING:  # editors and type checkers cannot follow _LAZY
    from dolfhjb.fem.conditions import Dirichlet, Periodic
    from dolfhjb.fem.forms.time_data import of_time
    from dolfhjb.fractional.preconditioner import fractional_preconditioner
    from dolfhjb.fractional.spectral import spectral_stiffness
    from dolfhjb.fractional.stiffness import fractional_stiffness
    from dolfhjb.io.paraview import write_paraview
    from dolfhjb.io.plots import plot_controls, plot_costs, plot_estimates, plot_state
    from dolfhjb.io.read_mesh import read_mesh
    from dolfhjb.models.form_model import FormModel
    from dolfhjb.models.fractional_diffusion import FractionalDiffusion

__version__ = "0.3.0"

__all__ = [
    "Actuators",
    "Assessment",
    "BlowUpError",
    "Box",
    "ControlledModel",
    "Controller",
    "ConvergenceWarning",
    "Dirichlet",
    "DolfhjbError",
    "DolfhjbWarning",
    "FileError",
    "FormModel",
    "FractionalDiffusion",
    "InputError",
    "LimitWarning",
    "MissingDolfinxError",
    "OutputFeedback",
    "OutsideGridWarning",
    "Parameter",
    "Periodic",
    "QuadraticShepard",
    "ReductionError",
    "Review",
    "SensorWarning",
    "Sensors",
    "ShepardIteration",
    "SolverError",
    "TooLargeError",
    "Trajectory",
    "assess",
    "fractional_preconditioner",
    "fractional_stiffness",
    "limit",
    "linearize",
    "load",
    "lqr",
    "of_time",
    "open_loop_optimum",
    "output_feedback",
    "place_sensors",
    "plot_controls",
    "plot_costs",
    "plot_estimates",
    "plot_state",
    "read_mesh",
    "receding_horizon",
    "review",
    "simulate",
    "solve",
    "spectral_stiffness",
    "steady_state",
    "write_paraview",
]

# Imported on first use, so that array models need neither dolfinx nor Matplotlib's start-up time.
_LAZY = {
    "Dirichlet": "fem.conditions",
    "Periodic": "fem.conditions",
    "FormModel": "models.form_model",
    "FractionalDiffusion": "models.fractional_diffusion",
    "fractional_preconditioner": "fractional.preconditioner",
    "fractional_stiffness": "fractional.stiffness",
    "of_time": "fem.forms.time_data",
    "plot_controls": "io.plots",
    "plot_costs": "io.plots",
    "plot_estimates": "io.plots",
    "plot_state": "io.plots",
    "read_mesh": "io.read_mesh",
    "spectral_stiffness": "fractional.spectral",
    "write_paraview": "io.paraview",
}


def __getattr__(name: str) -> _Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'dolfhjb' has no attribute {name!r}")
    if _LAZY[name] != "io.plots":
        _import_module("dolfhjb.fem")  # says how to get dolfinx, before PETSc's absence can speak
    return getattr(_import_module(f"dolfhjb.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__


# Pickles name the module of each class, and those of earlier releases name these.
for _former, _present in {
    "assessment": "evaluation.assessment",
    "dynamics.schemes": "discrete.schemes",
    "dynamics.stepping": "discrete.stepping",
    "models.box": "dynamics.box",
    "parallel": "_support.parallel",
}.items():
    _sys.modules[f"dolfhjb.{_former}"] = _sys.modules[f"dolfhjb.{_present}"]

_prepare_process()
