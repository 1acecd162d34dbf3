"""Project a run's peak memory, and fit its blocks and workers into the cap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tircal_stream.calibration._jit.processes import can_start_python
from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.chain.step import BlockShape
from tircal_stream.calibration.coefficients.scanner import neighbours_needed
from tircal_stream.errors import InputError
from tircal_stream.io.arrays.zarr_arrays import SLAB_BYTES
from tircal_stream.pipeline.coefficients.alignment import sample_scans
from tircal_stream.pipeline.coefficients.survey import block_scans
from tircal_stream.pipeline.coefficients.view_reader import view_piece_scans
from tircal_stream.pipeline.execution.plan import Plan
from tircal_stream.pipeline.options import Options, available_processors
from tircal_stream.product.layout import Layout
from tircal_stream.readers import Source
from tircal_stream.readers.decoding.cube import Cube

# The interpreter and the libraries. A host program's own data is not ours to count.
RUNTIME_BYTES = 115_000_000
_COMPILER_BYTES = 160_000_000  # its own memory, and the library code that it runs
# With the code that Linux maps but nobody runs, when it has cached LLVM in large pieces.
_COMPILER_RESIDENT_BYTES = 260_000_000
_REPAIR_KERNEL_BYTES = 95_000_000  # more of both
_OPTION_KERNEL_BYTES = 20_000_000  # likewise, for uncertainty and for registration
_MOST_COMPILERS = 4  # more would spend longer starting than they save
_LIBRARY_BYTES = 70_000_000  # more for a cloud or cluster client
_THREAD_BYTES = 4_000_000
_SEGMENT_LINE_BYTES = 200  # coefficients, of this segment and the last
_KEPT_LINE_BYTES = 100  # reduced views, with those that are being read
_SCREENING_LINE_BYTES = 600  # temporaries, of one band at a time
_MAP_PIXEL_BYTES = 64  # a camera's gain, offset and noise, as they are applied and written
_HISTORY_SCAN_BYTES = 160  # for each band
_PACKED_BYTES = 4  # for each pixel: the codes of radiance and of temperature
_ENCODER_BYTES = 8  # for each pixel: the encoder's output, which it copies once
_DEGREES_BYTES = 40  # for each pixel of a row: its latitude, as it is unpacked and encoded
_MATCHING_BYTES = 35_000_000
_BLOCK_LINE_BYTES = 160
_SCAN_BYTES = 600  # thermometers, times and their temporaries
_RECORD_BYTES = 1500  # the journal, for each band of each row


def decode_bytes(cube: Cube, whole_chunks: bool = False) -> int:
    """A chunk as stored, which may be no smaller, as decoded, and the codec's own copies.

    `whole_chunks`: no read ends inside a chunk, so none is kept for the next.
    """
    if cube.decodes_in_slabs and whole_chunks:
        return int(1.05 * cube.chunk_bytes) + 2 * SLAB_BYTES
    return int(cube.chunk_bytes * (2.05 + cube.decode_copies))


def _read_bytes(cube: Cube, scans: int, bands: int) -> int:
    reads = bands * cube.stages * min(scans, cube.scans) * cube.detectors * cube.columns
    # A mask of absent reads goes with them.
    return reads * (cube.dtype.itemsize + 1) + decode_bytes(cube, whole_chunks=cube.scan_step == 1)


def _first_pass_bytes(source: Source, layout: Layout) -> int:
    scans, bands = source.counts.scans, len(source.bands)
    segments = min(layout.segment_scans, scans) * layout.lines * bands * _SEGMENT_LINE_BYTES
    if source.is_camera:
        return segments + layout.lines * layout.columns * bands * _MAP_PIXEL_BYTES
    halo = neighbours_needed(source.instrument) * source.instrument.mirror_sides
    window = layout.segment_scans + 2 * halo
    lines = min(max(window, block_scans(layout.lines)), scans) * layout.lines
    screening = lines * (bands * _KEPT_LINE_BYTES + _SCREENING_LINE_BYTES)
    return segments + screening + scans * bands * _HISTORY_SCAN_BYTES


def _shared_bytes(source: Source, layout: Layout, remote: bool, stored_bytes: int) -> int:
    counts = source.counts
    views = [
        _read_bytes(cube, scans := min(view_piece_scans(cube), cube.scans), cube.bands)
        + 10 * scans * cube.detectors * cube.columns
        for cube in source.telemetry.views or ()
    ]
    geolocation = [
        _read_bytes(each.cube, layout.chunk_scans, 1) for each in source.geolocation.positions
    ]
    if geolocation:
        geolocation.append(layout.chunk_pixels * _DEGREES_BYTES)
    return (
        RUNTIME_BYTES
        + sum(geolocation)
        + _LIBRARY_BYTES * remote
        + source.resident_bytes
        + max(views, default=0)
        + _first_pass_bytes(source, layout)
        + counts.scans * _SCAN_BYTES
        + layout.image_chunks * len(layout.bands) * _RECORD_BYTES
        + 3 * stored_bytes
    )


def _worker_bytes(
    source: Source, layout: Layout, chain: Chain, options: Options, rows: int, bands: int
) -> int:
    counts, settings = source.counts, chain.settings
    row = BlockShape(layout.chunk_scans, layout.lines, layout.columns, counts.dtype)
    image_bytes = 9 + 8 * settings.uncertainty + 12 * settings.parts  # two floats and the flags
    in_strips = options.compressor == "fast" and len(layout.scans) % layout.chunk_scans == 0
    per_pixel = image_bytes if options.compressor == "fast" else 0  # our own frames
    if not in_strips:
        per_pixel += image_bytes + _ENCODER_BYTES + (_PACKED_BYTES if options.packed else 0)
    elif not all(chain.steps[band.name][-1].fills_strips for band in layout.bands):
        per_pixel += image_bytes
    if len(layout.scans) % layout.chunk_scans:
        per_pixel += 4  # to pad the last row
    if layout.lines < counts.detectors or (rows > 1 and counts.stages > 1):
        per_pixel += counts.stages * (counts.dtype.itemsize + 1)  # the row's reads are copied out
    reads = _read_bytes(counts, rows * layout.chunk_scans, bands)
    earlier = 2 * chain.earlier_scans * counts.detectors * counts.columns * counts.dtype.itemsize
    lines = row.scans * row.lines * _BLOCK_LINE_BYTES
    images = row.pixels // layout.average_lines * per_pixel
    return _THREAD_BYTES + reads + earlier + lines + images + chain.scratch_bytes(row)


def _alignment_bytes(source: Source) -> int:
    """Measuring the bands' offsets, which is over before the workers start."""
    counts = source.counts
    scans = sample_scans(counts.detectors, counts.scans)
    pixels = scans * counts.detectors * counts.columns
    # Two samples of every band as floats, one band's sums, and the windows that are matched.
    return (
        _read_bytes(counts, scans, counts.bands)
        + (8 * counts.bands + 14) * pixels
        + _MATCHING_BYTES
    )


def useful_compilers() -> int:
    return min(available_processors(), _MOST_COMPILERS)


class _Preparation(NamedTuple):
    """What a run needs for compiling and for measuring the bands' offsets."""

    compilers: int
    passing_bytes: int  # which come back before the workers start
    kept_bytes: int = 0
    compiles_first: bool = False


def _with_compiling(chain: Chain, aligning: int, room: int) -> _Preparation:
    settings = chain.settings
    extra = _REPAIR_KERNEL_BYTES * settings.repair
    extra += _OPTION_KERNEL_BYTES * (settings.uncertainty + settings.register)
    resident = _COMPILER_RESIDENT_BYTES + extra
    if not can_start_python():
        return _Preparation(0, aligning, kept_bytes=resident)
    compilers = min(useful_compilers(), room // resident)
    if compilers <= 1:  # however little room there is, since compiling here would take more
        return _Preparation(1, max(aligning, _COMPILER_BYTES + extra), compiles_first=True)
    compiling = compilers * resident
    if aligning + compiling > room:
        return _Preparation(compilers, max(aligning, compiling), compiles_first=True)
    return _Preparation(compilers, aligning + compiling)


def make_plan(
    source: Source,
    layout: Layout,
    chain: Chain,
    options: Options,
    remote: bool,
    stored_bytes: int,
    compiling: bool,
) -> Plan:
    """The fastest plan that fits. Smaller blocks decode chunks again, so workers go first."""
    counts, read_together = source.counts, bool(chain.shared_bands)
    shared = _shared_bytes(source, layout, remote, stored_bytes)
    aligning = _alignment_bytes(source) if chain.needs_offsets else 0
    room = options.max_memory - shared
    before = _with_compiling(chain, aligning, room) if compiling else _Preparation(0, aligning)
    room -= before.kept_bytes
    step = min(counts.scan_step, layout.segment_scans, len(layout.scans))
    rows = -(-step // layout.chunk_scans)
    stored = len(set(source.stored_indices(chain.bands_to_read(layout.bands))))
    bands = stored if read_together else min(counts.band_step, stored)

    def cost() -> int:
        if not layout.image_chunks:
            return 0
        return _worker_bytes(source, layout, chain, options, rows, bands)

    while cost() > room and (rows > 1 or (bands > 1 and not read_together)):
        rows, bands = (-(-rows // 2), bands) if rows > 1 else (1, -(-bands // 2))
    if (needed := max(cost(), before.passing_bytes)) > room:
        least = shared + before.kept_bytes + needed
        error = refusal(list(source.cubes().values()), options.max_memory, least)
        if least > shared + max(cost(), aligning):
            raise InputError(f"{error} After `tircal warm` has compiled its kernels, less will do.")
        raise error
    processors = options.workers or available_processors()
    blocks = -(-layout.image_chunks // rows) * -(-stored // bands)
    workers = max(min(processors, room // max(cost(), 1), blocks), 1)
    peak = shared + before.kept_bytes + max(workers * cost(), before.passing_bytes)
    return Plan(workers, rows, bands, peak, before.compilers, before.compiles_first)


def refusal(cubes: Sequence[Cube], cap: int, least: int) -> InputError:
    message = (
        f"--max-memory of {cap / 1e6:.0f} MB is too small for this run: it needs at least "
        f"{math.ceil(least / 1e6)}MB."
    )
    largest = max(cubes, key=decode_bytes)
    if decode_bytes(largest) > least / 3:
        message += (
            f" One chunk of '{largest.name}' is {largest.chunk_bytes / 1e6:.0f} MB and must be "
            "decoded whole. Raise --max-memory, or rechunk the store to about a scan or a "
            "set point a chunk."
        )
    return InputError(message)
