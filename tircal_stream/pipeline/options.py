"""The options of a run, checked and put in one form. Keywords mirror the command line's flags."""

import numbers
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

from msgspec import Struct

from tircal_stream.calibration.chain.building import Settings
from tircal_stream.errors import InputError, suggestion
from tircal_stream.instrument import InstrumentLike, Planck
from tircal_stream.io.arrays.zarr_writer import Compressor
from tircal_stream.io.stores.locations import Location, StorageOptions, portable

PRODUCTS = ("radiance", "temperature", "uncertainty", "uncertainty-parts", "coefficients")
CHOICES: dict[str, tuple[Any, ...]] = {
    "planck": ("band", "center"),
    "compressor": ("fast", "lz4", "zstd", "none"),
    "zarr_format": (3, 2),
    "on_error": ("stop", "flag"),
}
_SIZE = re.compile(r"\s*(\d{1,18}(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)

Names = str | Sequence[str]  # a list, or one text with commas
Scans = str | slice | range | tuple[int | None, int | None]


class Options(Struct, frozen=True):
    instrument: InstrumentLike | None = None
    blackbody: Location | None = None
    calibration: Location | None = None
    products: tuple[str, ...] = ("radiance", "temperature")  # none: the coefficients alone
    bands: tuple[str, ...] | None = None
    scans: tuple[int | None, int | None] = (None, None)
    planck: Planck = "band"
    repair: bool = False
    register: bool = False
    average_lines: int = 1
    on_error: Literal["stop", "flag"] = "stop"
    max_memory: int = 1_000_000_000
    storage_options: StorageOptions = None
    packed: bool = False
    compressor: Compressor | None = None  # None: whichever suits the output
    zarr_format: int = 3
    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    overwrite: bool = False
    resume: bool = False
    output_storage_options: StorageOptions = None
    progress: Callable[[int, int], None] | None = None

    def __repr__(self) -> str:
        return "Options(...)"  # storage options hold credentials, and Dask logs its tasks

    @property
    def uncertainty(self) -> bool:
        return "uncertainty" in self.products

    @property
    def needs_parts(self) -> bool:
        return self.chain.needs_parts

    @property
    def chain(self) -> Settings:
        images = bool(self.products)
        return Settings(
            self.planck,
            self.uncertainty,
            "uncertainty-parts" in self.products,
            self.repair and images,
            self.register and images,
            self.average_lines if images else 1,
        )


def parse_options(**given: Any) -> Options:
    """Each keyword is a field of `Options`, as a caller may write it. None means the default."""
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name in _PARSERS:
            values[name] = _PARSERS[name](value)
        elif name in CHOICES:
            matches = [choice for choice in CHOICES[name] if str(choice) == str(value).lower()]
            if not matches:
                advice = suggestion(str(value), map(str, CHOICES[name]))
                raise InputError(f"{name} cannot be {value!r}. {advice}")
            values[name] = matches[0]
    options = Options(**values)
    if options.overwrite and options.resume:
        raise InputError("Choose --overwrite or --resume, not both.")
    if options.scheduler and options.client is not None:
        raise InputError("Give a scheduler's address or a client, not both.")
    return options


def options_among(arguments: Mapping[str, Any]) -> Options:
    """From a public function's own arguments, whose names are those of the options."""
    return parse_options(**{name: arguments.get(name) for name in Options.__struct_fields__})


def parse_names(value: Any, what: str) -> tuple[str, ...]:
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, Collection) or not all(isinstance(part, str) for part in parts):
        raise InputError(f"{what} must be names, as a list or separated by commas, not {value!r}.")
    if not (names := tuple(part.strip() for part in parts if part.strip())):
        raise InputError(f"{what} is empty. Name at least one.")
    return names


def _products(value: Any) -> tuple[str, ...]:
    names = {name.lower().removeprefix("brightness_") for name in parse_names(value, "products")}
    names = {name.replace("_", "-") for name in names}
    for name in names - set(PRODUCTS):
        raise InputError(f"Unknown product '{name}'. {suggestion(name, PRODUCTS)}")
    if names & {"uncertainty", "uncertainty-parts"} and not names & {"radiance", "temperature"}:
        names |= {"radiance", "temperature"}
    if "uncertainty-parts" in names:
        names |= {"radiance", "uncertainty"}
    return tuple(name for name in PRODUCTS[:-1] if name in names)


def parse_span(value: Any, what: str = "scans") -> tuple[int | None, int | None]:
    ends = value
    if isinstance(value, slice | range) and value.step in (None, 1):
        ends = (value.start, value.stop)
    elif isinstance(value, str) and (
        match := re.fullmatch(r"(-?\d{1,18})?:(-?\d{1,18})?", value.strip())
    ):
        ends = [None if end is None else int(end) for end in match.groups()]
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if is_pair and all(end is None or isinstance(end, numbers.Integral) for end in ends):
        return ends[0], ends[1]
    raise InputError(f"{what} must be START:STOP, such as 0:10, not {value!r}.")


def parse_size(value: Any) -> int:
    """Bytes, from a number or text such as 512MB (powers of 1000) or 2GiB (of 1024)."""
    if not (match := _SIZE.fullmatch(str(value))):
        raise InputError(f"max_memory must be a size such as 512MB or 2GiB, not {value!r}.")
    power = " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def _count(value: Any, what: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{what} must be a whole number, 1 or more, not {value!r}.")
    return int(value)


def available_processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "products": _products,
    "bands": lambda value: parse_names(value, "bands"),
    "scans": parse_span,
    "max_memory": parse_size,
    "workers": lambda value: _count(value, "workers"),
    "average_lines": lambda value: _count(value, "average_lines"),
    "register": bool,
    "blackbody": portable,
    "calibration": portable,
    "repair": bool,
    "packed": bool,
}
