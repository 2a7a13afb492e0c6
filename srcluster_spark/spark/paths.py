"""A path as the session's Spark sees it."""

from typing import TYPE_CHECKING
from urllib.parse import unquote

from pyspark.sql import SparkSession

from srcluster_spark.spark.sessions import is_connect

if TYPE_CHECKING:
    from srcluster_spark.spark.classic.hadoop import HadoopLocation
    from srcluster_spark.spark.connect.server_files import ServerLocation


def locate(spark: SparkSession, path: str) -> "HadoopLocation | ServerLocation":
    if is_connect(spark):
        from srcluster_spark.spark.connect.server_files import ServerLocation  # noqa: PLC0415

        return ServerLocation(spark, path)
    from srcluster_spark.spark.classic.hadoop import HadoopLocation  # noqa: PLC0415 (pyspark-client has no py4j)

    return HadoopLocation.of(spark, path)


def files_that_spark_reads(spark: SparkSession, path: str) -> list[str]:
    """By Spark's own listing, in the order in which it looks for a schema."""
    return sorted(map(unquote, spark.read.format("binaryFile").load(path).inputFiles()))
