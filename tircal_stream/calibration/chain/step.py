"""What a step of the chain is, and what it works on."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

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


def by_line(array: NDArray[Any]) -> NDArray[Any]:
    """(scan, detector, column) as (line, column)."""
    return array.reshape(-1, array.shape[-1])


class Errors(NamedTuple):
    """One standard error of each."""

    radiance: Plane
    temperature: Plane
    parts: tuple[Plane, Plane, Plane] | None = None  # of the radiance's, as in `layout.PARTS`


class Strips(NamedTuple):
    """A sink's wish to see each strip of lines as it is calibrated, while that is in cache."""

    lines: int
    stages: Sequence[Stage]


class Images(Struct, frozen=True):
    """One band's results, each (scan, detector, column). With `strips` they may hold just one.

    A reflective band's `radiance` is its corrected counts, and its other floats mean nothing.
    """

    radiance: Plane
    temperature: Plane
    quality: Flags
    errors: Errors | None = None
    strips: Strips | None = None
    # A sink's offer to run the last kernels itself, once those of every band are prepared. Each
    # kernel empties the caches, after which preparing the next would take several times as long.
    queue: list[Stage] | None = None
    tiles: Plane | None = None  # for images that are best streamed past the cache

    @classmethod
    def borrow(
        cls,
        scratch: Scratch,
        shape: tuple[int, ...],
        uncertainty: bool,
        parts: bool = False,
        prefix: str = "",
    ) -> "Images":
        def plane(name: str) -> Plane:
            return scratch.array(prefix + name, shape, np.float32)

        errors = None
        if uncertainty:
            split = (plane("independent"), plane("structured"), plane("common")) if parts else None
            errors = Errors(plane("radiance error"), plane("temperature error"), split)
        quality = scratch.array(prefix + "quality", shape, np.uint8)
        return cls(plane("radiance"), plane("temperature"), quality, errors)

    @classmethod
    def for_resampling(
        cls, scratch: Scratch, name: str, shape: tuple[int, ...], with_errors: bool
    ) -> "Images":
        """Radiance, flags and the error's parts. Its other planes are empty."""
        radiance, unused = (
            scratch.array(f"{name} radiance", shape, np.float32),
            np.empty(0, np.float32),
        )
        errors = None
        if with_errors:
            a, b, c = scratch.array(f"{name} parts", (3, *shape), np.float32)
            errors = Errors(unused, unused, (a, b, c))
        return cls(radiance, unused, scratch.array(f"{name} quality", shape, np.uint8), errors)

    @property
    def parts(self) -> tuple[Plane, Plane, Plane] | None:
        return None if self.errors is None else self.errors.parts

    def __getitem__(self, place: Any) -> "Images":
        """The same part of each array."""
        errors = self.errors
        if errors is not None:
            parts: Any = errors.parts and tuple(part[place] for part in errors.parts)
            errors = Errors(errors.radiance[place], errors.temperature[place], parts)
        return Images(self.radiance[place], self.temperature[place], self.quality[place], errors)

    @property
    def parts_by_line(self) -> tuple[Plane, Plane, Plane] | None:
        if self.parts is None:
            return None
        independent, structured, common = map(by_line, self.parts)
        return independent, structured, common

    def for_kernels(self) -> tuple[Plane, Plane, tuple[Plane, Plane] | None, Flags]:
        """Each as (line, column), in the order that the kernels take them."""
        errors = self.errors and (by_line(self.errors.radiance), by_line(self.errors.temperature))
        return by_line(self.radiance), by_line(self.temperature), errors, by_line(self.quality)


class Guides(NamedTuple):
    """The thermal bands' unrepaired images, each (band, scan, detector, column)."""

    radiance: Plane
    quality: Flags


class Work(Struct):
    """Some scans of one band on their way down the chain. Each step changes it in place."""

    scans: range  # of the source
    reads: NDArray[Any]  # (stage, scan, detector, column)
    absent: Mask | None  # reads that the store lacks
    earlier: NDArray[Any]  # (scan, detector, column): as many of those before as the steps ask for
    rules: CountRules
    coefficients: Coefficients
    images: Images  # the results so far
    output: Images  # the sink's room, which is `images` unless they are resampled
    guides: Callable[[], Guides]
    scratch: Scratch
    signal: NDArray[Any] | None = None  # what the line applies to; None while that is the one read
    marks: Flags | None = None  # flags raised on the way to `signal`
    line_covariance: Plane | None = None  # of each registered line's noise with the last one's
    spoilt_frames: set[tuple[str, int]] = field(default_factory=set)  # each with its cause

    def counts(self) -> NDArray[Any]:
        """The (scan, detector, column) signal so far, as floats that a step may change in place.

        The reads are judged first, since their limits mean nothing once the values have changed.
        """
        if self.signal is None:
            self.signal, self.marks = sum_counts(self.reads, self.absent, self.rules, self.scratch)
        return self.signal


class ValueRange(Struct, frozen=True):
    """What some scans of one band can hold after a step, in the units of that step's result."""

    lowest: float
    highest: float
    count_size: float  # what one step of the counts is worth
    coefficients: Coefficients
    columns: int
    noise: float = 0.0  # of the median detector, once the values are radiance


class BlockShape(NamedTuple):
    scans: int
    lines: int  # in one scan of one band
    columns: int
    dtype: np.dtype[Any]  # of the reads

    @property
    def pixels(self) -> int:
        return self.scans * self.lines * self.columns


class Step:
    """A frozen record of its settings. It holds no handles, so it can travel to a worker."""

    __slots__ = ()

    earlier_scans: ClassVar[int] = 0  # that it needs besides those it works on
    comes_after_guides: ClassVar[bool] = False  # so a band that serves as a guide leaves it out

    @abstractmethod
    def run(self, work: Work) -> None: ...

    def value_range(self, before: ValueRange) -> ValueRange:
        """What its results can be. 16-bit packing relies on this to hold every value."""
        return before

    def scratch_bytes(self, shape: BlockShape) -> int:
        """The memory that it takes on each worker, for the memory plan."""
        return 0
