"""Each file format as named variables. A format is told by a file's content."""

from pathlib import Path

from subunits.errors import InputError
from subunits.io.formats import arrays, kilosort, matlab, pictures, sounds, suite2p, text, video
from subunits.io.formats.guard import read_guarded
from subunits.io.formats.variables import Variables, failing_as_damaged

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OTHERS = {
    (".plx", ".pl2", ".nex", ".nex5", ".nev", ".smr", ".smrx", ".abf", ".mcd", ".nse", ".ntt"): (
        "Open it with neo, and give its spike trains or signals to subunits.Recording."
    ),
    (".sbx", ".czi", ".lif", ".nd2", ".oir", ".isxd"): "Give the traces of its regions.",
    (".mpg", ".mpeg", ".wmv", ".flv", ".ts"): "Convert it to MP4 or MKV.",
    (".xls", ".xlsx", ".ods", ".parquet", ".feather"): "Save its table as a CSV file.",
}


def open_file(path: Path, delimiter: str | None = None, decimal: str | None = None) -> Variables:
    """`delimiter` and `decimal` settle what a text file leaves ambiguous."""
    if not path.exists():
        raise InputError(f"There is no file {path}.")
    with failing_as_damaged(path):
        if path.is_dir():
            return _open_folder(path)
        if not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        with path.open("rb") as file:
            head = file.read(4104)
        if head.startswith(b"\x93NUMPY"):
            return (
                suite2p.read(path.parent, path.stem)
                if suite2p.is_trace(path)
                else arrays.read_npy(path)
            )
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and b"[Content_Types]" not in head:
            return arrays.read_npz(path)
        if container := video.container_of(head):
            return video.read(path, container)
        if pictures.is_picture(head):
            return pictures.read(path, [path])
        if head.startswith(sounds.MARKS):
            return sounds.read(path)
        if any(head[at:].startswith(_HDF5) for at in (0, 512, 1024, 2048, 4096)):
            return read_guarded(path, "hdf5")
        marked = head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")
        if marked or matlab.is_version_4(head):
            return read_guarded(path, "matlab")
        if head[:1] == b"\x80" and head[1:2] <= b"\x05":
            raise InputError(
                f"{path} is a pickle, which could run code when read. Save the arrays with "
                "numpy.savez."
            )
        if remedy := next(
            (r for kinds, r in _OTHERS.items() if path.suffix.lower() in kinds), None
        ):
            raise InputError(f"{path} is in a format that is not read here. {remedy}")
        return text.read(path, delimiter, decimal)


def _open_folder(folder: Path) -> Variables:
    if not (folder / "spike_times.npy").exists():
        if plane := suite2p.plane_in(folder):
            return suite2p.read(plane)
        if files := pictures.in_folder(folder):
            return pictures.read(folder, files)
    return kilosort.read(folder)
