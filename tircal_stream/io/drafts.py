"""A hidden folder in which an output is written, and from which it takes the old one's place.

The old output is not touched until the new one is whole. Where the change takes several renames,
they are listed first, so that the next writer can finish them if this one is killed among them.
"""

import ctypes
import json
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import xxhash

from tircal_stream.io import lock
from tircal_stream.io.arrays.zarr_writer import ROOT_KEYS
from tircal_stream.io.stores.local import Folder, retry
from tircal_stream.io.stores.store import PARTIAL_SUFFIX

_LONGEST_NAME = 200  # bytes; disks allow 255
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # Linux's


class Draft:
    """What is written in `new` is meant for the folder `destination`."""

    def __init__(self, output: Path, destination: Path, home: Path) -> None:
        name = os.fsencode(output.name)
        stem = output.name if len(name) <= _LONGEST_NAME else xxhash.xxh3_64_hexdigest(name)
        self.output, self.destination = output, destination
        self.folder = home / f".{stem}{PARTIAL_SUFFIX}"
        self.new, self._old = self.folder / "new", self.folder / "old"
        self._renames = self.folder / "renames.json"

    @classmethod
    def of_file(cls, path: Path) -> Self:
        return cls(path, path.parent, path.parent)

    @classmethod
    def of_store(cls, path: Path) -> Self:
        """It lies beside the store, or inside one that is a whole disk or all that we may write."""
        real = Path(os.path.realpath(path))
        no_room_beside = os.path.ismount(real) or not os.access(real.parent, os.W_OK)
        return cls(path, real, real if no_room_beside and real.is_dir() else real.parent)

    @contextmanager
    def claimed(self, resumable: bool = False) -> Iterator[Self]:
        """Lock the draft, and clear it away afterwards.

        A `resumable` one keeps what an earlier writer left in `new`, and outlasts a failure.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with lock.exclusive(self.folder, self.output):
                self._finish_renames()
                self._delete("old")
                if not resumable:
                    self.discard()
                is_kept = resumable
                try:
                    yield self
                    is_kept = False
                finally:
                    # Renames that could be neither finished nor undone still need their files.
                    if not (self._renames.exists() or (is_kept and self.new.exists())):
                        shutil.rmtree(self.folder, ignore_errors=True)
        finally:
            if sys.platform == "win32":  # where it has held the lock's file until now
                with suppress(OSError):
                    self.folder.rmdir()

    def finish_interrupted(self) -> None:
        """Finish the renames of a writer that was killed among them, if there was one."""
        if self._renames.exists():
            with self.claimed():
                pass  # claiming it is what finishes them

    def discard(self) -> None:
        self._delete("new")

    def _delete(self, name: str) -> None:
        if (self.folder / name).exists():
            Folder(self.folder).delete(name)

    def flush(self) -> None:
        """Force the draft to disk, so that a power cut cannot trade a good output for a hole."""
        for path in self.new.rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())

    def replace(self, old_names: Sequence[str], new_names: Sequence[str]) -> None:
        """Take `old_names` out of the destination, and then move `new_names` in.

        The name by which readers find the output should be the first to go and the last to come,
        so that they never see a mixture. After a failure, all is as it was.
        """
        old_names = [name for name in old_names if os.path.lexists(self.destination / name)]
        self._old.mkdir(exist_ok=True)
        done: list[tuple[Path, Path]] = []
        try:
            if len(new_names) > 1:
                self._renames.write_text(json.dumps([old_names, new_names]), encoding="ascii")
            for source, target in self._moves(old_names, new_names):
                retry(os.replace, source, target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                retry(os.replace, target, source)
            self._renames.unlink(missing_ok=True)
            raise
        self._renames.unlink(missing_ok=True)

    def _moves(self, old_names: Sequence[str], new_names: Sequence[str]) -> list[tuple[Path, Path]]:
        out = [(self.destination / name, self._old / name) for name in old_names]
        return out + [(self.new / name, self.destination / name) for name in new_names]

    def _finish_renames(self) -> None:
        try:
            old_names, new_names = json.loads(self._renames.read_bytes())
        except FileNotFoundError:
            return
        except ValueError:  # the list itself was cut short, so nothing had moved
            old_names = new_names = []
        self.destination.mkdir(exist_ok=True)
        for source, target in self._moves(old_names, new_names):
            if os.path.lexists(source) and not os.path.lexists(target):
                retry(os.replace, source, target)
        self._renames.unlink()

    def replace_store(self, old_members: Sequence[str]) -> None:
        """Put the drafted Zarr group in place. Anything but `old_members` stays in the folder."""
        if not self.destination.exists():
            retry(os.replace, self.new, self.destination)
            return
        members = [name for name in sorted(os.listdir(self.new)) if name not in ROOT_KEYS]
        roots = [name for name in ROOT_KEYS if (self.new / name).exists()]
        old_names = list(dict.fromkeys((*ROOT_KEYS, *old_members, *members)))
        holds_more = not set(os.listdir(self.destination)) <= set(old_names)
        if holds_more or not self._exchange_folders():
            self.replace(old_names, [*members, *roots])

    def _exchange_folders(self) -> bool:
        """Swap the two folders in one step, which leaves a kill no moment. Only Linux can."""
        if sys.platform != "linux" or os.path.samefile(self.destination, os.curdir):
            return False
        if (rename := getattr(ctypes.CDLL(None), "renameat2", None)) is None:
            return False
        shutil.copymode(self.destination, self.new)
        # Under this name, what is swapped out cannot be taken for a draft to resume.
        os.replace(self.new, self._old)
        ours, theirs = os.fsencode(self._old), os.fsencode(self.destination)
        if rename(_AT_FDCWD, ours, _AT_FDCWD, theirs, _RENAME_EXCHANGE) == 0:
            return True
        os.replace(self._old, self.new)
        return False
