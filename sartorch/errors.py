"""The errors that a user can mend."""


class InputError(ValueError):
    """A fault in the user's data or settings. The message names the cause and the remedy."""


class NoLabelsError(InputError):
    """A folder holds images, and nothing that says what they show."""


class NotFittedError(InputError):
    """A step was used before ``fit``."""


def first_line(error: BaseException) -> str:
    """Of another library's message, to go inside one of ours."""
    return str(error).strip().partition("\n")[0]
