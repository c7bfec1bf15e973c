"""Pictures, through Pillow, and video, through PyAV."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from subunits import limits
from subunits.data.reading.formats.variables import Variable, Variables
from subunits.errors import InputError, warn

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")  # others can call outside programs
_PICTURE = re.compile(rb"\x89PNG|\xff\xd8\xff|II[*+]\x00|MM\x00[*+]|GIF8[79]a")
# Only these containers: a playlist would make the decoder open other files and addresses.
_CONTAINERS = {
    "mp4": re.compile(rb"\x00...(ftyp|moov|mdat|wide)", re.DOTALL),
    "avi": re.compile(rb"RIFF....AVI ", re.DOTALL),
    "matroska": re.compile(rb"\x1a\x45\xdf\xa3"),
}


def pictures_in(folder: Path) -> list[Path]:
    """In the order of their names, with 2 before 10."""

    def place(path: Path) -> list[object]:
        return [
            int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", path.name))
        ]

    shown = (p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != ".")
    return sorted(shown, key=place)  # type: ignore[arg-type]


def is_picture(head: bytes) -> bool:
    return bool(_PICTURE.match(head))


def container_of(head: bytes) -> str | None:
    return next((name for name, mark in _CONTAINERS.items() if mark.match(head)), None)


def read_pictures(path: Path, files: list[Path]) -> Variables:
    """Each page of each file is a frame."""
    frames: list[NDArray] = []
    for file, frame in ((each, page) for each in files for page in _pages(each)):
        if frames and (frame.shape[:2], frame.dtype) != (frames[0].shape[:2], frames[0].dtype):
            raise InputError(
                f"{file} has {frame.shape[:2]} pixels of {frame.dtype}, but {files[0].name} has "
                f"{frames[0].shape[:2]} of {frames[0].dtype}. Make all the pictures alike."
            )
        _add(frames, frame)
    return _stimulus(Variables(path, "pictures"), frames)


def _pages(file: Path) -> Iterator[NDArray]:
    from PIL import Image, ImageSequence

    with Image.open(file, formats=_FORMATS) as image:
        for page in ImageSequence.Iterator(image):
            grey = len(page.getbands()) == 1 and page.mode not in ("P", "1")
            if "A" in page.getbands() and np.asarray(page.getchannel("A")).min() < 255:
                warn("Some pictures are partly transparent. Their colours are read as if opaque.")
            yield np.array(page if grey else page.convert("RGB"))


def read_video(path: Path, container: str) -> Variables:
    try:
        import av
    except ImportError:
        raise InputError(
            f"{path} is a video, which needs PyAV. Install it with: pip install av"
        ) from None
    frames: list[NDArray] = []
    times = []
    with path.open("rb") as file, av.open(file, "r", format=container) as video:
        for frame in video.decode(video=0):
            _add(frames, frame.to_ndarray(format="rgb24"))
            times.append(frame.time)
        rate = video.streams.video[0].average_rate
    variables = _stimulus(Variables(path, "video"), frames)
    steady = rate and (None in times or np.allclose(np.diff(times) * float(rate), 1, atol=0.4))
    clock = {"dt": float(1 / rate)} if rate and steady else {"frame_times": np.array(times)}
    variables["stimulus"].facts |= clock
    return variables


def read_in_turn(files: list[Path]) -> Variable:
    """The frames of these videos or pictures, as one stimulus."""
    frames: list[NDArray] = []
    for path in files:
        with path.open("rb") as file:
            container = container_of(file.read(16))
        own = read_video(path, container) if container else read_pictures(path, [path])
        frames += list(own["stimulus"].load())
    return _stimulus(Variables(files[0], "video"), frames)["stimulus"]


def _add(frames: list[NDArray], frame: NDArray) -> None:
    limits.require_memory(2 * (len(frames) + 1) * frame.nbytes, "The decoded stimulus")
    grey = frame.ndim == 3 and (frame == frame[..., :1]).all()
    frames.append(frame[..., 0].copy() if grey else frame)


def _stimulus(variables: Variables, frames: list[NDArray]) -> Variables:
    """Without colours, if every frame is grey."""
    facts = {"time_axis": "first"}
    if any(frame.ndim == 3 for frame in frames):
        facts["channels"] = "last"
        frames = [np.broadcast_to(np.atleast_3d(f), (*f.shape[:2], 3)) for f in frames]
    variables.add("stimulus", Variable.of(np.stack(frames), **facts))
    return variables
