"""What an output-feedback law says of a failed sensor, a restart of its filter, or mistimed calls."""

from dolfhjb._support.arguments import Array
from dolfhjb._support.parallel import SerialComm, warn_once
from dolfhjb.errors import ConvergenceWarning, DolfhjbWarning, SensorWarning
from dolfhjb.runtime.kalman import Event, Health

_FAULTS = {
    Health.MISSING: "has dropped out: its readings are missing",
    Health.STUCK: "is stuck: it gives the very same reading each time",
    Health.CONTRADICTING: "gives readings that no state of the plant explains",
}
_RESTARTS = {
    Event.DISTURBED: "The readings have jumped, as after a large disturbance, so the estimate restarts.",
    Event.LOST: (
        "The readings have long not fitted the model, so the estimate restarts. They may come later than the "
        "lag and the delay of Sensors say, or the filter has lost the plant, or a sensor drifts. Or the "
        "model is off, which offset_free=True mends if the error is constant."
    ),
    Event.DIVERGED: "The estimate diverged, and restarts. Check the readings.",
}


class Alarms:
    """Gives each warning once in a run.

    Attributes
    ----------
    messages : dict
        Those so far, by the sensor's number, by the event, or by a word for the cause.
    """

    def __init__(self, is_muted: bool) -> None:
        self._is_muted = is_muted
        self.messages: dict[int | Event | str, str] = {}

    def note(self, event: Event, health: Array, t: float) -> None:
        """After a correction."""
        for sensor in health.nonzero()[0].tolist():
            message = f"Sensor {sensor} {_FAULTS[Health(health[sensor])]}. It is left out until it recovers."
            if health.all():
                message += " No sensor is left, so the law is blind."
            self._give(sensor, message, SensorWarning, t)
        if event is not Event.KEPT:
            self._give(event, _RESTARTS[event], ConvergenceWarning, t)

    def note_timing(self, message: str, t: float) -> None:
        self._give("timing", message, DolfhjbWarning, t)

    def _give(self, cause: int | Event | str, message: str, category: type[DolfhjbWarning], t: float) -> None:
        if cause not in self.messages:
            self.messages[cause] = message
            if not self._is_muted:
                warn_once(SerialComm(), f"At t = {t:g}: {message} This is said once in a run.", category)
