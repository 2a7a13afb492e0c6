"""Small files through Hadoop's file system layer, from the driver: no Spark job, so no executor to wait for."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from srcluster_spark.engine.jvm import refuse_connect
from srcluster_spark.errors import InvalidInputError

_WRITE_BYTES = 8 << 20


class Location:
    """A path on any file system that Spark can open."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        refuse_connect(spark)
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
        return other._resolved().startswith(self._resolved())

    def local_path(self) -> Path | None:
        uri = self.path.toUri()
        return Path(uri.getPath()) if uri.getScheme() == "file" else None

    def _resolved(self) -> str:
        local = self.local_path()
        return str(local.resolve() if local else self.path.toString()).rstrip("/") + "/"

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

    def parquet_footer(self) -> Any:
        view: Any = self.spark._jvm
        parquet = view.org.apache.parquet.hadoop
        with self.errors("read as Parquet"):
            reader = parquet.ParquetFileReader.open(
                parquet.util.HadoopInputFile.fromPath(self.path, self.configuration)
            )
            try:
                return reader.getFooter()
            finally:
                reader.close()

    def write(self, content: bytes) -> None:
        with self.errors("write"):
            stream = self.system.create(self.path)
            try:
                for start in range(0, len(content), _WRITE_BYTES):
                    stream.write(content[start : start + _WRITE_BYTES])
            finally:
                stream.close()

    def write_all(self, files: Mapping[str, bytes]) -> None:
        """By their paths within this folder."""
        for name, content in files.items():
            (self / name).write(content)

    def delete(self) -> None:
        with self.errors("delete"):
            self.system.delete(self.path, True)

    def matches(self) -> list[Any]:
        """Hadoop's status of each file or folder that this path or glob names."""
        with self.errors("open"):
            return list(self.system.globStatus(self.path) or [])
