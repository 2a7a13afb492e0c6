"""Applies a small model to a vector column inside the JVM, with MLlib's own transformers.

A row's way to Python and back takes about 2 µs and 40 ns per value, which is more than such a model's work.
Each function gives None where Python is quicker, or has more to do to the rows.
"""

import uuid
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import common as ml_common
from pyspark.ml import linalg
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql

from srcluster_spark.arrays import Matrix, Vector
from srcluster_spark.sources.decoding import LARGEST_VALUE, TO_SKIP, RowFormat
from srcluster_spark.spark.classic.mllib import java_kmeans, java_pca
from srcluster_spark.spark.columns import is_vector
from srcluster_spark.spark.quoting import quoted

_MOST_COMPONENTS = 64
_MOST_CELLS = 1 << 20  # the model travels with every task


def label_in_jvm(frame: DataFrame, row_format: RowFormat, centers: Matrix, output: str) -> DataFrame | None:
    is_small = centers.size <= 2000 + 80 * min(centers.shape[1], 64)
    if not (_is_plain(frame, row_format, output) and is_small and row_format.scales is None):
        return None
    session, name, (features,) = frame.sparkSession, _unique_name(), row_format.features
    model = java_kmeans(name, centers)
    checked = frame.withColumn(name, _of_length(features, centers.shape[1]))
    checked = checked.withColumn(name, _finite(sql.col(name), features))
    return DataFrame(model.setFeaturesCol(name).setPredictionCol(output).transform(checked._jdf), session).drop(name)


def project_in_jvm(
    frame: DataFrame, row_format: RowFormat, matrix: Matrix, shift: Vector, output: str
) -> DataFrame | None:
    """row @ matrix − shift, for rows in the input's units."""
    if not (_is_plain(frame, row_format, output) and len(shift) <= _MOST_COMPONENTS and matrix.size <= _MOST_CELLS):
        return None
    session, name, product, (features,) = frame.sparkSession, _unique_name(), _unique_name(), row_format.features
    jvm: Any = session._jvm
    to_java = partial(ml_common._py2java, session.sparkContext)
    mean, ones = to_java(linalg.DenseVector(shift)), to_java(linalg.DenseVector(np.ones(len(shift))))
    mllib = jvm.org.apache.spark.ml.feature
    times = java_pca(product, matrix, np.ones(len(shift))).setInputCol(name).setOutputCol(product)
    less = mllib.StandardScalerModel(name, ones, mean).setInputCol(product).setOutputCol(output)
    less.set(less.withMean(), True)
    products = DataFrame(times.transform(frame.withColumn(name, _of_length(features, len(matrix)))._jdf), session)
    checked = products.withColumn(product, _finite(sql.col(product), features))  # a NaN or infinity reaches all of it
    return DataFrame(less.transform(checked._jdf), session).drop(name, product)


def _is_plain(frame: DataFrame, row_format: RowFormat, output: str) -> bool:
    """One vector column, taken as it is, and an output whose name is simple and free."""
    name, *others = row_format.features
    if (
        others
        or row_format.skip_invalid
        or row_format.unit_length
        or row_format.on_earth
        or name.lower() == output.lower()
    ):
        return False
    fields = [field for field in frame.schema if field.name.lower() in (name.lower(), output.lower())]
    return [(field.name, is_vector(field.dataType)) for field in fields] == [(name, True)] and output.isidentifier()


def _of_length(name: str, width: int) -> Column:
    vectors = sql.col(quoted(name))
    parts = sql.unwrap_udt(vectors)
    length = sql.coalesce(parts["size"], sql.size(parts["values"]))
    wrong_length = sql.concat(
        sql.lit(f'column "{name}" has a vector of length '), length, sql.lit(f" where length {width} is expected.")
    )
    return (
        sql.when(parts["values"].isNull(), sql.raise_error(f'column "{name}" is null in some rows.\n{TO_SKIP}'))
        .when(length != width, sql.raise_error(wrong_length))
        .otherwise(vectors)
    )


def _finite(vectors: Column, name: str) -> Column:
    """MLlib would put a row with a NaN into cluster 0 without a word."""
    values = sql.unwrap_udt(vectors)["values"]
    largest = sql.coalesce(sql.greatest(sql.array_max(values), -sql.array_min(values)), sql.lit(0.0))  # NaN, if any
    refusal = sql.raise_error(f'column "{name}" holds NaN, infinity or too large a value.\n{TO_SKIP}')
    return sql.when(largest < LARGEST_VALUE, vectors).otherwise(refusal)


def _unique_name() -> str:
    return f"srcluster_{uuid.uuid4().hex}"
