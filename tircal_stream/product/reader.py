"""Read a product a piece at a time, and check it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Instrument, Planck
from tircal_stream.instrument.loading import from_definition
from tircal_stream.product import journal
from tircal_stream.product.layout import FORMAT, MARKER, is_complete
from tircal_stream.storage.arrays import read_names
from tircal_stream.storage.locations import Location, StorageOptions, open_store
from tircal_stream.storage.store import Store
from tircal_stream.storage.zarr_arrays import ZarrGroup
from tircal_stream.storage.zarr_writer import Encoding

UNFINISHED = "is unfinished. Run the same calibrate command with --resume."


Value = TypeVar("Value")


class UsedOptions(msgspec.Struct):
    """Those that a reader needs."""

    bands: list[str]
    scans: tuple[int, int]
    planck: Planck


@dataclass(frozen=True)
class Verdict:
    complete: bool
    checked: int
    faults: dict[str, str]  # "missing" or "altered", by key

    @property
    def sound(self) -> bool:
        return self.complete and not self.faults


class Product:
    def __init__(self, group: ZarrGroup) -> None:
        self.group, self.attributes, self.label = group, group.attributes, group.store.label
        if MARKER not in self.attributes:
            raise InputError(
                f"{self.label} is not a calibrated product. Run `tircal calibrate` first."
            )
        if self.attributes[MARKER] != FORMAT:
            raise InputError(
                f"{self.label} has product format {self.attributes[MARKER]!r}. Upgrade "
                "tircal-stream."
            )
        self.complete = is_complete(self.attributes)
        self.paths = [group.store.path] if group.store.path else []

    @classmethod
    def open(cls, location: Location, options: StorageOptions = None) -> Self:
        product = cls(ZarrGroup(open_store(location, options)))
        product.require_complete()
        return product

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

    @property
    def instrument(self) -> Instrument:
        return from_definition(self.document("instrument_definition", dict))

    def has(self, name: str) -> bool:
        return self.group.get(name) is not None

    def names(self, coordinate: str = "band") -> list[str]:
        return read_names(self.group[coordinate], absent="error") if self.has(coordinate) else []

    def read(self, name: str, *region: range, unpack: bool = True) -> NDArray[Any]:
        array = self.group[name]
        values = array.read(region, absent="error")
        if not unpack or "scale_factor" not in array.attributes:
            return values
        unpacked = values * array.attributes["scale_factor"] + array.attributes["add_offset"]
        return np.where(values == array.fill_value, np.nan, unpacked).astype(np.float32)

    def rows(self, name: str) -> Iterator[range]:
        """The ranges of the second axis that whole chunks cover."""
        array = self.group[name]
        for start in range(0, array.shape[1], array.chunks[1]):
            yield range(start, min(start + array.chunks[1], array.shape[1]))

    def band_rows(self, name: str, band: int) -> Iterator[tuple[range, NDArray[Any]]]:
        """One band's values, a chunk at a time."""
        for row in self.rows(name):
            yield row, self.read(name, range(band, band + 1), row)[0]

    def tallies(self) -> dict[str, dict[int, int]]:
        """For each band, how many pixels have each flag byte, as the run recorded."""
        recorded, result = journal.replay(self.group.store).tallies, {}
        for image, coordinate in (("quality", "band"), ("reflective_quality", "reflective_band")):
            for index, name in enumerate(self.names(coordinate) if self.has(image) else []):
                prefix = Encoding(self.group.format).key_prefix(image, index)
                result[name] = journal.add_up(
                    v for k, v in recorded.items() if k.startswith(prefix)
                )
        return result


def verify(store: Store) -> Verdict:
    root_lost = journal.root_is_lost(store)
    complete = root_lost or Product(ZarrGroup(store)).complete
    manifest = (
        journal.read_record(store, journal.MANIFEST)
        if complete and not root_lost
        else journal.replay(store)
    )
    if manifest is None:
        return Verdict(True, 0, {journal.MANIFEST: "missing or altered"})
    faults = journal.audit(store, manifest.checksums)
    return Verdict(complete and (bool(faults) or not root_lost), len(manifest.checksums), faults)
