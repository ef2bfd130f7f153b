"""Quadratic functions of the state, which stand for the cost after the end of a run."""

from typing import NamedTuple, Protocol

from dolfhjb._support.arguments import Array


class Quadratic(NamedTuple):
    """value + costate . dz + dz' hessian dz / 2, with dz = z - centre."""

    centre: Array
    value: float
    costate: Array
    hessian: Array

    def at(self, z: Array) -> "Quadratic":
        """The same function, centred on ``z``."""
        move = z - self.centre
        slope_change = self.hessian @ move
        value = self.value + (self.costate + slope_change / 2) @ move
        return Quadratic(z, value, self.costate + slope_change, self.hessian)


class EndValue(Protocol):
    def at(self, z: Array) -> Quadratic:
        """The cost from the state ``z`` on, to second order."""
