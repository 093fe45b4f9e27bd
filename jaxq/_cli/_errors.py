"""The one error that the command turns into a line of text."""


class InputError(ValueError):
    """Something the user can mend. The message names the cause and, where there is one, the remedy."""
