"""Sound files, through libsndfile."""

import struct
from pathlib import Path

from subunits import limits
from subunits.errors import InputError
from subunits.io.formats.variables import Variable, Variables

# An MP3 begins with a tag, or with a frame of one of three versions, with a checksum or without.
_MP3 = (b"ID3\2", b"ID3\3", b"ID3\4", *(bytes([0xFF, n]) for n in b"\xe2\xe3\xf2\xf3\xfa\xfb"))
MARKS = (b"RIFF", b"RIFX", b"RF64", b"fLaC", b"OggS", b"FORM\0", b".snd", *_MP3)
_SIZES = {b"RIFF": "<4xI", b"RIFX": ">4xI", b"FORM": ">4xI", b".snd": ">8xI", b"RF64": "<20xQ"}
_UNKNOWN = (1, 4, 18)  # the library's codes for a format or an encoding that it lacks


def _stated_size(head: bytes) -> int:
    """Bytes, at least. A stream leaves it open, with a value near the largest."""
    size = struct.unpack_from(_SIZES[head[:4]], head)[0] if head[:4] in _SIZES else 0
    return 0 if any(abs(size - 2**bits) <= 2**16 for bits in (31, 32, 64)) else size


def read(path: Path) -> Variables:
    """Integer samples are scaled to lie from −1 to 1."""
    import soundfile

    with path.open("rb") as file:
        # The library reads what is left of a file in silence.
        if path.stat().st_size < _stated_size(file.read(28).ljust(28, b"\0")):
            raise ValueError("it ends before its last sample")
        file.seek(0)
        try:
            sound = soundfile.SoundFile(file)
        except soundfile.LibsndfileError as error:
            if error.code not in _UNKNOWN:
                raise
            raise InputError(
                f"{path} holds no kind of sound that is read here. Convert it to WAV or FLAC."
            ) from None
        with sound:
            limits.require_memory(8 * sound.frames * sound.channels, "The decoded sound")
            samples = sound.read(dtype="float64" if sound.subtype == "DOUBLE" else "float32")
            if len(samples) < sound.frames and sound.format != "MP3":  # whose length is a guess
                raise ValueError("it ends before its last sample")
    variables = Variables(path, "sound")
    variables.add("stimulus", Variable.of(samples, dt=1 / sound.samplerate, time_axis="first"))
    return variables
