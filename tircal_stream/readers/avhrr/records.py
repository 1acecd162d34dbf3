"""The records of an AVHRR level-1b file, which are read a few at a time.

pygac has the records' fields. The format is POD up to NOAA-14, and KLM from NOAA-15.
"""

import gzip
import io
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tircal_stream import limits
from tircal_stream.errors import InputError, StorageError
from tircal_stream.extras import require
from tircal_stream.io.stores import locations
from tircal_stream.io.stores.local import disk_error
from tircal_stream.io.stores.store import Store
from tircal_stream.readers.avhrr import GZIP
from tircal_stream.readers.avhrr.clock import Stamps, are_in_step

CHANNELS = (1, 2, 3, 4, 5)

_PIECE_BYTES = 2_000_000  # enough for the headers, and for the records that show their length
_LARGEST_DOWNLOAD = 1 << 32
_POD_ARCHIVE_BYTES, _KLM_ARCHIVE_BYTES = 122, 512
_CHANNEL_FLAGS, _WORD_SIZE = slice(97, 102), slice(117, 119)  # in either archive header
# The length of a record of 16-bit words with one to five channels, by (is KLM, is GAC).
_UNPACKED_BYTES = {
    (False, True): (1268, 2084, 2904, 3720, 4540),
    (False, False): (4544, 8640, 12736, 16832, 20928),
    (True, True): (2360, 3176, 3992, 4816, 5632),
    (True, False): (6144, 10240, 14336, 18432, 22528),
}
_GAC_COLUMNS = 409
_TIROS_N, _FIRST_YEAR_OF_NOAA_11 = 25, 1982  # pygac's code; in a file, both have the code 1
_REORDER = "Order it with all channels, in 10-bit or 16-bit words."

Records = NDArray[np.void]


class Telemetry(NamedTuple):
    thermometer: NDArray[Any]  # (scan, repeat)
    blackbody: NDArray[Any]  # (scan, view, channel 3 to 5)
    space: NDArray[Any]


class Level1bFile:
    """A file that is compressed or remote is first copied to a temporary one."""

    def __init__(self, location: str, options: locations.StorageOptions) -> None:
        folder, name = locations.split(location)
        pygac = require("pygac", "avhrr", f"Reading {name}")
        store = locations.open_store(folder, options)
        self.label = str(store.path / name) if store.path else f"{store.label}/{name}"
        self._lock = threading.Lock()
        with ExitStack() as opened:
            file: IO[bytes] = opened.enter_context(_open(store, name, self.label))
            is_compressed = file.read(len(GZIP)) == GZIP
            size = file.seek(0, io.SEEK_END)
            file.seek(0)
            pieces = self._pieces(gzip.GzipFile(fileobj=file) if is_compressed else file)
            beginning = next(pieces, b"")
            self._read_headers(pygac, name, beginning)
            if not is_compressed:
                self._check_size(size)
            if is_compressed or store.path is None:
                file = self._copy(beginning, pieces, opened)
            self._file = file
            self.scans = self._count_scans(file.seek(0, io.SEEK_END))
            self.close = weakref.finalize(self, opened.pop_all().close)

    def _pieces(self, file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
        """All that the file holds, even if its compressed stream is cut short."""
        piece = bytearray()
        try:
            while part := file.read1(_PIECE_BYTES):  # type: ignore[union-attr]
                piece += part
                if len(piece) >= _PIECE_BYTES:
                    yield bytes(piece)
                    piece.clear()
        except EOFError:
            pass
        except (OSError, zlib.error) as error:
            raise self._damaged(error) from error
        yield bytes(piece)

    def _copy(self, beginning: bytes, rest: Iterator[bytes], opened: ExitStack) -> IO[bytes]:
        try:
            copy = opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            copy.write(beginning)
            for piece in rest:
                self._check_size(copy.tell())
                copy.write(piece)
            copy.flush()
        except OSError as error:
            raise disk_error(f"copy {self.label} to", tempfile.gettempdir(), error) from error
        return copy

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"Cannot read {self.label} as AVHRR level-1b; it may be truncated or damaged: {cause}"
        )

    def _read_headers(self, pygac: Any, name: str, beginning: bytes) -> None:
        try:
            self.reader = pygac.get_reader_class(name, fileobj=io.BytesIO(beginning))()
            archive, header = self.reader.read_header(name, fileobj=io.BytesIO(beginning))
        except Exception as error:  # it trusts the file, and so fails in all sorts of ways
            raise self._damaged(error) from error
        self.is_klm = hasattr(self.reader, "get_ch3_switch")
        self.columns: int = self.reader.scan_width
        self.is_gac = self.columns == _GAC_COLUMNS
        self.period_ms: float = 1 / self.reader.scan_freq
        self.spacecraft_code = int(header["noaa_spacecraft_identification_code"])
        if self.is_klm:
            self.stated_scans = int(header["count_of_data_records"])
            archive_bytes = _KLM_ARCHIVE_BYTES
            header_records = max(int(header["count_of_header_records"]), 1)
        else:
            self.stated_scans = int(header["number_of_scans"])
            archive_bytes, header_records = _POD_ARCHIVE_BYTES, 2 if self.is_gac else 1
            year = self.reader.decode_timestamps(header["start_time"])[0]
            if self.spacecraft_code == 1 and year < _FIRST_YEAR_OF_NOAA_11:
                self.spacecraft_code = _TIROS_N
        if self.spacecraft_code not in self.reader.spacecraft_names:
            raise self._damaged(f"no satellite has the code {self.spacecraft_code}.")
        self.spacecraft: str = self.reader.spacecraft_names[self.spacecraft_code]
        archive_bytes = 0 if archive is None else archive_bytes
        self._find_records(beginning, archive_bytes, header_records)

    def _find_records(self, beginning: bytes, archive_bytes: int, header_records: int) -> None:
        """Only the archive's header states the word size, and it may be blank or stripped off. So
        the scans' numbers and times have to bear the length of a record out."""
        self.channels, word_sizes = self._as_ordered(beginning[:archive_bytes])
        cause = "it holds no whole scan."
        for bits in word_sizes:
            self._is_packed = bits == 10
            self._record = self.reader.scanline_type if self._is_packed else self._unpacked_record()
            self._start = archive_bytes + header_records * self._record.itemsize
            if (count := (len(beginning) - self._start) // self._record.itemsize) > 0:
                records = np.frombuffer(beginning, self._record, count, self._start)
                if are_in_step(self.stamps(records), self.period_ms):
                    return
                cause = (
                    f"its scans are not where words of {' or '.join(map(str, word_sizes))} bits "
                    f"would put them. It may also have 8-bit words, or lack channels. {_REORDER}"
                )
        raise self._damaged(cause)

    def _as_ordered(self, archive: bytes) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The file's channels, and the word sizes that it may have."""
        chosen = [n for n, flag in enumerate(archive[_CHANNEL_FLAGS], 1) if flag in b"Y\x01"]
        channels, stated = tuple(chosen) or CHANNELS, archive[_WORD_SIZE]
        listed = ", ".join(map(str, channels))
        if stated.strip(b" 0") == b"8":
            raise InputError(
                f"{self.label} has 8-bit words, which lack the two lowest bits of each count. "
                f"{_REORDER}"
            )
        if stated == b"10" and channels != CHANNELS:
            raise InputError(
                f"{self.label} states packed 10-bit words of channels {listed} alone, but packed "
                f"records have all five. {_REORDER}"
            )
        if max(channels) < 3:
            raise InputError(f"{self.label} has no thermal channel, only {listed}. {_REORDER}")
        if stated == b"16" or channels != CHANNELS:
            return channels, (16,)
        return channels, (10,) if stated == b"10" else (10, 16)

    def _unpacked_record(self) -> np.dtype[np.void]:
        """Up to the Earth views, it is the same as a packed one."""
        packed = self.reader.scanline_type
        names = packed.names[: packed.names.index("sensor_data") + 1]
        earth = np.dtype((">u2", (self.columns * len(self.channels),)))
        return np.dtype(
            {
                "names": names,
                "formats": [*(packed[name] for name in names[:-1]), earth],
                "offsets": [packed.fields[name][1] for name in names],
                "itemsize": _UNPACKED_BYTES[self.is_klm, self.is_gac][len(self.channels) - 1],
            }
        )

    def _check_size(self, size: int) -> int:
        records: int = (size - self._start) // self._record.itemsize
        limits.check_limit(f"The number of scans in {self.label}", records, limits.AVHRR_SCANS)
        return records

    def _count_scans(self, size: int) -> int:
        records = self._check_size(size)
        # POD's GAC scans come in pairs, so a record of padding follows an odd number of them.
        if self.is_gac and not self.is_klm and self.stated_scans % 2:
            return self.stated_scans if records == self.stated_scans + 1 else records
        return records

    def records(self, scans: slice) -> Records:
        start, stop, _ = scans.indices(self.scans)
        size = (stop - start) * self._record.itemsize
        try:
            with self._lock:
                self._file.seek(self._start + start * self._record.itemsize)
                data = self._file.read(size)
        except OSError as error:
            raise disk_error("read", self.label, error) from error
        if len(data) < size:
            raise StorageError(f"{self.label} has become shorter since it was opened.")
        return np.frombuffer(data, self._record)

    def blocks(self) -> Iterator[Records]:
        step = _PIECE_BYTES // self._record.itemsize
        return (self.records(slice(start, start + step)) for start in range(0, self.scans, step))

    def stamps(self, records: Records) -> Stamps:
        if self.is_klm:
            fields = ("year", "day_of_year", "utc_time_of_day")
            date = [records[f"scan_line_{field}"] for field in fields]
        else:
            date = self.reader.decode_timestamps(records["time_code"])
        return Stamps.of(records["scan_line_number"], *date)

    def telemetry(self, records: Records) -> Telemetry:
        """Each single view: pygac gives only their means, which show neither noise nor hits."""
        if self.is_klm:
            thermometer = records["telemetry"]["PRT"]
            blackbody, space = records["back_scan"], records["space_data"]
        else:
            words = _unpack(records["telemetry"])
            thermometer, blackbody, space = words[:, 17:20], words[:, 22:52], words[:, 52:102]
        blackbody = blackbody.reshape(len(records), -1, 3)
        return Telemetry(thermometer, blackbody, space.reshape(len(records), -1, 5)[..., 2:])

    def earth_counts(self, records: Records) -> NDArray[np.uint16]:
        """Unpack the (scan, column, channel) counts of the file's own channels."""
        words = records["sensor_data"]
        counts = _unpack(words) if self._is_packed else words.astype(np.uint16)
        by_pixel = (len(records), self.columns, len(self.channels))
        return counts[:, : self.columns * len(self.channels)].reshape(by_pixel)


def _unpack(words: NDArray[Any]) -> NDArray[np.uint16]:
    """Each scan's 10-bit counts, of which three share a 32-bit word."""
    words = words.astype(np.uint32)
    counts = [(words >> shift).astype(np.uint16) & 1023 for shift in (20, 10, 0)]
    return np.stack(counts, axis=-1).reshape(len(words), -1)


def _open(store: Store, name: str, label: str) -> BinaryIO:
    try:
        file = store.file(name)
        if isinstance(file, Path):
            return file.open("rb")
        if file is not None and file.seek(0, io.SEEK_END):
            file.seek(-1, io.SEEK_END)
            file.read(1)
            file.seek(0)
    except OSError as error:
        raise disk_error("read", label, error) from error
    except StorageError:  # a web server that serves only whole files
        whole = store.read(name, _LARGEST_DOWNLOAD)
        file = None if whole is None else io.BytesIO(whole)
    if file is None:
        raise InputError(f"No such file: {label} does not exist.")
    return file
