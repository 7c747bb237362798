import json
import math
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import av
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import dask_sketchy as sk
from dask_sketchy.conversion import arrays, store

FRAMES = np.random.default_rng(0).integers(0, 256, (21, 16, 24, 3), np.uint8)
GREY = FRAMES @ [0.299, 0.587, 0.114]
REAL_VIDEO = Path("/usr/share/doc/opencv-doc/examples/data/vtest.avi")


@pytest.fixture(autouse=True)
def small_tiles_in_a_folder_of_our_own(monkeypatch, tmp_path):
    monkeypatch.setattr(store, "SMALLEST_TILE_BYTES", 1024)
    monkeypatch.setattr(arrays, "SMALLEST_BLOCK_BYTES", 2048)
    monkeypatch.chdir(tmp_path)


def write_video(name):
    """Synthetic, and lossless."""
    with av.open(name, "w") as container:
        stream = container.add_stream("ffv1", 10, width=24, height=16, pix_fmt="bgr0")
        for pixels in FRAMES:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    return name


def write_images(frames, suffix="png"):
    Path("scans").mkdir()
    Path("scans/notes.txt").write_text("not an image")
    for number, pixels in enumerate(frames):
        Image.fromarray(pixels).save(f"scans/{number}.{suffix}")
    return "scans"


def converted():
    return xr.open_zarr("out.zarr", consolidated=False)["data"]


def test_an_array_keeps_its_values_and_labels(cli):
    values = np.where(FRAMES[..., 0] == 7, np.nan, FRAMES[..., 0] / 2)
    coords = {"time": np.arange(21).astype("M8[D]").astype("M8[ns]"), "site": ("y", list("abcdefghijklmnop")), "z": 2.0}
    original = xr.DataArray(values, coords, ("time", "y", "x"), "data", {"units": "K"})
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1, "chunksizes": (1, 5, 24)}
    original.to_netcdf("a.nc", encoding={"data": packing})
    assert cli("convert", "a.nc", "out.zarr")[0] == 0
    xr.testing.assert_equal(converted(), original)
    assert converted().units == "K"


def test_chunks_are_all_written_and_checksummed(cli, read):
    zarr.create_array("a.zarr", data=np.pad(GREY[0], 20), chunks=(7, 9), config={"write_empty_chunks": True})
    status, out, err = cli("convert", "a.zarr", "out.zarr", "--json")
    assert (status, err) == (0, "") and json.loads(out)["total_chunks"] > 9
    assert sk.open_matrix("out.zarr").source.notes() == []
    assert_array_equal(read("out.zarr"), np.pad(GREY[0], 20))
    chunk = Path("out.zarr/data/c/2/2")
    chunk.write_bytes(chunk.read_bytes()[:-9] + bytes(9))
    with pytest.raises(sk.DataError, match="checksum"):
        read("out.zarr")


@given(st.lists(st.integers(1, 10**6), min_size=2, max_size=4), st.integers(0, 1), st.sampled_from([1, 4, 16]))
def test_tiles_are_bounded(shape, row_axis, itemsize):
    tile = store.tile_shape(tuple(shape), (row_axis,), itemsize)
    assert all(1 <= chunk <= length for chunk, length in zip(tile, shape, strict=True))
    assert math.prod(tile) * itemsize <= store.LARGEST_TILE_BYTES


@pytest.mark.parametrize("name", ["my film.avi", "film.mkv"])
def test_svd_on_a_video_gives_a_command_that_works(cli, name):
    status, _, err = cli("svd", write_video(name), "--rank", 2)
    command = shlex.split(err.splitlines()[-1])
    assert status == 1 and command[:2] == ["dask-sketchy", "convert"]
    assert cli(*command[1:-1], "out.zarr")[::2] == (0, "")
    assert converted().dims == ("time", "y", "x")
    assert_allclose(converted(), GREY, atol=1.5)
    assert_allclose(converted().time, np.arange(21) / 10)


def test_colour_downscale_and_frame_range(cli):
    assert cli("convert", write_video("a.avi"), "out.zarr", "--colour", "--downscale", 5, "--frames", "3:20")[0] == 0
    assert_array_equal(converted(), FRAMES[3:20, :15, :20].reshape(17, 3, 5, 4, 5, 3).mean((2, 4)).round())


def test_a_truncated_video_is_reported(cli):
    video = Path(write_video("a.avi"))
    video.write_bytes(video.read_bytes()[: video.stat().st_size // 2])
    assert "truncated" in cli("convert", video, "out.zarr")[2]


@pytest.mark.parametrize("source", ["scans", "scans/*.png"])
def test_images_in_natural_order(cli, source):
    write_images(FRAMES)
    assert "dask-sketchy convert" in cli("svd", source, "--rank", 2)[2]
    assert cli("convert", source, "out.zarr", "--colour")[0] == 0
    assert_array_equal(converted(), FRAMES)


def test_a_sixteen_bit_stack(cli):
    deep = (GREY * 200).astype("u2")
    first, *rest = map(Image.fromarray, deep)
    first.save("stack.tif", save_all=True, append_images=rest)
    assert cli("convert", "stack.tif", "out.zarr")[0] == 0
    assert_array_equal(converted().values, deep, strict=True)


@pytest.mark.parametrize("damage", ["size", "truncated", "empty"])
def test_a_bad_image_is_named_and_nothing_is_left(cli, damage):
    last = Path(write_images(FRAMES), "20.png")
    if damage == "size":
        Image.fromarray(FRAMES[0, :5]).save(last)
    else:
        last.write_bytes(last.read_bytes()[: 200 if damage == "truncated" else 0])
    status, _, err = cli("convert", "scans", "out.zarr")
    assert status == 1 and "20.png" in err
    assert [path.name for path in Path().iterdir()] == ["scans"]


def test_only_a_conversion_is_replaced_and_only_when_asked(cli, read, values):
    zarr.create_array("a.zarr", data=values)
    assert "never replaced" in cli("convert", "a.zarr", "a.zarr", "--overwrite")[2]
    shutil.copytree(Path(__file__).parents[1] / "samples/converted-v1.zarr", "out.zarr")
    assert_array_equal(read("out.zarr"), np.arange(6).reshape(2, 3))
    assert "--overwrite" in cli("convert", "a.zarr", "out.zarr")[2]
    assert cli("convert", "a.zarr", "out.zarr", "--overwrite")[0] == 0
    assert_array_equal(read("out.zarr"), values)


def test_options_that_do_not_apply(cli, values):
    np.save("a.npy", values)
    assert "for videos and images" in cli("convert", "a.npy", "out.zarr", "--downscale", 2)[2]
    assert "no frames from 50" in cli("convert", write_video("a.avi"), "out.zarr", "--frames", "50:")[2]
    assert "leaves nothing" in cli("convert", "a.avi", "out.zarr", "--downscale", 17)[2]
    assert not Path("out.zarr").exists()


STOPPED_WHILE_WRITING = """
import asyncio, errno, signal, sys, threading, time
from zarr.storage import LocalStore
from dask_sketchy.cli import main

async def slow_write(self, key, value, write=LocalStore.set):
    if key == "data/c/0/0":
        if sys.argv[1] == "full disk":
            raise OSError(errno.ENOSPC, "No space left on device")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
    if key.startswith("data/c/"):
        await asyncio.sleep(0.2)
    await write(self, key, value)

LocalStore.set = slow_write
status = main(["convert", "a.npy", "out.zarr"])
time.sleep(0.5)
sys.exit(status)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(("cause", "status"), [("signal", 130), ("full disk", 1)])
def test_chunks_that_are_still_being_written_do_not_bring_the_draft_back(cause, status):
    np.save("a.npy", np.ones((400, 400)))
    done = subprocess.run([sys.executable, "-c", STOPPED_WHILE_WRITING, cause], capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (status, 1), done.stderr
    assert [path.name for path in Path().iterdir()] == ["a.npy"]


@pytest.mark.slow
def test_a_terminated_conversion_leaves_nothing():
    zarr.create_array("a.zarr", shape=(10**5, 10**5), dtype="u1", chunks=(1000, 1000))
    with subprocess.Popen([sys.executable, "-m", "dask_sketchy", "convert", "a.zarr", "out.zarr"]) as process:
        while process.poll() is None and not any(Path().glob(".out*/draft/data/c")):
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 130
    assert [path.name for path in Path().iterdir()] == ["a.zarr"]


@pytest.mark.slow
@pytest.mark.skipif(not REAL_VIDEO.exists(), reason="needs Debian's opencv-doc")
def test_a_real_video_in_two_commands(cli, monkeypatch):
    monkeypatch.setattr(store, "SMALLEST_TILE_BYTES", 2**15)
    assert cli("convert", REAL_VIDEO, "out.zarr", "--downscale", 4)[::2] == (0, "")
    assert cli("svd", "out.zarr", "--rank", 3, "--seed", 0, "--out", "result.zarr")[0] == 0
    frames = converted().values.reshape(795, 144 * 192).astype(float)
    U, s, Vt = sk.load("result.zarr")
    optimum = np.linalg.eigvalsh(frames @ frames.T)[:-3].sum()
    assert np.square(frames - U * s @ Vt).sum() < 1.01 * optimum
