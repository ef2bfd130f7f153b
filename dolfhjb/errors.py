"""Everything that dolfhjb raises or warns of."""


class DolfhjbError(Exception):
    """Base of every error that dolfhjb raises. A collective call raises it on every rank."""


class InputError(DolfhjbError, ValueError):
    """An argument, a mesh or a callback's result cannot be used."""


class FileError(DolfhjbError):
    """A file is missing, damaged, of another kind, or cannot be written."""


class TooLargeError(DolfhjbError):
    """The work that was asked for is beyond a size limit, or cannot fit in memory."""


class BlowUpError(DolfhjbError):
    """A trajectory of the full model left the finite numbers."""


class SolverError(DolfhjbError, RuntimeError):
    """A linear system of the full model could not be solved. The message holds PETSc's reason."""


class ReductionError(DolfhjbError):
    """No reduced model could be found that follows the full one, which itself is sound."""


class MissingDolfinxError(DolfhjbError, ImportError):
    """dolfinx is needed and not installed."""


class DolfhjbWarning(UserWarning):
    """Base of every warning that dolfhjb gives."""


class ConvergenceWarning(DolfhjbWarning):
    """A solver stopped short of its tolerance. Its best result is returned all the same."""


class LimitWarning(DolfhjbWarning):
    """A limit is broken or cannot be met, or it keeps the plant from the cost's target."""


class SensorWarning(DolfhjbWarning):
    """A sensor has failed, and an output-feedback law goes on without it."""


class OutsideGridWarning(DolfhjbWarning):
    """A controller was asked about a state or a parameter far from those that it was solved for."""
