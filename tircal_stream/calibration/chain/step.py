"""What a step of the chain is, and what it works on: `Reads`, then `Counts`, then `Images`."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from tircal_stream.arraymath import Mask
from tircal_stream.calibration._jit.strips import Stage
from tircal_stream.calibration.coefficients.coefficients import Coefficients
from tircal_stream.calibration.coefficients.counts import CountRules, sum_counts
from tircal_stream.scratch import Scratch

Plane = NDArray[np.float32]
Flags = NDArray[np.uint8]
Parts = tuple[Plane, Plane, Plane]  # of the radiance's error: independent, structured and common


def by_line(array: NDArray[Any]) -> NDArray[Any]:
    """View a (scan, detector, column) array as (line, column), as the kernels take it."""
    return array.reshape(-1, array.shape[-1])


class Reads(Struct, frozen=True):
    """Some scans of one band's Earth counts, as the instrument sent them."""

    values: NDArray[Any]  # (stage, scan, detector, column), with one stage if there is no TDI
    absent: Mask | None  # of the same shape: true where the input does not hold the read
    earlier: NDArray[Any]  # (scan, detector, column): the scans before, if a step needs any
    rules: CountRules  # which say what is missing or saturated

    def summed(self, scratch: Scratch) -> "Counts":
        """Sum the stages. If one read is missing or saturated, so is the sum."""
        return Counts(*sum_counts(self.values, self.absent, self.rules, scratch))


class Counts(NamedTuple):
    """The sums of the TDI stages as floats, and their flags. Both are (scan, detector, column)."""

    values: NDArray[Any]
    quality: Flags


class Errors(NamedTuple):
    """The standard errors of a thermal band's images, in their shape and units."""

    radiance: Plane
    temperature: Plane
    parts: Parts | None = None
    line_covariance: Plane | None = None  # of a registered line's noise with the line before


class Strips(NamedTuple):
    """Kernels of the sink's, to run on each strip of so many lines while it is still in cache."""

    lines: int
    stages: Sequence[Stage]


class Images(Struct, frozen=True):
    """One band's results, each (scan, detector, column).

    A sink may set the last three fields, which change the speed and no value.
    """

    values: Plane  # radiance in W m-2 sr-1 um-1, or a reflective band's corrected counts
    temperature: Plane  # brightness temperature in K; unused in a reflective band
    quality: Flags
    errors: Errors | None = None
    strips: Strips | None = None  # with these, each image may have room for only one strip
    # The last step may leave its kernels here, for the sink to run once every band's are prepared.
    # A kernel empties the caches, after which preparing the next takes several times as long.
    queue: list[Stage] | None = None
    tiles: Plane | None = None  # room to work in, for images that are streamed past the cache

    @classmethod
    def borrow(
        cls,
        scratch: Scratch,
        shape: tuple[int, ...],
        uncertainty: bool,
        parts: bool = False,
        prefix: str = "",
    ) -> "Images":
        """Take unfilled images from `scratch`. Those with the same `prefix` share their memory."""

        def plane(name: str) -> Plane:
            return scratch.array(prefix + name, shape, np.float32)

        errors = None
        if uncertainty:
            split = (plane("independent"), plane("structured"), plane("common")) if parts else None
            errors = Errors(plane("radiance error"), plane("temperature error"), split)
        quality = scratch.array(prefix + "quality", shape, np.uint8)
        return cls(plane("radiance"), plane("temperature"), quality, errors)

    def __getitem__(self, place: Any) -> "Images":
        """Index every image alike."""
        errors = self.errors
        if errors is not None:
            parts: Any = errors.parts and tuple(part[place] for part in errors.parts)
            errors = Errors(errors.radiance[place], errors.temperature[place], parts)
        return Images(self.values[place], self.temperature[place], self.quality[place], errors)

    @property
    def parts(self) -> Parts | None:
        return None if self.errors is None else self.errors.parts

    @property
    def parts_by_line(self) -> Parts | None:
        if self.parts is None:
            return None
        independent, structured, common = map(by_line, self.parts)
        return independent, structured, common

    def for_kernels(self) -> tuple[Plane, Plane, tuple[Plane, Plane] | None, Flags]:
        """Return the values, the temperature, their errors and the flags, as (line, column)."""
        errors = self.errors and (by_line(self.errors.radiance), by_line(self.errors.temperature))
        return by_line(self.values), by_line(self.temperature), errors, by_line(self.quality)


class Needs(NamedTuple):
    """What a step needs besides its own band's scans. The reading and the memory plan follow."""

    counts: tuple[str, ...] = ()  # the names of bands, for `OtherBands.counts`
    radiance: tuple[str, ...] = ()  # likewise, but only in a step after `CalibratePixels`
    earlier_scans: int = 0  # for `Reads.earlier`
    ground_offsets: bool = False


class OtherBands(Protocol):
    """The same scans of the bands that `Needs` names. Steps share these, and never change them."""

    def counts(self, name: str) -> Counts:
        """Return a band's counts as they were measured, before any step has changed them."""

    def radiance(self, name: str) -> Images:
        """Return a band's `values` and `quality` as `CalibratePixels` leaves them."""


class Work(Struct):
    """Some scans of one band on their way down the chain.

    The steps before `CalibratePixels` change `counts()` in place, or turn them into
    `linear_radiance`. That step fills `images`, and the steps after it change those.
    """

    reads: Reads
    coefficients: Coefficients  # each line's gain, offset and variance, from the first pass
    images: Images
    output: Images  # the sink's room, which is `images` itself unless they are resampled
    other_bands: OtherBands
    scratch: Scratch
    summed: Counts | None = None  # until a step asks for `counts()`
    linear_radiance: Plane | None = None  # (scan, detector, column), by a laboratory's response
    spoilt_frames: dict[str, Mask] = field(default_factory=dict)  # (scan,), by the cause

    def counts(self) -> Counts:
        """Sum and flag the reads if no step has yet, and return the counts as they now stand."""
        if self.summed is None:
            self.summed = self.reads.summed(self.scratch)
        return self.summed


class ValueRange(Struct, frozen=True):
    """Bounds on some scans of one band after a step, in the units of that step's result."""

    lowest: float
    highest: float
    count_size: float  # what one count is worth
    coefficients: Coefficients
    columns: int
    other_counts: Mapping[str, tuple[float, float]]  # the bounds of each band that `Needs` names
    noise: float = 0.0  # of the median detector, once the values are radiance


class BlockShape(NamedTuple):
    scans: int
    lines: int  # in one scan of one band
    columns: int
    dtype: np.dtype[Any]  # of the reads

    @property
    def pixels(self) -> int:
        return self.scans * self.lines * self.columns

    @property
    def counts_bytes(self) -> int:
        """The size of one band's `Counts`."""
        return self.pixels * (np.promote_types(self.dtype, np.float32).itemsize + 1)


class Step(Struct, frozen=True):
    """One operation on a band: a frozen record of its settings, which can travel to a worker."""

    fills_strips: ClassVar[bool] = False  # whether, as the last step, it honours `Images.strips`

    def needs(self) -> Needs:
        return Needs()

    @abstractmethod
    def run(self, work: Work) -> None: ...

    def value_range(self, before: ValueRange) -> ValueRange:
        """Bound the results, given bounds on the input. 16-bit packing relies on this."""
        return before

    def scratch_bytes(self, shape: BlockShape) -> int:
        """Count the bytes that the step takes on each worker, for the memory plan."""
        return 0

    def findings(self) -> str:
        """State what the step has learnt from the whole granule. Products store a digest of this
        text, which a resume compares, so its wording must never change."""
        return ""
