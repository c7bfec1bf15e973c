"""Stretches of a movie or a sound that are altered copies of earlier ones."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data.repeats.exact import ODD, bits_needed, equal_keys, spread
from subunits.data.repeats.pictures import HASH_TABLES, similar

STILL = 0.15  # of the usual change in a trial: a smaller one counts as none
SLOW_LAG = 6  # frames, over which a slow movie's changes stand out from a codec's noise
NEARBY, _LONGEST_WALK = 12, 500  # frames: between two showings at least; from a seed at most
_FAR = 0.2  # 1 − correlation, beyond which two frames of a slow movie are different pictures
_SYMBOL_BITS, _FRAME_BITS = 2.5, 12.0  # the most evidence that one value and one frame can give


def is_slow(x: NDArray) -> bool:
    """Whether frames change much more over `SLOW_LAG` frames than over one."""
    now = x[:-SLOW_LAG:7]
    near, far = (np.abs(x[lag::7][: len(now)] - now) for lag in (1, SLOW_LAG))
    return bool(far.sum() > 2 * near.sum())


def retraced(contours: NDArray) -> NDArray:
    """Return pairs of frames where a slow movie passes through the same pictures again.

    Too little happens in a short or noisy clip of one for its changes to be evidence. But a copy
    stays closer to the original than either moves in a few frames, and only a cut parts them.
    """

    def distance(a: NDArray, b: NDArray) -> NDArray:
        a, b = (frames.clip(0, len(contours) - 1) for frames in (a, b))
        return 1 - np.abs(np.einsum("...v,...v->...", contours[a], contours[b]))

    a, b = np.random.default_rng(0).integers(len(contours), size=(2, 4000))
    if np.mean((distance(a, b) < _FAR) & (np.abs(a - b) > 4 * NEARBY)) > 0.05:
        return np.zeros((2, 0), int)  # pictures recur by chance, as those of a moving bar do
    a, b = similar(contours, HASH_TABLES // 2, least=1 - _FAR)
    seeds = np.flatnonzero((a - b > 2 * NEARBY) & (distance(a, (a + b) // 2) > _FAR))
    seeds = seeds[np.argsort(distance(a[seeds], b[seeds]))]
    seeds = seeds[np.unique(a[seeds] // 4, return_index=True)[1]]  # the best in four frames
    block, shifts = a[seeds, None] + np.arange(-5, 6), np.arange(-NEARBY // 2, NEARBY // 2 + 1)
    offsets = a[seeds] - b[seeds] + shifts[:, None]
    apart = np.stack([distance(block, block - offset[:, None]).mean(1) for offset in offsets])
    travel, steps = distance(block[:, 0], block[:, -1]), distance(block[:, 1:], block[:, :-1])
    sure = (apart.min(0) < travel / 4) & (steps.max(1) < travel / 2)
    sure &= np.abs(shifts[apart.argmin(0)]) < shifts[-1]  # or a better one may lie beyond
    offset, found = offsets[apart.argmin(0), np.arange(len(seeds))], []
    for direction in (1, -1):
        active = np.flatnonzero(sure)
        for step in range(4 * NEARBY):
            a = block[active, 5] + direction * step
            b = a - offset[active]
            inside = (b >= 0) & (a < len(contours))
            close = inside & (distance(a, b) < _FAR)
            cut = np.maximum(distance(a, a - direction), distance(b, b - direction)) > _FAR
            sure[active[inside & ~close & ~cut]] = False
            found.append(np.stack([a, b, active])[:, close])
            active = active[close]
    pairs = np.hstack(found)
    pairs = pairs[:, sure[pairs[2]]]
    pairs = pairs[:2, np.argsort(apart.min(0)[pairs[2]])]
    return pairs[:, np.unique(pairs[0], return_index=True)[1]]  # more would chain neighbours


class Changes(NamedTuple):
    """A movie as the rises and falls of its thumbnails' values, which no unit alters.

    Two stretches are compared as sequences are aligned in genetics: from a short exact match
    outwards. Each value that agrees earns its surprise, given its past and its neighbours. So what
    follows from slowness or smoothness is no evidence of a repeat.
    """

    steps: NDArray  # (frames, values): the changes, in units of their trial's usual change
    symbols: NDArray  # (frames, values): 1, 0 or −1
    surprise: NDArray  # (frames, values), in bits
    trial_starts: NDArray
    lag: int  # frames, over which a change is taken

    @classmethod
    def of(cls, x: NDArray, trial_starts: NDArray, lag: int) -> "Changes":
        width, x = x.shape[-1] if x.ndim > 2 else 2, x.reshape(len(x), -1)
        lengths = np.diff(trial_starts, append=len(x))
        steps = x - np.roll(x, lag, 0)
        steps[np.arange(len(x)) - np.repeat(trial_starts, lengths) < lag] = 0
        sizes = np.sqrt(np.einsum("tv,tv->t", steps, steps) / x.shape[1])
        usual = np.add.reduceat(sizes, trial_starts) / lengths
        steps /= np.repeat(np.where(usual > 0, usual, 1), lengths)[:, None].astype(x.dtype)
        symbols = (steps > STILL).astype(np.int8) - (steps < -STILL)
        padded, context = np.pad(symbols, ((2, 0), (width, 0))) + 1, np.zeros(x.shape, np.int16)
        for back, left in ((2, 0), (1, 0), (1, 1), (0, width), (0, 1), (0, 0)):
            context = 3 * context + padded[2 - back :, width - left :][: len(x), : x.shape[1]]
        counts = np.bincount(context.ravel(), minlength=3**6) + 0.5
        counts = (counts + counts[::-1]).reshape(-1, 3)  # the same for an inverted copy
        bits = -np.log2(counts / counts.sum(1, keepdims=True)).ravel()
        surprise = bits.clip(max=_SYMBOL_BITS).astype(np.float32)[context]
        return cls(steps, symbols, surprise, trial_starts, lag)

    def repeats(self, known: NDArray) -> NDArray:
        """Return pairs of frames. `known` labels those that are already known to be the same."""
        later, earlier, sign = self._seeds(known)
        count, offset = len(self.symbols), later - earlier
        same_line = (np.diff(offset, append=0) == 0) & (np.diff(sign, append=0) == 0)
        room = np.where(same_line, np.roll(later, -1), count) - later
        length, bits, arrived = self._walk(later, offset, sign, room, 1)
        # A seed that arrives at the next one on its line joins that one's stretch.
        firsts = np.flatnonzero(~np.roll(arrived & same_line, 1))
        stops = np.maximum.reduceat(later + length, firsts)
        later, offset, sign = later[firsts], offset[firsts], sign[firsts]
        length, bits_before, _ = self._walk(later - 1, offset, sign, later - offset, -1)
        sure = np.add.reduceat(bits, firsts) + bits_before > bits_needed(count)
        sure[sure] = self._correlate(*np.stack([later - length, stops, offset])[:, sure])
        starts = np.maximum(later - length - self.lag, offset)
        lengths = np.minimum(stops + self.lag - 1, count) - starts
        stretches = spread(np.stack([starts, starts - offset])[:, sure], lengths[sure])
        return np.hstack([stretches, self._equal_trials()])

    def _correlate(self, starts: NDArray, stops: NDArray, offsets: NDArray) -> list[bool]:
        """Whether each stretch's changes correlate beyond chance with those `offset` earlier.

        A tone or a single jump has few degrees of freedom, however many frames agree.
        """
        sample = self.steps[:: 1 + len(self.steps) // 2000]
        covariance, found = (sample.T @ sample).astype(float), []
        dimensions = np.trace(covariance) ** 2 / (np.square(covariance).sum() or 1)
        for start, stop, offset in zip(starts, stops, offsets, strict=True):
            a, b = (self.steps[start - back : stop - back].astype(float) for back in (0, offset))
            energy = np.square(a).sum(1)
            shared = np.vdot(a, b) ** 2 / (energy.sum() * np.vdot(b, b) or 1)
            # Bartlett's formula: the frames that change, over the squared autocorrelation's sum.
            spectrum = np.square(np.abs(np.fft.fft(a, 2 * len(a), 0))).sum(1)
            independent = energy.sum() ** 4 / (energy @ energy * np.mean(spectrum**2) or 1)
            bits = -max(independent, 1) * dimensions / 2 * math.log2(max(1 - shared, 0.02))
            found.append(shared > 0.5 and bits > bits_needed(len(self.steps)) / 2)
        return found

    def _hashes(self, columns: slice, starts: NDArray, stops: NDArray) -> NDArray:
        """Return a hash of each of these stretches. That of an inverted copy is its negative."""
        symbols, count = self.symbols[:, columns], len(self.symbols)
        words = symbols @ 3 ** np.arange(symbols.shape[1])
        powers = np.full(count, ODD.astype(np.int64)).cumprod()
        sums = np.append(0, (words * powers).cumsum())
        return (sums[stops] - sums[starts]) * powers[count - 1 - starts]

    def _seeds(self, known: NDArray) -> NDArray:
        """Return the later frame, the earlier and the sign of short exact matches, line by line."""
        count, values = self.symbols.shape
        found, tables = [], math.ceil(values / 12)
        for columns in (slice(first, None, tables) for first in range(tables)):
            bits = np.append(0, self.surprise[:, columns].sum(1).cumsum(dtype=np.float64))
            starts = np.flatnonzero(np.diff(self.symbols[:, columns], axis=0, prepend=0).any(1))
            stops = np.searchsorted(bits, bits[starts] + math.log2(count) + 6)
            starts, stops = starts[stops <= count], stops[stops <= count]
            hashes = self._hashes(columns, starts, stops)
            pairs = equal_keys(np.abs(hashes))
            found.append(np.vstack([starts[pairs], np.sign(hashes)[pairs].prod(0)]))
        seeds = np.hstack(found)
        seeds = seeds[:, (known[seeds[0]] != known[seeds[1]]) & (seeds[0] - seeds[1] > NEARBY)]
        return seeds[:, np.lexsort([seeds[0], seeds[2], seeds[0] - seeds[1]])]

    def _walk(
        self, start: NDArray, offset: NDArray, sign: NDArray, room: NDArray, direction: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Extend matches by up to `room` frames, until their evidence falls well below its best.

        Returns the frames gained, their evidence in bits, and whether each used all its room.
        """
        length, (total, best) = np.zeros(len(start), int), np.zeros((2, len(start)))
        active, steps = np.flatnonzero(room), 0
        while len(active) and steps < _LONGEST_WALK:
            a = start[active] + direction * steps
            b, steps = a - offset[active], steps + 1
            agree = self.symbols[a] == self.symbols[b] * sign[active, None].astype(np.int8)
            first, second = self.surprise[a], self.surprise[b]
            gain, loss = np.minimum(first, second), 1.5 * np.maximum(first, second)
            total[active] += np.where(agree, gain, -loss).sum(1).clip(-_FRAME_BITS, _FRAME_BITS)
            better = active[total[active] >= best[active]]
            length[better], best[better] = steps, total[better]
            active = active[total[active] >= best[active] - 2 * _FRAME_BITS]
            active = active[room[active] > steps]
        return length, best, (total >= best - 2 * _FRAME_BITS) & (room <= _LONGEST_WALK)

    def _equal_trials(self) -> NDArray:
        """Return the pairs of frames of whole trials that match, which takes less evidence."""
        starts, stops = self.trial_starts, np.append(self.trial_starts[1:], len(self.symbols))
        bits = np.add.reduceat(self.surprise.sum(1), starts)
        later, earlier = equal_keys(np.abs(self._hashes(slice(None), starts, stops)))
        lengths = stops - starts
        sure = (bits[later] > bits_needed(len(starts))) & (lengths[later] == lengths[earlier])
        sure &= np.logical_or.reduceat(self.symbols.any(1), starts)[later]
        return spread(starts[np.stack([later, earlier])[:, sure]], lengths[later[sure]])
