"""Find the kernels that a run will need, by a dry run in which none of them is called.

The job's own chain runs on one scan of zeros, so a new step's kernels are found without a change
here. Only kernels outside the chain are named: those for reading, the views and the output. One
that is missed, such as one that only damaged input needs, is compiled at its first call. The result
is the same, but the run waits for it, and the memory plan has not counted that process.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from tircal_stream.calibration._jit import compiler
from tircal_stream.calibration._jit.processes import Variant
from tircal_stream.calibration.chain.building import Chain
from tircal_stream.calibration.chain.running import BandInput, Block, run_chain
from tircal_stream.calibration.chain.step import BlockShape, Images
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.counts import CountRules, Range
from tircal_stream.calibration.kernels.blosc import Frame
from tircal_stream.calibration.kernels.output import pack_values, tally_flags
from tircal_stream.calibration.kernels.transpose import copy_reordered
from tircal_stream.calibration.steps.resampling import RegisterBand
from tircal_stream.calibration.steps.table import LookUpTable
from tircal_stream.calibration.telemetry.neighbours import Bounds, running_median
from tircal_stream.calibration.telemetry.views import reduce_views
from tircal_stream.instrument import Band
from tircal_stream.pipeline.job import Job
from tircal_stream.readers.decoding.cube import Cube
from tircal_stream.scratch import Scratch

_ONE_SCAN = range(1)


def missing_kernels(job: Job, with_images: bool) -> list[Variant]:
    """List the variants that are not in the cache, in the order that they are needed."""
    counts, layout, options = job.source.counts, job.layout, job.options
    with compiler.dry_run() as missing:
        for views in job.source.telemetry.views or ():
            _of_reading(views)
            of_views(views.dtype)
        if with_images and layout.image_chunks:
            _of_reading(counts)
            shape = BlockShape(1, layout.lines, layout.columns, counts.dtype)
            of_chain(job.chain, layout.bands, shape, counts.stages, with_gaps=False)
            if job.chain.settings.register:
                unmoved = _with_bands_in_place(job.chain)
                of_chain(unmoved, layout.bands, shape, counts.stages, with_gaps=False)
            if job.chain.needs_offsets:
                of_views(counts.dtype)  # which sums counts, as measuring the offsets does
            of_output(options.packed, options.compressor == "fast")
    return list(missing)


def _with_bands_in_place(chain: Chain) -> Chain:
    """Leave out registration: the offsets are not known yet, and without one the kernels differ."""
    steps = {
        band: [step for step in steps if not isinstance(step, RegisterBand)]
        for band, steps in chain.steps.items()
    }
    return replace(chain, steps=steps)


def _of_reading(cube: Cube) -> None:
    if cube.roles[-1] != "column":
        of_transposing(cube.dtype)


def of_transposing(dtype: np.dtype[Any]) -> None:
    copy_reordered(np.zeros((128, 128), dtype).T, np.empty((128, 128), dtype))


def of_views(dtype: np.dtype[Any]) -> None:
    with np.errstate(all="ignore"):
        reduce_views(
            np.zeros((1, 1, 1, 1), dtype), None, CountRules(Range(), Range()), "mean", _Zeros()
        )
        running_median(np.zeros(3), 1, Bounds.unbroken(3))


def of_chain(
    chain: Chain,
    wanted: Sequence[Band],
    shape: BlockShape,
    stages: int,
    with_gaps: bool,
    streamed: bool = False,
) -> None:
    """Run the chain on zeros, with coefficients of the types that the first pass would give."""
    reads, lines = np.zeros((stages, *shape[:3]), shape.dtype), np.ones(shape[:2])
    inputs = {}
    for band in chain.bands_to_read(wanted):
        is_tabled = any(isinstance(step, LookUpTable) for step in chain.steps[band.name])
        coefficients = Coefficients(
            band,
            gain=lines,
            offset=lines,
            noise=lines,
            least_variance=lines,
            variance_growth=lines,
            surest_radiance=lines,
            flags=np.zeros(lines.shape, np.uint8),
            unresponsive=np.zeros(lines.shape, bool),
            table_shift=lines,
            table_scale=lines,
            integration_time=np.array([np.nan]),
            housing_excess=np.zeros(1),
            nonlinearity=np.ones((*lines.shape, 3))
            if band.is_nonlinear and not is_tabled
            else None,
            parts=np.ones((*lines.shape, 7)) if band.thermal else None,
        )
        inputs[band.name] = BandInput(reads, reads != 0 if with_gaps else None, coefficients)
    scratch = _Zeros()
    settings = chain.settings
    result = (shape.scans, shape.lines // settings.average_lines, shape.columns)
    images = Images.borrow(scratch, result, settings.uncertainty, settings.parts)
    sink = _NoSink(replace(images, tiles=np.zeros((2, 1), np.float32) if streamed else None))
    run_chain(chain, Block(_ONE_SCAN, inputs), _ONE_SCAN, wanted, sink, scratch)


def of_output(packed: bool, makes_frames: bool) -> None:
    values = np.zeros((1, 1), np.float32)
    if makes_frames:
        Frame(values, 1, 1, Scratch(), "")
    if packed:
        pack_values(0, 0, values, np.float32(0), np.float32(1), values.astype(np.uint16))
    tally_flags(0, 0, values.astype(np.uint8), np.zeros(256, np.int64))


class _Zeros(Scratch):
    """No kernel fills these, and the code between the kernels must not meet rubbish in them."""

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
        return np.zeros(shape, dtype)


class _NoSink:
    def __init__(self, images: Images) -> None:
        self._images = images

    def images(self, band: Band, scans: range, whole: bool) -> Images:
        return self._images

    def take(self, band: Band, scans: range, images: Images) -> None:
        pass

    def finish(self) -> None:
        pass
