"""How the package tells a user that something is wrong."""

import warnings


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the way out."""


class SubunitsWarning(UserWarning):
    """Something that a user should know before trusting a result."""


def warn(message: str) -> None:
    warnings.warn(message, SubunitsWarning, stacklevel=3)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `model` is the best one so far, or None."""

    def __init__(self, model: object) -> None:
        super().__init__()
        self.model = model


class WriteError(InputError):
    """The run's folder cannot be written. No one cell is to blame, so the whole run stops."""


class NotApplicable(InputError):
    """This model cannot be fitted to these data, or to this cell. Another may well be."""
