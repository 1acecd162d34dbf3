"""Each band's offset on the ground: as the instrument states it, or measured from the granule.

The scans that are looked at depend on the granule alone, so a subset equals a full run.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.calibration.coefficients.counts import CountRules, sum_counts
from tircal_stream.calibration.kernels.repair import SHORT_GAP
from tircal_stream.calibration.registration.detail import Image, detail_of, most_textured
from tircal_stream.calibration.registration.matching import Window, measure
from tircal_stream.calibration.registration.offsets import GroundOffset, Shift
from tircal_stream.errors import InputError
from tircal_stream.instrument import Band, Instrument
from tircal_stream.io.arrays.chunked import ReadLog
from tircal_stream.pipeline.execution.reading import note_read
from tircal_stream.product import journal
from tircal_stream.readers import Source
from tircal_stream.scratch import Scratch

Offsets = dict[str, GroundOffset]  # by the band's name
Sample = Mapping[str, Image]  # each band's (scan, detector, column) counts, NaN for no value

_SAMPLE_LINES = 256
_WINDOW_COLUMNS = 320
_MOST_COLUMNS = 160  # that a band is looked for at, either way
_LEAST_COLUMNS = 24
_WINDOWS = 3  # the most textured, of those looked at so far
_ROUNDS = (3, 7, 15)  # the samples that have been looked at when each is over


class _Candidate(NamedTuple):
    texture: float
    counts: Sample  # of one window, with its margins
    margin: int


def sample_scans(detectors: int, scans: int) -> int:
    return min(max(_SAMPLE_LINES // detectors, 1), scans)


def usable_counts(
    band: Band, reads: NDArray[Any], absent: Mask | None, rules: CountRules, scratch: Scratch
) -> Image:
    sums, marks = sum_counts(reads, absent, rules, scratch)
    counts = sums.astype(np.float32)
    if marks.any():
        counts[marks != 0] = np.nan
    counts[:, list(band.bad_detectors)] = np.nan
    return counts


def samples_of(
    source: Source, rules: Mapping[str, CountRules], record: journal.Record
) -> Iterator[Sample]:
    """Read samples from the granule's middle, then from its quarters, and so on."""
    cube, scratch = source.counts, Scratch()
    length = sample_scans(cube.detectors, cube.scans)
    parts = [2**depth for depth in range(len(_ROUNDS) + 1)]
    places = [(n + 0.5) / count for count in parts for n in range(count)]
    for index in dict.fromkeys(int(place * (cube.scans // length)) for place in places):
        scans, log = range(index * length, (index + 1) * length), ReadLog(source.tolerate_damage)
        reads, absent = cube.read(scans, range(cube.bands), scratch, log)
        note_read(record, "counts", scans, range(cube.bands), log)
        yield {
            band.name: usable_counts(
                band, reads[n], None if absent is None else absent[n], rules[band.name], scratch
            )
            for n, band in enumerate(source.bands)
        }


def find_offsets(
    instrument: Instrument, bands: Sequence[Band], samples: Iterable[Sample]
) -> Offsets:
    """Find the offsets of the granule's `bands`. No sample is read if every offset is stated."""
    in_order = [band for band in instrument.bands if band in bands]
    nominal = instrument.nominal_reference
    if all(band.ground_offset or band == nominal for band in in_order):
        return {
            band.name: _stated(instrument, band, nominal) or GroundOffset("reference")
            for band in in_order
        }
    eligible = [band for band in in_order if band.thermal or band == nominal] or in_order
    preferred = sorted(eligible, key=lambda band: band != nominal)
    with_data: set[str] = set()
    candidates: list[_Candidate] = []
    offsets: Offsets = {}
    # Looking ahead would read a sample too many, so an empty one marks the end.
    for count, sample in enumerate(itertools.chain(samples, [{}]), 1):
        with_data |= {name for name, counts in sample.items() if not np.isnan(counts).all()}
        reference = next((band for band in preferred if band.name in with_data), preferred[0])
        candidates += _candidates(sample, reference)
        candidates = sorted(candidates, key=lambda each: -each.texture)[:_WINDOWS]
        if count in _ROUNDS or not sample:
            offsets = _offsets(instrument, in_order, reference, with_data, candidates)
            # A sunlit band is blank all night, so it is no reason to look further.
            unknown = [b for b in in_order if b.thermal and offsets[b.name].origin == "unknown"]
            if with_data and not unknown:
                break
    return offsets


def _stated(instrument: Instrument, band: Band, reference: Band) -> GroundOffset | None:
    """Return the band's offset against this reference, if the instrument gives it."""
    own, other = (
        each.ground_offset or (Shift() if each == instrument.nominal_reference else None)
        for each in (band, reference)
    )
    if band == reference or own is None or other is None:
        return None
    columns, first, last = Shift(*own).against(Shift(*other), instrument.detectors)
    return GroundOffset("stated", (columns, first, last))


def _candidates(sample: Sample, reference: Band) -> list[_Candidate]:
    """Pick the most textured window in each half of the swath, or in the whole of a narrow one."""
    columns = sample[reference.name].shape[2] if sample else 0
    if columns < _LEAST_COLUMNS:
        return []
    margin = min(_MOST_COLUMNS, columns // 4)
    width = min(_WINDOW_COLUMNS, columns - 2 * margin)
    parts = 2 if columns >= 2 * (width + 2 * margin) else 1
    found = []
    for start in range(0, columns - parts + 1, columns // parts):
        part = sample[reference.name][..., start : start + columns // parts]
        first, texture = most_textured(part, width, margin)
        window = slice(start + first - margin, start + first + width + margin)
        counts = {name: image[..., window].copy() for name, image in sample.items()}
        found.append(_Candidate(texture, counts, margin))
    return found


def _offsets(
    instrument: Instrument,
    bands: Sequence[Band],
    reference: Band,
    with_data: set[str],
    candidates: Sequence[_Candidate],
) -> Offsets:
    inner = [
        detail_of(each.counts[reference.name][..., each.margin : -each.margin])
        for each in candidates
    ]
    offsets = {}
    for band in bands:
        if band == reference:
            offsets[band.name] = GroundOffset("reference")
        elif stated := _stated(instrument, band, reference):
            offsets[band.name] = stated
        elif band.name not in with_data:
            offsets[band.name] = GroundOffset("no data")
        else:
            details = (detail_of(each.counts[band.name]) for each in candidates)
            offsets[band.name] = measure(list(map(Window, inner, details)))
    return offsets


def has_wide_gap(band: Band) -> bool:
    """Whether its repair is known to need other bands."""
    bad = set(band.bad_detectors)
    return band.thermal and any(bad.issuperset(range(n, n + SHORT_GAP + 1)) for n in bad)


def offset_advice(offsets: Offsets, bands: Sequence[Band], register: bool, label: str) -> list[str]:
    """Warn of the `bands` whose offsets are unknown, or refuse to register a thermal one."""
    unknown = [band for band in bands if offsets[band.name].origin == "unknown"]
    unknown = [band for band in unknown if register or band.thermal]
    if not unknown:
        return []
    cause = (
        f"The offset of {', '.join(band.name for band in unknown)} on the ground cannot be "
        f"measured: {label} shows too little texture in common with the reference band."
    )
    remedy = (
        "Set ground_offset under each such band in the instrument file, from a textured granule."
    )
    if not register:
        return [f"{cause} The repair takes it for 0. {remedy}"]
    if any(band.thermal for band in unknown):
        raise InputError(f"{cause} {remedy}")
    return [
        f"{cause} A sunlit band has none at night. Its pixels are flagged as not_seen. {remedy}"
    ]
