"""The law that predicts: model predictive control, with the nodes' value as its terminal cost.

At each call it minimises, over the controls u_k of the next N steps of the reduced model,

    the sum of decay^k G(z_k, u_k), plus decay^N V(z_N).

``kernels/prediction.h`` does that. This module holds the model as plain arrays, so that it can be saved.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.krogstad import krogstad_matrices
from dolfhjb.dynamics.compiled.program import Program, model_struct
from dolfhjb.kernels.library import Struct, kernels
from dolfhjb.runtime.law import ReducedLaw
from dolfhjb.runtime.nodes import Layout, NodeGrid

#: The most steps that the kernel takes.
MOST_STEPS = 1000
# The most Gauss-Newton iterations of a call. Most calls need one.
_ITERATIONS = 3
# The schemes of a whole step, a half and a quarter are stored. Others are formed in the call that needs them.
_STORED_SCHEMES = 3
# A node is at rest if its value exceeds the least by at most this share of the grid's squared radius.
_RESTING = 1e-3
_MOST_RESTING_NODES = 32
# The factor on the error that a substep may have. The estimate is of second order, and the step of fourth.
_SLACK = 30.0
_LIMIT = "prediction_limit_"


class PredictionModel(NamedTuple):
    """A reduced model as plain arrays. ``kernels/reduced_model.h`` describes the first four.

    Attributes
    ----------
    table : array of shape (levels, rows, width)
        The data of each time level, from the beginning of its step to the end. Steady data have one row.
    linear : array of shape (r, r)
        The part W of the force's Jacobian that the time scheme takes exactly.
    scales, fields : arrays of shape (r,)
        As in ``kernels/stepper.h``.
    limits : dict
        The fields of its ``step_limits``.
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
    limits: dict[str, Any]

    def struct_fields(self, layout: Layout) -> dict[str, Any]:
        """Its part of the struct ``prediction``."""
        _, rows, width = self.table.shape
        table = Struct(
            "time_table",
            rows=self.table.reshape(-1, width),
            first_time=0.0,
            spacing=layout.dt / max(rows - 1, 1),
            repeats=False,
        )
        lengths = layout.dt / 2.0 ** np.arange(_STORED_SCHEMES)
        return {
            "model": model_struct(self.force, self.cost, self.hessian, table),
            "level_rows": rows,
            "limits": Struct("step_limits", **self.limits),
            "discount": self.discount,
            "slack": _SLACK,
            "scales": self.scales,
            "fields": self.fields,
            "schemes": np.array([krogstad_matrices(self.linear, h, self.scales) for h in lengths]),
            "is_renewable": not self.is_affine,
        }


class Prediction(ReducedLaw):
    """It runs the ``model`` for so many ``steps`` under the blend, and improves that run by Gauss-Newton."""

    kernel = "prediction"

    def __init__(self, grid: NodeGrid, model: PredictionModel, steps: int) -> None:
        self.grid = grid
        self.model = model
        self.steps = steps
        self.struct = Struct(
            "prediction",
            steps=steps,
            iterations=_ITERATIONS,
            blend=grid.blend,
            regulator=_regulator(grid),
            values=grid.value_models,
            mean_hessian=grid.layout.metric @ grid.layout.metric.T,
            **model.struct_fields(grid.layout),
        )

    def with_grid(self, grid: NodeGrid) -> "Prediction":
        return Prediction(grid, self.model, self.steps)

    def controls(self, z: Array, t: Array) -> tuple[Array, Array]:
        return self.controls_and_costs(z, t)[:2]

    def expected_costs(self, z: Array, t: Array) -> Array:
        return self.controls_and_costs(z, t)[2]

    def controls_and_costs(self, z: Array, t: Array) -> tuple[Array, Array, Array]:
        """One prediction gives all three."""
        u = np.empty((len(z), len(self.grid.box)))
        costs = np.empty(len(z))
        distances = np.empty(len(z))
        kernels.predict_batch(self.struct, z, t, u, costs, distances)
        return u, distances, costs

    def arrays(self) -> dict[str, Array]:
        parts: dict[str, Any] = self.model._asdict() | {"steps": self.steps}
        for name in ("force", "cost"):
            parts |= {f"{name}_{field}": part for field, part in parts.pop(name)._asdict().items()}
        parts |= {f"limit_{name}": number for name, number in parts.pop("limits").items()}
        return {f"prediction_{name}": np.asarray(part) for name, part in parts.items()}

    @staticmethod
    def restored(grid: NodeGrid, arrays: dict[str, Array]) -> "Prediction":
        """From the entries of a file. Raises ValueError or a LookupError if they do not fit together."""

        def entry(name: str, dtype: type = float) -> Array:
            return arrays[f"prediction_{name}"].astype(dtype, order="C", casting="same_kind")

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
            limits={
                name.removeprefix(_LIMIT): arrays[name].item() for name in arrays if name.startswith(_LIMIT)
            },
        )
        if len(model.table) not in (1, grid.levels) or not model.scales.min() > 0:
            raise ValueError("prediction_table or prediction_scales is out of range")
        return Prediction(grid, model, int(entry("steps", int)))

    def exported(self, tree: Struct) -> Struct:
        count = tree.fields["nodes"]
        nodes = self.grid.nodes
        values = Struct("node_values", tree=tree, values=nodes.value[:count], costates=nodes.costate[:count])
        levels = len(tree.fields["offsets"]) - 1
        model = self.model._replace(table=self.model.table[:levels])
        fields = model.struct_fields(self.grid.layout)
        blend = super().exported(tree)
        regulator = blend
        if self.grid.layout.is_stationary:  # both trees must store their Hessians in the same type
            regulator = self.struct.fields["regulator"]
            own = regulator.fields["tree"]
            hessians = own.fields["hessians"].astype(tree.fields["hessians"].dtype)
            regulator = regulator.replaced(tree=own.replaced(hessians=hessians))
        return self.struct.replaced(blend=blend, regulator=regulator, values=values, **fields)


def _regulator(grid: NodeGrid) -> Struct:
    """The blend of the nodes with the least values. That is clipped LQR about the nearest equilibrium."""
    if not grid.layout.is_stationary:
        return grid.blend
    values = grid.nodes.value
    resting = np.flatnonzero(values <= values.min() + _RESTING * grid.layout.radius**2)
    chosen = resting[:: 1 + len(resting) // _MOST_RESTING_NODES]
    return NodeGrid(grid.nodes.take(chosen), grid.layout, grid.box).blend
