"""The granules that the benchmarks run on."""

import os
import shutil
from pathlib import Path

import numpy as np
import zarr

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


def repeated(source, path, times):
    """A granule, stored a scan to a chunk, several times over. Its counts are hard links."""
    shutil.rmtree(path, ignore_errors=True)
    shutil.copytree(source, path)
    for name, array in zarr.open_group(path).arrays():
        scans = array.shape[0]
        if name.endswith("counts"):
            array.resize((times * scans, *array.shape[1:]))
            chunks = path / name / "c"
            for scan in range(scans, times * scans):
                shutil.copytree(
                    chunks / str(scan % scans), chunks / str(scan), copy_function=os.link
                )
        elif name != "band":
            array.append(np.concatenate([array[...]] * (times - 1)))
    return path
