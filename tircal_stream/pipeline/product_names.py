"""The name of each granule's product in a batch's folder.

A new product is named after its granule's own path, so other granules may come and go. A product
that is there already keeps its name, which earlier releases chose by what else was in the batch.
"""

import os
import re
from collections.abc import Iterable
from contextlib import closing, suppress
from functools import cache

import xxhash

from tircal_stream.errors import TircalError
from tircal_stream.instrument import Instrument
from tircal_stream.io.contents import root_attributes
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.credentials import without_credentials
from tircal_stream.pipeline.options import Options
from tircal_stream.pipeline.resume import arrivals
from tircal_stream.product import journal
from tircal_stream.readers.finding import Found, without_suffixes
from tircal_stream.readers.opening import open_source

_LONGEST_NAME = 200  # bytes; disks allow 255
_MOST_STEPS = 12  # folders above a granule, any of which an earlier batch may have been given
_DIGEST = re.compile(r"-[0-9a-f]{8}(?=\.zarr$)")


def _label(granule: Found) -> str:
    """Give the text that the granule's product records as its source."""
    return without_credentials(granule.location).rstrip("/")


class ProductNames:
    def __init__(
        self, out: str, granules: Iterable[Found], options: Options, calibrated: Instrument | None
    ) -> None:
        """`calibrated` is the instrument of the options' calibration."""
        self._out, self._options, self._calibrated = out, options, calibrated
        self._out_options = options.output_storage_options or options.storage_options
        self._labels = {_label(granule) for granule in granules}
        self._given: set[str] = set()  # in lower case, since disks may ignore case
        self._source_of = cache(self._read_source)
        with closing(locations.open_store(out, self._out_options)) as folder:
            self._can_list, present = folder.can_list, folder.names()
        self._present: dict[str, list[str]] = {}  # by their name without a digest
        for name in present:
            for key in {name, _DIGEST.sub("", name)}:
                self._present.setdefault(key.casefold(), []).append(name)

    def choose(self, granule: Found) -> str:
        label = _label(granule)
        folder, file = locations.split(label)
        bare = without_suffixes(file)
        parts = [*granule.parts[:-1], bare]
        stem = os.fsencode("-".join(parts))[-_LONGEST_NAME:].decode(errors="ignore")
        own, digest = f"{stem}.zarr", xxhash.xxh32_hexdigest(os.fsencode(label))
        spare = f"{stem}-{digest}.zarr"  # for when another granule has the same path in its input

        parent = locations.split(folder)[1].replace(":", "")
        earlier = [bare, f"{parent}-{bare}", file, f"{parent}-{file}"]
        steps = [*re.split(r"[\\/]", folder)[-_MOST_STEPS:], bare]
        from_other_inputs = ["-".join(steps[start:]) for start in range(len(steps))]
        stems = dict.fromkeys([stem, *earlier, *from_other_inputs])
        names = [f"{each}.zarr" for each in stems] + [spare]
        if self._can_list:
            names = [there for name in names for there in self._present.get(name.casefold(), ())]
        sources = {n: self._source_of(n) for n in names if n.casefold() not in self._given}

        name = next((n for n, source in sources.items() if source == label), None)
        if name is None:
            elsewhere = [
                n for n, source in sources.items() if source and source not in self._labels
            ]
            name = self._moved_here(granule, elsewhere)
        if name is None:
            taken = self._given | {n.casefold() for n, source in sources.items() if source}
            name = spare if own.casefold() in taken else own
        self._given.add(name.casefold())
        return name

    def _read_source(self, name: str) -> str | None:
        attributes = root_attributes(locations.join(self._out, name), self._out_options)
        return str(attributes.get("source", "")).rstrip("/") or None

    def _moved_here(self, granule: Found, names: list[str]) -> str | None:
        """Find which of these products was made from this granule when it lay elsewhere."""
        if not names:
            return None
        options = self._options
        given = options.instrument, options.blackbody, options.storage_options
        with (
            suppress(TircalError),
            open_source(granule.location, *given, True, self._calibrated) as source,
        ):
            for name in names:
                product = locations.join(self._out, name)
                with closing(locations.open_store(product, self._out_options)) as store:
                    if arrivals.is_input_of(source, journal.replay(store)):
                        return name
        return None
