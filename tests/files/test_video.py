import tracemalloc
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data

import multithresh as mt
from tests.command import run

FRAMES = [np.roll(data.coins()[:75, :101], 5 * k, axis=1) // (1 + k % 2) for k in range(6)]
MILLISECOND = Fraction(1, 1000)
UNEVEN = [0, 40, 80, 200, 240, 500]


def record(
    path, frames=FRAMES, stamps=UNEVEN, rotation=0, flips=None, rate=25, tick=MILLISECOND, **options
):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("ffv1", rate)
        codec = stream.codec_context
        codec.pix_fmt = "gray" if frames[0].dtype == np.uint8 else "gray16le"
        codec.height, codec.width = frames[0].shape
        stream.time_base = codec.time_base = tick
        if rotation or flips:
            stream.set_display_rotation(rotation, **flips or {})
        for pixels, stamp in zip(frames, stamps, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, format=codec.pix_fmt)
            frame.pts = stamp
            frame.time_base = tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def play(path, grey="gray"):
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
        assert {frame.rotation for frame in frames} == {0}
        return np.array([f.to_ndarray(format=grey) for f in frames]), [f.time for f in frames]


@pytest.mark.parametrize("method", ["kohler", "otsu", "chow-kaneko"])
def test_mkv_is_lossless_and_keeps_uneven_timing(method, tmp_path):
    done = run(method, record(tmp_path / "in.MKV"), "-o", tmp_path / "out.mkv", "--json")
    masks, times = play(tmp_path / "out.mkv")
    assert [r["frame"] for r in done.records] == [*range(6)]
    assert_array_equal(masks, [mt.binarize(f, method.replace("-", "_")) * 255 for f in FRAMES])
    assert_allclose(times, np.divide(UNEVEN, 1000))


@pytest.mark.parametrize("rotation", [0, 90, -90, 180])
@pytest.mark.parametrize("size", [(75, 101), (74, 100)])
def test_mp4_keeps_size_timing_and_rotation(size, rotation, tmp_path):
    frames = [np.ascontiguousarray(frame[: size[0], : size[1]]) for frame in FRAMES]
    done = run(
        "otsu", record(tmp_path / "in.mp4", frames, rotation=rotation), "-o", tmp_path / "out.mp4"
    )
    masks, times = play(tmp_path / "out.mp4")
    expected = [np.rot90(mt.binarize(frame, "otsu"), rotation // 90) for frame in frames]
    assert "lossy" in done.err
    assert ((masks > 127) == expected).mean() > 0.999
    assert_allclose(times, np.divide(UNEVEN, 1000))


def test_deep_video_keeps_its_depth_and_may_go_to_an_array(tmp_path):
    frames = [frame * np.uint16(255) for frame in FRAMES]
    expected = [mt.quantize(frame, mt.threshold_multiotsu(frame)) for frame in frames]
    for name in ("out.mkv", "out.npy"):
        run("otsu", record(tmp_path / "in.mkv", frames), "--classes", 3, "-o", tmp_path / name)
    assert_array_equal(play(tmp_path / "out.mkv", "gray16le")[0], expected)
    assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_memory_does_not_grow_with_length(tmp_path):
    peaks = []
    for count in (30, 30, 600):
        path = record(tmp_path / "in.mkv", FRAMES * (count // 6), range(0, 40 * count, 40))
        tracemalloc.start()
        run("kohler", path, "-o", tmp_path / "out.mkv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.25 * 600 * FRAMES[0].size


@pytest.mark.parametrize(
    ("name", "options"), [("in.mp4", {}), ("in.mp4", {"movflags": "faststart"}), ("in.mkv", {})]
)
def test_a_truncated_video_is_an_error(name, options, tmp_path):
    path = record(tmp_path / name, FRAMES * 20, range(0, 4800, 40), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert (
        f"{name}: error: the video is"
        in run("otsu", path, "-o", tmp_path / "out.mkv", expect=1).err
    )
    assert [p.name for p in tmp_path.iterdir()] == [name]


def test_a_playlist_is_not_followed(tmp_path):
    record(tmp_path / "in.mkv")
    (path := tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile in.mkv\n")
    assert "not supported" in run("otsu", path, expect=1).err


@pytest.mark.parametrize("rotation", [0, 90, 180, -90])
@pytest.mark.parametrize("flip", ["hflip", "vflip"])
def test_the_whole_display_matrix_applies(flip, rotation, tmp_path):
    run(
        "otsu",
        record(tmp_path / "in.mp4", rotation=rotation, flips={flip: True}),
        "-o",
        tmp_path / "out.npy",
    )
    turned = np.rot90(mt.binarize(FRAMES[0], "otsu"), rotation // 90)
    assert_array_equal(np.load(tmp_path / "out.npy")[0] > 0, np.flip(turned, int(flip == "hflip")))


@pytest.mark.parametrize("name", ["in.mkv", "in.avi"])
def test_a_short_video_that_has_lost_its_end_is_an_error(name, tmp_path):
    path = record(tmp_path / name, stamps=range(0, 240, 40))
    assert len(run("otsu", path, "--json").records) == 6
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    assert "the video is truncated" in run("otsu", path, expect=1).err


@pytest.mark.parametrize("volume", [[], ["--volume"]])
def test_a_stack_from_a_video_is_a_time_series_that_imagej_opens(volume, tmp_path):
    run(
        "otsu",
        record(tmp_path / "in.mkv", stamps=range(0, 240, 40)),
        "-o",
        tmp_path / "out.tif",
        *volume,
    )
    with tifffile.TiffFile(tmp_path / "out.tif") as out:
        assert (out.is_bigtiff, out.series[0].axes, out.series[0].shape) == (
            False,
            "TYX",
            (6, 75, 101),
        )
        assert out.imagej_metadata["finterval"] == 0.04


def test_frame_times_of_a_fast_camera_survive_or_get_a_note(tmp_path):
    path = record(tmp_path / "in.mp4", stamps=range(6), rate=4000, tick=Fraction(1, 4000))
    assert "did not survive" not in run("otsu", path, "-o", tmp_path / "out.mp4").err
    assert_allclose(play(tmp_path / "out.mp4")[1], np.arange(6) / 4000)
    assert "frame times did not survive" in run("otsu", path, "-o", tmp_path / "out.mkv").err
    assert len(play(tmp_path / "out.mkv")[0]) == 6


@pytest.mark.parametrize("form", ["gray10le", "gray12le", "gbrp10le"])
def test_deep_video_keeps_its_values(form, tmp_path):
    pixels = data.coins()[:48, :64] * np.uint16(3)
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=64, height=48, pix_fmt=form)
        samples = pixels if "gray" in form else np.dstack([pixels] * 3)
        frame = av.VideoFrame.from_ndarray(samples, format=form)
        container.mux([*stream.encode(frame), *stream.encode()])
    (record,) = run("otsu", tmp_path / "a.mkv", "--json").records
    assert record["thresholds"] == [mt.threshold_otsu(pixels)]
