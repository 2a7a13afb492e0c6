"""Tells from Spark's plan whether a DataFrame is plain Parquet, and then which bytes of which files each split reads.

Spark has listed the files, left out the hidden ones, pruned the partitions and cut the splits. So PyArrow reads the
same rows in the same splits, and the model does not depend on the reader.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql.types import ArrayType, DataType, DecimalType, DoubleType, StructField, StructType

from srcluster_spark.errors import UnsureError
from srcluster_spark.sources.parquet import FromParquet, Piece, Wanted
from srcluster_spark.spark.classic.lineage import trace_columns
from srcluster_spark.spark.classic.plans import is_plain_scan
from srcluster_spark.spark.columns import VECTOR, arrow_type, is_vector

_PASS_THROUGH = ("WholeStageCodegen", "InputAdapter", "ColumnarToRow")
_PARQUET = "org.apache.spark.sql.execution.datasources.parquet.ParquetFileFormat"  # Delta's and Hudi's extend it
_STORED = {
    "boolean": pa.bool_(),
    "tinyint": pa.int8(),
    "smallint": pa.int16(),
    "int": pa.int32(),
    "bigint": pa.int64(),
    "binary": pa.float16(),  # a feature of no other bytes gets this far
    "float": pa.float32(),
    "double": pa.float64(),
}


class ParquetScan:
    def __init__(self, plan: Any, schema: pa.Schema, *, any_file_system: bool) -> None:
        """`schema` is that of the plan's first columns. Raises UnsureError unless they come straight from Parquet."""
        projections, scan = _unwrap(plan)
        relation = scan.relation()
        _require_plain_parquet(scan)
        self._any_file_system = any_file_system
        self._partitions = relation.partitionSchema()
        partitions = _fields(self._partitions)
        fields, origins = _fields(scan.requiredSchema()) | partitions, trace_columns(projections, len(schema))
        self._columns = [
            _wanted(name, fields, None if origin.made_vector else given)
            for origin, given in zip(origins, schema.types, strict=True)
            for name in origin.columns
        ]
        self._vector_parts = [len(origin.columns) * origin.made_vector for origin in origins]
        self._constants = [each for each in self._columns if each.name in partitions]
        if any(pa.types.is_decimal(each.stored) for each in self._constants):
            raise UnsureError("Spark has rules of its own for the scale of a decimal partition column")
        self._match_case = bool(scan.conf().caseSensitiveAnalysis())
        self._splits = scan.inputRDD().partitions()
        self.splits = len(self._splits)
        if self.splits:
            next(self._pieces(0), None)  # what is wrong with the first file is usually wrong with all

    def reader(self, splits: Sequence[int]) -> FromParquet:
        pieces = [piece for split in splits for piece in self._pieces(split)]
        return FromParquet(pieces, self._columns, self._vector_parts, self._match_case)

    def _pieces(self, split: int) -> Iterator[Piece]:
        for file in self._splits[split].files():
            uri = file.urlEncodedPath()
            # Elsewhere Hadoop has the endpoints and credentials, and PyArrow's own might lead to other files or none.
            if not (self._any_file_system or uri.startswith("file:")):
                raise UnsureError("the input is on one of Hadoop's file systems")
            constants = {each.name: self._constant(file.partitionValues(), each) for each in self._constants}
            yield Piece(split, uri, file.start(), file.length(), file.fileSize(), constants)

    def _constant(self, row: Any, column: Wanted) -> float | None:
        index = self._partitions.fieldIndex(column.name)
        if row.isNullAt(index):
            return None
        value = row.get(index, self._partitions.apply(index).dataType())
        return float(np.float32(value) if column.stored == pa.float32() else value)  # py4j sends a float as its digits


def _unwrap(plan: Any) -> tuple[list[Any], Any]:
    """The projections from the top down, and the scan below them."""
    projections = []
    while (kind := plan.getClass().getSimpleName()) != "FileSourceScanExec":
        if kind == "ProjectExec":
            projections.append(plan.projectList())
        elif not kind.startswith(_PASS_THROUGH):
            raise UnsureError(f"the input is no plain scan of files: its plan has {plan.nodeName()}")
        plan = plan.child()
    return projections, plan


def _require_plain_parquet(scan: Any) -> None:
    relation = scan.relation()
    if relation.fileFormat().getClass().getName() != _PARQUET or not is_plain_scan(scan):
        raise UnsureError("the input is not plain Parquet")
    conf = relation.sparkSession().sessionState().conf()
    options = relation.options().keys().mkString(" ").lower()
    if conf.ignoreCorruptFiles() or conf.ignoreMissingFiles() or "ignore" in options:
        raise UnsureError("Spark is set to pass over bad files")


def _fields(schema: Any) -> dict[str, StructField]:
    return {field.name: field for field in StructType.fromJson(json.loads(schema.json()))}


def _wanted(name: str, fields: dict[str, StructField], given: pa.DataType | None) -> Wanted:
    """Without `given`, as doubles in the shape that it is stored in."""
    if name not in fields or {"EXISTS_DEFAULT", "parquet.field.id"} & set(fields[name].metadata):
        raise UnsureError(f'Spark has rules of its own for the column "{name}"')
    kind = fields[name].dataType
    return Wanted(name, _stored_type(kind), given or arrow_type(kind if isinstance(kind, ArrayType) else DoubleType()))


def _stored_type(kind: DataType) -> pa.DataType:
    if is_vector(kind):
        return VECTOR
    if isinstance(kind, ArrayType):
        return pa.list_(_stored_type(kind.elementType))
    if isinstance(kind, DecimalType):
        return pa.decimal128(kind.precision, kind.scale)
    if kind.simpleString() not in _STORED:
        raise UnsureError(f"a column is cast from {kind.simpleString()}")
    return _STORED[kind.simpleString()]
