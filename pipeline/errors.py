"""The errors that a run explains."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy; the command exits with status 2."""


class OutputClaimedError(InputError):
    """A live run is writing the same output."""


class IncompleteSetError(InputError):
    """A file of an image that spans several is missing."""


class UnreachableError(OSError):
    """Storage went on failing. The input is not at fault, and the same command resumes."""
