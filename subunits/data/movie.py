"""A stimulus that stays on disk, in its own type, and is read a block at a time."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.errors import InputError

Opener = Callable[[], AbstractContextManager[Any]]

_READ_VALUES = 2**24


class Movie:
    """A view (frames, *space) of a stored array. Indexing it with frames and slices gives arrays.

    `opener` gives the stored array for one read. A memory map that is dropped after each read
    leaves nothing resident. The opener must pickle, since recordings are sent to workers.
    """

    def __init__(self, opener: Opener, stored: Sequence[int], dtype: Any) -> None:
        self._opener, self._dtype = opener, np.dtype(dtype).newbyteorder("=")
        self._stored = tuple(stored)
        self._axes = tuple(range(len(stored)))  # the stored axis of each of the view's
        self._frames = np.arange(stored[0])[:, None]  # the stored frames that each one averages
        self._limits = [(0, size) for size in stored[1:]]
        self._blocks, self._scaling = [1] * len(self._limits), (1.0, 0.0)
        self._kept: tuple[Any, NDArray] | None = None

    @classmethod
    def of(cls, array: Any) -> "Movie":
        """Wrap anything that is sliced like an array, such as an h5py dataset."""
        if isinstance(array, Movie):
            return array
        is_dataset = type(array).__module__.startswith("h5py")
        opener = _Dataset(array) if is_dataset else partial(nullcontext, array)
        return cls(opener, array.shape, array.dtype)

    @classmethod
    def joined(cls, *movies: "Movie") -> "Movie":
        return cls.of(_Sequence(movies))

    def _but(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update({f"_{name}": value for name, value in changes.items()}, _kept=None)
        return other

    def transpose(self, axes: Sequence[int]) -> Self:
        """Reorder the axes of a whole movie. Axes of size 1 may be left out."""
        order = tuple(self._axes[axis] for axis in axes)
        frames, *space = (self._stored[axis] for axis in order)
        whole = {"limits": [(0, n) for n in space], "blocks": [1] * len(space)}
        return self._but(axes=order, frames=np.arange(frames)[:, None], **whole)

    def take(self, frames: NDArray) -> Self:
        """Select these frames. Given a matrix, average the frames of each row."""
        return self._but(frames=self._frames[frames].reshape(len(frames), -1))

    def crop(
        self, region: Sequence[Sequence[int]], block: int = 1, channels: int | None = None
    ) -> Self:
        """Crop a whole movie, and average squares of `block` pixels. Colours stay apart."""
        blocks = [1 if axis == channels else block for axis in range(-len(region), 0)]
        limits = [(a, b - (b - a) % n) for (a, b), n in zip(region, blocks, strict=True)]
        return self._but(limits=limits, blocks=blocks)

    def scaled(self, gain: float, offset: float) -> Self:
        return self._but(scaling=(gain * self._scaling[0], gain * self._scaling[1] + offset))

    @property
    def shape(self) -> tuple[int, ...]:
        sides = zip(self._limits, self._blocks, strict=True)
        return (len(self._frames), *((b - a) // block for (a, b), block in sides))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def _plain(self) -> bool:
        averages = max([*self._blocks, self._frames.shape[1]]) > 1
        return not averages and self._scaling == (1, 0)

    @property
    def dtype(self) -> np.dtype:
        return self._dtype if self._plain else np.dtype(np.float64)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __len__(self) -> int:
        return len(self._frames)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        limits.require_memory(self.nbytes, "The whole stimulus")
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> NDArray:
        when, *region = key if isinstance(key, tuple) else (key,)
        region += [slice(None)] * (self.ndim - 1 - len(region))
        edges = [part.indices(size)[:2] for part, size in zip(region, self.shape[1:], strict=True)]
        size = len(self) * math.prod(b - a for a, b in edges) * self.dtype.itemsize
        if size < min(self.nbytes, limits.IN_MEMORY_BYTES):  # a crop is read again and again
            if self._kept is None or self._kept[0] != edges:
                self._kept = edges, self._gather(self._frames, edges)
            return self._kept[1][when]
        frames = self._frames[when]
        values = self._gather(np.atleast_2d(frames), edges)
        return values if frames.ndim == 2 else values[0]

    def _gather(self, frames: NDArray, edges: list[tuple[int, ...]]) -> NDArray:
        out = np.empty((len(frames), *(b - a for a, b in edges)), self.dtype)
        stored = [
            slice(first + a * block, first + b * block)
            for (first, _), (a, b), block in zip(self._limits, edges, self._blocks, strict=True)
        ]
        if not out.size:
            return out
        # One read for each stretch of the file that holds a wanted frame.
        step = max(1, _READ_VALUES * self._stored[self._axes[0]] // math.prod(self._stored))
        stretch = frames.min(1) // step
        order = np.argsort(stretch, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(stretch[order])) + 1)):
            first, last = int(frames[rows].min()), int(frames[rows].max())
            values = self._read([slice(first, last + 1), *stored])
            out[rows] = self._reduce(values[frames[rows] - first])
        return out

    def _read(self, parts: list[slice]) -> NDArray:
        key: list[Any] = [0] * len(self._stored)
        for axis, part in zip(self._axes, parts, strict=True):
            key[axis] = part
        try:
            with self._opener() as stored:
                return np.array(stored[tuple(key)]).transpose(np.argsort(np.argsort(self._axes)))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read the stimulus, whose file is damaged: {error}.") from None

    def _reduce(self, values: NDArray) -> NDArray:
        """Average and scale values of shape (frames, averaged frames, *pixels)."""
        if self._plain:
            return values[:, 0]
        sides = zip(values.shape[2:], self._blocks, strict=True)
        split = [n for size, block in sides for n in (size // block, block)]
        values = values.reshape(*values.shape[:2], *split)
        mean = values.mean(tuple(range(1, values.ndim, 2)), dtype=np.float64)
        return self._scaling[0] * mean + self._scaling[1]


class _Dataset:
    """The opener of a user's h5py dataset, which h5py cannot pickle."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.name, file = dataset, dataset.name, dataset.file
        # No other process can open a file that is in memory, or that is open for writing.
        can_reopen = file.mode == "r" and file.driver in ("sec2", "stdio", "windows") and self.name
        self.path = Path(file.filename).resolve() if can_reopen else None

    def __call__(self) -> AbstractContextManager[Any]:
        return nullcontext(self.dataset)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path:
            return partial, (open_dataset, self.path, self.name)
        limits.require_memory(self.dataset.nbytes, "A stimulus from a file that is not read-only")
        return partial, (nullcontext, self.dataset[()])


@contextmanager
def open_dataset(path: Path, name: Any) -> Iterator[Any]:
    """Open a dataset of an HDF5 file, by its name or a reference."""
    import h5py

    with h5py.File(path, "r") as file:
        yield file[name]


class _Sequence:
    """Movies end to end, for reading with slices."""

    def __init__(self, movies: Sequence[Movie]) -> None:
        self.movies, self.starts = movies, np.cumsum([0, *map(len, movies)])
        self.shape = (int(self.starts[-1]), *movies[0].shape[1:])
        self.dtype = np.result_type(*(movie.dtype for movie in movies))

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray:
        (first, last, _), region = key[0].indices(self.shape[0]), key[1:]
        parts = [
            movie[(slice(max(first - start, 0), last - start), *region)]
            for movie, start in zip(self.movies, self.starts, strict=False)
            if start < last and first < start + len(movie)
        ]
        return np.concatenate(parts)


def settled(movie: Movie) -> Movie | NDArray:
    """Return the movie as an array if it is small, and else as it is."""
    if 0 in movie.shape[1:]:  # no stimulus
        return np.zeros(movie.shape, np.float32)
    return movie if movie.nbytes > limits.IN_MEMORY_BYTES else movie[:]
