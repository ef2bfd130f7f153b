"""Validation states: where a law is tried. They lie between, among and around the given starts."""

from typing import NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import Comm, shared_errors
from dolfhjb.ddp.integrator import Integrator
from dolfhjb.dynamics.box import bounded, controls_across
from dolfhjb.dynamics.scales import NEGLIGIBLE, Scales
from dolfhjb.hjb import tuning
from dolfhjb.reduction.basis import WHOLE, Basis
from dolfhjb.reduction.reducer import NEVER_REDUCED
from dolfhjb.runtime.nodes import Layout

_PRINTED_ENTRIES = 6  # a longer state is described without its entries
_NUDGE = 1e-3  # of a control's size: small enough for the response to be linear
_RESPONSE_STEPS = 4  # a control reaches some entries only through others, which takes a few steps
_RANGED_ANCHORS = 64  # about so many are lifted to the full model, to see how far each entry ranges

# The kinds of fresh states, and the cycles in which they are drawn. A single start has no distribution.
_PERTURBED, _ALIKE, _DISTURBED, _MEAN = range(4)
_KINDS_FOR_ONE = (_PERTURBED, _DISTURBED, _PERTURBED, _MEAN)
_KINDS_FOR_FEW = (_PERTURBED, _DISTURBED, _ALIKE, _MEAN)
_KINDS_FOR_MANY = (_ALIKE, _DISTURBED, _ALIKE, _PERTURBED, _ALIKE, _MEAN, _ALIKE, _ALIKE)
_MANY_STARTS = 8
# A mean is scaled towards the origin by a factor from this range, cut off at one. So half stay as they are.
_LEAST_SCALING, _MOST_SCALING = 0.3, 1.7
_MOST_NEIGHBOURS = 3  # the other starts in a mean
# Scaled parameters are drawn from this wider range and then clipped, so that the ends of theirs occur too.
_PARAMETER_REACH = 1.1
_LEAST_PERTURBATION = 0.2  # of the largest one: a smaller one would try nothing new
_LEAST_RANDOM_STARTS = 5  # fewer distinct entries do not tell a random sample from a lattice


class Region(NamedTuple):
    """The part of the state space that the optimal paths from the starts cover.

    Attributes
    ----------
    anchors, steps : array
        Some reduced states on those paths, and the step of each.
    extent : float
        Their diameter, in units of the model's scales.
    value : float
        The size of a typical run's cost, which is the solver's unit of cost.
    """

    anchors: Array
    steps: Array
    extent: float
    value: float


class ValidationStates(NamedTuple):
    """Each is a weighted sum of the starts, which needs no basis, plus an offset within the basis.

    Its home is a start, or a state on a nominal trajectory. ``firsts`` are the steps at which the runs begin.
    """

    #: The weights of the starts, followed by the offset's coordinates.
    mixes: Array
    homes: Array
    firsts: Array
    #: Whether it stands for a disturbance during a run, and not for a new start.
    disturbed: Array

    def take(self, rows: range | Array) -> "ValidationStates":
        return ValidationStates(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: "list[ValidationStates]") -> "ValidationStates":
        return ValidationStates(*map(np.concatenate, zip(*parts, strict=True)))

    def nearer_home(self, rows: Array) -> "ValidationStates":
        mixes = self.mixes.copy()
        mixes[rows] = (mixes[rows] + self.homes[rows]) / 2
        return self._replace(mixes=mixes)


class Sampler:
    """Draws the fresh states for a ``region``, and describes them in messages.

    No choice depends on the basis or on the user's units, so neither can change the states. Making a sampler
    is collective. So are ``full_states`` and ``nearest``, if the basis is split.
    """

    def __init__(
        self,
        comm: Comm,
        integrator: Integrator,
        basis: Basis,
        scales: Scales,
        region: Region,
        layout: Layout,
        starts: Array,
    ) -> None:
        self._basis = basis
        self._region = region
        self._starts = starts
        self._z = basis.coordinates(starts)
        with shared_errors(comm):  # these call the model's code
            self._responses = actuator_responses(integrator)
            self._positive = positive_entries(integrator, basis, region)
        self._parameters = integrator.problem.parameters
        is_short = len(basis.origin) - len(self._parameters) <= _PRINTED_ENTRIES
        #: So many of a state's last entries appear in messages.
        self._described = len(basis.origin) if is_short else len(self._parameters)
        self._dt = integrator.dt
        self.has_limits = integrator.limits is not None
        self._system = integrator.system
        physical = physical_metric(basis, scales, region.anchors)
        width = diameter(region.anchors @ physical)
        self._physical = physical / (width if width > NEGLIGIBLE else region.extent)
        self._metrics = self._physical, layout.metric / (2 * layout.radius)

    def coordinates(self, states: ValidationStates) -> Array:
        return states.mixes[:, : len(self._z)] @ self._z + states.mixes[:, len(self._z) :]

    def full_states(self, states: ValidationStates) -> Array:
        weights, offsets = np.split(states.mixes, [len(self._z)], axis=1)
        return self._basis.states(offsets) + weights @ (self._starts - self._basis.origin)

    def describe(self, states: ValidationStates, row: int) -> str:
        """One of the states in words, with its entries if they are few."""
        weights, offsets = np.split(states.mixes[row], [len(self._z)])
        last = slice(len(self._basis.origin) - self._described, None)
        entries = self._basis.last_entries(offsets, self._described)
        entries += weights @ (self._starts[:, last] - self._basis.origin[last])
        home = states.homes[row, : len(self._starts)].argmax()
        if states.disturbed[row]:
            words = f"a disturbed state at t = {states.firsts[row] * self._dt:.3g}"
        elif states.mixes[row, home] == 1 and np.array_equal(states.mixes[row], states.homes[row]):
            words = "a given start" if self._parameters else f"start {home}"
        else:
            words = "a fresh start"
        return self._with_facts(words, entries)

    def describe_start(self, start: Array) -> str:
        return self._with_facts("a given start", start[len(start) - self._described :])

    def _with_facts(self, words: str, state: Array) -> str:
        """``state`` holds the described entries."""
        size = len(state) - len(self._parameters)
        facts = [f"{name} = {value:.4g}" for name, value in self._parameters.values(state[size:]).items()]
        if size:
            facts.insert(0, "y = [" + ", ".join(f"{entry:.4g}" for entry in state[:size]) + "]")
        return f"{words} ({', '.join(facts)})" if facts else words

    def floors(self, states: ValidationStates) -> Array:
        """The least that a loss is relative to. After a disturbance, that is the cost of a whole run."""
        return self._region.value * np.where(states.disturbed, 1.0, tuning.AT_REST)

    def given(self) -> ValidationStates:
        """The starts themselves."""
        count, size = self._z.shape
        mixes = np.eye(count, count + size)
        return ValidationStates(mixes, mixes, np.zeros(count, int), np.zeros(count, bool))

    def nearest(self, y: Array, firsts: Array, disturbed: Array) -> ValidationStates:
        """The projections of these full states on the basis. Each is its own home."""
        mixes = np.pad(self._basis.coordinates(y), ((0, 0), (len(self._z), 0)))
        return ValidationStates(mixes, mixes, firsts, disturbed)

    def draw(self, count: int, random: np.random.Generator) -> ValidationStates:
        """In turn: a perturbed start, a disturbed run, a state like the starts, and a mean of a few starts.

        The more starts there are, the better they say which states to expect, and the more are like them.
        """
        n = len(self._z)
        kinds = np.resize(_cycle_of_kinds(n), count)
        alike = kinds == _ALIKE
        means = kinds == _MEAN
        disturbed = kinds == _DISTURBED
        moved = disturbed | (kinds == _PERTURBED)
        # Each begins as a random start, and its arrays are then changed in place.
        states = self.given().take(random.integers(n, size=count))
        mixes, homes, firsts, _ = states
        if alike.any():
            mixes[alike] = self._like_the_starts(alike.sum(), random)

        # The mean of a single start is nothing new unless it is scaled.
        most = _MOST_SCALING if n > 1 else 1.0
        shares = np.minimum(1.0, random.uniform(_LEAST_SCALING, most, (means.sum(), 1)))
        mixes[means, :n] = shares * self._means_around(homes[means].argmax(axis=1), random)

        anchors = random.integers(len(self._region.steps), size=disturbed.sum())
        mixes[disturbed] = homes[disturbed] = np.pad(self._region.anchors[anchors], ((0, 0), (n, 0)))
        firsts[disturbed] = self._region.steps[anchors]

        mixes[moved, n:] += self._perturbations(self.coordinates(states.take(moved)), random)
        if len(self._parameters):
            mixes[:, n:] += self._parameter_changes(states, random)
        return self._inside_domain(states._replace(disturbed=disturbed))

    def _parameter_changes(self, states: ValidationStates, random: np.random.Generator) -> Array:
        """Offsets that put the parameters anywhere in their ranges, as a new set point would."""
        tail = len(self._parameters)
        now = self._basis.last_entries(self.coordinates(states), tail)
        wanted = random.uniform(-_PARAMETER_REACH, _PARAMETER_REACH, now.shape).clip(-1, 1)
        remembered = len(self._parameters.first_control)
        if remembered:  # the last control is not drawn, and only kept within the box
            wanted[:, -remembered:] = self._system.problem.controls.clip(now[:, -remembered:])
        return (wanted - now) @ self._basis.duals[:, -tail:].T

    def _inside_domain(self, states: ValidationStates) -> ValidationStates:
        """A state at which the model is not defined, such as a level below zero, is mirrored in its home.

        If the model is not defined there either, the home takes its place. An entry that can never become
        negative, such as a concentration, loses its sign.
        """
        if self._positive.any():
            y = self._basis.states(self.coordinates(states))
            lifts = np.where(self._positive, -2 * np.minimum(y, 0.0), 0.0)
            states = states._replace(
                mixes=states.mixes + np.pad(lifts @ self._basis.duals.T, ((0, 0), (len(self._z), 0)))
            )
        box = bounded(self._system.problem.controls, self._system.scales.control)
        u = np.tile((box.lower + box.upper) / 2, (len(states.firsts), 1))
        for replacements in (2 * states.homes - states.mixes, states.homes):
            point = self.coordinates(states), u, self._dt * states.firsts
            with np.errstate(all="ignore"):
                is_defined = np.isfinite(self._system.force(*point).sum(axis=1) + self._system.cost(*point))
            states = states._replace(mixes=np.where(is_defined[:, None], states.mixes, replacements))
        return states

    def deviations(self) -> Array:
        """Typical departures from a nominal trajectory: to its other states, and where the controls lead."""
        anchors = self._region.anchors
        responses = tuning.LARGEST_PERTURBATION * self._unit(self._responses)
        return np.vstack(
            [anchors - anchors.mean(axis=0), responses.repeat(1 + len(anchors) // len(responses), axis=0)]
        )

    def _like_the_starts(self, count: int, random: np.random.Generator) -> Array:
        """Anywhere in the box that the starts came from, if states are short. Else with their covariance.

        The entries of a field are far from independent, so a box would hold only rough states.
        """
        n = len(self._z)
        starts = self._starts
        if starts.shape[1] <= NEVER_REDUCED:
            # The bounding box of n random states falls short by 1 / (n - 1) a side, unlike a lattice's.
            is_random = np.array(
                [len(np.unique(entries)) == n >= _LEAST_RANDOM_STARTS for entries in starts.T]
            )
            margin = np.where(is_random, np.ptp(starts, axis=0) / (n - 1), 0.0)
            low = starts.min(axis=0) - margin
            high = starts.max(axis=0) + margin
            drawn = random.uniform(low, high, (count, len(low)))
            return np.pad(self._basis.coordinates(drawn), ((0, 0), (n, 0)))
        # Weights with the variance 1 / (n - 1) give the sample covariance of the starts.
        shares = random.uniform(-1, 1, (count, n)) * np.sqrt(3 / (n - 1))
        return np.pad((1 - shares.sum(axis=1, keepdims=True)) / n + shares, ((0, 0), (0, self._basis.size)))

    def _means_around(self, homes: Array, random: np.random.Generator) -> Array:
        """For each home, the weights of that start and up to three others, near ones being the likelier."""
        points = self._z @ self._physical
        distances = np.linalg.norm(points[homes, None] - points, axis=2) + NEGLIGIBLE
        # Sorting by these draws without replacement, at odds of distance ** -3.
        delays = random.exponential(size=distances.shape) * distances**3
        delays[np.arange(len(homes)), homes] = 0.0
        ranks = delays.argsort(axis=1).argsort(axis=1)
        chosen = ranks <= random.integers(1, _MOST_NEIGHBOURS + 1, (len(homes), 1))
        weights = np.where(chosen, random.exponential(size=distances.shape), 0.0)
        return weights / weights.sum(axis=1, keepdims=True)

    def _perturbations(self, z: Array, random: np.random.Generator) -> Array:
        """Mixes of the state itself, a difference of visited ones, and the responses to the controls."""
        visited = self._region.anchors[random.integers(len(self._region.steps), size=(2, len(z)))]
        shares = random.standard_normal((len(z), 2 + len(self._responses))) ** 3  # cubed, so that one leads
        mixes = shares[:, :1] * self._unit(z) + shares[:, 1:2] * self._unit(visited[0] - visited[1])
        mixes += shares[:, 2:] @ self._unit(self._responses) / np.sqrt(len(self._responses))
        sizes = random.uniform(_LEAST_PERTURBATION, 1.0, (len(z), 1))
        return tuning.LARGEST_PERTURBATION * sizes * self._unit(mixes)

    def _unit(self, directions: Array) -> Array:
        """As long as the region is wide, in the model's scales or in cost.

        Zero where only rounding is left.
        """
        lengths = np.max(
            [np.linalg.norm(directions @ metric, axis=1, keepdims=True) for metric in self._metrics], axis=0
        )
        return directions / np.where(lengths > NEGLIGIBLE, lengths, np.inf)


def _cycle_of_kinds(starts: int) -> tuple[int, ...]:
    if starts == 1:
        return _KINDS_FOR_ONE
    return _KINDS_FOR_FEW if starts < _MANY_STARTS else _KINDS_FOR_MANY


def positive_entries(integrator: Integrator, basis: Basis, region: Region) -> Array:
    """Which entries stay at or above zero on the optimal paths, and are not driven below it by any control.

    A reduced basis cannot hold a single entry at zero, so there none is found.
    """
    if basis.kind != WHOLE:
        return np.zeros(len(basis.origin), bool)
    y = basis.states(region.anchors)
    is_positive = (y >= -NEGLIGIBLE * np.abs(y).max(axis=0)).all(axis=0)
    is_positive[len(is_positive) - len(integrator.problem.parameters) :] = False
    controls = controls_across(integrator.box, integrator.scales.control)
    u = np.tile(controls, (len(y), 1))
    t = integrator.grid.times(region.steps).repeat(len(controls))
    for i in np.flatnonzero(is_positive):
        at_zero = np.where(np.arange(len(is_positive)) == i, 0.0, y)
        z = basis.coordinates(at_zero).repeat(len(controls), axis=0)
        rates = integrator.system.force(z, u, t) @ basis.vectors[:, i]
        is_positive[i] = not (integrator.dt * rates < -NEGLIGIBLE * np.abs(y[:, i]).max()).any()
    return is_positive


def physical_metric(basis: Basis, scales: Scales, anchors: Array) -> Array:
    """``z @ metric`` is as long as the root mean square of the state's entries, each over its scale.

    A scale is measured at the starts. It is raised where the ``anchors`` show that an entry ranges further.
    """
    partition = basis.partition
    lifted = anchors[:: 1 + len(anchors) // _RANGED_ANCHORS] @ basis.vectors
    ranges = partition.whole(np.ptp(lifted, axis=0))
    for field in scales.fields or ():
        ranges[field] = ranges[field].max()
    vectors = basis.vectors / partition.part(np.maximum(scales.state, ranges))
    values, axes = np.linalg.eigh(partition.products(vectors, vectors) / len(ranges))
    return axes * np.sqrt(values.clip(0))


def diameter(points: Array) -> float:
    """At least half the true diameter, and usually all of it."""
    farthest = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()]
    return float(np.linalg.norm(points - farthest, axis=1).max())


def actuator_responses(integrator: Integrator) -> Array:
    """How far each control, over its whole range, moves the linearised system in one step and in four."""
    system = integrator.system
    box = bounded(integrator.box, system.scales.control)
    y, u, t = system.reference
    nudge = _NUDGE * system.scales.control
    nudge = np.where(u[0] + nudge > box.upper, -nudge, nudge)
    controls = u + np.vstack([0 * nudge, np.diag(nudge)])
    y = y.repeat(len(controls), axis=0)
    t = t.repeat(len(controls))
    ends = []
    for k in range(_RESPONSE_STEPS):
        y = integrator.stepper.step(y, controls, t + k * integrator.dt, integrator.dt).end
        if integrator.around.memory:
            integrator.around.memory.write(y, controls)
        ends.append(y)
    ranges = ((box.upper - box.lower) / nudge)[:, None]
    return np.nan_to_num(np.vstack([(end[1:] - end[0]) * ranges for end in (ends[0], ends[-1])]))
