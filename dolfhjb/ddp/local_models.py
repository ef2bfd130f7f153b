"""The quadratic models that a backward pass leaves along a path."""

from typing import NamedTuple

from dolfhjb._support.arguments import Array


class LocalModels(NamedTuple):
    """One step a row. With dz = z - state, the value is value + costate . dz + dz' hessian dz / 2.

    Holding u for a step, then going on optimally, costs (slope + coupling dz) . u + u' control_hessian u / 2
    and terms without u. ``gauss_newton_coupling`` leaves out the second-order dynamics term.
    """

    state: Array
    value: Array
    costate: Array
    hessian: Array
    slope: Array
    control_hessian: Array
    coupling: Array
    gauss_newton_coupling: Array
