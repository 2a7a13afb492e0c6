"""Opens a Parquet file on any store, and sees to it that all its bytes are of one version."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from srcluster_spark.errors import InvalidInputError, UnsureError
from srcluster_spark.sources.stores import Disk, Spot

_FIRST_GUESS = 1 << 16
_BUFFER_BYTES = 1 << 20
_MOST_FETCHED = 256 << 20
_CHANGED = "it has changed since it was listed"


@dataclass(frozen=True)
class Footer:
    content: bytes  # to the end of the file
    version: object


def fetch_footer(spot: Spot, size: int) -> Footer:
    with doubting(spot):
        stream, version = spot.store.open(spot.path)
        with stream:
            return Footer(_footer_of(stream, size), version)


def without_rows(footer: Footer) -> Any:
    """PyArrow's ParquetFile, good only for its metadata."""
    from pyarrow.parquet import ParquetFile  # noqa: PLC0415

    file = ParquetFile(pa.BufferReader(b"PAR1" + footer.content), coerce_int96_timestamp_unit="us")
    if file.metadata.serialized_size != len(footer.content) - 8:
        # A signature follows the footer. PyArrow would abort the process at the first encrypted column.
        raise UnsureError("it has encrypted columns")
    return file


@contextmanager
def opened(spot: Spot, size: int, footer: Footer | None, columns: int) -> Iterator[Any]:
    """PyArrow's ParquetFile, for so many of its columns."""
    from pyarrow.parquet import ParquetFile  # noqa: PLC0415 (only this reader pays for it)

    stream, version = spot.store.open(spot.path)
    with stream:
        if footer and footer.version != version:
            raise UnsureError(_CHANGED)
        metadata = without_rows(footer or Footer(_footer_of(stream, size), version)).metadata
        # A request to another machine is dear, so a row group of a usual size comes at once. Else it is streamed.
        is_near, groups = isinstance(spot.store, Disk), map(metadata.row_group, range(metadata.num_row_groups))
        at_once = not is_near and all(group.total_byte_size <= _MOST_FETCHED for group in groups)
        buffer = max(1 << 16, _BUFFER_BYTES * (1 if is_near else 64) // columns)
        yield ParquetFile(
            stream,
            metadata=metadata,
            buffer_size=0 if at_once else buffer,
            pre_buffer=at_once and not isinstance(stream, pa.PythonFile),
            coerce_int96_timestamp_unit="us",
        )
    if version is not None and spot.store.version(spot.path) != version:
        raise UnsureError(_CHANGED)


@contextmanager
def doubting(spot: Spot) -> Iterator[None]:
    """Whatever goes wrong is left to Spark's reader, which then either reads the file or says why not."""
    try:
        yield
    except InvalidInputError:
        raise
    except (pa.ArrowException, OSError, RuntimeError, ValueError, ImportError, UnsureError) as error:
        raise UnsureError(f"{spot}: {spot.store.explain(error)}") from None


def _footer_of(stream: pa.NativeFile, size: int) -> bytes:
    if stream.size() != size:
        raise UnsureError(_CHANGED)
    end: bytes = stream.read_at(min(size, _FIRST_GUESS), max(0, size - _FIRST_GUESS))
    length = int.from_bytes(end[-8:-4], "little") + 8
    if length > size or not end.endswith(b"PAR1"):
        raise UnsureError("it is encrypted, or no Parquet file")
    return end[-length:] if length <= len(end) else stream.read_at(length, size - length)
