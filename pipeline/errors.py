"""The one error that users can mend themselves."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy; the command exits with status 2."""
