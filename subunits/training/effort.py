"""The one budget for work."""

from typing import NamedTuple

from subunits.settings import Settings


class Effort(NamedTuple):
    """Bounds on the work, in counts, so that a seed fixes the result."""

    steps: int  # iterations of a stage
    tolerance: float  # nats/spike over one round
    restarts: int
    moves: int  # along each penalty's path
    subunits: int  # of each sign
    resamples: int


EFFORTS = {
    "quick": Effort(100, 1e-3, 1, 1, 8, 0),
    "normal": Effort(200, 1.5e-4, 3, 3, 12, 4),
    "thorough": Effort(500, 4e-5, 8, 5, 20, 16),
}


def effort_of(settings: Settings) -> Effort:
    """That of `effort`, under any bounds that the user named."""
    usual = EFFORTS[settings.effort]._asdict()
    named = ("steps", "tolerance", "restarts", "resamples")
    return Effort(**usual | {key: settings.named(key, usual[key]) for key in named})
