"""The granules that the benchmarks run on."""

import os
from pathlib import Path

import numpy as np

from tircal_stream import simulate
from tircal_stream.simulate import zarr_output
from tircal_stream.simulate.scenario import load_scenario

ROOT = Path(__file__).resolve().parent.parent
REAL_DATA = Path(os.environ.get("TIRCAL_TEST_DATA", ROOT.parent / "shared" / "data"))


def real_texture():
    """The real surface temperature image less its empty corner, or None if it is not here."""
    path = REAL_DATA / "scene" / "salton_sea.npz"
    if not path.exists():
        return None
    kelvin = np.load(path)["centikelvin"] / 100
    return kelvin[np.flatnonzero((kelvin == 0).any(axis=1)).max(initial=-1) + 1 :]


def model(scenario="ecostress", **changes):
    loaded = load_scenario(ROOT / "data_synth" / f"{scenario}.toml", **changes)
    return simulate.build(loaded, surface=real_texture())


def granule(path, scenario="ecostress", image_order=False, **changes):
    if not path.exists():
        zarr_output.write_granule(model(scenario, **changes), path, image_order)
    return path
