"""Pause Python's garbage collector while h5py reads through a file object.

h5py holds its global lock while it waits for the bytes, which fsspec fetches on a thread of its
own. If the collector runs on that thread and frees any object of h5py's, it needs the same lock,
and the two threads wait for each other for ever.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# With pauses that overlapped, busy workers would keep the collector off for a whole run.
_one_at_a_time = threading.RLock()


@contextmanager
def collector_paused() -> Iterator[None]:
    with _one_at_a_time:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()
