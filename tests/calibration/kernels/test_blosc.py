"""Our own Blosc frames, as other people's decoders read them."""

import struct

import imagecodecs
import numcodecs
import numpy as np
import pytest
import tensorstore

import tircal_stream as tc
from tests import granules
from tircal_stream.calibration._jit.strips import Stage, run_in_strips
from tircal_stream.calibration.kernels.blosc import Frame
from tircal_stream.scratch import Scratch

GUARD = 0xA5


class GuardedScratch(Scratch):
    """Buffers of exactly the size asked for, with bytes behind them that must not change."""

    def __init__(self):
        super().__init__()
        self.guards = []

    def array(self, name, shape, dtype):
        room = np.full(shape[0] + 300, GUARD, dtype)
        self.guards.append(room[shape[0] :])
        return room[: shape[0]]


def encoded(image, strip_lines):
    scratch = GuardedScratch()
    frame = Frame(image, len(image), strip_lines, scratch, "test")
    run_in_strips([Stage("encode", frame.call)], len(image), strip_lines, scratch)
    assert all((guard == GUARD).all() for guard in scratch.guards)
    return frame.finished().tobytes()


def draw_image(random, dtype, shape):
    size, kind = shape[0] * shape[1], random.integers(6)
    noise = np.frombuffer(random.bytes(size * np.dtype(dtype).itemsize), dtype)
    if kind == 0:
        values = noise
    elif kind == 1:
        values = np.full(size, noise[0])
    elif kind == 2:  # runs of every length about those at which LZ4 needs another byte
        longest = random.choice([3, 12, 30, 300, 1200])
        values = np.repeat(noise, random.integers(1, longest, size))[:size]
    elif kind == 3:  # noise of every such length, between runs
        lengths = random.integers(1, random.choice([20, 300, 900]), size)
        is_run = np.repeat(np.arange(size) % 2, lengths)[:size] == 1
        values = np.where(is_run, noise[0], noise)
    else:
        values = (100 + np.cumsum(random.normal(0, 0.1, size))).clip(0, 127).astype(dtype)
        if kind == 5 and values.dtype.kind == "f":
            values[random.integers(size) :][: random.integers(size)] = np.nan
    return np.array(values).reshape(shape)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
@pytest.mark.parametrize("seed", range(4))
def test_blosc_1_and_blosc2_decode_any_image(dtype, seed):
    random = np.random.default_rng(seed)
    for _ in range(150):
        lines = int(random.integers(1, 14))
        columns = int(random.choice([random.integers(1, 140), 64, 128, random.integers(1, 900)]))
        image = draw_image(random, dtype, (lines, columns))
        data = encoded(image, int(random.integers(1, lines + 1)))
        assert struct.unpack_from("<i", data, 12) == (len(data),)
        assert numcodecs.blosc.decompress(data) == image.tobytes()
        assert bytes(imagecodecs.blosc2_decode(data)) == image.tobytes()


def test_runs_shrink_and_noise_hardly_grows():
    noise = np.random.default_rng(0).integers(0, 2**16, (64, 1000), "u2")
    assert len(encoded(noise, 8)) < 1.002 * noise.nbytes
    assert len(encoded(noise & 0xFF, 8)) < 0.51 * noise.nbytes
    assert len(encoded(np.full((64, 1000), np.nan, "f4"), 8)) < 64 * 1000 * 4 / 100


@pytest.mark.parametrize(
    "options", [{}, {"packed": True}, {"repair": True, "products": "uncertainty"}], ids=str
)
def test_a_product_has_the_values_of_one_that_blosc_wrote(ecostress_raw, tmp_path, options):
    for compressor in (None, "lz4"):
        tc.calibrate(ecostress_raw, tmp_path / str(compressor), compressor=compressor, **options)
    ours, theirs = (tmp_path / name for name in ("None", "lz4"))
    granules.assert_same(granules.read(ours), granules.read(theirs))
    assert tc.info(ours).options["compressor"] == "fast"
    assert (ours / "radiance/zarr.json").read_bytes() == (
        theirs / "radiance/zarr.json"
    ).read_bytes()
    assert (ours / "radiance/c/0/0/0").read_bytes() != (theirs / "radiance/c/0/0/0").read_bytes()


def test_tensorstore_reads_a_product(ecostress_raw, tmp_path):

    tc.calibrate(ecostress_raw, tmp_path / "out")
    for name in ("radiance", "brightness_temperature", "quality"):
        store = {"driver": "file", "path": str(tmp_path / "out" / name)}
        found = tensorstore.open({"driver": "zarr3", "kvstore": store}).result().read().result()
        np.testing.assert_array_equal(found, granules.read(tmp_path / "out")[name])


def test_an_object_store_gets_real_blosc(ecostress_raw):
    tc.calibrate(ecostress_raw, "memory://real-blosc", scans=":1", overwrite=True)
    assert tc.info("memory://real-blosc").options["compressor"] == "lz4"
