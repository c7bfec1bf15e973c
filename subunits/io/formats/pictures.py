"""Pictures and stacks of them: TIFF through tifffile, and the others through Pillow."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.errors import InputError, warn
from subunits.io.formats import video
from subunits.io.formats.frames import Frames, upright
from subunits.io.formats.variables import Variable, Variables

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")  # others can call outside programs
_TIFF = re.compile(rb"II[*+]\x00|MM\x00[*+]")
_OTHERS = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP", re.DOTALL)
_ORIENTATION = 274  # the tag, of TIFF and of EXIF
_GIF_TICK = 0.01  # seconds


def in_folder(folder: Path) -> list[Path]:
    """In the order of their names, with 2 before 10."""

    def place(path: Path) -> list[Any]:
        parts = re.split(r"(\d+)", path.name)
        return [int(part) if n % 2 else part for n, part in enumerate(parts)]

    shown = (p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != ".")
    return sorted(shown, key=place)


def is_picture(head: bytes) -> bool:
    return bool(_TIFF.match(head) or _OTHERS.match(head))


def read(path: Path, files: list[Path]) -> Variables:
    """Each page of each file is a frame."""
    frames, variables = Frames(), Variables(path, "pictures")
    seconds = [own for file in files for own in _decode(file, frames)]
    if all(seconds) and len(frames) > len(files):
        rates = [1 / seconds[0]] if len(set(seconds)) == 1 else []
        variables.add("stimulus", frames.timed(np.cumsum([0, *seconds]), _GIF_TICK, rates, path))
    else:
        variables.add("stimulus", frames.stimulus())
    return variables


def read_in_turn(files: list[Path]) -> Variable:
    """The stored frames of these videos or pictures, for a clock from elsewhere."""
    frames = Frames()
    for path in files:
        if container := video.container_of(_head(path)):
            video.decode(path, container, frames)
        else:
            _decode(path, frames)
    return frames.stimulus()


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def _decode(file: Path, frames: Frames) -> list[float]:
    """Add its frames. Gives each one's duration in seconds, or 0 where the file has none."""
    durations = []
    for frame, seconds in (_tiff if _TIFF.match(_head(file)) else _pages)(file):
        frames.add(frame, file)
        durations.append(seconds)
    return durations


def _oriented(frame: NDArray, code: int) -> NDArray:
    return upright(frame, code in (5, 6, 7, 8), code in (3, 4, 7, 8), code in (2, 3, 6, 7))


def _opaque(frame: NDArray) -> NDArray:
    """Without its last channel, which is the opacity."""
    if frame.dtype.kind == "u" and frame[..., -1].min() < np.iinfo(frame.dtype).max:
        warn("Some pictures are partly transparent. Their colours are read as if opaque.")
    return frame[..., :-1]


def _tiff(file: Path) -> Iterator[tuple[NDArray, float]]:
    import tifffile

    with tifffile.TiffFile(file, _multifile=False) as tiff:  # an OME header may name other files
        page, stated = tiff.pages.first, tiff.imagej_metadata or {}
        plain = page.photometric in (1, 2) and page.bitspersample in (8, 16, 32, 64)  # grey or RGB
        if not (plain and page.compression in tifffile.TIFF.DECOMPRESSORS):
            yield from _pages(file, page.dtype if plain else None)
            return
        planes = 0
        seconds = stated.get("finterval", 0) * (stated.get("tunit", "sec") in ("sec", "s"))
        for series in (own for own in tiff.series if not own.keyframe.is_reduced):
            limits.require_memory(2 * series.nbytes, "The decoded stimulus")
            stack, tag = _by_frame(file, series), series.keyframe.tags.get(_ORIENTATION)
            planes += series.size // series.keyframe.size
            for frame in stack:
                clear = {1, 2} & set(series.keyframe.extrasamples) and frame.shape[2] in (2, 4)
                yield (
                    _oriented(_opaque(frame) if clear else frame, tag.value if tag else 1),
                    seconds,
                )
        if planes < stated.get("images", 0) or not _ends_properly(tiff):
            raise ValueError("it ends before its last frame")


def _ends_properly(tiff: Any) -> bool:
    """The last page points to no other. tifffile only logs one that points past the end."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return tiff.filehandle.read(tiff.tiff.offsetsize) == bytes(tiff.tiff.offsetsize)


def _by_frame(file: Path, series: Any) -> NDArray:
    """(frames, height, width, channels), by the axes that the file names."""
    sizes = dict(zip(series.axes, series.shape, strict=True))
    if min(sizes.get("T", 1), sizes.get("Z", 1)) > 1:
        raise InputError(
            f"{file} has {sizes['Z']} planes in each of {sizes['T']} frames. Save one plane."
        )
    last = [series.axes.index(axis) for axis in "YXCS" if axis in sizes]
    stack = np.moveaxis(series.asarray(), last, range(-len(last), 0))
    channels = math.prod(sizes.get(axis, 1) for axis in "CS")
    return stack.reshape(-1, sizes["Y"], sizes["X"], channels)


def _pages(file: Path, dtype: np.dtype | None = None) -> Iterator[tuple[NDArray, float]]:
    """`dtype` is that of the stored values, where it is known."""
    from PIL import Image, ImageSequence, UnidentifiedImageError

    try:
        image = Image.open(file, formats=_FORMATS)
    except Image.DecompressionBombError as error:
        raise InputError(f"{file} is too large: {error}") from None
    except UnidentifiedImageError:
        way = "Save it without compression, or install imagecodecs" if dtype else "Save it as PNG"
        raise InputError(f"{file} is no picture of a kind that is read here. {way}.") from None
    with image:
        stored = str(image.tile[0].args if image.tile else "")
        deep = ";16" in stored or (dtype is not None and dtype.itemsize > 1)
        deep = deep or (image.format == "PPM" and "65535" in stored)
        # The further pictures in a JPEG file are previews.
        for page in [image] if image.format == "MPO" else ImageSequence.Iterator(image):
            grey = len(page.getbands()) == 1 and page.mode not in ("P", "1")
            clear = "A" in page.getbands()
            frame = np.array(page if grey else page.convert("RGBA" if clear else "RGB"))
            frame = _opaque(frame) if clear else frame
            if dtype is not None and dtype.itemsize == frame.itemsize:
                frame = frame.view(dtype)  # Pillow drops the sign of a byte
            still = image.format == "PNG" and getattr(image, "n_frames", 1) == 1
            if still and re.fullmatch("RGBA?;16B", stored):
                frame = frame.astype(np.uint16) << 8 | _low_bytes(file)
            elif deep and frame.itemsize == 1:
                warn("Some pictures keep only 8 of their bits. Save them as uncompressed TIFF.")
            code = 1 if image.format == "TIFF" else page.getexif().get(_ORIENTATION, 1)
            yield _oriented(frame, code), page.info.get("duration", 0) / 1000


def _low_bytes(file: Path) -> NDArray:
    """Pillow keeps the high byte of each colour. Told the other order, it keeps the low one."""
    from PIL import Image

    with Image.open(file, formats=["PNG"]) as image:
        image.tile = [
            tile._replace(args=str(tile.args).replace("16B", "16L")) for tile in image.tile
        ]
        return np.array(image)[..., :3]
