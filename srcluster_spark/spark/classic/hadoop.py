"""Small files through Hadoop's file system layer, from the driver: no Spark job, so no executor to wait for."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.storage.locations import Location, WritableLocation

_WRITE_BYTES = 8 << 20


class HadoopLocation(WritableLocation):
    """A path on any file system that Spark can open."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self.spark = spark
        self.text = path
        view: Any = spark._jvm
        self._hadoop = view.org.apache.hadoop
        self._to_path = self._hadoop.fs.Path
        self.configuration = spark._jsparkSession.sessionState().newHadoopConf()
        with self.errors("open"):
            raw = self._to_path(path)
            system = raw.getFileSystem(self.configuration)
            # The local file system would keep a checksum beside each file, and refuse one that a user has edited.
            self._system = system.getRawFileSystem() if system.getUri().getScheme() == "file" else system
            self.path = self._system.makeQualified(raw)

    @property
    def address(self) -> str:
        return str(self.path.toString())

    def at(self, address: str) -> "HadoopLocation":
        other = copy(self)
        other.text, other.path = address, self._to_path(address)
        return other

    @contextmanager
    def errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (Py4JJavaError, PySparkException) as error:
            cause = error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else error
            raise InvalidInputError(f"cannot {verb} {self.text}: {str(cause).splitlines()[0]}") from None

    def exists(self) -> bool:
        with self.errors("open"):
            return bool(self._system.exists(self.path))

    def names(self) -> list[str]:
        with self.errors("list"):
            return sorted(status.getPath().getName() for status in self._system.listStatus(self.path))

    def matches(self) -> list[Location]:
        with self.errors("open"):
            return [self.at(status.getPath().toString()) for status in self._system.globStatus(self.path) or []]

    def modified(self) -> float:
        with self.errors("open"):
            return float(self._system.getFileStatus(self.path).getModificationTime())

    def local_path(self) -> Path | None:
        uri = self.path.toUri()
        return Path(uri.getPath()) if uri.getScheme() == "file" else None

    def read(self) -> bytes:
        return self._read(2**31 - 16, None)

    def start(self, most: int) -> bytes:
        """The first bytes, uncompressed."""
        with self.errors("read"):
            codec = self._hadoop.io.compress.CompressionCodecFactory(self.configuration).getCodec(self.path)
        return self._read(most, codec)

    def end(self, most: int) -> bytes:
        """The last bytes."""
        with self.errors("read"):
            size = self._system.getFileStatus(self.path).getLen()
        return self._read(most, None, max(0, size - most))

    def _read(self, most: int, codec: Any, start: int = 0) -> bytes:
        with self.errors("read"):
            stream = self._system.open(self.path)
            try:
                stream.seek(start)
                stream = codec.createInputStream(stream) if codec else stream
                view: Any = self.spark._jvm
                io = view.org.apache.commons.io
                return bytes(io.IOUtils.toByteArray(io.input.BoundedInputStream(stream, most)))
            finally:
                stream.close()

    def write(self, content: bytes) -> None:
        with self.errors("write"):
            stream = self._system.create(self.path)
            try:
                for start in range(0, len(content), _WRITE_BYTES):
                    stream.write(content[start : start + _WRITE_BYTES])
            finally:
                stream.close()

    def delete(self) -> None:
        with self.errors("delete"):
            self._system.delete(self.path, True)

    def move(self, target: WritableLocation) -> bool:
        """Hadoop's rename would move the one folder into the other."""
        if self.local_path():
            return super().move(target)
        there = self.at(target.address)
        with there.errors("write"):
            if there.exists() and (there.names() or not self._system.delete(there.path, False)):
                return False
            moved = self._system.rename(self.path, there.path)
            nested = self.at(there.below(self.name))
            if moved and nested.exists():
                self._system.rename(nested.path, self.path)
                return False
        return bool(moved)
