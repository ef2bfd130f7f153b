"""All that a solve has found, and its beginning from the nominal trajectories."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors
from dolfhjb.ddp.descent import Optimum
from dolfhjb.discrete.horizon import Horizon
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb import tuning
from dolfhjb.hjb.feedback import Feedback
from dolfhjb.hjb.quadratic.enrichment import ReducedModel
from dolfhjb.hjb.quadratic.new_nodes import nodes_of, thinned
from dolfhjb.hjb.quadratic.path_lengths import PathLengths
from dolfhjb.hjb.quadratic.sampling import Region, actuator_responses, diameter, physical_metric
from dolfhjb.reduction.basis import Basis
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import Layout, NodeGrid, Nodes

_ANCHORS_PER_PATH = 16
# Of the squared radius, which is a cost. It stands in for the typical cost where the starts cost nothing.
_LEAST_TYPICAL_COST = 1e-2
# Of the mean eigenvalue. It is added to each, so that a direction without cost still has a length.
_METRIC_SHIFT = 1e-3


class Solution(NamedTuple):
    """All that a solve has found. A controller needs the first two fields, and further rounds the rest.

    Attributes
    ----------
    basis : Basis
        Takes states to reduced coordinates and back.
    law : ReducedLaw
        The nodes, and any prediction.
    samples : Points
        Typical points in those coordinates, at which the nonlinear terms are fitted.
    region : Region
        Where the optimal paths from the starts run, and so where fresh states are drawn.
    lengths : PathLengths
        How long optimal paths must be.
    """

    basis: Basis
    law: ReducedLaw
    samples: Points
    region: Region
    lengths: PathLengths

    @property
    def grid(self) -> NodeGrid:
        return self.law.grid

    @property
    def feedback(self) -> Feedback:
        return Feedback(self.basis, self.law)


def initial_solution(
    comm: Comm,
    reduced: ReducedModel,
    scales: Scales,
    optima: list[Optimum],
    lengths: PathLengths,
    horizon: Horizon,
) -> Solution:
    """The grid of the paths' nodes, and the region that they cover. Collective."""
    integrator = reduced.integrator
    metric = _metric(optima)
    # The anchors lie closer together early on, where the state moves fastest.
    steps = np.unique((np.linspace(0, 1, _ANCHORS_PER_PATH) ** 2 * (lengths.span - 1)).astype(int))
    anchors = covered = np.vstack([optimum.path.y[steps] for optimum in optima])
    physical = physical_metric(reduced.basis, scales, anchors)
    is_at_rest = comm.bcast(diameter(anchors @ physical) <= NEGLIGIBLE)
    if is_at_rest:  # so see where the controls lead
        with shared_errors(comm):
            covered = np.vstack([anchors[0], anchors[0] + actuator_responses(integrator)])
    extent = diameter(covered @ physical) or 1.0
    radius = diameter(covered @ metric) / 2 or 1.0
    median_cost = float(np.median([abs(optimum.cost) for optimum in optima]))
    if integrator.limits and median_cost and not any(one.gauss_newton_hessian.any() for one in optima):
        # Only the limits see the state, so the metric has no unit. A typical cost gives it one.
        metric *= np.sqrt(median_cost) / radius
        radius = np.sqrt(median_cost)
    typical = max(median_cost, _LEAST_TYPICAL_COST * radius**2)
    layout = Layout(integrator.dt, horizon.period_steps, metric, radius)
    kept = lengths.span if horizon.repeats else None
    # With rows, the value is quadratic only in small pieces. So a prediction from a start needs its own path.
    dense = tuning.UNTHINNED_STEPS if integrator.has_rows else 0
    parts = []
    for path_nodes in (nodes_of(optimum, kept) for optimum in optima):
        parts += [
            path_nodes.take(slice(dense)),
            thinned(None, path_nodes.take(slice(dense, None)), layout, typical),
        ]
    nodes = Nodes.joined(parts)
    region = Region(anchors, np.tile(steps, len(optima)), extent, typical)
    law = ReducedLaw(NodeGrid(nodes, layout, integrator.box))
    return Solution(reduced.basis, law, reduced.samples, region, lengths)


def _metric(optima: list[Optimum]) -> Array:
    """Weighs each direction by what it costs, and puts first the one along which the nodes spread most."""
    eigenvalues, vectors = np.linalg.eigh(np.mean([one.gauss_newton_hessian for one in optima], axis=0))
    shift = _METRIC_SHIFT * np.abs(eigenvalues).mean() or 1.0
    metric = vectors * np.sqrt(np.abs(eigenvalues) + shift)
    keys = np.vstack([optimum.models.state for optimum in optima]) @ metric
    keys -= keys.mean(axis=0)
    return np.ascontiguousarray(metric @ np.linalg.eigh(keys.T @ keys)[1][:, ::-1])
