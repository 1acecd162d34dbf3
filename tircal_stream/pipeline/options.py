"""The options of a run. Each is declared once, as a field of `Options`.

Its flag, its checks, its record in the product and its place in a resume's comparison all follow
from that field. The command line's help loads this module, so it imports nothing that is slow.
"""

import numbers
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from msgspec import Struct

from tircal_stream.calling import Progress
from tircal_stream.errors import InputError, suggestion

if TYPE_CHECKING:
    from tircal_stream.calibration.chain.building import Settings
    from tircal_stream.instrument import InstrumentLike, Planck
    from tircal_stream.io.arrays.zarr_writer import Compressor
    from tircal_stream.io.stores.locations import Location, StorageOptions

PRODUCTS = ("radiance", "temperature", "uncertainty", "uncertainty-parts", "coefficients")
_SIZE = re.compile(r"\s*(\d{1,18}(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
# A resume compares any other option only if it is set, since earlier products do not record it.
_ALWAYS_COMPARED = (
    "products",
    "bands",
    "scans",
    "planck",
    "repair",
    "packed",
    "compressor",
    "zarr_format",
)

Names = str | Sequence[str]  # a list, or one text with commas
Scans = str | slice | range | tuple[int | None, int | None]


def parse_names(value: Any, what: str) -> tuple[str, ...]:
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, Collection) or not all(isinstance(part, str) for part in parts):
        raise InputError(f"{what} must be names, as a list or separated by commas, not {value!r}.")
    if not (names := tuple(part.strip() for part in parts if part.strip())):
        raise InputError(f"{what} is empty. Name at least one.")
    return names


def _products(value: Any, what: str) -> tuple[str, ...]:
    names = {name.lower().removeprefix("brightness_") for name in parse_names(value, what)}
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


def parse_size(value: Any, what: str = "max_memory") -> int:
    """Bytes, from a number or text such as 512MB (powers of 1000) or 2GiB (of 1024)."""
    if not (match := _SIZE.fullmatch(str(value))):
        raise InputError(f"{what} must be a size such as 512MB or 2GiB, not {value!r}.")
    power = " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def _count(value: Any, what: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{what} must be a whole number, 1 or more, not {value!r}.")
    return int(value)


def _location(value: Any, _: str) -> Any:
    from tircal_stream.io.stores.locations import portable

    return portable(value)


class Option(NamedTuple):
    """What is declared of an option, beside its name, its type and its default."""

    help: str  # of its flag; "" if only Python has it
    metavar: str | None = None  # "N" makes the flag a whole number, and "KEY=VALUE" a mapping
    parse: Callable[[Any, str], Any] | None = None  # from the caller's value and the option's name
    choices: tuple[Any, ...] = ()
    shapes_product: bool = False  # so the product records it, and a resume must repeat it
    in_memory: bool = False  # `iter_scans` and `open_dataset` take it too


class Options(Struct, frozen=True):
    instrument: Annotated[
        "InstrumentLike | None",
        Option("A preset's name or an instrument file.", "NAME|FILE", in_memory=True),
    ] = None
    blackbody: Annotated[
        "Location | None",
        Option(
            "The blackbody file, if it is not beside the pixels.",
            "L1A_BB",
            _location,
            in_memory=True,
        ),
    ] = None
    calibration: Annotated[
        "Location | None",
        Option("A calibration from `tircal lab fit`.", "STORE", _location, in_memory=True),
    ] = None
    products: Annotated[  # () for the coefficients alone
        tuple[str, ...],
        Option(
            "Any of radiance, temperature, uncertainty and uncertainty-parts; or coefficients "
            "alone.  [default: radiance,temperature]",
            "LIST",
            _products,
            shapes_product=True,
            in_memory=True,
        ),
    ] = ("radiance", "temperature")
    bands: Annotated[
        tuple[str, ...] | None,
        Option("Only these bands.", "A,B", parse_names, shapes_product=True, in_memory=True),
    ] = None
    scans: Annotated[
        tuple[int | None, int | None],
        Option(
            "Only these scans or frames, counted from 0.",
            "START:STOP",
            parse_span,
            shapes_product=True,
            in_memory=True,
        ),
    ] = (None, None)
    planck: Annotated[
        "Planck",
        Option(
            "Integrate over each band, or use its centre wavelength.",
            choices=("band", "center"),
            shapes_product=True,
            in_memory=True,
        ),
    ] = "band"
    repair: Annotated[
        bool, Option("Estimate and flag pixels with no value.", shapes_product=True, in_memory=True)
    ] = False
    register: Annotated[
        bool, Option("Resample the bands to the same ground.", shapes_product=True, in_memory=True)
    ] = False
    average_lines: Annotated[
        int,
        Option(
            "Average N neighbouring detectors.", "N", _count, shapes_product=True, in_memory=True
        ),
    ] = 1
    packed: Annotated[
        bool, Option("Store images as CF-packed 16-bit integers.", shapes_product=True)
    ] = False
    compressor: Annotated[
        "Compressor | None",
        Option(
            "[default: fast on a disk, lz4 in an object store]",
            choices=("fast", "lz4", "zstd", "none"),
            shapes_product=True,
        ),
    ] = None
    zarr_format: Annotated[int, Option("Of the product.", choices=(2, 3), shapes_product=True)] = 3
    workers: Annotated[
        int | None, Option("Threads, at most.  [default: the usable processors]", "N", _count)
    ] = None
    max_memory: Annotated[
        int, Option("Cap on the peak memory.  [default: 1GB]", "SIZE", parse_size, in_memory=True)
    ] = 1_000_000_000
    scheduler: Annotated[str | None, Option("Run on this Dask cluster.", "ADDRESS")] = None
    client: Annotated[Any, Option("")] = None
    storage_options: Annotated[
        "StorageOptions",
        Option("An fsspec option for URLs, such as endpoint_url=...", "KEY=VALUE", in_memory=True),
    ] = None
    output_storage_options: Annotated[
        "StorageOptions", Option("The same for the output, if it needs others.", "KEY=VALUE")
    ] = None
    overwrite: Annotated[bool, Option("Replace an earlier product.")] = False
    resume: Annotated[bool, Option("Finish or mend an earlier product.")] = False
    on_error: Annotated[
        Literal["stop", "flag"],
        Option("What an undecodable input chunk does.", choices=("stop", "flag"), in_memory=True),
    ] = "stop"
    progress: Annotated[Progress | None, Option("")] = None

    def __repr__(self) -> str:
        return "Options(...)"  # storage options hold credentials, and Dask logs its tasks

    @property
    def uncertainty(self) -> bool:
        return "uncertainty" in self.products

    @property
    def parts(self) -> bool:
        """Whether the uncertainty's parts are among the products."""
        return "uncertainty-parts" in self.products

    @property
    def needs_parts(self) -> bool:
        return self.chain.needs_parts

    @property
    def chain(self) -> "Settings":
        """The chain's settings, each of which is the option of the same name."""
        from tircal_stream.calibration.chain.building import Settings

        if not self.products:  # with no image, there is nothing to repair or resample
            return Settings(self.planck)
        return Settings(*(getattr(self, name) for name in Settings._fields))

    def recorded(self, **as_used: Any) -> dict[str, Any]:
        """Those that shape the product. `as_used` has any that the granule has made definite."""
        stated = {
            name: getattr(self, name) for name, each in DECLARED.items() if each.shapes_product
        }
        return stated | as_used


DECLARED: dict[str, Option] = {
    name: kind.__metadata__[0] for name, kind in Options.__annotations__.items()
}
DEFAULTS = Options()


def compared_on_resume(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """The recorded options as a product's identity has them."""
    return {
        f"option --{name.replace('_', '-')}": value
        if name in _ALWAYS_COMPARED or value != getattr(DEFAULTS, name)
        else None
        for name, value in recorded.items()
    }


def parse_options(**given: Any) -> Options:
    """Check options as a caller may write them, and put them in one form. None is the default."""
    values = {name: _parsed(name, value) for name, value in given.items() if value is not None}
    options = Options(**values)
    if options.overwrite and options.resume:
        raise InputError("Choose --overwrite or --resume, not both.")
    if options.scheduler and options.client is not None:
        raise InputError("Give a scheduler's address or a client, not both.")
    return options


def _parsed(name: str, value: Any) -> Any:
    option = DECLARED[name]
    if option.choices:
        choices = {str(choice): choice for choice in option.choices}
        if str(value).lower() not in choices:
            raise InputError(f"{name} cannot be {value!r}. {suggestion(str(value), choices)}")
        return choices[str(value).lower()]
    if isinstance(getattr(DEFAULTS, name), bool):
        return bool(value)
    return option.parse(value, name) if option.parse else value


def options_among(arguments: Mapping[str, Any], *others: str) -> Options:
    """Parse a public function's `locals()`. `others` names those that are no options."""
    return parse_options(**{name: arguments[name] for name in arguments if name not in others})


def available_processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
