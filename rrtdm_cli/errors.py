"""The failures that a user can act on, each with its exit status."""

UNSUPPORTED_SYSTEM = (
    "rrtdm does not run on Windows, which lacks the file locks that it needs; "
    "install it on Linux, where it is tested, or under WSL 2"
)


class RrtdmError(Exception):
    """A failure that is reported as a message, without a traceback."""

    exit_status = 1


class InputError(RrtdmError):
    """Bad input or usage. The message gives the file, line or key, the cause and the cure."""

    exit_status = 2


class NotConvergedError(RrtdmError):
    """An iteration ended before it met its criterion."""

    exit_status = 3


class OutputInUseError(RrtdmError):
    """Another run holds the output folder."""

    exit_status = 4


class Interrupted(RrtdmError):
    """The run was told to stop, by SIGTERM."""

    exit_status = 143
