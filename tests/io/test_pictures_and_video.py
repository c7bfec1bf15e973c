import struct
import zlib
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile
import tifffile
import writers
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

import subunits as su
from subunits.io.formats import open_file

RNG = np.random.default_rng(0)
BYTES = RNG.integers(0, 256, (24, 6, 10)).astype(np.uint8)
SQUARES = np.kron(RNG.integers(0, 2, (60, 4, 6)) * 255, np.ones((1, 8, 8))).astype(np.uint8)


def frames_of(path):
    return open_file(path)["stimulus"].load()


def as_stack(folder, movie):
    colours = {"photometric": "rgb" if movie.ndim == 4 else "minisblack"}
    tifffile.imwrite(folder / "a.tif", movie, compression="zlib", byteorder=">", **colours)
    return folder / "a.tif"


def as_planes(folder, movie):
    if movie.ndim == 3:
        return as_stack(folder, movie)
    tifffile.imwrite(
        folder / "a.tif",
        np.moveaxis(movie, 3, 1),
        ome=True,
        photometric="minisblack",
        metadata={"axes": "TCYX"},
    )
    return folder / "a.tif"


def as_files(folder, movie):
    for n, frame in enumerate(movie):
        tifffile.imwrite(
            folder / f"frame{n}.tif", frame, photometric="rgb" if frame.ndim == 3 else None
        )
    return folder


def as_png(folder, movie):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    for n, frame in enumerate(movie.astype(movie.dtype.newbyteorder(">"))):
        head = struct.pack(
            ">2I5B", *frame.shape[1::-1], 8 * frame.itemsize, 2 * (frame.ndim - 2), 0, 0, 0
        )
        rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in frame))
        parts = map(chunk, (b"IHDR" + head, b"IDAT" + rows, b"IEND"))
        (folder / f"{n}.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    return folder


def as_video(folder, movie):
    forms = {(3, 1): ("gray", "gray"), (3, 2): ("gray16le", "gray16le")}
    forms |= {(4, 1): ("bgr0", "rgb24"), (4, 2): ("gbrp16le", "rgb48le")}
    pixels, stored = forms[movie.ndim, movie.itemsize]
    return writers.video(folder / "a.mkv", movie, pixels=pixels, stored=stored)


@settings(max_examples=40, phases=[Phase.generate])
@given(
    st.sampled_from([as_stack, as_planes, as_files, as_png, as_video]),
    st.sampled_from(["u1", "u2", "i1", "i2", "f4", "f8"]),
    st.booleans(),
    st.integers(0, 2**32 - 1),
)
def test_a_movie_keeps_every_level(tmp_path_factory, write, kind, coloured, seed):
    kind = kind if kind[0] == "u" or write not in (as_png, as_video) else "u2"
    rng, shape = np.random.default_rng(seed), (7, 6, 8, *[3] * coloured)
    movie = rng.integers(-30000, 30000, shape).astype(kind)
    path = write(tmp_path_factory.mktemp("movie"), movie)
    rec = su.read(path, response=rng.normal(size=7), dt=1 / 30)
    np.testing.assert_array_equal(rec.stimulus, movie)
    assert rec.channels == (-1 if coloured else None)


def test_pictures_that_only_pillow_decodes_keep_their_sign(tmp_path):
    pages = [*map(Image.fromarray, BYTES)]
    keys = {"save_all": True, "append_images": pages[1:], "compression": "tiff_lzw"}
    pages[0].save(tmp_path / "a.tif", **keys)
    np.testing.assert_array_equal(frames_of(tmp_path / "a.tif"), BYTES)
    pages[0].save(tmp_path / "b.tif", tiffinfo={339: 2}, **keys)
    np.testing.assert_array_equal(frames_of(tmp_path / "b.tif"), BYTES.view(np.int8))


def test_an_imagej_stack_gives_its_channels_its_rate_and_frames_behind_one_header(tmp_path):
    path, movie = tmp_path / "a.tif", BYTES.reshape(12, 2, 6, 10)
    for truncate in (False, True):
        stated = {"axes": "TCYX", "finterval": 0.04}
        tifffile.imwrite(path, movie, imagej=True, metadata=stated, truncate=truncate)
        rec = su.read(path, response=RNG.normal(size=12))
        np.testing.assert_array_equal(rec.stimulus, np.moveaxis(movie, 1, 3))
        assert rec.dt == pytest.approx(0.04)
    with pytest.warns(su.SubunitsWarning, match="step of 0.04 s, but data.dt=0.1"):
        su.read(path, response=RNG.normal(size=12), dt=0.1)
    tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(su.InputError, match="2 planes in each of 12 frames"):
        frames_of(path)


@pytest.mark.parametrize("code", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_picture_is_turned_as_a_viewer_turns_it(code, name, tmp_path):
    picture = Image.fromarray(BYTES[0])
    picture.getexif()[274] = code
    picture.save(tmp_path / name, exif=picture.getexif())
    np.testing.assert_array_equal(frames_of(tmp_path / name)[0], ImageOps.exif_transpose(picture))


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), lambda x: np.rot90(x, -1, (1, 2))),
        ((0, -1, 1, 0), lambda x: np.rot90(x, 1, (1, 2))),
        ((-1, 0, 0, 1), lambda x: x[..., ::-1]),
    ],
)
def test_a_video_is_turned_as_its_matrix_says(matrix, shown, tmp_path):
    path = writers.video(tmp_path / "a.mov", BYTES, "png")
    head, mark, rest = path.read_bytes().partition(b"tkhd")
    a, b, c, d = (value << 16 for value in matrix)
    path.write_bytes(head + mark + rest[:40] + struct.pack(">5i", a, b, 0, c, d) + rest[60:])
    np.testing.assert_array_equal(frames_of(path), shown(BYTES))


def test_a_videos_colours_follow_its_own_matrix(tmp_path):
    planes = np.repeat(np.uint8([63, 102, 240]), 256).reshape(3, 16, 16)  # red, under BT.709
    with av.open(str(tmp_path / "a.mkv"), "w") as out:
        stream = out.add_stream("libx264", rate=30, options={"colorspace": "bt709", "qp": "0"})
        stream.width, stream.height, stream.pix_fmt = 16, 16, "yuv444p"
        for frame in [av.VideoFrame.from_ndarray(planes, format="yuv444p"), None]:
            out.mux(stream.encode(frame))
    np.testing.assert_allclose(frames_of(tmp_path / "a.mkv")[0, 8, 8], [255, 0, 0], atol=3)


def test_a_codecs_colour_noise_and_order_of_frames_do_no_harm(tmp_path):
    y = RNG.normal(size=60)
    for name, codec in (("a.avi", "libx264"), ("a.mp4", "mpeg4")):
        rec = su.read(writers.video(tmp_path / name, SQUARES, codec, "yuv420p"), response=y)
        assert rec.dt == pytest.approx(1 / 30) and len(rec.trials) == 1
        np.testing.assert_array_equal(rec.stimulus > 127, SQUARES > 127)


def test_a_videos_frames_keep_their_times(tmp_path):
    movie = RNG.integers(0, 256, (400, 4, 4)).astype(np.uint8)
    rec = su.read(writers.video(tmp_path / "a.mkv", movie, rate=480), response=np.sin(range(400)))
    assert rec.dt == pytest.approx(1 / 480, 1e-3) and len(rec.trials) == 1
    ticks = np.append(0, np.repeat([5, 6], 200).cumsum())
    path = writers.video(
        tmp_path / "b.mov", movie, "png", rate=60, ticks=ticks, base=Fraction(1, 300)
    )
    with pytest.warns(su.SubunitsWarning, match="rate changes between 50 and 60"):
        assert su.read(path, spike_times=[ticks[200] / 300 + 0.005]).counts.argmax() == 200


@pytest.mark.parametrize("name", ["a.mkv", "a.gif"])
def test_a_frame_that_is_stored_once_stays_for_its_whole_time(name, tmp_path):
    showings, path = np.append(RNG.choice([1, 1, 2, 9], 23), 1), tmp_path / name
    if name == "a.gif":
        first, *rest = map(Image.fromarray, BYTES)
        first.save(path, save_all=True, append_images=rest, duration=(40 * showings).tolist())
    else:
        writers.video(
            path, BYTES, rate=25, ticks=showings.cumsum() - showings, base=Fraction(1, 25)
        )
    with pytest.warns(su.SubunitsWarning, match="are held"):
        rec = su.read(path, spike_times=[0.1])
    np.testing.assert_array_equal(rec.stimulus, BYTES.repeat(showings, 0))
    assert rec.dt == pytest.approx(0.04) and len(rec.trials) == 1


@pytest.mark.parametrize(
    "name", ["a.mkv", "a.avi", "a.tif", "imagej.tif", "a.aiff", "a.au", "a.flac"]
)
def test_a_file_that_ends_before_its_header_says_is_refused(name, tmp_path):
    path, movie = tmp_path / name, RNG.integers(0, 256, (60, 32, 32)).astype(np.uint8)
    if name == "a.tif":
        first, *rest = map(Image.fromarray, movie)
        first.save(path, save_all=True, append_images=rest)
    elif name == "imagej.tif":
        tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "TYX"})
    elif name in ("a.mkv", "a.avi"):
        writers.video(path, movie)
    else:
        soundfile.write(path, movie.ravel() / 256, 8000)
    assert frames_of(path).size == movie.size
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(su.InputError, match="cut short"):
        frames_of(path)


def test_an_intact_file_is_read_or_refused_by_its_cause(tmp_path):
    photo = Image.fromarray(SQUARES[0])
    photo.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[photo.resize((6, 4))])
    assert frames_of(tmp_path / "a.jpg").shape == (1, 32, 48)
    with av.open(str(tmp_path / "a.m4a"), "w") as out:
        sound = av.AudioFrame.from_ndarray(np.zeros((1, 4096), "f4"), format="fltp", layout="mono")
        stream, sound.sample_rate = out.add_stream("aac", rate=8000), 8000
        out.mux(stream.encode(sound) + stream.encode())
    with pytest.raises(su.InputError, match=r"holds no video\. Convert its sound"):
        frames_of(tmp_path / "a.m4a")


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100])
def test_an_mp3_without_a_tag_is_read(rate, tmp_path):
    soundfile.write(tmp_path / "a.mp3", tone := 0.5 * np.sin(np.arange(rate) / 5), rate)
    assert (tmp_path / "a.mp3").read_bytes()[0] == 0xFF
    assert np.corrcoef(frames_of(tmp_path / "a.mp3").ravel(), tone)[0, 1] > 0.99


@pytest.mark.parametrize("rates", [(8000, 8010), (250_000, 300_000)])
def test_sounds_of_two_rates_are_refused(rates, tmp_path):
    for rate in rates:
        soundfile.write(tmp_path / f"{rate}.wav", np.zeros(rate), rate)
    with pytest.raises(su.InputError, match=f"{rates[1]} and {rates[0]} Hz"):
        su.read(sorted(tmp_path.iterdir()), bands=4, step=0.01, spike_times=[0.5])
