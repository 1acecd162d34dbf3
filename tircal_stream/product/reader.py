"""Read a product a piece at a time, and check it."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from tircal_stream.calibration.registration.offsets import GroundOffset
from tircal_stream.errors import InputError
from tircal_stream.instrument import Instrument, Planck
from tircal_stream.instrument.loading import from_definition
from tircal_stream.io.arrays.chunked import read_names
from tircal_stream.io.arrays.zarr_arrays import ZarrGroup
from tircal_stream.io.contents import wrong_kind
from tircal_stream.io.stores.locations import Location, StorageOptions, open_store
from tircal_stream.io.stores.store import Store
from tircal_stream.io.text.dates import as_date
from tircal_stream.product import journal
from tircal_stream.product.layout import FORMAT, MARKER, is_complete, pieces
from tircal_stream.product.verdict import BlackbodyEvidence, Evidence, Finding, judge
from tircal_stream.readers.decoding.times import ScanTimes

UNFINISHED = "is unfinished. Run the same calibrate command with --resume."


Value = TypeVar("Value")


class UsedOptions(msgspec.Struct):
    """Those that a reader needs."""

    bands: list[str]
    scans: tuple[int, int]
    planck: Planck
    register: bool = False
    average_lines: int = 1


@dataclass(frozen=True)
class Verification:
    """The result of `verify`.

    Attributes:
        store: The path or URL that was checked.
        complete: Whether the run that wrote it had finished.
        checked: The number of checksums that were tested.
        faults: "missing" or "altered", by the key of each file that is.
        kind: "product" or "calibration".
    """

    store: str
    complete: bool
    checked: int
    faults: dict[str, str]
    kind: str = "product"

    @property
    def ok(self) -> bool:
        """Whether it is complete and undamaged."""
        return self.complete and not self.faults

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"ok": self.ok, **asdict(self)}


class Product:
    def __init__(self, group: ZarrGroup) -> None:
        self.group, self.attributes, self.label = group, group.attributes, group.store.label
        if MARKER not in self.attributes:
            raise wrong_kind(group, "product")
        if self.attributes[MARKER] != FORMAT:
            raise InputError(
                f"{self.label} has product format {self.attributes[MARKER]!r}. Upgrade "
                "tircal-stream."
            )
        self.complete = is_complete(self.attributes)
        self.paths = [group.store.path] if group.store.path else []
        self._names: dict[str, list[str]] = {}

    @classmethod
    def open(cls, location: Location, options: StorageOptions = None) -> Self:
        product = cls(ZarrGroup(open_store(location, options)))
        product.require_complete()
        return product

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.group.store.close()

    def require_complete(self) -> None:
        if not self.complete:
            raise InputError(f"{self.label} {UNFINISHED}")

    def require_undamaged(self) -> None:
        self.require_complete()
        # Users may add attributes of their own.
        if faults := {k: v for k, v in verify(self.group.store).faults.items() if "/" in k}:
            key, fault = next(iter(faults.items()))
            raise InputError(f"{self.label} is damaged: {key} is {fault}. Mend it with --resume.")

    def document(self, attribute: str, kind: type[Value]) -> Value:
        """A root attribute that holds JSON."""
        try:
            return msgspec.json.decode(self.attributes[attribute], type=kind)
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"The attribute '{attribute}' of {self.label} is damaged.") from error

    @property
    def options(self) -> UsedOptions:
        return self.document("options", UsedOptions)

    @cached_property
    def instrument(self) -> Instrument:
        return from_definition(self.document("instrument_definition", dict))

    def has(self, name: str) -> bool:
        return self.group.get(name) is not None

    def names(self, coordinate: str = "band") -> list[str]:
        if coordinate not in self._names:
            array = self.group.get(coordinate)
            self._names[coordinate] = [] if array is None else read_names(array, absent="error")
        return self._names[coordinate]

    @property
    def is_camera(self) -> bool:
        return self.instrument.is_camera

    def image_bands(self) -> list[str]:
        """The bands that have images, the thermal ones first."""
        return [*(self.names() if self.has("quality") else []), *self.names("reflective_band")]

    def read(self, name: str, *region: range, unpack: bool = True) -> NDArray[Any]:
        array = self.group[name]
        values = array.read(region, absent="error")
        if not unpack or "scale_factor" not in array.attributes:
            return values
        unpacked = values * array.attributes["scale_factor"] + array.attributes["add_offset"]
        return np.where(values == array.fill_value, np.nan, unpacked).astype(np.float32)

    def chunk_ranges(self, name: str) -> list[range]:
        """The ranges of the second axis that whole chunks cover."""
        array = self.group[name]
        return pieces(range(array.shape[1]), array.chunks[1])

    def band_chunks(self, name: str, band: int) -> Iterator[tuple[range, NDArray[Any]]]:
        """One band's values, a chunk at a time."""
        for part in self.chunk_ranges(name):
            yield part, self.read(name, range(band, band + 1), part)[0]

    def unix_seconds(self) -> NDArray[Any] | None:
        """Each scan's or frame's time since 1970, if the product has dates."""
        if (array := self.group.get("frame_time") or self.group.get("scan_time")) is None:
            return None
        return ScanTimes.in_product(self.read(array.name), array.attributes).unix_seconds

    def started(self) -> datetime | None:
        seconds = self.unix_seconds()
        if seconds is None or np.isnan(seconds).all():
            return None
        return as_date(float(np.nanmin(seconds)))

    def ground_offsets(self) -> dict[str, GroundOffset]:
        return self.document("ground_offsets", dict[str, GroundOffset])

    def tallies(self) -> dict[str, dict[int, int]]:
        """For each band, how many pixels have each flag byte, as the run recorded."""
        by_band: dict[tuple[str, int], list[dict[int, int]]] = {}
        for key, tally in journal.replay(self.group.store).tallies.items():
            image, band, *_ = re.split(r"/c/|[/.]", key)
            by_band.setdefault((image, int(band)), []).append(tally)
        return {
            name: journal.add_up(by_band.get((image, index), []))
            for image, coordinate in (
                ("quality", "band"),
                ("reflective_quality", "reflective_band"),
            )
            if self.has(image)
            for index, name in enumerate(self.names(coordinate))
        }

    def findings(self) -> list[Finding]:
        """Those of the run that made it. The first release stored none, so its are made here."""
        if "findings" in self.attributes:
            return self.document("findings", list[Finding])
        suspects = self.document("suspect_detectors", dict[str, dict[str, list[int]]])
        evidence = Evidence(
            tallies=self.tallies(),
            thermal_bands=self.names(),
            dead_detectors=suspects["dead"],
            noisy_detectors=suspects["noisy"],
            blackbodies={
                name: BlackbodyEvidence(self.read(f"{name}_temperature"))
                for name in ("cold", "hot")
                if self.has(f"{name}_temperature")
            },
            excursions=None,
            input_warnings=str(self.attributes.get("comment", "")).splitlines(),
        )
        return judge(evidence)


def verify(store: Store) -> Verification:
    if journal.root_is_lost(store):
        checksums = journal.replay(store).checksums
        faults = journal.audit(store, checksums)
        # Only a finished product's record covers its root, which is then among the faults.
        return Verification(store.label, bool(faults), len(checksums), faults)
    complete = Product(ZarrGroup(store)).complete
    record = journal.read_record(store, journal.MANIFEST) if complete else journal.replay(store)
    if record is None:
        return Verification(store.label, True, 0, {journal.MANIFEST: "missing or altered"})
    faults = journal.audit(store, record.checksums)
    return Verification(store.label, complete, len(record.checksums), faults)
