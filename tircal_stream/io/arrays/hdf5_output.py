"""New HDF5 files whose failed writes end in a plain OSError.

HDF5 recovers if it cannot write a dataset's values. If it cannot write while it closes a dataset
or a file, it is left half closed, and crashes the process later. So it is given no cache of chunks
to write on closing, it keeps its own records in memory until the end, and a failure at that point
is hidden from it and raised afterwards.
"""

import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tircal_stream.extras import require

_RESIZING_OFF = 0


class _Disk(io.FileIO):
    """The file under HDF5. It keeps its first failure, and writes nothing after that."""

    failure: OSError | None = None
    raises = False  # whether HDF5 is told of the failure

    def _attempt(self, change: Callable[[], object]) -> None:
        if self.failure is None:
            try:
                change()
            except OSError as error:
                self.failure = error
                if self.raises:
                    raise

    def write(self, data: Any) -> int:
        self._attempt(lambda: self._write_all(memoryview(data)))
        return len(data)

    def _write_all(self, data: memoryview) -> None:
        while data:  # a disk that is nearly full takes a part, and reports no error
            data = data[io.FileIO.write(self, data) :]

    def truncate(self, size: int | None = None) -> int:
        self._attempt(lambda: io.FileIO.truncate(self, size))
        return size or 0

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise OSError(*self.failure.args) from None


@contextmanager
def new_hdf5(path: Path, *, track_order: bool = False) -> Iterator[Any]:
    """An h5py.File that is open for writing, and that the caller must not flush or close.

    There is no cache of chunks, so each should be written whole.
    """
    h5py = require("h5py", "hdf5", "Writing HDF5")
    with _Disk(path, "w+") as disk:
        file = h5py.File(disk, "w", rdcc_nbytes=0, track_order=track_order)
        try:
            disk.raise_failure()
            _keep_records_in_memory(file)
            disk.raises = True
            yield file
        finally:
            disk.raises = False
            with ThreadPoolExecutor(1) as beyond_ctrl_c:  # which would also fail a write
                beyond_ctrl_c.submit(file.close).result()
            disk.raise_failure()  # in place of whatever h5py made of it


@contextmanager
def new_netcdf(path: Path) -> Iterator[Any]:
    """The same as `new_hdf5`, but an h5netcdf.File."""
    require("h5py", "hdf5", "Writing NetCDF")  # first, or h5netcdf would remember its absence
    h5netcdf = require("h5netcdf", "hdf5", "Writing NetCDF")
    # The NetCDF library can add to a file only if it tracks the order of its members.
    with new_hdf5(path, track_order=True) as file, h5netcdf.File(file, "w") as netcdf:
        yield netcdf


def _keep_records_in_memory(file: Any) -> None:
    """They take about a hundred bytes for each chunk."""
    cache = file.id.get_mdc_config()
    cache.evictions_enabled = False
    cache.incr_mode = cache.flash_incr_mode = cache.decr_mode = _RESIZING_OFF
    file.id.set_mdc_config(cache)
