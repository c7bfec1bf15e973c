"""What a fit is likely to cost, from the sizes of its data alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from subunits import limits
from subunits.data.recording import Recording
from subunits.models.blocks import KEPT_BYTES
from subunits.settings import Settings
from subunits.training.effort import effort_of
from subunits.training.objective import BYTES_A_WEIGHT

BRIEF = 30.0  # seconds: a shorter fit needs no notice, and would gain nothing on a GPU
# These follow the fits in docs/results.md, on one core.
_EFFORT = {"quick": 0.3, "normal": 1.0, "thorough": 4.0}
_LIBRARIES, _A_RESPONSE = 0.7e9, 30  # bytes: of torch and the rest; for each cell in each bin
_FIELD = 600  # pixels, to which a single cell's frames are mostly cropped
_FAMILIES = 4  # times one family's work, under model=auto
_COUNTS = ("excitatory", "suppressive", "divisive", "subunits", "rank")


class Cost(NamedTuple):
    """A fit's time and memory, good to a factor of about three and of about two."""

    seconds: float
    bytes: float

    def __str__(self) -> str:
        minutes = float(f"{self.seconds / 60:.1g}")
        return (
            f"This is likely to take roughly {max(minutes, 1):g} min on one core, and "
            f"{self.bytes / limits.GB:.1f} GB of memory."
        )

    def require(self) -> None:
        """Raise if the machine has too little memory."""
        remedy = "Name fewer cells with data.cells, or take wider bins with a lower data.upsample."
        limits.require_room(self.bytes, "The fit", remedy)


def cost_of(recs: Sequence[Recording], settings: Settings, shared: bool) -> Cost:
    """Estimate a fit's cost. `shared` says whether one network serves all the cells."""
    members, seconds, held, working = effort_of(settings).members, 0.0, 0.0, 0.0
    auto = settings.get("name") == "auto"
    for rec in recs:
        pixels, responses = math.prod(rec.space), rec.bins * rec.cells
        alone = 8 + 1.5e-4 * rec.bins + 2e-6 * rec.frames * min(pixels, _FIELD)
        alone *= _EFFORT[settings.effort] * (_FAMILIES if auto else 1)
        if shared:
            member = 10 + 0.3 * rec.cells + 0.01 * min(pixels, 20_000)
            seconds += members * member + 3e-9 * rec.frames * pixels * rec.cells + 2e-6 * responses
            seconds += alone if auto else 0
        else:
            seconds += alone * rec.cells
        held += sum(x.nbytes for x in (rec.stimulus, rec.counts) if type(x) is np.ndarray)
        kept = min(4 * pixels * rec.frames, KEPT_BYTES)
        working = max(working, 2 * kept + _A_RESPONSE * (responses if shared else rec.bins))
    return Cost(seconds, _LIBRARIES + held + working)


def require_filters(settings: Settings, weights: int) -> None:
    """Raise unless there is room to train as many filters as are named, each of these weights."""
    named = {key: settings.named(key, 0) for key in _COUNTS if key in settings}
    count = max(1, sum(named.values()))
    if settings.name == "network":  # its kernels may have a tenth of the weights
        size = count * weights * BYTES_A_WEIGHT["minibatches"] / 10
    else:  # pruning mixes each filter with all the others
        size = count * max(weights, count) * BYTES_A_WEIGHT["curvature"]
    lower = "".join(f"Lower {key}={value}. " for key, value in named.items() if value > 1)
    remedy = f"{lower}A smaller crop or a shorter window makes each filter smaller."
    limits.require_room(size, f"Training {count} filter(s) of {weights} weights", remedy)
