"""One writer at a time on a local folder. The system drops the lock when its process dies.

`exclusive` takes the folder to lock, and the output to name in a refusal if that is another.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tircal_stream.errors import InputError

LOCK_FILE = ".tircal-lock"


def _busy(output: Path) -> InputError:
    return InputError(f"Another run is writing to {output}. Wait for it to end, or stop it.")


if sys.platform == "win32":
    import msvcrt

    from tircal_stream.io.stores.local import retry

    @contextmanager
    def exclusive(folder: Path, output: Path | None = None) -> Iterator[None]:
        # Windows cannot lock a folder. It deletes an O_TEMPORARY file with its last handle, and
        # one that a power cut has left holds no lock.
        flags = os.O_CREAT | os.O_RDWR | os.O_TEMPORARY
        handle = retry(os.open, folder / LOCK_FILE, flags)
        try:
            try:
                msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
            except OSError as error:
                raise _busy(output or folder) from error
            yield
        finally:
            os.close(handle)

else:
    import fcntl

    @contextmanager
    def exclusive(folder: Path, output: Path | None = None) -> Iterator[None]:
        handle = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Any other error is a network file system that has no such locks.
                if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
                    raise _busy(output or folder) from error
            # Another writer may have deleted or replaced the folder just before it let go.
            if not (folder.exists() and os.path.samestat(os.fstat(handle), folder.stat())):
                raise _busy(output or folder)
            yield
        finally:
            with suppress(OSError):
                fcntl.flock(handle, fcntl.LOCK_UN)  # a forked child may still hold the handle
            os.close(handle)
