"""Errors that a user can mend. Each message says where, what, and if possible what to do."""


class ClusterCalError(Exception):
    """Base of all our errors. The command line shows these without a traceback."""


class SettingsError(ClusterCalError):
    """A parset, key or argument is wrong."""


class MemoryBudgetError(SettingsError):
    """The job cannot be done within `memory`."""


class SkyModelError(ClusterCalError):
    """A sky model cannot be read, clustered or predicted."""


class DataError(ClusterCalError):
    """A MeasurementSet or H5parm cannot be used as asked."""


class Interrupted(ClusterCalError):
    """Ctrl-C or SIGTERM stopped a run between two intervals."""


class Busy(DataError):
    """Another run is writing to the MeasurementSet."""


class Killed(ClusterCalError):
    """The process that did the work was killed."""
