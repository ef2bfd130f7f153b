"""Every two features that can meet do so in a small problem, which is judged by an independent optimum."""

import itertools
from functools import partial

import numpy as np
import pytest
from feature_models import DT, FIXED_GOAL, HORIZON, Features, model_with
from feature_reference import RodReference

import dolfhjb

CHOICES = Features(
    kind=["traced", "untraced", "form", "fractional"],
    horizon=["stationary", "periodic", "time-varying", "finite"],
    dynamics=["linear", "nonlinear"],
    cost=["quadratic", "quartic"],
    goal=["fixed", "parameter"],
    unknowns=["differential", "algebraic"],
    route=["small", "large"],
)
CASES = [
    Features("traced", "stationary", "linear", "quartic", "fixed", "differential", "small"),
    Features("traced", "periodic", "nonlinear", "quartic", "parameter", "differential", "large"),
    Features("traced", "time-varying", "nonlinear", "quadratic", "fixed", "differential", "small"),
    Features("traced", "finite", "linear", "quadratic", "fixed", "differential", "large"),
    Features("untraced", "stationary", "nonlinear", "quartic", "parameter", "differential", "large"),
    Features("untraced", "periodic", "linear", "quadratic", "parameter", "differential", "small"),
    Features("untraced", "time-varying", "nonlinear", "quadratic", "fixed", "differential", "large"),
    Features("untraced", "finite", "linear", "quartic", "fixed", "differential", "small"),
    Features("form", "stationary", "linear", "quadratic", "parameter", "algebraic", "large"),
    Features("form", "stationary", "nonlinear", "quadratic", "fixed", "differential", "small"),
    Features("form", "periodic", "linear", "quartic", "fixed", "algebraic", "small"),
    Features("form", "time-varying", "nonlinear", "quartic", "parameter", "algebraic", "small"),
    Features("form", "time-varying", "linear", "quartic", "fixed", "differential", "large"),
    Features("form", "finite", "nonlinear", "quartic", "fixed", "algebraic", "large"),
    Features("fractional", "stationary", "linear", "quadratic", "fixed", "differential", "small"),
    Features("fractional", "periodic", "nonlinear", "quadratic", "fixed", "differential", "large"),
    Features("fractional", "time-varying", "linear", "quadratic", "parameter", "differential", "large"),
    Features("fractional", "finite", "nonlinear", "quadratic", "parameter", "differential", "small"),
]
#: A Parameter is tried at this value, which is neither an end nor the middle of its range.
TRIED_GOAL = 0.3


def is_feasible(features):
    """Only a FormModel has algebraic unknowns, and the cost of a FractionalDiffusion is quadratic."""
    if features.unknowns == "algebraic" and features.kind != "form":
        return False
    return not (features.kind == "fractional" and features.cost == "quartic")


def pairs_in(cases):
    return {pair for features in cases for pair in itertools.combinations(features, 2)}


def force_the_large_route(monkeypatch):
    """Make the solver spend its work as it does on a model of many unknowns."""
    monkeypatch.setattr("dolfhjb.hjb.tuning.LARGE_MODEL", 0)


@pytest.mark.serial
def test_the_cases_cover_every_feasible_pair():
    combinations = map(Features._make, itertools.product(*CHOICES))
    assert pairs_in(CASES) == pairs_in(filter(is_feasible, combinations))


@pytest.mark.slow
@pytest.mark.parametrize("features", CASES, ids="-".join)
def test_the_law_converges_and_is_within_a_percent_of_the_optimum(features, monkeypatch):
    if features.route == "large":
        force_the_large_route(monkeypatch)
    parameters = {"goal": TRIED_GOAL} if features.goal == "parameter" else {}
    reference = RodReference(features, parameters.get("goal", FIXED_GOAL))
    optima = reference.optima()
    idle_gaps = reference.gaps(lambda y, t: np.zeros(1), optima)
    assert idle_gaps.max() > 0.2, "the problem is too easy to tell a good law from a bad one"

    controller = dolfhjb.solve(
        model_with(features),
        reference.plant.starts,
        dt=DT,
        horizon=HORIZON,
        finite=features.horizon == "finite",
    )
    assert controller.converged, controller.statistics["shortfall"]
    gaps = reference.gaps(partial(controller, **parameters), optima)
    assert gaps.max() < 0.01
    assert gaps.min() > -0.001, "the law is better than the reference, which is therefore no optimum"
