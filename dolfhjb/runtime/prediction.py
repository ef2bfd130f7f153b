"""The law that predicts: model predictive control, with the nodes' value as its terminal cost.

At each call it minimises, over the controls u_k of the next N steps of the reduced model,

    the sum of decay^k G(z_k, u_k), plus decay^N V(z_N),

subject to the limits and to the actuators.

``kernels/prediction.h`` does that. This module holds the model as plain arrays, so that it can be saved.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.krogstad import krogstad_matrices
from dolfhjb.dynamics.actuators import Actuation
from dolfhjb.dynamics.box import Box
from dolfhjb.dynamics.compiled.program import Program, model_struct
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.law import Answer, Foresight, ReducedLaw
from dolfhjb.runtime.nodes import Layout, NodeGrid
from dolfhjb.runtime.surroundings import PredictedLimits, Tail, actuation_struct

#: The most steps that the kernel takes.
MOST_STEPS = 1000
# The most Gauss-Newton iterations of a call. Most calls need one. The blend that they start from knows
# nothing of limits or of a preview, so those get more.
_ITERATIONS = 3
_FURTHER_ITERATIONS = 8
# The schemes of a whole step, a half and a quarter are stored. Others are formed in the call that needs them.
_STORED_SCHEMES = 3
# A node is at an equilibrium if its value exceeds the least by at most this share of the squared radius.
_AT_EQUILIBRIUM = 1e-3
_MOST_REGULATOR_NODES = 32
# The factor on the error that a substep may have. The estimate is of second order, and the step of fourth.
# A limit must be met more closely than that allows.
_SLACK = 30.0
_SLACK_WITH_LIMITS = 3.0
_PREFIX = "prediction_"
_STEPPING = f"{_PREFIX}stepping_"


class PredictionModel(NamedTuple):
    """A reduced model as plain arrays. ``kernels/reduced_model.h`` describes the first four.

    Attributes
    ----------
    table : array of shape (levels, rows, width)
        The data of each time level, from the beginning of its step to the end. Steady data have one row.
    linear : array of shape (r, r)
        The part W of the right-hand side's Jacobian that the time scheme takes exactly.
    scales, fields : arrays of shape (r,)
        As in ``kernels/stepper.h``.
    stepping : dict
        The fields of its ``step_limits``.
    sampling : float
        The time between two calls. The steps of a periodic law may be slightly longer or shorter.
    """

    force: Program
    cost: Program
    hessian: Array
    table: Array
    linear: Array
    scales: Array
    fields: Array
    is_affine: bool
    discount: float
    stepping: dict[str, Any]
    sampling: float
    control_scales: Array
    tail: Tail
    limits: PredictedLimits

    def actuation(self, box: Box, layout: Layout) -> Actuation:
        return Actuation(box, self.sampling, self.discount, layout.dt)

    def struct_fields(self, box: Box, layout: Layout) -> dict[str, Any]:
        """Its part of the struct ``prediction``."""
        _, rows, width = self.table.shape
        table = Struct(
            "time_table",
            rows=self.table.reshape(-1, width),
            first_time=0.0,
            spacing=layout.dt / max(rows - 1, 1),
            repeats=False,
        )
        actuation = self.actuation(box, layout)
        shares = 0.5 ** np.arange(_STORED_SCHEMES)
        schemes = [
            [krogstad_matrices(self.linear, share * piece.length, self.scales) for share in shares]
            for piece in actuation.pieces(layout.dt)
        ]
        return {
            "model": model_struct(self.force, self.cost, self.hessian, table),
            "level_rows": rows,
            "limits": Struct("step_limits", **self.stepping),
            "discount": self.discount,
            "slack": _SLACK_WITH_LIMITS if len(self.limits.names) else _SLACK,
            "scales": self.scales,
            "fields": self.fields,
            "schemes": np.array(schemes),
            "keeps_schemes": True,
            "is_renewable": not self.is_affine,
            "actuators": actuation_struct(actuation, layout.dt, self.control_scales),
            "tail": self.tail.struct(),
            **self.limits.struct_fields(),
        }


class Prediction(ReducedLaw):
    """Nonlinear model predictive control, as described above.

    Each call runs the reduced model under the blend, and improves that run by Gauss-Newton iterations.

    Parameters
    ----------
    grid : NodeGrid
        Its blend gives the first guess, and its value the terminal cost.
    model : PredictionModel
    steps : int
        The length N of the prediction. It grows by the steps spent waiting for a late control or a preview.
    """

    kernel = "prediction"

    def __init__(self, grid: NodeGrid, model: PredictionModel, steps: int) -> None:
        self.grid = grid
        self.model = model
        self.steps = steps
        self.limit_names = tuple(model.limits.names.tolist())
        self._actuation = actuation = model.actuation(grid.box, grid.layout)
        waited = max(int(actuation.delays.max()), model.tail.preview) - actuation.lead
        self.longest = min(steps + waited, MOST_STEPS)
        has_rows = len(model.limits.prices) > 0
        self.struct = Struct(
            "prediction",
            steps=steps,
            longest=self.longest,
            iterations=_FURTHER_ITERATIONS if has_rows or model.tail.preview else _ITERATIONS,
            blend=grid.blend,
            regulator=_regulator(grid),
            values=grid.value_models,
            mean_hessian=grid.layout.metric @ grid.layout.metric.T,
            **model.struct_fields(grid.box, grid.layout),
        )

    def with_grid(self, grid: NodeGrid) -> "Prediction":
        return Prediction(grid, self.model, self.steps)

    def controls(self, z: Array, t: Array) -> tuple[Array, Array]:
        return self.answer(z, t, self._unknown(len(z)))[:2]

    def expected_costs(self, z: Array, t: Array) -> Array:
        costs = self.answer(z, t, self._unknown(len(z))).costs
        assert costs is not None
        return costs

    def answer(self, z: Array, t: Array, known: Foresight, with_costs: bool = False) -> Answer:
        """The costs come with every prediction, so they are given even without ``with_costs``."""
        u = np.empty((len(z), len(self.grid.box)))
        costs = np.empty(len(z))
        distances = np.empty(len(z))
        rows = np.empty(len(z), int)
        uncertainty = known.uncertainty or (np.empty((0, 0)), np.empty((0, self.grid.size)))
        kernels.predict_batch(
            self.struct, z, t, known.transit, known.coming, *uncertainty, u, costs, distances, rows
        )
        broken = np.append(self.model.limits.owners, -1)[rows]  # the row -1 stands for none
        return Answer(u, distances, costs, broken)

    def _unknown(self, count: int) -> Foresight:
        return Foresight(
            np.empty((count, 0, len(self.grid.box))), np.empty((count, 0, self.model.tail.parameters))
        )

    def arrays(self) -> dict[str, Array]:
        return _flattened(_PREFIX, self.model._asdict() | {"steps": self.steps})

    @staticmethod
    def restored(grid: NodeGrid, arrays: dict[str, Array]) -> "Prediction":
        """From the entries of a file. Raises ValueError or a LookupError if they do not fit together."""

        def entry(name: str, dtype: type = float) -> Array:
            return arrays[_PREFIX + name].astype(dtype, order="C", casting="same_kind")

        def program(name: str) -> Program:
            return Program(
                matrix=entry(f"{name}_matrix"),
                trial=entry(f"{name}_trial"),
                test=entry(f"{name}_test"),
                instructions=entry(f"{name}_instructions", np.uint32),
                initial=entry(f"{name}_initial"),
                varying=int(entry(f"{name}_varying", int)),
                hessians=entry(f"{name}_hessians"),
            )

        model = PredictionModel(
            force=program("force"),
            cost=program("cost"),
            hessian=entry("hessian"),
            table=entry("table"),
            linear=entry("linear"),
            scales=entry("scales"),
            fields=entry("fields", int),
            is_affine=bool(entry("is_affine", bool)),
            discount=float(entry("discount")),
            stepping={
                name.removeprefix(_STEPPING): arrays[name].item()
                for name in arrays
                if name.startswith(_STEPPING)
            },
            sampling=float(entry("sampling")),
            control_scales=entry("control_scales"),
            tail=Tail(
                offsets=entry("tail_offsets"),
                units=entry("tail_units"),
                parameters=int(entry("tail_parameters", int)),
                preview=int(entry("tail_preview", int)),
            ),
            limits=PredictedLimits(
                terms=program("limits_terms"),
                table=entry("limits_table"),
                jumping=entry("limits_jumping", int),
                tolerances=entry("limits_tolerances"),
                reads_control=entry("limits_reads_control", int),
                owners=entry("limits_owners", int),
                names=entry("limits_names", str),
                prices=entry("limits_prices"),
                softness=float(entry("limits_softness")),
                typical_cost=float(entry("limits_typical_cost")),
            ),
        )
        if not (model.scales.min() > 0 and model.sampling > 0):
            raise ValueError("prediction_scales or prediction_sampling is out of range")
        levels = grid.levels
        if not grid.layout.repeats:
            levels += model.actuation(grid.box, grid.layout).lead
        if not {len(model.table), len(model.limits.table)} <= {1, levels}:
            raise ValueError("a table of the prediction has too few or too many levels")
        return Prediction(grid, model, int(entry("steps", int)))

    def exported(self, tree: Struct) -> Struct:
        count = tree.fields["nodes"]
        nodes = self.grid.nodes
        values = Struct("node_values", tree=tree, values=nodes.value[:count], costates=nodes.costate[:count])
        levels = len(tree.fields["offsets"]) - 1 + self._actuation.lead
        limits = self.model.limits._replace(table=self.model.limits.table[:levels])
        model = self.model._replace(table=self.model.table[:levels], limits=limits)
        fields = model.struct_fields(self.grid.box, self.grid.layout)
        blend = super().exported(tree)
        regulator = blend
        if self.struct.fields["regulator"] is not self.grid.blend:
            # Both trees must store their Hessians in the same type.
            regulator = self.struct.fields["regulator"]
            own = regulator.fields["tree"]
            hessians = own.fields["hessians"].astype(tree.fields["hessians"].dtype)
            regulator = regulator.replaced(tree=own.replaced(hessians=hessians))
        return self.struct.replaced(blend=blend, regulator=regulator, values=values, **fields)


def _flattened(prefix: str, parts: dict[str, Any]) -> dict[str, Array]:
    """Nested tuples and dicts as the entries of a file. The name of a field follows that of its holder."""
    entries: dict[str, Array] = {}
    for name, part in parts.items():
        fields = part._asdict() if hasattr(part, "_asdict") else part
        if isinstance(fields, dict):
            entries |= _flattened(f"{prefix}{name}_", fields)
        else:
            entries[prefix + name] = np.asarray(part)
    return entries


def _regulator(grid: NodeGrid) -> Struct:
    """The blend of the nodes with the least values. That is clipped LQR about the nearest equilibrium."""
    if not grid.layout.is_stationary:
        return grid.blend
    values = grid.nodes.value
    lowest = np.flatnonzero(values <= values.min() + _AT_EQUILIBRIUM * grid.layout.radius**2)
    chosen = lowest[:: 1 + len(lowest) // _MOST_REGULATOR_NODES]
    return NodeGrid(grid.nodes.take(chosen), grid.layout, grid.box).blend
