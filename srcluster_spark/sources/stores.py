"""Files as a task reaches them, without the JVM. `spark/classic/clients.py` sets these up from Hadoop's settings."""

import mmap
import os
import re
import shutil
import stat
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial, reduce
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa

Keys = tuple[str | None, str | None, str | None]  # the access key, the secret and the session's token


class Store(ABC):
    """A path within one starts with a slash."""

    root: str  # what goes before a path to make its address

    @abstractmethod
    def open(self, path: str) -> tuple[pa.NativeFile, object]:
        """And the file's version. An open file may show a later one, where it is replaced meanwhile."""

    @abstractmethod
    def create(self, path: str) -> Any:
        """Something to write to and close."""

    @abstractmethod
    def make_folder(self, path: str) -> None:
        """With its parents."""

    @abstractmethod
    def remove(self, path: str) -> None: ...

    @abstractmethod
    def remove_folder(self, path: str) -> None: ...

    def version(self, path: str) -> object:
        stream, version = self.open(path)
        stream.close()
        return version

    def explain(self, error: Exception) -> str:
        return (getattr(error, "strerror", None) or str(error)).strip().partition("\n")[0].rstrip(".")

    def read(self, path: str, start: int, end: int) -> memoryview:
        """Less, if the file ends sooner."""
        with self.open(path)[0] as stream:
            return memoryview(stream.read_at(end - start, start))


@dataclass(frozen=True)
class Spot:
    store: Store
    path: str

    def __truediv__(self, name: str) -> "Spot":
        return Spot(self.store, f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.store.root + self.path


class Disk(Store):
    root = ""

    def open(self, path: str) -> tuple[pa.NativeFile, None]:
        return pa.OSFile(path), None

    def create(self, path: str) -> Any:
        return Path(path).open("xb")

    def make_folder(self, path: str) -> None:
        """As open to others as its parent is, but in the temporary folder this user's alone."""
        folder = Path(path)
        folder.mkdir(0o700, parents=True)
        if not folder.parent.samefile(tempfile.gettempdir()):
            with suppress(OSError):  # some mounts have no modes
                folder.chmod(stat.S_IMODE(folder.parent.stat().st_mode) & ~stat.S_ISVTX)

    def remove(self, path: str) -> None:
        Path(path).unlink()

    def remove_folder(self, path: str) -> None:
        with suppress(OSError):  # so that an attempt that lives on can add nothing
            path = str(Path(path).rename(f"{path}-ended"))
        shutil.rmtree(path, ignore_errors=True)

    def read(self, path: str, start: int, end: int) -> memoryview:
        with Path(path).open("rb") as stream:
            return memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))[start:end]


DISK = Disk()


class _ByArrow(Store):
    @abstractmethod
    def _locate(self, path: str) -> tuple[Any, str]:
        """PyArrow's file system, and the path in it."""

    def open(self, path: str) -> tuple[pa.NativeFile, object]:
        system, inner = self._locate(path)
        stream = system.open_input_file(inner)
        return stream, stream.metadata().get("ETag")

    def create(self, path: str) -> Any:
        system, inner = self._locate(path)
        return system.open_output_stream(inner, compression=None)

    def make_folder(self, path: str) -> None:
        """An object store needs none."""

    def remove(self, path: str) -> None:
        system, inner = self._locate(path)
        system.delete_file(inner)

    def remove_folder(self, path: str) -> None:
        system, inner = self._locate(path)
        system.delete_dir(inner)


@dataclass(frozen=True)
class AnyStore(_ByArrow):
    """With whatever settings and credentials PyArrow finds by itself."""

    root: str

    def _locate(self, path: str) -> tuple[Any, str]:
        from pyarrow.fs import FileSystem  # noqa: PLC0415

        return FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", self.root) + quote(path))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class S3(_ByArrow):
    root: str
    options: tuple[tuple[str, object], ...]  # of PyArrow's client
    keys: Callable[[], Keys] = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Keys may expire, so each attempt takes along those that the driver has by then."""
        return S3, (self.root, self.options, partial(tuple, self.keys()))

    def explain(self, error: Exception) -> str:
        """A server may repeat the key that it refuses."""
        return reduce(lambda text, key: text.replace(key, "…"), filter(None, self.keys()), super().explain(error))

    def _locate(self, path: str) -> tuple[Any, str]:
        return _s3_client(self.options, self.keys()), self.root.partition("://")[2] + path


@dataclass(frozen=True)
class Hdfs(Store):
    root: str
    url: str  # of the NameNode or the name service
    settings: tuple[tuple[str, str], ...]
    user: str

    def open(self, path: str) -> tuple[pa.NativeFile, object]:
        version = self.version(path)
        return pa.PythonFile(_HdfsFile(self._client.read(path)), "r"), version

    def version(self, path: str) -> object:
        status = self._client.get_file_info(path)
        return status.modification_time, status.length

    def read(self, path: str, start: int, end: int) -> memoryview:
        file = self._client.read(path)
        return memoryview(file.read_range(start, max(0, min(end, len(file)) - start)))

    def create(self, path: str) -> Any:
        from hdfs_native import WriteOptions  # noqa: PLC0415

        return self._client.create(path, WriteOptions(create_parent=False))

    def make_folder(self, path: str) -> None:
        """This user's alone."""
        self._client.mkdirs(path.rpartition("/")[0] or "/", create_parent=True)
        self._client.mkdirs(path, 0o700)

    def remove(self, path: str) -> None:
        self._client.delete(path)

    def remove_folder(self, path: str) -> None:
        self._client.delete(path, recursive=True)

    @property
    def _client(self) -> Any:
        return _hdfs_client(self)


class _HdfsFile:
    """As much of a file as PyArrow asks for."""

    closed = False

    def __init__(self, reader: Any) -> None:
        self._reader, self._size, self._position = reader, len(reader), 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        self._position = offset + (0, self._position, self._size)[whence]

    def tell(self) -> int:
        return self._position

    def read(self, count: int) -> bytes:
        count = min(count, self._size - self._position)
        content: bytes = self._reader.read_range(self._position, count) if count > 0 else b""
        self._position += len(content)
        return content

    def close(self) -> None:
        self.closed = True


@lru_cache(8)
def _s3_client(options: tuple[tuple[str, object], ...], keys: Keys) -> Any:
    from pyarrow.fs import S3FileSystem  # noqa: PLC0415

    given = dict(zip(("access_key", "secret_key", "session_token"), keys, strict=True))
    return S3FileSystem(**dict(options), **(given if keys[0] else {"anonymous": True}), connect_timeout=10)


@lru_cache(8)
def _hdfs_client(store: Hdfs) -> Any:
    from hdfs_native import Client  # noqa: PLC0415

    os.environ["HADOOP_USER_NAME"] = store.user  # the one way to tell it, and whom the JVM acts as too
    return Client(store.url, dict(store.settings))
