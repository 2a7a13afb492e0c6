"""Small files through Hadoop's file system layer, from the driver: no Spark job, so no executor to wait for."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from srcluster_spark.errors import InvalidInputError

_WRITE_BYTES = 8 << 20


class Location:
    """A path on any file system that Spark can open."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self.spark = spark
        self.text = path
        view: Any = spark._jvm
        self.hadoop = view.org.apache.hadoop
        self.configuration = spark._jsparkSession.sessionState().newHadoopConf()
        with self.errors("open"):
            raw = self.hadoop.fs.Path(path)
            system = raw.getFileSystem(self.configuration)
            # The local file system would keep a checksum beside each file, and refuse one that a user has edited.
            self.system = system.getRawFileSystem() if system.getUri().getScheme() == "file" else system
            self.path = self.system.makeQualified(raw)

    def __truediv__(self, name: str) -> "Location":
        return self.at(self.hadoop.fs.Path(self.path, name))

    def at(self, path: Any) -> "Location":
        """Another Hadoop path on the same file system."""
        other = object.__new__(Location)
        vars(other).update(vars(self), path=path, text=path.toString())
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
            return bool(self.system.exists(self.path))

    def names(self) -> list[str]:
        """What the folder holds. A file lists itself."""
        with self.errors("list"):
            return sorted(status.getPath().getName() for status in self.system.listStatus(self.path))

    def contains(self, other: "Location") -> bool:
        return f"{other.path.toString()}/".startswith(self.path.toString().rstrip("/") + "/")

    def read(self, most: int = 2**31 - 16, *, decompress: bool = False) -> bytes:
        with self.errors("read"):
            stream = self.system.open(self.path)
            try:
                if decompress:
                    codec = self.hadoop.io.compress.CompressionCodecFactory(self.configuration).getCodec(self.path)
                    stream = codec.createInputStream(stream) if codec else stream
                view: Any = self.spark._jvm
                io = view.org.apache.commons.io
                return bytes(io.IOUtils.toByteArray(io.input.BoundedInputStream(stream, most)))
            finally:
                stream.close()

    def write(self, content: bytes) -> None:
        with self.errors("write"):
            stream = self.system.create(self.path)
            try:
                for start in range(0, len(content), _WRITE_BYTES):
                    stream.write(content[start : start + _WRITE_BYTES])
            finally:
                stream.close()

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Make this a folder of these files. What was here stays until they are all written."""
        mark = uuid.uuid4().hex[:12]
        staged, earlier = (self.at(self.path.suffix(f".{kind}-{mark}")) for kind in ("unfinished", "replaced"))
        try:
            for name, content in files.items():
                (staged / name).write(content)
            if self.exists():
                self._move_to(earlier)
            staged._move_to(self)
        except BaseException:
            if earlier.exists() and not self.exists():
                earlier._move_to(self)
            self.system.delete(staged.path, True)
            raise
        self.system.delete(earlier.path, True)

    def _move_to(self, target: "Location") -> None:
        with target.errors("write"):
            if not self.system.rename(self.path, target.path):
                raise InvalidInputError(f"cannot rename {self.text} to {target.text}. Check the folder's permissions.")
