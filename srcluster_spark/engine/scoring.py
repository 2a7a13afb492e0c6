"""Applies a model's function to every row of a DataFrame, as a column."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql

from srcluster_spark.arrays import Indices, Matrix, Vector
from srcluster_spark.engine.columns import arrow_type, feature_column
from srcluster_spark.engine.decoding import Decoder, RowFormat
from srcluster_spark.engine.jvm import drivers_python
from srcluster_spark.errors import InvalidInputError

Labeller = Callable[[Matrix], tuple[Indices, Vector]]
_RESULT = "label int, distance double"


def add_labels(
    frame: DataFrame, row_format: RowFormat, labeller: Labeller, label: str | None, distance: str | None
) -> DataFrame:
    """`label` and `distance` name the new columns; one that is not named is not added."""
    taken = {name.lower() for name in frame.columns}
    added = {field: name for field, name in (("label", label), ("distance", distance)) if name}
    for name in added.values():
        if name.lower() in taken:
            raise InvalidInputError(
                f'column "{name}" already exists. Rename it, or set `predictionCol` or `distanceCol`.'
            )
        taken.add(name.lower())
    result = _labels_column(frame, row_format, labeller)
    return frame.select("*", *(result[field].alias(name) for field, name in added.items()))


def _labels_column(frame: DataFrame, row_format: RowFormat, labeller: Labeller) -> Column:
    """A struct of `label` and `distance`, both null for a skipped row. Only the features pass through Python."""
    features = [feature_column(frame, name).alias(f"c{index}") for index, name in enumerate(row_format.features)]
    kinds = [arrow_type(field.dataType) for field in frame.select(features).schema]

    def from_arrow(*columns):  # type: ignore[no-untyped-def]  # noqa: ANN002, ANN202 (Spark reads annotations)
        return _label(list(columns), row_format, labeller)

    def from_pandas(*columns):  # type: ignore[no-untyped-def]  # noqa: ANN002, ANN202
        arrays = [_to_arrow(column, kind) for column, kind in zip(columns, kinds, strict=True)]
        return pa.RecordBatch.from_struct_array(_label(arrays, row_format, labeller)).to_pandas()

    functions: Any = sql
    if hasattr(sql, "arrow_udf"):  # Spark 4.1 and later
        function = functions.arrow_udf(from_arrow, _RESULT)
    else:
        function = functions.pandas_udf(from_pandas, _RESULT)
    with drivers_python(frame.sparkSession.sparkContext):
        column: Column = function(*features)
    return column


def _label(columns: list[pa.Array], row_format: RowFormat, labeller: Labeller) -> pa.StructArray:
    count = len(columns[0])
    labels, distances, skipped = np.zeros(count, np.int32), np.zeros(count), np.ones(count, dtype=bool)
    start = 0
    for data, valid in Decoder(row_format).decode(columns):
        rows = start + np.flatnonzero(valid)
        labels[rows], distances[rows] = labeller(data.points)
        skipped[rows] = False
        start += len(valid)
    fields = [pa.array(labels, mask=skipped), pa.array(distances, mask=skipped)]
    return pa.StructArray.from_arrays(fields, ["label", "distance"])


def _to_arrow(column: Any, kind: pa.DataType) -> pa.Array:
    """From the pandas form of a column: a Series, or for a vector's struct a DataFrame."""
    if not pa.types.is_struct(kind):
        return pa.Array.from_pandas(column, type=kind)
    fields = [pa.Array.from_pandas(column[field.name], type=field.type) for field in kind]
    return pa.StructArray.from_arrays(fields, fields=list(kind), mask=fields[-1].is_null())
