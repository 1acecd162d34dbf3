"""The decode-encode-write limit: python -m benchmarks.limit RAW OUT OURS

It decodes every input chunk into a reused buffer, and encodes and writes as many output chunks as
the product OURS has. It computes nothing: for each image and band it encodes, over and over, the
values of that product's chunk of median size. It imports neither zarr nor tircal_stream.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numcodecs import blosc

THREADS = 2
_local = threading.local()


def decode(path):
    with open(path, "rb") as file:
        if not hasattr(_local, "stored"):
            _local.stored, _local.decoded = np.empty((2, 100_000_000), np.uint8)
        blosc.decompress(_local.stored[: file.readinto(_local.stored)], _local.decoded)


def typical_chunk(paths):
    stored = sorted(paths, key=lambda path: path.stat().st_size)[len(paths) // 2].read_bytes()
    return np.frombuffer(blosc.decompress(stored), f"u{stored[3]}")


def main(raw, out, ours):
    blosc.use_threads = False
    out.mkdir()
    inputs = sorted(path for path in raw.glob("*counts/c/**/*") if path.is_file())
    bands = [list(folder.glob("*/0")) for folder in ours.glob("*/c/*") if folder.is_dir()]

    def encode(job):
        values, name = job
        (out / name).write_bytes(blosc.compress(values, b"lz4", 1, blosc.SHUFFLE, 1 << 18))

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(decode, inputs))
        for number, (paths, values) in enumerate(
            zip(bands, pool.map(typical_chunk, bands), strict=True)
        ):
            list(pool.map(encode, [(values, f"{number}.{row}") for row in range(len(paths))]))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
