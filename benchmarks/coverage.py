"""How many errors lie within a camera's stated one: python -m benchmarks.coverage"""

import logging
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import bolometer, data, real_cameras

CAMERAS = 100
SERIES = {
    "2, 5 K apart": [293, 298],
    "2, 40 K apart": [278, 318],
    "3": [283, 298, 313],
    "8": list(range(275, 332, 8)),
}


def main(work):
    print("| Camera | Set points | Within one stated error |\n|---|---|---|")
    for size in (2, 3, 4, 6):
        ratios = real_cameras.jade_subsets(data.REAL_DATA, work, size)
        within, outside = (np.mean(np.abs(each) < 1) for each in ratios)
        shares = f"{within:.0%} between the set points, and {outside:.0%} beyond them"
        print(f"| The real Cedip Jade | {size} | {shares} |", flush=True)
    for name, kelvin in SERIES.items():
        share = bolometer.coverage(work, {}, {"kelvin": kelvin}, cameras=CAMERAS)
        print(f"| {CAMERAS} simulated bolometers | {name} | {share:.0%} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
