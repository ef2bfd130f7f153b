"""Run a law as a user would: with the controls that it has sent still in transit, and with a preview."""

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.discrete.rollout import Run, feedback_law, rollout
from dolfhjb.models.full_model import FullModel
from dolfhjb.runtime.law import Foresight
from dolfhjb.verification.guide import Guide


class RunningLaw:
    """A ``Law`` for one rollout of a model that runs ahead by its delay. It gives the controls that arrive.

    It communicates only if the model does.
    """

    def __init__(self, model: FullModel, guide: Guide, count: int) -> None:
        self._model = model
        self._guide = guide.on_parts(model.partition)
        self._transit = model.actuation.at_start(count)

    def values(self, y: Array, t: Array) -> Array:
        """What the law says of all its runs, at these whole states and times of the grid."""
        return self._answer(np.arange(len(y)), self._model.partition.part(y), t)[1]

    def send_during(self, lead_ins: list[Run]) -> None:
        """Begin at the user's starts, by sending a control at each step of these runs."""
        model = self._model
        for k in range(-model.actuation.lead, 0):
            y = np.array([run.y[k - 1] for run in lead_ins])
            self(k, np.arange(len(y)), y, np.full(len(y), k * model.dt))

    def foresee(self, states: Array, firsts: Array) -> None:
        """Begin in the middle of a run, with the controls in transit that a law with foresight has sent."""
        model = self._model
        if not model.around.memory:
            return
        self._transit[:] = model.around.memory.read(states)[:, None]
        delays = model.actuation.delays
        if not delays.any():
            return
        runs = rollout(model, feedback_law(self._guide.controls), states, delays.max(), firsts=firsts)
        for transit, run in zip(self._transit, runs, strict=True):
            known = np.vstack([transit[:1], run.u])
            rows = np.minimum(np.arange(len(transit))[:, None], np.minimum(delays, len(run.u)))
            transit[:] = known[rows, np.arange(len(delays))]

    def __call__(self, k: int, runs: Array, y: Array, t: Array) -> Array:
        u, _ = self._answer(runs, y, t)
        self._transit[runs] = self._model.actuation.after_sending(self._transit[runs], u)
        return self._transit[runs, 0]

    def _answer(self, runs: Array, y: Array, t: Array) -> tuple[Array, Array]:
        model = self._model
        parameters = model.problem.parameters
        first = y.shape[1] - len(parameters)
        count = len(parameters.names)
        coming = np.empty((len(y), 0, count))
        if model.schedule:
            windows = parameters.preview_steps(model.actuation.dt)
            steps = np.minimum(np.arange(1 + windows.max())[:, None], windows)
            present = y[:, first : first + count]
            later = np.stack([model.schedule(present, t + k * model.dt) for k in range(len(steps))], axis=1)
            coming = later[:, steps, np.arange(count)]
        return self._guide.answer(y, t + model.lead_time, Foresight(self._transit[runs], coming))
