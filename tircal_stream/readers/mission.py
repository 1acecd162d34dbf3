"""Mission HDF5 files: recognise the layout, find the partner file, and name the bands."""

import re
from contextlib import ExitStack, closing
from datetime import datetime
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tircal_stream.calibration.telemetry.thermometers import Readings
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument, load_instrument
from tircal_stream.instrument.spectral.model import Floats
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.io.arrays.hdf5_arrays import SUFFIXES, Hdf5Array, Hdf5File, is_hdf5
from tircal_stream.readers import mission_layouts as layouts
from tircal_stream.readers.decoding import members
from tircal_stream.readers.decoding.conventions import (
    RANGE_ATTRIBUTES,
    Conventions,
    temperature_unit,
)
from tircal_stream.readers.decoding.cube import BandStack
from tircal_stream.readers.decoding.times import ScanTimes
from tircal_stream.readers.mission_layouts import Layout
from tircal_stream.readers.reader import Reader, Request
from tircal_stream.readers.source import Source, Telemetry, named_bands

_SCENE = re.compile(r"_(\d{5})_(\d{3})_(\d{8}T\d{6})")
# With the orbit, and for a blackbody file the scene, that its pixel file's name has too.
_PARTNER_FILE = re.compile(r"L1A_(?:BB(_\d+_\d+)?|ENG(_\d+)?)")
_WAVELENGTH_TOLERANCE = 0.05
_SAME_SCENE_SECONDS = 10


def _can_read(request: Request) -> bool:
    if not is_hdf5(request.raw):
        return False
    with closing(Hdf5File(request.raw, request.storage_options, ReadLog())) as file:
        return not set(layouts.GROUPS).isdisjoint(file.names("/"))


def _open(request: Request) -> Source:
    path, instrument, options = request.raw, request.instrument, request.storage_options
    blackbody, log = request.blackbody and str(request.blackbody), ReadLog(request.tolerate_damage)
    with ExitStack() as files:
        opened: list[Hdf5File] = []

        def open_file(location: str) -> Hdf5File:
            opened.append(files.enter_context(closing(Hdf5File(location, options, log))))
            return opened[-1]

        pixels = open_file(path)
        layout, tags = _recognise(pixels)
        instrument = instrument or load_instrument(layout.preset)
        if instrument.is_camera:
            raise InputError(
                f"{pixels.label} is from a scanner, but '{instrument.name}' is not one."
            )
        beside = path.removesuffix(pixels.name)
        views = thermometers = pixels
        if layout.thermometer_times:
            blackbody = blackbody or beside + _blackbody_name(pixels)
            views = thermometers = open_file(blackbody)
            _check_pair(pixels, views)
            if views.get(layout.thermometers[1]) is None:
                thermometers = open_file(
                    _engineering_path({path: pixels, blackbody: views}, layout)
                )
        elif blackbody:
            raise InputError(
                f"{pixels.label} holds its own blackbody means. Leave out --blackbody."
            )

        bands = _identify_bands(pixels, layout, tags, instrument)
        counts, cold, hot = (
            _band_stack([file[name.format(tag)] for tag in bands], instrument.detectors)
            for file, name in zip(
                (pixels, views, views), (layout.counts, *layout.views), strict=True
            )
        )
        times = ScanTimes(_scan_times(pixels, layout, counts), is_j2000=True)
        first, second = (
            _readings(thermometers, layout, name, counts) for name in layout.thermometers
        )
        telemetry = Telemetry(
            (cold, hot), (first, second), read_encoder=lambda: _encoder(pixels, counts.scans)
        )
        source = Source(
            pixels.label, layout.title, instrument, tuple(bands.values()), counts, telemetry, times
        )
        source.log = log
        source.metadata = pixels.scalars(layouts.STANDARD_METADATA)
        source.paths = [file.folder.path / file.name for file in opened if file.folder.path]
        source.closers = [files.pop_all().close]
        return source


def _pixel_file_of(name: str) -> str | None:
    """Give what a blackbody or engineering file's name shares with that of its pixel file."""
    partner = _PARTNER_FILE.search(name)
    if partner and name.lower().endswith((*SUFFIXES, ".zip", ".zarr")):
        return f"PIX{partner[1] or partner[2] or ''}"
    return None


READER = Reader(_open, suffixes=SUFFIXES, can_read=_can_read, main_file_of=_pixel_file_of)


def _trusted(array: Hdf5Array) -> dict[str, Any]:
    """The missions write numbers as text, for people to read, and some of those are wrong."""
    return {k: v for k, v in array.attributes.items() if k == "_Unsigned" or not isinstance(v, str)}


def _band_stack(arrays: list[Hdf5Array], detectors: int) -> BandStack:
    stated = [Conventions.of(array, _trusted(array)) for array in arrays]
    # Whatever the attributes say, the missions' fill is missing, and so is a negative count.
    conventions = [
        replace(
            own,
            markers=tuple(dict.fromkeys((layouts.FILL, *own.markers))),
            lowest=max(own.lowest, 0),
        )
        for own in stated
    ]
    return BandStack(arrays, conventions, detectors)


def _recognise(file: Hdf5File) -> tuple[Layout, list[str]]:
    for layout in layouts.LAYOUTS:
        if tags := layout.tags(file.names(layout.counts.partition("/")[0])):
            return layout, tags
    if file.names("BlackBodyPixels"):
        raise InputError(f"{file.label} is a blackbody file. Name the L1A_RAW_PIX file instead.")
    expected = " or ".join(sorted({layout.counts.format("N") for layout in layouts.LAYOUTS}))
    raise InputError(f"{file.label} is not a mission file that we know: it has no {expected}.")


def _siblings(file: Hdf5File, product: str) -> list[str]:
    # On some disks macOS keeps a hidden twin beside every file.
    names = [name for name in file.folder.names() if not name.startswith("._")]
    return [name for name in names if product in name and name.lower().endswith(SUFFIXES)]


def _blackbody_name(pixels: Hdf5File) -> str:
    twin = re.sub(r"L1A_(RAW_)?PIX", "L1A_BB", pixels.name)
    scene, candidates = _SCENE.search(pixels.name), _siblings(pixels, "L1A_BB")
    if not (candidates or pixels.folder.can_list) and twin != pixels.name:
        return twin
    same_version = [
        name
        for name in candidates
        if name.endswith(twin[twin.find("L1A_BB") :]) and "L1A_BB" in twin
    ]
    same_scene = [name for name in candidates if scene and scene[0] in name]
    for found in ([twin] if twin in candidates else [], same_version, same_scene):
        if len(found) == 1:
            return found[0]
    cause = f"several fit ({', '.join(same_scene)})" if same_scene else "none lies beside it"
    raise InputError(f"{pixels.label} needs its L1A_BB file, and {cause}. Give --blackbody.")


def _engineering_path(pair: dict[str, Hdf5File], layout: Layout) -> str:
    """Find the orbit's newest L1A_ENG file beside either of the pair."""
    for path, file in pair.items():
        orbit = re.search(r"_\d{5}_", file.name)
        if names := [name for name in _siblings(file, "L1A_ENG") if not orbit or orbit[0] in name]:
            return path.removesuffix(file.name) + max(names)
    raise InputError(
        f"{file.label} has no dataset {layout.thermometers[1]}, and no L1A_ENG file of its orbit "
        "lies beside it or the pixel file"
        + ("." if file.folder.can_list else ", as far as can be told without leave to list them.")
    )


def _check_pair(pixels: Hdf5File, views: Hdf5File) -> None:
    def refuse(what: str, first: object, second: object) -> None:
        raise InputError(
            f"{pixels.name} and {views.name} are a mismatched pair: their {what} differ "
            f"({first} and {second}). Give the L1A_BB file of the same orbit and scene."
        )

    first, second = (_SCENE.search(file.name) for file in (pixels, views))
    if first and second and first[0] != second[0]:
        refuse("orbit, scene and time", first[0][1:], second[0][1:])
    ours, theirs = (file.scalars(layouts.STANDARD_METADATA) for file in (pixels, views))
    for key in ("StartOrbitNumber", "SceneID"):
        values = [str(metadata.get(key, "")).strip() for metadata in (ours, theirs)]
        if all(value.isdecimal() for value in values) and int(values[0]) != int(values[1]):
            refuse(f"{key} values", *values)
    try:
        starts = [
            datetime.fromisoformat(
                f"{m['RangeBeginningDate']}T{m['RangeBeginningTime']}".rstrip("Z")
            )
            for m in (ours, theirs)
        ]
        apart = abs((starts[0] - starts[1]).total_seconds())
    except (KeyError, ValueError, TypeError):
        return
    if apart > _SAME_SCENE_SECONDS:
        refuse("start times", *starts)


def _numbers(array: Hdf5Array) -> Floats:
    # ECOSTRESS's hot blackbody runs below the valid_min that its files state.
    attributes = {k: v for k, v in _trusted(array).items() if k not in RANGE_ATTRIBUTES}
    conventions = Conventions.of(array, attributes)
    return members.read_numbers(array, array.log, coordinate=False, conventions=conventions)


def _identify_bands(
    file: Hdf5File, layout: Layout, tags: list[str], instrument: Instrument
) -> dict[str, Band]:
    """Match each tag to the band nearest in wavelength. A nameless all-fill band is dropped."""
    if layout.band_specification is None:
        wavelengths = {tag: int(tag) / 1000 for tag in tags}
    else:
        array = file.get(layout.band_specification)
        count = int(tags[-1])
        stated = np.zeros(count) if array is None else np.nan_to_num(_numbers(array).ravel())
        for number in range(1, max(len(stated), count) + 1):
            if array is None or (number <= len(stated) and stated[number - 1]):
                file[layout.counts.format(number)]
        usual = layouts.USUAL_WAVELENGTHS.get(len(stated), (0.0,) * len(stated))
        if len(stated) < count or not (stated.any() or any(usual)):
            raise InputError(
                f"{file.label} needs a {layout.band_specification} for its {count} bands."
            )
        pairs = zip(stated, usual, strict=True)
        as_usual = all(
            not said or abs(said - guess) < _WAVELENGTH_TOLERANCE * said for said, guess in pairs
        )
        wavelengths = {tag: stated[int(tag) - 1] or as_usual * usual[int(tag) - 1] for tag in tags}
    names = {}
    for tag, wavelength in wavelengths.items():
        nearest = min(instrument.bands, key=lambda band: abs(band.wavelength - wavelength))
        if wavelength and abs(nearest.wavelength / wavelength - 1) > _WAVELENGTH_TOLERANCE:
            raise InputError(
                f"{file.label} has a band at {wavelength:g} µm, and '{instrument.name}' has none "
                "near it. Is it a granule of another instrument?"
            )
        if wavelength:
            names[tag] = nearest.name
    return dict(zip(names, named_bands(list(names.values()), instrument, file.label), strict=True))


def _by_scan(array: Hdf5Array, counts: BandStack) -> Floats:
    """Reduce (line,) values to each scan's first positive one, or NaN if it has none."""
    values = _numbers(array)
    if values.size != counts.scans * counts.detectors:
        raise InputError(
            f"Shapes disagree: {array.name} in {array.origin} is {array.shape}, but the image has "
            f"{counts.scans * counts.detectors} lines."
        )
    lines = np.where(values > 0, values, np.nan).reshape(counts.scans, -1)
    return np.asarray(lines[np.arange(counts.scans), np.isfinite(lines).argmax(axis=1)])


def _scan_times(file: Hdf5File, layout: Layout, counts: BandStack) -> Floats | None:
    array = file[layouts.LINE_TIMES] if layout.thermometer_times else file.get(layouts.LINE_TIMES)
    return None if array is None else _by_scan(array, counts)


def _encoder(file: Hdf5File, scans: int) -> NDArray[Any] | None:
    array = file.get(layouts.ENCODER)
    return array.read() if array and len(array.shape) == 2 and array.shape[0] == scans else None


def _readings(file: Hdf5File, layout: Layout, name: str, counts: BandStack) -> Readings | None:
    to_kelvin = 273.15 if temperature_unit(file[name]) == "C" else 0.0
    if layout.thermometer_times is None:
        return Readings(_by_scan(file[name], counts)[:, None] + to_kelvin, None, "K")
    kelvin = _numbers(file[name]) + to_kelvin
    if not kelvin.size:
        return None
    times = _numbers(file[layout.thermometer_times])
    # Some files give two times for each reading.
    times = times[:, 0] if times.ndim == 2 and times.size else times
    if kelvin.ndim != 2 or times.shape != kelvin.shape[:1]:
        raise InputError(
            f"Shapes disagree in {file.label}: {name} is {kelvin.shape}, but "
            f"{layout.thermometer_times} is {times.shape}."
        )
    return Readings(kelvin, np.where(times > 0, times, np.nan), "K")
