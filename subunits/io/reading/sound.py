"""A waveform as a spectrogram."""

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.errors import InputError

_FLOOR = 1e-8  # of a full-scale tone's power: −80 dB
_LOWEST = 200.0  # Hz, unless the user names the range
_CHUNK_VALUES = 2**22


def band_edges(dt: float, bands: int, frequencies: list[float] | None) -> NDArray:
    """Hz. Each band reaches from the entry before its own to the one after."""
    paired = isinstance(frequencies, list) and len(frequencies) == 2
    low, high = frequencies if frequencies and paired else (_LOWEST, 0.45 / dt)
    if (frequencies and not paired) or not 0 < low < high <= 0.5 / dt:
        raise InputError(f"frequencies must be [low, high] up to {0.5 / dt:g} Hz: {frequencies}.")
    limits.require_memory(8.0 * bands**2, f"The filters of {bands} bands")
    return np.geomspace(low, high, bands + 2)


def spectrogram(
    wave: NDArray, dt: float, bands: int, step: float, frequencies: list[float] | None = None
) -> NDArray:
    """(frames, bands) in dB, in triangular bands evenly spaced in log frequency.

    A frame's Hann window ends where the frame ends, so it holds no later sound.
    """
    from scipy import fft, signal  # slow to import, and a file's check comes first

    edges = band_edges(dt, bands, frequencies)
    if step < dt or wave.ndim != 1:
        raise InputError(
            f"A spectrogram needs one channel, and a step of at least one sample ({dt:g} s). "
            "Pick a channel with data.crop=[0,1], or lengthen data.step."
        )
    if 2 * step > len(wave) * dt:
        raise InputError(f"step={step:g} s leaves under two frames of sound. It is in seconds.")
    length = round(max(2 * step, 2 / edges[0]) / dt)
    size = fft.next_fast_len(max(length, round(2 / (edges[1] - edges[0]) / dt)))
    limits.require_memory(8 * bands * (size + 2 * len(wave) * dt / step), "The spectrogram")
    hertz, window = fft.rfftfreq(size, dt), signal.get_window("hann", length)
    weights = np.array([np.interp(hertz, edges[n : n + 3], [0, 1, 0]) for n in range(bands)])
    weights *= 4 / size / np.square(window).sum()
    ends = np.rint(np.arange(1, int(len(wave) * dt / step + 1e-9) + 1) * step / dt).astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(wave, (length, 0)), length)
    power = [
        np.square(np.abs(fft.rfft(windows[some] * window, size))) @ weights.T
        for some in np.array_split(ends, 1 + len(ends) * size // _CHUNK_VALUES)
    ]
    return 10 * np.log10(np.concatenate(power) + _FLOOR)
