"""Granules for tests, and ways to compare products. Stores are read and written by zarr-python."""

import socket
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import numpy as np
import zarr

from tircal_stream import load_instrument, simulate
from tircal_stream.instrument.loading import from_definition
from tircal_stream.simulate import zarr_output
from tircal_stream.simulate.scenario import load_scenario

ROOT = Path(__file__).resolve().parent.parent
DIMENSIONS = {
    "counts": ("scan", "column", "detector", "band", "tdi"),
    "cold_counts": ("scan", "view", "detector", "band", "tdi"),
    "hot_counts": ("scan", "view", "detector", "band", "tdi"),
    "cold_temperature": ("scan", "sensor"),
    "hot_temperature": ("scan", "sensor"),
}
TOY = """
name = "toy"
detectors = 8
valid_counts = [0, 32000]
saturation_count = 31000
adc_bits = 14
[cold]
valid_temperature = [275, 305]
[hot]
valid_temperature = [310, 330]
[[bands]]
name = "a"
wavelength = 8.6
bandwidth = 0.4
[[bands]]
name = "b"
wavelength = 11.0
"""


def toy(band=None, **changes):
    """A small instrument; `band` changes every band's keys."""

    definition = tomllib.loads(TOY) | changes
    definition["bands"] = [each | (band or {}) for each in definition["bands"]]
    return from_definition(definition)


def variant(preset, **changes):
    return from_definition(load_instrument(preset).definition() | changes)


def toy_file(folder):
    (folder / "toy.toml").write_text(TOY)
    return folder / "toy.toml"


def arrays(scans=6, columns=40, detectors=8, bands=2, views=32, tdi=0, seed=0, drift=7):
    """Random members of a granule, in the default dimension order."""
    random, stages = np.random.default_rng(seed), (tdi,) * bool(tdi)
    level = random.uniform(7500, 8500, (1, 1, detectors, bands, *(1,) * bool(tdi)))
    level = level + np.arange(scans).reshape(-1, *(1,) * (level.ndim - 1)) * drift

    def counts(width, shift, spread):
        values = random.normal(level + shift, spread, (scans, width, detectors, bands, *stages))
        return np.rint(values / max(tdi, 1)).astype(np.uint16)

    return {
        "counts": counts(columns, 1000, 1200),
        "cold_counts": counts(views, 0, 8),
        "hot_counts": counts(views, 3500, 8),
        "cold_temperature": random.normal(293, 0.05, (scans, 5)),
        "hot_temperature": random.normal(319, 0.05, (scans, 5)),
    }


def put(group, name, values, dimensions=None, attributes=None, **settings):
    attributes = dict(attributes or {})
    if dimensions and group.metadata.zarr_format == 2:
        attributes["_ARRAY_DIMENSIONS"] = list(dimensions)
    elif dimensions:
        settings["dimension_names"] = dimensions
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about data types and codecs that are not yet standard
        group.create_array(
            name, data=np.asarray(values), attributes=attributes, overwrite=True, **settings
        )


def write(path, members, zarr_format=3, counts=None, **others):
    """`counts` holds zarr-python's settings for that array; `others` are arguments of `put`."""
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, values in members.items():
        settings = (counts or {}) if name == "counts" else {}
        put(group, name, values, DIMENSIONS[name][: np.ndim(values)], **settings)
    for name, arguments in others.items():
        put(group, name, *arguments)
    return group


def model(scenario=None, definition=None, surface=None, faults=None, **changes):
    path = scenario and ROOT / "data_synth" / f"{scenario}.toml"
    return simulate.build(load_scenario(path, faults, **changes), definition, surface)


def simulated(path, *arguments, image_order=False, **changes):
    made = model(*arguments, **changes)
    zarr_output.write_granule(made, path, image_order, overwrite=True)
    return made


def truth(made):
    """The thermal bands' true temperatures, shaped like a product's images."""
    thermal = [band.thermal for band in made.bands]
    images = [made.truth(scan)[thermal] for scan in range(made.scans)]
    return np.stack(images, axis=1) if isinstance(made, simulate.Camera) else np.hstack(images)


def read(path, **options):
    group = zarr.open_group(path, mode="r", **options)
    return {name: array[...] for name, array in group.arrays()}


def assert_same(found, expected, names=None):
    if names is None:
        assert set(found) == set(expected)
    for name in names or expected:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)


def snapshot(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def command(*arguments):
    return [sys.executable, "-m", "tircal_stream", *map(str, arguments)]


def python(code, *arguments, **settings):
    """What a fresh interpreter prints."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        **settings,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def unused_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
