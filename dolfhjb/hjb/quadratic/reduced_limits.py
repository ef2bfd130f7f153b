"""The limits on the solver's reduced model: which rows it holds, and how well it foresees them."""

from collections.abc import Iterable

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import batches, shared_errors
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.discrete.excess import overshoots
from dolfhjb.discrete.rollout import Law, Run, rollout
from dolfhjb.dynamics.limits import VALUES_AT_ONCE, covering_rows
from dolfhjb.dynamics.system import Points
from dolfhjb.hjb import tuning
from dolfhjb.models.full_model import FullModel
from dolfhjb.reduction.basis import Basis
from dolfhjb.reduction.limit_projection import LimitProjection
from dolfhjb.verification.hot_spots import hot_spots

_CHECKED_STEPS = 24  # of each run
_SAMPLES_AT_ONCE = 50
# The further a point is from its limit, the less an error matters. One part in so many of that is excused.
_EXCUSED_PARTS = 4


class ReducedLimits:
    """All its methods but ``with_rows`` are collective. That one is if the basis is split.

    Attributes
    ----------
    rows : array of int
        The rows that the reduced model holds.
    met : array of int
        Those among them that runs of the full model have needed. They outlast a basis.
    """

    def __init__(self, full: FullModel, basis: Basis, samples: Points, plain: Integrator, met: Array) -> None:
        limits = full.plant.limits
        assert limits
        self._full = full
        self._basis = basis
        self._plain = plain
        self._table = limits.rows
        self._projection = LimitProjection(limits, basis, plain.system, samples)
        self.met = met
        # A disturbance may move a hot spot, so points beside the samples count too.
        others = np.random.default_rng(0).integers(len(samples.t), size=(2, len(samples.t)))
        moved = samples.y + tuning.HOT_SPOT_SPREAD * (samples.y[others[0]] - samples.y[others[1]])
        z, u, t = Points.joined([samples, samples._replace(y=moved)])
        self.rows = met
        for group in batches(range(len(t)), VALUES_AT_ONCE / self._table.size):
            with full.plant.guard():
                parts = batches(group, _SAMPLES_AT_ONCE)
                values = np.vstack([limits.values(basis.states(z[part]), u[part], t[part]) for part in parts])
            self.rows = full.plant.comm.bcast(covering_rows(self._table, values, self.rows))

    def with_rows(self, rows: Array) -> Integrator:
        return self._plain.with_limits(self._projection.rows(rows))

    def cover(self, batches_of_values: Iterable[Array]) -> bool:
        """Add the rows that points with these values need. Return whether there were any."""
        rows = self.rows
        for values in batches_of_values:
            rows = self._full.plant.comm.bcast(covering_rows(self._table, values, rows))
        added = np.setdiff1d(rows, self.rows)
        self.met = np.union1d(self.met, added)
        self.rows = rows
        return bool(len(added))

    def error(self, runs: list[Run]) -> float:
        """By how many tolerances it misjudges the worst excess near a limit, in runs of the full model.

        Each forecast begins at a state of the run, and reaches as far as the delay makes a law look ahead.
        """
        full = self._full
        reduced = self.with_rows(self.rows)
        ahead = int(full.actuation.delays.max()) + 1
        errors = [0.0]
        for run in runs:
            true = overshoots(full, run)
            is_near = (hot_spots(full, run).excesses > -tuning.NEAR_LIMIT).any(axis=1)
            ends = np.flatnonzero(is_near & (np.arange(len(is_near)) >= ahead - 1))
            if not len(ends):
                continue
            ends = np.union1d(ends[:: 1 + len(ends) // _CHECKED_STEPS], ends[:2])
            firsts = ends + 1 - ahead
            z = self._basis.split(full.partition).coordinates(run.y[firsts])
            with shared_errors(full.plant.comm):
                law = _replay(run.u, firsts)
                forecasts = rollout(reduced, law, z, ahead, firsts=run.first + firsts)
            for end, forecast in zip(ends, forecasts, strict=True):
                found = overshoots(reduced, forecast)[-1] if forecast.is_finite else np.inf
                excused = np.abs(true[end]) / _EXCUSED_PARTS
                errors.append(float((np.abs(found - true[end]) - excused).max()))
        return full.plant.comm.bcast(max(errors))


def _replay(u: Array, firsts: Array) -> Law:
    return lambda k, runs, z, t: u[firsts[runs] + k]
