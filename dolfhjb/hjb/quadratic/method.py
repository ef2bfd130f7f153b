"""The default method for ``solve``."""

from dataclasses import dataclass

from dolfhjb._support import arguments
from dolfhjb.errors import InputError
from dolfhjb.runtime.prediction import MOST_STEPS


@dataclass(frozen=True, kw_only=True)
class QuadraticShepard:
    r"""Nodes on optimal trajectories, each with value, costate and Hessian, blended by Shepard's weights.

    .. math:: V(z) \approx \sum_j w_j(z) \left( V_j + p_j^T (z - z_j) + (z - z_j)^T P_j (z - z_j) / 2 \right)

    At each call, the law predicts a few steps of the reduced model, with V as their terminal cost. Rounds try
    the closed loop from fresh states between and around the starts, and measure how far above the optimum it
    is. They lengthen the prediction, and add the optimal trajectories where that falls short.

    Parameters
    ----------
    tolerance : float
        The mean relative gap to the optimum, from fresh states, at which the rounds end.
    max_rounds : int
        The most rounds to take.
    seed : int
        Seeds the choice of the fresh states.
    prediction_steps : int, optional
        How far the law predicts. By default it is the fewest steps that pass. With 0 the law only blends its
        nodes, which makes a call quicker and the solve slower.
    """

    tolerance: float = 5e-4
    max_rounds: int = 30
    seed: int = 0
    prediction_steps: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", arguments.positive("tolerance", self.tolerance))
        object.__setattr__(self, "max_rounds", arguments.count("max_rounds", self.max_rounds))
        object.__setattr__(self, "seed", arguments.count("seed", self.seed, least=0))
        if self.prediction_steps is not None:
            steps = arguments.count("prediction_steps", self.prediction_steps, least=0)
            if steps > MOST_STEPS:
                raise InputError(f"prediction_steps must be at most {MOST_STEPS}, but is {steps}.")
            object.__setattr__(self, "prediction_steps", steps)
