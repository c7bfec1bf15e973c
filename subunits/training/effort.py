"""The one budget for work."""

from typing import NamedTuple

from subunits.settings import Settings

# A stage's length, as a share of `steps`. The last stage of a fit takes them all.
BRIEF = 0.1  # to see whether a small change helps
MEDIUM = 0.3  # to fit a new form
ROUGH_BINS = 2**20  # a mere start needs no more of a long recording
MANY_CELLS = 50  # from which the verdicts take about as long as the fit, and so pay for workers


class Effort(NamedTuple):
    """Bounds on the work, in counts, so that a seed fixes the result. They hold for any data."""

    steps: int  # iterations of a stage
    tolerance: float  # nats/spike over one round
    restarts: int
    moves: int  # of a strength that validation data choose
    subunits: int  # of each sign
    members: int  # of a network
    creep: float  # share of a network's score that the last third of its training must add


EFFORTS = {
    "quick": Effort(100, 1e-3, 1, 1, 8, 1, 0.03),
    "normal": Effort(200, 1.5e-4, 2, 3, 12, 4, 0.01),
    "thorough": Effort(500, 4e-5, 8, 5, 20, 10, 0.002),
}


def wants_verdicts(settings: Settings) -> bool:
    """Unless `verdicts` is named, only a quick fit with no `resamples` goes without."""
    usual = settings.effort != "quick" or settings.named("resamples", 0) > 0
    return bool(settings.named("verdicts", usual))


def effort_of(settings: Settings) -> Effort:
    """Return the bounds of the setting `effort`, with any that the user named in their place."""
    usual = EFFORTS[settings.effort]._asdict()
    named = ("steps", "tolerance", "restarts", "members")
    return Effort(**usual | {key: settings.named(key, usual[key]) for key in named})
