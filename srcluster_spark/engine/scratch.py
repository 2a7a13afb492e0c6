"""A folder that the driver and the executors share for the length of a fit.

Each attempt writes under a name of its own, and only those that won are read. The files hold bare arrays: what says how
to read them travels through Spark.
"""

import errno
import mmap
import pickle
import shutil
import socket
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Generic, TypeVar

from srcluster_spark.errors import ScratchError

T = TypeVar("T")

PREFIX = ".srcluster-scratch-"
_LASTING = {errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT}
_ALIGNMENT = 64


@dataclass(frozen=True)
class File:
    path: Path
    size: int

    def view(self) -> memoryview:
        if not self.size:
            return memoryview(b"")
        with _errors(self.path.parent), self.path.open("rb") as stream:
            view = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
        if len(view) != self.size:
            raise ScratchError(f"{self.path} has {len(view):,} bytes on {socket.gethostname()}, not {self.size:,}")
        return view

    def delete(self) -> None:
        with suppress(OSError):  # then it goes with its folder
            self.path.unlink()


@dataclass(frozen=True)
class Stowed(Generic[T]):
    """A value whose arrays are in a file."""

    rest: bytes
    file: File
    sizes: list[int]

    def fetch(self) -> T:
        """Its arrays cannot be changed."""
        view, starts = self.file.view(), accumulate((size + -size % _ALIGNMENT for size in self.sizes), initial=0)
        arrays = [view[start : start + size] for (start, _), size in zip(pairwise(starts), self.sizes, strict=True)]
        value: T = pickle.loads(self.rest, buffers=arrays)
        return value


@dataclass(frozen=True)
class Scratch:
    folder: Path

    @classmethod
    @contextmanager
    def within(cls, parent: Path | None) -> Iterator["Scratch"]:
        """As open to others as its parent is; without one, a temporary folder of this user's alone."""
        with _errors(parent or tempfile.gettempdir()):
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=parent)).resolve()
        try:
            if parent:
                with suppress(OSError):  # some mounts have no modes
                    folder.chmod(stat.S_IMODE(parent.stat().st_mode) & ~stat.S_ISVTX)
            yield cls(folder)
        finally:
            with suppress(OSError):  # so that an attempt that lives on can add nothing
                folder = folder.rename(f"{folder}-ended")
            shutil.rmtree(folder, ignore_errors=True)

    def write(self, parts: Iterable[bytes | memoryview]) -> File:
        """The file is opened before the first part is asked for."""
        path, size = self.folder / uuid.uuid4().hex, 0
        with _errors(self.folder):
            stream = path.open("xb")
        try:
            for part in parts:
                with _errors(self.folder):
                    size += stream.write(part)
        finally:
            with _errors(self.folder):
                stream.close()
        return File(path, size)

    def stow(self, value: T) -> Stowed[T]:
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        arrays = [buffer.raw() for buffer in buffers]
        file = self.write(part for array in arrays for part in (array, bytes(-len(array) % _ALIGNMENT)))
        return Stowed(rest, file, [*map(len, arrays)])


@contextmanager
def _errors(folder: object) -> Iterator[None]:
    """Any other is left to Spark's retries."""
    try:
        yield
    except OSError as error:
        if error.errno not in _LASTING:
            raise
        raise ScratchError(f"{folder} cannot be used on {socket.gethostname()} ({error.strerror})") from None
