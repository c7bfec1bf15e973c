"""Sound files, through libsndfile."""

import struct
from pathlib import Path

from subunits import limits
from subunits.data.reading.formats.variables import Variable, Variables


def read(path: Path) -> Variables:
    """Integer samples are scaled to lie from −1 to 1."""
    import soundfile

    with path.open("rb") as file:
        mark, size = struct.unpack("<4sI", file.read(8))
        # The library reads what is left of a file in silence. Streams leave the size open.
        if mark == b"RIFF" and path.stat().st_size < size < 2**31 - 2**16:
            raise ValueError("it ends before its last sample")
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            limits.require_memory(8 * sound.frames * sound.channels, "The decoded sound")
            samples = sound.read(dtype="float64" if sound.subtype == "DOUBLE" else "float32")
    variables = Variables(path, "sound")
    variables.add("stimulus", Variable.of(samples, dt=1 / sound.samplerate, time_axis="first"))
    return variables
