"""Drawing spikes bin by bin, with each one's history fed back."""

import numpy as np
from numpy.typing import NDArray

from subunits.kernels.compiling import compiled


@compiled
def draw_trial(
    rng: np.random.Generator,
    u: NDArray,
    history: NDArray,
    grid: tuple[float, float],
    table: NDArray,
    counts: NDArray,
    gains: NDArray,
) -> None:
    """Fill `counts`, adding each spike's history to the drive `u`, which then becomes the rate.

    `table` is the output nonlinearity at even steps from grid[0] to grid[1]. Any `gains`
    multiply the rate of each bin's draw.
    """
    last = len(table) - 1
    per_unit = last / (grid[1] - grid[0])
    # Spikes are unit exponentials apart in integrated rate, so most bins need no random number.
    wait = rng.exponential()
    for t in range(len(u)):
        place = min(max((u[t] - grid[0]) * per_unit, 0.0), last - 1e-9)
        below = int(place)
        u[t] = table[below] + (place - below) * (table[below + 1] - table[below])
        wait -= u[t] * gains[t] if len(gains) else u[t]
        if wait < 0:
            counts[t], wait = 1 + rng.poisson(-wait), rng.exponential()
            after = u[t + 1 : t + 1 + len(history)]
            for lag in range(len(after)):
                after[lag] += counts[t] * history[lag]
