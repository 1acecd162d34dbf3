"""Keep LLVM's own code out of the process's resident memory, on Linux.

Loading the library runs a little code from all over it, and Linux maps the pages around each
place: 20 MB in all, or 80 MB if the file is cached in large pieces, as it is after installing.
Making machine code does the same. Little of that runs again, but it counts towards the peak.
"""

import ctypes
import mmap
import sys
from contextlib import suppress
from pathlib import Path


def release_llvm_pages() -> None:
    """They stay in the file cache, and come back as they are needed."""
    if sys.platform != "linux":
        return
    with suppress(OSError):  # /proc may be hidden
        for mapping in Path("/proc/self/maps").read_bytes().splitlines():
            addresses, permissions = mapping.split()[:2]
            file_name = mapping.rpartition(b"/")[2].lower()
            # Code is the one part that is sure to be as it is in the file.
            if permissions == b"r-xp" and file_name.startswith(b"libllvm"):
                start, stop = (int(address, 16) for address in addresses.split(b"-"))
                pages = ctypes.c_void_p(start), ctypes.c_size_t(stop - start)
                ctypes.CDLL(None).madvise(*pages, mmap.MADV_DONTNEED)
