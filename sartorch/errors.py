"""The errors that a user can mend."""


class InputError(ValueError):
    """A fault in the user's data or settings. The message names the cause and the remedy."""


class NoLabelsError(InputError):
    """A folder holds images, and nothing that says what they show."""


class NotFittedError(InputError):
    """A step was used before ``fit``."""
