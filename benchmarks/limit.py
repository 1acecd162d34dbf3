"""The limit of any calibrator's speed: python -m benchmarks.limit RAW OUT OURS

It decodes every input chunk into a reused buffer, and writes as many files, each of as many bytes,
as the images of the product OURS have. It computes and encodes nothing, and imports neither zarr
nor tircal_stream.
"""

import os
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


def main(raw, out, ours):
    blosc.use_threads = False
    out.mkdir()
    inputs = sorted(path for path in raw.glob("*counts/c/**/*") if path.is_file())
    sizes = [path.stat().st_size for path in ours.glob("*/c/*/*/0")]
    noise = memoryview(np.random.default_rng(0).bytes(max(sizes)))

    def write(number, size):
        with open(out / str(number), "wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.write(noise[:size])

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(decode, inputs))
        list(pool.map(write, range(len(sizes)), sizes))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
