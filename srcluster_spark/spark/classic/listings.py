"""Which bytes of which Parquet files each split of a scan reads: of plain files, a Delta table or an Iceberg table.

Spark has chosen the snapshot, listed the files, pruned the partitions and cut the splits.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyspark import SparkContext
from pyspark.sql.types import StructField, StructType

from srcluster_spark.errors import UnsureError
from srcluster_spark.spark.classic.plans import DELTA_FORMAT, is_fixed_scan, is_iceberg, items, kind_of

_RANGE_BYTES = 128 << 20
_PARQUET = "org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat"  # Hudi's extends it
# A scan of files with deletion vectors has a column for them, and a widened type shows in the file.
_DELTA_FEATURES = "columnMapping deletionVectors timestampNtz typeWidening v2Checkpoint vacuumProtocolCheck variantType"


@dataclass(frozen=True)
class Range:
    uri: str
    start: int
    length: int
    file_size: int
    partition: Any = None  # Spark's row of the partition columns


class Listing(ABC):
    splits: int
    fields: dict[str, StructField]  # that are read from the files
    partitions: Any = None  # Spark's schema of those that are not
    configuration: Any  # Hadoop's
    has_sparks_splits = True

    @abstractmethod
    def ranges(self, split: int) -> Iterator[Range]: ...

    def stored_as(self, name: str) -> str | int:
        """The column's name in the files, or its field ID."""
        return name


def listing_of(scan: Any, *, by_file: bool) -> Listing:
    """With `by_file`, a split is to be one range of a file. Spark's own sources see to that by their settings."""
    if is_iceberg(scan):
        return _ByFile(_Iceberg(scan)) if by_file else _Iceberg(scan)
    kind = (
        kind_of(scan) == "FileSourceScan" and is_fixed_scan(scan) and scan.relation().fileFormat().getClass().getName()
    )
    if kind not in (_PARQUET, DELTA_FORMAT):
        raise UnsureError("the input is not plain Parquet, Delta or Iceberg")
    return _Files(scan) if kind == _PARQUET else _Delta(scan)


def require_all_files(relation: Any) -> None:
    conf, options = relation.sparkSession().sessionState().conf(), relation.options().keys().mkString(" ").lower()
    if conf.ignoreCorruptFiles() or conf.ignoreMissingFiles() or re.search("ignore(corrupt|missing)", options):
        raise UnsureError("Spark is set to pass over bad files")


def fields_of(schema: Any) -> dict[str, StructField]:
    return {field.name: field for field in StructType.fromJson(json.loads(schema.json()))}


class _Files(Listing):
    def __init__(self, scan: Any) -> None:
        relation = scan.relation()
        state = relation.sparkSession().sessionState()
        require_all_files(relation)
        self.fields, self.partitions = fields_of(scan.requiredSchema()), relation.partitionSchema()
        self.configuration = state.newHadoopConfWithOptions(relation.options())
        self._splits = scan.inputRDD().partitions()
        self.splits = len(self._splits)

    def ranges(self, split: int) -> Iterator[Range]:
        for file in self._splits[split].files():
            yield Range(file.urlEncodedPath(), file.start(), file.length(), file.fileSize(), file.partitionValues())


class _Delta(_Files):
    def __init__(self, scan: Any) -> None:
        form = scan.relation().fileFormat()
        features = set(filter(None, form.protocol().readerFeatureNames().mkString(" ").split()))
        if unknown := features - set(_DELTA_FEATURES.split()):
            raise UnsureError(f"the Delta table has the feature {min(unknown)}")
        if (mode := form.columnMappingMode().name()) not in ("none", "name"):
            raise UnsureError(f"the Delta table maps its columns by {mode}")
        super().__init__(scan)
        if any(name.startswith("__delta_internal") for name in self.fields):
            raise UnsureError("the Delta table has deletion vectors")
        self._mapped = fields_of(form.referenceSchema()) if mode == "name" else None

    def ranges(self, split: int) -> Iterator[Range]:
        if any(map(_has_vector, self._splits[split].files())):
            raise UnsureError("the Delta table has deletion vectors")
        return super().ranges(split)

    def stored_as(self, name: str) -> str:
        return name if self._mapped is None else str(self._mapped[name].metadata["delta.columnMapping.physicalName"])


def _has_vector(file: Any) -> bool:
    return "row_index_filter" in file.otherConstantMetadataColumnValues().keys().mkString(" ")


class _Iceberg(Listing):
    def __init__(self, scan: Any) -> None:
        files = scan.table().table().io()
        if files.getClass().getName() != "org.apache.iceberg.hadoop.HadoopFileIO":
            raise UnsureError(f"the Iceberg table is read by its {files.getClass().getSimpleName()}")
        self.fields, self.configuration = fields_of(scan.schema()), files.conf()
        self._splits = scan.inputRDD().partitions()
        self.splits = len(self._splits)

    def ranges(self, split: int) -> Iterator[Range]:
        view: Any = SparkContext._jvm
        for partition in items(self._splits[split].inputPartitions()):
            for task in partition.taskGroup().tasks().toArray():
                file = task.file()
                if not task.deletes().isEmpty():
                    raise UnsureError("the Iceberg table has delete files")
                if (
                    "DataTask" in task.getClass().getName()
                    or file.format().name() != "PARQUET"
                    or file.keyMetadata() is not None
                ):
                    raise UnsureError("the Iceberg table is not of plain Parquet")
                path = view.org.apache.hadoop.fs.Path(file.path())
                uri = path.getFileSystem(self.configuration).makeQualified(path).toUri().toString()
                yield Range(uri, task.start(), task.length(), file.fileSizeInBytes())

    def stored_as(self, name: str) -> str | int:
        if not self.splits:
            return name
        return int(self._splits[0].inputPartitions().head().expectedSchema().asStruct().field(name).fieldId())


class _ByFile(Listing):
    has_sparks_splits = False

    def __init__(self, whole: Listing) -> None:
        self._whole, self.fields, self.configuration = whole, whole.fields, whole.configuration
        sizes = {part.uri: part.file_size for split in range(whole.splits) for part in whole.ranges(split)}
        self._ranges = [
            Range(uri, start, min(_RANGE_BYTES, size - start), size)
            for uri, size in sorted(sizes.items())
            for start in range(0, size, _RANGE_BYTES)
        ]
        self.splits = len(self._ranges)

    def ranges(self, split: int) -> Iterator[Range]:
        yield self._ranges[split]

    def stored_as(self, name: str) -> str | int:
        return self._whole.stored_as(name)
