"""One writer at a time on a local folder. The system drops the lock when its process dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tircal_stream.errors import InputError


def _busy(folder: Path) -> InputError:
    return InputError(f"Another run is writing to {folder}. Wait for it to end, or stop it.")


if sys.platform == "win32":

    @contextmanager
    def exclusive(folder: Path) -> Iterator[None]:
        # Windows cannot lock a folder, but deletes an O_TEMPORARY file with its last handle.
        marker = folder.with_name(f"{folder.name}.lock")
        try:
            handle = os.open(marker, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError as error:
            raise _busy(folder) from error
        try:
            yield
        finally:
            os.close(handle)

else:
    import fcntl

    @contextmanager
    def exclusive(folder: Path) -> Iterator[None]:
        handle = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Any other error is a network file system that has no such locks.
                if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                    raise _busy(folder) from error
            yield
        finally:
            with suppress(OSError):
                fcntl.flock(handle, fcntl.LOCK_UN)  # a forked child may still hold the handle
            os.close(handle)
