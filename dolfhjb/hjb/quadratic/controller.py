"""The default method's controller: it projects the state, and asks a reduced law."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb._support.deadline import Deadline
from dolfhjb.dynamics.box import idle_control
from dolfhjb.dynamics.system import ControlSetting, Points
from dolfhjb.hjb.archive import Archive, require_shapes
from dolfhjb.hjb.controller import Controller, Response
from dolfhjb.hjb.quadratic.method import QuadraticShepard
from dolfhjb.hjb.quadratic.path_lengths import PathLengths
from dolfhjb.hjb.quadratic.sampling import Region
from dolfhjb.hjb.quadratic.solution import Solution
from dolfhjb.hjb.quadratic.solver import QuadraticSolver
from dolfhjb.hjb.quadratic.state import SolverState
from dolfhjb.hjb.record import SolveRecord
from dolfhjb.hjb.request import SavedRequest, SolveRequest
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.reduction.basis import KINDS, Basis
from dolfhjb.runtime.export import StateLaw
from dolfhjb.runtime.law import Foresight, ReducedLaw
from dolfhjb.runtime.linear_prediction import MOST_PLANNED, FreeOptimum, LinearPrediction
from dolfhjb.runtime.nodes import DOUBTFUL_ENTRIES, FAR_FROM_NODES, Layout, NodeGrid, Nodes
from dolfhjb.runtime.prediction import Prediction
from dolfhjb.runtime.trend import Trend
from dolfhjb.verification.guide import LocalValue

_CACHED_ENTRIES = 1_000_000  # a larger projector does not fit the cache, and is kept in single precision
_OVERRULING = 0.05  # of a control's size, or of its largest move
_LONGEST_STATE = 3  # times the longest node: a longer state counts as outside the grid
_BASIS_ARRAYS = ("vectors", "duals", "origin", "weights")
_LAST_NODE_STEP = 1e8  # far beyond any solve, so a file with a later step is damaged


class QuadraticController(Controller):
    """The controller of ``QuadraticShepard``. It keeps the whole ``Solution``, so that it can be refined."""

    _method = QuadraticShepard

    def __init__(self, request: SolveRequest | SavedRequest, solution: Solution, record: SolveRecord) -> None:
        super().__init__(request, record)
        self._solution = solution
        self._grid = solution.grid
        self._projector = solution.basis.duals.T
        self._offset = solution.basis.origin @ self._projector
        self._limit_names = solution.law.limit_names
        self._control_count = len(self._grid.box)
        if self._projector.size > _CACHED_ENTRIES:  # reading it then takes most of a call's time
            self._projector = np.asfortranarray(self._projector, np.float32)
            self._offset = self._projected(solution.basis.origin[None])[0]
        # The projection cannot see a state that is far off in directions outside the basis. Its length can.
        self._measured = self._size + len(self._parameters.names)
        vectors = np.vstack([solution.basis.vectors, solution.basis.origin])[:, : self._measured]
        states = np.column_stack([self._grid.nodes.state, np.ones(len(self._grid.nodes.step))])
        squared_lengths = ((states @ (vectors @ vectors.T)) * states).sum(axis=1)
        self._longest = _LONGEST_STATE**2 * float(squared_lengths.max()) or np.inf
        is_quick = self._projector.dtype == float and solution.law.steps == 0
        self._projection = self._state_projection() if is_quick else None

    def _state_projection(self) -> Struct:
        duals = np.ascontiguousarray(self._projector.T, float)
        return Struct("state_projection", duals=duals, offset=self._offset, longest=self._longest)

    def _projected(self, y: Array) -> Array:
        if self._projector.dtype == float:
            return y @ self._projector
        z = np.empty((len(y), self._grid.size))
        kernels.project_by_single(y, self._projector.T, z)
        return z

    def _answer(self, y: Array, t: Array, known: Foresight, with_value: bool = False) -> Response:
        z = self._projected(y) - self._offset
        u, distances, value, broken = self._solution.law.answer(z, t, known, with_value)
        measured = y[:, : self._measured]
        is_long = np.einsum("ij,ij->i", measured, measured) > self._longest
        return Response(u, value, (distances > self._grid.layout.radius) | is_long, broken)

    def _quick_answer(self, y: Array, t: float) -> tuple[Array, bool] | None:
        if self._projection is None:
            return None
        u = np.empty(self._control_count)
        place = kernels.project_and_blend(self._projection, self._grid.blend, y, t, u)
        return None if place == DOUBTFUL_ENTRIES else (u, place == FAR_FROM_NODES)

    @property
    def _overruling(self) -> Array:
        """A control that differs from the law's by more than this overrules it. Without a delay, any does."""
        actuation = self._actuation
        sizes = np.ptp(np.vstack([self._solution.samples.u, idle_control(self._grid.box)]), axis=0)
        is_late = actuation.delays + actuation.fractions > 0
        return np.where(is_late, _OVERRULING * np.minimum(actuation.moves, sizes), 0.0)

    def _state_law(self) -> StateLaw:
        horizon = self.horizon if self._limited else None
        projection = self._state_projection()
        return StateLaw(
            self._solution.law,
            projection,
            self._parameters,
            self.dt,
            horizon,
            self._actuation,
            self._overruling,
        )

    def _local_value(self, y: Array, t: float) -> LocalValue:
        return self._solution.feedback.local_value(y, t)

    def _arrays(self) -> dict[str, Array]:
        basis, law, samples, region, lengths = self._solution
        grid = law.grid
        layout = grid.layout
        entries = {
            **{f"basis_{name}": getattr(basis, name) for name in _BASIS_ARRAYS},
            **{f"node_{name}": part for name, part in grid.nodes._asdict().items()},
            **{f"sample_{name}": part for name, part in samples._asdict().items()},
            **{f"trend_{name}": part for name, part in (grid.trend._asdict() if grid.trend else {}).items()},
            "metric": layout.metric,
            "anchors": region.anchors,
            "anchor_steps": region.steps,
            "layout": [layout.dt, layout.cycle, layout.radius, region.extent, region.value, *lengths],
        }
        arrays = {name: np.asarray(part, dtype=float) for name, part in entries.items()}
        return {"basis_kind": np.array(basis.kind), **arrays, **law.arrays()}

    @classmethod
    def _solver(
        cls,
        request: SolveRequest,
        method: QuadraticShepard,
        earlier: "QuadraticController | None",
        deadline: Deadline,
    ) -> QuadraticSolver:
        if earlier is None:
            return QuadraticSolver(request, method, deadline=deadline)
        has_same_starts = len(earlier._request.starts) == len(request.starts)
        state = SolverState.restored(earlier._record.state) if has_same_starts else None
        return QuadraticSolver(request, method, earlier._solution, state, deadline)

    @classmethod
    def _of(cls, request: SolveRequest, law: Solution, record: SolveRecord) -> "QuadraticController":
        return cls(request, law, record)

    @classmethod
    def restored(cls, archive: Archive) -> "QuadraticController":
        arrays = archive.arrays
        problem = archive.request.problem
        d = archive.request.starts.shape[1]
        m = len(problem.controls)
        n, r, s, a = (len(arrays[name]) for name in ("node_step", "metric", "sample_t", "anchors"))
        node_shapes = [(n,), (n, r), (n,), (n, r), (n, r, r), (n, m), (n, m, m), (n, m, r), (n, m, r)]
        shapes = {f"node_{name}": shape for name, shape in zip(Nodes._fields, node_shapes, strict=True)}
        shapes |= {
            "basis_vectors": (r, d),
            "basis_duals": (r, d),
            "basis_origin": (d,),
            "basis_weights": (r,),
            "metric": (r, r),
            "layout": (8,),
            "sample_y": (s, r),
            "sample_u": (s, m),
            "sample_t": (s,),
            "anchors": (a, r),
            "anchor_steps": (a,),
        }
        require_shapes(arrays, shapes)
        dt, cycle, radius, extent, value, span, lookahead, settled = arrays["layout"].tolist()
        steps = arrays["node_step"]
        if min(dt, radius, span) <= 0 or cycle < 0 or not 0 <= steps.min() <= steps.max() < _LAST_NODE_STEP:
            raise ValueError("layout or node_step is out of range")
        kind = str(arrays["basis_kind"])
        if kind not in KINDS or arrays["basis_weights"].min() < 0:
            raise ValueError("basis_kind or basis_weights is out of range")
        SolverState.restored(archive.record.state)  # raises if it is malformed
        nodes = Nodes(*(arrays[f"node_{name}"] for name in Nodes._fields))
        layout = Layout(dt, int(cycle), arrays["metric"], radius)
        nodes = nodes._replace(step=nodes.step.astype(int))
        grid = NodeGrid(nodes, layout, problem.controls, _trend(arrays, r, m))
        vectors, duals, origin, weights = (arrays[f"basis_{name}"] for name in _BASIS_ARRAYS)
        solution = Solution(
            Basis(vectors, duals, origin, weights, kind),
            _restored_law(arrays, grid, problem),
            Points(*(arrays[f"sample_{name}"] for name in Points._fields)),
            Region(arrays["anchors"], arrays["anchor_steps"].astype(int), extent, value),
            PathLengths(int(span), int(lookahead), bool(settled)),
        )
        statistics = {"prediction_steps": solution.law.steps} | archive.record.statistics
        return cls(archive.request, solution, archive.record._replace(statistics=statistics))


def _trend(arrays: dict[str, Array], r: int, m: int) -> Trend | None:
    names = [f"trend_{name}" for name in Trend._fields]
    if not any(name in arrays for name in names):
        return None
    count = arrays["trend_centres"].shape[-1]
    require_shapes(arrays, dict(zip(names, [(r, r), (r, count), (m, 1 + r, count)], strict=True)))
    return Trend(*(np.ascontiguousarray(arrays[name]) for name in names))


def _require_same_setting(law: Prediction, problem: ControlSetting) -> None:
    """A call takes its parameters and its preview from the problem, and hands them to the prediction."""
    parameters = problem.parameters
    preview = parameters.preview_steps(law.model.sampling).max(initial=0)
    if (law.model.tail.parameters, law.model.tail.preview) != (len(parameters.names), preview):
        raise ValueError("the prediction's parameters are not the model's")


def _restored_law(arrays: dict[str, Array], grid: NodeGrid, problem: ControlSetting) -> ReducedLaw:
    if any(name.startswith("prediction_") for name in arrays):
        law = Prediction.restored(grid, arrays)
        _require_same_setting(law, problem)
        return law
    names = [f"exact_{name}" for name in FreeOptimum._fields]
    if not any(name in arrays for name in names):
        return ReducedLaw(grid)
    r = grid.size
    m = len(problem.controls)
    levels = grid.layout.cycle or len(arrays["exact_state"])
    steps = len(arrays["exact_control"])
    shapes = [(levels, r), (levels,), (levels, r), (steps, m), (r + m, r), (m, r), (r, r), (m, m)]
    require_shapes(arrays, dict(zip(names, shapes, strict=True)))
    if not 0 <= steps - levels < MOST_PLANNED:
        raise ValueError("exact_control has too few or too many rows")
    free = FreeOptimum(*(arrays[name] for name in names))
    return LinearPrediction(grid, free, float(np.exp(-problem.discount * grid.layout.dt)))
