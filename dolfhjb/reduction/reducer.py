"""Choose the kind of basis that suits a system, and build it from snapshots.

| Kind | Test space | Why |
|---|---|---|
| balanced | costates | the fewest vectors, in any units; but it may grow where the system does not |
| energy | G times the basis, where the linearised system dissipates in G | stable for waves too |
| Galerkin | the mass times the basis | keeps the nonlinear dissipation of diffusion |
| whole | all states | exact |
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import on_root
from dolfhjb.discrete.snapshots import Snapshots
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.newton import state_of_rest
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.dynamics.system import Points, System
from dolfhjb.reduction import balanced_pod, pod
from dolfhjb.reduction.basis import BALANCED, ENERGY, GALERKIN, MAX_SIZE, WHOLE, Basis
from dolfhjb.reduction.inner_products import InnerProduct, SplitProduct, scaled_gram
from dolfhjb.reduction.parametric_projection import (
    at_fixed_parameters,
    with_parameter_vectors,
    without_parameters,
)
from dolfhjb.reduction.stability import HARMLESS_GROWTH, QUICK_DENSE_SIZE, Linearisation

T = TypeVar("T")

NEVER_REDUCED = 12  # unknowns, up to which a reduction would save nothing
_NEARLY_UNREDUCED = 0.75  # the share of the unknowns from which an exact model is worth its cost
_HYSTERESIS = 10.0  # a new basis is this much better than the tolerance, so that it is seldom renewed
_GROWTH_MARGIN = 1.2  # a balanced model may grow this many times as fast as the system does
_SMALLEST_SHARE = 0.01  # of the largest coordinate's size, for each coordinate of an unreduced model


class Reducer:
    """Builds the bases of one system from snapshots of its runs. All its methods are collective.

    Parameters
    ----------
    system : System
        The full system.
    scales : Scales
        The typical sizes of its states, controls and cost.
    dt : float
        The time step, by which growth rates and small costs are judged.
    guess : array
        The state from which an unstable equilibrium is sought, as the origin of a basis.
    sees_all : bool
        As in ``observability_gramian``.
    """

    def __init__(
        self, system: System, scales: Scales, dt: float, guess: Array, sees_all: bool = False
    ) -> None:
        self._sees_all = sees_all
        self._guess = guess
        self._fixed = len(system.problem.parameters)
        #: The most vectors that a basis gets.
        self.most = MAX_SIZE
        self._system = system
        self._scales = scales
        self._dt = dt
        self._partition = system.partition
        self._idle = idle_control(system.problem.controls)
        self._least_cost = NEGLIGIBLE * scales.cost * dt
        self._linearisations: dict[bytes, Linearisation] = {}
        self._energies: dict[bytes, InnerProduct] = {}

    @cached_property
    def kinds(self) -> list[str]:
        """The kinds of basis, in the order in which to try them."""
        system = self._system
        if system.has_constraints:  # only sums of states are consistent, and a flow keeps its energy
            return [GALERKIN, BALANCED]
        if system.size <= NEVER_REDUCED:
            return [WHOLE]
        with system.guard():
            is_one_field = len(system.fields or ()) == 1 + self._fixed  # each parameter counts as a field
            diffusive = is_one_field and system.linear_part().is_symmetric(system.size)
        kinds = [GALERKIN, BALANCED, ENERGY] if diffusive else [BALANCED, ENERGY, GALERKIN]
        if system.size <= MAX_SIZE:
            kinds.append(WHOLE)
        return kinds

    def holds(self, basis: Basis, runs: list[Snapshots], tolerance: float) -> bool:
        """Whether the basis misses less than ``tolerance`` of each run's cost."""
        runs = at_fixed_parameters(runs, basis.origin, self._fixed, self._partition)

        def error() -> float:
            if basis.kind == BALANCED:
                pairs = balanced_pod.balanced_snapshots(self._partition, runs, basis.origin, self._least_cost)
                return balanced_pod.projection_error(self._partition, basis, *pairs)
            product = self._product(basis.kind, basis.origin, runs)
            snapshots = pod.galerkin_snapshots(product, runs, basis.origin, self._least_cost)
            return pod.projection_error(product, basis, snapshots)

        return basis.kind == WHOLE or self._decided(error) <= tolerance

    def basis(self, kind: str, runs: list[Snapshots], earlier: Basis | None, tolerance: float) -> Basis:
        """Build a basis for the runs, and for what an earlier one of the same kind holds.

        A balanced basis that would grow faster than the system gives way to the energy's. A basis that
        would be nearly as large as the state gives way to the unreduced model. Any other is split like the
        system's states.

        Parameters
        ----------
        kind : str
            One of ``kinds``. The result says which kind it has in the end.
        runs : list of Snapshots
            States and costates of the full model.
        earlier : Basis or None
            The basis that is being replaced.
        tolerance : float
            As for ``holds``.
        """

        earlier = earlier and earlier.split(self._partition)

        def with_parameters() -> Basis:
            origin = self._origin(runs, earlier)
            count = self._fixed
            if kind == WHOLE or not count:
                return build(runs, earlier, origin)
            fixed = at_fixed_parameters(runs, origin, count, self._partition)
            basis = build(fixed, earlier and without_parameters(earlier, count), origin)
            if basis.kind == WHOLE:  # it has the parameters' vectors already
                return basis
            size = max(np.abs(basis.coordinates(run.points.y)).max() for run in fixed)
            return with_parameter_vectors(basis, self._scales.state[-count:], size or 1.0)

        def build(runs: list[Snapshots], earlier: Basis | None, origin: Array) -> Basis:
            goal = tolerance / _HYSTERESIS
            if kind == WHOLE:
                return self._unreduced(runs, origin)
            if kind == BALANCED:
                fallback = GALERKIN if self._system.has_constraints else ENERGY
                balanced = self._balanced(runs, origin, earlier, goal)
                basis = balanced or self._galerkin(fallback, runs, origin, earlier, goal)
            else:
                basis = self._galerkin(kind, runs, origin, earlier, goal)
            if basis.size > _NEARLY_UNREDUCED * len(origin) and not self._system.has_constraints:
                return self._unreduced(runs, origin)
            if not basis.size:  # nothing has moved, so any direction will do
                vector = self._system.consistent(self._scales.state[None])
                dual = vector / self._scales.state**2
                return Basis(vector, dual / (vector @ dual.T), origin, np.zeros(1), kind).split(
                    self._partition
                )
            return basis

        # The ranks of a split model build the basis together, from small matrices that are alike on all.
        return with_parameters() if self._system.collective else on_root(self._system.comm, with_parameters)

    def unit_costates(self, kind: str, origin: Array, runs: list[Snapshots], costates: Array) -> Array:
        """Parts of costates, scaled so that each counts the same in a basis of this kind."""

        def norms() -> Array:
            product = self._product(kind, origin, runs)
            return np.sqrt(np.abs(self._partition.paired_products(costates, product.solve(costates))))

        return costates / np.maximum(self._decided(norms), 1e-300)[:, None]

    def _decided(self, work: Callable[[], T]) -> T:
        """One rank decides, since rounding could tip a choice."""
        comm = self._system.comm
        return comm.bcast(work()) if self._system.collective else on_root(comm, work)

    def _balanced(
        self, runs: list[Snapshots], origin: Array, earlier: Basis | None, tolerance: float
    ) -> Basis | None:
        """With the fewest vectors that meet the tolerance and add no growth, if a few more can do that."""
        states, costates = balanced_pod.balanced_snapshots(self._partition, runs, origin, self._least_cost)
        if earlier and earlier.kind == BALANCED:
            states = np.vstack([states, earlier.weighted(earlier.vectors)])
            costates = np.vstack([costates, earlier.weighted(earlier.duals)])
        basis, needed = balanced_pod.balanced_basis(self._partition, states, costates, origin, tolerance)
        if not basis.size:
            return None
        linear = self._linearisation(origin)
        generator = linear.projected(basis)
        growths = np.array([linear.growth(generator[:size, :size]) for size in range(needed, basis.size + 1)])
        allowed = HARMLESS_GROWTH
        if growths[0] > allowed:
            if len(origin) <= QUICK_DENSE_SIZE:
                true_growth = linear.true_growth
            else:  # a projection in the energy adds no growth, so it stands in for the system
                in_energy = self._galerkin(ENERGY, runs, origin, None, tolerance)
                true_growth = linear.growth(linear.projected(in_energy))
            allowed += _GROWTH_MARGIN * true_growth
        if growths.min() <= allowed:
            return basis.truncated(needed + int(np.argmax(growths <= allowed)))
        return None

    def _galerkin(
        self, kind: str, runs: list[Snapshots], origin: Array, earlier: Basis | None, tolerance: float
    ) -> Basis:
        product = self._product(kind, origin, runs)
        snapshots = pod.galerkin_snapshots(product, runs, origin, self._least_cost)
        if earlier and earlier.kind == kind:
            old = earlier.vectors
            snapshots = np.vstack([snapshots, earlier.weighted(old / np.sqrt(product.squares(old))[:, None])])
        return pod.pod_basis(product, snapshots, origin, tolerance, kind, self.most)

    def _product(self, kind: str, origin: Array, runs: list[Snapshots]) -> SplitProduct:
        if kind == GALERKIN:
            return SplitProduct(scaled_gram(self._system, self._scales), self._partition)
        key = origin.tobytes()
        if key not in self._energies:
            stride = 1 + len(runs) // 4  # so that there are no more states than about four runs have
            parts = np.vstack([run.points.y[::stride] for run in runs])
            states = self._partition.whole(parts) - origin
            self._energies = {key: self._linearisation(origin).energy(states, self._sees_all)}
        return SplitProduct(self._energies[key], self._partition)

    def _linearisation(self, origin: Array) -> Linearisation:
        key = origin.tobytes()
        if key not in self._linearisations:
            at = Points(origin[None], self._idle[None], np.zeros(1))
            self._linearisations = {key: Linearisation(self._system, self._scales, at, self._dt)}
        return self._linearisations[key]

    def _origin(self, runs: list[Snapshots], earlier: Basis | None) -> Array:
        """The candidate for an equilibrium with the lowest cost. A reduced model is exact at its origin."""
        system = self._system
        zero = np.zeros((1, self._system.size))
        t = np.zeros(1)
        with np.errstate(all="ignore"):
            drift = self._dt * system.force(zero, self._idle[None], t) / system.mass_diagonal()
            candidates = []
            if (np.abs(drift) <= NEGLIGIBLE**2 * self._scales.state).all():
                candidates.append(zero)
            candidates += [earlier.origin] if earlier else self._unstable_equilibrium()
            candidates += [self._partition.whole(run.points.y[-1]) for run in runs]
            y = np.vstack(candidates)
            costs = system.cost(y, np.tile(self._idle, (len(y), 1)), t.repeat(len(y)))
        return y[np.argmin(np.nan_to_num(costs, nan=np.inf))]

    def _unstable_equilibrium(self) -> list[Array]:
        """A flow leaves its equilibrium, so no early run ends there."""
        if not self._system.has_constraints or self._system.problem.time_dependent:
            return []
        found = state_of_rest(
            self._system, self._scales, Points(self._guess[None], self._idle[None], np.zeros(1))
        )
        return [] if found is None else [found]

    def _unreduced(self, runs: list[Snapshots], origin: Array) -> Basis:
        """The unreduced model, in coordinates that are scaled to the range of the runs."""
        states = self._partition.whole(np.vstack([run.points.y for run in runs]))
        sizes = np.abs(states - origin).max(axis=0) / self._scales.state
        sizes[len(sizes) - self._fixed :] = 1.0
        for field in self._scales.fields or ():
            sizes[field] = sizes[field].max()
        smallest = _SMALLEST_SHARE * min(sizes.max(), 1.0) or 1.0
        sizes = np.maximum(sizes, smallest) * self._scales.state
        sizes = 2.0 ** np.round(np.log2(sizes))  # so that rounding takes no zero below a root's domain
        return Basis(np.diag(sizes), np.diag(1 / sizes), origin, np.ones(len(sizes)), WHOLE)
